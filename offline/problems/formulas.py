"""The values of a model's formulas, and of the parts into which learning takes them."""

import functools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from offline.polynomial import Array
from offline.problems.atoms import Atom, Formula
from offline.problems.equations import Equations, deviation_name
from offline.problems.expansion import NoExpansion, expand
from offline.problems.expression import Expression, calls_in, evaluate
from offline.problems.straight_line import StraightLine

_NUDGE = 1e-6  # of a parameter's size


@np.errstate(all="ignore")
def formula_values(
    formulas: Sequence[Formula], equations: Equations, points: Array, deviations: Array, signs_at: Array | None = None
) -> dict[Formula, Array]:
    """At `points[..., states and inputs]` and `deviations[..., k]`. With `signs_at`, each sign() is as it is there."""
    names = (*equations.states, *equations.inputs)
    values: dict[str, Any] = dict(zip(names, np.moveaxis(points, -1, 0), strict=False))
    values.update(dict.fromkeys(equations.disturbances, 0.0))
    values.update(zip(map(deviation_name, equations.uncertain), np.moveaxis(deviations, -1, 0), strict=True))
    texts = tuple(dict.fromkeys(formula.text for formula in formulas))
    frozen: dict[int, Any] = {}
    if signs_at is not None:
        there = {**values, **dict(zip(names, signs_at, strict=False))}
        calls = calls_in(map(equations.tree, texts))
        frozen = {id(node): evaluate(node, there) for node in calls if node.function == "sign"}
    nudges = np.ones(0)
    if any(formula.along is not None for formula in formulas):
        values, nudges = _with_nudges(equations, values, points.ndim - 1)
    frictions = {}
    if any(formula.without_signs for formula in formulas):
        frictions = _frictions(equations, texts, points.shape[-1] - len(equations.inputs))

    @functools.cache
    def computed(friction: Atom | None = None, side: float = 0.0) -> dict[str, Array]:
        """As written; or with one dry friction set to `side`, and the others to 0."""
        signs = {key: sign * side * (atom == friction) for key, (atom, sign) in frictions.items() if friction}
        shape = (1 + len(nudges), *points.shape[:-1])
        found = [np.broadcast_to(each, shape) for each in _straight_line(equations, texts)(values, frozen | signs)]
        return dict(zip(texts, found, strict=True))

    @functools.cache
    def factor(text: str, friction: Atom) -> Array:
        return (computed(friction, 1.0)[text] - computed(friction, -1.0)[text]) / 2

    @functools.cache
    def smooth(text: str) -> Array:
        """What is left beside the frictions, so that the parts add up to the whole however a sign() enters."""
        rest, at = computed()[text], points if signs_at is None else signs_at
        for atom in dict.fromkeys(atom for atom, _ in frictions.values()):
            rest = rest - factor(text, atom) * atom(at[..., : len(atom.weights)])
        return rest

    result = {}
    for formula in formulas:
        if formula.factor_of:
            layers = factor(formula.text, formula.factor_of)
        elif formula.without_signs:
            layers = smooth(formula.text)
        else:
            layers = computed()[formula.text]
        along = formula.along
        result[formula] = layers[0] if along is None else (layers[1 + along] - layers[0]) / nudges[along]
    return result


def _with_nudges(equations: Equations, values: Mapping[str, Any], axes: int) -> tuple[dict[str, Any], Array]:
    """So that one pass gives every slope: a new first axis runs over the mean, and then a nudge to each parameter."""
    sizes = [abs(value) or 1 for value in _straight_line(equations, equations.uncertain)(values, {})]
    nudged, nudges = dict(values), _NUDGE * np.array(sizes)
    for k, name in enumerate(map(deviation_name, equations.uncertain)):
        column = np.zeros(1 + len(nudges))
        column[1 + k] = nudges[k]
        nudged[name] = values[name] + column.reshape(-1, *[1] * axes)
    return nudged, nudges


def dry_frictions(trees: Iterable[Expression], equations: Equations, states: int) -> dict[int, tuple[Atom, float]]:
    """For each sign() of a weighted sum of the model's `states`, by its `id`: its atom, and the sign between them."""
    names, found = (*equations.states, *equations.inputs)[:states], {}
    for node in calls_in(trees):
        if node.function == "sign":
            try:
                expansion = expand(node, names, states, {})
            except NoExpansion:
                continue
            for atom, factor in expansion.items():
                if atom:
                    found[id(node)] = atom, float(factor.coefficients[0])
    return found


@functools.lru_cache(maxsize=64)
def _straight_line(equations: Equations, texts: tuple[str, ...]) -> StraightLine:
    return StraightLine([equations.tree(text) for text in texts], equations.nominal)


@functools.lru_cache(maxsize=64)
def _frictions(equations: Equations, texts: tuple[str, ...], states: int) -> dict[int, tuple[Atom, float]]:
    return dry_frictions([equations.tree(text) for text in texts], equations, states)
