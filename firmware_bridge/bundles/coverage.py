"""Whether a controller's proof covers the rig that is to run it. The firmware checks only what a bundle holds."""

import math
from collections.abc import Iterator

import numpy as np

from firmware_bridge.bundles.bundle import Bundle
from firmware_bridge.machine.rig_config import RigConfig
from offline.certificate import Certificate, widest_input_limits
from offline.problems.problem import UNLIMITED, Interval, Problem
from offline.problems.steps import with_steps_as_inputs

_ROUNDING = 1e-8  # of a bound to which a stepper's part was added, and taken away again
_SAMPLES, _FAR = 64, 10.0  # the second stands for a limit that is not given


def uncovered(
    rig: RigConfig, problem: Problem | None, bundle: Bundle | None, certificate: Certificate | None = None
) -> list[str]:
    """Each way in which the controller is not known to be safe on this firmware and within this rig file.

    `problem` is as the rig runs it, with its board's errors. No `bundle` means the one that the rig has stored.
    """
    if bundle is None:
        return list(_firmware_limits(rig, problem)) if problem else []
    if mismatch := bundle.mismatch(rig):
        return [mismatch]
    found = list(_wrapping(certificate, rig)) if certificate else []
    if problem is None:
        return found
    if certificate is None:
        ends = zip(bundle.header["limit_low"].tolist(), bundle.header["limit_high"].tolist(), strict=True)
        return list(_limits(dict(zip(bundle.inputs, ends, strict=False)), problem))
    found += _limits(_proven_limits(certificate), problem)
    if any(_errors(certificate, with_steps_as_inputs(problem))):  # either account of a stepper's steps will do
        found += _errors(certificate, problem)
    return [*found, *_sensors(certificate, problem), *_surroundings(certificate, problem)]


def _proven_limits(certificate: Certificate) -> dict[str, Interval]:
    limits = dict(zip(certificate.states, certificate.state_limits, strict=True))
    if not certificate.input_as_state:  # else these bound the rates, and the inputs are among the states
        limits.update(zip(certificate.inputs, widest_input_limits(certificate), strict=True))
    return limits


def _beyond(limits: dict[str, Interval], problem: Problem) -> Iterator[tuple[str, str, str]]:
    for name, (low, high) in limits.items():
        least, most = problem.limits.get(name, UNLIMITED)
        if low < least or high > most:
            yield name, f"[{low:g}, {high:g}]", f"[{least:g}, {most:g}]"


def _limits(proven: dict[str, Interval], problem: Problem) -> Iterator[str]:
    for name, own, allowed in _beyond(proven, problem):
        yield f"it is proven to keep {name} within {own}, but [limits] allows only {allowed}"


def _firmware_limits(rig: RigConfig, problem: Problem) -> Iterator[str]:
    for name, own, allowed in _beyond(dict(zip(rig.inputs, rig.input_limits, strict=True)), problem):
        yield f"the firmware lets it drive {name} within {own}, but [limits] allows only {allowed}"


def _errors(certificate: Certificate, problem: Problem) -> Iterator[str]:
    sampling, hardware = certificate.sampling, problem.hardware
    assert sampling and hardware  # or the bundle would not have matched the rig
    varying = [("a varying state_error", certificate.states, sampling.varying_error, hardware.varying_error)]
    for key, names, covered, stated in (
        ("state_error", certificate.states, sampling.state_error, hardware.state_error),
        *(varying if sampling.state_offset else ()),
        ("input_error", certificate.inputs, sampling.input_error, hardware.input_error),
        ("lag", certificate.inputs, sampling.lag or [0.0] * len(certificate.inputs), hardware.lag),
    ):
        for name, own in zip(names, covered, strict=True):
            if own < stated.get(name, 0.0) * (1 - _ROUNDING):
                where = f" on {hardware.adapted_to}" if hardware.adapted_to and key == "input_error" else ""
                yield f"it is proven for {key}.{name} = {own:g}, but the rig{where} has {stated[name]:g}"


def _sensors(certificate: Certificate, problem: Problem) -> Iterator[str]:
    assert certificate.sampling
    proven, stated = certificate.sampling.sensors or (), problem.sensors or ()
    names = [[sensor.name for sensor in each] for each in (proven, stated)]
    if names[0] != names[1]:
        own, other = (", ".join(each) or "none" for each in names)
        yield f"it is proven for these [sensors]: {own}; but the rig has: {other}"
        return
    for covered, sensor in zip(proven, stated, strict=True):
        if not _is_the_same(certificate, covered.reads, problem, sensor.reads):
            yield f"it is proven for a {sensor.name} that reads something other than the rig's {sensor.reads!r}"
        for key in ("step", "offset", "noise", "error"):
            if (bound := getattr(covered, key)) < getattr(sensor, key):
                yield f"it is proven for {sensor.name}.{key} = {bound:g}, but the rig has {getattr(sensor, key):g}"


def _surroundings(certificate: Certificate, problem: Problem) -> Iterator[str]:
    for name, bound in problem.model.disturbances.items():
        if (covered := certificate.model.disturbances.get(name, 0.0)) < bound:
            yield f"it is proven for a disturbance {name} of {covered:g}, but [disturbances] has {bound:g}"
    for name, (least, most) in problem.expression_limits.items():
        low, high = certificate.expression_limits.get(name, UNLIMITED)
        if low < least or high > most:
            own, allowed = f"[{low:g}, {high:g}]", f"[{least:g}, {most:g}]"
            yield f"it is proven to keep {name} within {own}, but [limits] allows only {allowed}"
        elif (least, most) != UNLIMITED and not _is_the_same(certificate, name, problem, name):
            yield f"it is proven to limit {name} as another [definitions] had it"


def _is_the_same(certificate: Certificate, proven: str, problem: Problem, stated: str) -> bool:
    """Whether two expressions agree at states all over the limits, however each is written."""
    own, other, n = certificate.model.equations, problem.model.equations, len(problem.states)
    assert own and other
    low, high = np.nan_to_num(problem.limits_of(problem.states), posinf=_FAR, neginf=-_FAR).T
    states = np.random.default_rng(0).uniform(low, high, (_SAMPLES, n))
    return np.allclose(own.values([proven], states), other.values([stated], states), 1e-9, 0, equal_nan=True)


def _wrapping(certificate: Certificate, rig: RigConfig) -> Iterator[str]:
    proven = zip(certificate.state_limits, certificate.equilibrium, strict=True)
    for name, channel, ((low, high), centre) in zip(rig.states, rig.channels, proven, strict=False):
        if channel.wraps and not (name in certificate.angles and -math.pi < low - centre <= high - centre < math.pi):
            yield f"the rig wraps {name} at 180 degrees, but it is not proven with {name} among `angles`"
