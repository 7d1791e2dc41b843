"""Lemma 33: a linear controller that asks for more than its limits within the region."""

from fractions import Fraction

import numpy as np
import pytest
from flint import ctx, fmpq

import offline
from offline.checker.arithmetic import PRECISION
from offline.checker.format2 import claims
from offline.checker.format2.proof import first_loop
from offline.region import boundary
from offline.synthesis.proving.reproving import squares_of
from tests.offline.checker.tampering import becomes, edited, rejection, stored, times


@pytest.fixture(scope="module")
def data(saturating):
    return stored(squares_of(saturating))


def test_the_controller_saturates_deeply_and_the_certificate_is_read_back(saturating, data):
    asked = saturating.controller["torque"](boundary(saturating, 200))
    assert np.abs(asked).max() > 2 * saturating.input_limits[0][1]
    assert offline.verify(data)


@pytest.mark.parametrize("claim", ["decrease", "rise"])
@pytest.mark.parametrize("regime", ["near high", "at high", "near low", "at low"])
def test_each_regime_needs_a_witness_of_its_own(data, claim, regime):
    mirror = {"high": "low", "low": "high"}[regime.split()[1]]
    other = data["proof"]["witnesses"][f"{claim} {regime.split()[0]} {mirror}"]
    assert "V " in rejection(edited(data, ("proof", "witnesses", f"{claim} {regime}"), becomes(other)))


def test_the_proof_is_for_one_clamp_and_one_format(data):
    assert "V falls" in rejection(edited(data, ("assumptions", "input_limits", "torque"), times(0.8)))
    assert "format 3" in rejection(edited(data, ("format",), becomes(2)))
    rejection(edited(data, ("proof", "saturates"), becomes(False)))


class AtOnePoint:
    """An algebra of numbers: the controller asks for `asked` at z."""

    def __init__(self, loop, asked):
        self.controller, self.gains, self.holds, self.square = [asked], loop.gains[0], True, None

    def constant(self, value):
        return value

    numbers = constant

    def derivative(self, _, direction):
        return self.gains @ direction

    def assume(self, _, value):
        self.holds = value >= 0

    def disturbance(self, _, square_bound, is_minor=True):
        self.square = square_bound


def test_some_regime_holds_whatever_the_rig_may_put_out(saturating):
    with ctx.workprec(PRECISION):
        loop = first_loop(saturating, saturating.sampling)
        (low, high), most = loop.clamp, np.abs(loop.gains @ loop.acting_steps).sum()
        for step in range(-300, 301):
            asked, covered = (high + 2 * most) * fmpq(*Fraction(step, 300).as_integer_ratio()), 0
            for regime in claims.regimes(loop).values():
                (taken_at,), _ = regime(point := AtOnePoint(loop, asked))
                if point.holds:
                    covered += 1
                    assert low <= taken_at <= high
                    for error in (-most, most):
                        assert (min(max(asked + error, low), high) - taken_at) ** 2 <= point.square
            assert covered
