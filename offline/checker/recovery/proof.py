"""Goes through all that makes the claims of a recovery proof true. The certificate's hints say which sets to try."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from flint import arb, ctx, fmpq

from offline.certificate import Certificate, Recovery, Sampling
from offline.checker.arithmetic import PRECISION, Numbers, rationals, zeros
from offline.checker.recovery.cells import Cell, boxes, cell_of, times
from offline.checker.recovery.home import Home
from offline.checker.recovery.journeys import Journey
from offline.checker.recovery.loop import Hints, Loop, Mode
from offline.checker.recovery.native import Outcome, Set
from offline.checker.recovery.plant import Doubt
from offline.checker.recovery.polynomials import Axes
from offline.checker.recovery.takeover import Settled
from offline.checker.squares import rational, require
from offline.polynomial import Array, finite
from offline.runtime.parallel import on_two_cores

MAX_STEPS, MAX_CELLS = 30_000_000, 5000  # substeps that the hints may ask for, all told, and cells
MAX_RISK_PER_HOUR = 1e-3
_FAILURES = {
    Outcome.UNDER_WAY: "does not come home in time",
    Outcome.BEYOND_A_LIMIT: "may break a limit, or a bound that the certificate states",
    Outcome.UNBOUNDED: "has no bound",
}

Kind = TypeVar("Kind")
Ending = dict[str, Array]  # the ranges of each watch, from some tick on


def check_recovery(certificate: Certificate) -> list[Ending]:
    """Raises Rejected unless every start that is claimed keeps every limit. Says how each cell of plants ends."""
    claimed, stored, sampling = certificate.recovery, certificate.proof["recovery"], certificate.sampling
    require(claimed and sampling and certificate.inner_set, "a recovery needs a sampled loop and an inner_set")
    require(np.isfinite(certificate.input_limits).all(), "an input has no limit")
    assert claimed and sampling
    _check_start(certificate, sampling)
    _check_wider_clamp(certificate, claimed, sampling)
    settled = Settled.of(certificate) if takes_over(certificate) else None
    with ctx.workprec(PRECISION):
        loops = loops_of(certificate, claimed.band, _claims(certificate, claimed))
        parts = [_Part(loop, claimed, part) for loop, part in zip(loops, stored["plants"], strict=True)]
        starts = _few(start for part in parts for start in part.starts(stored, settled))
    ticks = sum(start.part.ticks for start in starts) + sum(2 * part.ticks + part.settling for part in parts)
    require(ticks * _whole(stored["substeps"]) <= MAX_STEPS, f"the recovery proof asks for over {MAX_STEPS} steps")
    for part in parts:
        _check_noise(part, claimed)
    done = on_two_cores([*(part.ending for part in parts), *(start.check for start in starts)])
    return [ending for ending in done if ending is not None]


def takes_over(certificate: Certificate) -> bool:
    """Whether the recovery proof goes on from where the sums of squares end, so that every start ends as it does."""
    is_beside_squares = certificate.recovery is not None and certificate.recovery.band is None
    return is_beside_squares and all("settled" in part for part in certificate.proof["recovery"]["plants"])


def loops_of(
    certificate: Certificate, band: Sequence[float] | None, claims: Mapping[str, Array] | None = None
) -> Iterator[Loop]:
    """One for each cell of plants, by the certificate's hints."""
    stored = certificate.proof["recovery"]
    axes = Axes(np.array(stored["axes"], float), np.array(stored["estimates"], float))
    hints = Hints(np.array(stored["channels"], float), _whole(stored["substeps"]), axes, finite(stored["deviations"]))
    doubt = Doubt.of(certificate.model, stored["turns"])
    for cell in filter(None, map(doubt.cell, _few(boxes(stored["cuts"], sum(doubt.balls))))):
        yield Loop(certificate, cell, hints, band, claims)


def _check_start(certificate: Certificate, sampling: Sampling) -> None:
    require(sampling.observer or certificate.law, "it has no observer")
    # Behind an outside delay, the rig starts a sum of rates from 0, and the proof starts it from the equilibrium.
    is_summed_from_0 = certificate.input_as_state and sampling.outside_delay_ticks
    require(not (is_summed_from_0 and certificate.equilibrium[-len(certificate.inputs) :].any()), "no start is covered")
    if sampling.guards and certificate.recovery and certificate.recovery.band is not None:
        require(sampling.guards.catch <= certificate.level, "the catch level is beyond the region")


def _check_wider_clamp(certificate: Certificate, claimed: Recovery, sampling: Sampling) -> None:
    """Lemma 26."""
    if claimed.input_limits is None:
        return
    is_plain = claimed.band is None and not (sampling.lag or certificate.input_as_state)
    require(is_plain and sampling.guards, "a wider clamp needs a guard, and no band, lag or input_as_state")
    for (low, high), (least, most) in zip(certificate.input_limits, claimed.input_limits, strict=True):
        require(least <= low and high <= most, "the wider clamp is narrower")


def _few(cells: Iterable[Kind]) -> list[Kind]:
    first = list(itertools.islice(cells, MAX_CELLS + 1))
    require(len(first) <= MAX_CELLS, f"the recovery proof has over {MAX_CELLS} cells")
    return first


def _whole(value: Any) -> int:
    require(type(value) is int and value >= 0, "a count of the recovery proof is no whole number")
    return value


def _claims(certificate: Certificate, claimed: Recovery) -> dict[str, Array]:
    """What every tick of every set must keep to, beside the limits."""
    assert certificate.sampling
    errors = np.array(certificate.sampling.estimation_error)
    return {
        "level": np.array([[-claimed.trip, claimed.trip]]),
        "strides": np.outer(claimed.strides, [-1, 1]),
        "logged": np.outer(errors, [-1, 1]),
    }


def _check_noise(part: _Part, claimed: Recovery) -> None:
    """Lemma 22."""
    loop, sampling = part.loop, part.loop.certificate.sampling
    assert sampling
    if noisy := sum(1 for sensor in sampling.sensors or () if sensor.noise):
        is_small = claimed.risk_per_hour is not None and claimed.risk_per_hour <= MAX_RISK_PER_HOUR
        require(is_small and loop.hints.deviations > 0, "it states no small risk for the noise")
        tail = (arb(loop.hints.deviations) ** 2 / 2).gamma_upper(arb(loop.size + noisy) / 2, regularized=1)
        risk = tail * (3600 * arb(sampling.rate_hz) + 1) * (part.settling + 3)
        require(risk < arb(claimed.risk_per_hour), "the noise leaves its bounds more often than is claimed")


class _Part:
    """The proof for one cell of plants."""

    def __init__(self, loop: Loop, claimed: Recovery, stored: Mapping[str, Any]) -> None:
        self.loop, self.claimed, self.stored = loop, claimed, stored
        self.home = Home.of(stored["home"], loop.size, sum(loop.groups), stored.get("round", False))
        self.metric = np.array(stored["metric"], float)
        self.ticks, self.settling = _whole(stored["ticks"]), _whole(stored["settling"])

    def ending(self) -> Ending:
        """Lemma 15: home returns into itself, so one period of what follows from it holds all the later ones."""
        loop = self.loop
        states = loop.from_home(self.home, self.metric)
        outcome = self.home.bring(states, loop.exploring.later, self.ticks)
        require(outcome == Outcome.ARRIVED, f"the set that is to hold the machine {_FAILURES.get(outcome)}")
        period = states.ticks
        if self.claimed.band is not None:
            self.require_below_outer_level(states)
            states = loop.from_home(self.home, self.metric)
        outcome = states.advance(loop.holding.later, max(self.settling - states.ticks, 0))
        states.forget()
        outcome = outcome or states.advance(loop.holding.later, period)
        require(not outcome, f"the set in which the machine ends {_FAILURES.get(outcome)}")
        return loop.seen(states)

    def require_below_outer_level(self, states: Set | Journey) -> None:
        highest = self.loop.seen(states)["lyapunov"].max()
        require(highest <= self.loop.certificate.highest_level, "outer_level is below the one that the proof reaches")

    def starts(self, stored: Mapping[str, Any], settled: Settled | None) -> Iterator[_Start]:
        loop, certificate = self.loop, self.loop.certificate
        for i, (name, (low, high)) in enumerate(zip(certificate.states, self.claimed.ranges, strict=True)):
            if i >= self.loop.physical:
                require(low == high == certificate.equilibrium[i], f"{name} is an input, and starts at the equilibrium")
                continue
            ends = [finite(end) for end in self.stored["ends"][i]]
            is_covered = len(ends) > 1 and ends[0] <= low <= certificate.equilibrium[i] <= high <= ends[-1]
            require(is_covered or low == high == certificate.equilibrium[i], f"the cells of {name} leave a gap")
            for pair in itertools.pairwise(ends):
                yield _Start(self, along(certificate, i, *pair), loop.holding, f"a start with {name} from {pair[0]:g}")
        if self.claimed.band is not None:
            frame = _frame(certificate, stored["frame"])
            for cell in _of_the_ball(self.stored["region"], loop.n):
                starts = cell.mapped(_equilibrium(certificate), frame)
                yield _Start(self, starts, loop.exploring, "a start in the region", is_of_the_region=True)
        if settled:
            for cell in _of_the_ball(self.stored["settled"], loop.n):
                yield _Start(self, settled.within(cell), loop.resuming, "a state in which the sums of squares end")


def _of_the_ball(cuts: Any, axes: int) -> Iterator[Cell]:
    return filter(None, (cell_of(box, [axes]) for box in boxes(cuts, axes)))


@dataclass(frozen=True)
class _Start:
    part: _Part
    cell: Cell
    mode: Mode
    what: str
    is_of_the_region: bool = False

    def check(self) -> None:
        part, loop = self.part, self.part.loop
        journey = loop.journey(self.cell, part.metric, self.mode, part.ticks, part.home)
        require(journey.outcome == Outcome.ARRIVED, f"{self.what} {_FAILURES.get(journey.outcome)}")
        if self.is_of_the_region:
            part.require_below_outer_level(journey)


def along(certificate: Certificate, state: int, one_end: float, other_end: float) -> Cell:
    """The starts between these values of one state, with the others at the equilibrium."""
    centre, column = _equilibrium(certificate), zeros(len(certificate.states), 1)
    centre[state] = (rational(one_end) + rational(other_end)) / 2
    column[state] = (rational(other_end) - rational(one_end)) / 2
    return Cell(centre, column, (1,))


def _equilibrium(certificate: Certificate) -> Numbers:
    return rationals(certificate.equilibrium, len(certificate.states))


def _frame(certificate: Certificate, stored: Any) -> Numbers:
    """Lemma 17: a matrix whose image of the unit ball holds the region."""
    n, lyapunov = len(certificate.states), certificate.lyapunov.local
    require(not certificate.input_as_state, "a region that the recovery proof covers has no input as a state")
    require(all(sum(powers) == 2 for powers in lyapunov.terms), "V is not quadratic")
    require(certificate.level > 0, "the region is empty")
    shape, frame = zeros(n, n), rationals(stored, n, n)
    for powers, value in lyapunov.terms.items():
        i, j = np.repeat(range(n), powers)
        shape[i, j] += rational(value) / 2
        shape[j, i] += rational(value) / 2
    seen = times(frame.T, times(shape, frame))
    least: fmpq = min(2 * seen[i, i] - np.abs(seen[i]).sum() for i in range(n))
    require(least >= rational(certificate.level), "the cells do not cover the region")
    return frame
