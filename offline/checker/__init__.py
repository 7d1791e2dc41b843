"""The exact checker: the only code that a certificate's truth rests on.

It works in rational and interval arithmetic, from the certificate alone, and uses nothing of the code that finds
proofs. `proof` goes through what makes a certificate true, and docs/method.md derives it. In the order of their use:

    series, functions    the user's expressions as polynomials with a bounded error
    inclusion            all the model's plants, as one polynomial and a few disturbances
    flow, tick, estimator  one period of the sampled loop, and the errors of its observer
    claims               the inequalities, each of which `squares` checks
    settling             how near the equilibrium the loop ends

`verdict` is the way in, and `statements` puts into words what has then been proven and assumed.
"""
