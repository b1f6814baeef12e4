"""Generalised least squares for independent areas with variances A + D, at many values of A at once."""

from dataclasses import dataclass

import numpy as np

from bayessae.numerics.arrays import Array, blocks


@dataclass(frozen=True)
class NormalPrior:
    """Independent normal priors on coefficients. A ``precision`` of zero means flat."""

    mean: Array
    precision: Array


@dataclass(frozen=True)
class Gls:
    """One fit per value of a variance parameter, with V the covariance of y and r the residuals.

    Shapes: ``coefficients`` (values, terms); ``covariance`` (values, terms, terms); the rest (values,).
    """

    coefficients: Array
    covariance: Array
    quadratic: Array  # r'V⁻¹r, plus the prior's own quadratic form
    log_det_variance: Array  # log |V|
    log_det_information: Array  # log |X'V⁻¹X + prior precision|

    def log_likelihood(self, restricted: bool) -> Array:
        """Return the log-likelihood, less its constant, with the coefficients integrated out or at their maximum."""
        return -0.5 * (self.quadratic + self.log_det_variance + restricted * self.log_det_information)

    def prediction_variance(self, x: Array) -> Array:
        """Return the variance of x'β̂, shaped (values, rows of x)."""
        return self.bilinear(x, x)

    def bilinear(self, left: Array, right: Array) -> Array:
        """Return the covariance of left'β̂ and right'β̂, row by row."""
        if len(self.covariance) == 1:
            return ((left @ self.covariance[0]) * right).sum(axis=1)[None]
        flat, result = self.covariance.reshape(len(self.covariance), -1), np.empty((len(self.covariance), len(left)))
        for rows in blocks(len(left), flat.shape[1]):
            result[:, rows] = flat @ (left[rows, :, None] * right[rows, None, :]).reshape(-1, flat.shape[1]).T
        return result

    def draw(self, rng: np.random.Generator) -> Array:
        """Draw one vector of coefficients from each fit's normal distribution."""
        noise = rng.standard_normal(self.coefficients.shape)
        return self.coefficients + np.einsum("kij,kj->ki", np.linalg.cholesky(self.covariance), noise)


@dataclass(frozen=True)
class AreaRegression:
    """The regression y ~ N(xβ, A + sampling_variance), with ``x`` shaped (areas, terms)."""

    x: Array
    y: Array
    sampling_variance: Array

    def at(self, area_variance: Array | float, prior: NormalPrior | None = None) -> Gls:
        """Fit at each area variance. With a ``prior``, the result is the coefficients' conditional posterior."""
        values = np.atleast_1d(area_variance)
        terms = self.x.shape[1]
        prior = prior or NormalPrior(np.zeros(terms), np.zeros(terms))
        parts = [self._solve(values[block], prior) for block in blocks(len(values), self.x.size)]
        return Gls(*(np.concatenate(field) for field in zip(*parts, strict=True)))

    def _solve(self, values: Array, prior: NormalPrior) -> tuple[Array, ...]:
        weight = 1 / (values[:, None] + self.sampling_variance)
        information = self._cross(weight) + np.diag(prior.precision)
        covariance = np.linalg.inv(information)
        target = (weight * self.y) @ self.x + prior.precision * prior.mean
        coefficients = np.einsum("kij,kj->ki", covariance, target)
        quadratic = (weight * (self.y - coefficients @ self.x.T) ** 2).sum(axis=1)
        quadratic += (coefficients - prior.mean) ** 2 @ prior.precision
        return coefficients, covariance, quadratic, -np.log(weight).sum(axis=1), np.linalg.slogdet(information)[1]

    def _cross(self, weight: Array) -> Array:
        return (self.x.T * weight[:, None, :]) @ self.x

    def score(self, area_variance: Array | float, restricted: bool) -> Array:
        """Return the slope in A of the profile or restricted log-likelihood, at each value."""
        values = np.atleast_1d(area_variance)
        score = np.empty(len(values))
        for block in blocks(len(values), self.x.size):
            weight = 1 / (values[block, None] + self.sampling_variance)
            covariance = np.linalg.inv(self._cross(weight))
            coefficients = np.einsum("kij,kj->ki", covariance, (weight * self.y) @ self.x)
            score[block] = ((weight * (self.y - coefficients @ self.x.T)) ** 2 - weight).sum(axis=1)
            if restricted:
                score[block] += (covariance * self._cross(weight**2)).sum(axis=(1, 2))
        return score / 2

    def leverage_trace(self, area_variance: float) -> float:
        """Return tr[(X'V⁻¹X)⁻¹ X'V⁻²X], by which twice the restricted score exceeds twice the profile score."""
        weight = 1 / (area_variance + self.sampling_variance[None, :])
        return float(np.trace(np.linalg.solve(self._cross(weight)[0], self._cross(weight**2)[0])))


def from_cross_products(cross: Array, log_det_variance: Array, prior: NormalPrior | None) -> Gls:
    """Fit from [X, y]'V⁻¹[X, y], shaped (values, terms + 1, terms + 1)."""
    terms = cross.shape[-1] - 1
    prior = prior or NormalPrior(np.zeros(terms), np.zeros(terms))
    information = cross[:, :-1, :-1] + np.diag(prior.precision)
    covariance, target = np.linalg.inv(information), cross[:, :-1, -1] + prior.precision * prior.mean
    coefficients = (covariance @ target[..., None])[..., 0]
    quadratic = cross[:, -1, -1] + prior.mean**2 @ prior.precision - (coefficients * target).sum(axis=1)
    return Gls(coefficients, covariance, quadratic, log_det_variance, np.linalg.slogdet(information)[1])
