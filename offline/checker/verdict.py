"""`verify`, and its answer in words."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from decimal import ROUND_CEILING, ROUND_FLOOR, Context
from pathlib import Path
from typing import Any

from offline.certificate import Certificate, certificate_from_json, load_certificate
from offline.checker.proof import check_certificate
from offline.checker.squares import Rejected


@dataclass(frozen=True)
class Verdict:
    """True if the proof holds. Then all of `proven` is so for any system that meets all of `assumed`."""

    ok: bool
    reason: str = ""
    proven: tuple[str, ...] = ()
    assumed: tuple[str, ...] = ()

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        return f"Verdict(ok=True, {len(self.proven)} claims)" if self.ok else f"Verdict(ok=False, {self.reason!r})"

    def to_json(self) -> dict[str, Any]:
        return {"ok": self.ok, "reason": self.reason, "proven": list(self.proven), "assumed": list(self.assumed)}


def verify(certificate: Certificate | Mapping[str, Any] | str | Path) -> Verdict:
    """Check a certificate, its parsed JSON or its file, exactly and with no solver."""
    if isinstance(certificate, str | Path):
        certificate = load_certificate(certificate)
    else:  # what is checked is what would be stored
        stored = certificate.to_json() if isinstance(certificate, Certificate) else certificate
        certificate = certificate_from_json(stored, "certificate")
    try:
        check_certificate(certificate)
    except Rejected as rejection:
        return Verdict(False, str(rejection))
    except KeyError as error:
        return Verdict(False, f"the proof is damaged or incomplete: it lacks {error}")
    except (ValueError, TypeError, IndexError, AttributeError, ArithmeticError) as error:
        return Verdict(False, f"the proof is damaged: {error}")
    return Verdict(True, "", _proven(certificate), _assumed(certificate))


def _rounded(value: float, digits: int, direction: str) -> str:
    """A claim's figure is rounded the way that claims less."""
    return f"{float(Context(digits, direction).create_decimal(repr(value))):.{digits}g}"


def _proven(certificate: Certificate) -> tuple[str, ...]:
    inner = certificate.inner_level and _rounded(certificate.inner_level, 3, ROUND_CEILING)
    rate = "The rate of " if certificate.input_as_state else ""
    names = [*certificate.states, *(rate + name for name in certificate.inputs)]
    return (
        f"V is positive, and the region V <= {_rounded(certificate.level, 6, ROUND_FLOOR)} is bounded.",
        "V falls " + (f"wherever it is above {inner}" if inner else "everywhere but at the origin") + " in the region.",
        "So a state in the region stays in it, and "
        + (f"reaches and stays in V <= {inner}." if inner else "converges to the origin."),
        *(
            f"{name} stays within [{_rounded(low, 6, ROUND_FLOOR)}, {_rounded(high, 6, ROUND_CEILING)}]."
            for name, (low, high) in zip(names, certificate.state_limits + certificate.input_limits, strict=True)
            if math.isfinite(low) or math.isfinite(high)
        ),
    )


def _assumed(certificate: Certificate) -> tuple[str, ...]:
    states, model, sampling = certificate.states, certificate.model, certificate.sampling
    lines = [
        f"The true {states[posterior.state]}' lies within {posterior.eta:.3g} standard deviations of the model's mean "
        "throughout the region."
        for posterior in model.unknown
    ]
    if lines and certificate.confidence is not None:
        lines.append(
            f"That has probability at least {certificate.confidence:g} if the truth is drawn from the prior and the "
            "noise is as modelled."
        )
    if exact := [f"{name}'" for i, name in enumerate(states) if all(p.state != i for p in model.unknown)]:
        lines.append(f"The model of {', '.join(exact)} is exact.")
    if sampling is None:
        if certificate.inputs:
            lines.append(
                "The controller acts continuously, on exact states: no sampling, delay or rounding is covered."
            )
        return tuple(lines)
    lines.append(
        f"The controller runs in float32 at {sampling.rate_hz:g} Hz, and its output is applied after "
        f"{sampling.delay_ticks} tick(s) and held for one."
    )
    for encoder in sampling.encoders:
        lines.append(f"{states[encoder.position]} comes from an encoder with steps of {encoder.step:.3g}.")
        if encoder.velocity is not None:
            lines.append(f"{states[encoder.velocity]} is its change over the last {sampling.window_ticks} tick(s).")
    for verb, names, errors in (
        ("read", states, sampling.state_error),
        ("applied", model.inputs, sampling.input_error),
    ):
        lines += [
            f"{name} is {verb} to within {error:.3g}." for name, error in zip(names, errors, strict=True) if error
        ]
    bounds = ", ".join(
        f"{name} {_rounded(error, 3, ROUND_CEILING)}"
        for name, error in zip(states, sampling.estimation_error, strict=True)
    )
    lines.append(f"Sensors and actuators have no other error. The estimate's error is then at most: {bounds}.")
    lines.append("The state was already in the region, with inputs within their limits, during that window and delay.")
    if certificate.input_as_state:
        lines.append("Each input follows its rate smoothly; its steps, in time and in size, are not covered.")
    return tuple(lines)
