"""The certificate's model in exact arithmetic. Everything unknown is a *disturbance*, bounded by a *fact*."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from flint import fmpq, fmpq_mpoly_ctx

from offline.certificate import Certificate
from offline.checker.squares import Exact, Rejected, check_nonnegative, rational, require
from offline.polynomial import MAX_STORED_DEGREE, Polynomial
from offline.problems.atoms import Atom

Facts = dict[str, Exact]


@dataclass(frozen=True)
class Input:
    """The applied input is `centre + d`, with `d^2 <= spread`."""

    centre: Exact
    spread: Exact | None = None


class System:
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
        found = self.certificate.model.atoms[atom]
        if not isinstance(found, Atom):
            raise Rejected("a proof of format 1 cannot cover this model's functions")
        return self.exact(Polynomial.linear(found.weights))

    def input_range(self, k: int) -> tuple[fmpq, fmpq]:
        low, high = self.certificate.input_limits[k]
        require(math.isfinite(high - low), f"the proof needs limits on {self.certificate.inputs[k]}")
        error = rational(self.certificate.sampling.input_error[k] if self.certificate.sampling else 0)
        return rational(low) - error, rational(high) + error

    def admissible_inputs(self) -> list[Input]:
        ranges = map(self.input_range, range(len(self.certificate.inputs)))
        return [Input(self.ring.constant((a + b) / 2), self.ring.constant(((b - a) / 2) ** 2)) for a, b in ranges]

    def closed_loop(self, inputs: Sequence[Input], reach: Sequence[float]) -> tuple[list[Exact], Facts]:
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
