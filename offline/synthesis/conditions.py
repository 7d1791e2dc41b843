"""The SOS conditions of a design. With s and t standing for sums of squares, each of these must be one too:

positive    V
limits      bound - x_i - s (level - V),   bound - k(x) - s (level - V)
decrease    -dV/dx . field(x, w) - s (level - V) - t (V - inner) - sum_j s_j (bound_j(x) - w_j^2)
"""

import math

import numpy as np

from offline.sos.form import Form
from offline.sos.layout import Condition, Fact
from offline.synthesis.bounds import Bounds, applied_inputs
from offline.synthesis.closed_loop import ClosedLoop, close_loop
from offline.synthesis.design import Design, Forms

# Basis sizes up to which a further degree is worth its time. A quadratic V gains least from one.
_FOR_BOUNDS, _FOR_QUADRATIC, _FOR_HIGHER = 20, 21, 60


def positive(forms: Forms) -> Condition:
    return Condition("positive", forms.lyapunov, vanishes=True)


def within(name: str, form: Form, design: Design, forms: Forms, facts: tuple[Fact, ...] = ()) -> Condition:
    """`form >= 0` throughout the region."""
    allowance = _FOR_BOUNDS if 2 < forms.lyapunov.degree() >= form.degree() else 0
    return Condition(name, form, (Fact("outer", design.level - forms.lyapunov), *facts), allowance=allowance)


def limits(design: Design, forms: Forms) -> list[Condition]:
    setting = design.setting
    states = [design.chart.linear(axis) for axis in np.eye(setting.n)]
    return [
        within(f"{kind} {i} {side}", sign * (end - value), design, forms)
        for kind, values, intervals in (
            ("state", states, setting.state_limits),
            ("input", forms.controller, setting.input_limits),
        )
        for i, (value, interval) in enumerate(zip(values, intervals, strict=True))
        for side, sign, end in zip(("low", "high"), (-1.0, 1.0), interval, strict=True)
        if math.isfinite(end)
    ]


def decrease(design: Design, forms: Forms, bounds: Bounds) -> tuple[Condition, ClosedLoop]:
    chart, lyapunov, n = design.chart, forms.lyapunov, design.setting.n
    loop = close_loop(chart, applied_inputs(chart, forms.controller, bounds.errors), bounds.reach)
    fall = -Form.total(n, (chart.derivative(lyapunov, i) * equation for i, equation in enumerate(loop.field)))
    pushed = Form(n, {key: part for key, part in fall.parts.items() if key})
    fall = Form(n, {(): fall.parts[()]}) + pushed * forms.severity
    region = [
        Fact("outer", design.level - lyapunov),
        *([Fact("inner", lyapunov - forms.inner)] if design.inner else []),
    ]
    allowance = _FOR_HIGHER if lyapunov.degree() > 2 else _FOR_QUADRATIC
    return Condition("decrease", fall, (*region, *loop.facts), not design.inner, allowance), loop
