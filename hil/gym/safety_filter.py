"""The safety filter as a wrapper of any Gymnasium environment."""

import math
import warnings
from collections.abc import Callable
from typing import Any, SupportsFloat

import gymnasium
import numpy as np
from numpy.typing import ArrayLike

from firmware_bridge import SafeController
from hil.gym.offsets import about_equilibrium, machine_limits, machine_states
from offline.certificate import Certificate
from offline.errors import InputError, Refusal
from offline.polynomial import Array

MOST_RESETS = 1000
_FLOAT32 = 1e-6  # by this share, a space's float32 bound or an environment's step may differ from the certificate's


class SafetyFilter(gymnasium.Wrapper[Any, Any, Any, Any], gymnasium.utils.RecordConstructorArgs):
    """Each action is replaced by the nearest one that keeps the environment in the certificate's region.

    One step of `env` must be one tick of the certificate, and its actions the certificate's inputs in their own units.
    `state_of(observation)` gives the certificate's states; without it, the observation is the state.
    """

    def __init__(
        self, env: gymnasium.Env[Any, Any], certificate: Certificate, state_of: Callable[[Any], ArrayLike] | None = None
    ) -> None:
        gymnasium.utils.RecordConstructorArgs.__init__(
            self, certificate=certificate, state_of=state_of, _disable_deepcopy=True
        )
        gymnasium.Wrapper.__init__(self, env)
        self.controller = SafeController(certificate)
        self._certificate, self._state_of = certificate, state_of or np.asarray
        self._inputs = _input_space(env, certificate)
        self._state: Array | None = None
        _require_same_tick(env, certificate)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        """Resets `env` until it starts inside the region, as nothing is proven outside."""
        self._state = None
        for attempt in range(MOST_RESETS):
            observation, info = self.env.reset(seed=None if attempt else seed, options=options)
            state = self._read(observation)
            start = self._start_from(state)
            if self._certificate.contains(start):
                self.controller.reset(start)
                self._state = state
                return observation, info
        raise Refusal(
            f"{self._certificate.name}: in {MOST_RESETS} resets the environment never started inside the certified "
            f"region; the last start was {state.round(4).tolist()}. Make it start nearer to "
            f"{self._certificate.equilibrium.round(4).tolist()}, and check state_of."
        )

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        """`info["safety_filter"]` has the `action` that acted, and the `change` and `reason` for the one given."""
        if self._state is None:
            raise gymnasium.error.ResetNeeded("Call reset before step.")
        controller, was_off = self.controller, self.controller.fault
        inputs = controller(self._state, np.ravel(action))
        applied = inputs.astype(self._inputs.dtype).reshape(self._inputs.shape)
        observation, reward, terminated, truncated, info = self.env.step(applied)
        self._state = self._read(observation)
        if controller.fault and not was_off:
            warnings.warn(
                f"The safety filter ended an episode with fault {controller.fault.value}, "
                f"{controller.fault.name.lower().replace('_', ' ')}. The certificate does not describe this "
                "environment: check its model, its rate_hz and state_of.",
                stacklevel=2,
            )
        report = {"action": applied, "change": controller.change, "reason": controller.reason}
        return observation, reward, terminated or bool(controller.fault), truncated, {**info, "safety_filter": report}

    def _read(self, observation: Any) -> Array:
        state, names = self._state_of(observation), machine_states(self._certificate)
        try:
            return np.array(state, float).reshape(len(names))
        except (TypeError, ValueError):
            raise InputError(
                f"The environment's state is {state!r:.60}. Give SafetyFilter a state_of that turns an observation "
                f"into one number for each of: {', '.join(names)}."
            ) from None

    def _start_from(self, state: Array) -> Array:
        """A velocity that the controller estimates need not be observed. It is then taken to start at 0."""
        assert self._certificate.sampling
        known = state.copy()
        for encoder in self._certificate.sampling.encoders:
            if encoder.velocity is not None and math.isnan(state[encoder.velocity]):
                known[encoder.velocity] = 0.0
        return about_equilibrium(self._certificate, known)


def _input_space(env: gymnasium.Env[Any, Any], certificate: Certificate) -> gymnasium.spaces.Box:
    space, names = env.action_space, ", ".join(certificate.inputs)
    count = len(certificate.inputs)
    if not (isinstance(space, gymnasium.spaces.Box) and space.low.dtype.kind == "f" and space.low.size == count):
        raise InputError(
            f"The environment's actions are {space}. The filter needs a Box of floats, with one for each of: {names}."
        )
    low, high = machine_limits(certificate)
    slack = _FLOAT32 * (high - low)
    if np.any(space.low.ravel() > low + slack) or np.any(space.high.ravel() < high - slack):
        raise InputError(
            f"The environment's actions are {space}, but the certificate relies on {names} from {low.tolist()} to "
            f"{high.tolist()}. Put gymnasium.wrappers.RescaleAction around it if its units differ, or lower [limits]."
        )
    return space


def _require_same_tick(env: gymnasium.Env[Any, Any], certificate: Certificate) -> None:
    """Gymnasium's own environments name their step `dt`. Of one that does not, nothing can be told."""
    assert certificate.sampling
    step_s, rate_hz = getattr(env.unwrapped, "dt", None), certificate.sampling.rate_hz
    if isinstance(step_s, float) and not math.isclose(step_s * rate_hz, 1, rel_tol=_FLOAT32):
        raise InputError(
            f"A step of the environment lasts {step_s:g} s, but the certificate is for rate_hz = {rate_hz:g}. "
            "Prove it for one tick in each step."
        )
