"""Tables that break an area-level model's assumptions give the right answer, or a warning whose remedy does."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy import special

import bayessae as sae
from tests.support.common import assert_coverage, covers

QUICK = {"seed": 1, "draws": 100}


def panel(areas, years):
    return pd.MultiIndex.from_product([range(areas), range(years)], names=["area", "year"]).to_frame(index=False)


def assert_panel_is_covered(fit, truth):
    """An area's periods share their errors, so only the areas count as independent."""
    estimates = fit.estimates()
    areas = estimates.index.get_level_values("area").nunique()
    assert_coverage(covers(estimates, truth.reindex(estimates.index)), independent=areas, errors=2)


@pytest.fixture(scope="module")
def rare_disease():
    """Direct estimates of a share of 7%, from records with very unequal weights."""
    rng = np.random.default_rng(0)
    people = pd.DataFrame({"area": np.repeat(np.arange(300), 60), "weight": rng.lognormal(0, 1, 18_000)})
    people["ill"] = rng.random(18_000) < special.expit(rng.normal(-2.6, 0.25, 300))[people["area"]]
    table = sae.direct(people, "ill", area="area", weights="weight", small_sample=True)
    weights = people.groupby("area")["weight"]
    table["kish"] = 60 * weights.apply(lambda w: w @ w) / weights.sum() ** 2
    return table.reset_index()


@pytest.mark.parametrize("options", [{"deff": "deff", "df": "df"}, {"deff": "kish"}])
def test_estimated_design_effects_do_not_lower_a_prevalence(rare_disease, options):
    fit = sae.AreaProportion("estimate ~ 1", rare_disease, area="area", n="n", **options).fit(**QUICK)
    assert fit.estimates()["estimate"].mean() == pytest.approx(rare_disease["estimate"].mean(), rel=0.04)


def test_estimated_design_effects_do_not_lower_a_rate(rare_disease):
    table = rare_disease.assign(people=1000, cases=1000 * rare_disease["estimate"])
    table["deff"] = table["n"] * table["variance"] / table["estimate"]
    fit = sae.AreaCount("cases ~ 1", table, area="area", exposure="people", n="n", deff="deff", df="df").fit(**QUICK)
    assert fit.estimates()["estimate"].mean() == pytest.approx(table["estimate"].mean(), rel=0.04)


def test_design_effects_that_follow_the_estimates_warn_if_taken_as_known(rare_disease):
    table = rare_disease.assign(deff=rare_disease["deff"].clip(1.3, 3))
    with pytest.warns(sae.FitWarning, match="rise with the direct estimates"):
        sae.AreaProportion("estimate ~ 1", table, area="area", n="n", deff="deff").fit(**QUICK)


def test_variances_that_follow_the_estimates_warn_and_a_logarithm_mends_them():
    rng = np.random.default_rng(0)
    truth = pd.Series(rng.lognormal(3, 0.3, 300))
    table = pd.DataFrame({"area": range(300), "y": truth * rng.lognormal(0, 0.3, 300)})
    table["se"] = 0.3 * table["y"]
    with pytest.warns(sae.FitWarning, match="high direct estimates of 'y' have the larger sampling variances"):
        plain = sae.FayHerriot("y ~ 1", table, area="area", se="se").fit("reml")
    logged = sae.FayHerriot("y ~ 1", table, area="area", se="se", transform="log").fit("reml")
    assert plain.estimates()["estimate"].mean() < 0.9 * truth.mean()
    assert logged.estimates()["estimate"].mean() == pytest.approx(truth.mean(), rel=0.04)


@pytest.fixture(scope="module")
def rotating_panel():
    rng, table = np.random.default_rng(0), panel(80, 5)
    table["n"] = np.round(np.exp(rng.uniform(3.5, 6.5, 80)))[table["area"]]
    angle = 0.7 + rng.normal(0, 0.1, 80)[table["area"]] + rng.normal(0, 0.01, 400)
    lags = np.abs(np.subtract.outer(range(5), range(5)))
    errors = rng.multivariate_normal(np.zeros(5), 0.8**lags, 80, method="cholesky").ravel()
    table["p"] = np.sin(angle + errors / np.sqrt(4 * table["n"])) ** 2
    return table, pd.Series(np.sin(angle) ** 2, pd.MultiIndex.from_frame(table[["area", "year"]]))


def test_arcsine_shares_estimate_the_correlation_of_a_panel(rotating_panel):
    table, truth = rotating_panel
    fit = sae.AreaProportion("p ~ 1", table, area="area", n="n", link="arcsine", time="year").fit(**QUICK)
    assert fit.parameters().loc["sampling_correlation", "estimate"] == pytest.approx(0.8, abs=0.1)
    assert_panel_is_covered(fit, truth)


def test_models_with_independent_errors_warn_of_a_panel(rotating_panel):
    table, truth = rotating_panel
    with pytest.warns(sae.FitWarning, match="periods seem to share their samples"):
        sae.AreaProportion("p ~ 1", table, area="area", n="n", time="year").fit(**QUICK)
    options = {"area": "area", "time": "year", "n": "n", "transform": "arcsine", "effects": "independent"}
    with pytest.warns(sae.FitWarning, match="periods seem to share their samples"):
        sae.TemporalFayHerriot("p ~ 1", table, **options).fit(**QUICK)
    remedied = sae.TemporalFayHerriot("p ~ 1", table, sampling_correlation=0.8, **options).fit(**QUICK)
    assert_panel_is_covered(remedied, truth)


def lasting_covariate():
    rng, table = np.random.default_rng(1), panel(120, 5)
    table["true_x"] = rng.normal(size=120)[table["area"]]
    table["se"] = rng.uniform(0.25, 0.75, 120)[table["area"]]
    table["y"] = 2 * table["true_x"] + rng.normal(0, 0.3, 120)[table["area"]] + rng.normal(0, table["se"])
    return table.assign(x=table["true_x"] + rng.normal(0, np.sqrt(0.5), 600), x_variance=0.5)


def slope(table, formula="y ~ x", **options):
    model = sae.FayHerriot(formula, table, se="se", covariate_variance={"x": "x_variance"}, **options)
    return model.fit(**QUICK).parameters().loc["x"]


def test_a_lasting_covariate_warns_and_its_mean_reading_gives_the_slope():
    table = lasting_covariate()
    with pytest.warns(sae.FitWarning, match="readings of 'x' are much alike among an area's periods"):
        slope(table, area="area", time="year")
    table["x"] = table.groupby("area")["x"].transform("mean")
    table["x_variance"] /= 5
    table.loc[599, "x"] += 0.01  # A slight revision leaves it the same reading.
    found = slope(table, area="area", time="year")
    assert abs(found["estimate"] - 2) < 3 * found["se"] < 0.3


def test_a_covariate_that_groups_or_neighbours_share_warns():
    table = lasting_covariate().rename(columns={"area": "region"}).assign(area=range(600))
    with pytest.warns(sae.FitWarning, match="much alike among a parent's areas"):
        slope(table, area="area", parent="region")
    with pytest.warns(sae.FitWarning, match="much alike among the areas of each 'region'"):
        slope(table, "y ~ x + (1 | region)", area="area")
    chain = pd.DataFrame({"area": range(599), "neighbour": range(1, 600)})
    with pytest.warns(sae.FitWarning, match="much alike among neighbours"):
        slope(table, area="area", neighbours=chain)
    found = slope(table, area="area")
    assert abs(found["estimate"] - 2) < 4 * found["se"] < 0.5


@pytest.mark.parametrize("shares", [False, True])
def test_a_region_without_events_warns_and_merging_gives_it_a_limit(shares):
    rng = np.random.default_rng(1)
    table = pd.DataFrame({"area": range(40), "region": np.repeat(list("ABCD"), 10), "people": 1000})
    table["cases"] = rng.poisson(2, 40) * (table["region"] != "A")
    table["share"] = table["cases"] / 1000

    def model(rows):
        if shares:
            return sae.AreaProportion("share ~ region", rows, area="area", n="people")
        return sae.AreaCount("cases ~ region", rows, area="area", exposure="people")

    (warning,) = model(table)._spec.cells.warnings  # Every fit repeats these. This one would need NUTS.
    assert re.search(r"separates areas 0, 1, 2, .* 9, where .* by 'region", warning)
    merged = model(table.replace({"region": {"A": "B"}})).fit(**QUICK)
    assert merged.estimates()["upper"].iloc[:10].sum() * 1000 > 1.5


def test_strata_may_be_several_columns():
    schools = sae.datasets.load("schools_stratified")
    schools["poor"] = schools["meals"] > 50
    schools["both"] = schools["stype"].astype(str) + schools["poor"].astype(str)
    design = {"area": "sch.wide", "weights": "pw"}
    listed = sae.direct(schools, "api00", strata=["stype", "poor"], **design)
    pd.testing.assert_frame_equal(listed, sae.direct(schools, "api00", strata="both", **design))
    assert not np.allclose(listed["se"], sae.direct(schools, "api00", strata="stype", **design)["se"])
