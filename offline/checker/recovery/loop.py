"""The sampled loop as programs, for all the plants of one cell. A set's coordinates are the plant's states, and then
the controller's memory."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from offline.certificate import Certificate
from offline.checker.arithmetic import inverse, rationals
from offline.checker.recovery import controller, law, readings
from offline.checker.recovery.cells import Cell
from offline.checker.recovery.collecting import collected
from offline.checker.recovery.graph import Error, Graph, Node, Register
from offline.checker.recovery.home import Home
from offline.checker.recovery.journeys import Journey, journey
from offline.checker.recovery.native import Flow, Program, Set, Sources, Step, Symbols
from offline.checker.recovery.plant import Lagging, Plant
from offline.checker.recovery.polynomials import Axes
from offline.checker.recovery.steps import FLOAT32, Steps, Watches
from offline.checker.squares import require
from offline.polynomial import Array

MAX_SUBSTEPS = 64
_NO_WRAP = 3.1415


@dataclass(frozen=True, eq=False)
class Hints:
    """Any are sound, and good ones are tight."""

    channels: Array  # rows: combinations of the physical states' rates, which err independently
    substeps: int
    axes: Axes
    deviations: float  # how many standard deviations of Gaussian noise the sets hold


@dataclass(frozen=True)
class Mode:
    first: Program  # the tick of a fresh start
    later: Program


class Loop:
    """`holding` is under the certified controller. In `exploring`, any input within `band` of it may act instead.
    `resuming` holds too, from a cell that gives the controller's memory as well as the machine's states.

    A set fails as soon as a limit may be broken, or a watch may leave its range in `claims`.
    """

    def __init__(
        self,
        certificate: Certificate,
        cell: Cell,
        hints: Hints,
        band: Sequence[float] | None = None,
        claims: Mapping[str, Array] | None = None,
    ) -> None:
        sampling = certificate.sampling
        assert sampling
        require(1 <= hints.substeps <= MAX_SUBSTEPS, "a tick has too many substeps")
        self.certificate, self.hints, self.n = certificate, hints, len(certificate.states)
        self.physical = self.n - len(certificate.inputs) * certificate.input_as_state
        self.size = self.n + (law if certificate.law else controller).memory_size(certificate)
        self.groups = (*cell.groups, *[1] * readings.offset_count(sampling))
        self.watches: Watches = {}
        self.sampling = sampling
        require(band is None or (len(band) == len(certificate.inputs) and min(band) >= 0), "the band fits no input")
        self._plant, self._sources = Plant(Graph(), certificate.model, cell, self.physical), Sources()
        bands = [None] if band is None else [None, band]
        modes = [[self._tick(is_first, each) for is_first in (True, False)] for each in bands]
        limits, symbols = self._limits(claims or {}), Symbols(self.groups, self._plant.curved)
        programs = [Mode(*(Program(*tick, limits, symbols, self._sources) for tick in mode)) for mode in modes]
        self.holding, self.exploring = programs[0], programs[-1]
        self.resuming = Mode(self.holding.later, self.holding.later)
        if self._owed() and band is None:
            first = Program(*self._tick(False, None, is_resumed=True), limits, symbols, self._sources)
            self.resuming = Mode(first, self.holding.later)

    def start(self, states: Cell, metric: Array) -> Set:
        """Before the first tick, with the machine anywhere in this cell."""
        centre, columns = np.zeros(self.size), np.zeros((self.size, sum(self.groups) + sum(states.groups)))
        given = len(states.centre)
        centre[:given], columns[:given, sum(self.groups) :] = states.centre, states.columns
        return self.set_of(centre, columns, states.groups, metric)

    def journey(self, starts: Cell, metric: Array, mode: Mode, most_ticks: int, home: Home) -> Journey:
        return journey(self.start(starts, metric), mode.first, mode.later, most_ticks, home)

    def from_home(self, home: Home, metric: Array) -> Set:
        return self.set_of(home.centre, home.columns, home.groups, metric)

    def set_of(self, centre: Array, columns: Array, own_groups: Sequence[int], metric: Array) -> Set:
        watches = sum(map(len, self.watches.values()))
        return Set(centre, columns, (*self.groups, *own_groups), len(self._sources), watches, metric)

    def seen(self, states: Set | Journey) -> dict[str, Array]:
        """The range of each watch. That of "states" is of the machine, between the ticks too."""
        seen = {name: states.ranges[numbers] for name, numbers in self.watches.items()}
        return seen | {"states": np.vstack([seen["machine"][: self.physical], *seen.get("summed", ())])}

    def _limits(self, claims: Mapping[str, Array]) -> Array:
        certificate, limits = self.certificate, []
        own = {
            "machine": [*certificate.state_limits[: self.physical], *certificate.expression_limits.values()],
            "estimates": np.outer(np.tile(self.hints.axes.box, 1 + self.sampling.delay_ticks), [-1, 1]).tolist(),
            "angles": [(-_NO_WRAP, _NO_WRAP)] * len(self.watches["angles"]),
        }
        for name, numbers in self.watches.items():
            ranges = own.get(name, claims.get(name, [(-math.inf, math.inf)] * len(numbers)))
            require(len(ranges) == len(numbers), f"it states the wrong number of {name}")
            limits += list(ranges)
        return np.array(limits)

    def _tick(
        self, is_first: bool, band: Sequence[float] | None, is_resumed: bool = False
    ) -> tuple[list[Step], list[int]]:
        certificate, graph, axes = self.certificate, self._plant.graph, self.hints.axes
        steps, lagging = Steps(graph, self.size, self.watches), Lagging(self._plant, self._owed())
        proven, memory = steps.coordinates[: self.n], None if is_first else steps.coordinates[self.n :]
        if is_resumed:  # these are the machine's own, and what the driver owes has either sign
            proven = steps.compute(lagging.states(proven, "before"))
        states = lagging.states(proven)
        offsets = [graph.sum([(1.0, each)], -held) for each, held in zip(states, certificate.equilibrium, strict=True)]
        steps.watch("lyapunov", axes.values(steps, [certificate.lyapunov.local], offsets))
        read = readings.read(steps, certificate, self._plant, states, self.hints.deviations)
        if certificate.law:
            require(not any(band or ()), "no other input is proven beside a law of the user's")
            decision = law.decide(steps, certificate, read, memory)
        else:
            decision = controller.decide(steps, certificate, axes, read, memory, band or ())
        if band is not None:
            logged = (each or estimate for each, estimate in zip(read.states, decision.estimate, strict=True))
            steps.watch("logged", list(map(graph.subtract, logged, offsets)))
        moved = self._moved(steps, lagging, proven, decision.acting)
        ends, counted = lagging.states(moved, "next"), [each.position for each in self.sampling.encoders]
        steps.watch("strides", [graph.subtract(ends[i], states[i]) for i in counted])
        following = [*moved, *decision.memory]
        return steps.written, [each.leaf.index for each in following if isinstance(each.leaf, Register)]

    def _moved(self, steps: Steps, lagging: Lagging, proven: Sequence[Node], acting: Sequence[Node]) -> list[Node]:
        certificate, graph, count = self.certificate, steps.graph, self.physical
        summed = self._summed(steps, proven[count:], acting) if certificate.input_as_state else []
        now = [*proven[:count], *summed]
        inputs = [
            graph.sum([(1.0, u), (error, graph.variable(Error(k, ("input", k))))])
            for k, (u, error) in enumerate(zip(acting, self.sampling.input_error, strict=True))
        ]
        rates, states = lagging.rates(now, inputs), lagging.states(now)
        channels = inverse(rationals(self.hints.channels, count, count), "the channels").astype(float)
        flow = Flow(now[:count], channels, 1 / self.sampling.rate_hz, self.hints.substeps)
        results = [collected(graph, row, rates) for row in self.hints.channels]
        limited = self._plant.expressions(list(certificate.expression_limits), states)
        return [*steps.flow(flow, results, "machine", [*states[:count], *limited]), *summed]

    def _summed(self, steps: Steps, inputs: Sequence[Node], rates: Sequence[Node]) -> list[Node]:
        """With `input_as_state`, the rig adds each rate to its input at the start of the tick."""
        graph, sampling, limits = steps.graph, self.sampling, self.certificate.state_limits[self.physical :]
        require(not (any(sampling.input_error) or sampling.lag), "an input that is a state has an error or a lag")
        sums = [graph.sum([(1.0, u), (1 / sampling.rate_hz, rate)]) for u, rate in zip(inputs, rates, strict=True)]
        clamped = [graph.clip(u, *ends) for u, ends in zip(steps.compute(sums, 4), limits, strict=True)]
        steps.watch("summed", summed := steps.compute(clamped, 1))
        return summed

    def _owed(self) -> dict[int, float]:
        """Before the start a driver was given 0, or the equilibrium's input."""
        certificate, sampling = self.certificate, self.sampling
        held, owed = certificate.model.operating_point[self.n :], {}
        for k, seconds in enumerate(sampling.lag or ()):
            if seconds:
                largest = max(abs(end - before) for end in certificate.input_limits[k] for before in (0.0, held[k]))
                owed[k] = seconds * largest * (1 + FLOAT32)
        return owed
