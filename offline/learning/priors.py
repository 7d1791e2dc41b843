"""New priors from data: wide enough for what was seen, or the likeliest."""

import dataclasses
from collections.abc import Hashable, Iterable, Sequence

import numpy as np
from scipy.optimize import minimize

from offline.learning.fitting import LogSource, fit
from offline.learning.gp import log_evidence
from offline.learning.regression.breakaway import with_breakaway
from offline.learning.regression.equation import Regression
from offline.learning.regression.linearised import prior_deviations, rejoined
from offline.learning.regression.stacking import Stack
from offline.learning.regression.terms import prior_of, replaced, with_term
from offline.learning.result import EquationFit, Fit
from offline.learning.sensed.fitting import widened
from offline.learning.sensed.instruments import is_sensed
from offline.polynomial import Array
from offline.problems.problem import Prior, Problem
from offline.problems.problem_model import with_parameters, with_risk


def widen_prior(problem: Problem, fitted: Fit) -> Problem:
    """The problem with a prior that holds what `fitted` saw: no deviation shrinks, and lacking terms are added.

    Lacking dry friction also raises `ripple` in `[hardware]`, for the friction at rest.
    Fit again with it, and look at `refuted` again: no widening fixes logs that contradict each other.
    """
    if is_sensed(problem):
        return widened(problem, fitted)
    fitted = fitted._as_filed or fitted
    problem = _likeliest(problem, fitted, lowest=1.0)
    for equation in fitted.equations:
        if regression := equation._regression:
            problem = with_breakaway(problem, equation.state, regression.large_lacking)
            for term, size in regression.large_lacking.items():
                problem = with_term(problem, equation.state, term, 2 * abs(size))
    return dataclasses.replace(problem, model=with_risk(rejoined(problem.model), problem.synthesis))


def fit_prior(problem: Problem, logs: LogSource | Iterable[LogSource]) -> Problem:
    """The problem with the tolerances, kernel variances and term deviations of the highest marginal likelihood.

    None falls below a tenth of the deviation given: that one log did not show a term is little proof of its absence.
    """
    fitted = fit(problem, logs)
    return _likeliest(problem, fitted._as_filed or fitted, lowest=0.1)


def _likeliest(problem: Problem, fitted: Fit, lowest: float) -> Problem:
    """With each deviation at least `lowest` times what it was."""
    if not fitted._blocks:
        return problem
    deviations, blocks = prior_deviations(problem.model), []
    for block in fitted._blocks:
        targets, share = _explained(block.regression, lowest)
        regression = dataclasses.replace(block.regression, targets=targets)
        blocks.append(dataclasses.replace(block, regression=regression, share=block.share / share))
    first, groups = len(deviations), list[Hashable](deviations)
    columns, ratios = list(range(first)), [1.0] * first
    with_terms = [equation for equation in fitted.equations if equation.terms]
    for equation in with_terms:
        own, own_ratios = _fitted_columns(problem, equation)
        columns += [first + column for column in own]
        ratios += own_ratios.tolist()
        groups += [(equation.state, group) for group in _groups(problem, equation.state)]
        first += len(equation.terms)
    stack = Stack.of(blocks, first)
    scales = _likeliest_scales(dataclasses.replace(stack, design=stack.design[:, columns] * ratios), groups, lowest)

    for index, parameter in enumerate(fitted.parameters):
        if not parameter.identified:  # another may stand in for it, which is no reason to trust it more
            scales[index] = max(scales[index], 1.0)
    widths = {name: deviation * scale for (name, deviation), scale in zip(deviations.items(), scales, strict=False)}
    first = len(deviations)
    for equation in with_terms:
        factors = scales[first : (first := first + len(_groups(problem, equation.state)))]
        problem = _rescaled(problem, equation.state, factors) if equation._regression else problem
    if not widths:
        return problem
    return dataclasses.replace(problem, model=with_risk(with_parameters(problem.model, widths), problem.synthesis))


def _groups(problem: Problem, state: str) -> list[int | str]:
    """For each feature, the number in the file that sets its deviation: a degree of the kernel, or a term."""
    prior, terms = prior_of(problem.model, state), problem.priors[state].terms
    return [*(feature.degree for feature in prior.features[: len(prior.features) - len(terms)]), *terms]


def _fitted_columns(problem: Problem, equation: EquationFit) -> tuple[list[int], Array]:
    """Where each of the problem's features is in the fit, which may have read an angle as its sine; and its deviation
    against the one there."""
    names, prior = [term.name for term in equation.terms], prior_of(problem.model, equation.state)
    found = []
    for name, feature in zip(prior.names, prior.features, strict=True):
        twins = [other for other, same in zip(prior.names, prior.features, strict=True) if same == feature]
        found.append(next(names.index(option) for option in (name, *twins, f"sin({name})") if option in names))
    fitted = np.array([term.prior_deviation for term in equation.terms])[found]
    return found, np.linalg.norm(prior.factor, axis=1) / fitted


def _explained(regression: Regression, lowest: float) -> tuple[Array, float]:
    """The targets that the present terms must explain, and the share of the variance that is left in them."""
    if lowest < 1 or not regression.lacking:
        return regression.targets, 1.0
    # In widening, lacking terms get weights of their own, so the others need not stand in for them.
    targets = regression.targets
    for term, size in regression.lacking.items():
        targets = targets - size * regression.rows.windows.average(term)[regression.kept] * regression.weight
    return targets, min(regression.noise / regression.residual, 1) ** 2


def _likeliest_scales(stack: Stack, groups: Sequence[Hashable], lowest: float) -> Array:
    """A factor on each weight's deviation, the same throughout a group."""
    member = np.array([[group == other for other in dict.fromkeys(groups)] for group in groups], dtype=float)

    def cost(logs: Array) -> tuple[float, Array]:
        value, gradient = log_evidence(
            np.hstack([stack.design * np.exp(member @ logs), stack.drifts]), stack.targets, 1
        )
        return -value, -gradient[: len(groups)] @ member

    count = member.shape[1]
    logs = minimize(cost, np.zeros(count), jac=True, method="L-BFGS-B", bounds=[(np.log(lowest), 20)] * count).x
    if lowest >= 1:
        # The likeliest prior has the data at one deviation a term. Leave room for what later logs may show.
        logs += np.log(2) * (logs > 0.05)
    return np.exp(member @ logs)


def _rescaled(problem: Problem, state: str, scales: Array) -> Problem:
    old, table = prior_of(problem.model, state), problem.priors[state]
    scale = dict(zip(_groups(problem, state), scales.tolist(), strict=True))
    variances = tuple(variance * scale.get(degree, 1.0) ** 2 for degree, variance in enumerate(table.variances, 1))
    terms = {name: deviation * scale[name] for name, deviation in table.terms.items()}
    new = dataclasses.replace(old, factor=old.factor * scales[:, None])
    return replaced(problem, problem.model, new, {state: Prior(variances, terms, table.noise_variance)})
