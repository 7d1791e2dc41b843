"""A condition as conic data: one equation for each monomial, over the Gram matrices and the decision variables."""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np

from offline.polynomial import Array
from offline.sos.form import Form, Indices, degree_of, product_table, scatter
from offline.sos.layout import Basis, Condition, Fact, Products, choose_bases, products

_LEAST_PINNED_ENTRIES = 70  # with fewer, the solver is as quick if it factors their equations with the rest


@dataclass(frozen=True)
class Block:
    """A Gram matrix. Its entry `[i, j]` adds `values[t]` times itself to equation `rows[index[i, j], t]`.

    In a main block that equation is `index[i, j]` itself. Each entry in its first `pinned` rows and columns has an
    equation to itself among the main blocks, and those are the identity's first equations.
    """

    index: Indices
    rows: Indices
    values: Array
    is_main: bool = False
    pinned: int = 0

    @staticmethod
    def main(index: Indices, equations: int, pinned: int) -> Block:
        return Block(index, np.arange(equations)[:, None], np.ones(1), is_main=True, pinned=pinned)

    def apply(self, gram: Array, equations: int) -> Array:
        coefficients = scatter(self.index, gram, len(self.rows))
        return scatter(self.rows, np.outer(coefficients, self.values), equations)


@dataclass(frozen=True)
class Identity:
    """`sum(block.apply(gram)) = target + gains @ z`, with every Gram matrix positive semidefinite."""

    blocks: tuple[Block, ...]
    target: Array
    gains: Array
    parities: Indices | None = None  # of the degrees of the first block's basis, where a disturbance counts as 1

    @property
    def unpinned_rows(self) -> int:
        pinned = sum(block.pinned * (2 * len(block.index) - block.pinned + 1) // 2 for block in self.blocks)
        return len(self.target) - pinned


@dataclass(frozen=True)
class Program:
    """Minimise `cost @ z + z @ curvature @ z / 2`, to within the share `gap`, subject to the identities."""

    identities: tuple[Identity, ...]
    cost: Array
    curvature: Array
    gap: float
    enough: float = -np.inf  # a solver may stop at any feasible point whose objective is below this


@dataclass(frozen=True)
class Solution:
    """Where a solver stopped: `z`, and each identity's Gram matrices. It proves nothing."""

    z: Array
    grams: tuple[tuple[Array, ...], ...]


@dataclass(frozen=True)
class Assembly:
    """Scaled to about 1. Block k stands for `units[k] * gram` over `bases[k]`; the first is the main one."""

    identity: Identity
    facts: tuple[Fact, ...]
    bases: tuple[Basis, ...]
    units: tuple[float, ...]


def assemble(condition: Condition, variables: int, extra: Form | float = 0.0) -> Assembly | None:
    """`extra` joins the form without a say in the bases. None where some term is no product of the main basis."""
    main, multipliers = choose_bases(condition)
    unit = condition.form.norm()
    if not 0 < unit < np.inf:
        return None
    while len(main):
        rows = products(main)
        blocks = [Block.main(rows.index, len(rows.codes), _pinned(main))]
        blocks += [_multiplier_block(fact.form, basis, rows) for fact, basis in multipliers]
        data = _coefficients(condition.form + extra, rows, variables)
        if data is None or any(block.rows.min() < 0 for block in blocks):
            return None
        dropped = _forced_to_zero(blocks, data)
        if not any(dropped):
            facts, bases = tuple(fact for fact, _ in multipliers), [basis for _, basis in multipliers]
            identity = Identity(tuple(blocks), data[:, 0] / unit, data[:, 1:] / unit, rows.parities)
            return Assembly(identity, facts, (main, *bases), (unit, *(unit / fact.form.norm() for fact in facts)))
        main = main.without(dropped[0])
        multipliers = [
            (fact, basis.without(gone)) for (fact, basis), gone in zip(multipliers, dropped[1:], strict=True)
        ]
        multipliers = [(fact, basis) for fact, basis in multipliers if len(basis)]
    return None


def _pinned(basis: Basis) -> int:
    """How many disturbances stand alone at the head of the basis, if that is enough to treat them apart."""
    lone = len(list(itertools.takewhile(lambda group: group[0] and len(group[1]) == 1, basis.groups)))
    return lone if lone * len(basis) >= _LEAST_PINNED_ENTRIES and lone < len(basis) else 0


def _rows_at(rows: Products, key: tuple[int, ...], positions: Indices) -> Indices:
    if key not in rows.starts or positions.max(initial=0) >= rows.lengths[key]:
        return np.full(positions.shape, -1)
    return rows.row_of_code[rows.starts[key] + positions]


def _coefficients(form: Form, rows: Products, variables: int) -> Array | None:
    data = np.zeros((len(rows.codes), 1 + variables))
    for key, part in form.parts.items():
        used = np.flatnonzero(part.any(axis=1))
        places = _rows_at(rows, key, used)
        if places.min(initial=0) < 0:
            return None
        data[places, : part.shape[1]] = part[used]
    return data


def _multiplier_block(fact: Form, basis: Basis, rows: Products) -> Block:
    own = products(basis)
    places, values = [], []
    for key, part in fact.parts.items():
        used = np.flatnonzero(part[:, 0])
        table = product_table(basis.n, degree_of(basis.n, own.lengths[()]), fact.degree(key))
        places.append(_rows_at(rows, key, table[own.codes[:, None], used]))
        values.append(part[used, 0])
    return Block(own.index, np.hstack(places), np.concatenate(values) / fact.norm())


def _forced_to_zero(blocks: list[Block], data: Array) -> list[set[int]]:
    """Basis monomials that no solution can use: with them, no Gram matrix could be strictly positive.

    An equation `0 = sum of diagonal entries, all of one sign` makes each of those entries zero.
    """
    can_rise, can_fall = np.zeros((2, len(data)), dtype=bool)
    for block in blocks:
        has_any_sign = np.ones(len(block.rows), dtype=bool)
        diagonal = block.index.diagonal()
        has_any_sign[diagonal] = np.bincount(block.index.ravel())[diagonal] > 1
        can_rise[block.rows[has_any_sign[:, None] | (block.values > 0)]] = True
        can_fall[block.rows[has_any_sign[:, None] | (block.values < 0)]] = True
    stuck = ~data.any(axis=1) & (can_rise != can_fall)
    if not stuck.any():
        return []
    return [set(np.flatnonzero(stuck[block.rows[block.index.diagonal()]].any(axis=1)).tolist()) for block in blocks]
