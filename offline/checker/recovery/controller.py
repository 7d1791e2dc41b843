"""Lemma 20: the rig's tick from its readings to the input that acts, as upright_observe.c has it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from offline.certificate import Certificate, Observer, widening_level, widest_input_limits
from offline.checker.recovery.graph import Error, Node, Op
from offline.checker.recovery.polynomials import SPARE_ROUNDINGS, Axes, roundings, with_shared_remainders
from offline.checker.recovery.readings import Readings
from offline.checker.recovery.steps import FLOAT32, Steps
from offline.checker.squares import require


@dataclass(frozen=True)
class Decision:
    acting: Sequence[Node]  # the inputs, from now to the next tick
    memory: Sequence[Node]  # for the next tick
    estimate: Sequence[Node] = ()  # of the states now, as offsets


def memory_size(certificate: Certificate) -> int:
    """What the observer expects, and then the queue."""
    assert certificate.sampling
    return len(certificate.states) + certificate.sampling.delay_ticks * len(certificate.inputs)


def decide(
    steps: Steps,
    certificate: Certificate,
    axes: Axes,
    readings: Readings,
    memory: Sequence[Node] | None,
    band: Sequence[float],
) -> Decision:
    """With no `memory` this is a fresh start. Any input within `band` of the certified one may be chosen."""
    sampling, n, m = certificate.sampling, len(certificate.states), len(certificate.inputs)
    assert sampling and sampling.observer
    rig = _Rig(steps, certificate, sampling.observer, axes)
    estimate = point = rig.first_estimate(readings) if memory is None else rig.corrected(memory[:n], readings)
    queue, ahead = [], []
    for k in range(sampling.delay_ticks):
        queue.append(rig.first_input(point, k) if memory is None else memory[n + k * m : n + (k + 1) * m])
        ahead.append(point := rig.advanced(point, queue[-1]))
    steps.watch("estimates", [each for estimates in (estimate, *ahead) for each in estimates])
    level, *wanted = rig.level_and_laws(point)
    steps.watch("level", [level])
    acting, *waiting = *queue, rig.chosen(level, wanted, band)
    expected = ahead[0] if ahead else rig.advanced(point, acting)
    return Decision(acting, [*expected, *(each for inputs in waiting for each in inputs)], estimate)


def clamped(steps: Steps, certificate: Certificate, inputs: Sequence[Node]) -> list[Node]:
    """The rig rounds each limit inward, to a float32."""
    graph, found = steps.graph, []
    for k, (u, (low, high)) in enumerate(zip(inputs, certificate.input_limits, strict=True)):
        within = graph.sum([(1.0, graph.clip(u, low, high))], 0.0, FLOAT32 * max(abs(low), abs(high)))
        found += steps.compute([within], source=("clamp", k))
    return found


@dataclass(frozen=True)
class Estimator:
    steps: Steps
    certificate: Certificate
    observer: Observer

    @property
    def _held(self) -> list[float]:
        return self.certificate.model.operating_point[len(self.certificate.states) :].tolist()

    def first_estimate(self, readings: Readings) -> list[Node]:
        return self.steps.compute([each or self.steps.graph.constant(0.0) for each in readings.states])

    def corrected(self, expected: Sequence[Node], readings: Readings) -> list[Node]:
        """The rig reads a state that has no sensor as at the equilibrium, unless it differences an encoder for it."""
        graph, sampling = self.steps.graph, self.certificate.sampling
        assert sampling
        differenced = [encoder.velocity for encoder in sampling.encoders if encoder.velocity is not None]
        unread = (row[i] for row in self.observer.correction for i in differenced if not readings.states[i])
        require(not any(unread), "the observer uses a reading that the rig does not have")
        read = [i for i in range(len(expected)) if any(row[i] for row in self.observer.correction)]
        zero = graph.constant(0.0)
        surprises = self.steps.compute([graph.subtract(readings.states[i] or zero, expected[i]) for i in read], 1)
        estimate = [
            graph.sum([(1.0, own), *zip((row[i] for i in read), surprises, strict=True)])
            for own, row in zip(expected, self.observer.correction, strict=True)
        ]
        return self.steps.compute(estimate, len(expected) + 2)

    def advanced(self, point: Sequence[Node], inputs: Sequence[Node]) -> list[Node]:
        graph, observer = self.steps.graph, self.observer
        offsets = [graph.sum([(1.0, u)], -held) for u, held in zip(inputs, self._held, strict=True)]
        both, following = [*point, *offsets], []
        operations = len(both) + roundings(*observer.nonlinear)
        terms = with_shared_remainders(self.steps, observer.nonlinear, both, operations)
        for i, (increment, gain) in enumerate(zip(observer.increment, observer.input_gain, strict=True)):
            nonlinear = [(1.0, terms[i])] if terms else []
            following.append(graph.sum([(1.0, point[i]), *zip((*increment, *gain), both, strict=True), *nonlinear]))
        return self.steps.compute(following, operations)


@dataclass(frozen=True)
class _Rig(Estimator):
    axes: Axes

    def level_and_laws(self, point: Sequence[Node]) -> list[Node]:
        certificate = self.certificate
        polynomials = (certificate.lyapunov, *(certificate.controller[name] for name in certificate.inputs))
        return self.axes.values(self.steps, [each.local for each in polynomials], point, [0.0, *self._held])

    def certified(self, level: Node, wanted: Sequence[Node]) -> list[Node]:
        """Lemma 26: beyond the guard's trip level, the clamp may be wider."""
        steps, graph, certificate = self.steps, self.steps.graph, self.certificate
        wanted, wider = steps.compute(wanted), widest_input_limits(certificate)
        if wider == certificate.input_limits:
            return clamped(steps, certificate, wanted)
        threshold = widening_level(certificate)
        (beyond,) = steps.compute([graph.sum([(1.0, level)], -threshold, SPARE_ROUNDINGS * FLOAT32 * threshold)])
        is_far, found = graph.sum([(0.5, graph.function(Op.SIGN, beyond))], 0.5), []
        for k, (u, near, far) in enumerate(zip(wanted, certificate.input_limits, wider, strict=True)):
            more = graph.product(is_far, graph.subtract(graph.clip(u, *far), graph.clip(u, *near)))
            within = graph.sum([(1.0, graph.clip(u, *near)), (1.0, more)], 0.0, FLOAT32 * max(map(abs, far)))
            found += steps.compute([within], source=("clamp", k))
        return found

    def chosen(self, level: Node, wanted: Sequence[Node], band: Sequence[float] = ()) -> list[Node]:
        graph, inputs = self.steps.graph, self.certified(level, wanted)
        if not any(band):
            return inputs
        chosen = [
            graph.sum([(1.0, u), (bound, graph.variable(Error(k, ("exploring", k))))])
            for k, (u, bound) in enumerate(zip(inputs, band, strict=True))
        ]
        return clamped(self.steps, self.certificate, self.steps.compute(chosen, SPARE_ROUNDINGS))

    def first_input(self, point: Sequence[Node], ticks: int) -> list[Node]:
        """A start may find nothing queued, or the certified input. This is anything from the one to the other."""
        graph = self.steps.graph
        shares = (graph.variable(Error((ticks, k), ("clamp", k))) for k in range(len(self._held)))
        halves = (graph.sum([(0.5, share)], 0.5) for share in shares)
        level, *wanted = self.level_and_laws(point)
        return self.steps.compute(list(map(graph.product, self.chosen(level, wanted), halves)))
