"""The areas' effects that replicates draw anew."""

import numpy as np
import pytest

from bayessae.engines.unit.draws import Draws
from bayessae.engines.unit.new_effects import effect_changes, new_area_term
from tests.support.linked_world import surveyed, world


@pytest.mark.parametrize("sign", [1, -1])
def test_both_parts_of_a_replicate_have_the_same_true_covariate(sign):
    sample, census, readings = world("zero_inflated", z_slope=2, areas=12)
    hierarchy = surveyed(sample, census, readings, family="zero_inflated")._data.bayesian
    (surveys,) = hierarchy.components
    count = 4000
    area_variance = 0.3
    slopes = (2.0, 3.0 * sign)

    # Every draw has the same parameters, so that no sampler is needed.
    posterior = hierarchy.sample(
        [np.full((count, len(part.parameters)), area_variance) for part in hierarchy.parts],
        [
            np.tile(np.linalg.pinv(rows) @ [slope], (count, 1))
            for rows, slope in zip(surveys.to_slopes, slopes, strict=True)
        ],
        [np.zeros((count, part.design.z.shape[1])) for part in hierarchy.parts],
    )
    posterior["scaled_covariate_coefficients"] = np.zeros((count, 1, surveys.readings.basis.shape[1]))
    posterior["scaled_covariate_factor"] = np.ones((count, 1, 1))
    posterior["scaled_reading_sd"] = np.ones((count, 1))
    draws = Draws.read(hierarchy, posterior)

    amount, nonzero = effect_changes(hierarchy, draws, np.random.default_rng(1))
    covariate_variance = new_area_term(hierarchy, draws, 0).variance[0, 0] / slopes[0] ** 2
    expected = area_variance * np.eye(2) + covariate_variance * np.outer(slopes, slopes)
    np.testing.assert_allclose(np.cov(amount[:, 0], nonzero[:, 0]), expected, rtol=0.1)
