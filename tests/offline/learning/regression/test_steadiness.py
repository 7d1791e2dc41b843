"""Small changes in a log make small changes in the confidence interval, and one above the prior's is explained."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import offline
from tests.offline.learning.simulated import swing, swing_problem


def deviations(time, states, u, rows):
    log = offline.Log(time[rows], {name: values[rows] for name, values in states.items()}, {"u": u[rows]})
    fitted = offline.fit(swing_problem({}), log)
    assert not fitted.refuted
    return np.array([term.deviation for term in fitted.equations[0].terms])


@pytest.mark.parametrize("has_velocity", [True, False])
def test_no_first_row_decides_the_band_of_a_clean_log(has_velocity):
    time, angle, speed, u = (np.round(column, 5) for column in swing(seconds=3))
    states = {"theta": angle - math.pi, **({"omega": speed} if has_velocity else {})}
    found = np.array([deviations(time, states, u, slice(first, None)) for first in range(8)])
    assert np.all(found.max(axis=0) < 1.25 * found.min(axis=0))


@settings(max_examples=12, deadline=None, derandomize=True)
@given(
    rate_hz=st.sampled_from([50, 100, 200]),
    amplitude=st.sampled_from([0.4, 0.8, 1.6]),
    noise=st.sampled_from([1e-5, 1e-4, 1e-3, 3e-3]),
    cut=st.tuples(st.integers(0, 3), st.integers(1, 3)),
    seed=st.integers(0, 99),
)
def test_a_few_rows_less_or_a_little_more_noise_change_the_band_little(rate_hz, amplitude, noise, cut, seed):
    time, angle, _, u = swing(amplitude=amplitude, rate_hz=rate_hz)
    first, second = np.random.default_rng(seed).normal(0, noise, (2, len(time)))
    whole = deviations(time, {"theta": angle + first - math.pi}, u, slice(None))
    changed = deviations(time, {"theta": angle + first + 0.05 * second - math.pi}, u, slice(cut[0], -cut[1]))
    assert np.all(np.abs(np.log(changed / whole)) < math.log(1.4))


def test_a_deviation_above_the_priors_is_explained():
    time, angle, _, u = swing(seconds=20, push=0, drag=0.02)
    through_a_lens = angle + 0.03 * angle**2 - 0.04 * angle**3
    problem = swing_problem({}, {"sin(theta)": 6, "omega": 0.02})
    fitted = offline.fit(problem, offline.Log(time, {"theta": through_a_lens - math.pi}, {"u": u}))
    assert fitted.equations[0].terms[1].deviation > 0.02
    assert any("omega is above the prior's, because" in note for note in fitted.notes)
