"""The note that the bring-up check leaves on the rig: absolute sensors' zeros, and the host's memo."""

import contextlib
import itertools
import math
from pathlib import Path

import pytest

from firmware_bridge.link.note import MEMO_BYTES, Note, Zero
from offline import Refusal
from tests.firmware_bridge.bench import Bench, pendulum, pendulum_bundle
from tests.firmware_bridge.test_core_push import PowerCut, after_reset, die_with_the_board

STORED = Path(__file__).parents[1] / "stored" / "record-2" / "flash.bin"
ABSOLUTE = {"encoder_counts": {"theta": 4096}, "sensor": {"theta": "as5600"}}


def note(counts, memo=b"memo"):
    return Note((Zero(counts, 4096), *Note().zeros[1:]), memo.ljust(MEMO_BYTES, b"\0"))


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("turns", [-1, 0, 2])
def test_a_stored_zero_counts_from_the_nearest_turn(sign, turns):
    problem = pendulum(travel_per_turn={"theta": 1.0}, encoder_sign={"theta": sign}, **ABSOLUTE)
    bench = Bench(problem)
    bench.connect().keep_note(note(4000))
    bench.state[0] = sign * (4000 / 4096 + turns) + 0.25
    assert after_reset(bench).status().state["theta"] == pytest.approx(0.25, abs=1e-3)
    bench.state[0] += 0.5
    assert bench.connect().status().state["theta"] == pytest.approx(0.75, abs=1e-3)


def test_a_power_cut_at_every_write_leaves_the_old_note_or_the_new_and_the_bundle():
    bench = Bench(pendulum(), baud=4_000_000, slot_bytes=16384)
    bench.connect(pendulum_bundle()).keep_note(note(1))
    flash, found, bench.on_tick = bytes(bench.board.flash), [], die_with_the_board
    for cut in itertools.count(1):
        bench.board.flash[:] = flash
        client = after_reset(bench)
        bench.board.cut_power_after(cut)
        with contextlib.suppress(PowerCut):
            client.keep_note(note(2))
            break
        client = after_reset(bench)
        assert client.status().bundle_crc == pendulum_bundle().crc
        found.append(client.note())
    assert len(found) > 15 and set(found[:-1]) == {note(1)} and found[-1] in (note(1), note(2))


def test_a_note_cannot_change_under_a_controller_and_outlives_forgetting():
    bench = Bench(pendulum())
    client = bench.connect(pendulum_bundle())
    client.keep_note(note(1))
    client.arm()
    with pytest.raises(Refusal, match="Stop it first"):
        client.keep_note(note(2))
    client.stop()
    client.forget()
    assert after_reset(bench).note() == note(1)


@pytest.mark.parametrize(("hardware", "kept"), [({}, True), ({"encoder_sign": {"theta": -1}}, False)])
def test_a_stored_note_opens_for_the_same_rig_alone(hardware, kept):
    bench, stored = Bench(pendulum(**ABSOLUTE, **hardware), slot_bytes=16384), STORED.read_bytes()
    bench.board.flash[: len(stored)] = stored
    client = after_reset(bench)
    assert (client.note() == note(1024), client.status().checked) == (kept, kept)
    assert client.status().state["theta"] == pytest.approx(-math.pi / 2 if kept else 0)
