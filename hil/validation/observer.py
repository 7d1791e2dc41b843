"""The rig's observer, as equations on a tape."""

import math

import numpy as np

from hil.validation.closed_loop import ClosedLoop, Estimation
from rigs.physics.steppers import Vector
from rigs.physics.tape import dot, trace_polynomial


def correct(estimation: Estimation, expected: Vector, reading: Vector) -> Vector:
    surprise = [read - value for read, value in zip(reading, expected, strict=True)]
    return [value + dot(row, surprise) for value, row in zip(expected, estimation.observer.correction, strict=True)]


def predict(estimation: Estimation, estimate: Vector, queue: Vector) -> Vector:
    """Through the queue, which holds one tick's inputs after another's."""
    observer = estimation.observer
    m = len(observer.input_gain[0])
    for at in range(0, len(queue), m):
        both = [*estimate, *queue[at : at + m]]
        rows = zip(estimate, observer.increment, observer.input_gain, strict=True)
        estimate = [value + dot([*free, *gain], both) for value, free, gain in rows]
        for i, polynomial in enumerate(observer.nonlinear):
            estimate[i] += trace_polynomial(polynomial, both)
    return estimate


def settled_start(loop: ClosedLoop, delay_ticks: int, x: Vector) -> Vector:
    """The queue, and then what the observer expects, where it has no error."""
    assert loop.estimation
    queue: Vector = []
    ahead = x
    for _ in range(delay_ticks):
        inputs = loop.control(ahead)
        queue += inputs
        ahead = predict(loop.estimation, ahead, inputs)
    return [*queue, *x]


def slowest_decay(estimation: Estimation) -> float:
    """Of the observer's error, in one tick."""
    observer = estimation.observer
    identity = np.eye(len(observer.increment))
    kept = np.abs(np.linalg.eigvals((identity + observer.increment) @ (identity - observer.correction))).max()
    return abs(math.log(kept)) if kept else math.inf
