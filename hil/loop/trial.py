"""The trial: the rig goes out to the edge of the last certificate, which passes, is refuted, or gets a successor."""

from dataclasses import replace

import numpy as np

from firmware_bridge import Fault, RigFault, bundle_for
from firmware_bridge.bundles.trial import trial_bundle
from hil.loop.basis import Basis
from hil.loop.certifying import certify_next, proven_under
from hil.loop.checking import FAULT, check
from hil.loop.exploring import Exploration
from hil.loop.headroom import has_headroom
from hil.loop.on_the_rig import gather, get_ready
from hil.loop.session import Session
from hil.runs import run_folder
from hil.runs.measures import headline
from hil.runs.standing import is_covered, judged, standing
from offline.certificate import Certificate
from offline.errors import Refusal
from offline.learning import Finding
from offline.region import inner_set, volume
from offline.synthesis import with_recovery
from offline.synthesis.proving.reproving import squares_of

MOST_TRIALS = 3  # of certificates that were each to be the last
_AS_LARGE = 0.995  # of a region's volume: a smaller loss is not worth a note
_TIGHTER = 0.98  # of an ultimate bound: a smaller gain is not worth another recovery proof
_WORTH_A_SEARCH = 0.75  # of it: after a greater loss, another V may well do better


def try_out(session: Session) -> None:
    if len(session.trials) >= MOST_TRIALS:
        raise Refusal(f"{MOST_TRIALS} certificates in a row were no longer valid after their trial, so none is issued.")
    try:
        _go_to_the_edge(session)
    except RigFault as error:
        if error.fault != Fault.LEFT_REGION:
            raise
        session.update_last(findings=(Finding(FAULT, False, str(error)),))
        if session.last.trial is None:
            raise
    basis = check(session)
    if session.last.refuted:
        return
    if certificate := _survivor(session, basis):
        _pass(session, certificate, basis)
    else:
        certify_next(session)


def _go_to_the_edge(session: Session) -> None:
    last, run = session.last, session.run
    own = session.bundle(last.certificate)
    guarded = own if own.policy == "barrier" else bundle_for(run.problem, last.certificate, "barrier")
    bundle, seconds = trial_bundle(last.certificate, guarded)
    how = "out to its edge on each side" if bundle.band is None else "with all the input that its proof leaves"
    session.note(f"Trying this certificate on the rig, {how}.")
    get_ready(session, bundle)
    seconds += len(last.trial or ()) / session.client.rig.rate_hz  # one that was broken off is made again in full
    path, source = run_folder.trial_path(run.folder, last.number), f"the trial of round {last.number}"
    exploration = Exploration(session.client, replace(last, log=last.trial), path, source)
    gather(session, exploration, bundle, seconds, lambda done: replace(last, trial=done.log))


def _survivor(session: Session, basis: Basis) -> Certificate | None:
    """The trial is data too. The same V and controller, at the same level or lower, need no trial of their own."""
    old = session.last.certificate
    certificate: Certificate | None
    if is_covered(old, basis.run, basis.fitted):
        certificate = _tightened(session, basis) or old
    else:
        certificate = proven_under(session, basis, old, session.last.number)
    if certificate is None:
        return None
    if volume(certificate) < _WORTH_A_SEARCH * volume(old) and len(session.trials) < MOST_TRIALS:
        return None
    return standing([judged(certificate, basis.run, basis.fitted)], lambda *_: False)


def _tightened(session: Session, basis: Basis) -> Certificate | None:
    """The last certificate needs no headroom, and is not to pay for it in its ultimate bound."""
    old = session.last.certificate
    if not has_headroom(old.model, basis.fitted.model):
        return None
    again = proven_under(session, basis, old, session.last.number)
    if again is None or volume(again) < _AS_LARGE * volume(old):
        return None
    new_widths, old_widths = (np.ptp(inner_set(each), axis=1) for each in (again, squares_of(old) or old))
    return again if any(new_widths < _TIGHTER * old_widths) else None


def _pass(session: Session, certificate: Certificate, basis: Basis) -> None:
    if certificate is not session.last.certificate:
        certificate = with_recovery(certificate)
    passed = replace(session.last, certificate=certificate, tried=True, bench=basis.fitted.bench)
    if volume(certificate) < _AS_LARGE * volume(session.last.certificate):
        note = f"After the trial the data support only {headline(certificate)}, so the region was cut to that."
        passed = replace(passed, notes=(*passed.notes, note))
        session.note(note)
    session.run = run_folder.add_round(replace(session.run, rounds=session.run.rounds[:-1]), passed)
