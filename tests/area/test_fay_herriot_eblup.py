"""The Fay-Herriot EBLUP, against R and against dense textbook formulas."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayessae as sae
from tests.support.common import assert_matches, doubts_allowed, fay_herriot, reference, simple_model, simulate_areas


@pytest.mark.parametrize("name", ["milk", "saipe1989", "saipe2005", "kidney23"])
@pytest.mark.parametrize(("method", "variant"), [("reml", "REML"), ("ml", "ML"), ("moment", "FH")])
def test_matches_r_sae(name, method, variant):
    expected = reference(f"fh_{name}", variant)
    with doubts_allowed():
        fit = fay_herriot(name).fit(method)
    table, parameters = fit.estimates(), fit.parameters()
    assert_matches(table["estimate"], expected["eblup"], 1e-9)
    assert_matches(table["se"] ** 2, expected["mse"], 1e-9)
    np.testing.assert_allclose(parameters["estimate"], [*expected["beta"], expected["A"]], rtol=1e-8)
    np.testing.assert_allclose(parameters["se"][:-1], expected["beta_se"], rtol=1e-9)
    np.testing.assert_allclose(fit.criteria(), [expected[key] for key in ("loglik", "AIC", "BIC")], rtol=1e-9)


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_unsampled_areas_match_r_emdi(milk, method):
    """Under ML, emdi adds the (negative) bias of A to an unsampled area's MSE. Removing a bias subtracts it."""
    blank = milk["area"].isin([5, 12, 20, 35])
    expected = reference("fh_milk_emdi_unsampled", method)
    table = fay_herriot("milk", milk.assign(spending=milk["spending"].mask(blank))).fit(method).estimates()
    if method == "ml":
        x = pd.get_dummies(milk["region"][~blank]).to_numpy(float)
        w = 1 / (expected["A"] + milk["se"][~blank].to_numpy() ** 2)
        bias = -np.trace(np.linalg.solve(x.T * w @ x, x.T * w**2 @ x)) / (w @ w)
        expected["mse"][["5", "12", "20", "35"]] -= 2 * bias
    assert_matches(table["estimate"], expected["eblup"], 1e-7)
    assert_matches(table["se"] ** 2, expected["mse"], 1e-7)


def test_anova_matches_dense_textbook_version():
    data = simulate_areas()
    y, d, x = data["y"].to_numpy(), data["variance"].to_numpy(), np.column_stack([np.ones(40), data["x"]])
    annihilator = np.eye(40) - x @ np.linalg.pinv(x)
    a = (y @ annihilator @ y - np.trace(annihilator @ np.diag(d))) / 38
    inverse = np.diag(1 / (a + d))
    covariance = np.linalg.inv(x.T @ inverse @ x)
    fitted, b = x @ covariance @ x.T @ inverse @ y, d / (a + d)
    g3 = d**2 / (a + d) ** 3 * 2 * np.sum((a + d) ** 2) / 40**2
    table = simple_model(data).fit("anova").estimates()
    np.testing.assert_allclose(table["estimate"], fitted + a * inverse @ (y - fitted))
    np.testing.assert_allclose(table["se"] ** 2, a * b + b**2 * np.diag(x @ covariance @ x.T) + 2 * g3)
    np.testing.assert_allclose(table["shrinkage"], b)


@pytest.mark.parametrize("gap", [6.0, 9.0])
def test_finds_the_higher_of_two_peaks(gap):
    """Precise areas that agree make a peak at zero; imprecise ones that disagree make another far from it."""
    y, d = np.array([0, 0, 0, 0, gap, -gap, gap, -gap]) / 2, np.array([1e-3] * 4 + [1.0] * 4)
    grid = np.append(0, np.geomspace(1e-6, 100, 20_000))
    profile = stats.norm.logpdf(y, 0, np.sqrt(grid[:, None] + d)).sum(axis=1)
    assert profile[0] > profile[1]
    assert ((profile[1:-1] > profile[:-2]) & (profile[1:-1] > profile[2:])).sum() == 1
    with doubts_allowed():
        fit = simple_model(pd.DataFrame({"area": range(8), "y": y, "variance": d}), "y ~ 1").fit("ml")
    assert fit.parameters().loc["area_variance", "estimate"] == pytest.approx(grid[profile.argmax()], rel=1e-3)
    assert (profile.argmax() == 0) == (gap == 6)


def test_tiny_sampling_variances_give_the_direct_estimates():
    data = simulate_areas().assign(variance=1e-12)
    for method in ("reml", "ml", "moment", "anova", "hb"):
        table = simple_model(data).fit(method).estimates()
        np.testing.assert_allclose(table["estimate"], data["y"], atol=1e-9)
        np.testing.assert_allclose(table["se"], 1e-6, rtol=1e-6)


def test_variance_interval_inverts_the_likelihood_ratio_test():
    data = simulate_areas(area_variance=3).assign(variance=1.0)
    estimate, lower, upper = simple_model(data).fit("reml").parameters().loc["area_variance"].drop("se") + 1
    ratios = estimate / np.array([lower, upper])
    np.testing.assert_allclose(38 * (ratios - 1 - np.log(ratios)), stats.chi2.ppf(0.95, 1))


def test_mse_none_gives_points_only(milk_model):
    table = milk_model.fit("reml", mse=None).estimates()
    assert table[["se", "lower", "upper", "cv"]].isna().all(axis=None)
    assert table["estimate"].equals(milk_model.fit("reml").estimates()["estimate"])


def test_eblup_and_exact_hb_import_nothing_heavy():
    code = """
import sys, bayessae as sae
model = sae.FayHerriot("spending ~ C(region)", sae.datasets.load("milk"), area="area", se="se")
eblup, hb = model.fit("reml"), model.fit()
eblup.summary(), eblup.check(), hb.summary(), repr(sae.compare(hb, eblup))
print(sorted({"pymc", "pytensor", "nutpie", "arviz", "matplotlib"} & set(sys.modules)))
"""
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout == "[]\n"


def test_frequentist_fit_has_no_draws(milk_model):
    with pytest.raises(sae.InputError, match="no posterior draws"):
        milk_model.fit("reml").idata  # noqa: B018
