import contextlib
import math
import random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import rigs
from offline import InputError
from rigs import Fault, parse_fault
from rigs.emulator.wire import Wire
from rigs.emulator.wiring import fault_for


@pytest.mark.parametrize(
    ("text", "fault"),
    [
        ("drop", Fault("drop", 0.001)),
        (" Flip = 1e-2 ", Fault("flip", 0.01)),
        ("unplug@3+1.5", Fault("unplug", start_s=3, duration_s=1.5)),
        ("power_loss+0.5s", Fault("power-loss", duration_s=0.5)),
        ("wrong-zero=theta:-90deg", Fault("wrong-zero", -math.pi / 2, "theta")),
        ("push=omega:+2e+0@4", Fault("push", 2, "omega", 4)),
        ("reversed-motor=torque+2", Fault("reversed-motor", 0, "torque", None, 2)),
    ],
)
def test_spellings(text, fault):
    assert parse_fault(text) == fault


def test_each_listed_example_fits_the_pendulum():
    rig = rigs.load_rig("pendulum")
    assert [fault_for(rig, line.split(": ")[0]).name for line in rigs.FAULTS.values()] == list(rigs.FAULTS)
    assert (fault_for(rig, "push").target, fault_for(rig, "wrong-zero").target) == ("omega", "theta")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("unplgu", "Did you mean 'unplug'"),
        ("drop=2", "from 0 to 1"),
        ("drop=0,001", "decimal point"),
        ("unplug=3", "takes no number"),
        ("unplug@soon", "NAME"),
        ("push=omega:1@2+3", "one instant"),
        ("push=speed:1", "no state 'speed'.*theta, omega"),
        ("push=1/0", "finite"),
    ],
)
def test_mistakes(text, message):
    with pytest.raises(InputError, match=message):
        fault_for(rigs.load_rig("pendulum"), text)


@settings(max_examples=300, deadline=None, derandomize=True)
@given(st.sampled_from(list(rigs.FAULTS)), st.text("=@+:.-e019 xs()", max_size=12))
def test_any_text_is_a_usable_fault_or_a_message(name, rest):
    with contextlib.suppress(InputError):
        fault = parse_fault(name + rest)
        assert math.isfinite(fault.amount + (fault.start_s or 0) + (fault.duration_s or 0))


def through(data, *faults, ticks=1100):
    wire = Wire(115200, random.Random(0), {fault.name: fault for fault in map(parse_fault, faults)})
    wire.put(data)
    return [wire.carry(k * 0.002, 0.002) for k in range(ticks)]


DATA = random.Random(1).randbytes(20_000)


def test_the_wire_carries_a_tenth_of_its_baud_rate():
    assert len(b"".join(through(DATA, ticks=500))) == pytest.approx(11520, abs=1)


def test_drop_and_flip_damage_their_share():
    assert 150 < len(DATA) - len(b"".join(through(DATA, "drop=0.01"))) < 250
    flipped = [a ^ b for a, b in zip(DATA, b"".join(through(DATA, "flip=0.01")), strict=True) if a != b]
    assert 150 < len(flipped) < 250
    assert all(bits.bit_count() == 1 for bits in flipped)


def test_split_and_delay_keep_every_byte_in_order():
    pieces = through(DATA, "split", "delay=0.016")
    assert b"".join(pieces) == DATA
    assert not any(pieces[:8])
    assert len({len(piece) for piece in pieces}) > 10
