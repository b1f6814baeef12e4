"""Carry an EBLUP back from a transformed scale."""

import numpy as np

from bayessae.area.fay_herriot.blup import FayHerriotBlup
from bayessae.area.fay_herriot.variance import ESTIMATORS
from bayessae.numerics.arrays import Array
from bayessae.numerics.marginals import Custom, Marginals
from bayessae.observations.scaled import Scaled


def carry_back(data: Scaled, blup: FayHerriotBlup, linear: Marginals, how: str) -> Marginals:
    """Return estimates on the outcome's scale, from the ``linear`` ones on the transformed scale."""
    spread = blup.mse() if how == "crude" else blup.g1 * (how == "mean")
    result = data.link.predictor(linear, data.scale**2 * spread)
    if data.link.name == "log" and how == "crude":
        return Custom(result.estimate, result.estimate * linear.se, result.interval)
    return result


def slud_maiti(data: Scaled, blup: FayHerriotBlup) -> Array:
    """Return the second-order MSE of exp(θ̂ + g1 / 2), after Slud and Maiti (2006).

    With known parameters it is exp(2 μ + 2 A)(1 − exp(−g1)). Its plug-in value is corrected by a Taylor expansion in
    μ = x'β and A, and the effect of estimating them is added. Under ML the bias of Â counts twice, as in R's emdi,
    which errs on the high side.
    """
    square = data.scale**2
    mean, a, b = data.centre + data.scale * blup.levels.mean, square * blup.area_variance, blup.levels.shrinkage
    variance, bias, mean_variance = square**2 * blup.accuracy[0], square * blup.accuracy[1], square * blup.mean_variance
    bias *= 2 if blup.estimator is ESTIMATORS["ml"] else 1
    weight, kept = b * data.precision / square, np.exp(-a * b)
    slope, curvature = 2 - (2 - b**2) * kept, 4 - ((2 - b**2) ** 2 + 2 * b**2 * weight) * kept
    leading = -np.expm1(-a * b) * (1 - 2 * mean_variance) - slope * bias - curvature * variance / 2
    estimation = kept * b**2 * (mean_variance + variance * ((4 - 3 * b) ** 2 / 4 + weight))
    return np.exp(2 * (mean + a)) * (np.where(leading > 0, leading, -np.expm1(-a * b)) + estimation)
