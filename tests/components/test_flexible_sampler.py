"""The Gibbs sampler's updates for flexible errors, held to their density and to the priors."""

import warnings

import numpy as np
import pandas as pd
from scipy import special, stats

import bayessae as sae
from bayessae.components.flexible import common
from bayessae.components.flexible.conditional import Conditional, Coordinates, FixedQuantities, Shares, scale_sharpening
from bayessae.components.flexible.jumps import Jumps
from bayessae.components.flexible.likelihood import SortedRecords
from bayessae.components.flexible.shape import Shape
from bayessae.components.steps import Setting
from bayessae.engines.unit.gibbs.separate import _next_place
from tests.support.common import short_warm_up

AREAS = 4


def standard_lognormal(point):
    return np.exp(point), -(point**2) / 2


def records_and_setting(power, chains, rng):
    """The records are not sorted by area, and the second area has none."""
    count = len(power)
    setting = Setting(
        chains=chains,
        rng=rng,
        layout=None,
        record_size=rng.uniform(0.5, 2, count),
        record_power=power,
        cluster_power=np.zeros(0),
        unit_prior=standard_lognormal,
    )
    return SortedRecords(rng.choice([0, 2, 3], count), rng.integers(6, 18, count), AREAS, setting), setting


def test_the_gradient_is_that_of_the_log_density():
    rng = np.random.default_rng(0)
    records, _ = records_and_setting(rng.uniform(0.5, 2, 30), 1, rng)
    errors = records.sorted(rng.standard_t(4, (1, 30)))
    given = FixedQuantities(records, errors, *rng.uniform(0.2, 1, (2, 1, AREAS)), standard_lognormal)
    point = np.hstack([common.start(1) + rng.normal(0, 0.1, common.SIZE), rng.normal(size=(1, 4 * AREAS))])
    nudges = 2e-3 * np.eye(point.size)
    above, below = (Conditional(given, point + sign * nudges).log_density() for sign in (1, -1))
    np.testing.assert_allclose(Conditional(given, point).gradient()[0], (above - below) / 4e-3, rtol=2e-3, atol=3e-3)


@np.errstate(all="ignore")  # A trajectory that overflows is rejected.
def test_records_without_weight_leave_the_priors():
    """Each quantity's prior quantile must be uniform, which tests every Jacobian. The limit is 4 Monte Carlo errors."""
    rng, chains = np.random.default_rng(0), 64
    records, setting = records_and_setting(np.zeros(5), chains, rng)
    shape = Shape(records, setting)
    quantiles = []
    for sweep in range(160):
        if sweep == 40:
            shape.adapt()
        shape.update(np.zeros((chains, 5)), np.zeros((chains, AREAS)), np.zeros((chains, AREAS)))
        values, counts = shape.values(), (shape.common.wide_count[:, 0], shape.common.narrow_count[:, 0])
        spread = np.sqrt(values["scale_variance"])
        quantiles.append(
            [
                stats.norm.cdf(np.log(values["unit"])),
                stats.gamma.cdf(spread, 1.5, scale=0.1),
                stats.norm.cdf(values["scaled_area_scales"][:, 0] / spread),
                stats.norm.cdf(values["scaled_trends"][:, 0] / 0.2),
                stats.beta.cdf(values["scaled_shares"][:, 2], 1, 8),
                stats.lognorm.cdf(sum(counts), 0.7, scale=10),
                stats.beta.cdf(values["scaled_area_shares"][:, 2, 0], *counts),
            ]
        )
    draws = np.moveaxis(quantiles[60:], 0, 2)
    for uniform in (draws, np.abs(2 * draws - 1)):
        by_chain = uniform.mean(axis=2)
        error = by_chain.std(axis=1, ddof=1) / np.sqrt(chains)
        assert error.max() < 0.015
        np.testing.assert_array_less(np.abs(by_chain.mean(axis=1) - 1 / 2), 4 * error)


def test_jumps_keep_the_areas_posterior():
    """Areas drawn from the prior are a draw from the posterior of errors that they generate, and must stay one."""
    rng, chains, count = np.random.default_rng(0), 4000, 24
    records, _ = records_and_setting(np.ones(count), chains, rng)
    shared = common.start(chains)
    shared[:, common.WIDE] = 0.6
    shared[:, common.MEANS] = 0, 0.3, 2
    shared[:, common.LINK] = 0.4
    shared[:, common.LOG_LIKENESS] = 0.7
    values, shape = common.at(shared, standard_lognormal), (chains, AREAS)
    shares = Shares.drawn(values, shape, rng)
    scale = rng.normal(size=shape) * scale_sharpening(values.spread, records.sizes)
    point = Coordinates(shared, rng.normal(size=shape), scale, shares.coordinate, shares.tail).point
    given = FixedQuantities(records, np.zeros((chains, count)), np.full(shape, 0.5), np.ones(shape), standard_lognormal)
    before = Conditional(given, point).local

    wide = rng.random((chains, count)) < records.of_areas(special.expit(before.wide_logit))
    kind = np.where(wide, 2, rng.integers(2, size=wide.shape))
    standard = rng.normal(values.means[0, kind], values.sds[0, kind])
    scales = records.of_areas(np.exp(values.log_scale + before.log_scale)) / records.root_size
    given = given._replace(errors=records.of_areas(before.effect) + scales * standard)
    jumps = Jumps(given, point)
    for _ in range(12):
        jumps.jump(rng)
    after = Conditional(given, jumps.point).local

    assert np.isclose(after.wide_logit, before.wide_logit).mean() < 0.1
    prior = stats.beta(values.wide_count[0, 0], values.narrow_count[0, 0])
    quantiles = (
        stats.norm.cdf(after.effect / 0.5),
        stats.norm.cdf((after.log_scale - 0.4 * after.effect) / values.spread),
        prior.cdf(special.expit(after.wide_logit)),
    )
    assert min(stats.kstest(quantile.ravel(), "uniform").pvalue for quantile in quantiles) > 0.001


def test_an_overrelaxed_step_in_a_lattice_keeps_its_chances():
    rng, chances, chains = np.random.default_rng(0), np.array([0.05, 0.5, 0.15, 0.3]), 20_000
    current = rng.choice(4, chains, p=chances)
    moved = _next_place(np.log(chances)[:, None].repeat(chains, axis=1), current, rng)
    assert stats.chisquare(np.bincount(moved), chains * chances).pvalue > 0.001
    assert np.corrcoef(current, moved)[0, 1] < -0.3


@short_warm_up()
def test_the_order_of_the_census_changes_no_draw_of_area_means():
    rng = np.random.default_rng(0)
    census = pd.DataFrame({"area": np.repeat(np.arange(8), 50), "x": rng.normal(size=400)})
    sample = census[::4].assign(y=census["x"][::4] + rng.normal(size=100))
    orders = census, census.sample(frac=1, random_state=0)
    models = (sae.NestedError("y ~ x", sample, area="area", census=one, errors="flexible") for one in orders)
    with warnings.catch_warnings(action="ignore", category=sae.FitWarning):  # of so few draws
        one, other = (model.fit(seed=1, draws=20, chains=2).estimates() for model in models)
    pd.testing.assert_frame_equal(one, other, rtol=1e-8)
