"""Covariates from other surveys beside two parts or outliers: their errors, warnings and PyMC variables."""

import numpy as np
import pytest

import bayessae as sae
from tests.support.linked_world import bootstrap_of, surveyed, world

pytestmark = pytest.mark.filterwarnings("ignore:.*(R-hat|effective draws):bayessae.FitWarning")


def test_an_unread_covariate_moves_both_parts_of_an_unsampled_area():
    sample, census, readings = world("zero_inflated", z_slope=2, areas=40)
    model = surveyed(sample[sample["area"] > 0], census, readings, family="zero_inflated")
    fit = bootstrap_of(model).fit
    amount, nonzero = (fit.draws[f"scaled_units_{k}"] for k in (0, 1))
    effects = [units[:, 0] + fit.hierarchy.calibration_residual.of_areas(units)[:, 0] for units in (amount, nonzero)]

    # Var(z | readings) is 0.26, so the parts' effects have the variances 0.33 and 1.3, and the covariance 0.53.
    assert np.corrcoef(effects)[0, 1] == pytest.approx(0.8, abs=0.25)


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
