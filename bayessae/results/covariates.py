"""The table of true covariates, for models that read them with error."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from bayessae.data.readings import Readings
from bayessae.numerics.arrays import Array
from bayessae.numerics.marginals import NormalMixture
from bayessae.numerics.true_covariates import Latent
from bayessae.results.parts import Areas


def covariate_table(areas: Areas, readings: Readings, latent: Callable[[slice], Latent], draws: int) -> pd.DataFrame:
    """Summarise ``latent(rows)``, whose arrays broadcast to (draws, rows), by area and covariate."""

    def components(k: int, rows: slice) -> tuple[Array, Array]:
        state, unit, trend = latent(rows), readings.unit[k], readings.trend[k, rows]
        mean, variance = trend + unit * state.mean[k], unit**2 * np.maximum(state.covariance[k][k], 0)
        return np.broadcast_to(mean, (draws, len(trend))), np.broadcast_to(variance, (draws, len(trend)))

    parts = {}
    for k, name in enumerate(readings.names):
        true = NormalMixture(np.full(draws, 1 / draws), partial(components, k), len(areas.labels))
        reading = np.where(readings.seen[k], readings.trend[k] + readings.unit[k] * readings.values[k], np.nan)
        lower, upper = true.interval(0.95)
        columns = {"reading": reading, "estimate": true.estimate, "se": true.se, "lower": lower, "upper": upper}
        parts[name] = areas.frame(columns)
    return pd.concat(parts, names=["covariate"])
