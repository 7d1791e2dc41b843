"""First designs: LQR on the linearisation, each with about the largest region that it can keep."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from offline.certificate import Certificate
from offline.errors import InputError
from offline.polynomial import Polynomial, finite
from offline.region import directions
from offline.synthesis.designs import conditions
from offline.synthesis.designs.design import FARTHEST, Chart, Design, chart_for
from offline.synthesis.designs.level_estimate import Survey, nominal_level, survey
from offline.synthesis.designs.rays import Rays
from offline.synthesis.designs.setting import Setting
from offline.synthesis.sampled.bounds import find_bounds
from offline.synthesis.search.degrees import at_degrees, rungs, spare_rungs
from offline.synthesis.search.lqr import candidates
from offline.synthesis.search.merit import merit

_PROBES = 16  # directions in which V is tried, for a first level
_FIRST_SHARE = 0.8  # of the nominal level, which leaves room for the disturbances
_FIRST_INNER_SHARE = 0.6  # of the level: a wide inner set is the easiest to prove, and steps shrink it fast
_SHARE_OF_SURVEY = 0.9  # of the severity that samples promise, since they are optimistic
NEARLY_ENOUGH = 0.8  # a step or two make up the rest, and a region that was shrunk regrows slowly
_SHRINKING, _MOST_SHRINKINGS = 0.6, 14  # of the level, down to a thirtieth of the radius
HOPELESS_AT_ANY_DEGREE = 0.1  # of the disturbances: no higher degree has been seen to make up for so much
_LIKELIEST, _NEAR_SHARE = 2, 0.1  # first designs, as ranked at this share of the way to the edge
_NEAR_ORIGIN = 1e-3  # of the level: where only the linear terms count
_AMPLE_SEVERITY, _SHARE_AT_ORIGIN = 1.1, 0.7  # with less to spare at the origin, a region can grow only at this share

_MOST_RESIZINGS = 40  # enough to cross many powers of ten
_GROWTH, _MOST_SHRINKING = 4.0, 1e-3  # of the level, in one resizing: a survey sees little beyond its rings
_NEARLY_SIZED = (0.9, 1.15)  # where the first failure lies, in levels: a first step makes up the rest
_BRACKETED = 1.5  # a level that failed is within this factor of one that holds
_SMALLEST_REACH = 1e-9  # in natural units: below this only rounding is left

DAMAGE = (KeyError, TypeError, IndexError, ValueError, ArithmeticError)  # what reading a damaged proof can raise
_INNER_ROOM = 1.2  # a certificate's inner level is only just provable, and a search needs room
_RESUMED_INNER_SHARES = (0.02, 0.8)  # of the level
_KEPT_SHARE, _KEPT_INNER_SHARE = 0.8, 0.7  # of the level: an earlier design that does worse is sized anew
_LEAST_RESUMED_SEVERITY = 0.5  # below this, a start from scratch does better


def first_designs(setting: Setting, require_time: Callable[[], None] = lambda: None) -> list[Design]:
    """Raises Refusal if the linearisation shows that no controller can work."""
    units = setting.units[: setting.n]
    designs = []
    for lyapunov, gain in candidates(setting):
        heights = lyapunov(np.vstack([directions(setting.n, _PROBES), np.eye(setting.n)]) * units)
        if setting.problem.synthesis.lyapunov and not heights.min() > 0:
            raise InputError(
                f"{setting.problem.source}: [synthesis] lyapunov: is not positive in every direction. "
                "Give a function that is, with every state in it."
            )
        level = float(np.median(heights))
        controller = tuple(Polynomial.linear(-row) for row in gain)
        chart = chart_for(setting, lyapunov, level)
        designs.append(_nominal(Design(chart, lyapunov, controller, level)))
    return _promising([design for design in designs if design], require_time)


def _promising(nominals: list[Design], require_time: Callable[[], None]) -> list[Design]:
    """Sized. That is slow under wide tolerances, so where the likeliest few are hopeless, the others are left out."""
    found: dict[Design, Design | None] = {}
    for nominal in sorted(nominals, key=_share_of_tolerances, reverse=True):
        require_time()
        found[nominal] = _disturbed(nominal)
        is_hopeless = all(design and design.severity < HOPELESS_AT_ANY_DEGREE for design in found.values())
        if nominal.setting.model.deviations and len(found) == _LIKELIEST and is_hopeless:
            break
    return [design for design in map(found.get, nominals) if design]


def _share_of_tolerances(design: Design) -> float:
    """That V's fall outweighs near the equilibrium, to first order and with no approximation's error."""
    model, rays = design.setting.model, Rays(design)
    if not model.deviations:
        return 0.0
    offsets, (centre, held) = rays.points(_NEAR_SHARE * rays.edge), np.split(model.operating_point, [rays.n])
    place = centre + offsets, held + offsets @ design.gains.T
    slopes = np.column_stack([design.lyapunov.derivative(i)(offsets) for i in range(rays.n)])
    pushes = np.linalg.norm(np.einsum("pi,pic->pc", slopes, model.spread(*place)), axis=1)
    return float(np.nan_to_num(-np.sum(slopes * model.mean(*place), axis=1) / pushes).min())


def sized(design: Design) -> Design | None:
    """The design with its level, inner level and severity set by surveys. None if V does not fall even nominally."""
    nominal = _nominal(design)
    return _disturbed(nominal) if nominal else None


def share_withstood(design: Design, setting: Setting) -> float:
    """By this V and controller at their best level, in another setting of the same machine. From surveys alone."""
    own = design.setting
    like = setting if own.hardware or not setting.hardware else setting.rehearsal
    chart = Chart(at_degrees(like, own.lyapunov_degree, own.controller_degree), design.chart.frame)
    found = sized(replace(design, chart=chart, bounds=None))
    return found.severity if found else 0.0


def _nominal(design: Design) -> Design | None:
    return _grown(replace(design, inner=0.0, severity=0.0), nominal_level)


def _disturbed(nominal: Design) -> Design | None:
    if not nominal.setting.is_disturbed:
        return replace(nominal, severity=1.0)
    if not nominal.setting.has_inner_set:
        return _sized_without_inner_set(nominal)
    return _withstanding(replace(nominal, level=_FIRST_SHARE * nominal.level))


def _withstanding(design: Design) -> Design | None:
    """The design at the highest level, up to its own, at which it withstands nearly all, or else the most."""
    best, bounds, trial = None, design.bounds, replace(design, inner=_FIRST_INNER_SHARE * design.level)
    for _ in range(_MOST_SHRINKINGS):
        if found := find_bounds(trial, bounds):
            bounds, seen = found, survey(trial, found)
            trial = replace(trial, severity=min(1.0, _SHARE_OF_SURVEY * seen.severity), bounds=bounds)
            if best and merit(trial) < merit(best):
                break
            if trial.severity > 0 and seen.room >= trial.level:
                best = trial
            if best and best.severity >= NEARLY_ENOUGH:
                break
        trial = replace(trial, level=_SHRINKING * trial.level, inner=_SHRINKING * trial.inner).rounded()
    return best


def _sized_without_inner_set(nominal: Design) -> Design | None:
    def surveyed(design: Design) -> Survey | None:
        bounds = find_bounds(design)
        return survey(design, bounds) if bounds else None

    def first_failure(design: Design) -> float:
        seen = surveyed(design)
        return seen.level if seen else design.level / _GROWTH  # the model is undefined somewhere near

    near = surveyed(replace(nominal, level=_NEAR_ORIGIN * nominal.level).rounded())
    if near is None:
        return None
    severity = 1.0 if near.severity_at_origin > _AMPLE_SEVERITY else _SHARE_AT_ORIGIN * near.severity_at_origin
    return _grown(replace(nominal, severity=severity), first_failure)


def _grown(design: Design, first_failure: Callable[[Design], float]) -> Design | None:
    """Moves the level to where the first condition fails."""
    ceiling, (low, high) = math.inf, _NEARLY_SIZED
    for _ in range(_MOST_RESIZINGS):
        if design.reached < _SMALLEST_REACH:
            return None
        limit = first_failure(design)
        if not limit > 0:
            return None
        cannot_grow = design.reached > FARTHEST or ceiling < _BRACKETED * limit
        if low < limit / design.level < high or (limit > design.level and cannot_grow):
            return replace(design, level=min(limit, high * design.level))
        if limit < design.level:
            ceiling, level = design.level, max(limit, _MOST_SHRINKING * design.level)
        else:
            level = min(_GROWTH * limit, math.sqrt(limit * ceiling))
        design = replace(design, level=level).rounded()
    return None


def carried(design: Design, setting: Setting) -> Design | None:
    """The design as a start for another stage, with the same V and controller. A step adds the terms that they lack."""
    chart = Chart(setting, design.chart.frame)
    if setting.hardware is not design.setting.hardware:
        return _withstanding(replace(design, chart=chart, bounds=None))
    if setting.lyapunov_degree == design.setting.lyapunov_degree:
        return replace(design, chart=chart)
    if design.lyapunov.degree > 2:
        return replace(design, chart=chart, bounds=None)
    # From a quadratic that step would be short. `V + V^k` has the same level sets, and is of full degree.
    power, lyapunov, inner = (
        setting.lyapunov_degree // 2,
        design.lyapunov * (1 / design.level),
        design.inner / design.level,
    )
    return Design(chart, lyapunov + lyapunov**power, design.controller, 2.0, inner + inner**power, design.severity)


def earlier_in(setting: Setting, certificate: Certificate) -> Design | None:
    """A certificate's design, on the rung that it is of."""
    return next(
        filter(None, (_earlier_design(certificate, rung) for rung in rungs(setting) + spare_rungs(setting))), None
    )


def _earlier_design(certificate: Certificate, setting: Setting) -> Design | None:
    """If the certificate is of the same kind. Only its functions and levels are read, and nothing rests on them."""
    fixed, lyapunov = setting.problem.synthesis.lyapunov, certificate.lyapunov.local
    controller = tuple(law.local for law in certificate.controller.values())
    if (
        (certificate.states, certificate.inputs) != (setting.model.states, setting.model.inputs)
        or fixed not in (None, lyapunov)
        or lyapunov.degree != setting.lyapunov_degree
        or any(law.degree > setting.controller_degree for law in controller)
    ):
        return None
    try:
        proof = certificate.proof["stages"][0] if certificate.format == 1 else certificate.proof
        level, inner = finite(proof["level"]), finite(proof["inner_level"])
        observer = certificate.sampling.observer if certificate.sampling else None
        design = Design(chart_for(setting, lyapunov, level), lyapunov, controller, level, stored_observer=observer)
    except DAMAGE:
        return None
    if not (level > 0 and conditions.is_positive(design)):
        return None
    if not setting.has_inner_set:
        return design
    least, most = _RESUMED_INNER_SHARES
    return replace(design, inner=float(np.clip(_INNER_ROOM * inner, least * level, most * level)))


def resumed(design: Design) -> Design | None:
    """An earlier design as a start, if it about holds under this model."""
    if bounds := design.bounds or find_bounds(design):
        seen = survey(design, bounds)
        if seen.level > _KEPT_SHARE * design.level and seen.inner < _KEPT_INNER_SHARE * design.level:
            level, inner = min(design.level, seen.level), max(design.inner, _INNER_ROOM * seen.inner)
            return replace(design, level=level, inner=inner, bounds=bounds)
    resized = sized(replace(design, bounds=None))
    return resized if resized and resized.severity > _LEAST_RESUMED_SEVERITY else None
