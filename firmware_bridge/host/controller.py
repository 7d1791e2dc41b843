"""A bundle run on the host, by numba and the OSQP code that the rig runs."""

import ctypes
import functools

import numpy as np
from llvmlite import binding
from numpy.typing import ArrayLike

from firmware_bridge.bundles.bundle import Bundle
from firmware_bridge.bundles.layout import HEADER, MONOMIAL_BYTES, RECOVERY, RECOVERY_AT
from firmware_bridge.bundles.moves import SEGMENTS
from firmware_bridge.c.toolchain import host_library
from firmware_bridge.host import kernels
from firmware_bridge.link.protocol import Actor
from offline.errors import InputError
from offline.polynomial import Array


class HostController:
    """Call it once a tick with the state; it returns the inputs that the rig's own core would choose at that state.

    With a `seed` it explores, and with None it is the certified controller. With `input_as_state` the state ends
    with the inputs, and their rates come back. Making one compiles all that it needs, so no tick is slow.
    It has no estimator and no delay: `SafeController` has both.
    """

    def __init__(self, bundle: Bundle, seed: int | None = None) -> None:
        if not _link_solver().upright_host_bundle_is_sound(bundle.data, len(bundle.data)):
            raise InputError("The controller bundle is malformed. Make it again with `upright export`.")
        self._plan = plan = _lay_out(bundle)
        self._inputs = plan[kernels.INPUTS_AT :][: plan[kernels.INPUTS]].view(float)
        self._work = plan[kernels.WORK_AT : kernels.BUNDLE_AT].view(np.float32)
        # One signature for all callers, so that no call waits for the compiler or for numba's choice among several.
        self._tick = kernels.tick.compile("int64(int64[::1], float64[::1])")  # type: ignore[attr-defined]
        self._actor = 0
        if seed is not None:
            plan[kernels.EXPLORES], plan[kernels.RANDOM] = 1, seed % 2**32
            plan[kernels.RANDOM] = kernels.draw(plan)
            plan[kernels.MOVE] = kernels.draw(plan) % plan[kernels.MOVES]

    def __call__(self, state: ArrayLike) -> Array:
        state = np.ascontiguousarray(state, float)
        self._actor = self._tick(self._plan, state) if state.ndim == 1 else 0
        if not self._actor:
            count = self._plan[kernels.VARIABLES]
            raise InputError(f"The controller takes {count} states, not an array of shape {state.shape}.")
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


def _lay_out(bundle: Bundle) -> np.ndarray:
    header, data = bundle.header, np.frombuffer(bundle.data + bytes(len(bundle.data) % 8), np.int64)
    plan = np.concatenate([np.zeros(kernels.BUNDLE_AT, np.int64), data])
    inputs, atoms = int(header["inputs"]), int(header["atoms"])
    variables = int(header["states"]) + inputs * int(header["input_as_state"])
    leaves = 1 + variables + atoms
    names = ("equations", "nodes", "hold_nodes", "lyapunov_terms", "controller_terms", "moves", "dither_ticks")
    plan[: kernels.PRODUCTS_AT] = [
        variables,
        inputs,
        atoms,
        *(header[n] for n in names),
        bundle.policy == "paper",
        leaves,
        *(bundle.extension[name] for name in ("guard_tries", "angles", "nonlinear_terms")),
        bundle.band is not None,
        bundle.format > 2 and not header["input_as_state"],
        (RECOVERY_AT + RECOVERY.itemsize * (bundle.format > 2)) // 4,
    ]
    observer = variables * (2 * variables + inputs) + plan[kernels.NONLINEAR_TERMS] * (MONOMIAL_BYTES // 4 + variables)
    sections = [
        plan[kernels.STEP_AT] + observer if bundle.format > 1 else HEADER.itemsize // 4,
        plan[kernels.NODES] - leaves,
        plan[kernels.LYAPUNOV_TERMS],
        inputs * plan[kernels.CONTROLLER_TERMS],
        atoms * (1 + variables),
    ]
    plan[kernels.PRODUCTS_AT : kernels.MOVES_AT] = np.cumsum(sections)
    plan[kernels.MOVES_AT] = len(bundle.data) // 4 - plan[kernels.MOVES] * (1 + SEGMENTS * inputs // 2)
    work = plan[kernels.WORK_AT : kernels.BUNDLE_AT].view(np.float32)
    for at, name in ((kernels.EQUILIBRIUM, "equilibrium"), (kernels.HELD, "held")):
        work[at:][: len(bundle.extension[name])] = bundle.extension[name]
    return plan
