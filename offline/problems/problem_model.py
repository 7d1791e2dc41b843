"""Reads `[model]` and `[unknown]` into the prior model."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from offline.polynomial import Polynomial, Powers, monomials
from offline.problems.expansion import Expansion, expand, over_atoms
from offline.problems.model import Model, Posterior, confidence_radius
from offline.problems.problem import Prior, Synthesis
from offline.problems.table import Table

MAX_KERNEL_DEGREE = 7
MAX_FEATURES = 250

# name, function, prior standard deviation
_Feature = tuple[str, Expansion, float]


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
    top: Table, states: tuple[str, ...], inputs: tuple[str, ...], priors: Mapping[str, Prior], synthesis: Synthesis
) -> Model:
    names = (*states, *inputs)
    model_states = names if synthesis.input_as_state else states
    variables = (*model_states, *(f"{name}'" if synthesis.input_as_state else name for name in inputs))

    def read(table: Table, key: str, text: str | None = None) -> Expansion:
        with table.blame(key):
            expansion = expand(table.expression(key, names, text), variables, len(model_states), top.parameters)
        for atom, part in expansion.items():
            in_inputs = max((sum(powers[len(model_states) :]) for powers in part.terms), default=0)
            if in_inputs > (0 if atom and atom.function == "sign" else 1):
                raise table.error(
                    key,
                    "is not affine in the inputs, or has sign times an input. Set [synthesis] input_as_state = true.",
                )
        return expansion

    table = top.table("model", states)
    known = [_at_equilibrium(read(table, state), len(variables), table, state) for state in states]
    known += [{None: Polynomial.variable(len(variables), len(names) + k)} for k in range(len(variables) - len(names))]
    features: dict[str, list[_Feature]] = {}
    for state, prior in priors.items():
        unknown = top.table("unknown", states).table(state, None)
        features[state] = _kernel_features(prior.variances, model_states, len(variables), unknown)
        for term, deviation in prior.terms.items():
            is_bias = term in ("bias", "constant") and term not in (*names, *top.parameters)
            features[state].append(
                (term, read(unknown.table("terms", None), term, "1" if is_bias else term), deviation)
            )

    expansions = [*known, *(feature[1] for group in features.values() for feature in group)]
    atoms = tuple(dict.fromkeys(atom for expansion in expansions for atom in expansion if atom))
    posteriors = tuple(
        Posterior(
            state=states.index(state),
            names=tuple(feature[0] for feature in group),
            features=tuple(over_atoms(feature[1], len(variables), atoms) for feature in group),
            mean=np.zeros(len(group)),
            factor=np.diag([feature[2] for feature in group]),
            eta=synthesis.eta or confidence_radius(len(group), synthesis.confidence, len(features)),
            noise_variance=priors[state].noise_variance,
        )
        for state, group in features.items()
    )
    return Model(model_states, inputs, atoms, tuple(over_atoms(e, len(variables), atoms) for e in known), posteriors)


def _kernel_features(variances: Sequence[float], states: Sequence[str], variables: int, table: Table) -> list[_Feature]:
    """`(x . y)^p` is the sum of `x^a y^a` over the monomials of degree p, each with its multinomial coefficient."""
    chosen = [powers for powers in monomials(len(states), 1, len(variances)) if variances[sum(powers) - 1]]
    if len(chosen) > MAX_FEATURES:
        raise table.error("variances", f"makes {len(chosen)} features; the limit is {MAX_FEATURES}. Lower the degree.")

    def feature(powers: Powers) -> _Feature:
        multinomial = math.factorial(sum(powers)) / math.prod(map(math.factorial, powers))
        monomial = Polynomial(variables, {powers + (0,) * (variables - len(states)): 1.0})
        name = Polynomial(len(states), {powers: 1.0}).format(states)
        return name, {None: monomial}, math.sqrt(variances[sum(powers) - 1] * multinomial)

    return [feature(powers) for powers in chosen]


def _at_equilibrium(equation: Expansion, variables: int, table: Table, state: str) -> Expansion:
    """The equation, which must vanish at the origin, with any rounding error there removed."""
    origin = (0,) * variables
    plain = equation.get(None, Polynomial(variables))
    cosines = sum(part.terms.get(origin, 0.0) for atom, part in equation.items() if atom and atom.function == "cos")
    value = plain.terms.get(origin, 0.0) + cosines
    sizes = [abs(c) for part in equation.values() for powers, c in part.terms.items() if sum(powers) <= 1]
    if abs(value) > 1e-14 * max(sizes, default=0.0):
        raise table.error(
            state,
            f"is {value:g} where all states and inputs are 0, so the origin is no equilibrium. "
            "Measure the states and inputs from the point that you want to hold.",
        )
    return {**equation, None: Polynomial(variables, {**plain.terms, origin: -cosines})}
