"""The engines that compile nothing: against NUTS and against grids.

`benchmarks/samplers/agreement.py` has every other case.
"""

import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import bayessae as sae
from bayessae.bayes.nuts import Sampling
from bayessae.engines.area import hb
from bayessae.engines.area.priors import resolve
from tests.support.common import ROOT, assert_same_posterior, doubts_allowed
from tests.support.parts import draw


def test_nuts_agrees():
    drawn = draw(np.random.default_rng(1), "count", ["neighbours", "error"], side=4)
    ours = drawn.model.fit(seed=1, prior=drawn.prior, draws=5000)
    with doubts_allowed():
        theirs = drawn.model.fit(engine="nuts", seed=1, prior=drawn.prior, chains=2)
    assert "approximate" in ours.summary()
    assert_same_posterior(theirs, ours)
    for group in ("posterior", "log_likelihood", "posterior_predictive", "observed_data"):
        assert set(ours.idata[group].variables) == set(theirs.idata[group].variables)
    sums = [np.arcsinh(fit.idata["posterior"]["theta"]).sum("area").std() for fit in (ours, theirs)]
    assert sums[0] == pytest.approx(sums[1], rel=4.5 / np.sqrt(2000))  # Only joint draws get that right.


@pytest.mark.parametrize("events", [[1, 0, 0, 0], [1, 0, 4, 9]])
@pytest.mark.parametrize("copies", [3, 100])
def test_counts_match_a_grid(events, copies):
    """Many areas are summarised without draws, and those summaries must be the draws' too."""
    table = pd.DataFrame({"y": events * copies, "e": 2.0}).rename_axis("area")
    prior = {"Intercept": "Normal(0, 2)", "area_sd": "HalfNormal(1)"}
    fit = sae.AreaCount("y ~ 1", table, area="area", exposure="e").fit(seed=1, prior=prior, draws=2500)
    mean, sd, linear = (
        np.linspace(-6, 3, 121)[:, None, None],
        np.linspace(0.02, 3.5, 88)[:, None],
        np.arange(-12, 3.5, 0.02),
    )
    normal, own = (
        np.exp(-(((linear - mean) / sd) ** 2) / 2) / (sd * np.sqrt(2 * np.pi)),
        stats.poisson.pmf(events, 2 * np.exp(linear)[:, None]),
    )
    totals = normal @ own * 0.02 + 1e-300
    weights = special.softmax(copies * np.log(totals).sum(axis=2) - mean[..., 0] ** 2 / 8 - sd[:, 0] ** 2 / 2)
    density = own * np.einsum("abj,abk->jk", normal, weights[..., None] / totals, optimize=True) * 0.02
    estimate, upper = (
        np.exp(linear) @ density,
        np.exp([np.interp(0.975, c, linear + 0.01) for c in density.cumsum(0).T]),
    )
    se, draws = (
        np.sqrt(np.exp(2 * linear) @ density - estimate**2),
        fit.idata["posterior"]["theta"].values.reshape(-1, 4),
    )
    ours = fit.estimates()[["estimate", "se", "upper"]].groupby(np.arange(len(table)) % 4).mean().to_numpy().T
    for found in (ours, [draws.mean(axis=0), draws.std(axis=0), np.quantile(draws, 0.975, axis=0)]):
        np.testing.assert_array_less(np.abs(found - np.array([estimate, se, upper])), np.outer([0.1, 0.05, 0.15], se))


@pytest.mark.parametrize("case", ["smoothed", "known + time + parent", "share + neighbours + error"])
def test_summaries_of_many_areas_are_those_of_their_draws(case):
    observation, *parts = case.split(" + ")
    fit = draw(np.random.default_rng(0), observation, parts, side=9 if "time" in parts else 18).model.fit(seed=1)
    table = fit.estimates()
    assert not fit._estimation.posterior.drawn
    posterior = fit.idata["posterior"]
    assert (
        (posterior["theta"].mean(["chain", "draw"]).values.ravel() - table["estimate"]).abs() / table["se"]
    ).max() < 0.1
    np.testing.assert_allclose(posterior["theta"].std(["chain", "draw"]).values.ravel(), table["se"], 0.07)
    np.testing.assert_allclose(
        posterior["shrinkage"].mean(["chain", "draw"]).values.ravel(), table["shrinkage"], atol=0.02
    )


def test_map_with_too_few_events_is_handed_to_nuts(monkeypatch):
    def refuse(*_):
        raise NotImplementedError

    monkeypatch.setattr(hb, "run_nuts", refuse)
    case = draw(np.random.default_rng(3), "count", ["neighbours"], side=3, level=-3.5)
    assert case.data["y"].sum() == 4
    with pytest.raises(NotImplementedError):
        case.model.fit(seed=1)


def test_an_engine_that_gives_up_names_its_test_and_limit():
    case = draw(np.random.default_rng(3), "count", ["neighbours"], side=3, level=-3.5)
    spec, priors = resolve(case.model._data, "default")
    failure = hb._without_chains(spec, priors, Sampling(draws=1000, chains=4, seed=1, progress=False))
    assert re.fullmatch(r".* shift an estimate by \d\.\d+ posterior SDs .* limit is 0\.1", failure.reason)


def test_engine_that_does_not_suit_is_refused():
    rng = np.random.default_rng(0)
    with pytest.raises(sae.InputError, match="Use 'approximate' or 'nuts'"):
        draw(rng, "share").model.fit(engine="exact")
    with pytest.raises(sae.InputError, match="Use 'exact' or 'nuts'"):
        draw(rng, "known").model.fit(engine="approximate")
    with pytest.raises(sae.InputError, match="Use 'nuts'"):
        draw(rng, "share").model.fit(engine="approximate", prior={"coefficients": "horseshoe"})


def test_default_fits_never_import_pymc():
    script = """import sys, numpy
from tests.support import parts
for name in parts.OBSERVATIONS:
    parts.draw(numpy.random.default_rng(0), name, ["neighbours", "error"], 4).model.fit(seed=1, draws=50).summary()
assert not {"pymc", "pytensor", "numba"} & set(sys.modules)"""
    subprocess.run([sys.executable, "-c", script], cwd=ROOT, check=True)


@pytest.mark.parametrize("column", ["wave", "subperiod", "period"])
def test_a_group_variance_of_zero_warns_whatever_the_column_is_called(column):
    group = np.repeat(np.arange(6), 8)
    y = np.random.default_rng(0).normal(0, 2, len(group))
    y -= np.bincount(group, y)[group] / 8
    table = pd.DataFrame({"area": range(len(y)), "y": y, "se": 1.0, column: group})
    with pytest.warns(sae.FitWarning, match=f"The {column} variance is estimated at zero"):
        sae.FayHerriot(f"y ~ (1 | {column})", table, area="area", se="se").fit("reml")
