"""What `verify` adds from the run beside a certificate: how far the data go, and whether they have refuted it."""

from pathlib import Path
from typing import Any

from hil.cli.sources import load_controller
from hil.runs import refutations, run_folder
from hil.units import units_of
from offline.errors import InputError, Refusal


def provenance(path: Path) -> tuple[dict[str, Any], list[str]]:
    """As JSON, and as lines. The proof is judged without the run, so a damaged one is only mentioned."""
    nothing = {"covered": None, "withdrawn": None}
    try:
        controller = load_controller(str(path))
    except InputError as error:
        return nothing, [f"The range that the data cover is unknown: {error}"]
    certificate, folder, record = controller.certificate, controller.folder, controller.record
    if not (certificate and folder and record and refutations.is_of_the_run(path, folder, record)):
        return nothing, ["This certificate is not in a run's folder, so the range that any data cover is unknown."]
    withdrawn = None
    try:
        refutations.require_standing(path, folder, record)
    except (Refusal, InputError) as error:
        withdrawn = str(error)
    entry, covered = record["rounds"][refutations.round_of(path, folder, record)], record.get("covered")
    units, told = units_of(certificate.model, certificate.angles), []
    try:
        starts = entry["recovery" if certificate.recovery else "reach_from_rest"] if covered else {}
        where = "in the region" if certificate.recovery else "in all"
        for name, unit in units.items():
            if covered and name in covered:
                seen, from_rest, widest = (
                    unit.show_reach(ranges[name]) for ranges in (covered, starts, entry["extent"])
                )
                told.append(
                    f"  The data cover {name} {seen}. The certificate covers {from_rest} from rest, and {widest} "
                    f"{where}."
                )
        was_tried = bool(entry.get("trial") and entry["trial"]["passed"])
    except (KeyError, TypeError, ValueError, IndexError):
        return nothing, [f"The range that the data cover is unknown: {folder / run_folder.RUN_FILE} is damaged."]
    if not told:
        told.append("  It records no data about the region." if "covered" in record else "  It records no range.")
    told.append(f"  This certificate {'passed its' if was_tried else 'has passed no'} trial on the rig.")
    lines = [f"From {folder / run_folder.RUN_FILE} (not part of the proof):", *told]
    return {"covered": covered, "withdrawn": withdrawn}, lines + ([f"WARNING: {withdrawn}"] if withdrawn else [])
