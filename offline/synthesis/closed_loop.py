"""The closed loop `x' = field(y, w)`, with each disturbance `w` scaled to about 1 and bounded by a fact."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from offline.sos.form import Form
from offline.sos.layout import Fact
from offline.synthesis.design import Chart


@dataclass(frozen=True)
class Input:
    """The applied input is `centre + d`, with `d^2 <= spread`."""

    centre: Form
    spread: Form | None = None


@dataclass(frozen=True)
class ClosedLoop:
    field: tuple[Form, ...]
    facts: tuple[Fact, ...]
    scales: Mapping[str, float]


def close_loop(chart: Chart, inputs: Sequence[Input], reach: Sequence[float]) -> ClosedLoop:
    """`reach[j]` bounds the size of atom j's argument."""
    setting, n = chart.setting, chart.setting.n
    facts: list[Fact] = []
    scales: dict[str, float] = {}

    def disturbance(number: int, square_bound: Form) -> Form:
        name = setting.disturbances[number]
        scales[name] = scale = 2.0 ** round(math.log2(max(square_bound.norm(), 1e-200)) / 2)
        facts.append(Fact(name, square_bound - Form.constant(n, scale**2, (number, number)), number))
        return Form.constant(n, scale, (number,))

    values = {k: u.centre if u.spread is None else u.centre + disturbance(k, u.spread) for k, u in enumerate(inputs)}
    for remainder in setting.remainders:
        atom, number = setting.model.atoms[remainder.atom], remainder.number
        argument = chart.linear(np.array(atom.weights))
        if atom.function == "sign":
            values[number] = disturbance(number, Form.constant(n, 1.0))
            facts.append(Fact(f"{setting.disturbances[number]} direction", values[number] * argument, number))
            continue
        order, power = setting.taylor[remainder.atom]
        factor = reach[remainder.atom] ** (order + 2 - power) / math.factorial(order + 2)
        if remainder.input is not None:
            factor *= max(map(abs, setting.input_range(remainder.input)))
        values[number] = disturbance(number, math.prod([argument] * 2 * power, start=Form.constant(n, factor**2)))
    field = [equation.substituted(values) for equation in chart.mean]
    for state, variance in chart.variances.items():
        field[state] += disturbance(setting.disturbances.index(f"gp {state}"), variance.substituted(values))
    return ClosedLoop(tuple(field), tuple(facts), scales)
