"""False links and unequal variances against known truth, where their first-order treatment is not enough."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import bayessae as sae
from bayessae.numerics import resampling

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


@pytest.mark.parametrize("lasts", [True, False])
def test_a_covariate_from_another_survey_warns_if_it_lasts_over_periods(lasts):
    rng = np.random.default_rng(0)
    cells = pd.MultiIndex.from_product([range(40), range(3)], names=["area", "year"]).to_frame(index=False)
    true = rng.normal(size=40)[cells.area] if lasts else rng.normal(size=len(cells))
    rows = np.repeat(cells.index, 4)
    sample = cells.loc[rows].assign(y=true[rows] + rng.normal(size=len(rows))).reset_index(drop=True)
    survey = cells.loc[rows].assign(z=true[rows] + rng.normal(size=len(rows))).reset_index(drop=True)
    model = sae.NestedError(
        "y ~ z", sample, area="area", time="year", population=cells.assign(N=100), size="N", surveys={"z": survey}
    )
    assert any("much alike" in text for text in model.fit("reml").warnings) == lasts


@pytest.mark.parametrize("method", ["reml", "hb"])
def test_cells_of_large_units_are_less_certain_in_a_model_with_other_effects(method):
    rng = np.random.default_rng(0)
    census = census_of(rng, 30, 40).assign(region=lambda d: d.area // 5, size=np.tile([1.0, 100.0], 600))
    census["y"] = census.x + rng.normal(0, 0.3, 30)[census.area] + rng.normal(0, np.sqrt(census["size"]))
    sample = census.groupby("area").sample(6, random_state=rng)
    model = sae.NestedError(
        "y ~ x", sample, area="area", census=census.drop(columns="y"), parent="region", variance_by="size"
    )
    cells = model.fit(method, seed=1).aggregate(["area", "size"])
    z = (cells.estimate - census.groupby(["area", "size"]).y.mean()) / cells.se
    assert (z**2).groupby("size").mean().between(0.4, 2).all()


def test_the_jackknife_keeps_the_leading_term_when_replicates_are_cut_off_at_zero():
    shifts = np.maximum(np.tile([-0.02, 0.02], 30), 0)
    full = resampling.PointPrediction(np.zeros(60), np.ones(60))

    def refit(kept):
        return resampling.PointPrediction(full.estimate, full.known_mse + shifts[~kept].sum())

    plan = SimpleNamespace(replicates=60, run=lambda work, title: map(work, range(60)))
    mse, _ = resampling.jackknife(full, refit, np.ones(60, dtype=bool), plan)
    np.testing.assert_allclose(mse, 1)
