"""Covariates that part of a census lacks."""

import numpy as np
import pytest
from scipy import stats

import bayessae as sae
from tests.support.common import warnings_of
from tests.support.units import simulate_units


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
