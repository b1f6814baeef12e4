"""The best linear unbiased predictor at an estimated area variance, and its MSE by formula and by resampling."""

from functools import cached_property

import numpy as np

from bayessae.area.fay_herriot.variance import VarianceEstimator
from bayessae.numerics.arrays import Array
from bayessae.numerics.gls import AreaRegression
from bayessae.numerics.normal_shrinkage import TwoLevels
from bayessae.numerics.resampling import PointPrediction
from bayessae.observations.scaled import Scaled


class FayHerriotBlup:
    """Predictions of every area of ``data`` from ``y``, with the parameters estimated from ``regression``."""

    def __init__(self, data: Scaled, estimator: VarianceEstimator, regression: AreaRegression, y: Array) -> None:
        self.data, self.estimator, self.regression = data, estimator, regression
        self.area_variance = estimator.solve(regression)
        self.gls = regression.at(self.area_variance)
        self.levels = TwoLevels(data.x @ self.gls.coefficients[0], np.array(self.area_variance), data.precision)
        self.estimate, self.g1 = self.levels.given(y)

    @property
    def prediction(self) -> PointPrediction:
        return PointPrediction(self.estimate, self.g1)

    @cached_property
    def accuracy(self) -> tuple[float, float]:
        """The variance and the bias of Â."""
        return self.estimator.accuracy(self.regression, self.area_variance)

    @cached_property
    def mean_variance(self) -> Array:
        """The variance of x'β̂."""
        return self.gls.prediction_variance(self.data.x)[0]

    def mse(self) -> Array:
        """Return g1 + g2 + 2 g3 − B² bias(Â), where g1 = A B, g2 = B² var(x'β̂) and g3 = B² var(Â) / (A + D).

        The part g1 + g3 − B² bias(Â) estimates the true g1, so it is not allowed below zero.
        """
        (variance, bias), shrinkage = self.accuracy, self.levels.shrinkage
        g3 = shrinkage**3 * self.data.precision * variance
        return np.maximum(self.g1 + g3 - shrinkage**2 * bias, 0) + shrinkage**2 * self.mean_variance + g3

    def refit(self, kept: Array) -> PointPrediction:
        return FayHerriotBlup(self.data, self.estimator, self.data.without(kept), self.data.y).prediction

    def simulate(self, rng: np.random.Generator) -> tuple["FayHerriotBlup", Array]:
        """Refit data drawn from the fitted model. Also return their true values."""
        data = self.data
        theta = rng.normal(self.levels.mean, np.sqrt(self.area_variance))
        y = theta + np.sqrt(data.variance) * rng.standard_normal(len(theta))
        regression = AreaRegression(self.regression.x, y[data.sampled], self.regression.sampling_variance)
        return FayHerriotBlup(data, self.estimator, regression, y), theta

    def replicate(self, rng: np.random.Generator) -> tuple[PointPrediction, Array]:
        blup, theta = self.simulate(rng)
        return blup.prediction, theta
