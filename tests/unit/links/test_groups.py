"""Under false links an outcome may belong to another group than its record does."""

import warnings

import numpy as np
import pandas as pd
import pytest

import bayessae as sae


@pytest.fixture(scope="module")
def world():
    """Half of the units are sampled, and three links in ten are false. The cells are by area and by a yes or no."""
    rng = np.random.default_rng(2)
    units = pd.DataFrame({"area": np.repeat(np.arange(40), 100), "owns": rng.integers(2, size=4000)})
    units["y"] = 4 * units["owns"] + rng.normal(0, 0.5, 40)[units["area"]] + rng.normal(size=4000)
    truth = units.groupby("owns")["y"].mean()
    false = units[rng.random(4000) > 0.7]
    units.loc[false.index, "y"] = false.groupby("area")["y"].transform(np.roll, 1)
    cells = units.groupby(["area", "owns"]).size().rename("people").reset_index()
    return units.groupby("area").sample(50, random_state=1), cells, truth


@pytest.mark.parametrize(
    ("formula", "method"), [("y ~ owns", "hb"), ("y ~ owns", "reml"), ("y ~ owns + (0 + owns | area)", "reml")]
)
def test_groups_keep_their_gap_also_once_saved(world, formula, method, tmp_path):
    sample, cells, truth = world
    model = sae.NestedError(formula, sample, area="area", census=cells, count="people", correct_link=0.7)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sae.FitWarning)  # The chains are short, and the slopes do not vary.
        fit = model.fit(method, seed=1, **({"draws": 60} if method == "hb" else {}))
    fit.save(tmp_path / "fit.nc")
    with warnings.catch_warnings():
        warnings.simplefilter("error", sae.FitWarning)  # The model has these groups.
        groups = fit.aggregate("owns")
        pd.testing.assert_frame_equal(sae.load(tmp_path / "fit.nc").aggregate("owns"), groups)
    assert (groups["se"] < 0.08).all()  # Booked to their records, the outcomes would put each group 0.3 off.
    assert (abs(groups["estimate"] - truth) < 3 * groups["se"]).all()
