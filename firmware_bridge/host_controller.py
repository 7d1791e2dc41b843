"""A bundle run on the host, by numba and the OSQP code that the rig runs."""

import ctypes
import functools

import numpy as np
from llvmlite import binding
from numpy.typing import ArrayLike

from firmware_bridge import host_kernels as kernels
from firmware_bridge.bundle import Bundle
from firmware_bridge.moves import SEGMENTS
from firmware_bridge.protocol import Actor
from firmware_bridge.toolchain import host_library
from offline.errors import InputError
from offline.polynomial import Array


class HostController:
    """Call it once a tick with the state; it returns the inputs that the rig's own core would choose.

    With a `seed` it explores, and with None it is the certified controller. With `input_as_state` the state ends
    with the inputs, and their rates come back. Making one compiles all that it needs, so no tick is slow.
    """

    def __init__(self, bundle: Bundle, seed: int | None = None) -> None:
        if not _link_solver().upright_host_bundle_is_sound(bundle.data, len(bundle.data)):
            raise InputError("The controller bundle is malformed. Make it again with `upright export`.")
        plan = _read_sizes(bundle)
        self._variables, self._inputs = int(plan[kernels.VARIABLES]), np.zeros(plan[kernels.INPUTS])
        data, self._work = bytearray(bundle.data), np.zeros(kernels.WORK_SIZE, np.float32)
        self._tick = functools.partial(
            kernels.tick, np.frombuffer(data, np.float32), np.frombuffer(data, np.uint16), plan, self._work
        )
        self(np.zeros(self._variables))
        if seed is not None:
            plan[kernels.EXPLORES], plan[kernels.RANDOM] = 1, seed % 2**32
            plan[kernels.RANDOM] = kernels.draw(plan)
            plan[kernels.MOVE] = kernels.draw(plan) % plan[kernels.MOVES]

    def __call__(self, state: ArrayLike) -> Array:
        state = np.ascontiguousarray(state, float)
        if state.shape != (self._variables,):
            raise InputError(f"The controller takes {self._variables} states, not an array of shape {state.shape}.")
        self._actor = self._tick(state, self._inputs)
        return self._inputs.copy()

    @property
    def actor(self) -> Actor:
        """Who chose the last inputs."""
        return Actor(self._actor)

    @property
    def level_share(self) -> float:
        """V / level at the last state."""
        return float(self._work[kernels.SHARE])


@functools.cache
def _link_solver() -> ctypes.CDLL:
    """By name, not by address, so that numba can cache the code that calls it."""
    library = ctypes.CDLL(str(host_library()))
    binding.add_symbol(kernels.SOLVE_SYMBOL, ctypes.cast(library[kernels.SOLVE_SYMBOL], ctypes.c_void_p).value)
    library.upright_host_bundle_is_sound.argtypes = (ctypes.c_char_p, ctypes.c_size_t)
    library.upright_host_bundle_is_sound.restype = ctypes.c_bool
    return library


def _read_sizes(bundle: Bundle) -> np.ndarray:
    header, plan = bundle.header, np.zeros(kernels.PLAN_SIZE, np.int64)
    inputs, atoms = int(header["inputs"]), int(header["atoms"])
    variables = int(header["states"]) + inputs * int(header["input_as_state"])
    leaves = 1 + variables + atoms
    names = ("equations", "nodes", "hold_nodes", "lyapunov_terms", "controller_terms", "moves", "dither_ticks")
    plan[: kernels.LYAPUNOV_AT] = [
        variables,
        inputs,
        atoms,
        *(header[n] for n in names),
        bundle.policy == "paper",
        leaves,
    ]
    sections = [
        kernels.PRODUCTS + plan[kernels.NODES] - leaves,
        plan[kernels.LYAPUNOV_TERMS],
        inputs * plan[kernels.CONTROLLER_TERMS],
        atoms * (1 + variables),
    ]
    plan[kernels.LYAPUNOV_AT : kernels.MOVES_AT] = np.cumsum(sections)
    plan[kernels.MOVES_AT] = len(bundle.data) // 4 - plan[kernels.MOVES] * (1 + SEGMENTS * inputs // 2)
    return plan
