"""False links and other surveys: their bootstrap, standard errors, checks, inputs and PyMC variables."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import special

import bayessae as sae
from bayessae.engines.unit.likelihood import PlugInFit
from bayessae.unit.general.bootstrap import Bootstrap
from bayessae.unit.general.corrections import corrected

pytestmark = pytest.mark.filterwarnings("ignore:.*(R-hat|effective draws):bayessae.FitWarning")


def world(family="normal", correct=1.0, areas=30, size=60, n=20, z_slope=0.0, seed=0):
    """Return a linked sample, its census, and four readings of z in each area."""
    rng = np.random.default_rng(seed)
    area = np.repeat(np.arange(areas), size)
    x, z = rng.normal(size=len(area)), rng.normal(size=areas)
    linear = x + (rng.normal(0, 0.5, areas) + z_slope * z)[area]
    if family == "normal":
        y = rng.normal(linear + x)
    elif family == "poisson":
        y = rng.poisson(np.exp(1 + linear))
    else:
        y = rng.binomial(1, special.expit(linear)) * rng.gamma(3, np.exp(linear / 2) / 3)
    false = rng.random(len(area)) > correct
    for code in range(areas):
        rows = np.flatnonzero(false & (area == code))
        y[rows] = np.roll(y[rows], 1)
    census = pd.DataFrame({"area": area, "x": x})
    sample = census.assign(y=y).groupby("area").sample(n, random_state=seed)
    readings = pd.DataFrame({"area": np.repeat(np.arange(areas), 4), "z": rng.normal(np.repeat(z, 4), 1.2)})
    return sample, census, readings


def surveyed(sample, census, readings, **options):
    return sae.NestedError("y ~ x + z", sample, area="area", census=census, surveys={"z": readings}, **options)


def linked(sample, census, correct, **options):
    return sae.NestedError("y ~ x", sample, area="area", census=census, correct_link=correct, **options)


def bootstrap_of(model):
    working = corrected(model._data, restricted=False)
    return Bootstrap(PlugInFit(working.hierarchy, restricted=False), working.links)


def test_a_replicates_outcomes_are_falsely_linked():
    sample, census, _ = world(correct=0.7, areas=60)
    bootstrap = bootstrap_of(linked(sample, census, 0.7))
    hierarchy = bootstrap.draw(np.random.default_rng(0)).refit.hierarchy
    (outcome,) = hierarchy.outcomes
    records = pd.DataFrame({"x": bootstrap.links.plain.x[:, 1], "y": outcome.y / outcome.size})
    within = records - records.groupby(hierarchy.cells).transform("mean")
    residuals = within["y"] - np.polyval(np.polyfit(within["x"], within["y"], 1), within["x"])

    # Normal errors of the working model's variances have an excess kurtosis of 0.2, and false links one of 1.5.
    assert residuals.kurt() > 0.8


@pytest.mark.parametrize("n", [10, 45])
def test_the_bootstrap_of_linked_means_agrees_with_the_analytic_mse(n):
    model = surveyed(*world(correct=0.7, n=n, z_slope=0.3), correct_link=0.7)
    drawn = model.fit("reml", mse="bootstrap", replicates=20, seed=1).estimates()["se"]
    assert np.mean((drawn / model.fit("reml").estimates()["se"]) ** 2) == pytest.approx(1, abs=0.2)


def test_replicates_of_two_linked_parts_are_centred_on_the_fit():
    sample, census, _ = world("zero_inflated", 0.6, areas=60)
    bootstrap = bootstrap_of(linked(sample, census, 0.6, family="zero_inflated"))
    slopes = [bootstrap.draw(np.random.default_rng(k)).refit.sample["coefficients"][0, 1::2] for k in range(4)]
    assert np.mean(slopes, axis=0) == pytest.approx(bootstrap.fit.sample["coefficients"][0, 1::2], rel=0.2)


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


def test_an_unread_covariate_moves_both_parts_of_an_unsampled_area():
    sample, census, readings = world("zero_inflated", z_slope=2, areas=40)
    model = surveyed(sample[sample["area"] > 0], census, readings, family="zero_inflated")
    fit = bootstrap_of(model).fit
    amount, nonzero = (fit.draws[f"scaled_units_{k}"] for k in (0, 1))
    effects = [units[:, 0] + fit.hierarchy.unread.of_areas(units)[:, 0] for units in (amount, nonzero)]

    # Var(z | readings) is 0.26, so the parts' effects have the variances 0.33 and 1.3, and the covariance 0.53.
    assert np.corrcoef(effects)[0, 1] == pytest.approx(0.8, abs=0.25)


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


def test_outlying_areas_effects_leave_out_the_true_covariates_in_every_draw():
    sample, census, readings = world(areas=150, size=10, n=4, z_slope=2)
    fit = surveyed(sample, census, readings, errors="mixture").fit(seed=1, draws=120, chains=4)

    # Var v = Var E(v | y) + E Var(v | y), and hardly any area is an outlier.
    areas = fit.table("areas")
    total = (areas["effect"] ** 2 + areas["se"] ** 2).mean()
    assert total < 1.6 * fit.parameters().loc["area_variance", "estimate"]


@pytest.mark.parametrize("wild", [99, -999, 431.7])
def test_a_wild_reading_warns(wild):
    sample, census, readings = world()
    readings.loc[9, "z"] = wild
    with pytest.warns(sae.FitWarning):
        fit = surveyed(sample, census, readings).fit("reml", mse=None)
    assert f"has {wild} in row 9, of area 2, far from its other values" in " ".join(fit.summary().split())
    assert "far from" not in " ".join(surveyed(sample, census, readings.drop(9)).fit("reml", mse=None).warnings)


def test_a_column_that_a_survey_replaces_is_noted():
    sample, census, readings = world(z_slope=1)

    def poverty(census):
        options = {"area": "area", "census": census, "surveys": {"z": readings}, "line": 1.0}
        return sae.PovertyMap("w ~ x + z", sample.assign(w=np.exp(sample["y"])), **options)

    for make in (lambda census: surveyed(sample, census, readings), poverty):
        noted, clean = (make(own).fit("reml", mse=None).summary() for own in (census.assign(z=1.0), census))
        assert "that column of census is not used" in " ".join(noted.split())
        assert "is not used" not in " ".join(clean.split())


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


def test_build_names_the_unread_term_and_the_standardised_effects():
    import pymc as pm

    sample, census, readings = world(areas=8, n=5, z_slope=1)
    sample = sample[sample["area"] > 0]
    built = surveyed(sample, census, readings, correct_link=0.9).build()
    dims = {name: built.named_vars_to_dims.get(name) for name in ("y", "own_term", "recentred_effect", "scaled_effect")}
    by_area = ("sampled_area",)
    assert dims == {"y": ("record",), "own_term": None, "recentred_effect": by_area, "scaled_effect": by_area}

    names = ["own_term", "scaled_true_covariates", "coefficients", "effect", "recentred_effect"]
    names += ["area_variance", "unit_variance"]
    drawn = pm.draw([built[name] for name in names], random_seed=0, mode="FAST_COMPILE")
    term, true, coefficients, effect, recentred, area_variance, unit_variance = drawn
    unread = built["covariate_unit"].get_value() * (true - built["readings"].get_value())[0]
    assert term == pytest.approx(coefficients[2] * unread)

    means = sample.groupby("area").mean().assign(z=readings.groupby("area")["z"].mean())
    residual = means["y"] - coefficients[0] - means[["x", "z"]] @ coefficients[1:]
    shrinkage = unit_variance / (unit_variance + 5 * area_variance)
    expected = (effect - (1 - shrinkage) * residual) / np.sqrt(area_variance * shrinkage)
    assert recentred == pytest.approx(expected.to_numpy())
