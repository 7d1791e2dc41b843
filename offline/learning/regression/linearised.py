"""A model with formulas, seen as a plain one: linear in its weights, and with each dry friction a variable.

The *weights* of a model are one vector: the parameters' deviations, then each equation's own.
"""

import dataclasses

import numpy as np

from offline.learning.gp import Indices
from offline.learning.signals.periodic import with_atom
from offline.polynomial import Array, Polynomial
from offline.problems.atoms import Atom, Formula
from offline.problems.equations import deviation_name
from offline.problems.expression import names_in
from offline.problems.formulas import dry_frictions
from offline.problems.model import Deviations, Model, Posterior
from offline.problems.problem_model import with_parameters


def parameters_in(model: Model, state: int) -> list[int]:
    """The uncertain parameters that one known equation depends on."""
    if not (model.deviations and model.equations):
        return []
    used: set[str] = set()
    for variable, formula in _formulas(model).items():
        if model.known[state].powers[:, variable].any():
            used |= names_in(model.equations.tree(formula.text))
    return [index for index, name in enumerate(model.deviations.names) if deviation_name(name) in used]


def uncertain_equations(model: Model) -> list[int]:
    with_terms = [posterior.state for posterior in model.unknown]
    return [state for state in range(len(model.states)) if state in with_terms or parameters_in(model, state)]


def weights_in(model: Model, state: int) -> Indices:
    """Where those of one equation are among all the weights."""
    found, first = parameters_in(model, state), len(model.deviations.names) if model.deviations else 0
    for posterior in model.unknown:
        if posterior.state == state:
            found += range(first, first + len(posterior.names))
        first += len(posterior.names)
    return np.array(found, dtype=np.int64)


def weight_count(model: Model) -> int:
    return sum(len(each.names) for each in (model.deviations, *model.unknown) if each)


def ellipsoid_of(model: Model) -> tuple[Array, Array]:
    """The mean and the factor of all the weights."""
    assert model.deviations
    parts: list[Deviations | Posterior] = [model.deviations, *model.unknown]
    return np.concatenate([part.mean for part in parts]), np.vstack([part.factor for part in parts])


def with_ellipsoid(model: Model, mean: Array, factor: Array) -> Model:
    assert model.deviations
    cuts = np.cumsum([len(model.deviations.names), *(len(posterior.names) for posterior in model.unknown)])[:-1]
    means, factors = np.split(mean, cuts), np.split(factor, cuts)
    unknown = [
        dataclasses.replace(posterior, mean=own_mean, factor=own_factor)
        for posterior, own_mean, own_factor in zip(model.unknown, means[1:], factors[1:], strict=True)
    ]
    deviations = dataclasses.replace(model.deviations, mean=means[0], factor=factors[0])
    return dataclasses.replace(model, deviations=deviations, unknown=tuple(unknown))


def prior_deviations(model: Model) -> dict[str, float]:
    """Of a prior's parameters."""
    if not model.deviations:
        return {}
    return dict(zip(model.deviations.names, np.linalg.norm(model.deviations.factor, axis=1).tolist(), strict=True))


def rejoined(prior: Model) -> Model:
    """In one ellipsoid again, after its terms have changed."""
    return with_parameters(prior, prior_deviations(prior))


def rates_with(model: Model, points: Array, weights: Array) -> Array:
    """The exact `x'` of the plants `weights[plants, :]` at `points[count, states and inputs]`: `[plants, count, n]`."""
    assert model.deviations
    first, n = len(model.deviations.names), len(model.states)
    points = np.broadcast_to(points, (len(weights), *points.shape))
    variables = model.variables(points[..., :n], points[..., n:], weights[:, None, :first] - model.deviations.mean)
    with np.errstate(all="ignore"):
        rates = np.stack([known(variables) for known in model.known], axis=-1)
        for posterior in model.unknown:
            own = weights[:, None, first : first + len(posterior.names)]
            rates[..., posterior.state] += np.sum(posterior.feature_values(variables) * own, axis=-1)
            first += len(posterior.names)
    return rates


def linearised(model: Model, about: Array | None = None) -> Model:
    """Each uncertain equation has a Posterior, with the equation's slope along each parameter as one more feature.

    The slopes are taken `about` these deviations of the parameters, or else about their mean.
    """
    if not model.equations:
        return model
    view = _with_parts(model)
    known = [_taken_apart(view, equation) for equation in view.known]
    unknown = [
        dataclasses.replace(each, features=tuple(_taken_apart(view, feature) for feature in each.features))
        for each in view.unknown
    ]
    if not model.deviations:
        return dataclasses.replace(view, known=tuple(known), unknown=tuple(unknown))

    about = model.deviations.mean if about is None else about
    (mean, factor), own, unknown = ellipsoid_of(model), {each.state: each for each in unknown}, []
    for state in uncertain_equations(model):
        parameters, places = parameters_in(model, state), weights_in(model, state)
        names = [model.deviations.names[index] for index in parameters]
        features = [_taken_apart(view, view.known[state], index) for index in parameters]
        for index, slope in zip(parameters, features, strict=True):
            known[state] -= slope * float(about[index])
        noise = None
        if state in own:
            names, features, noise = (
                [*names, *own[state].names],
                [*features, *own[state].features],
                own[state].noise_variance,
            )
        rows = factor[places][:, factor[places].any(axis=0)] if factor[places].any() else factor[places]
        unknown.append(Posterior(state, tuple(names), tuple(features), mean[places], rows, model.deviations.eta, noise))
    deviations = dataclasses.replace(model.deviations, mean=about)
    return dataclasses.replace(view, known=tuple(known), unknown=tuple(unknown), deviations=deviations)


def _formulas(model: Model) -> dict[int, Formula]:
    """The whole ones, by their variable."""
    atoms = enumerate(model.atoms, len(model.states) + len(model.inputs))
    return {index: atom for index, atom in atoms if isinstance(atom, Formula) and atom == Formula(atom.text)}


def _frictions(model: Model, formula: Formula) -> list[Atom]:
    assert model.equations
    found = dry_frictions([model.equations.tree(formula.text)], model.equations, len(model.states))
    return list(dict.fromkeys(atom for atom, _ in found.values()))


def _with_parts(model: Model) -> Model:
    """The same model, with a variable for each part of each formula."""
    parts: list[Atom | Formula] = []
    for variable, formula in _formulas(model).items():
        users = [state for state, known in enumerate(model.known) if known.powers[:, variable].any()]
        frictions = _frictions(model, formula)
        parts += frictions
        for along in (None, *(index for state in users for index in parameters_in(model, state))):
            parts += [Formula(formula.text, bool(frictions), friction, along) for friction in (None, *frictions)]
    for part in parts:
        model = with_atom(model, part)[0]
    return model


def _taken_apart(view: Model, polynomial: Polynomial, along: int | None = None) -> Polynomial:
    """With its parts in place of each formula; or the slope of that along one parameter. No term has two formulas."""
    count, first = polynomial.variables, len(view.states) + len(view.inputs)

    def variable(atom: Atom | Formula) -> Polynomial:
        return Polynomial.variable(count, first + view.atoms.index(atom))

    result = polynomial if along is None else Polynomial(count)
    for index, formula in _formulas(view).items():
        cofactor = polynomial.derivative(index)
        if not cofactor.terms:
            continue
        if along is None:
            result -= cofactor * variable(formula)
        frictions = _frictions(view, formula)
        result += cofactor * variable(Formula(formula.text, bool(frictions), None, along))
        for friction in frictions:
            result += cofactor * variable(Formula(formula.text, True, friction, along)) * variable(friction)
    return result
