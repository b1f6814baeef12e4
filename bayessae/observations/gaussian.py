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

# These are judgements.
_MOST_SAMPLING_CORRELATION = 0.95  # for a frequentist estimate
_LEAST_EIGENVALUE = 1e-8  # of a correlation matrix that counts as positive definite

VARIANCE_REMEDIES = {
    "noisier": "Look for outliers, understated sampling variances or a prior that holds the area variance down.",
    "calmer": "The sampling variances may be overstated: check that standard errors were not given as variances.",
}


@dataclass(frozen=True)
class Gaussian(Observation):
    """y ~ N(θ, D) with D known, perhaps after a transform: the sampling model of Fay and Herriot (1979).

    The errors of an area's slots are independent, have a given correlation, or ``persist`` in time. Those that persist
    have the correlation ρ^lag within an outcome, where ρ is the parameter ``sampling_correlation``.
    """

    normal: ClassVar[bool] = True
    persist: bool = False

    @property
    def parameters(self) -> list[Parameter]:
        if not self.persist:
            return []
        return [Parameter("sampling_correlation", kind="share", limit=_MOST_SAMPLING_CORRELATION, outcome=None)]

    def additions(self, cells: Scaled, labels: pd.Index) -> Additions:
        return Additions(data={"direct": cells.unscaled(cells.of_sampled(cells.y))})

    def sampling_variance(self, data: Mapping[str, Any], values: Mapping[str, Any]) -> Any:
        """Return the scaled D in the current PyMC model, shaped (sampled cells,)."""
        return data["sampling_variance"]

    def define(self, data: Mapping[str, Any], values: Mapping[str, Any], linear: AreaPredictor) -> None:
        """Add the direct estimates, with each area's own effects integrated out."""
        sampling_variance = self.sampling_variance(data, values)
        if linear.variance.ndim > 1:
            correlation = self.correlation(values, data)
            normal_graph.correlated_slots(data, linear.mean, linear.variance, sampling_variance, correlation)
        elif linear.pooled is not None:
            group_variance, group = linear.pooled
            mean, cell_variance = normal_graph.moments_of_direct(data, linear, sampling_variance)
            normal_graph.grouped_cells(data, mean, cell_variance, group_variance, group)
        else:
            normal_graph.independent_cells(data, linear, sampling_variance)

    def pseudo_observations(self, cells: Scaled, sample: Sample) -> tuple[Array, Array]:
        return cells.of_sampled(cells.y)[None], cells.of_sampled(cells.variance)[None]

    def correlation(self, values: Mapping[str, Any], slots: Mapping[str, Any]) -> Any:
        if self.persist:
            return decay(values["sampling_correlation"], slots) * slots["same_outcome"]
        return super().correlation(values, slots)

    def noise(self, cells: Scaled, sample: Sample, left_out: LeftOutCells, linear: Array | None = None) -> Array:
        return left_out.noise

    def predict(self, cells: Scaled, sample: Sample, left_out: LeftOutCells, rng: np.random.Generator) -> Predictive:
        """The transformed y is normal. Its log density gets the transform's Jacobian, so is on the outcome's scale."""
        sd = np.sqrt(left_out.total)
        scale = cells.of_sampled(cells.scale)
        residuals = (left_out.y - left_out.mean) / sd
        replicated = cells.unscaled(left_out.mean + sd * rng.standard_normal(residuals.shape))

        def log_likelihood() -> Array:
            sampling_sd = scale * np.sqrt(cells.of_sampled(cells.variance))
            log_jacobian = cells.link.log_jacobian(cells.of_sampled(cells.direct), sampling_sd, residuals, scale * sd)
            return log_jacobian - 0.5 * residuals**2 - np.log(np.sqrt(2 * np.pi) * scale * sd)

        return Predictive(replicated=cells.link.inverse(replicated), log_likelihood=log_likelihood, scores=residuals)

    def remedies(self, cells: Scaled) -> dict[str, str]:
        transformed = cells.link.name != "identity"
        other = "try the model without the transform" if transformed else "fit amounts with transform='log'"
        return VARIANCE_REMEDIES | {"shape": f"Look for outliers, or {other}. For proportions, try AreaProportion."}


def correlated_in_time(given: float | Sequence[float], slots: Mapping[str, Array]) -> Array:
    """Return the sampling errors' correlation, (1, slots, slots), from the user's ``sampling_correlation``.

    One number ρ means ρ^lag. A list holds the correlations at lags 1, 2 and so on, and later ones are zero.
    """
    values = np.asarray(given)
    lags = slots["lags"]
    are_correlations = values.dtype.kind in "iuf" and values.ndim < 2 and (np.abs(values) < 1).all()
    if are_correlations:
        if values.ndim == 0:
            over_periods = values**lags
        else:
            by_lag = np.array([1, *values, 0])
            over_periods = by_lag[np.minimum(lags, len(by_lag) - 1)]
        matrix = over_periods * slots["same_outcome"]
        if np.linalg.eigvalsh(matrix)[0] > _LEAST_EIGENVALUE:
            return matrix[None]
    raise InputError(
        f"sampling_correlation={given!r} gives no valid correlation matrix. Give one number between -1 and 1, or "
        "the correlations at lags 1, 2 and so on."
    )


def correlated_outcomes(columns: Mapping[tuple[str, str], str], outcomes: Sequence[ObservedOutcome]) -> Array:
    """Return the sampling errors' correlation, (areas, outcomes, outcomes), from ``columns`` of covariances.

    It is zero for a pair that has none, and where either outcome has no sample.
    """
    table = outcomes[0].survey.table
    names = [outcome.survey.outcome for outcome in outcomes]
    matrices = np.tile(np.eye(len(names)), (len(table), 1, 1))
    for pair, column in columns.items():
        i, j = map(names.index, pair)
        values = table.numbers(column)
        se_product = outcomes[i].areas.direct_se * outcomes[j].areas.direct_se
        needed = se_product > 0
        table.refuse(needed & np.isnan(values), column, "is missing", "Give the covariance, or 0 where there is none.")
        correlation = np.where(needed, values / np.where(needed, se_product, 1), 0)
        matrices[:, i, j] = correlation
        matrices[:, j, i] = correlation
    singular = np.linalg.eigvalsh(matrices)[:, 0] < _LEAST_EIGENVALUE
    if singular.any():
        raise InputError(
            f"The sampling covariances {listing(map(repr, columns.values()))} are too large for the variances in "
            f"{naming('area', table.frame.index[singular])}. Check that they are covariances, not correlations."
        )
    return matrices
