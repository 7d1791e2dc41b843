"""A refusal names the cause that binds, and the change that it prints gives a certificate when written in the file."""

import copy
import re
import tomllib
from dataclasses import replace

import numpy as np
import pytest

import offline
from offline.problems import changes
from offline.synthesis import certify
from offline.synthesis.advice import trials
from offline.synthesis.designs.setting import make_setting
from offline.synthesis.proving.attempt import Attempt
from offline.synthesis.search.progress import Deadlines, Trying

BASE = {
    "inputs": ["u"],
    "parameters": {"a": 1.0, "b": 1.0},
    "model": {"x": "a*x + b*u"},
    "limits": {"u": 1},
    "synthesis": {"lyapunov_degree": 2, "iterations": 3},
}
RIG = {"rate_hz": 50}
HOPELESS = {"tolerances": {"b": "2000%"}}


def tables_with(**tables):
    return {**copy.deepcopy(BASE), **tables}


def refusal(problem, model=None, **options):
    with pytest.raises(offline.Refusal) as caught:
        certify(problem, model or problem.model, **options)
    return str(caught.value)


def edited(tables, text):
    """The tables after a user has typed in a change."""
    tables = copy.deepcopy(tables)

    def write(table, lines, depth):
        for key, value in lines.items():
            if isinstance(value, dict) and (depth == 0 or table is tables.get("unknown")):
                write(table[key], value, depth + 1)
            else:
                table[key] = value

    write(tables, tomllib.loads(re.sub(r"(^|; )(\[[\w.]+\]) ", r"\1\2\n", text).replace("; ", "\n")), 0)
    return tables


def advice(problem, severity, search):
    with pytest.raises(offline.Refusal) as refused:
        setting = make_setting(problem, problem.model)
        trials.certificate_or_advice(setting, Attempt(None, severity), lambda line: None, Deadlines(), search)
    return str(refused.value)


def advised(message):
    return re.search(r"gives a certificate: (.*?)\.( [A-Z]|$)", message)[1]


@pytest.mark.parametrize(
    ("tables", "complaint", "key"),
    [
        ({"tolerances": {"a": 0.2, "b": "150%"}}, "prior is too wide", '[tolerances] a = 0.1; b = "75%"'),
        ({"unknown": {"x": {"variances": [0.01], "terms": {"u": 0.5}}}}, "prior is too wide", "[unknown.x] variances"),
        (
            {"parameters": {"a": 3.0, "b": 1.0}, "hardware": {"rate_hz": 1, "state_error": {"x": 0.02}}},
            "too slow",
            "[hardware] rate_hz",
        ),
        ({"hardware": {"rate_hz": 3, "delay_ticks": 8, "input_error": {"u": 0.1}}}, "delay", "[hardware] delay_ticks"),
        ({"hardware": {**RIG, "encoder_counts": {"x": 12}}}, "encoder is too coarse", "[hardware] encoder_counts"),
        ({"hardware": {**RIG, "state_error": {"x": 0.3}}}, "sensor's error", "[hardware] state_error"),
        ({"hardware": {**RIG, "input_error": {"u": 1.1}}}, "actuator's error", "[hardware] input_error"),
        ({"model": {"x": "a*x + b*u + 1.1*sign(x)"}}, "input's limit", "[limits] u"),
        ({"model": {"x": "-x + 0.3*sign(x)"}, "inputs": [], "limits": {"x": 0.25}}, "state's limit", "[limits] x"),
    ],
    ids=["tolerances", "unknown", "rate", "delay", "encoder", "state_error", "input_error", "input", "state"],
)
@pytest.mark.slow
def test_following_the_advice_gives_a_certificate(tables, complaint, key):
    tables = tables_with(**tables)
    message = refusal(offline.make_problem(**tables))
    assert complaint in message
    assert advised(message).startswith(key)
    assert offline.verify(offline.synthesize(offline.make_problem(**edited(tables, advised(message)))))


def test_of_two_limits_only_the_one_that_binds_is_named():
    model = {"x": "-x + 0.3*sign(x)", "y": "-y"}
    message = refusal(offline.make_problem(**tables_with(model=model, inputs=[], limits={"y": 5, "x": 0.25})))
    assert advised(message) == "[limits] x = 0.5"
    assert "input" not in message


def test_a_fixed_function_that_fails_is_to_be_removed():
    problem = offline.make_problem(model={"x": "y", "y": "-x - y"}, synthesis={"lyapunov": "x^2 + y^2"})
    assert advised(refusal(problem)) == "remove [synthesis] lyapunov"


def test_where_no_change_passes_the_most_helpful_is_named_and_each_trial_is_reported():
    problem, lines = offline.make_problem(**tables_with(**HOPELESS)), []
    message = refusal(problem, progress=lines.append)
    assert (
        'No single change that was tried gives a certificate. This one helped most: [tolerances] b = "200%"' in message
    )
    assert any(line.endswith('[tolerances] b = "1000%"') for line in lines)
    assert refusal(problem) == message


def test_a_change_that_comes_nowhere_near_is_not_advised_and_a_stiff_machine_is_told_why():
    problem = offline.make_problem(
        model={"x": "v", "v": "10*x - 200*v + b*u"},
        inputs=["u"],
        parameters={"b": 300},
        tolerances={"b": "10%"},
        limits={"u": 1},
        hardware={"rate_hz": 250, "encoder_counts": {"x": 360}},
    )

    def barely_better(changed, model, deadlines):
        return Attempt(None, 0.001 if model is problem.model else 0.02)

    message = advice(problem, 0.001, barely_better)
    assert "none came near" in message and "decays within a few ticks" in message
    assert "Make that change" not in message


def test_without_advice_nothing_is_tried():
    lines = []
    message = refusal(offline.make_problem(**tables_with(**HOPELESS)), progress=lines.append, advise=False)
    assert re.search(r"withstands \d%", message)
    assert "tried" not in message
    assert not [line for line in lines if isinstance(line, Trying)]


def test_a_fitted_model_is_told_which_data_it_lacks():
    problem = offline.make_problem(**tables_with(tolerances={"a": "90%", "b": "150%"}))
    doubt = problem.model.deviations
    learned = replace(doubt, mean=np.array([0.05, 0.0]), factor=np.diag([0.1, 0.95]) @ doubt.factor)
    message = refusal(problem, replace(problem.model, deviations=learned))
    assert advised(message).startswith("further data that leave 1/2")
    assert "least about b (95% " in message
    assert not re.search(r"\blogs?\b|\[tolerances\]", message)


def test_a_model_without_inputs_gets_no_advice_about_them():
    problem = offline.make_problem(model={"angle": "rate", "rate": "-6*sin(angle)"}, synthesis=BASE["synthesis"])
    message = refusal(problem)
    assert "damping" in message
    assert "input" not in message


def test_the_trials_are_bounded_and_a_slow_rig_is_not_called_unstabilisable():
    errors = {"encoder_counts": {"x": 8}, "state_error": {"x": 1}, "input_error": {"u": 1}}
    tables = tables_with(hardware={"rate_hz": 1, "delay_ticks": 8, **errors}, limits={"x": 1, "u": 4}, **HOPELESS)
    problem, tried = offline.make_problem(**tables), []

    def no_design(changed, model, deadlines):
        tried.append(changed)
        return Attempt(None, 0.0)

    message = advice(problem, 0.0, no_design)
    assert len(tried) == trials.MOST_TRIALS
    assert "[hardware]" in message
    assert "none helped" in message
    assert "stabilised" not in message


STEPPER = {
    "inputs": ["u"],
    "angles": ["q"],
    "model": {"x": "v", "v": "u", "q": "w", "w": "sin(q) - u"},
    "limits": {"q": "20 deg", "x": [-0.1, np.inf]},
    "hardware": {
        "rate_hz": 100,
        "encoder_counts": {"x": 3200},
        "sensor": {"x": "steps", "q": "as5600"},
        "driver": {"u": "step-direction"},
        "input_error": {"u": 0.5},
    },
}


@pytest.mark.parametrize(
    ("change", "names"),
    [
        (changes.faster_rate, ()),
        (changes.finer_encoders, (["x", "q"],)),
        (changes.smaller_input_errors, (["u"],)),
        (changes.wider_limits, (["q", "x"],)),
    ],
)
def test_what_is_tried_is_what_the_edited_file_gives(change, names):
    problem = offline.make_problem(**STEPPER)
    tried = change(problem, problem.model, *names, 4)
    written = offline.make_problem(**edited(STEPPER, tried.text))
    assert tried.problem.hardware.input_error == pytest.approx(written.hardware.input_error)
    assert replace(tried.problem.hardware, input_error={}, motor={}) == replace(
        written.hardware, input_error={}, motor={}
    )
    for name, limit in written.limits.items():
        assert tried.problem.limits[name] == pytest.approx(limit)


def test_a_limit_is_not_widened_through_zero_or_a_singularity():
    def widened(divisor):
        tables = {"inputs": ["i"], "equilibrium": {"gap": 1}, "limits": {"gap": [0.5, 1.5], "i": [0, 3]}}
        problem = offline.make_problem(model={"gap": f"1 - i/({divisor})"}, **tables)
        return changes.wider_limits(problem, problem.model, ["gap", "i"], 4)

    assert widened("gap").text == "[limits] gap = [0.125, 3]; i = [0, 9]"
    assert widened("2 - gap") is None


def test_an_input_too_weak_for_the_sensor_is_named_at_once_and_its_mend_passes():
    tables = tables_with(limits={"u": 0.001}, hardware={"rate_hz": 50, "state_error": {"x": 0.01}})

    def no_trial(*_):
        raise AssertionError

    message = advice(offline.make_problem(**tables), 0.0, no_trial)
    assert "x comes back from at most 0.001, and it is read only to 0.01" in message  # x' = x + u
    mended = offline.make_problem(**edited(tables, re.search(r"that reach: (.*?)\. If", message)[1]))
    assert offline.verify(certify(mended, mended.model))
