"""A candidate Lyapunov function and controller, and the coordinates in which its region is round."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from offline.polynomial import Array, Polynomial
from offline.region import crossing, frame_of
from offline.sos.form import Form, substitution
from offline.synthesis.setting import Setting

FARTHEST = 100.0  # in natural units: where nothing else ends a region, it ends about here


class Chart:
    """The model in the coordinates `y`, where `x = frame @ y`. Its equations still give `x'`."""

    def __init__(self, setting: Setting, frame: Array) -> None:
        self.setting, self.frame = setting, frame
        self.inverse = np.asarray(np.linalg.inv(frame), dtype=float)
        self.mean = tuple(map(self.of_form, setting.mean))
        self.variances = {i: self.of_form(rows).squared_columns() for i, rows in setting.deviations.items()}

    def of_form(self, form: Form) -> Form:
        return form.transformed(substitution(self.frame, max(map(form.degree, form.parts))))

    def of(self, polynomial: Polynomial) -> Form:
        return self.of_form(Form.of(polynomial))

    def linear(self, weights: Array) -> Form:
        """`weights . x`."""
        return Form(len(self.frame), {(): np.append(0.0, weights @ self.frame)[:, None]})

    def to_user(self, form: Form) -> Polynomial:
        return form.transformed(substitution(self.inverse, form.degree())).polynomial()

    def derivative(self, form: Form, state: int) -> Form:
        """With respect to one of the user's states."""
        return form.derivative(self.inverse[:, state])


@dataclass(frozen=True, eq=False)
class Design:
    """In the user's coordinates. `severity` is the share of the disturbances withstood; only 1 makes a certificate."""

    chart: Chart
    lyapunov: Polynomial
    controller: tuple[Polynomial, ...]
    level: float
    inner: float = 0.0
    severity: float = 1.0

    @property
    def setting(self) -> Setting:
        return self.chart.setting

    @cached_property
    def forms(self) -> Forms:
        n, chart = self.setting.n, self.chart
        return Forms(
            chart.of(self.lyapunov),
            tuple(map(chart.of, self.controller)),
            Form.constant(n, self.inner),
            Form.constant(n, self.severity),
        )

    @property
    def reached(self) -> float:
        """About how far the region goes, in the model's natural units."""
        return float(np.abs(self.chart.frame / self.setting.units[: self.setting.n, None]).max())

    def rounded(self) -> Design:
        return replace(self, chart=chart_for(self.setting, self.lyapunov, self.level))


@dataclass(frozen=True)
class Forms:
    """A design in its chart. In a search step, these depend on the decision variables."""

    lyapunov: Form
    controller: tuple[Form, ...]
    inner: Form
    severity: Form


def chart_for(setting: Setting, lyapunov: Polynomial, level: float) -> Chart:
    # Monomials missing from a function are what lets its Gram basis shrink, and a rotation would bring them back.
    has_no_mixed_terms = np.count_nonzero(lyapunov.powers, axis=1).max() == 1
    if has_no_mixed_terms or (setting.problem.synthesis.lyapunov and lyapunov.degree > 2):
        return Chart(setting, np.diag(crossing(lyapunov, level, np.eye(setting.n))))
    return Chart(setting, frame_of(lyapunov, level))
