"""What may keep a problem from a certificate, and how far each of those can be eased on a real machine."""

import functools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from offline.problems.changes import (
    Change,
    faster_rate,
    finer_encoders,
    narrower_prior,
    scaled_doubt,
    shorter_delay,
    shorter_lag,
    smaller_input_errors,
    smaller_state_errors,
    wider_limits,
)
from offline.problems.model import Model
from offline.problems.problem import Problem
from offline.synthesis.designs.setting import Setting

FIXED_FAILS = "[synthesis] lyapunov could not be proven positive definite and strictly decreasing near the equilibrium"
FACTORS = (2, 4, 10)
# Data can narrow a model's doubt without end. A better part of the same kind gains less: the quickest hobby servos
# are about twice as quick as the usual ones, and a motor of over four times the torque makes another machine.
_FOR_A_LAG, _FOR_A_PART = 2, 4
_FASTEST_RATE_HZ = 4000  # at which a board of 180 MHz has time for the firmware's longest tick
_FINEST_COUNTS = 51_200  # 200 steps of 256 microsteps; an optical disc of 10,000 lines gives 40,000


@dataclass(frozen=True)
class Cause:
    """`relax(names, factor)` eases it for some of `names`. It gives None where there is nothing to ease."""

    complaint: str
    relax: Callable[[Sequence[str], int], Change | None]
    names: Sequence[str] = ()
    caveat: str = ""
    most: int = FACTORS[-1]

    def change(self, names: Sequence[str], factor: int) -> Change | None:
        """None too where no such part is sold."""
        return self.relax(names, factor) if factor <= self.most else None


def causes_of(setting: Setting, has_failed_unsampled: bool) -> list[Cause]:
    """Those that this problem has, the cheapest to remove first. A rehearsal's failure is not the rig's."""
    problem, model, hardware = setting.problem, setting.model, setting.hardware
    causes = []

    def add(
        complaint: str, relax: Callable[..., Change | None], names: Iterable[str], caveat: str, most: int = _FOR_A_PART
    ) -> None:
        if names := list(names):
            causes.append(Cause(complaint, functools.partial(relax, problem, model), names, caveat, most))

    if problem.synthesis.lyapunov:
        free = replace(problem, synthesis=replace(problem.synthesis, lyapunov=None))
        causes.append(Cause(FIXED_FAILS, lambda *_: Change("remove [synthesis] lyapunov", free, model)))
    if model.is_uncertain:
        causes.append(_doubt(problem, model))
    if hardware and not has_failed_unsampled:
        fastest = min(_FOR_A_PART, int(_FASTEST_RATE_HZ / hardware.rate_hz))
        coarse = {name: counts for name, counts in hardware.encoder_counts.items() if 2 * counts <= _FINEST_COUNTS}
        finest = min([_FOR_A_PART, *(_FINEST_COUNTS // counts for counts in coarse.values())])
        causes.append(Cause("the delay is too long", lambda _, factor: shorter_delay(problem, model, factor)))
        causes.append(
            Cause(
                "the loop is too slow",
                lambda _, factor: faster_rate(problem, model, factor),
                caveat="Every sensor must support that rate.",
                most=fastest,
            )
        )
        add("a driver lags too much", shorter_lag, hardware.lag, "That needs a faster driver.", _FOR_A_LAG)
        add("an encoder is too coarse", finer_encoders, coarse, "That needs a finer encoder.", finest)
        add("a sensor's error is too large", smaller_state_errors, hardware.state_error, "That needs a better sensor.")
        add(
            "an actuator's error is too large",
            smaller_input_errors,
            problem.own_input_error,
            "That needs a better actuator.",
        )
    if setting.is_disturbed:  # otherwise a small enough region fits within any limits
        inputs, states = (
            [name for name in names if name in problem.limits] for names in (problem.inputs, problem.states)
        )
        add("an input's limit is too tight", wider_limits, inputs, "That needs a stronger actuator.")
        add("a state's limit is too tight", wider_limits, states, "The machine must have that room.")
    return causes


def _doubt(problem: Problem, model: Model) -> Cause:
    prior, now = _deviations(problem.model), _deviations(model)
    left = {name: now[name] / prior[name] for name in now if name in prior}
    means = [each.mean for each in (*model.unknown, model.deviations) if each]
    if not any(mean.any() for mean in means) and np.allclose(list(left.values()), 1):
        return Cause(
            "the prior is too wide",
            lambda _, factor: narrower_prior(problem, model, factor),
            caveat="Write that only if you know the machine that well. Otherwise learn it from a log.",
        )
    least = sorted(left, key=lambda name: -left[name])[:3]
    taught = ", ".join(f"{name} ({100 * left[name]:.2g}% of its prior uncertainty is left)" for name in least)
    motion = "wider and faster swings" + (", under an input that changes often and fully" if problem.inputs else "")

    def more_data(_: Sequence[str], factor: int) -> Change:
        text = f"further data that leave 1/{factor} of the present uncertainty, around the same estimates"
        return Change(text, problem, scaled_doubt(model, 1 / factor))

    return Cause(
        "the data so far leave too much uncertainty",
        more_data,
        caveat=f"They say least about {taught or 'the unknown terms'}. Record motion with more "
        f"excitation, such as {motion}. With the same motion, halving the uncertainty takes four times the data.",
    )


def _deviations(model: Model) -> dict[str, float]:
    found: dict[str, float] = {}
    if model.deviations:
        found.update(zip(model.deviations.names, np.linalg.norm(model.deviations.factor, axis=1), strict=True))
    for each in model.unknown:
        names = [f"the term {name} of {model.states[each.state]}'" for name in each.names]
        found.update(zip(names, np.linalg.norm(each.factor, axis=1), strict=True))
    return found
