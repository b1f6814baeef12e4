"""Covariates whose errors are correlated with the direct estimate's or each other's, and areas without a reading."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, optimize, stats

import bayessae as sae
from bayessae.engines.area.exact import GaussianFit
from bayessae.engines.area.likelihood import AreaBlup
from bayessae.engines.area.points import ConditionalEffects, Space
from bayessae.engines.area.priors import resolve
from bayessae.validation.sampling_errors import read_errors
from bayessae.validation.thinning import thinning
from tests.support.common import log_density

CORRELATION = np.array([[1, 0.7, -0.3], [0.7, 1, 0.2], [-0.3, 0.2, 1]])  # of the errors of y, x and z
PAIRS = {("y", "x"): "yx", ("z", "y"): "yz", ("x", "z"): "xz"}
ERRORS = [["vy", "yx", "yz"], ["yx", "vx", "xz"], ["yz", "xz", "vz"]]


def same_survey(areas=30, seed=1, gaps=False):
    """Return estimates of y, x and z from one survey. With ``gaps``, some areas lack some of them."""
    rng = np.random.default_rng(seed)
    w = rng.normal(size=areas)
    x = 0.5 * w + rng.normal(size=areas)
    z = 0.3 * x + rng.normal(size=areas)
    group = np.arange(areas) % 6
    theta = 1 + w + 0.6 * x - 0.4 * z + rng.normal(0, 0.7, areas) + rng.normal(0, 0.7, 6)[group]
    sd = rng.uniform(0.5, 1, (areas, 3)) * [1.3, 0.7, 0.6]
    errors = sd * rng.multivariate_normal(np.zeros(3), CORRELATION, areas)
    data = pd.DataFrame(np.column_stack([theta, x, z]) + errors, columns=["y", "x", "z"])
    data = data.assign(area=np.arange(areas), w=w, g=group, theta=theta)
    for j, k in zip(*np.triu_indices(3), strict=True):
        data[ERRORS[j][k]] = CORRELATION[j, k] * sd[:, j] * sd[:, k]
    if gaps:
        data.loc[[0, 1], ["y", "vy", "yx", "yz"]] = np.nan
        data.loc[[1, 2, 3], ["x", "vx", "yx", "xz"]] = np.nan
        data.loc[[3, 4], ["z", "vz", "yz", "xz"]] = np.nan
    return data


def model_of(data, formula="y ~ w + x + z", covariance=PAIRS, model=sae.MeasurementErrorFayHerriot, **options):
    errors = {name: f"v{name}" for name in "xz" if name in formula}
    return model(formula, data, area="area", variance="vy", covariate_variance=errors, covariance=covariance, **options)


def error_matrices(data):
    return np.nan_to_num(np.array([[data[column] for column in row] for row in ERRORS]).transpose(2, 0, 1))


class Dense:
    """The joint normal of every area's (θ, x, z) and their estimates, written out in full."""

    def __init__(self, data, beta, area_variance, means, covariance, group_variance=0.0):
        mix = np.array([[1, *beta[2:]], [0, 1, 0], [0, 0, 1]])
        mean = (np.column_stack([beta[0] + beta[1] * data["w"], means]) @ mix.T).ravel()
        same_group = np.equal.outer(*[data["g"].to_numpy()] * 2)
        prior = np.kron(np.eye(len(data)), mix @ linalg.block_diag(area_variance, covariance) @ mix.T)
        prior += np.kron(same_group, np.diag([group_variance, 0, 0]))
        observed = data[["y", "x", "z"]].to_numpy().ravel()
        seen = ~np.isnan(observed)
        total = (prior + linalg.block_diag(*error_matrices(data)))[np.ix_(seen, seen)]
        residuals = (observed - mean)[seen]
        gain = np.zeros_like(prior)
        gain[:, seen] = np.linalg.solve(total, prior[seen]).T
        quadratic = residuals @ np.linalg.solve(total, residuals)
        self.log_likelihood = -(quadratic + np.linalg.slogdet(2 * np.pi * total).logabsdet) / 2
        self.mean = (mean + gain[:, seen] @ residuals).reshape(-1, 3)
        self.variance = np.diag(prior - gain @ prior).reshape(-1, 3)
        self.shrinkage = 1 - np.diag(gain)[::3]


def dense_at(data, spec, coefficients, values, gamma, factor):
    """Take the scaled parameters of a model to `Dense`."""
    readings = spec.linking.noisy.readings
    means = (readings.trend + readings.scale[:, None] * (gamma @ readings.basis.T)).T
    covariance = np.outer(readings.scale, readings.scale) * (factor @ factor.T)
    variances = {name: value[0] for name, value in spec.reported(values[None]).items()}
    beta = spec.cells.offset + spec.cells.to_terms @ coefficients
    return Dense(data, beta, variances["area_variance"], means, covariance, variances.get("g_variance", 0.0))


def test_maximum_likelihood_matches_a_dense_version():
    data = same_survey(24, gaps=True)
    design = np.column_stack([np.ones(len(data)), data["w"]])

    def dense(point):
        factor = np.array([[point[9], 0], [point[10], point[11]]])
        return Dense(data, point[:4], point[4] ** 2, design @ point[5:9].reshape(2, 2), factor @ factor.T)

    start = [1, 1, 0.6, -0.4, 1, 0, 0, 0.5, 0, 1, 0, 1]
    point = optimize.minimize(lambda point: -dense(point).log_likelihood, start).x
    expected = dense(point)
    fit = model_of(data).fit("ml", mse=None)
    np.testing.assert_allclose(fit.parameters()["estimate"], [*point[:4], point[4] ** 2], atol=1e-3)
    np.testing.assert_allclose(fit.estimates()["estimate"], expected.mean[:, 0], atol=1e-3)
    np.testing.assert_allclose(fit.estimates()["shrinkage"], expected.shrinkage, atol=1e-3)
    covariates = fit.table("covariates")
    np.testing.assert_allclose(covariates["estimate"], expected.mean[:, 1:].T.ravel(), atol=1e-3)
    np.testing.assert_allclose(covariates["se"] ** 2, expected.variance[:, 1:].T.ravel(), atol=1e-3)
    np.testing.assert_allclose(covariates["reading"], data[["x", "z"]].to_numpy().T.ravel())


def test_the_moment_fit_solves_its_equations():
    data = same_survey(60)
    fit = model_of(data, kind="functional").fit("moment", mse=None)
    *beta, area_variance = fit.parameters()["estimate"]
    x = np.column_stack([np.ones(len(data)), data[["w", "x", "z"]]])
    errors = error_matrices(data)
    contrast = np.array([1, -beta[2], -beta[3]])
    with_residual = errors @ contrast  # the covariances of each error with the residual
    noise = with_residual @ contrast
    residuals = data["y"].to_numpy() - x @ beta
    scores = x * residuals[:, None] - np.column_stack([np.zeros((len(data), 2)), with_residual[:, 1:]])
    np.testing.assert_allclose(scores.T @ (1 / (area_variance + noise)), 0, atol=1e-8)
    assert area_variance == pytest.approx((residuals**2 - noise).sum() / (len(data) - 4))
    expected = data["y"] - with_residual[:, 0] / (area_variance + noise) * residuals
    np.testing.assert_allclose(fit.estimates()["estimate"], expected)


@pytest.mark.parametrize("formula", ["y ~ w + x + z", "y ~ w + x + z + (1 | g)"])
def test_the_graph_and_the_exact_engine_match_a_dense_version(formula):
    data = same_survey(gaps=True)
    model = model_of(data, formula, model=sae.FayHerriot)
    spec, priors = resolve(model._spec, "default")
    names = ["scaled_coefficients", "scaled_parameters", "scaled_covariate_coefficients", "scaled_covariate_factor"]
    values, terms = log_density(model.build(), names)
    expected = dense_at(data, spec, *values)
    readings = spec.linking.noisy.readings
    of_data = sum(np.sum(terms[name]) for name in ("y", "scaled_reading_0", "scaled_reading_1"))
    log_jacobian = -np.log(readings.scale) @ readings.seen.sum(axis=1)
    assert of_data + log_jacobian == pytest.approx(expected.log_likelihood)

    space = Space.of(spec, priors, pin_all=True)
    sample = {name: value[None] for name, value in zip(names, values, strict=True)}
    given = ConditionalEffects(space, sample, *spec.observation.pseudo_observations(spec.cells, sample))
    mean, variance = given.moments()
    np.testing.assert_allclose(spec.cells.centre + spec.cells.scale * mean[0], expected.mean[:, 0], atol=1e-7)
    np.testing.assert_allclose(spec.cells.scale**2 * variance[0], expected.variance[:, 0], atol=1e-7)
    np.testing.assert_allclose(given.joint.shrinkage[0], expected.shrinkage, atol=1e-7)

    # Between two points that differ in the covariates' regression, only its normal prior and the likelihood change.
    points = np.tile(space.start, (2, 1))
    points[1, -7:-3] = [0.3, -0.2, 0.1, 0.4]
    at_points = space.sample_at(points)
    first, second = (dense_at(data, spec, *(at_points[name][k] for name in names)) for k in range(2))
    change = second.log_likelihood - first.log_likelihood + np.diff(stats.norm.logpdf(points[:, -7:-3], 0, 5).sum(1))
    np.testing.assert_allclose(np.diff(GaussianFit(space).log_density(points)), change)


@pytest.mark.parametrize("formula", ["y ~ w + x + z", "y ~ w + x + z + (1 | g)"])
def test_the_posterior_averages_the_dense_version_over_its_draws(formula):
    data = same_survey(gaps=True)
    fit = model_of(data, formula, model=sae.FayHerriot).fit(seed=1, draws=100, progress=False)
    posterior = fit._estimation.posterior
    names = ["scaled_coefficients", "scaled_parameters", "scaled_covariate_coefficients", "scaled_covariate_factor"]
    by_draw = [dense_at(data, posterior.spec, *row) for row in zip(*map(posterior.sample.get, names), strict=True)]
    drawn = posterior.recover(posterior.sample, np.random.default_rng(1))
    np.testing.assert_allclose(drawn["shrinkage"], [dense.shrinkage for dense in by_draw], atol=1e-7)
    scores = np.array(
        [(row - d.mean[:, 0]) / d.variance[:, 0] ** 0.5 for row, d in zip(drawn["theta"], by_draw, strict=True)]
    )
    assert np.abs(scores.mean(axis=0)).max() < 4 / np.sqrt(len(scores))  # 4 standard errors
    assert np.abs(scores.var(axis=0) - 1).max() < 4 * np.sqrt(2 / len(scores))
    expected = np.mean([dense.mean[:, 1:] for dense in by_draw], axis=0)
    np.testing.assert_allclose(fit.table("covariates")["estimate"], expected.T.ravel(), atol=1e-7)


def test_the_bootstrap_draws_from_the_fitted_model():
    spec = model_of(same_survey(300))._spec.for_method(by_likelihood=True)
    blup = AreaBlup(spec, restricted=True)
    rng = np.random.default_rng(1)
    replicates = [blup.replicate(rng) for _ in range(5)]
    squares = np.array([(each.estimate - each.truth) ** 2 / blup.g1 for each in replicates])
    assert abs(squares.mean() - 1) < 4 * np.sqrt(2 / squares.size)  # 4 standard errors


@pytest.mark.parametrize("method", ["hb", "reml", "ml", "moment"])
def test_covariances_of_zero_change_nothing(method):
    data = same_survey().assign(yx=0.0)
    options = {"seed": 1, "draws": 100} if method == "hb" else {"mse": None}
    plain, zero = (model_of(data, "y ~ x", pairs).fit(method, **options) for pairs in (None, {"y": {"x": "yx"}}))
    pd.testing.assert_frame_equal(plain.estimates(), zero.estimates())


def test_intervals_cover_with_and_without_readings():
    data = same_survey(2000)
    unread = data["area"] % 2 == 0
    data.loc[unread, "x"] = np.nan
    table = model_of(data).fit("reml").estimates()
    covered = (table["lower"] < data["theta"].to_numpy()) & (data["theta"].to_numpy() < table["upper"])
    for rows in (unread.to_numpy(), ~unread.to_numpy()):
        assert abs(covered[rows].mean() - 0.95) < 3 * np.sqrt(0.95 * 0.05 / rows.sum())  # 3 standard errors


def test_validate_splits_the_covariates_along_with_the_outcome():
    data = same_survey(1500).sample(frac=1, random_state=1)
    errors = read_errors([model_of(data)], pilot=None)
    splitting = thinning([model_of(data)], pilot=None)
    split = next(splitting.round(np.random.default_rng(1)))
    left = split.without(model_of(data))
    noisy = left._spec.linking.noisy
    np.testing.assert_allclose(noisy.error_correlation, errors.readings.correlation)
    np.testing.assert_allclose(noisy.readings.scale[:, None] ** 2 * noisy.errors, 1.25 * errors.readings.variance)

    # What the split adds to the estimates has a quarter of their errors' covariance.
    added = (left._arguments["data"][["y", "x", "z"]] - data[["y", "x", "z"]]).to_numpy()
    scores = 2 * added / np.sqrt(data[["vy", "vx", "vz"]].to_numpy())
    standard_errors = np.sqrt((1 + CORRELATION**2) / len(data))
    assert (np.abs(scores.T @ scores / len(data) - CORRELATION) < 4 * standard_errors).all()


@pytest.mark.filterwarnings("ignore:The .* variance is estimated at zero")
def test_covariances_of_two_covariates_serve_other_models():
    data = same_survey(60, gaps=True).assign(n=20, t=np.arange(60) % 2)
    data["share"] = np.round(20 * stats.norm.cdf(data["y"] / 4)) / 20
    errors = {"covariate_variance": {"x": "vx", "z": "vz"}, "covariance": {("x", "z"): "xz"}}
    periods = data.assign(area=data["area"] // 2)
    models = [
        sae.AreaProportion("share ~ w + x + z", data, area="area", n="n", **errors),
        sae.FayHerriot("y ~ w + x + z", periods, area="area", variance="vy", time="t", **errors),
    ]
    expected = model_of(data, covariance=errors["covariance"])._spec.linking.noisy.calibrated.true
    for model in models:
        np.testing.assert_allclose(model._spec.linking.noisy.calibrated.true.mean, expected.mean, atol=1e-4)
        assert np.isfinite(model.fit("ml").estimates()["se"]).all()


def test_a_transform_keeps_the_correlations():
    data = same_survey()
    amount = np.exp(data["y"])
    amounts = data.assign(y=amount, vy=data["vy"] * amount**2, yx=data["yx"] * amount, yz=data["yz"] * amount)
    logged = model_of(amounts, model=sae.FayHerriot, transform="log").fit("reml").parameters()
    np.testing.assert_allclose(logged["estimate"], model_of(data).fit("reml").parameters()["estimate"], rtol=1e-4)


def test_singular_matrices_are_taken_and_impossible_ones_refused():
    data = same_survey()
    data.loc[:2, "yx"] = np.sqrt(data["vy"] * data["vx"]).round(5)
    data.loc[3, ["vx", "yx"]] = 0
    pairs = {("y", "x"): "yx"}
    assert (model_of(data, "y ~ w + x", pairs).fit("reml").estimates()["se"] > 0).all()
    data.loc[2, "yx"] *= 1.1
    data.loc[3, "yx"] = 0.1
    with pytest.raises(sae.InputError, match="too large for the variances in areas 2, 3"):
        model_of(data, "y ~ w + x", pairs)


def test_many_singular_matrices_warn():
    data = same_survey()
    data.loc[:9, "yx"] = np.sqrt(data["vy"] * data["vx"])
    with pytest.warns(sae.FitWarning, match="In 10 areas .* perfectly correlated"):
        model_of(data, "y ~ w + x", {("y", "x"): "yx"}).fit("reml")


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"yx": np.nan}, {}, "'yx' .* is missing"),
        ({}, {"covariance": {("y", "w"): "yx"}}, r"unlike \('y', 'w'\)"),
        ({}, {"covariance": {("y", "x"): "yx", ("x", "y"): "yx"}}, "another pair"),
        ({"n": 10}, {"model": sae.SmoothedFayHerriot, "n": "n"}, "smooths the variances"),
        ({"area": np.arange(30) // 3, "t": np.arange(30) % 3}, {"model": sae.FayHerriot, "time": "t"}, "one period"),
        ({"x": [np.nan, *range(29)]}, {"kind": "functional"}, "'x' .* missing in area 0.* nothing is assumed"),
        ({"x": [1, 2] + [np.nan] * 28}, {}, "at least 3 areas"),
    ],
)
def test_refusals(change, options, message):
    with pytest.raises(sae.InputError, match=message):
        model_of(same_survey().assign(**change), **options)


def test_a_reading_that_serves_all_periods_is_missing_in_all_or_none():
    first = same_survey().assign(t=0)
    first.loc[0, "x"] = np.nan
    second = first.assign(t=1, y=first["y"] + np.random.default_rng(1).normal(0, 2, len(first)))
    data = pd.concat([first, second], ignore_index=True)
    options = {"formula": "y ~ w + x", "covariance": None, "model": sae.FayHerriot, "time": "t"}
    noisy = model_of(data, **options)._spec.linking.noisy
    assert noisy.by_area
    assert noisy.readings.seen.tolist() == [[False] + [True] * 29]
    data.loc[1, "x"] = np.nan
    with pytest.raises(sae.InputError, match="repeat the area's reading"):
        model_of(data, **options)


def test_moments_need_every_reading():
    with pytest.raises(sae.InputError, match="Under method 'moment'"):
        model_of(same_survey(gaps=True)).fit("moment")


@pytest.mark.parametrize(("kind", "method"), [("structural", "reml"), ("functional", "moment")])
def test_the_plug_in_shrinkage_is_that_of_the_same_model(kind, method):
    model = model_of(same_survey(), "y ~ x", {("y", "x"): "yx"}, kind=kind)
    plug_in = model.fit(seed=1, draws=100).shrinkage()["plug_in"]
    np.testing.assert_allclose(plug_in, model.fit(method, mse=None).estimates()["shrinkage"])


@pytest.mark.parametrize(
    ("method", "options"), [("reml", {}), ("reml", {"mse": "bootstrap", "replicates": 20}), ("ml", {"replicates": 20})]
)
@pytest.mark.filterwarnings("ignore:The area variance is estimated at zero")
def test_an_aggregate_has_the_error_of_the_covariates_regression(method, options):
    """With equal variances the mean prediction is the mean of y, whose error has the variance D / m."""
    rng = np.random.default_rng(0)
    x = rng.normal(0, 1.5, 100)
    errors = rng.multivariate_normal([0, 0], [[4, 3.8], [3.8, 4]], 100)
    data = pd.DataFrame({"area": range(100), "y": x + rng.normal(0, 0.7, 100) + errors[:, 0], "x": x + errors[:, 1]})
    model = model_of(data.assign(vy=4.0, vx=4.0, yx=3.8, N=1.0), "y ~ x", {("y", "x"): "yx"})
    fit = model.fit(method, seed=1, progress=False, **options)
    # An SD from 20 replicates has a relative standard error of 1 / √40. The tolerance is two of those.
    tolerance = 2 / 40**0.5 if options else 0.1
    assert fit.aggregate(weights="N")["se"].item() == pytest.approx(0.2, rel=tolerance)


@pytest.mark.parametrize(("spread", "gaps", "warns"), [(3, True, True), (0, True, False), (3, False, False)])
@pytest.mark.filterwarnings("ignore::bayessae.errors.FitWarning")
def test_missing_readings_of_a_clustered_covariate_warn(spread, gaps, warns):
    data = same_survey(60)
    data["x"] += spread * (data["g"] % 3)
    data["x"] = data["x"].mask(gaps & (data["g"] == 0))
    fit = model_of(data, "y ~ w + x + (1 | g)", None).fit("reml", mse=None)
    assert any("missing ones" in warning for warning in fit.warnings) == warns


def test_plots_show_negative_weights_and_count_missing_readings():
    data = same_survey(gaps=True)
    data = data.assign(vx=data["vx"] / 4, yx=data["yx"] * 0.7)
    data["y"] = 1 + data["w"] + 4 * data["x"] + (data["y"] - data["theta"])
    fit = model_of(data.assign(vy=data["vy"] / 4, yx=data["yx"] / 2), "y ~ w + x", {("y", "x"): "yx"}).fit("reml")
    assert fit.plot("shrinkage").axes[0].get_ylim()[0] < fit.shrinkage()["estimate"].min() < -0.03
    assert "3 of 30 without a reading" in fit.plot("covariates").axes[0].get_title()
