"""Ports that another program reads too, and boards that reset when theirs is opened."""

import os
import subprocess
import sys

import pytest

from firmware_bridge import Mode, load_bundle
from firmware_bridge.link import stopping

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs a pseudo-terminal")

MONITOR = """
import os, select, sys
port = os.open(sys.argv[1], os.O_RDONLY | os.O_NOCTTY)
print(flush=True)
while select.select([port], [], []):
    os.read(port, 4096)
"""


def balancing(emulated_rig, learned, *faults, **options):
    rig = emulated_rig(learned.problem_path, faults=faults, **options)
    with rig.connect() as client:
        client.push(load_bundle(learned.folder / "controller.bin"))
        client.arm()
    return rig


def test_a_board_that_resets_on_dtr_does_so_once_and_is_waited_for(emulated_rig, learned):
    rig = balancing(emulated_rig, learned, "reset-on-dtr", "slow-boot=9")
    assert rig.time_s > 9
    client = rig.connect()
    assert client.status().mode == Mode.HOLDING and not client.restarted_on_opening(client.status())


def test_status_says_when_it_has_reset_the_board(upright, emulated_rig, learned):
    rig = emulated_rig(learned.problem_path, faults=["reset-on-open", "slow-boot=0.5"], clock="real")
    assert "restarted as the port was opened" in upright("status", "--port", rig.port).out


@pytest.mark.parametrize("answers", ["some", "none"])
def test_stop_gets_through_while_another_program_reads(upright, emulated_rig, learned, monkeypatch, answers):
    rig = balancing(emulated_rig, learned, clock="real", speed=2)
    monkeypatch.setattr(stopping, "INSIST_S", 1.0)
    monkeypatch.setattr("firmware_bridge.link.client.SILENT_BOOT_S", 1.0)
    monkeypatch.setattr("firmware_bridge.link.transport.SLOW_BOOT_S", 1.0)
    with subprocess.Popen([sys.executable, "-c", MONITOR, rig.port], stdout=subprocess.PIPE) as monitor:
        try:
            monitor.stdout.readline()
            if answers == "none":
                rig.inject("babble")
            ran = upright("stop", "--port", rig.port)
        finally:
            monitor.kill()
    assert not rig.truth().motor_on[-1] and "cable" not in ran.out + ran.err
    if ran.status or answers == "none":
        assert ran.status == 1 and "another program" in ran.err and "MAY STILL BE ON" in ran.err
        assert sys.platform != "linux" or f"process {monitor.pid}" in ran.err
