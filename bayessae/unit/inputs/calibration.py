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
    """Estimate the covariates' distribution by moments from the areas ``kept``, and keep it positive definite."""
    readings, seen = data.readings, data.readings.seen & kept
    errors = data.squares @ kept / np.maximum(data.df @ kept, 1)
    means = np.array(
        [
            readings.basis @ np.linalg.lstsq(readings.basis[s], v[s])[0]
            for s, v in zip(seen, readings.values, strict=True)
        ]
    )
    residuals, pairs = (readings.values - means) * seen, seen @ seen.T.astype(float)
    covariance = residuals @ residuals.T / np.maximum(pairs - readings.basis.shape[1], 1)
    covariance -= np.diag(errors * (data.per_reading * seen).sum(axis=1) / np.diag(pairs))
    values, vectors = np.linalg.eigh(covariance)
    swamped = bool((np.diag(covariance) < _LEAST_VARIANCE).any())
    floor = min(_LEAST_VARIANCE, float((errors * data.per_reading.mean(axis=1)).min()))
    return given(data, means, (vectors * np.maximum(values, floor)) @ vectors.T, errors, swamped)


def given(data: OtherSurveys, means: Array, covariance: Array, errors: Array, swamped: bool = False) -> Calibration:
    prior = Latent(list(means), [[np.full(means.shape[1], value) for value in row] for row in covariance])
    latent = prior.read(list(data.readings.values), list(errors[:, None] * data.per_reading), list(data.readings.seen))[
        0
    ]
    return Calibration(latent, covariance, errors, swamped)
