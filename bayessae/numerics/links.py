"""Transforms of an outcome, and the way back for estimates and their uncertainty."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from bayessae.numerics.arrays import Array, blocks
from bayessae.numerics.marginals import Custom, Marginals, NormalMixture, mapped

_CAP_SDS = 6.0  # A logarithm is capped this far above its mean: a judgement. A normal has 1e-9 of its mass beyond.
_NODES = 32  # of the Gauss-Hermite rule, for an inverse whose moments have no closed form


@dataclass(frozen=True)
class Link:
    """An increasing transform h of the outcome y. Its functions work on each element of an array."""

    name: str
    forward: Callable[[Array], Array]  # h(y)
    derivative: Callable[[Array], Array]  # h'(y)
    inverse: Callable[[Array], Array]  # h⁻¹(z)

    @property
    def support(self) -> tuple[float, float]:
        """The least and the greatest outcome."""
        lower, upper = self.inverse(np.array([-np.inf, np.inf]))
        return float(lower), float(upper)

    def moments(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        """Return the mean and variance of h⁻¹(Z), for each normal Z with this ``mean`` and ``variance``."""
        if self.name == "identity":
            return mean, variance
        if self.name == "log":
            lognormal_mean = np.exp(mean + variance / 2)
            return lognormal_mean, lognormal_mean**2 * np.expm1(variance)
        # The moments are taken about the median, so that a small variance is not lost to rounding.
        median = self.inverse(mean)
        sd = np.sqrt(variance)
        first = np.zeros_like(median)
        second = np.zeros_like(median)
        for node, weight in zip(*normal_nodes(_NODES), strict=True):
            deviation = self.inverse(mean + node * sd) - median
            first = first + weight * deviation
            second = second + weight * deviation**2
        return median + first, np.maximum(second - first**2, 0)

    def bounds(self, linear: Marginals) -> Callable[[float], tuple[Array, Array]]:
        """Return a function of the level, which gives h⁻¹ of the ends of the transformed quantities' intervals."""
        return mapped(linear, self.inverse, linear.se).interval

    def predictor(self, linear: Marginals, variance: Array) -> Marginals:
        """Transform back a frequentist fit, whose estimates ẑ and SEs are on the link's scale.

        The estimate is the mean of h⁻¹ over N(ẑ, ``variance``). Its MSE is given the data: its mean squared distance
        from h⁻¹(Z), for Z ~ N(ẑ, SE²).
        """
        if self.name == "identity":
            return linear
        estimate, _ = self.moments(linear.estimate, variance)
        true_mean, true_variance = self.moments(linear.estimate, linear.se**2)
        mse = true_variance + (estimate - true_mean) ** 2
        return Custom(estimate, np.sqrt(mse), self.bounds(linear))

    def draws(self, linear: Array) -> Array:
        """Transform back draws shaped (draws, quantities), with a logarithm's far tail capped as in `posterior`."""
        return self.inverse(capped(linear) if self.name == "log" else linear)

    def log_jacobian(self, y: Array, sampling_sd: Array, z: Array, sd: Array) -> Array:
        """Return log h'(y), which takes the normal log density of h(y) to the outcome's scale.

        That density has the SD ``sd``, and h(y) has the standard score ``z`` in it. The result is shaped as ``z``,
        whose last axis runs over ``y``.

        Under the arcsine, a share of exactly 0 or 1 has a probability instead: that of under half a case, or half a
        non-case. Of n trials, that is about √(1 / 2n) from the edge, or √2 × ``sampling_sd``. The result then swaps the
        normal log density for the log of that probability.
        """
        at_edge = (y <= 0) | (y >= 1) if self.name == "arcsine" else np.zeros(len(y), dtype=bool)
        log_derivative = np.log(self.derivative(np.where(at_edge, 0.5, y)))
        if not at_edge.any():
            return np.broadcast_to(log_derivative, z.shape)
        log_chance = special.log_ndtr(np.where(y <= 0, z, -z) + np.sqrt(2) * sampling_sd / sd)
        swapped = log_chance + z**2 / 2 + np.log(np.sqrt(2 * np.pi) * sd)
        return np.where(at_edge, swapped, log_derivative)

    def posterior(self, linear: NormalMixture) -> Marginals:
        """Transform back a posterior, by the laws of total expectation and variance over its components.

        A logarithm's far tail is capped, since the mean would otherwise be infinite.
        """
        if self.name == "identity":
            return linear
        estimate, se = np.empty((2, len(linear.estimate)))
        for rows in blocks(len(estimate), len(linear.weights)):
            mean, variance = linear.components(rows)
            if self.name == "log":
                mean, variance = capped_moments(mean, variance, linear.estimate[rows] + _CAP_SDS * linear.se[rows])
            else:
                mean, variance = self.moments(mean, variance)
            estimate[rows] = linear.weights @ mean
            se[rows] = np.sqrt(linear.weights @ (variance + (mean - estimate[rows]) ** 2))
        return Custom(estimate, se, self.bounds(linear))


def capped(draws: Array) -> Array:
    """Cap the draws (draws, quantities) that lie far above the rest, whose exponentials would swamp any mean."""
    return np.minimum(draws, draws.mean(axis=0) + _CAP_SDS * draws.std(axis=0))


def normal_nodes(count: int) -> tuple[Array, Array]:
    """Return Gauss-Hermite nodes and weights for expectations over a standard normal."""
    nodes, weights = special.roots_hermitenorm(count)
    return nodes, weights / weights.sum()


def capped_moments(mean: Array, variance: Array, cap: Array) -> tuple[Array, Array]:
    """Return the mean and variance of exp(min(Z, cap)), for Z ~ N(μ, σ²). The arrays broadcast together.

    With z = (cap − μ) / σ, its k-th moment is exp(kμ + k²σ² / 2) Φ(z − kσ) + exp(k cap) Φ(−z).
    """
    sd = np.sqrt(variance)
    z = (cap - mean) / sd

    def moment(k: int) -> Array:
        below_cap = np.exp(k * mean + k * k * variance / 2 + special.log_ndtr(z - k * sd))
        return below_cap + np.exp(k * cap) * special.ndtr(-z)

    first = moment(1)
    return first, np.maximum(moment(2) - first**2, 0)


IDENTITY = Link("identity", forward=np.positive, derivative=np.ones_like, inverse=np.positive)
LINKS = {
    "log": Link("log", forward=np.log, derivative=np.reciprocal, inverse=np.exp),
    "logit": Link("logit", forward=special.logit, derivative=lambda y: 1 / (y * (1 - y)), inverse=special.expit),
    "arcsine": Link(
        "arcsine",
        forward=lambda y: np.arcsin(np.sqrt(y)),
        derivative=lambda y: 0.5 / np.sqrt(y * (1 - y)),
        inverse=lambda z: np.sin(np.clip(z, 0, np.pi / 2)) ** 2,
    ),
}
