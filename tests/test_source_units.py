"""Conditional MSEs of the EBLUP, the robust distribution function, and covariates that part of a census lacks."""

import numpy as np
import pytest
from scipy import stats
from support import doubts_allowed, warnings_of
from units import dense, simulate_units, variances

import bayessae as sae


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_conditional_mses_of_the_eblup_match_dense_weights(method):
    census, sample = simulate_units()
    model = sae.NestedError("y ~ x", sample, area="area", census=census)
    (cct, said), ccst, usual = (
        warnings_of(lambda: model.fit(method, mse="cct")),
        model.fit(method, mse="ccst").estimates(),
        model.fit(method).estimates(),
    )
    (area, unit), y = variances(cct), sample["y"].to_numpy()
    x, z, v = dense(sample, 25, area, unit)
    n, inverse = z.sum(axis=0), np.linalg.inv(v)
    rest = 1 - n / 60
    rest_x = np.column_stack([np.ones(25), census.groupby("area")["x"].mean()]) - z.T @ x / 60
    covariance = np.linalg.inv(x.T @ inverse @ x)
    a, b = covariance @ x.T @ inverse, area * z.T @ inverse
    weights = z.T / 60 + rest_x @ a + rest[:, None] * b @ (np.eye(len(y)) - x @ a)
    residuals = y - x @ a @ y
    unshrunken = z.T @ residuals / np.maximum(n, 1)
    squares = (residuals - z @ unshrunken) ** 2 / (1 - 1 / (z @ n))
    common = rest / 60 * squares.mean() + (weights @ z @ unshrunken - unshrunken) ** 2
    for table in (cct.estimates(), ccst, usual):
        np.testing.assert_allclose(table["estimate"], weights @ y, 1e-8)
    np.testing.assert_allclose(cct.estimates()["se"][:-1] ** 2, ((weights - z.T / 60) ** 2 @ squares + common)[:-1])

    gamma, errors, contrast = b.sum(axis=1), residuals - z @ b @ residuals, rest_x - rest[:, None] * b @ x
    h1 = errors @ errors / (len(y) - gamma.sum()) * (b**2).sum(axis=1)
    slopes = [inverse @ z @ z.T, inverse]
    information = [[np.trace(one @ other) / 2 for one in slopes] for other in slopes]
    h4 = n / (unit + n * area) ** 3 * ([unit, -area] @ np.linalg.solve(information, [unit, -area]))
    expected = rest**2 * (h1 + 2 * h4) + np.diag(contrast @ covariance @ contrast.T) + common
    np.testing.assert_allclose(ccst["se"][:-1] ** 2, expected[:-1])
    assert ccst["se"].iloc[-1] ** 2 > area
    assert "mse='cct' is too small" in said


@pytest.mark.parametrize("mse", ["cct", "ccst"])
def test_conditional_mses_are_the_robust_ones_without_clipping(mse):
    census, sample = simulate_units(power=1.0)
    model = sae.NestedError("y ~ x", sample, area="area", census=census, variance_by="x")
    with doubts_allowed():
        plain, robust = model.fit("ml", mse=mse), model.fit("reblup", huber=np.inf, mse=mse)
    np.testing.assert_allclose(plain.estimates()["se"], robust.estimates()["se"], 1e-6)
    with pytest.raises(sae.InputError, match="cannot use survey weights"):
        sae.NestedError("y ~ x", sample, area="area", census=census, weights="w").fit("reml", mse=mse)


def outlying(**options):
    """Row 401 is an outlier. The sample has 3 to 8 units per area."""
    census, sample = simulate_units(areas=20, size=400)
    census.loc[401, "y"] += 60
    sample = census.loc[sample.index.union(census.index[:-400][np.arange(7600) % 400 < 3])]
    options = {"line": 18, "transform": "none", "indicators": ["mean", "headcount", "gap"]} | options
    return census, sample, sae.PovertyMap("y ~ x", sample, area="area", census=census, **options)


def test_robust_distribution_matches_adding_every_residual_to_every_household():
    census, sample, model = outlying(indicators=["mean", "headcount", "gap", "median", "gini"])
    found = model.fit("reblup", residuals="area", mse=None).estimates()["estimate"].unstack()
    linear = sae.NestedError("y ~ x", sample, area="area", census=census)
    plain, corrected = (linear.fit("reblup", bias_correction=c, mse=None) for c in (None, 3))
    np.testing.assert_allclose(found["mean"][:-1], corrected.estimates()["estimate"][:-1], 1e-8)

    slope, rest = plain.parameters().loc["x", "estimate"], census.drop(index=sample.index)
    totals = 400 * plain.estimates()["estimate"] - sample.groupby("area")["y"].sum()
    levels = totals / rest.groupby("area").size() - slope * rest.groupby("area")["x"].mean()
    residuals = sample["y"] - slope * sample["x"] - sample["area"].map(levels)
    for area, own in residuals.groupby(sample["area"]):
        bound = 3 * max(own.abs().median(), residuals.abs().median()) / stats.norm.ppf(0.75)
        fitted = levels[area] + slope * rest.loc[rest["area"] == area, "x"].to_numpy()
        y = np.append(
            np.add.outer(fitted, own.clip(-bound, bound).to_numpy()), np.repeat(sample["y"][own.index], len(own))
        )
        gini = 2 * np.cov(y, stats.rankdata(y), bias=True)[0, 1] / y.sum()
        expected = [y.mean(), np.mean(y < 18), np.maximum(1 - y / 18, 0).mean(), np.median(y), gini]
        gaps = found.loc[area, ["mean", "headcount", "gap", "median", "gini"]] - expected
        assert (gaps.abs() < [1e-3, 1 / 400, 1e-4, 0.15, 0.003]).all(), (
            gaps
        )  # The census is binned, and quantiles gridded.


def test_robust_distribution_ignores_the_size_of_an_outlier():
    _, sample, model = outlying()
    wilder = model._restate("y ~ x", sample=sample.assign(y=sample["y"] + 500 * (sample.index == 401)))
    with doubts_allowed():
        robust, best = (
            [one.fit(method, mse=None).estimates()["estimate"].unstack()["headcount"] for one in (model, wilder)]
            for method in ("reblup", "reml")
        )
    assert (robust[0] - robust[1]).abs().max() < 0.005
    assert (best[0] - best[1]).abs().max() > 0.1


def test_robust_distribution_of_normal_errors_is_the_best_one_with_its_mse(tmp_path):
    census, sample = simulate_units(areas=250)
    census.to_parquet(tmp_path / "census.parquet")
    options = {"area": "area", "line": 18, "transform": "none", "indicators": ["headcount"]}
    model = sae.PovertyMap("y ~ x + z", sample, census=tmp_path / "census.parquet", **options)
    best, unclipped = (
        model.fit("reml", mse=None),
        model.fit("reblup", residuals="pooled", huber=np.inf, clip=np.inf, mse=None),
    )
    np.testing.assert_allclose(unclipped.estimates()["estimate"], best.estimates()["estimate"], atol=0.02)
    truth = (census["y"] < 18).groupby(census["area"]).mean().to_numpy()
    for residuals in ("pooled", "area"):
        table = model.fit("reblup", residuals=residuals, replicates=3, seed=1).estimates()
        excess = table["se"] ** 2 - (table["estimate"] - truth) ** 2
        assert abs(excess.mean()) < 3 * stats.sem(excess), residuals


def test_robust_intervals_of_quantiles_warn():
    with pytest.warns(sae.FitWarning, match="intervals of 'median' are too narrow"):
        outlying(indicators=["mean", "median"])[2].fit("reblup", replicates=2, seed=1)


@pytest.mark.parametrize(
    ("options", "words"), [({"weights": "w"}, "survey weights"), ({"errors": "flexible"}, "does not apply")]
)
def test_robust_distribution_refuses_what_it_cannot_allow_for(options, words):
    with pytest.raises(sae.InputError, match=words):
        outlying(**options)[2].fit("reblup")


def with_gaps(names=("x",), areas=25):
    """A third of the units lack each covariate, and all of area 3 lacks the first. Area 0 is sampled whole."""
    (census, sample), rng = simulate_units(areas), np.random.default_rng(1)
    shifts = rng.exponential(0.7, areas)[census["area"]]
    census = census.assign(x=census["x"] + shifts + census["w"] / 2, y=census["y"] + 3 * shifts + 1.5 * census["w"])
    for name in names:
        census[name] = census[name].mask((rng.random(len(census)) < 1 / 3) | (census["area"] == 3) & (name == names[0]))
    return census, census.loc[sample.index.union(range(60))]


def imputing(formula, sample, census, **options):
    return sae.NestedError(formula, sample, area="area", census=census, missing_covariates="impute", **options)


def test_a_missing_covariate_is_an_error_that_names_the_option():
    census, sample = with_gaps()
    with pytest.raises(sae.InputError, match=r"'x' of census is missing in .* areas 0, 1.*missing_covariates='impute'"):
        sae.NestedError("y ~ x", sample, area="area", census=census)


def test_imputing_nothing_changes_nothing():
    census, sample = simulate_units()
    plain = sae.NestedError("y ~ x", sample, area="area", census=census)
    assert imputing("y ~ x", sample, census).fit("reml").estimates().equals(plain.fit("reml").estimates())


def test_a_covariate_that_the_area_gives_exactly_is_recovered():
    census, sample = simulate_units()
    census, sample = (table.assign(v=table["area"] % 7 + 2.0 * table["z"]) for table in (census, sample))
    register = census.assign(v=census["v"].mask(census.index % 3 == 0))
    found, said = warnings_of(lambda: imputing("y ~ x + v", sample, register).fit("reml").estimates())
    expected = sae.NestedError("y ~ x + v", sample, area="area", census=census).fit("reml").estimates()
    assert ((found[["estimate", "se"]] - expected[["estimate", "se"]]).abs().max() < 0.01).all()
    assert "No sampled unit lacks a covariate" in said


def test_imputed_estimates_match_a_dense_version():
    census, sample = with_gaps()
    fit, whole = imputing("y ~ x + w", sample, census).fit("reml"), census.dropna()
    pilot = (
        sae.NestedError("y ~ x + w", sample.dropna(), area="area", census=whole).fit("reml").parameters()["estimate"]
    )
    line = np.polyfit(whole["w"], whole["x"], 1)
    residuals = (whole["x"] - np.polyval(line, whole["w"])).groupby(whole["area"])
    within = (residuals.var() * (residuals.size() - 1)).sum() / (len(whole) - 24)
    between = (residuals.mean() ** 2).sum() / 23 - within * (1 / residuals.size()).mean()
    effects = residuals.mean() * between / (between + within / residuals.size())
    predicted = np.polyval(line, census["w"]) + census["area"].map(effects).fillna(0)
    ratio = 1 + census["x"].isna() * pilot["x"] ** 2 * within / pilot["unit_variance"]
    filled = census.assign(x=census["x"].fillna(predicted), lacks=1.0 * census["x"].isna(), ratio=ratio)
    known = sae.NestedError(
        "y ~ x + w + lacks", filled.loc[sample.index], area="area", census=filled, variance_by="ratio"
    ).fit("reml")
    found, expected = fit.estimates(), known.estimates()
    np.testing.assert_allclose(found["estimate"], expected["estimate"], 1e-6)
    np.testing.assert_allclose(fit.parameters()["estimate"], known.parameters()["estimate"], 1e-4)
    assert fit._estimation.log_likelihood == pytest.approx(known._estimation.log_likelihood)
    added = found["se"] ** 2 - expected["se"] ** 2
    assert added[3] == pytest.approx((1 - found["n"][3] / 60) ** 2 * pilot["x"] ** 2 * between, rel=0.1)
    assert (added[1:] > 0).all()
    assert found.loc[0, ["estimate", "se"]].tolist() == pytest.approx([sample["y"][:60].mean(), 0])


def test_imputed_intervals_allow_for_what_is_missing():
    census, sample = with_gaps(("x", "g"), areas=400)
    model = imputing("y ~ log(x) + x + g + w + z", sample, census)
    for method in ("reml", "hb"):
        table = model.fit(method).estimates()[1:]
        squares = ((table["estimate"] - census.groupby("area")["y"].mean()[1:]) / table["se"]) ** 2
        assert abs(squares.mean() - 1) < 3 * stats.sem(squares), method


def test_imputing_ignores_the_order_of_rows_and_takes_cells():
    census, sample = with_gaps(("g",))
    expected = imputing("y ~ g + z", sample, census).fit("reml").estimates()
    cells = census.groupby(["area", "g", "z"], dropna=False).size().reset_index(name="n").sample(frac=1, random_state=1)
    found = imputing("y ~ g + z", sample.sample(frac=1, random_state=1), cells, count="n").fit("reml").estimates()
    np.testing.assert_allclose(found[["estimate", "se"]], expected[["estimate", "se"]], atol=1e-6)


def test_imputing_refuses_what_it_cannot_allow_for():
    census, sample = with_gaps()
    with pytest.raises(sae.InputError, match="a unit variance that all units share"):
        imputing("y ~ x", sample, census, variance_by="w")
    with pytest.raises(sae.InputError, match="'x' has gaps, and a curve"):
        imputing("y ~ s(x)", sample, census)
    with pytest.raises(sae.InputError, match="one value per area"):
        imputing("y ~ x", sample, census).fit("reml").aggregate("g")
    with pytest.raises(sae.InputError, match="More units of sample than of census lack 'x' in areas"):
        imputing("y ~ x", sample, census.fillna(3.0))
    with pytest.raises(sae.InputError, match="no complete unit of census has"):
        imputing("y ~ x + g", sample.fillna(3.0), census.assign(x=census["x"].mask(census["g"] == "b")))
