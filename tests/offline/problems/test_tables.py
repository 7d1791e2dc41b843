"""`[definitions]`, `[mechanics]`, `[equilibrium]` and `[tolerances]`, against closed forms, numpy and sympy."""

import math
import subprocess
import sys

import numpy as np
import pytest
import sympy
from scipy.stats import chi2
from sympy.physics import mechanics

import offline

CART = """
states = ["x", "v", "theta", "omega"]
inputs = ["push"]

[parameters]
M = 1.0
m = 0.2
l = 0.5
g = 9.81

[tolerances]
m = "30%"

[definitions]
coupling = "moment*cos(theta)"
moment = "m*l"

[mechanics]
coordinates = { x = "v", theta = "omega" }
mass = [["M + m", "coupling"], ["coupling", "m*l^2"]]
force = ["push + moment*omega^2*sin(theta)", "moment*g*sin(theta)"]

[limits]
theta = 1
push = 10
"""
MAGNET = """
states = ["gap", "v"]
inputs = ["current"]

[parameters]
k = 6.5e-5
m = 0.07
g = 9.81

[model]
gap = "v"
v = "g - k*current^2/(2*m*gap^2)"

[equilibrium]
gap = 0.006

[limits]
current = [0, 3]
gap = [0.001, 0.014]
"""


def load(tmp_path, text):
    path = tmp_path / "mine.toml"
    path.write_text(text)
    return offline.load_problem(path)


def cart_rates(states, inputs, m=0.2):
    """The textbook's closed form, with M = 1 and l = 0.5."""
    (_, v, theta, omega), sine, cosine = states.T, np.sin(states[:, 2]), np.cos(states[:, 2])
    cart = (inputs[:, 0] + m * sine * (0.5 * omega**2 - 9.81 * cosine)) / (1 + m * sine**2)
    return np.column_stack([v, cart, omega, (9.81 * np.sin(theta) - cart * cosine) / 0.5])


def points(seed, states, inputs=1):
    rng = np.random.default_rng(seed)
    return rng.uniform(-0.9, 0.9, (20, states)), rng.uniform(-0.9, 0.9, (20, inputs))


def test_the_cart_pole_has_its_closed_form(tmp_path):
    model, (states, inputs) = load(tmp_path, CART).model, points(0, 4)
    assert model.mean(states, inputs) == pytest.approx(cart_rates(states, inputs))
    a, b = model.linearization()
    assert a[[1, 3], 2] == pytest.approx([-0.2 * 9.81, 1.2 * 9.81 / 0.5])
    assert b[:, 0] == pytest.approx([0, 1, 0, -2])


@pytest.mark.parametrize("seed", range(12))
def test_accelerations_solve_a_random_mass_matrix(seed):
    rng, n = np.random.default_rng(seed), 1 + seed % 4
    steady = rng.uniform(-1, 1, (n, n)) * (rng.random((n, n)) < 0.7) + 2 * n * np.eye(n)
    varying, springs, gains = rng.uniform(-1, 1, (n, n)), rng.uniform(-1, 1, (n, n)), rng.uniform(-1, 1, n)
    varying[steady == 0] = 0
    positions, velocities = [f"q{i}" for i in range(n)], [f"v{i}" for i in range(n)]
    table = {
        "coordinates": dict(zip(positions, velocities, strict=True)),
        "mass": [[f"{steady[i, j]} + {varying[i, j]}*cos(q{j})" for j in range(n)] for i in range(n)],
        "force": [f"{gains[i]}*u - v{i}" + "".join(f" + {springs[i, j]}*q{j}" for j in range(n)) for i in range(n)],
    }
    order = rng.permutation(2 * n)  # the rows follow `coordinates`, whatever the order of the states
    names = [(positions + velocities)[k] for k in order]
    model, (states, inputs) = (
        offline.make_problem(states=names, inputs=["u"], mechanics=table).model,
        points(seed, 2 * n),
    )
    q, v = np.split(states, 2, axis=1)
    forces = inputs * gains - v + q @ springs.T
    accelerations = np.linalg.solve(steady + varying * np.cos(q)[:, None, :], forces[..., None])[..., 0]
    assert model.mean(states[:, order], inputs) == pytest.approx(np.hstack([v, accelerations])[:, order])


def test_mechanics_and_model_share_the_states():
    table = {"coordinates": {"q": "w"}, "mass": [[2]], "force": ["3*i - sin(q)"]}
    model = offline.make_problem(mechanics=table, model={"i": "u - i - w"}, inputs=["u"]).model
    assert model.states == ("q", "w", "i")
    assert model.mean([0.5, 2, 1], [4]) == pytest.approx([2, (3 - math.sin(0.5)) / 2, 1])


def random_expression(rng, symbols, depth):
    """Defined everywhere."""
    if not depth:
        return symbols[rng.integers(len(symbols))] * sympy.Rational(int(rng.integers(1, 9)), 7) + 0.1 * rng.random()
    a, b = (random_expression(rng, symbols, depth - 1) for _ in range(2))
    forms = (
        *(lambda: a - b, lambda: a * b, lambda: a / (2 + b**2), lambda: sympy.exp(sympy.sin(a)) + b),
        *(lambda: sympy.sqrt(1 + a**2) * b, lambda: sympy.tan(sympy.tanh(a)) - b, lambda: sympy.log(2 + a**2) + b),
        *(lambda: sympy.Min(a, b, 0.6), lambda: sympy.Max(a, b), lambda: sympy.Abs(a) + sympy.atan(b)),
    )
    return forms[rng.integers(len(forms))]()


@pytest.mark.parametrize("seed", range(15))
def test_sympy_expressions_keep_their_values_and_slopes(seed):
    symbols = x, y, u = sympy.symbols("x y u", real=True)
    rate = random_expression(np.random.default_rng(seed), symbols, 2)
    rate = x * rate + u * rate**2 - y
    model = offline.make_problem(model={x: y, y: rate}, inputs=[u]).model
    states, inputs = points(seed, 2)
    expected = [sympy.lambdify(symbols, rate, "math")(*row) for row in np.hstack([states, inputs])[:5]]
    assert model.mean(states, inputs)[:5, 1] == pytest.approx(expected)
    slopes = [float(rate.diff(symbol).subs(dict.fromkeys(symbols, 0))) for symbol in symbols]
    assert np.hstack(model.linearization())[1] == pytest.approx(slopes, abs=1e-6)


def test_lagranges_equations_from_sympy_give_the_cart_pole():
    x, theta, v, omega, push = mechanics.dynamicsymbols("x theta v omega push")
    m = sympy.Symbol("m")
    tip = sympy.Matrix([x + sympy.sin(theta) / 2, sympy.cos(theta) / 2])
    speed = tip.diff("t")
    method = mechanics.LagrangesMethod((x.diff() ** 2 + m * speed.dot(speed)) / 2 - m * 9.81 * tip[1], [x, theta])
    method.form_lagranges_equations()
    force = method.forcing + sympy.Matrix([push, 0])
    table = {"coordinates": {x: v, theta: omega}, "mass": method.mass_matrix}
    with pytest.raises(offline.InputError, match=r"is a derivative\. Put the symbol of that velocity"):
        offline.make_problem(mechanics={**table, "force": force}, inputs=[push], parameters={m: 0.2})
    force = force.subs({x.diff(): v, theta.diff(): omega})
    model = offline.make_problem(mechanics={**table, "force": force}, inputs=[push], parameters={m: 0.2}).model
    assert model.mean(*points(1, 4)) == pytest.approx(cart_rates(*points(1, 4)))


def test_one_coordinate_from_sympy_matrices():
    q, w, u = sympy.symbols("q w u")
    table = {"coordinates": {q: w}, "mass": sympy.Matrix([[2]]), "force": sympy.Matrix([u + sympy.sin(q)])}
    model = offline.make_problem(mechanics=table, inputs=[u]).model
    assert model.mean([0.5, 1], [3]) == pytest.approx([1, (3 + math.sin(0.5)) / 2])


def test_sympy_is_not_imported():
    script = "import sys, offline; offline.make_problem(model={'x': '-tanh(x)'}); sys.exit('sympy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0


def test_clip_is_numpys():
    states, inputs = points(2, 1)
    model = offline.make_problem(model={"x": "x + clip(u, -0.2, 0.5)"}, inputs=["u"]).model
    assert model.mean(states, inputs) == pytest.approx(states + np.clip(inputs, -0.2, 0.5))


@pytest.mark.parametrize("gap", np.random.default_rng(0).uniform(0.002, 0.013, 5).tolist())
def test_the_holding_current_has_its_closed_form(tmp_path, gap):
    model = load(tmp_path, MAGNET.replace("gap = 0.006", f"gap = {gap}")).model
    current = gap * math.sqrt(2 * 0.07 * 9.81 / 6.5e-5)
    assert model.operating_point == pytest.approx([gap, 0, current])
    assert np.hstack(model.linearization())[1] == pytest.approx([2 * 9.81 / gap, 0, -2 * 9.81 / current])


@pytest.mark.parametrize("seed", range(5))
def test_several_holding_inputs_solve_the_linear_system(seed):
    rng = np.random.default_rng(seed)
    a, b, held = rng.standard_normal((2, 2)), rng.standard_normal((2, 2)), rng.uniform(-3, 3, 2)
    model = {name: f"{a[i, 0]}*x + {a[i, 1]}*y + {b[i, 0]}*p + {b[i, 1]}*q" for i, name in enumerate("xy")}
    problem = offline.make_problem(model=model, inputs=["p", "q"], equilibrium={"x": held[0], "y": held[1]})
    assert problem.model.operating_point == pytest.approx([*held, *np.linalg.solve(b, -a @ held)])


@pytest.mark.parametrize("written", ['"30%"', '" 30 % "', "0.06", '"0.3*m"'])
def test_a_tolerance_is_three_deviations_and_definitions_follow_it(tmp_path, written):
    model, (states, inputs) = load(tmp_path, CART.replace('"30%"', written)).model, points(3, 4)
    reach = 0.02 * math.sqrt(chi2.ppf(0.99, 1))
    for side in (-1, 1):
        true = cart_rates(states, inputs, 0.2 + side * reach)
        assert model.member(states, inputs, np.array([side])) == pytest.approx(true)
        assert np.all(np.abs(true - model.mean(states, inputs)) <= model.bound(states, inputs) + 1e-7)


@pytest.mark.parametrize("seed", range(5))
def test_tolerances_and_unknown_terms_share_one_ellipsoid(seed):
    model = offline.make_problem(
        inputs=["u"],
        parameters={"a": 2, "b": -3, "both": "a*b"},
        tolerances={"a": 0.6, "b": "10%"},
        model={"x": "both*x + u/a"},
        unknown={"x": {"terms": {"x^3": 0.5}}},
    ).model
    z, (x, u) = np.random.default_rng(seed).uniform(-0.5, 0.5, 3), points(seed, 1)
    a, b, cubic = [2, -3, 0] + math.sqrt(chi2.ppf(0.99, 3)) * z * [0.2, 0.1, 0.5]
    assert model.member(x, u, z) == pytest.approx(a * b * x + u / a + cubic * x**3)


BAD = {
    "singular mass": (CART, '"M + m"', '"m"', r"\[mechanics\] mass: is singular at theta = 0.*Check each entry"),
    "singular further out": (CART, '"M + m"', '"0.8*m"', r"\[mechanics\] mass: is singular at theta = -?0.46.*Check"),
    "no inertia": (CART, '["coupling", "m*l^2"]', "[0, 0]", r"\[mechanics\] mass: is singular.*Check each entry"),
    "short row": (CART, '["coupling", "m*l^2"]', '["m"]', r"\[mechanics\] mass: must be square.*2, 1 entries. Write"),
    "missing row": (CART, ', ["coupling", "m*l^2"]', "", r"\[mechanics\] mass: must be square.*Write each row"),
    "short force": (CART, ', "moment*g*sin(theta)"', "", r"\[mechanics\] force: has 1 entries. Give one for each"),
    "no such velocity": (CART, '"omega" }', '"omga" }', r"\[mechanics.coordinates\] theta: .*Did you mean 'omega'"),
    "given twice": (CART, "[limits]", '[model]\nx = "v"\n[limits]', r"\[model\] x: is already given.*Remove"),
    "self": (CART, '"m*l"', '"2*moment"', r"\[definitions\] moment: refers to itself.*Define it from"),
    "circle": (CART, '"m*l"', '"coupling"', r"\[definitions\] \w+: refers to itself: \w+ -> \w+ -> \w+ .*Define it"),
    "shadow": (CART, 'moment = "m*l"', 'moment = "m*l"\nv = 1', r"\[definitions\] v: is already the name.*Rename"),
    "zero divisor": (MAGNET, "[0.001,", "[-0.001,", r"\[model\] v: .*divides by zero at gap = .*Narrow \[limits\]"),
    "in a definition": (CART, "*cos(theta)", "/(0.5 - theta)", r"\[definitions\] coupling: .*at theta = 0.5.*Narrow"),
    "pole of tan": (
        CART,
        "*cos(theta)",
        "*tan(4*theta)",
        r"\[definitions\] coupling: .*pole at theta = -?0.39.*Narrow",
    ),
    "too weak": (MAGNET, "[0, 3]", "[0, 0.5]", r"\[equilibrium\]: no admissible input.*current = 0.872.*Widen"),
    "moving": (MAGNET, "gap = 0.006", "gap = 0.006\nv = 1", r"\[equilibrium\]: no admissible.*gap' is still 1.*v = 0$"),
    "wrong input": (MAGNET, "gap = 0.006", "gap = 0.006\ncurrent = 1", r"\[equilibrium\]: .*Leave the inputs out"),
    "outside": (MAGNET, "gap = 0.006", "gap = 0.02", r"\[limits\] gap: .*no room.*Make low < 0.02 < high"),
    "unknown name": (CART, 'm = "30%"', 'mm = "30%"', r"\[tolerances\] mm: is not in \[parameters\]. Did you mean"),
    "of a definition": (CART, 'm = "30%"', 'moment = "3%"', r"\[tolerances\] moment: is not in \[parameters\]"),
    "negative": (CART, '"30%"', '"-30%"', r"\[tolerances\] m: must be above 0.*Leave out"),
    "unused": (CART, "\n[tolerances]", "c = 1\n[tolerances]\nc = 1", r"\[tolerances\] c: is in no equation.*remove"),
}


@pytest.mark.parametrize(("text", "old", "new", "message"), BAD.values(), ids=BAD)
def test_bad_tables_name_the_file_the_place_and_the_fix(tmp_path, text, old, new, message):
    assert old in text
    with pytest.raises(offline.InputError, match=f"mine.toml: {message}"):
        load(tmp_path, text.replace(old, new, 1))


def test_tan_is_refused_only_where_the_limits_reach_its_pole():
    def within(limit):
        return offline.make_problem(model={"x": "-tan(x)"}, limits={"x": limit})

    assert within("89.9 deg").model.mean([1.0]) == pytest.approx(-np.tan(1.0))
    for limit in ("90 deg", [-1, 2]):
        with pytest.raises(offline.InputError, match=r"\[model\] x: 'tan\(x\)' has a pole at x = -?1.57"):
            within(limit)


def test_the_command_line_prints_the_message_without_a_traceback(tmp_path):
    (path := tmp_path / "mine.toml").write_text(CART.replace('"M + m"', '"m"'))
    command = [
        sys.executable,
        "-c",
        "import sys, hil.cli; sys.exit(hil.cli.main())",
        "synth",
        path,
        "--out",
        tmp_path / "run",
    ]
    result = subprocess.run(command, capture_output=True, text=True, check=False)
    assert result.returncode == 2
    assert "singular" in result.stderr
    assert "Traceback" not in result.stderr


@pytest.mark.parametrize("given", [{"y": 2}, {"x": 0.119, "y": 2}], ids=["left out", "rounded"])
def test_a_state_that_is_not_at_rest_is_solved_for_in_the_message(given):
    tables = {"inputs": ["u"], "model": {"x": "1 - x - exp(y)*x", "y": "x - y + u"}}
    with pytest.raises(offline.InputError, match="does rest with: x = ") as caught:
        offline.make_problem(**tables, equilibrium=given)
    x = float(str(caught.value).rpartition("=")[2])
    assert x == pytest.approx(1 / (1 + math.exp(2)))
    assert offline.make_problem(**tables, equilibrium={"x": x, "y": 2}).model.equilibrium[2] == pytest.approx(2 - x)
