"""Estimates that add up to published figures."""

import numpy as np
import pandas as pd
import pytest

import bayessae as sae
from bayessae.unit.classical.robust.constrained import _reweighted
from tests.support import simulations
from tests.support.common import doubts_allowed, fay_herriot, simple_model
from tests.support.units import crops, simulate_units, variances

# Table 3 of Fabrizi, Salvati and Pratesi: CEB, MQ and CBMQ.
PRINTED = {
    "soy37": [
        [76.3, 92.9, 85.5, 79.0, 63.3, 113.2, 96.4, 111.7, 109.0, 99.4, 118.7, 72.3],
        [74.0, 100.8, 80.7, 82.1, 62.8, 113.4, 101.5, 113.6, 109.3, 102.5, 121.8, 71.8],
        [73.8, 99.0, 80.2, 81.4, 63.4, 110.9, 99.7, 111.1, 107.0, 100.6, 118.7, 71.8],
    ],
    "corn36": [
        [122.0, 126.1, 105.4, 107.0, 146.0, 110.3, 112.2, 121.6, 113.9, 124.4, 105.2, 144.7],
        [127.8, 133.2, 93.0, 109.0, 149.5, 116.7, 110.9, 123.6, 117.6, 122.1, 104.8, 143.0],
        [126.9, 132.1, 92.8, 108.5, 148.1, 116.0, 110.3, 122.8, 116.9, 121.3, 104.4, 141.8],
    ],
    "corn37": [
        [122.2, 123.5, 112.2, 114.0, 139.2, 105.2, 116.1, 122.8, 108.4, 125.1, 111.7, 133.5],
        [129.7, 133.8, 84.1, 110.5, 149.5, 116.9, 112.4, 124.0, 117.4, 120.8, 105.9, 131.5],
        [130.2, 134.7, 79.9, 109.0, 152.1, 116.1, 111.1, 123.9, 116.7, 120.4, 103.9, 132.1],
    ],
}


def with_spread_restored(fit):
    """Benchmark as Table 3 does: to the sample's mean, with the counties weighted by their sample sizes."""
    table = fit.estimates()
    weights = table["n"] / table["n"].sum()
    return fit.benchmark(mean=weights @ table["direct"], weights=weights, spread=True).estimates()["estimate"]


@pytest.mark.parametrize(("variant", "tolerance"), [("soy37", 0.2), ("corn36", 1.0), ("corn37", 1.0)])
def test_m_quantile_estimates_match_table_3(variant, tolerance):
    estimates = crops(variant).fit("mquantile", bias_correction=np.inf).estimates()["estimate"]
    np.testing.assert_allclose(estimates, PRINTED[variant][1], atol=tolerance)


@pytest.mark.parametrize(("variant", "tolerance"), [("soy37", 0.3), ("corn36", 0.6), ("corn37", 1.0)])
def test_constrained_eb_matches_table_3(variant, tolerance):
    np.testing.assert_allclose(with_spread_restored(crops(variant).fit("ml")), PRINTED[variant][0], atol=tolerance)


@pytest.mark.parametrize(("variant", "tolerance"), [("soy37", 1.1), ("corn36", 0.6)])
def test_constrained_m_quantile_estimates_match_table_3(variant, tolerance):
    """The paper estimates the true spread from the counties' mean residuals, and we from the robust mixed model.

    So it counts sampling noise as spread. With corn's outlying segment, in "corn37", its variance is 211 and ours 151.
    """
    restored = with_spread_restored(crops(variant).fit("mquantile", bias_correction=np.inf))
    np.testing.assert_allclose(restored, PRINTED[variant][2], atol=tolerance)


@pytest.mark.parametrize(("variant", "tolerance"), [("soy37", 0.2), ("corn36", 1.0), ("corn37", 1.0)])
@pytest.mark.parametrize(("method", "row"), [("ml", 0), ("mquantile", 2)])
def test_constrained_estimates_have_the_pattern_of_table_3(variant, tolerance, method, row):
    """The other tests check the size of the spread. This one gives it the paper's, and checks the rest more closely."""
    fit = crops(variant).fit(method, **({"bias_correction": np.inf} if method == "mquantile" else {}))
    table = fit.estimates()
    weights = table["n"] / table["n"].sum()
    mean = weights @ table["direct"]
    ours = with_spread_restored(fit) - mean
    printed = np.array(PRINTED[variant][row]) - mean
    np.testing.assert_allclose(ours * np.sqrt(weights @ printed**2 / (weights @ ours**2)), printed, atol=tolerance)


@pytest.mark.parametrize("variant", PRINTED)
def test_m_quantile_estimates_get_the_spread_that_the_robust_mixed_model_expects(variant):
    """That is Σ w (θ̂ − Σ w θ̂)² + Σ w (1 − w) g, for the REBLUP θ̂ and a county mean's conditional variance g."""
    model = crops(variant)
    robust = model.fit("reblup")
    area_variance, unit_variance = variances(robust)
    n = robust.estimates()["n"]
    size = sae.datasets.load("crop_counties")["segments"].to_numpy()
    unsampled_share = 1 - n / size
    effect_variance = 1 / (1 / area_variance + n / unit_variance)
    conditional_variance = unsampled_share**2 * effect_variance + unsampled_share * unit_variance / size
    weights = n / n.sum()
    spread = np.cov(robust.estimates()["estimate"], aweights=weights, ddof=0)
    spread += (weights * (1 - weights)) @ conditional_variance

    fit = model.fit("mquantile", bias_correction=np.inf)
    table = fit.estimates()
    deviations = table["estimate"] - weights @ table["estimate"]
    expected = weights @ table["direct"] + deviations * np.sqrt(spread / (weights @ deviations**2))
    np.testing.assert_allclose(with_spread_restored(fit), expected, rtol=1e-8)


@pytest.mark.parametrize("method", ["difference", "ratio", "uncertainty"])
def test_regions_meet_their_means(milk_model, milk, method):
    milk = milk.set_index("area")
    means = pd.Series({1: 1.0, 2: 1.17, 3: 1.2, 4: 0.73})
    options = {"mean": means.rename(str)[::-1], "weights": "n", "by": "region", "method": method}
    shares = (milk["n"] / milk.groupby("region")["n"].transform("sum")).to_numpy()
    members = np.eye(4)[milk["region"] - 1] * shares[:, None]

    before = milk_model.fit("reml")
    old, new = before.estimates(), before.benchmark(**options).estimates()
    np.testing.assert_allclose(new["estimate"] @ members, means)
    moved = new["estimate"] - old["estimate"]
    pattern = moved / {"difference": 1, "ratio": old["estimate"], "uncertainty": shares * old["se"] ** 2}[method]
    np.testing.assert_allclose(pattern, pattern.groupby(milk["region"]).transform("mean"))
    np.testing.assert_allclose(new["se"] ** 2, old["se"] ** 2 + moved**2)

    hb = milk_model.fit(seed=1).benchmark(**options)
    draws = hb.idata["posterior"]["theta"].values.reshape(-1, 43)
    np.testing.assert_allclose(draws @ members, np.tile(means, (4000, 1)))
    np.testing.assert_allclose(hb.estimates()["estimate"], draws.mean(axis=0))
    assert f"by {method}, weights n" in hb.summary()


def test_spread_gives_the_estimates_the_posterior_variance_between_areas(milk_model):
    hb = milk_model.fit(seed=1)
    target = hb.estimates()["estimate"].mean()
    plain, spread = hb.benchmark(mean=target), hb.benchmark(mean=target, spread=True)
    expected = plain.idata["posterior"]["theta"].var("area").mean().item()
    assert spread.estimates()["estimate"].var(ddof=0) == pytest.approx(expected)
    assert expected > 1.1 * plain.estimates()["estimate"].var(ddof=0)
    assert (spread.estimates()["se"] >= 0.995 * plain.estimates()["se"]).all()
    np.testing.assert_allclose(spread.idata["posterior"]["theta"].mean("area"), target)


def test_constrained_fit_solves_the_joint_lagrange_system():
    model = crops("corn37")
    fit = model.fit("mquantile", bias_correction=np.inf)
    mq, data = fit._estimation.adjusting.constrained_fit.args[0], model._data.normal
    weights, target = data.records.size / data.records.size.sum(), 119.0
    contrast, lines = data.population_x - data.layout.x_means, mq.lines[np.arange(12)]
    goal = (target - data.centre) / data.scale - weights @ data.summary.means[:, -1]
    for _ in range(200):
        free, cross = _reweighted(mq, lines)
        system = np.zeros((37, 37))
        for i in range(12):
            system[3 * i : 3 * i + 3, 3 * i : 3 * i + 3] = cross[i]
        system[-1, :-1] = system[:-1, -1] = (weights[:, None] * contrast).ravel()
        lines.coefficients[:] = np.linalg.solve(system, np.append(cross @ free[..., None], goal))[:-1].reshape(12, 3)
    expected = data.centre + data.scale * (data.summary.means[:, -1] + (contrast * lines.coefficients).sum(axis=1))
    np.testing.assert_allclose(fit.benchmark(mean=target, method="constrained").estimates()["estimate"], expected, 1e-7)


@pytest.mark.parametrize("method", ["hb", "reml"])
def test_fully_sampled_area_stays_and_totals_use_the_sizes(method):
    census, sample = simulate_units()
    sample = pd.concat([sample.query("area != 3"), census.query("area == 3")])
    fit = sae.NestedError("y ~ x", sample, area="area", census=census).fit(method, seed=1)
    adjusted = fit.benchmark(total=census["y"].sum(), spread=True)
    assert adjusted.totals()["estimate"].sum() == pytest.approx(census["y"].sum())
    assert adjusted.estimates().loc[3, "estimate"] == pytest.approx(census.query("area == 3")["y"].mean())


def test_total_given_as_a_mean_warns(milk_model):
    with pytest.warns(sae.FitWarning, match="adjustment is large.*total was not given as a mean"):
        assert "adjustment is large" in milk_model.fit("reml").benchmark(mean=41.0).summary()


@pytest.mark.parametrize("method", ["hb", "reml"])
@pytest.mark.parametrize(("mean", "how"), [(0.15, "difference"), (0.6, "ratio"), (0.02, "uncertainty")])
def test_proportions_meet_their_figure_inside_their_range(method, mean, how):
    table = pd.DataFrame({"area": range(20), "n": 200, "y": np.linspace(0.01, 0.4, 20)})
    fit = sae.FayHerriot("y ~ 1", table, area="area", n="n", transform="arcsine").fit(method, seed=1)
    with doubts_allowed():
        adjusted = fit.benchmark(mean=mean, method=how, spread=True)
    estimates = adjusted.estimates()["estimate"]
    assert estimates.mean() == pytest.approx(mean)
    assert estimates.between(0, 1, inclusive="neither").all()
    assert method == "reml" or ((adjusted.exceedance(0) > 0.99) & (adjusted.exceedance(1) == 0)).all()
    with pytest.raises(sae.InputError, match="must lie between 0 and 1"):
        fit.benchmark(mean=15)


@pytest.mark.parametrize("method", ["difference", "uncertainty"])
def test_two_steps_give_the_errors_of_one(milk_model, method):
    fit = milk_model.fit("reml")
    stepwise = fit.benchmark(mean=1.0, method=method).benchmark(mean=1.05, method=method)
    pd.testing.assert_frame_equal(stepwise.estimates(), fit.benchmark(mean=1.05, method=method).estimates())


def test_spread_without_a_figure_keeps_the_uncertainty_of_the_mean(milk_model):
    fit = milk_model.fit(seed=1)
    assert fit.benchmark(spread=True).aggregate()["se"].item() == pytest.approx(fit.aggregate()["se"].item())


def test_ratio_is_stable_where_draws_can_be_negative():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"area": range(30), "y": rng.normal(1.2, 1.7, 30), "variance": 3.0}).eval("group = area // 3")
    fit = simple_model(table, "y ~ 1").fit(seed=1)
    old = fit.estimates()
    figures = 1.02 * old["estimate"].groupby(table["group"].to_numpy()).mean()
    new = fit.benchmark(mean=figures, by="group", method="ratio").estimates()
    assert ((new["estimate"] - 1.02 * old["estimate"]).abs() < 0.1 * old["se"]).all()
    assert (new["se"] < 1.2 * old["se"]).all()


@pytest.mark.parametrize("method", ["hb", "reml"])
def test_parents_that_equal_published_figures_have_no_error(method):
    fit = simulations.sub_areas(np.random.default_rng(0), 60)[0].fit(method, seed=1)
    figures = fit.table("parents")["estimate"] + 0.1
    parents = fit.benchmark(mean=figures, by="parent").table("parents")
    np.testing.assert_allclose(parents, np.c_[figures, 0 * figures, figures, figures], atol=1e-9)
    assert (fit.benchmark(mean=10.0).table("parents")["se"] > 0.2).all()


@pytest.mark.parametrize("method", ["reblup", "mquantile"])
@pytest.mark.parametrize("correction", [None, 3])
def test_spread_of_a_robust_fit_is_that_of_the_true_means(method, correction):
    census, sample = simulate_units(areas=600, size=30)
    census, sample = (table.eval("y = y - 3 * x - z") for table in (census, sample))
    fit = sae.NestedError("y ~ g", sample, area="area", census=census).fit(method, bias_correction=correction)
    ratio = fit.benchmark(spread=True).estimates()["estimate"].var() / census.groupby("area")["y"].mean().var()
    assert ratio == pytest.approx(1, abs=0.15)


def test_missing_weight_is_reported_under_its_own_column(milk):
    fit = fay_herriot("milk", milk.assign(people=milk["n"].mask(milk["area"] == 3))).fit("reml")
    with pytest.raises(sae.InputError, match=r"'people' .* missing in area 3"):
        fit.benchmark(mean=1, weights="people")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "either mean= or total="),
        ({"mean": 1, "total": 43}, "either mean= or total="),
        ({"mean": 1, "by": "region"}, "one figure for each of 1, 2, 3, 4"),
        ({"mean": {1: 1, 2: 1, 3: 1}, "by": "region"}, "no figure for 4"),
        ({"mean": dict.fromkeys(range(1, 6), 1), "by": "region"}, "groups of mean are not in the fit: '5'"),
        ({"mean": {1: 1}}, "by= must name"),
        ({"mean": 1, "weights": "m"}, "no column 'm'"),
        ({"mean": 1, "weights": pd.Series(1, range(2, 44))}, "areas of the fit are not in weights: '1'"),
        ({"mean": 1, "method": "constrained"}, "mquantile"),
    ],
)
def test_bad_targets_are_explained(milk_model, options, message):
    with pytest.raises(sae.InputError, match=message):
        milk_model.fit("reml").benchmark(**options)


@pytest.mark.parametrize(("name", "scale", "digits"), [("mean", 1, 2), ("total", 40_000, -3)])
def test_the_surveys_own_national_figure_is_known_when_rounded(name, scale, digits):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"area": range(40), "y": rng.normal(5, 1.4, 40), "variance": 1.0, "people": 1000})
    fit = simple_model(table, "y ~ 1").fit("reml")
    figure = round(scale * table["y"].mean(), digits)
    own = fit.benchmark(**{name: figure}, weights="people").aggregate()
    assert own["se"].item() == pytest.approx(fit.aggregate()["se"].item(), rel=0.01)
    other = fit.benchmark(**{name: figure + 10.0**-digits}, weights="people").aggregate()
    assert other["se"].item() == 0
