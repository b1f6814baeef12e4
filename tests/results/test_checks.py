"""The checks of a fit, its predictive criteria and the remedies that it names."""

import inspect
import re
import warnings

import arviz as az
import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats

import bayessae as sae
from bayessae.bayes.nuts import diagnose_nuts
from bayessae.results.verdicts import REMEDIES
from tests.support import simulations as s
from tests.support.common import doubts_allowed, fay_herriot, simple_model, simulate_areas


@pytest.mark.parametrize("method", ["hb", "reml"])
def test_checks_are_quiet_on_a_right_model(method):
    """Each check may raise a false alarm 1% of the time: 4 or more in 40 has a probability under 0.001."""
    with doubts_allowed():
        passed = [simple_model(simulate_areas(seed=seed)).fit(method, seed=1).check()["passed"] for seed in range(40)]
    assert (~pd.concat(passed, axis=1)).sum(axis=1).max() < 4


@pytest.mark.parametrize("method", ["hb", "reml"])
def test_checks_find_a_missed_curve(method):
    data = simulate_areas(60).eval("y = y + 1.5 * x**2")
    curve = simple_model(data).fit(method, seed=1).check().loc["curve"]
    assert not curve["passed"]
    assert "'x'" in curve["verdict"]
    assert simple_model(data, "y ~ x + I(x**2)").fit(method, seed=1).check().loc["curve", "passed"]


@pytest.mark.parametrize("method", ["hb", "reml"])
def test_checks_name_an_outlying_area(method):
    data = simulate_areas().sample(frac=1, random_state=1)
    data.loc[data["area"] == 17, "y"] += 10
    fit = simple_model(data).fit(method, seed=1)
    assert "predict area 17," in fit.check().loc["outlying areas", "verdict"]
    assert list(fit.residuals().query("outlier").index) == [17]


@pytest.mark.parametrize("method", ["hb", "reml"])
def test_checks_notice_overstated_variances(method):
    with doubts_allowed():
        checks = simple_model(simulate_areas().eval("variance = 20 * variance")).fit(method, seed=1).check()
    assert "overstated" in checks.loc["chi-square", "verdict"]


@pytest.mark.parametrize("engine", ["exact", "nuts"])
def test_pit_is_that_of_a_refit_without_the_area(engine):
    data = simulate_areas(50)
    data.loc[49, "y"] = np.nan
    pit = simple_model(data).fit(prior="flat", engine=engine, seed=1).residuals()["pit"]
    for row in (0, 5, int(pit.argmin())):
        theta = simple_model(data.assign(y=data["y"].drop(row))).fit(prior="flat", seed=1).idata["posterior"]["theta"]
        noise = np.random.default_rng(0).normal(0, np.sqrt(data["variance"][row]), (4, 1000))
        share = float((theta[..., row] + noise < data["y"][row]).mean())
        assert pit.iloc[row] == pytest.approx(share, abs=4 * np.sqrt(pit.iloc[row] * (1 - pit.iloc[row]) / 4000))


def test_area_alone_in_its_category_is_no_outlier(milk):
    milk.loc[0, ["region", "spending"]] = 9, 50.0
    for method in ("reml", "hb"):
        assert not fay_herriot("milk", milk).fit(method, seed=1).residuals().loc[1, "outlier"]


def test_loo_criteria_are_arvizs():
    fit = simple_model(simulate_areas()).fit(seed=1)
    assert fit.criteria()["elpd_loo"] == az.loo(fit.idata).elpd


@pytest.mark.parametrize("level", [95, 0, "0.9"])
def test_level_must_be_a_probability(milk_model, level):
    with pytest.raises(sae.InputError, match="between 0 and 1"):
        milk_model.fit("reml").estimates(level)


@pytest.mark.parametrize(
    "make",
    [
        s.fay_herriot,
        s.smoothed,
        s.proportion,
        s.noisy_covariate,
        s.spatial,
        s.temporal,
        s.multivariate,
        s.sub_areas,
        s.nested_error,
        s.weighted,
        s.surveys,
        s.linked,
        s.poverty,
    ],
)
def test_remedies_name_only_options_that_the_model_has(make):
    model = make(np.random.default_rng(0), 12)[0]
    advice = " ".join((REMEDIES | dict(model._remedies())).values())
    assert set(re.findall(r"(\w+)=", advice)) <= set(inspect.signature(type(model)).parameters)
    assert set(re.findall(r"fit\('(\w+)'", advice)) <= set(model._all_methods)


def test_right_models_rarely_fail_a_check():
    with doubts_allowed():
        fits = [s.nested_error(np.random.default_rng(seed), 30)[0].fit("reml") for seed in range(40)]
    assert sum(not fit.check(brown=True)["passed"].all() for fit in fits) <= 6  # 2 are allowed on average, ± 1.4


def test_sound_chains_of_many_quantities_pass_and_unmixed_ones_fail():
    noise = np.random.default_rng(0).normal(size=(4, 1000, 1000))
    chains = signal.lfilter([1], [1, -0.6], noise, axis=1)
    assert not diagnose_nuts({"x": chains}, 0).problems()
    chains[0, :, 0] += 1
    assert "disagree" in diagnose_nuts({"x": chains[..., :50]}, 0).problems()[0]


def test_brown_checks_hold_their_level_and_catch_a_wrong_mean():
    chances = []
    for seed in range(100):
        fit = simple_model(simulate_areas(60, 2.0, seed)).fit("reml")
        chances.append(fit.check(brown=True).filter(like="Brown", axis=0)["passed"])
    assert (100 - pd.DataFrame(chances).sum()).max() <= stats.binom.isf(0.001, 100, 0.01)
    shifted = fit.benchmark(mean=fit.estimates()["estimate"].mean() + 1).check(brown=True)
    assert not shifted.loc["Brown calibration", "passed"]


def test_criteria_ask_for_more_draws_and_the_rest_works_without_them(milk_model, tmp_path):
    fit = milk_model.fit(draws=12, chains=2, seed=1)
    fit.save(tmp_path / "fit.nc")
    for few_draws in (fit, sae.load(tmp_path / "fit.nc")):
        with pytest.raises(sae.InputError, match=r"at least 25 draws.* has 24\. Fit again with more"):
            few_draws.criteria()
    assert len(sae.compare(fit, milk_model.fit("reml")).overview()) == 3
    fit.report(tmp_path / "report.html")
    assert (tmp_path / "report.html").exists()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # ArviZ's, about the Pareto tail of so few draws
        assert np.isfinite(milk_model.fit(draws=25, chains=1, seed=1).criteria()).all()
