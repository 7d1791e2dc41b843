"""What the rig file leads one to expect of the machine at rest."""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hil.bringup.layout import Layout
from hil.bringup.nudging import MOST_EFFORT
from offline.polynomial import Array
from offline.problems.hardware import encoders
from offline.problems.problem import Problem

ANGLE_TOLERANCE = math.radians(1.5)
_TRIAL_ANGLES = np.array([0.3, 1.1, 2.0])
_TRIAL_STEP = 1e-4
_FURTHEST_BALANCE = 0.1  # radians from a pose, for that to count as where the model hangs


@dataclass(frozen=True, eq=False)
class Expectation:
    """Arrays are indexed by the physical states and inputs."""

    problem: Problem
    layout: Layout
    centre: Array  # the equilibrium
    holding_inputs: Array
    stiffness: Array  # A there
    gains: Array  # B there

    def topples(self, coordinate: int) -> bool:
        """An angle that falls away from the equilibrium."""
        return coordinate in self.layout.angles and self.stiffness[self.layout.equation(coordinate), coordinate] > 0

    def knows_hanging(self, angle: int) -> bool:
        """Whether the angle's equation repeats with each turn, and so claims to hold all the way round."""
        unit, row = np.eye(len(self.centre))[angle], self.layout.equation(angle)
        states = self.centre + np.outer(_TRIAL_ANGLES, unit)
        return bool(np.allclose(self._mean(states)[:, row], self._mean(states + math.tau * unit)[:, row], rtol=1e-6))

    @cached_property
    def hanging(self) -> Array:
        """The equilibrium, with each angle as it is with the motor off. The second link of an arm hangs straight."""
        angles = sorted(self.layout.angles)
        each_alone = self.centre + [math.pi * self.topples(i) for i in range(len(self.centre))]
        if not (angles and all(self.knows_hanging(i) for i in angles)):
            return each_alone
        candidates = [dict.fromkeys((self.centre[i] + math.pi, self.centre[i], math.pi, 0.0)) for i in angles]
        for choice in itertools.product(*candidates):
            pose = self.centre.copy()
            pose[angles] = choice
            if self._swings_back(pose, angles):
                return pose
        return each_alone

    def _swings_back(self, pose: Array, angles: list[int]) -> bool:
        rows, steps = [self.layout.equation(i) for i in angles], _TRIAL_STEP * np.eye(len(pose))[angles]
        above, below = self._mean(pose + steps)[:, rows], self._mean(pose - steps)[:, rows]
        pull = (above - below) / (2 * _TRIAL_STEP)
        if not np.isfinite(pull).all() or np.linalg.eigvals(pull).real.max() >= 0:
            return False
        return bool(np.abs(np.linalg.solve(pull.T, (above + below)[0] / 2)).max() < _FURTHEST_BALANCE)

    def is_far(self, rest: Array, angle: int) -> bool:
        return bool(abs(self.layout.from_rest(rest, self.centre)[angle]) > math.pi / 2)

    def falls_to_hang(self, state: int) -> bool:
        return bool(self.hanging[state] != self.centre[state])

    @property
    def may_hang(self) -> bool:
        """Whether the machine hangs from a pivot with its motor off, where a nudge does no harm."""
        return bool((self.hanging != self.centre).any()) and self.may_nudge

    @property
    def may_nudge(self) -> bool:
        """Whether it stays where it is with no input, and can be pushed both ways from there."""
        if getattr(self.problem.exploration, "from_rest", None) is False or not self.layout.input_reach.all():
            return False
        return bool((self.hanging != self.centre).any() or not self.holding_inputs.any())

    def gain_at(self, states: Array, input_index: int) -> tuple[Array, Array]:
        """Each equation's gain for one input at these states, and how far the prior lets it be off."""
        amount = 0.1 * self.layout.input_reach[input_index]
        inputs = np.outer([0.0, amount, -amount], np.eye(len(self.layout.inputs))[input_index])
        at = np.tile(states, (3, 1))
        mean, square = self._mean(at, inputs), self._bound(at, inputs) ** 2
        # The bound's square is quadratic in the input, and its second difference is the gain's share.
        doubt = np.sqrt(np.maximum((square[1] + square[2]) / 2 - square[0], 0.0))
        return (mean[1] - mean[2]) / (2 * amount), doubt / amount

    def zero_tolerance(self, coordinate: int, base: float = ANGLE_TOLERANCE) -> float:
        """`base`, an encoder's step, and the bias that the prior allows."""
        row = self.layout.equation(coordinate)
        stiffness = abs(self.stiffness[row, coordinate])
        bias = self._bound(self.centre[None])[0, row] / stiffness if stiffness else 0.0
        return float(base + self.layout.steps.get(coordinate, 0.0) + bias)

    @property
    def pulse_s(self) -> float:
        """About a tenth of the machine's own period, so that its inertia shows most."""
        rates = np.linalg.eigvals(self.stiffness)
        fastest = max(rates.real.max(), np.abs(rates.imag).max(), 1e-9)
        return float(min(max(0.7 / fastest, 16 / self.layout.rate_hz), 0.35))

    def first_nudge(self, input_index: int) -> float:
        """An eighth of the input that should swing the machine as far as is meant."""
        layout = self.layout
        moves = np.abs(self.gains[:, input_index]) * self.pulse_s
        for position, velocity in layout.velocities.items():
            moves[position] = moves[velocity] * self.pulse_s
        enough = 1 / max(np.max(moves / layout.allowances()), 1e-300)
        return float(min(MOST_EFFORT * layout.input_reach[input_index], enough) / 8)

    def _arguments(self, states: Array, inputs: Array | None) -> tuple[Array, Array | None]:
        inputs = np.zeros((len(states), len(self.layout.inputs))) if inputs is None else inputs
        return (np.hstack([states, inputs]), None) if self.problem.synthesis.input_as_state else (states, inputs)

    def _mean(self, states: Array, inputs: Array | None = None) -> Array:
        return self.problem.model.mean(*self._arguments(states, inputs))[:, : len(self.stiffness)]

    def _bound(self, states: Array, inputs: Array | None = None) -> Array:
        return self.problem.model.bound(*self._arguments(states, inputs))[:, : len(self.stiffness)]


def expect(problem: Problem) -> Expectation:
    assert problem.hardware
    model, n = problem.model, len(problem.states)
    a, b = model.linearization()
    point = getattr(model, "operating_point", np.zeros(n + len(problem.inputs)))
    centre, holding_inputs = point[:n], point[n : n + len(problem.inputs)]
    velocities = {i: j for i in range(n) for j in range(n) if i != j and j == model.rate_state(i)}
    layout = Layout(
        states=problem.states,
        inputs=problem.inputs,
        rate_hz=problem.hardware.rate_hz,
        angles=frozenset(problem.states.index(name) for name in problem.angles),
        # In a chain of three integrators the middle state is a rate, so the top one is left as a coordinate.
        velocities={i: j for i, j in velocities.items() if i not in velocities.values()},
        steps={encoder.position: encoder.step for encoder in encoders(problem)},
        reach=np.abs(problem.limits_of(problem.states) - centre[:, None]).min(axis=1),
        input_reach=np.abs(problem.limits_of(problem.inputs)).min(axis=1),
        coupled=a[:n, :n] != 0,
    )
    return Expectation(
        problem, layout, centre, holding_inputs, a[:n, :n], a[:n, n:] if problem.synthesis.input_as_state else b
    )
