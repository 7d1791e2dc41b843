"""Algorithm 1: certify, push, explore, check, and again. The run on disk is up to date after every step."""

import contextlib
import functools
import time
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import offline
from firmware_bridge import Bundle, Client, Fault, Mode, RigFault, Status, make_bundle
from hil.bringup.rest_test import require_sound_zero
from hil.loop.exploring import Exploration, describe_health, rows_of
from hil.loop.reproving import proven_again
from hil.loop.shaking import Miswired, Shaking, why_not_shaken
from hil.loop.standing import Candidate, lies_within, standing
from hil.progress import Progress, Watcher
from hil.runs import run_folder
from hil.runs.measures import headline
from hil.runs.run import Outcome, Round, Run, prior_of
from offline.certificate import Certificate
from offline.errors import Refusal, UprightError
from offline.learning import Finding, Fit
from offline.log import Log
from offline.problems.model import Model
from offline.region import volume
from offline.synthesis import certify, is_better

MOST_WIDENINGS = 3  # for one log
_FAULT = "fault"  # the name of the finding that the rig itself made
_STANDING = "standing"  # the name of the finding that no certificate was left to stand
_HARDWARE_FINDINGS = ("rate", "estimation", "delay")  # no prior mends these
_RETIRED = "The actuator is off, and the rig has forgotten the controller."
_RECHECK = " A wrong zero or sign looks the same, so run `upright check` again before you change the model."
_LAST_MOMENTS_S = 0.25  # before a fault: a knock there says nothing of the sensors


class Loop:
    def __init__(self, run: Run, client: Client, watcher: Watcher) -> None:
        self.run, self._client, self._watcher = run, client, watcher
        self._prior = prior_of(run)
        self._bundles: dict[Certificate, Bundle] = {}
        self._pushed: Bundle | None = None
        # To resume a run that stopped at a contradiction is to say that something disturbed the rig.
        self._excused = len(run.rounds) - 1 if run.rounds and run.rounds[-1].refuted else None

    @property
    def _last(self) -> Round:
        return self.run.rounds[-1]

    def finish(self) -> Run:
        if not self.run.rounds:
            self._begin()
        while True:
            if self._last.log is not None or self._last.refuted:
                fitted = self._fit() if self._last.log is None else self._check()
                if self._last.refuted:
                    self._certify(*self._recover(fitted))
                elif self._last.explored:
                    self._certify(fitted)
            status = self._push()
            if self._last.number >= self.run.settings.rounds:
                return self._publish(status)
            self._explore()

    def end_early(self, error: BaseException) -> Run:
        """Leave the rig safe, and the reason on disk."""
        with contextlib.suppress(UprightError):
            if self._client.hold().mode == Mode.WAITING:
                self._client.stop()
        message = str(error) if isinstance(error, UprightError) else ""
        status = "interrupted" if isinstance(error, KeyboardInterrupt) else "stopped"
        if not self.run.rounds:
            return self.run if self.run.rest_log is None else self._save(status=status, message=message)
        if isinstance(error, RigFault) and error.fault == Fault.LEFT_REGION:
            self._update(findings=(Finding(_FAULT, False, message),))
        try:
            if self._last.log is not None and not self._last.explored and isinstance(error, UprightError):
                with contextlib.suppress(UprightError):
                    self._check()
        finally:  # even after a Ctrl-C in that check
            trouble = self._retire() if self._last.refuted else ""
        if self._last.refuted:
            return self._save(status="refuted", message=self._contradiction(message, trouble))
        return self._save(status=status, message=message)

    def _retire(self) -> str:
        """Switch the rig off, and make it forget its controller and its bring-up mark. Returns a warning on failure."""
        self._pushed, danger = None, "The actuator is perhaps STILL ON, and the rig"
        try:
            if not self._client.stop().running:
                danger = "The actuator is off, but the rig"
            self._client.forget()
            self._client.mark_checked(False)  # a wrong zero or sign looks like a wrong model
        except UprightError as error:
            return f"{danger} may STILL STORE the refuted controller: run `upright stop --forget`. {error}"
        return ""

    def _fit(self, logs: Sequence[Log] | None = None) -> Fit:
        logs = self.run.logs if logs is None else logs
        learns = self._prior.model.is_uncertain
        return offline.fit(self._prior, logs if learns else (), certificates=self.run.settings.rounds + 1)

    def _begin(self) -> None:
        """Add round 0, after learning at rest if that is asked for, needed, or was broken off."""
        run, asked = self.run, self.run.problem.exploration.from_rest
        if run.rested or asked is False or why_not_shaken(run.problem):
            self._certify(self._believed(self._fit()))
            return
        if not asked and run.rest_log is None:
            fitted = self._believed(self._fit())
            try:
                self._certify(fitted, advise=False)
                return
            except Refusal:
                known = "The prior and the logs give" if run.given_logs else "The prior alone gives"
                self._watcher(Progress(note=f"{known} no region that the rig can catch in."))
        self._certify(self._believed(self._learn_at_rest()))

    def _learn_at_rest(self) -> Fit:
        def fit(log: Log | None) -> Fit:
            return self._fit(self.run.given_logs if log is None else (*self.run.given_logs, log))

        def keep(log: Log | None) -> None:
            self.run = run_folder.set_rest_log(self.run, log)

        self._prior, self.run = self.run.problem, replace(self.run, first_widenings=0)  # they are for all the logs
        self._watcher(Progress(note="Learning at rest: the motor shakes the machine, gently at first. Keep clear."))
        try:
            fitted = Shaking(self._client, self._prior, fit, keep, self._watcher).run(
                self.run.rest_log, self.run.settings.seed
            )
        except Miswired:
            keep(None)
            raise
        self._save(rested=True)
        seconds = len(self.run.rest_log or ()) / self._client.rig.rate_hz
        self._watcher(Progress(note=f"Learned at rest from {seconds:.1f} s of shaking. The actuator is off."))
        return fitted

    def _believed(self, fitted: Fit) -> Fit:
        """The fit to the logs before round 0, under a wider prior if that is needed and allowed. Else Refusal."""
        if fitted.refuted and self.run.settings.widen and not fitted.check.has_slip:
            fitted, widenings = self._widened(fitted)
            if not fitted.refuted:
                self._note_widening("before round 0")
                self._save(first_widenings=self.run.first_widenings + widenings)
        if fitted.refuted:
            mend = "" if self.run.settings.widen or fitted.check.has_slip else " Or add --widen, to widen the prior."
            raise Refusal(" ".join(finding.message for finding in fitted.check.failures) + mend)
        for warning in fitted.warnings:
            self._watcher(Progress(note=f"WARNING: {warning}"))
        return fitted

    def _widened(self, fitted: Fit) -> tuple[Fit, int]:
        widenings = 0
        while fitted.refuted and widenings < MOST_WIDENINGS:
            self._prior, widenings = offline.widen_prior(self._prior, fitted), widenings + 1
            fitted = self._fit()
        return fitted, widenings

    def _note_widening(self, when: str) -> None:
        note = (
            f"The prior was widened {when}. It now depends on the data, so the stated confidence is only approximate."
        )
        self.run = replace(self.run, notes=tuple(dict.fromkeys((*self.run.notes, note))))
        self._note(note)

    def _certify(self, fitted: Fit, widenings: int = 0, advise: bool = True) -> None:
        """Add the next round. Without `advise`, a refusal is spared the slow search for a mend."""
        number, began = len(self.run.rounds), time.perf_counter()
        outcome: Outcome = "fitted" if self.run.first_logs else "prior"
        notes: tuple[str, ...] = ()
        if number:
            # Without --widen, only the user's word that the rig was disturbed gets a refuted round this far.
            disturbed = self._last.refuted and not self.run.settings.widen
            rounds = (*self.run.rounds[:-1], replace(self._last, widenings=widenings, disturbed=disturbed))
            certificate, outcome, notes = self._successor(fitted.model, rounds)
            _unfaulted(self._client.status())  # a fault in the meantime would speak against the model
            self.run = replace(self.run, rounds=rounds)
        else:
            certificate = self._search(fitted.model, None, advise)
        new = Round(number, certificate, outcome, round(time.perf_counter() - began, 3), notes)
        self.run = run_folder.add_round(replace(self.run, _fit=fitted), new)
        self._note(notes[0] if notes else f"Certified {headline(certificate)}.")

    def _search(self, model: Model, start: Certificate | None, advise: bool) -> Certificate:
        number = len(self.run.rounds)
        certificate = certify(
            self._prior, model, start, lambda step: self._watcher(Progress(number, "certifying", step)), advise=advise
        )
        self._bundle(certificate)
        return certificate

    def _successor(self, model: Model, rounds: Sequence[Round]) -> tuple[Certificate, Outcome, tuple[str, ...]]:
        """The certificate that stands under the newest model. If none does, the last one falls too, with a Refusal."""
        old, refuted, better = self._last.certificate, self._last.refuted, functools.partial(is_better, self._prior)

        def judged(certificate: Certificate) -> Candidate:
            return Candidate(certificate, _objections(certificate, rounds), lies_within(model, certificate.model))

        new, why = None, "the new region was no better"
        try:
            new = self._search(model, old, advise=refuted)
        except Refusal as refusal:
            if refuted:
                raise
            why = str(refusal).rstrip(".")
        candidates = [judged(new)] if new else []
        if candidates and candidates[0].objections:
            why = f"the newest model does not explain all the data. {' '.join(candidates[0].objections)}".rstrip(".")
        improves = bool(new and not refuted and better(new, old))
        if not refuted:
            candidates.insert(0, judged(old))
            # An honest fit often sticks out of the last one a little, which should not cost a better region.
            if not (candidates[0].covered or improves) and (again := self._proven_again(model, old)):
                candidates.insert(1, judged(again))

        chosen = standing(candidates, better)
        if chosen is None:
            message = f"No certificate agrees with all the data and is covered by the newest fit: {why}."
            if not refuted:
                self._update(findings=(*self._last.findings, Finding(_STANDING, False, message)))
            raise Refusal(message)
        if chosen is new and (refuted or improves):
            return chosen, "improved" if improves else "replaced", ()
        if chosen is old or (chosen is not new and volume(chosen) >= volume(old)):
            how = "still holds" if chosen is old else "was proven again under the newest model"
            return (
                chosen,
                "kept",
                (f"Nothing better was certified ({why}). The last certificate {how}, so it is kept.",),
            )
        note = f"The newest data no longer support the last certificate. Certified {headline(chosen)} in its place."
        return chosen, "replaced", (note,)

    def _proven_again(self, model: Model, old: Certificate) -> Certificate | None:
        self._watcher(Progress(len(self.run.rounds), "certifying", "proving the last region again"))
        with contextlib.suppress(Refusal):
            if again := proven_again(self._prior, model, old):
                self._bundle(again)
                return again
        return None

    def _bundle(self, certificate: Certificate) -> Bundle:
        if certificate not in self._bundles:
            self._bundles[certificate] = make_bundle(certificate, self.run.problem.exploration.policy)
        return self._bundles[certificate]

    def _push(self) -> Status:
        bundle = self._bundle(self._last.certificate)
        if bundle != self._pushed:
            self._client.push(bundle, progress=lambda status: self._show("pushing", status))
            self._pushed = bundle
        status = _unfaulted(self._client.status())
        if status.bundle_crc != bundle.crc or status.on_trial:
            raise Refusal("The rig did not keep the controller that was pushed.")
        return status

    def _explore(self) -> None:
        last, settings = self._last, self.run.settings
        require_sound_zero(self._client, self.run.problem, self._note)
        exploration = Exploration(self._client, last, run_folder.log_path(self.run.folder, last.number))
        try:
            exploration.run(
                self._bundle(last.certificate),
                settings.seconds or self.run.problem.exploration.seconds,
                settings.seed,
                settings.on,
                lambda status: self._show("exploring", status),
            )
        finally:
            self._save(rounds=(*self.run.rounds[:-1], exploration.result()), _fit=None)
        if self._last.log is None:
            raise Refusal("The rig explored, but no sample came. Check the link with `upright check`.")
        if self._last.health:
            self._note(f"Explored: {describe_health(self._last.health)}.")

    def _check(self) -> Fit:
        """The last log against its certificate, and all the logs against the prior."""
        last = self._last
        assert last.log is not None
        self._watcher(Progress(last.number, "checking the model"))
        fitted, lasting = self._fit(), [finding for finding in last.findings if finding.name in (_FAULT, _STANDING)]
        self.run = replace(self.run, _fit=fitted)
        self._update(
            findings=(*lasting, *offline.check_log(last.certificate, last.log).findings, *fitted.check.findings)
        )
        return fitted

    def _recover(self, fitted: Fit) -> tuple[Fit, int]:
        """A model that the data do not contradict, and how often the prior was widened for it. Else Refusal."""
        last, widen = self._last, self.run.settings.widen
        if not (widen or (last.number == self._excused and not fitted.refuted)):
            raise Refusal("")
        # Nothing proven stands behind the controller now, so it must not drive on, nor be what a trial reverts to.
        if self._retire():
            raise Refusal("")
        self._note(
            f"The data contradict this round's certificate. {_RETIRED} It stays off while a new one is sought. "
            f"{self._failures()}"
        )
        fitted, widenings = self._widened(fitted)
        if fitted.refuted:
            raise Refusal("No wider prior explains the data.")
        if not any(equation.windows for equation in fitted.equations):
            raise Refusal("There is too little data to learn a better model from.")
        if last.log is not None:
            self._require_sound_hardware(last, last.log, fitted)
        if widenings:
            self._note_widening(f"after round {last.number}")
        return fitted, widenings

    def _require_sound_hardware(self, last: Round, log: Log, fitted: Fit) -> None:
        tripped = any(finding.name == _FAULT for finding in last.findings)
        calm = rows_of(log, slice(-1 - round(_LAST_MOMENTS_S * self._client.rig.rate_hz * tripped)))
        again = offline.check_log(replace(last.certificate, model=fitted.model), calm)
        if failures := [finding.message for finding in again.failures if finding.name in _HARDWARE_FINDINGS]:
            raise Refusal(f"No prior mends this: {' '.join(failures)}")

    def _failures(self) -> str:
        return " ".join(finding.message for finding in self._last.findings if not finding.ok)

    def _contradiction(self, reason: str, trouble: str) -> str:
        failures, recheck = self._failures(), "" if self.run.emulated else _RECHECK
        return (
            f"The data of round {self._last.number} contradict the model, so exploring has stopped, and there is no "
            f"new certificate. {trouble or _RETIRED}{recheck} {failures} {'' if reason in failures else reason}"
        ).strip()

    def _publish(self, status: Status) -> Run:
        self.run = run_folder.publish(self.run, self._pushed)
        mode = "is balancing under it" if status.running else "is off"
        stored = "" if status.stored else " It stores it once its actuator is next off."
        self._note(f"The rig has confirmed the final controller, and {mode}.{stored}")
        return self.run

    def _update(self, **changes: Any) -> None:
        self._save(rounds=(*self.run.rounds[:-1], replace(self._last, **changes)))

    def _save(self, **changes: Any) -> Run:
        self.run = replace(self.run, **changes)
        return run_folder.save(self.run)

    def _show(self, activity: str, status: Status) -> None:
        self._watcher(Progress(self._last.number, activity, status=status))

    def _note(self, text: str) -> None:
        self._watcher(Progress(self._last.number if self.run.rounds else None, note=text))


def _objections(certificate: Certificate, rounds: Sequence[Round]) -> tuple[str, ...]:
    """Where a round's log breaks the certificate's band. A fit sets windows aside, but here only the user may."""
    return tuple(
        f"In round {each.number}, {finding.message}"
        for each in rounds
        if each.log is not None and not each.disturbed
        for finding in offline.check_log(certificate, each.log).failures
        if finding.name == "bound"  # the others concern the controller that the log ran under
    )


def _unfaulted(status: Status) -> Status:
    if status.fault:
        raise RigFault(status.fault)
    return status
