"""JSON and JSON Lines: a list of records or of rows, or an array for each column."""

import itertools
import json
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from offline.errors import InputError
from offline.logfiles.arrays import ArrayTable, array_table
from offline.logfiles.table import Column, assemble

_BLOCK_LINES = 20_000
_MOST_ITEMS = 64  # in a list within a record, such as a robot's joint positions
_PLAIN = {int, float, bool, type(None)}


def is_json(lines: Sequence[str]) -> bool:
    """Also where a board's greeting comes before the records."""
    head = [line.strip() for line in itertools.islice(filter(_has_content, lines), 200)]
    records = sum(line.startswith('{"') for line in head)
    return records > len(head) / 2 or bool(re.match(r'\{\s*"|\[\s*[\[{]', "".join(line[:99] for line in head[:9])))


def parse_json(lines: Sequence[str], source: str) -> ArrayTable:
    try:
        if sum(_is_whole(line) for line in lines[:200]) > 1 and not _opens_a_document(lines):
            return _parse_lines(lines, source)
        text = "\n".join(line if _has_content(line) else "" for line in lines)
        return array_table(_as_arrays(json.loads(text, object_pairs_hook=_unique)), source)
    except json.JSONDecodeError as error:
        raise InputError(
            f"{source}: line {error.lineno}, column {error.colno}, is not valid JSON ({error.msg}). Fix it there, "
            "and check that the file is complete."
        ) from None
    except RecursionError:
        raise InputError(f"{source}: its brackets are nested too deeply. Check that it is the right file.") from None
    except (ValueError, OverflowError) as error:
        raise InputError(f"{source}: {error}. Fix the file.") from None


def _has_content(line: str) -> bool:
    return bool(line.strip()) and not line.startswith(("//", "#", "```"))


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    record = dict(pairs)
    if len(record) < len(pairs):
        keys = [key for key, _ in pairs]
        raise ValueError(f"one object has the key {max(keys, key=keys.count)!r} twice")
    return record


def _is_whole(line: str) -> bool:
    return line.strip()[:1] + line.strip(", \t")[-1:] in ("{}", "[]")


def _opens_a_document(lines: Sequence[str]) -> bool:
    first = next(filter(_has_content, lines)).strip()
    return first[0] in "{[" and first.count("{") + first.count("[") > first.count("}") + first.count("]")


def _parse_lines(lines: Sequence[str], source: str) -> ArrayTable:
    parts, broken, count = [], [], 0
    for start in range(0, len(lines), _BLOCK_LINES):
        block = {n: line for n, line in enumerate(lines[start : start + _BLOCK_LINES], start + 1) if line.strip()}
        records = _records(block)
        broken += [number for number, record in zip(block, records, strict=True) if record is None]
        rows = slice(count, count + len(records))
        parts += [(name, rows, values) for name, values in _fields(records, "")]
        count += len(records)
    notes = [f"{source}: {len(broken)} lines are no JSON and were left out, from line {broken[0]}."] if broken else []
    return array_table(assemble(parts, count), source, notes=notes)


def _records(block: Mapping[int, str]) -> list[Any]:
    """One for each line, and None for a line that is damaged or cut off."""
    decoder, records = json.JSONDecoder(object_pairs_hook=_unique), []
    for line in block.values():
        line = line.strip(", \t\x1e")
        try:
            record, end = decoder.raw_decode(line)
        except json.JSONDecodeError:
            record, end = None, 0
        records.append(record if end == len(line) and isinstance(record, dict | list) else None)
    return records


def _as_arrays(value: Any) -> Any:
    if isinstance(value, dict):
        if isinstance(value.get("columns"), list) and isinstance(value.get("data"), list):  # pandas' "split"
            index = {"index": _as_arrays(value.get("index"))}
            return {**index, **_as_arrays([list(map(str, value["columns"])), *value["data"]])}
        if len(value) > 2 and all(key.isdigit() for key in value):  # pandas' numbered rows
            return _as_arrays([value[key] for key in sorted(value, key=int)])
        return {name: _as_arrays(part) for name, part in value.items()}
    if not isinstance(value, list) or not value:
        return None
    if all(isinstance(row, list) for row in value):
        if value[0] and all(isinstance(cell, str) for cell in value[0]) and not re.match(r"[-\d]", value[0][0]):
            return dict(_fields([dict(zip(value[0], row, strict=False)) for row in value[1:]], ""))
        if len(value[0]) > max(len(value), _MOST_ITEMS):  # a list for each column
            value = list(map(list, itertools.zip_longest(*value)))
    elif any(_longest_list(item) > max(len(value), _MOST_ITEMS) for item in value[:3]):
        return [_as_arrays(run) for run in value]
    columns = dict(_fields(value, ""))
    return columns.get("", columns)


def _longest_list(value: Any) -> int:
    if isinstance(value, dict):
        return max(map(_longest_list, value.values()), default=0)
    return len(value) if isinstance(value, list) else 0


def _fields(values: Sequence[Any], path: str) -> Iterator[tuple[str, Column]]:
    """The columns of a list of samples. A sample that lacks a field has NaN there."""
    kinds = set(map(type, values))
    if dict in kinds:
        records = [value if type(value) is dict else {} for value in values]
        for key in dict.fromkeys(itertools.chain.from_iterable(records)):
            yield from _fields([record.get(key) for record in records], f"{path}.{key}" if path else key)
    elif list in kinds:
        rows = [value if type(value) is list else [] for value in values]
        for index in range(min(max(map(len, rows)), _MOST_ITEMS)):
            items = [row[index] if index < len(row) else None for row in rows]
            yield from _fields(items, f"{path}[{index}]" if path else str(index + 1))
    elif kinds <= _PLAIN:
        yield path, np.array(values, dtype=float)
    else:
        yield path, np.array([np.nan if value is None else value for value in values], dtype=object)
