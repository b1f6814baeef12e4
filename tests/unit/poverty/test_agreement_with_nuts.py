"""The default sampler of poverty maps, held to a long run of NUTS on the same model.

`support/flexible_reference.py` has the model, and says how that run is made anew.
"""

import numpy as np
import pytest

from bayessae.bayes.nuts import LEAST_EFFECTIVE_DRAWS
from tests.support.common import assert_matches, parameter_draws, reference
from tests.support.flexible_reference import PROBABILITIES, density_terms, estimates_by_key, skewed_map

NUTS = reference("flexible_nuts", "nuts")
#: Three Monte Carlo errors of the difference of two means, in posterior SDs, which is 0.17. A fit that does not warn
#: has the least effective draws, and here a warning is an error.
LIMIT = 3 * np.sqrt(1 / LEAST_EFFECTIVE_DRAWS + 1 / NUTS["effective_draws"])


@pytest.fixture(scope="module")
def fit():
    return skewed_map().fit(seed=1, draws=250)


def test_the_model_has_the_density_that_nuts_sampled():
    """If the model was changed on purpose, run `python -m benchmarks.samplers.flexible_reference`."""
    assert_matches(density_terms(skewed_map()), NUTS["log_density"], rtol=1e-6, atol=1e-6)


def test_the_parameters_have_the_means_that_nuts_gives(fit):
    assert "Gibbs" in fit.summary()
    means = fit.parameters()["estimate"]
    assert list(means.index) == list(NUTS["parameter_mean"].index)
    np.testing.assert_array_less(abs(means - NUTS["parameter_mean"]) / NUTS["parameter_sd"], LIMIT)


@pytest.mark.parametrize("probability", PROBABILITIES)
def test_the_parameters_have_the_quantiles_that_nuts_gives(fit, probability):
    """Their tails are too long to compare SDs. Whether a draw is under the quantile p has the SD √(p (1 − p))."""
    below = (parameter_draws(fit) < NUTS[f"parameter_quantile_{probability}"]).mean()
    np.testing.assert_allclose(below, probability, atol=LIMIT * np.sqrt(probability * (1 - probability)))


def test_the_areas_have_the_means_and_sds_that_nuts_gives(fit):
    """An SD's relative error is √((kurtosis − 1) / 4) times a mean's. So up to a kurtosis of 5 the same limit holds."""
    table = estimates_by_key(fit)
    np.testing.assert_array_less(abs(table["estimate"] - NUTS["area_mean"]) / NUTS["area_sd"], LIMIT)
    assert_matches(table["se"], NUTS["area_sd"], rtol=LIMIT)
