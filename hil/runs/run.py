"""A run: what `learn` or `synth` found, round by round."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import offline

if TYPE_CHECKING:
    from offline.certificate import Certificate
    from offline.learning import Finding, Fit
    from offline.log import Log
    from offline.problems.problem import Problem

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

    @property
    def refuted(self) -> bool:
        return not all(finding.ok for finding in self.findings)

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
        }

    def __repr__(self) -> str:
        samples = "no log" if self.log is None else f"{len(self.log)} samples"
        outcome = self.outcome + ", then refuted" * self.refuted
        return f"<Round {self.number}: {outcome}, {_headline(self.certificate)}, {samples}>"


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
        return (*self.first_logs, *(each.log for each in self.rounds if each.log is not None))

    @functools.cached_property
    def fit(self) -> Fit | None:
        """The model after all the logs."""
        if not (self.logs and self.problem.model.is_uncertain):
            return None
        return self._fit or offline.fit(prior_of(self), self.logs, certificates=self.settings.rounds + 1)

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
            "first_widenings": self.first_widenings,
            "rounds": [each.to_json() for each in self.rounds],
        }

    def __repr__(self) -> str:
        result = f", {_headline(self.certificate)}" if self.certificate else ""
        return (
            f"<Run of {self.problem.name!r}{' (emulated)' * self.emulated} in {str(self.folder)!r}: "
            f"{self.status} at round {max(len(self.rounds) - 1, 0)}{result}>"
        )


def prior_of(run: Run) -> Problem:
    """The problem with its prior as the run has widened it. Widening depends on the logs alone, so it is replayed."""
    problem, logs = run.problem, list(run.first_logs)
    for log, widenings in [(None, run.first_widenings), *((each.log, each.widenings) for each in run.rounds)]:
        logs += [] if log is None else [log]
        for _ in range(widenings):
            problem = offline.widen_prior(problem, offline.fit(problem, logs, certificates=run.settings.rounds + 1))
    return problem


def _headline(certificate: Certificate) -> str:
    from hil.runs.measures import headline  # it loads numba

    return headline(certificate)
