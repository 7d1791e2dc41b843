"""Finds a problem's columns in a file, and makes a `Log` of them."""

import dataclasses
import os
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from offline.errors import InputError
from offline.log import Log
from offline.logfiles.arrays import ArrayTable, parse_mat, parse_npz
from offline.logfiles.clock import put_in_order, seconds_per_unit
from offline.logfiles.headings import Heading, plain, si_factor
from offline.logfiles.text import TextTable, parse_table
from offline.polynomial import Array
from offline.problems.log_table import LogColumn
from offline.problems.problem import Problem
from offline.textfile import read_text

MAX_BYTES = 2_000_000_000
_OTHER_NAMES_OF_TIME = ("t", "timestamp", "seconds", "tout")


def read_log(path: str | os.PathLike[str], problem: Problem) -> Log:
    """Read CSV, TSV, `.npz` or `.mat`, through the problem's `[log]` table. The log's `notes` say what was mended."""
    source, names = os.fspath(path), ("time", *problem.states, *problem.inputs)
    wanted = {name: problem.log.get(name, LogColumn(name)) for name in names}
    table = _open(source, wanted)
    if tuple(heading.text for heading in table.headings) == names and not all(
        _matching(table.headings, name, entry.column) for name, entry in wanted.items()
    ):
        wanted = {name: LogColumn(name) for name in names}  # Upright's own log; [log] describes some other program's
    found = _locate(table, wanted, problem)
    values, lines, notes = table.read(list(found.values()))
    for name, column in zip(list(found), values.T, strict=True):
        if not np.isfinite(column).any():
            raise InputError(f"{source}: the column {table.headings[found[name]].text!r} is empty. Export it again.")
    whole = np.isfinite(values).all(axis=1)
    if not whole.all():
        notes.append(
            f"{source}: {np.sum(~whole)} rows lack a value and were left out, from row {lines[~whole][0]:.0f}."
        )
    if whole.sum() < 2:
        raise InputError(f"{source}: has {whole.sum()} complete rows. A log needs a value in every column of a row.")
    values, lines = values[whole], lines[whole]
    used = {}
    for k, (name, index) in enumerate(found.items()):
        used[name] = _with_unit(values[:, k], name, table.headings[index], wanted[name], source, notes)
        if name == "time" and abs(values[0, k] * used[name].scale) > 1e8:  # since the epoch
            values[:, k] -= values[:, k].min()
        values[:, k] = used[name].convert(values[:, k])
    time, values, mended = put_in_order(values[:, 0], values[:, 1:], lines, source)
    columns = dict(zip(list(found)[1:], values.T, strict=True))
    return Log(
        time,
        {name: columns[name] for name in problem.states if name in columns},
        {name: columns[name] for name in problem.inputs},
        source,
        notes=(*notes, *mended),
        columns=used,
    )


def _open(source: str, wanted: Mapping[str, LogColumn]) -> TextTable | ArrayTable:
    suffix = Path(source).suffix.lower()
    try:
        with open(source, "rb") as file:
            start = file.read(8) if Path(source).is_file() else b""  # a pipe can be read only once
    except OSError:
        start, suffix = b"", ""  # read_text says why
    if (start.startswith(b"MATLAB") and suffix not in (".csv", ".tsv", ".txt")) or suffix == ".mat":
        return parse_mat(source)
    if suffix == ".npz":
        return parse_npz(source)
    if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"\x93NUMPY", b"\x89HDF", b"PAR1")):
        raise InputError(f"{source}: is a workbook, an archive or other binary data. Save it as CSV, .npz or .mat.")

    def matches(headings: Sequence[Heading]) -> int:
        return sum(
            bool(_matching(headings, name, entry.column) or _matching(headings, name, name))
            for name, entry in wanted.items()
        )

    return parse_table(read_text(source, _bytes_to_read(source)), source, matches)


def _bytes_to_read(source: str) -> int | None:
    """No limit for a file known to be within it, because a limited read reserves memory for the whole limit."""
    return None if os.path.isfile(source) and os.path.getsize(source) <= MAX_BYTES else MAX_BYTES


def _matching(headings: Sequence[Heading], name: str, column: str) -> list[int]:
    """The columns that fit best: spelt exactly, then but for case and spaces, then but for a unit."""
    loose = Heading.of(column)
    tests = [
        [heading.text == column for heading in headings],
        [plain(heading.text) == plain(column) != "" for heading in headings],
        [heading.name == plain(column) != "" for heading in headings],
        [column != name and heading.name == loose.name != "" and not heading.unit for heading in headings],
        [column == "time" and heading.name in _OTHER_NAMES_OF_TIME for heading in headings],
    ]
    return next(([i for i, fits in enumerate(test) if fits] for test in tests if any(test)), [])


def _locate(table: TextTable | ArrayTable, wanted: Mapping[str, LogColumn], problem: Problem) -> dict[str, int]:
    """Each name's column, time first. A velocity that the file lacks is left out."""
    known = problem.model.known[: len(problem.states)]
    rates = {int(rate.powers.argmax()) for rate in known if len(rate.terms) == 1 and rate.powers.sum() == 1}
    optional = {name for index, name in enumerate(problem.states) if index in rates}
    found = {}
    for name, entry in wanted.items():
        indices = _matching(table.headings, name, entry.column)
        if len(indices) > 1:
            rivals = " and ".join(repr(table.headings[index].text) for index in indices)
            raise InputError(f"{table.source}: both {rivals} could be {name}. Rename one, or name it under [log].")
        if indices:
            found[name] = indices[0]
        elif name not in optional:
            present = ", ".join(heading.text[:30] for heading in table.headings[:30])
            raise InputError(
                f"{table.source}: has no column {entry.column!r} for {name}. Its columns are: {present}. "
                f'Say which to read under [log] in {problem.source}: {name} = {{ column = "..." }}.'
            )
    return found


def _with_unit(
    values: Array, name: str, heading: Heading, entry: LogColumn, source: str, notes: list[str]
) -> LogColumn:
    """A `scale` other than 1 or -1 is the user's own conversion, and replaces that of the heading's unit."""
    scale = entry.scale
    if abs(scale) == 1:
        unit = "" if heading.text.casefold() == name.casefold() else heading.unit
        factor = si_factor(unit) if unit else seconds_per_unit(values) if name == "time" else 1.0
        if factor is None:
            notes.append(
                f"{source}: the unit of {heading.text!r} is not known here, and is taken to be that of {name}."
            )
        elif factor != 1:
            notes.append(f"{source}: {heading.text!r} was multiplied by {factor:.6g} to make it SI.")
            scale *= factor
    return dataclasses.replace(entry, column=heading.text, scale=scale)
