"""The rules of docs/spec/recovery-proof.md, against rationals and intervals of 200 bits."""

import itertools
import math

import numpy as np
import pytest
from flint import arb, arb_mat, ctx, fmpq, fmpq_mat
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from offline.checker.arithmetic import rationals
from offline.checker.recovery.cells import boxes, cell_of, turned_ball
from offline.checker.recovery.collecting import collected
from offline.checker.recovery.graph import GAUSSIAN, Error, Graph, Register, Symbol
from offline.checker.recovery.home import Home
from offline.checker.recovery.native import Flow, Outcome, Program, Set, Sources, Symbols
from offline.checker.recovery.steps import Steps
from offline.checker.squares import Rejected, rational
from offline.problems.expression import FUNCTIONS, Number, fold, parse


@pytest.fixture(autouse=True, scope="module")
def precise():
    with ctx.workprec(200):
        yield


def started(write, centre, columns=None, groups=(), curved=9):
    """A set, and the program whose tick `write(steps)` makes. It returns the next coordinates."""
    steps, sources = Steps(Graph(), len(centre), {}), Sources()
    following = [node.leaf.index for node in write(steps)]
    watches = sum(map(len, steps.watches.values()))
    limits = np.tile([-np.inf, np.inf], (watches, 1))
    program = Program(steps.written, following, limits, Symbols(tuple(groups), curved), sources)
    columns = np.zeros((len(centre), 0)) if columns is None else np.array(columns, float)
    return Set(np.array(centre, float), columns, groups, len(sources), watches, np.eye(len(centre))), program


def radius(states, coordinate=0):
    """Of the ellipsoids."""
    return sum(arb(each).sqrt() for each in states.matrices[coordinate, coordinate].tolist())


def unmodelled(states, value, symbols, coordinate=0):
    centre, columns = states.centre[coordinate].item(), states.columns[coordinate].tolist()
    return abs(value - centre - sum(arb(a) * b for a, b in zip(columns, symbols, strict=True)))


EXACT = {
    "+": lambda *terms: sum(terms),
    "*": lambda *factors: math.prod(factors),
    "-": lambda a: -a,
    "/": lambda a, b: a / b,
    "^": lambda a, b: a ** int(b.unique_fmpz()) if b.is_integer() else a**b,
    "abs": abs,
    "sign": arb.sgn,
    "atan2": arb.atan2,
    "min": arb.min,
    "max": arb.max,
    "clip": lambda a, low, high: a.max(low).min(high),
}


def exactly(tree, values):
    def leaf(node):
        return arb(node.value) if isinstance(node, Number) else values[node.name]

    return fold([tree], leaf, lambda node, parts: (EXACT.get(node.function) or getattr(arb, node.function))(*parts))[0]


def enclosure(text, centre, width, rewrite=lambda graph, node: node, curved=9):
    """Of an expression of x and y, which move with four symbols, and of the first three of those: a ball, and one."""
    tree = parse(text, "xypqr")
    columns = width * np.array([[0.3, -0.2, 0.1, 0.6], [0.1, 0.4, 0.0, -0.5]])

    def write(steps):
        symbols = (steps.graph.sum([(width, steps.graph.variable(Symbol(j)))], 1.5) for j in range(3))
        values = dict(zip("xypqr", (*steps.coordinates, *symbols), strict=True))
        return [*steps.compute([rewrite(steps.graph, *steps.graph.trees([tree], values))]), steps.coordinates[1]]

    def truth(symbols):
        x, y = (
            at + sum(arb(a) * b for a, b in zip(row, symbols, strict=True))
            for at, row in zip(centre, columns.tolist(), strict=True)
        )
        return exactly(tree, dict(zip("xypqr", (x, y, *(1.5 + arb(width) * s for s in symbols[:3])), strict=True)))

    states, program = started(write, centre, columns, (2, 1, 1), curved)
    return (None if states.advance(program, 1) else states), truth


ON_THE_BALL = [
    (0, 0),
    *((math.cos(turn) * (1 - 1e-15), math.sin(turn) * (1 - 1e-15)) for turn in np.arange(0, 6.2, 0.8)),
]
POINTS = [[*map(float, ball), a, b] for ball in ON_THE_BALL for a in (-1.0, 0.1, 1.0) for b in (-1.0, -0.4, 0.3, 1.0)]


def holds(states, truth):
    values = [(truth(symbols), symbols) for symbols in POINTS]
    return all(unmodelled(states, value, symbols) <= radius(states) for value, symbols in values)


def calls(inner):
    def call(name):
        arguments = st.lists(inner, min_size=FUNCTIONS[name][0], max_size=FUNCTIONS[name][0])
        return arguments.map(lambda parts: f"{name}({', '.join(parts)})")

    operations = st.tuples(inner, st.sampled_from("+-*/***"), inner).map(lambda parts: "({} {} {})".format(*parts))
    powers = st.tuples(inner, st.sampled_from(["2", "3", "-2", "0.7", "p"])).map(lambda parts: "({})^{}".format(*parts))
    return st.one_of(operations, operations, powers, st.sampled_from(sorted(FUNCTIONS)).flatmap(call))


EXPRESSIONS = st.recursive(st.sampled_from([*"xyxypqr", "0.3", "2"]), calls, max_leaves=7)
CENTRES = st.lists(st.sampled_from([-1.1, -0.3, 0.0, 0.05, 0.4, 0.8, 2.5]), min_size=2, max_size=2)


@settings(max_examples=150)
@given(EXPRESSIONS, CENTRES, st.sampled_from([1e-9, 0.02, 0.2, 0.7]), st.booleans(), st.sampled_from([0, 1, 3]))
def test_any_expression_lies_in_its_enclosure(text, centre, width, collect, curved):
    def rewrite(graph, node):
        return collected(graph, [0.25, 0.75], [node, node]) if collect else node

    states, truth = enclosure(text, centre, width, rewrite, curved)
    assume(states is not None and truth(POINTS[0]).is_finite())
    assert holds(states, truth)


def test_rates_cancel_before_their_common_denominator_divides_them():
    rates = [parse(text, "xypqr") for text in ("x*(3 + p)/(2 + q*r)", "x*(3.1 + p)/(2 + q*r)")]

    def write(steps):
        graph = steps.graph
        values = {"x": steps.coordinates[0], **{name: graph.variable(Symbol(k)) for k, name in enumerate("pqr")}}
        return steps.compute([collected(graph, [-1.0, 1.0], graph.trees(rates, values))])

    states, program = started(write, [1.0], [[0.0, 0.0, 0.0]], (3,))
    assert not states.advance(program, 1) and radius(states) < 0.1
    for p, q, r in ([1, 0, 0], [0, 0.7, 0.7], [0, 0.7, -0.7]):
        assert unmodelled(states, (arb(3.1) - 3) / (2 + arb(q) * r), [p, q, r]) < radius(states)


SMOOTH = [f"{name}(x*p/3)" for name, (count, _) in FUNCTIONS.items() if count == 1 and name != "sign"]


@pytest.mark.parametrize("text", [*SMOOTH, "x*y*p*q", "(x + p)/(q + y*r)", "x^p", "atan2(x, y + p)", "max(x, y*p)"])
def test_each_function_is_enclosed_and_to_the_second_order(text):
    wide, narrow = (enclosure(text, [0.9, 0.2], width) for width in (0.2, 0.02))
    assert holds(*wide) and holds(*narrow)
    assert radius(narrow[0]) < radius(wide[0]) / 60 + 1e-9


@pytest.mark.parametrize("text", ["clip(x + y, -0.1, 0.2)", "sign(x)*p", "abs(x - y)", "tanh(50*x)", "atan(50*y)*q"])
def test_a_kink_within_the_set_is_enclosed(text):
    assert holds(*enclosure(text, [0.05, 0.0], 0.3))


@pytest.mark.parametrize("text", ["1/x", "log(x)", "sqrt(x)", "asin(x + 0.9)", "x^0.5", "exp(exp(exp(9 + x)))"])
def test_what_may_be_undefined_has_no_bound(text):
    assert enclosure(text, [0.1, 0.0], 0.3)[0] is None


def test_rounding_is_covered_where_all_else_cancels():
    states, truth = enclosure("(x + 1e8*p) - 1e8*p + 0.1*3 - 0.3", [0.1, 0.0], 1e-9)
    assert holds(states, truth) and not unmodelled(states, truth(POINTS[5]), POINTS[5]).contains(0)


@pytest.mark.parametrize("text", [*(text for text in SMOOTH if "abs" not in text), "x*y/(p + x^2)", "x^p"])
def test_a_slope_is_the_derivative(text):
    slope, _ = enclosure(text, [0.9, 0.2], 1e-12, lambda graph, node: graph.slope(node, graph.variable(Register(0))))
    above, below = (enclosure(text, [0.9 + side * 1e-5, 0.2], 1e-12)[1](POINTS[0]) for side in (1, -1))
    assert slope.centre[0] == pytest.approx(float((above - below) / 2e-5), rel=1e-7)


TURN = [[0.9, 0.25, 0.0], [-0.25, 0.9, 0.1], [0.0, 0.0, 0.98]]
GAINS = [[1.0, 0.0], [0.0, 0.3], [0.2, -0.1]]


def driven(source):
    def write(steps):
        graph = steps.graph
        errors = [graph.variable(Error(k, source or k)) for k in range(2)]
        terms = (
            zip((*row, *gains), (*steps.coordinates, *errors), strict=True)
            for row, gains in zip(TURN, GAINS, strict=True)
        )
        return steps.compute(list(map(graph.sum, terms)))

    return started(write, [0.0, 0.0, 0.0])


def responses(ticks):
    step, response = (fmpq_mat(rationals(each, 3, len(each[0])).tolist()) for each in (TURN, GAINS))
    for _ in range(ticks):
        yield from np.array(response.tolist()).T
        response = step * response


@pytest.mark.parametrize("ticks", [1, 7, 300])
def test_the_ellipsoids_hold_the_worst_sum_of_an_impulse_response_and_little_more(ticks):
    states, program = driven(None)
    assert states.advance(program, ticks) == Outcome.UNDER_WAY
    columns = np.array(list(responses(ticks)))
    for direction in ([1, 0, 0], [0, 1, 0], [0, 0, 1], [1, -2, 3]):
        worst = float(np.abs(columns @ direction).sum())
        bound = np.sqrt(np.einsum("i,ije,j->e", direction, states.matrices, direction)).sum()
        assert worst <= bound < 1.35 * worst


def test_gaussian_noise_keeps_its_covariance():
    states, program = driven(GAUSSIAN)
    states.advance(program, 100)
    columns = np.array(list(responses(100)))
    covariance = columns.T @ columns
    assert states.matrices[..., -1] == pytest.approx(covariance.astype(float), rel=1e-6)
    assert all(rational(states.matrices[i, i, -1].item()) >= covariance[i, i] for i in range(3))


def flowing(rates, centre, columns, seconds, substeps=1, channels=None):
    channels = np.eye(len(centre)) if channels is None else np.array(channels)

    def write(steps):
        graph, x = steps.graph, steps.coordinates
        values = {"x": x[0], "y": x[-1], "p": graph.variable(Symbol(0)), "w": graph.variable(Error("w", "w"))}
        nodes = graph.trees([parse(text, values) for text in rates], values)
        results = [collected(graph, row, nodes) for row in np.linalg.inv(channels)]
        return steps.flow(Flow(x, channels, seconds, substeps), results, "states", x)

    return started(write, centre, columns, [1] * len(columns[0]))


@pytest.mark.parametrize(("seconds", "substeps"), [(0.002, 1), (0.02, 1), (0.05, 4)])
@pytest.mark.parametrize("channels", [None, [[1.0, 0.5], [0.0, 2.0]]])
def test_a_linear_motion_is_that_of_its_exponential(seconds, substeps, channels):
    states, program = flowing(
        ["y", "(30 + 3*p)*x - 20*y"], [0.3, -1.0], [[0, 0.1], [0, 0.2]], seconds, substeps, channels
    )
    assert states.advance(program, 5) == Outcome.UNDER_WAY
    for p, s, share in itertools.product((-1.0, 0.2, 1.0), (-1.0, 1.0), (0.13, 0.5, 1)):
        moved = (arb_mat([[0, 1], [30 + 3 * arb(p), -20]]) * (5 * arb(seconds) * share)).exp()
        x = moved * arb_mat([[0.3 + arb(0.1) * s], [-1 + arb(0.2) * s]])
        for i, (low, high) in enumerate(states.ranges.tolist()):
            assert low <= x[i, 0] <= high
            assert share < 1 or unmodelled(states, x[i, 0], (p, s), i) <= radius(states, i) < (
                0.2 if channels else 0.06
            )


def test_a_nonlinear_motion_is_that_of_its_closed_form():
    states, program = flowing(["(1 + 0.1*p)*x^2"], [1.0], [[0, 0.05]], 0.01)
    assert states.advance(program, 30) == Outcome.UNDER_WAY
    for p, s in itertools.product((-1.0, 0.0, 1.0), repeat=2):
        x = 1 / (1 / (1 + arb(0.05) * s) - (1 + arb(0.1) * p) * 30 * arb(0.01))
        assert unmodelled(states, x, (p, s)) <= radius(states) < 0.03
    assert states.advance(program, 100) == Outcome.UNBOUNDED  # the motion itself ends by the time 1.2


def test_a_disturbance_may_reverse_within_a_tick():
    states, program = flowing(["y", "w"], [0.0, 0.0], [[0.0], [0.0]], 0.5)
    states.advance(program, 1)
    direction = np.array([1, -0.25])  # along which no constant push moves the state at all
    bound = np.sqrt(np.einsum("i,ije,j->e", direction, states.matrices, direction)).sum()
    assert 0.5**2 / 4 <= bound < 0.5**2


def test_a_set_is_home_only_if_all_of_it_is():
    home = Home.of([[2.0, 1.0, -0.5, 0.25], [0.0, 4.0, 1.0, 0.0]], 2, 1)
    for size, expected in ((0.999, Outcome.ARRIVED), (1.001, Outcome.UNDER_WAY)):
        columns = home.columns * [1, size, size]
        states, program = started(lambda steps: steps.compute(steps.coordinates), home.centre, columns, (1, 1, 1))
        assert states.advance(program, 1, home.target) == expected


def test_a_round_home_has_no_corners():
    home = Home.of([[2.0, 1.0, -0.5, 0.25], [0.0, 4.0, 1.0, 0.0]], 2, 1, True)
    for size, expected in ((0.49, Outcome.ARRIVED), (0.71, Outcome.UNDER_WAY)):
        columns = home.columns * [1, size, size]
        states, program = started(lambda steps: steps.compute(steps.coordinates), home.centre, columns, (1, 1, 1))
        assert home.bring(states, program, 20) == expected


@pytest.mark.parametrize("seed", range(8))
def test_a_set_is_within_a_round_home_only_if_all_of_it_is(seed):
    """Home is shrunk until it only just passes. The set's support in each direction is then taken in 200 bits."""
    random = np.random.default_rng(seed)
    pushes, rows = random.normal(size=(3, 5)), random.normal(size=(3, 5)) * [1, 1, 1, 0.1, 0.1]
    centre, columns = 0.1 * random.normal(size=3), 0.1 * random.normal(size=(3, 3))

    def write(steps):
        errors = [steps.graph.variable(Error(k, k % 3)) for k in range(5)]
        sums = (zip([1.0, *own], [x, *errors], strict=True) for x, own in zip(steps.coordinates, pushes, strict=True))
        return steps.compute(list(map(steps.graph.sum, sums)))

    def arrives(scale):
        states, program = started(write, centre, columns, (1, 2))
        return Home.of(scale * rows, 3, 1, True).bring(states, program, 1) == Outcome.ARRIVED

    low, high = 0.0, 1.0
    for _ in range(30):
        low, high = (middle, high) if arrives(middle := (low + high) / 2) else (low, middle)
    target, supports = arb_mat((low * rows).tolist()), []
    for direction in random.normal(size=(200, 3)).tolist():
        *weights, of_symbol, constant = (arb_mat([direction]) * target).entries()
        at, own, *ball = (arb_mat([weights]) * arb_mat(np.c_[centre, columns].tolist())).entries()
        pushed = sum(map(abs, (arb_mat([weights]) * arb_mat(pushes.tolist())).entries()))
        support = constant + at + abs(own + of_symbol) + sum(each * each for each in ball).sqrt() + pushed
        supports.append(support / sum(arb(each) * each for each in direction).sqrt())
    assert all(each < 1 for each in supports) and any(each > 0.6 for each in supports)


CUTS = st.recursive(st.none(), lambda half: st.tuples(st.integers(0, 3), half, half).map(list), max_leaves=12)


@given(CUTS, st.lists(st.integers(-9, 9), min_size=4, max_size=4), st.booleans())
def test_every_point_of_the_balls_is_in_a_cell(cuts, numbers, on_the_edge):
    a, b, c, alone = (fmpq(each, 9) for each in numbers)
    on_the_sphere = np.array([2 * a, 2 * b, 1 - a * a - b * b]) / (1 + a * a + b * b)
    point = np.append(on_the_sphere * (1 if on_the_edge else c), alone)

    def has(cell):
        offsets = point - cell.centre
        symbols = [(offsets @ column / (column @ column) if any(column) else fmpq(0)) for column in cell.columns.T]
        groups = np.split(np.array(symbols), np.cumsum(cell.groups)[:-1])
        return all(cell.columns @ symbols == offsets) and all(group @ group <= 1 for group in groups)

    assert any(has(cell) for box in boxes(cuts, 4) if (cell := cell_of(box, [3, 1])))


def test_the_axes_of_a_ball_must_be_orthogonal():
    turn = np.array([[0.6, 0.8], [-0.8, 0.6]])
    inverse = np.array(fmpq_mat(turned_ball(turn, 2).tolist()).inv().tolist())
    assert all(np.abs(inverse.T @ inverse).sum(axis=1) <= 1)
    with pytest.raises(Rejected, match="not orthogonal"):
        turned_ball(0.999 * turn, 2)
