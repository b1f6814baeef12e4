"""Clusters, families, cells and effects in the unit-level models."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import bayessae as sae
from tests.support import surveyed
from tests.support.common import assert_coverage, assert_same_posterior, covers, doubts_allowed
from tests.support.real_populations import colombia, real

CENSUS, SAMPLE = surveyed.population()
CELLS = CENSUS.groupby(["area", "x", "g"]).size().rename("units").reset_index()
# From lme4 1.1-31 on SAMPLE: the coefficients, the variances of areas, clusters and any units, and the log-likelihood.
LME4 = {
    "reml": [19.44016, 1.514589, 1.910821, 2.241788, 7.543893, -869.1526],
    "ml": [19.44017, 1.514314, 1.749257, 2.242417, 7.518586, -868.1954],
    "binomial": [-0.054135, 0.594677, 0.170932, 0.0, -221.561],
    "trials": [-0.133003, 0.432973, 0.186244, 0.16537, -471.5047],
    "poisson": [-1.089667, 0.478258, 0.216197, 0.26466, -535.057],
}


def model(family="normal", census=CENSUS, sample=SAMPLE, **options):
    return surveyed.model(family, census, sample, **options)


@pytest.mark.parametrize("name", LME4)
def test_likelihood_fits_match_lme4(name):
    with doubts_allowed():
        fit = model("normal" if name.endswith("ml") else name).fit("reml" if name == "reml" else "ml", mse=None)
    np.testing.assert_allclose(fit.parameters()["estimate"], LME4[name][:-1], atol=1e-4)
    assert name == "reml" or fit.criteria()["log_likelihood"] == pytest.approx(LME4[name][-1], abs=1e-3)


def test_two_fold_estimates_and_errors_match_dense_algebra():
    fit = model().fit("reml")
    *_, area, cluster, unit = fit.parameters()["estimate"]
    same = {name: np.equal.outer(*[CENSUS[name].to_numpy()] * 2) for name in ("area", "psu")}
    v, seen = area * same["area"] + cluster * same["psu"] + unit * np.eye(len(CENSUS)), CENSUS.index.isin(SAMPLE.index)
    x, means = np.column_stack([CENSUS["x"] ** 0, CENSUS["x"]]), pd.get_dummies(CENSUS["area"]).to_numpy().T / 60
    system = np.block([[v[seen][:, seen], x[seen]], [x[seen].T, np.zeros((2, 2))]])
    weights = np.linalg.solve(system, np.vstack([v[seen] @ means.T, x.T @ means.T]))[:-2].T
    means[:, seen] -= weights
    table, known = fit.estimates(), np.diag(means @ v @ means.T)
    np.testing.assert_allclose(table["estimate"], weights @ SAMPLE["y"], rtol=1e-9)
    assert (
        1 <= (table["se"] ** 2 / known).min() < (table["se"] ** 2 / known).mean() < 1.15
    )  # Estimating the variances adds a little.
    booted = model().fit("reml", mse="bootstrap", replicates=100, seed=1).estimates()["se"] ** 2
    assert (booted / known).mean() == pytest.approx(1.07, abs=4 * np.sqrt(2 / 100 / 20))


def test_approximate_engine_agrees_with_nuts():
    counts = model("trials")
    quick, slow = counts.fit(seed=1, draws=2500), counts.fit(seed=1, engine="nuts", draws=500)
    assert "approximate" in quick.summary()
    assert_same_posterior(slow, quick, errors=5)  # That allows for the quick fit's own Monte Carlo error.


@pytest.mark.parametrize("family", surveyed.OUTCOMES)
def test_each_family_covers_the_means_of_five_populations(family):
    covered = []
    for seed in range(5):
        census, sample = surveyed.population(seed)
        fit = model(family, census, sample).fit(seed=1, draws=100)
        covered.append(covers(fit.estimates(), surveyed.truth(family, census)))
    assert_coverage(covered)


@pytest.mark.parametrize("family", surveyed.OUTCOMES)
def test_each_family_passes_its_checks(family):
    fit = model(family).fit(seed=1, draws=100)
    checks = fit.check()
    assert checks["passed"].all(), checks
    assert family == "normal" or fit.plot("calibration").axes[0].get_xlabel().startswith("Expected")


def test_clumped_counts_fail_their_checks():
    clumped = SAMPLE.assign(events=3 * SAMPLE["events"] * SAMPLE["yes"])
    checks = model("poisson", sample=clumped, cluster=None).fit("ml").check()
    assert not checks.loc[["zeros", "dispersion"], "passed"].any()
    assert "cluster=" in checks.loc["dispersion", "verdict"]


def test_unnamed_clusters_leave_about_as_much_doubt_as_named_ones():
    named, unnamed = (model(census=census).fit(seed=1) for census in (CENSUS, CENSUS.drop(columns="psu")))
    assert "one unknown size" in unnamed.summary()
    assert 0.9 < (unnamed.estimates()["se"] / named.estimates()["se"]).mean() < 1.3
    assert "cluster='psu'" in model(cluster=None).fit("reml").summary()


def test_direct_errors_are_of_whole_clusters():
    ours = model(weights="w", census=None, population=CENSUS.groupby("area")[["x"]].mean()).fit("reml").estimates()
    theirs = sae.direct(SAMPLE, "y", area="area", weights="w", cluster="psu", strata="area")
    np.testing.assert_allclose(ours["direct_se"].dropna(), theirs["se"])


@pytest.mark.parametrize(("family", "method"), [("normal", "reml"), ("binomial", "ml")])
def test_cells_give_what_their_units_do(family, method):
    whole, counted = (
        model(family, cluster=None, **own).fit(method) for own in ({}, {"census": CELLS, "count": "units"})
    )
    pd.testing.assert_frame_equal(whole.estimates(), counted.estimates(), rtol=1e-6)


@pytest.mark.parametrize(("family", "method"), [("binomial", "hb"), ("binomial", "ml"), ("normal", "hb")])
def test_groups_of_cells_add_up_to_their_areas_also_once_benchmarked_and_saved(family, method, tmp_path):
    options = {"draws": 100} if method == "hb" else {}
    fit = model(family, CELLS, count="units", cluster=None).fit(method, seed=1, **options)
    covered = covers(fit.aggregate(["area", "g"]), surveyed.truth(family, CENSUS, ["area", "g"]))
    assert_coverage(covered, independent=surveyed.AREAS, errors=2)  # An area's groups share its effect.
    fit = fit.benchmark(mean=1.01 * fit.aggregate()["estimate"].item())
    totals = fit.aggregate(["area", "g"], total=True)
    np.testing.assert_allclose(totals["estimate"].groupby("area").sum(), fit.totals()["estimate"])
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(sae.load(tmp_path / "fit.nc").aggregate("g"), fit.aggregate("g"))


def test_effects_combine_and_new_levels_are_predicted():
    census = CENSUS.assign(year=2020 + CENSUS.index % 3, g=CENSUS["g"].mask(CENSUS["area"] == 19, "new"))
    options = {"terms": "s(x) + (x | g)", "time": "year", "neighbours": surveyed.CHAIN, "parent": "region"}
    fit = model(census=census, sample=census.loc[SAMPLE.index], **options).fit(seed=1, draws=100)
    assert {"x|g_variance", "s(x)_variance", "time_variance", "spatial_share"} < set(fit.parameters().index)
    assert_coverage(covers(fit.estimates(), surveyed.truth("normal", census, ["area", "year"])))
    assert (len(fit.table("changes")), len(fit.table("parents"))) == (40, 15)
    assert "new in 'g'" in fit.summary()


def test_a_level_that_is_always_zero_gets_the_usual_amount_under_bayes_and_is_refused_otherwise():
    separated = model("zero_inflated", sample=SAMPLE.eval("amount = amount * (g != 'd')"), terms="x + g")
    prior = separated.prior_predictive(draws=50, seed=1)["prior"]["coefficients"]
    level = prior.sel(term="Intercept") + prior.sel(term="g[T.d]")
    assert (level + SAMPLE.query("g == 'd'")["x"].mean() * prior.sel(term="x")).std() < 0.3 < prior.sel(term="x").std()
    with pytest.raises(sae.InputError, match=r"separated by 'g\[T.d\]'"):
        separated.fit("ml")


def test_relatives_without_their_errors_are_the_two_fold_model():
    tables = [table.assign(block=1) for table in (SAMPLE, CENSUS)]
    plain, options = model().fit("reml").estimates(), {"area": "area", "cluster": "psu"}
    linked = sae.LinkedNestedError(
        "y ~ x", tables[0], census=tables[1], block="block", correct_link={1: 1 - 1e-9}, **options
    )
    pd.testing.assert_frame_equal(linked.fit("reml").estimates(), plain, rtol=1e-4)
    mapped = sae.PovertyMap("y ~ x", SAMPLE, census=CENSUS, transform="none", indicators="mean", **options)
    np.testing.assert_allclose(mapped.fit("reml", mse=None).estimates()["estimate"], plain["estimate"], rtol=1e-9)
    means = CENSUS.groupby("area")[["x", "t"]].mean().assign(size=60)
    readings = pd.concat([means[["t"]] + step for step in (-1e-4, 1e-4)])
    noisy = sae.MeasurementErrorNestedError(
        "y ~ x + t",
        SAMPLE.drop(columns="t"),
        surveys={"t": readings},
        population=means.drop(columns="t"),
        size="size",
        **options,
    )
    exact = sae.NestedError("y ~ x + t", SAMPLE.drop(columns="t"), population=means, size="size", **options)
    pd.testing.assert_frame_equal(noisy.fit("reml").estimates(), exact.fit("reml").estimates(), rtol=1e-4)


def with_false_links(seed):
    """Return a fit to a sample of which a fifth is falsely linked, those records, and the true means."""
    census, sample = surveyed.population(seed)
    census = census.eval("y = y + 12 * x").assign(block=1)
    sample = census.loc[sample.index]
    rng = np.random.default_rng(seed + 1)
    wrong = rng.random(len(sample)) < 0.2
    sample.loc[wrong, "y"] = census["y"].to_numpy()[60 * sample["area"][wrong] + rng.integers(60, size=wrong.sum())]
    linked = sae.LinkedNestedError(
        "y ~ x", sample, area="area", block="block", census=census, correct_link={1: 0.8}, cluster="psu"
    )
    with doubts_allowed():
        return linked.fit(seed=1, draws=150, chains=2), wrong, surveyed.truth("normal", census)


def test_false_links_beside_clusters_are_found_and_corrected():
    covered = []
    for seed in range(3):
        fit, wrong, truth = with_false_links(seed)
        assert fit.parameters().loc["x", "estimate"] == pytest.approx(13.5, abs=0.7)  # Ignoring the links gives 10.8.
        assert fit.table("units")["false_link_probability"][wrong].mean() > 0.5
        covered.append(covers(fit.estimates(), truth))
    assert_coverage(covered)


def test_colombias_rates_match_those_of_eclac():
    eclac, published = colombia()
    np.testing.assert_allclose(
        eclac.fit("ml", mse=None).estimates()["estimate"], published["ml"].sort_index(), atol=5e-5
    )


def test_two_separate_fits_give_saeczis_figures_for_oregon():
    plots, pixels = real("oregon_forest_plots.csv").eval("some = biomass > 0"), real("oregon_forest_pixels.csv")
    means = pixels.groupby("county")[["tcc16", "elev"]].mean()
    amount = sae.NestedError("biomass ~ tcc16 + elev", plots.query("some"), area="county", population=means).fit("reml")
    slopes = amount.parameters()["estimate"][["tcc16", "elev"]]
    levels = amount.estimates()["estimate"] - means @ slopes
    chance = sae.NestedError("some ~ tcc16", plots, area="county", census=pixels, family="binomial").fit("ml")
    (one,) = chance._estimation.adjusting.cells.make().plug_in[0]
    intercept, slope = chance.parameters()["estimate"][:2]
    effects = pd.Series(one.random_effects[0], means.index)[pixels["county"]].to_numpy()
    each = (levels[pixels["county"]].to_numpy() + pixels[slopes.index] @ slopes) * special.expit(
        intercept + slope * pixels["tcc16"] + effects
    )
    published = real("saeczi_estimates.csv").set_index("county")["estimate"]
    np.testing.assert_allclose(each.groupby(pixels["county"]).mean()[published.index], published, rtol=1e-4)


@pytest.mark.parametrize(
    ("family", "options", "message"),
    [
        ("normal", {"cluster": "area"}, "No area has more than one cluster"),
        ("normal", {"sample": SAMPLE.assign(psu=range(len(SAMPLE)))}, "has one unit"),
        ("normal", {"census": CENSUS.eval("psu = psu + 1000")}, "clusters of sample are not in census.*rename"),
        ("normal", {"census": CENSUS.eval("psu = (psu + 6) % 120")}, "more units than census in these clusters"),
        ("normal", {"terms": "x + (1 | psu)"}, "repeats cluster="),
        ("normal", {"terms": "(1 | g)", "census": CENSUS.query("g != 'a'"), "cluster": None}, "levels of 'g'"),
        ("normal", {"trials": "t"}, "trials= goes with family='binomial'"),
        ("normal", {"census": CELLS.eval("units = units / 1000"), "count": "units"}, "not shares"),
        ("binomial", {"sample": SAMPLE.eval("yes = passes")}, "neither 0 nor 1 in rows.*trials="),
        ("binomial", {"census": None, "population": CENSUS.groupby("area")[["x"]].mean()}, "not linear in 'x'"),
        ("binomial", {"errors": "mixture"}, "go with family='normal'"),
        ("trials", {"sample": SAMPLE.eval("passes = passes + 1")}, "is above 't'"),
        ("poisson", {"sample": SAMPLE.eval("events = events / 7")}, "not a whole number"),
        ("zero_inflated", {"sample": SAMPLE.eval("amount = amount + 1")}, "no zeros"),
    ],
)
def test_bad_input_is_explained(family, options, message):
    with pytest.raises(sae.InputError, match=message):
        model(family, **options)


def census_of(rng, areas, size):
    return pd.DataFrame({"area": np.repeat(np.arange(areas), size), "x": rng.normal(size=areas * size)})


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
