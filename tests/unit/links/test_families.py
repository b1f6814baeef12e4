"""False links in outcomes of any family: estimates, standard errors and checks."""

import warnings

import numpy as np
import pytest
from scipy import special

import bayessae as sae
from tests.support.linked_world import linked, world

pytestmark = pytest.mark.filterwarnings("ignore:.*(R-hat|effective draws):bayessae.FitWarning")


def test_both_parts_of_a_linked_zero_inflated_outcome_have_their_standard_errors():
    fits = []
    for correct in (1.0, 0.6):
        sample, census, _ = world("zero_inflated", correct, areas=60)
        fits.append(linked(sample, census, correct, family="zero_inflated").fit("ml", mse=None))
    right, false = (fit.parameters().loc[["x", "nonzero:x"], "se"] for fit in fits)

    # A slope is divided by λ, and owners that differ add to the outcomes' variance.
    assert (false / right > 1 / 0.6).all()
    assert not fits[1].warnings


@pytest.mark.parametrize("family", ["poisson", "zero_inflated"])
def test_a_linked_sample_of_most_units_gives_their_mean(family):
    sample, census, _ = world(family, 0.6, n=45)
    everyone, _, _ = world(family, 0.6, n=60)
    fit = linked(sample, census, 0.6, family=family).fit("ml", mse=None)
    assert fit.estimates()["estimate"].mean() == pytest.approx(everyone["y"].mean(), rel=0.04)


def in_regions(census):
    return census.assign(region=census["area"] // 5, high=census["x"] > 0)


def test_the_working_model_has_the_shrinkage_and_the_checks_of_the_papers_estimators():
    for formula, (sample, census, readings) in (("y ~ x + z", world(z_slope=1.5)), ("y ~ x", world(correct=0.7, n=5))):
        options = {"area": "area", "census": in_regions(census)}
        own = {"surveys": {"z": readings}} if "z" in formula else {"correct_link": 0.7}
        with warnings.catch_warnings(action="ignore", category=sae.FitWarning):  # The regions do not differ.
            models = (sae.NestedError(formula, sample, parent=parent, **options, **own) for parent in (None, "region"))
            fits = [model.fit("reml") for model in models]
        papers, working = (fit.shrinkage()["estimate"].mean() for fit in fits)
        assert working == pytest.approx(papers, rel=0.25)
        papers, working = (fit.check().loc["chi-square", "statistic"] for fit in fits)
        assert working == pytest.approx(papers, rel=0.25)


def test_false_links_are_not_taken_for_overdispersed_counts():
    sample, census, _ = world("poisson", 0.8)

    def dispersion(correct):
        fit = linked(sample, census, correct, family="poisson").fit("ml", mse=None)
        return (fit.table("units")["residual"] ** 2).mean()

    assert dispersion(0.8) == pytest.approx(1, abs=0.2)
    assert dispersion(1) > 1.8


def test_bayesian_checks_know_that_a_false_link_bounds_a_records_chance():
    rng = np.random.default_rng(0)
    sample, census, _ = world(areas=15)
    owners_x = sample["x"].where(rng.random(len(sample)) < 0.6, rng.normal(size=len(sample)))
    sample["y"] = rng.binomial(1, special.expit(4 * owners_x))
    fit = linked(sample, census, 0.6, family="binomial").fit(seed=1, draws=100, chains=2)

    # However large x is, the chance is λ + (1 − λ) / 2. A fit that trusts the links goes on towards 1.
    assert fit.table("units")["fitted"][sample["x"].to_numpy() > 1.8].mean() == pytest.approx(0.8, abs=0.05)


def test_imputation_weighs_its_error_by_slopes_that_false_links_have_not_flattened():
    sample, census, _ = world(correct=0.7, areas=60, n=30)
    census["x"] = census["x"].mask(np.random.default_rng(1).random(len(census)) < 0.4)
    sample["x"] = census["x"]
    fit = linked(sample, census, 0.7, missing_covariates="impute").fit("reml", mse=None)
    assert fit.parameters().loc["unit_variance", "estimate"] == pytest.approx(1, abs=0.35)
