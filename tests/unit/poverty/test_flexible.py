"""Flexible errors, zeros, CensusEB, and indicators for groups of areas."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import bayessae as sae
from bayessae.unit.poverty.indicators import gini
from tests.support import surveyed
from tests.support.common import assert_coverage, covers

# These fits are short, and too short for the errors' shape. One in test_agreement_with_nuts.py must converge.
pytestmark = pytest.mark.filterwarnings("ignore:(The chains disagree|Some parameter has only)")


def ginis(census, by):
    return census.groupby(by)["y"].apply(lambda y: gini(np.sort(y), np.ones(len(y))))


@cache
def households():
    """Areas differ in their slopes and their spreads, and log incomes have a long lower tail."""
    rng, area = np.random.default_rng(0), np.repeat(np.arange(30), 150)
    census = pd.DataFrame({"area": area, "region": area // 10, "x": rng.normal(size=len(area))})
    errors = np.log(rng.gamma(2, size=len(area))) * rng.lognormal(-0.7, 0.3, 30)[area]
    census["y"] = np.exp(3 + rng.normal(0.4, 0.15, 30)[area] * census["x"] + rng.normal(0, 0.2, 30)[area] + errors)
    return census, census[census.index % 150 < 25]


def mapped(census, sample, **options):
    return sae.PovertyMap(
        "y ~ x", sample, area="area", census=census, **{"line": 15, "indicators": ["headcount", "gini"]} | options
    )


@cache
def default_fit():
    return mapped(*households()).fit(seed=1, draws=100)


def test_default_bayes_covers_ginis_that_normal_errors_miss():
    fits, truth = (
        (default_fit(), mapped(*households(), errors="normal").fit(seed=1, draws=100)),
        ginis(households()[0], "area"),
    )
    flexible, normal = (fit.estimates().xs("gini", level=1) for fit in fits)
    assert_coverage(covers(flexible, truth), errors=2)
    assert covers(normal, truth).mean() < 0.7
    assert (flexible["estimate"] - truth).std() < 0.75 * (normal["estimate"] - truth).std()
    assert set(fits[1].parameters().index) < set(fits[0].parameters().index)
    assert fits[0].parameters().loc["error_skewness", "upper"] < 0
    pd.testing.assert_frame_equal(
        mapped(*households()).fit(seed=1, draws=100, engine="exact").estimates(), fits[1].estimates()
    )


def test_a_regions_gini_comes_from_its_households_also_once_saved(tmp_path):
    (census, sample), fit = households(), default_fit()
    for one in (fit, mapped(census, sample).fit("reml", replicates=5, seed=1)):
        table = one.aggregate("region")
        np.testing.assert_allclose(table.xs("gini", level=1)["estimate"], ginis(census, "region"), atol=0.05)
        assert (table["se"] > 0).all()
    alone = fit.aggregate(pd.Series(range(30)))
    np.testing.assert_allclose(alone, fit.estimates()[alone.columns])
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(sae.load(tmp_path / "fit.nc").aggregate("region"), fit.aggregate("region"))


def test_households_with_nothing_get_a_model_of_their_own():
    census = households()[0].copy()
    census["y"] *= np.random.default_rng(1).random(len(census)) > 0.1 * (1 - np.tanh(census["x"]))
    fit = mapped(census, census.loc[households()[1].index], errors="flexible", indicators=["headcount", "mean"]).fit(
        seed=1, draws=50
    )
    whole = fit.aggregate()
    assert covers(whole, np.array([(census["y"] < 15).mean(), census["y"].mean()])).all()
    assert fit.parameters().loc["zero:x", "upper"] < 0


def test_census_eb_predicts_every_household():
    census, sample = households()
    fit = mapped(census, sample, sample_in_census=False, indicators="mean").fit("reml", mse=None)
    intercept, slope, area, unit = fit.parameters()["estimate"]
    weight = area / (area + unit / 25)
    effects = weight * (np.log(sample["y"]) - intercept - slope * sample["x"]).groupby(sample["area"]).mean()
    each = np.exp(intercept + slope * census["x"] + census["area"].map(effects) + (unit + area * (1 - weight)) / 2)
    np.testing.assert_allclose(fit.estimates()["estimate"], each.groupby(census["area"]).mean(), rtol=1e-6)


def test_clusters_of_a_streamed_census_are_found(tmp_path):
    census, sample = surveyed.population()
    census.assign(psu=census["psu"].map("{:04}".format)).to_csv(tmp_path / "census.csv", index=False)
    fits = [
        mapped(own, sample, cluster="psu", indicators="mean").fit("reml", mse=None)
        for own in (census, tmp_path / "census.csv")
    ]
    pd.testing.assert_frame_equal(*(fit.estimates() for fit in fits))
    with pytest.raises(sae.InputError, match="these clusters and areas"):
        mapped(census.eval("psu = psu + 6"), sample, cluster="psu").fit()
