"""The true values of noisy covariates, given their readings and the direct estimates."""

import pandas as pd

from bayessae.engines.area.area_spec import AreaSpec
from bayessae.numerics.arrays import Array
from bayessae.numerics.true_covariates import Latent
from bayessae.observations.base import LeftOutCells
from bayessae.results.covariates import covariate_table


def true_covariates(spec: AreaSpec, coefficients: Array, true: Latent, left_out: LeftOutCells) -> pd.DataFrame:
    """Return the table of true covariates, for a model in which each reading enters one cell.

    ``true`` is their N(m, S) given the readings alone. Given the other cells, a direct estimate has a residual r with
    the variance T, and the covariance S b with its covariates, whose slopes are b. So those have the mean m + S b r / T
    and the covariance S − S b b'S / T. Each argument has a row for every draw, or one in all. Where the sampling
    error has the slopes g on the readings' errors, b − g stands for b.
    """
    noisy = spec.linking.noisy
    assert noisy is not None
    residuals = spec.on_all_cells(left_out.y - left_out.mean)
    precision = spec.on_all_cells(1 / left_out.total)
    (slopes,) = spec.slopes(coefficients)
    if noisy.shares_sampling_error:
        slopes = [slope - error_slope for slope, error_slope in zip(slopes, noisy.error_slopes, strict=True)]
    informed = true.given_outcome(slopes, residuals, precision)
    return covariate_table(spec.areas, noisy.readings, informed.of_areas, len(coefficients))
