"""The table of true covariates, for models that read them with error."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import pandas as pd

from bayessae.data.readings import Readings
from bayessae.numerics.arrays import Array
from bayessae.numerics.marginals import Empirical, Marginals, NormalMixture
from bayessae.numerics.true_covariates import Latent
from bayessae.results.parts import Areas


def covariate_table(areas: Areas, readings: Readings, latent: Callable[[slice], Latent], draws: int) -> pd.DataFrame:
    """Summarise ``latent(rows)``, whose arrays broadcast to (draws, rows), by area and covariate."""

    def components(k: int, rows: slice) -> tuple[Array, Array]:
        state, unit, trend = latent(rows), readings.unit[k], readings.trend[k, rows]
        mean, variance = trend + unit * state.mean[k], unit**2 * np.maximum(state.covariance[k][k], 0)
        return np.broadcast_to(mean, (draws, len(trend))), np.broadcast_to(variance, (draws, len(trend)))

    weights, count = np.full(draws, 1 / draws), len(areas.labels)
    true = [NormalMixture(weights, partial(components, k), count) for k in range(len(readings.names))]
    return _table(areas, readings, true)


def drawn_covariate_table(areas: Areas, readings: Readings, draws: Array) -> pd.DataFrame:
    """Summarise standardised draws of the true covariates, shaped (draws, covariates, areas)."""
    true = [Empirical(readings.trend[k] + readings.unit[k] * draws[:, k]) for k in range(len(readings.names))]
    return _table(areas, readings, true)


def _table(areas: Areas, readings: Readings, true: Sequence[Marginals]) -> pd.DataFrame:
    parts = {}
    for k, (name, own) in enumerate(zip(readings.names, true, strict=True)):
        reading = np.where(readings.seen[k], readings.trend[k] + readings.unit[k] * readings.values[k], np.nan)
        lower, upper = own.interval(0.95)
        columns = {"reading": reading, "estimate": own.estimate, "se": own.se, "lower": lower, "upper": upper}
        parts[name] = areas.frame(columns)
    return pd.concat(parts, names=["covariate"])
