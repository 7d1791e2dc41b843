"""Synthesis: from a problem and logs to a certificate that the exact checker has accepted."""

import warnings
from collections.abc import Iterable
from pathlib import Path
from time import monotonic

from offline.certificate import Certificate
from offline.checker.format2.taylor_model import TooCostly
from offline.errors import InputError, Refusal
from offline.log import Log
from offline.problems.equilibrium import unrest
from offline.problems.model import Model
from offline.problems.problem import Problem, with_time
from offline.problems.provable import require_provable
from offline.region import volume
from offline.synthesis.advice.symptoms import plain_refusal
from offline.synthesis.advice.trials import certificate_or_advice
from offline.synthesis.designs.numerics import numeric_context
from offline.synthesis.designs.setting import Setting, make_setting
from offline.synthesis.proving.attempt import attempt, merit_of, squares_serve
from offline.synthesis.recovery.alone import worth
from offline.synthesis.recovery.beside_squares import with_recovery as with_recovery
from offline.synthesis.recovery.own_law import prove_law
from offline.synthesis.search.merit import LEAST_GAIN
from offline.synthesis.search.progress import Deadlines, Progress
from offline.synthesis.search.progress import Interrupted as Interrupted


def synthesize(
    problem: Problem,
    logs: Iterable[Log | str | Path] = (),
    *,
    start: Certificate | None = None,
    progress: Progress | None = None,
    time: float | None = None,
) -> Certificate:
    """Learn from `logs`, then prove a controller and as large a safe region as can be found.

    `start` is an earlier certificate to search from. `progress` is called with a line of text at each step.
    `time` is about how many seconds the search and its proof may take. Ctrl-C ends a search too, and raises
    `Interrupted` with the best certificate so far. Raises Refusal if the logs refute the model,
    or if nothing can be certified.
    """
    if not isinstance(problem, Problem):
        raise InputError(f"synthesize: got a {type(problem).__name__}. Read a file with load_problem first.")
    problem, model = with_time(problem, time), problem.model
    began = monotonic()
    if logs:
        from offline.learning import fit

        fitted = fit(problem, logs)
        fitted.require_unrefuted()
        for warning in fitted.warnings:
            warnings.warn(warning, stacklevel=2)
        problem, model = fitted.trusted(problem), fitted.model
    deadlines = Deadlines.after(problem.synthesis.time, began)
    return completed(certify(problem, model, start, progress, deadlines=deadlines), progress)


def completed(certificate: Certificate, progress: Progress | None = None) -> Certificate:
    """`with_recovery`, but a Ctrl-C meanwhile raises `Interrupted` with the region that is proven already."""
    try:
        if progress and certificate.sampling and not certificate.recovery:
            progress("proving the recovery")
        return with_recovery(certificate)
    except KeyboardInterrupt:
        raise Interrupted(certificate) from None


def certify(
    problem: Problem,
    model: Model,
    start: Certificate | None = None,
    progress: Progress | None = None,
    advise: bool = True,
    *,
    needs_a_guard: bool = False,
    deadlines: Deadlines | None = None,
) -> Certificate:
    """`synthesize`, for a model that is already fitted. Without `advise`, a refusal tries no changes.

    A certificate that has sums of squares still lacks its recovery proof, which `with_recovery` adds. With
    `needs_a_guard`, no other is sought, since the recovery proof alone lets a rig explore only a narrow band.
    """
    report, deadlines = progress or (lambda line: None), deadlines or Deadlines.after(problem.synthesis.time)
    require_provable(problem)
    with numeric_context():
        try:
            setting = make_setting(problem, model)
        except TooCostly as error:
            raise InputError(f"{problem.source}: {error}") from None
        if problem.law:
            return prove_law(setting, report)
        _require_rest(setting)
        found = attempt(setting, start, report, deadlines, needs_a_guard)
        if found.certificate:
            return found.certificate
        if problem.inputs and (seconds := problem.synthesis.settle_seconds):
            raise Refusal(
                f"{problem.source}: no controller that settles in {seconds:g} s could be certified. Raise [synthesis] "
                "settle_seconds, or remove it to see whether anything else is in the way."
            )
        if not advise:
            raise Refusal(plain_refusal(setting, found))
        return certificate_or_advice(setting, found, report, deadlines)


def is_better(problem: Problem, new: Certificate, old: Certificate) -> bool:
    """Whether `new` is no smaller, and has more of what the search maximises. The proofs rank as in `attempt`."""
    if any(each.recovery and each.recovery.band is not None for each in (new, old)):
        if squares_serve(new) or squares_serve(old):
            return squares_serve(new)
        return worth(new) > worth(old) + LEAST_GAIN
    setting = make_setting(problem, new.model)
    return merit_of(setting, new) > merit_of(setting, old) + LEAST_GAIN and volume(new) >= volume(old)


def _require_rest(setting: Setting) -> None:
    """A proof with an inner set takes a rate at the equilibrium in as a bias. Any other has no place for it."""
    if not setting.has_inner_set and (found := unrest(setting.problem.model, setting.units)):
        raise InputError(
            f"{setting.problem.source}: [model] {found[0]}' is {found[1]:g} at the equilibrium, which is more than "
            "rounding at this model's scale. Give the state at which it rests in an [equilibrium] table."
        )
