"""The expression language of problem files. Expressions are parsed, never executed."""

from __future__ import annotations

import difflib
import functools
import itertools
import math
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

MAX_DEPTH = 50
MAX_LENGTH = 20_000
_MOST_LISTED = 60  # of the known names, in a message
CONSTANTS = {"pi": math.pi, "deg": math.pi / 180}

# name: (number of arguments, numpy's name for it)
FUNCTIONS = {
    **{name: (1, name) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "exp", "log", "sqrt", "abs", "sign")},
    **{f"a{name}": (1, f"arc{name}") for name in ("sin", "cos", "tan")},
    "atan2": (2, "arctan2"),
    "min": (2, "minimum"),
    "max": (2, "maximum"),
    "clip": (3, "clip"),
}
_OPERATORS: dict[str, Callable[..., Any]] = {
    "+": np.add,
    "*": np.multiply,
    "-": np.negative,
    "/": np.divide,
    "^": np.power,
}
_TOKEN = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?|[^\W\d]\w*|\*\*|\S")
_NUMERAL = re.compile(r"[-+\s]*[0-9.]+\s*")
_TYPED_FORMS = str.maketrans({"\u2212": "-", "\u00b0": " deg", "\u00b2": "^2", "\u00b3": "^3", "\u00b7": "*"})


class ExpressionError(ValueError):
    """What is wrong with an expression, and the fix. The caller adds the file and the key."""


@dataclass(frozen=True)
class Number:
    value: float


@dataclass(frozen=True)
class Name:
    name: str


@dataclass(frozen=True)
class Call:
    """A function, or an operator: `+` and `*` take any number of arguments, `-` one, `/` and `^` two."""

    function: str
    arguments: tuple[Expression, ...]
    text: str = field(default="", compare=False)

    @functools.cached_property
    def depth(self) -> int:
        return 1 + max((each.depth for each in self.arguments if isinstance(each, Call)), default=0)

    def __hash__(self) -> int:
        """Not of the arguments: definitions are shared, and written out they can double at each level."""
        return hash((self.function, len(self.arguments), self.depth))


Expression = Number | Name | Call
Value = TypeVar("Value")


class Names(Collection[str]):
    """Several collections as one. A copy for each expression would make a file cost the square of its names."""

    def __init__(self, *parts: Collection[str]) -> None:
        self._parts = parts

    def __contains__(self, name: object) -> bool:
        return any(name in part for part in self._parts)

    def __iter__(self) -> Iterator[str]:
        return iter(dict.fromkeys(itertools.chain(*self._parts)))

    def __len__(self) -> int:
        return sum(1 for _ in self)


def suggestion(word: str, choices: Collection[str]) -> str:
    """The fix for a word that is none of `choices`."""
    lowered = {choice.lower(): choice for choice in choices}
    close = difflib.get_close_matches(word.lower(), lowered, n=1)
    known = ", ".join(itertools.islice(choices, _MOST_LISTED)) + (" and more" if len(choices) > _MOST_LISTED else "")
    return (f"Did you mean {lowered[close[0]]!r}? " if close else "") + f"Known here: {known or 'none'}."


def parse(text: str, names: Collection[str]) -> Expression:
    """The tree of `text`, which may use `names`, the constants and the functions."""
    if len(text) > MAX_LENGTH:
        raise ExpressionError(f"it is {len(text)} characters long, and the limit is {MAX_LENGTH}. Shorten it.")
    parser = _Parser(text.translate(_TYPED_FORMS), names)
    tree = parser.sum(0)
    parser.expect("")
    return tree


def fold(
    trees: Iterable[Expression], leaf: Callable[[Number | Name], Value], call: Callable[[Call, list[Value]], Value]
) -> list[Value]:
    """Each tree's value, from the leaves up. A part that several share, as a definition is, is visited once."""
    done: dict[int, Value] = {}

    def visit(tree: Expression) -> Value:
        if id(tree) not in done:
            done[id(tree)] = call(tree, list(map(visit, tree.arguments))) if isinstance(tree, Call) else leaf(tree)
        return done[id(tree)]

    try:
        return [visit(tree) for tree in tuple(trees)]
    finally:
        done.clear()  # `visit` refers to itself, so the values would wait for the garbage collector


def operation(function: str) -> Callable[..., Any]:
    """numpy's function for an operator or a function. Those for `+` and `*` take two arguments."""
    return _OPERATORS.get(function) or getattr(np, FUNCTIONS[function][1])


def apply(function: str, arguments: Iterable[Any]) -> Any:
    """An operator or function of numbers or numpy arrays. What is undefined comes out as NaN or infinity."""
    with np.errstate(all="ignore"):
        of = operation(function)
        return functools.reduce(of, arguments) if function in ("+", "*") else of(*arguments)


def evaluate_all(trees: Iterable[Expression], values: Mapping[str, Any]) -> list[Any]:
    def leaf(tree: Number | Name) -> Any:
        return np.float64(tree.value) if isinstance(tree, Number) else np.asarray(values[tree.name], dtype=float)[()]

    return fold(trees, leaf, lambda tree, parts: apply(tree.function, parts))


def evaluate(tree: Expression, values: Mapping[str, Any]) -> Any:
    return evaluate_all([tree], values)[0]


def substitute(tree: Expression, meanings: Mapping[str, Expression]) -> Expression:
    """The tree with these in place of some names, and each part that holds only numbers worked out."""

    def call(node: Call, parts: list[Expression]) -> Expression:
        numbers = [part.value for part in parts if isinstance(part, Number)]
        if len(numbers) < len(parts):
            return Call(node.function, tuple(parts), node.text)
        value = float(apply(node.function, map(np.float64, numbers)))
        if not math.isfinite(value):
            raise ExpressionError(f"{node.text!r} is not a finite number. Check for a zero divisor or a huge value.")
        return Number(value)

    return fold([tree], lambda leaf: meanings.get(leaf.name, leaf) if isinstance(leaf, Name) else leaf, call)[0]


def names_in(tree: Expression) -> frozenset[str]:
    def leaf(node: Number | Name) -> frozenset[str]:
        return frozenset([node.name] if isinstance(node, Name) else [])

    return fold([tree], leaf, lambda _, parts: frozenset().union(*parts))[0]


def calls_in(trees: Iterable[Expression]) -> list[Call]:
    """Every operation, the innermost first."""
    found: list[Call] = []
    fold(trees, lambda _: None, lambda node, _: found.append(node))
    return found


class _Parser:
    def __init__(self, text: str, names: Collection[str]) -> None:
        self.text, self.names, self.position = text, names, 0
        self.tokens = [(match[0], match.start()) for match in _TOKEN.finditer(text)] + [("", len(text))]

    def take(self, *wanted: str) -> bool:
        if self.tokens[self.position][0] not in wanted:
            return False
        self.position += 1
        return True

    def expect(self, wanted: str) -> None:
        if not self.take(wanted):
            fix = "Close the bracket, and write * between factors." if wanted else "Write * between factors."
            raise self.unexpected(fix)

    def unexpected(self, fix: str) -> ExpressionError:
        token, column = self.tokens[self.position]
        if token == ",":
            fix = "Write a decimal point, not a decimal comma."
        elif token and not re.match(r"[\w()+*/^-]|\.\d", token):
            fix = "Use only numbers, names, functions, brackets and + - * / ^."
        return ExpressionError(f"unexpected {repr(token) if token else 'end'} at column {column + 1}. {fix}")

    def call(self, function: str, arguments: list[Expression], start: int) -> Expression:
        if function in "+*" and len(arguments) == 1:
            return arguments[0]
        return Call(
            function, tuple(arguments), self.text[self.tokens[start][1] : self.tokens[self.position][1]].strip()
        )

    def sum(self, depth: int) -> Expression:
        start, terms = self.position, [self.product(depth)]
        while self.tokens[self.position][0] in ("+", "-"):
            terms.append(self.product(depth))
        return self.call("+", terms, start)

    def product(self, depth: int) -> Expression:
        start, factors = self.position, [self.signed(depth)]
        while True:
            if self.take("*") or self.tokens[self.position][0] == "deg":
                factors.append(self.signed(depth))
            elif self.take("/"):
                depth += 1
                is_fraction = _NUMERAL.fullmatch(self.text[self.tokens[start][1] : self.tokens[self.position - 1][1]])
                dividend, divisor = self.call("*", factors, start), self.signed(depth)
                # A unit binds to its number: x/30 deg divides by an angle. Only 90/2 deg is a number of degrees.
                if not is_fraction and self.take("deg"):
                    divisor = self.call("*", [divisor, Number(CONSTANTS["deg"])], start)
                factors = [self.call("/", [dividend, divisor], start)]
            else:
                return self.call("*", factors, start)

    def signed(self, depth: int) -> Expression:
        if depth > MAX_DEPTH:
            raise ExpressionError(f"it is nested deeper than the limit of {MAX_DEPTH}. Name its parts as parameters.")
        start = self.position
        if self.take("+"):
            return self.signed(depth + 1)
        if self.take("-"):
            return self.call("-", [self.signed(depth + 1)], start)
        base = self.primary(depth)
        return self.call("^", [base, self.signed(depth + 1)], start) if self.take("^", "**") else base

    def primary(self, depth: int) -> Expression:
        start, token = self.position, self.tokens[self.position][0]
        if self.take("("):
            inner = self.sum(depth + 1)
            self.expect(")")
            return inner
        if re.match(r"\.?[0-9]", token):
            self.position += 1
            if not math.isfinite(float(token)):
                raise ExpressionError(f"the number {token[:20]} is too large. Use one below 1e308.")
            return Number(float(token))
        if not token.isidentifier():
            raise self.unexpected("A number, a name or a bracket belongs there.")
        self.position += 1
        if self.take("("):
            if token not in FUNCTIONS:
                raise ExpressionError(f"unknown function {token!r}. {suggestion(token, FUNCTIONS)}")
            arguments = [self.sum(depth + 1)]
            while self.take(","):
                arguments.append(self.sum(depth + 1))
            self.expect(")")
            if len(arguments) != FUNCTIONS[token][0]:
                raise ExpressionError(f"{token} takes {FUNCTIONS[token][0]} argument(s), not {len(arguments)}.")
            return self.call(token, arguments, start)
        if token in self.names:
            return Name(token)
        if token in CONSTANTS:
            return Number(CONSTANTS[token])
        if token == "e":
            raise ExpressionError("unknown name 'e'. Write e^x as exp(x), or define e in [parameters].")
        choices = [*self.names, *CONSTANTS]
        raise ExpressionError(f"unknown name {token!r}. {suggestion(token, choices)} Define others in [parameters].")
