"""Where the model is approximated, and bounds on polynomials there. All variables are offsets from the equilibrium."""

from __future__ import annotations

import functools
import math
import operator
from dataclasses import dataclass
from typing import Any

from flint import arb, fmpq, fmpq_mpoly_ctx

from offline.checker.arithmetic import Numbers, inverse, rationals, upper
from offline.checker.squares import Exact, require
from offline.polynomial import Powers


@dataclass(frozen=True, eq=False)
class Domain:
    """The states and inputs within `box`, whose states are `frame @ y` for some `|y| <= 1`."""

    box: Numbers
    frame: Numbers

    @staticmethod
    def from_json(data: Any, states: int, inputs: int) -> Domain:
        domain = Domain(rationals(data["box"], states + inputs), rationals(data["frame"], states, states))
        require(min(domain.box) > 0, "the proof's box is empty")
        return domain

    def to_json(self) -> dict[str, Any]:
        return {"box": self.box.astype(float).tolist(), "frame": self.frame.astype(float).tolist()}

    @functools.cached_property
    def axes(self) -> Numbers:
        """Rows that give `y`."""
        return inverse(self.frame, "the axes of the proof's ellipsoid")


def terms_of(polynomial: Exact) -> list[tuple[Powers, fmpq]]:
    return [(tuple(map(int, powers)), value) for powers, value in polynomial.terms()]


@functools.cache
def multinomial(powers: Powers) -> int:
    return math.factorial(sum(powers)) // math.prod(map(math.factorial, powers))


def in_frame(terms: dict[Powers, fmpq], frame: Numbers) -> dict[Powers, fmpq]:
    """A polynomial in the states, as one in `y`."""
    ring = fmpq_mpoly_ctx.get(("y", len(frame)), "lex")
    states = [sum(map(operator.mul, row, ring.gens()), ring.constant(0)) for row in frame]
    return dict(terms_of(ring.from_dict(terms).compose(*states)))


def on_unit_ball(form: dict[Powers, fmpq]) -> arb:
    """Bounds a homogeneous polynomial, and its symmetric multilinear form too: by Bombieri's norm, or Gershgorin."""
    bombieri = arb(sum((value * value / multinomial(powers) for powers, value in form.items()), fmpq(0))).sqrt()
    if not form or sum(next(iter(form))) != 2:
        return bombieri
    variables = range(len(next(iter(form))))
    rows = [sum(abs(value) * powers[i] / 2 for powers, value in form.items()) for i in variables]
    return bombieri.min(arb(max(rows)))


class Size:
    """Bounds a polynomial over the domain, or over a smaller one with the same frame.

    Its variables are the states, the inputs, and then any that lie within [-1, 1].
    """

    def __init__(self, polynomial: Exact, domain: Domain) -> None:
        n, self._box = len(domain.frame), domain.box
        groups: dict[tuple[Powers, int], dict[Powers, fmpq]] = {}
        for powers, value in terms_of(polynomial):
            groups.setdefault((powers[n:], sum(powers[:n])), {})[powers[:n]] = value
        self._groups = [
            (others[: len(domain.box) - n], degree, form, on_unit_ball(in_frame(form, domain.frame)))
            for (others, degree), form in groups.items()
        ]

    def __call__(self, box: Numbers | None = None, radius: Any = 1) -> fmpq:
        sides, total = [arb(side) for side in (self._box if box is None else box)], arb(0)
        for inputs, degree, form, on_ball in self._groups:
            on_box = sum((abs(value) * _product(sides, powers) for powers, value in form.items()), arb(0))
            total += on_box.min(on_ball * arb(radius) ** degree) * _product(sides[len(sides) - len(inputs) :], inputs)
        return upper(total)


def _product(sides: list[arb], powers: Powers) -> arb:
    return math.prod((side**power for side, power in zip(sides, powers, strict=False) if power), start=arb(1))
