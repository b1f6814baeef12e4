"""Regression calibration: the true covariates given other surveys' readings alone, without the outcome.

In area i the true covariates are x_i ~ N(μ_i, Σ), where μ_i is linear in the error-free covariates. Covariate k has
t_ik readings there, each N(x_ik, σ_k²), whose mean is X̄_ik. Everything is on the standardised scale of `Readings`.
"""

from dataclasses import dataclass

import numpy as np

from bayessae.numerics.arrays import Array
from bayessae.numerics.true_covariates import Latent
from bayessae.unit.inputs.surveys import OtherSurveys

# The least variance of a true covariate that determines its slope, where its mean readings have the variance 1 around
# their trend. A judgement.
_LEAST_VARIANCE = 0.02
SWAMPED = (
    "The surveys' errors explain nearly all the differences between areas, so the covariates' coefficients are not "
    "determined. Try fit('hb')."
)


@dataclass(frozen=True)
class Calibration:
    """The true covariates given their readings, and the standardised variances behind that."""

    latent: Latent  # the normal distribution of each x_i given X̄_i
    covariance: Array  # Σ, (covariates, covariates)
    reading_variance: Array  # σ², the error variance of one reading, (covariates,)
    swamped: bool = False  # whether the moment estimate of some Σ_kk was below `_LEAST_VARIANCE`


def calibrate(data: OtherSurveys, kept: Array) -> Calibration:
    """Estimate μ, Σ and σ² by moments from the areas ``kept``, a mask, and condition every area on its readings.

    X̄_i has the covariance Σ + diag(σ² / t_i) around μ_i. So σ_k² is the readings' pooled variance within areas, μ is
    the least-squares fit of X̄ on q regressors, and Σ is what is left of the residuals r = X̄ − μ:

        Σ_kl = Σ_i r_ik r_il / (m_kl − q) − [k = l] σ_k² mean_i(1 / t_ik),

    over the m_kl areas that have readings of both covariates. That need not be positive definite, and is made so.
    """
    readings = data.readings
    basis = readings.basis  # (areas, q)
    seen = readings.seen & kept  # (covariates, areas)
    errors = data.squares @ kept / np.maximum(data.df @ kept, 1)
    slopes = [np.linalg.lstsq(basis[rows], values[rows])[0] for rows, values in zip(seen, readings.values, strict=True)]
    means = np.array([basis @ slope for slope in slopes])

    residuals = (readings.values - means) * seen
    areas_with_both = seen @ seen.T.astype(float)  # m_kl
    observed_covariance = residuals @ residuals.T / np.maximum(areas_with_both - basis.shape[1], 1)
    mean_error_variance = errors * (data.per_reading * seen).sum(axis=1) / np.diag(areas_with_both)
    covariance = observed_covariance - np.diag(mean_error_variance)
    swamped = bool((np.diag(covariance) < _LEAST_VARIANCE).any())

    # With precise readings a small eigenvalue may be real, so the floor is never above the error variance of an X̄.
    least_error_variance = float((errors * data.per_reading.mean(axis=1)).min())
    covariance = _with_least_eigenvalue(covariance, min(_LEAST_VARIANCE, least_error_variance))
    return condition_on_readings(data, means, covariance, errors, swamped)


def _with_least_eigenvalue(matrix: Array, floor: float) -> Array:
    """Raise the eigenvalues of a symmetric matrix to at least ``floor``."""
    eigenvalues, eigenvectors = np.linalg.eigh(matrix)
    return (eigenvectors * np.maximum(eigenvalues, floor)) @ eigenvectors.T


def condition_on_readings(
    data: OtherSurveys, means: Array, covariance: Array, errors: Array, swamped: bool = False
) -> Calibration:
    """Condition the true covariates on their readings, at known parameters.

    ``means`` is μ, (covariates, areas); ``covariance`` is Σ; ``errors`` is σ². With K = Σ (Σ + diag(σ² / t_i))⁻¹,

        x_i | X̄_i ~ N(μ_i + K (X̄_i − μ_i), Σ − K Σ).

    A covariate that has no reading in an area is left out of X̄_i.
    """
    areas = means.shape[1]
    prior = Latent(list(means), [[np.full(areas, value) for value in row] for row in covariance])
    errors_of_means = errors[:, None] * data.per_reading
    latent, _, _ = prior.read(list(data.readings.values), list(errors_of_means), list(data.readings.seen))
    return Calibration(latent=latent, covariance=covariance, reading_variance=errors, swamped=swamped)
