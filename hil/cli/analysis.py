"""The commands that judge data or a certificate: `fit`, `verify` and `validate`."""

import dataclasses
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import hil
import offline
from hil.cli import options
from hil.cli.output import Result, lines
from offline.errors import InputError


def fit(
    problem: options.Problem,
    logs: Annotated[list[Path] | None, Argument(metavar="LOG...", help="CSV, JSON, xlsx, .mat or NumPy files.")] = None,
    more_logs: Annotated[list[Path] | None, Option("--log", hidden=True)] = None,
    plot: Annotated[Path | None, Option(metavar="FILE", help="Draw the fit to a .png, .svg or .pdf file.")] = None,
    out: Annotated[Path | None, Option("--out", "-o", metavar="DIR", help="Write fit.json and fit.png there.")] = None,
    _json: options.Json = False,
) -> Result:
    """Learn the parameters and unknown terms from logs, and check the model."""
    from hil import report
    from hil.cli import fit_text, sources
    from hil.runs.json_text import json_text
    from offline.textfile import write_atomically

    stated, paths = sources.load_problem(problem), [*(logs or ()), *(more_logs or ())]
    if not paths:
        raise InputError("Name one or more logs after the problem: `upright fit PROBLEM LOG...`.")
    read = [offline.read_log(path, stated) for path in paths]
    fitted = offline.fit(stated, read)
    offered = None
    is_suspect = fitted.check.has_slip or fitted.check.causes or fitted.reversals
    if not is_suspect:  # a prior made for such data would hide what is wrong
        offered = offline.widen_prior(stated, fitted) if fitted.refuted else offline.fit_prior(stated, read)
    priors = (offered or stated).priors
    data = {**fitted.to_json(), "fitted_prior": {state: dataclasses.asdict(prior) for state, prior in priors.items()}}
    data["fitted_tolerances"] = fit_text.tolerances_of(offered or stated)
    pictures = [plot] if plot else []
    if out:
        pictures.append(out / "fit.png")
    for path in pictures:
        report.save_fit_plot(fitted, path, angles=stated.angles)
    if out:
        write_atomically(out / "fit.json", json_text(data, indent=1) + "\n")
    text = lines(
        str(fitted),
        *map(fit_text.chart, fitted.equations),
        fit_text.offer(offered, fitted.refuted) if offered else "",
        *([f"Drew {path}." for path in pictures] or ["Add --plot fit.png for a full picture."]),
    )
    error = " ".join(finding.message for finding in fitted.check.failures) or " ".join(fitted.warnings)
    return Result({**data, "plot": str(pictures[0]) if pictures else None}, text, int(bool(error)), error)


def verify(certificate: options.Certificate, _json: options.Json = False) -> Result:
    """Check a certificate's proof exactly, with no solver."""
    from hil.cli.provenance import provenance
    from hil.cli.sources import proof_path

    path = proof_path(certificate)
    verdict = offline.verify(path)
    data = {**verdict.to_json(), "certificate": str(path)}
    if not verdict:
        return Result(data, status=1, error=f"{path}: the proof is REJECTED: {verdict.reason}")
    proven = [f"  {line}" for line in verdict.proven]
    assumed = [f"  {line}" for line in verdict.assumed]
    from_the_run, told = provenance(path)
    text = lines(f"{path}: the proof holds.", "Proven:", *proven, "Assumed:", *assumed, *told)
    return Result({**data, **from_the_run}, text)


def validate(
    certificate: options.Certificate,
    rig: Annotated[
        str | None, Argument(metavar="[RIG]", help="The rig whose [plant] is the truth. [default: the run's]")
    ] = None,
    starts: Annotated[int, Option(metavar="N", help="How many states to start from.")] = 4096,
    seed: options.Seed = 0,
    board: options.Board = None,
    _json: options.Json = False,
) -> Result:
    """Try to break a certificate by simulating the true plant."""
    import rigs
    from firmware_bridge import boards
    from hil.cli.sources import load_controller, proof_path

    path = proof_path(certificate)
    controller = load_controller(str(path))
    problem = controller.problem(rig)
    problem = problem if board is None else boards.adapt_to_board(problem, board)
    truth = dataclasses.replace(rigs.load_rig(problem.source), problem=problem)
    validation = hil.validate(controller.certificate or path, truth, starts=starts, seed=seed)
    error = "" if validation.ok else f"{controller.path}: does not hold on the plant of {problem.source}."
    return Result(validation.to_json(), validation.summary(), int(not validation.ok), error)
