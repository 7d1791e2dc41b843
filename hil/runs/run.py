"""A run: what `learn` or `synth` found, round by round."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import offline
from hil.runs.log_parts import ranges, within

if TYPE_CHECKING:
    from offline.certificate import Certificate
    from offline.learning import Bench, Finding, Fit
    from offline.log import Log
    from offline.problems.problem import Interval, Problem

PROBLEM_FILE = "run-problem.toml"

Outcome = Literal["prior", "fitted", "improved", "kept", "replaced"]
RunStatus = Literal["running", "finished", "interrupted", "stopped", "refuted"]


@dataclass(frozen=True)
class Settings:
    """What was asked for."""

    rounds: int = 0
    seed: int = 0
    port: str | None = None
    board: str | None = None
    on: str = "rig"
    plant: str | None = None
    faults: tuple[str, ...] = ()
    widen: bool = False
    seconds: float | None = None  # of exploring in each round
    disturbed: bool = False  # whether the user has said that something disturbed the machine before round 0


@dataclass(frozen=True, eq=False, repr=False)
class Round:
    """A certificate, the log gathered under it, and what that log says of the certificate and of the model."""

    number: int
    certificate: Certificate
    outcome: Outcome
    synthesis_s: float = 0.0
    notes: tuple[str, ...] = ()
    log: Log | None = None
    explored: bool = False  # whether the log is complete
    health: Mapping[str, Any] | None = None
    findings: tuple[Finding, ...] = ()
    widenings: int = 0  # how often the prior was widened because of this log
    disturbed: bool = False  # whether the user has said that something disturbed the rig in this round
    trial: Log | None = None  # of going out to the edge of a certificate that was to be the last
    tried: bool = False  # whether the certificate has passed that trial
    narrowed: Mapping[str, Interval] = field(default_factory=dict)  # the limits that this round's data brought nearer
    bench: Bench | None = None  # what had been measured of it, which the certificate covers

    @property
    def logs(self) -> tuple[Log, ...]:
        return tuple(log for log in (self.trial, self.log) if log is not None)

    @property
    def refuted(self) -> bool:
        return not all(finding.ok for finding in self.findings)

    @property
    def is_on_trial(self) -> bool:
        """Whether the newest data are of a trial that the certificate has not passed."""
        return self.trial is not None and self.log is None and not self.tried

    def to_json(self) -> dict[str, Any]:
        from hil.runs.measures import figures

        return {
            "round": self.number,
            "outcome": self.outcome,
            **figures(self.certificate).to_json(),
            "synthesis_s": self.synthesis_s,
            "notes": list(self.notes),
            "explored": self.explored,
            "health": self.health,
            "refuted": self.refuted,
            "findings": [dataclasses.asdict(finding) for finding in self.findings],
            "widenings": self.widenings,
            "disturbed": self.disturbed,
            "trial": None if self.trial is None else {"samples": len(self.trial), "passed": self.tried},
            "narrowed": dict(self.narrowed),
            "bench": self.bench and self.bench.to_json(),
        }

    def __repr__(self) -> str:
        samples = "no log" if self.log is None else f"{len(self.log)} samples"
        outcome = f"{self.outcome}, then refuted" if self.refuted else self.outcome
        return f"<Round {self.number}: {outcome}, {_headline(self.certificate)}, {samples}>"


@dataclass(frozen=True, eq=False)
class SwingUp:
    """The latest swing-up of a run. Its log is shown, and not learned from."""

    log: Log
    tries: int
    seconds: float  # until the certified controller took over


@dataclass(frozen=True, eq=False, repr=False)
class Run:
    """Made by `learn`, `synth` or `load_run`. `problem` is as the rig runs it, with its board's delay and errors."""

    folder: Path
    kind: Literal["learn", "synth"]
    problem: Problem
    settings: Settings = Settings()
    rounds: tuple[Round, ...] = ()
    status: RunStatus = "running"
    message: str = ""  # why it ended early
    notes: tuple[str, ...] = ()
    given_logs: tuple[Log, ...] = ()  # the user's own
    rest_log: Log | None = None  # of shaking the machine at rest, before round 0
    rested: bool = False  # whether that log is complete
    first_widenings: int = 0  # how often the prior was widened before round 0
    swing_up: SwingUp | None = None
    _fit: Fit | None = field(default=None, compare=False)

    @property
    def emulated(self) -> bool:
        return self.kind == "learn" and self.settings.port is None

    @property
    def problem_path(self) -> Path:
        return self.folder / PROBLEM_FILE

    @property
    def certificate(self) -> Certificate | None:
        """The final one, which only a finished run has, and only until `upright run` contradicts it."""
        return self.rounds[-1].certificate if self.status == "finished" and not self.rounds[-1].refuted else None

    @property
    def first_logs(self) -> tuple[Log, ...]:
        """Those that round 0 rests on."""
        return self.given_logs if self.rest_log is None else (*self.given_logs, self.rest_log)

    @property
    def logs(self) -> tuple[Log, ...]:
        """All but the trials."""
        return (*self.first_logs, *(each.log for each in self.rounds if each.log is not None))

    @property
    def narrowed(self) -> dict[str, Interval]:
        """The limits that the run has brought nearer than its file's."""
        return {name: limit for each in self.rounds for name, limit in each.narrowed.items()}

    @property
    def evidence(self) -> tuple[Log, ...]:
        """What the model is fitted to: every log and trial, as far as the narrowed limits."""
        own = (log for each in self.rounds for log in each.logs)
        return (*self.first_logs, *(within(log, self.narrowed, self.problem) for log in own))

    @functools.cached_property
    def covered(self) -> dict[str, Interval]:
        """Each state's range in the data. Beyond it, a certificate rests on the model's form."""
        from hil.runs.measures import figures

        if not self.rounds:
            return {}
        certificate = self.rounds[-1].certificate
        limits = dict(zip(certificate.states, certificate.state_limits, strict=True))
        # Swings far from the region do not count.
        first = [within(log, figures(certificate).extent, self.problem) for log in self.first_logs]
        own = [within(log, limits, self.problem) for each in self.rounds for log in each.logs]
        return ranges([*first, *own], self.problem)

    @functools.cached_property
    def fit(self) -> Fit | None:
        """The model after all the logs."""
        if not (self.evidence and self.problem.model.is_uncertain):
            return None
        return self._fit or offline.fit(prior_of(self), self.evidence, certificates=self.settings.rounds + 1)

    def with_last(self, **changes: Any) -> Run:
        return dataclasses.replace(self, rounds=(*self.rounds[:-1], dataclasses.replace(self.rounds[-1], **changes)))

    def to_json(self) -> dict[str, Any]:
        return {
            "kind": self.kind,
            "name": self.problem.name,
            "status": self.status,
            "message": self.message,
            "emulated": self.emulated,
            "settings": dataclasses.asdict(self.settings),
            "notes": list(self.notes),
            "at_rest": None if self.rest_log is None else {"samples": len(self.rest_log), "finished": self.rested},
            "swing_up": self.swing_up and {"tries": self.swing_up.tries, "seconds": self.swing_up.seconds},
            "first_widenings": self.first_widenings,
            "covered": self.covered,
            "rounds": [each.to_json() for each in self.rounds],
        }

    def __repr__(self) -> str:
        result = f", {_headline(self.certificate)}" if self.certificate else ""
        return (
            f"<Run of {self.problem.name!r}{' (emulated)' if self.emulated else ''} in {str(self.folder)!r}: "
            f"{self.status} at round {max(len(self.rounds) - 1, 0)}{result}>"
        )


def prior_of(run: Run) -> Problem:
    """The problem with the run's prior and limits. Widening depends on the logs alone, so it is replayed."""
    problem = run.problem
    for count, widenings in enumerate([run.first_widenings, *(each.widenings for each in run.rounds)]):
        so_far = dataclasses.replace(run, rounds=run.rounds[:count])
        if so_far.narrowed:
            problem = dataclasses.replace(problem, limits={**problem.limits, **so_far.narrowed})
        for _ in range(widenings):
            fitted = offline.fit(problem, so_far.evidence, certificates=run.settings.rounds + 1)
            problem = offline.widen_prior(problem, fitted)
    return problem


def _headline(certificate: Certificate) -> str:
    from hil.runs.measures import headline  # it loads numba

    return headline(certificate)
