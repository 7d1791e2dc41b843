"""`[sensors]` in the core, in `SafeController`, and in the check before a push."""

import copy
import ctypes
import dataclasses

import numpy as np
import pytest
from scipy.linalg import solve_discrete_are

from firmware_bridge import Fault, SafeController
from firmware_bridge.bundles.coverage import uncovered
from firmware_bridge.bundles.packing import pack_unverified
from firmware_bridge.c import toolchain
from firmware_bridge.host import safe
from firmware_bridge.machine.rig_config import CONFIG_BYTES, RigConfig, Sensing, rig_config
from offline import InputError, Refusal, make_problem
from offline.problems.mixing import mixing_of, read_states
from offline.runtime.compiler import C_LIBRARY, LIBRARY_SUFFIX
from tests.firmware_bridge.bench import Bench
from tests.firmware_bridge.recovering import recovering

GAUGE = {"reads": "2*twist + 0.5", "offset": 0.002}


def spring(sensors=None, load=0.01, twist=0.6, **tables):
    """The link rests 0.3 from the motor, and nothing reads the motor's current."""
    return make_problem(
        model={
            "a": "va",
            "va": "20*i - va + 40*(twist - 0.3)",
            "b": "vb",
            "vb": "load - 90*(twist - 0.3)",
            "i": "u - i",
        },
        inputs=["u"],
        equilibrium={"a": 1.0, "b": 1.3},
        disturbances={"load": load},
        limits={"u": 50, "a": [0, 2], "b": [0, 3], "twist": twist},
        hardware={"rate_hz": 200, "delay_ticks": 1, "encoder_counts": {"a": 65536}},
        sensors=sensors or {"gauge": GAUGE, "tacho": {"reads": "va", "noise": 0.01}},
        **{"definitions": {"twist": "b - a"}, **tables},
    )


def certificate_of(problem):
    certificate = recovering(problem, (1.0,))
    sampling, read = certificate.sampling, read_states(problem)
    read, step = read[read.any(axis=1)], np.eye(5) + sampling.observer.increment
    noise = 1e-6 * np.eye(len(read))
    error = solve_discrete_are(step.T, read.T, np.diag([1e-6, 1, 1e-6, 1, 1]), noise)
    correction = error @ read.T @ np.linalg.solve(read @ error @ read.T + noise, read)
    observer = dataclasses.replace(sampling.observer, correction=tuple(map(tuple, np.float32(correction).tolist())))
    sampling = dataclasses.replace(sampling, observer=observer, sensors=problem.sensors, mixing=mixing_of(problem))
    return dataclasses.replace(certificate, sampling=sampling, expression_limits=problem.expression_limits)


def readings(state):
    return {"a": state[0], "gauge": 2 * (state[2] - state[0]) + 0.5, "tacho": state[1]}


@pytest.fixture(scope="module")
def made():
    certificate = certificate_of(spring())
    return certificate, pack_unverified(certificate)


@pytest.fixture
def controller(made, monkeypatch):
    monkeypatch.setattr(safe, "make_bundle", lambda _: made[1])
    return SafeController(made[0])


class SensedBench(Bench):
    def __init__(self, problem):
        super().__init__(problem)
        tick = self.board.tick
        self.board.tick = lambda state, *rest: tick(list(readings(state).values())[1:], *rest)
        self._slopes = np.hstack(problem.model.linearization())

    def rates(self, state, inputs):
        return self._slopes @ (np.append(state, inputs) - self.problem.model.operating_point)


def test_the_core_mixes_its_sensors_and_tells_the_host_how(made):
    bench = SensedBench(spring())
    bench.state[:] = 1.2, 0.7, 1.1, 0.4, 0.9
    client = bench.connect()
    kinds = Sensing.ENCODER, Sensing.MIXED, Sensing.MIXED, Sensing.UNREAD, Sensing.UNREAD
    assert tuple(channel.sensing for channel in client.rig.channels) == kinds
    assert client.rig == bench.config and len(client.rig.to_bytes()) == CONFIG_BYTES
    assert list(client.status().state.values()) == pytest.approx([1.2, 0.7, 1.1, 0, 0], abs=1e-4)
    assert RigConfig.from_bytes(bench.config.to_bytes()).mixer == bench.config.mixer


def test_the_core_holds_the_machine_and_shows_what_it_estimates(made):
    bench = SensedBench(spring())
    client = bench.connect(made[1], arm=True)
    bench.state[3] += 0.3
    bench.run(0.4)
    shown = client.status().state
    assert abs(shown["vb"]) > 0.003 and shown["vb"] == pytest.approx(bench.state[3], abs=0.02)
    bench.run(6)
    assert not client.status().fault and bench.state == pytest.approx([1, 0, 1.3, 0, 0], abs=0.02)


def test_the_core_refuses_a_controller_for_other_sensors(made):
    other = spring({"gauge": {**GAUGE, "reads": "-2*twist + 0.5"}, "tacho": {"reads": "va"}})
    bench = SensedBench(other)
    assert "another sensor" in made[1].mismatch(bench.config)
    assert bench.config.differences(rig_config(spring())) == ["it has other [sensors] for b"]
    client = bench.connect()
    client.rig = rig_config(spring())  # so that only the core can notice
    with pytest.raises((Refusal, InputError)):
        client.push(made[1])


def test_the_configuration_in_c_has_the_same_bytes(tmp_path):
    config = rig_config(spring())
    (tmp_path / "rig.c").write_text(config.to_c() + "const int size = sizeof upright_rig;\n")
    include, library = f"-I{toolchain.C_SOURCES / 'include'}", tmp_path / f"rig{LIBRARY_SUFFIX}"
    toolchain.zig_cc([*toolchain.WARNINGS, *C_LIBRARY, "-shared", "-fPIC", include, tmp_path / "rig.c", "-o", library])
    loaded = ctypes.CDLL(str(library))
    stored = (ctypes.c_char * ctypes.c_int.in_dll(loaded, "size").value).in_dll(loaded, "upright_rig")
    assert stored.raw == config.to_bytes()


def test_a_safe_controller_takes_named_readings_and_starts_from_them(made, controller):
    bench, state = SensedBench(spring()), np.array([1.05, 0.1, 1.38, 0.0, 0.0])
    twin = copy.deepcopy(controller)
    twin.reset(state)
    for _ in range(1200):
        inputs = controller(readings(state))
        assert twin(readings(state)) == pytest.approx(inputs, abs=1e-3)
        state = state + bench.rates(state + bench.rates(state, inputs) / 400, inputs) / 200
    assert not controller.fault and state == pytest.approx([1, 0, 1.3, 0, 0], abs=0.01)
    controller({**readings(state), "gauge": np.nan})
    assert controller.fault == Fault.NOT_FINITE


@pytest.mark.parametrize("reading", [[1, 0, 1.3], np.ones(3), {"a": 1.0}, {"a": 1, "gauge": "1", "tacho": 0}, None])
def test_any_other_reading_is_refused_with_the_names(controller, reading):
    with pytest.raises(InputError, match="map each of these names to a number: a, gauge, tacho"):
        controller(reading)


@pytest.mark.parametrize(
    ("changes", "complaint"),
    [
        ({"sensors": {"gauge": {"reads": "0.5 + (b - a)*2"}, "tacho": {"reads": "va"}}, "load": 0.005}, None),
        ({"sensors": {"gauge": {**GAUGE, "offset": 0.003}, "tacho": {"reads": "va"}}}, "gauge.offset = 0.002"),
        ({"sensors": {"gauge": GAUGE, "tacho": {"reads": "sin(va)"}}}, "tacho that reads something other"),
        ({"sensors": {"gauge": GAUGE, "gyro": {"reads": "va"}}}, "but the rig has: gauge, gyro"),
        ({"load": 0.02}, "disturbance load of 0.01"),
        ({"twist": 0.5}, "keep twist within"),
    ],
)
def test_a_push_needs_a_proof_for_sensors_that_are_no_better(made, changes, complaint):
    problem = spring(**changes)
    found = uncovered(rig_config(problem), problem, made[1], made[0])
    assert [complaint in each for each in found] == [True] * bool(complaint)
