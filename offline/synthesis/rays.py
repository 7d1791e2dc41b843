"""Evaluates forms along rays through a design's region. Cheap and inexact: it steers the search and proves nothing."""

import functools
from collections.abc import Sequence

import numpy as np

from offline.jit import compiled
from offline.polynomial import Array, monomial_values
from offline.region import crossing, directions
from offline.sos.form import Form, Indices, Key, degree_of, powers
from offline.sos.layout import Fact
from offline.synthesis.design import Design


def _directions(n: int) -> Array:
    return directions(n, {2: 180, 3: 600}.get(n, 1500))


@functools.lru_cache(maxsize=32)
def _monomials(n: int, degree: int) -> tuple[Array, Indices]:
    return np.ascontiguousarray(monomial_values(powers(n, degree), _directions(n))), powers(n, degree).sum(axis=1)


@compiled(fastmath={"reassoc", "contract"})
def _values(monomials: Array, degrees: Indices, coefficients: Array, radii: Array) -> Array:
    result, along = np.zeros(radii.shape), np.zeros((degrees[-1] + 1, len(monomials)))
    for ray in range(len(monomials)):
        for term in range(len(degrees)):
            along[degrees[term], ray] += coefficients[term] * monomials[ray, term]
    for ring in range(len(radii)):
        for degree in range(len(along) - 1, -1, -1):
            for ray in range(len(monomials)):
                result[ring, ray] = result[ring, ray] * radii[ring, ray] + along[degree, ray]
    return result


class Rays:
    """Points are given by `radii[ring, ray]`, in the design's chart."""

    def __init__(self, design: Design) -> None:
        self.design, self.n = design, design.setting.n
        self.edge = self.radii_at(design.level)

    def radii_at(self, level: float) -> Array:
        return crossing(self.design.lyapunov, level, _directions(self.n) @ self.design.chart.frame.T)

    def monomials(self, degree: int, radii: Array) -> Array:
        """As `[ray, monomial]`, on one ring."""
        values, degrees = _monomials(self.n, degree)
        return values * (radii[:, None] ** np.arange(degree + 1))[:, degrees]

    def values(self, part: Array, radii: Array) -> Array:
        return _values(*_monomials(self.n, degree_of(self.n, len(part))), np.ascontiguousarray(part[:, 0]), radii)

    def worst_case(self, form: Form, facts: Sequence[Fact], radii: Array) -> tuple[Array, Array]:
        """A form's value without disturbances, and about how far down they can push it."""
        slopes = {key[0]: self.values(part, radii) for key, part in form.parts.items() if key}
        chosen: dict[int, Array] = {}

        def at_chosen(key: Key, part: Array) -> Array:
            return functools.reduce(np.multiply, (chosen[number] for number in key), self.values(part, radii))

        for fact in facts if slopes else ():
            number, parts = fact.about, fact.form.parts
            if number is None:
                continue
            if () in parts:
                square = sum(at_chosen(key, part) for key, part in parts.items() if number not in key)
                size = np.sqrt(np.maximum(square, 0) / -parts[number, number][0, 0])
                chosen[number] = -np.copysign(size, slopes.get(number, 1.0))
            else:  # a sign cannot oppose its argument
                chosen[number] *= chosen[number] * self.values(parts[number,], radii) >= 0
        push = -sum((slope * chosen[number] for number, slope in slopes.items()), np.zeros(radii.shape))
        return self.values(form.parts[()], radii), push
