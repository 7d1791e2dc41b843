"""What is believed of the dynamics: known equations, doubt on their parameters, and Gaussian processes for the rest."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from offline.polynomial import Array, Polynomial, finite
from offline.problems.atoms import Atom, Formula
from offline.problems.equations import Equations, equations_from_json
from offline.problems.formulas import formula_values

_NUDGE = 1e-6  # of a variable's size, for a formula's slope
_SIZE_AT_ZERO = 1e-2  # stands for the size of a variable that is 0 at the equilibrium
_BLOCK = 16384  # points, whose formulas then stay in the cache
_SPREAD_STEP = 1e-4  # in the unit ball, for the slopes of `member`


@dataclass(frozen=True, eq=False)
class Posterior:
    """The unknown term of one equation: `features . w`, with `w` in `{mean + eta * factor @ z : |z| <= 1}`.

    The weights' covariance is `factor @ factor.T`. Before any data, this is the prior.
    """

    state: int
    names: tuple[str, ...]
    features: tuple[Polynomial, ...]
    mean: Array
    factor: Array
    eta: float
    noise_variance: float | None = None

    def feature_values(self, variables: Array) -> Array:
        return np.stack([feature(variables) for feature in self.features], axis=-1)

    def combination(self, weights: Array) -> Polynomial:
        zero = Polynomial(self.features[0].variables)
        return sum((feature * weight for feature, weight in zip(self.features, weights, strict=True)), zero)

    def mean_polynomial(self) -> Polynomial:
        return self.combination(self.mean)

    def variance_polynomial(self) -> Polynomial:
        """Expanded, so rounding can take it below zero; `Model.bound` cannot go there."""
        zero = Polynomial(self.features[0].variables)
        return sum((self.combination(column) ** 2 for column in self.factor.T), zero)


@dataclass(frozen=True, eq=False)
class Deviations:
    """How far the parameters with a tolerance lie from the file's values: `{mean + eta * factor @ z : |z| <= 1}`.

    A model that has these has one ellipsoid in all: each Posterior has the same `eta`, and its factor the same `z`.
    """

    names: tuple[str, ...]
    mean: Array
    factor: Array
    eta: float


@dataclass(frozen=True, eq=False)
class Model:
    """`x' = known + unknown`, as polynomials over `(*states, *inputs, *atoms)`."""

    states: tuple[str, ...]
    inputs: tuple[str, ...]
    atoms: tuple[Atom | Formula, ...]
    known: tuple[Polynomial, ...]
    unknown: tuple[Posterior, ...] = ()
    equations: Equations | None = None  # that its formulas, and a problem's sensors and limits, refer to
    deviations: Deviations | None = None
    equilibrium: tuple[float, ...] = ()  # the states and then the inputs to hold; empty for the origin

    @property
    def disturbances(self) -> Mapping[str, float]:
        """Bounds each signal that the equations name. The methods here take them all as 0."""
        return self.equations.disturbances if self.equations else {}

    @property
    def operating_point(self) -> Array:
        return np.array(self.equilibrium) if self.equilibrium else np.zeros(len(self.states) + len(self.inputs))

    @property
    def is_uncertain(self) -> bool:
        return bool(self.unknown or self.deviations)

    @property
    def is_plain(self) -> bool:
        """Whether it is about the origin, has no formula, and has at most one input and one atom in each term."""
        if self.operating_point.any() or any(isinstance(atom, Formula) for atom in self.atoms):
            return False
        first, last = len(self.states), len(self.states) + len(self.inputs)
        polynomials = (*self.known, *(feature for posterior in self.unknown for feature in posterior.features))
        return all(sum(powers[first:last]) <= 1 for polynomial in polynomials for powers in polynomial.terms)

    def variables(self, states: ArrayLike, inputs: ArrayLike | None = None, shift: Array | float = 0.0) -> Array:
        """The polynomials' variables at `states[..., n]` and `inputs[..., m]`, which default to the equilibrium's.

        `shift[..., k]` moves the uncertain parameters off their mean.
        """
        x = np.asarray(states, dtype=float)
        u = self.operating_point[len(self.states) :] if inputs is None else np.asarray(inputs, float)
        point = np.concatenate([x, np.broadcast_to(u, (*x.shape[:-1], len(self.inputs)))], axis=-1)
        found = np.empty((point.shape[-1] + len(self.atoms), math.prod(point.shape[:-1])))
        rows = point.reshape(-1, point.shape[-1])
        found[: rows.shape[1]] = rows.T
        deviations = self.deviations.mean + shift if self.deviations else np.zeros(0)
        if deviations.ndim > 1:
            deviations = np.broadcast_to(deviations, (*x.shape[:-1], deviations.shape[-1])).reshape(len(rows), -1)
        for start in range(0, len(rows), _BLOCK):
            block = slice(start, start + _BLOCK)
            self._fill_atoms(found[:, block], deviations[block] if deviations.ndim > 1 else deviations)
        return found.T.reshape(*point.shape[:-1], len(found))

    def _fill_atoms(self, variables: Array, deviations: Array) -> None:
        """In `variables[variable, point]`, from the states and the inputs there."""
        count = len(variables) - len(self.atoms)
        formulas, values = [atom for atom in self.atoms if isinstance(atom, Formula)], {}
        if formulas and self.equations:
            values = formula_values(formulas, self.equations, variables[:count].T, deviations)
        for row, atom in enumerate(self.atoms, count):
            variables[row] = atom(variables[: len(self.states)].T) if isinstance(atom, Atom) else values[atom]

    def rate_state(self, state: int) -> int | None:
        """The state `j` for which the known equation is exactly `x[state]' = x[j]`, if there is one."""
        known = self.known[state]
        return next((j for j in range(len(self.states)) if known == Polynomial.variable(known.variables, j)), None)

    def mean_polynomials(self) -> tuple[Polynomial, ...]:
        """Each equation's known part plus its posterior mean."""
        return self._mean_polynomials

    @functools.cached_property
    def _mean_polynomials(self) -> tuple[Polynomial, ...]:
        learned = {posterior.state: posterior.mean_polynomial() for posterior in self.unknown}
        return tuple(known + learned.get(i, 0.0) for i, known in enumerate(self.known))

    def mean(self, states: ArrayLike, inputs: ArrayLike | None = None) -> Array:
        """The expected `x'`."""
        variables = self.variables(states, inputs)
        return np.stack([equation(variables) for equation in self.mean_polynomials()], axis=-1)

    def bound(self, states: ArrayLike, inputs: ArrayLike | None = None) -> Array:
        """How far each true equation may lie from the mean: `eta * sigma`, or more where a parameter bends it."""
        variables = self.variables(states, inputs)
        bounds = np.zeros((*variables.shape[:-1], len(self.states)))
        if self.deviations is None:
            for posterior in self.unknown:
                sigma = np.linalg.norm(posterior.feature_values(variables) @ posterior.factor, axis=-1)
                bounds[..., posterior.state] = posterior.eta * sigma
            return bounds
        mean, slopes = self.mean(states, inputs), self.spread(states, inputs)
        for i in range(len(self.states)):
            size = np.linalg.norm(slopes[..., i, :], axis=-1)
            if size.any():  # the ends of the ellipsoid at which this equation changes fastest
                worst = slopes[..., i, :] / np.maximum(size, 1e-300)[..., None]
                ends = [np.abs(self.member(states, inputs, sign * worst) - mean)[..., i] for sign in (1, -1)]
                bounds[..., i] = np.max([size, *ends], axis=0)
        return bounds

    def member(self, states: ArrayLike, inputs: ArrayLike | None, z: Array) -> Array:
        """`x'` of the plant at `z[..., columns]` in the unit ball, for a model with uncertain parameters."""
        assert self.deviations
        variables = self.variables(states, inputs, self.deviations.eta * z @ self.deviations.factor.T)
        rates = np.stack([known(variables) for known in self.known], axis=-1)
        for posterior in self.unknown:
            weights = posterior.mean + posterior.eta * z @ posterior.factor.T
            rates[..., posterior.state] += np.sum(posterior.feature_values(variables) * weights, axis=-1)
        return rates

    def spread(self, states: ArrayLike, inputs: ArrayLike | None = None) -> Array:
        """The slopes of `member` at the centre, as `[..., n, columns]`."""
        assert self.deviations
        steps = _SPREAD_STEP * np.eye(self.deviations.factor.shape[1])
        changes = [self.member(states, inputs, step) - self.member(states, inputs, -step) for step in steps]
        return np.stack(changes, axis=-1) / (2 * _SPREAD_STEP)

    def smoothed(self, polynomial: Polynomial, order: int) -> Polynomial:
        """Over `(*states, *inputs)` alone, in a plain model: Taylor polynomials for `sin` and `cos`, 0 for `sign`."""
        count = len(self.states) + len(self.inputs)
        plain = [Polynomial.variable(count, i) for i in range(count)]
        taylor = [atom.taylor(order) for atom in self.atoms if isinstance(atom, Atom)]
        return polynomial.compose(plain + [each.compose(plain[: len(self.states)]) for each in taylor])

    def linearization(self) -> tuple[Array, Array]:
        """`A` and `B` of the mean at the equilibrium, without `sign` terms."""
        return self._slopes[:, : len(self.states)].copy(), self._slopes[:, len(self.states) :].copy()

    @functools.cached_property
    @np.errstate(all="ignore")
    def _slopes(self) -> Array:
        n, point = len(self.states), self.operating_point
        variables = self.variables(point[:n], point[n:])
        slopes = np.vstack([np.eye(len(point)), *self._atom_slopes()])
        jacobian = np.zeros((n, len(variables)))
        for row, equation in zip(jacobian, self.mean_polynomials(), strict=True):
            for j in np.flatnonzero(equation.powers.any(axis=0)).tolist():
                row[j] = equation.derivative(j)(variables)
        return jacobian @ slopes

    def _atom_slopes(self) -> list[Array]:
        n, point = len(self.states), self.operating_point
        nudges = _NUDGE * np.where(point, np.abs(point), _SIZE_AT_ZERO)
        around = point + np.stack([np.diag(nudges), -np.diag(nudges)])
        formulas, values, slopes = [atom for atom in self.atoms if isinstance(atom, Formula)], {}, []
        if formulas and self.equations:
            deviations = self.deviations.mean if self.deviations else np.zeros(0)
            values = formula_values(formulas, self.equations, around, deviations, signs_at=point)
        for atom in self.atoms:
            if isinstance(atom, Atom):
                angle = point[:n] @ atom.weights
                slope = {"sin": math.cos(angle), "cos": -math.sin(angle), "sign": 0.0}[atom.function]
                slopes.append(np.append(slope * np.array(atom.weights), np.zeros(len(self.inputs))))
            elif self.equations:
                above, below = values[atom]
                slopes.append((above - below) / (2 * nudges))
        return slopes

    def __repr__(self) -> str:
        names = [*self.states, *self.inputs, *(atom.format(self.states) for atom in self.atoms)]
        equations = zip(self.states, self.mean_polynomials(), strict=True)
        return "Model(" + "; ".join(f"{state}' = {equation.format(names)}" for state, equation in equations) + ")"

    def to_json(self) -> dict[str, Any]:
        data: dict[str, Any] = {
            "atoms": list(map(_atom_to_json, self.atoms)),
            "known": {state: known.to_json() for state, known in zip(self.states, self.known, strict=True)},
            "unknown": {self.states[posterior.state]: _posterior_to_json(posterior) for posterior in self.unknown},
        }
        if self.equations:
            data["equations"] = dict(self.equations.tables)
        if self.deviations:
            data["deviations"] = _ellipsoid_to_json(self.deviations)
        if self.operating_point.any():
            data["equilibrium"] = list(self.equilibrium)
        return data

    @staticmethod
    def from_json(data: Any, states: tuple[str, ...], inputs: tuple[str, ...]) -> Model:
        """Raises ValueError, TypeError, KeyError or InputError where `data` is not what `to_json` writes."""
        deviations = Deviations(*_ellipsoid_from_json(data["deviations"])) if "deviations" in data else None
        equations = None
        if "equations" in data or deviations:
            physical = [state for state in states if state not in inputs]
            equations = equations_from_json(data["equations"], physical, inputs, deviations.names if deviations else ())
        atoms = tuple(_atom_from_json(atom, len(states), equations) for atom in data["atoms"])
        count, unknown = len(states) + len(inputs) + len(atoms), []
        for state, entry in data["unknown"].items():
            names, mean, factor, eta = _ellipsoid_from_json(entry)
            features = tuple(Polynomial.from_json(feature, count) for feature in entry["features"])
            if len(features) != len(names):
                raise ValueError(f"the features and names of {state} differ in length")
            if deviations and (eta, factor.shape[1]) != (deviations.eta, deviations.factor.shape[1]):
                raise ValueError(f"the weights of {state} do not share the parameters' ellipsoid")
            noise = None if entry["noise_variance"] is None else finite(entry["noise_variance"])
            unknown.append(Posterior(states.index(state), names, features, mean, factor, eta, noise))
        known = tuple(Polynomial.from_json(data["known"][state], count) for state in states)
        equilibrium = tuple(map(finite, data.get("equilibrium", ())))
        if len(equilibrium) not in (0, len(states) + len(inputs)):
            raise ValueError("the equilibrium does not have a number for each state and input")
        return Model(states, inputs, atoms, known, tuple(unknown), equations, deviations, equilibrium)


def _atom_to_json(atom: Atom | Formula) -> dict[str, Any]:
    if isinstance(atom, Formula):
        return {"function": atom.function, "text": atom.text}
    return {"function": atom.function, "weights": list(atom.weights)}


def _atom_from_json(data: Any, states: int, equations: Equations | None) -> Atom | Formula:
    if data["function"] == Formula.function and equations:
        equations.tree(data["text"])
        return Formula(data["text"])
    atom = Atom(data["function"], tuple(map(finite, data["weights"])))
    if atom.function not in ("sin", "cos", "sign") or len(atom.weights) != states:
        raise ValueError("an atom is not sin, cos or sign of a weighted sum of the states")
    return atom


def _posterior_to_json(posterior: Posterior) -> dict[str, Any]:
    features = [feature.to_json() for feature in posterior.features]
    return {**_ellipsoid_to_json(posterior), "features": features, "noise_variance": posterior.noise_variance}


def _ellipsoid_to_json(ellipsoid: Posterior | Deviations) -> dict[str, Any]:
    mean, factor = ellipsoid.mean.tolist(), ellipsoid.factor.tolist()
    return {"names": list(ellipsoid.names), "mean": mean, "factor": factor, "eta": ellipsoid.eta}


def _ellipsoid_from_json(data: Any) -> tuple[tuple[str, ...], Array, Array, float]:
    names, mean = tuple(map(str, data["names"])), np.array([finite(value) for value in data["mean"]])
    factor = np.array([[finite(value) for value in row] for row in data["factor"]])
    if not factor.size or not len(names) == len(mean) == len(factor):
        raise ValueError("an ellipsoid's names, mean and factor differ in length")
    return names, mean, factor, finite(data["eta"])


def confidence_radius(features: int, confidence: float, shares: int = 1) -> float:
    """The `eta` whose ellipsoid holds Gaussian weights with all but `1/shares` of the risk `1 - confidence`."""
    from scipy.special import chdtri  # slow to import, and checking a certificate does not need it

    return math.sqrt(chdtri(features, (1 - confidence) / shares)) * (1 + 1e-9)  # rounded up, for the exact check
