"""Chooses the Gram bases of a condition: the smallest that hold all its terms and leave it an interior."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from offline.sos.form import Form, Indices, Key, count, degree_of, product_table

# A multiplier's degree rises, as far as the main basis allows, while it keeps to this many monomials.
_MULTIPLIER_BUDGET = 6


@dataclass(frozen=True)
class Fact:
    """`form >= 0` wherever the condition matters. It may be about one disturbance; otherwise it bounds the region."""

    name: str
    form: Form
    about: int | None = None
    is_bound: bool = False  # it is some polynomial less that disturbance's square
    is_minor: bool = False  # then a constant multiplier will do


@dataclass(frozen=True)
class Condition:
    """`form - sum(multiplier * fact)` is a sum of squares, and so is each multiplier.

    `vanishes`: the form is 0 at the origin. `allowance`: the basis gets one degree more than the least
    that could work, if it then has at most this many monomials in the states. Tighter proofs cost time.
    """

    name: str
    form: Form
    facts: tuple[Fact, ...] = ()
    vanishes: bool = False
    allowance: int = 0
    scales: Mapping[str, float] = field(default_factory=dict)  # each disturbance's name, and what 1 of it stands for


@dataclass(frozen=True)
class Basis:
    """Groups of monomials in the states, by their positions, each group times one disturbance or none."""

    n: int
    groups: tuple[tuple[Key, tuple[int, ...]], ...]

    def __len__(self) -> int:
        return sum(len(positions) for _, positions in self.groups)

    def without(self, dropped: set[int]) -> Basis:
        numbers = itertools.count()
        groups = [(key, tuple(p for p in positions if next(numbers) not in dropped)) for key, positions in self.groups]
        return Basis(self.n, tuple(group for group in groups if group[1]))


@dataclass(frozen=True)
class Products:
    """The distinct products of a basis with itself. Each key owns a range of codes, one for each monomial."""

    starts: dict[Key, int]
    lengths: dict[Key, int]
    codes: Indices  # of the distinct products, in order
    index: Indices  # [i, j]: which of them basis[i] * basis[j] is
    row_of_code: Indices  # -1 for a monomial that is no product
    parities: Indices  # of the degrees of the basis, where a disturbance counts as 1


@functools.lru_cache(maxsize=512)
def products(basis: Basis) -> Products:
    n, starts, lengths, grid = basis.n, dict[Key, int](), dict[Key, int](), []
    for a, left in basis.groups:
        line = []
        for b, right in basis.groups:
            degrees, key = (degree_of(n, left[-1] + 1), degree_of(n, right[-1] + 1)), tuple(sorted(a + b))
            if key not in starts:
                starts[key], lengths[key] = sum(lengths.values()), count(n, sum(degrees))
            line.append(starts[key] + product_table(n, *degrees)[np.ix_(left, right)])
        grid.append(line)
    codes, index = np.unique(np.block(grid), return_inverse=True)
    row_of_code = np.full(sum(lengths.values()), -1)
    row_of_code[codes] = np.arange(len(codes))
    degrees_in_all = [len(key) + degree_of(n, p + 1) for key, positions in basis.groups for p in positions]
    parities = np.array(degrees_in_all) % 2
    return Products(starts, lengths, codes, index.reshape(len(basis), len(basis)), row_of_code, parities)


def choose_bases(condition: Condition) -> tuple[Basis, list[tuple[Fact, Basis]]]:
    """The main basis, and a multiplier's basis for each fact that bears on the condition."""
    form, n = condition.form, condition.form.n
    present = {number for key in form.parts for number in key}
    for fact in reversed(condition.facts):  # a disturbance's bound may depend on earlier ones
        if fact.about in present:
            present.update(number for key in fact.form.parts for number in key)
    facts = [fact for fact in condition.facts if fact.about is None or fact.about in present]
    low = _lowest_degree(form) // 2 if condition.vanishes else 0
    least = max([_half(form.degree()), *(_half(f.form.degree()) + low for f in facts if f.about is None)])
    bounds = {fact.about: fact for fact in facts if fact.about is not None and fact.is_bound}
    high, halves = _degrees(form, bounds, least, condition.allowance)

    def span(first: int, last: int) -> tuple[int, ...]:
        return tuple(range(count(n, first - 1), count(n, last)))

    def multiplier(fact: Fact) -> tuple[int, ...]:
        if fact.about is None:
            return span(low, high - _half(fact.form.degree()))
        if fact.is_bound:
            return span(0, halves[fact.about])
        return span(0, min(halves[fact.about], (high + halves[fact.about] - fact.form.degree((fact.about,))) // 2))

    # The disturbances that stand alone come first, where the solver can eliminate their equations.
    lone = [((number,), span(0, 0)) for number in sorted(halves) if not halves[number]]
    others = [((number,), span(0, halves[number])) for number in sorted(halves) if halves[number]]
    main = Basis(n, (*lone, ((), span(low, high)), *others))
    return main, [(fact, Basis(n, (((), multiplier(fact)),))) for fact in facts]


def _half(degree: int) -> int:
    return (degree + 1) // 2


def _lowest_degree(form: Form) -> int:
    used = np.flatnonzero(form.parts[()].any(axis=1))
    return degree_of(form.n, used[0] + 1) if len(used) else 0


def _degrees(form: Form, bounds: dict[int, Fact], least: int, allowance: int) -> tuple[int, dict[int, int]]:
    """The main basis's degree, and for each disturbance the degree of the monomials that it is multiplied by."""
    affordable = max(degree for degree in range(_MULTIPLIER_BUDGET) if count(form.n, degree) <= _MULTIPLIER_BUDGET)

    def attempt(high: int, wanted: int) -> dict[int, int] | None:
        halves: dict[int, int] = {}
        for number in sorted(bounds, reverse=True):
            square = (number, number)
            users = [(halves[j], bounds[j].form) for j in halves if square in bounds[j].form.parts]
            inherited = [half + _half(bound.degree(square)) for half, bound in users]
            needed = max([_half(form.degree(square)), form.degree((number,)) - high, *inherited])
            room = high - _half(bounds[number].form.degree())
            if needed > room:
                return None
            halves[number] = needed if bounds[number].is_minor else max(needed, min(wanted, room))
        return halves

    high = next(high for high in itertools.count(least) if attempt(high, 0) is not None)
    high += count(form.n, high + 1) <= allowance
    return high, next(halves for wanted in range(affordable, -1, -1) if (halves := attempt(high, wanted)) is not None)
