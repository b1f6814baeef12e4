"""Fay-Herriot with sampling variances that are themselves estimates."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import bayessae as sae
from tests.support.common import (
    assert_same_posterior,
    doubts_allowed,
    log_density,
    simple_model,
    simulate_areas,
    warnings_of,
)
from tests.support.proportions import proportions


def noisy_areas():
    data, rng = simulate_areas(40), np.random.default_rng(5)
    data["n"] = rng.integers(3, 9, 40)
    return data.assign(raw=data["variance"] * rng.chisquare(data["n"] - 1) / (data["n"] - 1))


def model_of(data, **options):
    return sae.SmoothedFayHerriot("y ~ x", data, area="area", **{"variance": "raw", "n": "n"} | options)


def test_known_variances_give_the_plain_model():
    data = noisy_areas().assign(raw=lambda t: t["variance"], df=1e7)
    fit = model_of(data, df="df").fit(seed=1, prior="flat")
    assert_same_posterior(fit, simple_model(data).fit(prior="flat"))
    np.testing.assert_allclose(fit.table("variances")["smoothed"], data["raw"], rtol=1e-3)


def test_built_model_has_the_documented_likelihood():
    data = noisy_areas()
    values, terms = log_density(
        model_of(data).build(),
        ["coefficients", "variance_coefficients", "area_variance", "dispersion_variance", "log_sampling_variance"],
    )
    (b0, b1), (g0, g1), a, dispersion, log_d = values
    df, d = data["n"] - 1, np.exp(log_d)
    np.testing.assert_allclose(terms["y"], stats.norm.logpdf(data["y"], b0 + b1 * data["x"], np.sqrt(a + d)))
    np.testing.assert_allclose(terms["estimated_variance"], stats.chi2.logpdf(data["raw"], df, scale=d / df))
    expected = stats.norm.logpdf(log_d, g0 + g1 * np.log(data["n"]), np.sqrt(dispersion))
    np.testing.assert_allclose(terms["log_sampling_variance"], expected)


def test_reml_uses_the_gamma_regression_of_the_variances():
    data = noisy_areas()
    data.loc[:2, "raw"], data.loc[3, "n"] = [0, np.nan, 1e-40], 1
    fit, used = model_of(data).fit("reml"), data[4:]

    def loss(g):
        return -stats.chi2.logpdf(
            used["raw"], used["n"] - 1, scale=np.exp(g[0]) * used["n"] ** g[1] / (used["n"] - 1)
        ).sum()

    g = optimize.minimize(loss, [0, 0], method="Nelder-Mead", tol=1e-12).x
    function = np.exp(g[0]) * data["n"] ** g[1]
    np.testing.assert_allclose(fit.table("variances")["smoothed"], function, rtol=1e-6)
    plain = simple_model(data.assign(variance=function)).fit("reml").estimates()
    np.testing.assert_allclose(fit.estimates()[["estimate", "se"]], plain[["estimate", "se"]], rtol=1e-6)
    assert "4 areas have no usable variance" in fit.summary()
    assert all(axes.has_data() for axes in fit.plot("variances").axes)


def test_direct_estimates_feed_the_model():
    with doubts_allowed():
        direct = sae.direct(
            sae.datasets.load("schools_stratified"), "api00", area="cname", weights="pw", strata="stype"
        )
        counties = sae.datasets.load("schools_population").groupby("cname")[["meals"]].mean().join(direct)
        model = sae.SmoothedFayHerriot("estimate ~ meals", counties, area="cname", variance="variance", n="n", df="df")
        table = model.fit("reml").estimates()
    assert (len(table), table["sampled"].sum()) == (57, 40)
    assert (table["se"] > 0).all()
    pd.testing.assert_index_equal(table.index, counties.index)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n": None}, "n=, or give df="),
        ({"df": "x"}, "'x' .* negative or missing"),
        ({"variance_formula": "raw ~ n"}, "terms alone"),
        ({"variance_formula": "~ 0 + n"}, "needs an intercept"),
        ({"variance_formula": "~ C(area)"}, "at least 42 areas"),
    ],
)
def test_bad_input_is_explained(options, message):
    with pytest.raises(sae.InputError, match=message):
        model_of(noisy_areas(), **options)


@pytest.mark.parametrize(("n", "scatter", "kept"), [(500, 1, True), (3, 0, False)])
def test_reml_trusts_a_variance_as_far_as_its_degrees_of_freedom_allow(n, scatter, kept):
    rng = np.random.default_rng(0)
    true = rng.lognormal(0, scatter, 300)
    data = pd.DataFrame({"area": range(300), "n": n, "y": rng.normal(0, np.sqrt(1 + true))})
    data["v"] = true * rng.chisquare(n - 1, 300) / (n - 1)
    table = sae.SmoothedFayHerriot("y ~ 1", data, area="area", variance="v", n="n").fit("reml").table("variances")
    assert np.median(np.abs(table["smoothed"] / true - 1)) < 0.15
    said = warnings_of(lambda: sae.FayHerriot("y ~ 1", data, area="area", variance="v", n="n").fit("reml"))[1]
    assert ("SmoothedFayHerriot" in said) != kept


def test_a_variance_function_of_the_regression_is_at_its_fixed_point():
    rng, data = np.random.default_rng(3), proportions(120).eval("level = 20 + 5 * x")
    true = 3 * data["level"] ** 2 / data["n"]
    data = data.assign(y=rng.normal(data["level"], np.sqrt(4 + true)), v=true * rng.chisquare(9, 120) / 9, df=9)
    options = {"area": "area", "variance": "v", "df": "df", "variance_formula": "~ log(n) + log(fitted)"}
    with doubts_allowed():
        variances = sae.SmoothedFayHerriot("y ~ x", data, **options).fit("reml").table("variances")
    known = sae.FayHerriot("y ~ x", data.assign(v=variances["smoothed"]), area="area", variance="v").fit("ml")
    level = known.residuals()["fitted"].clip(data["y"].min(), data["y"].max())
    given = sae.SmoothedFayHerriot("y ~ x", data.assign(fitted=level), **options).fit("reml")
    pd.testing.assert_frame_equal(given.table("variances"), variances, rtol=1e-5)
    assert np.log(variances["function"] / true).abs().mean() < 3 * np.sqrt(3 * 2 / (9 * 120))
    other = sae.SmoothedFayHerriot("y ~ x", data.assign(Fitted=1 + data["region"]), **options).fit("reml")
    assert np.log(other.table("variances")["function"] / true).abs().mean() > 0.3  # The table's own column comes first.
