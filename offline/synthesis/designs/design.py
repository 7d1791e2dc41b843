"""A candidate Lyapunov function and controller, and the coordinates in which its region is round."""

from __future__ import annotations

import weakref
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, wraps
from typing import TypeVar

import numpy as np

from offline.certificate import Observer, Sampling
from offline.checker.format2.claims import Sampled
from offline.checker.format2.inclusion import Inclusion
from offline.polynomial import Array, Polynomial
from offline.problems.problem import Interval
from offline.region import crossing, directions, frame_of
from offline.sos.form import Form, substitution
from offline.synthesis.designs.setting import Setting

FARTHEST = 100.0  # in natural units: where nothing else ends a region, it ends about here
_RAYS, _MOST_RAYS = {2: 180, 3: 600}, 1500  # by the number of states: enough for a volume to about 1%
Result = TypeVar("Result")


def ray_directions(n: int) -> Array:
    return directions(n, _RAYS.get(n, _MOST_RAYS))


class Chart:
    """The coordinates `y`, where the states' offsets are `frame @ y`."""

    def __init__(self, setting: Setting, frame: Array) -> None:
        self.setting, self.frame = setting, frame
        self.inverse = np.asarray(np.linalg.inv(frame), dtype=float)
        self._forward = self._backward = np.ones((1, 1))  # substitutions, of the highest degree that was needed
        self._forms: dict[tuple[Polynomial, int], Form] = {}
        self._radii: dict[tuple[Polynomial, float], Array] = {}

    def of(self, polynomial: Polynomial, degree: int = 0) -> Form:
        """With room for terms up to `degree`, by which a condition's bases are chosen."""
        if (polynomial, degree) not in self._forms:
            form = Form.of(polynomial, degree)
            if len(form.parts[()]) > len(self._forward):
                self._forward = substitution(self.frame, form.degree())
            self._forms[polynomial, degree] = form.transformed(self._forward)
        return self._forms[polynomial, degree]

    def to_user(self, form: Form) -> Polynomial:
        if len(form.parts[()]) > len(self._backward):
            self._backward = substitution(self.inverse, form.degree())
        return form.transformed(self._backward).polynomial()

    def radii(self, lyapunov: Polynomial, level: float) -> Array:
        """At which V reaches the level, along each of `ray_directions`."""
        if (lyapunov, level) not in self._radii:
            self._radii[lyapunov, level] = crossing(lyapunov, level, ray_directions(self.setting.n) @ self.frame.T)
        return self._radii[lyapunov, level]


@dataclass(frozen=True, eq=False)
class Bounds:
    """What the disturbances can do in a domain around the region."""

    inclusion: Inclusion
    clamps: tuple[Interval, ...]  # the inputs' limits, or tighter ones
    loop: Sampled | None = None
    sampling: Sampling | None = None


@dataclass(frozen=True, eq=False)
class Design:
    """Over the offsets. `severity` is the share of the disturbances withstood; only 1 makes a certificate."""

    chart: Chart
    lyapunov: Polynomial
    controller: tuple[Polynomial, ...]
    level: float
    inner: float = 0.0
    severity: float = 1.0
    bounds: Bounds | None = None  # the last that were found for it
    stored_observer: Observer | None = None  # of the certificate that it was read from

    @property
    def setting(self) -> Setting:
        return self.chart.setting

    @cached_property
    def forms(self) -> Forms:
        n, chart = self.setting.n, self.chart
        return Forms(
            chart.of(self.lyapunov, self.setting.lyapunov_degree),
            tuple(map(chart.of, self.controller)),
            Form.constant(n, self.inner),
            Form.constant(n, self.severity),
        )

    @property
    def observer(self) -> Observer | None:
        return self.bounds.sampling.observer if self.bounds and self.bounds.sampling else self.stored_observer

    @property
    def gains(self) -> Array:
        return np.array([law.linear_part() for law in self.controller]).reshape(-1, self.setting.n)

    @property
    def reached(self) -> float:
        """About how far the region goes, in the model's natural units."""
        return float(np.abs(self.chart.frame / self.setting.units[: self.setting.n, None]).max())

    def rounded(self) -> Design:
        return replace(self, chart=chart_for(self.setting, self.lyapunov, self.level))


@dataclass(frozen=True)
class Forms:
    """A design in its chart. In a search step, these depend on the decision variables."""

    lyapunov: Form
    controller: tuple[Form, ...]
    inner: Form = field(compare=False)  # no claim depends on these, so equal forms have equal claims
    severity: Form = field(compare=False)
    growth: Form | None = field(default=None, compare=False)  # of the disturbances with the domain, as a share


def once_for_each_design(function: Callable[[Design], Result]) -> Callable[[Design], Result]:
    results: weakref.WeakKeyDictionary[Design, Result] = weakref.WeakKeyDictionary()

    @wraps(function)
    def remembering(design: Design) -> Result:
        if design not in results:
            results[design] = function(design)
        return results[design]

    return remembering


def is_odd(design: Design, bounds: Bounds) -> bool:
    """Whether the machine, its limits and the design are the same when all states and inputs change sign."""
    inclusion, room = bounds.inclusion, design.setting.room
    odd_terms = [*(law.terms for law in design.controller), *(mean.monoms() for mean in inclusion.mean)]
    even_terms = [design.lyapunov.terms, *(spread.monoms() for spread in inclusion.spread)]
    return (
        np.array_equal(room[:, 0], -room[:, 1])
        and all(sum(powers) % 2 == 1 for terms in odd_terms for powers in terms)
        and all(sum(powers) % 2 == 0 for terms in even_terms for powers in terms)
    )


def chart_for(setting: Setting, lyapunov: Polynomial, level: float) -> Chart:
    # Monomials missing from a function are what lets its Gram basis shrink, and a rotation would bring them back.
    has_no_mixed_terms = np.count_nonzero(lyapunov.powers, axis=1).max() == 1
    if has_no_mixed_terms or (setting.problem.synthesis.lyapunov and lyapunov.degree > 2):
        return Chart(setting, np.diag(crossing(lyapunov, level, np.eye(setting.n))))
    return Chart(setting, frame_of(lyapunov, level))
