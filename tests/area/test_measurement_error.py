"""Area-level covariates that are measured with error, against R and against dense algebra."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import bayessae as sae
from tests.support.common import (
    assert_matches,
    assert_same_posterior,
    external,
    log_density,
    reference,
    simple_model,
    simulate_areas,
)


def noisy_areas(areas=40):
    data, rng = simulate_areas(areas), np.random.default_rng(7)
    data["w"], data["c"], data["e"] = data["x"] + rng.normal(size=areas), *rng.uniform(0, 0.4, (2, areas))
    data["z"] = 0.5 * data["x"] + rng.normal(0, np.sqrt(1 + data["e"]))
    return data.assign(x=rng.normal(data["x"], np.sqrt(data["c"])))


def model_of(data, formula="y ~ x", errors=(("x", "c"),), **options):
    return sae.MeasurementErrorFayHerriot(
        formula, data, area="area", variance="variance", covariate_variance=dict(errors), **options
    )


@pytest.mark.parametrize(
    ("name", "variant", "file", "formula", "columns"),
    [
        ("dataME", "saeME", "saeME_dataME", "y ~ x.hat", ("vardir", {"x.hat": "var.x"})),
        (
            "datamix",
            "saeME",
            "saeME_datamix",
            "y ~ x.hat1 + x.hat2 + x3 + x4",
            ("vardir", {"x.hat1": "var.x1", "x.hat2": "var.x2"}),
        ),
        ("bmi", "emdi", "bmi", "y ~ x", ("mse_y", {"x": "mse_x"})),
    ],
)
def test_ybarra_lohr_matches_r(name, variant, file, formula, columns):
    data, expected = external(file), reference(f"yl_{name}", variant)
    data = data.assign(area=data.index + 1, variance=data[columns[0]])
    fit = model_of(data, formula, columns[1], kind="functional").fit("moment")
    np.testing.assert_allclose(fit.parameters()["estimate"], [*expected["beta"], expected["A"]], rtol=1e-8)
    table = fit.estimates()
    assert_matches(table["estimate"], expected["eblup"], 1e-8)
    assert_matches(1 - table["shrinkage"], expected["gamma"], 1e-8)
    assert_matches(table["se"] ** 2, expected["mse_jackknife"], 1e-8)


def joint(data, beta, a, means, covariance):
    """Return each area's mean and covariance of (θ, true x, true z, y, x, z), for y ~ w + x + z."""
    mix = np.array([[1, *beta[2:]], [0, 1, 0], [0, 0, 1]])
    inner = mix @ np.block([[a, np.zeros((1, 2))], [np.zeros((2, 1)), covariance]]) @ mix.T
    for row, mean in zip(data.itertuples(), means, strict=True):
        centre = mix @ [beta[0] + beta[1] * row.w, *mean]
        yield np.tile(centre, 2), np.tile(inner, (2, 2)) + np.diag([0, 0, 0, row.variance, row.c, row.e])


def test_structural_ml_matches_a_dense_version():
    data = noisy_areas(25)
    observed = data[["y", "x", "z"]].to_numpy()

    def parts(p):
        factor = np.array([[p[9], 0], [p[10], p[11]]])
        return joint(data, p[:4], p[4] ** 2, p[5:7] + np.outer(data["w"], p[7:9]), factor @ factor.T)

    def loss(p):
        gaps = [(v - mean[3:], cov[3:, 3:]) for v, (mean, cov) in zip(observed, parts(p), strict=True)]
        return sum(gap @ np.linalg.solve(cov, gap) + np.linalg.slogdet(cov)[1] for gap, cov in gaps)

    best = optimize.minimize(loss, [1, 0, 2, 0, 1, 0, 0, 0.5, 0, 1, 0, 1], jac="3-point", tol=1e-7).x
    expected = [
        m[:3] + c[:3, 3:] @ np.linalg.solve(c[3:, 3:], v - m[3:])
        for v, (m, c) in zip(observed, parts(best), strict=True)
    ]
    fit = model_of(data, "y ~ w + x + z", {"z": "e", "x": "c"}).fit("ml", mse=None)
    np.testing.assert_allclose(fit.parameters()["estimate"], [*best[:4], best[4] ** 2], atol=1e-4)
    true = fit.table("covariates")["estimate"]
    np.testing.assert_allclose(np.transpose([fit.estimates()["estimate"], true["x"], true["z"]]), expected, atol=1e-4)
    assert len(fit.plot("covariates").axes) == 2


def test_built_model_has_the_joint_likelihood():
    data = noisy_areas(25)
    model = model_of(data, "y ~ w + x + z", {"x": "c", "z": "e"})
    names = ["coefficients", "area_variance", "scaled_covariate_coefficients", "scaled_covariate_factor"]
    (beta, a, gamma, factor), terms = log_density(model.build(), names)
    readings = model._data.linking.noisy.readings
    means, factor = readings.trend.T + readings.scale * (readings.basis @ gamma.T), readings.scale[:, None] * factor
    parts = zip(data[["y", "x", "z"]].to_numpy(), joint(data, beta, a, means, factor @ factor.T), strict=True)
    expected = [stats.multivariate_normal.logpdf(v, mean[3:], cov[3:, 3:]) for v, (mean, cov) in parts]
    total = terms["y"] + terms["scaled_reading_0"] + terms["scaled_reading_1"] - np.log(readings.scale).sum()
    np.testing.assert_allclose(total, expected)


@pytest.mark.parametrize("kind", ["structural", "functional"])
def test_no_error_gives_the_plain_posterior(kind):
    data = noisy_areas().assign(c=0.0)
    fit = model_of(data, kind=kind).fit(seed=1)
    assert_same_posterior(fit, simple_model(data).fit())
    np.testing.assert_allclose(fit.table("covariates")["upper"], data["x"], atol=1e-6)


def test_no_error_gives_the_plain_eblup():
    data = noisy_areas().assign(c=0.0)
    ours, plain = (model.fit("ml", mse="jackknife") for model in (model_of(data), simple_model(data)))
    pd.testing.assert_frame_equal(ours.estimates(), plain.estimates(), rtol=1e-5)
    pd.testing.assert_series_equal(ours.criteria(), plain.criteria())


def test_hb_corrects_the_attenuated_slope():
    data = noisy_areas()
    fit, likelihood = model_of(data).fit(seed=1), model_of(data).fit("ml")
    naive = simple_model(data).fit().parameters().loc["x", "estimate"]
    assert fit.parameters().loc["x", "estimate"] > 1.05 * naive
    gap = fit.estimates()["estimate"] - likelihood.estimates()["estimate"]
    assert (gap.abs() < 0.5 * fit.estimates()["se"]).all()


@pytest.mark.parametrize("method", ["moment", "ml"])
def test_overwhelming_errors_warn(method):
    with pytest.warns(sae.FitWarning) as caught:
        model_of(noisy_areas().assign(c=5.0)).fit(method, mse=None)
    assert any("whole spread" in str(warning.message) for warning in caught)


def test_bad_input_is_explained():
    data = noisy_areas()
    with pytest.raises(sae.InputError, match=r"only as itself, not in 'x:w'"):
        model_of(data, "y ~ x * w")
    with pytest.raises(sae.InputError, match="'x', which is not in the formula"):
        model_of(data, "y ~ w")
    with pytest.raises(sae.InputError, match=r"'c' .* negative or missing in area 1\."):
        model_of(data.assign(c=data["c"][1:]))
    with pytest.raises(sae.InputError, match="needs kind='structural'"):
        model_of(data, kind="functional").fit("ml")
