"""Refuses a problem for which a proof would have to ignore a part of the file, or could not be afforded.

Reading a file does not ask this: such a file still opens, and its logs can be fitted.
"""

import math

import numpy as np

from offline.errors import InputError
from offline.problems.atoms import Formula
from offline.problems.expression import Call, calls_in, fold
from offline.problems.hardware import Hardware
from offline.problems.problem import Problem

MAX_OPERATIONS = 5_000
MAX_NESTED_FUNCTIONS = 8
_MOST_TURNS = 2  # of a position that a command moves directly, as a servo's is
# A wrong figure here makes every reading or every tick wrong, and no bound in the proof stands for that.
_EXACT_KEYS = ("rate_hz", "encoder_counts", "travel_per_turn", "encoder_zero", "step")


def require_provable(problem: Problem) -> None:
    _require_small_equations(problem)
    _require_finite_slopes(problem)
    if problem.hardware is None:
        return
    if not problem.inputs:
        raise InputError(
            f"{problem.source}: [hardware]: cannot be covered, as there are no `inputs`: a control law that is "
            "written into the equations would be proven as continuous, with no sampling or delay. For a controller "
            "of your own, name what it sets in `inputs`. Then write its law under [controller] to prove it, or run "
            "it behind the safety filter. For a proof of the continuous loop alone, remove [hardware]."
        )
    _require_exact_sensors(problem)
    _require_encoders_on_positions(problem)
    _require_strong_drivers(problem, problem.hardware)


def _require_small_equations(problem: Problem) -> None:
    equations = problem.model.equations
    if equations is None:
        return
    trees = [equations.tree(atom.text) for atom in problem.model.atoms if isinstance(atom, Formula)]

    def nesting(node: Call, inner: list[int]) -> int:
        return max(inner) + node.function.isidentifier()

    if (deepest := max(fold(trees, lambda _: 0, nesting), default=0)) > MAX_NESTED_FUNCTIONS:
        raise InputError(
            f"{problem.source}: with the definitions filled in, functions are nested {deepest} deep in the equations, "
            f"and the limit for a proof is {MAX_NESTED_FUNCTIONS}. Replace the inner ones by a simpler expression."
        )
    if (count := len(calls_in(trees))) > MAX_OPERATIONS:
        raise InputError(
            f"{problem.source}: the equations and their definitions have {count:,} operations, and the limit for a "
            f"proof is {MAX_OPERATIONS:,}. Simplify them."
        )


def _require_finite_slopes(problem: Problem) -> None:
    if not np.isfinite(np.hstack(problem.model.linearization())).all():
        raise InputError(
            f"{problem.source}: the equations have no finite slope at the equilibrium. Check for a huge value, or a "
            "root or log of 0 or less beside it."
        )


def _require_exact_sensors(problem: Problem) -> None:
    for place, names in problem.doubted_keys.items():
        if place[0] == "hardware" and (place[1] in _EXACT_KEYS or (place[1] == "motor" and place[-1] in _EXACT_KEYS)):
            raise InputError(
                f"{problem.source}: [hardware] {'.'.join(place[1:])}: depends on {', '.join(names)}, which has a "
                "tolerance, and the proof takes this figure as exact. Measure it and write the number, or remove "
                "that tolerance."
            )


def doubtful_encoders(problem: Problem) -> list[str]:
    """The states with an encoder that may be speeds: a motor's speed and a servo's angle can have the same equation."""
    model, hardware, n = problem.model, problem.hardware, len(problem.states)
    slopes, rates, found = np.hstack(model.linearization()), [model.rate_state(i) for i in range(n)], []
    for i, name in enumerate(problem.states):
        if hardware and name in hardware.encoder_counts and name not in problem.angles and rates[i] is None:
            is_driven = slopes[i, i] or slopes[i, n:].any()
            if i in rates or (is_driven and name not in hardware.travel_per_turn):
                found.append(name)
    return found


def _require_encoders_on_positions(problem: Problem) -> None:
    """A doubtful state is a speed if it is a position's rate, shares a force with such a rate, or spans many turns."""
    model, n = problem.model, len(problem.states)
    positions = {j: name for i, name in enumerate(problem.states) if (j := model.rate_state(i)) is not None}
    drives = np.hstack(model.linearization())[:, n:] != 0
    forces = drives[list(positions)].any(axis=0)
    for name in doubtful_encoders(problem):
        i = problem.states.index(name)
        sizes = [abs(end) for end in (model.operating_point[i], *problem.limits.get(name, ())) if math.isfinite(end)]
        if i in positions:
            fix = f"It is the rate of {positions[i]}: name the encoder on that, and the observer estimates {name}."
        elif (drives[i] & forces).any() or max(sizes) > _MOST_TURNS * math.tau:
            fix = (
                f'Add the position as a state whose equation is "{name}", and name the encoder on that; or bound the '
                f"error of the speed that you compute from the counts, as `state_error`. If {name} is a position after "
                "all, say so by giving its travel_per_turn."
            )
        else:
            continue
        raise InputError(
            f"{problem.source}: [hardware] encoder_counts.{name}: an encoder counts a position, and {name} moves as a "
            f"speed does. {fix}"
        )


def _require_strong_drivers(problem: Problem, hardware: Hardware) -> None:
    for name, scale in hardware.input_scale.items():
        if scale < max(map(abs, problem.limits_of([name])[0])):
            raise InputError(
                f"{problem.source}: [hardware] input_scale: the driver's full command gives {name} = {scale:g}, and "
                f"the proof would count on more. Keep [limits] {name} within that."
            )
