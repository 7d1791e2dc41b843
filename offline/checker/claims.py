"""The inequalities that make a certificate true. docs/method.md derives them.

Everything unknown is a further variable, a *disturbance*, with a *fact* that bounds it. The proof is a chain of
*stages*: each shows that V falls between two levels, whatever the disturbances do.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from flint import arb, fmpq, fmpq_mat, fmpq_mpoly_ctx

from offline.certificate import Certificate, Sampling
from offline.checker.squares import Exact, check_nonnegative, rational, require
from offline.polynomial import MAX_STORED_DEGREE, Polynomial, monomials

MAX_STAGES = 12
_FLOAT32 = fmpq(1, 2**23)  # twice the unit roundoff

Facts = dict[str, Exact]


@dataclass(frozen=True)
class _Input:
    """The applied input is `centre + d`, with `d^2 <= spread`."""

    centre: Exact
    spread: Exact | None = None


def check_certificate(certificate: Certificate) -> None:
    """Raises Rejected unless the proof establishes all that the certificate claims."""
    system, stages = _System(certificate), certificate.proof["stages"]
    lyapunov = system.exact(certificate.lyapunov)
    require(0 < len(stages) <= MAX_STAGES, f"the proof must have 1 to {MAX_STAGES} stages")
    require((0,) * system.n not in certificate.lyapunov.terms, "V is not 0 at the origin")
    grows = system.prove("V is positive", lyapunov, {}, certificate.proof["positive"])
    require(grows, "V is positive: the proof does not show that the region is bounded")
    _check_confidence(certificate)

    levels = [rational(stages[0]["level"]), *(rational(stage["inner_level"]) for stage in stages)]
    require(levels == sorted(set(levels), reverse=True) and levels[-1] >= 0, "the proof's levels do not fall")
    require(levels[1] < rational(certificate.level) <= levels[0], "the level is not one that the proof covers")
    require(levels[-1] <= rational(certificate.inner_level), "inner_level is below the one that the proof reaches")
    require(certificate.inner_level < certificate.level, "inner_level is not below the level")

    controller = [system.exact(certificate.controller[name]) for name in certificate.inputs]
    _check_limits(system, controller, {"outer": levels[0] - lyapunov})
    # Until the controller has been in charge for a while, as after exploring, any admissible input may be acting.
    inputs = system.admissible_inputs() if certificate.sampling else [_Input(law) for law in controller]
    for stage, outer, inner in zip(stages, levels, levels[1:], strict=False):
        require(rational(stage["bounds_level"]) >= outer, "a stage's bounds do not cover its region")
        bounded = {"outer": rational(stage["bounds_level"]) - lyapunov}
        for j, atom in enumerate(certificate.model.atoms):
            if atom.function != "sign":
                room = rational(stage["reach"][j]) ** 2 - system.argument(j) ** 2
                system.prove(
                    f"{atom.format(certificate.states)} keeps its range",
                    room,
                    bounded,
                    stage["witnesses"][f"reach {j}"],
                )
        if certificate.sampling:
            inputs = _sampled_inputs(
                system, certificate.sampling, controller, inputs, stage, bounded, stage is stages[0]
            )
        field, facts = system.closed_loop(inputs, stage["reach"])
        fall = -sum(lyapunov.derivative(i) * field[i] for i in range(system.n))
        facts |= {"outer": outer - lyapunov, "inner": lyapunov - inner}
        require(system.prove("V falls", fall, facts, stage["witnesses"]["decrease"]), "V falls: but not strictly")


def _check_confidence(certificate: Certificate) -> None:
    """The ellipsoids' chi-square tails, in rigorous interval arithmetic, must sum to no more than the risk claimed."""
    unknown = certificate.model.unknown
    require(all(posterior.eta > 0 for posterior in unknown), "eta is not positive")
    if certificate.confidence is not None:
        tails = [(arb(p.eta) ** 2 / 2).gamma_upper(arb(min(p.factor.shape)) / 2, regularized=1) for p in unknown]
        require(sum(tails, arb(certificate.confidence)) < 1, "eta is too small for the confidence claimed")


def _check_limits(system: "_System", controller: Sequence[Exact], region: Facts) -> None:
    certificate = system.certificate
    for kind, names, values, limits in (
        ("state", certificate.states, system.x, certificate.state_limits),
        ("input", certificate.inputs, controller, certificate.input_limits),
    ):
        for i, (name, value, (low, high)) in enumerate(zip(names, values, limits, strict=True)):
            if kind == "state" and name in certificate.angles:
                error = certificate.sampling.estimation_error[i] if certificate.sampling else 0.0
                require(max(-low, high) + error < 3.1415, f"{name} is an angle, and its limits let it wrap")
            for side, sign, end in (("low", -1, low), ("high", 1, high)):
                if end != sign * math.inf:
                    witness = certificate.proof["limits"][f"{kind} {i} {side}"]
                    system.prove(f"{name} keeps its {side} limit", sign * (rational(end) - value), region, witness)


def _sampled_inputs(
    system: "_System",
    sampling: Sampling,
    controller: Sequence[Exact],
    earlier: Sequence[_Input],
    stage: Any,
    bounded: Facts,
    is_first: bool,
) -> list[_Input]:
    """Bounds how far the held, delayed, float32 input computed from an estimate lies from `controller(x)`."""
    certificate, witnesses, n = system.certificate, stage["witnesses"], system.n
    box, rates = [rational(stage["box"][j]) for j in range(n)], [rational(stage["rates"][r]) for r in range(2 * n)]
    # Rates are bounded along each state, and along n axes that suit the controller.
    axes = fmpq_mat([[rational(stage["axes"][r][j]) for j in range(n)] for r in range(n)])
    require(min(box) > 0, "a stage's box is empty")
    system.prove(
        "the box holds",
        1 - sum((x / size) ** 2 for x, size in zip(system.x, box, strict=True)),
        bounded,
        witnesses["box"],
    )
    field, facts = system.closed_loop(earlier, stage["reach"])
    for r, rate in enumerate([*field, *(sum(field[j] * axes[r, j] for j in range(n)) for r in range(n))]):
        for side, sign in (("low", -1), ("high", 1)):
            system.prove(
                "the rates are bounded", rates[r] - sign * rate, facts | bounded, witnesses[f"rate {r} {side}"]
            )

    tick = 1 / rational(sampling.rate_hz)
    window = sampling.window_ticks * tick
    # 8 float32 roundings of the value; of a whole turn too, where an angle is wrapped.
    errors = [
        rational(sampling.state_error[j]) + 8 * _FLOAT32 * (box[j] + 7 * (name in certificate.angles))
        for j, name in enumerate(certificate.states)
    ]
    for encoder in sampling.encoders:
        i, j = encoder.position, encoder.velocity
        errors[i] += rational(encoder.step)
        if j is not None:
            require(field[i] == system.x[j], f"{certificate.states[j]} is not the rate of {certificate.states[i]}")
            errors[j] += (rational(encoder.step) + 2 * rational(sampling.state_error[i])) / window + window * rates[
                j
            ] / 2
    age = (sampling.delay_ticks + 1) * tick
    stale = [errors[j] + age * rates[j] for j in range(n)]
    along_axes = [sum(abs(axes[r, j]) * errors[j] for j in range(n)) + age * rates[n + r] for r in range(n)]
    steps = axes.inv()
    if is_first:
        pairs = zip((*errors, *stale), (*sampling.estimation_error, *sampling.staleness), strict=True)
        require(all(proven <= rational(stated) for proven, stated in pairs), "the estimate's error is understated")

    inputs = []
    for k, law in enumerate(controller):
        polynomial = certificate.controller[certificate.inputs[k]]
        size = sum(
            abs(rational(c)) * math.prod((box[j] + stale[j]) ** p[j] for j in range(n))
            for p, c in polynomial.terms.items()
        )
        rounding = (len(polynomial.terms) + 2 * polynomial.degree + 8) * _FLOAT32 * size
        # Taylor's formula, which is exact here, then Cauchy-Schwarz: (sum |a_i|)^2 <= sum a_i^2 / w_i if sum w_i <= 1.
        rows = [rounding + rational(sampling.input_error[k]) + 0 * law]
        for powers in monomials(n, 1, polynomial.degree):
            row = law
            for r in range(n):
                for order in range(1, powers[r] + 1):
                    row = sum(row.derivative(j) * steps[j, r] for j in range(n)) * along_axes[r] / order
            rows.append(row)
        weights = [rational(weight) for weight in stage["weights"][k]]
        require(min(weights) > 0 and sum(weights) <= 1, "a stage's weights are not shares of 1")
        inputs.append(_Input(law, sum(row**2 / weight for row, weight in zip(rows, weights, strict=True))))
    return inputs


class _System:
    """The certificate's model over the states and the disturbances that the proof names."""

    def __init__(self, certificate: Certificate) -> None:
        self.certificate, self.n = certificate, len(certificate.states)
        names = tuple(certificate.proof["disturbances"])
        self.ring = fmpq_mpoly_ctx.get((*(f"x{i}" for i in range(self.n)), *names), "lex")
        self.x = self.ring.gens()[: self.n]
        self.disturbances = dict(zip(names, self.ring.gens()[self.n :], strict=True))

    def prove(self, claim: str, polynomial: Exact, facts: Facts, witness: Any) -> bool:
        return check_nonnegative(claim, polynomial, facts, witness, self.n)

    def exact(self, polynomial: Polynomial) -> Exact:
        padding = (0,) * len(self.disturbances)
        return self.ring.from_dict({powers + padding: rational(c) for powers, c in polynomial.terms.items()})

    def argument(self, atom: int) -> Exact:
        return self.exact(Polynomial.linear(self.certificate.model.atoms[atom].weights))

    def input_range(self, k: int) -> tuple[fmpq, fmpq]:
        low, high = self.certificate.input_limits[k]
        require(math.isfinite(high - low), f"the proof needs limits on {self.certificate.inputs[k]}")
        error = rational(self.certificate.sampling.input_error[k] if self.certificate.sampling else 0)
        return rational(low) - error, rational(high) + error

    def admissible_inputs(self) -> list[_Input]:
        ranges = map(self.input_range, range(len(self.certificate.inputs)))
        return [_Input(self.ring.constant((a + b) / 2), self.ring.constant(((b - a) / 2) ** 2)) for a, b in ranges]

    def closed_loop(self, inputs: Sequence[_Input], reach: Sequence[float]) -> tuple[list[Exact], Facts]:
        """`x'`, and the facts that the true values of its disturbances satisfy."""
        model, facts, one = self.certificate.model, Facts(), self.ring.constant(1)

        def disturbance(name: str, square_bound: Exact) -> Exact:
            facts[name] = square_bound - self.disturbances[name] ** 2
            return self.disturbances[name]

        applied = [
            u.centre if u.spread is None else u.centre + disturbance(f"input {k}", u.spread)
            for k, u in enumerate(inputs)
        ]

        def atom_times(j: int, k: int | None) -> Exact:
            """Atom j, times input k if there is one."""
            function, argument, factor = model.atoms[j].function, self.argument(j), one if k is None else applied[k]
            if function == "sign":
                value = disturbance(f"atom {j}", one)
                facts[f"atom {j} direction"] = value * argument
                return value * factor
            order, power = self.certificate.proof["taylor"][j]
            degrees = range(function == "sin", min(order, MAX_STORED_DEGREE) + 1, 2)
            require(order in degrees and power in range(order + 3), "a Taylor polynomial's order is wrong")
            taylor = sum(argument**d * fmpq((-1) ** (d // 2), math.factorial(d)) for d in degrees)
            # Lagrange: the remainder is at most |argument|^(order + 2) / (order + 2)!, and |argument| <= |reach|.
            bound = argument**power * rational(reach[j]) ** (order + 2 - power) / math.factorial(order + 2)
            if k is None:
                return taylor + disturbance(f"atom {j}", bound**2)
            return taylor * factor + disturbance(
                f"atom {j} input {k}", (bound * max(map(abs, self.input_range(k)))) ** 2
            )

        def value(polynomial: Polynomial) -> Exact:
            total, n, m = 0 * one, self.n, len(inputs)
            for powers, coefficient in polynomial.terms.items():
                require(sum(powers[n : n + m]) <= 1 and sum(powers[n + m :]) <= 1, "a term has two inputs or two atoms")
                k, j = (part.index(1) if 1 in part else None for part in (powers[n : n + m], powers[n + m :]))
                factor = atom_times(j, k) if j is not None else one if k is None else applied[k]
                total += self.exact(Polynomial(n, {powers[:n]: coefficient})) * factor
            return total

        field = [value(known) for known in model.known]
        require(len({posterior.state for posterior in model.unknown}) == len(model.unknown), "an equation has two GPs")
        for posterior in model.unknown:
            features = [value(feature) for feature in posterior.features]
            mean, *rows = (
                sum(feature * rational(weight) for feature, weight in zip(features, weights, strict=True))
                for weights in (posterior.mean.tolist(), *posterior.factor.T.tolist())
            )
            variance = sum((row**2 for row in rows), 0 * one)
            field[posterior.state] += mean + disturbance(
                f"gp {posterior.state}", rational(posterior.eta) ** 2 * variance
            )
        return field, facts
