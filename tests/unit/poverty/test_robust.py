"""Poverty maps from the robust estimator of the distribution function."""

import numpy as np
import pytest
from scipy import stats

import bayessae as sae
from tests.support.common import doubts_allowed
from tests.support.units import simulate_units


def outlying(**options):
    """Row 401 is an outlier. The sample has 3 to 8 units per area."""
    census, sample = simulate_units(areas=20, size=400)
    census.loc[401, "y"] += 60
    sample = census.loc[sample.index.union(census.index[:-400][np.arange(7600) % 400 < 3])]
    options = {"line": 18, "transform": "none", "indicators": ["mean", "headcount", "gap"]} | options
    return census, sample, sae.PovertyMap("y ~ x", sample, area="area", census=census, **options)


def test_robust_distribution_matches_adding_every_residual_to_every_household():
    census, sample, model = outlying(indicators=["mean", "headcount", "gap", "median", "gini"])
    found = model.fit("reblup", residuals="area", mse=None).estimates()["estimate"].unstack()
    linear = sae.NestedError("y ~ x", sample, area="area", census=census)
    plain, corrected = (linear.fit("reblup", bias_correction=c, mse=None) for c in (None, 3))
    np.testing.assert_allclose(found["mean"][:-1], corrected.estimates()["estimate"][:-1], 1e-8)

    slope, rest = plain.parameters().loc["x", "estimate"], census.drop(index=sample.index)
    totals = 400 * plain.estimates()["estimate"] - sample.groupby("area")["y"].sum()
    levels = totals / rest.groupby("area").size() - slope * rest.groupby("area")["x"].mean()
    residuals = sample["y"] - slope * sample["x"] - sample["area"].map(levels)
    for area, own in residuals.groupby(sample["area"]):
        bound = 3 * max(own.abs().median(), residuals.abs().median()) / stats.norm.ppf(0.75)
        fitted = levels[area] + slope * rest.loc[rest["area"] == area, "x"].to_numpy()
        y = np.append(
            np.add.outer(fitted, own.clip(-bound, bound).to_numpy()), np.repeat(sample["y"][own.index], len(own))
        )
        gini = 2 * np.cov(y, stats.rankdata(y), bias=True)[0, 1] / y.sum()
        expected = [y.mean(), np.mean(y < 18), np.maximum(1 - y / 18, 0).mean(), np.median(y), gini]
        gaps = found.loc[area, ["mean", "headcount", "gap", "median", "gini"]] - expected
        assert (gaps.abs() < [1e-3, 1 / 400, 1e-4, 0.15, 0.003]).all(), (
            gaps
        )  # The census is binned, and quantiles gridded.


def test_robust_distribution_ignores_the_size_of_an_outlier():
    _, sample, model = outlying()
    wilder = model._restate("y ~ x", sample=sample.assign(y=sample["y"] + 500 * (sample.index == 401)))
    with doubts_allowed():
        robust, best = (
            [one.fit(method, mse=None).estimates()["estimate"].unstack()["headcount"] for one in (model, wilder)]
            for method in ("reblup", "reml")
        )
    assert (robust[0] - robust[1]).abs().max() < 0.005
    assert (best[0] - best[1]).abs().max() > 0.1


def test_robust_distribution_of_normal_errors_is_the_best_one_with_its_mse(tmp_path):
    census, sample = simulate_units(areas=250)
    census.to_parquet(tmp_path / "census.parquet")
    options = {"area": "area", "line": 18, "transform": "none", "indicators": ["headcount"]}
    model = sae.PovertyMap("y ~ x + z", sample, census=tmp_path / "census.parquet", **options)
    best, unclipped = (
        model.fit("reml", mse=None),
        model.fit("reblup", residuals="pooled", huber=np.inf, clip=np.inf, mse=None),
    )
    np.testing.assert_allclose(unclipped.estimates()["estimate"], best.estimates()["estimate"], atol=0.02)
    truth = (census["y"] < 18).groupby(census["area"]).mean().to_numpy()
    for residuals in ("pooled", "area"):
        table = model.fit("reblup", residuals=residuals, replicates=3, seed=1).estimates()
        excess = table["se"] ** 2 - (table["estimate"] - truth) ** 2
        assert abs(excess.mean()) < 3 * stats.sem(excess), residuals


def test_robust_intervals_of_quantiles_warn():
    with pytest.warns(sae.FitWarning, match="intervals of 'median' are too narrow"):
        outlying(indicators=["mean", "median"])[2].fit("reblup", replicates=2, seed=1)


@pytest.mark.parametrize(
    ("options", "words"), [({"weights": "w"}, "survey weights"), ({"errors": "flexible"}, "does not apply")]
)
def test_robust_distribution_refuses_what_it_cannot_allow_for(options, words):
    with pytest.raises(sae.InputError, match=words):
        outlying(**options)[2].fit("reblup")
