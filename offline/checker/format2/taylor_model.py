"""Taylor models: a function on the domain, as a polynomial and a bound on what that leaves out.

The variables are the offsets `z` of the states and inputs, then *switches*, which may take any value from -1 to 1 at
any time, and then the point `w` of the unit ball that says which plant of the model is meant.
"""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from flint import arb, ctx, fmpq, fmpq_mpoly_ctx

from offline.checker.arithmetic import middle, norm, upper
from offline.checker.format2.domain import Domain, multinomial, terms_of
from offline.checker.squares import Exact, Rejected, rational
from offline.polynomial import MAX_STORED_DEGREE, Powers

ORDERS = 6  # an error is bounded by a polynomial of lower degree than this in the largest |z_i| / box_i
TIERS = 3  # of sizes, into which terms are sorted before they are multiplied
_KEPT_DEGREE = 3  # the nominal plant's terms up to here are kept however small, as they decide near the equilibrium
_MOST_EXACT_PRODUCTS = 50_000
_MOST_BITS = 160
# In terms formed, over one enclosure of a model. It changes no bound: it only ends what would take minutes or for ever.
MAX_WORK = 2_000_000
_PAIRS_IN_A_TERM, _VARIABLES_IN_A_TERM = 8, 64  # that cost as much as forming one term does

Error = tuple[arb, ...]
NO_ERROR: Error = (arb(0),) * ORDERS


class TooCostly(Rejected):
    """The equations are past `MAX_WORK` on this domain. A smaller one may do."""


class Space:
    """The variables of the series."""

    def __init__(self, domain: Domain, switches: int, parameters: int, precision: float) -> None:
        """A term that is less than `precision` times the largest one may join the error."""
        self.precision = precision
        self.domain, self.offsets, self.first_parameter = domain, len(domain.box), len(domain.box) + switches
        self._work, self._term_cost = 0, 1 + (self.first_parameter + parameters) // _VARIABLES_IN_A_TERM
        self.spend(self.first_parameter + parameters)
        self.ring = fmpq_mpoly_ctx.get(("z", self.first_parameter + parameters), "lex")
        self.variables = self.ring.gens()
        self.signs: dict[int, Exact] = {}  # the switches that are the sign of a linear function of the states
        self._unused = iter(range(self.offsets, self.first_parameter))
        self.shape, self._on_box = functools.cache(self._shape), functools.cache(self._largest_on_box)

    def spend(self, terms: int) -> None:
        self._work += terms * self._term_cost
        if self._work > MAX_WORK:
            raise TooCostly(
                f"bounding its equations by polynomials takes over the limit of {MAX_WORK:,} terms. Nest fewer "
                "functions and definitions within one another, or give fewer parameters a tolerance."
            )

    def constant(self, value: fmpq | arb | int) -> Series:
        if not isinstance(value, arb):
            return Series(self, self.ring.constant(value))
        centre = middle(value)
        return Series(self, self.ring.constant(centre), (arb(upper(value - centre)), *NO_ERROR[1:]))

    def switch(self) -> Series:
        return Series(self, self.variables[next(self._unused)])

    def sign_of(self, linear: Exact) -> Series:
        """Each call has a switch of its own: at rest, two dry frictions need not agree."""
        index = next(self._unused)
        self.signs[index] = linear
        return Series(self, self.variables[index])

    def _shape(self, monomial: Powers) -> tuple[arb, int, bool]:
        """The most that a monomial can be, its degree in z, and whether it is kept however small."""
        of_offsets, on_ball, degree, is_kept = _parts_of(monomial, self.offsets, self.first_parameter, ctx.prec)
        return self._on_box(of_offsets) * on_ball, degree, is_kept

    def _largest_on_box(self, powers: Powers) -> arb:
        return arb(math.prod(side**power for side, power in zip(self.domain.box, powers, strict=True)))


@functools.lru_cache(maxsize=2**16)
def _parts_of(monomial: Powers, offsets: int, first_parameter: int, bits: int) -> tuple[Powers, arb, int, bool]:
    """What no domain changes."""
    powers = tuple(map(int, monomial))
    degree = sum(powers[:offsets])
    is_kept = degree <= _KEPT_DEGREE and not any(powers[offsets:])
    return powers[:offsets], _largest_on_ball(powers[first_parameter:], bits), degree, is_kept


@functools.lru_cache(maxsize=2**14)
def _largest_on_ball(powers: Powers, bits: int) -> arb:
    """Of a monomial. `bits` is the working precision, so that no result depends on what was asked before."""
    return arb(fmpq(math.prod(power**power for power in powers), sum(powers) ** sum(powers))).sqrt()


@dataclass(frozen=True, eq=False)
class Series:
    """`|function - polynomial| <= sum(error[d] * r^d)` on the domain, where r is the largest `|z_i| / box_i`."""

    space: Space
    polynomial: Exact
    error: Error = NO_ERROR
    terms: dict[Powers, fmpq] | None = None  # those of `polynomial`, where they are at hand: flint is slow to list them

    def __post_init__(self) -> None:
        self.space.spend(1 + len(self.polynomial))

    @property
    def is_exact(self) -> bool:
        return all(part.is_zero() for part in self.error)

    @property
    def centre(self) -> fmpq:
        return self.polynomial[(0,) * len(self.space.variables)]

    def __add__(self, other: Series) -> Series:
        return Series(self.space, self.polynomial + other.polynomial, add_errors(self.error, other.error))

    def __neg__(self) -> Series:
        return Series(self.space, -self.polynomial, self.error)

    def __sub__(self, other: Series) -> Series:
        return self + -other

    def times(self, factor: fmpq) -> Series:
        return Series(self.space, self.polynomial * factor, tuple(part * abs(factor) for part in self.error))

    def __mul__(self, other: Series) -> Series:
        for a, b in ((self, other), (other, self)):
            if a.is_exact and a.polynomial.is_constant():
                self.space.spend(a.centre.height_bits() // _MOST_BITS)  # squaring a constant doubles its digits
                return b.times(a.centre)
        pairs = len(self.polynomial) * len(other.polynomial)
        degree = self.polynomial.total_degree() + other.polynomial.total_degree()
        if self.is_exact and other.is_exact and pairs <= _MOST_EXACT_PRODUCTS and degree <= MAX_STORED_DEGREE:
            return Series(self.space, self.polynomial * other.polynomial)
        return self.times_roughly(other)

    def times_roughly(self, other: Series, floor: float = 0.0) -> Series:
        """Small terms times small terms are bounded, and never formed."""
        polynomial, error = self.space.ring.constant(0), NO_ERROR
        lefts, rights = ([len(terms) for terms, _ in each._tiers] for each in (self, other))
        self.space.spend(sum(lefts[i] * sum(rights[: TIERS - i]) for i in range(TIERS)) // _PAIRS_IN_A_TERM)
        for i, (left, left_size) in enumerate(self._tiers):
            for j, (right, right_size) in enumerate(other._tiers):
                if not (left and right):
                    continue
                if i + j < TIERS:
                    polynomial += left * right
                else:
                    error = add_errors(error, multiply_errors(left_size, right_size))
        error = add_errors(error, multiply_errors(self.error, other.majorant))
        error = add_errors(error, multiply_errors(other.error, self.majorant))
        return Series(self.space, polynomial, error).tidied(floor)

    @functools.cached_property
    def _ranked(self) -> list[tuple[Powers, fmpq, arb, int, int]]:
        """Each term with its size, its degree and its tier."""
        sized, shape = [], self.space.shape
        for powers, value in self.polynomial.terms() if self.terms is None else self.terms.items():
            size, degree, is_kept = shape(powers)
            size = size * abs(value)
            sized.append((powers, value, size, degree, is_kept, float(size)))
        largest = max((entry[-1] for entry in sized), default=0.0)
        first, second, third = (largest * self.space.precision ** (tier / TIERS) for tier in (1, 2, 3))
        ranked = []
        for powers, value, size, degree, is_kept, about in sized:
            tier = 0 if is_kept or about >= first else 1 if about >= second else 2 if about >= third else 3
            ranked.append((powers, value, size, degree, tier if degree <= MAX_STORED_DEGREE else TIERS))
        return ranked

    @functools.cached_property
    def _tiers(self) -> list[tuple[Exact, Error]]:
        terms: list[dict[Powers, fmpq]] = [{} for _ in range(TIERS + 1)]
        sizes = [list(NO_ERROR) for _ in terms]
        for powers, value, size, degree, tier in self._ranked:
            terms[tier][powers] = value
            sizes[tier][min(degree, ORDERS - 1)] += size
        return [(self._part(each), tuple(size)) for each, size in zip(terms, sizes, strict=True)]

    def _part(self, terms: dict[Powers, fmpq]) -> Exact:
        return self.polynomial if len(terms) == len(self.polynomial) else self.space.ring.from_dict(terms)

    @functools.cached_property
    def majorant(self) -> Error:
        """Bounds the function itself, as `error` bounds its error."""
        termwise = add_errors(self.error, *(size for _, size in self._tiers))
        if termwise[0] > sum(termwise) / 10:  # it does not vanish at the equilibrium, so a constant loses little
            return (arb(abs(self.centre) + self.reach), *NO_ERROR[1:])
        return termwise

    def tidied(self, floor: float = 0.0) -> Series:
        """With the negligible terms, those below `floor` and the ends of long coefficients moved into the error."""
        kept, error = {}, list(self.error)
        for powers, value, size, degree, tier in self._ranked:
            if tier == TIERS or (floor and size < floor and not self.space.shape(powers)[2]):
                error[min(degree, ORDERS - 1)] += size
            elif value.height_bits() > _MOST_BITS and 1e-290 < abs(short := float(value)) < 1e290:
                kept[powers] = rational(short)
                error[min(degree, ORDERS - 1)] += size * 2.0**-51
            else:
                kept[powers] = value
        return Series(self.space, self.space.ring.from_dict(kept), tuple(arb(upper(part)) for part in error), kept)

    def without_parameters(self) -> Series:
        kept, error = {}, list(self.error)
        for powers, value, size, degree, _ in self._ranked:
            if any(powers[self.space.first_parameter :]):
                error[min(degree, ORDERS - 1)] += size
            else:
                kept[powers] = value
        return Series(self.space, self.space.ring.from_dict(kept), tuple(error))

    @functools.cached_property
    def reach(self) -> fmpq:
        """Bounds how far the function strays from `centre`."""
        space, domain, n = self.space, self.space.domain, len(self.space.domain.frame)
        slopes, squares = [fmpq(0)] * n, dict[tuple[Powers, int], fmpq]()
        for powers, value in terms_of(self.polynomial):
            others, ball = powers[: space.first_parameter], powers[space.first_parameter :]
            if sum(powers) == 1 == sum(powers[:n]):
                slopes[powers.index(1)] = value
            elif any(powers):
                key = others, sum(ball)
                squares[key] = squares.get(key, fmpq(0)) + value * value / multinomial(ball)
        padding = (0,) * (len(space.variables) - space.first_parameter)
        rest = sum(arb(square).sqrt() * space.shape(others + padding)[0] for (others, _), square in squares.items())
        on_box = sum(abs(slope) * side for slope, side in zip(slopes, domain.box, strict=False))
        return upper(sum(self.error) + rest) + min(on_box, norm(slopes @ domain.frame))


def add_errors(*errors: Error) -> Error:
    return functools.reduce(lambda left, right: tuple(map(operator.add, left, right)), errors)


def multiply_errors(left: Error, right: Error) -> Error:
    product = list(NO_ERROR)
    for i, a in enumerate(left):
        for j, b in enumerate(() if a.is_zero() else right):
            product[min(i + j, ORDERS - 1)] += a * b
    return tuple(product)


def total(space: Space, parts: Iterable[Series]) -> Series:
    return sum(parts, space.constant(0))


def power_series(coefficients: Sequence[arb], offset: Series, tail: arb, floor: float) -> Series:
    """`sum(c_k offset^k)`, whose later terms add at most `tail * (|offset| / offset.reach)^len(coefficients)`."""
    space = offset.space
    result, power = space.constant(coefficients[0]), offset
    for k, coefficient in enumerate(coefficients[1:], 1):
        if k > 1:
            later = max(float(abs(each)) * float(offset.reach) ** j for j, each in enumerate(coefficients[k:]))
            power = power.times_roughly(offset, floor / later if later else 0.0)
        centre = middle(coefficient)
        doubt = tuple(part * (coefficient - centre).abs_upper() for part in power.majorant)
        term = power.times(centre)
        result += Series(space, term.polynomial, add_errors(term.error, doubt))
    # The tail vanishes at the equilibrium as fast as the offset does.
    lowest = next(degree for degree, part in enumerate(offset.majorant) if not part.is_zero())
    order = min(len(coefficients), -(-(ORDERS - 1) // lowest)) if lowest else 0
    left = list(NO_ERROR)
    left[min(order * lowest, ORDERS - 1)] = tail * (sum(offset.majorant) / offset.reach) ** order
    return Series(space, result.polynomial, add_errors(result.error, tuple(left))).tidied()
