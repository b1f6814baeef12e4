"""A unit-level sample whose design holds the area means of other surveys' readings."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayessae.data.labels import aligned
from bayessae.data.readings import Readings
from bayessae.data.table import Table, parts_of
from bayessae.errors import InputError
from bayessae.numerics.arrays import Array
from bayessae.numerics.true_covariates import Latent, dot
from bayessae.unit.inputs.population import Population
from bayessae.unit.inputs.units import Units
from bayessae.unit.inputs.unknown_shares import Share


@dataclass(frozen=True)
class Surveys:
    """Each survey's ``counts``, ``means`` (NaN for none) and sums of ``squares``, shaped (covariates, areas)."""

    names: tuple[str, ...]
    counts: Array
    means: Array
    squares: Array


def read_surveys(tables: Mapping[str, pd.DataFrame], area: str, areas: Population, coded: Table) -> Surveys:
    """The areas' keys are read as they are ``coded`` in a table."""
    labels = areas.labels
    counts, means, squares = np.zeros((3, len(tables), len(labels)))
    for k, (name, frame) in enumerate(tables.items()):
        table = aligned(Table(frame, f"the survey of {name!r}"), coded, parts_of(area))
        codes, values = areas.cells_of(table, area, None), table.complete(name)
        order = np.lexsort([values, codes])  # so that shuffling the rows changes no rounding error
        codes, values = codes[order], values[order]
        counts[k] = np.bincount(codes, minlength=len(labels))
        means[k] = np.bincount(codes, values, len(labels)) / np.where(counts[k] > 0, counts[k], np.nan)
        squares[k] = np.bincount(codes, (values - means[k, codes]) ** 2, len(labels))
        if np.count_nonzero(counts[k] > 1) < 2 or not squares[k].sum() > 1e-20 * values.var() * len(values):
            raise InputError(
                f"The error of {name!r} cannot be estimated: its survey needs differing readings within at least 2 "
                "areas. Give unit-level readings, or put an error-free covariate in population."
            )
    return Surveys(tuple(tables), counts, means, squares)


@dataclass(frozen=True)
class Surveyed:
    """``units`` has the readings in its design, or their trend where there are none."""

    units: Units
    surveys: Surveys
    readings: Readings
    shares: tuple[Share, ...]

    @property
    def to_slopes(self) -> Array:
        """The map from the scaled coefficients to the slopes on the standardised readings."""
        return self.readings.unit[:, None] * self._rows(self.readings.names)

    def _rows(self, names: tuple[str, ...]) -> Array:
        return self.units.to_terms[[self.units.terms.index(name) for name in names]] / self.units.unit

    @property
    def squares(self) -> Array:
        return self.surveys.squares / self.readings.unit[:, None] ** 2

    @property
    def df(self) -> Array:
        return np.maximum(self.surveys.counts - 1, 0)

    @property
    def per_reading(self) -> Array:
        """An area mean's error variance over that of one reading."""
        return 1 / np.maximum(self.surveys.counts, 1)

    def slopes(self, coefficients: Array) -> list[Array]:
        return list((self.to_slopes @ coefficients.T)[..., None])

    def unread(self, coefficients: Array, latent: Latent, rows: slice | Array = slice(None)) -> tuple[Array, Array]:
        """Return the mean and variance of what the true covariates add to the regression on their readings."""
        slopes = self.slopes(coefficients)
        mean, variance = latent.linear(slopes)
        return mean - dot(slopes, list(self.readings.values[:, rows])), np.maximum(variance, 0)

    @property
    def share_terms(self) -> tuple[Array, Array]:
        """The map from the scaled coefficients to those of the estimated shares, and the shares' variances."""
        variances = np.array([share.variance for share in self.shares]).reshape(-1, self.units.areas)
        return self._rows(tuple(share.name for share in self.shares)), variances

    def share_variance(self, coefficients: Array, rows: slice = slice(None)) -> Array:
        """Return the variance that not knowing those shares adds to the area means."""
        to_shares, variances = self.share_terms
        return (coefficients @ to_shares.T) ** 2 @ variances[:, rows]

    @property
    def details(self) -> dict[str, str]:
        names = ", ".join(share.name for share in self.shares)
        return (
            {"Shares": f"{names}: not in the population, so estimated from the sample (beta-binomial)"} if names else {}
        )
