"""Certificates that an earlier version stored still pass, and still cannot be made to claim more."""

import json
from pathlib import Path

import pytest

import offline
from tests.offline.checker.tampering import SAMPLING, edited, rejection, scaled, times

RUN = Path(__file__).parents[2] / "stored" / "format-1" / "run"
GP, STAGE = ("model", "unknown", "omega"), ("proof", "stages", 0)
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
    "a number for a name": (("proof", "disturbances", 0), lambda _: 10**400),
    "no proof": (("proof",), lambda _: {}),
    "singular frame": (("proof", "positive", "frame"), times(0)),
}


@pytest.fixture(scope="module")
def bench():
    return json.loads((RUN / "round-0" / "certificate.json").read_text())


@pytest.mark.parametrize("name", GREATER_CLAIMS)
def test_a_greater_claim_is_rejected(bench, name):
    assert "is damaged:" not in rejection(edited(bench, *GREATER_CLAIMS[name]))


def test_the_true_claim_and_lesser_ones_pass(bench):
    verdict = offline.verify(RUN / "certificate.json")
    assert "torque stays within [-0.4, 0.5]." in verdict.proven
    assert "omega is its change over the last 2 tick(s)." in verdict.assumed
    assert any("500 Hz" in line for line in verdict.assumed)
    assert not any("observer" in line or "guard" in line for line in (*verdict.proven, *verdict.assumed))
    assert offline.verify(edited(bench, ("level",), times(0.9)))
    assert offline.verify(edited(bench, ("inner_level",), times(1.1)))


def test_what_only_format_2_proves_cannot_be_added(bench):
    guards = {"catch": 0.1, "handover": 0.2, "trip": 0.5}
    for data in (
        {**bench, "outer_level": 1.0},
        {**bench, "inner_set": {"theta": [-1e-6, 1e-6], "omega": [-1e-6, 1e-6]}},
        edited(bench, SAMPLING, lambda sampling: {**sampling, "guards": guards}),
        edited(bench, ("model",), lambda model: {**model, "equilibrium": [0.1, 0, 0]}),
    ):
        assert "format 1 cannot prove" in rejection(data)


def test_its_proof_does_not_pass_for_one_of_format_2(bench):
    assert "incomplete" in rejection({**bench, "format": 2})
