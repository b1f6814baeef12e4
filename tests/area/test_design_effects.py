"""Proportions and counts that a complex survey estimates: effective sample sizes and design effects."""

import numpy as np
import pandas as pd
import pytest

import bayessae as sae
from tests.support.common import doubts_allowed
from tests.support.proportions import proportion_model, proportions


@pytest.mark.parametrize(("method", "options"), [("hb", {}), ("amrl", {}), ("reml", {"parent": "region"})])
def test_arcsine_with_design_effects_is_fay_herriot_on_effective_sizes(method, options):
    data = proportions().eval("deff = 1 + region / 2").eval("effective = n / deff")
    data.loc[3, "y"] = np.nan
    with doubts_allowed():
        ours = proportion_model(data, link="arcsine", deff="deff", **options).fit(method, seed=1).estimates()
        plain = sae.FayHerriot("y ~ x", data, area="area", n="effective", transform="arcsine", **options)
        pd.testing.assert_frame_equal(ours.drop(columns="n"), plain.fit(method, seed=1).estimates().drop(columns="n"))


def design_effects_used(data, **options):
    table = proportion_model(data, link="arcsine", deff="deff", **options).fit("reml").estimates()
    return table.eval("n * direct_se**2 / (direct * (1 - direct))")


def test_design_effects_are_pooled_within_larger_areas():
    data, rng = proportions(), np.random.default_rng(1)
    true = 1.5 + data["region"]
    data = data.assign(deff=true * rng.chisquare(8, 40) / 8, df=8, everywhere=1)
    gaps = data.assign(deff=data["deff"].mask((data["region"] == 3) | (data["area"] == 0)))
    known = gaps.dropna()
    means = {region: np.average(own["deff"], weights=own["n"]) for region, own in known.groupby("region")}
    expected = data["region"].map(means).fillna(np.average(known["deff"], weights=known["n"]))
    np.testing.assert_allclose(design_effects_used(gaps, deff_by="region"), expected)
    overall, regional = (design_effects_used(data, df="df", deff_by=by) for by in (None, "region"))
    np.testing.assert_allclose(design_effects_used(data, df="df", deff_by="everywhere"), overall)
    assert np.log(regional / true).std() < np.log(overall / true).std() / 2
    with pytest.raises(sae.InputError, match="deff_by pools a column"):
        proportion_model(data, deff=2, deff_by="region")
    with pytest.raises(sae.InputError, match="Leave out likelihood"):
        proportion_model(data, link="arcsine", likelihood="beta")


def estimated_counts():
    rng, data = np.random.default_rng(2), proportions().eval("people = 37.3 * n + 100 * region")
    cases = rng.poisson(data["n"] / 2 * np.exp(-3.8 + 0.5 * data["x"] + rng.normal(0, 0.7, 40)))
    return data.assign(cases=cases, seen=data["n"] / 2, y=data["people"] * cases / (data["n"] / 2))


def test_estimated_counts_with_zeros_are_the_cases_that_the_sample_saw():
    data = estimated_counts()
    assert (data["y"] == 0).sum() > 5
    ours = sae.AreaCount("y ~ x", data, area="area", exposure="people", n="n", deff=2)
    plain = sae.AreaCount("cases ~ x", data, area="area", exposure="seen")
    for method in ("ml", "hb"):
        fit, expected = ours.fit(method, seed=1), plain.fit(method, seed=1).estimates().drop(columns="n")
        pd.testing.assert_frame_equal(fit.estimates().drop(columns="n"), expected, rtol=1e-4)
    np.testing.assert_allclose(fit.totals()["estimate"], expected["estimate"] * data["people"], rtol=1e-4)
    uneven = sae.AreaCount("y ~ x", data, area="area", exposure="people", n="n", deff=2.7)
    np.testing.assert_allclose(uneven.fit(seed=1, draws=10).idata["observed_data"]["y"], data["y"] / data["people"])
    with pytest.raises(sae.InputError, match="validate cannot split counts that a survey"):
        sae.validate(ours, repeats=1)
    with pytest.raises(sae.InputError, match="Give its sample sizes"):
        sae.AreaCount("cases ~ x", data, area="area", exposure="seen", deff=2)
