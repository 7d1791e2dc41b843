"""The SOS conditions of a design. With s and t standing for sums of squares, each of these must be one too:

positive    V
limits      bound - x_i - s (level - V),   bound - k(x) - s (level - V)
decrease    fall of V(x, w) - s (level - V) - t (V - inner) - sum_j s_j (bound_j(x) - w_j^2)

`checker.claims` has the polynomials.
"""

import functools
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from offline.checker.arithmetic import rationals
from offline.checker.format2 import claims
from offline.checker.format2.claims import Claim
from offline.sos.form import Form
from offline.sos.layout import Condition, Fact
from offline.sos.programs import find_witness
from offline.synthesis.designs.algebra import FormAlgebra
from offline.synthesis.designs.design import Bounds, Chart, Design, Forms, is_odd

# Basis sizes up to which a further degree is worth its time. A quadratic V gains least from one.
_FOR_BOUNDS, _FOR_QUADRATIC, _FOR_HIGHER = 20, 21, 60
_REMEMBERED = 4  # the search asks for one design's conditions several times in a row, at different levels
_MOST_REGIMES = 5
_LEAST_CURVATURE = 1e-9  # of a quadratic V, as a share of the greatest: below this, a witness has no margin


def positive(forms: Forms) -> Condition:
    return Condition("positive", forms.lyapunov, vanishes=True)


def is_positive(design: Design) -> bool:
    if design.lyapunov.degree == 2 and not design.lyapunov.linear_part().any():
        frame = design.chart.frame
        curvatures = np.linalg.eigvalsh(np.nan_to_num(frame.T @ design.lyapunov.quadratic_part() @ frame))
        return bool(curvatures[0] > _LEAST_CURVATURE * curvatures[-1] > 0)
    return find_witness(positive(design.forms), design.setting.solve) is not None


def without_mirrors(conditions: Iterable[Condition]) -> list[Condition]:
    """Where one condition is another with the signs of all states changed, it holds if that does."""
    kept: list[Condition] = []
    for condition in conditions:
        if not (kept and _are_mirrors(kept[-1], condition)):
            kept.append(condition)
    return kept


def _are_mirrors(one: Condition, other: Condition) -> bool:
    if len(one.facts) != len(other.facts):
        return False
    facts = zip(one.facts, other.facts, strict=True)
    return one.form.mirrors(other.form) and all(a.form.mirrors(b.form) for a, b in facts)


def within(name: str, claim: Claim, design: Design, forms: Forms) -> Condition:
    """The claim holds throughout the region."""
    return _in_region(_everywhere(name, claim, design.chart, forms), design, forms)


def _everywhere(name: str, claim: Claim, chart: Chart, forms: Forms) -> Condition:
    algebra = FormAlgebra(chart, forms)
    form, degree = claim(algebra), forms.lyapunov.degree()
    allowance = _FOR_BOUNDS if degree > 2 and degree >= form.degree() else 0
    return Condition(name, form, tuple(algebra.facts), allowance=allowance, scales=algebra.scales)


def _in_region(condition: Condition, design: Design, forms: Forms) -> Condition:
    return replace(condition, facts=(Fact("outer", design.level - forms.lyapunov), *condition.facts))


def limits(design: Design, forms: Forms, bounds: Bounds | None, clamped: bool = False) -> list[Condition]:
    """The user's. If `clamped`, those that a certificate claims, whose inputs' may be tighter."""
    return [_in_region(each, design, forms) for each in _limits(design.chart, forms, bounds, clamped)]


@functools.lru_cache(maxsize=_REMEMBERED)
def _limits(chart: Chart, forms: Forms, bounds: Bounds | None, clamped: bool) -> list[Condition]:
    setting = chart.setting
    inputs = bounds.clamps if bounds and clamped else setting.input_limits
    point, inputs = rationals(setting.model.operating_point, len(setting.room)), () if setting.saturates else inputs
    named = claims.limits([*setting.state_limits, *inputs], point, bounds.loop if bounds else None)
    return [_everywhere(name, claim, chart, forms) for name, claim in named.items()]


def falls(design: Design, forms: Forms, bounds: Bounds, is_halved: bool = False) -> list[Condition]:
    """Of V at full severity, in each regime of the clamp. If `is_halved`, the low side mirrors the high one."""
    names = claims.regimes(bounds.loop) if bounds.loop else [""]
    wanted = (name for name in names if not (is_halved and name.endswith("low")))
    return [_in_region(_fall(design.chart, forms, bounds, name), design, forms) for name in wanted]


@functools.lru_cache(maxsize=_REMEMBERED * _MOST_REGIMES)
def _fall(chart: Chart, forms: Forms, bounds: Bounds, regime: str) -> Condition:
    def claim(algebra: claims.Algebra) -> Form:
        if bounds.loop:
            return claims.falls_in_a_tick(algebra, bounds.loop, claims.regimes(bounds.loop)[regime])
        return claims.falls(algebra, bounds.inclusion)

    allowance = _FOR_HIGHER if forms.lyapunov.degree() > 2 else _FOR_QUADRATIC
    if bounds.loop and forms.lyapunov.degree() > 2:
        allowance = 0  # the square of a tick's change has raised the degree already
    return replace(_everywhere(f"decrease{regime}", claim, chart, forms), allowance=allowance)


def decreases(design: Design, forms: Forms, bounds: Bounds, is_halved: bool = False) -> list[Condition]:
    return [_decrease(design, forms, falling) for falling in falls(design, forms, bounds, is_halved)]


def _decrease(design: Design, forms: Forms, falling: Condition) -> Condition:
    form = falling.form
    if forms.growth is not None:
        form += forms.growth * _of_the_domain(falling)
    if design.severity < 1:
        form = _of_order(form, 0) + forms.severity * (_of_order(form, 1) + forms.severity * _of_order(form, 2))
    region = [Fact("outer", design.level - forms.lyapunov)]
    if design.inner:
        region.append(Fact("inner", forms.lyapunov - forms.inner))
    return replace(falling, form=form, facts=(*region, *falling.facts[1:]), vanishes=not design.inner)


def of_search(design: Design, forms: Forms, bounds: Bounds) -> list[Condition]:
    """All that a search keeps, but that V is positive. The slowest to solve comes last."""
    return [*without_mirrors(limits(design, forms, bounds)), *decreases(design, forms, bounds, is_odd(design, bounds))]


def _of_the_domain(falling: Condition) -> Form:
    """The slope of the form in a common factor on those disturbances whose bounds are taken over the whole domain."""
    numbers = {fact.about for fact in falling.facts if not fact.name.startswith(("channel", "sign"))}
    counts = {key: sum(number in numbers for number in key) for key in falling.form.parts}
    return Form(falling.form.n, {key: count * falling.form.parts[key][:, :1] for key, count in counts.items() if count})


def _of_order(form: Form, order: int) -> Form:
    """The terms with so many disturbances."""
    return Form(form.n, {key: part for key, part in form.parts.items() if len(key) == order})
