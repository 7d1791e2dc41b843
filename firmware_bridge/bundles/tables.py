"""A certificate's polynomials as the firmware's tables: over scaled states, with one product for each monomial."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from firmware_bridge.bundles.layout import Equation
from firmware_bridge.bundles.surrogate import plain_atoms
from firmware_bridge.bundles.survey import Survey
from offline.certificate import Certificate
from offline.polynomial import Array, Polynomial, Powers, monomial_values, monomials

REMAINDER_MARGIN = 1.25  # over the largest value that the survey's samples show

Term = tuple[int, Powers]  # 0 or 1 + the input that multiplies it, and its powers of the states and atoms


@dataclass(frozen=True, eq=False)
class FullEquation:
    """An equation before it is cut to fit: the factor's rows go from the most to the least important."""

    whole: Equation
    remainders: Array  # for each rank, a bound on what the later rows add

    def cut(self, rank: int) -> Equation:
        whole, rank = self.whole, min(rank, len(self.whole.factor))
        return Equation(whole.state, whole.ends, whole.nodes, whole.mean, whole.factor[:rank], self.remainders[rank])


@dataclass(frozen=True, eq=False)
class Tables:
    products: list[tuple[int, int]]
    nodes: int
    hold_nodes: int  # those that V and the controller need come first
    lyapunov: Array
    controller: Array
    equations: list[FullEquation]


def make_tables(certificate: Certificate, survey: Survey) -> Tables:
    model = certificate.model
    size, no_atoms = len(model.states) + len(model.atoms), (0,) * len(model.atoms)
    controllers = [certificate.controller[name] for name in certificate.inputs]
    index = {powers: k for k, powers in enumerate(monomials(size, 0, 1))}
    products = _add_nodes(index, (p + no_atoms for part in [certificate.lyapunov, *controllers] for p in part.terms))
    hold_nodes = len(index)

    def dense(polynomials: list[Polynomial]) -> Array:
        rows = np.zeros((len(polynomials), hold_nodes))
        for row, polynomial in zip(rows, polynomials, strict=True):
            for powers, value in polynomial.terms.items():
                row[index[powers + no_atoms]] = value / np.prod(survey.scale ** np.array(powers))
        return rows[:, : 1 + np.flatnonzero(rows.any(axis=0)).max(initial=0)]

    equations = []
    for state in range(len(model.states)):
        terms, mean, factor = _weights(certificate, survey, state)
        products += _add_nodes(index, (powers for _, powers in terms))
        if terms:
            ends = tuple(sum(slot <= k for slot, _ in terms) for k in range(1 + len(model.inputs)))
            factor, remainders = _by_importance(certificate, survey, terms, factor)
            nodes = tuple(index[powers] for _, powers in terms)
            equations.append(FullEquation(Equation(state, ends, nodes, mean, factor, 0.0), remainders))
    lyapunov = dense([certificate.lyapunov])[0] / certificate.level
    return Tables(products, len(index), hold_nodes, lyapunov, dense(controllers), equations)


def _add_nodes(index: dict[Powers, int], wanted: Iterable[Powers]) -> list[tuple[int, int]]:
    """Extends `index` by the monomials wanted and those that lead to them. Returns each new node's factors."""
    factors: dict[Powers, tuple[Powers, int]] = {}
    for powers in wanted:
        while powers not in index and powers not in factors:
            last = max(i for i, power in enumerate(powers) if power)
            parent = (*powers[:last], powers[last] - 1, *powers[last + 1 :])
            factors[powers] = parent, 1 + last
            powers = parent
    products = []
    for powers in sorted(factors, key=lambda powers: (sum(powers), powers)):
        parent, leaf = factors[powers]
        products.append((index[parent], leaf))
        index[powers] = len(index)
    return products


def _weights(certificate: Certificate, survey: Survey, state: int) -> tuple[list[Term], Array, Array]:
    """An equation's terms, their mean weights, and eta times a factor of the weights' covariance."""
    model = certificate.model
    n, m = len(model.states), len(model.inputs)
    gp = next((gp for gp in model.unknown if gp.state == state), None)
    polynomials = [model.known[state], *(gp.features if gp else ())]
    units = np.concatenate([1 / survey.scale, survey.span, np.ones(len(model.atoms))])
    columns: dict[Term, Array] = {}
    for k, polynomial in enumerate(polynomials):
        for powers, value in polynomial.terms.items():
            slot = 1 + powers[n : n + m].index(1) if any(powers[n : n + m]) else 0
            column = columns.setdefault((slot, powers[:n] + powers[n + m :]), np.zeros(len(polynomials)))
            column[k] = value * np.prod(units ** np.array(powers)) * survey.scale[state]
    terms = sorted(columns)
    matrix = np.array([columns[term] for term in terms]).reshape(len(terms), len(polynomials))
    if gp is None:
        return terms, matrix[:, 0], np.zeros((len(terms), 0))
    return terms, matrix[:, 0] + matrix[:, 1:] @ gp.mean, gp.eta * matrix[:, 1:] @ gp.factor


def _by_importance(certificate: Certificate, survey: Survey, terms: list[Term], factor: Array) -> tuple[Array, Array]:
    """Rotates the factor, which leaves sigma as it is, so that its first rows carry most of sigma in the region."""
    if not factor.any():
        return np.zeros((0, len(terms))), np.zeros(1)
    leaves = np.column_stack(
        [survey.states * survey.scale, *(atom(survey.states) for atom in plain_atoms(certificate))]
    )
    weights = np.column_stack([np.ones(len(leaves)), survey.inputs / survey.span])
    slots, powers = zip(*terms, strict=True)
    values = monomial_values(np.array(powers), leaves) * weights[:, list(slots)]
    factor = np.linalg.qr(factor.T).R.T  # no more columns than terms
    spread = values @ factor
    factor = factor @ np.linalg.eigh(spread.T @ spread)[1][:, ::-1]
    tails = np.cumsum(((values @ factor) ** 2)[:, ::-1], axis=1)[:, ::-1]
    return factor.T, np.append(REMAINDER_MARGIN * np.sqrt(tails.max(axis=0)), 0.0)
