"""Moves tried out on a bundle's own model, behind the C core's barrier."""

import ctypes
import functools
import math

import numpy as np

from firmware_bridge.bundles.bundle import Bundle
from firmware_bridge.c.toolchain import host_library
from offline.errors import InputError
from offline.polynomial import Array

SAMPLES = 24  # of each rehearsal
BARRIER_STEP = 0.4  # of the way to the barrier that one step may go


def rehearse(bundle: Bundle, pushes: Array, seconds: Array, barrier_rate_hz: float) -> tuple[Array, Array]:
    """The states and inputs, `[move, sample, :]`, of each move and its mirror image, coming from that mirror image.

    `pushes[move, segment, input]` are in spans. The states and inputs are offsets from the equilibrium.
    """
    paths = np.array([_samples(bundle, *move, barrier_rate_hz) for move in zip(pushes, seconds, strict=True)], float)
    return paths[..., : -len(bundle.inputs)], paths[..., -len(bundle.inputs) :]


def _samples(bundle: Bundle, pushes: Array, seconds: float, barrier_rate_hz: float) -> Array:
    cycle, step_s = np.concatenate([-pushes, pushes, -pushes]), BARRIER_STEP / barrier_rate_hz
    steps = math.ceil(3 * seconds / step_s)
    wanted = np.ascontiguousarray(cycle[np.arange(steps) * len(cycle) // steps], np.float32)
    variables = len(bundle.states) + len(bundle.inputs) * int(bundle.header["input_as_state"])
    path = np.zeros((steps, variables + len(bundle.inputs)), np.float32)
    if not _library().upright_rehearse_move(
        bundle.data, len(bundle.data), barrier_rate_hz, step_s, steps, wanted.ctypes.data, path.ctypes.data
    ):
        raise InputError(f"{bundle!r}: no rig would take this controller. Run `upright synth` again.")
    return path[(steps * np.linspace(1 / 3, 1, SAMPLES, endpoint=False)).astype(int)]


@functools.cache
def _library() -> ctypes.CDLL:
    library, size, number, address = ctypes.CDLL(str(host_library())), ctypes.c_size_t, ctypes.c_float, ctypes.c_void_p
    library.upright_rehearse_move.argtypes = (address, size, number, number, size, address, address)
    library.upright_rehearse_move.restype = ctypes.c_bool
    return library
