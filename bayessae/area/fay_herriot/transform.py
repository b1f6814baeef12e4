"""Carry an EBLUP back from a transformed scale."""

import numpy as np

from bayessae.area.fay_herriot.blup import FayHerriotBlup
from bayessae.area.fay_herriot.variance import ESTIMATORS
from bayessae.numerics.arrays import Array
from bayessae.numerics.marginals import Custom, Marginals


def carry_back(blup: FayHerriotBlup, linear: Marginals, back_transform: str) -> Marginals:
    """Return estimates on the outcome's scale, from the ``linear`` ones θ̂ on the transformed scale.

    Each is the mean of the inverse transform over N(θ̂, v). Here v is g1 for "mean", the analytic MSE for "crude", and
    zero for "naive". Under a logarithm, "crude" has the delta method's standard error: the estimate times that of θ̂.
    """
    cells = blup.cells
    if back_transform == "crude":
        variance = blup.mse()
    elif back_transform == "mean":
        variance = blup.g1
    else:
        variance = np.zeros_like(blup.g1)
    result = cells.link.predictor(linear, cells.scale**2 * variance)
    if cells.link.name == "log" and back_transform == "crude":
        return Custom(result.estimate, result.estimate * linear.se, result.interval)
    return result


def slud_maiti(blup: FayHerriotBlup) -> Array:
    """Return the second-order MSE of exp(θ̂ + g1 / 2), shaped (areas,), after Slud and Maiti (2006).

    Write μ = x'β, k = exp(−g1), w = 1 / (A + D) and E = exp(2 μ + 2 A). With known parameters the MSE is
    f = E (1 − k). Its plug-in value has the bias f_μμ var(μ̂) / 2 + f_A bias(Â) + f_AA var(Â) / 2, where

        f_μμ = 4 f,    f_A = E [2 − (2 − B²) k],    f_AA = E [4 − ((2 − B²)² + 2 B² w) k].

    That is subtracted, unless it leaves nothing. Estimating the parameters adds the mean square of the predictor's
    linear term in them, E k B² [var(μ̂) + var(Â) ((4 − 3 B)² / 4 + w)].

    Under ML the bias of Â counts twice, as in R's emdi, which errs on the high side.
    """
    cells = blup.cells
    shrinkage = blup.shrinkage

    # These are on the scale of the logarithm, not scaled.
    scale_squared = cells.scale**2
    synthetic = cells.centre + cells.scale * blup.synthetic
    synthetic_variance = scale_squared * blup.synthetic_variance
    area_variance = scale_squared * blup.area_variance
    estimator_variance = scale_squared**2 * blup.accuracy.variance
    estimator_bias = scale_squared * blup.accuracy.bias
    if blup.estimator is ESTIMATORS["ml"]:
        estimator_bias *= 2
    weight = shrinkage * cells.precision / scale_squared
    g1 = area_variance * shrinkage
    k = np.exp(-g1)

    # These are all divided by E.
    plug_in = -np.expm1(-g1)
    gradient = 2 - (2 - shrinkage**2) * k
    curvature = 4 - ((2 - shrinkage**2) ** 2 + 2 * shrinkage**2 * weight) * k
    corrected = plug_in * (1 - 2 * synthetic_variance) - gradient * estimator_bias - curvature * estimator_variance / 2
    leading = np.where(corrected > 0, corrected, plug_in)
    from_area_variance = estimator_variance * ((4 - 3 * shrinkage) ** 2 / 4 + weight)
    from_parameters = k * shrinkage**2 * (synthetic_variance + from_area_variance)
    return np.exp(2 * (synthetic + area_variance)) * (leading + from_parameters)
