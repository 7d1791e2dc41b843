"""Straight-line register programs: how equations reach compiled code without being compiled themselves.

numpy on the very same operations takes 9 to 18 times as long for `validate`: see benchmarks/validation.py.
"""

from enum import IntEnum
from typing import NamedTuple

# physics.c has the same order. It needs none of the last three, which no expression makes.
Op = IntEnum(
    "Op",
    "ADD SUB MUL DIV FMA MIN MAX ABS SIN COS SQRT POW "
    "TAN TANH EXP LOG ATAN ATAN2 ASIN ACOS SINH COSH ROUND LESS SELECT",
    start=0,
)


class Program(NamedTuple):
    """The arguments are the first registers. No row writes an argument, a constant or a register that it reads."""

    code: tuple[tuple[int, ...], ...]  # rows of op, target, a, b, c
    registers: tuple[float, ...]  # at the start
    results: tuple[int, ...]  # the registers that hold them
