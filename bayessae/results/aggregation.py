"""Means and totals of groups of areas, and of groups of a census's rows."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import sparse

from bayessae.data.table import Table, key_of, parts_of
from bayessae.errors import InputError, naming, warn
from bayessae.numerics.arrays import Array
from bayessae.numerics.marginals import Custom, Empirical, Marginals, Normal, around, clipped, either, taken
from bayessae.results.benchmarking import charged
from bayessae.results.cells import Breakdown
from bayessae.results.copula import deviations
from bayessae.results.figures import (
    benchmarked_truths,
    given_figures,
    model_variance,
    moved_by_independent_figures,
    unadjusted,
)
from bayessae.results.omitted import omitted_groups
from bayessae.results.parts import Sets
from bayessae.results.ranges import moved_to
from bayessae.results.record import Record
from bayessae.results.targets import BenchmarkGroups, By, Column, read_groups, unknown_sizes

_ROUNDING = 1e-6  # of an expected value


def aggregate(fit: Record, by: By, weights: Column, total: bool) -> tuple[pd.Index, Marginals]:
    """Add up the estimates themselves, which may be exact. The draws give the uncertainty."""
    areas, estimation = fit.areas, fit.estimation
    names = () if by is None or isinstance(by, pd.Series) else parts_of(key_of(by, "by"))
    if estimation.adjusting.cells is not None and not all(_by_area(fit, name) for name in names):
        return _by_cells(fit, names, weights, total)
    groups = read_groups(areas, by, weights)
    warn(*unknown_sizes(areas, weights))
    pooled = None if total or weights is not None else _pooled(fit, groups)
    means = groups.means(1.0 * (areas.means("aggregate()") if pooled is None else areas.are_means)) > 0
    values = _means(fit, groups, np.where(means, groups.sizes if total else 1, np.nan))
    return groups.labels, values if pooled is None else either(means, values, pooled)


def sets_of(fit: Record, groups: BenchmarkGroups) -> tuple[Sets, Array]:
    """Return the sets of areas behind groups of areas and indicators, and each group's place by set and indicator."""
    count, first = len(fit.areas.quantities), groups.first
    codes = np.unique(groups.codes[::count], return_inverse=True)[1]
    sets = np.split(np.argsort(codes, kind="stable"), np.bincount(codes).cumsum()[:-1])
    return sets, codes[first // count] * count + first % count


def _pooled(fit: Record, groups: BenchmarkGroups) -> Marginals | None:
    """A Gini coefficient or a quantile of several areas comes from their households."""
    if (pool := fit.estimation.adjusting.pooled) is None:
        return None
    sets, places = sets_of(fit, groups)
    if (values := pool(sets)) is None:
        return None
    return clipped(taken(values, places), *(end[groups.first] for end in fit.areas.support))


def _means(fit: Record, groups: BenchmarkGroups, scale: Array) -> Marginals:
    areas, estimation = fit.areas, fit.estimation
    estimate = groups.means(estimation.theta.estimate) * scale
    if estimation.posterior is not None:
        sums = Empirical(groups.means(fit.draws) * scale)
        return Custom(estimate, sums.se, sums.interval)
    lower, upper = (end[groups.first] * scale for end in areas.support)
    sums = groups.matrix(groups.weights * np.nan_to_num(scale)[groups.codes])
    values = charged(_unadjusted_means(fit, groups, scale, sums), estimate, (lower, upper))
    return given_figures(values, estimation, sums, (lower, upper))


def _unadjusted_means(fit: Record, groups: BenchmarkGroups, scale: Array, sums: sparse.csr_array) -> Marginals:
    """The intervals are normal, unless the areas' own are skewed by a link or a transform."""
    estimation = fit.estimation
    theta, adjusting = unadjusted(estimation), estimation.adjusting
    estimate = groups.means(theta.estimate) * scale
    se = np.where(np.isnan(scale), np.nan, np.sqrt(model_variance(estimation, sums)))
    if adjusting.truths is not None:
        truths = groups.means(adjusting.truths()) * scale
        if adjusting.benchmarked is None:
            warn(*_plug_in_bias(estimate, truths, groups.labels))
        skewed = around(estimate, truths)
        return moved_to(skewed, estimate, se / np.where(skewed.se > 0, skewed.se, np.inf), (-np.inf, np.inf))
    linear = all(quantity.scale == "identity" for quantity in fit.areas.quantities)
    if linear or adjusting.errors is None or np.isnan(se).all():
        return Normal(estimate, se)
    return Custom(estimate, se, around(estimate, estimate + deviations(theta, adjusting.errors(), sums)).interval)


def _plug_in_bias(estimate: Array, truths: Array, labels: pd.Index) -> list[str]:
    """Warn where a group's ``estimate`` lies outside the central 95% of the draws of its true value.

    Plugging in an effect u gives g(E u) in place of E g(u). That bias is alike in all areas, so it grows in a sum.
    """
    expected = truths.mean(axis=0)
    bias = np.abs(estimate - expected)
    sd = np.maximum(truths.std(axis=0), _ROUNDING * np.abs(expected))
    lower, upper = Empirical(truths).interval(0.95)
    biased = ((estimate < lower) | (estimate > upper)) & (bias > sd) & (lower < upper)
    if not biased.any():
        return []
    first = int(np.argmax(biased))
    where = "" if len(labels) == 1 else f" in {naming('group', labels[biased])}"
    return [
        f"The plug-in predictor ignores the spread of the effects, most of all in unsampled areas, and that bias adds "
        f"up{where}: the estimate is {estimate[first]:,.4g}, where the model expects {expected[first]:,.4g}. The "
        "standard error and the interval allow for it. Use fit('hb'), which has no such bias."
    ]


def _by_area(fit: Record, name: str) -> bool:
    return name in Table(fit.areas.columns()).named([name]).frame or name in fit.areas.labels.names


def _by_cells(fit: Record, by: Sequence[str], weights: Column, total: bool) -> tuple[pd.Index, Marginals]:
    areas, estimation = fit.areas, fit.estimation
    assert estimation.adjusting.cells is not None
    cells, (lower, upper) = estimation.adjusting.cells.make(), areas.support
    own = Breakdown(cells, [*by, *(name for name in areas.labels.names[1:] if name not in by)], (lower[0], upper[0]))
    if weights is not None:
        raise InputError("weights= does not apply to groups of the census's rows, which count as their units do.")
    if total and not cells.population.finite:
        raise InputError("The census has no trials or exposure, so the groups have no totals. Add that column.")
    warn(*omitted_groups(cells, by))
    scale = np.where(total, 1, 1 / np.where(own.sizes > 0, own.sizes, np.nan))
    if cells.plugged is None:  # The estimates may be exact, and the groups add up to those.
        means = fit.draws + (estimation.theta.estimate - fit.draws.mean(axis=0))
    elif moved_by_independent_figures(estimation):
        means = benchmarked_truths(estimation, cells.plugged[1])
    else:
        means = cells.plugged[1]
    drawn = own.totals(cells.predictors(), means, np.random.default_rng(3)) * scale
    if cells.plugged is None:
        return own.labels, Empirical(drawn)
    before, after = (
        own.totals([cells.plugged[0]], theta.estimate[None], None)[0] * scale
        for theta in (unadjusted(estimation), estimation.theta)
    )
    ends = np.maximum(own.sizes, 1e-300) * scale
    drawn = drawn + 0 * estimation.theta.se.mean()  # A fit without an MSE gives its groups none.
    if moved_by_independent_figures(estimation):
        return own.labels, around(after, drawn)
    if estimation.adjusting.benchmarked is None and estimation.adjusting.truths is not None:
        warn(*_plug_in_bias(before, drawn, own.labels))
    return own.labels, charged(around(before, drawn), after, (lower[0] * ends, upper[0] * ends))
