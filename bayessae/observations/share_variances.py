"""The synthetic sampling variances that the linear EBLUP gives to direct proportions."""

import numpy as np
from scipy import optimize, special

from bayessae.numerics.arrays import Array
from bayessae.observations.survey import Survey


def synthetic_variance(survey: Survey, sizes: Array) -> Array:
    """Return p (1 − p) / size, with p from a least-squares fit of logit y in the large areas (Liu, 2009).

    Large means the larger half of the areas whose estimate is neither 0 nor 1. If those cannot determine the
    coefficients, every area is used, with half a record added to each side. Where so many are 0 or 1 that
    this overstates the variances by a tenth, p comes from a logistic regression of all.
    """
    y, size = survey.direct[survey.sampled], sizes[survey.sampled]
    x, inside = survey.basis(survey.design.matrix), (y > 0) & (y < 1)
    large = inside & (size >= (np.median(size[inside]) if inside.any() else np.inf))
    rows = x[survey.sampled]
    if large.sum() >= 2 * x.shape[1] + 2 and np.linalg.matrix_rank(rows[large]) == x.shape[1]:
        rows, values = rows[large], special.logit(y[large])
    else:
        values = special.logit((size * y + 0.5) / (size + 1))
    spread = _spread(x @ np.linalg.lstsq(rows, values)[0])
    if inside.mean() < 0.9:
        whole = _spread(x @ _logistic(x[survey.sampled], y, size))
        spread = whole if spread.mean() > 1.1 * whole.mean() else spread
    return spread / sizes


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
