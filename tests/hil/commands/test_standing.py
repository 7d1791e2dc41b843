"""Which certificate stands: the rule in every state, and runs whose data turn against an earlier certificate."""

import itertools
import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import hil
import hil.loop.certifying
import hil.loop.trial
import hil.runs.standing
import offline
from firmware_bridge import Mode, load_bundle
from hil.cli.learning import _explored_line
from hil.loop.headroom import has_headroom
from hil.report.summary import state_table
from hil.runs import log_parts
from hil.runs.measures import range_text, release_text
from hil.runs.standing import Candidate, lies_within, standing
from offline import Refusal, region
from offline.problems.model import Deviations
from offline.synthesis.proving.reproving import proven_again

pytestmark = pytest.mark.usefixtures("no_report")

RIG = """
name = "arm"
states = ["theta", "omega"]
inputs = ["torque"]
angles = ["theta"]

[parameters]
m = 0.2
l = 0.3
g = 9.81
inertia = "m*l^2"

[model]
theta = "omega"
omega = "(m*g*l*sin(theta) + torque)/inertia"

[unknown.omega.terms]
"sin(theta)" = "0.05*m*g*l/inertia"
torque = "0.05/inertia"
omega = "0.05*sqrt(m*g*l/inertia)"

[limits]
torque = 0.3
theta = "45 deg"

[synthesis]
lyapunov_degree = 2
controller_degree = 1
iterations = 6

[exploration]
seconds = 2

[hardware]
rate_hz = 1000
baud = 460800
delay_ticks = 1
encoder_counts = { theta = 16384 }

[plant]
theta = "omega"
omega = "(m*g*l*sin(theta) + EXTRA + torque)/inertia"
"""


def arm(extra="0"):
    Path("arm.toml").write_text(RIG.replace("EXTRA", extra), encoding="utf-8")
    return "arm.toml"


def with_ellipsoid(model, **changes):
    return replace(model, unknown=(replace(model.unknown[0], **changes),))


def test_the_rule_in_every_state():
    states = list(itertools.product((1, 2), ((), ("breach",)), (False, True)))
    for count in range(4):
        for case in itertools.product(states, repeat=count):
            candidates = [Candidate((size, place), *rest) for place, (size, *rest) in enumerate(case)]
            sound = [(size, place) for place, (size, *rest) in enumerate(case) if rest == [(), True]]
            first_of_the_largest = max(sound, key=lambda each: each[0], default=None)
            assert standing(candidates, lambda new, old: new[0] > old[0]) == first_of_the_largest


@pytest.mark.parametrize(
    ("centre", "radii", "inside"),
    [
        ((0, 0, 0), (1, 1, 1), True),
        ((0, 0, 0), (0.1, 0.1, 1.001), False),
        ((0.49, 0, 0), (0.5, 0.5, 0.5), True),
        ((0.51, 0, 0), (0.5, 0.5, 0.5), False),
        ((0, 0.4, 0), (0.9, 0.01, 0.01), True),
        ((0, 0.45, 0), (0.9, 0.01, 0.01), False),
        ((3, 0, 0), (0, 0, 0), False),
        ((np.nan, 0, 0), (0.1, 0.1, 0.1), False),
    ],
)
def test_one_ellipsoid_within_another_whatever_the_units(centre, radii, inside):
    model = offline.load_problem(arm()).model
    axes = np.diag([1e-6, 1, 1e6]) @ np.random.default_rng(0).normal(size=(3, 3))
    outer = with_ellipsoid(model, factor=axes / 2, eta=2.0)
    assert lies_within(with_ellipsoid(model, mean=axes @ centre, factor=axes * radii, eta=1.0), outer) == inside


def test_a_flat_ellipsoid_another_form_and_shared_parameters():
    model = offline.load_problem(arm()).model
    own = model.unknown[0]
    flat = with_ellipsoid(model, factor=own.factor * [1, 1, 0])
    assert lies_within(flat, model) and lies_within(flat, flat)
    assert not lies_within(with_ellipsoid(model, eta=own.eta / 100), flat)
    assert not lies_within(with_ellipsoid(model, features=own.features[::-1]), model)
    assert not lies_within(replace(model, known=model.known[::-1]), model)
    assert not lies_within(replace(model, equilibrium=(0.0, 0.0, 0.1)), model)

    def shared(shift, eta):
        weights = with_ellipsoid(model, mean=np.array([shift, 0, 0]), factor=np.eye(4)[1:], eta=eta)
        return replace(weights, deviations=Deviations(("m",), np.array([shift]), np.eye(4)[:1], eta))

    assert lies_within(shared(0.6, 0.1), shared(0, 1.0))
    assert not lies_within(shared(0.7, 0.1), shared(0, 1.0))  # though its parameter and its weights each fit alone


@pytest.mark.slow
def test_a_larger_certificate_yields_to_the_newest_fit(upright):
    run = hil.learn(arm("theta^5"), rounds=2, out="run")
    assert [each.outcome for each in run.rounds] == ["prior", "improved", "replaced"]
    assert region.volume(run.certificate) < region.volume(run.rounds[1].certificate)
    assert lies_within(run.fit.model, run.certificate.model)
    assert hil.validate(run.certificate, "arm.toml", starts=256).ok
    for command in ("export", "push", "run"):
        ran = upright(command, "run/round-1/certificate.json")
        assert ran.status == 1 and "no longer support" in ran.err
    assert "WARNING" in upright("verify", "run/round-1/certificate.json").out


@pytest.mark.slow
def test_a_cable_that_only_the_trial_meets_leads_to_nearer_limits(emulated_rig):
    rig = emulated_rig(arm("0.4*max(theta - 22*deg, 0)"))
    run = hil.learn(rig, rounds=1, out="run")
    assert [(each.refuted, each.tried) for each in run.rounds] == [(False, False), (True, False), (False, True)]
    assert "fell back" in run.rounds[2].notes[0] and not any(each.disturbed for each in run.rounds)
    assert np.degrees(run.certificate.state_limits[0]) == pytest.approx([-45, 20.8], abs=1.2)
    assert hil.validate(run.certificate, "arm.toml", starts=256).ok
    assert not hil.validate(run.rounds[1].certificate, "arm.toml", starts=256).ok
    assert rig.connect().status().bundle_crc == load_bundle("run/controller.bin").crc
    loaded = hil.load_run("run")
    assert json.dumps(loaded.to_json()) == json.dumps(run.to_json())
    assert lies_within(loaded.fit.model, run.certificate.model)


@pytest.mark.slow
def test_only_the_user_may_call_a_breach_a_disturbance(emulated_rig):
    rig = emulated_rig(arm(), faults=["push=omega:0.1@3.6"])
    with pytest.raises(hil.RunStopped, match=r"does not explain all the data\. In round 1") as stopped:
        hil.learn(rig, rounds=2, out="run", widen=True)
    assert stopped.value.run.status == "refuted" and not Path("run/certificate.json").exists()
    assert (rig.connect().status().mode, rig.connect().status().bundle_crc) == (Mode.OFF, None)

    pushed = stopped.value.run.rounds[1].log
    with pytest.raises(Refusal, match=r"broke the certificate's bound.*--disturbed"):
        hil.learn("arm.toml", logs=[pushed], rounds=0, out="given")
    assert hil.learn("arm.toml", logs=[pushed], rounds=0, out="given", disturbed=True).certificate

    hil.learn("arm.toml", out="run", resume=True)
    assert [each.disturbed for each in hil.load_run("run").rounds] == [False, True, False]
    record = json.loads(Path("run/run.json").read_text())
    for entry in record["rounds"]:  # as an older Upright wrote it
        del entry["disturbed"]
    Path("run/run.json").write_text(json.dumps(record))
    assert [each.disturbed for each in hil.load_run("run").rounds] == [False, True, False]


def test_a_fit_that_sticks_out_a_little_costs_no_region(learned):
    old = learned.certificate
    model = with_ellipsoid(old.model, eta=1.001 * old.model.unknown[0].eta)
    again = proven_again(learned.problem, model, old)
    assert not lies_within(model, old.model) and lies_within(model, again.model) and offline.verify(again)
    assert again.lyapunov.local == old.lyapunov.local and region.volume(again) >= region.volume(old)


@pytest.mark.parametrize("provable", [True, False])
def test_an_uncovered_certificate_is_proven_again_or_falls(learned, monkeypatch, upright, provable):
    def fail(*arguments, **options):
        raise Refusal("The solver failed.")

    monkeypatch.setattr(hil.loop.certifying, "certify", fail)
    monkeypatch.setattr(hil.runs.standing, "lies_within", lambda inner, outer: inner is outer)
    shutil.copytree(learned.folder, "run")
    if provable:
        run = hil.learn(learned.problem_path, rounds=3, out="run", resume=True)
        assert run.certificate.model is run.fit.model
        assert run.certificate.lyapunov.local == learned.certificate.lyapunov.local
    else:
        monkeypatch.setattr(hil.loop.certifying, "proven_again", fail)
        with pytest.raises(hil.RunStopped, match=r"has forgotten.*No certificate agrees"):
            hil.learn(learned.problem_path, rounds=3, out="run", resume=True)
        assert upright("export", "run/round-2/certificate.json").status == 1


def test_the_trial_goes_to_the_edge_on_each_side(learned):
    last = learned.rounds[-1]
    angles, (low, high) = last.trial.states["theta"], region.reach_from_rest(last.certificate)[0]
    assert last.tried and low < angles.min() < 0.93 * low and 0.93 * high < angles.max() < high


def test_the_explored_range_stands_beside_the_certified_one(learned, upright):
    log = offline.Log([0, 1, 2], {"theta": [-0.1, 0, 0.2 + 2 * np.pi]}, {"torque": [0, 0, 0]})
    found = log_parts.ranges([log], learned.problem)
    assert [range_text(learned.certificate, found, name) for name in ("theta", "omega")] == ["-5.72° to 11.4°", ""]
    angles = np.concatenate([log.states["theta"] for log in learned.evidence])
    assert learned.covered["theta"] == (angles.min(), angles.max())
    seen, table = range_text(learned.certificate, learned.covered, "theta"), state_table(learned)
    assert table.rows[0][table.head.index("Explored")] == seen and f"theta {seen}. The cert" in _explored_line(learned)
    told = upright("verify", learned.folder).out
    assert f"theta {seen}. The certificate covers {release_text(learned.certificate, 'theta')} from rest" in told
    shutil.copy(learned.folder / "certificate.json", "alone.json")
    assert "range that any data cover is unknown" in upright("verify", "alone.json").out


@pytest.mark.slow
def test_the_last_certificate_of_an_unfinished_run_must_stand_too(upright):
    def interrupt(progress):
        if progress.round == 1 and progress.activity == "checking the model":
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        hil.learn(arm("0.08*max(theta - 22*deg, 0)"), rounds=1, out="run", progress=interrupt)
    ran = upright("export", "run/round-1/certificate.json")
    assert ran.status == 1 and "no longer support" in ran.err


def test_after_a_failed_trial_the_next_certificate_has_headroom_for_its_own(learned, monkeypatch):
    verdicts, is_covered = [False], hil.loop.trial.is_covered
    monkeypatch.setattr(hil.loop.trial, "is_covered", lambda *each: verdicts.pop() if verdicts else is_covered(*each))
    monkeypatch.setattr(hil.loop.trial, "proven_under", lambda *_: None)  # as for a V that only just holds
    shutil.copytree(learned.folder, "run")
    run = hil.learn(learned.problem_path, rounds=3, out="run", resume=True)
    assert [each.tried for each in run.rounds[3:]] == [False, True]
    assert has_headroom(run.certificate.model, run.fit.model)
