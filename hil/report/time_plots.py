"""Logs over time, laid end to end."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from matplotlib.axes import Axes

from hil.report import style, traces
from hil.units import Unit, require_known, units_of
from offline.certificate import Certificate
from offline.errors import InputError
from offline.log import Log
from offline.polynomial import Array

_TIME_LABEL = "logged time (s)"
_STRETCHES = 1200  # of all logs together; each keeps its two extremes
_MOST_MARKED = 8


def plot_signal(
    ax: Axes,
    certificates: Certificate | Sequence[Certificate],
    logs: Log | Sequence[Log | None],
    name: str,
    *,
    legend: bool = True,
) -> Axes:
    """Draw one input or state over time, with the last certificate's limits on it."""
    given, recorded = _paired(certificates, logs)
    last = given[-1]
    units = units_of(last.model, last.angles)
    require_known(name, list(units), "a state or an input")
    unit = units[name]
    values = [None if log is None else traces.columns(log, [unit]) for log in recorded]
    drawn = _draw_series(ax, recorded, values, len(given), unit.scale, unit.wraps)
    # With the input as a state its name stands twice, and the first limit is the physical one.
    limits = (*last.state_limits, *last.input_limits)[(*last.states, *last.inputs).index(name)]
    style.draw_limits(ax, (limits[0] * unit.scale, limits[1] * unit.scale), vertical=False)
    if not drawn:
        style.say_empty(ax, f"no log holds {name}")
    return style.finish(ax, _TIME_LABEL, unit.label, legend)


def plot_lyapunov(
    ax: Axes,
    certificates: Certificate | Sequence[Certificate],
    logs: Log | Sequence[Log | None],
    *,
    legend: bool = True,
) -> Axes:
    """Draw V over its level, for each log under the certificate in the same place. The region's edge is at 1."""
    given, recorded = _paired(certificates, logs)
    shares = [
        None if log is None else level_share(given[min(k, len(given) - 1)], log) for k, log in enumerate(recorded)
    ]
    if not _draw_series(ax, recorded, [None if share is None else share[:, None] for share in shares], len(given)):
        style.say_empty(ax, "no log holds every state")
    style.draw_limits(ax, (-np.inf, 1.0), vertical=False, label="edge of the region")
    highest = given[-1].highest_level / given[-1].level
    if highest > 1.02:  # from a start on the edge, a sampled loop may first swing outward
        ax.axhline(highest, color=style.ALERT, linestyle=":", linewidth=1.2, label="proven bound")
    ax.set_ylim(0, 1.08 * max([highest, *(float(share.max()) for share in shares if share is not None)]))
    return style.finish(ax, _TIME_LABEL, "V / level", legend)


def plot_shaking(ax: Axes, log: Log, unit: Unit) -> Axes:
    """Draw one column of the log at rest. A hanging angle is not cut at its wrap."""
    if unit.wraps:
        unit = replace(unit, centre=float(log.states[unit.name][0]))
    _draw_series(ax, [log], [traces.columns(log, [unit])], 1, unit.scale, unit.wraps)
    return style.finish(ax, _TIME_LABEL, unit.label, False)


def plot_swing(ax: Axes, log: Log, unit: Unit) -> Axes:
    """Draw one column of a swing-up. An angle goes on through whole turns, and ends at the equilibrium."""
    values = {**log.states, **log.inputs}[unit.name]
    if unit.wraps:
        values = np.unwrap(values)
        values -= 2 * np.pi * np.round((values[-1] - unit.centre) / (2 * np.pi))
    _draw_series(ax, [log], [values[:, None]], 1, unit.scale, False)
    return style.finish(ax, _TIME_LABEL, unit.label, False)


def level_share(certificate: Certificate, log: Log) -> Array | None:
    """V over the level at each row; None if the log lacks a state."""
    units = units_of(certificate.model, certificate.angles)
    states = traces.columns(log, [units[name] for name in certificate.states])
    if states is None:
        return None
    blocks = np.array_split(states, len(states) // 20_000 + 1)  # bounds the table of monomials
    return np.concatenate([certificate.lyapunov(block) for block in blocks]) / certificate.level


def mark_logs(ax: Axes, spans: Sequence[tuple[str, float, float]]) -> None:
    """Separate the logs, each given as (name, start, end), and name them above the plot."""
    total = spans[-1][2] - spans[0][1]
    if total > 0:
        ax.set_xlim(spans[0][1], spans[-1][2])
    for k, (name, start, end) in enumerate(spans if len(spans) > 1 else ()):
        if k:
            ax.axvline(start, color=style.MUTED, linewidth=0.6, zorder=1)
        if end - start >= total / _MOST_MARKED:
            place = ax.get_xaxis_transform()
            ax.text((start + end) / 2, 1.02, name, transform=place, ha="center", size="small", **style.PLAIN)


def _paired(
    certificates: Certificate | Sequence[Certificate], logs: Log | Sequence[Log | None]
) -> tuple[list[Certificate], list[Log | None]]:
    given = style.as_list(certificates)
    if not given:
        raise InputError("There is no certificate to plot. Give one, or one for each log.")
    return given, style.as_list(logs)


def _draw_series(
    ax: Axes,
    logs: Sequence[Log | None],
    series: Sequence[Array | None],
    rounds: int,
    scale: float = 1.0,
    wraps: bool = False,
) -> bool:
    """False if there was nothing to draw."""
    colours, start, spans = style.round_colours(rounds), 0.0, []
    for k, (log, values) in enumerate(zip(logs, series, strict=True)):
        if log is None or values is None:
            continue
        rows = np.column_stack([log.time - log.time[0] + start, values * scale])
        kept = traces.extremes(values[:, 0], _STRETCHES // len(logs) + 1)
        line = traces.with_breaks(rows, kept, log.time, values if wraps else None)
        ax.plot(*line.T, color=colours[min(k, rounds - 1)], linewidth=0.8)
        spans.append((f"round {k}" if rounds > 1 else f"log {k + 1}", start, start + log.seconds))
        start += log.seconds
    if spans:
        mark_logs(ax, spans)
    return bool(spans)
