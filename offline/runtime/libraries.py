"""Builds a folder of C into a library on first use, and loads it."""

import ctypes
import sysconfig
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from offline.runtime.cache import built_once
from offline.runtime.compiler import LIBRARY_FLAGS, LIBRARY_SUFFIX, WARNINGS, zig_cc


def load_library(name: str, folder: Path, signatures: Mapping[str, tuple[Any, ...]]) -> ctypes.CDLL:
    """A signature is a function's result, and then its arguments. No two operations are fused into one rounding."""
    sources, file = sorted(folder.glob("*.[ch]")), f"{name}{LIBRARY_SUFFIX}"
    flags = ["-std=c11", "-ffp-contract=off", "-fno-math-errno", *LIBRARY_FLAGS, *_wide_vectors(), *WARNINGS]

    def build(target: Path) -> None:
        zig_cc([*flags, *(path for path in sources if path.suffix == ".c"), "-o", target / file])

    built = built_once(name, [*(path.read_bytes() for path in sources), *flags, sysconfig.get_platform()], build)
    loaded = ctypes.CDLL(str(built / file))
    for function, (result, *arguments) in signatures.items():
        getattr(loaded, function).restype, getattr(loaded, function).argtypes = result, arguments
    return loaded


def _wide_vectors() -> list[str]:
    """They change no result of the checker. The flags name the cached library, so no other machine loads it."""
    extensions = np.show_config(mode="dicts").get("SIMD Extensions", {})
    has_avx2 = {"AVX2", "X86_V3"}.intersection([*extensions.get("baseline", ()), *extensions.get("found", ())])
    return ["-mavx2"] if has_avx2 else []
