"""All that stays fixed during one synthesis: the model with its disturbances named, the limits and the degrees."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from offline.errors import InputError
from offline.polynomial import Array, Polynomial
from offline.problems.hardware import Encoder, Hardware, encoders
from offline.problems.model import Model
from offline.problems.problem import Interval, Problem
from offline.sos.form import Form
from offline.sos.solvers import Solver, find_solver
from offline.synthesis.scaling import natural_units

_TAYLOR_TOLERANCE = 0.02
_NO_WRAP = 3.0  # rad: an angle's region must stop short of pi
_RAMP_TICKS = 20  # with input_as_state, the input takes at least this long to go from zero to its limit


@dataclass(frozen=True)
class Remainder:
    """A disturbance that stands for what an atom's Taylor polynomial leaves out, or for a `sign`."""

    number: int
    atom: int
    input: int | None


@dataclass(frozen=True, eq=False)
class Setting:
    """Forms here are over the user's states. Disturbance k < inputs stands for input k itself, until a loop closes."""

    problem: Problem
    model: Model
    state_limits: tuple[Interval, ...]
    input_limits: tuple[Interval, ...]
    units: Array  # of the states, then the inputs
    rate: float
    lyapunov_degree: int
    controller_degree: int
    taylor: tuple[tuple[int, int], ...]  # for each atom: the order, and the power of its remainder's bound
    disturbances: tuple[str, ...]
    remainders: tuple[Remainder, ...]
    mean: tuple[Form, ...]
    deviations: Mapping[int, Form]  # for each uncertain equation: columns whose squares sum to (eta * sigma)^2
    hardware: Hardware | None
    encoders: tuple[Encoder, ...]
    solve: Solver

    @property
    def n(self) -> int:
        return len(self.model.states)

    @property
    def has_inner_set(self) -> bool:
        """Whether something pushes the state even at the origin."""
        at_origin = any(
            () in form.parts and form.parts[()][0].any() for form in (*self.mean, *self.deviations.values())
        )
        return self.hardware is not None or at_origin or any(atom.function == "sign" for atom in self.model.atoms)

    def input_error(self, k: int) -> float:
        return self.hardware.input_error.get(self.model.inputs[k], 0.0) if self.hardware else 0.0

    def input_range(self, k: int) -> Interval:
        return self.input_limits[k][0] - self.input_error(k), self.input_limits[k][1] + self.input_error(k)


def make_setting(problem: Problem, model: Model) -> Setting:
    n, m, options = len(model.states), len(model.inputs), problem.synthesis
    try:
        solve = find_solver(options.solver)
    except LookupError as error:
        raise InputError(f"{problem.source}: [synthesis] solver: {error}") from None
    hardware = problem.hardware if m else None
    if hardware and options.input_as_state and any(hardware.input_error.values()):
        raise InputError(
            f"{problem.source}: [hardware] input_error: cannot be covered together with [synthesis] input_as_state. "
            "Remove input_as_state, and give the input a term in [unknown]."
        )
    state_limits = tuple(
        (max(low, -_NO_WRAP), min(high, _NO_WRAP)) if name in problem.angles else (low, high)
        for name, (low, high) in zip(model.states, problem.limits_of(model.states), strict=True)
    )
    input_limits = problem.limits_of([""] * m if options.input_as_state else model.inputs)
    units, rate = natural_units(problem.model, (*problem.limits_of(model.states), *input_limits))
    if hardware and options.input_as_state:
        fastest = units[n - m : n] * hardware.rate_hz / _RAMP_TICKS
        input_limits = tuple((-float(bound), float(bound)) for bound in fastest)

    lyapunov_degree = options.lyapunov.degree if options.lyapunov else options.lyapunov_degree or (4 if n <= 3 else 2)
    taylor = tuple(_taylor_orders(model, j, state_limits, lyapunov_degree) for j in range(len(model.atoms)))
    polynomials = (*model.known, *(feature for posterior in model.unknown for feature in posterior.features))
    used = {_factors(powers, n, m) for polynomial in polynomials for powers in polynomial.terms}
    pairs = sorted(((j, k) for j, k in used if j is not None), key=str)
    remainders = tuple(Remainder(m + i, j, k) for i, (j, k) in enumerate(pairs))
    # These proofs need a bound on the input; where the user set none, a generous one becomes part of the claim.
    input_limits = tuple(
        (float(low if low > -math.inf else -4 * unit), float(high if high < math.inf else 4 * unit))
        if hardware or any(remainder.input == k for remainder in remainders)
        else (low, high)
        for k, ((low, high), unit) in enumerate(zip(input_limits, units[n:], strict=True))
    )

    def form(polynomial: Polynomial) -> Form:
        return _with_disturbances(polynomial, model, taylor, remainders)

    return Setting(
        problem=problem,
        model=model,
        state_limits=state_limits,
        input_limits=input_limits,
        units=units,
        rate=rate,
        lyapunov_degree=lyapunov_degree,
        controller_degree=options.controller_degree or (3 if n <= 3 and lyapunov_degree > 2 else 1),
        taylor=taylor,
        disturbances=(
            *(f"input {k}" for k in range(m)),
            *(f"atom {r.atom}" + ("" if r.input is None else f" input {r.input}") for r in remainders),
            *(f"gp {posterior.state}" for posterior in model.unknown),
        ),
        remainders=remainders,
        mean=tuple(map(form, model.mean_polynomials())),
        deviations={p.state: _side_by_side([form(f) for f in p.features], p.eta * p.factor) for p in model.unknown},
        hardware=hardware,
        encoders=encoders(problem),
        solve=solve,
    )


def _taylor_orders(model: Model, j: int, limits: Sequence[Interval], lyapunov_degree: int) -> tuple[int, int]:
    """The lowest order that is accurate within the limits, as far as the program's size allows."""
    atom, n = model.atoms[j], len(limits)
    if atom.function == "sign":
        return 0, 0
    reach = sum(
        abs(weight) * max(-low, high) for weight, (low, high) in zip(atom.weights, limits, strict=True) if weight
    )
    variable = n + len(model.inputs) + j
    is_learned = any(feature.powers[:, variable].any() for p in model.unknown for feature in p.features)
    highest = (7 if n <= 2 else 5 if n == 3 else 3) - 2 * (is_learned and n <= 3)  # a variance doubles the degree
    order = 3 if atom.function == "sin" else 2
    while order + 2 <= highest and min(reach, 10) ** (order + 2) / math.factorial(order + 2) > _TAYLOR_TOLERANCE:
        order += 2
    return order, min(order + 2, (lyapunov_degree + order) // 2)


def _factors(powers: Sequence[int], n: int, m: int) -> tuple[int | None, int | None]:
    """A term's atom and its input."""
    atoms, inputs = powers[n + m :], powers[n : n + m]
    return atoms.index(1) if 1 in atoms else None, inputs.index(1) if 1 in inputs else None


def _with_disturbances(
    polynomial: Polynomial, model: Model, taylor: Sequence[tuple[int, int]], remainders: Sequence[Remainder]
) -> Form:
    n, m = len(model.states), len(model.inputs)
    groups: dict[tuple[int | None, int | None], dict[tuple[int, ...], float]] = {(None, None): {}}
    for powers, coefficient in polynomial.terms.items():
        groups.setdefault(_factors(powers, n, m), {})[powers[:n]] = coefficient
    parts = []
    for (j, k), terms in groups.items():
        cofactor = Polynomial(n, terms)
        if j is not None:
            parts += [Form.of(cofactor, (r.number,)) for r in remainders if (r.atom, r.input) == (j, k)]
            cofactor *= model.atoms[j].taylor(taylor[j][0])
        parts.append(Form.of(cofactor, () if k is None else (k,)))
    return Form.total(n, parts)


def _side_by_side(features: Sequence[Form], weights: Array) -> Form:
    """The form whose column c is `sum(features[i] * weights[i, c])`."""
    n = features[0].n
    spread = (
        Form(n, {key: part * row for key, part in f.parts.items()}) for f, row in zip(features, weights, strict=True)
    )
    return Form.total(n, spread)
