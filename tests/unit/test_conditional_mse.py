"""Conditional MSEs of the EBLUP, against dense weights and against the robust estimators'."""

import numpy as np
import pytest

import bayessae as sae
from tests.support.common import doubts_allowed, warnings_of
from tests.support.units import dense, simulate_units, variances


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_conditional_mses_of_the_eblup_match_dense_weights(method):
    census, sample = simulate_units()
    model = sae.NestedError("y ~ x", sample, area="area", census=census)
    (cct, said), ccst, usual = (
        warnings_of(lambda: model.fit(method, mse="cct")),
        model.fit(method, mse="ccst").estimates(),
        model.fit(method).estimates(),
    )
    (area, unit), y = variances(cct), sample["y"].to_numpy()
    x, z, v = dense(sample, 25, area, unit)
    n, inverse = z.sum(axis=0), np.linalg.inv(v)
    rest = 1 - n / 60
    rest_x = np.column_stack([np.ones(25), census.groupby("area")["x"].mean()]) - z.T @ x / 60
    covariance = np.linalg.inv(x.T @ inverse @ x)
    a, b = covariance @ x.T @ inverse, area * z.T @ inverse
    weights = z.T / 60 + rest_x @ a + rest[:, None] * b @ (np.eye(len(y)) - x @ a)
    residuals = y - x @ a @ y
    unshrunken = z.T @ residuals / np.maximum(n, 1)
    squares = (residuals - z @ unshrunken) ** 2 / (1 - 1 / (z @ n))
    common = rest / 60 * squares.mean() + (weights @ z @ unshrunken - unshrunken) ** 2
    for table in (cct.estimates(), ccst, usual):
        np.testing.assert_allclose(table["estimate"], weights @ y, 1e-8)
    np.testing.assert_allclose(cct.estimates()["se"][:-1] ** 2, ((weights - z.T / 60) ** 2 @ squares + common)[:-1])

    gamma, errors, contrast = b.sum(axis=1), residuals - z @ b @ residuals, rest_x - rest[:, None] * b @ x
    h1 = errors @ errors / (len(y) - gamma.sum()) * (b**2).sum(axis=1)
    slopes = [inverse @ z @ z.T, inverse]
    information = [[np.trace(one @ other) / 2 for one in slopes] for other in slopes]
    h4 = n / (unit + n * area) ** 3 * ([unit, -area] @ np.linalg.solve(information, [unit, -area]))
    expected = rest**2 * (h1 + 2 * h4) + np.diag(contrast @ covariance @ contrast.T) + common
    np.testing.assert_allclose(ccst["se"][:-1] ** 2, expected[:-1])
    assert ccst["se"].iloc[-1] ** 2 > area
    assert "mse='cct' is too small" in said


@pytest.mark.parametrize("mse", ["cct", "ccst"])
def test_conditional_mses_are_the_robust_ones_without_clipping(mse):
    census, sample = simulate_units(power=1.0)
    model = sae.NestedError("y ~ x", sample, area="area", census=census, variance_by="x")
    with doubts_allowed():
        plain, robust = model.fit("ml", mse=mse), model.fit("reblup", huber=np.inf, mse=mse)
    np.testing.assert_allclose(plain.estimates()["se"], robust.estimates()["se"], 1e-6)
    with pytest.raises(sae.InputError, match="cannot use survey weights"):
        sae.NestedError("y ~ x", sample, area="area", census=census, weights="w").fit("reml", mse=mse)
