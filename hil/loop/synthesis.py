"""`synth`: a problem and logs in, a run folder out, with no rig."""

import dataclasses
import os
import time
from collections.abc import Iterable
from pathlib import Path

import firmware_bridge
import hil
import offline
import rigs
from firmware_bridge import boards
from hil.progress import Progress, Watcher, unwatched
from hil.runs import run_folder
from hil.runs.run import Round, Run, Settings
from offline.errors import UprightError
from offline.log import Log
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
) -> Run:
    """`offline.synthesize` for a problem file or a shipped rig, with its results written to `out`."""
    watcher, path = progress or unwatched, rigs.find_rig(problem)
    written, text = offline.load_problem(path), read_text(path)
    adapted = written if board is None else boards.adapt_to_board(written, board)
    notes = [] if board is None else boards.describe_adaptation(written, adapted)
    read = read_logs(logs, adapted)
    with run_folder.claimed(out, adapted.name) as folder:
        if not force:
            run_folder.require_vacant(folder, "Add --force to replace them, or give another --out.")
        from offline.synthesis import certify  # slow to import, so bad input is refused first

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
        began = time.perf_counter()
        trusted, model = (fitted.trusted(adapted), fitted.model) if fitted else (adapted, adapted.model)
        certificate = certify(trusted, model, None, lambda step: watcher(Progress(None, "certifying", step)))
        only = Round(0, certificate, "fitted" if fitted else "prior", round(time.perf_counter() - began, 3))
        try:
            bundle = firmware_bridge.bundle_for(adapted, certificate)
        except UprightError as error:  # the certificate is a result even where no firmware can run its controller
            bundle = None
            notes.append(f"There is no {run_folder.BUNDLE_FILE}. {error}")

        run = Run(folder, "synth", adapted, Settings(board=board), notes=tuple(notes), given_logs=read, _fit=fitted)
        run_folder.start(run, text)
        only = dataclasses.replace(only, findings=fitted.check.findings if fitted else ())
        run = run_folder.publish(run_folder.add_round(run, only), bundle)
        if report:
            watcher(Progress(activity="writing the report"))
            hil.write_report(run)
    return run
