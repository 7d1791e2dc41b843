"""How far fits to different stretches of the logs lie apart: the doubt on a fit whose residual has its own bounds.

A stretch's errors would move the weights by their projection on its rows of the design. For noise that is little, and
less as the stretches grow. A misfit that changes from one stretch to the next keeps its size.
"""

import math

import numpy as np
from scipy.linalg import orth

from offline.polynomial import Array

_QUARTERS = 4
_MOST_STRETCHES = 32
_FEWEST_ROWS = 8  # in a stretch
_MOST_LEVERAGE = 0.9  # of one stretch, in making up for what the fit has taken out of its errors


def quarter_variance(design: Array, errors: Array, worth: Array) -> float:
    """The variance to give each row, for the whole fit to be as doubtful as a fit to a quarter of the rows is wrong."""
    design, total = design / np.maximum(np.linalg.norm(design, axis=0), 1e-300), np.cumsum(worth)
    cuts = np.searchsorted(total, total[-1] * np.arange(1, _QUARTERS) / _QUARTERS)
    parts = zip(np.split(design, cuts), np.split(errors, cuts), strict=True)
    moves = np.concatenate([own @ orth(rows, rcond=1e-6) for rows, own in parts if len(rows)])
    # The whole fit has taken one quarter's share out of the errors.
    return _QUARTERS**2 / (_QUARTERS - 1) * float(np.mean(moves**2)) if moves.size else math.inf


def scatter_of(design: Array, targets: Array, times: Array) -> tuple[Array, Array]:
    """Orthonormal axes among the rows, and along each the variance of a fit to a quarter of them: a sandwich estimate.

    Rows of several equations may share their `times`. A push at one joint shows in all of them, and so leaves the
    combinations that it does not touch better known. Too few stretches show only a size, and no shape.
    """
    basis = orth(design / np.maximum(np.linalg.norm(design, axis=0), 1e-300), rcond=1e-6)
    errors, order, rank = targets - basis @ (basis.T @ targets), np.argsort(times, kind="stable"), basis.shape[1]
    if not rank:
        return basis, np.zeros(0)
    leverage = np.cumsum(np.sum(basis[order] ** 2, axis=1))

    def moves(count: int) -> Array:
        """Of stretches that each tell as much, so that hours at rest are one of them."""
        found = []
        for rows in np.split(order, np.searchsorted(leverage, rank * np.arange(1, count) / count)):
            shares, axes = np.linalg.eigh(basis[rows].T @ basis[rows])
            found.append(axes @ (errors[rows] @ basis[rows] @ axes / np.sqrt(1 - np.minimum(shares, _MOST_LEVERAGE))))
        return np.array(found).T

    count = max(min(_MOST_STRETCHES, len(errors) // _FEWEST_ROWS), _QUARTERS)
    axes, sizes, _ = np.linalg.svd(moves(count))
    shape = sizes**2 + 1e-300 if count >= 2 * rank else np.ones(rank)
    total = max(np.sum(sizes**2), np.sum(moves(_QUARTERS) ** 2))  # an error may last longer than a stretch
    return basis @ axes, _QUARTERS * total * shape / shape.sum()
