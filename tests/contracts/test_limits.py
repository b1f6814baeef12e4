"""Requests that no memory holds are refused at once, and PyTensor's precision is not ours."""

import numpy as np
import pytest

import bayessae as sae
from tests.support.common import simple_model, simulate_areas


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        ("hb", {"draws": 10**9}, "draws × chains is 4,000,000,000, and the limit is 1,000,000"),
        ("hb", {"draws": 10, "chains": 10**5}, "chains must be at most 1,000,"),
        ("reml", {"mse": "bootstrap", "replicates": 10**9}, "replicates is 1,000,000,000, and the limit is 100,000"),
        ("reml", {"interval": "bootstrap", "replicates": 10**9}, "the limit is 100,000"),
        ("reml", {"mse": "bootstrap", "n_jobs": 10**6}, "n_jobs must be at most"),
    ],
)
def test_too_many_are_refused_by_name(milk_model, method, options, message):
    with pytest.raises(sae.InputError, match=message):
        milk_model.fit(method, **options)


def test_the_limit_falls_with_the_number_of_estimates_and_can_be_asked_for():
    model = simple_model(simulate_areas(2000))
    with pytest.raises(sae.InputError, match="the limit is 500,000 for 2,000 estimates"):
        model.fit(draws=125_001)
    assert len(model.fit(draws=125_000, seed=1).estimates()) == 2000


def test_a_jackknife_takes_any_number_for_all_areas(milk_model):
    assert "43 replicates" in milk_model.fit("reml", mse="jackknife", replicates=10**9).summary()


def test_other_counts_have_limits_too(milk_model):
    with pytest.raises(sae.InputError, match="draws is 1,000,000,000"):
        milk_model.prior_predictive(draws=10**9)
    with pytest.raises(sae.InputError, match="repeats must be at most 1,000,"):
        sae.validate(milk_model, repeats=10**9)


def test_nuts_keeps_double_precision_under_float32(milk_model, monkeypatch):
    import pytensor

    from bayessae.bayes import compiling

    options = {"engine": "nuts", "seed": 1, "chains": 2}
    usual = milk_model.fit(**options).estimates()["estimate"]
    monkeypatch.setattr(compiling, "_compiled", {})
    with pytensor.config.change_flags(floatX="float32"):
        np.testing.assert_allclose(milk_model.fit(**options).estimates()["estimate"], usual, rtol=1e-10)
