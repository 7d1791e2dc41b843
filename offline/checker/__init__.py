"""The exact checker: the only code that a certificate's truth rests on.

It works in rational arithmetic, from the certificate alone, and shares nothing with the code that finds proofs.
`claims` says which inequalities make the certificate true, about the closed loop that `system` and `sampling` build.
`squares` checks one inequality.
"""
