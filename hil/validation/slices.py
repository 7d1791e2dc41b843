"""True regions on a plane through the equilibrium, to draw beside a certified one."""

import dataclasses
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from firmware_bridge.bundles.surrogate import shifted
from hil.validation.attack import settled_level, simulation
from hil.validation.closed_loop import ClosedLoop, Outcome, close_loop, evaluate, jacobians
from offline import region
from offline.certificate import Certificate
from offline.errors import InputError, Refusal
from offline.polynomial import Array, Polynomial
from offline.problems.problem import Interval
from rigs.rig import Rig, load_rig

Mask = NDArray[np.bool_]
_LAWS = 18
_COARSE = 41
_RESIZES = 6
_NEWTON_STEPS = 6


@dataclasses.dataclass(frozen=True, eq=False)
class Slice:
    """`inside[j, i]` is about the state with `x[i]` and `y[j]` on its axes and the equilibrium elsewhere."""

    axes: tuple[str, str]
    x: Array
    y: Array
    inside: Mask
    cut_off: bool  # the set goes on past the grid, where there is no limit
    notion: str  # what "inside" means, in a sentence for a caption

    @property
    def area(self) -> float:
        return float(self.inside.sum() * (self.x[1] - self.x[0]) * (self.y[1] - self.y[0]))

    def __repr__(self) -> str:
        return f"Slice(axes={self.axes}, area={self.area:.4g}, cut_off={self.cut_off})"


def attracted_slice(
    certificate: Certificate, rig: Rig | str | Path, axes: Sequence[int | str] = (0, 1), *, points: int = 161
) -> Slice:
    """The states from which this certificate's controller recovers the true plant."""
    loop = close_loop(certificate, load_rig(rig))
    notion = "States from which this controller, clipped at its limits, recovers the true plant within the limits."
    return _slice([loop], certificate.states, axes, 1.5 * np.array(loop.scales), points, notion)


def recoverable_slice(
    rig: Rig | str | Path,
    axes: Sequence[int | str] = (0, 1),
    *,
    certificate: Certificate | None = None,
    points: int = 161,
) -> Slice:
    """The states from which some admissible input recovers the true plant: the most that could be certified.

    A state counts once a simulation has recovered it, under one of a family of clipped LQR laws or the certificate's
    controller. So the set is never too large, and it is whole where full effort against one unstable mode is the best
    that can be done, as on a pendulum. It leaves out what needs a manoeuvre, such as swinging up.
    """
    rig = load_rig(rig)
    n, loops = len(rig.problem.states), []
    guess = np.ones(n)
    if certificate:
        own = dataclasses.replace(close_loop(certificate, rig), sensors=None)
        guess = 1.5 * np.array(own.scales[:n])
        loops = [] if certificate.input_as_state else [own]
    centre = _true_centre(rig, certificate, guess)
    sizes = _sizes(rig, centre, guess)
    loops += _clipped_laws(rig, centre, sizes)
    if not loops:
        raise Refusal(f"{rig.path}: no linear controller holds the plant at its equilibrium, so no set was found.")
    notion = (
        "States from which some input within its limits recovers the true plant within the state limits. "
        "Each was shown by simulation; the true set may be larger."
    )
    return _slice(loops, rig.problem.states, axes, sizes, points, notion)


def _slice(
    loops: Sequence[ClosedLoop], names: Sequence[str], axes: Sequence[int | str], sizes: Array, points: int, notion: str
) -> Slice:
    pair = [names.index(axis) if axis in names else axis for axis in axes]
    if len(pair) != 2 or pair[0] == pair[1] or not all(axis in range(len(names)) for axis in pair):
        raise InputError(f"A slice needs two different states, not {list(axes)}. Known here: {', '.join(names)}.")
    if not 8 <= points <= 2000:
        raise InputError(f"A slice of {points} points a side cannot be made. Use from 8 to 2000.")
    i, j = (int(axis) for axis in pair)
    runs = [simulation(loop, (Outcome.LOST,), settled_level(loop)) for loop in loops]
    walls = np.array([_walls(loops[0], k) for k in (i, j)])

    def survey(box: Array, count: int) -> tuple[Array, Mask]:
        centres = box[:, :1] + np.diff(box) * (np.arange(count) + 0.5) / count
        states = np.zeros((count, count, len(names)))
        states[..., i], states[..., j] = np.meshgrid(*centres)
        return centres, _recovered(runs, states)

    box = np.clip(np.outer(sizes[[i, j]], (-1, 1)), walls[:, :1], walls[:, 1:])
    for attempt in range(_RESIZES + 1):
        centres, inside = survey(box, _COARSE)
        open_sides = _touches(inside) & (box != walls)
        if not open_sides.any() or attempt == _RESIZES:
            break
        box = np.clip(np.where(open_sides, 1.7 * box, box), walls[:, :1], walls[:, 1:])
    if inside.any():  # trim the empty margins
        used = [along[inside.any(axis=k)][[0, -1]] for k, along in enumerate(centres)]
        box = np.clip(used + np.diff(box) / _COARSE * (-2.5, 2.5), box[:, :1], box[:, 1:])
    centres, inside = survey(box, points)
    cut_off = bool((_touches(inside) & (box != walls)).any())
    x, y = centres + loops[0].equilibrium[[i, j], None]
    return Slice((names[i], names[j]), x, y, inside, cut_off, notion)


def _walls(loop: ClosedLoop, index: int) -> Interval:
    low, high = loop.state_limits[index]
    return (max(low, -np.pi), min(high, np.pi)) if index in loop.angles else (low, high)


def _touches(inside: Mask) -> Mask:
    return np.array([inside[:, [0, -1]].any(axis=0), inside[[0, -1]].any(axis=1)])


def _recovered(runs: Sequence[Callable[[Array], tuple[Array, ...]]], states: Array) -> Mask:
    """The first law tries every state. The others try only those beside the set, for as long as it grows."""
    inside = np.zeros(states.shape[:2], dtype=bool)
    for run in runs:
        tried = inside.copy()
        trying = _widened(inside) & ~tried if inside.any() else ~tried
        while trying.any():
            inside[trying] = run(states[trying])[0] == Outcome.SETTLED
            tried |= trying
            trying = _widened(inside) & ~tried
    return inside


def _widened(mask: Mask, cells: int = 2) -> Mask:
    window = (2 * cells + 1,) * 2
    return np.asarray(np.lib.stride_tricks.sliding_window_view(np.pad(mask, cells), window).any(axis=(2, 3)))


def _true_centre(rig: Rig, certificate: Certificate | None, sizes: Array) -> Array:
    """The states to hold, and the inputs that hold the true plant there. The model's may be a little off."""
    n, model = len(sizes), certificate.model if certificate else rig.problem.model
    centre = model.operating_point[: n + len(rig.problem.inputs)].copy()
    for _ in range(_NEWTON_STEPS if centre.any() else 0):
        rates, (_, b) = rig.plant.rates(centre[:n], centre[n:]), _linearised(rig, centre, sizes)
        centre[n:] -= _efforts(rig, centre) * np.linalg.lstsq(b, rates / sizes)[0]
    return centre


def _sizes(rig: Rig, centre: Array, guess: Array) -> Array:
    """How far each state may range: by the limits where they tell, else by the guess."""
    reach = np.abs(shifted(rig.problem.limits_of(rig.problem.states), centre[: len(guess)])).max(axis=1)
    sizes = np.where(np.isfinite(reach), reach, guess)
    rate = np.abs(np.linalg.eigvals(_linearised(rig, centre, sizes)[0])).max() or 1.0
    for position, velocity in enumerate(rig.velocities()):
        if velocity is not None and np.isinf(reach[velocity]):
            sizes[velocity] = rate * sizes[position]
    return sizes


def _efforts(rig: Rig, centre: Array) -> Array:
    reach = np.abs(np.reshape(rig.plant.input_limits, (-1, 2)) - centre[len(rig.plant.states) :, None]).min(axis=1)
    return np.where(np.isfinite(reach), reach, 1.0)


def _linearised(rig: Rig, centre: Array, sizes: Array) -> tuple[Array, Array]:
    """A and B of the true plant without its sign() terms, in units of `sizes` and of the input limits."""
    n, units = len(sizes), np.concatenate([sizes, _efforts(rig, centre)])
    slopes = jacobians(lambda z: rig.plant.trace(z[:n], z[n:], lambda *_: 0.0), centre[None], 1e-6 * units)[0]
    scaled = np.nan_to_num(slopes) * units / sizes[:, None]
    return scaled[:, :n], scaled[:, n:]


def _clipped_laws(rig: Rig, centre: Array, sizes: Array) -> list[ClosedLoop]:
    """LQR under assorted weights, with the gain then raised so that it uses the whole input."""
    (a, b), rng, loops = _linearised(rig, centre, sizes), np.random.default_rng(0), []
    for k in range(_LAWS if b.size else 1):
        weights = np.diag(10 ** rng.uniform(-3, 1.5, len(a)) if k else np.full(len(a), 0.01))
        try:
            if b.size:
                cost = scipy.linalg.solve_continuous_are(a, b, weights, np.eye(b.shape[1]))
            else:
                cost = scipy.linalg.solve_continuous_lyapunov(a.T, -weights)
            frame = sizes[:, None] * np.linalg.inv(np.linalg.cholesky(cost)).T
        except ValueError:  # numpy's LinAlgError is one
            continue
        gains = _efforts(rig, centre)[:, None] * (b.T @ cost) / sizes
        if loop := _with_target(rig, centre, (16, 4, 1.5)[k % 3] * gains, frame, sizes):
            loops.append(loop)
    return loops


def _with_target(rig: Rig, centre: Array, gains: Array, frame: Array, sizes: Array) -> ClosedLoop | None:
    """The law `u = -gains @ x`, with a small ellipsoid on whose edge the true plant is seen to move inward."""
    problem, n = rig.problem, len(frame)
    frame = frame / np.max(np.linalg.norm(frame, axis=1) / sizes)
    axes = [Polynomial.linear(row) for row in np.linalg.inv(frame)]
    loop = ClosedLoop(
        plant=rig.plant,
        angles=tuple(problem.states.index(name) for name in problem.angles),
        controller=tuple(Polynomial.linear(-row) for row in gains),
        state_limits=shifted(problem.limits_of(problem.states), centre[:n]),
        input_limits=shifted(rig.plant.input_limits, centre[n:]),
        lyapunov=sum((axis * axis for axis in axes), Polynomial(n)),
        level=1.0,
        inner_level=0.0,
        frame=frame,
        centre=tuple(centre.tolist()),
    )
    rays, radii = region.directions(n, 32 * n), 0.05 * 0.5 ** np.arange(20)
    rates = evaluate(lambda x: loop.flow(x, {}), np.vstack([radius * rays @ frame.T for radius in radii]))
    inward = (np.sum((rates @ np.linalg.inv(frame).T).reshape(len(radii), -1, n) * rays, axis=2) < 0).all(axis=1)
    safe = np.logical_and.accumulate(inward[::-1])[::-1]
    if not safe.any():
        return None
    # Its size also sets how far away a start is given up, so the frame stays that of the whole set.
    return dataclasses.replace(loop, inner_level=float(radii[safe][0]) ** 2, level=float(radii[safe][0]) ** 2)
