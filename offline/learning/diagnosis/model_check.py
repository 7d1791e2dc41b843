"""Whether the data contradict the kind of terms that the prior has."""

from collections.abc import Sequence

import numpy as np

from offline.learning.findings import Finding
from offline.learning.gp import rms
from offline.learning.regression import breakaway
from offline.learning.regression.equation import Regression
from offline.learning.result import RegressionData
from offline.learning.signals.breaches import breaches, certain_equations
from offline.learning.signals.motion import Layout, Motion
from offline.problems.model import Model, Posterior
from offline.problems.problem import Problem

_MOST_OUTSIDE = 0.03  # of the windows; noise alone puts less than 1 in 1000 outside
_MOST_ASIDE = 0.5  # of one log
FOREIGN = "For another program's log, check the units, signs and zeros under [log] as well."


def check_kind(
    regression: Regression, data: RegressionData, model: Model, posterior: Posterior, advice: str
) -> Finding:
    """Fails where the confidence interval, which a proof would rest on, does not hold its own data."""
    state, offset = model.states[posterior.state], _uncovered_at_origin(regression, model, posterior)
    errors, band = np.abs(data.target - data.predicted)[data.used], data.band[data.used]
    allowed = 4 * regression.noise / regression.rows.scale[data.used] + 0.1 * regression.rows.negligible
    known = regression.rows.windows.rate - regression.rows.targets
    outside = errors > band + allowed
    if outside.mean() > _MOST_OUTSIDE and outside.sum() > 2:
        excess = (errors - band).max()
        cause = f"{outside.mean():.0%} of the data lie outside its confidence interval, by up to {excess:.2g}"
    elif regression.slow_noise > max(1.5 * rms(band), 0.1 * regression.rows.negligible):
        cause = (
            f"a slow error of {regression.slow_noise:.2g} remains, and the confidence interval is only {rms(band):.2g}"
        )
    elif regression.lasting_noise > 2 * (expected := rms(known) + rms(band)):
        cause = f"it is off by {regression.lasting_noise:.2g}, where the model allows a rate of {expected:.2g} in all"
    elif offset > 0.1 * regression.rows.negligible:
        place = "equilibrium" if model.operating_point.any() else "origin"
        cause = f"at the {place} it is off by {offset:.2g} more than its confidence interval allows"
    else:
        return Finding("band", True, f"The confidence interval of {state}' holds the data.")
    fix = advice or f"Correct [model], or give [unknown.{state}] more or wider terms."
    return Finding("band", False, f"The data contradict the model of {state}': {cause}. {fix} {FOREIGN}")


def _uncovered_at_origin(regression: Regression, model: Model, posterior: Posterior) -> float:
    """A bias or dry friction is there at the origin too, where without such a term the interval has no width."""
    count = len(model.states)
    near = model.variables(model.operating_point[:count] + 1e-100 * np.outer([1, -1], np.linspace(1, 2, count)))
    lacking = sum((size * term(near) for term, size in regression.lacking.items()), np.zeros(2))
    band = posterior.eta * np.linalg.norm(posterior.feature_values(near) @ posterior.factor, axis=1)
    return float(np.max(np.abs(lacking) - band))


def check_share(data: RegressionData, sources: Sequence[str], state: str) -> list[Finding]:
    """Fails for each log of which so much was set aside that it can no longer be called a disturbance."""
    shares = {log: 1 - data.used[data.log == log].mean() for log in np.unique(data.log)}
    return [
        Finding(
            "agreement",
            False,
            f"The data contradict each other: {share:.0%} of the motion in {sources[log]} does not follow the "
            f"{state}' that fits the rest. Leave out logs in which the machine was changed or touched, or add what "
            "[model] lacks.",
        )
        for log, share in shares.items()
        if share > _MOST_ASIDE
    ]


def lacking_advice(regression: Regression, problem: Problem, state: str) -> str:
    """Names the terms that the data show and the prior lacks, if they are large enough to matter."""
    large = regression.large_lacking
    if not large:
        return ""
    seen = " ".join(f"{size:+.2g}" if term.name == "1" else f"{size:+.2g}*{term.name}" for term, size in large.items())
    entries = ", ".join(f'"{term.name}" = {abs(size):.2g}' for term, size in large.items())
    advice = f"The data show {seen} in {state}', which the prior lacks. Add {entries} to `terms` in [unknown.{state}]."
    return f"{advice} {breakaway.advice(problem, state, large)}".rstrip()


def check_certain(motion: Motion, layout: Layout) -> list[Finding]:
    """Fails for each equation without an unknown term that the log breaks for more than a disturbance's while."""
    errors = np.zeros(len(layout.states) + len(layout.model.inputs))
    found = [breaches(motion, layout, equation, errors) for equation in certain_equations(motion, layout)]
    return [
        Finding(
            "certain",
            False,
            f"The data contradict {each.state}', which the problem takes as exact: {motion.log.source} is off by up "
            f"to {each.error:.2g}, in {each.count} of {each.windows} windows. Correct [model], or add "
            f"[unknown.{each.state}]. {FOREIGN}",
        )
        for each in found
        if each and each.count > 0.25 * each.windows
    ]
