"""Approximations to the posterior under flat priors, from the mode and curvature of the restricted likelihood L(A)."""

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

_DIFFERENCE_STEP = 1e-4  # of A + min D, for the score's derivative. A judgement.


def adm(cells: Scaled, call: Call, *, back_transform: str | None = None) -> Estimation:
    """Fit by adjustment for density maximisation (Morris and Tang, 2011).

    Under a flat prior on A, the posterior density of log A is A L(A), whose mode is Li and Lahiri's estimate. There
    A d log L / dA = −1, so minus the second derivative of log(A L) in log A is 1 + A² I, with I the information on A.
    """
    blup = FayHerriotBlup(cells, ESTIMATORS["amrl"], cells.regression, cells.y)
    curvature = 1 + blup.area_variance**2 * _information(blup)
    shrinkage = beta_shrinkage(blup.shrinkage, curvature)
    return _estimation(blup, "adjustment for density maximisation", shrinkage, back_transform)


def beta_shrinkage(mean: Array, curvature: float) -> Marginals:
    """Approximate each shrinkage factor's posterior by a beta, whose ``mean`` B (areas,) is its value at the mode.

    Each logit B is a constant minus log A, so all share the ``curvature`` c of the log posterior of log A.
    Beta(c / (1 − B), c / B) has that mode and curvature on the logit scale. Its variance is
    B² (1 − B)² / (c + B (1 − B)). An unsampled area has B = 1 for certain.
    """
    sd = mean * (1 - mean) / np.sqrt(curvature + mean * (1 - mean))

    def bounds(level: float) -> tuple[Array, Array]:
        """Return the betas' equal-tailed intervals."""
        ends = np.ones((2, len(mean)))
        uncertain = mean < 1
        first_shape = curvature / (1 - mean[uncertain])
        second_shape = curvature / mean[uncertain]
        ends[:, uncertain] = special.betaincinv(first_shape, second_shape, tails(level)[:, None])
        lower, upper = ends
        return lower, upper

    return Custom(mean, sd, bounds)


def laplace(cells: Scaled, call: Call, *, back_transform: str | None = None) -> Estimation:
    """Fit by the first-order Laplace approximation (Kass and Steffey, 1989).

    A is taken to be normal around its REML estimate, with the variance 1 / I. As dB / dA = −B² / D, the delta method
    gives B the SD B² / (D √I).
    """
    blup = FayHerriotBlup(cells, ESTIMATORS["reml"], cells.regression, cells.y)
    sd = blup.shrinkage**2 * cells.precision / np.sqrt(_information(blup))
    shrinkage = clipped(Normal(blup.shrinkage, sd), 0, 1)
    return _estimation(blup, "Laplace approximation", shrinkage, back_transform)


def _information(blup: FayHerriotBlup) -> float:
    """Return I = −d² log L / dA² at Â, by a central difference of the score.

    At Â = 0 the score need not vanish, nor the curvature have that sign. The expected information stands in there.
    """
    if blup.area_variance == 0:
        return 1 / blup.accuracy.variance
    step = _DIFFERENCE_STEP * (blup.area_variance + blup.regression.sampling_variance.min())
    below, above = blup.regression.score(blup.area_variance + np.array([-step, step]), restricted=True)
    return float(-(above - below) / (2 * step))


def _estimation(blup: FayHerriotBlup, title: str, shrinkage: Marginals, back_transform: str | None) -> Estimation:
    """Report the EBLUP with the posterior variance g1 + B² var(x'β̂) + var(B) (y − x'β̂)²."""
    cells = blup.cells
    residuals = np.nan_to_num(cells.y - blup.synthetic)
    from_coefficients = shrinkage.estimate**2 * blup.synthetic_variance
    from_shrinkage = (shrinkage.se * residuals) ** 2
    theta = Normal(blup.estimate, np.sqrt(blup.g1 + from_coefficients + from_shrinkage))
    back_transform = eblup.back_transform_choice(cells, back_transform)
    result = eblup.estimation(blup, title, theta, back_transform, {"Priors": "flat"})
    with_posterior = Shrinkage(
        estimate=result.shrinkage.estimate, posterior=lambda: shrinkage, plug_in=partial(eblup.reml_shrinkage, cells)
    )
    return replace(result, shrinkage=with_posterior)
