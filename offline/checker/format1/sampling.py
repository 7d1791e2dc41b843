"""How far a sampled, delayed, quantised, float32 controller can stray from the ideal one."""

import math
from collections.abc import Sequence
from typing import Any

from flint import fmpq, fmpq_mat

from offline.certificate import Sampling
from offline.checker.format1.system import Facts, Input, System
from offline.checker.squares import Exact, rational, require
from offline.polynomial import monomials

_FLOAT32 = fmpq(1, 2**23)  # twice the unit roundoff


def sampled_inputs(
    system: System,
    sampling: Sampling,
    controller: Sequence[Exact],
    earlier: Sequence[Input],
    stage: Any,
    bounded: Facts,
    is_first: bool,
) -> list[Input]:
    """Bounds how far the held, delayed, float32 input computed from an estimate lies from `controller(x)`."""
    certificate, witnesses, n = system.certificate, stage["witnesses"], system.n
    box, rates = [rational(stage["box"][j]) for j in range(n)], [rational(stage["rates"][r]) for r in range(2 * n)]
    # Rates are bounded along each state, and along n axes that suit the controller.
    axes = fmpq_mat([[rational(stage["axes"][r][j]) for j in range(n)] for r in range(n)])
    # The error below is that of the controller's output, which is then a rate and not the input.
    require(not (certificate.input_as_state and any(sampling.input_error)), "input_as_state cannot cover input_error")
    require(min(box) > 0, "a stage's box is empty")
    for i in range(n):
        system.prove("the box holds", box[i] ** 2 - system.x[i] ** 2, bounded, witnesses[f"box {i}"])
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
            noise = rational(encoder.step) + 2 * rational(sampling.state_error[i])
            errors[j] += noise / window + window * rates[j] / 2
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
        inputs.append(Input(law, sum(row**2 / weight for row, weight in zip(rows, weights, strict=True))))
    return inputs
