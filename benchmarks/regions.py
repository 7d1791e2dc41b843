"""Regions of attraction beside Drake: the level of a fixed V, and Van der Pol with V searched."""

import logging
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

import offline
from benchmarks.harness import Row

EXAMPLES = Path(__file__).parents[1] / "examples"
TRUE_AREA = 13.7222
SYSTEMS = {
    "van-der-pol-fixed": (lambda x, y: [-y, x + (x**2 - 1) * y], lambda x, y: 1.5 * x**2 - x * y + y**2),
    "parrilo": (lambda x, y: [-x + y, 0.1 * x - 2 * y - x**2 - 0.1 * x**3], lambda x, y: x**2 + y**2),
}


def quiet_drake():
    from pydrake import all as drake

    logging.getLogger("drake").setLevel(logging.ERROR)
    return drake


def our_level(name):
    problem = offline.load_problem(EXAMPLES / f"{name}.toml")
    return lambda: offline.synthesize(replace(problem, model=replace(problem.model))).level  # a model has caches


def drakes_level(name, solver):
    drake = quiet_drake()
    field, lyapunov = SYSTEMS[name]
    x = [drake.Variable("x"), drake.Variable("y")]
    system, options = drake.SymbolicVectorSystem(state=x, dynamics=field(*x)), drake.RegionOfAttractionOptions()
    options.lyapunov_candidate, options.state_variables = lyapunov(*x), x
    options.solver_id = getattr(drake, f"{solver}Solver").id()
    context = system.CreateDefaultContext()
    return lambda: lyapunov(1, 0) / drake.RegionOfAttraction(system, context, options).Evaluate({x[0]: 1, x[1]: 0})


def our_search():
    from offline import region

    problem = offline.load_problem(EXAMPLES / "van-der-pol.toml")
    return lambda: region.volume(offline.synthesize(problem)) / TRUE_AREA


def drakes_search(solver):
    """The usual alternation, given every help: round coordinates, a V-step with an objective, and a stop at 99%."""
    drake = quiet_drake()
    x = drake.MakeVectorContinuousVariable(2, "x")
    variables, solve = drake.Variables(x), getattr(drake, f"{solver}Solver")().Solve
    size = np.array([2.0, 2.6])
    field = [drake.Polynomial(f / s) for f, s in zip(SYSTEMS["van-der-pol-fixed"][0](*x * size), size, strict=True)]
    square, angles = drake.Polynomial(x @ x), np.linspace(0, 2 * np.pi, 180, endpoint=False)
    rays, radii = np.column_stack([np.cos(angles), np.sin(angles)]), np.linspace(0.01, 1.6, 800)

    def basis(low, high):
        return np.array([m for m in drake.MonomialBasis(variables, high) if m.total_degree() >= low])

    def program():
        new = drake.MathematicalProgram()
        new.AddIndeterminates(x)
        return new

    def decrease(v, multiplier, level):
        rate = v.Differentiate(x[0]) * field[0] + v.Differentiate(x[1]) * field[1]
        return -rate - multiplier * (level - v) - 1e-6 * square

    def multiplier_at(v, level):
        step = program()
        multiplier, _ = step.NewSosPolynomial(basis(1, 2))
        step.AddSosConstraint(decrease(v, multiplier, level), basis(1, 5))
        result = solve(step)
        return result.GetSolution(multiplier) if result.is_success() else None

    def level_step(v):
        low, high, best = 0.0, 1.02, None
        while (found := multiplier_at(v, high)) is not None:
            low, high, best = high, 1 + 3 * (high - 1), found
        low = low or (1.0 if v.TotalDegree() > 2 and (best := multiplier_at(v, 1.0)) is not None else 0.0)
        while high - low > 0.004 * high:
            if (found := multiplier_at(v, middle := (low + high) / 2)) is not None:
                low, best = middle, found
            else:
                high = middle
        return v * (1 / low), best

    def edge(v):
        terms = v.monomial_to_coefficient_map()
        along = [c.Evaluate() * np.prod(rays ** [m.degree(s) for s in x], axis=1) for m, c in terms.items()]
        degrees = np.array([m.total_degree() for m in terms])
        heights = radii[:, None] ** degrees @ np.array(along)
        reach = np.array([np.interp(1, np.maximum.accumulate(column), radii) for column in heights.T])
        return reach, np.sum(np.array(along).T * degrees * reach[:, None] ** degrees, axis=1)

    def v_step(multiplier, reach, slopes):
        step, monomials = program(), basis(2, 6)
        unknown = step.NewContinuousVariables(len(monomials))
        v = drake.Polynomial(dict(zip(monomials, map(drake.Expression, unknown), strict=True)))
        step.AddSosConstraint(v - 1e-6 * square, basis(1, 3))
        step.AddSosConstraint(decrease(v, multiplier, 1.0), basis(1, 5))
        weights, points = reach**2 / slopes / np.sum(reach**2 / slopes), rays * reach[:, None]
        mean = np.array([weights @ np.prod(points ** [m.degree(s) for s in x], axis=1) for m in monomials])
        cost = step.AddLinearCost(mean, unknown)
        best = solve(step).get_optimal_cost()
        step.RemoveCost(cost)
        step.AddLinearConstraint(mean, -np.inf, best + 0.3 * max(1 - best, 1e-4), unknown)
        return solve(step).GetSolution(v)

    def search():
        v = drake.Polynomial(SYSTEMS["van-der-pol-fixed"][1](*x * size) / 2.3)
        v = 0.5 * (v + v**3)
        for _ in range(100):
            v, multiplier = level_step(v)
            reach, slopes = edge(v)
            if (share := np.pi * np.mean(reach**2) * size.prod() / TRUE_AREA) >= 0.99:
                break
            v = v_step(multiplier, reach, slopes)
        return share

    return search


SOLVERS = ("Csdp", "Clarabel")
ROWS = [
    *(
        Row(
            f"Level of a fixed V, {name}",
            partial(our_level, name),
            {f"Drake, {solver}": partial(drakes_level, name, solver) for solver in SOLVERS},
            1,
            lambda ours, theirs: abs(ours / theirs - 1) < 0.005,
        )
        for name in SYSTEMS
    ),
    Row(
        "Van der Pol to 99% of its area",
        our_search,
        {f"Alternation on Drake, {solver}": partial(drakes_search, solver) for solver in SOLVERS},
        5,
        lambda ours, theirs: min(ours, theirs) >= 0.99,
    ),
]
