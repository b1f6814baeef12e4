"""The true values of noisy covariates, given their readings and the direct estimates."""

import pandas as pd

from bayessae.engines.area.area_spec import AreaSpec
from bayessae.numerics.arrays import Array
from bayessae.numerics.true_covariates import Latent
from bayessae.observations.base import LeftOutCells
from bayessae.results.covariates import covariate_table


def true_covariates(statement: AreaSpec, coefficients: Array, true: Latent, left_out: LeftOutCells) -> pd.DataFrame:
    """``true`` is given the readings alone. Each argument has a row for every draw, or one in all."""
    assert statement.linking.noisy is not None
    residuals, precision = map(statement.everywhere, (left_out.y - left_out.mean, 1 / left_out.total))
    informed = true.given_outcome(statement.slopes(coefficients)[0], residuals, precision)
    return covariate_table(statement.areas, statement.linking.noisy.readings, informed.of_areas, len(coefficients))
