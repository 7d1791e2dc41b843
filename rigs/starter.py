"""The rig file that `upright init` writes: a pendulum, from a few physical numbers."""

import json
import math
from dataclasses import dataclass
from pathlib import Path

import jinja2

from offline.errors import InputError

GRAVITY = 9.81
MASS_KG, LENGTH_M = 0.15, 0.5
_FAST_FALL_PER_S = 12.0  # a pendulum that falls faster than this gets the higher rate


@dataclass(frozen=True)
class Pendulum:
    mass_kg: float
    length_m: float
    torque_nm: float
    inertia_kgm2: float | None  # None: that of a point mass
    damping_nms: float
    friction_nm: float
    max_angle_deg: float
    encoder_counts: int
    rate_hz: float | None
    uncertainty: float

    @property
    def holdable_deg(self) -> float:
        return math.degrees(math.asin(min(self.torque_nm / (self.mass_kg * GRAVITY * self.length_m), 1)))


def usual_torque(mass_kg: float, length_m: float) -> float:
    """Enough to hold it at 30 degrees."""
    return float(f"{mass_kg * GRAVITY * length_m / 2:.4g}")


def rig_file(rig: Pendulum, name: str) -> str:
    """The prior is written in the file's own parameters, so it suits any scale and follows any edit."""
    _require_physical(rig)
    inertia = rig.inertia_kgm2 or rig.mass_kg * rig.length_m**2
    fall_per_s = math.sqrt(rig.mass_kg * GRAVITY * rig.length_m / inertia)
    rate_hz = rig.rate_hz or (2000 if fall_per_s > _FAST_FALL_PER_S else 1000)
    templates = jinja2.Environment(undefined=jinja2.StrictUndefined, trim_blocks=True, keep_trailing_newline=True)
    templates.filters["padded"] = lambda value, width: str(value).ljust(width)
    return templates.from_string(Path(__file__).with_suffix(".toml.j2").read_text(encoding="utf-8")).render(
        rig=rig,
        name=json.dumps("".join(filter(str.isprintable, name)), ensure_ascii=False),
        gravity=GRAVITY,
        rate_hz=rate_hz,
        baud=460800 if rate_hz > 500 else 115200,
    )


def _require_physical(rig: Pendulum) -> None:
    ranges = {
        "--mass": (rig.mass_kg, 1e-6, 1e6, "kg"),
        "--length": (rig.length_m, 1e-3, 1e3, "m"),
        "--torque": (rig.torque_nm, 1e-12, 1e12, "N m"),
        "--inertia": (rig.inertia_kgm2, 1e-15, 1e15, "kg m^2"),
        "--damping": (rig.damping_nms, 0, 1e12, "N m s"),
        "--friction": (rig.friction_nm, 0, rig.torque_nm / 2, "N m, half of the torque limit"),
        "--max-angle": (rig.max_angle_deg, 1, 90, "degrees"),
        "--encoder-counts": (rig.encoder_counts, 4, 2**24, "counts"),
        "--rate-hz": (rig.rate_hz, 1, 100_000, "Hz"),
        "--uncertainty": (rig.uncertainty, 1e-3, 1, "(0.15 means 15%)"),
    }
    for option, (value, low, high, unit) in ranges.items():
        if value is not None and not low <= value <= high:
            raise InputError(f"{option} is {value:g}. Make it from {low:g} to {high:g} {unit}.")
    if rig.inertia_kgm2 is not None and rig.inertia_kgm2 < 0.99 * (least := rig.mass_kg * rig.length_m**2):
        raise InputError(
            f"--inertia is {rig.inertia_kgm2:g}, but that mass at that length alone has {least:g} kg m^2. "
            "Give it about the pivot, not about the centre of mass."
        )
