"""GP fit and variance beside scikit-learn with the same kernel, and how reading and fitting grow with the log.

python benchmarks/gp.py [--json]
"""

import json
import statistics
import sys
import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np
from scipy.signal import lfilter
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import DotProduct

import offline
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
    dot = DotProduct(sigma_0=1e-12, sigma_0_bounds="fixed")
    kernel = VARIANCES[0] * dot + VARIANCES[1] * dot**2 + VARIANCES[2] * dot**3
    regressor = GaussianProcessRegressor(kernel, alpha=NOISE, optimizer=None, copy_X_train=False)
    return regressor.fit(x, y).predict(at, return_std=True)


def samples(count):
    random = np.random.default_rng(0)
    x = random.uniform(-1, 1, (count, 2))
    return x, np.sin(x[:, 0]) + random.normal(0, NOISE**0.5, count), random.uniform(-1, 1, (QUERIES, 2))


def encoder_log(rows):
    """A driven oscillator at 500 Hz, seen through an encoder."""
    step, u = 0.002, np.repeat(np.random.default_rng(0).normal(size=rows // 100), 100)
    x = lfilter(np.array([0, 2.5, 2.5]) * step**2, [1 + step / 2, 19.8 * step**2 - 2, 1 - step / 2], u)
    return offline.Log(np.arange(rows) * step, {"x": np.round(x * 2600) / 2600}, {"u": u})


def timed(work, *arguments, repeats):
    """The result, the median time, and the peak of traced memory in a first run that is not timed."""
    tracemalloc.start()
    result, peak = work(*arguments), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work(*arguments)
        times.append(time.perf_counter() - start)
    return result, {"seconds": statistics.median(times), "peak_mb": peak / 1e6}


def measure():
    ours, our_cost = timed(upright_gp, *samples(5000), repeats=51)
    theirs, their_cost = timed(scikit_learn_gp, *samples(5000), repeats=3)
    np.testing.assert_allclose(ours, theirs, rtol=1e-4, atol=1e-7)
    rows = {"GP, 5,000 samples": our_cost, "scikit-learn, 5,000 samples": their_cost}
    for count in (10_000, 100_000, 1_000_000):
        rows[f"GP, {count:,} samples"] = timed(upright_gp, *samples(count), repeats=5)[1]
    with tempfile.TemporaryDirectory() as folder:
        for count in (10_000, 100_000, 1_000_000):
            encoder_log(count).save(path := Path(folder, "log.csv"))
            log, rows[f"read_log, {count:,} rows"] = timed(offline.read_log, path, PROBLEM, repeats=1)
            rows[f"fit, {count:,} rows"] = timed(offline.fit, PROBLEM, log, repeats=1)[1]
    return {"ratio": their_cost["seconds"] / our_cost["seconds"], "rows": rows}


if __name__ == "__main__":
    measured = measure()
    if "--json" in sys.argv:
        print(json.dumps(measured))
    else:
        for name, cost in measured["rows"].items():
            print(f"{name:<30}{cost['seconds'] * 1000:>12.2f} ms{cost['peak_mb']:>10.1f} MB")
        print(f"{measured['ratio']:.0f} times as fast as scikit-learn (target: 100)")
