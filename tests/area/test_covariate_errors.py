"""The three forms in which a covariate's error may be given."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayessae as sae
from tests.support.common import doubts_allowed

MODELS = {
    "FayHerriot": ("y", {"se": "se"}, "ml"),
    "MeasurementErrorFayHerriot": ("y", {"se": "se"}, "moment"),
    "SmoothedFayHerriot": ("y", {"se": "se", "n": "n"}, "reml"),
    "AreaProportion": ("share", {"n": "n"}, "reml"),
    "AreaCount": ("events", {"exposure": "n"}, "ml"),
}


@pytest.fixture(scope="module")
def areas():
    rng = np.random.default_rng(0)
    x, z, effect = rng.normal(size=(3, 30))
    events = rng.binomial(80, stats.norm.cdf(0.3 * (x + z + effect)))
    se = rng.uniform(0.2, 0.4, 30)
    columns = {"y": x + z + effect, "x": x, "z": z, "se": se, "v": se**2, "m": stats.norm.ppf(0.975) * se}
    return pd.DataFrame(columns).assign(area=range(30), n=80, events=events, share=events / 80)


@pytest.mark.parametrize("name", MODELS)
def test_the_forms_agree_and_mix(areas, name):
    outcome, options, method = MODELS[name]

    def fitted(**errors):
        with doubts_allowed():
            model = getattr(sae, name)(f"{outcome} ~ x + z", areas, area="area", **options, **errors)
            return model.fit(method, seed=1).estimates()[["estimate", "se"]]

    mixed = fitted(covariate_se={"x": "se"}, covariate_moe={"z": "m"}, moe_level=0.95)
    np.testing.assert_allclose(mixed, fitted(covariate_variance={"x": "v", "z": "v"}), rtol=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "needs covariate_variance=, covariate_se= or covariate_moe="),
        ({"covariate_se": {"x": "se"}, "covariate_moe": {"x": "m"}}, "'x' is named in both covariate_se and"),
        ({"covariate_se": "se"}, "covariate_se must map"),
        ({"covariate_moe": {"z": "m"}}, "covariate_moe names 'z'"),
        ({"covariate_se": {"x": "z"}}, "'z'.* is negative"),
        ({"covariate_se": {"x": "se"}, "moe_level": 0.95}, "moe_level applies only"),
    ],
)
def test_refusals(areas, options, message):
    with pytest.raises(sae.InputError, match=message):
        sae.MeasurementErrorFayHerriot("y ~ x", areas, area="area", se="se", **options)
