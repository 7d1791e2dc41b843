"""The bundle that tries a certificate: its own controller and guard, with moves that go to its edge and back."""

import dataclasses
import math

import numpy as np

from firmware_bridge.bundles import layout
from firmware_bridge.bundles.bundle import Bundle
from firmware_bridge.bundles.moves import SEGMENTS, Move, candidate_moves, moves_to_bytes, round_linearization
from firmware_bridge.bundles.rehearsal import rehearse
from firmware_bridge.bundles.surrogate import in_offsets
from firmware_bridge.bundles.survey import Survey, survey_region
from offline.certificate import Certificate

_BARRIER_SHARE = 0.99  # of the handover level
_OUTWARD = (2.5, 4.0, 6.0)  # the lengths that are tried, in the loop's slowest time constants
_BACK = 5.0  # of those, for a return from the edge, where little of the input is to spare
_SLOWEST, _FASTEST = 1 / 3, 1.0  # that rate, as shares of the machine's own fastest
_NEARLY = 0.98  # of the farthest that a move gets: the shortest one that gets so far is taken
_MOVES_FOR_A_POSITION = 4


def trial_bundle(certificate: Certificate, bundle: Bundle) -> tuple[Bundle, float]:
    """`bundle` is the certificate's own, with the `barrier` policy. Also the seconds that all the moves take.

    Each position goes as far as the barrier lets it on one side, and back, and then on the other.
    Within a band no move gets to the edge, so there the trial is one whole cycle of the explorer's own.
    """
    if bundle.band is not None:
        count = int(bundle.header["moves"])
        own = np.frombuffer(bundle.data, "<u2")[-count * (2 + SEGMENTS * len(bundle.inputs)) :].reshape(count, -1)
        return bundle, SEGMENTS * int(own[:, 0].sum()) / bundle.rate_hz
    header, local = bundle.header, in_offsets(certificate)
    local = dataclasses.replace(local, level=float(header["handover_level"]) * local.level)
    moves = _moves(local, survey_region(local), bundle, int(header["moves"]) // _MOVES_FOR_A_POSITION)
    old_moves = int(header["moves"]) * len(moves_to_bytes(moves[:1]))  # they end the body, and are all of one size
    body = bundle.data[layout.HEADER.itemsize : -old_moves] + moves_to_bytes(moves)
    fields = {name: header[name] for name in layout.HEADER.names or ()}
    fields.update(moves=len(moves), dither=0.0, barrier_level=_BARRIER_SHARE * header["handover_level"])
    seconds = SEGMENTS * sum(move.segment_ticks for move in moves) / bundle.rate_hz
    return Bundle(layout.seal(fields, body)), seconds


def _moves(certificate: Certificate, survey: Survey, bundle: Bundle, most_positions: int) -> list[Move]:
    (drift, gain, feedback), rate_hz = round_linearization(certificate, survey), bundle.rate_hz
    fast_hz = float(np.abs(np.linalg.eigvals(drift)).max())
    fast_hz = max(fast_hz, min(float(np.linalg.norm(gain, 2)), 0.1 * rate_hz) / 4)
    slow_hz = float(np.abs(np.linalg.eigvals(drift + gain @ feedback)).min())
    ticks = rate_hz / SEGMENTS / np.clip(slow_hz, _SLOWEST * fast_hz, _FASTEST * fast_hz)
    candidates = candidate_moves(drift, gain, feedback, ticks * np.array(_OUTWARD), rate_hz)
    seconds = np.array([move.segment_ticks for move in candidates]) * SEGMENTS / rate_hz
    pushes = np.array([move.pushes for move in candidates])
    reached = np.abs(rehearse(bundle, pushes, seconds, 4 * fast_hz)[0]).max(axis=1)
    back = Move(min(math.ceil(_BACK * ticks), 65535), np.zeros_like(pushes[0]))
    chosen = []
    for position in _positions(certificate)[:most_positions]:
        far_enough = np.flatnonzero(reached[:, position] >= _NEARLY * reached[:, position].max())
        chosen.append(int(far_enough[-1]))  # the candidates get shorter
    moves = []
    for move in (candidates[index] for index in dict.fromkeys(chosen)):
        moves += [move, back, Move(move.segment_ticks, -move.pushes), back]
    return moves


def _positions(certificate: Certificate) -> list[int]:
    """The states that are neither an input nor the rate of another; angles first."""
    model, states = certificate.model, certificate.states
    rates = {model.rate_state(i) for i in range(len(states)) if model.rate_state(i) != i}
    found = [i for i, name in enumerate(states) if i not in rates and name not in certificate.inputs]
    return sorted(found, key=lambda i: states[i] not in certificate.angles) or [0]
