"""Logs of a QUBE-Servo and of DFKI's double pendulum. They are not ours to ship, so these tests skip without them."""

import math
from pathlib import Path

import numpy as np
import pytest

import offline
from offline import region
from offline.learning.bench.least_bounds import least_bounds
from offline.learning.bench.remainder import smoothed
from offline.learning.signals.contacts import without_rows
from offline.learning.signals.motion import prepare
from offline.logfiles import read_log

REAL = Path(__file__).parents[4] / "shared" / "real"

pytestmark = [pytest.mark.slow, pytest.mark.skipif(not REAL.is_dir(), reason="the logs are not beside the repository")]


@pytest.mark.parametrize(
    ("file", "angles", "degrees"), [("qube/qube.toml", [2], 10), ("double-pendulum/double.toml", [0, 2], 15)]
)
def test_the_unchanged_files_end_in_a_certificate(file, angles, degrees):
    certificate = offline.synthesize(offline.load_problem(REAL / file), sorted((REAL / file).parent.glob("*.csv")))
    starts = np.abs(offline.recovery(certificate)[angles]).min(axis=1)
    assert np.all(starts >= math.radians(degrees))
    assert np.all(np.abs(region.inner_set(certificate)[angles]).max(axis=1) < starts)


def test_a_model_of_three_logs_holds_the_fourth():
    """At every sample after the hand has let go, unless the rod is quicker than it can be within its limits."""
    problem = offline.load_problem(REAL / "qube/qube.toml")
    *logs, fourth = (read_log(path, problem) for path in sorted(REAL.glob("qube/*.csv")))
    fitted = offline.fit(problem, logs)
    hardware, layout = fitted.trusted(problem).hardware, fitted._layout
    half_steps = math.pi / 2048 * np.array([1, 0, 1, 0])
    log = smoothed(without_rows(prepare(fourth, layout), [np.array([0, 300])]), 0, layout, fitted.model, half_steps)
    errors = half_steps + [hardware.varying_error.get(name, 0.0) for name in problem.states]
    allowed, counts = np.append(errors, hardware.input_error["volts"]), np.abs(log.left.states[:, 3]) < 3.13
    needed = least_bounds([log], [log.chain.counts & counts], layout, fitted.model, allowed, np.array([10.0]))
    assert np.all(np.append(needed.errors, needed.pushes) <= 1.01 * allowed)
    assert needed.zeros[2] <= hardware.state_offset["tilt"]
