"""One plot as the page holds it: a small SVG image, and a legend that the browser can wrap."""

import base64
import io
from collections.abc import Callable
from dataclasses import dataclass

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import Collection
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from hil.report import style

# About a phone's width, so that the lettering stays readable there. Wider screens get pictures side by side.
_WIDTH_IN = 4.7
_MARGINS_IN = (0.72, 0.5, 0.28, 0.22)  # left, bottom, right, top; fixed, since measuring them draws everything twice
_DASHES = {":": "1.5 2.5", "-.": "8 2.5 1.5 2.5", "--": "5 2.5"}


@dataclass(frozen=True)
class Key:
    label: str
    shape: str  # "line", "dot", "cross" or "area"
    colour: str
    dashes: str = ""
    width: float = 0.0  # of a line, or of an area's border


@dataclass(frozen=True)
class Picture:
    title: str
    description: str  # for those who cannot see it
    address: str
    size_px: tuple[int, int]
    legend: tuple[Key, ...]


def picture(title: str, description: str, draw: Callable[[Axes], object], height_in: float = 3.0) -> Picture:
    left, bottom, right, top = _MARGINS_IN
    image = io.BytesIO()
    # Text stays text, so the browser's fonts cover names in any script.
    with style.house_style(**{"svg.fonttype": "none"}):
        figure = Figure(figsize=(_WIDTH_IN, height_in))
        ax = figure.add_axes(
            (left / _WIDTH_IN, bottom / height_in, 1 - (left + right) / _WIDTH_IN, 1 - (bottom + top) / height_in)
        )
        ax.locator_params(nbins=6)
        draw(ax)
        # At a fixed place, a label spares matplotlib from measuring every tick.
        ax.xaxis.set_label_coords(0.5, -0.29 / (height_in - bottom - top))
        ax.yaxis.set_label_coords(-0.55 / (_WIDTH_IN - left - right), 0.5)
        ax.set_title("", y=1)
        figure.savefig(image, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
    svg = image.getvalue()
    return Picture(
        title=title,
        description=description,
        address="data:image/svg+xml;base64," + base64.b64encode(svg[svg.index(b"<svg") :]).decode(),
        size_px=(round(96 * _WIDTH_IN), round(96 * height_in)),
        legend=tuple(map(_key, *ax.get_legend_handles_labels())),
    )


def _key(artist: Artist, label: str) -> Key:
    if isinstance(artist, Line2D):
        shape = {".": "dot", "x": "cross"}.get(str(artist.get_marker()), "line")
        dashes = _DASHES.get(str(artist.get_linestyle()), "")
        return Key(label, shape, to_hex(artist.get_color()), dashes, 1.3 * artist.get_linewidth())
    if isinstance(artist, Patch):
        return Key(label, "area", to_hex(artist.get_facecolor()), width=artist.get_linewidth())
    assert isinstance(artist, Collection)
    return Key(label, "area", to_hex(tuple(artist.get_facecolor()[0])))  # type: ignore[arg-type]
