"""The best linear unbiased predictor at an estimated area variance, and its MSE by formula and by resampling."""

from functools import cached_property

import numpy as np

from bayessae.area.fay_herriot.variance import AreaVarianceAccuracy, VarianceEstimator
from bayessae.numerics.arrays import Array
from bayessae.numerics.gls import AreaRegression
from bayessae.numerics.normal_shrinkage import TwoLevels
from bayessae.numerics.resampling import PointPrediction
from bayessae.observations.scaled import Scaled


class FayHerriotBlup:
    """The EBLUP θ̂ = (1 − B) y + B x'β̂ of every area: equation (6) of Erciulescu, Franco and Lahiri.

    A and β are estimated from ``regression``, which may hold fewer areas than are sampled. ``y`` holds the direct
    estimates that are shrunk. It and the attributes ``shrinkage``, ``estimate`` and ``g1`` are shaped (areas,).
    """

    def __init__(self, cells: Scaled, estimator: VarianceEstimator, regression: AreaRegression, y: Array) -> None:
        self.cells = cells
        self.estimator = estimator
        self.regression = regression
        self.area_variance = estimator.solve(regression)  # Â
        self.gls = regression.at(self.area_variance)
        self.synthetic = cells.x @ self.gls.coefficients[0]  # x'β̂
        levels = TwoLevels(self.synthetic, np.array(self.area_variance), cells.precision)
        self.shrinkage = levels.shrinkage  # B
        self.estimate, self.g1 = levels.given(y)  # g1 = A B = (1 − B) D is the MSE with A and β known.

    @property
    def prediction(self) -> PointPrediction:
        return PointPrediction(self.estimate, self.g1)

    @cached_property
    def accuracy(self) -> AreaVarianceAccuracy:
        """The variance and the bias of Â."""
        return self.estimator.accuracy(self.regression, self.area_variance)

    @cached_property
    def synthetic_variance(self) -> Array:
        """var(x'β̂) = x'(Σ x_j x_j' / (A + D_j))⁻¹x, shaped (areas,)."""
        return self.gls.prediction_variance(self.cells.x)[0]

    @property
    def g2(self) -> Array:
        """The error from estimating β: B² var(x'β̂). As Erciulescu, Franco and Lahiri print it, it lacks a factor A."""
        return self.shrinkage**2 * self.synthetic_variance

    @property
    def g3(self) -> Array:
        """The error from estimating A: B² var(Â) / (A + D), which is B³ var(Â) / D.

        Erciulescu, Franco and Lahiri print twice this, which would count the 2 of their equation (9) again.
        """
        return self.shrinkage**3 * self.cells.precision * self.accuracy.variance

    def mse(self) -> Array:
        """Return the second-order unbiased MSE, g1 + g2 + 2 g3 − B² bias(Â), shaped (areas,).

        This is equation (9) of Erciulescu, Franco and Lahiri, with a term for a biased Â: dg1 / dA is B². The part
        g1 + g3 − B² bias(Â) estimates the true g1, so it is not allowed below zero.
        """
        g3 = self.g3
        corrected_g1 = np.maximum(self.g1 + g3 - self.shrinkage**2 * self.accuracy.bias, 0)
        return corrected_g1 + self.g2 + g3

    def refit(self, kept: Array) -> PointPrediction:
        """Predict every area with A and β estimated from the areas ``kept``, for the jackknife."""
        return FayHerriotBlup(self.cells, self.estimator, self.cells.regression_on(kept), self.cells.y).prediction

    def simulate(self, rng: np.random.Generator) -> tuple["FayHerriotBlup", Array]:
        """Draw θ* ~ N(x'β̂, Â) and y* ~ N(θ*, D). Return the fit to y*, and θ*."""
        cells = self.cells
        theta = rng.normal(self.synthetic, np.sqrt(self.area_variance))
        y = theta + np.sqrt(cells.variance) * rng.standard_normal(len(theta))
        regression = AreaRegression(self.regression.x, y[cells.sampled], self.regression.sampling_variance)
        return FayHerriotBlup(cells, self.estimator, regression, y), theta

    def replicate(self, rng: np.random.Generator) -> tuple[PointPrediction, Array]:
        """Return one replicate of the parametric bootstrap: its predictions, and its true values."""
        blup, theta = self.simulate(rng)
        return blup.prediction, theta
