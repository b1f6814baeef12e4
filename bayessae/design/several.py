"""Direct estimates of several outcomes from one sample, with the covariances of their errors.

Each outcome keeps the standard error that it has alone. A covariance is r × se₁ × se₂, where r is the correlation under
the design. That is the usual design covariance, unless ``small_sample`` or ``lonely_psu="average"`` scale the two
variances by different factors, as they may if the outcomes are missing in different records. Either way, an area's
matrix is positive semi-definite.
"""

from collections import Counter
from collections.abc import Sequence
from itertools import combinations

import numpy as np
import pandas as pd

from bayessae.design import linearisation
from bayessae.design.domain import Estimates
from bayessae.design.linearisation import Stage
from bayessae.design.replicates import Replicates
from bayessae.errors import InputError, listing
from bayessae.numerics.arrays import Array


def column_name(outcome: str, statistic: str) -> str:
    """Name the column that ``statistic`` would be if the outcome were estimated alone."""
    return outcome if statistic == "estimate" else f"{outcome}_{statistic}"


def covariance_name(first: str, second: str) -> str:
    return f"{first}_{second}_cov"


def side_by_side(
    outcomes: Sequence[str],
    estimates: Sequence[Estimates],
    stages: Sequence[Stage],
    replicates: Replicates | None,
    reserved: Sequence[str],
) -> pd.DataFrame:
    """Return each outcome's columns, and then each pair's covariance. No column may have a ``reserved`` name."""
    columns = [
        values.rename(column_name(outcome, str(statistic)))
        for outcome, estimate in zip(outcomes, estimates, strict=True)
        for statistic, values in estimate.table.items()
    ]
    correlations = _linearised(estimates, stages) if replicates is None else _replicated(estimates, replicates)
    for j, k in combinations(range(len(outcomes)), 2):
        se_product = estimates[j].table["se"] * estimates[k].table["se"]
        covariance = np.clip(correlations[:, j, k], -1, 1) * se_product  # Rounding can take r past ±1.
        columns.append(covariance.rename(covariance_name(outcomes[j], outcomes[k])))
    _refuse_clashes(outcomes, [*reserved, *(column.name for column in columns)])
    return pd.concat(columns, axis=1)


def _refuse_clashes(outcomes: Sequence[str], names: Sequence[object]) -> None:
    for outcome, count in Counter(outcomes).items():
        if count > 1:
            raise InputError(f"The outcome {outcome!r} is listed more than once. List each once.")
    repeated = [name for name, count in Counter(names).items() if count > 1]
    if repeated:
        raise InputError(
            f"The direct estimates would have more than one column named {listing(map(repr, repeated))}, since each "
            "outcome gives its name to its columns. Rename that outcome in the data."
        )


def _linearised(estimates: Sequence[Estimates], stages: Sequence[Stage]) -> Array:
    """Return the correlations of the outcomes' totals of scores, (areas, outcomes, outcomes).

    A record's score is a (y − ȳ), and zero if it lacks the outcome. With the scores u and v of two outcomes scaled to
    a variance of one, r = [Var(u + v) − Var(u − v)] / 4.
    """
    areas = len(estimates[0].table)
    codes = np.min([estimate.codes for estimate in estimates], axis=0)  # With any outcome, a record is in its area.
    with_records, area = np.unique(codes, return_inverse=True)

    def variance(scores: Array) -> Array:
        return linearisation.variance(scores, area, stages)

    scores = [estimate.shares * estimate.residuals for estimate in estimates]
    scaled = [score * _inverse_root(variance(score))[area] for score in scores]
    correlations = np.tile(np.eye(len(scaled)), (areas + 1, 1, 1))  # The last is for the records outside every domain.
    for (j, u), (k, v) in combinations(enumerate(scaled), 2):
        correlation = (variance(u + v) - variance(u - v)) / 4
        correlations[with_records, j, k] = correlation
        correlations[with_records, k, j] = correlation
    return correlations[:areas]


def _replicated(estimates: Sequence[Estimates], replicates: Replicates) -> Array:
    """Return the correlations, (areas, outcomes, outcomes), of the covariances Σ c_r (ȳ_r − ȳ) (x̄_r − x̄)."""
    areas = len(estimates[0].table)
    deviations = np.array([replicates.deviations(estimate.codes, estimate.residuals, areas) for estimate in estimates])
    covariances = np.einsum("jar,kar,r->ajk", deviations, deviations, replicates.scales)
    inverse_se = _inverse_root(np.diagonal(covariances, axis1=1, axis2=2))
    return covariances * inverse_se[:, :, None] * inverse_se[:, None, :]


def _inverse_root(variance: Array) -> Array:
    """Return 1 / √variance, and zero where there is no variance."""
    return np.divide(1, np.sqrt(variance), out=np.zeros(variance.shape), where=variance > 0)
