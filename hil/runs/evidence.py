"""What a run's logs say of a certificate: where they break its band, and how far they reach."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

import offline
from offline.problems.problem import Interval

if TYPE_CHECKING:
    from hil.runs.run import Run
    from offline.certificate import Certificate
    from offline.learning import Fit
    from offline.log import Log
    from offline.polynomial import Array
    from offline.problems.problem import Problem


def objections(certificate: Certificate, run: Run, fitted: Fit | None) -> tuple[str, ...]:
    """Where a log breaks the certificate's band. A fit sets windows aside, but here only the user may.

    `fitted` is the newest fit. It has held the logs before round 0 against its band, but for what it set aside.
    """
    limits = dict(zip(certificate.states, certificate.state_limits, strict=True))
    aside = {stretch.source for stretch in fitted.set_aside} if fitted and not run.settings.disturbed else set()
    # A machine that is shaken at rest hangs beyond its limits, by design. Of all else, the certificate is silent there.
    logs = [within(log, limits, run.problem) for log in run.given_logs if log.source in aside]
    logs += [run.rest_log] if run.rest_log is not None and run.rest_log.source in aside else []
    logs += [within(log, limits, run.problem) for each in run.rounds if not each.disturbed for log in each.logs]
    return tuple(f"In {log.source}, {message}" for log in logs for message in breaches(certificate, log))


@functools.lru_cache(maxsize=64)
def breaches(certificate: Certificate, log: Log) -> tuple[str, ...]:
    from offline.learning.log_check import check_band

    return tuple(finding.message for finding in check_band(certificate, log).failures)


def within(log: Log, limits: Mapping[str, Interval], problem: Problem) -> Log:
    """Without the rows in which a state is beyond these limits."""
    inside = np.ones(len(log), dtype=bool)
    for name in (name for name in limits if name in log.states):
        values, (low, high) = _wrapped(log, name, problem), limits[name]
        inside &= (low <= values) & (values <= high)
    return _rows(log, inside)


def undisturbed(log: Log, fitted: Fit) -> Log:
    """Without the stretches that the fit set aside."""
    kept = np.ones(len(log), dtype=bool)
    for stretch in (stretch for stretch in fitted.set_aside if stretch.source == log.source):
        kept &= (log.time < stretch.start) | (stretch.end < log.time)
    return _rows(log, kept)


def _rows(log: Log, kept: NDArray[np.bool_]) -> Log:
    if kept.all():
        return log
    states, inputs = ({name: values[kept] for name, values in part.items()} for part in (log.states, log.inputs))
    return offline.Log(log.time[kept], states, inputs, log.source, held_inputs=log.held_inputs)


def ranges(logs: Iterable[Log], problem: Problem) -> dict[str, Interval]:
    """Of each state that the logs hold."""
    found: dict[str, Interval] = {}
    for log in (log for log in logs if len(log)):
        for name in (name for name in problem.states if name in log.states):
            values, (low, high) = _wrapped(log, name, problem), found.get(name, (math.inf, -math.inf))
            found[name] = min(low, float(values.min())), max(high, float(values.max()))
    return found


def covered(run: Run) -> dict[str, Interval]:
    """Each state's range in the logs, within the last certificate's limits. Swings far from its region do not count."""
    from hil.runs.measures import figures

    certificate, problem = run.rounds[-1].certificate, run.problem
    limits = dict(zip(certificate.states, certificate.state_limits, strict=True))
    logs = [within(log, figures(certificate).extent, problem) for log in run.first_logs]
    return ranges([*logs, *(within(log, limits, problem) for each in run.rounds for log in each.logs)], problem)


def _wrapped(log: Log, name: str, problem: Problem) -> Array:
    values, held = log.states[name], problem.model.operating_point[problem.states.index(name)]
    return values - math.tau * np.round((values - held) / math.tau) if name in problem.angles else values
