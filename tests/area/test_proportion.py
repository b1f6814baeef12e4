"""AreaProportion: its likelihoods, its posterior against a grid, and its inputs."""

import arviz as az
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import bayessae as sae
from bayessae.numerics.backends import ARRAYS
from bayessae.observations.share_likelihoods import LIKELIHOODS
from tests.support import simulations as s
from tests.support.common import assert_coverage, assert_passes_checks, covers, doubts_allowed, simple_model


def rates(areas=30, seed=0):
    rng = np.random.default_rng(seed)
    x, n = rng.normal(size=areas), rng.integers(1, 25, areas)
    y = rng.binomial(n, special.expit(-1 + 0.7 * x + rng.normal(0, 0.6, areas))) / n
    return pd.DataFrame({"area": range(areas), "x": x, "n": n, "y": y})


@pytest.mark.parametrize("name", LIKELIHOODS)
def test_density_distribution_and_draws_agree(name):
    likelihood, theta, size = LIKELIHOODS[name], np.array(0.3), np.array(4.0)

    def density(y):
        return np.exp(likelihood.log_density(np.array(y), theta, size, ARRAYS))

    def mass(end):
        if name == "binomial":
            return sum(density(y) / (size if y else 1) for y in (0, 0.25, 0.5, 0.75) if y <= end)
        return density(0.0) + integrate.quad(density, 0, end)[0]

    assert mass(1) + density(1.0) == pytest.approx(1)
    assert likelihood.distribution_function(np.array(0.5), theta, size)[1] == pytest.approx(mass(0.5))
    assert likelihood.distribution_function(np.array(0.0), theta, size) == pytest.approx((0, density(0.0)))
    draws = likelihood.simulate(np.full(40_000, theta), size, np.random.default_rng(0))
    for share, expected in ((draws <= 0.5, mass(0.5)), (draws == 0, density(0.0)), (draws == 1, density(1.0))):
        assert share.mean() == pytest.approx(expected, abs=4 * np.sqrt(expected * (1 - expected) / 40_000))
    if name != "normal":
        assert draws.mean() == pytest.approx(0.3, abs=4 * stats.sem(draws))


@pytest.mark.parametrize(("likelihood", "link"), [("binomial", "logit"), ("normal", "identity"), ("beta", "logit")])
def test_posterior_matches_a_grid(likelihood, link):
    data = rates()
    data.loc[:2, "y"] = 0, 1, np.nan
    model = sae.AreaProportion("y ~ 1", data, area="area", n="n", likelihood=likelihood, link=link)
    centre, spread = (-1, 1) if link == "logit" else (0.3, 0.2)
    prior = {"Intercept": f"Normal({centre}, {spread})", "area_sd": f"Gamma(3, {3 / spread})"}
    fit = model.fit(prior=prior, seed=1)

    theta = (np.arange(600) + 0.5) / 600 if link == "identity" else special.expit(np.linspace(-12, 12, 600))
    own = np.exp(LIKELIHOODS[likelihood].log_density(data[["y"]].to_numpy(), theta, data[["n"]].to_numpy(), ARRAYS))
    own[2] = 1

    def linked(mean, sd):
        weights = stats.norm.pdf(theta if link == "identity" else special.logit(theta), mean[:, None], sd[:, None])
        return weights / weights.sum(axis=1, keepdims=True)

    mean, sd = (
        v.ravel() for v in np.meshgrid(centre + spread * np.linspace(-4, 3, 70), spread * np.linspace(0.1, 3, 70))
    )
    between = linked(mean, sd)
    marginal = between @ own.T
    weight = marginal.prod(axis=1) * stats.norm.pdf(mean, centre, spread) * stats.gamma.pdf(sd, 3, scale=spread / 3)
    expected = weight @ (between @ (own * theta).T / marginal) / weight.sum()
    table, idata = fit.estimates(), fit.idata
    error = az.mcse(idata["posterior"].to_dataset()[["theta"]])["theta"].values
    np.testing.assert_array_less(abs(table["estimate"] - expected), 4.5 * error)
    assert ((table["lower"] > 0) & (table["upper"] < 1)).all()

    draws = idata["posterior"].isel(chain=0, draw=slice(5))
    marginal = linked(draws["coefficients"].values[:, 0], np.sqrt(draws["area_variance"].values)) @ own.T
    np.testing.assert_allclose(idata["log_likelihood"]["y"][0, :5], np.delete(np.log(marginal), 2, 1), atol=0.02)
    assert all(axes.has_data() for axes in fit.plot("variances").axes)


def test_checks_are_quiet_with_many_zeros_and_find_an_outlier():
    data = rates(30, seed=3)
    data.loc[2, "y"] = np.nan
    assert (data["y"] == 0).sum() >= 3
    assert_passes_checks(sae.AreaProportion("y ~ x", data, area="area", n="n").fit(seed=1))
    data.loc[data["x"].idxmin(), ["y", "n"]] = 0.98, 200
    outliers = sae.AreaProportion("y ~ x", data, area="area", n="n").fit(seed=1).residuals()["outlier"]
    assert list(outliers.index[outliers]) == [data["x"].idxmin()]


def test_reml_uses_synthetic_variances_and_stays_in_range():
    data = rates(60).assign(n=lambda t: 2 * t["n"])
    data.loc[0, ["x", "y"]] = -30, np.nan
    inside = data[data["y"].between(0, 1, inclusive="neither")]
    large = inside[inside["n"] >= inside["n"].median()]
    p = special.expit(np.polyval(np.polyfit(large["x"], special.logit(large["y"]), 1), data["x"]))
    with pytest.warns(sae.FitWarning, match="'x' lies far outside"), pytest.warns(sae.FitWarning, match="cut off"):
        table = sae.AreaProportion("y ~ x", data, area="area", n="n", deff=1.5).fit("reml").estimates()
    with doubts_allowed():
        plain = simple_model(data.assign(variance=p * (1 - p) * 1.5 / data["n"])).fit("reml").estimates()
    estimate = plain["estimate"].clip(0, 1)
    for name, z in {"estimate": 0, "lower": special.ndtri(0.025), "upper": special.ndtri(0.975)}.items():
        np.testing.assert_allclose(table[name], (estimate + z * plain["se"]).clip(0, 1))


def test_unknown_design_effects_are_borrowed_and_reported():
    data = rates().assign(deff=1.7)
    options = {"area": "area", "n": "n"}
    with doubts_allowed():
        expected = sae.AreaProportion("y ~ x", data, deff=1.7, **options).fit("reml")
        data.loc[:1, "deff"] = 0, np.nan
        fit = sae.AreaProportion("y ~ x", data, deff="deff", **options).fit("reml")
    pd.testing.assert_frame_equal(fit.estimates(), expected.estimates())
    assert "missing in 2 areas" in fit.summary()


def test_bad_input_is_explained():
    options = {"area": "area", "n": "n"}
    with pytest.raises(sae.InputError, match="divide percentages"):
        sae.AreaProportion("y ~ x", rates().eval("y = 100 * y"), **options)
    with pytest.raises(sae.InputError, match="positive number"):
        sae.AreaProportion("y ~ x", rates(), deff=0, **options)
    with pytest.raises(sae.InputError, match="no proper posterior"):
        sae.AreaProportion("y ~ x", rates(), link="identity", **options).fit(prior="flat")
    with pytest.raises(sae.InputError, match="Use 'approximate' or 'nuts'"):
        sae.AreaProportion("y ~ x", rates(), **options).fit(engine="exact")


def test_prior_predictive_gives_proportions():
    draws = sae.AreaProportion("y ~ x", rates(), area="area", n="n").prior_predictive(draws=50, seed=1)
    y = draws["prior_predictive"]["y"]
    assert (y.min(), y.max()) == (0, 1)


def test_estimated_design_effects_are_smoothed_or_warn():
    rng = np.random.default_rng(0)
    truth = special.expit(rng.normal(-0.5, 0.3, 500))
    data = pd.DataFrame({"area": range(500), "n": 60, "y": rng.binomial(30, truth) / 30, "df": 2})
    data["deff"], options = rng.chisquare(2, 500), {"area": "area", "n": "n", "deff": "deff"}
    with pytest.warns(sae.FitWarning, match="design effects .* df="):
        sae.AreaProportion("y ~ 1", data, **options).fit("reml")
    table = sae.AreaProportion("y ~ 1", data, df="df", **options).fit("reml").estimates()
    assert_coverage(covers(table, truth)[data["deff"] < 0.5])


def test_binomial_loo_is_on_the_scale_of_the_normal():
    fits = (s.proportion(np.random.default_rng(0), 60, 0, likelihood=name)[0] for name in ("binomial", "normal"))
    with doubts_allowed():
        one, other = (
            model.fit(seed=1, draws=300, chains=2).idata["log_likelihood"]["y"].sum("area").mean().item()
            for model in fits
        )
    assert one == pytest.approx(other, abs=4)


def test_rounding_error_above_one_is_one():
    data = pd.DataFrame({"area": range(8), "n": 20, "y": [1 + 2e-16, 0.9, 0.5, 0.6, 0.8, 0.3, 0.7, 0.95]})
    with doubts_allowed():
        assert sae.AreaProportion("y ~ 1", data, area="area", n="n").fit("reml").estimates()["direct"][0] == 1


def test_reml_of_a_rare_event_has_the_right_variances_and_passes_its_checks():
    model, truth = s.proportion(np.random.default_rng(0), 1000, -3.5)
    with doubts_allowed():
        fit = model.fit("reml")
    variances = fit.table("variances")["smoothed"] * fit.estimates()["n"]
    assert variances.mean() == pytest.approx(np.mean(truth * (1 - truth)), rel=0.1)
    assert fit.check()["passed"].all()
