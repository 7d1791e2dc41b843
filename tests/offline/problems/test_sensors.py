"""`[sensors]`, `[disturbances]` and limits on definitions."""

import json
import math

import numpy as np
import pytest

from offline import InputError, make_problem, read_log
from offline.problems.mixing import mixing_of, read_states
from offline.problems.model import Model

SPRING = {
    "model": {"a": "va", "va": "u - va + 4*twist", "b": "vb", "vb": "-k*twist"},
    "inputs": ["u"],
    "parameters": {"k": 9},
    "definitions": {"twist": "b - a"},
    "hardware": {"rate_hz": 100, "encoder_counts": {"a": 4096}},
    "sensors": {"gauge": {"reads": "twist", "offset": 0.01, "noise": "0.1 deg"}},
}
PENDULUM = {"model": {"x": "v", "v": "10*sin(x) + u"}, "inputs": ["u"], "hardware": {"rate_hz": 100}}


def spring(**changes):
    return make_problem(**{**SPRING, **changes})


def pendulum(**sensors):
    return make_problem(**PENDULUM, sensors=sensors)


def test_a_gauge_and_an_encoder_read_both_positions():
    problem = spring()
    assert problem.sensors[0].noise == pytest.approx(math.radians(0.1))
    assert mixing_of(problem) == ((1, 0, 0), (0, 0, 0), (1, 1, 0), (0, 0, 0))
    assert np.array_equal(read_states(problem), np.diag([1, 0, 1, 0]))


def test_without_the_table_all_but_an_encoders_velocity_is_read():
    problem = make_problem(**{key: value for key, value in SPRING.items() if key != "sensors"})
    assert problem.sensors is None
    assert mixing_of(problem) is None
    assert problem.model.equations is None
    assert np.array_equal(read_states(problem), np.diag([1, 0, 1, 1]))


def test_two_sensors_of_one_state_weigh_by_their_variances():
    problem = pendulum(fine={"reads": "x", "noise": 0.01}, coarse={"reads": "2*x + 3", "noise": 0.04})
    assert mixing_of(problem)[0] == pytest.approx((0.8, 0.1, -0.3))


def test_a_combination_goes_to_one_state():
    problem = pendulum(both={"reads": "x + 0.1*v"})
    assert np.array_equal(read_states(problem), [[1, 0.1], [0, 0]])


@pytest.mark.parametrize("seed", range(10))
def test_mixing_undoes_any_full_set_of_linear_sensors(seed):
    chance = np.random.default_rng(seed)
    slopes, zeros = chance.normal(size=(3, 2)) * 10 ** chance.uniform(-3, 3, (3, 1)), chance.normal(size=3)
    sensors = {
        f"s{k}": {"reads": f"{a}*x + {b}*v + {zeros[k]}", "noise": chance.choice([0, 0.1, 0.001])}
        for k, (a, b) in enumerate(slopes)
    }
    state = chance.normal(size=2)
    assert np.array(mixing_of(pendulum(**sensors))) @ [*(slopes @ state + zeros), 1] == pytest.approx(state, abs=1e-5)


def test_a_disturbance_is_stored_and_counts_as_nothing_in_the_mean():
    pushed = spring(disturbances={"load": "k/3"}, model={**SPRING["model"], "vb": "load - k*twist"}).model
    stored = Model.from_json(json.loads(json.dumps(pushed.to_json())), pushed.states, pushed.inputs)
    assert stored.disturbances == {"load": 3.0}
    assert [atom.text for atom in stored.atoms] == ["vb'"]
    state = [0.1, 0.2, 0.3, 0.4]
    assert stored.mean(state, [1.0]) == pytest.approx(spring().model.mean(state, [1.0]))
    assert stored.linearization()[0] == pytest.approx(spring().model.linearization()[0])


def test_a_limit_on_a_definition_stands_apart():
    problem = spring(limits={"twist": [-0.5, 0.6], "a": 1})
    assert (problem.limits, problem.expression_limits) == ({"a": (-1, 1)}, {"twist": (-0.5, 0.6)})


def test_a_state_that_comes_back_by_itself_needs_no_sensor():
    model = {"x": "v", "v": "10*sin(x) + u", "heat": "u - heat"}
    assert make_problem(**{**PENDULUM, "model": model}, sensors={"s": {"reads": "v"}}).sensors


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"sensors": {"g": {"reads": "twsit"}}}, r"\[sensors.g\] reads: unknown name 'twsit'. Did you mean 'twist'"),
        ({"sensors": {"g": {"reads": "b + u"}}}, r"\[sensors.g\] reads: depends on u, which is no state"),
        ({"sensors": {"g": {"reads": "k"}}}, "depends on no state"),
        ({"sensors": {"g": {"reads": "1/b"}}}, "no finite value or slope"),
        ({"sensors": {"g": {"reads": "b", "noise": -1}}}, r"\[sensors.g\] noise: is -1"),
        ({"sensors": {"g": {"offset": 1}}}, r"\[sensors.g\] reads: is missing"),
        ({"sensors": {"g": "b"}}, r'Write g = \{ reads = "b" \}'),
        ({"sensors": {"a": {"reads": "b"}}}, "already the name of an encoder's state"),
        ({"hardware": {"rate_hz": 100}}, r"\[sensors\]: .*not detectable: .* no reading tells a or b.*Add a sensor"),
        ({"hardware": {"rate_hz": 100, "state_error": {"b": 0.1}}}, r"\[hardware.state_error\] b: has no reading"),
        ({"limits": {"twist": [0.1, 0.6]}}, r"\[limits\] twist: .* leaves no room"),
        ({"limits": {"power": 1}, "definitions": {"twist": "b - a", "power": "u*va"}}, "power: depends on u"),
        ({"disturbances": {"load": 1}}, r"\[disturbances\] load: is in no equation"),
        ({"disturbances": {"k": 1}}, r"\[disturbances\] k: is already the name"),
        ({"disturbances": {"twist": 1}}, "twist: is already the name of a disturbance"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(InputError, match=message):
        spring(**changes)


def test_a_sensor_with_no_slope_tells_nothing():
    with pytest.raises(InputError, match="no reading tells x or v"):
        pendulum(height={"reads": "cos(x)"})


def test_a_log_has_the_sensors_columns_or_else_the_rigs_own(tmp_path):
    problem = spring(log={"gauge": {"column": "strain", "scale": 2}})
    (tmp_path / "other.csv").write_text("time,a,strain,u\n0,1,2,3\n0.01,4,5,6\n")
    assert {name: list(values) for name, values in read_log(tmp_path / "other.csv", problem).states.items()} == {
        "a": [1, 4],
        "gauge": [4, 10],
    }
    (tmp_path / "own.csv").write_text("time,a,va,b,vb,u\n0,1,2,3,4,5\n0.01,1,2,3,4,5\n")
    assert tuple(read_log(tmp_path / "own.csv", problem).states) == problem.states
    (tmp_path / "short.csv").write_text("time,a,u\n0,1,3\n0.01,4,6\n")
    with pytest.raises(InputError, match="has no column 'strain' for gauge"):
        read_log(tmp_path / "short.csv", problem)
