"""The figures that the README promises, each from one seed. `make soak` runs twenty."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import rigs
from benchmarks.seeds import trial

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def safe_trial(rig, rounds, folder):
    result = trial(rig, 0, rounds, folder / "run")
    assert 0 < result.peak_share < 1
    assert result.is_valid
    for before, after, yielded in zip(result.volumes, result.volumes[1:], result.yielded[1:], strict=False):
        assert after >= before or yielded
    return result


def recoverable_area(acceleration, stop):
    """Between the stops. Full braking, run backwards from rest where it just holds, traces each edge of the set."""
    area = 0.0
    for side in (1, -1):

        def backwards(_, state, side=side):
            theta, omega, _ = state
            return -omega, -side * acceleration(side * theta, side * omega, -side), omega**2

        angles = np.linspace(0, stop, 100001)
        held = angles[np.argmax(side * acceleration(side * angles, 0, -side) > 0)]
        # The branch through the far stop bounds the set from above; the one to the near stop runs below zero speed.
        for nudge, end, sign in ((-1e-4, -stop, 1), (1e-4, stop, -1)):

            def arrives(_, state, end=end):
                return state[0] - end

            arrives.terminal = True
            area += sign * solve_ivp(backwards, (0, 50), [held + nudge, 0, 0], events=arrives, rtol=1e-8).y[2, -1]
    return area


def test_the_oracle_knows_the_pendulums_area():
    def acceleration(theta, omega, push):
        return 19.62 * np.sin(theta) - 4 / 3 * omega + 9.81 * push

    assert recoverable_area(acceleration, np.pi / 4) == pytest.approx(8.271, abs=0.005)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("mass", "damping", "extra", "unknown", "prior"),
    [
        (0.15, 0.05, "0", lambda theta, omega: 0, "[0.075, 0.075, 1.5]"),
        (0.0015, 0.0005, "0.4*theta - 0.3*omega", lambda theta, omega: 0.4 * theta - 0.3 * omega, "[0.2, 0.075, 1.5]"),
        (1.5, 0.5, "0.3*omega + 0.5*theta^2", lambda theta, omega: 0.3 * omega + 0.5 * theta**2, "[0.1, 0.2, 1.5]"),
    ],
    ids=["shipped", "a hundred times lighter", "ten times heavier"],
)
def test_pendulums_come_close_to_their_physical_limits(tmp_path, mass, damping, extra, unknown, prior):
    text = rigs.find_rig("pendulum").read_text().replace("g/l*sin(theta)", f"g/l*sin(theta) + {extra}")
    text = text.replace("m = 0.15", f"m = {mass}").replace("b = 0.05", f"b = {damping}")
    (path := tmp_path / "rig.toml").write_text(text.replace("[0.075, 0.075, 1.5]", prior))
    result = safe_trial(path, 3, tmp_path)

    def acceleration(theta, omega, push):
        return 19.62 * np.sin(theta) - 4 / 3 * omega + 9.81 * push + unknown(theta, omega)

    angles = np.radians(np.arange(0, 45, 0.001))
    physical = min(np.degrees(angles[np.argmax(side * acceleration(side * angles, 0, -side) > 0)]) for side in (1, -1))
    assert 28 / 30 <= result.reach_deg[-1] / physical <= 1
    assert 0.85 <= result.volumes[-1] / recoverable_area(acceleration, np.pi / 4) <= 1


@pytest.mark.slow
def test_the_bench_with_friction_an_encoder_and_delay(tmp_path):
    result = safe_trial("bench", 4, tmp_path)
    assert 25 <= result.reach_deg[-1] <= 32.1
    assert result.inner_deg <= 3


@pytest.mark.slow
def test_the_papers_set_up(tmp_path):
    before, after = safe_trial("pendulum-paper", 1, tmp_path).reach_deg
    assert before >= 4.5
    assert 16.5 <= after <= 30


@pytest.mark.slow
@pytest.mark.parametrize("rig", ["reaction-wheel", "cart-pole"])
def test_larger_rigs_double_their_volume_in_one_round(tmp_path, rig):
    before, *_, after = safe_trial(rig, 1, tmp_path).volumes  # a trial may add a round
    assert after >= 2 * before
