"""A falsely linked outcome brings its owner's error variance with it."""

import numpy as np
import pandas as pd
import pytest

import bayessae as sae

pytestmark = pytest.mark.filterwarnings("ignore::bayessae.FitWarning")  # The chains are short.

POWER = 2.0


@pytest.fixture(scope="module")
def linked():
    """Two links in five are false, and the errors' SD is the unit's size."""
    rng = np.random.default_rng(5)
    area = np.repeat(np.arange(30), 300)
    census = pd.DataFrame({"area": area, "x": rng.normal(size=len(area)), "k": rng.lognormal(0, 0.7, len(area))})
    census["psu"] = np.arange(len(area)) // 10
    y = 0.3 * census["x"] + rng.normal(0, 0.5, 30)[area] + rng.normal(0, census["k"] ** (POWER / 2))
    owner = np.where(rng.random(len(area)) < 0.6, census.index, 300 * area + rng.integers(300, size=len(area)))
    sample = census.assign(y=y.to_numpy()[owner]).groupby("area").sample(30, random_state=1)
    return sample, census


def test_the_power_is_not_flattened(linked):
    sample, census = linked
    options = {"correct_link": 0.6, "variance_by": "k", "variance_power": "estimate"}
    fit = sae.NestedError("y ~ x", sample, area="area", census=census, **options).fit(seed=1, chains=2, draws=60)
    power = fit.parameters().loc["variance_power"]
    assert power["se"] < 0.2
    assert power["estimate"] == pytest.approx(POWER, abs=3 * power["se"])


@pytest.mark.parametrize(
    ("method", "options"), [("hb", {}), ("hb", {"errors": "flexible"}), ("reml", {}), ("reml", {"cluster": "psu"})]
)
def test_the_unit_variance_is_not_inflated(linked, method, options):
    """With each record's own size it would be 0.6 + 0.4 E[k²] E[1 / k²], which is 3.4."""
    sample, census = linked
    options = {"correct_link": 0.6, "variance_by": "k", "variance_power": POWER} | options
    model = sae.NestedError("y ~ x", sample, area="area", census=census, **options)
    fit = model.fit(method, **({"seed": 1, "chains": 2, "draws": 60} if method == "hb" else {}))
    assert fit.parameters().loc["unit_variance", "estimate"] == pytest.approx(1, abs=0.3)
