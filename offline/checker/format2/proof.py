"""Goes through all that makes a certificate true, and has `squares` check each inequality."""

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from flint import arb, ctx, fmpq, fmpq_mpoly_ctx

from offline.certificate import Certificate, Sampling
from offline.checker.arithmetic import PRECISION, Numbers, middle, rationals, zeros
from offline.checker.format2 import claims
from offline.checker.format2.claims import Claim, Sampled
from offline.checker.format2.domain import Domain
from offline.checker.format2.estimator import Estimator
from offline.checker.format2.flow import Flow
from offline.checker.format2.inclusion import ROUNDING_IN_THE_REGION, Degrees, Inclusion, enclose
from offline.checker.format2.lag import Lag
from offline.checker.format2.settling import settle
from offline.checker.format2.tick import Tick
from offline.checker.squares import Exact, check_nonnegative, rational, require, require_names
from offline.polynomial import Polynomial, Powers
from offline.problems.atoms import Formula
from offline.problems.expansion import NoExpansion, expand, over_atoms
from offline.problems.model import Model

MAX_DISTURBANCES, MAX_LATER_STAGES = 200, 6
_EXPANSION_ROUNDING = 1e-12  # another machine's library may round a constant's sine otherwise


def check_certificate(certificate: Certificate) -> None:
    """Raises Rejected unless the proof establishes all that the certificate claims."""
    check_equations(certificate.model)
    with ctx.workprec(PRECISION):
        _Proof(certificate).check()


def first_loop(certificate: Certificate, sampling: Sampling) -> Sampled:
    """The numbers of a sampled proof's first stage, for a search to start from. This checks no claim."""
    return _Proof(certificate).sampled_loop(certificate.proof, sampling)


def last_loop(certificate: Certificate, sampling: Sampling) -> Sampled:
    """Those of its last stage. They hold from some time on, once the proof has passed."""
    proof, loop = _Proof(certificate), first_loop(certificate, sampling)
    for stage in certificate.proof["later"]:
        loop = proof.sampled_loop(stage, sampling, loop)
    return loop


class _Proof:
    """`top` is the level up to which V falls. Under sampled control V is of z, and not quite of x; see `claims`."""

    def __init__(self, certificate: Certificate) -> None:
        self.certificate, self.stored = certificate, certificate.proof
        self.witnesses = self.stored["witnesses"]  # those of the stage at hand
        self.n, self.m = len(certificate.states), len(certificate.inputs)
        self.top, self.inner = rational(self.stored["level"]), rational(self.stored["inner_level"])
        self.point = rationals(certificate.model.operating_point, self.n + self.m)
        self.shift = None if self.stored.get("shift") is None else rationals(self.stored["shift"], self.n, self.n)

    def check(self) -> None:
        certificate, stored, level = self.certificate, self.stored, rational(self.certificate.level)
        polynomials = (certificate.lyapunov, *certificate.controller.values())
        require(all((0,) * self.n not in each.local.terms for each in polynomials), "V or u is off at the equilibrium")
        grows = self.prove("positive", "V is positive", lambda a: a.lyapunov)
        require(grows, "V is positive: the proof does not show that the region is bounded")
        require(
            0 <= self.inner < self.top and 0 <= certificate.inner_level < certificate.level,
            "the proof's levels do not fall",
        )
        if certificate.sampling:
            self.check_sampled(certificate.sampling)
            return
        require(self.inner < level <= self.top, "the level is not one that the proof covers")
        require(self.inner <= rational(certificate.inner_level), "inner_level is below the one that the proof reaches")
        require(not (certificate.inner_set or certificate.outer_level), "it claims what only a sampled proof shows")
        self.prove_all(claims.limits(certificate_limits(certificate), self.point, None), self.top)
        self.check_angles(zeros(self.n))
        inclusion = self.inclusion(self.domain(stored))
        self.check_residuals(inclusion)
        if domain := inclusion.domain:
            self.prove_all(claims.within_domain(domain, domain.box, fmpq(1)), self.top)
        falls = self.prove("decrease", "V falls", lambda a: claims.falls(a, inclusion), self.top, self.inner)
        require(falls, "V falls: but not strictly")

    def domain(self, stage: Any) -> Domain | None:
        return None if stage["domain"] is None else Domain.from_json(stage["domain"], self.n, self.m)

    def lag(self, sampling: Sampling, domain: Domain, earlier: Sampled | None) -> Lag | None:
        if sampling.lag is None:
            return None
        sides = domain.box[self.n :]
        lag = Lag.from_json(self.stored["lag"], self.certificate.model, sampling.lag, sides)
        return lag.later(sides) if earlier else lag

    def inclusion(self, domain: Domain | None, lag: Lag | None = None) -> Inclusion:
        channels, degrees = rationals(self.stored["channels"], self.n, self.n), Degrees(*self.stored["degrees"])
        return enclose(self.certificate.model, domain, channels, degrees, self.stored["precision"], lag)

    def check_residuals(self, inclusion: Inclusion) -> None:
        """What was read as rounding is tiny beside its equation's linear terms within the region, in any units."""
        for residual in inclusion.residuals:
            terms = sum(slope * offset for slope, offset in zip(residual.slopes, self.offsets_reached, strict=True))
            name = self.certificate.states[residual.state]
            require(residual.size <= ROUNDING_IN_THE_REGION * terms, f"{name}' is not 0 at the equilibrium")

    @functools.cached_property
    def offsets_reached(self) -> list[fmpq]:
        """Of each state and each input: an offset that it reaches on the region's axes."""
        certificate, level = self.certificate, rational(self.certificate.level)
        states, inputs = [], [fmpq(0)] * self.m
        for i in range(self.n):
            # Up to this offset, none of V's terms on the axis exceeds its even share of the level.
            rising = [(degree, c) for degree, c in _on_axis(certificate.lyapunov, i) if c > 0]
            states.append(min(middle(arb(level / len(rising) / c).root(degree).lower()) for degree, c in rising))
            for k, name in enumerate(certificate.inputs):
                asked = sum(
                    (c * states[i] ** degree for degree, c in _on_axis(certificate.controller[name], i)), fmpq(0)
                )
                inputs[k] = max(inputs[k], abs(asked))
        if certificate.sampling and (clamp := self.clamp()) is not None:
            inputs = [min(*inputs, *np.abs(clamp))]
        return [*states, *inputs]

    def check_sampled(self, sampling: Sampling) -> None:
        certificate, n = self.certificate, self.n
        first = loop = self.sampled_loop(self.stored, sampling)
        self.check_residuals(first.estimator.tick.flow.inclusion)
        self.check_surroundings(first)
        level = self.check_fall(first, self.stored, self.top)
        self.check_levels(first, sampling, level)
        stated = rationals([sampling.estimation_error, sampling.staleness], 2, n)
        require((claims.stated_errors(first) <= stated).all(), "the estimate's error is understated")

        # Within that level the model is nearer to linear and the errors are smaller, so V falls further.
        require(len(self.stored["later"]) <= MAX_LATER_STAGES, "the proof has too many stages")
        for stage in self.stored["later"]:
            self.witnesses, earlier, loop = stage["witnesses"], loop, self.sampled_loop(stage, sampling, loop)
            self.check_residuals(loop.estimator.tick.flow.inclusion)
            self.prove_all(claims.within_later_domain(loop.estimator.tick.flow, earlier), level)
            level = self.check_fall(loop, stage, level)

        radius = abs(rational(self.stored["settled_radius"]))
        self.prove(
            "settled", "the ultimate bound is small", lambda a: claims.within_ball(a, loop.domain, radius), level
        )
        settled = settle(loop, radius, certificate.input_limits)
        least = min(settled.level, level) if loop.is_of_the_state else settled.level
        require(least <= rational(certificate.inner_level), "inner_level is below the one that the proof reaches")
        if certificate.inner_set:
            room = rationals(certificate.inner_set, n, 2) - self.point[:n, None]
            require(all(np.minimum(-room[:, 0], room[:, 1]) >= settled.box), "inner_set is smaller than is proven")

    def check_surroundings(self, loop: Sampled) -> None:
        """The limits hold, and nothing leaves the domain, whichever admissible input acts."""
        certificate, n, estimator, domain = self.certificate, self.n, loop.estimator, loop.domain
        clamps = rationals(certificate.input_limits, self.m, 2) - self.point[n:, None]
        farthest = np.abs(clamps).max(axis=1) + estimator.tick.input_errors
        require(all(farthest <= domain.box[n:]), "an input can leave the proof's domain")
        flow = estimator.tick.flow
        self.prove_all(claims.within_domain(domain, flow.start_box[:n], flow.start_radius, loop.shift_steps), self.top)
        self.prove_all(claims.limits(certificate_limits(certificate), self.point, loop), self.top)
        self.check_angles(estimator.noise)

    def check_angles(self, reading_errors: Numbers) -> None:
        """V and the controller are not periodic, so no angle may be read as half a turn from the equilibrium."""
        certificate = self.certificate
        for i, (name, (low, high)) in enumerate(zip(certificate.states, certificate.state_limits, strict=True)):
            if name in certificate.angles:
                span = max(float(self.point[i]) - low, high - float(self.point[i])) + float(reading_errors[i])
                require(span < 3.1415, f"{name} is an angle, and its limits let it wrap")

    def check_fall(self, loop: Sampled, stage: Any, top: fmpq) -> fmpq:
        """Returns the level that V reaches and keeps, from `top` down."""
        inner, rise = rational(stage["inner_level"]), rational(stage["rise"])
        kept = rational(stage["kept_level"])
        require(inner > 0, "a sampled loop cannot converge")
        require(inner + max(rise, fmpq(0)) * loop.estimator.tick.flow.seconds <= kept < top, "the levels do not fall")
        for name, regime in claims.regimes(loop).items():
            self.check_regime(
                name, functools.partial(claims.falls_in_a_tick, loop=loop, regime=regime), top, inner, rise
            )
        return kept

    def check_regime(self, name: str, fall: Claim, top: fmpq, inner: fmpq, rise: fmpq) -> None:
        require(self.prove(f"decrease{name}", f"V falls{name}", fall, top, inner), "V falls: but not strictly")
        self.prove(f"rise{name}", "V rises little below inner_level", lambda a: fall(a) + rise, inner)

    def sampled_loop(self, stage: Any, sampling: Sampling, earlier: Sampled | None = None) -> Sampled:
        certificate, domain, n = self.certificate, self.domain(stage), self.n
        require(domain, "the proof does not say where its approximations hold")
        require(self.m, "a sampled proof needs an input")
        assert domain
        inclusion = self.inclusion(domain, self.lag(sampling, domain, earlier))
        require(all(math.isfinite(high - low) for low, high in certificate.input_limits), "an input has no limit")
        box, radius = np.append(rationals(stage["start_box"], n), domain.box[n:]), rational(stage["start_radius"])
        require(min(*box, radius) > 0, "the proof's box is empty")
        flow = Flow(inclusion, domain, box, radius, 1 / rational(sampling.rate_hz), certificate.input_as_state)
        require(flow.stays_in_domain, "a tick can take the state out of the proof's domain")
        wraps = [name in certificate.angles for name in certificate.states]
        estimator = Estimator.of(Tick.of(flow, sampling), sampling, wraps, rationals(self.stored["axes"], n, n))
        estimator = dataclasses.replace(estimator, earlier=earlier.estimator.errors if earlier else None)
        lyapunov = certificate.lyapunov.local
        controller = tuple(certificate.controller[name].local for name in certificate.inputs)
        is_simple = lyapunov.degree == 2 and all(law.degree <= 1 for law in controller)
        require(self.shift is None or is_simple, "a shift needs a quadratic V and a linear controller")
        weights = tuple(rationals(shares, len(shares)) for shares in stage["weights"])
        require(len(weights) == self.m, "an input has no weights")
        require(all(min(each) > 0 and sum(each) <= 1 for each in weights), "the weights are not shares of 1")
        return Sampled(estimator, lyapunov, controller, self.shift, weights, self.clamp())

    def clamp(self) -> Numbers | None:
        """Of a controller that may saturate."""
        certificate = self.certificate
        if not self.stored.get("saturates"):
            return None
        require(certificate.format >= 3, "a controller that saturates needs format 3")
        is_plain = self.m == 1 and self.shift is None and not certificate.input_as_state
        is_linear = all(law.degree <= 1 for law in certificate.controller.values())
        require(is_plain and is_linear, "only a linear controller of one input, with no shift, may saturate")
        low, high = clamp = rationals(certificate.input_limits[0], 2) - self.point[-1]
        require(low < 0 < high, "the equilibrium's input is at a limit")
        return clamp

    def check_levels(self, loop: Sampled, sampling: Sampling, settled_level: fmpq) -> None:
        """From V of z to V of x, and to what the rig computes of its estimate."""
        guards, start = sampling.guards, rational(self.stored["start_level"])
        highest, rounding = rational(self.certificate.highest_level), loop.rounding(loop.lyapunov)
        require(rational(self.certificate.level) <= start <= self.top, "the level is not one that the proof covers")
        if loop.is_of_the_state:  # V itself falls, so every lower level is kept too
            require(settled_level <= highest, "the level is not one that the proof covers")
            highest = self.top
        else:
            self.prove_moved("start", "a start in the region is covered", loop, loop.starting_steps, start, self.top)
            self.prove_moved("outer", "V stays below outer_level", loop, loop.shift_steps, self.top, highest)
        if guards is None:
            return
        require(start <= rational(self.certificate.highest_level), "the guard lets the state leave the region")
        handover, trip = rational(guards.handover) + rounding, rational(guards.trip) - rounding
        require(0 < guards.catch <= guards.handover and handover <= start, "the guard's levels are out of order")
        self.prove_moved("handover", "the guard keeps the region", loop, loop.guarded_steps, handover, start)
        if loop.shift is not None:
            steps = np.hstack([loop.guarded_steps, loop.shift_steps])
            self.prove_moved("handback", "the controller can take over from the guard", loop, steps, handover, self.top)
        self.prove_moved("trip", "the rig trips only outside", loop, loop.judged_steps, highest, trip)

    def prove_moved(self, key: str, text: str, loop: Sampled, steps: Numbers, start: fmpq, end: fmpq) -> None:
        self.prove(key, text, lambda a: end - claims.moved_value(a, loop, steps), start)

    def prove_all(self, named: Mapping[str, Claim], level: fmpq) -> None:
        names = (*self.certificate.states, *self.certificate.inputs)
        for key, claim in named.items():
            kind, index, *side = key.split()
            name = "the state" if kind == "ball" else names[int(index)]
            text = f"{name} keeps its {side[0]} limit" if kind == "limit" else f"{name} stays in the proof's domain"
            self.prove(key, text, claim, level)

    def prove(self, key: str, text: str, claim: Claim, outer: fmpq | None = None, inner: fmpq | None = None) -> bool:
        """The claim is positive between these levels of V. Returns whether it also grows in every direction."""
        witness = self.witnesses[key]
        algebra = _ExactAlgebra(self.certificate, witness["disturbances"])
        polynomial = claim(algebra)
        if outer is not None:
            algebra.facts["outer"] = outer - algebra.lyapunov
        if inner is not None:
            algebra.facts["inner"] = algebra.lyapunov - inner
        return check_nonnegative(text, polynomial, algebra.facts, witness, self.n)


class _ExactAlgebra:
    def __init__(self, certificate: Certificate, disturbances: list[str]) -> None:
        n = len(certificate.states)
        require(len(set(disturbances)) == len(disturbances) <= MAX_DISTURBANCES, "a witness's disturbances are wrong")
        require_names(disturbances)
        self._ring = fmpq_mpoly_ctx.get((*(f"x{i}" for i in range(n)), *disturbances), "lex")
        self._unused, self._padding = (
            dict(zip(disturbances, self._ring.gens()[n:], strict=True)),
            (0,) * len(disturbances),
        )
        self.facts: dict[str, Exact] = {}
        self.lyapunov = self._of(certificate.lyapunov)
        self.controller: Sequence[Exact] = [self._of(certificate.controller[name]) for name in certificate.inputs]

    def _of(self, polynomial: Polynomial) -> Exact:
        return self.of_states({powers: rational(value) for powers, value in polynomial.local.terms.items()})

    def numbers(self, values: Any) -> Any:
        return values

    def constant(self, value: fmpq) -> Exact:
        return self._ring.constant(value)

    def of_states(self, terms: Mapping[Powers, fmpq]) -> Exact:
        return self._ring.from_dict({powers + self._padding: value for powers, value in terms.items()})

    def derivative(self, polynomial: Exact, direction: Numbers) -> Exact:
        return sum(
            (polynomial.derivative(i) * step for i, step in enumerate(direction) if step), self.constant(fmpq(0))
        )

    def disturbance(self, name: str, square_bound: Exact, is_minor: bool = True) -> Exact:
        variable = self._unused.pop(name)
        self.facts[name] = square_bound - variable**2
        return variable

    def assume(self, name: str, polynomial: Exact) -> None:
        self.facts[name] = polynomial


def _on_axis(polynomial: Polynomial, axis: int) -> list[tuple[int, fmpq]]:
    """The degree and coefficient of each term in this state's offset alone."""
    return [(sum(powers), rational(c)) for powers, c in polynomial.local.terms.items() if powers[axis] == sum(powers)]


def certificate_limits(certificate: Certificate) -> list[tuple[float, float]]:
    return [*certificate.state_limits, *certificate.input_limits]


def check_equations(model: Model) -> None:
    """The proof is of `known`. Where the user's equations are stored too, a reader must not find others there."""
    if model.equations is None:
        return
    variables = (*model.states, *(f"{name}'" if name in model.states else name for name in model.inputs))
    for state, tree, known in zip(model.equations.states, model.equations.rates, model.known, strict=False):
        parts: Mapping[Any, Polynomial]
        try:
            parts = expand(tree, variables, len(model.states), {})
            if any(model.states[posterior.state] == state for posterior in model.unknown):
                continue  # learning from wide swings may have put an angle's sine in place of the angle
        except NoExpansion:
            parts = {Formula(f"{state}'"): Polynomial.constant(len(variables), 1.0)}
        failure = f"the equation of {state} is not the one that is proven"
        require(all(atom is None or atom in model.atoms for atom in parts), failure)
        excess = over_atoms(parts, len(variables), model.atoms) - known
        for powers, value in excess.terms.items():
            require(abs(value) <= _EXPANSION_ROUNDING * abs(known.terms.get(powers, 0.0)), failure)
