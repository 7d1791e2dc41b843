"""Polynomials as the SOS programs need them: dense in the states, and linearised in the decision variables."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable, Mapping

import numpy as np
from numpy.typing import NDArray

from offline.jit import compiled
from offline.polynomial import Array, Polynomial, monomials

Indices = NDArray[np.int64]
Key = tuple[int, ...]  # a product of disturbances, by their sorted numbers


def count(n: int, degree: int) -> int:
    """How many monomials have at most this degree. They are the first so many of any longer list."""
    return math.comb(n + degree, n) if degree >= 0 else 0


@functools.cache
def degree_of(n: int, length: int) -> int:
    return next(degree for degree in range(length) if count(n, degree) >= length)


@functools.cache
def powers(n: int, degree: int) -> Indices:
    return np.array(monomials(n, 0, degree), dtype=np.int64)


@functools.cache
def _positions(n: int, degree: int) -> dict[tuple[int, ...], int]:
    return {monomial: i for i, monomial in enumerate(monomials(n, 0, degree))}


@functools.cache
def product_table(n: int, left: int, right: int) -> Indices:
    """The position of each product of a monomial up to degree `left` and one up to degree `right`."""
    radix = (left + right + 1) ** np.arange(n)
    codes = powers(n, left + right) @ radix
    order = np.argsort(codes)
    return order[np.searchsorted(codes[order], (powers(n, left) @ radix)[:, None] + powers(n, right) @ radix)]


def scatter(places: Indices, values: Array, length: int = 0) -> Array:
    """The sum of the values at each place."""
    return np.asarray(np.bincount(places.ravel(), values.ravel(), length), dtype=float)


def substitution(frame: Array, degree: int) -> Array:
    """The matrix that takes the coefficients of `p(x)` to those of `p(frame @ y)`."""
    n = len(frame)
    return _substitution(np.ascontiguousarray(frame), product_table(n, max(degree - 1, 0), 1), count(n, degree))


@compiled
def _substitution(frame: Array, table: Indices, size: int) -> Array:
    matrix = np.zeros((size, size))
    matrix[0, 0] = 1.0
    done = 1
    for parent in range(len(table)):
        for i in range(len(frame)):
            if table[parent, i + 1] == done and done < size:  # monomials first appear in their own order
                for term in range(len(table)):
                    for j in range(len(frame)):
                        matrix[table[term, j + 1], done] += matrix[term, parent] * frame[i, j]
                done += 1
    return matrix


@compiled
def _product(a: Array, b: Array, table: Indices, size: int) -> Array:
    result = np.zeros((size, max(a.shape[1], b.shape[1])))
    for i in range(len(a)):
        for j in range(len(b)):
            row = table[i, j]
            for column in range(a.shape[1]):
                result[row, column] += a[i, column] * b[j, 0]
            for column in range(1, b.shape[1]):
                result[row, column] += a[i, 0] * b[j, column]
    return result


def _sum(a: Array, b: Array) -> Array:
    if a.shape == b.shape:
        return a + b
    result = np.zeros((max(len(a), len(b)), max(a.shape[1], b.shape[1])))
    result[: len(a), : a.shape[1]] = a
    result[: len(b), : b.shape[1]] += b
    return result


class Form:
    """A polynomial in `n` states and some disturbances, to first order in the decision variables.

    `parts[key][monomial, 0]` is a coefficient's present value, and the further columns are its derivatives.
    """

    __slots__ = ("n", "parts")
    __array_ufunc__ = None

    def __init__(self, n: int, parts: Mapping[Key, Array]) -> None:
        self.n, self.parts = n, parts

    @staticmethod
    def constant(n: int, value: float, key: Key = ()) -> Form:
        return Form(n, {key: np.array([[float(value)]])})

    @staticmethod
    def of(polynomial: Polynomial, key: Key = ()) -> Form:
        positions = _positions(polynomial.variables, polynomial.degree)
        part = np.zeros((len(positions), 1))
        part[[positions[monomial] for monomial in polynomial.terms], 0] = polynomial.coefficients
        return Form(polynomial.variables, {key: part})

    @staticmethod
    def total(n: int, forms: Iterable[Form]) -> Form:
        return sum(forms, Form(n, {}))

    def polynomial(self) -> Polynomial:
        """The present value of the part without disturbances."""
        terms = zip(monomials(self.n, 0, self.degree()), self.parts[()][:, 0].tolist(), strict=True)
        return Polynomial(self.n, dict(terms))

    def degree(self, key: Key = ()) -> int:
        return degree_of(self.n, len(self.parts[key])) if key in self.parts else 0

    def value(self) -> Form:
        return Form(self.n, {key: np.ascontiguousarray(part[:, :1]) for key, part in self.parts.items()})

    def moved(self, step: Array) -> Form:
        """The value once the decision variables have moved by `step`."""
        point = np.append(1.0, step)[:, None]
        return Form(self.n, {key: part @ point[: part.shape[1]] for key, part in self.parts.items()})

    def norm(self) -> float:
        return math.sqrt(sum(part[:, 0] @ part[:, 0] for part in self.parts.values()))

    def transformed(self, matrix: Array) -> Form:
        """After the change of coordinates whose `substitution` matrix is given."""
        return Form(self.n, {key: matrix[: len(part), : len(part)] @ part for key, part in self.parts.items()})

    def derivative(self, direction: Array) -> Form:
        """Of the part without disturbances."""
        lower = max(self.degree() - 1, 0)
        if not self.degree():
            return Form.constant(self.n, 0.0)
        gathered = self.parts[()][product_table(self.n, lower, 1)[:, 1:]]
        return Form(self.n, {(): np.einsum("mi,mic->mc", (powers(self.n, lower) + 1) * direction, gathered)})

    def __add__(self, other: Form | float) -> Form:
        if not isinstance(other, Form) and not other:
            return self
        parts = dict(self.parts)
        for key, part in (other if isinstance(other, Form) else Form.constant(self.n, other)).parts.items():
            parts[key] = _sum(parts[key], part) if key in parts else part
        return Form(self.n, parts)

    def __mul__(self, other: Form | float) -> Form:
        if not isinstance(other, Form):
            return Form(self.n, {key: part * other for key, part in self.parts.items()})
        parts: dict[Key, Array] = {}
        for a, left in self.parts.items():
            for b, right in other.parts.items():
                degrees, key = (self.degree(a), other.degree(b)), tuple(sorted(a + b))
                product = _product(
                    np.ascontiguousarray(left),
                    np.ascontiguousarray(right),
                    product_table(self.n, *degrees),
                    count(self.n, sum(degrees)),
                )
                parts[key] = _sum(parts[key], product) if key in parts else product
        return Form(self.n, parts)

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> Form:
        return self * -1.0

    def __sub__(self, other: Form | float) -> Form:
        return self + -other

    def __rsub__(self, other: float) -> Form:
        return -self + other
