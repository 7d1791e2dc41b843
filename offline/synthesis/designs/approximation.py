"""How a proof approximates its model: to which degrees, how finely, and along which channels."""

import math

import numpy as np
from flint import ctx

from offline.checker.arithmetic import PRECISION, identity, rationals
from offline.checker.format2.domain import Domain
from offline.checker.format2.inclusion import Degrees, enclose
from offline.checker.format2.taylor_model import TooCostly
from offline.checker.squares import Rejected
from offline.polynomial import Array, Polynomial
from offline.problems.atoms import Atom, Formula
from offline.problems.equations import deviation_name
from offline.problems.expansion import NoExpansion, expand
from offline.problems.expression import ExpressionError, evaluate
from offline.problems.model import Model

_TAYLOR_TOLERANCE = 0.02
_SAMPLES = 400
_SAMPLED_SHARE = 0.3  # of the model's own scale: about what a region covers


def degrees(model: Model, room: Array, lyapunov: int, controller: int, is_sampled: bool) -> Degrees:
    """Every polynomial term is kept. Other functions get the lowest order that is accurate, as far as size allows."""
    n, m = len(model.states), len(model.inputs)
    highest = 7 if n <= 2 else 5 if n <= 4 else 3
    is_costly = controller > 1 or (is_sampled and lyapunov > 2)  # by its degree, or by the regimes of its clamp
    features = [feature for posterior in model.unknown for feature in posterior.features]

    def weighted(polynomial: Polynomial) -> int:
        powers = polynomial.powers
        return int((powers[:, :n].sum(axis=1) + controller * powers[:, n : n + m].sum(axis=1)).max(initial=1))

    mean = max(map(weighted, (*model.known, *features)))
    for atom in model.atoms:
        if isinstance(atom, Formula):
            mean = max(mean, min(highest, 5) if is_costly else highest, *map(weighted, _expanded(model, atom)))
        elif atom.function != "sign":
            mean = max(mean, _taylor_order(atom, room, highest))
    learned = max(map(weighted, features), default=1)
    if not model.atoms and not is_sampled:
        return Degrees(mean, max(learned, controller), controller)
    # A row's square, times its multiplier, must fit the degree that V and the mean give the proof anyway.
    rows = (lyapunov + mean) // 2 - (is_sampled and lyapunov > 2)
    return Degrees(mean, max(rows, controller, learned if n <= 4 or not is_sampled else 1), controller)


def _taylor_order(atom: Atom, room: Array, highest: int) -> int:
    reach = sum(abs(weight) * np.abs(ends).max() for weight, ends in zip(atom.weights, room, strict=False) if weight)
    order = 3
    while (
        order + 2 <= highest and min(reach, 10) ** (order + 1) / math.factorial(order + 1) > 3 * _TAYLOR_TOLERANCE / 4
    ):
        order += 2
    return order


def _expanded(model: Model, formula: Formula) -> list[Polynomial]:
    """The formula's polynomials, where only its uncertain parameters keep it from being plain."""
    assert model.equations
    names = (*model.states, *(f"{name}'" if name in model.states else name for name in model.inputs))
    exact = dict.fromkeys(map(deviation_name, model.equations.uncertain), 0.0)
    try:
        return list(expand(model.equations.tree(formula.text), names, len(model.states), exact).values())
    except (NoExpansion, ExpressionError):
        return []


def precision(model: Model) -> float:
    """Wide doubt makes many terms, and hides the small ones."""
    deviations, equations = model.deviations, model.equations
    if not (deviations and equations):
        return 1e-6
    means = dict(zip(map(deviation_name, deviations.names), deviations.mean, strict=True))
    values = np.abs([evaluate(equations.meanings[name], means) for name in deviations.names])
    shares = deviations.eta * np.linalg.norm(deviations.factor, axis=1) / np.maximum(values, 1e-300)
    doubt = float(np.median(np.minimum(shares, 1)))
    # A series' error falls only as about a root of the precision, and must stay below a narrow doubt too.
    return float(np.clip(min(3e-4 * doubt, 3e-3 * doubt**2), 1e-8, 1e-4))


def _samples(model: Model, sizes: Array) -> tuple[Array, Array]:
    offsets = np.random.default_rng(0).uniform(-1, 1, (_SAMPLES, len(sizes))) * sizes * _SAMPLED_SHARE
    states, inputs = np.split(model.operating_point + offsets, [len(model.states)], axis=1)
    return states, inputs


def is_affine(model: Model, sizes: Array) -> bool:
    """In the inputs. If not, a controller of high degree would make the proof's degree far higher."""
    if model.is_plain:
        return True
    states, inputs = _samples(model, sizes)
    held = model.operating_point[len(model.states) :]
    ahead, middle, behind = (model.mean(states, held + sign * (inputs - held)) for sign in (1, 0, -1))
    return bool(
        np.nanmax(np.abs(ahead + behind - 2 * middle) - 1e-6 * np.abs(ahead - behind))
        <= 1e-9 * np.nanmax(np.abs(middle))
    )


def channels(model: Model, sizes: Array) -> Array:
    """Where the equations err together, directions in which they err apart. The first is the one that an input has.

    A wrong inertia then acts where the motor can answer it, which it would not as two independent errors.
    """
    n, found = len(model.states), np.eye(len(model.states))
    if not any(isinstance(atom, Formula) for atom in model.atoms) or (model.unknown and not model.deviations):
        return found
    states, inputs = _samples(model, sizes)
    slopes = np.hstack(model.linearization())
    errors = [model.mean(states, inputs) - (np.hstack([states, inputs]) - model.operating_point) @ slopes.T]
    if model.deviations:
        errors += list(np.moveaxis(model.spread(states, inputs), -1, 0))
    samples = np.nan_to_num(np.vstack(errors), posinf=0, neginf=0)
    spread = np.sqrt(np.mean(samples**2, axis=0))
    rows = np.flatnonzero(spread > 1e-6 * (np.abs(slopes) @ sizes))
    if len(rows) < 2:
        return found
    correlation = (samples[:, rows] / spread[rows]).T @ (samples[:, rows] / spread[rows]) / len(samples)
    if np.abs(correlation - np.eye(len(rows))).max() < 0.5:
        return found
    root = spread[rows, None] * np.linalg.cholesky(correlation + 1e-5 * np.eye(len(rows)))
    turn = np.linalg.qr(np.linalg.solve(root, slopes[rows, n:]), mode="complete").Q
    directions = root @ turn
    found[np.ix_(rows, rows)] = (directions / np.abs(directions).max(axis=0)).astype(np.float32)
    return found


def is_pushed_at_rest(model: Model, sizes: Array, fineness: float) -> bool:
    """By dry friction, or by a bias that is learned or in doubt."""
    n = len(model.states)
    if not model.atoms:
        at_rest = model.equilibrium[:n] or [0.0] * n
        learned = [each.feature_values(model.variables(at_rest)).any() for each in model.unknown]
        return any(learned)
    for share in 0.5 ** np.arange(1, 30, 2):
        domain = Domain(rationals(share * sizes, len(sizes)), rationals(np.diag(n * share * sizes[:n]), n, n))
        try:
            with ctx.workprec(PRECISION):
                inclusion = enclose(model, domain, identity(n), Degrees(1, 1, 1), fineness)
        except TooCostly:
            if share < _SAMPLED_SHARE:  # no region of any use would be cheaper
                raise
            continue
        except Rejected:
            continue
        origin = (0,) * inclusion.ring.nvars()
        return bool(len(inclusion.signs)) or any(each[origin] for each in (*inclusion.mean, *inclusion.spread))
    return False
