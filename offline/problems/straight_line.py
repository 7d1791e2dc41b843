"""Trees as a list of numpy operations, for those that are evaluated again and again."""

from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from offline.problems.expression import Call, Expression, Name, Number, fold, operation

_OF_NO_NAME, _OF_PARAMETERS, _OF_POINTS = 0, 1, 2  # flags: what a value depends on


class StraightLine:
    """Equal parts are computed once, and each array is dropped after its last use.

    `parameters` are the names whose values are few beside the points'. A sum or a product takes them first.
    """

    def __init__(self, trees: Sequence[Expression], parameters: Collection[str]) -> None:
        self._parameters = parameters
        self._places: dict[Hashable, int] = {}
        self._constants: list[Any] = []  # by place, as is the next
        self._depends: list[int] = []
        self._names: dict[str, int] = {}
        self._signs: dict[int, int] = {}  # by the node's `id`
        self._steps: list[tuple[int, Callable[..., Any], tuple[int, ...]]] = []
        self._results = fold(trees, self._leaf, self._call)
        last_use = {each: place for place, _, operands in self._steps for each in operands}
        self._spent = [
            [each for each in operands if last_use[each] == place and each not in self._results]
            for place, _, operands in self._steps
        ]

    @np.errstate(all="ignore")
    def __call__(self, values: Mapping[str, Any], signs: Mapping[int, Any]) -> list[Any]:
        """`signs` stand for some calls of sign(), by their `id`."""
        held = self._constants.copy()
        for name, place in self._names.items():
            held[place] = values[name]
        for key, value in signs.items():
            held[self._signs[key]] = value
        for (place, function, operands), spent in zip(self._steps, self._spent, strict=True):
            if held[place] is None:
                held[place] = function(*[held[each] for each in operands])
            for each in spent:
                held[each] = None
        return [held[place] for place in self._results]

    def _place(self, key: Hashable, depends: int, constant: Any = None) -> int:
        if key not in self._places:
            self._places[key] = len(self._places)
            self._constants.append(constant)
            self._depends.append(depends)
        return self._places[key]

    def _leaf(self, node: Number | Name) -> int:
        if isinstance(node, Number):
            return self._place(repr(node), _OF_NO_NAME, np.float64(node.value))
        self._names[node.name] = self._place(node, _OF_PARAMETERS if node.name in self._parameters else _OF_POINTS)
        return self._names[node.name]

    def _call(self, node: Call, operands: list[int]) -> int:
        if node.function in ("+", "*"):
            groups = ([each for each in operands if self._depends[each] == kind] for kind in range(4))
            return self._chain(node.function, [self._chain(node.function, group) for group in groups if group])
        place = self._step(node.function, *operands)
        if node.function == "sign":
            self._signs[id(node)] = place
        return place

    def _chain(self, function: str, operands: Sequence[int]) -> int:
        result = operands[0]
        for each in operands[1:]:
            result = self._step(function, *sorted((result, each)))
        return result

    def _step(self, function: str, *operands: int) -> int:
        is_new = (function, operands) not in self._places
        place = self._place((function, operands), int(np.bitwise_or.reduce([self._depends[k] for k in operands])))
        if is_new:
            self._steps.append((place, operation(function), operands))
        return place
