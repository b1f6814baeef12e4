"""Generalised least squares for independent areas with variances A + D, at many values of A at once.

With V the covariance of y, and a prior β ~ N(m, P⁻¹) whose precision P is diagonal and may be zero,

    β̂ = (X'V⁻¹X + P)⁻¹ (X'V⁻¹y + P m).
"""

from dataclasses import dataclass

import numpy as np

from bayessae.numerics.arrays import Array, blocks


@dataclass(frozen=True)
class NormalPrior:
    """Independent normal priors on coefficients. A ``precision`` of zero means flat."""

    mean: Array  # m, (terms,)
    precision: Array  # the diagonal of P, (terms,)


def _flat_prior(terms: int) -> NormalPrior:
    return NormalPrior(mean=np.zeros(terms), precision=np.zeros(terms))


@dataclass(frozen=True)
class Gls:
    """One fit for each value of the variance parameters, with the residuals r = y − Xβ̂."""

    coefficients: Array  # β̂, (values, terms)
    covariance: Array  # (X'V⁻¹X + P)⁻¹, (values, terms, terms)
    quadratic: Array  # r'V⁻¹r + (β̂ − m)'P (β̂ − m), (values,)
    log_det_variance: Array  # log |V|, (values,)
    log_det_information: Array  # log |X'V⁻¹X + P|, (values,)

    def log_likelihood(self, restricted: bool) -> Array:
        """Return the log-likelihood less its constant, with β integrated out if ``restricted``, and otherwise at β̂."""
        deviance = self.quadratic + self.log_det_variance
        if restricted:
            deviance = deviance + self.log_det_information
        return -0.5 * deviance

    def prediction_variance(self, x: Array) -> Array:
        """Return the variance of x'β̂, shaped (values, rows of x)."""
        return self.bilinear(x, x)

    def bilinear(self, left: Array, right: Array) -> Array:
        """Return the covariance of left'β̂ and right'β̂, row by row. Both are (rows, terms), and it is (values, rows)."""
        values = len(self.covariance)
        if values == 1:
            return ((left @ self.covariance[0]) * right).sum(axis=1)[None]
        flat_covariance = self.covariance.reshape(values, -1)
        entries = flat_covariance.shape[1]
        result = np.empty((values, len(left)))
        for rows in blocks(len(left), entries):
            outer_products = (left[rows, :, None] * right[rows, None, :]).reshape(-1, entries)
            result[:, rows] = flat_covariance @ outer_products.T
        return result

    def draw(self, rng: np.random.Generator) -> Array:
        """Draw one vector of coefficients from each fit's normal distribution, shaped (values, terms)."""
        noise = rng.standard_normal(self.coefficients.shape)
        return self.coefficients + np.einsum("kij,kj->ki", np.linalg.cholesky(self.covariance), noise)


@dataclass(frozen=True)
class AreaRegression:
    """The regression y_i ~ N(x_i'β, A + D_i), in which area i has the weight w_i = 1 / (A + D_i)."""

    x: Array  # (areas, terms)
    y: Array  # (areas,)
    sampling_variance: Array  # D, (areas,)

    def at(self, area_variance: Array | float, prior: NormalPrior | None = None) -> Gls:
        """Fit at each area variance. With a ``prior``, the result is the coefficients' conditional posterior."""
        values = np.atleast_1d(area_variance)
        prior = prior or _flat_prior(self.x.shape[1])
        fits = [self._fit(values[block], prior) for block in blocks(len(values), self.x.size)]
        return Gls(
            coefficients=np.concatenate([fit.coefficients for fit in fits]),
            covariance=np.concatenate([fit.covariance for fit in fits]),
            quadratic=np.concatenate([fit.quadratic for fit in fits]),
            log_det_variance=np.concatenate([fit.log_det_variance for fit in fits]),
            log_det_information=np.concatenate([fit.log_det_information for fit in fits]),
        )

    def _fit(self, values: Array, prior: NormalPrior) -> Gls:
        """Fit at a block of ``values`` of A."""
        weight = 1 / (values[:, None] + self.sampling_variance)
        information = self._cross(weight) + np.diag(prior.precision)
        covariance = np.linalg.inv(information)
        right_side = (weight * self.y) @ self.x + prior.precision * prior.mean
        coefficients = np.einsum("kij,kj->ki", covariance, right_side)
        quadratic = (weight * (self.y - coefficients @ self.x.T) ** 2).sum(axis=1)
        quadratic += (coefficients - prior.mean) ** 2 @ prior.precision
        return Gls(
            coefficients=coefficients,
            covariance=covariance,
            quadratic=quadratic,
            log_det_variance=-np.log(weight).sum(axis=1),
            log_det_information=np.linalg.slogdet(information).logabsdet,
        )

    def _cross(self, weight: Array) -> Array:
        """Return X' diag(weight) X, shaped (values, terms, terms), for a ``weight`` shaped (values, areas)."""
        return (self.x.T * weight[:, None, :]) @ self.x

    def score(self, area_variance: Array | float, restricted: bool) -> Array:
        """Return the derivative in A of the profile or ``restricted`` log-likelihood, at each value.

        The first is ½ Σ (w_i² r_i² − w_i). The second adds half of `leverage_trace`.
        """
        values = np.atleast_1d(area_variance)
        twice_score = np.empty(len(values))
        for block in blocks(len(values), self.x.size):
            weight = 1 / (values[block, None] + self.sampling_variance)
            covariance = np.linalg.inv(self._cross(weight))
            coefficients = np.einsum("kij,kj->ki", covariance, (weight * self.y) @ self.x)
            residuals = self.y - coefficients @ self.x.T
            twice_score[block] = ((weight * residuals) ** 2 - weight).sum(axis=1)
            if restricted:
                twice_score[block] += (covariance * self._cross(weight**2)).sum(axis=(1, 2))
        return twice_score / 2

    def leverage_trace(self, area_variance: float) -> float:
        """Return tr[(X'V⁻¹X)⁻¹ X'V⁻²X], by which twice the restricted score exceeds twice the profile score."""
        weight = 1 / (area_variance + self.sampling_variance[None, :])
        return float(np.trace(np.linalg.solve(self._cross(weight)[0], self._cross(weight**2)[0])))


def from_cross_products(cross: Array, log_det_variance: Array, prior: NormalPrior | None) -> Gls:
    """Fit with any V, from [X, y]'V⁻¹[X, y] shaped (values, terms + 1, terms + 1), and log |V| shaped (values,)."""
    prior = prior or _flat_prior(cross.shape[-1] - 1)
    xx = cross[:, :-1, :-1]
    xy = cross[:, :-1, -1]
    yy = cross[:, -1, -1]
    information = xx + np.diag(prior.precision)
    covariance = np.linalg.inv(information)
    right_side = xy + prior.precision * prior.mean
    coefficients = (covariance @ right_side[..., None])[..., 0]
    return Gls(
        coefficients=coefficients,
        covariance=covariance,
        quadratic=yy + prior.mean**2 @ prior.precision - (coefficients * right_side).sum(axis=1),
        log_det_variance=log_det_variance,
        log_det_information=np.linalg.slogdet(information).logabsdet,
    )
