"""From a certificate to a bundle."""

import dataclasses
import math
from typing import Any

import numpy as np

import offline
from firmware_bridge.bundles import layout
from firmware_bridge.bundles.band_moves import plan_in_band
from firmware_bridge.bundles.bundle import Bundle
from firmware_bridge.bundles.guards import Guards, band_of, find_guards, observer_of, rounded
from firmware_bridge.bundles.moves import (
    DITHER,
    Plan,
    guarded_barrier_rate_hz,
    idle_plan,
    moves_to_bytes,
    plan_exploration,
)
from firmware_bridge.bundles.settling import LEAST_SETTLING_S, settling_ticks
from firmware_bridge.bundles.surrogate import in_offsets, plain_atoms
from firmware_bridge.bundles.survey import Survey, survey_region
from firmware_bridge.bundles.swing_layout import SWING
from firmware_bridge.bundles.tables import Tables, make_tables
from firmware_bridge.machine.rig_config import MAX_DELAY_TICKS, bare_channels, check_sizes, encode_names, proven_mixer
from offline.certificate import Certificate, widest_input_limits
from offline.errors import InputError, Refusal
from offline.polynomial import Powers

BARRIER_SHARE = 0.95  # of the handover level: the explorer should turn back before the guard has to
GUARDED_BARRIER_SHARE = 0.98  # the same, where an observer foresees the tick
HEEDED_DOUBT = 1 / 3  # of the model's bound, which is about one standard deviation
GUARD_TRIES = 3  # the wanted input, and two on the way to it
# In a long tick V bends, so the barrier often lets an input by that the guard must cut. There is time to do that well.
SLOW_RATE_HZ, SLOW_GUARD_TRIES = 200, 8
JUMP_FACTOR = 3  # times the fastest motion in the region
JUMP_SLACK_COUNTS = 4
NOMINAL_RATE_HZ = 1000  # to plan moves with, where the certificate names no rate


def make_bundle(certificate: Certificate, policy: str = "barrier") -> Bundle:
    """The bundle for a certificate, whose proof is checked first."""
    if not isinstance(certificate, Certificate):
        raise InputError(f"make_bundle: got a {type(certificate).__name__}. Read a file with load_certificate first.")
    verdict = offline.verify(certificate)
    if not verdict.ok:
        raise Refusal(f"{certificate.name}: no controller is made, as the proof is rejected: {verdict.reason}")
    return pack_unverified(certificate, policy)


def pack_unverified(certificate: Certificate, policy: str = "barrier") -> Bundle:
    """For tests and benchmarks of the firmware alone. Nothing says that such a bundle is safe."""
    if certificate.law:
        raise Refusal(
            f"{certificate.name}: proves your own [controller], which runs in your own code. For Upright's firmware "
            "or its header, certify the problem without [controller]."
        )
    if policy not in layout.POLICIES:
        raise InputError(f"There is no exploration policy {policy!r}. Choose {' or '.join(layout.POLICIES)}.")
    inputs, sampling = certificate.inputs, certificate.sampling
    states = certificate.states[: -len(inputs)] if certificate.input_as_state else certificate.states
    check_sizes(states, inputs, certificate.name)
    if sampling and (sampling.delay_ticks > MAX_DELAY_TICKS or sampling.window_ticks > layout.MAX_WINDOW_TICKS):
        raise InputError(
            f"{certificate.name}: the firmware has room for {MAX_DELAY_TICKS} ticks of delay and a velocity window of "
            f"{layout.MAX_WINDOW_TICKS}. Lower rate_hz."
        )
    is_banded = band_of(certificate) is not None
    if is_banded and policy != "barrier":
        raise Refusal(
            f"{certificate.name}: the {policy} policy needs a V that falls, and this region is proven only for inputs "
            'near the certified one. Set [exploration] policy = "barrier".'
        )
    local = in_offsets(certificate)
    if observer_of(certificate) and policy == "barrier":
        local = _bolder(local)
    survey = survey_region(local)
    guards, tables = find_guards(local, survey.frame), make_tables(local, survey)
    if is_banded:  # its explorer asks no model
        products = tables.products[: len(tables.products) - (tables.nodes - tables.hold_nodes)]
        tables = dataclasses.replace(tables, products=products, nodes=tables.hold_nodes, equations=[])
    header = {
        "format": _format(certificate),
        **_rig_fields(certificate, survey, states),
        **_extension_fields(certificate),
        "policy": layout.POLICIES.index(policy),
        "atoms": len(local.model.atoms),
        "equations": len(tables.equations),
        "nodes": tables.nodes,
        "hold_nodes": tables.hold_nodes,
        "lyapunov_terms": len(tables.lyapunov),
        "controller_terms": tables.controller.shape[1],
        "catch_level": guards.catch,
        "handover_level": guards.handover,
        "trip_level": guards.trip,
        "barrier_level": _barrier_share(certificate, guards),
        "dither": DITHER,
    }
    if certificate.recovery:
        header["recovery"] = _recovery_fields(certificate, header)
    try:
        draft = _sealed(local, survey, tables, idle_plan(len(inputs)), header)
        return _sealed(local, survey, tables, _plan(local, survey, guards, draft), header)
    except OverflowError:
        raise InputError(f"{certificate.name}: has numbers beyond float32. Choose units nearer to 1.") from None


def _sealed(certificate: Certificate, survey: Survey, tables: Tables, plan: Plan, header: dict[str, Any]) -> Bundle:
    header = header | {
        "moves": len(plan.moves),
        "dither_ticks": plan.dither_ticks,
        "barrier_rate": plan.barrier_rate_hz,
        "paper_gain": plan.paper_gain,
    }
    return Bundle(layout.seal(header, _body(certificate, survey, tables, plan, header)))


def _format(certificate: Certificate) -> int:
    """The oldest that can hold it, so that older firmware runs all that it can."""
    if certificate.recovery:
        return 3
    return 2 if observer_of(certificate) or certificate.model.operating_point.any() else 1


def _recovery_fields(certificate: Certificate, header: dict[str, Any]) -> dict[str, Any]:
    sampling, recovery = certificate.sampling, certificate.recovery
    assert sampling and recovery
    jumps = list(header["jump_counts"])
    for encoder, stride in zip(sampling.encoders, recovery.strides, strict=True):
        travel = JUMP_FACTOR * stride + 2 * sampling.state_error[encoder.position]
        jumps[encoder.position] = max(jumps[encoder.position], _counts(travel, encoder.step))
    fields = {
        "jump_counts": jumps,
        "trip_level": max(header["trip_level"], rounded(recovery.trip / certificate.level, 1)),
    }
    if recovery.band is None:
        return {**fields, "calm_level": header["trip_level"], "settling_ticks": settling_ticks(certificate)}
    explored = max(certificate.highest_level, certificate.inner_level) / certificate.level
    return {
        **fields,
        "calm_level": np.clip(explored, header["handover_level"], header["trip_level"]),
        "settling_ticks": math.ceil(LEAST_SETTLING_S * sampling.rate_hz),
        "band": [rounded(each, -1) for each in recovery.band],
        "is_banded": 1,
    }


def _bolder(certificate: Certificate) -> Certificate:
    """The proven guard keeps the region, so the barrier need only turn back in time on a likely plant."""
    unknown = tuple(dataclasses.replace(gp, eta=HEEDED_DOUBT * gp.eta) for gp in certificate.model.unknown)
    return dataclasses.replace(certificate, model=dataclasses.replace(certificate.model, unknown=unknown))


def _barrier_share(certificate: Certificate, guards: Guards) -> float:
    return (GUARDED_BARRIER_SHARE if observer_of(certificate) else BARRIER_SHARE) * guards.handover


def _plan(certificate: Certificate, survey: Survey, guards: Guards, draft: Bundle) -> Plan:
    sampling = certificate.sampling
    if sampling is None:
        return plan_exploration(certificate, survey, draft, NOMINAL_RATE_HZ, 1)
    if band_of(certificate) is not None:
        return plan_in_band(certificate, survey, sampling.rate_hz)
    if not observer_of(certificate):
        lag_ticks = 1 + sampling.delay_ticks + bool(sampling.encoders) * sampling.window_ticks / 2
        return plan_exploration(certificate, survey, draft, sampling.rate_hz, lag_ticks)
    # The observer makes up for the delay, and its handover level may lie far inside the region.
    explored = dataclasses.replace(certificate, level=guards.handover * certificate.level)
    within = dataclasses.replace(survey_region(explored), scale=survey.scale)
    plan = plan_exploration(explored, within, draft, sampling.rate_hz, 1)
    barrier_share = _barrier_share(certificate, guards)
    steep_hz = guarded_barrier_rate_hz(certificate, survey, barrier_share, plan.barrier_rate_hz, sampling.rate_hz)
    return dataclasses.replace(plan, barrier_rate_hz=steep_hz)


def _nonlinear_terms(certificate: Certificate) -> list[Powers]:
    observer = observer_of(certificate)
    return sorted({powers for each in observer.nonlinear for powers in each.terms}) if observer else []


def _extension_fields(certificate: Certificate) -> dict[str, Any]:
    degrees = [sum(powers) for powers in _nonlinear_terms(certificate)]
    if len(degrees) > layout.MAX_NONLINEAR_TERMS or max(degrees, default=0) >= layout.MONOMIAL_BYTES:
        raise InputError(
            f"{certificate.name}: the firmware has room for an observer with {layout.MAX_NONLINEAR_TERMS} nonlinear "
            f"terms, of degree {layout.MONOMIAL_BYTES - 1} at most. Run `upright synth` again."
        )
    return {
        "nonlinear_terms": len(degrees),
        "nonlinear_factors": sum(degrees),
        "equilibrium": certificate.equilibrium,
        "held": certificate.model.operating_point[len(certificate.states) :],
        "angles": sum(1 << i for i, name in enumerate(certificate.states) if name in certificate.angles),
    }


def _jump_counts(certificate: Certificate, survey: Survey, states: int) -> list[int]:
    sampling, jumps = certificate.sampling, [0] * states
    if sampling is None:
        return jumps
    for i, channel in enumerate(bare_channels(states, sampling.encoders)):
        if channel.step:
            travel = JUMP_FACTOR * survey.speeds[i] / sampling.rate_hz
            if observer_of(certificate):
                travel *= math.sqrt(certificate.highest_level / certificate.level)
                travel += 2 * sampling.state_error[i]
            jumps[i] = _counts(travel, channel.step)
    return jumps


def _counts(travel: float, step: float) -> int:
    return min(math.ceil(travel / step) + JUMP_SLACK_COUNTS, 2**30)


def _rig_fields(certificate: Certificate, survey: Survey, states: tuple[str, ...]) -> dict[str, Any]:
    sampling = certificate.sampling
    channels = bare_channels(len(states), sampling.encoders if sampling else (), proven_mixer(certificate, len(states)))
    physical = certificate.state_limits[len(states) :] or widest_input_limits(certificate)
    return {
        "names": encode_names(states, certificate.inputs),
        "rate_hz": sampling.rate_hz if sampling else 0,
        "states": len(states),
        "inputs": len(certificate.inputs),
        "delay_ticks": sampling.delay_ticks if sampling else 0,
        "window_ticks": sampling.window_ticks if sampling else 1,
        "input_as_state": int(certificate.input_as_state),
        **{key: [getattr(channel, key) for channel in channels] for key in ("sensing", "source", "step")},
        "jump_counts": _jump_counts(certificate, survey, len(states)),
        "scale": survey.scale,
        "limit_low": [rounded(low, 1) for low, _ in physical],
        "limit_high": [rounded(high, -1) for _, high in physical],
        "input_low": [rounded(low, 1) for low, _ in certificate.input_limits],
        "input_high": [rounded(high, -1) for _, high in certificate.input_limits],
        "span": survey.span,
        "box_low": survey.low / survey.span,
        "box_high": survey.high / survey.span,
    }


def _observer_bytes(certificate: Certificate, fields: dict[str, Any]) -> bytes:
    if fields["format"] == 1:
        return b""
    n, observer = len(certificate.states), observer_of(certificate)
    step, correction = np.zeros((n, n + len(certificate.inputs))), np.eye(n)  # continuous control has no tick
    terms, weights = _nonlinear_terms(certificate), []
    if observer:
        weights = [[each.terms.get(powers, 0.0) for powers in terms] for each in observer.nonlinear]
        step, correction = np.hstack([observer.increment, observer.input_gain]), np.array(observer.correction)
    records = layout.record(layout.EXTENSION, fields).tobytes()
    if certificate.recovery:
        records += layout.record(layout.RECOVERY, fields["recovery"]).tobytes()
    linear = records + layout.floats(step) + layout.floats(correction)
    return linear + b"".join(map(layout.monomial, terms)) + layout.floats(weights)


def _body(certificate: Certificate, survey: Survey, tables: Tables, plan: Plan, header: dict[str, Any]) -> bytes:
    """Keeps as many of the guard's tries, and then rows of each GP's factor, as the rig has room and time for."""
    front = layout.halves(tables.products) + layout.floats(tables.lyapunov) + layout.floats(tables.controller)
    for atom in plain_atoms(certificate):
        front += layout.halves([layout.ATOM_FUNCTIONS.index(atom.function)])
        front += layout.floats(np.array(atom.weights) / survey.scale)
    moves = moves_to_bytes(plan.moves)  # last in the body, where trial.py replaces them
    highest = max((len(equation.whole.factor) for equation in tables.equations), default=0)
    is_slow = 0 < header["rate_hz"] <= SLOW_RATE_HZ
    for tries in range(SLOW_GUARD_TRIES if is_slow else GUARD_TRIES, 0, -1):
        fields = {**header, "guard_tries": tries}
        start, queue_work = _observer_bytes(certificate, fields) + front, layout.queue_work(fields)
        for rank in range(min(highest, 255), -1, -1):
            equations = [equation.cut(rank) for equation in tables.equations]
            body = start + b"".join(equation.to_bytes() for equation in equations) + moves
            size, work = layout.HEADER.itemsize + len(body), layout.tick_work(fields, equations)
            size += SWING.itemsize if header["format"] > 1 else 0  # a swing-up may be added
            fits = tables.nodes <= layout.MAX_NODES and size <= layout.MAX_BYTES and work <= layout.MAX_WORK
            if fits and queue_work <= layout.MAX_QUEUE_WORK:
                return body
    if queue_work > layout.MAX_QUEUE_WORK:
        raise InputError(
            f"{certificate.name}: is too large for the firmware. Predicting through its delay takes {queue_work} "
            f"instructions, and the limit is {layout.MAX_QUEUE_WORK}. Lower delay_ticks or lyapunov_degree."
        )
    raise InputError(
        f"{certificate.name}: is too large for the firmware. It needs {tables.nodes} monomials, {size} bytes and "
        f"{work} instructions a tick, and the limits are {layout.MAX_NODES}, {layout.MAX_BYTES} and {layout.MAX_WORK}. "
        "Lower lyapunov_degree or controller_degree, or give fewer variances."
    )
