"""How far bounded inputs can move a stable linear system: the sums of the sizes of its impulse response."""

import functools

import numpy as np
from flint import arb, ctx

from offline.checker.arithmetic import Numbers, balls, each, entries, identity, uppers
from offline.checker.format2.domain import Keyed, keyed
from offline.checker.squares import require

_BLOCKS = 6  # of each length; the lengths then double
_MOST_DOUBLINGS = 24
_DIED_AWAY = 1e-4
_BITS = 768  # each of some hundred products widens an interval, by many bits where the modes are nearly parallel
_BITS_OF_A_BLOCK = 320  # its sum enters no later product


def response_sums(step: Numbers, inputs: Numbers, outputs: Numbers, scales: Numbers) -> Numbers:
    """Bounds each entry of the sum over k >= 0 of `|outputs @ step^k @ inputs|`. Raises Rejected if it diverges.

    Over a block of b steps, the sum of sizes is at most the root of b times the sum of squares, which a Gramian gives.
    `scales` are typical sizes of the states; they only decide how soon the sum is cut off.
    """
    return _sums(*map(keyed, (step, inputs, outputs, scales))).copy()


@functools.lru_cache(maxsize=16)  # the check of a new proof asks for what its search has just asked
@ctx.workprec(_BITS)
def _sums(*arguments: Keyed[Numbers]) -> Numbers:
    step, inputs, outputs, scales = (argument.value for argument in arguments)
    n, count = len(step), inputs.shape[1]
    power, now = balls(step), balls(np.hstack([inputs, identity(n)]))
    rows, states, pairs = balls(outputs), entries(now), np.triu_indices(n)
    counts = (1 + (pairs[0] != pairs[1])).astype(object)  # of each pair in a symmetric matrix
    gramians = [balls(row[:, None] * row) for row in outputs]
    sums, length = np.full((len(outputs), count + n), arb(0), dtype=object), 1
    for _ in range(_MOST_DOUBLINGS):
        forms = balls(np.array([entries(gramian)[pairs] * counts for gramian in gramians]))
        for _ in range(2 * _BLOCKS if length == 1 else _BLOCKS):
            if length == 1:
                sums += np.abs(entries(rows * now))
            else:
                with ctx.workprec(_BITS_OF_A_BLOCK):
                    squares = entries(forms * balls(states[pairs[0]] * states[pairs[1]]) * length)
                    sums += each(lambda square: square.abs_upper().sqrt(), squares)
            states = entries(now := power * now)
            shrink = max(uppers(np.abs(states[:, count:]) / scales[:, None] @ scales))
            if shrink < _DIED_AWAY * arb(1):
                # From here on, each stretch as long as all before it starts from a state that is `shrink` times less.
                left = np.abs(states[:, :count]) / scales[:, None]
                later = np.outer(sums[:, count:] @ scales, uppers(left).max(axis=0)) / (1 - shrink)
                return uppers(sums[:, :count] + later)
        gramians = [gramian + power.transpose() * gramian * power for gramian in gramians]
        power, length = power * power, 2 * length
    require(False, "a linear part of the loop does not die away")
    return sums
