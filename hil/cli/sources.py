"""What an argument names: a rig, a certificate, a bundle, or the run folder that holds them."""

from __future__ import annotations

import contextlib
import os
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import firmware_bridge
import offline
import rigs
from firmware_bridge.boards.adapt import adapted_as
from hil.command_text import command_text
from hil.runs import refutations, run_folder
from hil.runs.run import PROBLEM_FILE
from offline.errors import InputError, Refusal, UprightError

if TYPE_CHECKING:
    from firmware_bridge.bundles.bundle import Bundle
    from firmware_bridge.link.client import Client
    from firmware_bridge.machine.rig_config import RigConfig
    from offline.certificate import Certificate
    from offline.problems.problem import Problem


def load_problem(name: str) -> Problem:
    return offline.load_problem(rigs.find_rig(name))


def certificate_path(name: str) -> Path:
    path = Path(name)
    if not os.path.isdir(path):
        if path.suffix.lower() == ".toml" or (name in rigs.shipped_rigs() and not os.path.exists(path)):
            raise InputError(
                f"{name}: is a rig or a problem, not a certificate. Name a certificate.json, or the folder that "
                "`upright learn` or `upright synth` wrote."
            )
        return path
    if (path / run_folder.CERTIFICATE_FILE).exists():
        return path / run_folder.CERTIFICATE_FILE
    if not (path / run_folder.RUN_FILE).exists():
        raise InputError(f"{path}: holds no {run_folder.CERTIFICATE_FILE}. Name a certificate, or the folder of a run.")
    raise Refusal(
        f"{path}: its run did not finish ({run_folder.read_record(path)['status']}), so it has no final certificate. "
        "Finish it with `upright learn --resume`, or name the certificate of one round."
    )


def proof_path(name: str) -> Path:
    """`certificate_path`, for a command that a bundle is of no use to."""
    if _is_bundle(path := certificate_path(name)):
        raise InputError(f"{name}: is a controller bundle, and holds no proof. Name the certificate behind it.")
    return path


def rig_and_controller(*names: str | None) -> tuple[str | None, str | None]:
    """They may come in either order."""
    given = [name for name in names if name is not None]
    controllers = [name for name in given if _is_controller(name)]
    rig_names = [name for name in given if not _is_controller(name)]
    if len(controllers) > 1 or len(rig_names) > 1:
        for name in rig_names:
            rigs.find_rig(name)
        raise InputError(f"{' and '.join(given)}: give one rig, and one certificate, controller.bin or run folder.")
    return next(iter(rig_names), None), next(iter(controllers), None)


def _is_controller(name: str) -> bool:
    path = Path(name)
    if os.path.isdir(path):
        is_run = any((path / file).exists() for file in (run_folder.RUN_FILE, run_folder.CERTIFICATE_FILE))
        return is_run or name not in rigs.shipped_rigs()
    if path.suffix.lower() in (".json", ".bin", ".toml") or not os.path.isfile(path):
        return path.suffix.lower() in (".json", ".bin")
    return _is_bundle(path) or _head(path).lstrip().startswith(b"{")


def _head(path: Path) -> bytes:
    with open(path, "rb") as file:
        return file.read(64)


def _is_bundle(path: Path) -> bool:
    from firmware_bridge.bundles.layout import MAGIC

    return path.suffix.lower() == ".bin" or (os.path.isfile(path) and _head(path).startswith(MAGIC))


@dataclass(frozen=True)
class Controller:
    """A certificate or a bundle, with the run that it came from if that is beside it."""

    path: Path
    certificate: Certificate | None
    folder: Path | None
    record: dict[str, Any] | None

    def own_problem(self) -> Problem | None:
        """That of its run, or the shipped rig whose name it bears."""
        if self.folder and self.record:
            return run_folder.problem_of(self.folder, self.record)
        if self.certificate and self.certificate.name in rigs.shipped_rigs():
            return load_problem(self.certificate.name)
        return None

    def problem(self, rig: str | None) -> Problem:
        """The named rig with the board and delay of the controller's run, or else the controller's own."""
        problem = self.own_problem() if rig is None else load_problem(rig)
        if problem is None:
            raise InputError(f"{self.path}: does not say which rig it is for. Name the rig file after it.")
        adaptation = self.record and self.record["adaptation"]
        if rig is not None and adaptation and problem.hardware and self.record:
            on_host = self.record["settings"]["on"] == "host"
            problem = adapted_as(problem, adaptation["to"], adaptation["delay_ticks"] if on_host else None)
        return problem

    def bundle(self, policy: str | None = None, rig: str | None = None) -> Bundle:
        """Refused where the proof fails, or the run's own data have since spoken against it.

        It has a swing-up if the named `rig` asks for one, or with none named, the controller's own rig.
        """
        if self.folder and self.record:
            refutations.require_standing(self.path, self.folder, self.record)
        if self.certificate is None:
            return firmware_bridge.load_bundle(self.path)
        if not (verdict := offline.verify(self.certificate)):
            raise Refusal(f"{self.path}: its proof is rejected, so no controller is made from it: {verdict.reason}")
        own = self.own_problem()
        bundle = firmware_bridge.make_bundle(self.certificate, policy or (own.exploration.policy if own else "barrier"))
        problem = own if rig is None else self.problem(rig)
        if problem and problem.exploration.swing_up and problem.hardware:
            return _swinging(bundle, problem, self.certificate)
        return bundle


def _swinging(bundle: Bundle, problem: Problem, certificate: Certificate) -> Bundle:
    """For the board that the certificate is for. If there is none, `require_covered` will say why."""
    from firmware_bridge.boards.adapt import adaptations
    from firmware_bridge.bundles.swing_plan import with_swing
    from firmware_bridge.machine.rig_config import rig_config

    for adapted in (problem, *adaptations(problem)):
        if not bundle.mismatch(rig_config(adapted)):
            return with_swing(bundle, adapted, certificate)
    return bundle


def require_covered(
    rig: RigConfig, problem: Problem | None, controller: Controller | None, bundle: Bundle | None
) -> None:
    """Refuse a controller that is not proven for this firmware and rig file. None is the one that the rig stores."""
    from firmware_bridge.bundles.coverage import uncovered

    reasons = "; ".join(uncovered(rig, problem, bundle, controller.certificate if controller else None))
    if not reasons:
        return
    where = f"the rig of {problem.source}" if problem else "this rig"
    if controller is None:
        raise InputError(
            f"The stored controller may not suit {where}: {reasons}. Name a certificate that was made from this "
            "file, or flash the rig with the file."
        )
    board = problem.hardware.adapted_to if problem and problem.hardware else None
    raise InputError(
        f"{controller.path}: does not cover {where}: {reasons}. Certify again from the rig's file, with "
        f"`upright learn --port`, or `upright synth{f' --board {board}' if board else ''}`."
    )


def load_controller(name: str) -> Controller:
    path = certificate_path(name)
    certificate = None if _is_bundle(path) else offline.load_certificate(path)
    folder = Path(os.path.abspath(path)).parent
    folder = folder if run_folder.round_number(folder) is None else folder.parent
    if all((folder / file).is_file() for file in (run_folder.RUN_FILE, PROBLEM_FILE)):
        return Controller(path, certificate, folder, run_folder.read_record(folder))
    return Controller(path, certificate, None, None)


def remember_contradiction(client: Client, controller: Controller | None, port: str | None, found: str) -> str:
    """Put a contradiction on record, and say what still stands in the way of arming that controller again."""
    stored = f" The rig still stores it: `upright stop --forget --port {command_text(port)}` drops it." if port else ""
    with contextlib.suppress(UprightError):  # the contradiction must be recorded even if the rig has gone
        client.mark_checked(False)  # a wrong zero or sign looks like a wrong model
        stored += " It no longer counts as checked: run `upright check` again." if port else ""
    if not (controller and controller.folder):
        return f"The controller is in no run's folder, so this is not recorded.{stored}"
    rig = f"The rig on {port}" if port else "An emulated rig"
    try:
        refutations.record_contradiction(controller.path, controller.folder, f"{rig} contradicted it in use. {found}")
    except (InputError, OSError) as error:
        return f"This could NOT be recorded, so nothing refuses the controller next time ({error}).{stored}"
    return f"This is recorded in {controller.folder}, and the controller is refused from now on.{stored}"
