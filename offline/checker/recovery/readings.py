"""Lemma 19: what the rig reads, with every error that the certificate allows."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

from offline.certificate import Certificate, Sampling
from offline.checker.recovery.graph import GAUSSIAN, Error, Node, Symbol
from offline.checker.recovery.plant import Plant
from offline.checker.recovery.steps import FLOAT32, Steps
from offline.checker.squares import require

_ROUNDINGS = 8  # from counts to an offset from the equilibrium
_TURN = 7  # an angle is wrapped, which rounds a whole turn


def offset_count(sampling: Sampling) -> int:
    """Each sensor's constant error is a symbol of the set, after the plant's."""
    return sum(map(bool, [*(sensor.offset for sensor in sampling.sensors or ()), *(sampling.state_offset or ())]))


@dataclass(frozen=True)
class Readings:
    """`states` has an offset from the equilibrium for each state, or None where the rig has no reading of it."""

    states: Sequence[Node | None]
    sensors: dict[str, Node]


def read(steps: Steps, certificate: Certificate, plant: Plant, states: Sequence[Node], deviations: float) -> Readings:
    """Of the machine at `states`. Gaussian noise counts as so many `deviations`."""
    graph, sampling, held = steps.graph, certificate.sampling, certificate.equilibrium.tolist()
    assert sampling
    half_steps = {encoder.position: encoder.step / 2 for encoder in sampling.encoders}
    derived = {encoder.velocity for encoder in sampling.encoders}
    direct = [i for i in range(len(states)) if i in half_steps or (sampling.sensors is None and i not in derived)]

    def error(name: object, bound: float) -> tuple[float, Node]:
        return bound, graph.variable(Error(name, ("reading", name)))

    def state_reading(i: int) -> Node:
        terms = [(1.0, states[i]), error(i, varying[i] + half_steps.get(i, 0.0))]
        if sampling.state_offset and sampling.state_offset[i]:
            terms.append((sampling.state_offset[i], graph.variable(Symbol(next(offsets)))))
        return graph.sum(terms, -held[i], _ROUNDINGS * FLOAT32 * _rounded(certificate, i))

    sensors, offsets = sampling.sensors or (), iter(range(plant.cell.columns.shape[1], 2**20))
    varying = sampling.varying_error
    require(min(varying) >= 0, "state_offset is more than state_error")
    raw = []
    for sensor, value in zip(sensors, plant.expressions([each.reads for each in sensors], states), strict=True):
        terms = [(1.0, value), error(sensor.name, sensor.error + sensor.step / 2)]
        terms.append((deviations * sensor.noise, graph.variable(Error(("noise", sensor.name), GAUSSIAN))))
        if sensor.offset:
            terms.append((sensor.offset, graph.variable(Symbol(next(offsets)))))
        raw.append(graph.sum(terms))
    values = steps.compute([*map(state_reading, direct), *raw], _ROUNDINGS)
    found: dict[int, Node] = dict(zip(direct, values, strict=False))
    by_name = {sensor.name: value for sensor, value in zip(sensors, values[len(direct) :], strict=True)}
    if sampling.mixing is not None:
        sources = [*(found[encoder.position] for encoder in sampling.encoders), *by_name.values()]
        rows = {i: row for i, row in enumerate(sampling.mixing) if i not in found and any(row)}
        mixed = [
            graph.sum(zip(row[:-1], sources, strict=True), row[-1], _ROUNDINGS * FLOAT32 * _rounded(certificate, i))
            for i, row in rows.items()
        ]
        found |= zip(rows, steps.compute(mixed, len(sources) + _ROUNDINGS), strict=True)
    angles = [node for i, node in found.items() if certificate.states[i] in certificate.angles]
    steps.watch("angles", angles)
    return Readings([found.get(i) for i in range(len(states))], by_name)


def _rounded(certificate: Certificate, i: int) -> float:
    return math.fabs(certificate.equilibrium[i]) + _TURN * (certificate.states[i] in certificate.angles)
