"""The commands that make a run folder: `learn`, `synth` and `report`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import hil
from hil.cli import options
from hil.cli.live import watching
from hil.cli.output import Result, lines, table
from hil.command_text import command_text
from offline.errors import InputError

_MOST_STATES_SHOWN = 2  # in the table; the report and the JSON have them all
_Logs = Annotated[list[Path] | None, Option("--log", metavar="FILE", help="A log to learn from. Repeat it for more.")]
_Time = Annotated[
    float | None,
    Option(metavar="SECONDS", help="A time limit for the command. Within it, the search tries higher degrees."),
]


def learn(
    rig: options.Rig,
    port: options.Port = None,
    board: options.Board = None,
    logs: _Logs = None,
    rounds: Annotated[int | None, Option(metavar="N", help="How many times to explore. [default: 3]")] = None,
    seed: Annotated[int | None, Option(metavar="N", help="The same seed gives the same run. [default: 0]")] = None,
    out: options.RunFolder = None,
    seconds: Annotated[
        float | None, Option(metavar="S", help="How long to explore in each round. [default: the file's]")
    ] = None,
    on: options.On = None,
    plant: options.Plant = None,
    faults: options.Faults = None,
    widen: Annotated[bool, Option("--widen", help="If the data contradict the prior, widen it and go on.")] = False,
    disturbed: Annotated[
        bool, Option("--disturbed", help="Something pushed the machine in the logs before round 0.")
    ] = False,
    resume: Annotated[bool, Option("--resume", help="Go on with the run in --out, or the latest one.")] = False,
    time: _Time = None,
    force: options.Force = False,
    _json: options.Json = False,
) -> Result:
    """Learn a rig safely, and leave it with a proven controller."""
    try:
        with watching(emulated=port is None) as watcher:
            run = hil.learn(
                rig,
                logs=logs or (),
                rounds=rounds,
                seed=seed,
                out=out,
                port=port,
                board=board,
                on=on,
                seconds=seconds,
                plant=plant,
                faults=faults or (),
                widen=widen,
                disturbed=disturbed,
                resume=resume,
                force=force,
                progress=watcher,
                time=time,
            )
    except hil.RunStopped as stopped:
        return _closing(stopped.run, lines(str(stopped), _how_to_go_on(stopped.run)))
    return _closing(run)


def synth(
    problem: options.Problem,
    logs: _Logs = None,
    out: options.RunFolder = None,
    board: Annotated[
        str | None,
        Option("--board", metavar="BOARD", help="Cover a board: nucleo-f446re, or export for a sketch or C project."),
    ] = None,
    time: _Time = None,
    force: options.Force = False,
    _json: options.Json = False,
) -> Result:
    """Fit a model and prove a certificate, with no rig."""
    with watching() as watcher:
        run = hil.synth(problem, logs or (), out=out, board=board, force=force, progress=watcher, time=time)
    return _closing(run)


def report(
    folder: Annotated[Path, Argument(metavar="RUN", help="The folder of a run, finished or not.")],
    out: Annotated[Path | None, Option("--out", "-o", metavar="FILE", help="[default: RUN/report.html]")] = None,
    _json: options.Json = False,
) -> Result:
    """Write the HTML report of a run."""
    run = hil.load_run(folder.parent if folder.suffix == ".json" and folder.is_file() else folder)
    if not run.rounds:
        raise InputError(f"{folder}: its run has certified nothing yet. Go on with `upright learn --resume`.")
    path = hil.write_report(run, out / "report.html" if out and out.is_dir() else out)
    return Result({"report": str(path)}, f"Wrote {path}.")


def _closing(run: "hil.Run", error: str = "") -> Result:
    from hil.runs import run_folder
    from hil.runs.coverage import coverage
    from hil.runs.measures import figures, inner_warning

    names = {
        "certificate": run_folder.CERTIFICATE_FILE,
        "bundle": run_folder.BUNDLE_FILE,
        "report": run_folder.REPORT_FILE,
    }
    files = {key: str(run.folder / name) if (run.folder / name).exists() else None for key, name in names.items()}
    final = run.certificate
    result = {"level": final.level, "inner_level": final.inner_level, **figures(final).to_json()} if final else {}
    warning = inner_warning(final) if final else ""
    covered = coverage(run.problem, final, run.problem_path, run.rounds[-1].bench) if final else []
    text = lines(
        f"{run.problem.name}, on an emulated rig:" if run.emulated else f"{run.problem.name}:",
        _rounds_table(run),
        _explored_line(run),
        *(f"Round {each.number}: {note}" for each in run.rounds for note in each.notes),
        _bench_table(run),
        _parameters_line(run),
        *run.notes,
        *covered,
        f"WARNING: {warning}" if warning else "",
        f"Wrote {', '.join(filter(None, files.values()))}.",
    )
    data = {**run.to_json(), "folder": str(run.folder), **files, **result, "warnings": [warning] if warning else []}
    return Result({**data, "coverage": covered}, text, int(bool(error)), error)


def _explored_line(run: "hil.Run") -> str:
    from hil.runs.measures import figures, leading_state, range_text, release_text

    if not (final := run.certificate):
        return ""
    name = leading_state(final)
    if not (seen := range_text(final, run.covered, name)):
        return "This certificate was not tried on the rig, as no round explored." if run.kind == "learn" else ""
    tried = "The final certificate passed its trial on the rig. " if run.rounds[-1].tried else ""
    where = "in the region" if final.recovery else "in motion"
    return (
        f"{tried}The data cover {name} {seen}. The certificate covers {release_text(final, name)} from rest, and "
        f"{range_text(final, figures(final).extent, name)} {where}. Beyond the data, it rests on the model's form."
    )


def _bench_table(run: "hil.Run") -> str:
    from hil.loop.messages import bench_table

    bench = run.rounds[-1].bench
    return bench_table(bench) if bench and bench.measurements else ""


def _parameters_line(run: "hil.Run") -> str:
    if not (run.certificate and run.problem.model.deviations and run.fit):
        return ""
    known = [
        f"{each.name} = {each.value:.4g} +- {each.deviation:.2g}" for each in run.fit.parameters if each.identified
    ]
    others = [each.name for each in run.fit.parameters if not each.identified]
    sentences = [f"Learned: {', '.join(known)}."] if known else []
    if others:
        sentences.append(f"Not identified separately: {', '.join(others)}.")
        if slopes := [f"{each.name} = {each.value:.4g} +- {each.deviation:.2g}" for each in run.fit.slopes]:
            sentences.append(f"Together they give the linearisation {', '.join(slopes)}.")
    return " ".join(sentences)


def _rounds_table(run: "hil.Run") -> str:
    from hil.runs.log_parts import ranges
    from hil.runs.measures import (
        figures,
        inner_text,
        leading_state,
        pushed_state,
        range_text,
        recovery_text,
        release_text,
    )
    from hil.units import rates_of

    first, rates = run.rounds[0].certificate, rates_of(run.problem.model)
    limited = [name for name in first.states if name in run.problem.limits]
    states = list(dict.fromkeys((leading_state(first), *first.angles, *limited, *first.states)))
    if any(each.certificate.recovery for each in run.rounds):
        released = [name for name in states if name not in rates.values()][:_MOST_STATES_SHOWN]
        columns = [(f"{'Release' if name in rates else 'Start'}, {name}", release_text, name) for name in released]
        columns[1:1] = [(f"Push, {rate}", recovery_text, rate)] if (rate := pushed_state(first)) else []
    else:
        columns = [(f"{name} from rest", release_text, name) for name in states[:_MOST_STATES_SHOWN]]
    rows = [["Round", "Result", *(title for title, _, _ in columns), "Volume", f"Ultimate bound, {states[0]}"]]
    for each in run.rounds:
        certificate = each.certificate
        rows.append(
            [
                str(each.number),
                "REFUTED" if each.refuted else each.outcome,
                *(text(certificate, name) for _, text, name in columns),
                f"{figures(certificate).volume:.4g}",
                inner_text(certificate, states[0]),
            ]
        )
    if run.kind == "learn":
        rows[0] += [f"Explored, {states[0]}", "Samples"]
        for row, each in zip(rows[1:], run.rounds, strict=True):
            row += [range_text(first, ranges(each.logs, run.problem), states[0]), _samples(each)]
    return table(rows)


def _samples(each: "hil.Round") -> str:
    if each.log is None:
        return "" if each.trial is None else f"{len(each.trial)} (trial)"
    lost, gaps = (each.health["lost_samples"], each.health["gaps"]) if each.health else (0, 0)
    return f"{len(each.log)} (lost: {lost}, gaps: {gaps})" if lost or gaps else f"{len(each.log)}"


def _how_to_go_on(run: "hil.Run") -> str:
    resume = command_text("--out", run.folder, "--resume")
    if run.status != "refuted":
        return f"The data so far are kept. Once that is fixed, run this again with {resume}."
    causes = {finding.name for finding in run.rounds[-1].findings if not finding.ok}
    if "driver" in causes:
        return "Make that change in the rig file, and start a new run."
    if "range" in causes:
        return f"Make that change in the rig file and start a new run, or add {resume} to go on within those limits."
    widen = f"Fix the rig file and start a new run, or add {resume} --widen to go on with a wider prior."
    return widen if run.fit and run.fit.refuted else f"{widen} Only if something disturbed the rig, add {resume}."
