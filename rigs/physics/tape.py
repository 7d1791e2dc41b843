"""Records ordinary arithmetic on symbols, and assembles it into a register program."""

from __future__ import annotations

import functools
import operator
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from offline.polynomial import Polynomial, Powers
from offline.problems.expression import FUNCTIONS, Call, Expression, Name, Number, fold
from rigs.physics.program import Op, Program

_LARGEST_WHOLE_POWER = 64  # beyond this, pow() stands in for repeated squaring

NUMPY_OPS: dict[Op, Callable[..., Any]] = {
    **{Op[name.upper()]: getattr(np, FUNCTIONS[name][1]) for name in FUNCTIONS if name.upper() in Op.__members__},
    Op.ADD: np.add,
    Op.SUB: np.subtract,
    Op.MUL: np.multiply,
    Op.DIV: np.divide,
    Op.FMA: lambda a, b, c: a * b + c,
    Op.POW: np.power,
    Op.ROUND: np.rint,
    Op.LESS: lambda a, b: 1.0 * (a < b),
    Op.SELECT: np.where,
}


class Symbol:
    """A number known only when the program runs. Equal computations on one tape are the same symbol."""

    __array_ufunc__ = None  # so that numpy's scalars defer to the operators below

    def __init__(self, tape: Tape, op: Op | None, operands: tuple[Value, ...]) -> None:
        self.tape, self.op, self.operands = tape, op, operands

    def __add__(self, other: Value) -> Value:
        return self if other == 0 else apply(Op.ADD, other, self)

    def __mul__(self, other: Value) -> Value:
        if isinstance(other, Symbol):
            return apply(Op.MUL, self, other)
        if self.op == Op.MUL and not isinstance(self.operands[0], Symbol):
            return (other * self.operands[0]) * self.operands[1]
        if other == 0:
            return 0.0
        return self if other == 1 else apply(Op.MUL, other, self)

    def __sub__(self, other: Value) -> Value:
        return self if other == 0 else apply(Op.SUB, self, other)

    def __rsub__(self, other: float) -> Value:
        return apply(Op.SUB, other, self)

    def __truediv__(self, other: Value) -> Value:
        return apply(Op.DIV, self, other) if isinstance(other, Symbol) else self * apply(Op.DIV, 1.0, other)

    def __rtruediv__(self, other: float) -> Value:
        return apply(Op.DIV, other, self) if other else 0.0

    def __neg__(self) -> Value:
        return self * -1.0

    def __radd__(self, other: float) -> Value:
        return self + other

    def __rmul__(self, other: float) -> Value:
        return self * other


Value = Symbol | float


class Tape:
    def __init__(self) -> None:
        self._arguments: list[Symbol] = []
        self._steps: dict[tuple[Op, tuple[Value, ...]], Symbol] = {}

    def arguments(self, count: int) -> list[Value]:
        """The program's next `count` arguments."""
        new = [Symbol(self, None, ()) for _ in range(count)]
        self._arguments += new
        return list(new)

    def record(self, op: Op, operands: tuple[Value, ...]) -> Symbol:
        if (op, operands) not in self._steps:
            self._steps[op, operands] = Symbol(self, op, operands)
        return self._steps[op, operands]

    def assemble(self, results: Sequence[Value]) -> Program:
        """Only what the results need, in as few registers as stay in the processor's first cache."""
        rows = self._fused(results)
        reads = [operand for _, operands in rows.values() for operand in operands]
        constants = list(dict.fromkeys(value for value in (*reads, *results) if not isinstance(value, Symbol)))
        fixed: list[Value] = [*self._arguments, *constants]
        place = {value: index for index, value in enumerate(fixed)}
        registers = [0.0] * len(self._arguments) + constants
        reads_left = Counter([*reads, *results])
        code, free = [], list[int]()
        for symbol, (op, operands) in rows.items():
            if not free:
                free.append(len(registers))
                registers.append(0.0)
            place[symbol] = free.pop()
            sources = [place[operand] for operand in operands]
            sources += [sources[0]] * (3 - len(sources))  # every row has three, and ignores those it does not need
            code.append((int(op), place[symbol], *sources))
            for operand in operands:
                reads_left[operand] -= 1
                if not reads_left[operand] and operand in rows:
                    free.append(place[operand])
        return Program(tuple(code), tuple(registers), tuple(place[result] for result in results))

    def _fused(self, results: Sequence[Value]) -> dict[Value, tuple[Op, tuple[Value, ...]]]:
        """The steps in use, in order, with each product that feeds only one sum folded into it."""
        uses = Counter(results)
        for symbol in reversed(self._steps.values()):
            if uses[symbol]:
                uses.update(symbol.operands)
        rows: dict[Value, tuple[Op, tuple[Value, ...]]] = {}
        for (op, operands), symbol in self._steps.items():
            if not uses[symbol]:
                continue
            rows[symbol] = op, operands
            if op != Op.ADD:
                continue
            for product, other in (operands, operands[::-1]):
                if product in rows and rows[product][0] == Op.MUL and uses[product] == 1:
                    _, factors = rows.pop(product)
                    rows[symbol] = Op.FMA, (*factors, other)
                    break
        return rows


def apply(op: Op, *operands: Value) -> Value:
    values = tuple(operand if isinstance(operand, Symbol) else float(operand) for operand in operands)
    for value in values:
        if isinstance(value, Symbol):
            return value.tape.record(op, values)
    with np.errstate(all="ignore"):
        return float(NUMPY_OPS[op](*values))


def less(a: Value, b: Value) -> Value:
    """1 where a < b; 0 where not, and where either is NaN. Multiply these for "and"."""
    return apply(Op.LESS, a, b)


def select(condition: Value, yes: Value, no: Value) -> Value:
    if not isinstance(condition, Symbol):
        return yes if condition else no
    return apply(Op.SELECT, condition, yes, no)


def clip(value: Value, low: float, high: float) -> Value:
    value = value if low == -np.inf else apply(Op.MAX, value, low)
    return value if high == np.inf else apply(Op.MIN, value, high)


def dot(weights: Sequence[Any] | Any, values: Sequence[Value]) -> Value:
    return sum((weight * value for weight, value in zip(weights, values, strict=True)), 0.0)


def trace_polynomial(polynomial: Polynomial, variables: Sequence[Value]) -> Value:
    """By Horner's rule in each variable in turn: about one operation a term."""

    def horner(terms: Mapping[Powers, float], index: int) -> Value:
        if not terms or index == len(variables):
            return sum(terms.values(), 0.0)
        total: Value = 0.0
        for power in range(max(powers[index] for powers in terms), -1, -1):
            part = {powers: coefficient for powers, coefficient in terms.items() if powers[index] == power}
            total = total * variables[index] + horner(part, index + 1)
        return total

    return horner(polynomial.terms, 0)


def trace_expressions(
    trees: Sequence[Expression], values: Mapping[str, Value], sign: Callable[[Expression, Value], Value]
) -> list[Value]:
    """`sign(tree, argument)` stands for each sign(): an integrator needs its own treatment of the jump."""

    def leaf(tree: Number | Name) -> Value:
        return tree.value if isinstance(tree, Number) else values[tree.name]

    return fold(trees, leaf, functools.partial(_trace_call, sign))


def _trace_call(sign: Callable[[Expression, Value], Value], tree: Call, parts: list[Value]) -> Value:
    match tree.function:
        case "+":
            return sum(parts, 0.0)
        case "*":
            return functools.reduce(operator.mul, sorted(parts, key=lambda part: isinstance(part, Symbol)))
        case "-":
            return -parts[0]
        case "/":
            return parts[0] / parts[1] if isinstance(parts[0], Symbol) else apply(Op.DIV, *parts)
        case "^":
            return _power(*parts)
        case "sign":
            return sign(tree, parts[0]) if isinstance(parts[0], Symbol) else float(np.sign(parts[0]))
        case "clip":
            return apply(Op.MIN, apply(Op.MAX, parts[0], parts[1]), parts[2])
    return apply(Op[tree.function.upper()], *parts)


def _power(base: Value, exponent: Value) -> Value:
    if isinstance(exponent, Symbol) or not isinstance(base, Symbol) or exponent not in range(_LARGEST_WHOLE_POWER):
        return apply(Op.POW, base, exponent)
    if exponent < 2:
        return base if exponent else 1.0
    half = _power(base, exponent // 2)
    return half * half * (base if exponent % 2 else 1.0)
