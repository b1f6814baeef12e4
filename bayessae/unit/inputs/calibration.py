"""The true covariates given other surveys' readings alone, with their distribution estimated by moments."""

from dataclasses import dataclass

import numpy as np

from bayessae.numerics.arrays import Array
from bayessae.numerics.true_covariates import Latent
from bayessae.unit.inputs.surveys import OtherSurveys

_LEAST_VARIANCE = 0.02  # of a true covariate, beside that of its readings
SWAMPED = (
    "The surveys' errors explain nearly all the differences between areas, so the covariates' coefficients are not "
    "determined. Try fit('hb')."
)


@dataclass(frozen=True)
class Calibration:
    """The true covariates given their readings, and the standardised variances behind that."""

    latent: Latent
    covariance: Array
    errors: Array  # of one reading
    swamped: bool = False


def calibrate(data: OtherSurveys, kept: Array) -> Calibration:
    """Estimate the covariates' distribution by moments from the areas ``kept``, and keep it positive definite.

    The readings' area means have the covariance Σ + diag(σ² / t) around their regression, for t readings in an area.
    A reading's variance σ² is estimated within areas, and Σ is what is left.
    """
    readings = data.readings
    basis = readings.basis
    seen = readings.seen & kept
    errors = data.squares @ kept / np.maximum(data.df @ kept, 1)
    slopes = [np.linalg.lstsq(basis[rows], values[rows])[0] for rows, values in zip(seen, readings.values, strict=True)]
    means = np.array([basis @ slope for slope in slopes])

    residuals = (readings.values - means) * seen
    pairs = seen @ seen.T.astype(float)  # the number of areas that read both covariates
    covariance = residuals @ residuals.T / np.maximum(pairs - basis.shape[1], 1)
    covariance -= np.diag(errors * (data.per_reading * seen).sum(axis=1) / np.diag(pairs))
    swamped = bool((np.diag(covariance) < _LEAST_VARIANCE).any())

    eigenvalues, eigenvectors = np.linalg.eigh(covariance)
    floor = min(_LEAST_VARIANCE, float((errors * data.per_reading.mean(axis=1)).min()))
    covariance = (eigenvectors * np.maximum(eigenvalues, floor)) @ eigenvectors.T
    return given(data, means, covariance, errors, swamped)


def given(data: OtherSurveys, means: Array, covariance: Array, errors: Array, swamped: bool = False) -> Calibration:
    """Condition true covariates that are N(``means``, ``covariance``) on readings whose variances are ``errors``."""
    areas = means.shape[1]
    prior = Latent(list(means), [[np.full(areas, value) for value in row] for row in covariance])
    mean_errors = errors[:, None] * data.per_reading
    latent, _, _ = prior.read(list(data.readings.values), list(mean_errors), list(data.readings.seen))
    return Calibration(latent, covariance, errors, swamped)
