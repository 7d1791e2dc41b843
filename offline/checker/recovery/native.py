"""Programs and sets as the C in the folder `c` takes them. It is built on first use."""

from __future__ import annotations

import ctypes
import functools
import hashlib
import itertools
from collections.abc import Hashable, Sequence
from ctypes import POINTER, Structure, c_double, c_int, c_void_p
from dataclasses import dataclass
from enum import IntEnum
from pathlib import Path
from typing import Any

import numpy as np

from offline.checker.recovery.graph import BANDED, GAUSSIAN, Error, Node, Op, Register, Symbol, in_order, linear_among
from offline.checker.squares import require
from offline.polynomial import Array
from offline.runtime.libraries import load_library

# As in c/reach.h.
_LANES, _AGES, _MAX_SOURCES, MAX_COORDINATES, _MAX_STATES, _MAX_VARIABLES = 4, 12, 32, 96, 12, 512
_NO_SOURCE, _GAUSSIAN = -1, -2
_MAX_TERMS = 2048  # in one sum, and symbols in one form: lemma 1 counts the roundings
_MAX_NUMBERS = 10_000_000  # in one tape's Taylor models


class Outcome(IntEnum):
    UNDER_WAY, ARRIVED, BEYOND_A_LIMIT, UNBOUNDED = range(4)


def _structure(**fields: Any) -> Any:
    return type("_Structure", (Structure,), {"_fields_": list(fields.items())})


_Ints, _Doubles = POINTER(c_int), POINTER(c_double)
_Set = _structure(
    **dict.fromkeys(("coordinates", "symbols", "sources"), c_int),
    balls=_structure(groups=c_int, end=_Ints),
    **dict.fromkeys(("centre", "columns", "slack", "matrices", "metric"), _Doubles),
    **dict.fromkeys(("by_age", "ticks_in"), c_int * _AGES),
    **dict.fromkeys(("drift", "wobble"), c_double * _MAX_STATES),
)
_Term = _structure(node=c_int, weight=c_double)
_Node = _structure(
    **dict.fromkeys(("op", "terms_at", "terms", "variable", "is_measured"), c_int), first=c_double, second=c_double
)
_Tape = _structure(
    **dict.fromkeys(("nodes", "inputs", "errors", "symbols", "outputs", "curved"), c_int),
    rounding=c_double,
    node=POINTER(_Node),
    term=POINTER(_Term),
    **dict.fromkeys(("input", "source", "output"), _Ints),
)
_Step = _structure(
    tape=_Tape,
    **dict.fromkeys(("result", "unwatched", "watch", "states", "substeps"), c_int),
    seconds=c_double,
    channels=_Doubles,
    channel_source=_Ints,
)
_Program = _structure(
    **dict.fromkeys(("steps", "registers", "fresh", "watches"), c_int),
    step=POINTER(_Step),
    next=_Ints,
    floor=_Doubles,
    ceiling=_Doubles,
)


@functools.cache
def _library() -> ctypes.CDLL:
    signature = (c_int, POINTER(_Set), POINTER(_Program), _Ints, c_void_p, c_void_p, c_void_p)
    return load_library("recovery", Path(__file__).parent / "c", {"advance": signature})


def _array(kind: Any, values: Any) -> Any:
    listed = list(values)
    return (kind * len(listed))(*listed)


def _in_c(kind: Any, value: Any) -> Any:
    """A tuple is a structure's first fields, and a list is an array."""
    if isinstance(value, tuple):
        return kind(*(_in_c(field, each) for (_, field), each in zip(kind._fields_, value, strict=False)))
    return _array(kind._type_, [_in_c(kind._type_, each) for each in value]) if isinstance(value, list) else value


def _digest(*parts: object) -> bytes:
    """Of numbers and bytes, and tuples and lists of them, whose text holds all of each."""
    return hashlib.sha256(repr(parts).encode()).digest()


@dataclass(frozen=True, eq=False)
class Flow:
    """What makes a step the plant's motion. Its first results are `inverse(channels) @ rates`."""

    states: Sequence[Node]
    channels: Array
    seconds: float
    substeps: int


@dataclass(frozen=True, eq=False)
class Step:
    """Puts `results` in the registers from `register` on, and records `watched` in the watches from `watch` on."""

    results: Sequence[Node]
    register: int
    watched: Sequence[Node] = ()
    watch: int = 0
    rounding: float = 0.0
    flow: Flow | None = None
    source: Hashable = None  # of the errors that its kinks leave


@dataclass(frozen=True, eq=False)
class Symbols:
    """The sizes of their groups. Only the first `curved` are kept in products with one another."""

    groups: tuple[int, ...]
    curved: int


class Sources:
    """A number for each source of error. Source 0 takes what has no name, and what there is no room for."""

    def __init__(self) -> None:
        self._numbers: dict[Hashable, int] = {None: 0}

    def __call__(self, source: Hashable) -> int:
        if source == GAUSSIAN:
            return _GAUSSIAN
        return self._numbers.setdefault(source, len(self._numbers) if len(self._numbers) < _MAX_SOURCES else 0)

    def __len__(self) -> int:
        return min(len(self._numbers), _MAX_SOURCES)


class Program:
    """`following` are the registers that become the set's coordinates, and `limits[watch]` is `(floor, ceiling)`.

    `digest` stands for all that C is given, but for the limits.
    """

    def __init__(
        self, steps: Sequence[Step], following: Sequence[int], limits: Array, symbols: Symbols, sources: Sources
    ) -> None:
        fields, fresh = [_fields_of(step, symbols, sources) for step in steps], 0
        packed = [_in_c(_Step, each) for each in fields]
        for each in packed:
            pushes = 3 * each.states + 2 * each.tape.errors
            fresh += each.states + each.substeps * pushes if each.states else each.tape.errors + each.unwatched
        require(len(following) <= MAX_COORDINATES and fresh <= _MAX_TERMS // 2, "the loop is too large to check")
        registers = max(step.register + len(step.results) for step in steps)
        floor, ceiling = (_array(c_double, ends) for ends in limits.T)
        counts = len(steps), registers, fresh, len(limits)
        self.packed = _Program(*counts, _array(_Step, packed), _array(c_int, following), floor, ceiling)
        self.digest, self._limits = _digest(counts, fields, list(following)), limits

    def allows(self, ranges: Array) -> bool:
        """As `one_tick` in c/tick.c decides."""
        return bool(np.all((ranges[:, 0] >= self._limits[:, 0]) & (ranges[:, 1] <= self._limits[:, 1])))


def _fields_of(step: Step, symbols: Symbols, sources: Sources) -> tuple[Any, ...]:
    outputs, flow = [*step.results, *step.watched], step.flow
    nodes = in_order([*(flow.states if flow else ()), *outputs])
    inputs = [node for node in nodes if isinstance(node.leaf, Register)]
    errors = [node for node in nodes if isinstance(node.leaf, Error) or node.op in BANDED]
    used = max((node.leaf.index + 1 for node in nodes if isinstance(node.leaf, Symbol)), default=0)
    variables = {node: k for k, node in enumerate([*inputs, *errors])}
    curved, count = len(variables) + min(used, symbols.curved), len(variables) + used
    require(
        count <= _MAX_VARIABLES
        and len(nodes) * count * curved <= _MAX_NUMBERS
        and all(len(node.terms) <= _MAX_TERMS for node in nodes),
        "the equations are too large to check",
    )
    measured = _worth_measuring(nodes)
    places, packed = {node: k for k, node in enumerate(nodes)}, []
    terms: list[Any] = []
    for node in nodes:
        variable = len(variables) + node.leaf.index if isinstance(node.leaf, Symbol) else variables.get(node, -1)
        numbers = float(node.first), float(node.second)
        packed.append((int(node.op), len(terms), len(node.terms), variable, node in measured, *numbers))
        terms += [(places[each], float(weight)) for weight, each in node.terms]
    named = [
        node.leaf.source if isinstance(node.leaf, Error) else step.source or ("kink", bool(flow), k)
        for k, node in enumerate(errors)
    ]
    require(not (flow and GAUSSIAN in named), "Gaussian noise drives the plant")
    tape = (
        *(len(nodes), len(inputs), len(errors), used, len(outputs), curved, step.rounding),
        packed,
        terms,
        [node.leaf.index for node in inputs if isinstance(node.leaf, Register)],
        list(map(sources, named)),
        [places[node] for node in outputs],
    )
    if flow is None:
        return tape, step.register, len(step.results), step.watch
    # A linear equation leaves only rounding, which needs no ellipsoids of its own.
    is_curved = [any(Op.SUM < node.op < Op.CLIP for node in in_order([result])) for result in step.results]
    channel_sources = [sources(("channel", c)) if each else _NO_SOURCE for c, each in enumerate(is_curved)]
    counts = step.register, len(step.results), step.watch, len(flow.states), flow.substeps
    return tape, *counts, float(flow.seconds / flow.substeps), flow.channels.ravel().tolist(), channel_sources


def _worth_measuring(nodes: Sequence[Node]) -> set[Node]:
    """Operands in which several registers may cancel: those of a kink, and the linear ones of any other operation."""
    registers: dict[Node, frozenset[Node]] = {}
    linear, found = linear_among(nodes), set()
    for node in nodes:
        operands = [each for _, each in node.terms]
        registers[node] = frozenset([node] * isinstance(node.leaf, Register)).union(
            *map(registers.__getitem__, operands)
        )
        if node.op > Op.SUM:
            found |= {each for each in operands if len(registers[each]) > 1 and (each in linear or node.op in BANDED)}
    return found


class Set:
    """The points `centre + columns @ symbols`, and what the ticks add to them. It changes as it is advanced.

    The numbers that it starts from may each be the float nearest to the true one. `ranges[watch]` holds all that was
    seen since `forget`.
    """

    def __init__(
        self, centre: Array, columns: Array, groups: Sequence[int], sources: int, watches: int, metric: Array
    ) -> None:
        count = len(centre)
        require(columns.shape == (count, sum(groups)) and metric.shape == (count, count), "a set has the wrong shape")
        require(sum(groups) <= _MAX_TERMS // 4, "a set has too many symbols")
        self.centre, self.columns, self.metric = (
            np.array(each, float, order="C") for each in (centre, columns, metric)
        )
        self._entries = np.zeros((count * (count + 1) // 2, _AGES * sources + _LANES))
        self.slack = 2.0**-50 * (np.abs(self.centre) + np.abs(self.columns).sum(axis=1)) + 2.0**-300
        self.groups, self.ticks, self._seen = tuple(groups), 0, np.empty((2, watches))
        numbers = (each.tobytes() for each in (self.centre, self.columns, self.metric))
        self.first_digest = _digest(list(groups), sources, watches, *numbers)
        arrays = self.centre, self.columns, self.slack, self._entries, self.metric
        self._packed = _Set(
            *(count, sum(groups), sources, (len(groups), _array(c_int, itertools.accumulate(groups)))),
            *(each.ctypes.data_as(_Doubles) for each in arrays),
            _array(c_int, range(_AGES)),
        )
        self.forget()

    @property
    def matrices(self) -> Array:
        """As `[coordinate, coordinate, ellipsoid]`."""
        low, high = np.sort(np.indices(self.metric.shape), axis=0)
        return self._entries[high * (high + 1) // 2 + low]

    @property
    def ranges(self) -> Array:
        return self._seen.T.copy()

    def forget(self) -> None:
        self._seen[:] = [[np.inf], [-np.inf]]

    def advance(self, program: Program, ticks: int, target: Array | None = None) -> Outcome:
        """Ends early at a failure, or within the target of c/tick.c. After a failure the set means nothing."""
        count, rows = c_int(ticks), None
        if target is not None:
            rows = np.zeros((len(self.centre), len(self.centre) + self.columns.shape[1] + 1))
            rows[:, : target.shape[1] - 1], rows[:, -1] = target[:, :-1], target[:, -1]
        low, high = (each.ctypes.data for each in self._seen)
        outcome = _library().advance(
            self._packed, program.packed, count, None if rows is None else rows.ctypes.data, low, high
        )
        self.ticks += count.value
        return Outcome(outcome)
