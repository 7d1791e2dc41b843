import dataclasses
import math
import re

import offline
from offline.checker import statements
from offline.checker.recovery.endings import squares_part


def words(certificate):
    verdict = offline.verify(certificate)
    return " ".join(verdict.proven), " ".join(verdict.assumed)


def figure(pattern, text):
    return float(re.search(pattern.replace("#", r"(\d+(?:\.\d+)?(?:e-?\d+)?)"), text)[1])


def test_a_shifted_proof_does_not_claim_that_the_region_is_kept(shifted):
    proven, assumed = words(shifted)
    assert "a share of the observer's error" in proven
    assert "in the region at every tick" not in proven
    assert "from the true state" in assumed
    assert shifted.outer_level <= figure("is in V <= # at every tick", proven) < 1.0001 * shifted.outer_level


def test_a_sampled_proof_names_all_that_it_rests_on(quartic):
    proven, assumed = words(quartic)
    assert "is in the region at every tick" in proven
    assert "torque stays within [-2, 2]." in proven
    for part in (
        "gravity, gain",
        "one confidence ellipsoid",
        "50 Hz",
        "half a step",
        "constant over a tick",
        "at rest",
    ):
        assert part in assumed


def test_figures_are_rounded_to_claim_less(quartic):
    (proven, assumed), guards = words(quartic), quartic.sampling.guards
    assert figure("the region V <= #", proven) <= quartic.level
    assert figure("reaches and stays in V <= #", proven) >= quartic.inner_level
    assert figure("predicts V <= #", proven) <= guards.handover
    assert figure("never exceeds #", proven) >= guards.trip
    bound, step = math.degrees(-quartic.inner_set[0][0]), 360 / 4096
    assert bound <= figure(r"between ticks: theta \[-#", proven) < 1.0001 * bound
    assert 0.99 * step < figure("steps of # deg", assumed) <= step
    assert figure("within # standard", assumed) <= quartic.model.deviations.eta


def test_a_confidence_is_never_rounded_up(uncertain):
    for confidence in (0.99, 0.9999996, 1 - 2**-53):
        assumed = " ".join(statements.assumed(dataclasses.replace(uncertain, confidence=confidence)))
        assert confidence - 1e-11 < figure("probability at least #", assumed) <= confidence


def test_no_guard_is_claimed_where_none_is_proven(quartic):
    squares = squares_part(quartic) if quartic.recovery else quartic  # a recovery hands over by the guard's levels
    proven, _ = words(dataclasses.replace(squares, sampling=dataclasses.replace(squares.sampling, guards=None)))
    assert "No guard is proven" in proven
    assert "Any other input" not in proven


def test_the_equilibrium_is_named():
    problem = offline.make_problem(model={"x": "2 - x"}, equilibrium={"x": 2}, limits={"x": [1, 3]})
    proven, _ = words(offline.synthesize(problem))
    assert "converges to the equilibrium" in proven
    assert "x = 2" in proven
    assert "origin" not in proven
