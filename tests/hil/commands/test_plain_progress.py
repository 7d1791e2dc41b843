"""Piped output never falls silent, and a round that has learned nothing new is not searched."""

import threading

import pytest

import hil
import hil.loop.certifying
import offline
from hil.cli import live
from hil.progress import Progress, certifying
from offline.synthesis.search.progress import Notice


def test_a_silent_step_is_named_again_and_again(monkeypatch):
    said, has_reminded = [], threading.Semaphore(0)

    def say(line):
        said.append(line)
        if "step 7" in line:
            has_reminded.release()

    monkeypatch.setattr(live, "say", say)
    monkeypatch.setattr(live, "QUIET_S", 0.01)
    threads = threading.active_count()
    with live.watching() as watcher:
        watcher(Progress(1, "certifying", "step 7"))
        assert has_reminded.acquire(timeout=30) and has_reminded.acquire(timeout=30)
    assert said[-1].startswith("round 1: certifying: step 7 (")
    assert threading.active_count() <= threads


def test_the_cause_of_a_refusal_is_a_line_that_stays(capsys):
    with live.watching() as watcher:
        for line in ("step 1", Notice("No region was found."), "trial 1"):
            certifying(watcher, None)(line)
    assert capsys.readouterr().err.splitlines() == ["certifying ...", "No region was found."]


def test_a_round_that_hardly_changes_the_model_keeps_its_design_unsearched(rig_file, monkeypatch):
    starts, real = [], hil.loop.certifying.certify

    def certify(problem, model, start, *arguments, **options):
        starts.append(start)
        return real(problem, model, start, *arguments, **options)

    monkeypatch.setattr(hil.loop.certifying, "certify", certify)
    monkeypatch.setattr(hil.loop.certifying, "is_worth_a_search", lambda *_: False)
    run = hil.learn(rig_file(), rounds=1, out="run", report=False)
    first, second = run.rounds
    assert starts == [None] and second.outcome == "kept" and "no search" in second.notes[0]
    assert second.certificate.lyapunov == first.certificate.lyapunov and offline.verify(second.certificate)


def test_learn_says_that_synth_passes_what_no_rig_can_run(rig_file, monkeypatch):
    def refuse(*_):
        raise offline.Refusal("The estimate is too coarse.")

    monkeypatch.setattr("hil.loop.session.bundle_for", refuse)
    with pytest.raises(offline.Refusal, match=r"too coarse\. A region is still proven.*`synth`"):
        hil.learn(rig_file(), rounds=0, out="run", report=False)
