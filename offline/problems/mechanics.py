"""The `[mechanics]` table: `mass(q) q'' = force`, solved for the accelerations as trees."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from offline.problems.expression import Call, Expression, Name, Number, suggestion
from offline.problems.table import Table

_ZERO = Number(0.0)


@dataclass(frozen=True, eq=False)
class Mechanics:
    mass: tuple[tuple[Expression, ...], ...]
    force: tuple[Expression, ...]
    rates: Mapping[str, Expression]  # of each position and each velocity


def read_mechanics(top: Table, states: Sequence[str], read: Callable[..., Expression]) -> Mechanics:
    """`read(table, key, value=...)` makes a tree."""
    table = top.table("mechanics", ("coordinates", "mass", "force"))
    pairs = table.table("coordinates", states)
    velocities = {position: pairs.text(position) for position in pairs}
    if not velocities:
        raise table.error("coordinates", 'is missing or empty. Map each position to its velocity, as in { x = "v" }.')
    for position, velocity in velocities.items():
        if velocity not in states:
            raise pairs.error(position, f"{velocity!r} is not a state. {suggestion(velocity, states)}")
        if [*velocities, *velocities.values()].count(velocity) > 1:
            raise pairs.error(position, f"{velocity} stands twice. Give each position a velocity of its own.")

    count = len(velocities)
    for key in ("mass", "force"):
        table.value(key)  # refuses one that is missing
    rows, forces = table.items("mass"), table.items("force")
    if len(rows) != count or not all(_is_list(row) and len(row) == count for row in rows):
        lengths = ", ".join(str(len(row) if _is_list(row) else 1) for row in rows) or "no"
        raise table.error(
            "mass",
            f"must be square, with {count} rows of {count} entries for the {count} coordinates, but its rows have "
            f'{lengths} entries. Write each row in its own brackets, as in [["a", "b"], ["b", "c"]].',
        )
    if len(forces) != count:
        raise table.error("force", f"has {len(forces)} entries. Give one for each of the {count} coordinates.")
    mass = tuple(tuple(read(table, "mass", value=entry) for entry in row) for row in rows)
    force = tuple(read(table, "force", value=entry) for entry in forces)
    rates: dict[str, Expression] = {position: Name(velocity) for position, velocity in velocities.items()}
    rates.update(zip(velocities.values(), _solved(mass, force, table), strict=True))
    return Mechanics(mass, force, rates)


def _is_list(value: Any) -> bool:
    return isinstance(value, list | tuple | np.ndarray)


def _solved(mass: Sequence[Sequence[Expression]], force: Sequence[Expression], table: Table) -> list[Expression]:
    """By Cramer's rule, which divides once, and only by what is 0 where the matrix is singular."""
    rows, count = [[*row, entry] for row, entry in zip(mass, force, strict=True)], len(force)

    @functools.cache
    def minor(columns: tuple[int, ...]) -> Expression:
        """Of the last rows."""
        row, terms = rows[count - len(columns)], []
        if len(columns) == 1:
            return row[columns[0]]
        for k, column in enumerate(columns):
            factors = row[column], minor(columns[:k] + columns[k + 1 :])
            if _ZERO not in factors:
                terms.append(Call("-", (Call("*", factors),)) if k % 2 else Call("*", factors))
        if not terms:
            return _ZERO
        return terms[0] if len(terms) == 1 else Call("+", tuple(terms))

    determinant = minor(tuple(range(count)))
    if determinant == _ZERO:
        raise table.error("mass", "is singular: a coordinate has no inertia. Check each entry.")
    replaced = [tuple(count if j == k else j for j in range(count)) for k in range(count)]
    return [Call("/", (minor(columns), determinant), "the inverse of [mechanics] mass") for columns in replaced]
