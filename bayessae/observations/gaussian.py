"""Direct estimates with normal sampling errors."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from bayessae.bayes.blueprint import Additions
from bayessae.bayes.nuts import Sample
from bayessae.bayes.parameters import Parameter
from bayessae.bayes.posterior import Predictive
from bayessae.errors import InputError, listing, naming
from bayessae.numerics.arrays import Array
from bayessae.numerics.backends import decay
from bayessae.observations import normal_graph
from bayessae.observations.base import AreaPredictor, LeftOutCells, Observation, ObservedOutcome
from bayessae.observations.scaled import Scaled

VARIANCE_REMEDIES = {
    "noisier": "Look for outliers, understated sampling variances or a prior that holds the area variance down.",
    "calmer": "The sampling variances may be overstated: check that standard errors were not given as variances.",
}


@dataclass(frozen=True)
class Gaussian(Observation):
    """The variances are known. The errors of an area's slots have a given correlation, or ``persist`` in time.

    Those that persist are correlated by a power of the ``sampling_correlation``, which is estimated.
    """

    normal: ClassVar[bool] = True
    persist: bool = False

    @property
    def parameters(self) -> list[Parameter]:
        return [Parameter("sampling_correlation", "share", limit=0.95, outcome=None)] * self.persist

    def additions(self, cells: Scaled, labels: pd.Index) -> Additions:
        return Additions({"direct": cells.unscaled(cells.seen(cells.y))})

    def sampling_variance(self, data: Mapping[str, Any], values: Mapping[str, Any]) -> Any:
        return data["sampling_variance"]

    def define(self, data: Mapping[str, Any], values: Mapping[str, Any], linear: AreaPredictor) -> None:
        noise = self.sampling_variance(data, values)
        if linear.variance.ndim > 1:
            normal_graph.in_blocks(data, linear.mean, linear.variance, noise, self.correlation(values, data))
        elif linear.pooled is not None:
            normal_graph.with_parents(
                data, linear.mean, normal_graph.seen(data, linear.variance) + noise, *linear.pooled
            )
        else:
            normal_graph.one_by_one(data, linear.mean, linear.variance, noise, linear.dims)

    def pseudo_observations(self, cells: Scaled, sample: Sample) -> tuple[Array, Array]:
        return cells.seen(cells.y)[None], cells.seen(cells.variance)[None]

    def correlation(self, values: Mapping[str, Any], slots: Mapping[str, Any]) -> Any:
        if self.persist:
            return decay(values["sampling_correlation"], slots) * slots["same_outcome"]
        return super().correlation(values, slots)

    def noise(self, cells: Scaled, sample: Sample, left_out: LeftOutCells, linear: Array | None = None) -> Array:
        return left_out.noise

    def predict(self, cells: Scaled, sample: Sample, left_out: LeftOutCells, rng: np.random.Generator) -> Predictive:
        sd, unit = np.sqrt(left_out.total), cells.seen(cells.scale)
        residuals = (left_out.y - left_out.mean) / sd
        replicated = cells.unscaled(left_out.mean + sd * rng.standard_normal(residuals.shape))

        def log_likelihood() -> Array:
            sampling_sd = unit * np.sqrt(cells.seen(cells.variance))
            jacobian = cells.link.log_jacobian(cells.seen(cells.direct), sampling_sd, residuals, unit * sd)
            return jacobian - 0.5 * residuals**2 - np.log(np.sqrt(2 * np.pi) * unit * sd)

        return Predictive(cells.link.inverse(replicated), log_likelihood, residuals)

    def remedies(self, cells: Scaled) -> dict[str, str]:
        plain = cells.link.name == "identity"
        other = "fit amounts with transform='log'" if plain else "try the model without the transform"
        return VARIANCE_REMEDIES | {"shape": f"Look for outliers, or {other}. For proportions, try AreaProportion."}


def correlated_in_time(given: float | Sequence[float], slots: Mapping[str, Array]) -> Array:
    values, lags = np.asarray(given), slots["lags"]
    if values.dtype.kind in "iuf" and values.ndim < 2 and (np.abs(values) < 1).all():
        matrix = values**lags if values.ndim == 0 else np.array([1, *values, 0])[np.minimum(lags, len(values) + 1)]
        matrix = matrix * slots["same_outcome"]
        if np.linalg.eigvalsh(matrix)[0] > 1e-8:
            return matrix[None]
    raise InputError(
        f"sampling_correlation={given!r} gives no valid correlation matrix. Give one number between -1 and 1, or "
        "the correlations at lags 1, 2 and so on."
    )


def correlated_outcomes(covariance: Mapping[Any, Any], parts: Sequence[ObservedOutcome]) -> Array:
    table, names = parts[0].survey.table, [part.survey.outcome for part in parts]
    pairs: dict[Any, str] = {}
    for key, value in covariance.items():
        pairs |= {(key, other): name for other, name in value.items()} if isinstance(value, Mapping) else {key: value}
    matrices = np.tile(np.eye(len(names)), (len(table), 1, 1))
    for pair, column in pairs.items():
        if not isinstance(pair, tuple) or len(set(pair) & set(names)) != 2 or len(pair) != 2 or pair[::-1] in pairs:
            raise InputError(
                f"Each key of covariance must be another pair of the outcomes {listing(names)}, unlike {pair!r}."
            )
        (i, j), values = map(names.index, pair), table.numbers(column)
        product, remedy = (
            parts[i].areas.direct_se * parts[j].areas.direct_se,
            "Give the covariance, or 0 where there is none.",
        )
        table.refuse((product > 0) & np.isnan(values), column, "is missing", remedy)
        matrices[:, i, j] = matrices[:, j, i] = np.where(product > 0, values / np.where(product > 0, product, 1), 0)
    if (singular := np.linalg.eigvalsh(matrices)[:, 0] < 1e-8).any():
        raise InputError(
            f"The sampling covariances {listing(map(repr, pairs.values()))} are too large for the variances in "
            f"{naming('area', table.frame.index[singular])}. Check that they are covariances, not correlations."
        )
    return matrices
