"""What was learned, beside the data that it was learned from."""

import io
from collections.abc import Callable, Collection, Sequence
from pathlib import Path

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hil.report import style, traces
from hil.report.time_plots import mark_logs
from hil.units import require_known, units_of
from offline.errors import InputError
from offline.learning.result import EquationFit, Fit
from offline.polynomial import Array
from offline.problems.model import Model
from offline.problems.problem import Interval
from offline.textfile import write_atomically

Rates = Callable[[Array, Array], Array]

_TIME_LABEL = "time (s)"
_FORMATS = ("png", "svg", "pdf")
_MOST_DOTS = 700
_MOST_PANELS = 3  # for one equation


def plot_learned_term(
    ax: Axes,
    fit: Fit,
    state: str | None = None,
    *,
    against: str | None = None,
    span: Interval | None = None,
    angles: Collection[str] = (),
    truth: Rates | None = None,
    legend: bool = True,
) -> Axes:
    """Draw what the fit adds to `state`'s equation along one state or input, with all others at the equilibrium.

    By default that is the first uncertain equation, along what it depends on most. Each measurement is moved onto
    that line by taking off what the mean model ascribes to the other variables. `span` is a range to cover besides
    the data's, in the problem's units. `truth(states, inputs)` gives the true rates, if they are known.
    """
    equation = _equation(fit, state)
    names = _physical(fit.model)
    against = against or leading_variables(fit, equation.state)[0]
    require_known(against, names, "a state or an input")
    index, unit, data = names.index(against), units_of(fit.model, angles)[against], equation.data
    measured = np.hstack([data.states, data.inputs])[data.used, index]
    ends = [*(span or ()), *measured] or [-1.0, 1.0]
    low, high = (min(ends), max(ends)) if min(ends) < max(ends) else style.padded(ends[0], ends[0])
    grid = np.linspace(low, high, 201)

    def on_line(values: Array) -> Array:
        return np.where(np.arange(len(names)) == index, values[:, None], fit.model.operating_point[: len(names)])

    row, x = fit.model.states.index(equation.state), grid * unit.scale
    mean, band, prior = _term(fit, row, on_line(grid))
    shown = [mean - band, mean + band]
    ax.fill_between(x, -prior, prior, color=style.PALE_SAND, linewidth=0, label="prior interval")
    if measured.size:
        ax.fill_between(x, mean - band, mean + band, color=style.PALE_BLUE, linewidth=0, label=_band_label(equation))
        kept = traces.evenly(len(measured), _MOST_DOTS)
        shown.append(_term(fit, row, on_line(measured[kept]))[0] + (data.target - data.predicted)[data.used][kept])
        _dots(ax, measured[kept] * unit.scale, shown[-1])
        ax.plot(x, mean, color=style.BLUE, linewidth=1.6, zorder=1.8, label="learned mean")
    if truth:
        points, count = on_line(grid), data.states.shape[1]
        known = fit.prior.mean(*_arguments(fit.model, points))[:, row]
        shown.append(truth(points[:, :count], points[:, count:])[:, row] - known)
        ax.plot(x, shown[-1], color=style.ALERT, linestyle="--", linewidth=1.3, zorder=1.9, label="true term")
    heights = np.concatenate(shown)
    heights = heights[np.isfinite(heights)]
    ax.set(xlim=(x[0], x[-1]), ylim=style.padded(heights.min(), heights.max(), 0.1))
    return style.finish(ax, unit.label, term_label(fit, equation.state), legend)


def plot_fit(ax: Axes, fit: Fit, state: str | None = None, *, labels: Sequence[str] = (), legend: bool = True) -> Axes:
    """Draw the unknown term of `state`'s equation through the logs, which `labels` name: measured, and as fitted."""
    equation = _equation(fit, state)
    data, time, spans, start = equation.data, np.zeros(len(equation.data.time)), [], 0.0
    for number in np.unique(data.log):
        rows = np.flatnonzero(data.log == number)
        time[rows] = data.time[rows] - data.time[rows].min() + start
        spans.append((labels[number] if number < len(labels) else f"log {number + 1}", start, float(time[rows].max())))
        start = spans[-1][2] + equation.window_seconds
    if not spans:
        style.say_empty(ax, "no data: the prior stands")
        return style.finish(ax, _TIME_LABEL, term_label(fit, equation.state), legend)
    fitted = np.column_stack([time, data.predicted, data.band])
    at, mean, band = traces.with_breaks(fitted, traces.extremes(data.predicted, _MOST_DOTS), time).T
    ax.fill_between(at, mean - band, mean + band, color=style.PALE_BLUE, linewidth=0, label=_band_label(equation))
    used, aside = (np.flatnonzero(mask) for mask in (data.used, ~data.used))
    if used.size:
        kept = used[traces.extremes((data.target - data.predicted)[used], _MOST_DOTS // 2)]
        _dots(ax, time[kept], data.target[kept])
    ax.plot(at, mean, color=style.BLUE, linewidth=0.9, zorder=1.8, label="learned mean")
    if aside.size:
        kept = aside[traces.evenly(len(aside), _MOST_DOTS // 2)]
        ax.plot(time[kept], data.target[kept], "x", color=style.ALERT, markersize=3.5, mew=0.8, label="set aside")
    mark_logs(ax, spans)
    return style.finish(ax, _TIME_LABEL, term_label(fit, equation.state), legend)


def save_fit_plot(fit: Fit, path: str | Path, *, angles: Collection[str] = ()) -> Path:
    """Draw every uncertain equation of a fit to a PNG, SVG or PDF file."""
    path = Path(path)
    kind = path.suffix.lower().removeprefix(".")
    if kind not in _FORMATS:
        raise InputError(f"{path}: a plot cannot be saved in that format. End the name with .png, .svg or .pdf.")
    _equation(fit, None)
    image = io.BytesIO()
    with style.house_style():
        figure = Figure(figsize=(11, 6.5 * len(fit.equations)), layout="constrained")
        rows = figure.add_gridspec(2 * len(fit.equations), 1)
        for k, equation in enumerate(fit.equations):
            axes = [plot_fit(figure.add_subplot(rows[2 * k]), fit, equation.state, legend=False)]
            names = leading_variables(fit, equation.state)
            cells = rows[2 * k + 1].subgridspec(1, len(names))
            for j, name in enumerate(names):
                axes.append(figure.add_subplot(cells[j]))
                axes[-1].locator_params(axis="x", nbins=5)
                plot_learned_term(axes[-1], fit, equation.state, against=name, angles=angles, legend=False)
        keys: dict[str, Artist] = {}
        for ax in figure.axes:
            handles, labels = ax.get_legend_handles_labels()
            keys.update(zip(labels, handles, strict=True))
        figure.legend(list(keys.values()), list(keys), loc="outside lower center", ncols=len(keys), frameon=False)
        if fit.refuted:
            figure.suptitle("The data refute this model", color=style.ALERT, weight="bold")
        figure.savefig(image, format=kind, dpi=110)
    write_atomically(path, image.getvalue())
    return path


def leading_variables(fit: Fit, state: str) -> list[str]:
    """The few states and inputs along which an unknown term is largest over the data, the largest first."""
    equation = _equation(fit, state)
    names, data = _physical(fit.model), equation.data
    visited = np.hstack([data.states, data.inputs])[data.used]
    centre, row = fit.model.operating_point[: len(names)], fit.model.states.index(state)
    ends = np.where(centre, np.abs(centre) / 2, 1.0) * [[-1], [1]] + centre
    if len(visited):
        ends = np.array([visited.min(axis=0), visited.max(axis=0)])
    sizes = {}
    for index, name in enumerate(names):
        points = np.tile(centre, (10, 1))
        points[1:, index] = np.linspace(ends[0, index], ends[1, index], 9)
        mean, band, _ = _term(fit, row, points)
        sizes[name] = float(np.nanmax(np.abs(mean - mean[0]) + np.abs(band - band[0])))
    sizes = {name: size for name, size in sizes.items() if size > 1e-9 * max(sizes.values())}  # the rest is rounding
    return sorted(sizes, key=lambda name: -sizes[name])[:_MOST_PANELS] or names[:1]


def _equation(fit: Fit, state: str | None) -> EquationFit:
    if not fit.equations:
        raise InputError("The problem has no unknown term, so there is no fit to draw. Add [tolerances] or [unknown].")
    states = [equation.state for equation in fit.equations]
    state = state or states[0]
    require_known(state, states, "a state with an unknown term")
    return fit.equations[states.index(state)]


def _physical(model: Model) -> list[str]:
    """The states, then the inputs, also where the inputs are among the model's states."""
    return list(dict.fromkeys((*model.states, *model.inputs)))


def _arguments(model: Model, points: Array) -> tuple[Array, Array | None]:
    count = len(model.states)
    return points[:, :count], points[:, count:] if points.shape[1] > count else None


def _term(fit: Fit, row: int, points: Array) -> tuple[Array, Array, Array]:
    """What the fit adds to one equation of the file, its confidence interval, and the prior's."""
    at = _arguments(fit.model, points)
    with np.errstate(all="ignore"):
        mean = fit.model.mean(*at) - fit.prior.mean(*at)
        return mean[:, row], fit.model.bound(*at)[:, row], fit.prior.bound(*at)[:, row]


def _dots(ax: Axes, x: Array, y: Array) -> None:
    size, alpha = (5.0, 0.75) if len(x) < 200 else (3.2, 0.4)
    ax.plot(x, y, ".", color=style.INK, markersize=size, markeredgewidth=0, alpha=alpha, label="measured")


def _band_label(equation: EquationFit) -> str:
    return f"confidence interval (±{equation.eta:.3g}\N{GREEK SMALL LETTER SIGMA})"


def term_label(fit: Fit, state: str) -> str:
    return f"correction to {state}'" if fit.model.deviations else f"unknown term of {state}'"
