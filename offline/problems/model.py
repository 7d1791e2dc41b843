"""What is believed of the dynamics: known equations, and a Gaussian process for each uncertain one."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from offline.polynomial import Array, Polynomial, finite


@dataclass(frozen=True)
class Atom:
    """`sin`, `cos` or `sign` of `weights . states`."""

    function: str
    weights: tuple[float, ...]

    def __call__(self, states: Array) -> Array:
        return getattr(np, self.function)(states @ np.array(self.weights))

    def taylor(self, order: int) -> Polynomial:
        """The Taylor polynomial at the origin, over the states. That of `sign` is zero."""
        argument = Polynomial.linear(self.weights)
        degrees = range(0) if self.function == "sign" else range(self.function == "sin", order + 1, 2)
        return sum((argument**k * ((-1) ** (k // 2) / math.factorial(k)) for k in degrees), argument * 0.0)

    def format(self, states: Sequence[str]) -> str:
        return f"{self.function}({Polynomial.linear(self.weights).format(states)})"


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
class Model:
    """`x' = known + unknown`. Each term, over `(*states, *inputs, *atoms)`, has at most one input and one atom."""

    states: tuple[str, ...]
    inputs: tuple[str, ...]
    atoms: tuple[Atom, ...]
    known: tuple[Polynomial, ...]
    unknown: tuple[Posterior, ...] = ()

    def variables(self, states: ArrayLike, inputs: ArrayLike | None = None) -> Array:
        """The polynomials' variables at `states[..., n]` and `inputs[..., m]`, which default to zero."""
        x = np.asarray(states, dtype=float)
        u = np.broadcast_to(0.0 if inputs is None else np.asarray(inputs, float), (*x.shape[:-1], len(self.inputs)))
        return np.concatenate([x, u, *(atom(x)[..., None] for atom in self.atoms)], axis=-1)

    def rate_state(self, state: int) -> int | None:
        """The state `j` for which the known equation is exactly `x[state]' = x[j]`, if there is one."""
        known = self.known[state]
        return next((j for j in range(len(self.states)) if known == Polynomial.variable(known.variables, j)), None)

    def mean_polynomials(self) -> tuple[Polynomial, ...]:
        """Each equation's known part plus its posterior mean."""
        learned = {posterior.state: posterior.mean_polynomial() for posterior in self.unknown}
        return tuple(known + learned.get(i, 0.0) for i, known in enumerate(self.known))

    def mean(self, states: ArrayLike, inputs: ArrayLike | None = None) -> Array:
        """The expected `x'`."""
        variables = self.variables(states, inputs)
        return np.stack([equation(variables) for equation in self.mean_polynomials()], axis=-1)

    def bound(self, states: ArrayLike, inputs: ArrayLike | None = None) -> Array:
        """`eta * sigma`: how far each true equation may lie from the mean."""
        variables = self.variables(states, inputs)
        bounds = np.zeros((*variables.shape[:-1], len(self.states)))
        for posterior in self.unknown:
            sigma = np.linalg.norm(posterior.feature_values(variables) @ posterior.factor, axis=-1)
            bounds[..., posterior.state] = posterior.eta * sigma
        return bounds

    def smoothed(self, polynomial: Polynomial, order: int) -> Polynomial:
        """Over `(*states, *inputs)` alone: Taylor polynomials stand for `sin` and `cos`, and 0 for `sign`."""
        count = len(self.states) + len(self.inputs)
        plain = [Polynomial.variable(count, i) for i in range(count)]
        return polynomial.compose(
            plain + [atom.taylor(order).compose(plain[: len(self.states)]) for atom in self.atoms]
        )

    def linearization(self) -> tuple[Array, Array]:
        """`A` and `B` of the mean at the origin, without `sign` terms."""
        n, origin = len(self.states), np.zeros(len(self.states) + len(self.inputs))
        smooth = [self.smoothed(equation, 1) for equation in self.mean_polynomials()]
        jacobian = np.array([[equation.derivative(j)(origin) for j in range(len(origin))] for equation in smooth])
        return jacobian[:, :n], jacobian[:, n:]

    def __repr__(self) -> str:
        names = [*self.states, *self.inputs, *(atom.format(self.states) for atom in self.atoms)]
        equations = zip(self.states, self.mean_polynomials(), strict=True)
        return "Model(" + "; ".join(f"{state}' = {equation.format(names)}" for state, equation in equations) + ")"

    def to_json(self) -> dict[str, Any]:
        return {
            "atoms": [{"function": atom.function, "weights": list(atom.weights)} for atom in self.atoms],
            "known": {state: known.to_json() for state, known in zip(self.states, self.known, strict=True)},
            "unknown": {
                self.states[posterior.state]: {
                    "names": list(posterior.names),
                    "features": [feature.to_json() for feature in posterior.features],
                    "mean": posterior.mean.tolist(),
                    "factor": posterior.factor.tolist(),
                    "eta": posterior.eta,
                    "noise_variance": posterior.noise_variance,
                }
                for posterior in self.unknown
            },
        }

    @staticmethod
    def from_json(data: Any, states: tuple[str, ...], inputs: tuple[str, ...]) -> Model:
        """Raises ValueError, TypeError or KeyError where `data` is not what `to_json` writes."""
        atoms = tuple(Atom(atom["function"], tuple(map(finite, atom["weights"]))) for atom in data["atoms"])
        if any(atom.function not in ("sin", "cos", "sign") or len(atom.weights) != len(states) for atom in atoms):
            raise ValueError("an atom is not sin, cos or sign of a weighted sum of the states")
        count = len(states) + len(inputs) + len(atoms)
        unknown = []
        for state, entry in data["unknown"].items():
            features = tuple(Polynomial.from_json(feature, count) for feature in entry["features"])
            mean = np.array([finite(value) for value in entry["mean"]])
            factor = np.array([[finite(value) for value in row] for row in entry["factor"]])
            if not features or not len(features) == len(mean) == len(factor) == len(entry["names"]):
                raise ValueError(f"the features, names, mean and factor of {state} differ in length")
            noise = None if entry["noise_variance"] is None else finite(entry["noise_variance"])
            names = tuple(map(str, entry["names"]))
            unknown.append(Posterior(states.index(state), names, features, mean, factor, finite(entry["eta"]), noise))
        known = tuple(Polynomial.from_json(data["known"][state], count) for state in states)
        return Model(states, inputs, atoms, known, tuple(unknown))


def confidence_radius(features: int, confidence: float, shares: int = 1) -> float:
    """The `eta` whose ellipsoid holds Gaussian weights with all but `1/shares` of the risk `1 - confidence`."""
    from scipy.special import chdtri  # slow to import, and checking a certificate does not need it

    return math.sqrt(chdtri(features, (1 - confidence) / shares)) * (1 + 1e-9)  # rounded up, for the exact check
