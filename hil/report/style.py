"""What all plots share. The colours differ in lightness too, and no meaning rests on colour alone."""

import contextlib
import math
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, TypeVar

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_hex

from offline.polynomial import Array
from offline.problems.problem import Interval

INK = "#1b1f24"
MUTED = "#6b7280"
TRUE_SET = "#dfe2e6"
BLUE = "#0072b2"
SKY = "#2f9fd6"
PALE_BLUE = "#a9d3ee"
PALE_SAND = "#f6ecd4"
ALERT = "#d55e00"

# A name is never markup, whatever the user's matplotlib settings.
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}

_HOUSE: dict[Any, Any] = {
    "font.size": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": MUTED,
    "axes.labelcolor": INK,
    "axes.formatter.limits": (-3, 4),
    "axes.formatter.useoffset": False,
    "xtick.color": MUTED,
    "ytick.color": MUTED,
    "xtick.labelcolor": INK,
    "ytick.labelcolor": INK,
    "path.simplify_threshold": 0.2,
    "svg.hashsalt": "upright",  # the same run gives the same file
}

Item = TypeVar("Item")


@contextlib.contextmanager
def house_style(**settings: Any) -> Iterator[None]:
    """For the files that Upright draws itself. The user's settings are back afterwards."""
    defaults: dict[Any, Any] = {
        key: matplotlib.rcParamsDefault[key] for key in matplotlib.rcParamsDefault if key != "backend"
    }
    defaults.update(_HOUSE, **settings)
    with matplotlib.rc_context(defaults), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        yield


def as_list(given: Item | Sequence[Item]) -> list[Item]:
    return list(given) if isinstance(given, Sequence) else [given]


def round_colours(count: int) -> list[str]:
    """From light to dark, so that the last round stands out."""
    return [to_hex(matplotlib.colormaps["viridis"](shade)) for shade in np.linspace(0.05, 0.68, count)[::-1]]


def draw_limits(ax: Axes, interval: Interval, *, vertical: bool, label: str = "limit") -> None:
    for end in filter(math.isfinite, interval):
        named = any(line.get_label() == label for line in ax.lines)
        line = ax.axvline if vertical else ax.axhline
        line(end, color=ALERT, linestyle="--", linewidth=1.2, label=None if named else label)


def padded(low: float, high: float, share: float = 0.06) -> Interval:
    margin = share * (high - low) or abs(high) or 1.0
    return low - margin, high + margin


def view(
    shown: Array, limits: Interval, context: Array | None = None, centre: float = 0.0, reach: float = 2.5
) -> Interval:
    """A range around `shown`, which takes in `limits` and `context` unless they would dwarf it."""
    low, high = float(np.nanmin(shown)), float(np.nanmax(shown))
    far = reach * max(centre - low, high - centre)
    ends = [low, high, *(end for end in limits if abs(end - centre) <= far)]
    if context is not None and context.size:
        ends += np.clip([np.nanmin(context), np.nanmax(context)], centre - far, centre + far).tolist()
    return padded(min(ends), max(ends))


def say_empty(ax: Axes, text: str) -> None:
    ax.text(0.5, 0.5, text, transform=ax.transAxes, ha="center", va="center", color=MUTED, **PLAIN)


def finish(ax: Axes, x_label: str, y_label: str, legend: bool) -> Axes:
    ax.set_xlabel(x_label, **PLAIN)
    ax.set_ylabel(y_label, **PLAIN)
    if legend and ax.get_legend_handles_labels()[0]:
        # "best" searches every vertex, which takes seconds on a long log.
        for text in ax.legend(loc="upper right", fontsize="small", framealpha=0.85).get_texts():
            text.set(**PLAIN)
    return ax
