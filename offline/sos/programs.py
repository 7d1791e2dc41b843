"""The three questions that synthesis asks of conditions: does it hold, how low can a bound go, which way is better."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from offline.polynomial import Array
from offline.sos.conic import Assembly, Identity, Program, Solution, assemble
from offline.sos.form import Form, scatter
from offline.sos.layout import Basis, Condition, products
from offline.sos.solvers import Solver

_MULTIPLIER_MARGIN = 0.01  # as a share of the main Gram matrix's
_LEAST_MARGIN = 1e-10  # below this, rounding to the user's coordinates would undo the proof
_AMPLE_MARGIN = 1e-6  # far above that rounding, so the solver need not look for more
_MARGIN_GAP = 0.9  # only the margin's sign matters
_BOUND_GAP = 0.002  # as fine as the levels that the bound goes into
_STEP_MARGIN = 1e-6  # without it, a search trades the last of the decay at the origin for a little volume
_BOUND_MARGIN = _STEP_MARGIN / 10  # a bound on V cannot have more margin than the steps have left in V
_STEP_GAP = 0.4  # a step that gives up this share of its gain stays well inside the cones

Multipliers = Mapping[str, Mapping[str, Form]]  # by condition, then by fact


@dataclass(frozen=True)
class Square:
    """The sum of squares `basis' gram basis`."""

    basis: Basis
    gram: Array

    def form(self) -> Form:
        """For a basis without disturbances, as every multiplier has."""
        own = products(self.basis)
        return Form(self.basis.n, {(): scatter(own.codes[own.index], self.gram, own.lengths[()])[:, None]})


@dataclass(frozen=True)
class Witness:
    """Floating-point evidence that a condition holds, for the exact checker to judge."""

    square: Square
    multipliers: Mapping[str, Square]

    def forms(self) -> dict[str, Form]:
        return {name: square.form() for name, square in self.multipliers.items()}


def find_witness(condition: Condition, solve: Solver) -> Witness | None:
    """Maximise t, with every Gram matrix at least t times the identity. The condition holds if t > 0."""
    assembly = assemble(condition, 0)
    solution = _greatest_margin(assembly, solve) if assembly else None
    if not (assembly and solution):
        return None
    return _witness(assembly, solution.grams[0], solution.z[0], assembly.identity.target)


def nearest_multipliers(condition: Condition, solve: Solver) -> Mapping[str, Form]:
    """Those with which the condition comes nearest to holding. They prove nothing, but a step can start from them."""
    assembly = assemble(condition, 0)
    solution = _greatest_margin(assembly, solve) if assembly else None
    return _unscaled(assembly, solution.grams[0]).forms() if assembly and solution else {}


def _greatest_margin(assembly: Assembly, solve: Solver) -> Solution | None:
    identity = replace(assembly.identity, gains=-_margin_column(assembly.identity)[:, None])
    return solve(Program((identity,), -np.ones(1), np.zeros((1, 1)), gap=_MARGIN_GAP, enough=-_AMPLE_MARGIN))


def least_bound(condition: Condition, solve: Solver) -> tuple[float, Witness] | None:
    """About the smallest number `bound` for which the condition holds of `bound + form`."""
    unit = condition.form.norm()
    assembly = assemble(condition, 1, Form(condition.form.n, {(): np.array([[0, unit]])}))
    if assembly is None:
        return None
    plain = assembly.identity
    solution = solve(Program((_with_margin(plain, _BOUND_MARGIN),), np.ones(1), np.zeros((1, 1)), gap=_BOUND_GAP))
    witness = solution and _witness(assembly, solution.grams[0], _BOUND_MARGIN, plain.target + plain.gains @ solution.z)
    return (float(solution.z[0] * unit), witness) if solution and witness else None


def best_step(
    conditions: Sequence[Condition], multipliers: Multipliers, cost: Array, curvature: Array, solve: Solver
) -> tuple[Array, Multipliers] | None:
    """The best move of the decision variables, and its multipliers. Products are linearised at `multipliers`."""
    assemblies = []
    for condition in conditions:
        known = multipliers.get(condition.name, {})
        drift = [known[f.name] * (f.form - f.form.value()) for f in condition.facts if f.name in known]
        assembly = assemble(condition, len(cost), -Form.total(condition.form.n, drift))
        if assembly is None:
            return None
        assemblies.append(assembly)
    identities = tuple(_with_margin(assembly.identity, _STEP_MARGIN) for assembly in assemblies)
    solution = solve(Program(identities, cost, curvature, gap=_STEP_GAP))
    if solution is None:
        return None
    return solution.z, {
        condition.name: _unscaled(assembly, grams).forms()
        for condition, assembly, grams in zip(conditions, assemblies, solution.grams, strict=True)
    }


def _with_margin(identity: Identity, margin: float) -> Identity:
    return replace(identity, target=identity.target - margin * _margin_column(identity))


def _margin_shares(identity: Identity) -> list[float]:
    return [1.0] + [_MULTIPLIER_MARGIN] * (len(identity.blocks) - 1)


def _margin_column(identity: Identity) -> Array:
    pairs = zip(identity.blocks, _margin_shares(identity), strict=True)
    return np.sum(
        [block.apply(share * np.eye(len(block.index)), len(identity.target)) for block, share in pairs], axis=0
    )


def _witness(assembly: Assembly, grams: Sequence[Array], margin: float, target: Array) -> Witness | None:
    """Adds the margin back, moves the solver's residual into the main matrix, and tests what is left."""
    if margin < _LEAST_MARGIN:
        return None
    blocks = assembly.identity.blocks
    pairs = zip(grams, _margin_shares(assembly.identity), strict=True)
    grams = [(gram + gram.T) / 2 + margin * share * np.eye(len(gram)) for gram, share in pairs]
    residual = target - np.sum([block.apply(g, len(target)) for block, g in zip(blocks, grams, strict=True)], axis=0)
    grams[0] += (residual / np.bincount(blocks[0].index.ravel()))[blocks[0].index]
    if any(np.linalg.eigvalsh(gram)[0] < _MULTIPLIER_MARGIN * _LEAST_MARGIN for gram in grams):
        return None
    return _unscaled(assembly, grams)


def _unscaled(assembly: Assembly, grams: Sequence[Array]) -> Witness:
    main, *others = (Square(b, g * unit) for b, g, unit in zip(assembly.bases, grams, assembly.units, strict=True))
    return Witness(main, {fact.name: square for fact, square in zip(assembly.facts, others, strict=True)})
