"""Errors that are small in one area and decide a sum: those of benchmarks and of plug-in fits."""

import numpy as np
import pandas as pd
import pytest

import bayessae as sae
from tests.support.common import assert_coverage, covers, simple_model, warnings_of


def test_aggregates_after_a_benchmark_have_the_dense_formulas_errors():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"area": range(40), "y": rng.normal(5, 1.3, 40), "variance": 1.0})
    table = table.assign(half=table["area"] // 20, zone=table["area"] % 4, alone=table["area"])
    table.loc[10:, "y"] = np.nan
    fit = simple_model(table, "y ~ 1").fit("reml")
    own = fit.aggregate("half")
    moved = fit.benchmark(mean=own["estimate"] + [0.5, -0.6], se=0.05, by="half")

    adjusting, se = fit._estimation.adjusting, fit.estimates()["se"].to_numpy()
    shared = adjusting.error_root() * se
    covariance = shared.T @ shared
    np.fill_diagonal(covariance, se**2)
    halves, zones = (pd.get_dummies(table[name]).to_numpy(float).T for name in ("half", "zone"))
    pulls = (own["se"] ** 2 / (own["se"] ** 2 + 0.05**2)).to_numpy()
    loadings = zones / 10 @ halves.T * pulls
    left = zones / 10 - loadings @ halves / 20
    expected = np.diag(left @ covariance @ left.T) + (loadings**2).sum(axis=1) * 0.05**2
    np.testing.assert_allclose(moved.aggregate("zone")["se"] ** 2, expected)
    np.testing.assert_allclose(moved.aggregate("alone")["se"], moved.estimates()["se"])


def counts(sampled_areas, units, seed, areas=400):
    rng = np.random.default_rng(seed)
    census = pd.DataFrame({"area": np.repeat(range(areas), 40), "old": np.tile([0, 1], 20 * areas)})
    census["y"] = rng.poisson(np.exp(0.3 * census["old"] - 0.5 + rng.normal(0, 0.8, areas)[census["area"]]))
    census["zone"] = census["area"] % 10
    sample = census[census["area"] < sampled_areas].groupby("area").head(units)
    cells = census.groupby(["area", "zone", "old"], as_index=False).size()
    return sae.NestedError("y ~ old", sample, area="area", census=cells, count="size", family="poisson"), census


def test_a_plug_in_sum_of_many_sampled_areas_has_the_posteriors_interval():
    """Draws around the effects' modes, which lie above their means, put the interval two SDs too high."""
    model, _ = counts(400, 4, seed=0)
    plug_in, bayes = (fit.aggregate().iloc[0] for fit in (model.fit("ml"), model.fit(seed=1, draws=100)))
    np.testing.assert_allclose(plug_in[["lower", "upper"]], bayes[["lower", "upper"]], atol=bayes["se"])


def test_a_plug_in_sum_of_unsampled_areas_warns_and_a_benchmark_takes_the_bias_away():
    model, census = counts(100, 10, seed=3)
    fit, truth = model.fit("ml"), census["y"].mean()
    for by in (None, "old"):
        with pytest.warns(sae.FitWarning, match="plug-in predictor ignores the spread.*fit\\('hb'\\)"):
            fit.aggregate(by)
    remedied = model.fit(seed=1, draws=100).aggregate().iloc[0]
    assert abs(remedied["estimate"] - truth) < 2 * remedied["se"]

    moved = fit.benchmark(mean=truth, method="ratio")
    zones, true_zones = moved.aggregate("zone"), census.groupby("zone")["y"].mean()
    assert_coverage(covers(zones, true_zones), errors=2)
    assert np.sqrt(np.mean(((zones["estimate"] - true_zones) / zones["se"]) ** 2)) > 0.6
    ages = moved.aggregate("old")
    assert covers(ages, census.groupby("old")["y"].mean()).all()
    assert (ages["se"] < 0.05).all()


def test_honest_noisy_figures_are_no_large_adjustment():
    rng = np.random.default_rng(0)
    truth = pd.Series(rng.normal(5, 1, 300))
    table = pd.DataFrame({"area": range(300), "group": truth.index // 3, "y": rng.normal(truth, 1), "variance": 1.0})
    fit = simple_model(table, "y ~ 1").fit("reml")
    figures = truth.groupby(table["group"]).mean() + rng.normal(0, 2, 100)
    assert warnings_of(lambda: fit.benchmark(mean=figures, by="group", se=2.0))[1] == ""
    figures[7] *= 5
    with pytest.warns(sae.FitWarning, match="adjustment is large in group 7:"):
        fit.benchmark(mean=figures, by="group", se=2.0)
