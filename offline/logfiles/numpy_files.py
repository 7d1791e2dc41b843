"""NumPy's `.npy` and `.npz`. Pickled objects are never loaded, because that would run the file's code."""

from typing import Any

import numpy as np

from offline.errors import InputError
from offline.logfiles.arrays import ArrayTable, array_table


def parse_numpy(source: str) -> ArrayTable:
    pickled = []
    try:
        with open(source, "rb") as file:
            loaded = np.load(file, allow_pickle=False)
            found: Any = loaded if isinstance(loaded, np.ndarray) else {}
            for name in getattr(loaded, "files", ()):
                try:
                    found[name] = loaded[name]
                except ValueError:
                    pickled.append(f"{name!r} is a pickled object, which is never loaded. Save it as plain arrays.")
    except Exception as error:  # a damaged file fails in zipfile, zlib or numpy, each in its own way
        raise InputError(
            f"{source}: is not a readable NumPy file ({error}). Save plain arrays, as in "
            "numpy.savez('log.npz', time=time, ...)."
        ) from None
    return array_table(found, source, pickled)
