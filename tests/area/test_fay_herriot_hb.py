"""Hierarchical Bayes for the Fay-Herriot model, against R, dense integration and NUTS."""

import arviz as az
import numpy as np
import nutpie
import pymc as pm
import pytest
from scipy import integrate, stats

import bayessae as sae
from bayessae.bayes.compiling import UNCOMPILED
from bayessae.bayes.nuts import diagnose_nuts
from tests.support.common import (
    assert_matches,
    assert_same_posterior,
    fay_herriot,
    reference,
    simple_model,
    simulate_areas,
)


@pytest.mark.parametrize("name", ["milk", "saipe1989", "kidney23"])
def test_flat_prior_matches_r_hbsae(name):
    expected, fit = reference(f"hb_area_{name}", "flat"), fay_herriot(name).fit(prior="flat")
    assert_matches(fit.estimates()["estimate"], expected["post_mean"], 1e-4)
    assert_matches(fit.estimates()["se"] ** 2, expected["post_var"], 1e-4)
    assert fit.parameters().loc["area_variance", "estimate"] == pytest.approx(expected["lambda_post_mean"], rel=1e-4)


def test_hb_gives_weight_where_ml_gives_none():
    model = fay_herriot("saipe1989")
    with pytest.warns(sae.FitWarning, match="estimated at zero"):
        assert (model.fit("ml").estimates()["shrinkage"] == 1).all()
    assert model.fit().estimates()["shrinkage"].max() < 0.97


@pytest.mark.parametrize(
    ("name", "text", "prior"),
    [
        ("area_sd", "HalfNormal(0.7)", stats.halfnorm(scale=0.7)),
        ("area_sd", "HalfCauchy(beta=2)", stats.halfcauchy(scale=2)),
        ("area_sd", "HalfStudentT(3, 1)", stats.t(3)),
        ("area_sd", "Exponential(2)", stats.expon(scale=0.5)),
        ("area_sd", "Uniform(0.2, 1.1)", stats.uniform(0.2, 0.9)),
        ("area_variance", "Gamma(2, 3)", stats.gamma(2, scale=1 / 3)),
        ("area_variance", "InverseGamma(beta=2, alpha=3)", stats.invgamma(3, scale=2)),
        ("area_variance", "LogNormal(-1, 0.5)", stats.lognorm(0.5, scale=np.exp(-1))),
    ],
)
def test_given_priors_match_dense_integration(name, text, prior):
    data = simulate_areas(12)
    y, d, x = data["y"].to_numpy(), data["variance"].to_numpy(), np.column_stack([np.ones(12), data["x"]])
    mean, covariance = x @ [0.5, 1.0], x @ np.diag([4, 0.09]) @ x.T
    fit = simple_model(data).fit(prior={name: text, "Intercept": "Normal(0.5, 2)", "x": "Normal(1, 0.3)"})
    table, variance = fit.estimates(0.9), fit.parameters(0.9).loc["area_variance"]

    def terms(value):
        a = value**2 if name == "area_sd" else value
        between = covariance + a * np.eye(12)
        gain = between @ np.linalg.inv(between + np.diag(d))
        centre, sd = mean + gain @ (y - mean), np.sqrt(np.diag(between - gain @ between))
        below = stats.norm.cdf(table[["lower", "upper"]].T, centre, sd).ravel()
        weight = prior.pdf(value) * stats.multivariate_normal.pdf(y, mean, between + np.diag(d))
        return weight * np.concatenate([[1, a], centre, centre**2 + sd**2, below])

    low, high = max(prior.support()[0], 0), min(prior.support()[1], 60)
    total = integrate.quad_vec(terms, low, high, epsrel=1e-9, epsabs=0)[0]
    a, first, second, lower, upper = np.split(total[1:] / total[0], [1, 13, 25, 37])
    np.testing.assert_allclose(table["estimate"], first, rtol=1e-6)
    np.testing.assert_allclose(table["se"] ** 2, second - first**2, rtol=1e-6)
    np.testing.assert_allclose([lower, 1 - upper], 0.05, rtol=1e-5)
    assert variance["estimate"] == pytest.approx(a[0], rel=1e-6)
    end = variance["upper"] ** (0.5 if name == "area_sd" else 1)
    assert integrate.quad_vec(terms, low, end, epsabs=0)[0][0] / total[0] == pytest.approx(0.95, abs=1e-4)


def test_prior_on_one_coefficient_is_its_marginal_prior():
    model = simple_model(simulate_areas().eval("x = x + 50"))
    slope = model.prior_predictive(prior={"x": "Normal(3, 0.1)"}, draws=4000, seed=1)["prior"]["coefficients"]
    assert stats.kstest(slope.sel(term="x").values.ravel(), stats.norm(3, 0.1).cdf).pvalue > 0.001


@pytest.mark.parametrize("prior", ["default", {"area_variance": "InverseGamma(3, 0.2)", "x": "Normal(1, 0.2)"}])
def test_nuts_and_exact_engine_agree_at_small_area_variance(prior):
    """Each kind of prior is compiled anew. The nested error model's test has the flat one."""
    data = simulate_areas(50, area_variance=0.05)
    data.loc[0, "y"] = np.nan
    model = simple_model(data)
    nuts, exact = model.fit(engine="nuts", prior=prior, seed=1, draws=2000), model.fit(prior=prior, seed=1)
    assert not nuts.idata["sample_stats"]["diverging"].any()
    assert_same_posterior(nuts, exact)
    assert_same_posterior(exact, exact)


def test_other_data_are_not_compiled_again(monkeypatch):
    simple_model(simulate_areas(50, seed=1)).fit(engine="nuts", seed=1)
    monkeypatch.setattr("bayessae.bayes.compiling._Compiled", lambda *_, **__: pytest.fail("compiled again"))
    other = simple_model(simulate_areas(60, area_variance=4, seed=2).eval("y = 100 - y"))
    assert_same_posterior(other.fit(engine="nuts", seed=1), other.fit())


def test_progress_bar_shows_when_asked(capfd, monkeypatch):
    asked, sample = [], nutpie.sample
    monkeypatch.setattr(nutpie, "sample", lambda *a, **k: asked.append(k["progress_bar"]) or sample(*a, **k))
    for progress in (True, False):
        simple_model(simulate_areas(50)).fit(engine="nuts", seed=1, progress=progress)
    assert asked == [True, False]


@pytest.mark.filterwarnings("ignore:PyTensor could not link to a BLAS")
def test_built_model_has_named_dimensions_and_the_fits_likelihood(milk_model):
    model, fit = milk_model.build(), milk_model.fit(seed=1)
    assert isinstance(model, pm.Model)
    assert model.named_vars_to_dims["theta_mean"] == ("area",)
    point = model.initial_point()
    outputs = model.replace_rvs_by_values([model["coefficients"], model["area_variance"]])
    coefficients, variance = model.compile_fn(outputs, inputs=model.value_vars, mode=UNCOMPILED)(point)
    milk = sae.datasets.load("milk")

    def expected(coefficients, variance):
        mean = coefficients[0] + np.append(0, coefficients[1:])[milk["region"] - 1]
        return stats.norm.logpdf(milk["spending"], mean, np.sqrt(variance + milk["se"] ** 2))

    np.testing.assert_allclose(
        model.compile_logp(model["y"], sum=False, mode=UNCOMPILED)(point)[0], expected(coefficients, variance)
    )
    draw = fit.idata.isel(chain=2, draw=7, missing_dims="ignore")
    values = draw["posterior"]["coefficients"].values, draw["posterior"]["area_variance"].item()
    np.testing.assert_allclose(draw["log_likelihood"]["y"], expected(*values))


def test_prior_predictive_covers_the_data_and_needs_a_proper_prior(milk_model, milk):
    draws = milk_model.prior_predictive(seed=1)["prior_predictive"]["y"]
    assert (draws.quantile(0.1, ["chain", "draw"]) < milk["spending"].min()).all()
    assert (draws.quantile(0.9, ["chain", "draw"]) > milk["spending"].max()).all()
    with pytest.raises(sae.InputError, match="flat prior"):
        milk_model.prior_predictive(prior="flat")


def test_draws_follow_the_callers_order_and_do_not_depend_on_earlier_calls(milk):
    milk = milk.sample(frac=1, random_state=0).assign(spending=lambda t: t["spending"].mask(t["area"] == 9))
    one, other = (fay_herriot("milk", milk).fit(seed=3) for _ in range(2))
    other.check()
    assert one.idata.equals(other.idata)
    assert list(one.idata["posterior"]["area"]) == list(milk["area"])
    assert_same_posterior(one, one)
    sampled = milk.dropna()
    np.testing.assert_array_equal(one.idata["observed_data"]["y"], sampled["spending"])
    assert list(one.residuals().index) == list(sampled["area"])
    replicated = one.idata["posterior_predictive"]["y"].mean(["chain", "draw"])
    np.testing.assert_allclose(replicated, one.residuals()["fitted"], atol=5 * 0.35 / np.sqrt(4000))


def test_shrinkage_posterior_stands_beside_the_plug_in(milk_model):
    fit = milk_model.fit(seed=1)
    table, draws = fit.shrinkage(0.9), fit.idata["posterior"]["shrinkage"]
    np.testing.assert_allclose(table["plug_in"], milk_model.fit("reml").estimates()["shrinkage"])
    inside = ((draws > table["lower"].to_numpy()) & (draws < table["upper"].to_numpy())).mean(["chain", "draw"])
    np.testing.assert_allclose(inside, 0.9, atol=4 * np.sqrt(0.09 / 4000))
    np.testing.assert_array_less(
        abs(draws.mean(["chain", "draw"]) - table["estimate"]), 4 * table["se"] / np.sqrt(4000)
    )


@pytest.mark.filterwarnings("ignore:Estimated shape parameter of Pareto")
def test_arviz_works_on_idata_as_it_is(milk_model, milk):
    idata = milk_model.fit(seed=1).idata
    plain = sae.FayHerriot("spending ~ 1", milk, area="area", se="se").fit(seed=1).idata
    assert {"theta[1]", "area_variance", "coefficients[Intercept]"} <= set(az.summary(idata).index)
    assert az.loo(idata).n_data_points == 43
    assert az.compare({"plain": plain, "regions": idata}).index[0] == "regions"
    for plot in (az.plot_dist, az.plot_forest, az.plot_trace):
        assert plot(idata, var_names=["coefficients", "area_variance"]).viz["figure"].item().axes
    for plot in (az.plot_ppc_dist, az.plot_ppc_interval, az.plot_loo_pit):
        assert plot(idata).viz["figure"].item().axes


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"prior": "flatt"}, "Did you mean 'flat'"),
        ({"prior": {"area_var": "HalfNormal(1)"}}, "Did you mean 'area_variance'"),
        ({"prior": {"area_sd": "Normal(0, 1)"}}, "HalfNormal"),
        ({"prior": {"area_sd": "Gamma(1)"}}, "alpha, beta"),
        ({"prior": {"area_sd": "HalfNormal(-1)"}}, "sigma=-1"),
        ({"prior": {"area_sd": stats.halfnorm()}}, "must be text"),
        ({"prior": {"area_sd": "HalfFlat", "area_variance": "HalfFlat"}}, "not both"),
        ({"engine": "gibbs"}, "'exact', 'nuts'"),
        ({"draws": 0.5}, "whole number"),
        ({"seed": -1}, "whole number"),
    ],
)
def test_bad_options_are_explained(milk_model, options, message):
    with pytest.raises(sae.InputError, match=message):
        milk_model.fit(**options)


def test_flat_prior_needs_enough_areas():
    with pytest.raises(sae.InputError, match="from 7 sampled areas"):
        simple_model(simulate_areas(6)).fit(prior="flat")
    assert simple_model(simulate_areas(7)).fit(prior="flat").parameters().loc["area_variance", "se"] == np.inf


def test_divergent_disagreeing_and_stuck_chains_are_reported():
    noise = np.random.default_rng(0).normal(size=(4, 500))
    assert diagnose_nuts({"a": noise}, 0).problems() == []
    assert "3 divergent" in diagnose_nuts({"a": noise}, 3).problems()[0]
    assert "disagree" in diagnose_nuts({"a": noise + np.arange(4)[:, None]}, 0).problems()[0]
    assert "not finite" in diagnose_nuts({"a": noise, "stuck": noise * 0 + 1.5}, 0).problems()[0]
    assert diagnose_nuts({"a": noise, "fixed zero of a matrix": noise * 0}, 0).problems() == []
