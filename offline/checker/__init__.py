"""The exact checker: the only code that a certificate's truth rests on.

It works in rational arithmetic, from the certificate alone, and shares nothing with the code that finds proofs.
`claims` says which inequalities make the certificate true; `squares` checks one inequality.
"""
