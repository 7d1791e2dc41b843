"""Certifies seeded random systems, and tries to refute each certificate without any of Upright's own simulation.

python -m benchmarks.random_systems [COUNT [FIRST_SEED]]
"""

import sys
import time
from dataclasses import dataclass

import numpy as np
from scipy.integrate import solve_ivp

import offline
from offline import region
from offline.polynomial import monomials


@dataclass(frozen=True)
class System:
    """`x' = coefficients @ monomials(x) + gains @ u`, in the user's badly scaled units."""

    problem: offline.Problem
    powers: np.ndarray
    coefficients: np.ndarray
    gains: np.ndarray
    is_stable: bool

    def rate(self, states, inputs):
        return np.prod(states[:, None, :] ** self.powers, axis=2) @ self.coefficients.T + inputs @ self.gains.T


def random_system(seed):
    """2 to 4 states, terms up to degree 3, and scales from 1e-3 to 1e3. A third have inputs, and a third limits."""
    rng = np.random.default_rng(seed)
    n, m = int(rng.integers(2, 5)), int(rng.choice([0, 0, 0, 0, 1, 2]))
    linear = rng.standard_normal((n, n))
    linear -= (np.linalg.eigvals(linear).real.max() + rng.choice([-0.3, 0.05, 0.3, 1, 1, 3])) * np.eye(n)
    powers = np.array(monomials(n, 1, int(rng.integers(2, 4))))
    higher = rng.standard_normal((n, len(powers) - n)) * (rng.random((n, len(powers) - n)) < 0.8 / n)
    scales, input_scales, speed = 10 ** rng.uniform(-3, 3, n), 10 ** rng.uniform(-3, 3, m), 10 ** rng.uniform(-2, 2)
    coefficients = speed * scales[:, None] * np.hstack([linear, higher]) / np.prod(scales**powers, axis=1)
    gains = speed * scales[:, None] * rng.standard_normal((n, m)) / input_scales
    states, inputs = [f"x{i}" for i in range(n)], [f"u{k}" for k in range(m)]
    terms = ["*".join(f"{name}^{power}" for name, power in zip(states, row, strict=True)) for row in powers] + inputs
    model = {
        state: " + ".join(f"{value!r}*{term}" for value, term in zip(row.tolist(), terms, strict=True) if value)
        for state, row in zip(states, np.hstack([coefficients, gains]), strict=True)
    }
    limited = [*zip(inputs, input_scales, strict=True), *([(states[0], scales[0])] if rng.random() < 1 / 3 else [])]
    limits = {name: [-scale * rng.uniform(0.3, 2), scale * rng.uniform(0.3, 2)] for name, scale in limited}
    problem = offline.make_problem(states=states, inputs=inputs, model=model, limits=limits)
    return System(problem, powers, coefficients, gains, bool(np.linalg.eigvals(linear).real.max() < 0))


def refutation(system, certificate):
    """What is wrong with the certificate, or None: at points throughout its region, then along trajectories."""
    edge, lyapunov = region.boundary(certificate, 2000), certificate.lyapunov
    points = np.vstack([edge, region.sample_inside(certificate, 4000, np.random.default_rng(0))])
    inputs = certificate.control(points)
    gradient = np.column_stack([lyapunov.derivative(i)(points) for i in range(points.shape[1])])
    if np.any(np.sum(gradient * system.rate(points, inputs), axis=1) >= 0):
        return "V does not fall"
    low, high = np.array(system.problem.limits_of([*certificate.states, *certificate.inputs])).T
    if np.any((np.hstack([points, inputs]) < low) | (np.hstack([points, inputs]) > high)):
        return "a limit is broken"
    starts, size = edge[:: len(edge) // 20], np.abs(edge).max(axis=0)

    def closed_loop(_, flat):
        states = flat.reshape(starts.shape) * size
        return (system.rate(states, certificate.control(states)) / size).ravel()

    start = (starts / size).ravel()
    path = solve_ivp(closed_loop, (0, 20 / np.abs(closed_loop(0, start)).max()), start, rtol=1e-7, atol=1e-9).y
    heights = lyapunov(path.T.reshape(-1, *starts.shape) * size) / certificate.level
    return "V rose along a trajectory" if np.diff(heights, axis=0).max() > 1e-5 else None


def main(count=500, first=0):
    stable = certified = refuted = others = 0
    for seed in range(first, first + count):
        system, began = random_system(seed), time.process_time()
        stable += system.is_stable
        try:
            certificate = offline.synthesize(system.problem)
        except offline.Refusal as refusal:
            if system.is_stable or system.problem.inputs:
                print(f"seed {seed}: {refusal}", flush=True)
            continue
        certified += system.is_stable
        others += not system.is_stable
        if (seconds := time.process_time() - began) > 10:
            print(f"seed {seed}: took {seconds:.0f} s", flush=True)
        if fault := refutation(system, certificate):
            refuted += 1
            print(f"seed {seed}: REFUTED: {fault}", flush=True)
    print(f"{count} systems: {certified} of {stable} stable ones and {others} others certified; {refuted} refuted")
    return int(refuted > 0 or certified < 0.95 * stable)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
