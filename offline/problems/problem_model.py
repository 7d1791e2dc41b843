"""Makes the prior model from the user's equations, `[tolerances]` and `[unknown]`."""

import dataclasses
import math
from collections.abc import Mapping, Sequence

import numpy as np

from offline.polynomial import Array, Polynomial, Powers, monomials
from offline.problems.atoms import Atom, Formula
from offline.problems.equations import Equations, deviation_name, read_tree
from offline.problems.expansion import NoExpansion, expand, over_atoms
from offline.problems.expression import Expression, Number, names_in
from offline.problems.model import Deviations, Model, Posterior, confidence_radius
from offline.problems.problem import Prior, Synthesis
from offline.problems.table import Table

MAX_KERNEL_DEGREE = 7
MAX_FEATURES = 250
DEVIATIONS_IN_A_TOLERANCE = 3

_Parts = Mapping[Atom | Formula | None, Polynomial]  # each atom's cofactor; None holds the plain polynomial
_Feature = tuple[str, _Parts, float]  # name, function, prior standard deviation


def read_priors(top: Table, states: Sequence[str]) -> dict[str, Prior]:
    unknown = top.table("unknown", states)
    priors = {}
    for state in (state for state in states if state in unknown):
        table = unknown.table(state, ("variances", "terms", "noise_variance"))
        variances = tuple(table.to_number("variances", value) for value in table.items("variances"))
        if min(variances, default=0) < 0:
            raise table.error("variances", "holds a negative number. Use 0 to leave a degree out.")
        if len(variances) > MAX_KERNEL_DEGREE:
            raise table.error(
                "variances", f"has degree {len(variances)}; the limit is {MAX_KERNEL_DEGREE}. Shorten it."
            )
        terms = table.table("terms", None)
        if not any(variances) and not terms.data:
            raise table.error("", "holds nothing to learn. Give `variances` or `terms`, or remove the table.")
        noise = table.positive("noise_variance") if "noise_variance" in table else None
        priors[state] = Prior(variances, {term: terms.positive(term) for term in terms}, noise)
    return priors


def read_model(
    top: Table,
    equations: Equations,
    tolerances: Mapping[str, float],
    priors: Mapping[str, Prior],
    synthesis: Synthesis,
    centre: Array,
) -> Model:
    """`centre` is the equilibrium, over the physical states and inputs."""
    states, inputs, names = equations.states, equations.inputs, (*equations.states, *equations.inputs)
    model_states = names if synthesis.input_as_state else states
    variables = (*model_states, *(f"{name}'" if synthesis.input_as_state else name for name in inputs))
    _require_used(top, equations)

    def parts(tree: Expression, text: str, table: Table, key: str) -> _Parts:
        try:
            with table.blame(key):
                return dict(expand(tree, variables, len(model_states), {}).items())
        except NoExpansion:
            return {Formula(text): Polynomial.constant(len(variables), 1.0)}

    table, known = top.table("model", states), []
    for state, tree in zip(states, equations.rates, strict=True):
        place = (table, state) if state in table else (top.table("mechanics", None), "force")
        known.append(parts(tree, f"{state}'", *place))
    known += [{None: Polynomial.variable(len(variables), len(names) + k)} for k in range(len(variables) - len(names))]
    features: dict[str, list[_Feature]] = {}
    # A parameter in a plain feature stands for the file's value, as its weight is unknown anyway.
    fixed = {name: Number(value) for name, value in top.parameters.items()}
    for state, prior in priors.items():
        unknown = top.table("unknown", states).table(state, None)
        features[state] = _kernel_features(prior.variances, model_states, len(variables), centre, unknown)
        for term, deviation in prior.terms.items():
            text = "1" if term in ("bias", "constant") and term not in (*names, *equations.meanings) else term
            terms = unknown.table("terms", None)
            tree = read_tree(terms, term, names, {**equations.meanings, **fixed}, text)
            features[state].append((term, parts(tree, text, terms, term), deviation))

    every = [*known, *(feature[1] for group in features.values() for feature in group)]
    atoms = tuple(dict.fromkeys(atom for each in every for atom in each if atom))
    posteriors = tuple(
        Posterior(
            state=states.index(state),
            names=tuple(feature[0] for feature in group),
            features=tuple(over_atoms(feature[1], len(variables), atoms) for feature in group),
            mean=np.zeros(len(group)),
            factor=np.diag([feature[2] for feature in group]),
            eta=1.0,
            noise_variance=priors[state].noise_variance,
        )
        for state, group in features.items()
    )
    model = Model(
        model_states,
        inputs,
        atoms,
        tuple(over_atoms(each, len(variables), atoms) for each in known),
        posteriors,
        equations if any(isinstance(atom, Formula) for atom in atoms) else None,
        equilibrium=(*centre.tolist(), *[0.0] * (len(variables) - len(names))),
    )
    deviations = {name: tolerance / DEVIATIONS_IN_A_TOLERANCE for name, tolerance in tolerances.items()}
    return with_risk(with_parameters(model, deviations), synthesis)


def with_parameters(model: Model, deviations: Mapping[str, float]) -> Model:
    """A prior with these standard deviations on its parameters, and its own on its weights, in one ellipsoid."""
    if not deviations:
        return model
    own = [np.linalg.norm(posterior.factor, axis=1) for posterior in model.unknown]
    factor = np.diag(np.concatenate([list(deviations.values()), *own]))
    first, *others = np.split(factor, np.cumsum([len(deviations), *map(len, own)])[:-1])
    unknown = tuple(dataclasses.replace(each, factor=rows) for each, rows in zip(model.unknown, others, strict=True))
    shared = Deviations(tuple(deviations), np.zeros(len(deviations)), first, 1.0)
    return dataclasses.replace(model, unknown=unknown, deviations=shared)


def with_risk(model: Model, synthesis: Synthesis, certificates: int = 1) -> Model:
    """The model with each ellipsoid as wide as the confidence asks, where so many certificates share the risk."""
    shares = certificates * (1 if model.deviations else len(model.unknown))

    def radius(factor: Array) -> float:
        return synthesis.eta or confidence_radius(factor.shape[1], synthesis.confidence, shares)

    unknown = tuple(dataclasses.replace(each, eta=radius(each.factor)) for each in model.unknown)
    deviations = model.deviations and dataclasses.replace(model.deviations, eta=radius(model.deviations.factor))
    return dataclasses.replace(model, unknown=unknown, deviations=deviations)


def _require_used(top: Table, equations: Equations) -> None:
    used = frozenset().union(*map(names_in, equations.rates))
    for name in equations.uncertain:
        if deviation_name(name) not in used:
            raise top.table("tolerances", None).error(
                name, "is in no equation, so its tolerance would cover nothing. Use the parameter, or remove this line."
            )


def _kernel_features(
    variances: Sequence[float], states: Sequence[str], variables: int, centre: Array, table: Table
) -> list[_Feature]:
    """`(x . y)^p` is the sum of `x^a y^a` over the monomials of degree p, each with its multinomial coefficient.

    The states are measured from the equilibrium.
    """
    chosen = [powers for powers in monomials(len(states), 1, len(variances)) if variances[sum(powers) - 1]]
    if len(chosen) > MAX_FEATURES:
        raise table.error("variances", f"makes {len(chosen)} features; the limit is {MAX_FEATURES}. Lower the degree.")
    offsets = [Polynomial.variable(variables, i) - float(centre[i]) for i in range(len(states))]
    labels = [f"({name} {-at:+g})" if at else name for name, at in zip(states, centre, strict=False)]

    def feature(powers: Powers) -> _Feature:
        multinomial = math.factorial(sum(powers)) / math.prod(map(math.factorial, powers))
        monomial = Polynomial(len(states), {powers: 1.0})
        deviation = math.sqrt(variances[sum(powers) - 1] * multinomial)
        return monomial.format(labels), {None: monomial.compose(offsets)}, deviation

    return [feature(powers) for powers in chosen]
