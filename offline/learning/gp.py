"""The Gaussian process in weight space: Bayesian linear regression, linear in the number of samples.

A `design` has one row for each sample, and its columns are scaled so that the weights' prior is N(0, I).
"""

import dataclasses
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack, solve_triangular
from scipy.optimize import brentq
from scipy.special import chdtri

from offline.polynomial import Array
from offline.problems.model import Posterior
from offline.runtime.threads import one_blas_thread

Indices = NDArray[np.int64]
Mask = NDArray[np.bool_]

_BLOCK_ROWS = 16384  # a block that stays in the cache


@one_blas_thread()
def condition(prior: Posterior, features: Array, targets: Array, noise_variance: float) -> Posterior:
    """The posterior after `targets = features @ weights + noise`, with independent noise."""
    mean, factor = solve(features @ prior.factor, targets - features @ prior.mean, noise_variance)
    return dataclasses.replace(
        prior, mean=prior.mean + prior.factor @ mean, factor=prior.factor @ factor, noise_variance=noise_variance
    )


def solve(design: Array, targets: Array, noise_variance: float) -> tuple[Array, Array]:
    """The weights' posterior mean, and a factor of their covariance."""
    count, deviation = design.shape[1], np.sqrt(noise_variance)
    triangle = _triangle(design, targets, deviation)[:count]
    inverse = solve_triangular(triangle[:, :count], np.eye(count), check_finite=False)
    return inverse @ triangle[:, count], inverse * deviation


def _triangle(design: Array, targets: Array, ridge: float) -> Array:
    """R of the QR of `[[ridge I, 0], [design, targets]]`. Normal equations would square the condition number."""
    count = design.shape[1] + 1
    triangle = np.diag([ridge] * (count - 1) + [0.0])
    for start in range(0, len(targets), _BLOCK_ROWS):
        rows = slice(start, start + _BLOCK_ROWS)
        block = np.empty((count + len(targets[rows]), count), order="F")
        block[:count], block[count:, :-1], block[count:, -1] = triangle, design[rows], targets[rows]
        triangle = np.triu(lapack.dgeqrf(block, overwrite_a=True)[0][:count])
    return triangle


@dataclass(frozen=True)
class Spectrum:
    """A regression along its design's principal axes, where every question about it is one of scalars."""

    rows: int
    axes: Array  # columns
    strengths: Array  # the design's singular values
    projections: Array  # of the targets
    unexplained: float  # the sum of squares that no weights can remove

    @staticmethod
    def of(design: Array, targets: Array) -> "Spectrum":
        triangle = _triangle(design, targets, 0.0)
        left, strengths, right = np.linalg.svd(triangle[:-1, :-1])
        return Spectrum(len(targets), right.T, strengths, left.T @ triangle[:-1, -1], float(triangle[-1, -1] ** 2))

    def weights(self, ridge: float) -> Array:
        return self.axes @ (self.strengths * self.projections / (self.strengths**2 + ridge))

    def excess(self, ridge: float) -> float:
        """The sum of squares that the ridge adds to `unexplained`."""
        left = self.projections * ridge / (self.strengths**2 + ridge)
        return float(left @ left)

    def distance_to_ball(self, radius: float) -> float:
        """The least that keeping the weights within `radius` adds to the sum of squares."""
        top = float(np.linalg.norm(self.strengths * self.projections)) / radius
        if not top or np.linalg.norm(self.weights(top * 1e-30)) <= radius:
            return 0.0
        share = brentq(lambda power: np.linalg.norm(self.weights(top * 10**power)) - radius, -30, 1)
        return self.excess(top * 10**share)


@dataclass(frozen=True)
class LooseFit:
    """A fit that the prior barely restrains, so that its residual measures the noise and not the prior's error."""

    weights: Array
    factor: Array  # of the weights' covariance, in units of the noise
    noise: float
    freedom: float  # degrees of freedom left in the residual

    @property
    def most_noise(self) -> float:
        """The noise may be this large, for all that a few residuals can show."""
        freedom = max(self.freedom, 0.5)
        return self.noise * float(np.sqrt(freedom / chdtri(freedom, 0.99)))


def loose_fit(design: Array, targets: Array) -> LooseFit:
    """Least squares under a prior 30 times as wide, which only settles what the data leave open."""
    spectrum = Spectrum.of(design, targets)
    variance, squares = float(targets @ targets) / len(targets), spectrum.strengths**2
    least = max(1e-26 * variance, 1e-26 * float(squares[0]) / len(targets), 1e-200)
    # From below, so that a plant far outside the prior is not mistaken for noise.
    variance = least
    for _ in range(12):
        ridge = variance / 30**2
        freedom = max(len(targets) - float((squares / (squares + ridge)).sum()), 1e-3)
        before, variance = variance, max((spectrum.unexplained + spectrum.excess(ridge)) / freedom, least)
        if abs(variance - before) <= 1e-9 * variance:
            break
    factor = spectrum.axes / np.sqrt(squares + ridge)
    return LooseFit(spectrum.weights(ridge), factor, variance**0.5, freedom)


def log_evidence(design: Array, targets: Array, noise_variance: float) -> tuple[float, Array]:
    """The log marginal likelihood, and its gradient with respect to the log of each column's scale."""
    mean, factor = solve(design, targets, noise_variance)
    misfit = np.sum((targets - design @ mean) ** 2) / noise_variance + mean @ mean
    volume = np.sum(np.log(np.abs(np.diag(factor)))) - len(targets) / 2 * np.log(2 * np.pi * noise_variance)
    return float(volume - misfit / 2), mean**2 + np.sum(factor**2, axis=1) - 1


def square_factor(factor: Array) -> Array:
    """A triangular factor of the same covariance as a wide one."""
    return np.asarray(np.linalg.qr(factor.T, mode="r")).T


def rms(values: Array) -> float:
    return float(np.sqrt(np.mean(np.square(values)))) if values.size else 0.0
