"""The bootstrap of a model with false links."""

import numpy as np
import pandas as pd
import pytest

from tests.support.linked_world import bootstrap_of, linked, surveyed, world

pytestmark = pytest.mark.filterwarnings("ignore:.*(R-hat|effective draws):bayessae.FitWarning")


def test_a_replicates_outcomes_are_falsely_linked():
    sample, census, _ = world(correct=0.7, areas=60)
    bootstrap = bootstrap_of(linked(sample, census, 0.7))
    hierarchy = bootstrap.draw(np.random.default_rng(0)).refit.hierarchy
    (outcome,) = hierarchy.outcomes
    records = pd.DataFrame({"x": bootstrap.links.plain.x[:, 1], "y": outcome.y / outcome.size})
    within = records - records.groupby(hierarchy.cells).transform("mean")
    residuals = within["y"] - np.polyval(np.polyfit(within["x"], within["y"], 1), within["x"])

    # Normal errors of the working model's variances have an excess kurtosis of 0.2, and false links one of 1.5.
    assert residuals.kurt() > 0.8


@pytest.mark.parametrize("n", [10, 45])
def test_the_bootstrap_of_linked_means_agrees_with_the_analytic_mse(n):
    model = surveyed(*world(correct=0.7, n=n, z_slope=0.3), correct_link=0.7)
    drawn = model.fit("reml", mse="bootstrap", replicates=20, seed=1).estimates()["se"]
    assert np.mean((drawn / model.fit("reml").estimates()["se"]) ** 2) == pytest.approx(1, abs=0.2)


def test_replicates_of_two_linked_parts_are_centred_on_the_fit():
    sample, census, _ = world("zero_inflated", 0.6, areas=60)
    bootstrap = bootstrap_of(linked(sample, census, 0.6, family="zero_inflated"))
    slopes = [bootstrap.draw(np.random.default_rng(k)).refit.sample["coefficients"][0, 1::2] for k in range(4)]
    assert np.mean(slopes, axis=0) == pytest.approx(bootstrap.fit.sample["coefficients"][0, 1::2], rel=0.2)
