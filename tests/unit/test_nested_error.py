"""The nested error model against R, and against dense textbook formulas."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import bayessae as sae
from bayessae.numerics.estimating_equations import Estimate, NestedRegression
from tests.support import simulations as s
from tests.support.common import (
    assert_coverage,
    assert_matches,
    assert_same_posterior,
    covers,
    external,
    log_density,
    reference,
    warnings_of,
)
from tests.support.units import TERMS, crops, dense, simulate_units, variances

VARIANTS = ["corn37", "corn36", "soy37", "soy36"]
every_variant = pytest.mark.parametrize("variant", VARIANTS)


@every_variant
@pytest.mark.parametrize("method", ["reml", "ml"])
def test_eblup_matches_sae(variant, method):
    expected, fit = reference("bhf_cornsoybean", f"{variant}_{method.upper()}"), crops(variant).fit(method)
    assert_matches(fit.estimates()["estimate"], expected["eblup"], 1e-7)
    assert_matches(crops(variant, None).fit(method).estimates()["estimate"], expected["eblup_nofpc"], 1e-7)
    np.testing.assert_allclose(variances(fit), [expected["sigma2_u"], expected["sigma2_e"]], 1e-7)
    np.testing.assert_allclose(fit.parameters().loc[TERMS, "estimate"], expected["beta"], 1e-7)
    np.testing.assert_allclose(fit.parameters().loc[TERMS, "se"], expected["beta_se"], 1e-7)
    if method == "ml":
        assert fit.criteria()["log_likelihood"] == pytest.approx(expected["loglik"], rel=1e-7)


@every_variant
def test_mse_matches_josae(variant):
    expected, table = (
        reference("bhf_cornsoybean_prasad_rao", f"{variant}_REML"),
        crops(variant, None).fit("reml").estimates(),
    )
    assert_matches(table["se"] ** 2, expected["mse_pr"], 1e-7)
    assert_matches(1 - table["shrinkage"], expected["gamma"], 1e-7)


def test_norwegian_forest_matches_both_peers():
    domains = external("norway_nfi_domains").rename(columns={"mean.canopy.ht.bar": "mean.canopy.ht"})
    options = {"sample": external("norway_nfi_plots"), "area": "domain.ID", "population": domains}
    finite, model = (
        sae.NestedError("`biomass.ha` ~ `mean.canopy.ht`", size=size, **options).fit("reml").estimates()
        for size in ("N.i", None)
    )
    assert_matches(finite["estimate"], reference("bhf_norway_nfi", "sae_REML")["eblup"], 1e-7)
    assert_matches(model["se"] ** 2, reference("bhf_norway_nfi", "josae_REML")["mse_pr"], 1e-7)


@every_variant
@pytest.mark.parametrize(("suffix", "size"), [("fpc", "segments"), ("nofpc", None)])
def test_flat_prior_matches_hbsae(variant, suffix, size):
    expected, table = (
        reference("hb_unit_cornsoybean", f"{variant}_{suffix}"),
        crops(variant, size).fit(prior="flat").estimates(),
    )
    assert_matches(table["estimate"], expected["post_mean"], 1e-6)
    assert_matches(table["se"] ** 2, expected["post_var"], 1e-6)


@pytest.mark.parametrize(
    ("options", "prior"),
    [
        ({}, "default"),
        ({"weights": "w"}, "flat"),
        ({"variance_by": "x"}, {"unit_sd": "Uniform(0.5, 1.4)", "x": "Normal(2.5, 0.1)"}),
    ],
)
def test_engines_agree(options, prior):
    census, sample = simulate_units()
    model = sae.NestedError("y ~ x + z", sample, area="area", census=census, **options)
    exact = model.fit(prior=prior, seed=1)
    assert_same_posterior(exact, exact)
    assert_same_posterior(model.fit(prior=prior, engine="nuts", seed=1), exact)
    draws = exact.idata["posterior"]
    for name, table in (
        ("area_variance", exact.parameters().loc["area_variance"]),
        ("shrinkage", exact.shrinkage().iloc[0]),
    ):
        values = draws[name].values.reshape(4000, -1)[:, 0]
        shares = np.array([(values < table["lower"]).mean(), (values > table["upper"]).mean()])
        np.testing.assert_allclose(shares, 0.025, atol=4 * np.sqrt(0.025 * 0.975 / 4000))


def test_log_likelihood_is_the_joint_density_of_each_area():
    census, sample = simulate_units()
    idata = sae.NestedError("y ~ x", sample, area="area", census=census, variance_by="x").fit(seed=1, draws=10).idata
    draw, own = idata["posterior"].isel(chain=0, draw=3), sample.query("area == 4")
    x, _, v = dense(own, 25, draw["area_variance"].item(), draw["unit_variance"].item() * own["x"])
    expected = stats.multivariate_normal(x @ draw["coefficients"].values, v).logpdf(own["y"])
    assert idata["log_likelihood"]["y"].sel(area=4)[0, 3].item() == pytest.approx(expected)


def test_census_and_area_means_agree_with_categories_and_area_level_covariates():
    census, sample = simulate_units()
    shares = pd.get_dummies(census[["area", "x", "z", "g"]], dtype=float).groupby("area").mean().assign(size=60)
    shares["log(x)"] = np.log(census["x"]).groupby(census["area"]).mean()
    formula, bare = "y ~ x + log(x) + g + I(z**2) + x:z + g:z", sample.drop(columns="z")
    expected = sae.NestedError(formula, sample, area="area", census=census).fit("reml").estimates()
    for options in ({"census": census}, {"population": shares.drop(columns="g_a"), "size": "size"}):
        pd.testing.assert_frame_equal(
            sae.NestedError(formula, bare, area="area", **options).fit("reml").estimates(), expected
        )
    with pytest.raises(sae.InputError, match=r"share of each level.*'g_.', 'g_.'"):
        sae.NestedError("y ~ g", sample, area="area", population=shares[["g_a"]])
    with pytest.raises(sae.InputError, match=r"shares of 'g' .* do not add up to 1 in areas 0, 1"):
        sae.NestedError("y ~ g", sample, area="area", population=100 * shares)
    with pytest.raises(sae.InputError, match=r"'g' of sample has level 'c', which no unit of census has"):
        sae.NestedError("y ~ g", sample, area="area", census=census.replace({"g": {"c": "a"}}))
    with pytest.warns(sae.FitWarning, match=r"means of 'x' .* not totals"):
        sae.NestedError("y ~ x", sample, area="area", population=60 * shares).fit("reml")


def test_totals_are_means_times_sizes():
    fit, sizes = crops("corn37").fit("reml"), sae.datasets.load("crop_counties").set_index("county")["segments"]
    columns = ["estimate", "se", "lower", "upper"]
    np.testing.assert_allclose(fit.totals(0.9)[columns], fit.estimates(0.9)[columns].mul(sizes, axis=0))
    without = crops("corn37", None).fit("reml")
    pd.testing.assert_frame_equal(without.totals(size="segments"), without.totals(size=sizes[::-1]))
    with pytest.raises(sae.InputError, match="sizes are not known"):
        without.totals()


def linear_mse(weights, v, z, area_variance, rest_noise, sampled_share):
    """Return the MSE of predictors weights @ y of finite means, which must be unbiased."""
    errors, rest = weights - z.T * sampled_share, 1 - z.sum(axis=0) * sampled_share
    own = np.diag(errors @ v @ errors.T) - 2 * area_variance * rest * np.diag(errors @ z)
    return own + rest**2 * area_variance + rest_noise


@pytest.mark.parametrize("options", [{"weights": "w"}, {"variance_by": "x", "variance_power": 1.5}])
def test_weights_and_unequal_variances_match_dense_formulas(options):
    census, sample = simulate_units(areas=300, power=options.get("variance_power", 0))
    model = sae.NestedError("y ~ x", sample, area="area", census=census, **options)
    fit = model.fit("reml")
    (area, unit), k = variances(fit), census["x"] ** options.get("variance_power", 0)
    x, z, v = dense(sample, 300, area, unit * k[sample.index])
    if "weights" in options:
        shares = z.T * sample["w"].to_numpy() / np.maximum(z.T @ sample["w"], 1)[:, None]
        own = shares * (area / (area + unit * (shares**2).sum(axis=1)))[:, None]
        instruments = (x - z @ own @ x).T * sample["w"].to_numpy()
    else:
        own, instruments = area * np.linalg.solve(v, z).T, np.linalg.solve(v, x).T
    solver, known = np.linalg.solve(instruments @ x, instruments), z.T / 60
    if "weights" in options:  # The weighted mean stands for as many units as its effective size.
        weight_effect = model._data.normal.weight_effect
        known = shares / np.maximum((shares**2).sum(axis=1), 1e-9)[:, None] / 60 / weight_effect
    means = np.column_stack([np.ones(300), census.groupby("area")["x"].mean()])
    weights = known + (1 - known.sum(axis=1))[:, None] * own
    weights += (means - weights @ x) @ solver
    np.testing.assert_allclose(fit.estimates()["estimate"], weights @ sample["y"], 1e-9)
    noise = unit * k.drop(sample.index).groupby(census["area"]).sum() / 60**2
    excess = fit.estimates()["se"] ** 2 / linear_mse(weights, v, z, area, noise, 1 / 60) - 1
    assert excess.between(-1e-9, 0.02).all()  # What is left is 2 g3, which is of order 1 / areas.


def test_estimated_power_maximises_the_likelihood():
    census, sample = simulate_units(areas=40, power=1.5)
    model = sae.NestedError("y ~ x", sample, area="area", census=census, variance_by="x", variance_power="estimate")

    def deviance(point):
        x, _, v = dense(sample, 40, point[2], point[3] * sample["x"] ** point[4])
        return -stats.multivariate_normal(x @ point[:2], v).logpdf(sample["y"])

    fit, hb = model.fit("ml"), model.fit(seed=1)
    point = fit.parameters()["estimate"].to_numpy()
    assert -deviance(point) == pytest.approx(fit.criteria()["log_likelihood"])
    np.testing.assert_allclose(optimize.approx_fprime(point, deviance, 1e-6), 0, atol=1e-3)
    gaps = (hb.parameters()["estimate"] - point) / fit.parameters()["se"]
    assert gaps.abs().max() < 1
    assert (hb.estimates()["se"] / fit.estimates()["se"]).between(0.9, 1.2).all()
    names = ["coefficients", "effect", "unit_variance", "variance_power"]
    (beta, effect, unit, power), terms = log_density(model.build(), names)
    mean = beta[0] + beta[1] * sample["x"] + effect[sample["area"]]
    expected = stats.norm(mean, np.sqrt(unit * sample["x"] ** power)).logpdf(sample["y"])
    assert terms["y"].sum() == pytest.approx(expected.sum())


@pytest.mark.parametrize("restricted", [True, False])
def test_estimating_equations_agree_with_the_likelihood(restricted):
    census, sample = simulate_units()
    data = sae.NestedError("y ~ x", sample, area="area", census=census, variance_by="x")._data.normal
    solved = NestedRegression(data.codes, data.areas, data.x, data.y, data.multiplier).solve(
        Estimate(np.zeros(2), np.ones(2)), restricted=restricted
    )
    np.testing.assert_allclose(solved.variances, data.summary.variances(restricted), 1e-8)


@pytest.mark.parametrize("options", [{"mse": "jackknife"}, {"mse": "bootstrap", "replicates": 400}])
def test_resampled_mse_is_close_to_the_formula(options):
    census, sample = simulate_units(areas=80)
    model = sae.NestedError("y ~ x + z", sample, area="area", census=census)
    ratio = (model.fit("reml", seed=1, **options).estimates()["se"] / model.fit("reml").estimates()["se"]) ** 2
    assert ratio.mean() == pytest.approx(1, abs=4 * np.sqrt(2 / 400 / 80))


def test_unit_checks_find_an_outlier_a_curve_and_unequal_spread():
    census, sample = simulate_units(areas=60, seed=1)

    def failed(sample):
        fit = sae.NestedError("y ~ x + z + g", sample, area="area", census=census).fit("reml")
        return fit, {name for name in fit.check().query("not passed").index if "unit" in name}

    assert failed(sample)[1] == set()
    assert "unit curve" in failed(sample.eval("y = y + 0.3 * x ** 2"))[1]
    assert "unit spread" in failed(simulate_units(areas=60, power=2)[1])[1]
    fit, names = failed(sample.assign(y=sample["y"] + 25 * (sample.index == 61)).sample(frac=1, random_state=1))
    assert "outlying units" in names
    assert "row 61 " in fit.check().loc["outlying units", "verdict"]
    assert fit.table("units").query("outlier")["area"].to_dict() == {61: 1}
    assert fit.plot("units").axes[0].texts[0].get_text() == "61"


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda s: s.groupby("area").head(1), {}, "nothing of the unit variance"),
        (lambda s: s.assign(y=s["y"].mask(s.index == 60)), {}, "'y' of sample is missing in row 60"),
        (
            lambda s: s.assign(w=s["w"].mask(s.index == 60, -1)),
            {"weights": "w"},
            "'w' of sample is not positive in row 60",
        ),
        (lambda s: s.drop(columns="x"), {}, "sample has no column 'x'.*varies within areas"),
        (lambda s: s, {"size": "w"}, "size= does not apply to a census"),
        (lambda s: s, {"variance_power": 2}, "needs variance_by"),
        (lambda s: s, {"variance_by": "x", "variance_power": "estimate", "errors": "flexible"}, "does not combine"),
    ],
)
def test_bad_input_is_explained(change, options, message):
    census, sample = simulate_units()
    with pytest.raises(sae.InputError, match=message):
        sae.NestedError("y ~ x", change(sample), area="area", census=census, **options)


@pytest.mark.parametrize("method", ["reml", "hb"])
def test_informative_weights_cover_a_finite_population(method):
    model, truth = s.weighted(np.random.default_rng(0), 400, informative=True)
    table = model.fit(method, seed=1).estimates()
    assert abs((table["estimate"] - truth).mean()) < 0.05  # three Monte Carlo errors
    assert_coverage(covers(table, truth))


@pytest.mark.parametrize("method", ["reml", "hb"])
def test_binary_outcome_warns_and_stays_in_range(method):
    with pytest.warns(sae.FitWarning, match="binary|cut off"):
        table = s.nested_error(np.random.default_rng(0), 30, "binary")[0].fit(method, seed=1).estimates()
    assert table["lower"].min() == 0


@pytest.mark.parametrize("kind", [sae.NestedError, sae.PovertyMap])
def test_census_unlike_the_sample_is_reported(kind):
    census = s.units(np.random.default_rng(0), 20).assign(urban=lambda t: t.index % 2)
    sample = census[census.index % 40 < 10]

    def said(formula, census):
        options = {"indicators": ["mean"]} if kind is sae.PovertyMap else {}
        return warnings_of(lambda: kind(formula, sample, area="area", census=census, **options).fit("reml", mse=None))[
            1
        ]

    assert not said("y ~ x + urban", census)
    assert "'urban' outside" in said("y ~ x + urban", census.eval("urban = urban + 1"))
    assert "In area 19, census has values far" in said(
        "y ~ x", census.assign(x=census["x"].mask(census.index == 799, 999))
    )
    with pytest.raises(sae.InputError, match="depends on the other rows"):
        said("y ~ I(x - x.mean())", census)
