"""A region as it shows on a line or a plane. Every point of an outline belongs to the region."""

import numpy as np
from numpy.typing import NDArray

from offline import region
from offline.certificate import Certificate
from offline.polynomial import Array, Polynomial

_CORNERS = 180
_SEARCH_STEPS = 14


def outline(certificate: Certificate, plane: tuple[int, int], projected: bool, level: float | None = None) -> Array:
    """The closed polygon `[corner, 2]` around the region's shadow on two states, or around its slice at rest."""
    lyapunov, n = certificate.lyapunov.local, len(certificate.states)
    centre, level = certificate.equilibrium[list(plane)], certificate.level if level is None else level
    if not projected:
        axes = [Polynomial.variable(2, plane.index(i)) if i in plane else Polynomial(2) for i in range(n)]
        lyapunov, plane = lyapunov.compose(axes), (0, 1)
    # In this frame the set is about a ball, and only the first two coordinates move the plane's states.
    frame = region.frame_of(lyapunov, level)
    frame = frame @ np.linalg.qr(frame[list(plane)].T, mode="complete")[0]
    seen = region.directions(2, _CORNERS) @ frame[:, :2].T
    corners = centre + seen[:, plane] * _furthest(lyapunov, level, seen, frame[:, 2:])[:, None]
    return np.vstack([corners, corners[:1]])


def inner_outline(certificate: Certificate, plane: tuple[int, int], projected: bool) -> Array | None:
    """A box, where the proof bounds each state better than a level of V does. None where the inner set is a point."""
    if certificate.inner_set:
        (left, right), (bottom, top) = region.inner_set(certificate)[list(plane)]
        return np.array([[left, bottom], [right, bottom], [right, top], [left, top], [left, bottom]])
    return outline(certificate, plane, projected, certificate.inner_level) if certificate.inner_level > 0 else None


def _furthest(lyapunov: Polynomial, level: float, rays: Array, hidden: Array) -> Array:
    """How far each ray gets inside the set when it may lean along the `hidden` columns: a pattern search."""
    radii, count = region.crossing(lyapunov, level, rays), hidden.shape[1]
    if not count:
        return radii
    moves = np.vstack([hidden.T, -hidden.T])
    lean, step, rows = np.zeros_like(rays), np.full(len(rays), 0.4), np.arange(len(rays))
    for _ in range(_SEARCH_STEPS):
        # A neighbour's answer gets a ray off a lesser bulge.
        neighbours = np.stack([np.roll(lean, shift, axis=0) for shift in (-2, 2)], axis=1)
        trials = np.concatenate([lean[:, None] + step[:, None, None] * moves, neighbours], axis=1)
        reached = region.crossing(lyapunov, level, (rays[:, None] + trials).reshape(-1, rays.shape[1]))
        reached = reached.reshape(len(rays), -1)
        best = reached.argmax(axis=1)
        better = reached[rows, best] > radii
        lean[better], radii[better] = trials[rows, best][better], reached[rows, best][better]
        step[~better] /= 2
    return radii


def area(polygon: Array) -> float:
    x, y = (polygon - polygon[0]).T
    return float(abs(x[:-1] @ y[1:] - x[1:] @ y[:-1]) / 2)


def softened(inside: NDArray[np.bool_]) -> Array:
    """A grid of yes and no, blurred so that its contour at one half has no stairs."""
    values = inside.astype(float)
    for _ in range(6):  # the two axes in turn
        edged = np.pad(values, ((1, 1), (0, 0)), mode="edge")
        values = ((edged[:-2] + 2 * values + edged[2:]) / 4).T
    return values
