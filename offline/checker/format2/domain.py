"""Where the model is approximated, and bounds on polynomials there. All variables are offsets from the equilibrium."""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

import numpy as np
from flint import arb, arb_mat, ctx, fmpq, fmpq_mpoly_ctx

from offline.checker.arithmetic import Numbers, inverse, rationals, upper
from offline.checker.squares import Exact, require
from offline.polynomial import Powers, monomials

_SQUARINGS = 6  # the bound of a form is then within 2% of the singular value
Value = TypeVar("Value")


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

    @functools.cached_property
    def keyed_frame(self) -> Keyed[Numbers]:
        return keyed(self.frame)


@dataclass(frozen=True)
class Keyed(Generic[Value]):
    """A value that is known by a text which holds all of it, for a cache. flint's own hashes are slow, or missing."""

    text: str
    value: Value = field(compare=False)


def keyed(numbers: Numbers) -> Keyed[Numbers]:
    """Of rationals only, since the text of an interval is rounded."""
    return Keyed(f"{numbers.shape} {' '.join(str(fmpq(each)) for each in numbers.flat)}", numbers)


def terms_of(polynomial: Exact) -> list[tuple[Powers, fmpq]]:
    return [(tuple(map(int, powers)), value) for powers, value in polynomial.terms()]


@functools.cache
def multinomial(powers: Powers) -> int:
    return math.factorial(sum(powers)) // math.prod(map(math.factorial, powers))


def in_frame(terms: dict[Powers, fmpq], frame: Numbers) -> dict[Powers, fmpq]:
    """A polynomial in the states, as one in `y`."""
    return dict(terms_of(_in_frame(terms, keyed(frame))))


def _in_frame(terms: dict[Powers, fmpq], frame: Keyed[Numbers]) -> Exact:
    ring, states = _states_in(frame)
    return ring.from_dict(terms).compose(*states)


@functools.lru_cache(maxsize=8)
def _states_in(frame: Keyed[Numbers]) -> tuple[Any, list[Exact]]:
    ring = fmpq_mpoly_ctx.get(("y", len(frame.value)), "lex")
    return ring, [sum(map(operator.mul, row, ring.gens()), ring.constant(0)) for row in frame.value]


def on_unit_ball(form: dict[Powers, fmpq]) -> arb:
    """Bounds a homogeneous polynomial, and its symmetric multilinear form too."""
    if not form:
        return arb(0)
    variables, degree = len(next(iter(form))), sum(next(iter(form)))
    return _on_unit_ball([form.get(powers, 0) for powers in monomials(variables, degree, degree)], variables, degree)


def _on_unit_ball(coefficients: Sequence[Any], variables: int, degree: int) -> arb:
    """The form's tensor, unfolded into a matrix, has a largest singular value that is no less. For a matrix H whose
    eigenvalues are the squares of the singular values, the k-th root of the trace of H^k comes down to the largest.
    """
    counts, places, row_counts, column_counts = _unfolding(variables, degree)
    tensor = [arb(value) / count for value, count in zip(coefficients, counts, strict=True)]
    unfolded = arb_mat(row_counts.nrows(), column_counts.nrows(), [tensor[place] for place in places])
    power = row_counts * unfolded * column_counts * unfolded.transpose()
    frobenius = power.trace().abs_upper().sqrt()
    if degree < 2:
        return frobenius
    for _ in range(_SQUARINGS):
        power *= power
    return frobenius.min(power.trace().abs_upper().root(2 ** (_SQUARINGS + 1)))


@functools.cache
def _unfolding(variables: int, degree: int) -> tuple[list[int], list[int], Any, Any]:
    """How often each monomial stands in the whole tensor; the one at each place of the matrix; and how often each row
    and each column stands there."""
    split = min(degree // 2, 2)  # more rows would tighten little, and cost much
    rows, columns = monomials(variables, split, split), monomials(variables, degree - split, degree - split)
    numbers = {powers: k for k, powers in enumerate(monomials(variables, degree, degree))}
    places = [numbers[tuple(map(operator.add, row, column))] for row in rows for column in columns]
    row_counts, column_counts = (arb_mat(np.diag(list(map(multinomial, each))).tolist()) for each in (rows, columns))
    return list(map(multinomial, numbers)), places, row_counts, column_counts


def _on_the_ellipsoid(form: dict[Powers, fmpq], degree: int, frame: Keyed[Numbers]) -> arb:
    turned, n = _in_frame(form, frame), len(frame.value)
    if len(turned) < math.comb(n + degree - 1, degree):
        return on_unit_ball(dict(terms_of(turned)))
    return _on_unit_ball(turned.coeffs(), n, degree)  # it has every monomial, in the order of `monomials`


class Size:
    """Bounds a polynomial over the domain, or over a smaller one with the same frame.

    Its variables are the states, the inputs, and then any that lie within [-1, 1].
    """

    def __init__(self, polynomial: Exact, domain: Domain) -> None:
        self._box = domain.box
        text = f"{polynomial.context().names()} {polynomial.str()}"
        self._groups = _groups(Keyed(text, polynomial), domain.keyed_frame, len(domain.box), ctx.prec)
        self._known: dict[tuple[Keyed[Numbers], Any], fmpq] = {}  # most callers ask for the same few domains

    def __call__(self, box: Numbers | None = None, radius: Any = 1) -> fmpq:
        if not self._groups:
            return fmpq(0)
        sides = keyed(self._box if box is None else box)
        if (sides, radius) not in self._known:
            self._known[sides, radius] = self._within(_products(sides, ctx.prec), len(sides.value), radius)
        return self._known[sides, radius]

    def _within(self, product: Callable[[int, Powers], arb], sides: int, radius: Any) -> fmpq:
        total = arb(0)
        for inputs, degree, sizes, on_ball in self._groups:
            on_box = sum([size * product(0, powers) for powers, size in sizes], arb(0))
            total += on_box.min(on_ball * arb(radius) ** degree) * product(sides - len(inputs), inputs)
        return upper(total)


@functools.lru_cache(maxsize=512)  # the check of a new proof asks for what its search has just asked
def _groups(
    polynomial: Keyed[Exact], frame: Keyed[Numbers], sides: int, bits: int
) -> list[tuple[Powers, int, list[tuple[Powers, fmpq]], arb]]:
    """For each form in the states: its monomial of the inputs, its degree, its terms' sizes, and its bound on the ball.

    `bits` is the working precision, so that no result depends on what was asked before.
    """
    n = len(frame.value)
    forms: dict[tuple[Powers, int], dict[Powers, fmpq]] = {}
    for powers, value in terms_of(polynomial.value):
        forms.setdefault((powers[n:], sum(powers[:n])), {})[powers[:n]] = value
    return [
        (
            others[: sides - n],
            degree,
            [(powers, abs(value)) for powers, value in form.items()],
            _on_the_ellipsoid(form, degree, frame),
        )
        for (others, degree), form in forms.items()
    ]


@functools.lru_cache(maxsize=32)
def _products(box: Keyed[Numbers], bits: int) -> Callable[[int, Powers], arb]:
    """Gives a monomial of the box's sides, from some side on."""
    sides = [arb(side) for side in box.value]
    return functools.cache(lambda first, powers: _product(sides[first:], powers))


def _product(sides: list[arb], powers: Powers) -> arb:
    return math.prod((side**power for side, power in zip(sides, powers, strict=False) if power), start=arb(1))
