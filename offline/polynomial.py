"""Polynomials in several variables, with float coefficients."""

from __future__ import annotations

import functools
import itertools
import math
import operator
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[np.float64]
Powers = tuple[int, ...]

MAX_STORED_DEGREE = 24
_MANY_POINTS = 1000  # from here on, a table of all the monomials costs more than a pass for each term


@functools.cache
def monomials(variables: int, low: int, high: int) -> tuple[Powers, ...]:
    """Every monomial of degree `low` to `high`, lowest degree first."""
    found = []
    for degree in range(low, high + 1):
        for factors in itertools.combinations_with_replacement(range(variables), degree):
            found.append(tuple(factors.count(i) for i in range(variables)))
    return tuple(found)


def monomial_values(powers: NDArray[np.int64], points: ArrayLike) -> Array:
    """The monomials `powers[terms, n]` at `points[..., n]`, as `[..., terms]`."""
    points = np.asarray(points, dtype=float)
    columns = points.transpose(-1, *range(points.ndim - 1))  # `np.moveaxis` takes longer than a few points' values
    if len(columns) != powers.shape[1]:
        raise ValueError(f"expected points with {powers.shape[1]} coordinates, got {len(columns)}")
    values = np.ones((len(powers), *columns.shape[1:]))
    for i, highest in enumerate(powers.max(axis=0, initial=0).tolist()):
        if highest:
            table = np.empty((highest + 1, *columns.shape[1:]))
            table[0], table[1] = 1, columns[i]
            for k in range(1, highest):
                table[k + 1] = table[k] * table[1]
            values *= table.take(powers[:, i], axis=0)
    return values.transpose(*range(1, values.ndim), 0)


class Polynomial:
    """An immutable polynomial. Call it on an array of points whose last axis runs over the variables."""

    __array_ufunc__ = None  # so that `numpy scalar * polynomial` comes here

    def __init__(self, variables: int, terms: Mapping[Powers, float] | None = None) -> None:
        self.variables = variables
        self._terms = {powers: float(value) for powers, value in (terms or {}).items() if value}

    @staticmethod
    def constant(variables: int, value: float) -> Polynomial:
        return Polynomial(variables, {(0,) * variables: value})

    @staticmethod
    def variable(variables: int, index: int) -> Polynomial:
        return Polynomial(variables, {tuple(int(i == index) for i in range(variables)): 1.0})

    @staticmethod
    def linear(weights: Sequence[float] | Array) -> Polynomial:
        return Polynomial(len(weights), dict(zip(monomials(len(weights), 1, 1), weights, strict=True)))

    @property
    def terms(self) -> Mapping[Powers, float]:
        return MappingProxyType(self._terms)

    @functools.cached_property
    def powers(self) -> NDArray[np.int64]:
        return np.array(list(self._terms), dtype=np.int64).reshape(len(self._terms), self.variables)

    @functools.cached_property
    def coefficients(self) -> Array:
        return np.array(list(self._terms.values()), dtype=float)

    @property
    def local(self) -> Polynomial:
        """Over the offsets from its centre, and without its value there. See `Centred`."""
        return self

    @functools.cached_property
    def degree(self) -> int:
        return max(map(sum, self._terms), default=0)

    def __call__(self, points: ArrayLike) -> Array:
        points = np.asarray(points, dtype=float)
        if points.size < _MANY_POINTS * self.variables or points.shape[-1] != self.variables:
            return monomial_values(self.powers, points) @ self.coefficients
        columns = functools.cache(lambda i: np.ascontiguousarray(points[..., i]))
        total = np.zeros(points.shape[:-1])
        for powers, value in self._terms.items():
            total += math.prod((columns(i) for i, power in enumerate(powers) for _ in range(power)), start=value)
        return total

    def __add__(self, other: Polynomial | float) -> Polynomial:
        terms = dict(self._terms)
        for powers, value in self._lift(other)._terms.items():
            terms[powers] = terms.get(powers, 0.0) + value
        return Polynomial(self.variables, terms)

    def __mul__(self, other: Polynomial | float) -> Polynomial:
        if not isinstance(other, Polynomial):
            return Polynomial(self.variables, {powers: value * other for powers, value in self._terms.items()})
        terms: dict[Powers, float] = {}
        for right, b in self._lift(other)._terms.items():
            for left, a in self._terms.items():
                powers = tuple(map(operator.add, left, right))
                terms[powers] = terms.get(powers, 0.0) + a * b
        return Polynomial(self.variables, terms)

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> Polynomial:
        return self * -1.0

    def __sub__(self, other: Polynomial | float) -> Polynomial:
        return self + -other

    def __rsub__(self, other: float) -> Polynomial:
        return -self + other

    def __pow__(self, exponent: int) -> Polynomial:
        return math.prod([self] * exponent, start=Polynomial.constant(self.variables, 1.0))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Polynomial) and (self.variables, self._terms) == (other.variables, other._terms)

    def __hash__(self) -> int:
        return self._hash

    @functools.cached_property
    def _hash(self) -> int:
        return hash(frozenset(self._terms.items()))

    def __repr__(self) -> str:
        return f"Polynomial({self.format([f'x{i}' for i in range(self.variables)])})"

    def _lift(self, other: Polynomial | float) -> Polynomial:
        if not isinstance(other, Polynomial):
            return Polynomial.constant(self.variables, other)
        if other.variables != self.variables:
            raise ValueError(f"polynomials in {self.variables} and {other.variables} variables do not mix")
        return other

    def derivative(self, index: int) -> Polynomial:
        return Polynomial(
            self.variables,
            {(*p[:index], p[index] - 1, *p[index + 1 :]): c * p[index] for p, c in self._terms.items() if p[index]},
        )

    def linear_part(self) -> Array:
        return np.array([self._terms.get(powers, 0.0) for powers in monomials(self.variables, 1, 1)])

    def quadratic_part(self) -> Array:
        """The symmetric matrix of the terms of degree 2."""
        return np.array([self.derivative(i).linear_part() for i in range(self.variables)]) / 2

    def compose(self, replacements: Sequence[Polynomial]) -> Polynomial:
        """This polynomial with `replacements[i]` in place of variable `i`."""
        variables = replacements[0].variables
        known = {(0,) * self.variables: Polynomial.constant(variables, 1.0)}

        def image(powers: Powers) -> Polynomial:
            if powers not in known:
                i = next(i for i, power in enumerate(powers) if power)
                known[powers] = image((*powers[:i], powers[i] - 1, *powers[i + 1 :])) * replacements[i]
            return known[powers]

        terms: dict[Powers, float] = {}
        for powers, value in self._terms.items():
            for new, factor in image(powers)._terms.items():
                terms[new] = terms.get(new, 0.0) + value * factor
        return Polynomial(variables, terms)

    def format(self, names: Sequence[str]) -> str:
        """The polynomial as text, to four digits."""
        parts = []
        for powers, value in self._terms.items():
            factors = [name if p == 1 else f"{name}^{p}" for name, p in zip(names, powers, strict=True) if p]
            parts.append("*".join(factors if factors and value == 1 else [f"{value:.4g}", *factors]))
        return " + ".join(parts).replace("+ -", "- ") or "0"

    def to_json(self) -> list[Any]:
        return [[list(powers), value] for powers, value in self._terms.items()]

    @staticmethod
    def from_json(data: Any, variables: int) -> Polynomial:
        """Raises ValueError or TypeError for anything but a list of distinct `[[powers], coefficient]`."""
        if not isinstance(data, list):
            raise ValueError("a polynomial is a list of [[powers], coefficient]")
        terms: dict[Powers, float] = {}
        for powers, value in data:
            whole = all(type(power) is int and power >= 0 for power in powers)
            if not whole or len(powers) != variables or sum(powers) > MAX_STORED_DEGREE:
                raise ValueError(
                    f"{powers} is not {variables} whole powers of total degree {MAX_STORED_DEGREE} or less"
                )
            if tuple(powers) in terms:
                raise ValueError(f"the powers {powers} stand twice in one polynomial")
            terms[tuple(powers)] = finite(value)
        return Polynomial(variables, terms)


class Centred(Polynomial):
    """`value + local(x - centre)`. Its `terms` are multiplied out; its values are not, and so keep their precision."""

    def __init__(self, local: Polynomial, centre: Array, value: float = 0.0) -> None:
        offsets = [Polynomial.variable(local.variables, i) - float(at) for i, at in enumerate(centre)]
        super().__init__(local.variables, (local.compose(offsets) + value).terms)
        self._local, self._centre, self._value = local, centre, value

    @property
    def local(self) -> Polynomial:
        return self._local

    def __call__(self, points: ArrayLike) -> Array:
        return self._local(np.asarray(points, dtype=float) - self._centre) + self._value

    def derivative(self, index: int) -> Polynomial:
        return Centred(self._local.derivative(index), self._centre)


def centred(local: Polynomial, centre: Array, value: float = 0.0) -> Polynomial:
    return Centred(local, centre, float(value)) if value or centre.any() else local


def finite(value: Any) -> float:
    """A stored number as a float. Raises ValueError for anything else."""
    if isinstance(value, bool) or not isinstance(value, int | float) or not math.isfinite(value):
        raise ValueError(f"{value!r:.40} is not a finite number")
    return float(value)
