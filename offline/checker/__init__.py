"""The exact checker. It works in rational or outward-rounded arithmetic, from the certificate alone, and uses nothing
of the code that finds proofs.

A certificate's truth rests on this package, and on the code that reads the certificate and its equations:
`offline.certificate`, `offline.polynomial` and `offline.problems`.

    verdict             the way in
    dispatch            what every format must satisfy, and which folder checks the rest
    format1, format2    one folder for each released proof by sums of squares
    recovery            the recovery proof, by reachable sets
    squares             the test of a sum-of-squares witness, which both share
    statements          what has then been proven and assumed, in words
"""
