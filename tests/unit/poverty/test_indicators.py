"""What may be done with each kind of indicator, and the welfare and lines that a poverty map cannot carry."""

import numpy as np
import pytest

import bayessae as sae
from tests.support import simulations as s
from tests.support.common import doubts_allowed

CENSUS = s.units(np.random.default_rng(0), 30).eval("income = exp(0.5 * y)")


def mapped(census=CENSUS, **options):
    return sae.PovertyMap("income ~ x", census[::3], area="area", census=census, **options)


def test_only_means_are_averaged_totalled_or_benchmarked():
    own = {"rich": lambda y, w: np.average(y > 200, weights=w), "top": lambda y, w: y[-1]}
    model = mapped(indicators={name: name for name in ("mean", "gini", "q10")} | own, errors="normal")
    fit = model.fit(seed=1, draws=10)
    with pytest.warns(sae.FitWarning, match="gini"):
        tables = fit.aggregate("group", total=True), fit.totals()
    for table in tables:
        assert set(table["estimate"].dropna().index.get_level_values(1)) == {"mean", "rich"}
    with pytest.raises(sae.InputError, match="gini"):
        fit.benchmark(mean={"gini": 0.4})


def test_weights_undo_a_sample_of_the_extremes():
    rng = np.random.default_rng(0)
    census = s.units(rng, 600).eval("income = exp(0.5 * y)").eval("w = 8 - 6 * (abs(e) > 1)")
    sample, line = census[rng.random(len(census)) * census["w"] < 1], census["income"].quantile(0.1)
    model = sae.PovertyMap(
        "income ~ x", sample, area="area", census=census, weights="w", line=line, indicators=["headcount"]
    )
    assert model.fit("reml", mse=None).estimates()["estimate"].mean() == pytest.approx(0.1, abs=0.01)


def test_best_predictor_of_a_quantile_in_small_areas_is_the_posterior_mean():
    model = mapped(CENSUS[CENSUS.index % 40 < 12], indicators=["q10"], errors="normal")
    ratio = model.fit("reml", mse=None).estimates()["estimate"] / model.fit(seed=1).estimates()["estimate"]
    assert ratio.mean() == pytest.approx(1, abs=0.015)


def test_a_small_shift_for_zero_incomes_warns_and_the_remedy_works():
    census = CENSUS.assign(income=100 * CENSUS["income"] * (CENSUS.index % 31 > 0))
    with pytest.warns(sae.FitWarning, match="shifted_log' without shift="):
        mapped(census, shift=1).fit("reml", mse=None)
    with doubts_allowed():
        table = mapped(census, transform="shifted_log", line=9000).fit("reml", mse=None).estimates()
    assert table["estimate"][:, "headcount"].mean() == pytest.approx((census["income"] < 9000).mean(), abs=0.03)


def test_nobody_is_poor_below_the_floor_of_welfare():
    with doubts_allowed():
        model = mapped(CENSUS.eval("income = income + 500"), transform="shifted_log", line=400, indicators=["gap"])
        assert (model.fit(seed=1, draws=10).estimates()[["estimate", "se"]] == 0).all(axis=None)


@pytest.mark.parametrize("line", [0.6, 1e5])
def test_line_on_another_scale_warns(line):
    with pytest.warns(sae.FitWarning, match="The poverty line is"):
        mapped(line=line).fit("reml", mse=None)


def test_own_indicators_that_fail_are_named():
    with pytest.raises(sae.InputError, match=r"'plain' .* welfare and weights"):
        mapped(indicators={"plain": lambda y: y.mean()}).fit("reml", mse=None)
    with pytest.warns(sae.FitWarning, match="'least' is undefined"):
        mapped(indicators={"least": lambda y, w: y[0] if y[0] < 50 else np.nan}).fit("reml", mse=None)
