"""What a search promises beyond soundness: more freedom never costs region, and it always ends with an answer."""

import functools
import itertools
from pathlib import Path

import numpy as np
import pytest

import offline
from firmware_bridge.bundles import layout
from offline import region
from offline.synthesis import certify
from offline.synthesis.proving.reproving import proven_again
from offline.synthesis.search import degrees, progress

# The search is local, and it stops once a step gains 0.1% of the radius. Two searches of one optimum differ by this.
TOLERANCE = 0.99
STORED = Path(__file__).parents[2] / "stored" / "format-2-features"
VAN_DER_POL = {"model": {"x": "-y", "y": "x + (x^2 - 1)*y"}}


@functools.cache
def area(seed, degree=4, limit=1.0, doubt=0.02):
    """Of a random unstable machine with a weak input."""
    a, b, c = np.random.default_rng(seed).uniform(0.3, 1.5, 3).round(2)
    problem = offline.make_problem(
        model={"x": "v", "v": f"{a}*x - {b}*v + {c}*x^3 + u"},
        inputs=["u"],
        unknown={"v": {"terms": {"x": doubt, "v": doubt}}},
        limits={"u": limit, "x": 2},
        synthesis={"lyapunov_degree": degree, "controller_degree": min(degree - 1, 3), "reach_weight": 0},
    )
    return region.volume(offline.synthesize(problem))


@pytest.mark.parametrize("seed", range(2))
def test_more_freedom_never_gives_a_smaller_region(seed):
    assert area(seed, degree=2) <= area(seed) <= area(seed, degree=6) / TOLERANCE
    assert area(seed) <= area(seed, limit=1.1) / TOLERANCE
    assert area(seed) <= area(seed, doubt=0.01) / TOLERANCE


def searched(tables, **options):
    """The certificate, and the lines of progress: one for each step."""
    lines = []
    return offline.synthesize(offline.make_problem(**tables), progress=lines.append, **options), lines


@pytest.fixture(scope="module")
def van_der_pol():
    return searched(VAN_DER_POL)


def test_degrees_rise_only_while_that_pays(van_der_pol):
    quartic = {"synthesis": {"lyapunov_degree": 4}}
    raised, lower = van_der_pol[0], searched(VAN_DER_POL | quartic)[0]
    assert region.volume(lower) / 13.7222 < 0.98 <= region.volume(raised) / 13.7222 <= 1
    disk = {"model": {"x": "-x + x*(x^2 + y^2)", "y": "-y + y*(x^2 + y^2)"}}  # a quadratic already has all of it
    certificate, steps = searched(disk)
    assert region.volume(certificate) > 0.99 * np.pi
    assert len(steps) <= len(searched(disk | quartic)[1])


def test_the_ladder_knows_the_firmwares_table():
    assert degrees.FIRMWARE_MONOMIALS == layout.MAX_NODES


def test_progress_shows_the_volume_as_it_grows(van_der_pol):
    certificate, lines = van_der_pol
    sizes = [line.volume for line in lines if isinstance(line, progress.Step) and line.volume]
    assert any(f"{sizes[-1]:.3g}" in line for line in lines)
    assert sizes == sorted(sizes) and sizes[0] < 0.6 * sizes[-1]
    assert sizes[-1] == pytest.approx(region.volume(certificate), rel=0.02)


def test_with_no_time_the_first_region_is_proven():
    certificate = offline.synthesize(offline.make_problem(**VAN_DER_POL), time=0)
    assert offline.verify(certificate) and certificate.lyapunov.degree == 2


@pytest.mark.parametrize("seconds", [-1, float("nan"), float("inf"), "5", True])
def test_a_time_that_is_no_duration_is_refused(seconds):
    with pytest.raises(offline.InputError, match="--time"):
        offline.synthesize(offline.make_problem(**VAN_DER_POL), time=seconds)


def test_ctrl_c_brings_the_best_certificate_so_far(van_der_pol):
    whole, lines = van_der_pol

    def volume_after(steps):
        count = itertools.count(1)

        def press(line):
            if next(count) == steps:
                raise KeyboardInterrupt

        with pytest.raises(offline.Interrupted) as caught:
            offline.synthesize(offline.make_problem(**VAN_DER_POL), progress=press)
        assert offline.verify(caught.value.certificate)
        return region.volume(caught.value.certificate)

    assert volume_after(len(lines) // 4) < volume_after(len(lines) - 1) == pytest.approx(region.volume(whole), rel=0.02)


def test_a_released_proof_with_a_shift_is_a_start():
    start = offline.load_certificate(STORED / "shift.json")
    problem = offline.load_problem(STORED / "shift.toml")
    for certificate in (certify(problem, problem.model, start), proven_again(problem, problem.model, start)):
        assert start.proof["shift"] and certificate.proof["shift"] is None
        assert offline.verify(certificate) and region.volume(certificate) > 0.97 * region.volume(start)


def test_a_start_with_a_damaged_proof_is_only_ignored():
    problem = offline.make_problem(**VAN_DER_POL, synthesis={"lyapunov_degree": 2})
    start = offline.synthesize(problem)
    del start.proof["level"]
    assert region.volume(offline.synthesize(problem, start=start)) == region.volume(start)
