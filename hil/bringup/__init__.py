"""The bring-up check: link, loop rate, sensors and motor, judged through the serial port alone."""

from hil.bringup.check import check_rig
from hil.bringup.findings import Checkup, Finding
from hil.bringup.rest_test import require_sound_zero

__all__ = ["Checkup", "Finding", "check_rig", "require_sound_zero"]
