"""The frequentist counterpart for proportions: synthetic sampling variances, then the Fay-Herriot EBLUP."""

from dataclasses import replace
from functools import cache, partial

import numpy as np
import pandas as pd
from scipy import optimize, special

from bayessae.area.fay_herriot import eblup
from bayessae.area.proportion.data import Proportions
from bayessae.area.proportion.linking import working_values
from bayessae.area.proportion.marginal import residuals_at_peak
from bayessae.area.scaled import Scaled, scale
from bayessae.model import Call
from bayessae.numerics.arrays import Array
from bayessae.numerics.backends import ARRAYS
from bayessae.numerics.marginals import Empirical
from bayessae.results.parts import Checking, Estimation, Regression


def synthetic_variance(data: Proportions) -> Array:
    """Return p (1 − p) / size, with p from a least-squares fit of logit y in the large areas (Liu, 2009).

    Large means the larger half of the areas whose estimate is neither 0 nor 1. If those cannot determine the
    coefficients, every area is used, with half a record added to each side. Where so many are 0 or 1 that
    this overstates the variances by a tenth, p comes from a logistic regression of all.
    """
    survey, (y, size) = data.survey, data.observed
    x, inside = survey.basis(survey.design.matrix), (y > 0) & (y < 1)
    large = inside & (size >= (np.median(size[inside]) if inside.any() else np.inf))
    rows = x[survey.sampled]
    if large.sum() >= 2 * x.shape[1] + 2 and np.linalg.matrix_rank(rows[large]) == x.shape[1]:
        rows, values = rows[large], special.logit(y[large])
    else:
        values = working_values(y, size, True, ARRAYS)[0]
    spread = _spread(x @ np.linalg.lstsq(rows, values)[0])
    if inside.mean() < 0.9:
        whole = _spread(x @ _logistic(x[survey.sampled], y, size))
        spread = whole if spread.mean() > 1.1 * whole.mean() else spread
    return spread / data.size


def _spread(effect: Array) -> Array:
    return special.expit(effect) * special.expit(-effect)


def _logistic(x: Array, y: Array, size: Array) -> Array:
    """Each area gets its share of half a record per coefficient on each side, which keeps the estimates finite."""
    more = x.shape[1] / len(y)
    y, size = (y * size + more / 2) / (size + more), size + more

    def loss(coefficients: Array) -> tuple[float, Array]:
        effect = x @ coefficients
        return size @ (np.logaddexp(0, effect) - y * effect), x.T @ (size * (special.expit(effect) - y))

    return optimize.minimize(loss, np.zeros(x.shape[1]), jac=True, options={"gtol": 1e-9}).x


def smoothed(data: Proportions) -> Scaled:
    return scale(data.survey, data.survey.direct, synthetic_variance(data))


def variance_table(data: Proportions, theta: Array | None = None) -> pd.DataFrame:
    """Set the raw variances beside the synthetic ones and, given draws of ``theta``, beside their posterior."""
    (y, size), function = data.observed, synthetic_variance(data)[data.survey.sampled]
    estimate, lower, upper = function, np.nan * y, np.nan * y
    if theta is not None:
        variance = Empirical(theta * (1 - theta) / size)
        estimate, (lower, upper) = variance.estimate, variance.interval(0.95)
    columns = {"raw": y * (1 - y) / size, "function": function, "smoothed": estimate, "lower": lower, "upper": upper}
    return data.survey.bare.frame(columns, only_sampled=True)


def reml(
    data: Proportions,
    call: Call,
    *,
    mse: str | None = "analytic",
    replicates: int | None = None,
    n_jobs: int | None = None,
) -> Estimation:
    result = eblup.fit(smoothed(data), call, mse=mse, replicates=replicates, n_jobs=n_jobs)

    def regression() -> Regression:
        """Proportions are neither normal nor linear, and the EBLUP needs neither. The checks are of the model."""
        linear = result.checking.regression()
        return replace(linear, observed=linear.fitted + linear.sd * residuals_at_peak(data))

    return replace(
        result,
        checking=Checking(cache(regression)),
        title=f"{result.title} on synthetic variances",
        details={
            "Model": "linear in the proportion, whatever the likelihood and link",
            **result.details,
            **data.details,
        },
        warnings=[*data.doubts, *result.warnings],
        tables={"variances": partial(variance_table, data)},
    )
