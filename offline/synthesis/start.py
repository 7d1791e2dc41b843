"""First designs: LQR on the linearisation, each with about the largest region that it can keep."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
from scipy import linalg

from offline.certificate import Certificate
from offline.errors import InputError, Refusal
from offline.polynomial import Array, Polynomial, finite
from offline.region import directions
from offline.synthesis import conditions
from offline.synthesis.bounds import find_bounds
from offline.synthesis.design import FARTHEST, Chart, Design, chart_for
from offline.synthesis.merit import merit
from offline.synthesis.setting import Setting
from offline.synthesis.survey import Survey, nominal_level, survey

_FIRST_SHARE, _FIRST_INNER_SHARE = 0.8, 0.6
NEARLY_ENOUGH = 0.8  # a step or two make up the rest, and a region that was shrunk regrows slowly
_MOST_SHRINKINGS = 14  # to a thirtieth of the radius

DAMAGE = (KeyError, TypeError, IndexError, ValueError, ArithmeticError)  # what reading a damaged proof can raise
_INNER_ROOM = 1.2  # a certificate's inner level is only just provable, and a search needs room
_RESUMED_INNER_SHARES = (0.02, 0.8)  # of the level
_KEPT_SHARE, _KEPT_INNER_SHARE = 0.8, 0.7  # of the level: an earlier design that does worse is sized anew
_LEAST_RESUMED_SEVERITY = 0.5  # below this, a start from scratch does better


def first_designs(setting: Setting) -> list[Design]:
    """Raises Refusal if the linearisation shows that no controller can work."""
    units = setting.units[: setting.n]
    designs = []
    for lyapunov, gain in _candidates(setting):
        heights = lyapunov(np.vstack([directions(setting.n, 16), np.eye(setting.n)]) * units)
        if setting.problem.synthesis.lyapunov and not heights.min() > 0:
            raise InputError(
                f"{setting.problem.source}: [synthesis] lyapunov: is not positive in every direction. "
                "Give a function that is, with every state in it."
            )
        level = float(np.median(heights))
        controller = tuple(Polynomial.linear(-row) for row in gain)
        chart = chart_for(setting, lyapunov, level)
        designs.append(sized(Design(chart, lyapunov, controller, level)))
    return [design for design in designs if design]


def sized(design: Design) -> Design | None:
    """The design with its level, inner level and severity set by surveys. None if V does not fall even nominally."""
    nominal = _grown(replace(design, inner=0.0, severity=0.0), nominal_level)
    if nominal is None or not design.setting.is_disturbed:
        return nominal and replace(nominal, severity=1.0)
    if not design.setting.has_inner_set:
        return _sized_without_inner_set(nominal)
    return withstanding(replace(nominal, level=_FIRST_SHARE * nominal.level))


def withstanding(design: Design, inner_share: float = _FIRST_INNER_SHARE) -> Design | None:
    """The design at the highest level, up to its own, at which it withstands nearly all, or else the most."""
    best, bounds, trial = None, design.bounds, replace(design, inner=inner_share * design.level)
    for _ in range(_MOST_SHRINKINGS):
        if found := find_bounds(trial, bounds):
            bounds, seen = found, survey(trial, found)
            trial = replace(trial, severity=min(1.0, 0.9 * seen.severity), bounds=bounds)
            if best and merit(trial) < merit(best):
                break
            best = trial if trial.severity > 0 and seen.room >= trial.level else best
            if best and best.severity >= NEARLY_ENOUGH:
                break
        trial = replace(trial, level=0.6 * trial.level, inner=0.6 * trial.inner).rounded()
    return best


def _sized_without_inner_set(nominal: Design) -> Design | None:
    def surveyed(design: Design) -> Survey | None:
        bounds = find_bounds(design)
        return survey(design, bounds) if bounds else None

    def first_failure(design: Design) -> float:
        seen = surveyed(design)
        return seen.level if seen else 0.25 * design.level  # the model is undefined somewhere near

    near = surveyed(replace(nominal, level=1e-3 * nominal.level).rounded())
    if near is None:
        return None
    severity = 1.0 if near.severity_at_origin > 1.1 else 0.7 * near.severity_at_origin
    return _grown(replace(nominal, severity=severity), first_failure)


def _grown(design: Design, first_failure: Callable[[Design], float]) -> Design | None:
    """Moves the level to where the first condition fails."""
    ceiling = math.inf
    for _ in range(40):
        if design.reached < 1e-9:
            return None
        limit = first_failure(design)
        if not limit > 0:
            return None
        if 0.9 < limit / design.level < 1.15 or (
            limit > design.level and (design.reached > FARTHEST or ceiling < 1.5 * limit)
        ):
            return replace(design, level=min(limit, 1.15 * design.level))
        if limit < design.level:
            ceiling, level = design.level, max(limit, 1e-3 * design.level)
        else:
            level = min(4 * limit, math.sqrt(limit * ceiling))
        design = replace(design, level=level).rounded()
    return None


def lifted(design: Design, setting: Setting) -> Design:
    """The design as a start for `setting`, with the same region. The first step adds the terms that V lacks."""
    chart = Chart(setting, design.chart.frame)
    if design.lyapunov.degree > 2:
        return replace(design, chart=chart, bounds=None)
    # From a quadratic that step would be short. `V + V^k` has the same level sets, and is of full degree.
    power, lyapunov, inner = (
        setting.lyapunov_degree // 2,
        design.lyapunov * (1 / design.level),
        design.inner / design.level,
    )
    return Design(chart, lyapunov + lyapunov**power, design.controller, 2.0, inner + inner**power, design.severity)


def earlier_design(certificate: Certificate, setting: Setting) -> Design | None:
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
        design = Design(chart_for(setting, lyapunov, level), lyapunov, controller, level)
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


def _candidates(setting: Setting) -> Iterator[tuple[Polynomial, Array]]:
    """Pairs of V and K, for `u = -K x`. The algebra is done in natural units."""
    n, fixed = setting.n, setting.problem.synthesis.lyapunov
    x, u = setting.units[:n], setting.units[n:]
    a, b = setting.model.linearization()
    a, b = a * x / x[:, None] / setting.rate, b * u / x[:, None] / setting.rate
    is_marginal = _require_stabilisable(setting, a, b)
    pairs = [] if is_marginal or (fixed and not len(u)) else list(_riccati_solutions(a, b))
    if pairs and len(u):
        pairs += _by_limits(a, b, np.abs(setting.room).min(axis=1) / setting.units)
    if fixed or is_marginal:
        shape = np.eye(n)
        if fixed and len(u):
            origin = np.zeros(n)
            hessian = np.array([[fixed.derivative(i).derivative(j)(origin) for i in range(n)] for j in range(n)])
            shape = hessian * np.outer(x, x) if hessian.any() else shape
        slope = b.T @ shape / max(float(np.linalg.norm(b @ b.T @ shape)), 1e-300)
        pairs += [(shape, strength * slope) for strength in ((0.3, 1, 3, 10, 100) if len(u) else (0,))]
    for matrix, gain in pairs:
        axes, user = [Polynomial.variable(n, i) for i in range(n)], matrix / np.outer(x, x)
        quadratic = sum((axis * Polynomial.linear(row) for axis, row in zip(axes, user, strict=True)), Polynomial(n))
        yield fixed or quadratic, gain * u[:, None] / x


def _riccati_solutions(a: Array, b: Array) -> Iterator[tuple[Array, Array]]:
    identity = np.eye(len(a))
    if not b.size:
        yield linalg.solve_continuous_lyapunov(a.T, -identity), b.T
        shifted = a - 0.5 * np.linalg.eigvals(a).real.max() * identity
        yield np.linalg.inv(linalg.solve_continuous_lyapunov(shifted, -identity)), b.T
        return
    for effort, decay in ((1.0, 0.0), (30.0, 0.0), (0.05, 0.0), (30.0, 0.3), (1.0, 0.5)):
        try:
            matrix = linalg.solve_continuous_are(a + decay * identity, b, identity, effort * np.eye(b.shape[1]))
        except (linalg.LinAlgError, ValueError):
            continue  # a mode that no input reaches decays more slowly than asked
        if np.linalg.eigvalsh(matrix)[0] > 0:
            yield matrix, b.T @ matrix / effort


def _by_limits(a: Array, b: Array, room: Array) -> list[tuple[Array, Array]]:
    """Bryson's rule, which gives a gentle controller where the limits are far wider than the model's own scale."""
    states, inputs = np.split(room, [len(a)])
    if not np.isfinite(inputs).all() or not np.isfinite(states).any():
        return []
    try:
        matrix = linalg.solve_continuous_are(a, b, np.diag(np.minimum(states, 30.0) ** -2), np.diag(inputs**-2))
    except (linalg.LinAlgError, ValueError):
        return []
    return [(matrix, inputs[:, None] ** 2 * b.T @ matrix)] if np.linalg.eigvalsh(matrix)[0] > 0 else []


def _require_stabilisable(setting: Setting, a: Array, b: Array) -> bool:
    """The Hautus test. Returns whether a mode that no input reaches is marginal, so that higher terms decide."""
    is_marginal, size = False, max(float(np.linalg.norm(np.hstack([a, b]))), 1e-300)
    values, vectors = np.linalg.eig(a)
    for value, vector in zip(values, vectors.T, strict=True):
        pencil = np.hstack([a - value * np.eye(len(a)), b])
        if value.real < -1e-9 * size or np.linalg.svd(pencil, compute_uv=False)[-1] > 1e-9 * size:
            continue
        is_marginal = True
        if value.real > 1e-7 * size:
            mend = "Check that an input acts on it, directly or through another state, and check the signs."
            raise Refusal(
                f"{setting.problem.source}: [model] cannot be stabilised: a motion, mostly of "
                f"{setting.model.states[np.abs(vector).argmax()]}, grows at {value.real * setting.rate:.3g}/s and no "
                f"input reaches it. {mend if b.size else 'Check the signs.'}"
            )
    return is_marginal
