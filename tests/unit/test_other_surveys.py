"""The nested error model with covariates from other surveys."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayessae as sae
from bayessae.numerics.estimating_equations import Estimate
from bayessae.unit.classical.calibrated_eb import CalibratedPredictor
from bayessae.unit.inputs.calibration import condition_on_readings
from bayessae.unit.inputs.unknown_shares import estimate_share
from tests.support import simulations as s
from tests.support.common import doubts_allowed, log_density

SIZES = np.array([1, 5, 1, 2, 4, 3, 1, 3, 2, 3, 2, 1])


def simulate(n, times=1, error=5.0, seed=0):
    rng = np.random.default_rng(seed)
    x, area, read = (
        rng.normal(194, 52, (2, len(n))),
        np.repeat(np.arange(len(n)), n),
        np.repeat(np.arange(len(n)), times * n),
    )
    sample = pd.DataFrame({"area": area, "w": rng.normal(1, 1, len(area)), "smokes": rng.random(len(area)) < 0.3})
    sample["y"] = sample["w"] + (2 * x.sum(axis=0) + rng.normal(0, 4, len(n)))[area] + rng.normal(100, 10, len(area))
    surveys = {f"x{k}": pd.DataFrame({"area": read, f"x{k}": rng.normal(x[k, read], error)}) for k in range(2)}
    return sample, surveys, pd.DataFrame({"area": range(len(n)), "w": 1.0, "size": 100}), x


def model_of(sample, surveys, population, formula="y ~ w + x0 + x1", **options):
    return sae.MeasurementErrorNestedError(
        formula, sample, area="area", surveys=surveys, population=population, **options
    )


@pytest.mark.parametrize(
    ("times", "printed"), [(1, [68.17, 34.90, 23.74, 18.12, 14.73]), (3, [45.19, 24.82, 17.80, 14.16, 11.89])]
)
def test_best_predictor_has_the_mspe_of_table_1(times, printed):
    spec = model_of(*simulate(SIZES, times)[:3])._data
    data = spec.surveys.with_units(spec.normal)
    units, square = data.units, data.readings.scale**2
    calibration = condition_on_readings(data, np.zeros((2, 12)), np.diag(2737 / square), 25 / square)
    truth = Estimate(
        np.linalg.solve(units.to_terms, [100, 0.1, 2, 2] - units.offset), np.array([16, 100]) / units.scale**2
    )
    mspe = units.scale**2 * CalibratedPredictor(data, calibration, truth).solution.g1
    np.testing.assert_allclose(mspe, np.array(printed)[SIZES - 1], atol=0.005)


def test_without_error_it_is_the_plain_model():
    sample, surveys, population, x = simulate(np.tile(SIZES, 3), error=1e-5)
    plain = sae.NestedError(
        "y ~ w + x0 + x1", sample, area="area", population=population.assign(x0=x[0], x1=x[1]), size="size"
    )
    model = model_of(sample, surveys, population, size="size")
    np.testing.assert_allclose(
        model.fit("reml").estimates()["estimate"], plain.fit("reml").estimates()["estimate"], atol=1e-3
    )
    hb, exact = model.fit(seed=1), plain.fit().estimates()
    error = exact["se"] / np.sqrt(hb._estimation.posterior.convergence.effective_draws)
    np.testing.assert_array_less(abs(hb.estimates()["estimate"] - exact["estimate"]), 4 * error)


@pytest.mark.parametrize("method", ["moment", "reml"])
def test_estimates_are_consistent_where_the_naive_slopes_are_not(method):
    sample, surveys, population, _ = simulate(np.tile(SIZES, 150), error=40)
    with doubts_allowed():
        table = model_of(sample, surveys, population).fit(method, replicates=30).parameters()
    truth = {
        "w": 1,
        "x0": 2,
        "x1": 2,
        "unit_variance": 100,
        "covariate_variance[x0]": 52**2,
        "reading_variance[x1]": 1600,
    }
    table = table.loc[list(truth)]
    np.testing.assert_array_less(abs(table["estimate"] - list(truth.values())), 4 * table["se"])
    assert table.loc["x0", "se"] < 0.06  # The naive slope is 1.5.


def test_built_model_has_the_joint_likelihood_with_an_area_missing_from_a_survey():
    sample, surveys, population, _ = simulate(SIZES, 2, error=20)
    surveys["x1"] = surveys["x1"].query("area != 4")
    model = model_of(sample, surveys, population)
    names = ["coefficients", "area_variance", "unit_variance", "reading_variance"]
    names += ["scaled_covariate_coefficients", "scaled_covariate_factor", "theta_mean", "theta_sd"]
    names += ["effect", "scaled_true_covariates", "scaled_covariate_noise"]
    values, terms = log_density(model.build(), names)
    beta, area, unit, error, centre, factor, mean, sd, effect, true, noise = values
    readings = model._data.surveys.readings
    mu, root = readings.trend[:, 0] + readings.scale * centre[:, 0], readings.scale[:, None] * factor
    true = readings.trend + readings.scale[:, None] * true

    regression = beta[0] + beta[1] * sample["w"] + (beta[2:] @ true + effect)[sample["area"]]
    assert terms["y"].sum() == pytest.approx(stats.norm.logpdf(sample["y"], regression, np.sqrt(unit)).sum())

    of_readings = 0
    for i, own in sample.groupby("area"):
        values = [table.query("area == @i")[name] for name, table in surveys.items()]
        seen = [k for k in range(2) if len(values[k])]
        loadings = np.vstack([beta[2:], beta[2:], np.eye(2)[seen]])  # θ, the sample mean, the readings
        covariance = loadings @ root @ root.T @ loadings.T + np.diag(
            [0, unit / len(own), *(error[k] / len(values[k]) for k in seen)]
        )
        covariance[:2, :2] += area
        expected = loadings @ mu + np.pad(beta[0] + beta[1] * np.array([1, own["w"].mean()]), (0, len(seen)))
        observed = np.array([own["y"].mean(), *(values[k].mean() for k in seen)])
        gain = np.linalg.solve(covariance[1:, 1:], covariance[0, 1:])
        assert mean[i] == pytest.approx(expected[0] + gain @ (observed - expected[1:]))
        assert sd[i] ** 2 == pytest.approx(covariance[0, 0] - gain @ covariance[0, 1:])
        of_readings += stats.multivariate_normal(expected[2:], covariance[2:, 2:]).logpdf(observed[1:])

        # The true covariates are their distribution given the readings, at standard normal noise.
        with_readings = (root @ root.T)[:, seen]
        gain = with_readings @ np.linalg.inv(covariance[2:, 2:])
        gap = true[:, i] - mu - gain @ (observed[1:] - expected[2:])
        distance = gap @ np.linalg.solve(root @ root.T - gain @ with_readings.T, gap)
        assert distance == pytest.approx(noise[:, i] @ noise[:, i])
    jacobian = -np.log(readings.scale) @ readings.seen.sum(axis=1)
    assert terms["scaled_reading_0"].sum() + terms["scaled_reading_1"].sum() + jacobian == pytest.approx(of_readings)


@pytest.mark.parametrize("method", ["hb", "reml", "moment"])
def test_areas_missing_from_one_table_are_estimated_and_their_covariates_reported(method):
    sample, surveys, population, x = simulate(np.tile(SIZES, 4), 2)
    surveys["x1"] = surveys["x1"].query("area != 4")
    with doubts_allowed():
        fit = model_of(sample.query("area != 7"), surveys, population).fit(method, seed=1)
    table, covariates = fit.estimates(), fit.table("covariates").loc["x1"]
    np.testing.assert_array_less(abs(table["estimate"] - 101 - 2 * x.sum(axis=0)), 4 * np.hypot(table["se"], 4))
    assert np.isnan(covariates.loc[4, "reading"])
    np.testing.assert_array_less(abs(covariates["estimate"] - x[1]), 4 * covariates["se"])
    assert len(fit.plot("covariates").axes) == 2


def test_unknown_share_is_the_beta_binomial_estimate():
    rng = np.random.default_rng(0)
    n, chance = rng.integers(2, 12, 4000), rng.beta(1.5, 3.5, 4000)
    ones = rng.binomial(n, chance)
    share = estimate_share("w", ones, n, np.full(4000, 30))
    alpha, pairs = ones.sum() / n.sum(), n @ (n - 1)
    a = pairs * alpha * (1 - alpha) / (ones @ ones - pairs * alpha**2 - n.sum() * alpha) - 1
    np.testing.assert_allclose(share.mean, (ones + (30 - n) * (ones + a * alpha) / (n + a)) / 30)
    squares = (share.mean - (ones + rng.binomial(30 - n, chance)) / 30) ** 2
    assert share.variance.mean() == pytest.approx(squares.mean(), abs=4 * stats.sem(squares))


def test_unknown_share_widens_the_intervals_and_is_named():
    sample, surveys, population, _ = simulate(np.tile(SIZES, 4), 3)
    sample["y"] += 60 * sample["smokes"]
    formula = "y ~ smokes + x0 + x1"
    with doubts_allowed():
        unknown, known = (
            model_of(sample, surveys, p, formula).fit("reml") for p in (None, population.assign(smokes=0.3))
        )
    assert "smokes: not in the population" in unknown.summary()
    assert (unknown.estimates()["se"] > known.estimates()["se"]).all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t: t.groupby("area").head(1), "error of 'x0' cannot be estimated"),
        (lambda t: t.replace({"area": {3: 99}}), "areas of the survey of 'x0' are not in population: '99'"),
        (lambda t: t.assign(x0=t["x0"].mask(t.index == 2)), "'x0' of the survey of 'x0' is missing in row 2"),
    ],
)
def test_bad_survey_is_explained(change, message):
    sample, surveys, population, _ = simulate(SIZES)
    with pytest.raises(sae.InputError, match=message):
        model_of(sample, surveys | {"x0": change(surveys["x0"])}, population)


def test_error_free_covariate_may_correlate_with_the_surveyed_one():
    rng = np.random.default_rng(0)
    true, census = rng.normal(size=1000), s.units(rng, 1000)
    census = census.assign(x=census["x"] + true[census["area"]], y=census["y"] + 3 * true[census["area"]])
    survey = pd.DataFrame({"area": range(1000), "s": rng.normal(true, 0.5)})
    survey = pd.concat([survey, survey.assign(s=rng.normal(true, 0.5))])
    options = {"area": "area", "surveys": {"s": survey}, "population": census.groupby("area")[["x"]].mean()}
    fit = sae.MeasurementErrorNestedError("y ~ x + s", census[::10], **options).fit("reml", mse=None)
    assert fit.parameters()["estimate"]["x"] == pytest.approx(1, abs=0.06)  # three standard errors


@pytest.mark.parametrize("lasts", [True, False])
@pytest.mark.filterwarnings("ignore::bayessae.FitWarning")
def test_a_covariate_from_another_survey_warns_if_it_lasts_over_periods(lasts):
    rng = np.random.default_rng(0)
    cells = pd.MultiIndex.from_product([range(40), range(3)], names=["area", "year"]).to_frame(index=False)
    true = rng.normal(size=40)[cells.area] if lasts else rng.normal(size=len(cells))
    rows = np.repeat(cells.index, 4)
    sample = cells.loc[rows].assign(y=true[rows] + rng.normal(size=len(rows))).reset_index(drop=True)
    survey = cells.loc[rows].assign(z=true[rows] + rng.normal(size=len(rows))).reset_index(drop=True)
    model = sae.NestedError(
        "y ~ z", sample, area="area", time="year", population=cells.assign(N=100), size="N", surveys={"z": survey}
    )
    assert any("much alike" in text for text in model.fit("reml").warnings) == lasts


def test_an_unknown_share_follows_the_survey_weights():
    """A fifth of the units own their homes, and are four times as likely to be sampled. So half of the sample does."""
    rng = np.random.default_rng(0)
    area = np.repeat(np.arange(60), 20)
    true = rng.normal(size=60)
    true -= true.mean()
    owns = rng.integers(2, size=len(area))
    y = 5 * owns + true[area] + rng.normal(0, 0.5, len(area))
    sample = pd.DataFrame({"area": area, "owns": owns, "y": y, "w": np.where(owns, 1, 4)})
    survey = pd.DataFrame({"area": area, "z": rng.normal(true[area])})
    population = pd.DataFrame({"area": range(60), "size": 10_000})
    options = {"population": population, "size": "size", "weights": "w", "surveys": {"z": survey}}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sae.FitWarning)  # The area variance is zero.
        fit = sae.NestedError("y ~ owns + z", sample, area="area", **options).fit("reml", mse=None)
    assert fit.estimates()["estimate"].mean() == pytest.approx(5 * 0.2, abs=0.2)  # four standard errors
