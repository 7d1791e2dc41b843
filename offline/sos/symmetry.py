"""Halves the identities that do not change when the states and disturbances all change sign.

Most machines are odd, and then their conditions are even. The mean of a Gram matrix and its mirror image serves as well
as either, and it joins no odd monomial to an even one. So each block splits in two, and the odd equations read 0 = 0.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from offline.polynomial import Array
from offline.sos.conic import Block, Identity, Program, Solution
from offline.sos.form import Indices

_LEAST_ROWS = 90  # a smaller identity is solved in less time than it takes to split it


@dataclass(frozen=True)
class _Origin:
    """A half is these rows and columns of that block."""

    block: int
    members: Indices


def solve_halved(solve: Callable[[Program], Solution], program: Program) -> Solution:
    halved = [_halved(identity) for identity in program.identities]
    solution = solve(replace(program, identities=tuple(identity for identity, _ in halved)))
    grams = []
    for whole, (_, origins), halves in zip(program.identities, halved, solution.grams, strict=True):
        grams.append(_joined(whole, origins, halves) if origins else halves)
    return Solution(solution.z, tuple(grams))


def _halved(identity: Identity) -> tuple[Identity, list[_Origin]]:
    """With no origins if the identity stays whole."""
    if identity.parities is None or len(identity.target) < _LEAST_ROWS:
        return identity, []
    is_odd = np.zeros(len(identity.target), dtype=bool)
    is_odd[identity.blocks[0].index] = identity.parities[:, None] != identity.parities
    if identity.target[is_odd].any() or identity.gains[is_odd].any():
        return identity, []
    if any(is_odd[block.rows[block.index[0, 0]]].any() for block in identity.blocks):  # a fact is not even
        return identity, []

    new_row, blocks, origins = np.cumsum(~is_odd) - 1, [], []
    for number, block in enumerate(identity.blocks):
        differs_from_first = is_odd[block.rows[block.index[0], 0]]
        for members in (np.flatnonzero(~differs_from_first), np.flatnonzero(differs_from_first)):
            if len(members):
                blocks.append(_half(block, members, new_row))
                origins.append(_Origin(number, members))
    return Identity(tuple(blocks), identity.target[~is_odd], identity.gains[~is_odd]), origins


def _half(block: Block, members: Indices, new_row: Indices) -> Block:
    if len(block.index) == 1 and not block.is_main:
        return Block(block.index, new_row[block.rows], block.values)
    index = block.index[members[:, None], members]
    if block.is_main:
        return Block.main(new_row[index], int(new_row[-1]) + 1, int(np.count_nonzero(members < block.pinned)))
    products, own_index = np.unique(index, return_inverse=True)
    return Block(own_index.reshape(index.shape), new_row[block.rows[products]], block.values)


def _joined(whole: Identity, origins: list[_Origin], halves: tuple[Array, ...]) -> tuple[Array, ...]:
    grams = [np.zeros(block.index.shape) for block in whole.blocks]
    for origin, half in zip(origins, halves, strict=True):
        grams[origin.block][origin.members[:, None], origin.members] = half
    return tuple(grams)
