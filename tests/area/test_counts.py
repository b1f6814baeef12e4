"""AreaCount: against Stan, R and SciPy, and on awkward counts."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayessae as sae
from bayessae.numerics.backends import ARRAYS
from bayessae.observations.count import LIKELIHOODS
from tests.support.common import doubts_allowed
from tests.support.disease_maps import beside_stan, scotland


def deaths(**changes):
    table = sae.datasets.load("sids_counties").assign(**changes)
    return sae.AreaCount("SID74 ~ I(NWBIR74 / BIR74)", table, area="county", exposure="BIR74")


def test_bym2_matches_the_published_posterior():
    """Stan's figures have three digits, and as few as 686 effective draws: 0.15 SDs are four Monte Carlo errors."""
    table = beside_stan("Scotland")
    assert table["gap"].abs().max() < 0.15
    assert table["ratio"].between(0.89, 1.11).all()


def test_maximum_likelihood_matches_glmmtmb():
    """The values are from `python -m benchmarks.area.counts likelihood`."""
    fit = sae.AreaCount("observed ~ aff", scotland()[0], area="area", exposure="expected").fit("ml")
    np.testing.assert_allclose(fit.parameters()["estimate"], [-0.490028, 0.683055, 0.344371], atol=1e-5)
    assert fit.criteria()["log_likelihood"] == pytest.approx(-171.7679, abs=1e-4)


@pytest.mark.parametrize("dispersion", [1e-9, 0.0009, 0.3])
def test_negative_binomial_is_scipys(dispersion):
    count, likelihood = np.arange(40), LIKELIHOODS["negative_binomial"]
    theirs = stats.nbinom(1 / dispersion, 1 / (1 + 9 * dispersion)) if dispersion > 1e-6 else stats.poisson(9)
    np.testing.assert_allclose(likelihood.log_density(count / 3, 3, 3, dispersion, ARRAYS), theirs.logpmf(count), 1e-6)
    np.testing.assert_allclose(
        likelihood.distribution_function(count / 3, 3, 3, dispersion)[1], theirs.cdf(count), atol=1e-5
    )


def test_rates_are_per_unit_of_exposure_and_totals_are_counts():
    fit, births = deaths().fit(seed=1), sae.datasets.load("sids_counties")["BIR74"]
    assert fit.totals()["estimate"].sum() == pytest.approx(667, rel=0.01)
    np.testing.assert_allclose(fit.totals()["estimate"], fit.estimates()["estimate"] * births.to_numpy())
    thousands = deaths(BIR74=births / 1000).fit(seed=1)
    np.testing.assert_allclose(thousands.estimates()["estimate"], 1000 * fit.estimates()["estimate"], 1e-5)
    assert fit.idata["observed_data"]["y"].sum() == 667


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"SID74": lambda t: t["SID74"].mask(t["county"] == "Ashe", 1.5)}, "'SID74'.*whole number.*Ashe"),
        ({"SID74": 0}, "0 in every area"),
    ],
)
def test_wrong_counts_are_named(changes, message):
    with pytest.raises(sae.InputError, match=message):
        deaths(**changes)


def test_no_exposure_is_no_sample_unless_it_has_events():
    table = pd.DataFrame({"area": range(12), "y": [0, 1, 5, 9] * 3, "e": [0, 2, 3, 4] * 3})
    assert list(sae.AreaCount("y ~ 1", table, area="area", exposure="e").fit(seed=1).estimates()["sampled"]) == list(
        table["e"] > 0
    )
    with pytest.raises(sae.InputError, match=r"'e'.*zero or missing"):
        sae.AreaCount("y ~ 1", table.eval("y = y + 1"), area="area", exposure="e")


def test_rates_from_few_events_stay_inside_their_intervals():
    table = pd.DataFrame({"area": range(30), "y": [3, 1, np.nan, *[0] * 27], "e": 5})
    model = sae.AreaCount("y ~ 1", table, area="area", exposure="e", likelihood="negative_binomial")
    estimates = model.fit(seed=1).estimates()
    assert ((estimates["lower"] < estimates["estimate"]) & (estimates["estimate"] < estimates["upper"])).all()
    with doubts_allowed():
        assert "can hardly tell" in model.fit("ml").summary()
