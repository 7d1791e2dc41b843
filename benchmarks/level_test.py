"""One robust level test: find multipliers that prove decrease under the GP's bound, at 90% of a certified level.

Every side gets the same polynomials, already in round coordinates, and the same bases. Upright's time includes
forming and assembling the program. cvxpy is handed its coefficient matrices for free.
"""

import dataclasses
from functools import partial

import numpy as np

import offline
import rigs
from benchmarks.harness import Row
from offline.sos.conic import assemble
from offline.sos.form import powers
from offline.sos.programs import find_witness
from offline.sos.solvers import find_solver
from offline.synthesis.designs import conditions
from offline.synthesis.designs.design import Chart, Design, chart_for
from offline.synthesis.designs.setting import make_setting
from offline.synthesis.sampled.bounds import find_bounds

RIGS = {2: "pendulum", 3: "pendulum-paper"}


def design_for(states):
    problem = rigs.load_rig(RIGS[states]).problem
    certificate, continuous = offline.synthesize(problem), dataclasses.replace(problem, hardware=None)
    chart = chart_for(make_setting(continuous, problem.model), certificate.lyapunov, certificate.level)
    design = Design(chart, certificate.lyapunov, tuple(certificate.controller.values()), 0.9 * certificate.level)
    return dataclasses.replace(design, bounds=find_bounds(design))


def condition_of(design):
    fresh = dataclasses.replace(design, chart=Chart(design.setting, design.chart.frame))  # a chart remembers its forms
    return conditions.decreases(fresh, fresh.forms, fresh.bounds)[0]


def ours(states, solver="auto"):
    design, solve = design_for(states), find_solver(solver)
    return lambda: find_witness(condition_of(design), solve) is not None


def plain_cvxpy(states):
    import cvxpy
    from scipy import sparse

    identity = assemble(condition_of(design_for(states)), 0).identity
    matrices = []
    for block in identity.blocks:
        rows, entries = block.rows[block.index.ravel()], np.arange(block.index.size)
        places = (rows.ravel(), np.repeat(entries, len(block.values)))
        matrices.append(
            sparse.csr_array((np.tile(block.values, len(entries)), places), (len(identity.target), len(entries)))
        )

    def test():
        grams = [cvxpy.Variable(block.index.shape, PSD=True) for block in identity.blocks]
        total = sum(matrix @ cvxpy.vec(gram, order="F") for matrix, gram in zip(matrices, grams, strict=True))
        problem = cvxpy.Problem(cvxpy.Minimize(0), [total == identity.target])
        problem.solve(solver="SCS")
        return problem.status == "optimal"

    return test


def sum_of_squares_py(states):
    import sympy
    from SumOfSquares import SOSProblem

    condition = condition_of(design_for(states))
    assembly, y, d = assemble(condition, 0), sympy.symbols(f"y:{states}"), sympy.Symbol("d")

    def monomial(position):
        return sympy.prod(s ** int(p) for s, p in zip(y, powers(states, 12)[position], strict=True))

    def expression(form):
        terms = [c * monomial(i) * d ** len(key) for key, part in form.parts.items() for i, c in enumerate(part[:, 0])]
        return sympy.Poly(sympy.Add(*terms) / form.norm(), *y, d)

    fall, facts = expression(condition.form), [expression(fact.form) for fact in assembly.facts]
    spans = [{monomial(i) * monomial(j) for i in b.groups[0][1] for j in b.groups[0][1]} for b in assembly.bases[1:]]

    def test():
        problem, parts = SOSProblem(), [fall.as_expr()]
        for k, (fact, span) in enumerate(zip(facts, spans, strict=True)):
            unknowns = sympy.symbols(f"s{k}_:{len(span)}")
            problem.add_sos_constraint(sympy.Add(*map(sympy.Mul, unknowns, span)), list(y), sparse=True)
            parts += [-c * term * each for c, term in zip(unknowns, span, strict=True) for each in fact.as_expr().args]
        problem.add_sos_constraint(sympy.Add(*parts), [*y, d], sparse=True)
        return problem.solve(solver="cvxopt").claimedStatus == "optimal"

    return test


ROWS = [
    Row(
        f"One robust level test, {states} states",
        partial(ours, states),
        {
            "cvxpy with SCS": partial(plain_cvxpy, states),
            "SumOfSquares.py": partial(sum_of_squares_py, states),
            "Upright's program, on Clarabel": partial(ours, states, "clarabel"),
        },
        5,
        lambda ours, theirs: ours and theirs,
    )
    for states in RIGS
]
