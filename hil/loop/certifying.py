"""Adds a round: searches for a certificate, and chooses the one that stands under the newest model."""

import contextlib
import functools
import time
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from hil.loop import messages
from hil.loop.basis import Basis
from hil.loop.checking import STANDING, newest_basis
from hil.loop.headroom import with_headroom
from hil.loop.session import Session
from hil.progress import Progress, certifying
from hil.runs import run_folder
from hil.runs.evidence import objections
from hil.runs.measures import headline
from hil.runs.run import Outcome, Round
from hil.runs.standing import is_covered, judged, standing
from offline.certificate import Certificate
from offline.errors import Refusal, UprightError
from offline.learning import Finding
from offline.problems.model import Model
from offline.problems.problem import Problem
from offline.region import volume
from offline.synthesis import Interrupted, certify, is_better, with_recovery
from offline.synthesis.proving.attempt import squares_serve
from offline.synthesis.proving.reproving import proven_again
from offline.synthesis.search.novelty import is_worth_a_search
from offline.synthesis.search.progress import Deadlines

_AS_LARGE = 0.995  # of a region's volume: after a greater loss, a search may win it back
_ALL_BUT_AS_LARGE = 0.999
_WORTH_ENDING_THE_TRIALS = 0.9  # of a region's volume, after a search with headroom


class Contradicted(Refusal):
    """By the logs before round 0, which no more data would fix."""


class _Choice(NamedTuple):
    certificate: Certificate
    outcome: Outcome
    notes: tuple[str, ...] = ()


def certify_next(session: Session) -> None:
    add_round(session, newest_basis(session), advise=False)


def add_round(session: Session, basis: Basis, advise: bool = True, needs_region: bool = False) -> None:
    """Without `advise`, a refusal is spared the slow search for a fix. With `needs_region`, a band will not do."""
    began, rounds = time.perf_counter(), basis.run.rounds
    bench = basis.fitted.bench
    if bench.measurements and not (rounds and bench.is_covered_by(rounds[-1].certificate)):
        session.note(messages.bench_table(bench))
    if kept := _without_a_search(session, basis):
        _adopt(session, basis, kept, began, "the data have hardly changed the model, so there was no search")
        return
    found: Certificate | Refusal
    try:
        problem, start = basis.fitted.trusted(basis.prior), rounds[-1].certificate if rounds else None
        found = certify(
            problem,
            basis.fitted.model,
            start,
            certifying(session.watcher, len(rounds)),
            advise=advise,
            needs_a_guard=needs_region,
            deadlines=_deadlines(session, basis),
        )
    except Refusal as refusal:
        found = refusal if rounds else Refusal(f"{refusal}{messages.unlike_synth(basis.run, basis.fitted)}")
    except Interrupted as interrupted:
        with contextlib.suppress(UprightError):  # the best certificate of a broken-off search may still be kept
            _adopt(session, basis, interrupted.certificate, began)
        raise
    if isinstance(found, Certificate) and not found.recovery and basis.run.settings.rounds:
        if not rounds:
            found = _proven_with_headroom(session, basis, found) or found
        elif rounds[-1].is_on_trial:
            found = _shaped_for_headroom(session, basis, found) or found
    _adopt(session, basis, found, began)


def _without_a_search(session: Session, basis: Basis) -> Certificate | None:
    """The last certificate, proven again if need be, where it stands and a search would gain next to nothing."""
    run, fitted = basis.run, basis.fitted
    if not run.rounds or session.last.refuted or session.last.is_on_trial or basis.prior.synthesis.time:
        return None
    old = session.last.certificate
    problem = fitted.trusted(basis.prior)
    if is_worth_a_search(problem, fitted.model, _last_searched(problem, run.rounds)):
        return None
    kept = old if is_covered(old, run, fitted) else _proven_with_headroom(session, basis, old)
    kept = kept or proven_under(session, basis, old, len(run.rounds))
    if kept is None or volume(kept) < _AS_LARGE * volume(old):
        return None
    return standing([judged(kept, run, fitted)], lambda *_: False)


def _proven_with_headroom(session: Session, basis: Basis, certificate: Certificate) -> Certificate | None:
    """None unless that costs next to nothing."""
    roomy = with_headroom(basis.fitted.model)
    if not roomy.is_uncertain or is_worth_a_search(basis.fitted.trusted(basis.prior), roomy, certificate):
        return None
    again = proven_under(session, basis, certificate, len(basis.run.rounds), roomy)
    return again if again and volume(again) >= _ALL_BUT_AS_LARGE * volume(certificate) else None


def _shaped_for_headroom(session: Session, basis: Basis, certificate: Certificate) -> Certificate | None:
    """A V that only just holds may hold at no level under the next trial's fit, and each new V needs a new trial."""
    problem, roomy = basis.fitted.trusted(basis.prior), with_headroom(basis.fitted.model)
    report, deadlines = certifying(session.watcher, len(basis.run.rounds)), _deadlines(session, basis)
    with contextlib.suppress(Refusal):
        found = certify(problem, roomy, certificate, report, advise=False, needs_a_guard=True, deadlines=deadlines)
        if squares_serve(found) and volume(found) >= _WORTH_ENDING_THE_TRIALS * volume(certificate):
            return found
    return None


def _deadlines(session: Session, basis: Basis) -> Deadlines:
    searches = max(basis.run.settings.rounds + 1 - len(basis.run.rounds), 1)
    return Deadlines.after(basis.prior.synthesis.time, session.began, searches)


def _last_searched(problem: Problem, rounds: Sequence[Round]) -> Certificate:
    """Small changes add up, so they count from the last search, even if that found nothing better."""
    searched = rounds[0].certificate
    for certificate in (each.certificate for each in rounds[1:]):
        if not _is_same_design(certificate, searched) or is_worth_a_search(problem, certificate.model, searched):
            searched = certificate
    return searched


def _is_same_design(one: Certificate, other: Certificate) -> bool:
    return (one.lyapunov, one.controller) == (other.lyapunov, other.controller)


def proven_under(
    session: Session, basis: Basis, old: Certificate, number: int, model: Model | None = None
) -> Certificate | None:
    """The same V and controller, proven for the newest model, or for this one."""
    session.watcher(Progress(number, "certifying", "proving the last region again"))
    with contextlib.suppress(Refusal):
        if again := proven_again(basis.fitted.trusted(basis.prior), model or basis.fitted.model, old):
            session.bundle(again)
            return again
    return None


def _adopt(
    session: Session,
    basis: Basis,
    found: Certificate | Refusal,
    began: float,
    why: str = "the new region was no better",
) -> None:
    """`why` the last certificate is kept, if it is."""
    run, fitted = basis.run, basis.fitted
    if not isinstance(found, Refusal):
        try:
            session.bundle(found)
        except Refusal as refusal:
            found = refusal if run.rounds else Refusal(messages.proven_but_not_runnable(found, refusal))
    certificate, outcome, notes = _successor(session, basis, found, why) if run.rounds else _first(basis, found)
    if not run.rounds or certificate is not run.rounds[-1].certificate:
        certificate = with_recovery(certificate)
    if run.rounds:
        session.unfaulted_status()  # a fault in the meantime would speak against the model
        if run.rounds[-1].is_on_trial:
            notes = (messages.fell_back(run.rounds[-1], certificate),)
    if fitted.trusted_limits:
        notes += (messages.lacks_a_force(certificate, fitted.trusted_limits),)
    new = Round(len(run.rounds), certificate, outcome, round(time.perf_counter() - began, 3), notes, bench=fitted.bench)
    session.run, session.prior = run_folder.add_round(replace(run, _fit=fitted), new), basis.prior
    session.note(notes[0] if notes else f"Certified {headline(certificate)}.")


def _first(basis: Basis, found: Certificate | Refusal) -> _Choice:
    if isinstance(found, Refusal):
        raise found
    if against := objections(found, basis.run, basis.fitted):
        raise Contradicted(f"{' '.join(against)} Only if something did disturb it, add --disturbed.")
    return _Choice(found, "fitted" if basis.run.first_logs else "prior")


def _successor(session: Session, basis: Basis, found: Certificate | Refusal, why: str) -> _Choice:
    """The certificate that stands under the newest model. If none does, the last one falls too, with a Refusal."""
    run, fitted, better = basis.run, basis.fitted, functools.partial(is_better, basis.prior)
    old, refuted = session.last.certificate, session.last.refuted
    if isinstance(found, Refusal) and refuted:
        raise found
    new, why = (None, str(found).rstrip(".")) if isinstance(found, Refusal) else (found, why)
    again = None
    if new and not refuted and _is_same_design(new, old) and volume(new) < volume(old) / _AS_LARGE:
        again, new = new, None
    candidates = [judged(new, run, fitted)] if new else []
    if candidates and candidates[0].objections:
        why = f"the newest model does not explain all the data. {' '.join(candidates[0].objections)}".rstrip(".")
    improves = bool(new and not refuted and better(new, old))
    if not refuted:
        # A sound fit often sticks out of the last one a little, which should not cost a better region.
        last = old if is_covered(old, run, fitted) else again
        last = last or (None if improves else proven_under(session, basis, old, len(run.rounds)))
        if last:
            candidates.insert(0, judged(last, run, fitted))

    chosen = standing(candidates, better)
    if chosen is None:
        message = f"No certificate agrees with all the data and is covered by the newest fit: {why}."
        if not refuted:
            session.update_last(findings=(*session.last.findings, Finding(STANDING, False, message)))
        raise Refusal(message)
    if chosen is new and (refuted or improves):
        return _Choice(chosen, "improved" if improves else "replaced")
    if chosen is old or (chosen is not new and volume(chosen) >= volume(old)):
        return _Choice(chosen, "kept", (messages.kept(why, proven_again=chosen is not old),))
    return _Choice(chosen, "replaced", (messages.REPLACED,))
