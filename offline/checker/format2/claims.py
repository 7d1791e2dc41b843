"""The polynomials that must be nonnegative in the region. docs/spec/sampled-proof.md derives them.

They are written once, over an `Algebra`: the checker's is exact, and the search has one of floats and slopes.

Under sampled control V is taken of `z = x + shift @ error`. The observer's error then pushes z far less than it pushes
x, since most of what it does to the machine in one tick it undoes in the next few. Where a driver lags,
z also has what that driver still owes; see `lag`.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from flint import arb, fmpq

from offline.checker.arithmetic import FLOAT32, Numbers, identity, norm, rationals, upper, uppers, zeros
from offline.checker.format2.domain import Domain, Size, in_frame, on_unit_ball, terms_of
from offline.checker.format2.estimator import Estimator
from offline.checker.format2.flow import Flow
from offline.checker.format2.inclusion import Inclusion
from offline.checker.squares import Exact, rational
from offline.polynomial import Polynomial, Powers, monomials

_SMALL_JOLTS = fmpq(1, 50_000)  # of the longest tick
Term = Any  # a polynomial of the algebra, or a number


class Algebra(Protocol):
    """Polynomials in the states' offsets and some disturbances. It gathers the facts that a claim may use."""

    lyapunov: Term
    controller: Sequence[Term]  # offsets from the equilibrium's inputs

    def numbers(self, values: Any) -> Any:
        """A rational, or an array of them, as what this algebra multiplies by."""

    def constant(self, value: fmpq) -> Term: ...

    def of_states(self, terms: Mapping[Powers, fmpq]) -> Term: ...

    def derivative(self, polynomial: Term, direction: Numbers) -> Term: ...

    def disturbance(self, name: str, square_bound: Term, is_minor: bool = True) -> Term:
        """A new variable, whose square is at most this. `is_minor` is a hint for the search."""

    def assume(self, name: str, polynomial: Term) -> None:
        """This is nonnegative. It is a fact about the latest disturbance, or before the first about the states."""


Claim = Callable[[Algebra], Term]
Regime = Callable[[Algebra], tuple[Sequence[Term], Sequence[Term]]]  # the inputs at z, and how far the true ones stray


@dataclass(frozen=True, eq=False)
class Sampled:
    """The numbers of the sampled loop under one design."""

    estimator: Estimator
    lyapunov: Polynomial
    controller: tuple[Polynomial, ...]
    shift: Numbers | None  # only with a quadratic V and a linear controller
    weights: tuple[Numbers, ...]  # for each input: the shares of `controller_terms`, which sum to at most 1
    clamp: Numbers | None = None  # low and high offset of the only input, if its linear controller may ask for more

    @property
    def domain(self) -> Domain:
        return self.estimator.tick.flow.domain

    @property
    def lag_steps(self) -> Numbers:
        return self.estimator.tick.flow.inclusion.lag_steps

    @property
    def is_of_the_state(self) -> bool:
        """Whether z is the machine's state itself."""
        return not self.shift_steps.size

    @functools.cached_property
    def error_steps(self) -> Numbers:
        """Columns: the observer's error is a sum of these, each times a number from -1 to 1."""
        return self.estimator.steps * self.estimator.error[: self.estimator.n]

    @functools.cached_property
    def shift_steps(self) -> Numbers:
        """The same for `z - x`."""
        return self.lag_steps if self.shift is None else np.hstack([self.shift @ self.error_steps, self.lag_steps])

    @functools.cached_property
    def starting_steps(self) -> Numbers:
        """The same for `z - x` at a start, when the observer knows the state as well as a reading at rest tells it."""
        if self.shift is None:
            return self.lag_steps
        return np.hstack([self.shift * self.estimator.noise, self.carried @ self.lag_steps])

    @functools.cached_property
    def gains(self) -> Numbers:
        """The controller's linear part."""
        return rationals(
            [law.linear_part().tolist() for law in self.controller], len(self.controller), self.estimator.n
        )

    @functools.cached_property
    def unmodelled_steps(self) -> Numbers:
        return self.estimator.steps * self.estimator.unmodelled(self.estimator.sizes)

    @functools.cached_property
    def acting_steps(self) -> Numbers:
        """The same for what the controller acts on, less z."""
        if self.shift is None:
            return self.judged_steps
        of_error, of_noise = self.estimator.modelled
        parts = (of_error - self.shift) @ self.error_steps, of_noise * self.estimator.noise, self.unmodelled_steps
        steps = np.hstack(parts)
        return steps[:, [any(column) for column in steps.T]]

    @functools.cached_property
    def judged_steps(self) -> Numbers:
        """The same for the whole error of what the controller acts on."""
        return self.estimator.steps * self.estimator.acting(self.estimator.sizes)[: self.estimator.n]

    @functools.cached_property
    def guarded_steps(self) -> Numbers:
        """The same for the guard, which looks one tick further."""
        return self.estimator.steps * np.max(self.estimator.predictions, axis=0)[: self.estimator.n]

    @functools.cached_property
    def offsets(self) -> Numbers:
        """Bounds how far each input strays from the controller's at z, by the mean value theorem."""
        flow, n, steps = self.estimator.tick.flow, self.estimator.n, self.acting_steps
        box = flow.start_box + np.append(np.abs(steps).sum(axis=1), zeros(len(self.controller)))
        radius = flow.start_radius + norm(np.abs(self.domain.axes @ steps).sum(axis=1))
        found = np.abs(self.gains @ steps).sum(axis=1) + self.input_rounding
        for k, law in enumerate(self.controller):
            bent = flow.inclusion.of_states(law - Polynomial.linear(law.linear_part()))
            for step in steps.T if law.degree > 1 else ():
                found[k] += Size(sum(bent.derivative(j) * step[j] for j in range(n)), self.domain)(box, radius)
        return uppers(found)

    def rounding(self, polynomial: Polynomial, constant: float = 0.0) -> fmpq:
        """Of a polynomial of an estimate, in float32."""
        n, estimator = self.estimator.n, self.estimator
        sides = self.domain.box[:n] + np.max(estimator.predictions, axis=0)[n:]
        size = sum(abs(rational(c)) * math.prod(sides ** np.array(p, object)) for p, c in polynomial.terms.items())
        return upper((len(polynomial.terms) + 2 * polynomial.degree + 8) * FLOAT32 * (size + abs(rational(constant))))

    @functools.cached_property
    def input_rounding(self) -> list[fmpq]:
        held = self.estimator.tick.flow.inclusion.equilibrium[self.estimator.n :]
        return [self.rounding(law, at) for law, at in zip(self.controller, held, strict=True)]

    @functools.cached_property
    def carried(self) -> Numbers:
        """What a push on x does to z. It pushes the observer's error the other way."""
        return identity(self.estimator.n) - (0 if self.shift is None else self.shift)

    @functools.cached_property
    def apart(self) -> Numbers:
        """How far the true states lie from z, on average over a tick; and the true inputs from the controller's."""
        tick, flow, n = self.estimator.tick, self.estimator.tick.flow, self.estimator.n
        moves = flow.moves(flow.start_box, flow.start_radius, flow.largest_gammas, on_average=True)[:n]
        return np.append(moves + np.abs(self.shift_steps).sum(axis=1), self.offsets + tick.input_errors)

    @property
    def _missed_beyond_d(self) -> Numbers:
        """Of the gamma that pushes the observer's error, what is not the claim's own variable d."""
        tick = self.estimator.tick
        drifts = [each.of_spread @ self.apart + each.lone_inputs @ tick.input_errors for each in tick.flow.drifts]
        return tick.missed(tick.whole, self.estimator.errors)[1] + drifts

    @functools.cached_property
    def jolts(self) -> tuple[Numbers, fmpq]:
        """Columns that a tick adds to z, each times a number from -1 to 1, besides what gamma and the controller do.

        The second item bounds, in y, what the columns leave out. With a shift the controller counts as `gains @ z`,
        and what the observer's error does through it is here.
        """
        estimator, tick, n = self.estimator, self.estimator.tick, self.estimator.n
        columns = [self.carried @ tick.pushes[:, n:] * estimator.sizes[2 * n : -2 * n]]
        if self.shift is not None:
            (decay, driven), (of_error, of_noise) = estimator.dynamics, estimator.modelled
            fed_back = tick.gain @ self.gains
            coupling = fed_back @ (of_error - self.shift) + self.shift @ decay - tick.step @ self.shift
            strays = np.abs(self.gains @ self.unmodelled_steps).sum(axis=1) + self.input_rounding
            columns += [(fed_back @ of_noise + self.shift @ driven[:, :n]) * estimator.noise, tick.gain * strays]
            columns += [coupling @ self.error_steps, self.shift @ tick.pushes[:, :n] * self._missed_beyond_d]
            columns.append(self.shift * (np.abs(driven[:, -2 * n :]) @ estimator.sizes[-2 * n :]))
        # Each is a variable of the proof, so the smallest are only added up.
        sized = sorted(
            ((norm(self.domain.axes @ each), each) for each in np.hstack(columns).T), key=lambda pair: pair[0]
        )
        totals = np.cumsum([size for size, _ in sized])
        small = int(np.sum(totals <= _SMALL_JOLTS * tick.flow.strides[n]))
        kept = np.array([column for _, column in sized[small:]], dtype=object).reshape(-1, n).T
        return kept, totals[small - 1] if small else fmpq(0)

    @functools.cached_property
    def _form_norms(self) -> dict[int, arb]:
        """Of V's terms of each degree, in y."""
        framed = in_frame({powers: rational(value) for powers, value in self.lyapunov.terms.items()}, self.domain.frame)
        degrees = {sum(powers) for powers in framed}
        return {d: on_unit_ball({p: value for p, value in framed.items() if sum(p) == d}) for d in degrees}

    def higher_terms(self, reach: fmpq) -> fmpq:
        """In the region, V(z + D) exceeds its second-order expansion by at most this times |y(D)|^2 <= reach^2."""
        bound, radius = arb(0), self.estimator.tick.flow.start_radius
        for degree, size in self._form_norms.items():
            for k in range(3, degree + 1):
                bound += size * math.comb(degree, k) * radius ** (degree - k) * reach ** (k - 2)
        return upper(bound)

    def nudged(self, distance: fmpq) -> fmpq:
        """The most that V changes over this distance in y, from where a tick can end."""
        radius = 1 + norm(np.abs(self.domain.axes @ self.shift_steps).sum(axis=1)) + distance
        return upper(
            distance * sum(size * degree * radius ** (degree - 1) for degree, size in self._form_norms.items())
        )


def falls(a: Algebra, inclusion: Inclusion) -> Term:
    """`-dV/dt` under continuous control."""
    values = _Values(a, inclusion, a.controller, [0] * inclusion.inputs, zeros(len(inclusion.signs)))
    rates = [values(mean) + values.deviation(c, is_minor=False) for c, mean in enumerate(inclusion.mean)]
    return -sum(a.derivative(a.lyapunov, inclusion.channels[:, c]) * rate for c, rate in enumerate(rates))


def regimes(loop: Sampled) -> dict[str, Regime]:
    """Lemma 33: the cases in which V must fall, by what each adds to a witness's name."""
    found: dict[str, Regime] = {"": functools.partial(_unsaturated, loop)}
    for side, sign, end in () if loop.clamp is None else (("high", 1, loop.clamp[1]), ("low", -1, loop.clamp[0])):
        if sign * end <= loop.domain.box[-1]:  # a later domain that ends sooner is proven to hold what is asked
            found[f" near {side}"] = functools.partial(_nearly_saturated, loop, sign, end)
            found[f" at {side}"] = functools.partial(_saturated, loop, sign, end)
    return found


def _unsaturated(loop: Sampled, a: Algebra) -> tuple[Sequence[Term], Sequence[Term]]:
    if loop.clamp is not None:
        low, high = map(a.constant, loop.clamp)
        a.assume("regime", (a.controller[0] - low) * (high - a.controller[0]))
    return a.controller, [_offset(a, loop, k) for k in range(len(a.controller))]


def _nearly_saturated(loop: Sampled, sign: int, end: fmpq, a: Algebra) -> tuple[Sequence[Term], Sequence[Term]]:
    """The controller asks for more than the limit at z, but the estimate's error may take that back."""
    excess = sign * (a.controller[0] - a.constant(end))
    left = _most_offset(a, loop) - excess
    a.assume("regime", excess * left)
    shortfall = left + a.constant(loop.input_rounding[0])
    return [a.constant(end)], [a.disturbance("input 0", shortfall * shortfall)]


def _saturated(loop: Sampled, sign: int, end: fmpq, a: Algebra) -> tuple[Sequence[Term], Sequence[Term]]:
    a.assume("regime", sign * (a.controller[0] - a.constant(end)) - _most_offset(a, loop))
    return [a.constant(end)], [_bounded(a, "input 0", loop.input_rounding[0])]


def _most_offset(a: Algebra, loop: Sampled) -> Term:
    """`Sampled.offsets` of a linear controller, in terms that follow its gains."""
    signs = [1 if each > 0 else -1 for each in (loop.gains @ loop.acting_steps)[0]]
    return a.derivative(a.controller[0], loop.acting_steps @ signs) + a.constant(loop.input_rounding[0])


def falls_in_a_tick(a: Algebra, loop: Sampled, regime: Regime) -> Term:
    """`(V(z) - V(z+)) / h`, or less."""
    estimator, tick = loop.estimator, loop.estimator.tick
    flow, n, h = tick.flow, estimator.n, tick.flow.seconds
    (laws, offsets), signs = regime(a), flow.inclusion.signs
    apart = loop.apart
    farthest = np.append(flow.strides[:n] + np.abs(loop.shift_steps).sum(axis=1), apart[n:])
    values = _Values(a, flow.inclusion, laws, offsets, np.abs(signs) @ apart[:n])

    deviations, drifts, nonlinear = [], [], []
    for c, drift in enumerate(flow.drifts):
        steady = (drift.slopes + drift.bends @ farthest / 2) @ apart + drift.lone_inputs @ tick.input_errors
        parts = []  # of the drift: about how large each is, and its square
        for j, square, largest in drift.followed:
            if square.is_constant():
                steady += largest * apart[j]
            else:
                parts.append((largest * apart[j] / 3, values(square) * a.numbers(upper(apart[j]) ** 2)))
        parts.append((steady, a.constant(upper(steady) ** 2)))
        deviations.append(values.deviation(c, is_minor=loop.shift is not None))
        drifts.append(_sum_of(a, f"drift {c}", parts))
        nonlinear.append(values(flow.nonlinear[c]))
    inputs = _plus(laws, offsets if loop.shift is None else [])
    states, channels = [linear(a, axis) for axis in identity(n)], tick.pushes[:, :n]
    columns, left_out = loop.jolts
    jolts = [_bounded(a, f"jolt {j}", fmpq(1)) for j in range(columns.shape[1])]
    matrix = np.hstack([tick.increment, tick.gain, loop.carried @ channels, channels, columns])
    change = _times(a, matrix, [*states, *inputs, *deviations, *drifts, *jolts])
    # In the square of the change, a mere bound on the highest terms keeps the degree low.
    bounded = [values(low) + _bounded(a, f"nonlinear {c}", size) for c, (low, size) in enumerate(flow.nonlinear_parts)]
    exact, rough = (_plus(change, _times(a, channels, terms)) for terms in (nonlinear, bounded))
    rise = _rise(a, loop, exact, rough, flow.strides[n] + left_out) + a.numbers(loop.nudged(left_out))
    return rise * a.numbers(-1 / h)


def limit_margins(loop: Sampled) -> Numbers:
    """How far each state can get beyond the values that z has at the ticks."""
    flow = loop.estimator.tick.flow
    return flow.overshoots(flow.strides) + np.abs(loop.shift_steps).sum(axis=1)


def limits(intervals: Sequence[tuple[float, float]], point: Numbers, loop: Sampled | None) -> dict[str, Claim]:
    """Each state keeps its limits at all times. So does what the controller asks, unless it may saturate."""
    margins = limit_margins(loop) if loop else zeros(len(point))
    if loop and loop.clamp is not None:
        intervals = intervals[: loop.estimator.n]

    def room(index: int, sign: int, end: float, a: Algebra) -> Term:
        n, space = len(point) - len(a.controller), sign * (rational(end) - point[index])
        if index >= n:
            offset = _offset(a, loop, index - n) if loop and loop.shift is not None else 0
            return a.constant(space) - sign * (a.controller[index - n] + offset)
        return a.constant(space - margins[index]) - sign * linear(a, identity(n)[index])

    return {
        f"limit {index} {side}": functools.partial(room, index, sign, end)
        for index, interval in enumerate(intervals)
        for side, sign, end in zip(("low", "high"), (-1, 1), interval, strict=True)
        if end != sign * math.inf
    }


def within_domain(domain: Domain, box: Numbers, radius: fmpq, shift_steps: Numbers | None = None) -> dict[str, Claim]:
    """The state is within this box and radius; and so is what the controller asks, if the box has sides for that."""
    n = len(domain.frame)
    shifts = zeros(2 * n) if shift_steps is None else np.abs(np.vstack([identity(n), domain.axes]) @ shift_steps).sum(1)

    def room(index: int, a: Algebra) -> Term:
        if index < n:
            value, side = linear(a, identity(n)[index]), box[index] - shifts[index]
        else:
            value, side = a.controller[index - n], box[index]
        return a.constant(side * abs(side)) - value * value

    named: dict[str, Claim] = {f"box {index}": functools.partial(room, index) for index in range(len(box))}
    return {**named, "ball 0": lambda a: within_ball(a, domain, radius - norm(shifts[n:]))}


def within_later_domain(flow: Flow, earlier: Sampled) -> dict[str, Claim]:
    """Once only the certified controller acts, and its errors are those of an earlier stage."""
    n = flow.inclusion.n
    named = within_domain(flow.domain, flow.start_box[:n], flow.start_radius, earlier.shift_steps)

    def room(k: int, sign: int, a: Algebra) -> Term:
        side = flow.start_box[n + k] - earlier.estimator.tick.input_errors[k]
        return a.constant(side) - sign * (a.controller[k] + _offset(a, earlier, k))

    for k in np.flatnonzero(flow.start_box[n:] < earlier.domain.box[n:]).tolist():
        named[f"box {n + k} low"] = functools.partial(room, k, -1)
        named[f"box {n + k} high"] = functools.partial(room, k, 1)
    return named


def within_ball(a: Algebra, domain: Domain, radius: fmpq) -> Term:
    return a.constant(radius * abs(radius)) - sum(linear(a, axis) * linear(a, axis) for axis in domain.axes)


def stated_errors(loop: Sampled) -> Numbers:
    """Of a logged state, which is the reading where there is one; and of what the controller acts on."""
    estimator, n = loop.estimator, loop.estimator.n
    logged = [
        noise or estimated for noise, estimated in zip(estimator.noise, estimator.predictions[0][n:], strict=True)
    ]
    owed = np.abs(loop.lag_steps).sum(axis=1)  # a reading's noise has it already
    return np.array([logged + owed * (estimator.noise == 0), estimator.acting(estimator.sizes)[n:] + owed])


def moved_value(a: Algebra, loop: Sampled, steps: Numbers) -> Term:
    """`V(z + steps @ s)` or more, for any `s` with entries from -1 to 1."""
    shares = [_bounded(a, f"step {j}", fmpq(int(any(column)))) for j, column in enumerate(steps.T)]
    move = _times(a, steps, shares)
    return a.lyapunov + _rise(a, loop, move, move, norm(np.abs(loop.domain.axes @ steps).sum(axis=1)))


def controller_terms(a: Algebra, loop: Sampled, k: int) -> list[Term]:
    """Their sizes sum to a bound on how far the rig's controller strays. Taylor's formula is exact here."""
    count = loop.acting_steps.shape[1]
    terms = {(0,) * count: a.controller[k]}
    for powers in monomials(count, 1, max(loop.controller[k].degree, 1)):
        j = next(j for j, power in enumerate(powers) if power)
        parent = terms[(*powers[:j], powers[j] - 1, *powers[j + 1 :])]
        terms[powers] = a.derivative(parent, loop.acting_steps[:, j] / powers[j])
    return [a.constant(loop.input_rounding[k]), *list(terms.values())[1:]]


def linear(a: Algebra, weights: Numbers) -> Term:
    return a.of_states(dict(zip(monomials(len(weights), 1, 1), weights, strict=True)))


def _offset(a: Algebra, loop: Sampled, k: int) -> Term:
    """Of input k from `controller(z)`. By Cauchy-Schwarz, (sum |a_i|)^2 <= sum a_i^2 / w_i if sum w_i <= 1."""
    terms = zip(controller_terms(a, loop, k), loop.weights[k], strict=True)
    return a.disturbance(f"input {k}", sum(term * term * a.numbers(1 / weight) for term, weight in terms))


class _Values:
    """The inclusion's polynomials at z and these inputs. `offsets` is what the true inputs have beyond them."""

    def __init__(
        self, a: Algebra, inclusion: Inclusion, inputs: Sequence[Term], offsets: Sequence[Term], leeway: Numbers
    ) -> None:
        self._a, self._inclusion, signs = a, inclusion, []
        for j, (argument, room) in enumerate(zip(inclusion.signs, leeway, strict=True)):
            signs.append(a.disturbance(f"sign {j}", a.constant(fmpq(1)), is_minor=False))
            # A sign does not oppose its argument, which may meanwhile have moved by `room`.
            direction = signs[-1] * linear(a, argument)
            a.assume(f"sign {j} direction", direction + a.numbers(upper(room)) if room else direction)
        self._others = [*inputs, *signs, *offsets]

    def __call__(self, polynomial: Exact) -> Term:
        n, groups = self._inclusion.n, dict[Powers, dict[Powers, fmpq]]()
        for powers, value in terms_of(polynomial):
            groups.setdefault(powers[n:], {})[powers[:n]] = value
        total: Term = 0
        for powers, terms in groups.items():
            factors = [each for each, power in zip(self._others, powers, strict=True) for _ in range(power)]
            total += functools.reduce(_product, factors, self._a.of_states(terms))
        return total

    def deviation(self, channel: int, is_minor: bool) -> Term:
        spread = self._inclusion.spread[channel]
        return 0 if spread.is_zero() else self._a.disturbance(f"channel {channel}", self(spread), is_minor)


def _rise(a: Algebra, loop: Sampled, change: Sequence[Term], again: Sequence[Term], reach: fmpq) -> Term:
    """`V(z + change) - V(z)`, or more. `again` is the same change, written otherwise; `reach` bounds it in `y`."""
    axes = identity(len(change))
    slopes = [a.derivative(a.lyapunov, axis) for axis in axes]
    bend = loop.domain.axes.T @ loop.domain.axes * loop.higher_terms(reach) if loop.lyapunov.degree > 2 else 0 * axes
    rise: Term = 0
    for slope, first, second, extra in zip(slopes, change, again, a.numbers(bend), strict=True):
        row = [a.derivative(slope, axis / 2) + more for axis, more in zip(axes, extra, strict=True)]
        rise += _product(slope, first) + _product(second, sum(map(_product, row, again)))
    return rise


def _bounded(a: Algebra, name: str, size: fmpq) -> Term:
    return a.disturbance(name, a.constant(size * size)) if size else 0


def _sum_of(a: Algebra, name: str, parts: Sequence[tuple[fmpq, Term]]) -> Term:
    """A sum of things whose squares are at most these. It is Cauchy-Schwarz, with weights from their usual sizes."""
    sizes = [upper(size) for size, _ in parts]
    squares = [
        square * a.numbers(upper(sum(sizes) / size)) for size, (_, square) in zip(sizes, parts, strict=True) if size
    ]
    return a.disturbance(name, sum(squares)) if squares else 0


def _is_zero(term: Term) -> bool:
    return isinstance(term, int) and term == 0


def _product(left: Term, right: Term) -> Term:
    return 0 if _is_zero(left) or _is_zero(right) else left * right


def _times(a: Algebra, matrix: Numbers, terms: Sequence[Term]) -> list[Term]:
    return [sum(_product(term, c) for c, term in zip(row, terms, strict=True) if c) for row in a.numbers(matrix)]


def _plus(first: Sequence[Term], *others: Sequence[Term]) -> list[Term]:
    return [sum(parts[1:], parts[0]) for parts in zip(first, *filter(None, others), strict=True)]
