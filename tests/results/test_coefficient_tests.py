"""The z statistics and p-values of coefficients."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayessae as sae


def test_z_and_p_are_those_of_dense_least_squares_and_are_saved(milk, milk_model, tmp_path):
    fit = milk_model.fit("reml")
    table, x = fit.parameters(tests=True), np.c_[np.ones(43), pd.get_dummies(milk["region"], drop_first=True)]
    weight = np.diag(1 / (table.loc["area_variance", "estimate"] + milk["se"] ** 2))
    covariance = np.linalg.inv(x.T @ weight @ x)
    z = covariance @ x.T @ weight @ milk["spending"] / np.sqrt(np.diag(covariance))
    np.testing.assert_allclose(table[["z", "p_value"]], np.r_[np.c_[z, stats.chi2.sf(z**2, 1)], [[np.nan] * 2]])
    pd.testing.assert_frame_equal(table.iloc[:, :4], fit.parameters())
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(sae.load(tmp_path / "fit.nc").parameters(tests=True), table)
    with pytest.raises(sae.InputError, match="Bayesian fit has no z"):
        milk_model.fit(seed=1).parameters(tests=True)


def test_unit_level_fits_test_their_coefficients_alone():
    sample, schools = map(sae.datasets.load, ("schools_stratified", "schools_population"))
    table = sae.NestedError("api00 ~ meals", sample, area="cname", census=schools).fit("reml").parameters(tests=True)
    assert list(table["p_value"].dropna().index) == ["Intercept", "meals"]
