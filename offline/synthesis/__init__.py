"""Synthesis: from a problem and logs to a certificate that the exact checker has accepted."""

import functools
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path

from threadpoolctl import ThreadpoolController

from offline.certificate import Certificate
from offline.checker.verdict import verify
from offline.errors import Refusal
from offline.log import Log
from offline.model import Model
from offline.problem import Problem
from offline.synthesis.design import Design, chart_for
from offline.synthesis.proving import prove
from offline.synthesis.search import Iterate, first_iterate, improve
from offline.synthesis.setting import Setting, make_setting
from offline.synthesis.size import require_affordable
from offline.synthesis.start import at_full_degree, first_designs, sized
from offline.synthesis.step import merit

Progress = Callable[[str], None]
_thread_pools = functools.cache(ThreadpoolController)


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
    model = problem.model
    if logs:
        from offline.learning import fit

        fitted = fit(problem, logs)
        fitted.require_unrefuted()
        model = fitted.model
    return certify(problem, model, start, progress)


def certify(problem: Problem, model: Model, start: Certificate | None = None, progress: Progress | None = None) -> Certificate:
    """`synthesize`, for a model that is already fitted."""
    report = progress or (lambda line: None)
    # These matrices are small, so BLAS threads only cost time; one thread also makes every run the same.
    with _thread_pools().limit(limits=1, user_api="blas"):
        setting = make_setting(problem, model)
        require_affordable(setting)
        report("choosing a start")
        designs = _search(setting, _starts(setting, start), report)
        for design in _fallbacks([design for design in designs if design.severity == 1]):
            report("proving")
            certificate = prove(design)
            if certificate and verify(certificate):
                return certificate
    raise Refusal(_why_not(setting, designs))


def _starts(setting: Setting, start: Certificate | None) -> list[Design]:
    """The best first."""
    fixed, model = setting.problem.synthesis.lyapunov, setting.model
    if start and (start.states, start.inputs) == (model.states, model.inputs) and fixed in (None, start.lyapunov):
        controller = tuple(start.controller.values())
        too_high = any(law.degree > setting.controller_degree for law in controller)
        if start.lyapunov.degree == setting.lyapunov_degree and not too_high:
            design = sized(Design(chart_for(setting, start.lyapunov, start.level), start.lyapunov, controller, start.level))
            if design and design.severity > 0.5:
                return [design]
    return sorted(first_designs(setting), key=merit, reverse=True)


def _search(setting: Setting, starts: list[Design], report: Progress) -> list[Design]:
    """Designs, each better than the one before."""
    options = setting.problem.synthesis
    if options.lyapunov and not setting.model.inputs and not setting.has_inner_set:
        return starts  # only the level is free, and proving finds it
    for design in starts:
        first: Iterate | None = first_iterate(at_full_degree(design)) or first_iterate(design)
        if first:
            designs = [first.design]
            for better in improve(first, options.iterations):
                designs.append(better)
                aim = "growing the region" if better.severity == 1 else "looking for a first region"
                report(f"{aim}, step {len(designs) - 1}")
            return designs
    return []


def _fallbacks(designs: list[Design]) -> Iterable[Design]:
    """The best design, and ever safer ones in case its proof fails."""
    yield from (designs[-k] for k in (1, 2, 4, 8, 16, 32) if k < len(designs))
    for share in (1.0, 0.5, 1e-2, 1e-4) if designs else ():
        design = replace(designs[0], level=share * designs[0].level, inner=share * designs[0].inner)
        yield design if share == 1 else design.rounded()


def _why_not(setting: Setting, designs: list[Design]) -> str:
    source, severity = setting.problem.source, max((design.severity for design in designs), default=1.0)
    if severity < 1:
        causes, mends = [], []
        if setting.model.unknown:
            causes.append("the prior is too wide")
            mends.append("lower [unknown] variances and terms as far as you honestly can, or learn from a log first")
        if setting.hardware:
            causes.append("the rig's sampling, delay and sensor errors are too large")
            mends.append("raise [hardware] rate_hz or encoder_counts")
        return (
            f"{source}: nothing could be certified: {' or '.join(causes) or 'the friction is too large'}. The best "
            f"design withstands {severity:.0%} of the uncertainty. To mend it, {'; '.join([*mends, 'or widen [limits]'])}."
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
