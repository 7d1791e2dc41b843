"""What a region implies for the disturbances: how far the atoms' arguments reach, and how stale the estimate gets."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from offline.polynomial import Array, monomials
from offline.sos.form import Form
from offline.synthesis.closed_loop import ClosedLoop, Input, close_loop
from offline.synthesis.design import Chart, Design
from offline.synthesis.rays import Rays

MAX_WINDOW_TICKS = 32
_FLOAT32 = 2.0**-23

# Given a name, a form and the loop whose disturbances it holds: an upper bound of the form over the region.
UpperBound = Callable[[str, Form, ClosedLoop | None], float]


@dataclass(frozen=True)
class Errors:
    """Of a sampled controller. The checker derives the same figures, in `checker.sampling`."""

    box: Array
    axes: Array  # rows: directions in which the controller changes most, then less
    rates: Array  # bounds of |x'|, then of |axes @ x'|
    window_ticks: int
    estimation: Array
    staleness: Array
    steps: Array  # columns: the estimate's error is a sum of these, each times a number from -1 to 1
    fixed: tuple[float, ...]  # for each input: rounding and actuator error
    weights: tuple[Array, ...]  # for each input: the Cauchy-Schwarz share of the fixed error and of each Taylor term


@dataclass(frozen=True)
class Bounds:
    reach: tuple[float, ...]
    errors: Errors | None


def find_bounds(design: Design, upper_bound: UpperBound, earlier: Errors | None = None) -> Bounds:
    """`earlier`: the errors that the controller already keeps to. Without them, any admissible input may be acting."""
    setting, chart, n = design.setting, design.chart, design.setting.n
    arguments = [chart.linear(np.array(atom.weights)) for atom in setting.model.atoms]
    reach = tuple(
        0.0 if atom.function == "sign" else math.sqrt(upper_bound(f"reach {j}", argument * argument, None))
        for j, (atom, argument) in enumerate(zip(setting.model.atoms, arguments, strict=True))
    )
    hardware = setting.hardware
    if hardware is None:
        return Bounds(reach, None)

    if earlier:
        inputs = applied_inputs(chart, design.forms.controller, earlier)
    else:
        ranges = map(setting.input_range, range(len(design.controller)))
        inputs = [Input(Form.constant(n, (a + b) / 2), Form.constant(n, ((b - a) / 2) ** 2)) for a, b in ranges]
    loop = close_loop(chart, inputs, reach)
    sides = (("low", -1.0), ("high", 1.0))
    rays = Rays(design)
    axes = _controller_axes(rays)
    speeds = [*loop.field, *(Form.total(n, map(Form.__mul__, loop.field, axis)) for axis in axes)]
    rates = np.array(
        [max(upper_bound(f"rate {r} {s}", sign * speed, loop) for s, sign in sides) for r, speed in enumerate(speeds)]
    )
    states = [chart.linear(axis) for axis in np.eye(n)]
    box = np.sqrt([upper_bound(f"box {j}", state * state, None) for j, state in enumerate(states)])

    tick, names = 1 / hardware.rate_hz, setting.model.states
    stated = np.array([hardware.state_error.get(name, 0.0) for name in names])
    estimation = stated + 8 * _FLOAT32 * (box + 7 * np.isin(names, setting.problem.angles))
    differenced = {e.velocity: e.step + 2 * stated[e.position] for e in setting.encoders if e.velocity is not None}
    window_ticks = earlier.window_ticks if earlier else _best_window(differenced, rates, tick)
    for encoder in setting.encoders:
        estimation[encoder.position] += encoder.step
    for j, noise in differenced.items():
        estimation[j] += noise / (window_ticks * tick) + window_ticks * tick * rates[j] / 2
    drift = (hardware.delay_ticks + 1) * tick * rates
    staleness, steps = estimation + drift[:n], np.linalg.inv(axes) * (np.abs(axes) @ estimation + drift[n:])

    fixed, weights = [], []
    # The first stage is there for the region's size, and the later ones for the inner set's.
    edges = np.outer([0.5, 1] if earlier else [0.6, 1, 1], rays.edge)
    for k, (law, form) in enumerate(zip(design.controller, design.forms.controller, strict=True)):
        size = np.abs(law.coefficients) @ np.prod((box + staleness) ** law.powers, axis=1)
        fixed.append((len(law.terms) + 2 * law.degree + 8) * _FLOAT32 * size + setting.input_error(k))
        rows = _taylor_terms(chart, form, steps)
        shares = np.array([fixed[-1], *(np.sqrt(np.mean(rays.values(row.parts[()], edges) ** 2)) for row in rows)])
        shares += 0.01 * shares.mean()
        weights.append(shares / shares.sum() * (1 - 1e-12))
    return Bounds(
        reach, Errors(box, axes, rates, window_ticks, estimation, staleness, steps, tuple(fixed), tuple(weights))
    )


def applied_inputs(chart: Chart, controller: Sequence[Form], errors: Errors | None) -> list[Input]:
    if errors is None:
        return [Input(law) for law in controller]
    inputs = []
    for law, fixed, weights in zip(controller, errors.fixed, errors.weights, strict=True):
        rows = [Form.constant(law.n, fixed), *_taylor_terms(chart, law, errors.steps)]
        # A search step may raise the degree. The new terms are zero now, so to first order their squares stay so.
        squares = (row * row * (1 / weight) for row, weight in zip(rows, weights, strict=False))
        inputs.append(Input(law, Form.total(law.n, squares)))
    return inputs


def _taylor_terms(chart: Chart, law: Form, steps: Array) -> list[Form]:
    """The terms of `law(x + sum(steps)) - law(x)`."""
    terms = {(0,) * law.n: law}
    for powers in monomials(law.n, 1, law.degree()):
        j = next(j for j, power in enumerate(powers) if power)
        parent = terms[(*powers[:j], powers[j] - 1, *powers[j + 1 :])]
        terms[powers] = parent.derivative(chart.inverse @ steps[:, j] / powers[j])
    return list(terms.values())[1:]


def _controller_axes(rays: Rays) -> Array:
    """Across the controller's gradient the state may move fast at no cost, which a box in the user's states hides."""
    spread = np.zeros((rays.n, rays.n))
    for law in rays.design.forms.controller:
        slopes = [
            rays.values(law.derivative(axis).parts[()], np.outer([0, 1], rays.edge)).ravel() for axis in np.eye(rays.n)
        ]
        spread += np.inner(slopes, slopes) / max(np.sum(np.square(slopes)), 1e-300)
    return np.linalg.eigh(spread)[1].T[::-1] @ rays.design.chart.inverse


def _best_window(noises: dict[int, float], rates: Array, tick: float) -> int:
    """Balances the encoder's steps against the lag, at rates between the region's and those near the origin."""
    best = [math.sqrt(2 * noise / (0.6 * rates[j])) / tick for j, noise in noises.items()]
    return min(max(round(math.prod(best) ** (1 / max(len(best), 1))), 1), MAX_WINDOW_TICKS)
