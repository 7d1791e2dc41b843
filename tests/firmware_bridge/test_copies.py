"""Copies and pickles of a controller go on from where it was, and those of an error keep what it carries."""

import copy
import gc
import math
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import offline
from firmware_bridge import Fault, RigFault, SafeController
from firmware_bridge.c.toolchain import host_library

STORED = Path(__file__).parents[1] / "stored"
CERTIFICATES = {"format 1": "format-1/run/certificate.json", "format 2": "format-2/certificate.json"}


@pytest.fixture(params=[copy.copy, copy.deepcopy, lambda value: pickle.loads(pickle.dumps(value))], ids="CDP")
def duplicate(request):
    return request.param


@pytest.fixture(scope="module", params=CERTIFICATES)
def certificate(request):
    return offline.load_certificate(STORED / CERTIFICATES[request.param])


def drive(controller, certificate, ticks):
    """All that it shows in each tick of a slow sway, behind the filter in two ticks of three."""
    shown = []
    for tick in ticks:
        reading = certificate.equilibrium + 0.02 * math.sin(0.02 * tick)
        inputs = controller(reading, [0.01 * math.cos(tick)] if tick % 3 else None)
        shown.append([*inputs, *controller.change, controller.level_share, controller.actor, controller.fault])
    return shown


@pytest.mark.parametrize("ticks_before", [0, 25])
def test_a_copy_goes_on_to_the_bit_whatever_becomes_of_the_original(certificate, duplicate, ticks_before):
    original, later = SafeController(certificate), range(ticks_before, 60)
    drive(original, certificate, range(ticks_before))
    twin = duplicate(original)
    expected = drive(original, certificate, later)
    assert not original.fault
    assert (expected != drive(SafeController(certificate), certificate, later)) == bool(ticks_before)
    original._memory[:] = 0  # as if it had been freed and used again
    del original
    gc.collect()
    assert drive(twin, certificate, later) == expected


def test_a_copy_keeps_a_fault_and_its_reset_leaves_the_original_alone(certificate, duplicate):
    original = SafeController(certificate)
    drive(original, certificate, range(3))
    original(np.full(len(certificate.states), math.nan))
    twin = duplicate(original)
    assert twin.fault == original.fault == Fault.NOT_FINITE
    twin.reset()
    assert drive(twin, certificate, range(9)) == drive(SafeController(certificate), certificate, range(9))
    assert original.fault == Fault.NOT_FINITE


def test_another_process_goes_on_from_a_pickle():
    certificate = offline.load_certificate(STORED / CERTIFICATES["format 2"])
    controller, reading = SafeController(certificate), certificate.equilibrium + 0.01
    drive(controller, certificate, range(25))
    script = "import pickle, sys; c, x = pickle.load(sys.stdin.buffer); print([c(x).tolist() for _ in range(4)])"
    done = subprocess.run(
        [sys.executable, "-c", script], input=pickle.dumps((controller, reading)), capture_output=True
    )
    assert done.stdout.decode().strip() == str([controller(reading).tolist() for _ in range(4)]), done.stderr


def test_the_state_of_another_build_is_refused(certificate):
    build = host_library().parent.name.encode()
    pickled = pickle.dumps(SafeController(certificate)).replace(build, build[::-1])
    with pytest.raises(offline.InputError, match=r"another version.*from its certificate"):
        pickle.loads(pickled)


def test_errors_keep_what_they_carry(certificate, duplicate):
    interrupted = offline.Interrupted(certificate)
    interrupted.add_note("A note.")
    twin = duplicate(interrupted)
    assert type(twin) is offline.Interrupted and (str(twin), twin.__notes__) == ("", ["A note."])
    assert twin.certificate.level == certificate.level and twin.certificate.proof == certificate.proof
    assert duplicate(RigFault(Fault.TRAVEL)).fault == Fault.TRAVEL
