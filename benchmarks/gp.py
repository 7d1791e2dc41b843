"""GP fit and variance beside scikit-learn with the same kernel."""

from functools import partial

import numpy as np

import offline
from benchmarks.harness import Row
from offline.learning.gp import condition

VARIANCES, NOISE, QUERIES = [0.075, 0.075, 1.5], 0.01, 1000
PROBLEM = offline.make_problem(
    model={"x": "v", "v": "-20*x - v + 5*u"}, inputs=["u"], unknown={"v": {"variances": VARIANCES}}
)


def upright_gp(x, y, at):
    prior, variables = PROBLEM.model.unknown[0], PROBLEM.model.variables
    posterior = condition(prior, prior.feature_values(variables(x)), y, NOISE)
    features = posterior.feature_values(variables(at))
    return features @ posterior.mean, np.linalg.norm(features @ posterior.factor, axis=1)


def scikit_learn_gp(x, y, at):
    from sklearn.gaussian_process import GaussianProcessRegressor
    from sklearn.gaussian_process.kernels import DotProduct

    dot = DotProduct(sigma_0=1e-12, sigma_0_bounds="fixed")
    kernel = VARIANCES[0] * dot + VARIANCES[1] * dot**2 + VARIANCES[2] * dot**3
    regressor = GaussianProcessRegressor(kernel, alpha=NOISE, optimizer=None, copy_X_train=False)
    return regressor.fit(x, y).predict(at, return_std=True)


def samples(count):
    random = np.random.default_rng(0)
    x = random.uniform(-1, 1, (count, 2))
    return x, np.sin(x[:, 0]) + random.normal(0, NOISE**0.5, count), random.uniform(-1, 1, (QUERIES, 2))


def side(regress, count):
    return partial(regress, *samples(count))


ROWS = [
    Row(
        "GP fit and variance, 5,000 samples",
        partial(side, upright_gp, 5000),
        {"scikit-learn": partial(side, scikit_learn_gp, 5000)},
        100,
        partial(np.allclose, rtol=1e-4, atol=1e-7),
    )
]
