"""Package exports that load on first use, so that `upright --help` and the pytest plugin stay instant.

Scientific Python's `lazy_loader.attach` does the same, and costs only 1 ms to import. But it would be a dependency in
place of ten lines, and shorten no package: mypy needs the imports and `__all__` spelt out with either.
"""

import sys
from collections.abc import Callable, Mapping
from importlib import import_module
from typing import Any


def lazy_exports(package: str, homes: Mapping[str, str]) -> Callable[[str], Any]:
    """A module `__getattr__` that finds each name in the submodule that `homes` gives for it."""

    def load(name: str) -> Any:
        if name not in homes:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        value = getattr(import_module(f"{package}.{homes[name]}"), name)
        setattr(sys.modules[package], name, value)
        return value

    return load
