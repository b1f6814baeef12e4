"""False links where the population is known only by its cells' means."""

import numpy as np
import pandas as pd
import pytest

import bayessae as sae


@pytest.mark.filterwarnings("ignore::bayessae.FitWarning")  # The chains are short.
def test_a_skewed_covariates_tail_is_not_put_down_to_the_unit_variance():
    rng = np.random.default_rng(0)
    area = np.repeat(np.arange(40), 200)
    x = rng.lognormal(1, 0.6, len(area))
    y = 5 * x + rng.normal(size=40)[area] + rng.normal(size=len(area))
    false = np.flatnonzero(rng.random(len(area)) > 0.7)
    for one in range(40):
        rows = false[area[false] == one]
        y[rows] = np.roll(y[rows], 1)
    units = pd.DataFrame({"area": area, "x": x, "y": y})
    means = units.groupby("area")[["x"]].mean().assign(size=200)
    sample = units.groupby("area").head(15)

    model = sae.NestedError("y ~ x", sample, area="area", population=means, size="size", correct_link=0.7)
    parameters = model.fit(seed=1, chains=2, draws=100).parameters()

    assert parameters.loc["unit_variance", "estimate"] == pytest.approx(1, abs=0.25)
