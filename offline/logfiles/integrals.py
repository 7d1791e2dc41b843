"""A position that was not logged, from its rate: an angle from a gyro alone."""

import math

import numpy as np

from offline.errors import InputError
from offline.logfiles.columns import rates_of
from offline.polynomial import Array
from offline.problems.log_table import LogColumn
from offline.problems.problem import Problem

_GAP = 5  # usual steps
_FEWEST_TURNS = 6  # of direction, to tell the centre of the swings and the gyro's bias
_MOST_BIAS = 0.25  # of the rate's deviation; more is a drift of the machine, and no error of its gyro
_STILL = 0.3  # of the rate's deviation; below this its sign may be noise


def free_swing(name: str, problem: Problem) -> LogColumn | None:
    """A pendulum that nothing drives swings about the bottom: half a turn from an equilibrium that it falls from."""
    velocity = rates_of(problem)[name][0]
    stiffness = problem.model.linearization()[0][problem.states.index(velocity), problem.states.index(name)]
    if name not in problem.angles or not stiffness:
        return None
    return LogColumn(name, offset=math.pi if stiffness > 0 else 0.0, integrate="centre")


def integrate(time: Array, rate: Array, name: str, entry: LogColumn, source: str) -> tuple[Array, Array, str]:
    """The position, with NaN where it cannot be known; the bias to take from the rate; and a note."""
    steps = np.diff(time)
    gaps = np.flatnonzero(steps > _GAP * np.median(steps)) + 1
    path = np.append(0.0, np.cumsum((rate[1:] + rate[:-1]) / 2 * steps))
    if entry.integrate == "start":
        if gaps.size:
            raise InputError(
                f"{source}: {name} cannot be integrated across the gap at {time[gaps[0] - 1]:g} s. Cut the log there, "
                'or use integrate = "centre".'
            )
        note = f"{source}: {name} is the integral of its rate from {entry.offset:.4g}. Any bias makes it drift."
        return path + entry.offset, np.zeros(len(time)), note
    position, bias = np.full(len(time), np.nan), np.zeros(len(time))
    for rows in np.split(np.arange(len(time)), gaps):
        if _swings(rate[rows]):
            # The taper keeps a part of a swing at either end from tilting the line.
            line = np.polynomial.Polynomial.fit(time[rows], path[rows], 1, w=np.hanning(len(rows)))
            position[rows], bias[rows] = path[rows] - line(time[rows]) + entry.offset, line.deriv()(time[rows])
    if np.isnan(position).all() or np.abs(bias).max() > _MOST_BIAS * rate.std():
        raise InputError(
            f"{source}: has only the rate of {name}, and that does not show three swings about one centre. Log {name} "
            f'itself, or give its first value under [log]: {name} = {{ integrate = "start", offset = ... }}.'
        )
    note = (
        f"{source}: {name} is the integral of its rate, taken to swing about {entry.offset:.4g}. That shows a bias of "
        f"{bias[np.abs(bias).argmax()]:.2g} in the rate, which was removed."
    )
    return position, bias, note


def _swings(rate: Array) -> bool:
    directions = np.sign(rate[np.abs(rate) > _STILL * rate.std()])
    return int(np.count_nonzero(np.diff(directions))) >= _FEWEST_TURNS
