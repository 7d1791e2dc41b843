"""Steering to a chosen state, and the paper's Algorithm 1, which starts each trajectory from one."""

import runpy
from pathlib import Path

import numpy as np
import pytest

import hil
import offline
from firmware_bridge import Mode
from firmware_bridge.bundles.packing import pack_unverified
from firmware_bridge.link.route import Route
from hil.loop.starts import Starts, steered
from hil.loop.steering import Steering
from offline import Refusal
from tests.firmware_bridge.bench import Bench, chain, observed_certificate, pendulum
from tests.hil.commands.conftest import QUICK
from tests.hil.report.test_examples import share_in_colour


def running(problem):
    certificate, bench = observed_certificate(problem), Bench(problem, baud=921600)
    return certificate, bench, bench.connect(pack_unverified(certificate, "paper"), arm=True)


@pytest.mark.parametrize("problem", [pendulum(delay_ticks=2), chain(2, 2, rate_hz=100)], ids=["pendulum", "two inputs"])
def test_the_true_state_ends_where_the_route_says(problem):
    certificate, bench, client = running(problem)
    steering = Steering(certificate)
    target = steering.edge(np.eye(len(problem.states))[:1])[0]
    (journey,) = steering.journeys(target)
    recording = client.explore(journey.route.ticks / client.rig.rate_hz, route=journey.route)
    ended = np.array(bench.history)[round(recording.log.time[-1] * client.rig.rate_hz), : len(target)]
    assert journey.end[0] > 0.7 * target[0]
    assert certificate.lyapunov(ended - journey.end) < 0.03 * certificate.level
    assert client.status().mode == Mode.HOLDING


def test_a_reckless_route_is_held_back_by_the_guard():
    certificate, bench, client = running(pendulum(delay_ticks=2))
    recording = client.explore(1, route=Route(100, np.array([[-50.0, -5.0]]), np.full((5, 1), 1e6)))
    assert recording.log.inputs["torque"].min() < 0
    assert 0.6 < certificate.lyapunov(np.array(bench.history)[:, :2]).max() / certificate.level < 1
    with pytest.raises(Refusal, match="malformed"):
        client.explore(1, route=Route(100, np.array([[np.nan, 0.0]]), np.zeros((5, 1))))


def test_the_next_start_is_where_the_round_has_not_been():
    certificate = observed_certificate(pendulum())
    starts = Starts(certificate, 5, seed=0)
    first = starts.best(None).end
    there = offline.Log(
        np.arange(500) / 500, {"theta": [first[0]] * 500, "omega": [first[1]] * 500}, {"torque": [0] * 500}
    )
    second = starts.best(there).end
    doubt = [certificate.model.bound(state)[1] for state in (first, second, *Steering(certificate).edge(np.eye(2)) / 2)]
    assert doubt[0] == max(doubt)
    assert certificate.lyapunov(second - first) > 0.2 * certificate.level


def test_a_controller_on_the_host_steers_as_the_firmware_does():
    certificate, bench, client = running(pendulum())
    route = Steering(certificate).journeys(np.array([0.1, 0.0]))[0].route
    log = client.explore(route.ticks / 500, route=route).log
    controller = steered(certificate, route, lambda state: "explorer")
    wanted = [controller(state) for state in np.column_stack(list(log.states.values()))]
    assert np.clip(np.ravel(wanted), *certificate.input_limits[0]) == pytest.approx(log.inputs["torque"], abs=1e-5)
    assert controller(bench.state) == "explorer"


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("paper")
    (folder / "rig.toml").write_text(QUICK.replace('"barrier"', '"paper"'))
    return hil.learn(folder / "rig.toml", rounds=2, seconds=3, out=folder / "run", report=False)


@pytest.mark.slow
def test_the_papers_three_figures_show_their_explorations(run, tmp_path):
    runpy.run_path(Path(__file__).parents[2] / "examples/paper_figures.py")["main"](tmp_path / "figures", run.folder)
    pictures = sorted((tmp_path / "figures").iterdir())
    assert [path.name for path in pictures] == [
        "1-prior-region.png",
        "2-posterior-region.png",
        "3-second-exploration.png",
    ]
    assert all(share_in_colour(path, (0xD5, 0x5E, 0x00)) > 1.5e-4 for path in pictures)  # more than the legend's line


def test_the_papers_policy_starts_far_out_again_and_again(run):
    first = hil.load_run(run.folder).rounds[0]
    states = np.column_stack(list(first.log.states.values()))
    shares = first.certificate.lyapunov(states) / first.certificate.sampling.guards.handover
    starts = first.health["starts"]
    assert len(starts) >= 2 and (shares[starts] > 0.5).all()
    assert (np.diff(shares[starts[0] + 5 :][:50]) <= 1e-3).all()  # the paper's QP never lets V rise
    assert (len(first.log), first.health["gaps"]) == (1500, 0)
    assert offline.region.volume(run.certificate) > 1.5 * offline.region.volume(first.certificate)
