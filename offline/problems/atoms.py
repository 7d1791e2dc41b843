"""The variables of a model's polynomials that are neither states nor inputs."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from offline.polynomial import Array, Polynomial


@dataclass(frozen=True)
class Atom:
    """`sin`, `cos` or `sign` of `weights . states`."""

    function: str
    weights: tuple[float, ...]

    def __call__(self, states: Array) -> Array:
        return getattr(np, self.function)(states @ np.array(self.weights))

    def taylor(self, order: int) -> Polynomial:
        """The Taylor polynomial at the origin, over the states. That of `sign` is zero."""
        argument = Polynomial.linear(self.weights)
        series = argument * 0.0
        if self.function == "sign":
            return series
        lowest = 1 if self.function == "sin" else 0
        for k in range(lowest, order + 1, 2):
            series = series + argument**k * ((-1) ** (k // 2) / math.factorial(k))
        return series

    def format(self, states: Sequence[str]) -> str:
        return f"{self.function}({Polynomial.linear(self.weights).format(states)})"


@dataclass(frozen=True)
class Formula:
    """Any other expression of the user's. `text` is a term of `[unknown]`, or `x'` for the whole equation of x.

    Learning takes formulas apart, and no certificate holds such parts: `without_signs` reads each dry friction as 0,
    `factor_of` keeps what multiplies one of them, and `along` differentiates by that uncertain parameter.
    """

    text: str
    without_signs: bool = False
    factor_of: Atom | None = None
    along: int | None = None
    function = "formula"

    def format(self, states: Sequence[str]) -> str:
        return f"[{self.text}]"
