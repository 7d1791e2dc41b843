import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from offline.problems.expression import calls_in, parse
from offline.problems.straight_line import StraightLine

NAMES = ("x", "y", "p")
TEXTS = st.recursive(
    st.sampled_from([*NAMES, "2.5", "0.0"]),
    lambda inner: st.one_of(
        st.tuples(st.sampled_from(["+", "-", "*"]), st.lists(inner, min_size=2, max_size=4)).map(
            lambda pair: f"({pair[0].join(pair[1])})"
        ),
        st.tuples(st.sampled_from(["sin", "tanh", "abs"]), inner).map(lambda pair: f"{pair[0]}({pair[1]})"),
        st.tuples(inner, inner).map(lambda pair: f"({pair[0]}/(2 + cos({pair[1]})))"),
    ),
    max_leaves=12,
)


@given(st.lists(TEXTS, min_size=1, max_size=3))
def test_it_gives_what_python_does(texts):
    x, y = np.random.default_rng(0).normal(size=(2, 5))
    values = {"x": x, "y": y, "p": np.array([[0.3], [-1.2]])}
    line = StraightLine([parse(text, NAMES) for text in texts], ["p"])
    for text, found in zip(texts, line(values, {}), strict=True):
        assert found == pytest.approx(eval(text, vars(np) | values), rel=1e-9, abs=1e-9)


def test_a_sign_can_be_held():
    tree = parse("p*sign(x) + sign(y)", NAMES)
    (of_x,) = (node for node in calls_in([tree]) if node.function == "sign" and node.arguments[0].name == "x")
    assert StraightLine([tree], ["p"])({"x": 1.0, "y": 1.0, "p": 3.0}, {id(of_x): -1.0}) == [-2.0]
