"""What a wide prior lets pass, and a user must still hear of: a machine of another kind, or nothing learnt."""

import dataclasses
from collections.abc import Collection, Sequence

import numpy as np

from offline.learning.findings import Finding
from offline.learning.regression.linearised import uncertain_equations
from offline.learning.result import EquationFit
from offline.log import Log
from offline.polynomial import Array
from offline.problems.model import Model, Posterior

_REMOVED = 0.25  # a gain or a growth rate below this share of the believed one
_INFLATED = 10.0  # a gain above this many times the believed one
_UNTAUGHT = 0.9  # of the prior's deviation
_MATTERS = 0.1  # of the fastest pole, or of an input's gain


def growth_rate(model: Model) -> float:
    """How fast the machine leaves the equilibrium, per second. It is 0 if it does not."""
    poles = np.linalg.eigvals(model.linearization()[0])
    growth = float(poles.real.max())
    return growth if growth > 1e-6 * np.abs(poles).max() else 0.0


def pace(model: Model) -> float:
    """A rate that any useful log resolves: that of falling, or else of the slowest mode. It is 0 if there is none."""
    rates = np.abs(np.linalg.eigvals(model.linearization()[0]))
    moving = rates[rates > 1e-3 * rates.max()]
    return growth_rate(model) or (float(moving.min()) if moving.size else 0.0)


def check_step(log: Log, believed: Model) -> list[Finding]:
    """Fails where the rows are so far apart that whole swings would fit between them."""
    step, rate = float(np.median(np.diff(log.time))), pace(believed)
    if step * rate <= np.pi:
        return []
    message = (
        f"A step of {step:.6g} s between the rows of {log.source} is too long for a machine that moves within "
        f"{1 / rate:.2g} s. Give time its `scale` or `rate_hz` under [log], or record faster."
    )
    return [Finding("step", False, message)]


def reversals(fitted: Model, believed: Model) -> list[str]:
    """A wide prior may allow a fall to become a swing, or a gain of the other sign. A slip in a log is likelier."""
    new, old = (np.hstack(model.linearization()) for model in (fitted, believed))
    names, found = (*fitted.states, *fitted.inputs), []
    if growth_rate(fitted) < _REMOVED * growth_rate(believed):
        row, column = _most_changed(new, old, len(fitted.states))
        turned = "nearly stable" if growth_rate(fitted) else "stable"
        found.append(
            f"The data turn the unstable equilibrium of [model] {turned}: they give {names[column]} a coefficient of "
            f"{new[row, column]:.3g} in {names[row]}', where [model] has {old[row, column]:.3g}. Check the log's "
            "zeros and its unit of time before you trust this fit."
        )
    for row in uncertain_equations(fitted):
        for column, name in enumerate(names):
            is_gain = name in fitted.inputs and old[row, column]
            if is_gain and not _REMOVED < new[row, column] / old[row, column] < _INFLATED:
                found.append(
                    f"The data give {name} a gain of {new[row, column]:.3g} in {names[row]}', where [model] has "
                    f"{old[row, column]:.3g}. Check the sign and unit of that input, and the units of time and of the "
                    "states, before you trust this fit."
                )
    return found


def _most_changed(new: Array, old: Array, count: int) -> tuple[int, int]:
    """The entry of A that alone takes most of the instability away."""
    growths = np.zeros((count, count))
    for row, column in np.ndindex(count, count):
        changed = old[:, :count].copy()
        changed[row, column] = new[row, column]
        growths[row, column] = np.linalg.eigvals(changed).real.max()
    row, column = np.unravel_index(growths.argmin(), growths.shape)
    return int(row), int(column)


def untaught(fitted: Model, equations: Sequence[EquationFit], told: Collection[str] = ()) -> list[str]:
    """The terms that decide how the machine falls or answers its input, and that are as doubtful as before.

    Those that the data have `told` of in some combination do not count.
    """
    found = []
    for posterior, equation in zip(fitted.unknown, equations, strict=True):
        names = []
        for index, term in enumerate(equation.terms):
            doubt = posterior.eta * term.prior_deviation
            is_doubtful = term.deviation > _UNTAUGHT * term.prior_deviation and term.name not in told
            if is_doubtful and _matters(fitted, posterior, index, doubt):
                names.append(term.name)
        if names or not equation.windows:
            subject = f"{', '.join(names)} in {equation.state}'" if equation.windows else f"{equation.state}'"
            found.append(
                f"The logs say nothing about {subject}, so a proof would rest on the prior alone there. Record a run "
                "with larger motions, in which each input varies on its own."
            )
    return found


def _matters(model: Model, posterior: Posterior, index: int, change: float) -> bool:
    """Whether that much more of one term would clearly move a pole or an input's gain."""
    mean = posterior.mean.copy()
    mean[index] += change
    moved = dataclasses.replace(posterior, mean=mean)
    other = dataclasses.replace(model, unknown=tuple(moved if each is posterior else each for each in model.unknown))
    before, after = np.hstack(model.linearization()), np.hstack(other.linearization())
    for column, name in enumerate((*model.states, *model.inputs)):
        gain, new_gain = before[posterior.state, column], after[posterior.state, column]
        if name in model.inputs and abs(new_gain - gain) > _MATTERS * abs(gain):
            return True
    poles, new_poles = (np.linalg.eigvals(matrix[:, : len(matrix)]) for matrix in (before, after))
    shift = np.abs(new_poles[:, None] - poles).min(axis=1).max()
    return bool(shift > _MATTERS * np.abs(poles).max())
