"""The checker's claims, worked out in forms: floats, with their slopes in the search's decision variables."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from offline.checker.arithmetic import Numbers
from offline.polynomial import Polynomial, Powers
from offline.sos.form import Form
from offline.sos.layout import Fact
from offline.synthesis.designs.design import Chart, Forms

_LEAST_BOUND = 1e-200  # a bound of 0 needs a scale too, whose square must be a float


class FormAlgebra:
    """Each disturbance is scaled to about 1."""

    def __init__(self, chart: Chart, forms: Forms) -> None:
        self._chart, self._n = chart, chart.setting.n
        self.lyapunov = forms.lyapunov
        self.controller: Sequence[Form] = forms.controller
        self.facts: list[Fact] = []
        self.scales: dict[str, float] = {}

    def numbers(self, values: Any) -> Any:
        return values.astype(float) if isinstance(values, np.ndarray) else float(values)

    def constant(self, value: Any) -> Form:
        return Form.constant(self._n, float(value))

    def of_states(self, terms: Mapping[Powers, Any]) -> Form:
        return self._chart.of(Polynomial(self._n, terms))

    def derivative(self, polynomial: Form, direction: Numbers) -> Form:
        return polynomial.derivative(self._chart.inverse @ direction.astype(float))

    def disturbance(self, name: str, square_bound: Form, is_minor: bool = True) -> Form:
        number = len(self.scales)
        self.scales[name] = scale = 2.0 ** round(math.log2(max(square_bound.norm(), _LEAST_BOUND)) / 2)
        fact = square_bound - Form.constant(self._n, scale**2, (number, number))
        self.facts.append(Fact(name, fact, number, is_bound=True, is_minor=is_minor))
        return Form.constant(self._n, scale, (number,))

    def assume(self, name: str, polynomial: Form) -> None:
        self.facts.append(Fact(name, polynomial, len(self.scales) - 1 if self.scales else None))
