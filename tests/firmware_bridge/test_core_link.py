"""The link: damaged bytes, slow wires, and ports that are dead, babbling, missing or busy."""

import errno
import os
import struct

import numpy as np
import pytest
import serial
from hypothesis import given
from hypothesis import strategies as st

from firmware_bridge import LinkLost, Mode, RigReset, connect
from firmware_bridge.bundles.packing import pack_unverified
from firmware_bridge.link.protocol import Request, Result, decode_frame, encode_frame, read_answer
from firmware_bridge.link.stopping import insist_on_stop
from offline import InputError
from tests.firmware_bridge.bench import Bench, chain, lqr_certificate, pendulum, pendulum_bundle


def assert_true_samples(bench, log):
    truth = np.array(bench.history, np.float32)[np.round(log.time * 500).astype(int) - 1]
    assert np.array_equal(truth, np.column_stack([*log.states.values(), *log.inputs.values()]))


def exchange(bench, *messages):
    """The raw answers to frames that the client would not send."""
    bench.write(b"".join(map(encode_frame, messages)))
    bench.run(0.1)
    frames = bench.read(10_000).split(b"\0")[:-1]
    return [read_answer(decode_frame(frame), 500) for frame in frames]


@pytest.mark.parametrize("damage", [0.001, 0.008])
def test_no_damaged_sample_is_kept_and_gaps_are_reported(damage):
    bench = Bench(pendulum(), damage=damage)
    recording = bench.connect(pendulum_bundle()).explore(8)
    health, steps = recording.health, np.round(np.diff(recording.log.time) * 500)
    assert_true_samples(bench, recording.log)
    assert health.damaged_frames > 10 and health.samples + health.lost_samples == 4000
    assert health.gaps == np.count_nonzero(steps > 1)
    assert health.samples > 3400 if damage == 0.001 else health.gaps > 0


def test_a_slow_wire_drops_whole_stretches():
    problem = chain(2, 2)
    bench = Bench(problem)
    recording = bench.connect(pack_unverified(lqr_certificate(problem))).explore(6)
    assert_true_samples(bench, recording.log)
    runs = np.diff([-1, *np.flatnonzero(np.diff(recording.log.time) > 0.003)])
    assert recording.health.gaps > 0 and runs.min() > 300 and recording.health.samples > 2300


@given(st.binary(max_size=600))
def test_junk_before_the_handshake_does_no_harm(junk):
    bench = Bench(pendulum())
    bench.to_host += junk
    bench.to_rig += junk
    assert bench.connect().rig == bench.config


@given(st.binary(max_size=225))
def test_the_rig_decodes_what_the_cobs_library_encodes(body):
    [answer] = exchange(Bench(pendulum(), baud=921600), bytes([Request.STOP, 1, 0]) + body)
    assert answer.result == Result.OK


def test_a_repeated_request_is_carried_out_once():
    bench = Bench(pendulum())
    bench.connect(pendulum_bundle(), arm=True)
    request = bytes([Request.EXPLORE, 0, 9]) + struct.pack("<II", 500, 0)
    [first], [second] = exchange(bench, request), exchange(bench, request)
    assert second.result == Result.OK and second.status.seconds_left == pytest.approx(first.status.seconds_left - 0.1)


def test_only_stop_works_without_a_handshake():
    answers = exchange(Bench(pendulum()), bytes([Request.ARM, 1, 0]), bytes([Request.STOP, 2, 0]))
    assert [answer.result for answer in answers] == [Result.NOT_GREETED, Result.OK]


def test_a_reset_is_noticed_and_the_samples_are_kept():
    bench = Bench(pendulum())
    client = bench.connect(pendulum_bundle(), arm=True)
    bench.at(1, bench.board.boot)
    with pytest.raises(RigReset, match="restarted"):
        client.explore(5)
    assert len(client.partial.log) > 400 and bench.last.mode == Mode.OFF
    assert_true_samples(bench, client.partial.log)


class Stranger:
    """A port with something else behind it."""

    timeout, in_waiting = 0, 0

    def __init__(self, say):
        self.say, self.seconds, self.writes, self.closed = say, 0.0, [], False

    def monotonic(self):
        return self.seconds

    def read(self, size):
        self.seconds += 0.005
        return self.say(self)

    def write(self, data):
        self.writes.append(data)

    def close(self):
        self.closed = True


def unplugged(port):
    raise serial.SerialException("device disconnected")


@pytest.mark.parametrize(
    ("say", "message"),
    [
        (lambda port: b"", "did not answer"),
        (lambda port: b"$GPGGA,123519,4807.038,N\r\n", "no answer of Upright's"),
        (lambda port: np.random.default_rng(int(port.seconds * 1e3)).bytes(60), "no answer of Upright's"),
        (lambda port: b"\0" * 60, "no answer of Upright's"),
        (lambda port: port.writes[-1], "no answer of Upright's"),
        (unplugged, "port has gone"),
    ],
    ids=["dead", "text", "noise", "zeros", "echo", "unplugged"],
)
def test_a_dead_or_babbling_port_ends_in_a_message_within_seconds(say, message):
    port = Stranger(say)
    with pytest.raises(LinkLost, match=message):
        connect(port)
    assert port.seconds < 4.5 and len(port.writes) < 50 and port.closed


def test_stop_and_a_searching_handshake_find_the_rigs_baud_rate():
    class Fast(Bench):
        baudrate = 921600

        def write(self, data):
            super().write(data if self.baudrate == 921600 else b"")

    bench = Fast(pendulum())
    bench.connect(pendulum_bundle(), arm=True)
    bench.baudrate = 115200
    with pytest.raises(LinkLost):
        connect(bench)
    assert insist_on_stop("bench", 115200, bench).mode == Mode.OFF
    bench.baudrate = 115200
    assert connect(bench, search=True).status().mode == Mode.OFF


def test_firmware_of_another_version_is_named():
    hello = encode_frame(bytes([Request.HELLO | 0x80, 1, 0]) + bytes(21) + struct.pack("<I", 2))
    with pytest.raises(InputError, match="another version"):
        connect(Stranger(lambda port: hello))


def test_a_missing_port_lists_those_that_exist(tmp_path, monkeypatch):
    monkeypatch.setattr("serial.tools.list_ports.comports", lambda: [type("Found", (), {"device": "COM7"})])
    with pytest.raises(InputError, match=r"no such port.*COM7"):
        connect(tmp_path / "ttyACM0")


def test_what_is_no_port_is_named(tmp_path):
    (tmp_path / "notes").write_text("")
    with pytest.raises(InputError, match="cannot be opened as a serial port"):
        connect(tmp_path / "notes")
    with pytest.raises(InputError, match="cannot be reached"):
        connect("nonsense://rig")


@pytest.mark.skipif(not hasattr(os, "openpty"), reason="needs a pseudo-terminal")
def test_a_busy_port_is_named():
    ends = os.openpty()
    with serial.Serial(os.ttyname(ends[1]), exclusive=True), pytest.raises(InputError, match="busy"):
        connect(os.ttyname(ends[1]))
    for end in ends:
        os.close(end)


def test_a_forbidden_port_is_named(tmp_path, monkeypatch):
    def refuse(*_, **__):
        raise serial.SerialException(errno.EACCES, "could not open port")

    monkeypatch.setattr(serial, "serial_for_url", refuse)
    with pytest.raises(InputError, match=r"not allowed.*group"):
        connect(tmp_path / "ttyACM0")
