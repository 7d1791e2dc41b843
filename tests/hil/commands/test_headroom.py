"""Rounds that teach nothing new need no new proof, and the last certificate does not pay for that."""

import pytest

import hil
import offline
from hil.loop.headroom import has_headroom
from hil.runs.standing import lies_within

pytestmark = pytest.mark.usefixtures("no_report")

# Only gain / mass matters, so each fit has a gauge to pin.
KNOWN_WELL = """
states = ["x", "v"]
inputs = ["u"]
parameters = { pull = 10, gain = 8, mass = 2 }
tolerances = { pull = "10%", gain = "10%", mass = "10%" }
model = { x = "v", v = "pull*x + gain*u/mass" }
limits = { u = 1, x = 0.3 }
synthesis = { lyapunov_degree = 2, controller_degree = 1, iterations = 6 }
hardware = { rate_hz = 200, state_error = { x = 1e-4, v = 1e-4 } }
exploration = { seconds = 3 }
emulation = { parameters = { pull = 10.2, gain = 8.2 } }
"""


@pytest.mark.slow
def test_one_certificate_serves_the_later_rounds(tmp_path):
    (tmp_path / "rig.toml").write_text(KNOWN_WELL)
    run = hil.learn("rig.toml", rounds=4, out="run")
    *_, second, third, last = run.rounds
    assert third.outcome == "kept" and third.certificate is second.certificate
    assert has_headroom(third.certificate.model, run.fit.model)
    assert lies_within(run.fit.model, last.certificate.model) and offline.verify(last.certificate)
    assert offline.volume(last.certificate) >= 0.995 * offline.volume(third.certificate)
