"""Refuses at once a program that would take too long."""

import math
from collections.abc import Iterable

from offline.errors import InputError
from offline.sos.form import Form
from offline.synthesis.setting import Setting

MAX_GRAM_SIZE = 170
_SECONDS_AT_SIZE_100 = 30.0  # for a whole search; the cost grows about as the fourth power


def require_affordable(setting: Setting) -> None:
    n, control = setting.n, setting.controller_degree
    inputs = len(setting.model.inputs)

    def degree(forms: Iterable[Form]) -> int:
        return max(
            (f.degree(key) + control * bool(key and key[0] < inputs) for f in forms for key in f.parts), default=0
        )

    field, deviation = degree(setting.mean), degree(setting.deviations.values())
    half = max((setting.lyapunov_degree + field) // 2, deviation, setting.lyapunov_degree // 2 + 1)
    size = math.comb(n + half, n) + (n + 1) * (len(setting.disturbances) - (0 if setting.hardware else inputs))
    if size > MAX_GRAM_SIZE:
        minutes = _SECONDS_AT_SIZE_100 * (size / 100) ** 4 / 60
        raise InputError(
            f"{setting.problem.source}: the proof is too large: degree {2 * half} in {n} states needs a Gram matrix of "
            f"about {size} rows, and the limit is {MAX_GRAM_SIZE}. It would take about {minutes:,.0f} minutes. Lower "
            "[synthesis] lyapunov_degree or controller_degree, or the degree of [model] or [unknown]."
        )
