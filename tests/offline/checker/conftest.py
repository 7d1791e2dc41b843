"""Small certificates of each kind. Two steps of the search are enough for a proof to check."""

import pytest

import offline
from tests.offline.checker.tampering import RELEASED


def certify(lyapunov_degree, hardware=None, **options):
    problem = offline.make_problem(
        states=["theta", "omega"],
        inputs=["torque"],
        angles=["theta"],
        parameters={"gravity": 15, "gain": 3},
        tolerances={"gravity": "2%", "gain": "2%"},
        model={"theta": "omega", "omega": "gravity*sin(theta) + gain*torque"},
        limits={"torque": 2, "theta": "45 deg"},
        synthesis={"iterations": 2, "lyapunov_degree": lyapunov_degree, "controller_degree": 1, **options},
        **({"hardware": hardware} if hardware else {}),
    )
    return offline.synthesize(problem)


@pytest.fixture(scope="session")
def shifted():
    """V is of the state plus a share of the observer's error. Only released versions searched for such a proof."""
    certificate = offline.load_certificate(RELEASED / "shifted.json")
    assert certificate.proof["shift"]
    return certificate


@pytest.fixture(scope="session")
def quartic():
    certificate = certify(4, {"rate_hz": 50, "encoder_counts": {"theta": 4096}, "input_error": {"torque": 0.01}})
    assert certificate.lyapunov.degree == 4
    return certificate


@pytest.fixture(scope="session")
def saturating():
    hardware = {"rate_hz": 100, "delay_ticks": 1, "encoder_counts": {"theta": 2048}, "input_error": {"torque": 0.2}}
    return certify(4, hardware, iterations=6)


@pytest.fixture(scope="session")
def lagging():
    return certify(2, {"rate_hz": 100, "encoder_counts": {"theta": 8192}, "lag": {"torque": 0.015}})


@pytest.fixture(scope="session")
def rate_limited():
    """The controller is continuous, and sets the input's rate."""
    return certify(2, input_as_state=True)


@pytest.fixture(scope="session")
def uncertain():
    """The least that has an input and an unknown term."""
    problem = offline.make_problem(
        inputs=["u"],
        model={"x": "x + u"},
        unknown={"x": {"variances": [0.001]}},
        limits={"u": 1},
        synthesis={"iterations": 1, "lyapunov_degree": 2, "controller_degree": 1},
    )
    return offline.synthesize(problem)
