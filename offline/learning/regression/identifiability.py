"""Says in words what the logs cannot tell."""

import numpy as np

from offline.learning.gp import rms, solve
from offline.learning.regression.equation import Regression
from offline.learning.signals.motion import Layout
from offline.polynomial import Array, Polynomial
from offline.problems.model import Posterior


def unidentified(regression: Regression, layout: Layout, prior: Posterior) -> list[str]:
    state = layout.states[prior.state]
    factor = solve(regression.design, regression.targets, regression.variance)[1]
    covariance = factor @ factor.T
    left = np.sqrt(np.diag(covariance))  # of the prior's deviation
    messages = [_tied_input(regression, layout, prior, index) for index in range(len(layout.model.inputs))]
    alike = np.triu(np.abs(covariance) > 0.98 * np.outer(left, left), 1) & (np.maximum.outer(left, left) > 0.4)
    if pairs := [f"{prior.names[a]} from {prior.names[b]}" for a, b in np.argwhere(alike)]:
        messages.append(f"In {state}', the logs cannot tell {listed(pairs)}: they are collinear.")
    if left.min() > 0.9:
        messages.append(
            f"The logs say almost nothing about {state}': the noise of {regression.residual:.2g} drowns every term. "
            "Record larger motions. For another program's log, check the units (degrees?) under [log]."
        )
    elif unseen := [name for name, share in zip(prior.names, left, strict=True) if share > 0.7]:
        messages.append(f"In {state}', the logs say little about {listed(unseen)}: the prior still decides there.")
    return [message for message in messages if message]


def _tied_input(regression: Regression, layout: Layout, prior: Posterior, index: int) -> str:
    """An input's gain shows only in the part of the input that the state does not predict."""
    model, windows, kept = layout.model, regression.rows.windows, regression.kept
    name, column, known = model.inputs[index], len(layout.states) + index, model.known[prior.state]

    def averaged(polynomial: Polynomial) -> Array:
        return windows.average(polynomial)[kept] * regression.weight

    def typical_gain(polynomial: Polynomial) -> float:
        return rms(windows.average(polynomial.derivative(column))[kept])

    gains = [typical_gain(f) * prior.factor[j, j] for j, f in enumerate(prior.features) if f.powers[:, column].any()]
    gain = max([typical_gain(known), *gains])
    applied = averaged(Polynomial.variable(known.variables, column))
    if not gain:
        return ""
    if not applied.any():
        return f"{name} is 0 throughout, so the logs say nothing of its gain. Record a run in which it varies."
    free = {
        label: regression.design[:, j]
        for j, (label, feature) in enumerate(zip(prior.names, prior.features, strict=True))
        if not feature.powers[:, column].any()
    }
    labels = [*model.states, *model.inputs, *(atom.format(model.states) for atom in model.atoms)]
    for term in (Polynomial(known.variables, {powers: 1.0}) for powers in known.terms if not powers[column]):
        free[term.format(labels)] = averaged(term)
    free = {label: values / np.linalg.norm(values) for label, values in free.items() if values.any()}
    if not free:
        return ""
    others = np.column_stack(list(free.values()))
    own = applied - others @ np.linalg.lstsq(others, applied)[0]
    if rms(own) > 0.05 * rms(applied) or np.sqrt(regression.variance) < 0.15 * gain * np.linalg.norm(own):
        return ""
    twin = list(free)[int(np.abs(applied @ others).argmax())]
    return (
        f"The input gain of {name} and the term {twin} (gravity, a spring or drag) cannot be told apart in "
        f"{layout.states[prior.state]}': {name} is nearly a function of the state, and only "
        f"{rms(own) / rms(applied):.1%} of it varies on its own. Record a free swing, or add a test signal."
    )


def listed(names: list[str], most: int = 6) -> str:
    shown = ", ".join(names[:most])
    return f"{shown} and {len(names) - most} more" if len(names) > most else shown
