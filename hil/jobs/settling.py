"""Says what `[synthesis] settle_seconds` has cost, which takes one more search without it."""

from dataclasses import replace

from hil.progress import Progress, Watcher
from hil.runs import run_folder
from hil.runs.coverage import with_emulated_noise
from hil.runs.measures import figures, headline, seconds_text
from hil.runs.run import Run, prior_of
from offline.certificate import Certificate
from offline.errors import Refusal
from offline.problems.problem import Problem
from offline.response import is_linearisable, settling_seconds
from offline.synthesis import certify, with_recovery

_OPENING = "The loop settles in "


def with_price_of_settling(run: Run, watcher: Watcher) -> Run:
    """The run with a note, and saved, if it has a certificate and its file asks for a settling time."""
    asked, certificate = run.problem.synthesis.settle_seconds, run.certificate
    if not (asked and certificate and is_linearisable(certificate)):
        return run
    watcher(Progress(activity="finding what settle_seconds costs"))
    problem = run.fit.trusted(prior_of(run)) if run.fit else run.problem
    if run.kind == "synth":
        problem, _ = with_emulated_noise(problem, run.problem_path)
    seconds = settling_seconds(certificate)
    verdict = "within" if seconds <= asked else "which MISSES"
    note = f"{_OPENING}{seconds_text(seconds)}, {verdict} settle_seconds = {asked:g}. {_price(problem, certificate)}"
    notes = (*(each for each in run.notes if not each.startswith(_OPENING)), note)
    return run_folder.save(replace(run, notes=notes))


def _price(problem: Problem, certificate: Certificate) -> str:
    unhurried = replace(problem, synthesis=replace(problem.synthesis, settle_seconds=None))
    # A search from the hurried design would stay near it. One with a band only tells that sums of squares have failed.
    start = certificate if certificate.recovery and certificate.recovery.band is not None else None
    try:
        other = with_recovery(certify(unhurried, certificate.model, start, advise=False))
    except Refusal:
        return "A search without that key found nothing."
    share = figures(certificate).volume / figures(other).volume
    cost = f"That costs {1 - share:.0%} of the region's volume" if share < 0.995 else "That costs no volume"
    seconds = seconds_text(settling_seconds(other))
    return f"{cost}: without it, the search reaches {headline(other)}, and settles in {seconds}."
