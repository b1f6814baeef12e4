"""The error of a share of right links that is audited or unknown."""

import warnings

import numpy as np
import pandas as pd
import pytest

import bayessae as sae
from tests.support.linked_world import linked, world

pytestmark = pytest.mark.filterwarnings("ignore:.*(R-hat|effective draws):bayessae.FitWarning")


def in_regions(census):
    return census.assign(region=census["area"] // 5, high=census["x"] > 0)


def test_parents_have_the_errors_of_false_links_and_of_their_audit():
    sample, census, _ = world(correct=0.7, n=40)
    audit = pd.DataFrame({"checked": [10], "correct": [7]})
    options = {"area": "area", "census": in_regions(census), "parent": "region", "audit": audit}
    with warnings.catch_warnings(action="ignore", category=sae.FitWarning):  # The regions do not differ.
        fit = sae.NestedError("y ~ x", sample[sample["x"] > 0], **options).fit("reml")
    assert fit.table("parents")["se"].to_numpy() == pytest.approx(fit.aggregate("region")["se"].to_numpy(), rel=0.06)


@pytest.mark.parametrize("by", ["high", None])
def test_aggregates_share_an_audits_error(by):
    sample, census, _ = world(correct=0.8)
    sample = sample[sample["area"] < 20]
    census = in_regions(census.assign(x=census["x"].where(census["area"] < 20, census["x"].abs())))
    audit = pd.DataFrame({"checked": [20], "correct": [16]})
    audited = sae.NestedError("y ~ x", sample, area="area", census=census, audit=audit).fit("reml").aggregate(by)
    known, lower = (linked(sample, census, correct).fit("reml").aggregate(by) for correct in (0.8, 0.77))

    variance = known["se"] ** 2 + ((known["estimate"] - lower["estimate"]) / 0.03) ** 2 * 0.8 * 0.2 / 20
    assert audited["se"].to_numpy() == pytest.approx(np.sqrt(variance).to_numpy(), rel=0.06)
    assert (audited["se"] / known["se"]).max() > 1.2


def test_an_audits_duplicate_blocks_are_called_blocks():
    sample, census, _ = world()
    audit = pd.DataFrame({"block": ["a", "a"], "checked": 20, "correct": 18})
    options = {"area": "area", "census": census.assign(block="a"), "block": "block"}
    with pytest.raises(sae.InputError, match=r"Give each block one row: merge or remove the extra ones\.$"):
        sae.NestedError("y ~ x", sample.assign(block="a"), audit=audit, **options)
    sae.NestedError("y ~ x", sample.assign(block="a"), audit=audit.groupby("block", as_index=False).sum(), **options)


def test_an_unknown_shares_error_enters_whole_however_much_is_sampled():
    rng = np.random.default_rng(0)
    sample, _, readings = world(areas=40, size=20, n=16, z_slope=1)
    sample["owner"] = 1.0 * (rng.random(len(sample)) < 0.5)
    sample["y"] += 30 * sample["owner"] - 2 * sample["x"]
    population = pd.DataFrame({"area": range(40), "size": 20})
    options = {"area": "area", "population": population, "size": "size", "surveys": {"z": readings}}
    model = sae.NestedError("y ~ owner + z", sample, **options)

    # Four of twenty units are unseen, and each is an owner with the chance 1/2: their count has an SD of 1.
    for fit in (model.fit("reml"), model.fit(seed=1, draws=100, chains=2)):
        assert fit.estimates()["se"].mean() == pytest.approx(30 / 20, rel=0.1)
