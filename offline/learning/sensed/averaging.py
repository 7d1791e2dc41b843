"""The same linear system, read only through its means over blocks of samples.

A bounded error is no larger in the mean, and independent noise is far smaller. The blocks do not depend on the
readings, so that holds in closed loop too.
"""

import numpy as np

from offline.learning.sensed.smoother import Errors, Linear
from offline.polynomial import Array


def averaged(linear: Linear, block: int, misreadings: Array) -> Linear:
    """A step for each whole block, whose state is followed by the mean misreading of the block before.

    `misreadings[piece]` are the gains of the means' errors.
    """
    pieces, samples, size, _ = linear.forcing.shape
    blocks, width = samples // block, linear.is_read.shape[-1]

    def at(values: Array, k: int) -> Array:
        return values[:, k : blocks * block : block]

    def side_by_side(k: int, rows: Array, forcing: Array, pushes: Array) -> Array:
        """Over the block's first state, the columns, and each sample's pushes."""
        each = [pushes * (j == k) for j in range(block)]
        return np.concatenate([np.zeros((*forcing.shape[:-1], size)), forcing, *each], axis=-1) + rows @ state

    columns, count = linear.forcing.shape[-1], linear.pushes.gains.shape[-1]
    state, mean = np.eye(size, size + columns + block * count), np.zeros(())
    for k in range(block):
        seen = side_by_side(k, at(linear.slopes, k), -at(linear.readings, k), np.zeros((pieces, blocks, width, count)))
        mean = mean + seen / block
        state = side_by_side(k, at(linear.dynamics, k), at(linear.forcing, k), at(linear.pushes.gains, k))
    steps = np.pad(np.concatenate([state, mean], axis=2), ((0, 0), (0, 1), (0, 0), (0, 0)))
    dynamics, forcing, pushes = np.split(steps, [size, size + columns], axis=-1)
    is_read = np.pad(linear.is_read[:, block - 1 :: block], ((0, 0), (1, 0), (0, 0)))
    return Linear(
        dynamics=np.pad(dynamics, ((0, 0), (0, 0), (0, 0), (0, width))),
        forcing=forcing,
        slopes=np.eye(width, size + width, size) * is_read[..., None],
        readings=np.zeros((*is_read.shape, columns)),
        is_read=is_read,
        start=Errors(np.pad(linear.start.gains, ((0, 0), (0, 0), (0, width), (0, 0))), linear.start.sources),
        pushes=Errors(pushes, np.tile(linear.pushes.sources, block)),
        misreadings=Errors(misreadings[:, None] * is_read[..., None], linear.misreadings.sources),
        names=linear.names,
    )
