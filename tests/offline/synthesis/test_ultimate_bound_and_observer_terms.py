"""What the search knows of the ultimate bound and of the model's bends, against closed forms."""

import math

import numpy as np
import pytest

import offline
from offline.polynomial import Polynomial
from offline.synthesis.designs.design import Design, chart_for
from offline.synthesis.designs.setting import make_setting
from offline.synthesis.search.ultimate_bound import SMALL_BOUND, bound_cost, bound_cost_slopes


def carriage(friction, spring=2.0):
    """Overdamped, so it sticks where the controller's spring equals the friction: at `friction / (2 * spring)`."""
    problem = offline.make_problem(
        model={"x": "v", "v": f"2*u - {friction}*sign(v)"},
        inputs=["u"],
        limits={"u": 9, "x": 1},
        hardware={"rate_hz": 1000},
    )
    setting, lyapunov = make_setting(problem, problem.model), Polynomial(2, {(2, 0): 1.0, (0, 2): 1.0})
    return Design(chart_for(setting, lyapunov, 1.0), lyapunov, (Polynomial.linear([-spring, -6.0]),), 1.0)


def test_a_large_offset_costs_as_its_logarithm():
    reach = np.array([0.1, 100])
    weight = (bound_cost(carriage(0.6), reach) - bound_cost(carriage(0.3), reach)) / math.log(2)
    by_gain, by_reach = bound_cost_slopes(carriage(0.3), reach)
    assert weight > 0.1
    assert by_gain[0] == pytest.approx([weight / 2, 0], abs=0.01)
    assert by_reach == pytest.approx([-weight, 0], abs=0.01)


def test_a_small_offset_costs_nothing_and_an_unstable_loop_most():
    reach = np.array([4 * 0.3 / (2 * 2) / SMALL_BOUND, 100])
    assert bound_cost(carriage(0.3), reach) < 1e-4
    assert bound_cost(carriage(0.3, spring=-2.0), reach) > bound_cost(carriage(0.3), reach / 1000) > 1


def test_the_observer_foresees_the_cubic_term_of_a_sine():
    problem = offline.make_problem(
        model={"theta": "omega", "omega": "15*sin(theta) + 3*torque"},
        inputs=["torque"],
        limits={"torque": 3, "theta": "45 deg"},
        synthesis={"lyapunov_degree": 2, "controller_degree": 1, "iterations": 5},
        hardware={"rate_hz": 100, "encoder_counts": {"theta": 16384}},
    )
    foreseen = offline.synthesize(problem).sampling.observer.nonlinear[1]
    assert foreseen([0.4, 0, 0]) == pytest.approx(15 * (math.sin(0.4) - 0.4) / 100, rel=0.05)
