"""The SOS conditions of a design. With s and t standing for sums of squares, each of these must be one too:

positive    V
limits      bound - x_i - s (level - V),   bound - k(x) - s (level - V)
decrease    fall of V(x, w) - s (level - V) - t (V - inner) - sum_j s_j (bound_j(x) - w_j^2)

`checker.claims` has the polynomials.
"""

import functools
import math
from dataclasses import replace

import numpy as np

from offline.checker import claims
from offline.checker.arithmetic import Numbers, rationals
from offline.checker.claims import Claim
from offline.sos.form import Form
from offline.sos.layout import Condition, Fact
from offline.synthesis.algebra import FormAlgebra
from offline.synthesis.design import Bounds, Design, Forms
from offline.synthesis.setting import Setting

# Basis sizes up to which a further degree is worth its time. A quadratic V gains least from one.
_FOR_BOUNDS, _FOR_QUADRATIC, _FOR_HIGHER = 20, 21, 60


def positive(forms: Forms) -> Condition:
    return Condition("positive", forms.lyapunov, vanishes=True)


def within(name: str, claim: Claim, design: Design, forms: Forms) -> Condition:
    """The claim holds throughout the region."""
    algebra = FormAlgebra(design.chart, forms)
    form = claim(algebra)
    allowance = _FOR_BOUNDS if 2 < forms.lyapunov.degree() >= form.degree() else 0
    facts = (Fact("outer", design.level - forms.lyapunov), *algebra.facts)
    return Condition(name, form, facts, allowance=allowance, scales=algebra.scales)


def limits(design: Design, forms: Forms, bounds: Bounds | None, clamped: bool = False) -> list[Condition]:
    """The user's, and the search's own. If `clamped`, those that a certificate claims, whose inputs' may be tighter."""
    setting: Setting = design.setting
    inputs = bounds.clamps if bounds and clamped else setting.input_limits
    point = rationals(setting.model.operating_point, len(setting.room))
    named = claims.limits([*setting.state_limits, *inputs], point, bounds.loop if bounds else None)
    for index, row in enumerate(() if clamped else setting.fast_modes):
        named[f"fast mode {index}"] = functools.partial(_within_one, rationals(row, setting.n))
    return [within(name, claim, design, forms) for name, claim in named.items()]


def _within_one(row: Numbers, algebra: claims.Algebra) -> Form:
    return 1.0 - claims.linear(algebra, row) * claims.linear(algebra, row)


def fall(design: Design, forms: Forms, bounds: Bounds) -> Condition:
    """Of V, throughout the region and at full severity."""

    def claim(algebra: claims.Algebra) -> Form:
        if bounds.loop:
            return claims.falls_in_a_tick(algebra, bounds.loop)
        form, setting = claims.falls(algebra, bounds.inclusion), design.setting
        for k, gain in enumerate(setting.model.linearization()[1].T if setting.reserve else ()):
            slopes = [forms.controller[k].derivative(step) for step in setting.reserve * np.eye(setting.n)]
            stray = algebra.disturbance(f"reserve {k}", Form.total(setting.n, (slope * slope for slope in slopes)))
            form += algebra.derivative(algebra.lyapunov, gain) * stray
        return form

    allowance = _FOR_HIGHER if forms.lyapunov.degree() > 2 else _FOR_QUADRATIC
    if bounds.loop and forms.lyapunov.degree() > 2:
        allowance = 0  # the square of a tick's change has raised the degree already
    return replace(within("decrease", claim, design, forms), allowance=allowance)


def decrease(design: Design, forms: Forms, bounds: Bounds, falling: Condition | None = None) -> Condition:
    """`falling` is `fall` of the same forms, at any level."""
    falling, n = falling or fall(design, forms, bounds), design.setting.n
    form = falling.form
    if design.severity < 1:
        orders = [Form(n, {key: part for key, part in form.parts.items() if len(key) == k}) for k in range(3)]
        form = Form.total(n, (math.prod([forms.severity] * k, start=part) for k, part in enumerate(orders)))
    region = [
        Fact("outer", design.level - forms.lyapunov),
        *([Fact("inner", forms.lyapunov - forms.inner)] if design.inner else []),
    ]
    return replace(falling, form=form, facts=(*region, *falling.facts[1:]), vanishes=not design.inner)
