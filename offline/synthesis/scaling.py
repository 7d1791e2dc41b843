"""Natural units for a model, found from its own coefficients and limits, so that the user's units do not matter."""

import math

import numpy as np

from offline.polynomial import Array, Polynomial
from offline.problems.model import Model


def natural_units(model: Model, limits: Array) -> tuple[Array, float]:
    """A size for each of `(*states, *inputs)`, and a rate, in which the known equations' terms are all about 1.

    `limits` are offsets from the equilibrium. This is least squares on logarithms.
    Terms that come out small are then weighted down, as they matter little.
    """
    count = len(limits)
    unit = np.eye(count + 1)  # the unknowns: each variable's log size, then the log rate
    rows, targets, weights = [], [], []
    for i, known in enumerate(_polynomials(model)):
        for powers, coefficient in known.terms.items():
            rows.append(np.append(powers, -1.0) - unit[i])
            targets.append(-math.log(abs(coefficient)))
            weights.append(1.0 if sum(powers) == 1 else 0.3)
    terms = len(rows)
    for j, (low, high) in enumerate(limits):
        if math.isfinite(bound := min(-low, high)):
            rows.append(unit[j])
            targets.append(math.log(bound))
            weights.append(0.5)
    matrix, target = np.vstack([*rows, unit]), np.append(targets, np.zeros(count + 1))
    weight = np.append(weights, np.full(count + 1, 1e-4))  # what nothing decides stays 1
    trust = np.ones(len(target))
    for _ in range(4):
        logs = np.linalg.lstsq(matrix * (weight * trust)[:, None], target * weight * trust)[0]
        trust[:terms] = np.exp(np.clip(matrix @ logs - target, -4, 0)[:terms] / 2)
    return np.exp(logs[:count]), math.exp(logs[count])


def _polynomials(model: Model) -> list[Polynomial]:
    if model.is_plain:
        return [model.smoothed(known, 3) if model.atoms else known for known in model.known]
    return [
        Polynomial.linear(row * (np.abs(row) > 1e-9 * np.abs(row).max())) for row in np.hstack(model.linearization())
    ]
