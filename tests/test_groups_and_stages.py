"""Groups whose gaps differ between areas, stages in any order, and the survey's own figure once it is rounded."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from support import covers, simple_model, warnings_of

import bayessae as sae


def villages(seed, gap_sd=0.0, village_sd=0.0):
    """Return a census of 30 areas with 20 villages each, and a sample of 6 villages in each area."""
    rng = np.random.default_rng(seed)
    person = np.arange(18_000)
    census = pd.DataFrame({"area": person // 600, "village": person // 30, "home": person // 3, "sex": person % 2})
    census = census.assign(region=census["area"] // 6, urban=census["village"] % 2)
    census["y"] = rng.normal(0, 0.5, 30)[census["area"]] + rng.normal(0, village_sd, 600)[census["village"]]
    census["y"] += (census["sex"] - 0.5) * rng.normal(0, gap_sd, 30)[census["area"]] + rng.normal(size=len(census))
    return census, census[(census["village"] % 20 < 6) & (person % 30 < 12)]


@pytest.mark.parametrize("place", ["area", "region"])
def test_gaps_that_differ_between_places_warn_until_the_formula_has_them(place):
    census, sample = villages(0, gap_sd=1.0)
    truth, by = census.groupby([place, "sex"])["y"].mean(), [place, "sex"]
    fit = sae.NestedError("y ~ sex", sample, area="area", census=census.drop(columns="y")).fit("reml")
    with pytest.warns(sae.FitWarning, match=rf"groups of 'sex' differ by '{place}'.*Add \(1 \| {place}:sex\)"):
        assert covers(fit.aggregate(by), truth).mean() <= 0.7

    model = sae.NestedError(f"y ~ sex + (1 | {place}:sex)", sample, area="area", census=census.drop(columns="y"))
    assert covers(model.fit(seed=1, draws=100).aggregate(by), truth).mean() >= 0.9


@pytest.mark.parametrize("unknown", [[], ["village"]])
def test_groups_of_whole_clusters_warn_only_if_they_differ(unknown):
    census, sample = villages(1, village_sd=0.8)
    census = census.drop(columns=["y", *unknown])
    fit = sae.NestedError("y ~ 1", sample, area="area", census=census, cluster="village").fit("reml")
    for by in ("urban", ["area", "urban"], ["area", "sex"]):
        assert warnings_of(partial(fit.aggregate, by))[1] == ""

    sample = sample.assign(y=sample["y"] + sample["urban"])
    fit = sae.NestedError("y ~ 1", sample, area="area", census=census, cluster="village").fit("reml")
    with pytest.warns(sae.FitWarning, match="misses how the groups of 'urban' differ"):
        fit.aggregate("urban")


def test_many_groups_that_each_differ_a_little_warn():
    census, sample = villages(0)
    rng = np.random.default_rng(1)
    census["age"] = rng.integers(60, size=len(census))
    sample = sample.assign(age=census["age"])
    sample["y"] += np.where(sample["age"] % 2, 0.17, -0.17)  # about one standard error of a group's mean
    fit = sae.NestedError("y ~ age", sample, area="area", census=census.drop(columns="y")).fit("reml")
    with pytest.warns(sae.FitWarning, match=r"misses how the groups of 'age' differ.*Add C\(age\)"):
        fit.aggregate("age")
    fit = sae.NestedError("y ~ C(age)", sample, area="area", census=census.drop(columns="y")).fit("reml")
    assert warnings_of(partial(fit.aggregate, "age"))[1] == ""


def test_stages_may_be_listed_in_either_order():
    census, sample = villages(0, village_sd=0.8)
    first, *others = (
        sae.NestedError("y ~ 1", sample, area="area", census=census.drop(columns="y"), cluster=stages).fit("reml")
        for stages in ("village", ["home", "village"], ["home", "area", "village"])
    )
    for other in others:
        pd.testing.assert_frame_equal(other.estimates(), first.estimates())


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
