"""A certificate as the rig's tables hold it: in offsets from the equilibrium, and with a polynomial model.

That model only advises the explorer. Safety rests on the guard, which does not use it.
"""

import dataclasses
from collections.abc import Sequence

import numpy as np

from offline import region
from offline.certificate import Certificate
from offline.polynomial import Array, Polynomial, Powers, monomial_values, monomials
from offline.problems.atoms import Atom
from offline.problems.model import Model, Posterior
from offline.problems.problem import Interval

SAMPLES = 200  # for each state
INPUT_SHARE = 0.2  # of the way from the certified input to a random one
DEGREE = 3
MOST_BENDS = 6  # nonlinear terms in an equation
GOOD_ENOUGH = 0.02  # the misfit, as a share of the equation's size
NEGLIGIBLE = 1e-6


def in_offsets(certificate: Certificate) -> Certificate:
    model, n = certificate.model, len(certificate.states)
    if model.is_plain and not model.deviations:
        return certificate
    return dataclasses.replace(
        certificate,
        lyapunov=certificate.lyapunov.local,
        controller={name: law.local for name, law in certificate.controller.items()},
        model=_fit_model(model, _samples(certificate)),
        state_limits=shifted(certificate.state_limits, model.operating_point[:n]),
        input_limits=shifted(certificate.input_limits, model.operating_point[n:]),
        inner_set=None,
    )


def plain_atoms(certificate: Certificate) -> list[Atom]:
    """All that `in_offsets` leaves, as it has replaced every formula."""
    return [atom for atom in certificate.model.atoms if isinstance(atom, Atom)]


def shifted(limits: Sequence[Interval], centre: Array) -> tuple[Interval, ...]:
    return tuple((low - at, high - at) for (low, high), at in zip(limits, centre.tolist(), strict=True))


def _samples(certificate: Certificate) -> Array:
    """States of the region, each with an input near the certified one: there an affine fit matters most."""
    rng = np.random.default_rng(0)
    states = region.sample_inside(certificate, SAMPLES * len(certificate.states), rng)
    certified, (low, high) = certificate.control(states), np.array(certificate.input_limits).T
    low = np.where(np.isfinite(low), low, certified.min(axis=0))
    high = np.where(np.isfinite(high), high, certified.max(axis=0))
    others = rng.uniform(low, high, certified.shape)
    return np.hstack([states, certified + INPUT_SHARE * (others - certified)])


def _fit_model(model: Model, points: Array) -> Model:
    """The linearisation, which the observer has too, and the few further terms that explain the most."""
    n, count = len(model.states), points.shape[1]
    offsets = points - model.operating_point
    sizes = np.maximum(np.abs(offsets).max(axis=0), 1e-30)
    terms = [powers for powers in monomials(count, 0, DEGREE) if sum(powers[n:]) <= 1]
    values, units = monomial_values(np.array(terms), offsets / sizes), monomial_values(np.array(terms), sizes)
    slopes, means = np.hstack(model.linearization()), model.mean(points[:, :n], points[:, n:])

    known, unknown = [], []
    for i, spread in enumerate(_spreads(model, points[:, :n], points[:, n:])):
        bend, size = means[:, i] - offsets @ slopes[i], float(np.linalg.norm(means[:, i]))
        bends = _best_terms(values, bend, range(1 + count, len(terms)), GOOD_ENOUGH * size)
        weights = np.linalg.lstsq(values[:, bends], bend)[0] / units[bends]
        fitted = Polynomial(count, dict(zip((terms[k] for k in bends), weights, strict=True)))
        known.append(Polynomial.linear(slopes[i]) + fitted)
        if np.linalg.norm(spread) > NEGLIGIBLE * size:
            used = [*range(1 + count), *bends]
            factor = np.linalg.lstsq(values[:, used], spread)[0] / units[used, None]
            unknown.append(_doubt(i, [terms[k] for k in used], factor))
    return Model(model.states, model.inputs, (), tuple(known), tuple(unknown))


def _spreads(model: Model, states: Array, inputs: Array) -> list[Array]:
    """For each equation, `[sample, column]` whose rows' norms are eta times sigma."""
    if model.deviations:
        return list(np.moveaxis(model.spread(states, inputs), 1, 0))
    variables, spreads = model.variables(states, inputs), [np.zeros((len(states), 1))] * len(model.states)
    for gp in model.unknown:
        spreads[gp.state] = gp.eta * gp.feature_values(variables) @ gp.factor
    return spreads


def _best_terms(values: Array, target: Array, candidates: range, tolerance: float) -> list[int]:
    """Orthogonal matching pursuit among some columns of `values`."""
    columns, chosen = values[:, candidates], list[int]()
    while len(chosen) < min(MOST_BENDS, len(candidates)) and np.linalg.norm(target) > tolerance:
        lengths = np.maximum(np.linalg.norm(columns, axis=0), NEGLIGIBLE)
        best = int(np.argmax(np.abs(target @ columns) / lengths))
        direction = columns[:, best] / lengths[best]
        if abs(direction @ target) < tolerance / 2:
            break
        chosen.append(candidates[best])
        target = target - direction * (direction @ target)
        columns = columns - np.outer(direction, direction @ columns)
    return chosen


def _doubt(state: int, terms: list[Powers], factor: Array) -> Posterior:
    features = tuple(Polynomial(len(powers), {powers: 1.0}) for powers in terms)
    return Posterior(state, tuple(map(str, terms)), features, np.zeros(len(terms)), factor, eta=1.0)
