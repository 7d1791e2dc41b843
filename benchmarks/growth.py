"""How time and memory grow: with the rows of a log, and with the states and degree of a synthesis."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from scipy.signal import lfilter

import offline
from benchmarks import gp
from benchmarks.harness import duration, measure

TOO_LONG = (6, 6)  # states and degree: it is allowed, and takes over 14 minutes


def encoder_log(rows):
    """A driven oscillator at 500 Hz, seen through an encoder."""
    step, u = 0.002, np.repeat(np.random.default_rng(0).normal(size=rows // 100), 100)
    x = lfilter(np.array([0, 2.5, 2.5]) * step**2, [1 + step / 2, 19.8 * step**2 - 2, 1 - step / 2], u)
    return offline.Log(np.arange(rows) * step, {"x": np.round(x * 2600) / 2600}, {"u": u})


def reading(path):
    return lambda: len(offline.read_log(path, gp.PROBLEM))


def fitting(path):
    log = offline.read_log(path, gp.PROBLEM)
    return lambda: offline.fit(gp.PROBLEM, log).refuted


def synthesis(states, degree):
    """A ring of coupled states, each with a cubic term that ends the region."""
    model = {f"x{i}": f"-x{i} + 0.5*x{(i + 1) % states} + x{i}^3 - 0.3*x{i}*x{(i - 1) % states}" for i in range(states)}
    problem = offline.make_problem(model=model, synthesis={"lyapunov_degree": degree})
    return lambda: offline.synthesize(problem).lyapunov.degree


def driven_chain():
    """Four masses on softening springs, the first one unstable and driven: eight states, with V of degree 4."""
    model = {}
    for i in range(4):
        pulls = "".join(f" + 0.5*(x{j} - x{i})" for j in (i - 1, i + 1) if 0 <= j < 4)
        own = "x0 + u" if i == 0 else f"-x{i}"
        model |= {f"x{i}": f"v{i}", f"v{i}": f"{own} + 0.2*x{i}^3 - 0.5*v{i}{pulls}"}
    problem = offline.make_problem(model=model, inputs=["u"], limits={"u": 1}, synthesis={"lyapunov_degree": 4})
    return lambda: offline.synthesize(problem).lyapunov.degree


def cell(side):
    try:
        cost = measure(side)
    except offline.InputError:
        return "refused"
    return f"{duration(cost.seconds)}, {cost.peak_mb:.0f} MB"


def report():
    print("| Rows | GP | Reading CSV | Whole fit |\n|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        for rows in (10_000, 100_000, 1_000_000):
            encoder_log(rows).save(path := Path(folder, "log.csv"))
            sides = (partial(gp.side, gp.upright_gp, rows), partial(reading, path), partial(fitting, path))
            print(f"| {rows:,} | {' | '.join(map(cell, sides))} |", flush=True)
    print("\n| States | Degree 2 | 4 | 6 | 8 |\n|---|---|---|---|---|")
    offline.synthesize(offline.make_problem(model={"x": "-x + x^3"}))  # compiles, if need be
    for states in range(2, 7):
        cells = (
            "not run" if (states, degree) == TOO_LONG else cell(partial(synthesis, states, degree))
            for degree in (2, 4, 6, 8)
        )
        print(f"| {states} | {' | '.join(cells)} |", flush=True)
    print(f"\nEight states with an input, at degree 4: {cell(driven_chain)}")
