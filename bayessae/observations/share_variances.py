"""The synthetic sampling variances that the linear EBLUP gives to direct proportions."""

from typing import Any

import numpy as np
from scipy import optimize, special

from bayessae.numerics.arrays import Array
from bayessae.observations.survey import Survey

# These are judgements.
_MOSTLY_INTERIOR = 0.9  # With this share of estimates between 0 and 1, the fit to their logits is trusted.
_OVERSTATED = 1.1  # the ratio of its mean variance to the logistic regression's, above which it is replaced
_GRADIENT_TOLERANCE = 1e-9


def with_half_records(y: Any, size: Any) -> Any:
    """Return the share (n y + ½) / (n + 1), with half a record added to each side. It is never 0 or 1."""
    return (size * y + 0.5) / (size + 1)


def synthetic_variance(survey: Survey, sizes: Array) -> Array:
    """Return p (1 − p) / size, with p = expit(x'β̂). It and the effective ``sizes`` are shaped (areas,).

    This is the method of Liu (2009): equations (10) to (12) of Erciulescu, Franco and Lahiri. β̂ comes from least
    squares on logit y. Where so many estimates are 0 or 1 that this overstates the variances by a tenth, it comes from
    a logistic regression of all.
    """
    x = survey.basis(survey.design.matrix)
    sampled_x = x[survey.sampled]
    y = survey.direct[survey.sampled]
    size = sizes[survey.sampled]
    interior = (y > 0) & (y < 1)
    record_variance = _bernoulli_variance(x @ _least_squares_on_logits(sampled_x, y, size, interior))
    if interior.mean() < _MOSTLY_INTERIOR:
        by_logistic = _bernoulli_variance(x @ _logistic_regression(sampled_x, y, size))
        if record_variance.mean() > _OVERSTATED * by_logistic.mean():
            record_variance = by_logistic
    return record_variance / sizes


def _bernoulli_variance(linear: Array) -> Array:
    """Return p (1 − p), for p = expit(``linear``)."""
    return special.expit(linear) * special.expit(-linear)


def _least_squares_on_logits(x: Array, y: Array, size: Array, interior: Array) -> Array:
    """Regress logit y on x in the large areas: the larger half of the ``interior`` ones, whose y is neither 0 nor 1.

    If those are fewer than 2 (terms + 1), or cannot determine the coefficients, every area is used, with half a record
    added to each side.
    """
    terms = x.shape[1]
    if interior.any():
        large = interior & (size >= np.median(size[interior]))
        if large.sum() >= 2 * (terms + 1) and np.linalg.matrix_rank(x[large]) == terms:
            return np.linalg.lstsq(x[large], special.logit(y[large]))[0]
    return np.linalg.lstsq(x, special.logit(with_half_records(y, size)))[0]


def _logistic_regression(x: Array, y: Array, size: Array) -> Array:
    """Minimise Σ n [log(1 + exp η) − y η] over the coefficients of η = x'β.

    Each area first gets its share of half a record per coefficient on each side, which keeps the estimates finite.
    """
    areas, terms = x.shape
    added_records = terms / areas
    padded_size = size + added_records
    padded_y = (y * size + added_records / 2) / padded_size

    def loss_and_gradient(coefficients: Array) -> tuple[float, Array]:
        linear = x @ coefficients
        loss = padded_size @ (np.logaddexp(0, linear) - padded_y * linear)
        gradient = x.T @ (padded_size * (special.expit(linear) - padded_y))
        return loss, gradient

    return optimize.minimize(loss_and_gradient, np.zeros(terms), jac=True, options={"gtol": _GRADIENT_TOLERANCE}).x
