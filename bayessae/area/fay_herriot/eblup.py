"""The empirical best linear unbiased predictor and its second-order MSE."""

from functools import partial

import numpy as np

from bayessae.area.conditional import TwoLevels
from bayessae.area.fay_herriot.variance import ESTIMATORS, VarianceEstimator, search_grid
from bayessae.area.scaled import Scaled
from bayessae.errors import choose
from bayessae.model import Call, Estimators
from bayessae.numerics.arrays import Array
from bayessae.numerics.gls import Gls
from bayessae.numerics.marginals import Custom, Normal
from bayessae.numerics.search import likelihood_interval
from bayessae.results.parts import Estimation

ZERO_VARIANCE = (
    "The area variance is estimated at zero, so the direct estimates get no weight and the intervals may be too "
    "narrow. Try fit('hb'), which keeps it positive."
)


def fit(data: Scaled, call: Call, *, mse: str | None = "analytic") -> Estimation:
    choose("mse", mse, ("analytic", None))
    estimator = ESTIMATORS[call.method]
    area_variance = estimator.solve(data.regression)
    gls = data.regression.at(area_variance)
    levels = TwoLevels(data.x @ gls.coefficients[0], np.array(area_variance), data.precision)
    error = np.full(len(data.y), np.nan) if mse is None else second_order_mse(data, estimator, area_variance, gls)

    coefficient_se = np.sqrt(gls.prediction_variance(data.to_terms)[0])
    variance_se = np.sqrt(estimator.accuracy(data.regression, area_variance)[0])
    variance = data.unit**2 * np.array([[area_variance], [variance_se]])
    constant = data.sampled.sum() * np.log(np.sqrt(2 * np.pi) * data.unit)
    return Estimation(
        title=f"EBLUP by {estimator.title}",
        theta=Normal(data.centre + data.unit * levels.given(data.y)[0], data.unit * np.sqrt(error)),
        shrinkage=levels.shrinkage,
        parameters=[
            (data.terms, Normal(data.offset + data.to_terms @ gls.coefficients[0], coefficient_se)),
            (["area_variance"], Custom(variance[0], variance[1], partial(_variance_interval, data, area_variance))),
        ],
        regression=partial(data.fitted, levels.mean, area_variance + data.variance),
        details={"MSE": "not computed" if mse is None else "analytic, second-order"},
        warnings=[ZERO_VARIANCE] * (area_variance == 0),
        log_likelihood=float(gls.log_likelihood(restricted=False)[0] - constant),
    )


METHODS: Estimators = dict.fromkeys(ESTIMATORS, fit)


def second_order_mse(data: Scaled, estimator: VarianceEstimator, area_variance: float, gls: Gls) -> Array:
    """Return g1 + g2 + 2 g3 − B² bias(Â), where g1 = A B, g2 = B² var(x'β̂) and g3 = B² var(Â) / (A + D).

    The part g1 + g3 − B² bias(Â) estimates the true g1, so it is not allowed below zero.
    """
    variance, bias = estimator.accuracy(data.regression, area_variance)
    shrinkage = 1 / (1 + area_variance * data.precision)
    g2 = shrinkage**2 * gls.prediction_variance(data.x)[0]
    g3 = shrinkage**3 * data.precision * variance
    return np.maximum(area_variance * shrinkage + g3 - shrinkage**2 * bias, 0) + g2 + g3


def reml_shrinkage(data: Scaled) -> Array:
    return 1 / (1 + ESTIMATORS["reml"].solve(data.regression) * data.precision)


def _variance_interval(data: Scaled, estimate: float, level: float) -> tuple[Array, Array]:
    """Invert the restricted likelihood ratio test, which also works at zero, and stretch to hold the estimate."""
    regression = data.regression
    lower, upper = likelihood_interval(
        lambda values: regression.at(values).log_likelihood(restricted=True),
        ESTIMATORS["reml"].solve(regression),
        search_grid(regression),
        level,
    )
    return data.unit**2 * np.array([min(lower, estimate)]), data.unit**2 * np.array([max(upper, estimate)])
