"""All that stays fixed during one synthesis: the model, the limits, the degrees and the channels."""

import functools
import math
from dataclasses import dataclass, replace

import numpy as np

from offline.checker.format2.inclusion import Degrees
from offline.errors import InputError
from offline.polynomial import Array
from offline.problems.encoders import Encoder, encoders
from offline.problems.expression import calls_in
from offline.problems.hardware import Hardware
from offline.problems.model import Model
from offline.problems.problem import Interval, Problem
from offline.problems.problem_file import MAX_LYAPUNOV_DEGREE
from offline.response import least_decay
from offline.sos.solvers import Solver, find_solver
from offline.synthesis.designs import approximation
from offline.synthesis.designs.scaling import natural_units

_NO_WRAP = 3.0  # rad: an angle's region must stop short of half a turn
_FEW_STATES = 3  # up to which a quartic V and a cubic controller take only seconds
_RAMP_TICKS = 20  # with input_as_state, the input takes at least this long to go from zero to its limit


@dataclass(frozen=True, eq=False)
class Setting:
    """The limits are in the user's terms. Every polynomial of a search is over the offsets from the equilibrium."""

    problem: Problem
    model: Model
    state_limits: tuple[Interval, ...]
    input_limits: tuple[Interval, ...]
    units: Array  # of the states, then the inputs
    rate: float
    lyapunov_degree: int
    controller_degree: int
    channels: Array
    precision: float
    has_inner_set: bool  # whether something pushes the state even at the equilibrium
    hardware: Hardware | None
    encoders: tuple[Encoder, ...]
    solve: Solver

    @property
    def least_decay(self) -> float:
        """That each mode of the linear loop is to have, in 1/s."""
        return least_decay(self.problem.synthesis.settle_seconds)

    @property
    def n(self) -> int:
        return len(self.model.states)

    @functools.cached_property
    def room(self) -> Array:
        """Each state's and each input's limits, as offsets."""
        return np.array([*self.state_limits, *self.input_limits]) - self.model.operating_point[:, None]

    @functools.cached_property
    def degrees(self) -> Degrees:
        return approximation.degrees(
            self.model, self.room, self.lyapunov_degree, self.controller_degree, bool(self.hardware)
        )

    @functools.cached_property
    def linearization(self) -> tuple[Array, Array]:
        return self.model.linearization()

    def usual_controller_degree(self, lyapunov_degree: int) -> int:
        return _usual_controller_degree(
            self.model, _sizes(self.units, self.room), lyapunov_degree, self.problem.hardware
        )

    @property
    def saturates(self) -> bool:
        """Whether the controller may ask for more than its limits. A quadratic V is too stiff to gain from that."""
        is_plain = len(self.model.inputs) == 1 and not self.problem.synthesis.input_as_state
        return bool(self.hardware) and is_plain and self.controller_degree == 1 and self.lyapunov_degree > 2

    @property
    def is_exact(self) -> bool:
        """Whether the proof needs no approximation, and so no domain."""
        return not (self.hardware or self.model.atoms)

    @property
    def is_disturbed(self) -> bool:
        return self.has_inner_set or self.model.is_uncertain or bool(self.model.atoms)

    @property
    def rehearsal(self) -> "Setting":
        """A quick likeness of a sampled setting, which gets a region's proportions about right."""
        return replace(self, hardware=None, lyapunov_degree=2, controller_degree=1)


def make_setting(problem: Problem, model: Model) -> Setting:
    n, m, options = len(model.states), len(model.inputs), problem.synthesis
    try:
        solve = find_solver(options.solver)
    except LookupError as error:
        raise InputError(f"{problem.source}: [synthesis] solver: {error}") from None
    hardware, point = problem.hardware if m else None, model.operating_point
    if hardware and options.input_as_state and any(hardware.lag.values()):
        raise InputError(
            f"{problem.source}: [hardware] lag: cannot be covered together with [synthesis] input_as_state. "
            "Remove input_as_state."
        )
    if hardware and options.input_as_state and any(hardware.input_error.values()):
        raise InputError(
            f"{problem.source}: [hardware] input_error: cannot be covered together with [synthesis] input_as_state. "
            "Remove input_as_state, and give the input a term in [unknown]."
        )
    state_limits = tuple(
        (max(low, at - _NO_WRAP), min(high, at + _NO_WRAP)) if name in problem.angles else (low, high)
        for name, at, (low, high) in zip(model.states, point.tolist(), problem.limits_of(model.states), strict=False)
    )
    input_limits = problem.limits_of([""] * m if options.input_as_state else model.inputs)
    room = np.array([*problem.limits_of(model.states), *input_limits]) - point[:, None]
    units, rate = natural_units(problem.model, room)
    if hardware and options.input_as_state:
        fastest = units[n - m : n] * hardware.rate_hz / _RAMP_TICKS
        input_limits = tuple((-float(bound), float(bound)) for bound in fastest)
    if hardware:  # the rig clamps; where the user set no limit, a generous one becomes part of the claim
        input_limits = tuple(
            (float(low if low > -math.inf else at - 4 * unit), float(high if high < math.inf else at + 4 * unit))
            for (low, high), at, unit in zip(input_limits, point[n:], units[n:], strict=True)
        )

    lyapunov_degree = (
        options.lyapunov.degree if options.lyapunov else options.lyapunov_degree or (4 if n <= _FEW_STATES else 2)
    )
    sizes = _sizes(units, room)
    precision = approximation.precision(model)
    return Setting(
        problem=problem,
        model=model,
        state_limits=state_limits,
        input_limits=input_limits,
        units=units,
        rate=rate,
        lyapunov_degree=lyapunov_degree,
        controller_degree=options.controller_degree
        or _usual_controller_degree(model, sizes, lyapunov_degree, hardware),
        channels=approximation.channels(model, sizes),
        precision=precision,
        has_inner_set=hardware is not None or approximation.is_pushed_at_rest(model, sizes, precision),
        hardware=hardware,
        encoders=encoders(problem),
        solve=solve,
    )


def _sizes(units: Array, room: Array) -> Array:
    return np.minimum(units, np.abs(room).min(axis=1))


def _has_dry_friction(model: Model) -> bool:
    calls = calls_in(model.equations.rates) if model.equations else []
    return any(each.function == "sign" for each in (*model.atoms, *calls))


def _usual_controller_degree(model: Model, sizes: Array, lyapunov_degree: int, hardware: Hardware | None) -> int:
    """Higher terms let the controller flatten out towards an input's limit, which is what most often ends a region."""
    n = len(model.states)
    if not model.inputs or n > _FEW_STATES or lyapunov_degree == 2 or not approximation.is_affine(model, sizes):
        return 1
    if hardware and len(model.inputs) == 1 and (_has_dry_friction(model) or any(hardware.input_error.values())):
        return 1  # a lasting push needs a stiff controller, which must then saturate
    if hardware or lyapunov_degree == 4:
        return 3
    return min(lyapunov_degree + 1 if n < _FEW_STATES else lyapunov_degree - 1, MAX_LYAPUNOV_DEGREE)
