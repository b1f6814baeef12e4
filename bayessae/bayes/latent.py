"""The PyMC graph of true covariates that are read with error, and its draws.

On the standardised scale, area i has the true covariates x_i ~ N(Γ b_i, L L'), where b_i is its row of a basis of the
error-free covariates. Each reading is one of them plus a normal error. The x_i are integrated out.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bayessae.bayes.nuts import Sample
from bayessae.data.readings import Readings
from bayessae.numerics.arrays import Array
from bayessae.numerics.true_covariates import GivenReadings, Latent

KEEP = ("scaled_covariate_coefficients", "scaled_covariate_factor")  # Γ and L
DIMS = {"covariate_variance": ("covariate",)}

# Judgements, which are weak on the standardised scale.
COEFFICIENT_SD = 5  # of the normal prior on each element of Γ
SD_PRIOR = (1.5, 0.5)  # the shape and rate of the gamma prior on each covariate's SD, as for the area effects
_LKJ_SHAPE = 2  # of the prior on the covariates' correlations


def arrays(readings: Readings) -> dict[str, Array]:
    """Return the data that `true_covariates` reads."""
    areas = {f"read_areas_{k}": np.flatnonzero(seen) for k, seen in enumerate(readings.seen)}
    values = {f"read_values_{k}": readings.values[k, seen] for k, seen in enumerate(readings.seen)}
    of_all_areas = {
        "readings": readings.values,
        "was_read": readings.seen.astype(float),
        "covariate_unit": readings.scale,
        "covariate_basis": readings.basis,
    }
    return areas | values | of_all_areas


def true_covariates(data: Mapping[str, Any], errors: Sequence[Any], correlated: bool = False) -> Latent:
    """Add the covariates' regression and the likelihood of their readings. Return the covariates given the readings.

    ``errors`` has the error variances of each covariate, over the areas. If they are ``correlated``, it has the rows of
    their covariance matrix. The likelihood is a product of normals, one for each reading given the area's earlier ones.
    """
    import pymc as pm

    covariates = range(len(errors))
    basis = data["covariate_basis"]
    coefficients = pm.Normal(
        "scaled_covariate_coefficients", 0, COEFFICIENT_SD, shape=(data["readings"].shape[0], basis.shape[1])
    )
    factor = _cholesky_factor(len(errors))
    pm.Deterministic("scaled_covariate_factor", factor)
    pm.Deterministic("covariate_variance", data["covariate_unit"] ** 2 * (factor**2).sum(axis=1), dims="covariate")

    factor_rows = [[factor[k, j] for j in range(k + 1)] for k in covariates]
    prior = Latent.from_factor([basis @ coefficients[k] for k in covariates], factor_rows)
    readings = [data["readings"][k] for k in covariates]
    seen = [data["was_read"][k] for k in covariates]
    given = given_readings(prior, readings, errors, seen, correlated)
    for k in covariates:
        areas = data[f"read_areas_{k}"]
        sd = pm.math.sqrt(given.variances[k][areas])
        pm.Normal(f"scaled_reading_{k}", given.means[k][areas], sd, observed=data[f"read_values_{k}"])
    return given.latent


def given_readings(
    prior: Latent, readings: Sequence[Any], errors: Sequence[Any], seen: Sequence[Any], correlated: bool
) -> GivenReadings:
    """Condition the ``prior`` on the readings. ``errors`` is as in `true_covariates`."""
    read = prior.read_correlated if correlated else prior.read
    return read(readings, errors, seen)


def _cholesky_factor(covariates: int) -> Any:
    """Add the prior of L, with gamma SDs and LKJ correlations, and return it shaped (covariates, covariates)."""
    import pymc as pm

    if covariates == 1:
        return pm.Gamma("scaled_covariate_sd", *SD_PRIOR).reshape((1, 1))
    sd = pm.Gamma.dist(*SD_PRIOR, shape=covariates)
    factor, *_ = pm.LKJCholeskyCov("scaled_covariates", n=covariates, eta=_LKJ_SHAPE, sd_dist=sd, store_in_trace=False)
    return factor


def drawn(
    sample: Sample, readings: Readings, errors: Sequence[Any], rows: slice | Array, correlated: bool = False
) -> Latent:
    """Return the distribution of some areas' covariates given their readings. Its entries are (draws, those areas)."""
    coefficients = sample["scaled_covariate_coefficients"]  # (draws, covariates, basis)
    factor = sample["scaled_covariate_factor"]  # (draws, covariates, covariates)
    means = [coefficients[:, k] @ readings.basis[rows].T for k in range(len(errors))]
    prior = Latent.from_factor(means, list(factor.transpose(1, 2, 0)[..., None]))
    return given_readings(
        prior, list(readings.values[:, rows]), errors, list(readings.seen[:, rows]), correlated
    ).latent
