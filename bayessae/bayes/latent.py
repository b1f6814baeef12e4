"""The PyMC graph of true covariates that are read with error, and its draws."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bayessae.bayes.nuts import Sample
from bayessae.data.readings import Readings
from bayessae.numerics.arrays import Array
from bayessae.numerics.true_covariates import Latent

KEEP = ("scaled_covariate_coefficients", "scaled_covariate_factor")
DIMS = {"covariate_variance": ("covariate",)}
COEFFICIENT_SD, SD_PRIOR = 5, (1.5, 0.5)


def arrays(readings: Readings) -> dict[str, Array]:
    areas = {f"read_areas_{k}": np.flatnonzero(seen) for k, seen in enumerate(readings.seen)}
    values = {f"read_values_{k}": readings.values[k, seen] for k, seen in enumerate(readings.seen)}
    whole = {"readings": readings.values, "was_read": readings.seen.astype(float), "covariate_unit": readings.unit}
    return areas | values | whole | {"covariate_basis": readings.basis}


def true_covariates(data: Mapping[str, Any], errors: Sequence[Any]) -> Latent:
    """Add the covariates' regression and the likelihood of their readings. Return the covariates given the readings.

    The priors are weak on the standardised scale: gamma SDs, as for the area effects, and LKJ(2) correlations.
    """
    import pymc as pm

    covariates, basis = range(len(errors)), data["covariate_basis"]
    coefficients = pm.Normal(
        "scaled_covariate_coefficients", 0, COEFFICIENT_SD, shape=(data["readings"].shape[0], basis.shape[1])
    )
    if len(errors) == 1:
        factor = pm.Gamma("scaled_covariate_sd", *SD_PRIOR).reshape((1, 1))
    else:
        sd = pm.Gamma.dist(*SD_PRIOR, shape=len(errors))
        factor = pm.LKJCholeskyCov("scaled_covariates", n=len(errors), eta=2, sd_dist=sd, store_in_trace=False)[0]
    pm.Deterministic("scaled_covariate_factor", factor)
    pm.Deterministic("covariate_variance", data["covariate_unit"] ** 2 * (factor**2).sum(axis=1), dims="covariate")
    rows = [[factor[k, j] for j in range(k + 1)] for k in covariates]
    prior = Latent.from_factor([basis @ coefficients[k] for k in covariates], rows)
    readings, seen = ([data[name][k] for k in covariates] for name in ("readings", "was_read"))
    given, means, variances = prior.read(readings, errors, seen)
    for k in covariates:
        areas = data[f"read_areas_{k}"]
        sd = pm.math.sqrt(variances[k][areas])
        pm.Normal(f"scaled_reading_{k}", means[k][areas], sd, observed=data[f"read_values_{k}"])
    return given


def drawn(sample: Sample, readings: Readings, errors: Sequence[Array], rows: slice | Array) -> Latent:
    """Return the covariates of some areas given their readings, for each draw."""
    coefficients, factor = sample["scaled_covariate_coefficients"], sample["scaled_covariate_factor"]
    means = [coefficients[:, k] @ readings.basis[rows].T for k in range(len(errors))]
    prior = Latent.from_factor(means, list(factor.transpose(1, 2, 0)[..., None]))
    return prior.read(list(readings.values[:, rows]), errors, list(readings.seen[:, rows]))[0]
