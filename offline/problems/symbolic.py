"""Turns sympy's expressions, symbols and matrices into the text of a problem file, without importing sympy."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from offline.errors import InputError

_RENAMED = {"Abs": "abs", "Min": "min", "Max": "max"}


def as_text(value: Any, key: Any = None) -> Any:
    """The same tables, lists and values, with text in place of all that is sympy's.

    A column becomes a plain list, except under the `key` "mass", which has rows even for one coordinate.
    """
    if isinstance(value, Mapping):
        return {as_text(name): as_text(each, name) for name, each in value.items()}
    if isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.dtype == object):
        return [as_text(each) for each in value]
    if not any(str(kind.__module__).startswith("sympy.") for kind in type(value).__mro__):
        return value
    if getattr(value, "is_Matrix", False):
        rows = as_text(value.tolist())
        return [row[0] for row in rows] if value.shape[1] == 1 and key != "mass" else rows
    return _text(value)


def _text(node: Any) -> str:
    kind = type(node).__name__
    if node.is_Symbol or _is_function_of_time(node):
        return str(node.name)
    if node.is_number:
        try:
            return f"({float(node)!r})"
        except TypeError:
            raise InputError(f"make_problem: {node} is not a real number. Check that expression.") from None
    if kind == "Derivative":
        raise InputError(f"make_problem: {node} is a derivative. Put the symbol of that velocity in its place.")
    parts = [_text(argument) for argument in node.args]
    if kind == "Pow":
        return f"({parts[0]})^({parts[1]})"
    if kind in ("Add", "Mul"):
        return "(" + ("+" if kind == "Add" else "*").join(parts) + ")"
    if kind in ("Min", "Max"):  # sympy's take any number of arguments
        text = parts[0]
        for part in parts[1:]:
            text = f"{_RENAMED[kind]}({text}, {part})"
        return text
    return f"{_RENAMED.get(kind, re.sub(r'[^A-Za-z0-9_]', '_', kind))}({', '.join(parts)})"


def _is_function_of_time(node: Any) -> bool:
    """Such as `dynamicsymbols` makes."""
    is_undefined = any(kind.__name__ == "AppliedUndef" for kind in type(node).__mro__)
    return is_undefined and [str(argument) for argument in node.args] == ["t"]
