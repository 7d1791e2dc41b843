"""Synthesis: from a problem and logs to a certificate that the exact checker has accepted."""

import math
import warnings
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path

import numpy as np
from flint import ctx

from offline.certificate import Certificate
from offline.checker.arithmetic import PRECISION
from offline.checker.verdict import verify
from offline.errors import InputError, Refusal
from offline.log import Log
from offline.problems.model import Model
from offline.problems.problem import Problem
from offline.region import volume
from offline.synthesis.design import Chart, Design, chart_for
from offline.synthesis.merit import merit
from offline.synthesis.proving import prove
from offline.synthesis.search import first_iterate, improve
from offline.synthesis.setting import Setting, make_setting
from offline.synthesis.size import require_affordable
from offline.synthesis.start import first_designs, lifted, resumed, withstanding
from offline.synthesis.strategy import Progress, fallbacks, find_designs
from offline.threads import one_blas_thread

_LEAST_GAIN = 5e-4


def synthesize(
    problem: Problem,
    logs: Iterable[Log | str | Path] = (),
    *,
    start: Certificate | None = None,
    progress: Progress | None = None,
) -> Certificate:
    """Learn from `logs`, then prove a controller and as large a safe region as can be found.

    `start` is an earlier certificate to search from. `progress` is called with a line of text at each step.
    Raises Refusal if the logs refute the model, or if nothing can be certified.
    """
    if not isinstance(problem, Problem):
        raise InputError(f"synthesize: got a {type(problem).__name__}. Read a file with load_problem first.")
    model = problem.model
    if logs:
        from offline.learning import fit

        fitted = fit(problem, logs)
        fitted.require_unrefuted()
        for warning in fitted.warnings:
            warnings.warn(warning, stacklevel=2)
        model = fitted.model
    return certify(problem, model, start, progress)


def certify(
    problem: Problem,
    model: Model,
    start: Certificate | None = None,
    progress: Progress | None = None,
    advise: bool = True,
) -> Certificate:
    """`synthesize`, for a model that is already fitted."""
    report = progress or (lambda line: None)
    # A wild step may overflow; it is then rejected like any other that fails.
    with one_blas_thread(), np.errstate(all="ignore"), ctx.workprec(PRECISION):
        setting = make_setting(problem, model)
        require_affordable(setting)
        report("choosing a start")
        designs = find_designs(setting, start, report)
        for design in fallbacks([design for design in designs if design.severity == 1]):
            report("proving")
            certificate = prove(design)
            if certificate and verify(certificate):
                return certificate
    raise Refusal(_why_not(setting, designs))


def is_better(problem: Problem, new: Certificate, old: Certificate) -> bool:
    """Whether `new` is no smaller, and has more of what the search maximises."""
    setting = make_setting(problem, new.model)
    new_merit, old_merit = (
        merit(Design(chart_for(setting, c.lyapunov.local, c.level), c.lyapunov.local, (), c.level, c.inner_level))
        for c in (new, old)
    )
    return new_merit > old_merit + _LEAST_GAIN and volume(new) >= volume(old)


def _why_not(setting: Setting, designs: list[Design]) -> str:
    source, severity = setting.problem.source, max((design.severity for design in designs), default=1.0)
    if severity < 1:
        causes, mends = [], ["widen [limits]"]
        if setting.model.is_uncertain:
            causes.append("the prior is too wide")
            mends.insert(0, "lower [unknown] variances and terms as far as you honestly can, or learn from a log first")
        if setting.hardware:
            causes.append("the rig's sampling, delay and sensor errors are too large")
            mends.append("raise [hardware] rate_hz or encoder_counts")
        return (
            f"{source}: nothing could be certified: {' or '.join(causes) or 'the friction is too large'}. The best "
            f"design withstands {math.floor(100 * severity)}% of the uncertainty. To mend it, {'; or '.join(mends)}."
        )
    if setting.problem.synthesis.lyapunov:
        return (
            f"{source}: nothing could be certified: [synthesis] lyapunov could not be proven positive and strictly "
            "falling near the origin. Remove that line to have a function searched."
        )
    return (
        f"{source}: nothing could be certified: the model cannot be stabilised by any design that was tried, or the "
        "solver failed each time. Check that the inputs reach every motion that does not die away by itself, or give "
        "[synthesis] lyapunov or another solver."
    )
