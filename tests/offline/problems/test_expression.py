import contextlib
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from offline.problems.expansion import NoExpansion, expand
from offline.problems.expression import ExpressionError, evaluate, parse

VALUES = {"x": 0.7, "y": -1.3}


def arithmetic(leaves, functions):
    def grow(inner):
        return st.one_of(
            st.tuples(inner, st.sampled_from(["+", "-", "*"]), inner).map(" ".join),
            inner.map("({})".format),
            inner.map("-{}".format),
            inner.map("({})**2".format),
            inner.map("{} / 4".format),
            *(inner.map(f"{name}({{}})".format) for name in functions),
        )

    return st.recursive(st.sampled_from(leaves), grow, max_leaves=6)


@given(arithmetic(["x", "y", "2", "0.5", "1e-1"], ["sin", "tanh", "abs"]))
def test_agrees_with_pythons_own_arithmetic(text):
    expected = eval(text, {"sin": math.sin, "tanh": math.tanh}, VALUES)
    tree = parse(text.replace("**", "^"), VALUES)
    assert evaluate(tree, VALUES) == pytest.approx(expected)


@given(arithmetic(["x", "y", "3", "sin(x)", "cos(x - 2*y)", "sin(0.3 - y)", "cos(x + pi)"], []))
def test_an_expansion_has_the_expressions_value(text):
    tree, point = parse(text, VALUES), np.array([*VALUES.values()])
    try:
        expansion = expand(tree, list(VALUES), 2, {})
    except ExpressionError as error:
        assert "too large" in str(error)
        return
    value = sum(part(point) * (atom(point) if atom else 1) for atom, part in expansion.items())
    assert value == pytest.approx(evaluate(tree, VALUES), abs=1e-9)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("45 deg", math.pi / 4),
        ("90/2 deg", math.pi / 4),
        ("-3^2 deg", -math.pi / 20),
        ("90°", math.pi / 2),
        ("pi/30 deg", 6),
        ("2*3/30°", 36 / math.pi),
        ("-2^2", -4),
        ("2^3^2", 512),
        ("2^-1", 0.5),
        ("8/2/2", 2),
    ],
)
def test_precedence_and_units(text, value):
    assert evaluate(parse(text, ()), {}) == pytest.approx(value)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("__import__('os')", "unknown function"),
        ("x.real", "unexpected '.'"),
        ("x[0]", "unexpected '\\['"),
        ("2 x", "Write \\* between"),
        ("0,5", "decimal point"),
        ("(x", "Close the bracket"),
        ("", "unexpected end"),
        ("sine(x)", "Did you mean 'sin'"),
        ("X", "Did you mean 'x'"),
        ("min(x)", "takes 2"),
        ("1e999", "too large"),
        ("(" * 5000 + "x" + ")" * 5000, "nested deeper"),
        ("x" + "/2" * 5000, "nested deeper"),
        ("x+" * 20000 + "x", "characters long"),
    ],
    ids=lambda text: text[:20],
)
def test_refuses_with_the_fix(text, message):
    with pytest.raises(ExpressionError, match=message):
        parse(text, VALUES)


@given(st.text(alphabet="xy 019.e+-*/^(),sinab_'[°", max_size=14))
def test_any_text_is_read_or_refused(text):
    with contextlib.suppress(ExpressionError, NoExpansion):
        expansion = expand(parse(text, VALUES), list(VALUES), 2, {})
        assert all(np.isfinite(part.coefficients).all() for part in expansion.values())
