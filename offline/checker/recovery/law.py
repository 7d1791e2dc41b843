"""A tick under the user's own law. Its memory is what the observer expects, if there is one, then the queue, and then
what the law carries."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence

from offline.certificate import Certificate
from offline.checker.recovery.controller import Decision, Estimator, clamped
from offline.checker.recovery.graph import Error, Node
from offline.checker.recovery.polynomials import SPARE_ROUNDINGS
from offline.checker.recovery.readings import Readings
from offline.checker.recovery.steps import Steps
from offline.checker.squares import require
from offline.problems.expression import Call, Expression, Name, Number, fold

_UNDERFLOW = 2.0**-100


def memory_size(certificate: Certificate) -> int:
    sampling, law = certificate.sampling, certificate.law
    assert sampling and law
    expected = len(certificate.states) if sampling.observer else 0
    return expected + sampling.delay_ticks * len(certificate.inputs) + len(law.carried)


def decide(steps: Steps, certificate: Certificate, readings: Readings, memory: Sequence[Node] | None) -> Decision:
    """With no `memory` this is a fresh start."""
    sampling, law, graph, m = certificate.sampling, certificate.law, steps.graph, len(certificate.inputs)
    assert sampling and law
    observer = Estimator(steps, certificate, sampling.observer) if sampling.observer else None
    first = len(certificate.states) if observer else 0
    last = first + sampling.delay_ticks * m
    estimate = [graph.constant(0.0)] * len(certificate.states)
    if observer:
        estimate = observer.first_estimate(readings) if memory is None else observer.corrected(memory[:first], readings)
    values = dict(readings.sensors)
    for name, read, guess, held in zip(
        certificate.states, readings.states, estimate, certificate.equilibrium, strict=True
    ):
        if name in law.names and name not in values:
            require(read or observer, f"the law uses {name}, which is neither read nor estimated")
            values[name] = graph.sum([(1.0, read or guess)], held)
    wanted, carried = law.tick(values, None if memory is None else memory[last:], functools.partial(_computed, steps))
    steps.watch("level", [graph.constant(0.0)])  # no guard computes V
    queue = [*(_first_queue(steps, certificate) if memory is None else memory[first:last])]
    queue += clamped(steps, certificate, wanted)
    expected = observer.advanced(estimate, queue[:m]) if observer else []
    return Decision(queue[:m], [*expected, *queue[m:], *carried], estimate)


def _first_queue(steps: Steps, certificate: Certificate) -> list[Node]:
    """Each is anything from 0 to the equilibrium's."""
    assert certificate.sampling
    graph, held = steps.graph, certificate.model.operating_point[len(certificate.states) :]
    return steps.compute(
        [
            graph.sum([(at / 2, graph.variable(Error((ticks, k), ("clamp", k))))], at / 2)
            for ticks in range(certificate.sampling.delay_ticks)
            for k, at in enumerate(held)
        ]
    )


def _computed(steps: Steps, tree: Expression, values: Mapping[str, Node]) -> Node:
    """In float32. The graph joins operations, so each of its nodes is charged with the roundings of the whole line."""
    graph = steps.graph
    roundings = SPARE_ROUNDINGS + fold([tree], lambda _: 1, lambda _, parts: len(parts) + sum(parts))[0]

    def underflowing(node: Node) -> Node:
        """The graph can neither join such a factor with others, nor drop what it multiplies, which may be undefined."""
        return node if abs(node.number or 0.0) > _UNDERFLOW else graph.sum([(1.0, node)], 0.0, _UNDERFLOW)

    def stored(node: Node) -> Node:
        return steps.compute([graph.sum([(1.0, node)], 0.0, _UNDERFLOW)], roundings)[0]

    def leaf(node: Number | Name) -> Node:
        return graph.constant(node.value) if isinstance(node, Number) else values[node.name]

    def call(node: Call, parts: list[Node]) -> Node:
        if node.function in ("*", "/"):
            return functools.reduce(lambda a, b: graph.call(node, [underflowing(a), underflowing(b)]), parts)
        if node.function == "^":
            parts = [underflowing(parts[0]), parts[1]]
        # Two sums that the graph takes for one may round to either side of a kink, so no two functions share a symbol.
        if node.function.isidentifier():
            parts = [stored(each) if each.number is None else each for each in parts]
        return graph.call(node, parts)

    return stored(fold([tree], leaf, call)[0])
