"""`synth`: a problem and logs in, a run folder out, with no rig."""

import dataclasses
import os
from collections.abc import Iterable
from pathlib import Path
from time import monotonic, perf_counter

import firmware_bridge
import hil
import offline
import rigs
from firmware_bridge import boards
from firmware_bridge.boards.adapt import EXPORT
from hil.progress import Progress, Watcher, certifying, unwatched
from hil.runs import run_folder
from hil.runs.run import Round, Run, Settings
from offline.certificate import Certificate
from offline.errors import UprightError
from offline.log import Log
from offline.problems.problem import with_time
from offline.problems.provable import require_provable
from offline.textfile import read_text


def read_logs(logs: Iterable[Log | str | Path], problem: offline.Problem) -> tuple[Log, ...]:
    sources = [logs] if isinstance(logs, Log | str | os.PathLike) else logs
    return tuple(log if isinstance(log, Log) else offline.read_log(log, problem) for log in sources)


def synth(
    problem: str | Path,
    logs: Iterable[Log | str | Path] = (),
    *,
    out: str | Path | None = None,
    board: str | None = None,
    force: bool = False,
    report: bool = True,
    progress: Watcher | None = None,
    time: float | None = None,
) -> Run:
    """`offline.synthesize` for a problem file or a shipped rig, with its results written to `out`.

    After a Ctrl-C the best certificate so far is written too, and then `offline.Interrupted` is raised.
    """
    watcher, path, started = progress or unwatched, rigs.find_rig(problem), monotonic()
    written, text = offline.load_problem(path), read_text(path)
    adapted = with_time(_as_it_runs_on(board, written), time)
    notes = [] if board is None else boards.describe_adaptation(written, adapted)
    require_provable(adapted)
    read = read_logs(logs, adapted)
    with run_folder.claimed(out, adapted.name) as folder:
        if not force:
            run_folder.require_vacant(folder, "Add --force to replace them, or give another --out.")
        from hil.jobs.settling import with_price_of_settling
        from hil.runs.beside import beside_a_design
        from hil.runs.coverage import with_emulated_noise
        from hil.runs.measures import headline
        from offline.synthesis import Interrupted, certify, completed  # slow to import, so it comes late
        from offline.synthesis.search.progress import Deadlines

        fitted = None
        if read:
            watcher(Progress(activity="fitting"))
            fitted = offline.fit(adapted, read)
            fitted.require_unrefuted()
            notes += [*fitted.unidentified, *(note for note in fitted.notes if note not in fitted.warnings)]
            notes += [
                f"Set aside {s.source}, {s.start:.2f} to {s.end:.2f} s: {s.reason}." for s in fitted.set_aside[:12]
            ]
            notes += [f"WARNING: {warning}" for warning in fitted.warnings]
        trusted, model = (fitted.trusted(adapted), fitted.model) if fitted else (adapted, adapted.model)
        trusted, on_noise = with_emulated_noise(trusted, path)
        notes += on_noise
        run = Run(folder, "synth", adapted, Settings(board=board), notes=tuple(notes), given_logs=read, _fit=fitted)
        began = perf_counter()
        try:
            deadlines = Deadlines.after(adapted.synthesis.time, started)
            certificate = certify(trusted, model, None, certifying(watcher, None), deadlines=deadlines)
            certificate = completed(certificate, certifying(watcher, None))
        except Interrupted as interrupted:
            run = dataclasses.replace(run, notes=(*run.notes, "The search was interrupted."))
            run = _written(run, text, fitted, interrupted.certificate, perf_counter() - began)
            interrupted.add_note(f"The best certificate so far, {headline(interrupted.certificate)}, is in {folder}.")
            raise
        seconds = perf_counter() - began
        beside = beside_a_design(trusted, certificate, lambda step: watcher(Progress(None, "comparing", step)))
        run = _written(dataclasses.replace(run, notes=(*beside, *run.notes)), text, fitted, certificate, seconds)
        run = with_price_of_settling(run, watcher)
        if report:
            watcher(Progress(activity="writing the report"))
            hil.write_report(run)
    return run


def _as_it_runs_on(board: str | None, problem: "offline.Problem") -> "offline.Problem":
    if board is None:
        return problem
    return boards.adapt_to_export(problem) if board == EXPORT else boards.adapt_to_board(problem, board)


def _written(run: Run, text: str, fitted: "offline.Fit | None", certificate: Certificate, seconds: float) -> Run:
    try:
        bundle = firmware_bridge.bundle_for(run.problem, certificate)
    except UprightError as error:  # the certificate is a result even where no firmware can run its controller
        bundle = None
        why = "Upright's firmware cannot run your own [controller]." if certificate.law else error
        run = dataclasses.replace(run, notes=(*run.notes, f"There is no {run_folder.BUNDLE_FILE}. {why}"))
    run_folder.start(run, text)
    findings = fitted.check.findings if fitted else ()
    only = Round(
        0,
        certificate,
        "fitted" if fitted else "prior",
        round(seconds, 3),
        findings=findings,
        bench=fitted.bench if fitted else None,
    )
    return run_folder.publish(run_folder.add_round(run, only), bundle)
