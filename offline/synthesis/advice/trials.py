"""Why nothing could be certified, and one change that was tried and passes.

Each possible cause has a ladder of changes, from mild to drastic. All the mild ones come first, and only the causes
that helped climb further. What a change does is estimated on the design that failed, which takes no search. Where that
is promising, it gets a trial: a short search from scratch, and the exact check.
"""

import contextlib
import time
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from offline.certificate import Certificate
from offline.errors import Refusal, UprightError
from offline.problems.changes import Change
from offline.problems.model import Model
from offline.problems.problem import Problem
from offline.synthesis.advice.authority import too_weak
from offline.synthesis.advice.causes import FACTORS, Cause, causes_of
from offline.synthesis.advice.symptoms import percent, plain_refusal, refusal, symptom, withstood
from offline.synthesis.designs.setting import Setting, make_setting
from offline.synthesis.proving.attempt import Attempt, attempt, squares_apply
from offline.synthesis.search.progress import Deadlines, Interrupted, Notice, Progress, TimeIsUp, Trying
from offline.synthesis.search.start import HOPELESS_AT_ANY_DEGREE, share_withstood

MOST_TRIALS = 18
BUDGET_S = 30.0  # unless --time sets one
_TRIAL_STEPS = 6
_PROMISING = 0.6  # of the disturbances, by estimate: a search that reshapes the design can make up the rest
_LEAST_HELP = 1.15  # times the share that was withstood: two searches of nearly one problem differ by less
_STIFFNESS = 5  # a mode is stiff if it decays within so many ticks, and so many times as fast as any grows
_TOO_STIFF = (
    "The model is stiff: one mode decays within a few ticks, as with strong back-EMF. The proof is weak for such a "
    "machine when its velocities are estimated, so this does not show that it cannot be balanced."
)

Search = Callable[[Problem, Model, Deadlines], Attempt]


@dataclass(frozen=True)
class _Option:
    cause: Cause
    factor: int
    change: Change
    severity: float  # by estimate, or by its trial
    trial: Attempt | None = None


def quiet_search(problem: Problem, model: Model, deadlines: Deadlines) -> Attempt:
    return attempt(make_setting(problem, model), None, lambda line: None, deadlines)


def certificate_or_advice(
    setting: Setting, failed: Attempt, report: Progress, deadlines: Deadlines, search: Search = quiet_search
) -> Certificate:
    """Raises Refusal with the advice, unless a short search certifies the problem as it stands.

    A Ctrl-C gets a note of all that is known by then.
    """
    if cause := too_weak(setting):
        raise Refusal(refusal(setting, cause))
    causes = causes_of(setting, bool(failed.nearest and not failed.nearest.setting.hardware))
    if failed.is_cut_short or not causes:
        raise Refusal(plain_refusal(setting, failed))
    end = deadlines.first_region if setting.problem.synthesis.time else time.monotonic() + BUDGET_S
    options = _Options(setting, failed, search, report, end)
    try:
        report(Notice(f"No region was found: {symptom(setting, failed.severity)} Looking for a change that helps."))
        with contextlib.suppress(TimeIsUp):
            if certificate := options.unchanged():
                return certificate
            options.climb(causes)
    except KeyboardInterrupt as interrupt:
        interrupt.add_note(options.advice())
        raise
    raise Refusal(options.advice())


class _Options:
    """The changes that have been estimated or tried so far."""

    def __init__(self, setting: Setting, failed: Attempt, search: Search, report: Progress, end: float) -> None:
        self._setting, self._failed, self._search, self._report, self._end = setting, failed, search, report, end
        self._known: dict[str, _Option] = {}
        self._passed: _Option | None = None
        self._trials, self._before, self._estimate_before, self._is_complete = 0, failed.severity, 0.0, False

    def unchanged(self) -> Certificate | None:
        """A search that all but held may have gone astray, where a short one does not."""
        if not squares_apply(self._setting):
            return None
        if self._failed.nearest:
            self._estimate_before = share_withstood(self._failed.nearest, self._setting)
        if self._estimate_before and self._failed.severity < _PROMISING:
            return None
        trial = self._trial(_short_search(self._setting))
        self._before = max(self._before, trial.severity) if trial.severity < 1 else self._before
        return trial.certificate

    def climb(self, causes: list[Cause]) -> None:
        for factor in FACTORS:
            options = []
            for cause in causes:
                if option := self._judged(cause, factor):
                    if self._passed:
                        self._narrow(option)
                        return
                    options.append(option)
            causes = [option.cause for option in list(filter(self._helps, options)) or options]
        best = max(self._known.values(), key=lambda option: option.severity, default=None)
        if best and not best.trial and self._helps(best):  # no advice rests on an estimate
            self._tried(best)
        self._is_complete = True

    def advice(self) -> str:
        setting, severity = self._setting, self._failed.severity
        if passed := self._passed:
            return refusal(
                setting,
                f"{passed.cause.complaint}. {withstood(severity)}This change was tried, and gives a certificate: "
                f"{passed.change.text}. {passed.cause.caveat}".rstrip(),
            )
        verdict = f"{symptom(setting, severity)} No single change that was tried gives a certificate"
        unfinished = "" if self._is_complete else " The search for one was cut short, and --time sets how long it has."
        came_near = any(option.severity >= HOPELESS_AT_ANY_DEGREE for option in self._known.values())
        if self._is_complete and not came_near and _is_stiff(setting):
            return refusal(setting, f"{verdict}, and none came near. {_TOO_STIFF}")
        helpful = [option for option in self._known.values() if option.trial and self._helps(option)]
        untried = [option for option in self._known.values() if not option.trial and self._helps(option)]
        if untried and not (helpful or self._is_complete):
            likeliest = max(untried, key=lambda option: option.severity).change.text
            return refusal(setting, f"{verdict}.{unfinished} By an estimate alone, this would help: {likeliest}.")
        if not helpful:
            return refusal(setting, f"{verdict}{', and none helped' if self._is_complete else ''}.{unfinished}")
        best = max(helpful, key=lambda option: option.severity)
        share = best.severity
        result = f"a design withstands {percent(share)}" if share < 1 else "a design was found, but not its proof"
        return refusal(
            setting,
            f"{verdict}.{unfinished} This one helped most: {best.change.text}. With it {result}, so "
            f"{best.cause.complaint}. Make that change, and run again to find the next cause.",
        )

    def _helps(self, option: _Option) -> bool:
        return option.severity > _LEAST_HELP * self._before

    def _narrow(self, passed: _Option) -> None:
        """Of several limits or sensors, one is often enough."""
        for name in passed.cause.names:
            change = passed.cause.change([name], passed.factor)
            if change and change.text not in self._known and self._passed is passed:
                self._tried(replace(passed, change=change))

    def _judged(self, cause: Cause, factor: int) -> _Option | None:
        """By estimate, or by a trial where that is promising or there is none."""
        change = cause.change(cause.names, factor)
        if not change or change.text in self._known or self._trials >= MOST_TRIALS:
            return None
        self._require_time()
        estimate = self._estimate(change)
        option = self._known[change.text] = _Option(cause, factor, change, estimate or 0.0)
        is_promising = estimate is None or (estimate >= _PROMISING and (estimate >= 1 or self._helps(option)))
        return self._tried(option) if is_promising else option

    def _estimate(self, change: Change) -> float | None:
        """The failed design, at its best size, gains by the same factor as one that a search has shaped would."""
        if not (self._failed.nearest and self._estimate_before) or self._setting.problem.synthesis.lyapunov:
            return None
        self._report(Trying(f"looking for a change that passes, by estimate: {change.text}"))
        try:
            share = share_withstood(self._failed.nearest, make_setting(change.problem, change.model))
        except UprightError:  # the change made a problem that is refused outright
            return 0.0
        return 1.0 if share == 1 > self._estimate_before else self._failed.severity * share / self._estimate_before

    def _tried(self, option: _Option) -> _Option:
        trial = self._trial(option.change)
        option = self._known[option.change.text] = replace(option, severity=trial.severity, trial=trial)
        if trial.certificate:
            self._passed = option
        return option

    def _trial(self, change: Change) -> Attempt:
        self._require_time()
        self._trials += 1
        self._report(Trying(f"looking for a change that passes, trial {self._trials}: {change.text}"))
        try:
            trial = self._search(_shortened(change.problem), change.model, Deadlines(first_region=self._end))
        except Interrupted:  # its certificate is for the changed problem, and not for the user's
            raise KeyboardInterrupt from None
        except UprightError:
            return Attempt(None, 0.0)
        if trial.is_cut_short and not trial.certificate:
            raise TimeIsUp
        return trial

    def _require_time(self) -> None:
        if time.monotonic() > self._end:
            raise TimeIsUp


def _is_stiff(setting: Setting) -> bool:
    """And has velocities that are estimated."""
    if not (setting.hardware and any(encoder.velocity is not None for encoder in setting.encoders)):
        return False
    rates = np.linalg.eigvals(setting.linearization[0]).real
    return bool(-rates.min() > max(setting.hardware.rate_hz / _STIFFNESS, _STIFFNESS * rates.max()))


def _shortened(problem: Problem) -> Problem:
    """A full search begins with a quadratic V too, and any certificate will do here, however small."""
    options = replace(problem.synthesis, iterations=min(problem.synthesis.iterations, _TRIAL_STEPS), time=None)
    if not options.lyapunov:
        options = replace(options, lyapunov_degree=2, controller_degree=1)
    return replace(problem, synthesis=options)


def _short_search(setting: Setting) -> Change:
    options = _shortened(setting.problem).synthesis
    degrees = "" if options.lyapunov else "lyapunov_degree = 2; controller_degree = 1; "
    return Change(f"[synthesis] {degrees}iterations = {options.iterations}", setting.problem, setting.model)
