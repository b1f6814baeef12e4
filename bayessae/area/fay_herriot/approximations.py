"""Approximations to the posterior under flat priors, from the peak and curvature of the restricted likelihood."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import special

from bayessae.area.fay_herriot import eblup
from bayessae.area.fay_herriot.blup import FayHerriotBlup
from bayessae.area.fay_herriot.variance import ESTIMATORS
from bayessae.engines.call import Call
from bayessae.numerics.arrays import Array
from bayessae.numerics.marginals import Custom, Marginals, Normal, clipped, tails
from bayessae.observations.scaled import Scaled
from bayessae.results.parts import Estimation, Shrinkage


def adm(data: Scaled, call: Call, *, back_transform: str | None = None) -> Estimation:
    """Adjustment for density maximisation (Morris and Tang, 2011), at the peak of A × likelihood."""
    blup = FayHerriotBlup(data, ESTIMATORS["amrl"], data.regression, data.y)
    shrinkage = beta_shrinkage(blup.levels.shrinkage, 1 + blup.area_variance**2 * _information(blup))
    return _estimation(blup, "adjustment for density maximisation", shrinkage, back_transform)


def beta_shrinkage(b: Array, curvature: float) -> Marginals:
    """Take each shrinkage factor to be beta, with its value B at the peak as the mean.

    With I the ``curvature`` there in log A, the beta's parameters are I / (1 − B) and I / B.
    """
    sd = b * (1 - b) / np.sqrt(curvature + b * (1 - b))

    def bounds(level: float) -> tuple[Array, Array]:
        result, free = np.ones((2, len(b))), b < 1
        result[:, free] = special.betaincinv(curvature / (1 - b[free]), curvature / b[free], tails(level)[:, None])
        return result[0], result[1]

    return Custom(b, sd, bounds)


def laplace(data: Scaled, call: Call, *, back_transform: str | None = None) -> Estimation:
    """The first-order Laplace approximation (Kass and Steffey, 1989): A is taken to be normal around its mode."""
    blup = FayHerriotBlup(data, ESTIMATORS["reml"], data.regression, data.y)
    b = blup.levels.shrinkage
    shrinkage = clipped(Normal(b, b**2 * data.precision / np.sqrt(_information(blup))), 0, 1)
    return _estimation(blup, "Laplace approximation", shrinkage, back_transform)


def _information(blup: FayHerriotBlup) -> float:
    """Return the observed information on A, or the expected one where the peak is at zero and has no curvature."""
    value = blup.area_variance
    if value == 0:
        return 1 / blup.accuracy[0]
    step = 1e-4 * (value + blup.regression.sampling_variance.min())
    return float(-np.diff(blup.regression.score(value + np.array([-step, step]), restricted=True))[0] / (2 * step))


def _estimation(blup: FayHerriotBlup, title: str, shrinkage: Marginals, back_transform: str | None) -> Estimation:
    data = blup.data
    residuals = np.nan_to_num(data.y - blup.levels.mean)
    variance = blup.g1 + shrinkage.estimate**2 * blup.mean_variance + (shrinkage.se * residuals) ** 2
    how = eblup.back_transform_choice(data, back_transform)
    result = eblup.estimation(blup, title, Normal(blup.estimate, np.sqrt(variance)), how, {"Priors": "flat"})
    return replace(
        result, shrinkage=Shrinkage(result.shrinkage.estimate, lambda: shrinkage, partial(eblup.reml_shrinkage, data))
    )
