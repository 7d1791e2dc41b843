"""Expressions as a graph in which equal parts are one node. The C has few operations, and the rest are made of them."""

from __future__ import annotations

import functools
import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from enum import IntEnum

from offline.checker.arithmetic import SMALLEST
from offline.checker.squares import Rejected, require
from offline.polynomial import Polynomial
from offline.problems import expression
from offline.problems.expression import Call, Expression, Name, Number

_HIGHEST_WHOLE_POWER = 64


class Op(IntEnum):
    """As in c/reach.h."""

    VARIABLE, SUM, PRODUCT, QUOTIENT, SIN, COS, EXP, LOG, SQRT, ATAN, TANH, CLIP, SIGN = range(13)


BANDED = (Op.ATAN, Op.TANH, Op.CLIP, Op.SIGN)  # these may leave an error, which gets a variable of its own


@dataclass(frozen=True)
class Register:
    """A value that an earlier step of the tick has computed."""

    index: int


@dataclass(frozen=True)
class Symbol:
    """A number that never changes, such as a parameter's place in its ellipsoid."""

    index: int


@dataclass(frozen=True)
class Error:
    """Any signal from -1 to 1, or with the source `GAUSSIAN` a normal one that is most unlikely to leave that range."""

    name: Hashable
    source: Hashable


GAUSSIAN = "gaussian"


@dataclass(frozen=True, eq=False)
class Node:
    """A SUM adds `first` to its weighted terms, give or take `second`. A CLIP is from `first` to `second`."""

    op: Op
    terms: tuple[tuple[float, Node], ...] = ()
    first: float = 0.0
    second: float = 0.0
    leaf: Register | Symbol | Error | None = None

    @property
    def number(self) -> float | None:
        return self.first if self.op == Op.SUM and not self.terms and not self.second else None


class Graph:
    """Weights are multiplied and divided in floats here. Lemma 1 covers that, as it does a sum's own rounding."""

    def __init__(self) -> None:
        self._node = functools.cache(Node)
        self.slope = functools.cache(self._slope)

    def variable(self, leaf: Register | Symbol | Error) -> Node:
        return self._node(Op.VARIABLE, (), 0.0, 0.0, leaf)

    def constant(self, value: float) -> Node:
        return self.sum((), value)

    def sum(self, terms: Iterable[tuple[float, Node]], constant: float = 0.0, give_or_take: float = 0.0) -> Node:
        factored = ((_times(weight, own), node) for weight, each in terms for own, node in [_factored(each)])
        kept = tuple((weight, node) for weight, node in factored if weight and node.number != 0)
        if len(kept) == 1 and not (constant or give_or_take):
            weight, node = kept[0]
            if weight == 1:
                return node
            if node.number is not None:
                return self.constant(_times(weight, node.number))
        return self._node(Op.SUM, kept, float(constant), float(give_or_take))

    def add(self, *nodes: Node) -> Node:
        return self.sum((1.0, node) for node in nodes)

    def subtract(self, a: Node, b: Node) -> Node:
        return self.sum([(1.0, a), (-1.0, b)])

    def product(self, *factors: Node) -> Node:
        weight, result = 1.0, None
        for own, node in map(_factored, factors):
            weight = _times(weight, own if node.number is None else _times(own, node.number))
            if node.number is None:
                result = node if result is None else self._node(Op.PRODUCT, ((1.0, result), (1.0, node)))
        return self.constant(weight) if result is None else self.sum([(weight, result)])

    def quotient(self, a: Node, b: Node) -> Node:
        if b.number:
            return self.sum([(1 / _times(b.number, 1.0), a)])
        (above, a), (below, b) = _factored(a), _factored(b)
        return (
            a
            if a.number == 0
            else self.sum([(_times(above, 1 / below), self._node(Op.QUOTIENT, ((1.0, a), (1.0, b))))])
        )

    def function(self, op: Op, a: Node) -> Node:
        return self._node(op, ((1.0, a),))

    def clip(self, a: Node, low: float, high: float) -> Node:
        require(low <= high, "a clip's lower end is above its upper one")
        return self._node(Op.CLIP, ((1.0, a),), low, high)

    def polynomial(self, polynomial: Polynomial, variables: Sequence[Node], constant: float = 0.0) -> Node:
        def monomial(powers: Sequence[int]) -> Node:
            return self.product(*(node for node, power in zip(variables, powers, strict=True) for _ in range(power)))

        return self.sum(((weight, monomial(powers)) for powers, weight in polynomial.terms.items()), constant)

    def trees(self, trees: Iterable[Expression], values: Mapping[str, Node]) -> list[Node]:
        def leaf(tree: Number | Name) -> Node:
            return self.constant(tree.value) if isinstance(tree, Number) else values[tree.name]

        return expression.fold(trees, leaf, self.call)

    def call(self, call: Call, arguments: Sequence[Node]) -> Node:
        """Lemma 16."""
        a, b, one = arguments[0], arguments[-1], self.constant(1.0)
        match call.function:
            case "+":
                return self.add(*arguments)
            case "-":
                return self.sum([(-1.0, a)])
            case "*":
                return self.product(*arguments)
            case "/":
                return self.quotient(a, b)
            case "^":
                return self._power(a, b)
            case "tan":
                return self.quotient(self.function(Op.SIN, a), self.function(Op.COS, a))
            case "sinh" | "cosh":
                rising, falling = self.function(Op.EXP, a), self.function(Op.EXP, self.sum([(-1.0, a)]))
                return self.sum([(0.5, rising), (0.5 if call.function == "cosh" else -0.5, falling)])
            case "asin" | "acos":
                cosine = self.function(Op.SQRT, self.subtract(one, self.product(a, a)))
                angle = self.function(Op.ATAN, self.quotient(a, cosine))
                return angle if call.function == "asin" else self.sum([(-1.0, angle)], math.pi / 2)
            case "atan2":
                length = self.function(Op.SQRT, self.add(self.product(a, a), self.product(b, b)))
                return self.sum([(2.0, self.function(Op.ATAN, self.quotient(a, self.add(length, b))))])
            case "abs":
                return self.sum([(2.0, self.clip(a, 0.0, math.inf)), (-1.0, a)])
            case "max":
                return self._extreme(a, b, 0.0, math.inf)
            case "min":
                return self._extreme(a, b, -math.inf, 0.0)
            case "clip":
                low = arguments[1]
                if low.number is not None and b.number is not None:
                    return self.clip(a, min(low.number, b.number), b.number)
                return self._extreme(self._extreme(a, low, 0.0, math.inf), b, -math.inf, 0.0)
        return self.function(Op[call.function.upper()], a)

    def _extreme(self, a: Node, b: Node, low: float, high: float) -> Node:
        return self.add(b, self.clip(self.subtract(a, b), low, high))

    def _power(self, base: Node, exponent: Node) -> Node:
        whole = exponent.number
        if whole is None or whole != round(whole) or abs(whole) > _HIGHEST_WHOLE_POWER:
            return self.function(Op.EXP, self.product(exponent, self.function(Op.LOG, base)))
        power = self.product(*[base] * round(abs(whole)))
        return power if whole >= 0 else self.quotient(self.constant(1.0), power)

    def _slope(self, node: Node, variable: Node) -> Node:
        """The derivative, of what is smooth in that variable."""
        slopes = [self.slope(each, variable) for _, each in node.terms]
        if all(each.number == 0 for each in slopes):
            return self.constant(float(node is variable))
        a, b, one = node.terms[0][1], node.terms[-1][1], self.constant(1.0)
        match node.op:
            case Op.SUM:
                return self.sum((weight, slope) for (weight, _), slope in zip(node.terms, slopes, strict=True))
            case Op.PRODUCT:
                return self.add(self.product(slopes[0], b), self.product(a, slopes[1]))
            case Op.QUOTIENT:
                return self.quotient(self.subtract(slopes[0], self.product(node, slopes[1])), b)
            case Op.SIN:
                return self.product(self.function(Op.COS, a), slopes[0])
            case Op.COS:
                return self.product(self.constant(-1.0), self.function(Op.SIN, a), slopes[0])
            case Op.EXP:
                return self.product(node, slopes[0])
            case Op.LOG:
                return self.quotient(slopes[0], a)
            case Op.SQRT:
                return self.quotient(slopes[0], self.sum([(2.0, node)]))
            case Op.ATAN:
                return self.quotient(slopes[0], self.add(one, self.product(a, a)))
            case Op.TANH:
                return self.product(self.subtract(one, self.product(node, node)), slopes[0])
        raise Rejected("the gain of an input that lags has a kink")


def _times(a: float, b: float) -> float:
    """A weight that underflowed would drop its term, however large that is."""
    weight = float(a) * float(b)
    require(not (a and b) or SMALLEST < abs(weight) < 1 / SMALLEST, "a number is too large or too small to check")
    return weight


def _factored(node: Node) -> tuple[float, Node]:
    is_multiple = node.op == Op.SUM and len(node.terms) == 1 and not (node.first or node.second)
    return node.terms[0] if is_multiple else (1.0, node)


def in_order(outputs: Iterable[Node]) -> list[Node]:
    """Each node that they need, after its operands."""
    done: dict[Node, None] = {}
    waiting = [(node, False) for node in reversed(list(outputs))]
    while waiting:
        node, is_ready = waiting.pop()
        if is_ready:
            done[node] = None
        elif node not in done:
            waiting += [(node, True), *((each, False) for _, each in reversed(node.terms))]
    return list(done)


def linear_among(nodes: Sequence[Node]) -> set[Node]:
    """`nodes` are in order."""
    found: set[Node] = set()
    for node in nodes:
        if node.op <= Op.SUM and found.issuperset(each for _, each in node.terms):
            found.add(node)
    return found
