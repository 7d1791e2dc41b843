"""Running a rig under its certified controller, and checking what it does against the certificate."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import firmware_bridge
import offline
from hil.bringup.rest_test import require_sound_zero
from hil.loop.connection import require_no_fault
from hil.progress import Progress, Watcher
from offline.errors import InputError

if TYPE_CHECKING:
    from firmware_bridge import Bundle, Client, Recording, Status
    from offline.certificate import Certificate
    from offline.learning import Check
    from offline.problems.problem import Problem

MOST_SECONDS = 3600
LEFT_REGION = "The state left the certified region."


@dataclass(frozen=True)
class Balanced:
    status: Status
    recording: Recording
    check: Check | None  # None where the certificate was not at hand

    @property
    def contradiction(self) -> str:
        """What speaks against the certificate, if anything. Of the faults only the first does."""
        if self.status.fault == firmware_bridge.Fault.LEFT_REGION:
            return LEFT_REGION
        return " ".join(finding.message for finding in self.check.failures) if self.check else ""

    @property
    def trouble(self) -> str:
        if self.status.fault:
            return str(firmware_bridge.RigFault(self.status.fault))
        if found := self.contradiction:
            return f"The rig still runs, but it contradicts its certificate, so stop it. {found}"
        return ""


def prior_certificate(problem: Problem, watcher: Watcher) -> tuple[Certificate, Bundle]:
    """For an emulated rig, which starts with no controller."""
    watcher(Progress(note="No certificate was named, so one is proven from the prior."))
    certificate = offline.synthesize(problem, progress=lambda step: watcher(Progress(None, "certifying", step)))
    return certificate, firmware_bridge.make_bundle(certificate, problem.exploration.policy)


def balance(
    client: Client,
    problem: Problem | None,
    bundle: Bundle | None,
    certificate: Certificate | None,
    seconds: float,
    on: str,
    watcher: Watcher,
) -> Balanced:
    """Push the bundle if there is one, wait for the catch, and record. The rig goes on balancing afterwards."""
    if not 0 < seconds <= MOST_SECONDS:
        raise InputError(f"--seconds is {seconds:g}. Make it above 0 and at most {MOST_SECONDS}.")
    if on not in ("rig", "host"):
        raise InputError(f"--on is {on!r}. Use `rig` or `host`.")
    if on == "host" and bundle is None:
        raise InputError("--on host needs the controller here. Name a certificate or the folder of a run.")
    status = client.status()
    require_no_fault(status)
    controller = firmware_bridge.HostController(bundle) if bundle and on == "host" else None
    if bundle or status.bundle_crc is not None:  # else arming says that there is no controller
        require_sound_zero(client, problem, lambda text: watcher(Progress(note=text)))
    if bundle and (bundle.crc != status.bundle_crc or status.on_trial):
        client.push(bundle, progress=lambda now: watcher(Progress(None, "pushing", status=now)))

    def show(now: Status) -> None:
        watcher(Progress(None, "balancing" if now.running else "waiting", status=now))

    client.arm(progress=show)
    recording = client.run_on_host(controller, seconds, show) if controller else client.record(seconds, show)
    status = client.status()
    check = offline.check_log(certificate, recording.log) if certificate and not status.fault else None
    return Balanced(status, recording, check)
