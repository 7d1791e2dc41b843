import copy
import functools
import json
import operator
import subprocess
import sys

import numpy as np
import pytest
from flint import fmpq, fmpq_mpoly_ctx
from hypothesis import given
from hypothesis import strategies as st

import offline
from offline.checker.squares import Rejected, check_nonnegative

RING = fmpq_mpoly_ctx.get(("x", "y"), "lex")
X, Y = RING.gens()


def witness(basis, gram, **multipliers):
    return {"frame": [[1, 0], [0, 1]], "scales": {}, "basis": basis, "gram": gram, "multipliers": multipliers}


def accepts(polynomial, stored, **facts):
    try:
        check_nonnegative("claim", polynomial, facts, stored, 2)
    except Rejected:
        return False
    return True


@given(st.lists(st.integers(-4, 4), min_size=6, max_size=6))
def test_a_gram_matrix_passes_exactly_when_it_is_positive_definite(entries):
    gram = np.zeros((3, 3), dtype=int)
    gram[np.triu_indices(3)] = entries
    gram = gram + gram.T
    z = (RING.constant(1), X, Y)
    polynomial = sum(int(gram[i, j]) * z[i] * z[j] for i in range(3) for j in range(3))
    assert accepts(polynomial, witness([[0, 0], [1, 0], [0, 1]], gram.tolist())) == (np.linalg.eigvalsh(gram)[0] > 1e-9)


def test_there_is_no_tolerance():
    stored = witness([[1, 0], [0, 1]], [[1.0, 0.0], [0.0, 1.0]])
    assert accepts(X**2 + Y**2, stored)
    assert not accepts(X**2 + Y**2 - fmpq(1, 10**300), stored)
    assert not accepts(X**2 + Y**2 - X**4 * fmpq(1, 10**300), stored)
    assert not accepts((X - Y) ** 2 - X**2 * fmpq(1, 10**30), witness([[1, 0], [0, 1]], [[1, -1], [-1, 1 + 1e-15]]))


def test_a_multiplier_must_be_a_square_of_a_known_fact():
    def stored(sign):
        return witness([[0, 0]], [[1.0]], fact={"basis": [[0, 0]], "gram": [[sign]]})

    assert accepts(1 + X, stored(1.0), fact=X)
    assert not accepts(1 - X, stored(-1.0), fact=X)
    assert not accepts(1 + X, stored(1.0))


@pytest.fixture
def bench(certified):
    return json.loads(json.dumps(certified("rigs/bench.toml").to_json()))


def edited(data, path, change):
    data = copy.deepcopy(data)
    holder = functools.reduce(operator.getitem, path[:-1], data)
    holder[path[-1]] = change(holder[path[-1]])
    return data


def times(factor):
    return lambda value: (np.array(value) * factor).tolist()


def scaled(factor):
    return lambda polynomial: [[powers, value * factor] for powers, value in polynomial]


SAMPLING, GP, STAGE = ("assumptions", "sampling"), ("model", "unknown", "omega"), ("proof", "stages", 0)
GREATER_CLAIMS = {
    "level": (("level",), times(1 + 1e-12)),
    "inner level": (("inner_level",), times(1 - 1e-12)),
    "no inner set": (("inner_level",), times(0)),
    "V": (("lyapunov",), scaled(0.95)),
    "V shifted": (("lyapunov",), lambda v: [[[0, 0], -1e-30], *v]),
    "controller": (("controller", "torque"), scaled(1.05)),
    "input limit": (("assumptions", "input_limits", "torque"), times(0.95)),
    "state limit": (("assumptions", "state_limits", "theta"), times(0.05)),
    "new limit": (("assumptions", "state_limits", "omega"), lambda _: [-0.1, 0.1]),
    "no wrap limit": (("assumptions", "state_limits", "theta"), lambda _: [None, None]),
    "confidence": (("assumptions", "confidence"), lambda _: 0.999),
    "wider bound": ((*GP, "eta"), times(1.2)),
    "narrower bound at the same confidence": ((*GP, "eta"), times(0.999)),
    "covariance": ((*GP, "factor"), times(1.2)),
    "mean": ((*GP, "mean"), lambda mean: [mean[0] + 2, *mean[1:]]),
    "model": (("model", "known", "omega"), scaled(0.8)),
    "rate": ((*SAMPLING, "rate_hz"), times(0.8)),
    "delay": ((*SAMPLING, "delay_ticks"), lambda ticks: ticks + 1),
    "window": ((*SAMPLING, "window_ticks"), lambda ticks: 3 * ticks),
    "encoder": ((*SAMPLING, "encoders", 0, "step"), times(1.5)),
    "sensor error": ((*SAMPLING, "state_error"), lambda _: [0.01, 0]),
    "actuator error": ((*SAMPLING, "input_error"), lambda _: [0.1]),
    "estimation error": ((*SAMPLING, "estimation_error"), times(0.999)),
    "staleness": ((*SAMPLING, "staleness"), times(0.999)),
    "rates": ((*STAGE, "rates"), times(0.9)),
    "reach": ((*STAGE, "reach"), times(0.9)),
    "box": ((*STAGE, "box"), times(0.01)),
    "weights": ((*STAGE, "weights"), times(1.001)),
    "bounds' level": ((*STAGE, "bounds_level"), times(0.9)),
    "a stage less": (("proof", "stages"), lambda stages: stages[:-1]),
    "the first stage less": (("proof", "stages"), lambda stages: stages[1:]),
    "no proof": (("proof",), lambda _: {}),
    "singular frame": (("proof", "positive", "frame"), times(0)),
}


@pytest.mark.parametrize("name", GREATER_CLAIMS)
def test_a_greater_claim_is_rejected(bench, name):
    verdict = offline.verify(edited(bench, *GREATER_CLAIMS[name]))
    assert not verdict
    assert verdict.reason
    assert not verdict.proven


def test_the_true_claim_and_lesser_ones_pass(bench):
    verdict = offline.verify(bench)
    assert "torque stays within [-2, 2]." in verdict.proven
    assert any("500 Hz" in line for line in verdict.assumed)
    assert offline.verify(edited(bench, ("level",), times(0.9)))
    assert offline.verify(edited(bench, ("inner_level",), times(1.1)))


@pytest.mark.parametrize(("name", "true_level"), [("trap", 0.05), ("parrilo", 7.111475), ("cubic", 1.0)])
def test_a_false_level_fails_even_with_the_proof_edited_to_match(certified, name, true_level):
    data = copy.deepcopy(certified(f"examples/{name}.toml").to_json())
    data["level"] = false = true_level * 1.0001
    data["proof"]["stages"][0].update(level=false, bounds_level=false)
    assert "V falls" in offline.verify(data).reason


def paths(data, path=()):
    yield path
    for key in data if isinstance(data, dict) else range(min(len(data), 2)) if isinstance(data, list) else ():
        yield from paths(data[key], (*path, key))


@pytest.mark.parametrize("junk", [None, "x", -1, [], {}, 1e308, 10**400, float("nan"), [[]]], ids=lambda x: repr(x)[:9])
def test_damage_anywhere_gives_a_verdict_or_a_message(certified, junk):
    data = json.loads(json.dumps(certified("examples/two-inputs.toml").to_json()))
    for path in list(paths(data))[1:]:
        try:
            verdict = offline.verify(edited(data, path, lambda _: junk))
        except offline.InputError as error:
            assert "damaged" in str(error) or "Upgrade" in str(error)
        else:
            assert verdict.ok or verdict.reason


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text[:500], "not valid JSON"),
        (lambda text: text.replace('"format": 1', '"format": 2'), "Upgrade"),
        (lambda text: text.replace('"level"', '"level": 99, "level"', 1), "stands twice"),
        (lambda text: text.replace('"controller"', '"controler"'), "'controller' is missing"),
        (lambda text: "[" * 100_000, "not valid JSON"),
    ],
)
def test_a_damaged_or_newer_file_gets_a_message(certified, tmp_path, change, message):
    certified("examples/cubic.toml").save(path := tmp_path / "c.json")
    assert offline.verify(path)
    path.write_text(change(path.read_text()))
    with pytest.raises(offline.InputError, match=f"c.json: .*{message}"):
        offline.verify(path)


def test_checking_loads_no_solver(certified, tmp_path):
    certified("rigs/bench.toml").save(path := tmp_path / "c.json")
    script = "import sys, offline; assert offline.verify(sys.argv[1]); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script, path], check=True, capture_output=True, text=True).stdout
    assert not {"offline.sos", "offline.synthesis", "clarabel", "scs", "cvxpy", "numba"} & set(loaded.split())
