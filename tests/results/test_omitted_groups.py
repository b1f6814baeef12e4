"""Estimates for groups warn where the model lacks a gap between the groups that the sample shows."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy import special

import bayessae as sae
from tests.support.common import covers, warnings_of
from tests.support.units import villages_with_groups


@pytest.mark.parametrize("place", ["area", "region"])
def test_gaps_that_differ_between_places_warn_until_the_formula_has_them(place):
    census, sample = villages_with_groups(0, gap_sd=1.0)
    truth, by = census.groupby([place, "sex"])["y"].mean(), [place, "sex"]
    fit = sae.NestedError("y ~ sex", sample, area="area", census=census.drop(columns="y")).fit("reml")
    with pytest.warns(sae.FitWarning, match=rf"groups of 'sex' differ by '{place}'.*Add \(1 \| {place}:sex\)"):
        assert covers(fit.aggregate(by), truth).mean() <= 0.7

    model = sae.NestedError(f"y ~ sex + (1 | {place}:sex)", sample, area="area", census=census.drop(columns="y"))
    assert covers(model.fit(seed=1, draws=100).aggregate(by), truth).mean() >= 0.9


@pytest.mark.parametrize("unknown", [[], ["village"]])
def test_groups_of_whole_clusters_warn_only_if_they_differ(unknown):
    census, sample = villages_with_groups(1, village_sd=0.8)
    census = census.drop(columns=["y", *unknown])
    fit = sae.NestedError("y ~ 1", sample, area="area", census=census, cluster="village").fit("reml")
    for by in ("urban", ["area", "urban"], ["area", "sex"]):
        assert warnings_of(partial(fit.aggregate, by))[1] == ""

    sample = sample.assign(y=sample["y"] + sample["urban"])
    fit = sae.NestedError("y ~ 1", sample, area="area", census=census, cluster="village").fit("reml")
    with pytest.warns(sae.FitWarning, match="misses how the groups of 'urban' differ"):
        fit.aggregate("urban")


def test_many_groups_that_each_differ_a_little_warn():
    census, sample = villages_with_groups(0)
    rng = np.random.default_rng(1)
    census["age"] = rng.integers(60, size=len(census))
    sample = sample.assign(age=census["age"])
    sample["y"] += np.where(sample["age"] % 2, 0.17, -0.17)  # about one standard error of a group's mean
    fit = sae.NestedError("y ~ age", sample, area="area", census=census.drop(columns="y")).fit("reml")
    with pytest.warns(sae.FitWarning, match=r"misses how the groups of 'age' differ.*Add C\(age\)"):
        fit.aggregate("age")
    fit = sae.NestedError("y ~ C(age)", sample, area="area", census=census.drop(columns="y")).fit("reml")
    assert warnings_of(partial(fit.aggregate, "age"))[1] == ""


QUICK = {"seed": 1, "draws": 250}


def fitted(model, method):
    return model.fit(**QUICK) if method == "hb" else model.fit(method)


def people(gap, family="normal", seed=0):
    """Return cells by area, sex and age, and a sample of them in which men exceed women by ``gap``."""
    rng = np.random.default_rng(seed)
    cells = pd.MultiIndex.from_product([range(20), ["f", "m"], range(4)], names=["area", "sex", "age"])
    cells = cells.to_frame(index=False).assign(people=200)
    linear = 0.3 * cells["age"] + gap * (cells["sex"] == "m") + rng.normal(0, 0.5, 20)[cells["area"]]
    sample = cells.drop(columns="people").assign(linear=linear).sample(800, replace=True, random_state=seed)
    linear = sample.pop("linear")
    sample["y"] = rng.normal(linear) if family == "normal" else rng.binomial(1, special.expit(linear - 1))
    return cells, sample.reset_index(drop=True)


@pytest.mark.parametrize(("family", "method"), [("normal", "hb"), ("normal", "reblup"), ("binomial", "ml")])
def test_groups_that_the_model_lacks_and_the_sample_contradicts_warn(family, method):
    def fit(formula, gap):
        cells, sample = people(gap, family)
        model = sae.NestedError(formula, sample, area="area", census=cells, count="people", family=family)
        return fitted(model, method)

    lacking = fit("y ~ age", 1.0)
    for by in ("sex", ["area", "sex"]):
        with pytest.warns(sae.FitWarning, match=r"groups of 'sex' differ.*Add C\(sex\) to the formula"):
            lacking.aggregate(by)
    lacking.aggregate("age")
    fit("y ~ age", 0.0).aggregate(["sex", "age"])
    gap = fit("y ~ age + C(sex)", 1.0).aggregate("sex")["estimate"].diff().iloc[1]
    assert gap == pytest.approx(1.0 if family == "normal" else 0.23, rel=0.3)  # 2 standard errors of the shares' gap


def test_groups_that_the_sample_cannot_check_warn_unless_they_follow_from_its_columns():
    cells, sample = people(0.0)
    options = {"area": "area", "census": cells.assign(old=cells["age"] > 1), "count": "people"}
    fit = sae.NestedError("y ~ age", sample.drop(columns="sex"), **options).fit("reml")
    fit.aggregate("old")
    with pytest.warns(sae.FitWarning, match="Add 'sex' to the sample"):
        fit.aggregate("sex")
    sae.NestedError("y ~ age", sample, **options).fit("reml").aggregate("sex")
