"""Aggregates and benchmarks keep the errors that they should, also in a fit that was saved."""

import numpy as np
import pandas as pd
import pytest

import bayessae as sae
from tests.support import simulations, surveyed
from tests.support.common import assert_coverage, covers, doubts_allowed, simple_model, simulate_areas
from tests.support.units import crops

QUICK = {"seed": 1, "draws": 250}
REGIONS = pd.Series({1: 1.0, 2: 1.17, 3: 1.2, 4: 0.73})


@pytest.fixture
def reloaded(tmp_path):
    def save_and_load(fit):
        fit.save(tmp_path / "fit.nc")
        return sae.load(tmp_path / "fit.nc")

    return save_and_load


def fitted(model, method):
    return model.fit(**QUICK) if method == "hb" else model.fit(method)


@pytest.mark.parametrize(("method", "tolerance"), [("reml", 1e-9), ("hb", 0.07)])  # 3 Monte Carlo errors of an SD
def test_independent_figures_add_their_precisions(milk_model, reloaded, method, tolerance):
    fit = fitted(milk_model, method)
    mean, se = fit.aggregate().iloc[0, :2]
    once = fit.benchmark(mean=1.0, se=0.02)
    assert once.aggregate()["se"].item() == pytest.approx((se**-2 + 0.02**-2) ** -0.5, rel=tolerance)

    twice = once.benchmark(mean=0.93, se=0.01).aggregate()
    precisions = np.array([se, 0.02, 0.01]) ** -2
    assert twice["se"].item() == pytest.approx(precisions.sum() ** -0.5, rel=tolerance)
    assert twice["estimate"].item() == pytest.approx(np.average([mean, 1.0, 0.93], weights=precisions), tolerance / 20)
    if method == "hb":
        pd.testing.assert_frame_equal(reloaded(once).benchmark(mean=0.93, se=0.01).aggregate(), twice)


def test_uncertain_figures_reach_totals_larger_groups_and_parents(milk_model, milk):
    sizes = milk.groupby("region")["n"].sum()
    fit = milk_model.fit("reml").benchmark(total=REGIONS * sizes, se=0.1, by="region", weights="n")
    np.testing.assert_allclose(fit.aggregate("region", weights="n", total=True)["se"], 0.1, rtol=1e-4)
    assert fit.aggregate(weights="n", total=True)["se"].item() == pytest.approx(0.2, rel=1e-4)

    fit = simulations.sub_areas(np.random.default_rng(0), 60)[0].fit("reml")
    moved = fit.benchmark(mean=fit.table("parents")["estimate"] + 0.1, se=0.01, by="parent")
    np.testing.assert_allclose(moved.table("parents")["se"], 0.01, rtol=0.01)


@pytest.mark.parametrize("method", ["reml", "hb"])
def test_a_benchmark_that_undoes_another_warns(milk_model, milk, reloaded, method):
    nation = np.average(milk["region"].map(REGIONS), weights=milk["n"])
    fit = fitted(milk_model, method)
    regional = fit.benchmark(mean=REGIONS, by="region", weights="n")
    if method == "reml":
        regional = reloaded(regional)
    with pytest.warns(sae.FitWarning, match="undoes an earlier one, in 4 of its 4 groups.*was 1, and is now 1.009"):
        both = regional.benchmark(mean=1.01 * nation, weights="n")
    assert "in place of earlier figures" in " ".join(both.summary().split())
    with pytest.warns(sae.FitWarning, match="undoes an earlier one"):
        regional.benchmark(spread=True, weights="n")

    agreeing = regional.benchmark(mean=nation, weights="n").aggregate("region", weights="n")
    np.testing.assert_allclose(agreeing[["estimate", "se"]], np.c_[REGIONS, np.zeros(4)], atol=1e-9)
    remedied = fit.benchmark(mean=1.01 * REGIONS, by="region", weights="n")
    assert remedied.aggregate(weights="n")["estimate"].item() == pytest.approx(1.01 * nation)


@pytest.mark.parametrize("method", ["reml", "hb"])
@pytest.mark.parametrize("se", [None, 0.3])
def test_the_surveys_own_figures_narrow_no_interval(method, se):
    rng = np.random.default_rng(3)
    truth = rng.normal(5, 1, 600)
    table = pd.DataFrame({"area": range(600), "group": np.arange(600) // 3, "people": np.tile([8, 1, 1], 200)})
    table = table.assign(y=rng.normal(truth, 0.7), variance=0.49)
    shares = table["people"] / 10
    figures = (shares * table["y"]).groupby(table["group"]).sum().round(1)
    fit = fitted(simple_model(table, "y ~ 1"), method)
    with doubts_allowed():
        moved = fit.benchmark(mean=figures, by="group", weights="people", se=se)
    assert "survey's own direct estimates" in " ".join(moved.summary().split())

    old, new = fit.aggregate("group", weights="people"), moved.aggregate("group", weights="people")
    expected = np.hypot(old["se"], new["estimate"] - old["estimate"])
    np.testing.assert_allclose(new["se"], expected, rtol=0.07)
    assert_coverage(covers(new, (shares * truth).groupby(table["group"]).sum()))
    assert_coverage(covers(moved.estimates()[::3], truth[::3]))
    if se is None:
        np.testing.assert_allclose(new["estimate"], figures)


def test_rare_shares_meet_the_surveys_own_figures_inside_their_range():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"area": range(60), "group": np.arange(60) // 4, "n": 60})
    table["share"] = (rng.binomial(60, 0.03, 60) + (table["area"] % 4 == 0)) / 60
    figures = table.groupby("group")["share"].mean()
    fit = sae.AreaProportion("share ~ 1", table, area="area", n="n").fit(**QUICK)
    with doubts_allowed():
        moved = fit.benchmark(mean=figures, by="group")
    np.testing.assert_allclose(moved.aggregate("group")["estimate"], figures)
    assert moved.idata["posterior"]["theta"].min() >= 0


@pytest.mark.parametrize("method", ["hb", "reml"])
def test_groups_get_the_variance_of_their_own_units(reloaded, method):
    rng = np.random.default_rng(1)
    firms = pd.DataFrame({"area": np.repeat(range(80), 60), "staff": np.tile([100.0] * 6 + [1.0] * 54, 80)})
    firms["y"] = rng.normal(2 * firms["staff"] + rng.normal(size=80)[firms["area"]], np.sqrt(firms["staff"]))
    cells = firms.groupby(["area", "staff"]).size().rename("firms").reset_index()
    model = sae.NestedError("y ~ staff", firms[::3], area="area", census=cells, count="firms", variance_by="staff")
    fit = fitted(model, method)
    table = fit.aggregate(["area", "staff"])
    large, small = table.xs(100, level="staff"), table.xs(1, level="staff")
    assert large["se"].mean() == pytest.approx(np.sqrt(4 * 100) / 6, rel=0.1)  # four of the six are not sampled
    assert small["se"].mean() == pytest.approx(np.sqrt(36 + 36**2 / 19) / 54, rel=0.15)
    if method == "reml":
        pd.testing.assert_frame_equal(reloaded(fit).aggregate(["area", "staff"]), table)


@pytest.mark.parametrize(
    ("method", "options"),
    [("reblup", {}), ("reblup", {"bias_correction": 2}), ("mquantile", {}), ("em", {"bias_correction": None})],
)
def test_aggregates_of_a_robust_fit_count_the_shared_bias(method, options):
    rng = np.random.default_rng(2)
    census = pd.DataFrame({"area": np.repeat(range(50), 100), "old": np.tile([0, 1], 2500)})
    outliers = (rng.random(5000) < 0.1) * rng.normal(10, 3, 5000)
    census["y"] = rng.normal(census["old"] + rng.normal(size=50)[census["area"]] + outliers)
    errors = "mixture" if method == "em" else "normal"
    model = sae.NestedError("y ~ old", census[census.index % 100 < 20], area="area", census=census, errors=errors)
    fit = model.fit(method, **options)
    for by, truth in ((None, census["y"].mean()), ("old", census.groupby("old")["y"].mean())):
        table = fit.aggregate(by)
        assert (np.abs(table["estimate"] - truth) / table["se"]).between(0.5, 2).all()


def test_aggregates_of_a_plug_in_fit_keep_its_skew(reloaded):
    rng = np.random.default_rng(0)
    cells = pd.DataFrame({"area": range(60), "alone": range(60), "people": 500})
    sample = cells.loc[np.repeat(range(30), 10), ["area"]]
    sample["y"] = rng.poisson(np.exp(rng.normal(-1.5, 1, 30))[sample["area"]])
    fit = sae.NestedError("y ~ 1", sample, area="area", census=cells, count="people", family="poisson").fit("ml")
    table = fit.aggregate("alone")
    np.testing.assert_allclose(table, fit.estimates()[table.columns], rtol=0.01)
    pd.testing.assert_frame_equal(reloaded(fit).aggregate(), fit.aggregate())


def test_aggregates_of_a_log_model_keep_its_skew(reloaded):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"area": range(40), "alone": range(40), "y": rng.lognormal(0, 1, 40)}).eval("se = 0.6 * y")
    fit = sae.FayHerriot("y ~ 1", table, area="area", se="se", transform="log").fit("reml")
    groups = fit.aggregate("alone")
    np.testing.assert_allclose(groups, fit.estimates()[groups.columns], rtol=0.12)  # 4 Monte Carlo errors of an end
    pd.testing.assert_frame_equal(reloaded(fit).aggregate("alone"), groups)


def test_unknown_sizes_of_a_population_warn():
    fit = crops("corn37", size=None).fit("reml")
    with pytest.warns(sae.FitWarning, match="size of areas 1, 2.* is not known.*Give weights="):
        fit.aggregate()
    with pytest.warns(sae.FitWarning, match="all areas count alike"):
        fit.benchmark(mean=121)
    sizes = sae.datasets.load("crop_counties")["segments"]
    expected = np.average(fit.estimates()["estimate"], weights=sizes)
    assert fit.aggregate(weights="segments")["estimate"].item() == pytest.approx(expected)


def test_the_spread_check_does_not_blame_negligible_sampling_variances():
    rng = np.random.default_rng(0)
    y = 50 * np.exp(-rng.exponential(0.5, 400))
    table = pd.DataFrame({"area": range(400), "y": y, "se": 0.02 * y})
    verdict = sae.FayHerriot("y ~ 1", table, area="area", se="se", transform="log").fit(**QUICK).check()["verdict"]
    assert "too small to explain that. Try another transform" in verdict["spread"]
    assert sae.FayHerriot("y ~ 1", table, area="area", se="se").fit(**QUICK).check().loc["spread", "passed"]


def test_sums_of_frequentist_fits_have_the_errors_of_bayesian_ones():
    census, sample = surveyed.population()
    data = simulate_areas(200).eval("region = area % 4").eval("y = y + region / 2")
    for model in (
        simple_model(data),
        simple_model(data, parent="region"),
        surveyed.model("normal", census, sample, cluster=None),
    ):
        with doubts_allowed():
            ours, theirs = (model.fit(method, seed=1).aggregate("region") for method in ("reml", "hb"))
        np.testing.assert_allclose(ours["se"], theirs["se"], rtol=0.12)


@pytest.mark.parametrize("method", ["hb", "reml"])
def test_uncertain_figure_is_weighed_against_the_fits_own(milk_model, method):
    fit = milk_model.fit(method, seed=1)
    mean, se = fit.aggregate().iloc[0, :2]
    exact, halfway, vague = (fit.benchmark(mean=mean + 0.02, se=own).aggregate().iloc[0] for own in (0, se, 1e3))
    np.testing.assert_allclose(
        [exact["estimate"], halfway["estimate"], vague["estimate"]], mean + np.array([0.02, 0.01, 0]), atol=1e-3
    )
    np.testing.assert_allclose([exact["se"], vague["se"]], [0, se], atol=1e-6)
    assert method == "reml" or halfway["se"] == pytest.approx(se / np.sqrt(2), rel=0.05)
    with pytest.raises(sae.InputError, match="not negative"):
        fit.benchmark(mean=mean, se=-1)
