"""Variances that trade against each other, so that the posterior and the likelihood have more than one mode."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import bayessae as sae
from bayessae.engines.area.exact import GaussianFit
from bayessae.engines.area.points import Space
from bayessae.engines.area.priors import resolve
from bayessae.engines.area.several_modes import unvisited_mode_warnings
from bayessae.numerics.importance_sampling import RootTransform, importance_sample
from tests.support.common import assert_coverage, covers


def steady_areas(seed):
    """Equal standard errors: passing shocks with lasting sampling errors look just like independent errors."""
    rng = np.random.default_rng(seed)
    table = pd.MultiIndex.from_product([range(80), range(2016, 2021)], names=["area", "year"]).to_frame(index=False)
    table["truth"] = 10 + rng.normal(0, 1.5, 80)[table["area"]] + rng.normal(0, 0.1, 400)
    table["truth"] += rng.normal(0, 0.1, (80, 5)).cumsum(axis=1).ravel()
    rng.normal(size=80)
    table["y"] = table["truth"] + rng.normal(0, 0.5, 400)
    changes = table.set_index(["area", "year"])["truth"].groupby("area").diff().dropna()
    return sae.FayHerriot("y ~ C(year)", table.assign(se=0.5), area="area", se="se", time="year"), changes


@pytest.mark.parametrize("start", [(0.0, -5.0), (-5.0, 0.0)])
def test_importance_sampling_weighs_two_modes_from_either_start(start):
    centres, masses = np.array([[0.0, -5.0], [-5.0, 0.0]]), np.array([0.3, 0.7])

    def log_density(points):
        return special.logsumexp(-((points[:, None] - centres) ** 2).sum(axis=2) / (2 * 0.3**2), b=masses, axis=1)

    warp = RootTransform(logs=np.array([True, True]), logits=np.array([False, False]))
    sample = importance_sample(log_density, np.array(start), warp, 1000, np.random.default_rng(0))
    first_mass = sample.weights[sample.points[:, 0] > -2.5].sum()
    assert first_mass == pytest.approx(0.3, abs=3 * np.sqrt(0.3 * 0.7 / 1000))


@pytest.mark.parametrize("seed", [0, 2, 3])
def test_changes_are_covered_where_the_posterior_has_two_modes(seed):
    """One mode alone covered 31% to 44% in these samples."""
    model, truth = steady_areas(seed)
    changes = model.fit(seed=1, draws=250).table("changes")
    assert_coverage(covers(changes, truth.reindex(changes.index)))


def test_reml_warns_where_other_variances_fit_as_well():
    with pytest.warns(sae.FitWarning, match="fit nearly as well with other values of .*sampling_correlation"):
        steady_areas(4)[0].fit("reml")


def test_draws_that_miss_a_mode_warn():
    exact = GaussianFit(Space.of(*resolve(steady_areas(0)[0]._spec, "default")))
    weighted = exact.space.explore(exact.log_density, sae.bayes.nuts.Sampling(250, 4, 1, False))
    picks = weighted.resample(1000, np.random.default_rng(0))
    lesser = np.bincount(weighted.basin, weighted.weights).argmin()

    def warnings_for(rows):
        return unvisited_mode_warnings(exact.space, exact.log_density, exact.space.at(weighted.points[rows])[0])

    assert warnings_for(picks) == []
    assert "NUTS missed one" in warnings_for(np.flatnonzero(weighted.basin == lesser))[0]
