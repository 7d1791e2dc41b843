"""The wrapper around Gymnasium's own Pendulum, and a rig as an environment."""

import dataclasses
import math
import runpy
from pathlib import Path

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

import hil.jobs.connection
import offline
from firmware_bridge import Fault, Mode, Reason
from hil.gym import RigEnv, SafetyFilter
from offline import InputError, Refusal

EXAMPLE = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "train_behind_filter.py"))
state_of = EXAMPLE["state_of"]

# Gymnasium advises actions from -1 to 1, and checking what is inside a wrapper.
pytestmark = pytest.mark.filterwarnings("ignore:.*(symmetric and normalized|different from the unwrapped)")


@pytest.fixture(scope="module")
def proven():
    return EXAMPLE["prove"]()


@pytest.fixture
def pendulum(certified):
    return certified("rigs/pendulum.toml")


def test_the_wrapper_passes_gymnasiums_check(proven):
    check_env(SafetyFilter(gymnasium.make("Pendulum-v1"), proven, state_of), skip_render_check=True)


def test_no_policy_fells_gymnasiums_pendulum_behind_the_filter(proven):
    rng, watched = np.random.default_rng(0), EXAMPLE["Watched"]()
    env, reasons = SafetyFilter(watched, proven, state_of), set()
    policies = [
        lambda _: [2.0],
        lambda _: [-1e30],
        lambda _: rng.choice([-2, 2, 0.1, math.nan], 1),
        lambda observation: [math.copysign(2, observation[2])],
    ]
    for seed, policy in enumerate(3 * policies):
        (observation, _), truncated = env.reset(seed=seed), False
        while not truncated:
            observation, _, terminated, truncated, info = env.step(policy(observation))
            assert not terminated and proven.contains(state_of(observation))
            assert env.action_space.contains(info["safety_filter"]["action"])
            reasons.add(info["safety_filter"]["reason"])
    assert watched.falls() == (0, 12) and {Reason.NONE, Reason.LIMIT, Reason.BARRIER, Reason.NOT_FINITE} <= reasons
    assert np.abs(np.vstack(watched.episodes)[:, 0]).max() > 0.7 * offline.reach_from_rest(proven)[0, 1]


def test_it_starts_only_inside_the_region(proven):
    env = SafetyFilter(gymnasium.make("Pendulum-v1"), proven, state_of)
    with pytest.raises(gymnasium.error.ResetNeeded):
        env.step([0.0])
    assert all(proven.contains(state_of(env.reset(seed=seed)[0])) for seed in range(20))
    with pytest.raises(Refusal, match="never started inside"):
        SafetyFilter(gymnasium.make("Pendulum-v1"), proven, lambda _: [1, 0]).reset()


def test_an_environment_that_the_certificate_does_not_describe_ends_its_episode_with_a_warning(proven):
    env = SafetyFilter(gymnasium.make("Pendulum-v1", g=25.0), proven, state_of)
    env.reset(seed=0)
    with pytest.warns(UserWarning, match="fault 1, left region"):
        ends = next(result for result in (env.step([2.0]) for _ in range(200)) if result[2] or result[3])
    assert ends[2] and ends[4]["safety_filter"]["reason"] == Reason.FAULT


def test_an_environment_that_does_not_fit_is_refused_in_words(proven, pendulum):
    narrow = gymnasium.wrappers.RescaleAction(gymnasium.make("Pendulum-v1"), np.float32(-1), np.float32(1))
    for env, certificate, words in (
        (gymnasium.make("CartPole-v1"), proven, "needs a Box of floats"),
        (narrow, proven, "relies on torque"),
        (gymnasium.make("Pendulum-v1"), pendulum, "lasts 0.05 s"),
    ):
        with pytest.raises(InputError, match=words):
            SafetyFilter(env, certificate, state_of)
    with pytest.raises(InputError, match="state_of"):
        SafetyFilter(gymnasium.make("Pendulum-v1"), proven).reset()


def test_the_emulated_rig_passes_gymnasiums_check(pendulum):
    with RigEnv("pendulum", pendulum) as env:
        check_env(env)


@pytest.fixture
def on_a_port(pendulum, emulated_rig, monkeypatch):
    """In lockstep, so that the test does not depend on the wall's clock."""
    rig = emulated_rig("pendulum")
    monkeypatch.setattr(hil.jobs.connection, "open_client", lambda *_: hil.jobs.connection.emulated_client(rig))
    with RigEnv("pendulum", pendulum, port=rig.port, policy_hz=20, seconds=1) as env:
        yield rig, env


def test_a_rig_on_a_port_passes_gymnasiums_check(on_a_port):
    check_env(on_a_port[1])


def test_reset_brings_the_machine_back_with_no_hand(on_a_port, pendulum):
    rig, env = on_a_port
    for way in (1, -1):
        assert pendulum.lyapunov(env.reset()[0]) < 0.011 * pendulum.level
        steps = [env.step([way]) for _ in range(20)]
        observation, reward, _, _, info = steps[-1]
        assert [each[3] for each in steps] == [False] * 19 + [True] and not any(each[2] for each in steps)
        assert way * observation[0] > 0.7 * offline.reach_from_rest(pendulum)[0, 1] and -1 < reward < -0.7
        assert info["safety_filter"]["changed_share"] == 1
    with pytest.raises(gymnasium.error.ResetNeeded):
        env.step([0])
    truth = rig.truth()
    since = slice(np.flatnonzero(truth.motor_on)[0], None)
    assert truth.motor_on[since].all() and not truth.held[since].any() and pendulum.contains(truth.states[since]).all()
    env.close()
    assert rig.connect().status().mode == Mode.HOLDING


@pytest.mark.parametrize("pause_s", [0.3, 2])
def test_an_agent_that_pauses_finds_its_episode_truncated(on_a_port, pause_s):
    rig, env = on_a_port
    env.reset()
    assert not env.step([1])[3]
    rig.advance(pause_s)
    observation, _, _, truncated, info = env.step([1])
    assert truncated and info["late"] and observation == pytest.approx(rig.truth().states[-1], abs=0.05)
    env.reset()


def test_a_fault_terminates_the_episode_and_stays_latched_on_a_port(on_a_port):
    rig, env = on_a_port
    env.reset()
    rig.inject("push=omega:9")
    observation, _, terminated, _, info = env.step([0])
    assert terminated and info["fault"] == Fault.LEFT_REGION and observation in env.observation_space
    with pytest.raises(Refusal, match=r"no longer counts as checked.*stop --clear"):
        env.reset()


def test_a_rig_takes_no_certificate_that_is_false_or_for_another(pendulum, proven):
    with pytest.raises(Refusal, match="proof is rejected"):
        RigEnv("pendulum", dataclasses.replace(pendulum, level=2 * pendulum.level))
    with RigEnv("pendulum", proven) as env, pytest.raises(InputError, match="does not cover"):
        env.reset()
