"""NumPy's `.npz` and MATLAB's `.mat`: named arrays, however they are nested."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from offline.errors import InputError
from offline.logfiles.headings import Heading
from offline.polynomial import Array


@dataclass(frozen=True)
class ArrayTable:
    source: str
    headings: tuple[Heading, ...]
    arrays: tuple[Any, ...]

    def read(self, columns: Sequence[int]) -> tuple[Array, Array, list[str]]:
        """The values, each row's number, and notes."""
        lengths = {self.headings[i].text: len(self.arrays[i]) for i in columns}
        longest = max(lengths.values())
        if longest - min(lengths.values()) > 1:
            raise InputError(f"{self.source}: the arrays differ in length: {lengths}. Give each one value a sample.")
        # Simulators often keep one input fewer than states. The last sample's input never acts, so any value will do.
        padded = [np.pad(self.arrays[i].astype(float), (0, longest - len(self.arrays[i])), "edge") for i in columns]
        short = [name for name, length in lengths.items() if length < longest]
        notes = [f"{self.source}: {', '.join(short)} has one value fewer, so the last row was left out."] * bool(short)
        rows = longest - bool(short)
        return np.column_stack(padded)[:rows], np.arange(1.0, rows + 1), notes


def parse_npz(source: str) -> ArrayTable:
    try:
        with np.load(source, allow_pickle=False) as archive:
            names, found = archive.files, {}
            for name in names:
                try:
                    found[name] = archive[name]
                except ValueError:
                    continue  # pickled, and unpickling would run the file's code
    except Exception as error:  # a damaged archive fails in zipfile, zlib or numpy, each in its own way
        raise InputError(f"{source}: is not a readable .npz file ({error}). Save it again with numpy.savez.") from None
    return _table(found, source)


def parse_mat(source: str) -> ArrayTable:
    from scipy.io import loadmat

    try:
        found = loadmat(source, simplify_cells=True, appendmat=False)
    except NotImplementedError:
        raise InputError(f"{source}: is a version 7.3 MAT-file. Save it again with save(..., '-v7').") from None
    except Exception as error:  # as above
        raise InputError(f"{source}: is not a readable MAT-file ({error}). Save it with save(..., '-v7').") from None
    return _table({name: value for name, value in found.items() if not name.startswith("__")}, source)


def _table(found: Mapping[str, Any], source: str) -> ArrayTable:
    columns = dict(_columns(found, ""))
    if not columns:
        raise InputError(f"{source}: holds no arrays of real numbers. Save one plain array for each column.")
    headings = (Heading(path, (last := Heading.of(path.rpartition(".")[2])).name, last.unit) for path in columns)
    return ArrayTable(source, tuple(headings), tuple(columns.values()))


def _columns(value: Any, path: str) -> Iterator[tuple[str, Any]]:
    """A struct's fields are `name.field`, and a matrix's columns are `name[0]`, `name[1]` and so on."""
    if isinstance(value, np.ndarray) and value.dtype.names:
        value = {field: value[field] for field in value.dtype.names}
    if isinstance(value, Mapping):
        for name, part in value.items():
            yield from _columns(part, f"{path}.{name}" if path else name)
    elif isinstance(value, np.ndarray) and value.dtype.kind in "fiubMm" and value.size > 1:
        value = value.squeeze()
        if value.dtype.kind in "Mm":
            value = (value - value.flat[0]) / np.timedelta64(1, "s")
        if value.ndim == 1:
            yield path, value
        elif value.ndim == 2:
            for index, column in enumerate(value.T if value.shape[0] >= value.shape[1] else value):
                yield f"{path}[{index}]", column
