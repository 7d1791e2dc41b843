"""A second opinion on start-up, the vector table, SysTick and the serial interrupt: QEMU's STM32F405."""

import os
import re
import shutil
import subprocess

import pytest

from firmware_bridge.boards import adapt_to_board, build_image
from firmware_bridge.link.client import connect
from firmware_bridge.link.protocol import Fault


@pytest.mark.skipif(not shutil.which("qemu-system-arm") and os.environ.get("CI") != "true", reason="needs QEMU")
def test_the_image_boots_and_shakes_hands(rig_with, tmp_path):
    problem = adapt_to_board(rig_with().problem)
    image = build_image(problem).save(tmp_path)
    machine = ["-machine", "netduinoplus2", "-display", "none", "-monitor", "none", "-kernel", image]
    usarts = ["-serial", "null", "-serial", "pty"]
    command = ["qemu-system-arm", *machine, *usarts]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True) as qemu:
        try:
            with connect(re.search(r"/dev/\S+", qemu.stdout.readline())[0]) as client:
                client.require(problem)
                first = client.status()
                assert client.record(0.05).health.samples >= 25
                assert client.status().tick > first.tick
        finally:
            qemu.kill()
    assert first.fault == Fault.BOARD  # QEMU has no clock tree, and the firmware says so
