"""What a run's folder knows against the controllers that lie in it."""

import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from hil.runs import run_folder
from offline.errors import Refusal

IN_USE = "in use"  # the name of a finding that `upright run` made, outside the learning loop
DISTURBED_HINT = "Only if something disturbed the rig, `upright run` with --disturbed sets that aside."


def require_unrefuted(path: Path, folder: Path, record: Mapping[str, Any]) -> None:
    """A refuted round takes the earlier ones with it, since their models rest on the same prior."""
    standing = list(enumerate(record["rounds"]))[round_of(path, folder, record) :]
    for number, entry in reversed(standing):
        failures = [finding for finding in entry["findings"] if not finding["ok"]]
        if failures and all(finding["name"] == IN_USE for finding in failures):
            raise Refusal(f"{path}: {failures[-1]['message']} {DISTURBED_HINT}")
        if entry["refuted"]:
            raise Refusal(f"{path}: the data of round {number} refuted the model that it is proven on.")


def require_standing(path: Path, folder: Path, record: Mapping[str, Any]) -> None:
    """Any but a finished run's last certificate has yet to pass the rule of which one stands, against all the data."""
    require_unrefuted(path, folder, record)
    number = round_of(path, folder, record)
    last = len(record["rounds"]) - 1
    if number > last or (number == last and record["status"] == "finished"):
        return
    from hil.runs.standing import judged  # slow to import

    run = run_folder.load_run(folder)
    candidate = judged(run.rounds[number].certificate, run, run.fit)
    if candidate.objections or not candidate.covered:
        why = " ".join(candidate.objections) or "The newest fit allows plants that it is not proven for."
        instead = f"Name {folder}, for its final one." if run.certificate else "Finish the run with `learn --resume`."
        raise Refusal(f"{path}: the later data of its run no longer support this certificate. {why} {instead}")


def record_contradiction(path: Path, folder: Path, message: str) -> None:
    def add(record: dict[str, Any]) -> None:
        for entry in record["rounds"][round_of(path, folder, record) :][:1]:
            entry["findings"].append({"name": IN_USE, "ok": False, "message": message})

    _amend(folder, add)


def set_aside(path: Path, folder: Path) -> None:
    """What `upright run` found against this controller becomes a note. What `learn` found stays."""

    def excuse(record: dict[str, Any]) -> None:
        for entry in record["rounds"][round_of(path, folder, record) :]:
            excused = [finding for finding in entry["findings"] if finding["name"] == IN_USE]
            entry["notes"] += [f"Set aside as a disturbance: {finding['message']}" for finding in excused]
            entry["findings"] = [finding for finding in entry["findings"] if finding not in excused]

    _amend(folder, excuse)


def _amend(folder: Path, change: Callable[[dict[str, Any]], None]) -> None:
    with run_folder.claimed(folder, folder.name):
        record = run_folder.read_record(folder)
        change(record)
        for entry in record["rounds"]:
            entry["refuted"] = not all(finding["ok"] for finding in entry["findings"])
        run_folder.write_record(folder, record)


def is_of_the_run(path: Path, folder: Path, record: Mapping[str, Any]) -> bool:
    return any(_holds(folder, number, path) for number in range(len(record["rounds"])))


def _holds(folder: Path, number: int, path: Path) -> bool:
    own = run_folder.round_folder(folder, number) / run_folder.CERTIFICATE_FILE
    return own.is_file() and path.is_file() and own.read_bytes() == path.read_bytes()


def round_of(path: Path, folder: Path, record: Mapping[str, Any]) -> int:
    """The last round that has this very certificate; else the one whose folder holds the file; else the last."""
    for number in reversed(range(len(record["rounds"]))):
        if _holds(folder, number, path):
            return number
    placed = run_folder.round_number(Path(os.path.abspath(path)).parent)
    return max(len(record["rounds"]) - 1, 0) if placed is None else placed
