"""Area-level data in which some covariates have known error variances."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayessae.area.scaled import Scaled
from bayessae.data.readings import Readings
from bayessae.numerics.arrays import Array
from bayessae.numerics.normal_shrinkage import TwoLevels
from bayessae.numerics.true_covariates import Latent, dot


@dataclass(frozen=True)
class Noisy:
    """``scaled`` has the readings in its design. ``errors`` holds their standardised variances, (covariates, areas)."""

    scaled: Scaled
    readings: Readings
    errors: Array
    structural: bool

    @property
    def to_slopes(self) -> Array:
        """The map from the scaled coefficients to the slopes on the standardised readings."""
        rows = [self.scaled.terms.index(name) for name in self.readings.names]
        return self.readings.unit[:, None] * self.scaled.to_terms[rows] / self.scaled.unit

    def levels(self, coefficients: Array, area_variance: Array, latent: Latent, rows: slice | Array) -> TwoLevels:
        """Return θ given the readings, for ``coefficients`` shaped (draws, terms)."""
        naive, readings = coefficients @ self.scaled.x[rows].T, list(self.readings.values[:, rows])
        mean, variance = around(naive, self.slopes(coefficients), readings, latent)
        return TwoLevels(mean, area_variance + variance, self.scaled.precision[rows])

    def slopes(self, coefficients: Array) -> list[Array]:
        return list((self.to_slopes @ coefficients.T)[..., None])

    def informed(self, coefficients: Array, levels: TwoLevels, latent: Latent, rows: slice) -> Latent:
        """Return the true covariates given the direct estimates too."""
        residual = np.nan_to_num(self.scaled.y[rows] - levels.mean)
        return latent.given_outcome(self.slopes(coefficients), residual, levels.shrinkage * levels.precision)


def around(naive: Any, slopes: Sequence[Any], readings: Sequence[Any], latent: Latent) -> tuple[Any, Any]:
    """Swap the readings in the ``naive`` regression for the true covariates. Return its mean and variance."""
    mean, variance = latent.linear(slopes)
    return naive + mean - dot(slopes, readings), variance


def functional(readings: Sequence[Any], errors: Sequence[Any]) -> Latent:
    """With no model for the true covariates, each is normal around its reading."""
    return Latent(readings, [[error * float(j == k) for j in range(len(errors))] for k, error in enumerate(errors)])
