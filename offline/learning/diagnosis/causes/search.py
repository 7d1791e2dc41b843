"""Finds the few effects that explain what a model leaves of the logs: forward selection, then pruning."""

import dataclasses
from collections.abc import Collection, Iterator, Mapping, Sequence

import numpy as np
from scipy.optimize import least_squares

from offline.learning.diagnosis.causes.effects import Effect, Kind, Signals, columns, possible
from offline.learning.diagnosis.causes.residuals import Equation, Residuals, equations_of
from offline.learning.gp import rms
from offline.learning.regression.misfit import Candidate
from offline.learning.signals.motion import Layout, Motion
from offline.polynomial import Array

_WINDOWS = (1.0, 2.0, 0.5)  # in time scales: long ones have less noise, and a short log holds only short ones
_MOST_EFFECTS = 4
_REFINED = 3  # of the effects that do best on their coarse shapes
_CLEAR_GAIN = 0.7  # the share of the sum of squares that one more effect may leave, at most
_LIKELIHOOD = 24.0  # and twice the log of the likelihood ratio that it needs, as one of some hundred shapes tried
_OF_ALL, _OF_UNDISTURBED = 0.25, 0.5  # the share that they may leave together; a push can be half explained by anything
_DELAY_HANDICAP = 1.3  # where the logs cannot tell a delay from a lag it counts as a lag, whose proof covers both
_LONGEST_LAG = 0.4  # of the machine's time scale
_LEAST_SHARE = 0.002  # of an input's reach: a smaller error of the drive is not told from the model's own
_LEAST_TICKS = 0.3  # nor a shorter lag from the error of summing over steps
_NOISES = 5

_Option = tuple[Effect, Array]  # with its shapes


def find_effects(
    motions: Sequence[Motion],
    layout: Layout,
    signals: Signals,
    kinds: Collection[Kind] = tuple(Kind),
    drifts: Mapping[int, Sequence[Candidate]] | None = None,
    earliest: int = 0,
) -> list[Effect]:
    """`layout` has the fitted model, linearised, and `drifts` the terms that its fit found in each equation."""
    time_scale = max(motion.time_scale for motion in motions)
    longest = _LONGEST_LAG * time_scale / min(motion.step for motion in motions)
    options = [option for option in possible(signals, layout, longest, earliest) if option[0].kind in kinds]
    for share in _WINDOWS:
        equations = equations_of(motions, layout, signals, drifts or {}, share * time_scale)
        for residuals, most_left in _selections(equations, signals):
            if effects := _explaining(residuals, options, most_left):
                left = residuals.beside(effects)[0]
                return [_weighed(each, residuals, left, signals) for each in effects if _matters(each, signals)]
    return []


def _selections(equations: Sequence[Equation], signals: Signals) -> Iterator[tuple[Residuals, float]]:
    """First every window, as those that a fit sets aside are often the very ones that show an effect."""
    if not equations:
        return
    residuals = Residuals(equations, signals)
    calm = [each.take(each.undisturbed()) for each in equations]
    if all(len(part.errors) == len(each.errors) for part, each in zip(calm, equations, strict=True)):
        yield residuals, _OF_UNDISTURBED
        return
    yield residuals, _OF_ALL
    if all(each.has_room for each in calm):
        yield Residuals(calm, signals), _OF_UNDISTURBED


def _explaining(residuals: Residuals, options: Sequence[_Option], most_left: float) -> list[Effect]:
    whole, chosen = _cost(residuals, []), list[_Option]()
    if residuals.floor > most_left * whole:
        return []
    while len(chosen) < _MOST_EFFECTS:
        effects = [effect for effect, _ in chosen]
        enough = _needed(residuals, len(chosen)) * _cost(residuals, effects)
        if residuals.floor > enough:
            break
        unused = [option for option in options if not any(option[1] is shapes for _, shapes in chosen)]
        coarse = sorted((_coarse(residuals, effects, option) for option in unused), key=lambda pair: pair[0])
        tried = [_refined(residuals, [*chosen, option]) for _, option in coarse[:_REFINED]]
        costs = [_cost(residuals, [effect for effect, _ in each]) for each in tried]
        if min(costs, default=np.inf) > enough:
            break
        chosen = _pruned(residuals, tried[int(np.argmin(costs))])
        options = [option for option in options if option in unused or any(option[1] is s for _, s in chosen)]
    effects = [effect for effect, _ in chosen]
    return residuals.beside(effects)[1] if _cost(residuals, effects) <= most_left * whole else []


def _needed(residuals: Residuals, count: int) -> float:
    """Windows overlap, so only half of them count."""
    freedom = max(residuals.freedom - 3 * count, 1) / 2
    return min(_CLEAR_GAIN, float(np.exp(-_LIKELIHOOD / freedom)))


def _cost(residuals: Residuals, effects: Sequence[Effect]) -> float:
    left, sized = residuals.beside(effects)
    cost = float(left @ left)
    if any(each.kind == Kind.DROOP and each.sizes[0] < 0 for each in sized):
        return np.inf
    return cost * (_DELAY_HANDICAP if any(each.kind == Kind.DELAY for each in effects) else 1.0)


def _coarse(residuals: Residuals, effects: Sequence[Effect], option: _Option) -> tuple[float, _Option]:
    effect, shapes = option
    tried = [dataclasses.replace(effect, shape=shape) for shape in shapes.tolist()]
    costs = [_cost(residuals, [*effects, each]) for each in tried]
    return min(costs), (tried[int(np.argmin(costs))], shapes)


def _refined(residuals: Residuals, options: Sequence[_Option]) -> list[_Option]:
    """All the shapes are moved together. Each goes by its place among those tried, from 1 on."""

    def at(places: Array) -> list[_Option]:
        return [
            (dataclasses.replace(effect, shape=float(np.interp(place, 1 + np.arange(len(shapes)), shapes))), shapes)
            for (effect, shapes), place in zip(options, places, strict=True)
        ]

    if not options:
        return []
    start = [np.interp(effect.shape, shapes, 1 + np.arange(len(shapes))) for effect, shapes in options]
    found = least_squares(
        lambda places: residuals.beside([effect for effect, _ in at(places)])[0],
        start,
        bounds=(0.99, [len(shapes) + 0.001 for _, shapes in options]),
        diff_step=1e-3,
        ftol=1e-3,
        max_nfev=12,
    )
    return at(found.x)


def _pruned(residuals: Residuals, chosen: list[_Option]) -> list[_Option]:
    """Without an earlier effect that only stood in for the last one."""
    cost = _cost(residuals, [effect for effect, _ in chosen])
    for index in range(len(chosen) - 1):
        others = _refined(residuals, chosen[:index] + chosen[index + 1 :])
        without = _cost(residuals, [effect for effect, _ in others])
        if max(cost, residuals.floor) > _needed(residuals, len(others)) * without:
            return _pruned(residuals, others)
    return chosen


def _matters(effect: Effect, signals: Signals) -> bool:
    least = _LEAST_SHARE * signals.reach[effect.input] if len(signals.reach) else 0.0
    match effect.kind:
        case Kind.DEADBAND:
            return bool(effect.shape > least)
        case Kind.CLIP:
            commands = signals.commands[:, effect.input]
            return bool((effect.side * commands if effect.side else np.abs(commands)).max() > effect.shape + least)
        case Kind.LAG | Kind.DELAY:
            return abs(effect.shape) > _LEAST_TICKS
        case Kind.DROOP | Kind.COGGING | Kind.BREAKAWAY:
            return bool(effect.size > least)
    return True


def _weighed(effect: Effect, residuals: Residuals, left: Array, signals: Signals) -> Effect:
    if effect.kind != Kind.PULL:
        return effect
    (column,) = columns(signals, effect, [])
    depths = [np.max(each.averages @ column / each.averages.sum(axis=1)) for each in residuals.equations]
    effect = dataclasses.replace(effect, peaks=tuple(np.abs(effect.sizes) * depths))
    parts = zip(residuals.equations, effect.sizes, residuals.split(left), residuals.units, strict=True)
    for each, size, part, unit in parts:
        beyond = np.abs(each.errors) > each.band + _NOISES * max(rms(part) * unit, each.least_noise)
        # A fit may widen its confidence interval to hold even a large one, but that costs more region than a limit.
        if np.any(beyond & (each.averages @ column > 0)) or abs(size) * column.max() > each.negligible:
            return dataclasses.replace(effect, is_large=True)
    return effect
