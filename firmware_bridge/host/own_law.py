"""What `SafeController` is for a certificate of the user's own law."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

import offline
from firmware_bridge.host.safe import Reason, SafeController
from firmware_bridge.link.protocol import Actor, Fault
from offline.certificate import Certificate
from offline.errors import InputError, Refusal
from offline.law_loop import LawRunner
from offline.polynomial import Array


class LawController(SafeController):
    """The law as it is proven, in doubles, with its delay and its clamp. There is no guard.

    Its one fault is a number that is not finite.
    """

    def __init__(self, certificate: Certificate) -> None:
        if not (verdict := offline.verify(certificate)):
            raise Refusal(f"{certificate.name}: no controller is made, as the proof is rejected: {verdict.reason}")
        assert certificate.sampling
        self._certificate, self._sampling = certificate, certificate.sampling
        self.reset()

    def __getstate__(self) -> Any:
        return vars(self)

    def __setstate__(self, state: Any) -> None:
        vars(self).update(state)
        self._runner: LawRunner = self._runner.copy()

    def reset(self, state: ArrayLike | None = None) -> None:
        """The next reading is a fresh start. The law's memory follows from that, so `state` has no part in it."""
        self._runner, self._fault = LawRunner(self._certificate), Fault.NONE

    def __call__(self, reading: ArrayLike | Mapping[str, float], wanted: ArrayLike | None = None) -> Array:
        if wanted is not None:
            raise self._lacks("safety filter")
        states, sensors = self._read(reading)
        with np.errstate(all="ignore"):
            acting = self._runner(states, sensors)
        if not np.isfinite([*sensors, *self._runner.offsets, *self._runner.wanted, *self._runner.carried]).all():
            self._fault = Fault.NOT_FINITE
        return np.zeros(len(acting)) if self._fault else acting.copy()

    def undelayed(self, reading: ArrayLike) -> Array:
        """The inputs that this reading calls for, for a rig that delays them itself, as under `run_on_host`."""
        off = self(reading)
        return off if self._fault else np.clip(self._runner.wanted, *np.transpose(self._certificate.input_limits))

    def move_to(self, set_point: Mapping[str, float] | None) -> None:
        if set_point:
            raise self._lacks("set-points")

    @property
    def reference(self) -> Array:
        return self._certificate.equilibrium.copy()

    @property
    def change(self) -> Array:
        return np.zeros(len(self._certificate.inputs))

    @property
    def reason(self) -> Reason:
        return Reason.FAULT if self._fault else Reason.NONE

    @property
    def actor(self) -> Actor:
        return Actor.NONE if self._fault else Actor.CERTIFIED

    @property
    def fault(self) -> Fault:
        return self._fault

    @property
    def level_share(self) -> float:
        """V / level of the last reading, with each state that is neither read nor estimated at the equilibrium."""
        return float(self._certificate.lyapunov.local(self._runner.offsets)) / self._certificate.level

    def _lacks(self, what: str) -> Refusal:
        return Refusal(
            f"{self._certificate.name}: proves your own [controller] alone, with no {what}. For that, certify the "
            "problem without [controller]."
        )

    def _read(self, reading: Any) -> tuple[Array, Array]:
        states, sensors = self._certificate.states, self._sampling.sensors
        counted = [each.position for each in self._sampling.encoders]
        names = states if sensors is None else (*(states[i] for i in counted), *(each.name for each in sensors))
        try:
            given = reading if sensors is None else [reading[name] for name in names]
            values = np.asarray(given).astype(float, casting="same_kind").reshape(len(names))
        except (TypeError, LookupError, ValueError):
            form = "have one number for each of" if sensors is None else "map each of these names to a number"
            raise InputError(f"The reading is {reading!r:.60}. It must {form}: {', '.join(names)}.") from None
        if sensors is None:
            return values, np.zeros(0)
        read = np.zeros(len(states))
        read[counted] = values[: len(counted)]
        return read, values[len(counted) :]
