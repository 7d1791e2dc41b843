"""The built-in solver against Clarabel, which gets each program whole: nothing is halved and nothing eliminated."""

import dataclasses

import numpy as np
import pytest

from offline import region
from offline.polynomial import Polynomial, monomials
from offline.sos import solvers
from offline.sos.conic import Program, assemble
from offline.sos.form import Form, substitution
from offline.sos.interior import solve_interior
from offline.sos.layout import Condition, Fact
from offline.sos.symmetry import solve_halved


def random_polynomial(rng, n, degrees):
    return Polynomial(n, {powers: rng.normal() for degree in degrees for powers in monomials(n, degree, degree)})


def least_bound_program(seed, is_even, disturbances):
    """The least number that makes a polynomial nonnegative on the unit ball, under bounded disturbances."""
    rng, n = np.random.default_rng(seed), 2
    form = Form.of(random_polynomial(rng, n, (2, 4, 6) if is_even else range(1, 7)))
    facts = [Fact("ball", 1.0 - Form.of(sum(Polynomial.variable(n, i) ** 2 for i in range(n))))]
    for number in range(disturbances):
        push = Form.constant(n, 1.0, (number,))
        form += push * Form.of(random_polynomial(rng, n, (1, 3) if is_even else (0, 1, 2, 3)))
        facts.append(Fact(f"push {number}", 0.1 - push * push, number, is_bound=True, is_minor=number > 0))
    identity = assemble(Condition("bound", form, tuple(facts)), 1, Form(n, {(): np.array([[0.0, 1.0]])})).identity
    return Program((identity,), np.ones(1), np.zeros((1, 1)), gap=1e-5)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("is_even", [False, True])
@pytest.mark.parametrize("disturbances", [0, 7])
@pytest.mark.parametrize("curvature", [0.0, 0.3])
def test_the_optimum_is_clarabels_and_the_identity_holds(seed, is_even, disturbances, curvature):
    program = least_bound_program(seed, is_even, disturbances)
    program, seen = dataclasses.replace(program, curvature=np.array([[curvature]])), []

    def solve(given):
        seen.extend(given.identities)
        return solve_interior(given)

    solution, (identity,) = solve_halved(solve, program), program.identities
    assert solution.z == pytest.approx(solvers._solve_clarabel(program).z, rel=1e-4)
    pairs = zip(identity.blocks, solution.grams[0], strict=True)
    applied = sum(block.apply(gram, len(identity.target)) for block, gram in pairs)
    assert applied == pytest.approx(identity.target + identity.gains @ solution.z, abs=1e-6)
    assert all(np.linalg.eigvalsh(gram)[0] > 0 for gram in solution.grams[0])
    if disturbances:
        assert seen[0].unpinned_rows < len(seen[0].target)
        assert (len(seen[0].target) < len(identity.target)) == is_even


def test_numbers_that_are_not_finite_end_the_solve():
    program = least_bound_program(0, False, 7)
    broken = dataclasses.replace(program.identities[0], target=program.identities[0].target * np.nan)
    assert not solve_interior(dataclasses.replace(program, identities=(broken,))).z.any()


@pytest.mark.parametrize("seed", range(8))
def test_a_substitution_agrees_with_evaluation(seed):
    rng = np.random.default_rng(seed)
    n, degree = int(rng.integers(1, 5)), int(rng.integers(0, 6))
    polynomial, frame, points = (
        random_polynomial(rng, n, range(degree + 1)),
        rng.normal(size=(n, n)),
        rng.random((9, n)),
    )
    moved = Form.of(polynomial).transformed(substitution(frame, degree)).polynomial()
    assert moved(points) == pytest.approx(polynomial(points @ frame.T))


@pytest.mark.parametrize("scale", [1e-12, 1, 1e12])
def test_a_crossing_is_the_first_root(scale):
    rng = np.random.default_rng(0)
    bumpy = Polynomial(2, {(2, 0): 3.0, (0, 2): 1.0, (3, 0): -4.0, (4, 0): 1.4, (0, 4): 0.1})
    rays = rng.normal(size=(50, 2)) * scale
    for ray, radius in zip(rays, region.crossing(bumpy, 0.2, rays), strict=True):
        (x, y) = ray / scale
        roots = np.roots([1.4 * x**4 + 0.1 * y**4, -4 * x**3, 3 * x**2 + y**2, 0, -0.2])
        assert radius * scale == pytest.approx(min(r.real for r in roots if not r.imag and r.real > 0), rel=1e-8)
