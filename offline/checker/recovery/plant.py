"""The model's equations as nodes, for all the plants of one cell of its ellipsoids."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from offline.checker.arithmetic import Numbers, floats, rationals, upper, zeros
from offline.checker.recovery.cells import Box, Cell, cell_of, times, turned_ball
from offline.checker.recovery.graph import Error, Graph, Node, Op, Symbol, in_order
from offline.checker.squares import rational, require
from offline.problems.atoms import Atom, Formula
from offline.problems.equations import deviation_name
from offline.problems.model import Deviations, Model, Posterior

_NEGLIGIBLE = 1e-10  # of a parameter's doubt: a symbol that moves it by less is bounded, and not kept


def ellipsoids_of(model: Model) -> list[Sequence[Deviations | Posterior]]:
    """Those that share a ball stand together."""
    return [[model.deviations, *model.unknown]] if model.deviations else [[each] for each in model.unknown]


def ellipsoid_ranks(model: Model) -> list[int]:
    return [shared[0].factor.shape[1] for shared in ellipsoids_of(model)]


@dataclass(frozen=True, eq=False)
class Doubt:
    """The parameters' deviations and then all the weights: `mean + factor @ z`, with each part of z in a unit ball."""

    mean: Numbers
    factor: Numbers
    balls: list[int]

    @staticmethod
    def of(model: Model, turns: Sequence[Any]) -> Doubt:
        balls, means, rows = ellipsoid_ranks(model), [zeros(0)], []
        for k, (shared, turn) in enumerate(zip(ellipsoids_of(model), turns, strict=True)):
            axes = turned_ball(turn, balls[k])
            for each in shared:
                factor = times(rationals(each.factor, len(each.mean), balls[k]), axes) * rational(each.eta)
                beside = (zeros(len(factor), sum(others)) for others in (balls[:k], balls[k + 1 :]))
                rows.append(np.hstack([next(beside), factor, next(beside)]))
                means.append(rationals(each.mean, len(each.mean)))
        return Doubt(np.concatenate(means), np.vstack([zeros(0, sum(balls)), *rows]), balls)

    def cell(self, box: Box) -> Cell | None:
        cell = cell_of(box, self.balls)
        return cell and cell.mapped(self.mean, self.factor)


class Plant:
    """The cell's symbols are the first of the set's. The parameters depend on the first `curved` of them alone."""

    def __init__(self, graph: Graph, model: Model, cell: Cell, physical: int) -> None:
        self.graph, self.model, self.cell, self.physical = graph, model, cell, physical
        self._symbols = [graph.variable(Symbol(j)) for j in range(cell.columns.shape[1])]
        self._centre, self._columns = floats(cell.centre), floats(cell.columns)
        names = model.deviations.names if model.deviations else ()
        require(len(set(names)) == len(names), "a parameter stands twice in the model's ellipsoid")
        sizes = np.abs(self._columns[: len(names)])
        matters = (sizes > _NEGLIGIBLE * sizes.sum(axis=1, keepdims=True)).any(axis=0)
        self.curved = int(max(np.flatnonzero(matters), default=-1)) + 1
        self._deviations = {deviation_name(name): self._deviation(k) for k, name in enumerate(names)}

    def _deviation(self, k: int) -> Node:
        rest = upper(np.abs(self.cell.columns[k, self.curved :]).sum())
        terms = zip(self._columns[k, : self.curved], self._symbols, strict=False)
        return self.graph.sum(terms, self._centre[k], float(rest))

    def expressions(self, texts: Sequence[str], states: Sequence[Node], inputs: Sequence[Node] = ()) -> list[Node]:
        """Of the user's names. With `input_as_state`, the states hold the inputs."""
        equations = self.model.equations
        if not texts:
            return []
        require(equations, "it lacks the equations that its expressions refer to")
        assert equations
        values = dict(zip((*equations.states, *equations.inputs), (*states, *inputs), strict=False))
        for name, bound in self.model.disturbances.items():
            values[name] = self.graph.sum([(bound, self.graph.variable(Error(name, ("disturbance", name))))])
        return self.graph.trees(map(equations.tree, texts), {**values, **self._deviations})

    def rates(self, states: Sequence[Node], inputs: Sequence[Node]) -> list[Node]:
        """Of the physical states."""
        graph, model = self.graph, self.model
        texts = [atom.text for atom in model.atoms if isinstance(atom, Formula)]
        formulas = dict(zip(texts, self.expressions(texts, states, inputs), strict=True))

        def value(atom: Atom | Formula) -> Node:
            if isinstance(atom, Formula):
                return formulas[atom.text]
            return graph.function(Op[atom.function.upper()], graph.sum(zip(atom.weights, states, strict=True)))

        polynomial = functools.partial(graph.polynomial, variables=[*states, *inputs, *map(value, model.atoms)])
        rates, first = [polynomial(known) for known in model.known], len(self._deviations)
        for posterior in model.unknown:
            features, rows = list(map(polynomial, posterior.features)), slice(first, first + len(posterior.features))
            rates[posterior.state] = graph.add(rates[posterior.state], self._learned(features, rows))
            first = rows.stop
        return rates[: self.physical]

    def _learned(self, features: Sequence[Node], rows: slice) -> Node:
        """Each symbol multiplies one sum of the features, in which weights that err together cancel."""
        graph = self.graph
        mean, *doubts = (
            graph.sum(zip(weights, features, strict=True)) for weights in (self._centre[rows], *self._columns[rows].T)
        )
        return graph.add(mean, *map(graph.product, self._symbols, doubts))


@dataclass(frozen=True)
class Lagging:
    """Lemma 18: the proof's state is the machine's plus `gain @ owed`, where `owed` is what a lagging driver has yet to
    deliver. `owed` holds a bound for each input that lags."""

    plant: Plant
    owed: Mapping[int, float]

    def states(self, proven: Sequence[Node], when: str = "now") -> list[Node]:
        """The machine's own."""
        graph, states = self.plant.graph, list(proven)
        for k, gains in self._gains(proven).items():
            for i, gain in enumerate(gains):
                states[i] = graph.subtract(states[i], graph.product(gain, self._debt(k, when)))
        return states

    def rates(self, proven: Sequence[Node], commands: Sequence[Node]) -> list[Node]:
        graph = self.plant.graph
        rates = self.plant.rates(self.states(proven), commands)
        changes = [[rate] for rate in rates]
        for k, gains in self._gains(proven).items():
            for i, gain in enumerate(gains):
                turning = graph.add(
                    *(graph.product(graph.slope(gain, x), f) for x, f in zip(proven, rates, strict=True))
                )
                changes[i].append(graph.product(turning, self._debt(k, "now")))
        return [graph.add(*each) for each in changes]

    def _debt(self, k: int, when: str) -> Node:
        graph = self.plant.graph
        return graph.sum([(self.owed[k], graph.variable(Error(("owed", k, when), ("owed", k))))])

    def _gains(self, states: Sequence[Node]) -> dict[int, list[Node]]:
        if not self.owed:
            return {}
        graph = self.plant.graph
        inputs = [graph.variable(Error(("input", k), None)) for k in range(len(self.plant.model.inputs))]
        rates = self.plant.rates(states, inputs)
        gains = {k: [graph.slope(rate, inputs[k]) for rate in rates] for k in self.owed}
        driven = [x for i, x in enumerate(states) if any(each[i].number != 0 for each in gains.values())]
        used = in_order(gain for each in gains.values() for gain in each)
        require(
            not any(node in driven or isinstance(node.leaf, Error) for node in used),
            "the gain of an input that lags depends on an input, a disturbance or a state that it drives",
        )
        return gains
