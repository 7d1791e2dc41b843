"""What the rig file leads one to expect of the machine at rest."""

import math
from dataclasses import dataclass

import numpy as np

from offline.polynomial import Array
from offline.problems.hardware import encoders
from offline.problems.problem import Problem


@dataclass(frozen=True, eq=False)
class Expectation:
    """Arrays are indexed by the physical states and inputs."""

    problem: Problem
    stiffness: Array  # A at the origin
    gains: Array  # B at the origin
    velocities: dict[int, int]  # position: the state that is its rate
    steps: dict[int, float]  # of each encoder
    reach: Array  # to each state's nearer limit; infinite for none

    @property
    def coordinates(self) -> list[int]:
        """The states that are not another's rate. Each has a sensor, a zero and one equation that moves it."""
        return [i for i in range(len(self.stiffness)) if i not in self.velocities.values()]

    def equation(self, coordinate: int) -> int:
        return self.velocities.get(coordinate, coordinate)

    def is_angle(self, state: int) -> bool:
        return self.problem.states[state] in self.problem.angles

    def topples(self, coordinate: int) -> bool:
        """An angle that falls away from the origin, and so hangs at pi when the motor is off."""
        return self.is_angle(coordinate) and self.stiffness[self.equation(coordinate), coordinate] > 0

    def from_rest(self, states: Array, rest: Array) -> Array:
        wraps = np.array([self.is_angle(i) for i in range(len(rest))])
        return np.where(wraps, (states - rest + math.pi) % math.tau - math.pi, states - rest)

    def gain_at(self, states: Array, input_index: int) -> tuple[Array, Array]:
        """Each equation's gain for one input at these states, and how far the prior lets it be off."""
        problem, n = self.problem, len(states)
        amount = 0.1 * min(np.abs(problem.limits_of(problem.inputs)[input_index]))
        inputs = np.outer([0.0, amount], np.eye(len(problem.inputs))[input_index])
        x = np.tile(states, (2, 1))
        x, u = (np.hstack([x, inputs]), None) if problem.synthesis.input_as_state else (x, inputs)
        doubt, variables = np.zeros(n), problem.model.variables(x, u)
        for posterior in problem.model.unknown:
            change = np.diff(posterior.feature_values(variables), axis=0) @ posterior.factor
            doubt[posterior.state] = posterior.eta * np.linalg.norm(change)
        return np.diff(problem.model.mean(x, u), axis=0)[0, :n] / amount, doubt / amount

    def knows_hanging(self, angle: int) -> bool:
        """Whether `[model]` has a sine or cosine of this angle, and so claims to hold all the way round."""
        model = self.problem.model
        first = len(model.states) + len(model.inputs)
        return any(
            atom.function != "sign"
            and atom.weights[angle]
            and any(known.powers[:, first + k].any() for known in model.known)
            for k, atom in enumerate(model.atoms)
        )


def expect(problem: Problem) -> Expectation:
    model, n = problem.model, len(problem.states)
    a, b = model.linearization()
    velocities = {i: j for i in range(n) for j in range(n) if i != j and j == model.rate_state(i)}
    return Expectation(
        problem=problem,
        stiffness=a[:n, :n],
        gains=a[:n, n:] if problem.synthesis.input_as_state else b,
        # In a chain of three integrators the middle state is a rate, so the top one is left as a coordinate.
        velocities={i: j for i, j in velocities.items() if i not in velocities.values()},
        steps={encoder.position: encoder.step for encoder in encoders(problem)},
        reach=np.abs(problem.limits_of(problem.states)).min(axis=1),
    )
