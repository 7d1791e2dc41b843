"""Lemma 23: V and the laws, in coordinates along which their terms do not cancel."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from flint import fmpq_mpoly_ctx

from offline.checker.arithmetic import floats, inverse, rationals
from offline.checker.recovery.graph import Node
from offline.checker.recovery.steps import FLOAT32, Steps
from offline.checker.squares import rational, require
from offline.polynomial import Array, Polynomial

_MAX_TERMS = 4000
_PARTS = 128  # one of so many bears the rounding of all
SPARE_ROUNDINGS = 8  # for scaling, and for the coefficients' own rounding


def roundings(*polynomials: Polynomial) -> int:
    """Bounds the float32 operations between a variable and the value, in whatever order they come."""
    return max((len(each.terms) + 2 * each.degree for each in polynomials), default=0) + SPARE_ROUNDINGS


def with_shared_remainders(
    steps: Steps, polynomials: Sequence[Polynomial], variables: Sequence[Node], operations: int
) -> list[Node]:
    """Lemma 28. What they have most in common gets one register, whose remainder then keeps its direction.

    `operations` of float32 on each polynomial's own terms are covered.
    """
    graph, powers = steps.graph, sorted({each for polynomial in polynomials for each in polynomial.terms})
    if not powers:
        return []

    def node(row: Array) -> Node:
        return graph.polynomial(Polynomial(len(variables), dict(zip(powers, row.tolist(), strict=True))), variables)

    table = np.array([[polynomial.terms.get(each, 0.0) for each in powers] for polynomial in polynomials])
    rounded = steps.compute([node(row / _PARTS) for row in table], _PARTS * operations)
    rest = table - table / _PARTS
    common = rest[np.linalg.norm(rest, axis=1).argmax()]
    shares, (shared,) = rest @ common / (common @ common), steps.compute([node(common)])
    return [
        graph.sum([(1.0, own), (share, shared), (1.0, node(row - share * common))])
        for own, share, row in zip(rounded, shares.tolist(), rest, strict=True)
    ]


@dataclass(frozen=True, eq=False)
class Axes:
    """Hints. The coordinates are `rows @ offsets`, and the rig's estimates are held to offsets within `box`."""

    rows: Array
    box: Array

    def values(
        self, steps: Steps, polynomials: Sequence[Polynomial], offsets: Sequence[Node], held: Sequence[float] = ()
    ) -> list[Node]:
        """With `held`, each is added to one of them as the rig does, in float32."""
        graph = steps.graph
        along = steps.compute([graph.sum(zip(row, offsets, strict=True)) for row in self.rows])
        if not held:
            return [graph.polynomial(self._turned(each), along) for each in polynomials]

        def on_the_rig(polynomial: Polynomial, at: float) -> Node:
            if polynomial.degree <= 1:  # nothing is lost without a turn, and its rounding then shrinks with the state
                return steps.compute([graph.polynomial(polynomial, offsets, at)], roundings(polynomial))[0]
            exact = graph.polynomial(self._turned(polynomial), along)
            return graph.sum([(1.0, exact)], at, self._rounding(polynomial, at))

        return list(map(on_the_rig, polynomials, held))

    def _rounding(self, polynomial: Polynomial, held: float) -> float:
        sizes = (abs(weight) * math.prod(self.box**powers) for powers, weight in polynomial.terms.items())
        return roundings(polynomial) * FLOAT32 * (abs(held) + sum(sizes))

    def _turned(self, polynomial: Polynomial) -> Polynomial:
        return _composed(polynomial, tuple(map(tuple, self.rows.tolist())))


@functools.lru_cache(maxsize=16)
def _composed(polynomial: Polynomial, rows: tuple[tuple[float, ...], ...]) -> Polynomial:
    """Each coefficient is the float nearest to the true one."""
    n = polynomial.variables
    require(math.comb(n + polynomial.degree, n) <= _MAX_TERMS, "V or a law has too high a degree to check")
    ring, back = fmpq_mpoly_ctx.get(("z", n)), inverse(rationals(rows, n, n), "the axes of V")
    offsets = [sum((z * weight for z, weight in zip(ring.gens(), row, strict=True)), ring.constant(0)) for row in back]
    exact = ring.from_dict({powers: rational(weight) for powers, weight in polynomial.terms.items()})
    terms = exact.compose(*offsets).to_dict()
    weights = floats(list(terms.values())).tolist()
    return Polynomial(n, {tuple(map(int, powers)): weight for powers, weight in zip(terms, weights, strict=True)})
