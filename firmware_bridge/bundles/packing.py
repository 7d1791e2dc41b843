"""From a certificate to a bundle."""

import math
from typing import Any

import numpy as np

import offline
from firmware_bridge.bundles import layout
from firmware_bridge.bundles.bundle import Bundle
from firmware_bridge.bundles.guards import find_guards
from firmware_bridge.bundles.moves import DITHER, Plan, plan_exploration
from firmware_bridge.bundles.survey import Survey, survey_region
from firmware_bridge.bundles.tables import Tables, make_tables
from firmware_bridge.rig_config import MAX_DELAY_TICKS, bare_channels, check_sizes, encode_names, toward_zero
from offline.certificate import Certificate
from offline.errors import InputError, Refusal

BARRIER_SHARE = 0.95  # of the handover level: the explorer should turn back before the guard has to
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
    survey = survey_region(certificate)
    guards, tables = find_guards(certificate, survey.frame), make_tables(certificate, survey)
    lag_ticks = 1 + sampling.delay_ticks + bool(sampling.encoders) * sampling.window_ticks / 2 if sampling else 1
    plan = plan_exploration(certificate, survey, sampling.rate_hz if sampling else NOMINAL_RATE_HZ, lag_ticks)
    header = {
        **_rig_fields(certificate, survey, states),
        "policy": layout.POLICIES.index(policy),
        "atoms": len(certificate.model.atoms),
        "equations": len(tables.equations),
        "nodes": tables.nodes,
        "hold_nodes": tables.hold_nodes,
        "lyapunov_terms": len(tables.lyapunov),
        "controller_terms": tables.controller.shape[1],
        "moves": len(plan.moves),
        "dither_ticks": plan.dither_ticks,
        "catch_level": guards.catch,
        "handover_level": guards.handover,
        "trip_level": guards.trip,
        "barrier_level": BARRIER_SHARE * guards.handover,
        "barrier_rate": plan.barrier_rate_hz,
        "paper_gain": plan.paper_gain,
        "dither": DITHER,
    }
    try:
        return Bundle(layout.seal(header, _body(certificate, survey, tables, plan, header)))
    except OverflowError:
        raise InputError(f"{certificate.name}: has numbers beyond float32. Choose units nearer to 1.") from None


def _rig_fields(certificate: Certificate, survey: Survey, states: tuple[str, ...]) -> dict[str, Any]:
    sampling = certificate.sampling
    channels = bare_channels(len(states), sampling.encoders if sampling else ())
    physical = certificate.state_limits[len(states) :] if certificate.input_as_state else certificate.input_limits
    jumps = [
        min(math.ceil(JUMP_FACTOR * speed / sampling.rate_hz / channel.step) + JUMP_SLACK_COUNTS, 2**30)
        if sampling and channel.step
        else 0
        for speed, channel in zip(survey.speeds, channels, strict=False)
    ]
    return {
        "names": encode_names(states, certificate.inputs),
        "rate_hz": sampling.rate_hz if sampling else 0,
        "states": len(states),
        "inputs": len(certificate.inputs),
        "delay_ticks": sampling.delay_ticks if sampling else 0,
        "window_ticks": sampling.window_ticks if sampling else 1,
        "input_as_state": int(certificate.input_as_state),
        **{key: [getattr(channel, key) for channel in channels] for key in ("sensing", "source", "step")},
        "jump_counts": jumps,
        "scale": survey.scale,
        "limit_low": [toward_zero(low) for low, _ in physical],
        "limit_high": [toward_zero(high) for _, high in physical],
        "input_low": [toward_zero(low) for low, _ in certificate.input_limits],
        "input_high": [toward_zero(high) for _, high in certificate.input_limits],
        "span": survey.span,
        "box_low": survey.low / survey.span,
        "box_high": survey.high / survey.span,
    }


def _body(certificate: Certificate, survey: Survey, tables: Tables, plan: Plan, header: dict[str, Any]) -> bytes:
    """Keeps as many rows of each GP's factor as the rig has room and time for."""
    front = layout.halves(tables.products) + layout.floats(tables.lyapunov) + layout.floats(tables.controller)
    for atom in certificate.model.atoms:
        front += layout.halves([layout.ATOM_FUNCTIONS.index(atom.function)])
        front += layout.floats(np.array(atom.weights) / survey.scale)
    moves = b"".join(
        layout.halves([move.segment_ticks])
        + layout.halves(np.clip(np.round(move.pushes / layout.MOVE_UNIT), -32767, 32767) + 32768)
        for move in plan.moves
    )
    highest = max((len(equation.whole.factor) for equation in tables.equations), default=0)
    for rank in range(min(highest, 255), -1, -1):
        equations = [equation.cut(rank) for equation in tables.equations]
        body = front + b"".join(equation.to_bytes() for equation in equations) + moves
        size, work = layout.HEADER.itemsize + len(body), layout.tick_work(header, equations)
        if tables.nodes <= layout.MAX_NODES and size <= layout.MAX_BYTES and work <= layout.MAX_WORK:
            return body
    raise InputError(
        f"{certificate.name}: is too large for the firmware. It needs {tables.nodes} monomials, {size} bytes and "
        f"{work} instructions a tick, and the limits are {layout.MAX_NODES}, {layout.MAX_BYTES} and {layout.MAX_WORK}. "
        "Lower lyapunov_degree or controller_degree, or give fewer variances."
    )
