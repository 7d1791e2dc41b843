"""What the search maximises, once a design withstands all the disturbances:

    (1 - w) log(mean radius) + w log(reach of the positions from rest) - a penalty for a large inner set

with w = `reach_weight`, and under sampled control less what `ultimate_bound` charges.
Until then it maximises the share of the disturbances withstood.
"""

import math

import numpy as np

from offline.polynomial import Array, monomial_values
from offline.region import ball_volume, crossing
from offline.sos.form import powers
from offline.synthesis.designs.design import Design, Forms, once_for_each_design
from offline.synthesis.designs.rays import Rays, outward_move
from offline.synthesis.designs.setting import Setting
from offline.synthesis.search.ultimate_bound import bound_cost, bound_cost_slopes

LEAST_GAIN = 5e-4  # less is within the tolerance of a proof's level
_INNER_WEIGHT = 4.0  # times the cube of the inner set's mean radius over the region's
_SAMPLED_INNER_WEIGHT = 0.1  # the checker then finds a far smaller inner set within that of V
_ANGLE_WEIGHT = 4
_TINY = 1e-12
_UNPROVEN = -1e3  # so that any design at full severity beats any other
_SIZE_WHILE_UNPROVEN = 0.25  # a larger region drowns the sensors' errors, which a step cannot see


@once_for_each_design
def merit(design: Design) -> float:
    rays, (weight, ends) = Rays(design), _ends_from_rest(design)
    log_volume = math.log(np.mean(rays.edge**rays.n)) + np.linalg.slogdet(design.chart.frame)[1]
    log_reach = np.mean(np.log(np.linalg.norm(ends, axis=1))) if weight else 0.0
    log_size = (1 - weight) * log_volume / rays.n + weight * log_reach
    if design.severity < 1:
        return _UNPROVEN + math.log(max(design.severity, 1e-300)) + _size_weight(design) * log_size
    cost = bound_cost(design, _reach(design)) if _is_sampled(design.setting) else 0.0
    return log_size - _inner_penalty(rays)[0] - cost


def estimated_volume(design: Design) -> float:
    n = design.setting.n
    return float(ball_volume(n) * np.mean(Rays(design).edge ** n) * abs(np.linalg.det(design.chart.frame)))


def merit_gradient(rays: Rays, forms: Forms) -> Array:
    """With respect to the decision variables of `forms`."""
    design, degree = rays.design, forms.lyapunov.degree()
    gradient = outer = outward_move(forms.lyapunov, rays.monomials(degree, rays.edge), rays.edge**rays.n)
    weight, ends = _ends_from_rest(design)
    if weight:
        at_ends = monomial_values(powers(rays.n, degree), ends @ design.chart.inverse.T)
        gradient = (1 - weight) * outer + weight * outward_move(forms.lyapunov, at_ends, np.ones(len(ends)))
    if design.severity < 1:
        return forms.severity.parts[()][0, 1:] / design.severity + _size_weight(design) * gradient
    if design.inner:
        radii = rays.radii_at(design.inner)
        inner = outward_move(forms.lyapunov - forms.inner, rays.monomials(degree, radii), radii**rays.n)
        gradient = gradient - _inner_penalty(rays)[1] * (inner - outer)
    return gradient - _bound_cost_gradient(design, forms) if _is_sampled(design.setting) else gradient


def _bound_cost_gradient(design: Design, forms: Forms) -> Array:
    n, reach = design.setting.n, _reach(design)
    by_gain, by_reach = bound_cost_slopes(design, reach)
    ends = np.vstack([np.diag(crossing(design.lyapunov, design.level, side * np.eye(n))) * side for side in (1, -1)])
    at_ends = monomial_values(powers(n, forms.lyapunov.degree()), ends @ design.chart.inverse.T)
    gradient = by_reach.sum() * outward_move(forms.lyapunov, at_ends, np.tile(_TINY - by_reach, 2))
    for law, row in zip(forms.controller, by_gain @ design.chart.inverse.T, strict=True):
        moves = row @ law.parts[()][1 : n + 1, 1:]  # a law has no columns for the variables after its own
        gradient[: len(moves)] += moves
    return gradient


def _reach(design: Design) -> Array:
    """Of each state from rest: the geometric mean of its two sides."""
    axes = np.eye(design.setting.n)
    return np.sqrt(crossing(design.lyapunov, design.level, axes) * crossing(design.lyapunov, design.level, -axes))


def _is_sampled(setting: Setting) -> bool:
    """Or the rehearsal of such a setting."""
    return bool(setting.problem.hardware and setting.model.inputs)


def _ends_from_rest(design: Design) -> tuple[float, Array]:
    """`reach_weight`, and where the axes of the positions leave the region. A position's rate is a state."""
    setting = design.setting
    positions = np.eye(setting.n)[[setting.model.rate_state(i) is not None for i in range(setting.n)]]
    if not (setting.model.inputs and len(positions)):
        return 0.0, positions
    # What users ask first is how far the machine may lean, so an angle counts for more than a cart's travel.
    angles = positions[positions @ np.isin(setting.model.states, setting.problem.angles) > 0]
    positions = np.vstack([positions, *[angles] * (_ANGLE_WEIGHT - 1)])
    axes = np.vstack([positions, -positions])
    return setting.problem.synthesis.reach_weight, axes * crossing(design.lyapunov, design.level, axes)[:, None]


def _size_weight(design: Design) -> float:
    return _SIZE_WHILE_UNPROVEN if design.setting.has_inner_set else 0.0


def _inner_penalty(rays: Rays) -> tuple[float, float]:
    """And its slope against the log of the inner set's share."""
    setting, share = rays.design.setting, _inner_share(rays)
    penalty = (_SAMPLED_INNER_WEIGHT if _is_sampled(setting) else _INNER_WEIGHT) * share**3
    return penalty, 3 * penalty


def _inner_share(rays: Rays) -> float:
    return float(np.mean(rays.radii_at(rays.design.inner) ** rays.n) / np.mean(rays.edge**rays.n)) ** (1 / rays.n)
