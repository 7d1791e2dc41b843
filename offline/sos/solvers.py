"""Hands a program to a solver: the built-in one, Clarabel or SCS directly, or any other through cvxpy."""

import functools
import importlib
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from offline.polynomial import Array
from offline.problems.expression import suggestion
from offline.sos.conic import Program, Solution
from offline.sos.interior import solve_interior
from offline.sos.symmetry import solve_halved

# None means that the solver failed, which says nothing about whether the program is feasible.
Solver = Callable[[Program], Solution | None]


def find_solver(name: str) -> Solver:
    """Raises LookupError, with the mend, for a solver that is not installed."""
    direct = {"auto": solve_interior, "clarabel": _solve_clarabel, "scs": _solve_scs}
    if name.lower() in direct:
        return functools.partial(_guarded, direct[name.lower()])
    import cvxpy
    from cvxpy.reductions.solvers.defines import SOLVER_MAP_CONIC

    usable = [
        solver
        for solver in cvxpy.installed_solvers()
        if any("PSD" in cone.__name__ for cone in getattr(SOLVER_MAP_CONIC.get(solver), "SUPPORTED_CONSTRAINTS", ()))
    ]
    wanted = name.upper().removeprefix("CVXPY:")
    if wanted not in usable:
        choices = [*direct, *(f"cvxpy:{solver}" for solver in usable)]
        raise LookupError(f"{name!r} is no installed semidefinite solver. {suggestion(name, choices)}")
    return functools.partial(_guarded, functools.partial(_solve_cvxpy, solver=wanted))


def _guarded(solve: Callable[[Program], Solution], program: Program) -> Solution | None:
    try:
        solution = solve_halved(solve, program)
    except BaseException as error:  # a panic in Clarabel is not an Exception
        cause: BaseException | None = error
        while cause:  # compiled code may wrap a Ctrl-C in a SystemError
            if isinstance(cause, KeyboardInterrupt | SystemExit | MemoryError):
                raise cause from None
            cause = cause.__cause__
        return None
    finite = np.isfinite(solution.z).all() and all(np.isfinite(g).all() for grams in solution.grams for g in grams)
    return solution if finite else None


class _Vectorised:
    """The program over one vector: `z`, then each Gram matrix's triangle, off-diagonal entries times sqrt(2)."""

    def __init__(self, program: Program, triangle: Callable[[int], Any]) -> None:
        from scipy import sparse

        self.program, self.triangle, self.free = program, triangle, len(program.cost)
        self.sizes = [len(block.index) for identity in program.identities for block in identity.blocks]
        strips = []
        for identity in program.identities:
            pieces = []
            for block in identity.blocks:
                i, j = triangle(len(block.index))
                rows, values = block.rows[block.index[i, j]], np.outer(np.where(i == j, 1, 2**0.5), block.values)
                places = (rows.ravel(), np.repeat(np.arange(len(i)), len(block.values)))
                pieces.append(sparse.coo_matrix((values.ravel(), places), (len(identity.target), len(i))))
            strips.append(sparse.hstack(pieces))
        grams = sparse.block_diag(strips)
        entries, gains = grams.shape[1], np.vstack([identity.gains for identity in program.identities])
        self.equations = len(gains)
        self.matrix = sparse.bmat([[sparse.coo_matrix(-gains), grams], [None, -sparse.identity(entries)]], "csc")
        self.target = np.concatenate([*(identity.target for identity in program.identities), np.zeros(entries)])
        self.cost = np.append(program.cost, np.zeros(entries))
        curvature = sparse.coo_matrix(np.triu(program.curvature))
        self.curvature = sparse.block_diag([curvature, sparse.coo_matrix((entries, entries))], "csc")

    def solution(self, vector: Array) -> Solution:
        grams, start = [], self.free
        for size in self.sizes:
            i, j = self.triangle(size)
            gram = np.zeros((size, size))
            gram[i, j] = gram[j, i] = vector[start : start + len(i)] / np.where(i == j, 1, 2**0.5)
            grams.append(gram)
            start += len(i)
        each = iter(grams)
        grouped = tuple(tuple(next(each) for _ in identity.blocks) for identity in self.program.identities)
        return Solution(vector[: self.free], grouped)


def _solve_clarabel(program: Program) -> Solution:
    import clarabel

    data, settings = _Vectorised(program, np.tril_indices), clarabel.DefaultSettings()
    settings.verbose = False
    cones = [clarabel.ZeroConeT(data.equations), *map(clarabel.PSDTriangleConeT, data.sizes)]
    result = clarabel.DefaultSolver(data.curvature, data.cost, data.matrix, data.target, cones, settings).solve()
    return data.solution(np.array(result.x))


def _solve_scs(program: Program) -> Solution:
    import scs

    data = _Vectorised(program, np.triu_indices)
    arrays = {"P": data.curvature, "A": data.matrix, "b": data.target, "c": data.cost}
    accuracy = 1e-5 if program.curvature.any() else 1e-8  # a search step only points the way
    cones = {"z": data.equations, "s": data.sizes}
    result = scs.solve(arrays, cones, verbose=False, eps_abs=accuracy, eps_rel=accuracy, max_iters=5000)
    if result["info"]["status_val"] == scs.SIGINT:
        raise KeyboardInterrupt
    return data.solution(result["x"])


def _solve_cvxpy(program: Program, solver: str) -> Solution:
    cvxpy: Any = importlib.import_module("cvxpy")  # its annotations leave most of it out
    data = _Vectorised(program, np.triu_indices)
    z, grams = cvxpy.Variable(data.free), [cvxpy.Variable((size, size), PSD=True) for size in data.sizes]
    triangles = [(gram, *np.triu_indices(gram.shape[0])) for gram in grams]
    vector = cvxpy.hstack([z, *(cvxpy.multiply(gram[i, j], np.where(i == j, 1, 2**0.5)) for gram, i, j in triangles)])
    objective = program.cost @ z
    if program.curvature.any():
        objective = objective + cvxpy.quad_form(z, program.curvature, assume_PSD=True) / 2
    equations = data.matrix[: data.equations] @ vector == data.target[: data.equations]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # "inaccurate" is for the exact check to judge
        cvxpy.Problem(cvxpy.Minimize(objective), [equations]).solve(solver=solver)
    return data.solution(vector.value)
