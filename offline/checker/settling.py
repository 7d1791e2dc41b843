"""How near the equilibrium the sampled loop ends, once the proof has brought it into a small set.

There the loop is linear but for small terms. So the state ends within the sum of the sizes of the impulse response,
times the bounds on those terms. That is a smaller set, in which they are smaller still, and so on.
"""

from dataclasses import dataclass

import numpy as np
from flint import fmpq

from offline.checker.arithmetic import Numbers, identity, norm, upper, uppers, zeros
from offline.checker.claims import Sampled
from offline.checker.domain import Size
from offline.checker.responses import response_sums
from offline.checker.squares import Rejected
from offline.polynomial import Polynomial

_MOST_PASSES = 60
_ROOM = 1 + fmpq(1, 1000)  # a bound that holds in the limit holds, with this much room, after a finite time
_WORTH_A_PASS = fmpq(995, 1000)


@dataclass(frozen=True, eq=False)
class Settled:
    box: Numbers  # of the states, at all times
    level: fmpq  # of V, at the ticks


def settle(loop: Sampled, radius: fmpq, input_room: Numbers) -> Settled:
    """From where `|y(z)| <= radius` for good. Each input can go `input_room` to either side before it is clamped."""
    estimator, domain = loop.estimator, loop.domain
    flow, n = estimator.tick.flow, estimator.n
    directions = np.vstack([identity(n), domain.axes])
    shifts = np.abs(directions @ loop.shift_steps).sum(axis=1)
    box = np.minimum(uppers([radius * norm(row) for row in domain.frame] + shifts[:n]), flow.start_box[:n])
    radius, inputs = min(radius + norm(shifts[n:]), flow.start_radius), domain.box[n:]
    strides = flow.strides
    gain = loop.gains
    laws = [flow.inclusion.of_states(law) for law in loop.controller]
    bends = [
        Size(flow.inclusion.of_states(law - Polynomial.linear(law.linear_part())), domain) for law in loop.controller
    ]
    demands = [Size(law, domain) for law in laws]
    try:
        sums = _closed_loop_sums(loop, gain, directions)
    except Rejected:  # the proof does not need the linear part to be stable
        sums = None
    for _ in range(_MOST_PASSES if sums is not None else 0):
        between = np.minimum(np.append(box + strides[:n], inputs), domain.box), min(radius + strides[n], fmpq(1))
        sizes, moves = estimator.sources(*between), flow.moves(np.append(box, inputs), radius, flow.gammas(*between))
        errors = estimator.acting(sizes)
        acted_on = (
            np.append(box + errors[n:], inputs),
            radius + norm(np.abs(domain.axes @ estimator.steps) @ errors[:n]),
        )
        demand = np.array([size(*acted_on) for size in demands]) + loop.input_rounding
        linear = [min(np.abs(row) @ acted_on[0][:n], norm(row @ domain.frame) * acted_on[1]) for row in gain]
        stray = np.array([size(*acted_on) for size in bends]) + loop.input_rounding
        if loop.shift is None:  # else the proof has shown that the linear part stays within the limits
            stray = np.maximum(stray, np.array(linear) - input_room)
        stray += np.abs(gain @ estimator.steps) @ estimator.unmodelled(sizes)
        ends = uppers(sums @ np.concatenate([sizes, stray]) * _ROOM)
        new = (
            np.minimum(box, ends[:n]),
            min(radius, norm(ends[n : 2 * n])),
            np.minimum(inputs, uppers(np.minimum(ends[2 * n :], demand) + estimator.tick.input_errors)),
            np.minimum(strides, np.append(moves[:n], norm(moves[n:]))),
        )
        is_steady = all(np.hstack(new) >= np.hstack([box, radius, inputs, strides]) * _WORTH_A_PASS)
        box, radius, inputs, strides = new
        if is_steady:
            break
    level = Size(flow.inclusion.of_states(loop.lyapunov), domain)(np.append(box, inputs), radius)
    return Settled(uppers(box + flow.overshoots(strides)), upper(level))


def _closed_loop_sums(loop: Sampled, gain: Numbers, directions: Numbers) -> Numbers:
    """From the estimator's sources and the inputs' strays, to `directions @ x` and to the inputs."""
    estimator, tick = loop.estimator, loop.estimator.tick
    n, m = estimator.n, len(gain)
    (decay, driven), (of_error, of_noise) = estimator.dynamics, estimator.modelled
    inputs = np.hstack([gain, gain @ of_error])
    direct = np.hstack([gain @ of_noise, zeros(m, driven.shape[1] - n), identity(m)])
    step = np.vstack([np.hstack([tick.step, zeros(n, n)]) + tick.gain @ inputs, np.hstack([zeros(n, n), decay])])
    pushed = np.hstack([zeros(n, n), tick.pushes, zeros(n, 2 * n + m)]) + tick.gain @ direct
    sources = np.vstack([pushed, np.hstack([driven, zeros(n, m)])])
    outputs = np.vstack([np.hstack([directions, zeros(2 * n, n)]), inputs])
    sums = response_sums(step, sources, outputs, np.tile(loop.domain.box[:n], 2))
    sums[2 * n :] += np.abs(direct)
    return sums
