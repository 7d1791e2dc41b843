"""A run's logs played back: the machine beside its region, as one SVG image that moves with no script."""

import base64
import functools
import math
from dataclasses import dataclass
from importlib import resources

import jinja2
import numpy as np
from matplotlib.ticker import MaxNLocator

from hil.report import style
from hil.report.machine import TRACK, Machine, machine_of
from hil.report.outline import outline
from hil.report.picture import Key, Picture
from hil.runs.run import Run
from offline.certificate import Certificate
from offline.log import Log
from offline.polynomial import Array

_SIZE_PX = (640, 300)
_STAGE_CENTRE_PX, _STAGE_RADIUS_PX = np.array([140.0, 165.0]), 125.0
_PLOT_PX = np.array([[360.0, 250.0], [628.0, 45.0]])  # where the lowest and the highest values go
_FRAMES_HZ = 50
_SHAKING_S, _EXPLORING_S = 3.0, 5.0  # shown of each
_LONGEST_SWING_S = 12.0  # a longer one is played faster
_LONGEST_NAME = 16


@dataclass(frozen=True, eq=False)
class _Scene:
    title: str
    colour: str
    certificate: Certificate
    angles: Array  # by frame: offsets from the equilibrium, which go on through whole turns
    rates: Array
    places: Array


@dataclass(frozen=True)
class _Plot:
    """A scene's phase plane, in pixels."""

    title: str
    colour: str
    region: str
    trace: str
    x_ticks: list[tuple[int, str]]
    y_ticks: list[tuple[int, str]]
    begins: float  # shares of the whole time
    ends: float


def animation(run: Run) -> Picture | None:
    """None for a machine that cannot be drawn, or a run with nothing to play."""
    svg = animation_svg(run)
    if svg is None:
        return None
    keys = [Key("certified region, projected", "area", style.PALE_BLUE, width=1.0)]
    if run.swing_up or run.rest_log:
        keys.append(Key("guarded, not proven", "line", style.ALERT, width=1.5))
    keys.append(Key("under the certificate", "line", style.BLUE, width=1.5))
    return Picture(
        title="The run, played back from its logs",
        description="An animation of the machine as the rig logged it, beside its state in the certified region.",
        address="data:image/svg+xml;base64," + base64.b64encode(svg.encode(errors="replace")).decode(),
        size_px=_SIZE_PX,
        legend=tuple(keys),
    )


def animation_svg(run: Run) -> str | None:
    machine = machine_of(run.problem) if run.kind == "learn" else None
    scenes = _scenes(run, machine) if machine else []
    if not (machine and scenes):
        return None
    frames = np.cumsum([0, *(len(scene.angles) for scene in scenes)])
    plots, dots = [], []
    for scene, begins, ends in zip(scenes, frames / frames[-1], frames[1:] / frames[-1], strict=False):
        plot, points = _plot(scene, machine, begins, ends)
        plots.append(plot)
        dots.append(points)
    places = np.concatenate([scene.places for scene in scenes])
    track = _track(run, machine, places)
    if machine.kind == "cart":
        places = np.interp(places, track, (-1, 1))
    joints = machine.joints(np.concatenate([scene.angles for scene in scenes]), places)
    foot, tip = (_STAGE_CENTRE_PX + _STAGE_RADIUS_PX * each * [1, -1] for each in joints)
    return _template().render(
        size=_SIZE_PX,
        centre=_STAGE_CENTRE_PX.tolist(),
        track=TRACK * _STAGE_RADIUS_PX,
        frame=_PLOT_PX.tolist(),
        style=style,
        kind=machine.kind,
        emulated=run.emulated,
        x_label=f"{machine.angle[:_LONGEST_NAME]} from upright (°)",
        y_label=f"{machine.rate[:_LONGEST_NAME]} (°/s)",
        seconds=frames[-1] / _FRAMES_HZ,
        plots=plots,
        **{name: _by_axis(points) for name, points in (("foot", foot), ("tip", tip), ("dot", np.vstack(dots)))},
    )


@functools.cache
def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    return environment.from_string((resources.files("hil.report") / "animation.svg.j2").read_text(encoding="utf-8"))


def _scenes(run: Run, machine: Machine) -> list[_Scene]:
    scenes, first = [], run.rounds[0].certificate
    if run.rest_log and len(run.rest_log) > 1:
        log = run.rest_log
        wildest_s = log.time[np.abs(log.states[machine.rate]).argmax()]
        times = _frames(log, max(wildest_s - _SHAKING_S / 2, log.time[0]), _SHAKING_S)
        scenes.append(_scene("Shaken at rest, to learn the model", style.ALERT, first, log, times, machine))
    if run.swing_up and len(log := run.swing_up.log) > 1:
        pace = math.ceil(np.ptp(log.time) / _LONGEST_SWING_S)
        title = "Swinging up: guarded, not proven" + (f" ({pace} times as fast)" if pace > 1 else "")
        times = _frames(log, log.time[0], math.inf)[::pace]
        scenes.append(_scene(title, style.ALERT, first, log, times, machine))
    for each in reversed(run.rounds):
        if each.log is not None and len(each.log) > 1:
            times = _frames(each.log, each.log.time[0], _EXPLORING_S)
            title = f"Exploring within the region of round {each.number}"
            scenes.append(_scene(title, style.BLUE, each.certificate, each.log, times, machine))
            break
    return [scene for scene in scenes if len(scene.angles) > 1]


def _frames(log: Log, start_s: float, seconds: float) -> Array:
    """The times of the frames. Breaks in the log are skipped."""
    times = np.arange(start_s, min(start_s + 3 * seconds, log.time[-1]), 1 / _FRAMES_HZ)
    steps = np.diff(log.time)
    is_logged = steps[np.searchsorted(log.time, times, side="right") - 1] < 2.5 * np.median(steps)
    return times[is_logged][: round(min(seconds * _FRAMES_HZ, len(times)))]


def _scene(title: str, colour: str, certificate: Certificate, log: Log, times: Array, machine: Machine) -> _Scene:
    def offsets(name: str) -> Array:
        if not name:
            return np.zeros(len(times))
        values = log.states[name] - certificate.equilibrium[certificate.states.index(name)]
        return np.interp(times, log.time, np.unwrap(values) if name in certificate.angles else values)

    angles = offsets(machine.angle)
    if len(angles):  # so that a swing ends in the region, and not a turn away from it
        angles -= math.tau * round(angles[-1] / math.tau)
    return _Scene(title, colour, certificate, angles, offsets(machine.rate), offsets(machine.base))


def _plot(scene: _Scene, machine: Machine, begins: float, ends: float) -> tuple[_Plot, Array]:
    """Also where the state is in each frame."""
    certificate = scene.certificate
    plane = certificate.states.index(machine.angle), certificate.states.index(machine.rate)
    edge = np.degrees(outline(certificate, plane, projected=True) - certificate.equilibrium[list(plane)])
    path = np.degrees(np.column_stack([scene.angles, scene.rates]))
    views = [style.padded(values.min(), values.max()) for values in np.vstack([edge, path]).T]

    def pixels(values: Array, axis: int) -> Array:
        return np.interp(values, views[axis], _PLOT_PX[:, axis])

    def placed(points: Array) -> Array:
        return np.column_stack([pixels(points[:, 0], 0), pixels(points[:, 1], 1)])

    def ticks(axis: int) -> list[tuple[int, str]]:
        values = MaxNLocator(5, steps=[1, 2, 3, 5, 6, 9, 10] if axis == 0 else [1, 2, 5, 10]).tick_values(*views[axis])
        shown = np.array([value for value in values if views[axis][0] <= value <= views[axis][1]])
        return [(round(at), f"{value + 0:g}") for at, value in zip(pixels(shown, axis), shown, strict=True)]

    region, trace = (" ".join(f"{x:.1f},{y:.1f}" for x, y in placed(each)) for each in (edge[::2], path))
    return _Plot(scene.title, scene.colour, region, trace, ticks(0), ticks(1), begins, ends), placed(path)


def _track(run: Run, machine: Machine, places: Array) -> tuple[float, float]:
    """A cart's limits as offsets, or where it has none, as far as it went."""
    if machine.kind != "cart":
        return -1.0, 1.0
    problem, went = run.problem, 1.2 * float(np.abs(places).max()) or 1.0
    centre = problem.model.operating_point[problem.states.index(machine.base)]
    low, high = problem.limits_of([machine.base])[0]
    return low - centre if math.isfinite(low) else -went, high - centre if math.isfinite(high) else went


def _by_axis(points: Array) -> list[list[str]]:
    return [[f"{value:.0f}" for value in column] for column in points.T]
