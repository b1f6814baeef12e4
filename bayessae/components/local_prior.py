"""The normal prior of the areas' own effects, given every latent variable. Components change it in turn."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from bayessae.numerics.arrays import Array

_JITTER = 1e-7  # of the mean variance, so that a covariance over periods can be inverted


@dataclass(frozen=True)
class LocalPrior:
    """In each of several cases, area i's effects over its periods are N(mean_i, covariance_i).

    ``log_density`` gathers, by case, the terms that the components add to the parameters' posterior.
    """

    mean: Array  # (cases, areas, periods)
    covariance: Array  # (cases, areas, periods, periods)
    area_sd: Array  # by case: √A, the scale of an outlying area's shift
    log_density: Array
    pinned: Array | None = None  # (cases, pins): the values at which combinations of the coefficients are held

    @classmethod
    def alike(cls, covariance: Array, areas: int, area_sd: Array) -> Self:
        """Give all areas one ``covariance``, shaped (cases, periods, periods), and a mean of zero."""
        cases, periods, _ = covariance.shape
        if periods > 1:
            covariance = covariance + _JITTER * np.eye(periods) * covariance.mean(axis=(1, 2), keepdims=True)
        by_area = np.broadcast_to(covariance[:, None], (cases, areas, periods, periods))
        return cls(
            mean=np.zeros((cases, areas, periods)), covariance=by_area, area_sd=area_sd, log_density=np.zeros(cases)
        )

    @property
    def periods(self) -> int:
        return self.mean.shape[2]

    @cached_property
    def precision(self) -> Array:
        return 1 / self.covariance if self.periods == 1 else np.linalg.inv(self.covariance)

    @cached_property
    def log_det(self) -> Array:
        """The log determinant of each area's covariance, shaped (cases, areas)."""
        return np.log(self.covariance[..., 0, 0]) if self.periods == 1 else np.linalg.slogdet(self.covariance)[1]

    def solve(self, values: Array) -> Array:
        """Return covariance_i⁻¹ values_i for each area. Both are shaped (cases, areas, periods)."""
        return (self.precision * values[..., None, :]).sum(axis=-1)

    def stretched(self, ratio: Array, shift: Array | float = 0.0) -> Self:
        """Multiply the covariances by ``ratio``, and add ``shift`` to the means. Both broadcast to (cases, areas)."""
        mean = self.mean + np.asarray(shift)[..., None]
        return replace(self, mean=mean, covariance=self.covariance * np.asarray(ratio)[..., None, None])

    def plus(self, mean: Array, variance: Array) -> Self:
        """Add an independent term to each effect. Both arguments are shaped (cases, areas, periods)."""
        covariance = self.covariance + variance[..., None] * np.eye(self.periods)
        return replace(self, mean=self.mean + mean, covariance=covariance)

    def log_density_of(self, effects: Array) -> Array:
        """Return the normal log density of each area's ``effects``, but for a constant, shaped (cases, areas)."""
        gaps = effects - self.mean
        return -((gaps * self.solve(gaps)).sum(axis=-1) + self.log_det) / 2

    def draw(self, rng: np.random.Generator) -> Array:
        """Draw the effects, shaped (cases, areas, periods)."""
        root = np.sqrt(self.covariance) if self.periods == 1 else np.linalg.cholesky(self.covariance)
        return self.mean + (root * rng.standard_normal(self.mean.shape)[..., None, :]).sum(axis=-1)
