"""All the plants of a model, on a domain, as polynomials:

    x' = channels @ (mean(x, u, signs) + d),     d[c]^2 <= the sum of weight * row(x, u)^2 over the rows of channel c

`x` and `u` are offsets from the equilibrium. A *channel* is a direction in which the plant can differ from the mean.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from flint import fmpq, fmpq_mpoly_ctx

from offline.checker.arithmetic import Numbers, identity, inverse, rationals, root, upper, zeros
from offline.checker.format2.domain import Domain, Size, multinomial, terms_of
from offline.checker.format2.functions import SWITCHES, factored, operate
from offline.checker.format2.lag import Lag
from offline.checker.format2.taylor_model import NO_ERROR, Series, Space, add_errors, total
from offline.checker.squares import Exact, rational, require
from offline.polynomial import MAX_STORED_DEGREE, Array, Polynomial, Powers, monomials
from offline.problems.atoms import Atom, Formula
from offline.problems.equations import MAX_TOLERANCES, deviation_name
from offline.problems.expression import Expression, Name, Number, calls_in, fold, names_in
from offline.problems.model import Model

ROUNDING_AT_REST = fmpq(1, 10**9)  # of an equation's linear terms: so small a rate at the equilibrium is read as 0
_SMALLEST_OFFSET = fmpq(1, 10**4)  # at which those terms are taken
_MOST_BOXES = 1000  # the largest such offset, in sides of the domain's box
ROUNDING_IN_THE_REGION = ROUNDING_AT_REST * _MOST_BOXES  # of what those terms reach in the proven region

Row = tuple[fmpq, Exact]  # a weight, and a polynomial


class Residual(NamedTuple):
    """A rate at the equilibrium that was read as 0, and the sizes of its equation's slopes in the states and inputs."""

    state: int
    size: fmpq
    slopes: tuple[fmpq, ...]


class Degrees(NamedTuple):
    """Terms above these degrees are bounded, and not kept. An input counts for the degree of the controller."""

    mean: int
    rows: int
    controller: int


@dataclass(frozen=True, eq=False)
class Inclusion:
    """Its polynomials are over the states, the inputs, the signs, and once more the inputs (see `spread`)."""

    ring: Any
    domain: Domain | None
    channels: Numbers
    mean: tuple[Exact, ...]
    rows: tuple[tuple[Row, ...], ...]
    signs: Numbers  # each sign's argument, as weights of the states
    equilibrium: Array  # of the states and the inputs
    degrees: Degrees
    lag: Lag | None = None  # if so, `x` is not quite the machine's state
    residuals: tuple[Residual, ...] = ()  # the proof must judge these against its region, which a domain may far exceed

    @property
    def n(self) -> int:
        return len(self.channels)

    @property
    def inputs(self) -> int:
        return len(self.equilibrium) - self.n

    @property
    def lag_steps(self) -> Numbers:
        return self.lag.steps if self.lag else zeros(self.n, 0)

    def slopes(self, polynomial: Exact) -> Numbers:
        """Of the linear terms in the states and inputs."""
        return np.array([polynomial[powers] for powers in monomials(self.ring.nvars(), 1, 1)[: self.n + self.inputs]])

    def of_states(self, polynomial: Polynomial) -> Exact:
        """Or of the states and the inputs."""
        padding = (0,) * (self.ring.nvars() - polynomial.variables)
        return self.ring.from_dict({powers + padding: rational(value) for powers, value in polynomial.terms.items()})

    def split(self, polynomial: Exact) -> tuple[Exact, Exact]:
        """The terms that could be those of a row, and the others."""
        n, last = self.n, self.n + self.inputs
        low = {
            powers: value
            for powers, value in terms_of(polynomial)
            if sum(powers[:n]) + self.degrees.controller * sum(powers[n:last]) <= self.degrees.rows
            and not any(powers[last:])
        }
        return self.ring.from_dict(low), polynomial - self.ring.from_dict(low)

    @functools.cached_property
    def spread(self) -> tuple[Exact, ...]:
        """The bound on each `d^2`. The last variables are added to the inputs wherever these stand alone."""
        extra = self.ring.gens()[len(self.ring.gens()) - self.inputs :]

        def shifted(row: Exact) -> Exact:
            return sum((slope * each for slope, each in zip(self.slopes(row)[self.n :], extra, strict=True)), row)

        return tuple(sum((weight * shifted(row) ** 2 for weight, row in rows), self.zero) for rows in self.rows)

    @property
    def zero(self) -> Exact:
        return self.ring.constant(0)


def enclose(
    model: Model, domain: Domain | None, channels: Numbers, degrees: Degrees, precision: float, lag: Lag | None = None
) -> Inclusion:
    """With no `domain` the model must be a polynomial of these degrees. Raises Rejected where it is undefined."""
    n, m = len(model.states), len(model.inputs)
    require(all(type(each) is int and 1 <= each <= MAX_STORED_DEGREE for each in degrees), "a degree is wrong")
    require(1e-9 <= precision <= 0.1, "the precision is wrong")
    require(degrees.rows >= degrees.controller or not m, "a degree is wrong")
    require(domain or not (model.atoms or model.deviations), "the proof does not say where its approximations hold")
    equations = _Equations(model, domain or Domain(zeros(n + m) + 1, identity(n)), precision, lag)
    space, unmix = equations.space, inverse(channels, "the proof's channels")
    ring = fmpq_mpoly_ctx.get(("v", n + 2 * m + len(space.signs)), "lex")
    parts = [_Channel(space, ring, degrees, equations.approximated) for _ in range(n)]
    for part, weights in zip(parts, unmix, strict=True):
        shares = [(weight, i) for i, weight in enumerate(weights) if weight]
        part.add(total(space, (equations.means[i].times(weight) for weight, i in shares)))
        for weight, i in shares:
            for ball, column, series in equations.deviations[i]:
                part.add_deviation(series.times(weight), ball, column)
        require(domain or part.is_exact, "the proof does not say where its approximations hold")
    signs = [[argument[x.monoms()[0]] for x in space.variables[:n]] for argument in space.signs.values()]
    return Inclusion(
        ring,
        domain,
        channels,
        tuple(ring.from_dict(part.mean) for part in parts),
        tuple(tuple(part.rows()) for part in parts),
        np.array(signs, dtype=object).reshape(-1, n),
        model.operating_point,
        degrees,
        lag,
        tuple(equations.residuals),
    )


def _seen_by_the_plant(space: Space, lag: Lag | None) -> list[Series]:
    """The offsets of the machine's own states, and of the inputs that act."""
    n = len(space.domain.frame)
    offsets = [Series(space, variable) for variable in space.variables[: space.offsets]]
    if lag is None:
        return offsets
    for step in lag.steps.T:
        share = space.switch()
        offsets[:n] = [offset - share.times(size) for offset, size in zip(offsets, step, strict=False)]
    for k in np.flatnonzero(lag.seconds):
        offsets[n + k] = space.switch().times(lag.largest[k])
    return offsets


class _Equations:
    """Each equation as `means[i] + sum(w[ball][column] * series)`, the sum being over `deviations[i]`."""

    def __init__(self, model: Model, domain: Domain, precision: float, lag: Lag | None) -> None:
        self._model, count = model, len(model.states) + len(model.inputs)
        formulas = [atom for atom in model.atoms if isinstance(atom, Formula)]
        trees = factored([model.equations.tree(atom.text) for atom in formulas] if model.equations else [])
        switches = sum(SWITCHES.get(each.function, 0) for each in (*calls_in(trees), *model.atoms))
        switches += len(lag.steps.T) + len(model.inputs) if lag else 0
        self._columns = np.flatnonzero(model.deviations.factor.any(axis=0)).tolist() if model.deviations else []
        require(len(self._columns) <= MAX_TOLERANCES, "the parameters depend on too many columns")
        self.space = space = Space(domain, switches, len(self._columns), precision)
        self._point = rationals(model.operating_point, count)
        offsets = _seen_by_the_plant(space, lag)
        plain = [offset + space.constant(at) for offset, at in zip(offsets, self._point, strict=True)]
        named = {**dict(zip((*model.states, *model.inputs)[::-1], plain[::-1], strict=True)), **self._parameters()}

        def leaf(node: Number | Name) -> Series:
            return space.constant(rational(node.value)) if isinstance(node, Number) else named[node.name]

        found = dict(zip(formulas, fold(trees, leaf, lambda node, of: operate(space, node.function, of)), strict=True))
        atoms = [self._atom(atom, plain) if isinstance(atom, Atom) else found[atom] for atom in model.atoms]
        self._variables = [*plain, *atoms]
        self.means = [self._value(known) for known in model.known]
        self.deviations: list[list[tuple[int, Any, Series]]] = [[] for _ in model.known]
        require(len({each.state for each in model.unknown}) == len(model.unknown), "an equation has two GPs")
        for posterior in model.unknown:
            features, i = [self._value(feature) for feature in posterior.features], posterior.state
            self.means[i] += total(space, map(Series.times, features, rationals(posterior.mean, len(features))))
            features = [feature.without_parameters() for feature in features]
            for column, weights in enumerate(rationals(posterior.factor, *posterior.factor.shape).T):
                row = total(space, (each.times(w) for each, w in zip(features, weights, strict=True) if w))
                self._add_deviation(i, column, row.times(rational(posterior.eta)))
        if lag:
            self._add_owed(lag, offsets[len(model.states) :])
        self.residuals: list[Residual] = []
        self.means = [self._at_rest(i, mean) for i, mean in enumerate(self.means)]
        self.approximated = self._approximated(trees)

    def _add_deviation(self, equation: int, column: int, series: Series) -> None:
        ball, label = (0, self._label(column)) if self._model.deviations else (1 + equation, column)
        self.deviations[equation].append((ball, label, series))

    def _add_owed(self, lag: Lag, acting: Sequence[Series]) -> None:
        """The term `G @ (u - w)`."""
        n = len(self.means)
        for k, offset in enumerate(acting):
            unapplied = Series(self.space, self.space.variables[n + k]) - offset
            for i in range(n):
                self.means[i] += unapplied.times(lag.gain[i, k])
                for column in np.flatnonzero(lag.doubt[i][k]).tolist():
                    self._add_deviation(i, column, unapplied.times(lag.doubt[i][k, column]))

    def _approximated(self, trees: Sequence[Expression]) -> list[int]:
        """The states and inputs on which a series' error can depend: those in an atom or in a product."""
        model, count = self._model, len(self._point)
        names = frozenset().union(*map(names_in, trees))
        used = np.array([name in names for name in (*model.states, *model.inputs)])
        for atom in model.atoms:
            used[: len(model.states)] |= np.array(atom.weights) != 0 if isinstance(atom, Atom) else False
        for polynomial in (*model.known, *(feature for each in model.unknown for feature in each.features)):
            powers = polynomial.powers
            used |= powers[powers.sum(axis=1) > 1, :count].any(axis=0)
        return np.flatnonzero(used).tolist()

    def _parameters(self) -> dict[str, Series]:
        deviations, space = self._model.deviations, self.space
        if deviations is None:
            return {}
        ball, found = space.variables[space.first_parameter :], {}
        for name, mean, row in zip(deviations.names, deviations.mean.tolist(), deviations.factor.tolist(), strict=True):
            spread = sum(rational(row[column]) * w for column, w in zip(self._columns, ball, strict=True))
            found[deviation_name(name)] = Series(
                space, space.ring.constant(rational(mean)) + rational(deviations.eta) * spread
            )
        return found

    def _label(self, column: int) -> Any:
        """A column that the parameters depend on goes by its monomial, so that its terms meet theirs."""
        return tuple(int(other == column) for other in self._columns) if column in self._columns else column

    def _atom(self, atom: Atom, plain: Sequence[Series]) -> Series:
        argument = total(self.space, (x.times(rational(w)) for x, w in zip(plain, atom.weights, strict=False)))
        return operate(self.space, atom.function, [argument])

    def _value(self, polynomial: Polynomial) -> Series:
        terms = []
        for powers, value in polynomial.terms.items():
            factors = [each for each, power in zip(self._variables, powers, strict=True) for _ in range(power)]
            terms.append(operate(self.space, "*", [self.space.constant(rational(value)), *factors]))
        return total(self.space, terms)

    def _at_rest(self, state: int, mean: Series) -> Series:
        """Without the rate that rounding leaves at the equilibrium, where that is all there is."""
        variables = self.space.variables
        slopes = [abs(mean.polynomial[each.monoms()[0]]) for each in variables[: len(self._point)]]
        # Far from the origin, a share of the equilibrium's own size could be most of what the domain holds.
        places = zip(slopes, self._point, self.space.domain.box, strict=True)
        scale = sum(slope * min(max(abs(at), _SMALLEST_OFFSET), _MOST_BOXES * side) for slope, at, side in places)
        size = abs(mean.centre) + upper(mean.error[0])
        if size > ROUNDING_AT_REST * scale:
            return mean
        if size:
            self.residuals.append(Residual(state, size, tuple(slopes)))
        return Series(self.space, mean.polynomial - mean.centre, (NO_ERROR[0], *mean.error[1:]))


class _Channel:
    """Sorts one channel's terms into its mean and into *parts*, each bounded by the norm of its rows.

    The terms of one degree d in a ball's `w` are a part, by Cauchy-Schwarz: sum(multinomial(a) w^(2a)) = |w|^(2d).
    """

    def __init__(self, space: Space, ring: Any, degrees: Degrees, approximated: Sequence[int]) -> None:
        self._approximated = approximated
        self._space, self._ring, self._degrees, self._n = space, ring, degrees, len(space.domain.frame)
        self._padding = (0,) * (len(ring.gens()) - space.offsets)
        self.mean: dict[Powers, fmpq] = {}
        self._parts: dict[Any, dict[Any, dict[Powers, fmpq]]] = {}
        self._beyond: dict[tuple[Any, Powers], dict[Any, fmpq]] = {}
        self._error = NO_ERROR

    @property
    def is_exact(self) -> bool:
        return not self._beyond and all(part.is_zero() for part in self._error)

    def add(self, series: Series) -> None:
        space = self._space
        self._error = add_errors(self._error, series.error)
        for powers, value in terms_of(series.polynomial):
            z, switches = powers[: space.offsets], powers[space.offsets : space.first_parameter]
            ball, signs = powers[space.first_parameter :], tuple(powers[index] for index in space.signs)
            is_plain = not any(switches) or (sum(switches) == 1 == sum(signs) and not any(z[self._n :]))
            if is_plain and not any(ball) and (self._degree(z) <= self._degrees.mean or sum(z) == 1):
                self.mean[(*z, *signs, *self._padding[len(signs) :])] = value
            else:
                self._add_term((switches, 0, sum(ball)), ball, z, value)

    def add_deviation(self, series: Series, ball: int, column: Any) -> None:
        space = self._space
        self._error = add_errors(self._error, series.error)
        for powers, value in terms_of(series.polynomial):
            part = powers[space.offsets : space.first_parameter], ball, 1
            self._add_term(part, column, powers[: space.offsets], value)

    def _add_term(self, part: Any, row: Any, z: Powers, value: fmpq) -> None:
        if self._degree(z) <= self._degrees.rows:
            terms = self._parts.setdefault(part, {}).setdefault(row, {})
            terms[z] = terms.get(z, 0) + value
        else:
            rows = self._beyond.setdefault((part, z), {})
            rows[row] = rows.get(row, 0) + value

    def _degree(self, z: Powers) -> int:
        return sum(z[: self._n]) + self._degrees.controller * sum(z[self._n :])

    def rows(self) -> Iterator[Row]:
        """Cauchy-Schwarz once more: (sum a_i)^2 <= sum(s_i) * sum(a_i^2 / s_i), with s_i about the size of a_i."""
        parts = [[(_weight(row), self._polynomial(terms)) for row, terms in p.items()] for p in self._parts.values()]
        parts += [[(fmpq(1), self._polynomial({z: value})) for z, value in part] for part in self._remainders()]
        parts = [rows for part in parts if (rows := [(weight, row) for weight, row in part if not row.is_zero()])]
        sizes = [fmpq(1)]
        if len(parts) != 1:
            squares = [sum(weight * row**2 for weight, row in part) for part in parts]
            sizes = [root(Size(square, self._space.domain)()) for square in squares]
        for part, size in zip(parts, sizes, strict=True):
            share = upper(sum(sizes) / size) if len(parts) > 1 else size
            yield from ((weight * share, row) for weight, row in part)

    def _remainders(self) -> list[list[tuple[Powers, fmpq]]]:
        """What is of too high a degree, with its surplus factors at their largest; and the series' own error."""
        box, count = self._space.domain.box, self._space.offsets
        sizes: dict[Powers, fmpq] = {}
        for (_, z), rows in self._beyond.items():
            kept = list(z)
            while self._degree(tuple(kept)) > self._degrees.rows:
                # The inputs go first, and then the rarer factors.
                kept[min((i for i in range(count) if kept[i]), key=lambda i: (i < self._n, kept[i]))] -= 1
            largest = math.prod(side ** (power - left) for side, power, left in zip(box, z, kept, strict=True))
            size = root(sum(_weight(row) * value**2 for row, value in rows.items())) * largest
            sizes[tuple(kept)] = sizes.get(tuple(kept), 0) + size
        parts = [[(z, upper(size))] for z, size in sizes.items()]
        errors = list(map(upper, self._error))
        highest = min(self._degrees.rows, len(errors) - 1)
        for degree, error in enumerate([*errors[:highest], sum(errors[highest:])]):
            powers = [degree if i < self._n else min(degree, 1) for i in range(count)]
            sides = {
                tuple(power * (i == j) for j in range(count)): upper(error / box[i] ** power)
                for i, power in enumerate(powers)
                if i in self._approximated or not degree
            }
            parts.append(list(sides.items()))
        return parts

    def _polynomial(self, terms: dict[Powers, fmpq]) -> Exact:
        return self._ring.from_dict({z + self._padding: value for z, value in terms.items()})


def _weight(row: Any) -> fmpq:
    """Of a row that multiplies this monomial of `w`, or this column of it."""
    return fmpq(1, multinomial(row)) if isinstance(row, tuple) else fmpq(1)
