"""New priors from data: wide enough for what was seen, or the likeliest."""

import dataclasses
from collections.abc import Iterable, Mapping

import numpy as np
from scipy.optimize import minimize

from offline.learning.fitting import LogSource, fit
from offline.learning.gp import log_evidence, rms
from offline.learning.misfit import Candidate
from offline.learning.periodic import with_atom
from offline.learning.regression import Regression
from offline.learning.result import EquationFit, Fit
from offline.polynomial import Array, Polynomial
from offline.problems.model import Model, Posterior, confidence_radius
from offline.problems.problem import Prior, Problem


def widen_prior(problem: Problem, fitted: Fit) -> Problem:
    """The problem with a prior that holds what `fitted` saw: no deviation shrinks, and lacking terms are added.

    Fit again with it, and look at `refuted` again: no widening mends logs that contradict each other.
    """
    for equation in fitted.equations:
        if regression := equation._regression:
            problem = _rescaled(problem, equation, _likeliest_scales(problem, equation, regression, lowest=1.0))
            windows, enough = regression.rows.windows, 0.1 * regression.rows.negligible
            for term, size in regression.lacking.items():
                if rms(size * windows.average(term)) > enough:
                    problem = _with_term(problem, fitted, equation.state, term, 2 * abs(size))
    return problem


def fit_prior(problem: Problem, logs: LogSource | Iterable[LogSource]) -> Problem:
    """The problem with the kernel variances and term deviations of the highest marginal likelihood.

    None falls below a tenth of the deviation given: that one log did not show a term is little proof of its absence.
    """
    for equation in fit(problem, logs).equations:
        if regression := equation._regression:
            problem = _rescaled(problem, equation, _likeliest_scales(problem, equation, regression, lowest=0.1))
    return problem


def _posterior_of(model: Model, state: str) -> Posterior:
    return next(posterior for posterior in model.unknown if model.states[posterior.state] == state)


def _groups(problem: Problem, state: str) -> list[int | str]:
    """For each feature, the number in the file that sets its deviation: a degree of the kernel, or a term."""
    prior, terms = _posterior_of(problem.model, state), problem.priors[state].terms
    return [*(feature.degree for feature in prior.features[: len(prior.features) - len(terms)]), *terms]


def _fitted_columns(problem: Problem, equation: EquationFit) -> list[int]:
    """Where each of the problem's features is in the fit, which may have read an angle as its sine."""
    names, prior = [term.name for term in equation.terms], _posterior_of(problem.model, equation.state)
    found = []
    for name, feature in zip(prior.names, prior.features, strict=True):
        twins = [other for other, same in zip(prior.names, prior.features, strict=True) if same == feature]
        found.append(next(names.index(option) for option in (name, *twins, f"sin({name})") if option in names))
    return found


def _likeliest_scales(problem: Problem, equation: EquationFit, regression: Regression, lowest: float) -> Array:
    """A factor on each feature's deviation, the same throughout a group."""
    groups, columns = _groups(problem, equation.state), _fitted_columns(problem, equation)
    fitted = np.array([term.prior_deviation for term in equation.terms])[columns]
    design = regression.design[:, columns] * np.diag(_posterior_of(problem.model, equation.state).factor) / fitted
    member = np.array([[group == other for other in dict.fromkeys(groups)] for group in groups], dtype=float)

    targets, variance = regression.targets, regression.variance
    if lowest >= 1 and regression.lacking:  # those get terms of their own, so the others need not stand in for them
        for term, size in regression.lacking.items():
            targets = targets - size * regression.rows.windows.average(term)[regression.kept] * regression.weight
        variance *= min(regression.noise / regression.residual, 1) ** 2

    def scaled(logs: Array) -> Array:
        return np.hstack([design * np.exp(member @ logs), regression.drift_design])

    def cost(logs: Array) -> tuple[float, Array]:
        value, gradient = log_evidence(scaled(logs), targets, variance)
        return -value, -gradient[: len(groups)] @ member

    count = member.shape[1]
    logs = minimize(cost, np.zeros(count), jac=True, method="L-BFGS-B", bounds=[(np.log(lowest), 20)] * count).x
    if lowest >= 1:
        # The likeliest prior has the data at one deviation a term. Leave room for what later logs may show.
        logs += np.log(2) * (logs > 0.05)
    return np.exp(member @ logs)


def _rescaled(problem: Problem, equation: EquationFit, scales: Array) -> Problem:
    state = equation.state
    old, table = _posterior_of(problem.model, state), problem.priors[state]
    scale = dict(zip(_groups(problem, state), scales.tolist(), strict=True))
    variances = tuple(variance * scale.get(degree, 1.0) ** 2 for degree, variance in enumerate(table.variances, 1))
    terms = {name: deviation * scale[name] for name, deviation in table.terms.items()}
    new = dataclasses.replace(old, factor=old.factor * scales)
    return _replaced(problem, problem.model, new, {state: Prior(variances, terms, table.noise_variance)})


def _with_term(problem: Problem, fitted: Fit, state: str, term: Candidate, deviation: float) -> Problem:
    atom, plain = term.atom, len(problem.model.states) + len(problem.model.inputs)
    if term.polynomial.powers[:, plain:].any():
        atom = fitted.model.atoms[int(term.polynomial.powers[0, plain:].argmax())]
    if atom:
        model, variable = with_atom(problem.model, atom)
        feature = Polynomial.variable(model.known[0].variables, variable)
    else:
        model, count = problem.model, problem.model.known[0].variables
        feature = Polynomial(count, {powers[:count]: 1.0 for powers in term.polynomial.terms})
    old, table, settings = _posterior_of(model, state), problem.priors[state], problem.synthesis
    if feature in old.features:
        return problem
    new = dataclasses.replace(
        old,
        names=(*old.names, term.name),
        features=(*old.features, feature),
        mean=np.append(old.mean, 0.0),
        factor=np.diag([*np.diag(old.factor), deviation]),
        eta=settings.eta or confidence_radius(len(old.names) + 1, settings.confidence, len(model.unknown)),
    )
    return _replaced(
        problem, model, new, {state: dataclasses.replace(table, terms={**table.terms, term.name: deviation})}
    )


def _replaced(problem: Problem, model: Model, new: Posterior, tables: Mapping[str, Prior]) -> Problem:
    unknown = tuple(new if old.state == new.state else old for old in model.unknown)
    return dataclasses.replace(
        problem, model=dataclasses.replace(model, unknown=unknown), priors={**problem.priors, **tables}
    )
