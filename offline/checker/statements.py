"""What a checked certificate proves and what it assumes, in words."""

import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from offline.certificate import Certificate, Recovery, Sampling, widening_level
from offline.checker.figures import down, each_state, inward, range_of, shown, up
from offline.checker.format2.inclusion import ROUNDING_IN_THE_REGION
from offline.checker.recovery.proof import takes_over
from offline.problems.problem import Interval

_NOT_OF_A_RIG = "Not covered: any error that is not listed above, such as sampling jitter, and any swing-up."


def proven(certificate: Certificate) -> tuple[str, ...]:
    bounded = (
        f"The Lyapunov function V is positive definite, and the region V <= {down(certificate.level, 6)} is bounded."
    )
    if certificate.format == 1 or certificate.sampling is None:
        return (bounded, *_proven_at_all_times(certificate))
    sampling, recovery = certificate.sampling, certificate.recovery
    if recovery is None:
        return (bounded, *_proven_at_the_ticks(certificate, sampling))
    if certificate.law:
        return (*_recoveries(certificate, recovery), bounded, *_proven_of_a_law(certificate))
    if recovery.band is None:
        return (*_recoveries(certificate, recovery), bounded, *_proven_at_the_ticks(certificate, sampling))
    return (*_recoveries(certificate, recovery), bounded, *_proven_by_recovery(certificate, sampling, recovery.band))


def assumed(certificate: Certificate) -> tuple[str, ...]:
    lines, sampling = list(_assumed_of_the_plant(certificate)), certificate.sampling
    if sampling is None:
        if certificate.inputs:
            lines.append(
                "The controller acts continuously, on exact states: no sampling, delay or rounding is covered."
            )
            lines.append(
                f"Every state is read directly: {', '.join(_physical(certificate))}. Not covered: output feedback, "
                "where an observer estimates any of them."
            )
        else:
            lines.append("Not covered: any sampling, delay or rounding of a control law that is in the equations.")
        return tuple(lines)
    lines.append(
        f"The controller runs in float32 at {sampling.rate_hz:g} Hz, with a delay of {sampling.delay_ticks} tick(s) "
        "and a zero-order hold."
    )
    lines += _assumed_of_a_law(certificate)
    of_the_rig = _assumed_with_differences if certificate.format == 1 else _assumed_with_an_observer
    return (*lines, *of_the_rig(certificate, sampling), *_assumed_of_a_recovery(certificate), _NOT_OF_A_RIG)


def _recoveries(certificate: Certificate, recovery: Recovery) -> Iterator[str]:
    pairs = zip(certificate.states, recovery.ranges, strict=True)
    starts = "; ".join(f"{name} {inward(certificate, name, ends)}" for name, ends in pairs if ends[0] < ends[1])
    yield (
        "The machine recovers from a fresh start of the controller, with any one state in its range and the others "
        f"at the equilibrium: {starts or 'none'}. Under the controller alone, it keeps every limit and ends within "
        "the ultimate bound."
    )
    if recovery.input_limits:
        pairs = zip(certificate.inputs, recovery.input_limits, strict=True)
        wider = "; ".join(f"{name} {range_of(certificate, name, ends)}" for name, ends in pairs)
        yield (
            "The input limits below are those of the region, and a recovery may exceed them. While V of the estimate "
            f"is above {widening_level(certificate):.6g}, the controller saturates at these instead: {wider}."
        )
    if not certificate.law:
        yield f"During a recovery, V of the state estimate never exceeds {up(recovery.trip, 6)}."


def _proven_of_a_law(certificate: Certificate) -> Iterator[str]:
    yield from _equilibrium(certificate)
    yield (
        f"The machine also recovers from a fresh start anywhere in the region, and then stays in V <= "
        f"{up(certificate.highest_level, 6)} at every tick. V need not decrease."
    )
    yield from _ultimate_bound(certificate)
    yield from _all_limits(certificate)


def _assumed_of_a_law(certificate: Certificate) -> Iterator[str]:
    if not certificate.law:
        return
    written = certificate.law.written

    def lines(pairs: Iterable[Sequence[object]]) -> str:
        return "; ".join(f"{name} = {' '.join(str(text).split())}" for name, text in pairs)

    yield (
        f"The control law is your own. In each tick it runs: {lines([*written['memory'], *written['inputs'].items()])}."
    )
    if written["parameters"]:
        yield f"Its parameters are {lines(written['parameters'].items())}."
    yield (
        "Constant subexpressions are evaluated exactly, and then rounded. Nothing overflows, and an angle "
        "is read within half a turn of the equilibrium."
    )
    starts = lines((name, written["start"].get(name, 0)) for name in certificate.law.carried)
    yield (
        f"At a fresh start, {f'{starts}. Each' if starts else 'each'} input still in the delay line is 0, the "
        "equilibrium input, or anything between."
    )


def _proven_by_recovery(certificate: Certificate, sampling: Sampling, band: Iterable[float]) -> Iterator[str]:
    yield from _equilibrium(certificate)
    others = ", ".join(f"{name} {down(bound)}" for name, bound in zip(certificate.inputs, band, strict=True))
    yield (
        "From a fresh start in the region, the inputs may differ from the certified controller's by at most: "
        f"{others}. The state then stays in V <= {up(certificate.highest_level, 6)} at every tick. V need not "
        "decrease."
    )
    yield (
        f"Once the certified controller acts alone, the state reaches and stays in V <= {up(certificate.inner_level)}."
    )
    yield from _ultimate_bound(certificate)
    yield from _all_limits(certificate)
    yield (
        "From such a start, the estimation error of a logged state is at most: "
        f"{each_state(certificate, sampling.estimation_error)}."
    )


def _assumed_of_a_recovery(certificate: Certificate) -> Iterator[str]:
    recovery = certificate.recovery
    if recovery is None:
        return
    if not certificate.law:
        yield (
            "At a fresh start the estimate is the first reading, with unmeasured states at the equilibrium. Each "
            "input still in the delay line is 0, the certified one, or anything between."
        )
    if certificate.sampling and certificate.sampling.lag:
        yield "Before a fresh start, a driver with lag was commanded 0 or the equilibrium input."
    yield (
        "During a recovery, the plant's uncertain values are constant, and its equations hold along the whole "
        "trajectory, also beyond the region and the data."
    )
    if takes_over(certificate):
        yield "The ultimate bound assumes constant values too, even from a start in the region."
    if recovery.band is not None and not certificate.law:
        yield (
            "Not covered: that the true state is in the region when the firmware catches the machine, and any change "
            "of controller while it runs."
        )
        yield (
            "Not covered: other inputs after a push, or after a start outside the region. The firmware lets them act "
            "again once V of the estimate has stayed below the handover level, and that level is a rule of thumb."
        )
    if recovery.risk_per_hour is not None:
        yield (
            f"The sensors' Gaussian noise may break a claim, with a probability under {recovery.risk_per_hour:g} per "
            "hour."
        )


def _ultimate_bound(certificate: Certificate) -> Iterator[str]:
    if certificate.inner_set:
        ranges = zip(certificate.states, certificate.inner_set, strict=True)
        ends = ", ".join(f"{name} {range_of(certificate, name, interval)}" for name, interval in ranges)
        yield f"The state ends within this ultimate bound, also between ticks: {ends}."


def _all_limits(certificate: Certificate) -> Iterator[str]:
    yield from _limits(certificate, certificate.states, certificate.state_limits)
    yield from _limits(certificate, certificate.expression_limits, certificate.expression_limits.values())
    yield from _limits(certificate, _outputs(certificate), certificate.input_limits)
    yield "The state limits also hold between ticks. The inputs saturate at their limits, and the proof covers that."


def _proven_at_all_times(certificate: Certificate) -> Iterator[str]:
    rest = "the origin" if certificate.format == 1 else "the equilibrium"
    if certificate.inner_level:
        inner = up(certificate.inner_level)
        yield f"V decreases wherever it is above {inner} in the region."
        yield f"So a state in the region stays in it, and reaches and stays in V <= {inner}."
    else:
        yield f"V decreases everywhere in the region except at {rest}."
        yield f"So a state in the region stays in it, and converges to {rest}."
    yield from _equilibrium(certificate)
    yield from _limits(certificate, certificate.states, certificate.state_limits)
    yield from _limits(certificate, _outputs(certificate), certificate.input_limits)


def _proven_at_the_ticks(certificate: Certificate, sampling: Sampling) -> Iterator[str]:
    yield from _equilibrium(certificate)
    kept = "in the region"
    if certificate.highest_level > certificate.level:
        kept = f"in V <= {up(certificate.highest_level, 6)}"
    added = []
    if _is_shifted(certificate):
        added.append("a share of the observer's error")
    if sampling.lag:
        added.append("the effect of the driver's lag")
    if added:
        yield (
            f"V decreases in every tick, until it is small, at a shifted point: the state plus {' and '.join(added)}. "
            "V of the state alone may rise for a while."
        )
    else:
        yield "V decreases in every tick in the region, until it is small."
    yield (
        f"So under the certified controller, a state that starts in the region is {kept} at every tick, "
        f"and it reaches and stays in V <= {up(certificate.inner_level)}."
    )
    yield from _ultimate_bound(certificate)
    yield from _all_limits(certificate)
    yield (
        "At the ticks, the estimation error of a logged state is at most: "
        f"{each_state(certificate, sampling.estimation_error)}."
    )
    yield (
        f"The prediction error, at the moment when an input starts to act, is at most: "
        f"{each_state(certificate, sampling.staleness)}."
    )
    if sampling.guards is None:
        yield "No guard is proven: the rig cannot tell from its estimate that the state is inside the region."
        return
    yield (
        f"Any other input within the limits may act if the observer predicts V <= {down(sampling.guards.handover, 6)} "
        f"after it. The state is then still {kept} at every tick and keeps its limits, and the certified controller "
        "can take over."
    )
    yield (
        f"A start is also safe where V of the estimate is at most {down(sampling.guards.catch, 6)}, if each input "
        "still in the delay line passes that test."
    )
    yield (
        f"From these starts, V of the estimate never exceeds {up(sampling.guards.trip, 6)}, so a fault at that level "
        "means that an assumption is false."
    )


def _equilibrium(certificate: Certificate) -> Iterator[str]:
    if certificate.model.operating_point.any():
        point = zip((*certificate.states, *_outputs(certificate)), certificate.model.operating_point, strict=True)
        values = (f"{name} = {shown(certificate, name, value, '{:.6g}'.format)}" for name, value in point)
        yield f"V is 0 at the equilibrium: {', '.join(values)}."


def _limits(certificate: Certificate, names: Iterable[str], intervals: Iterable[Interval]) -> Iterator[str]:
    for name, interval in zip(names, intervals, strict=True):
        if any(map(math.isfinite, interval)):
            yield f"{name} stays within {range_of(certificate, name, interval)}."


def _assumed_of_the_plant(certificate: Certificate) -> Iterator[str]:
    states, model = certificate.states, certificate.model
    where = "throughout the region"
    has_squares = not certificate.recovery or certificate.recovery.band is None
    if certificate.format > 1 and certificate.sampling and has_squares:
        where += " and the proof's domain around it, for every input within its limits"
    if model.deviations:
        yield from _assumed_of_the_parameters(certificate, where)
    else:
        for posterior in model.unknown:
            yield (
                f"The true {states[posterior.state]}' lies within {down(posterior.eta)} standard deviations of the "
                f"model's mean {where}."
            )
    if model.is_uncertain and certificate.confidence is not None:
        yield (
            f"That has probability at least {down(certificate.confidence, 12)} if the truth is drawn from the prior "
            "and the noise is as modelled."
        )
    if model.deviations:
        yield "Not covered: any dependence of the limits, the equilibrium or [hardware] on those values."
    exact = [f"{name}'" for i, name in enumerate(states) if all(posterior.state != i for posterior in model.unknown)]
    if exact and not model.deviations:
        yield f"The model of {', '.join(exact)} is exact."
    for name, bound in model.disturbances.items():
        yield f"The disturbance {name} is any signal of at most {down(bound)}."
    if certificate.format > 1 and has_squares:
        yield (
            f"The equilibrium is exact: a residual below {float(ROUNDING_IN_THE_REGION):g} of the size of an "
            "equation's linear terms in the region may be treated as rounding."
        )


def _assumed_of_the_parameters(certificate: Certificate, where: str) -> Iterator[str]:
    deviations, unknown = certificate.model.deviations, certificate.model.unknown
    assert deviations
    doubted = ", ".join(deviations.names)
    if unknown:
        doubted += " and the weights of the unknown terms in "
        doubted += ", ".join(f"{certificate.states[posterior.state]}'" for posterior in unknown)
    yield f"The equations are exact {where}, except for the values of {doubted}."
    reaches = zip(deviations.names, deviations.eta * np.linalg.norm(deviations.factor, axis=1), strict=True)
    yield (
        f"Those values lie in one confidence ellipsoid, within {down(deviations.eta)} standard deviations of the "
        "model's mean. One at a time, each may differ from its mean by at most: "
        f"{', '.join(f'{name} {down(reach)}' for name, reach in reaches)}."
    )
    if fixed := [name for name, row in zip(deviations.names, deviations.factor, strict=True) if not row.any()]:
        yield (
            f"With {', '.join(fixed)} fixed, these are the values that give the machine's motion. They need not be its "
            "own, since parameters can change together without changing the motion."
        )


def _assumed_with_an_observer(certificate: Certificate, sampling: Sampling) -> Iterator[str]:
    states = certificate.states
    if not certificate.law:
        yield "The certificate's observer estimates the state, and predicts it across that delay."
    elif sampling.observer:
        yield (
            "The certificate's observer estimates each unmeasured state. It starts from the first reading, with "
            "those states at the equilibrium. Not covered: any other estimator."
        )
    for encoder in sampling.encoders:
        name = states[encoder.position]
        yield (
            f"{name} comes from an encoder with steps of {shown(certificate, name, encoder.step, down)}, and its "
            "quantisation error is at most half a step."
        )
        if encoder.velocity is None:
            yield (
                f"Not covered: {name} as a speed that is differenced from counts. The proof takes it for the "
                "encoder's position."
            )
        elif sampling.observer:
            unused = ", so its state_error has no part in the proof" if sampling.state_error[encoder.velocity] else ""
            yield f"{states[encoder.velocity]} is not read: the observer estimates it{unused}."
        if error := sampling.state_error[encoder.position]:
            yield f"A reading of {name} has a further error of at most {shown(certificate, name, error, down)}."
    yield from _read_directly(certificate, sampling)
    for name, offset, varying in zip(states, sampling.state_offset or (), sampling.varying_error, strict=False):
        if offset:
            yield f"Of the error in {name}, all but {shown(certificate, name, varying, down)} is constant."
    for name, error in zip(certificate.inputs, sampling.input_error, strict=True):
        if error:
            yield f"{name} is applied to within {down(error)}, and that error is constant over a tick."
    for name, lag in zip(certificate.inputs, sampling.lag or (), strict=False):
        if lag:
            yield (
                f"The driver of {name} is a fixed averaging filter, such as a first-order lag or a further delay, "
                f"with a mean delay of at most {down(lag)} s. Before the start, its commands were within the limits."
            )
    if sampling.lag and certificate.model.unknown:
        yield "The plant equals the model for one constant value of the unknown terms' weights."
    yield "Sensors and actuators have no other error: an encoder's zero is exact, and no count is lost."
    if certificate.recovery and certificate.recovery.band is not None:
        return
    settled = "or has settled under this certificate"
    if _is_shifted(certificate):
        settled = "or from the true state"
        if sampling.guards:
            settled += ", or has settled under this certificate and starts within the guard's levels"
    yield (
        f"The observer starts from a first reading with the machine at rest and its counts steady, {settled}. From "
        "the first tick, each input is the certified controller's or has passed the guard."
    )
    if sampling.outside_delay_ticks:
        yield (
            f"A start has the motor off for its first {sampling.outside_delay_ticks} tick(s), so it is covered only "
            "where those pass the guard: within the reach from rest, and not throughout the region."
        )
    if certificate.input_as_state:
        yield "The rig integrates each rate into its input, which steps at the start of the tick and is then held."


def _assumed_with_differences(certificate: Certificate, sampling: Sampling) -> Iterator[str]:
    """Format 1."""
    states = certificate.states
    for encoder in sampling.encoders:
        name = states[encoder.position]
        yield f"{name} comes from an encoder with steps of {shown(certificate, name, encoder.step, down)}."
        if encoder.velocity is not None:
            yield f"{states[encoder.velocity]} is its change over the last {sampling.window_ticks} tick(s)."
        for i in (encoder.position, encoder.velocity):
            if i is not None and (error := sampling.state_error[i]):
                yield f"{states[i]} has a further error of at most {shown(certificate, states[i], error, down)}."
    yield from _read_directly(certificate, sampling)
    for name, error in zip(certificate.inputs, sampling.input_error, strict=True):
        if error:
            yield f"{name} is applied to within {down(error)}."
    bounds = each_state(certificate, sampling.estimation_error)
    yield f"Sensors and actuators have no other error. The estimate's error is then at most: {bounds}."
    yield "The state was already in the region, with inputs within their limits, during that window and delay."
    if certificate.input_as_state:
        yield "Each input follows its rate smoothly; its steps, in time and in size, are not covered."


def _read_directly(certificate: Certificate, sampling: Sampling) -> Iterator[str]:
    counted = {index for encoder in sampling.encoders for index in (encoder.position, encoder.velocity)}
    for sensor in sampling.sensors or ():
        errors = {"steps of": sensor.step, "an offset of at most": sensor.offset}
        errors |= {"Gaussian noise of standard deviation": sensor.noise, "any other error of at most": sensor.error}
        how = ", ".join(f"{what} {down(size)}" for what, size in errors.items() if size)
        yield f"The sensor {sensor.name} reads {sensor.reads}, {f'with {how}' if how else 'exactly'}."
    for i, (name, error) in enumerate(zip(_physical(certificate), sampling.state_error, strict=False)):
        if i not in counted and sampling.sensors is None:
            how = f"to within {shown(certificate, name, error, down)}" if error else "exactly"
            yield f"{name} is read directly by a sensor of its own, {how}."


def _physical(certificate: Certificate) -> list[str]:
    return [name for name in certificate.states if name not in certificate.inputs]


def _is_shifted(certificate: Certificate) -> bool:
    return certificate.proof.get("shift") is not None


def _outputs(certificate: Certificate) -> list[str]:
    return [f"The rate of {name}" if certificate.input_as_state else name for name in certificate.inputs]
