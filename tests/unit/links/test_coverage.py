"""False links against known truth, where their first-order treatment is not enough."""

import numpy as np
import pandas as pd
import pytest

import bayessae as sae

pytestmark = pytest.mark.filterwarnings("ignore")


def census_of(rng, areas, size):
    return pd.DataFrame({"area": np.repeat(np.arange(areas), size), "x": rng.normal(size=areas * size)})


def linked_sample(census, outcome, n, rng):
    """Pass the outcomes of 30% of the units around within their areas, and sample n of each area."""
    linked = census.assign(y=outcome)
    false = linked[rng.random(len(linked)) > 0.7]
    linked.loc[false.index, "y"] = false.groupby("area").y.transform(np.roll, 1)
    return linked.groupby("area").sample(n, random_state=rng)


def test_hb_covers_the_means_when_most_of_each_cell_is_sampled():
    rng = np.random.default_rng(0)
    census = census_of(rng, 200, 20)
    outcome = 4 * census.x + rng.normal(0, 0.5, 200)[census.area] + rng.normal(size=len(census))
    model = sae.NestedError(
        "y ~ x", linked_sample(census, outcome, 16, rng), area="area", census=census, correct_link=0.7
    )
    estimates = model.fit(seed=1, draws=100).estimates()
    z = (estimates.estimate - outcome.groupby(census.area).mean()) / estimates.se
    assert 0.7 < (z**2).mean() < 1.4


def test_the_slope_of_a_linked_yes_or_no_outcome_has_its_true_standard_error():
    slopes = []
    for seed in range(20):
        rng = np.random.default_rng(seed)
        census = census_of(rng, 20, 300)
        chance = 1 / (1 + np.exp(-2 * census.x - rng.normal(0, 0.4, 20)[census.area]))
        sample = linked_sample(census, 1.0 * (rng.random(len(census)) < chance), 50, rng)
        model = sae.NestedError("y ~ x", sample, area="area", census=census, correct_link=0.7, family="binomial")
        slopes.append(model.fit("ml", mse=None).parameters().loc["x"])
    slopes = pd.DataFrame(slopes)
    assert 0.6 < slopes.se.mean() / slopes.estimate.std() < 1.6
    assert slopes.estimate.mean() == pytest.approx(2, abs=0.25)
