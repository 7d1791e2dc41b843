"""A refusal comes first and on time, its advice can be followed, and nothing is searched or proven for no gain."""

import time
from dataclasses import replace
from pathlib import Path

import pytest

import offline
from offline.problems.changes import scaled_doubt
from offline.synthesis import certify, is_better
from offline.synthesis.advice import trials
from offline.synthesis.advice.causes import FACTORS, causes_of
from offline.synthesis.designs.setting import make_setting
from offline.synthesis.proving import assembly
from offline.synthesis.proving.attempt import Attempt
from offline.synthesis.proving.reproving import proven_again
from offline.synthesis.search.novelty import is_no_easier, is_worth_a_search
from offline.synthesis.search.progress import Deadlines, Notice, Trying


def problem_with(**tables):
    base = {
        "inputs": ["u"],
        "parameters": {"a": 1.0, "b": 1.0},
        "model": {"x": "a*x + b*u"},
        "limits": {"u": 1},
        "synthesis": {"lyapunov_degree": 2},
    }
    return offline.make_problem(**base | tables)


def refusal(problem, **options):
    with pytest.raises(offline.Refusal) as caught:
        certify(problem, problem.model, **options)
    return str(caught.value)


def test_the_cause_is_told_before_any_change_is_looked_at():
    lines = []
    refusal(problem_with(tolerances={"b": "150%"}), progress=lines.append)
    (notice,) = (line for line in lines if isinstance(line, Notice))
    looked = [number for number, line in enumerate(lines) if isinstance(line, Trying)]
    assert "withstands" in notice and lines.index(notice) < looked[0]


def test_ctrl_c_in_the_advice_keeps_the_cause():
    def press(line):
        if isinstance(line, Trying):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as caught:
        offline.synthesize(problem_with(tolerances={"b": "150%"}), progress=press)
    assert not isinstance(caught.value, offline.Interrupted)
    assert "withstands" in caught.value.__notes__[0] and "cut short" in caught.value.__notes__[0]


def test_a_ctrl_c_never_hands_over_the_certificate_of_a_changed_problem():
    def interrupted(*_):
        raise offline.Interrupted(object())

    problem = problem_with(tolerances={"b": "150%"})
    with pytest.raises(KeyboardInterrupt) as caught:
        trials.certificate_or_advice(
            make_setting(problem, problem.model), Attempt(None, 0), print, Deadlines(), interrupted
        )
    assert not isinstance(caught.value, offline.Interrupted)


def test_advice_ends_with_its_budget(monkeypatch):
    monkeypatch.setattr(trials, "BUDGET_S", -1)
    lines = []
    message = refusal(problem_with(tolerances={"b": "150%"}), progress=lines.append)
    assert "cut short" in message and "none helped" not in message
    assert not any(isinstance(line, Trying) for line in lines)


def test_a_search_without_a_region_ends_on_time():
    message = refusal(problem_with(hardware={"rate_hz": 50}), deadlines=Deadlines(first_region=0))
    assert "the time ran out" in message and "--time" in message


def test_the_time_counts_from_the_commands_start_and_is_shared():
    now = time.monotonic()
    deadlines = Deadlines.after(1000, now - 600, searches=4)
    assert (deadlines.growth - now, deadlines.first_region - now) == pytest.approx((70, 400), abs=1)
    assert not Deadlines.after(0, now - 600).is_late()


def test_only_parts_that_are_sold_are_advised():
    hardware = {"rate_hz": 2000, "lag": {"u": 0.06}, "encoder_counts": {"x": 16384}}
    problem = problem_with(hardware=hardware)
    causes = causes_of(make_setting(problem, problem.model), has_failed_unsampled=False)
    changes = [cause.change(cause.names, factor) for cause in causes for factor in FACTORS]
    assert {change.text for change in changes if change} == {
        "[hardware] rate_hz = 4000",
        "[hardware] lag = { u = 0.03 }",
        "[hardware] encoder_counts = { x = 32768 }",
        "[limits] u = 2",
        "[limits] u = 4",
    }


def test_a_change_that_does_worse_than_the_users_own_search_is_not_advised():
    problem = problem_with(hardware={"rate_hz": 50}, limits={"u": 1, "x": 1})

    def search(changed, model, deadlines):
        return Attempt(None, 0.10 if changed.limits == problem.limits else 0.17)

    with pytest.raises(offline.Refusal, match=r"withstands 19%.*none helped"):
        trials.certificate_or_advice(
            make_setting(problem, problem.model), Attempt(None, 0.19), print, Deadlines(), search
        )


@pytest.fixture(scope="module")
def sampled():
    problem = problem_with(tolerances={"a": "20%"}, hardware={"rate_hz": 50, "state_error": {"x": 0.01}})
    return problem, certify(problem, problem.model)


def test_a_search_is_worth_it_only_for_another_model_or_rig(sampled):
    problem, certificate = sampled
    finer = replace(problem, hardware=replace(problem.hardware, state_error={"x": 0.001}))
    assert not is_worth_a_search(problem, scaled_doubt(problem.model, 0.999), certificate)
    assert is_worth_a_search(problem, scaled_doubt(problem.model, 0.5), certificate)
    assert is_worth_a_search(finer, problem.model, certificate)


def test_a_search_that_gains_nothing_proves_its_start_once(monkeypatch):
    problem = offline.make_problem(model={"x": "-y", "y": "x + (x^2 - 1)*y"}, synthesis={"lyapunov_degree": 2})
    start, proven, prove = certify(problem, problem.model), [], assembly.prove
    monkeypatch.setattr(assembly, "prove", lambda design: proven.append(design) or prove(design))
    again = certify(problem, problem.model, start)
    assert len(proven) == 1 and again.lyapunov == start.lyapunov and again.level >= start.level


def test_a_design_is_proven_again_for_the_rig_as_it_now_is(sampled):
    problem, certificate = sampled
    rougher = replace(problem, hardware=replace(problem.hardware, state_error={"x": 0.012}))
    again = proven_again(rougher, problem.model, certificate)
    assert again.sampling.state_error == (0.012,) and offline.verify(again)


def test_only_a_surer_model_or_a_better_rig_is_easier(sampled):
    problem, certificate = sampled
    certificate = replace(certificate, input_limits=((-1.0, 1.0),))

    def is_no_easier_with(model, **hardware):
        changed = replace(problem, hardware=replace(problem.hardware, **hardware))
        return is_no_easier(make_setting(changed, model), certificate)

    assert is_no_easier_with(scaled_doubt(problem.model, 0.95), state_error={"x": 0.02})
    assert not is_no_easier_with(scaled_doubt(problem.model, 0.5))
    assert not is_no_easier_with(problem.model, rate_hz=100)


def test_a_region_with_a_guard_ranks_above_a_recovery_alone_however_good():
    stored = Path(__file__).parents[2] / "stored/format-3"
    problem, both = offline.load_problem(stored / "both.toml"), offline.load_certificate(stored / "both.json")
    wide = replace(both.recovery, ranges=tuple((2 * low, 2 * high) for low, high in both.recovery.ranges))
    banded = replace(both, recovery=replace(wide, band=(0.1,)))
    assert is_better(problem, both, banded) and not is_better(problem, banded, both)
    assert is_better(problem, banded, replace(both, sampling=replace(both.sampling, guards=None)))
