"""The table of true covariates, for models that read them with error.

The models work on standardised covariates. In the user's units, a value x is the readings' trend plus their scale × x.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import pandas as pd

from bayessae.data.readings import Readings
from bayessae.numerics.arrays import Array
from bayessae.numerics.marginals import Empirical, Marginals, NormalMixture
from bayessae.numerics.true_covariates import Latent
from bayessae.results.parts import Areas

_LEVEL = 0.95  # of the table's intervals


def covariate_table(areas: Areas, readings: Readings, latent: Callable[[slice], Latent], draws: int) -> pd.DataFrame:
    """Summarise true covariates that are normal given each draw of the parameters, as an equal mixture of those.

    ``latent(rows)`` gives the normals for a slice of the areas, in arrays that broadcast to (draws, rows).
    """

    def mean_and_variance(k: int, rows: slice) -> tuple[Array, Array]:
        """Return those of covariate k in the user's units, each (draws, rows)."""
        normal = latent(rows)
        scale = readings.scale[k]
        trend = readings.trend[k, rows]
        mean = trend + scale * normal.mean[k]
        variance = scale**2 * np.maximum(normal.covariance[k][k], 0)
        shape = (draws, len(trend))
        return np.broadcast_to(mean, shape), np.broadcast_to(variance, shape)

    weights = np.full(draws, 1 / draws)
    covariates = range(len(readings.names))
    true_values = [NormalMixture(weights, partial(mean_and_variance, k), len(areas.labels)) for k in covariates]
    return _table(areas, readings, true_values)


def drawn_covariate_table(areas: Areas, readings: Readings, draws: Array) -> pd.DataFrame:
    """Summarise standardised draws of the true covariates, shaped (draws, covariates, areas)."""
    covariates = range(len(readings.names))
    true_values = [Empirical(readings.trend[k] + readings.scale[k] * draws[:, k]) for k in covariates]
    return _table(areas, readings, true_values)


def _table(areas: Areas, readings: Readings, true_values: Sequence[Marginals]) -> pd.DataFrame:
    """Set each covariate's true values beside its readings, by covariate and area."""
    tables = {}
    for k, (name, values) in enumerate(zip(readings.names, true_values, strict=True)):
        reading = np.where(readings.seen[k], readings.trend[k] + readings.scale[k] * readings.values[k], np.nan)
        lower, upper = values.interval(_LEVEL)
        columns = {"reading": reading, "estimate": values.estimate, "se": values.se, "lower": lower, "upper": upper}
        tables[name] = areas.frame(columns)
    return pd.concat(tables, names=["covariate"])
