"""Adjusted likelihoods, approximations, transforms, resampling and intervals."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import bayessae as sae
from bayessae.numerics import resampling
from tests.support import simulations as s
from tests.support.common import (
    assert_matches,
    assert_same_posterior,
    doubts_allowed,
    fay_herriot,
    reference,
    simple_model,
    simulate_areas,
)


def dense(data, a):
    """Return the restricted log-likelihood, the BLUP, g1 and var(x'β̂)."""
    y, d, x = data["y"].to_numpy(), data["variance"].to_numpy(), np.column_stack([np.ones(len(data)), data["x"]])
    inverse = np.diag(1 / (a + d))
    covariance = np.linalg.inv(x.T @ inverse @ x)
    r = y - x @ covariance @ x.T @ inverse @ y
    restricted = 0.5 * (np.linalg.slogdet(inverse)[1] + np.linalg.slogdet(covariance)[1] - r @ inverse @ r)
    return restricted, y - d * (inverse @ r), a * d / (a + d), np.diag(x @ covariance @ x.T)


@pytest.mark.parametrize("name", ["milk", "saipe1989"])
@pytest.mark.parametrize("method", ["ampl", "amrl", "ampl_yl", "amrl_yl"])
def test_adjusted_likelihoods_match_r_emdi(name, method):
    expected, fit = reference(f"fh_{name}_emdi_adjusted", method), fay_herriot(name).fit(method)
    assert fit.parameters().loc["area_variance", "estimate"] == pytest.approx(expected["A"], rel=1e-7)
    assert_matches(fit.estimates()["estimate"], expected["eblup"], 1e-7)
    assert_matches(fit.estimates()["se"] ** 2, expected["mse"], 1e-7)
    assert fit.criteria()["aic"] == pytest.approx(expected["AIC"], rel=1e-7)


@pytest.mark.parametrize(
    ("name", "file", "variant", "how"),
    [
        ("milk", "log", "reml_bc_crude", "crude"),
        ("milk", "log", "ml_bc_crude", "crude"),
        ("milk", "log", "ml_bc_sm", None),
        *(("kidney23", file, "reml_naive", "naive") for file in ("arcsin", "logit")),
        *(("kidney23", file, "reml_bc", None) for file in ("arcsin", "logit")),
    ],
)
def test_transforms_match_r_emdi(name, file, variant, how):
    expected = reference(f"fh_{name}_emdi_{file}", variant)
    model = fay_herriot(name, n="n", transform=file.replace("arcsin", "arcsine"))
    fit = model.fit(
        variant.split("_")[0], back_transform=how, mse="slud-maiti" if variant.endswith("sm") else "analytic"
    )
    np.testing.assert_allclose(fit.parameters()["estimate"], [*expected["beta"], expected["A"]], rtol=1e-7, atol=1e-9)
    assert_matches(fit.estimates()["estimate"], expected["eblup"], 1e-7)
    if file == "log":
        assert_matches(fit.estimates()["se"] ** 2, expected["mse"], 1e-7)


@pytest.mark.parametrize("transform", ["log", "logit", "arcsine"])
def test_hb_carries_the_posterior_back(transform):
    data = simulate_areas(50)
    data["y"] = special.expit(data["y"] / 3)
    data["variance"] *= (data["y"] * (1 - data["y"]) / 3) ** 2
    data.loc[0, "y"] = np.nan
    with doubts_allowed():  # These variances follow the estimates, which warns on the log scale.
        fit = simple_model(data, transform=transform).fit(seed=1)
    assert_same_posterior(fit, fit)
    table, theta = fit.estimates(0.8), fit.idata["posterior"]["theta"]
    inside = ((theta > table["lower"].to_numpy()) & (theta < table["upper"].to_numpy())).mean(["chain", "draw"])
    np.testing.assert_allclose(inside, 0.8, atol=4.5 * np.sqrt(0.16 / 4000))
    np.testing.assert_array_equal(table["direct"], data["y"])


def test_log_likelihood_of_a_transformed_fit_is_on_the_outcomes_scale(milk):
    draw = fay_herriot("milk", transform="log").fit(seed=1).idata.isel(chain=0, draw=0, missing_dims="ignore")
    beta, y = draw["posterior"]["coefficients"].values, milk["spending"]
    sd = np.sqrt(draw["posterior"]["area_variance"].item() + (milk["se"] / y) ** 2)
    median = np.exp(beta[0] + np.append(0, beta[1:])[milk["region"] - 1])
    np.testing.assert_allclose(draw["log_likelihood"]["y"], stats.lognorm.logpdf(y, sd, scale=median))


def test_log_posterior_with_few_areas_has_a_sane_mean():
    data = simulate_areas(9, area_variance=0.3).eval("y = exp(y)").eval("variance = 0.1 * y**2")
    data.loc[0, "y"] = np.nan
    table = simple_model(data, transform="log").fit().estimates(0.99)
    assert (table["estimate"] < table["upper"]).all()


def test_arcsine_takes_zero_and_one_and_notices_a_design_effect():
    data = simulate_areas().assign(n=20, y=lambda t: (4 * t["y"] + 6).round().clip(0, 20) / 20)
    assert {0, 1} <= set(data["y"])
    for method in ("hb", "reml"):
        with pytest.warns(sae.FitWarning, match="11 of the 40 .* exactly 0 or 1.*AreaProportion"):
            table = sae.FayHerriot("y ~ x", data, area="area", n="n", transform="arcsine").fit(method).estimates()
        assert table[["estimate", "lower", "upper"]].stack().between(0, 1).all()
    with pytest.warns(sae.FitWarning, match="3.0 times as large"):
        simple_model(data.query("0 < y < 1").eval("variance = 3 * y * (1 - y) / n"), n="n", transform="arcsine").fit()
    with pytest.raises(sae.InputError, match=r"range of the logit transform in areas .* AreaProportion"):
        simple_model(data, transform="logit")


def test_adm_matches_its_definition_and_both_approximate_the_posterior():
    data = simulate_areas(200, area_variance=2)
    model = simple_model(data)
    best = optimize.minimize_scalar(lambda u: -u - dense(data, np.exp(u))[0], tol=1e-10).x
    curvature = -np.diff([dense(data, np.exp(best + h))[0] for h in (-1e-3, 0, 1e-3)], 2)[0] / 1e-6
    b = (data["variance"] / (data["variance"] + np.exp(best))).to_numpy()
    table = model.fit("adm").shrinkage()
    beta = stats.beta(curvature / (1 - b), curvature / b)
    np.testing.assert_allclose(table[["estimate", "se", "upper"]].T, [b, beta.std(), beta.ppf(0.975)], rtol=1e-5)
    exact = model.fit(prior="flat")
    for method in ("adm", "laplace"):
        fit = model.fit(method)
        np.testing.assert_allclose(
            fit.shrinkage()[["estimate", "se"]], exact.shrinkage()[["estimate", "se"]], rtol=0.04
        )
        np.testing.assert_allclose(fit.estimates()["se"], exact.estimates()["se"], rtol=0.01)


def test_jackknife_matches_refitting():
    data = simulate_areas(15, area_variance=3)
    full = simple_model(data).fit("reml")
    _, estimate, g1, _ = dense(data, full.parameters()["estimate"].iloc[-1])
    expected = g1.copy()
    for row in data.index:
        intercept, slope, a = simple_model(data.drop(row)).fit("reml").parameters()["estimate"]
        b = data["variance"] / (a + data["variance"])
        expected += (
            14 / 15 * ((data["y"] - b * (data["y"] - intercept - slope * data["x"]) - estimate) ** 2 - a * b + g1)
        )
    np.testing.assert_allclose(simple_model(data).fit("reml", mse="jackknife").estimates()["se"] ** 2, expected)


def test_bootstrap_agrees_with_the_analytic_mse_and_normal_interval():
    model = simple_model(simulate_areas(100, area_variance=2))
    analytic = model.fit("reml").estimates()
    table = model.fit("reml", mse="bootstrap", interval="bootstrap", replicates=600, seed=1).estimates()
    ratio = (table["se"] / analytic["se"]) ** 2
    assert ratio.mean() == pytest.approx(1, abs=4 * np.sqrt(2 / 600 / 100))
    np.testing.assert_allclose(ratio, 1, atol=4.5 * np.sqrt(2 / 600))
    quantile_error = np.sqrt(0.025 * 0.975 / 600) / stats.norm.pdf(1.96)
    np.testing.assert_array_less(abs(table["upper"] - analytic["upper"]) / analytic["se"], 4.5 * quantile_error)


def test_yoshimori_lahiri_interval_matches_a_search_per_area():
    data, z = simulate_areas(20, area_variance=0.3), stats.norm.ppf(0.95)
    table = simple_model(data).fit("amrl_yl", interval="yoshimori-lahiri").estimates(0.9)
    for row, d in data["variance"][:5].items():

        def slope(a, row=row, d=d):
            score = (dense(data, a + 1e-6)[0] - dense(data, a - 1e-6)[0]) / 2e-6
            leverage = ((a + data["variance"]) ** -2).sum() * dense(data, a)[3][row] / 2
            return score + (1 + z**2) / (4 * a) + (7 - z**2) / (4 * (a + d)) + leverage

        _, estimate, g1, _ = dense(data, optimize.brentq(slope, 1e-3, 50))
        ends = estimate[row] + np.array([-z, z]) * np.sqrt(g1[row])
        np.testing.assert_allclose(table.iloc[row][["lower", "upper"]].astype(float), ends, atol=1e-3)
    assert (table["upper"] - table["lower"] < 2 * z * table["direct_se"]).all()


def test_progress_bar_shows_when_asked(milk_model, capsys):
    milk_model.fit("reml", mse="jackknife", progress=True)
    assert "Jackknife" in capsys.readouterr().err


def test_jackknife_refuses_an_area_alone_in_its_category(milk):
    milk.loc[6, "region"] = 9
    with pytest.raises(sae.InputError, match="cannot leave out area 7"):
        fay_herriot("milk", milk).fit("reml", mse="jackknife")


@pytest.mark.parametrize("option", [{"replicates": 50}, {"n_jobs": 2}, {"back_transform": "naive"}])
def test_options_without_effect_are_errors(milk_model, option):
    with pytest.raises(sae.InputError, match="does not apply"):
        milk_model.fit("reml", **option)


def test_select_ranks_every_subset_like_separate_fits():
    data = simulate_areas(60).assign(**{"a b": np.sin(np.arange(60)), "g": np.resize(list("pqr"), 60)})
    table = sae.select(simple_model(data, "y ~ x * g + `a b`"), criterion="bic")
    assert len(table) == 10
    assert not any(":" in formula and "x + g" not in formula for formula in table.index)
    assert table.index[0] == "y ~ x"
    assert table["bic"].is_monotonic_increasing
    for formula in table.index[[1, -1]]:
        criteria = simple_model(data, formula).fit("reml").criteria()
        pd.testing.assert_series_equal(table.loc[formula, criteria.index].astype(float), criteria, check_names=False)
    kept = sae.select(simple_model(data, "y ~ x + `a b` + {x**2}"), criterion="loo", keep=["a b"])
    assert len(kept) == 4
    assert kept.index[0].startswith("y ~ x + `a b`")
    assert kept["elpd_loo"].is_monotonic_decreasing


def test_select_goes_stepwise_among_many_terms():
    data = simulate_areas(200)
    noise = pd.DataFrame(np.random.default_rng(1).normal(size=(200, 14))).add_prefix("z")
    data = data.join(noise).eval("y = y + z3")
    table = sae.select(simple_model(data, f"y ~ x + {' + '.join(noise)}"), criterion="bic")
    assert table.attrs["search"] == "stepwise"
    few = sae.select(simple_model(data, "y ~ x + z1 + z2 + z3 + z4 + z5"), criterion="bic")
    assert (few.attrs["search"], few.index[0]) == ("exhaustive", table.index[0])
    assert table.index[0].startswith("y ~ x + z3")
    assert len(table) < 300
    with pytest.raises(sae.InputError, match="Did you mean 'z1"):
        sae.select(simple_model(data, "y ~ x + z11"), keep=["z1"])


def test_log_standard_error_is_that_of_the_interval():
    table = s.fay_herriot(np.random.default_rng(0), 60, "log")[0].fit("reml").estimates()
    np.testing.assert_allclose((table["upper"] - table["lower"]) / table["se"], 3.92, rtol=0.06)


def test_log_draws_share_the_cap_of_the_estimates():
    data = simulate_areas(9, seed=3).eval("y = exp(y / 2)").eval("variance = 0.1 * y**2")
    model = simple_model(data.assign(y=data["y"][:7]), transform="log")
    with doubts_allowed():
        for fit in (model.fit(seed=seed) for seed in range(4)):
            np.testing.assert_allclose(
                fit.idata["posterior"]["theta"].mean(["chain", "draw"]), fit.estimates()["estimate"], 0.5
            )


def test_arcsine_warns_of_many_zeros_and_scores_one_by_its_probability():
    data = pd.DataFrame({"area": range(40), "n": 1000, "y": np.tile([0, 1, 2, 2, 3, 1, 4, 0], 5) / 1000})
    with pytest.warns(sae.FitWarning, match="10 of the 40 .* AreaProportion"):
        fit = sae.FayHerriot("y ~ 1", data, area="area", n="n", transform="arcsine").fit(seed=1)
    assert 0.02 < np.exp(fit.idata["log_likelihood"]["y"][..., 0]).mean() < 0.35  # Poisson: exp(-1.6) = 0.2
    with pytest.raises(sae.InputError, match="AreaProportion"):
        sae.FayHerriot("y ~ 1", data.eval("v = y / n"), area="area", variance="v", transform="logit")


def test_the_jackknife_keeps_the_leading_term_when_replicates_are_cut_off_at_zero():
    shifts = np.maximum(np.tile([-0.02, 0.02], 30), 0)
    full = resampling.PointPrediction(np.zeros(60), np.ones(60))

    def refit(kept):
        return resampling.PointPrediction(full.estimate, full.known_mse + shifts[~kept].sum())

    plan = SimpleNamespace(replicates=60, run=lambda work, title: map(work, range(60)))
    mse, _ = resampling.jackknife(full, refit, np.ones(60, dtype=bool), plan)
    np.testing.assert_allclose(mse, 1)
