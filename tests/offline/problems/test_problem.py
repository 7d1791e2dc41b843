import math
from pathlib import Path

import control
import numpy as np
import pytest

import offline

PENDULUM = (Path(__file__).parents[3] / "rigs/pendulum.toml").read_text()


def load(tmp_path, content):
    path = tmp_path / "mine.toml"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return offline.load_problem(path)


def test_reads_the_pendulum(tmp_path):
    problem = load(tmp_path, PENDULUM)
    a, b = problem.model.linearization()
    assert a == pytest.approx(np.array([[0, 1], [19.62, -4 / 3]]))
    assert b == pytest.approx(np.array([[0], [80 / 3]]))
    assert problem.limits["torque"] == pytest.approx((-0.367875, 0.367875))
    assert problem.limits["theta"] == pytest.approx((-math.pi / 4, math.pi / 4))


def test_the_plant_is_left_unread(tmp_path):
    assert load(tmp_path, PENDULUM.replace("g/l*sin(theta)", "?")).name == "pendulum"


def test_the_prior_is_the_papers_kernel(tmp_path):
    model = load(tmp_path, PENDULUM).model
    (prior,), points = model.unknown, np.random.default_rng(0).normal(size=(5, 2))
    features, dots = prior.feature_values(model.variables(points)) @ prior.factor, points @ points.T
    assert features @ features.T == pytest.approx(0.075 * dots + 0.075 * dots**2 + 1.5 * dots**3)
    assert prior.variance_polynomial()(model.variables(points)) == pytest.approx(np.sum(features**2, axis=1))
    assert prior.eta**2 == pytest.approx(21.666, abs=1e-3)  # chi-square tables, 9 degrees of freedom


@pytest.mark.parametrize(
    "content",
    [
        PENDULUM.encode("utf-8-sig"),
        PENDULUM.encode("utf-16"),
        PENDULUM.encode("utf-16-be"),
        ("# 30°, café\n" + PENDULUM).encode("cp1252"),
        PENDULUM.replace("\n", "\r\n"),
        PENDULUM.replace("[limits]", "[Limits]").replace("rate_hz", "Rate_Hz").replace('"barrier"', '"Barrier "'),
        PENDULUM.replace("m = 0.15", 'm = "0.3*l"'),
    ],
    ids=["mark", "utf-16", "utf-16 without a mark", "code page", "crlf", "letter case", "later parameter"],
)
def test_files_as_people_save_them(tmp_path, content):
    clean, problem = load(tmp_path, PENDULUM), load(tmp_path, content)
    for field in ("limits", "hardware", "exploration", "synthesis", "priors"):
        assert getattr(problem, field) == getattr(clean, field)
    assert problem.model.known == clean.model.known


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("lyapunov_degree", "lyapunov_degre", r"\[synthesis\]: unknown key .*Did you mean 'lyapunov_degree'"),
        ("[limits]", "[limit]", "Did you mean 'limits'"),
        ("g/l*theta", "g/l*thetta", r"\[model\] omega: unknown name 'thetta'. Did you mean 'theta'"),
        ("g/l*theta", "g/l*cos(theta)", "no equilibrium"),
        ("g/l*theta", "1e-6 + theta + 1e9*theta^3", "no equilibrium"),
        ("g/l*theta", "(theta + omega)^1000000", "too large"),
        ("g/l*theta", "theta/(l - l)", "not a finite number"),
        ("l = 0.5", "l = 0,5", "line 9.*decimal point"),
        ("l = 0.5", 'l = "2*l"', "circle"),
        ("l = 0.5", "l = nan", "finite number"),
        ("l = 0.5", "l = 0.5\ntheta = 1", "stands twice"),
        ('theta = "45 deg"', "theta = [0.1, 1]", "low < 0 < high"),
        ("lyapunov_degree = 4", "lyapunov_degree = 3", "even"),
        ("confidence = 0.99", "confidence = 99", "between 0 and 1"),
        ("confidence = 0.99", "confidence = 0.99\neta = 3", "Keep one"),
        ("[0.075, 0.075, 1.5]", "[-1]", "negative"),
        ("[unknown.omega]", "[unknown.omga]", "Did you mean 'omega'"),
        ('angles = ["theta"]', 'angles = "theta"', "square brackets"),
        ('"omega"]', '"omega", "a", "b", "c", "d", "e", "f", "h"]', "the limit is 8.*times as long"),
        ('name = "pendulum"', "```toml", "Remove the lines of backticks"),
        ('name = "pendulum"', "format = 2", "Upgrade"),
        ('name = "pendulum"', "#" * 1_000_001, "larger than the limit"),
    ],
    ids=lambda text: text[:20],
)
def test_bad_files_name_the_file_the_place_and_the_fix(tmp_path, old, new, message):
    with pytest.raises(offline.InputError, match=f"mine.toml: .*{message}"):
        load(tmp_path, PENDULUM.replace(old, new, 1))


def test_a_state_space_is_a_model():
    system = control.ss([[0, 1], [4, -0.5]], [[0], [2]], np.eye(2), 0)
    a, b = offline.make_problem(model=system, limits={"u0": 1}).model.linearization()
    assert np.array_equal(a, system.A)
    assert np.array_equal(b, system.B)
    with pytest.raises(offline.InputError, match="discrete"):
        offline.make_problem(model=system.sample(0.1))


def test_the_manuals_examples_are_read(tmp_path):
    pages = (Path(__file__).parents[3] / page for page in ("README.md", "docs/problem-files.md", "docs/your-model.md"))
    blocks = (page.read_text(encoding="utf-8").split("```toml\n")[1].partition("```")[0] for page in pages)
    assert [load(tmp_path, block).inputs for block in blocks] == [("thrust",), ("torque",), ("torque",)]
