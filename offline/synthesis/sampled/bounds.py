"""Fits the proof's domain around a design's region, and derives there what its disturbances can do.

Enclosing the model is slow, so a domain is kept for as long as it fits.
"""

import math
from dataclasses import replace

import numpy as np

from offline.certificate import Sampling
from offline.checker.arithmetic import identity, rationals
from offline.checker.format2 import claims
from offline.checker.format2.claims import Sampled
from offline.checker.format2.domain import Domain
from offline.checker.format2.estimator import Estimator, reading_errors
from offline.checker.format2.flow import Flow
from offline.checker.format2.inclusion import Inclusion, enclose
from offline.checker.format2.lag import Lag
from offline.checker.format2.responses import response_sums
from offline.checker.format2.tick import Tick
from offline.checker.squares import Rejected, rational
from offline.polynomial import Array
from offline.problems.problem import Interval
from offline.synthesis.designs.algebra import FormAlgebra
from offline.synthesis.designs.design import Bounds, Design
from offline.synthesis.designs.rays import Rays
from offline.synthesis.sampled.input_gains import input_gains
from offline.synthesis.sampled.observer import design_observer, error_axes, guessed_sums
from offline.synthesis.sampling import sampling_of

SLACK = 1.05  # around the region, in a new domain
_SAMPLED_SLACK = 1.025  # there each share of slack costs several of the disturbances
_LEAST_SLACK, _MOST_SLACK, _MOST_USUAL_SLACK = 1.012, 1.3, 1.12
_MOST_LAGGED = 1.6  # a domain that a lag widens by more never settles
_USED_SHARE = 0.75  # of an input's range: a controller that asks for less is clamped nearer to what it asks


def find_bounds(design: Design, earlier: Bounds | None = None) -> Bounds | None:
    """None where the region is too large for the model or the sampling. `earlier` is for the same setting."""
    setting = design.setting
    try:
        if setting.is_exact:
            return earlier or Bounds(_enclosed(design, None), setting.input_limits)
        if setting.hardware:
            return _sampled_bounds(design, earlier)
        region = _Extents(design)
        needed = np.append(region.along(np.eye(setting.n)), np.abs(region.demands).max(axis=1, initial=1e-30))
        domain = earlier and earlier.inclusion.domain
        if earlier and domain and _fits(region, needed, domain, domain.box, 1):
            return earlier
        frame = region.frame * region.radius(design.chart.inverse) * SLACK
        return Bounds(_enclosed(design, _domain(needed * SLACK, frame)), setting.input_limits)
    except (Rejected, np.linalg.LinAlgError, ValueError, OverflowError):
        return None


class _Extents:
    """Of the states at the ticks: the region, and what a lag adds. Exact for a quadratic V, else from samples."""

    def __init__(self, design: Design, loop: Sampled | None = None) -> None:
        rays, n, self.frame = Rays(design), design.setting.n, design.chart.frame
        self._lags = loop.lag_steps.astype(float) if loop else np.zeros((n, n))
        self._edge, self._root = rays.points(rays.edge), None
        if design.lyapunov.degree == 2:
            self._root = np.linalg.inv(np.linalg.cholesky(design.lyapunov.quadratic_part() / design.level)).T
        inside = np.vstack([share * self._edge for share in (0.6, 0.8, 1)])
        self.demands = np.array([[(u := law(inside)).min(), u.max()] for law in design.controller]).reshape(-1, 2)
        if self._root is not None and all(law.degree == 1 for law in design.controller):
            self.demands = np.outer(np.linalg.norm(design.gains @ self._root, axis=1), [-1, 1])

    def along(self, rows: Array) -> Array:
        own = (
            np.abs(self._edge @ rows.T).max(axis=0) if self._root is None else np.linalg.norm(rows @ self._root, axis=1)
        )
        return own + np.abs(rows @ self._lags).sum(axis=1)

    def radius(self, axes: Array) -> float:
        own = (
            np.linalg.norm(self._edge @ axes.T, axis=1).max()
            if self._root is None
            else np.linalg.norm(axes @ self._root, 2)
        )
        return float(own + np.linalg.norm(np.abs(axes @ self._lags).sum(axis=1)))


def _fits(region: _Extents, needed: Array, domain: Domain, box: Array, radius: object, loosely: bool = False) -> bool:
    axes, radius = domain.axes.astype(float), float(radius)  # type: ignore[arg-type]
    slacks = np.append(box[: len(needed)].astype(float) / needed, radius / region.radius(axes))
    loosest = (
        radius / np.linalg.norm(axes @ region.frame, -2) / region.radius(np.linalg.inv(region.frame).astype(float))
    )
    is_snug = max(slacks.max(), loosest) < _MOST_SLACK and np.exp(np.log(slacks).mean()) < _MOST_USUAL_SLACK
    return bool(slacks.min() > _LEAST_SLACK and (is_snug or loosely))


def _domain(box: Array, frame: Array) -> Domain:
    """In short numbers, which keep exact arithmetic fast."""
    return Domain(rationals(_short(box), len(box)), rationals(_short(frame), *frame.shape))


def _short(values: Array) -> Array:
    mantissas, exponents = np.frexp(values)
    return np.ldexp(np.round(mantissas * 2**20), exponents - 20)


def _enclosed(design: Design, domain: Domain | None, lag: Lag | None = None) -> Inclusion:
    setting = design.setting
    channels = rationals(setting.channels, setting.n, setting.n)
    return enclose(setting.model, domain, channels, setting.degrees, setting.precision, lag)


def _lag(design: Design, domain: Domain, first: Lag | None) -> Lag | None:
    """`first` is that of the first stage, if this is a later one."""
    setting, n = design.setting, design.setting.n
    if first:
        return first.later(domain.box[n:])
    if not (seconds := sampling_of(design.setting).lag):
        return None
    return Lag.from_json(input_gains(setting.model, setting.units[n:]), setting.model, seconds, domain.box[n:])


def _sampled_bounds(design: Design, earlier: Bounds | None) -> Bounds:
    """What a lag adds to the region depends on the domain, which must hold it. So go round."""
    bounds = earlier
    if earlier and earlier.loop and earlier.sampling:
        bounds = _with_loop(design, earlier.loop.estimator, earlier.sampling, earlier.clamps)
    for attempt in range(6):
        loop = bounds.loop if bounds else None
        region = _Extents(design, loop)
        if bounds and _holds(design, region, bounds, loosely=attempt > 0):
            return bounds
        if region.radius(design.chart.inverse) > _MOST_LAGGED * _Extents(design).radius(design.chart.inverse):
            break
        bounds = _new_bounds(design, region, _gradients(design), _SAMPLED_SLACK + 0.02 * attempt, bounds)
    raise Rejected("no domain holds the observer's error")


def _holds(design: Design, region: _Extents, bounds: Bounds, loosely: bool) -> bool:
    assert bounds.loop and bounds.sampling
    flow, needed = bounds.loop.estimator.tick.flow, region.along(np.eye(design.setting.n))
    fits = _fits(region, needed, flow.domain, flow.start_box, flow.start_radius, loosely)
    return fits and _serve(design, bounds.clamps, region.demands, loosely)


def later_bounds(design: Design, earlier: Bounds) -> Bounds:
    """For a smaller region, in which only the certified controller acts. Raises Rejected if no domain is found."""
    loop, sampling = earlier.loop, earlier.sampling
    assert loop and sampling
    region, before = _Extents(design, loop), loop.estimator.tick.flow
    admissible = (before.domain.box[design.setting.n :] - loop.estimator.tick.input_errors).astype(float)
    inputs = np.minimum(_largest_inputs(design, loop) * SLACK, admissible)
    flow = _flow(design, region, inputs, SLACK, before, before.inclusion.lag)
    wraps = [name in design.setting.problem.angles for name in design.setting.model.states]
    estimator = replace(
        Estimator.of(Tick.of(flow, sampling), sampling, wraps, loop.estimator.axes), earlier=loop.estimator.errors
    )
    return replace(earlier, inclusion=flow.inclusion, loop=_weighted(design, replace(loop, estimator=estimator)))


def _largest_inputs(design: Design, loop: Sampled) -> Array:
    """That the rig's controller gives in the region, with its errors as `claims` bounds them."""
    rays, algebra = Rays(design), FormAlgebra(design.chart, design.forms)
    radii, found = np.outer([0.3, 0.6, 0.8, 1], rays.edge), []
    for k, law in enumerate(design.forms.controller):
        terms = np.array([rays.values(term.parts[()], radii) for term in claims.controller_terms(algebra, loop, k)])
        offsets = np.sqrt(np.tensordot(1 / loop.weights[k].astype(float), terms**2, 1))
        found.append((np.abs(rays.values(law.parts[()], radii)) + offsets).max())
    return np.array(found)


def exactly(bounds: Bounds) -> Bounds:
    """With the checker's own sums in place of the search's guess."""
    if bounds.loop is None:
        return bounds
    return replace(bounds, loop=replace(bounds.loop, estimator=replace(bounds.loop.estimator, sums=response_sums)))


def _new_bounds(design: Design, region: _Extents, gradients: Array, slack: float, earlier: Bounds | None) -> Bounds:
    setting = design.setting
    clamps, sampling = _clamps(design, region.demands * slack**2), sampling_of(design.setting)
    inputs = np.abs(np.array(clamps) - _held(design)).max(axis=1)
    before = earlier.loop.estimator.tick.flow if earlier and earlier.loop else None
    flow = _flow(design, region, inputs, slack, before)
    wraps = [name in setting.problem.angles for name in setting.model.states]
    noise = reading_errors(sampling, flow, wraps)
    observer = design_observer(flow, sampling, noise.astype(float), gradients)
    sampling = replace(sampling, observer=observer)
    return _with_loop(design, _estimator(design, Tick.of(flow, sampling), sampling, gradients), sampling, clamps)


def _gradients(design: Design) -> Array:
    """For each input: the direction in which it changes most over the region, as a share of its range."""
    rays, found = Rays(design), []
    points = rays.points(rays.edge)[:: len(rays.edge) // 60 + 1]
    points = np.vstack([0 * points, 0.7 * points])
    for law in design.controller:
        slopes = np.column_stack([law.derivative(i)(points) for i in range(rays.n)]) @ design.chart.frame
        _, sizes, directions = np.linalg.svd(slopes, full_matrices=False)
        found.append(sizes[0] * directions[0] @ design.chart.inverse / math.sqrt(len(points)))
    return np.array(found) / np.ptp(design.setting.room[rays.n :], axis=1)[:, None]


def _clamps(design: Design, asked: Array) -> tuple[Interval, ...]:
    """A limit far above what the controller asks would only let the explorer shake the observer."""
    setting, found = design.setting, []
    held, rooms = setting.model.operating_point[setting.n :], setting.room[setting.n :]
    for limits, at, room, most in zip(setting.input_limits, held, rooms, np.abs(asked).max(axis=1), strict=True):
        ends = zip(limits, room, strict=True)
        # The domain reaches as far to one side as to the other, so it is the farther limit that must be well used.
        is_used = most > _USED_SHARE * np.abs(room).max()
        low, high = (end if is_used or most > abs(side) else float(at + np.sign(side) * most) for end, side in ends)
        found.append((low, high))
    return tuple(found)


def _serve(design: Design, clamps: tuple[Interval, ...], asked: Array, loosely: bool) -> bool:
    least, most = (np.abs(np.array(_clamps(design, asked * share)) - _held(design)) for share in (1.02, _MOST_SLACK))
    sizes, wanted = np.abs(np.array(clamps) - _held(design)), np.abs(asked).max(axis=1, keepdims=True) * 1.02
    return bool(np.all(sizes >= np.minimum(least, wanted)) and (loosely or np.all(sizes <= most)))


def _held(design: Design) -> Array:
    return design.setting.model.operating_point[design.setting.n :, None]


def _flow(
    design: Design, region: _Extents, inputs: Array, slack: float, earlier: Flow | None, lag: Lag | None = None
) -> Flow:
    """The domain must hold each tick, whose length depends on the domain. Raises Rejected if none is found."""
    setting, n = design.setting, design.setting.n
    assert setting.hardware
    inputs = (inputs + [setting.hardware.input_error.get(name, 0.0) for name in setting.model.inputs]) * (1 + 1e-5)
    start, ball = _short(region.along(np.eye(n)) * slack), region.frame * region.radius(design.chart.inverse) * slack
    seconds = 1 / rational(setting.hardware.rate_hz)
    shares = _growth(earlier) if earlier else np.full(n + 1, 0.02)  # of the start set, that a tick can add
    for attempt in range(6):
        grown = 1.01 + shares * (1.1 + 0.1 * attempt)
        domain = _domain(np.append(start * grown[:n], inputs), ball * grown[n])
        box, radius = np.append(rationals(start, n), domain.box[n:]), rational(float(_short(1 / grown[n])))
        inclusion = _enclosed(design, domain, _lag(design, domain, lag))
        flow = Flow(inclusion, domain, box, radius, seconds, setting.problem.synthesis.input_as_state)
        if flow.stays_in_domain:
            return flow
        shares = _growth(flow)
    raise Rejected("no domain holds a tick")


def _growth(flow: Flow) -> Array:
    box, radius = flow.reached(flow.start_box, flow.start_radius, flow.largest_gammas)
    n = flow.inclusion.n
    return np.append((box / flow.start_box)[:n].astype(float), float(radius / flow.start_radius)) - 1


def _estimator(design: Design, tick: Tick, sampling: Sampling, gradients: Array) -> Estimator:
    setting, n = design.setting, design.setting.n
    wraps = [name in setting.problem.angles for name in setting.model.states]
    unaligned = replace(Estimator.of(tick, sampling, wraps, identity(n)), sums=guessed_sums)
    return replace(unaligned, axes=rationals(_short(error_axes(unaligned, gradients)), n, n))


def _with_loop(design: Design, estimator: Estimator, sampling: Sampling, clamps: tuple[Interval, ...]) -> Bounds:
    clamp = rationals(clamps[0], 2) - rational(_held(design).item()) if design.setting.saturates else None
    loop = _weighted(design, Sampled(estimator, design.lyapunov, design.controller, None, (), clamp))
    return Bounds(estimator.tick.flow.inclusion, clamps, loop, sampling)


def _weighted(design: Design, loop: Sampled) -> Sampled:
    """Cauchy-Schwarz is tight where each term's weight is its share of their sum."""
    rays = Rays(design)
    algebra, edges, weights = FormAlgebra(design.chart, design.forms), np.outer([0.6, 1, 1], rays.edge), []
    for k in range(len(design.controller)):
        terms = claims.controller_terms(algebra, loop, k)
        shares = np.array([np.sqrt(np.mean(rays.values(term.parts[()], edges) ** 2)) for term in terms])
        shares += 0.01 * shares.mean()
        weights.append(rationals(shares / shares.sum() * (1 - 1e-12), len(shares)))
    return replace(loop, weights=tuple(weights))
