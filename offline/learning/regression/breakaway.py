"""Allows for friction at rest, where logs show dry friction that the prior lacks.

Logs show the friction in motion. At rest it is commonly up to twice that, and there it sets the ultimate bound. The
excess is stated as `ripple`, on the input that acts most in that equation.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from offline.learning.regression.misfit import Candidate
from offline.polynomial import Array
from offline.problems.changes import inline_table
from offline.problems.model import Model
from offline.problems.problem import Problem

BREAKAWAY = 2.0  # times the friction in motion


def dry_friction(model: Model, velocity: int) -> Array:
    """Its size in each equation, at the equilibrium and while that velocity is not 0."""
    n = len(model.states)
    forth, back = model.mean(model.operating_point[:n] + np.outer([1e-9, -1e-9], np.eye(n)[velocity]))
    return np.abs(forth - back) / 2


def advice(problem: Problem, state: str, lacking: Mapping[Candidate, float]) -> str:
    """Empty where `with_breakaway` would change nothing."""
    hardware = with_breakaway(problem, state, lacking).hardware
    if hardware is None or hardware is problem.hardware:
        return ""
    return (
        "Friction at rest can be twice that in motion, which these logs cannot show. "
        f"Set `ripple = {inline_table(hardware.ripple)}` in [hardware]."
    )


def with_breakaway(problem: Problem, state: str, lacking: Mapping[Candidate, float]) -> Problem:
    """`lacking` are the terms of that state's equation, with their coefficients."""
    model, hardware = problem.model, problem.hardware
    friction = sum(abs(size) for term, size in lacking.items() if term.atom and term.atom.function == "sign")
    if not (friction and hardware) or problem.synthesis.input_as_state:
        return problem
    gains = np.abs(model.linearization()[1][model.states.index(state)])
    if not gains.any():
        return problem
    name, needed = model.inputs[gains.argmax()], float(f"{(BREAKAWAY - 1) * friction / gains.max():.2g}")
    more = needed - hardware.ripple.get(name, 0.0)
    if more <= 0:
        return problem
    errors = {**hardware.input_error, name: hardware.input_error.get(name, 0.0) + more}
    return replace(problem, hardware=replace(hardware, ripple={**hardware.ripple, name: needed}, input_error=errors))
