"""Means and totals of groups of areas, and of groups of a census's rows."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import sparse

from bayessae.data.table import Table, key_of, parts_of
from bayessae.errors import InputError, naming, warn
from bayessae.numerics.arrays import TINY, Array
from bayessae.numerics.marginals import Custom, Empirical, Marginals, Normal, around, clipped, either, taken
from bayessae.results.cells import Breakdown
from bayessae.results.copula import copula_deviations
from bayessae.results.groups import BenchmarkGroups, By, Column, read_groups, unknown_size_warnings
from bayessae.results.omitted import omitted_group_warnings
from bayessae.results.parts import AreaSets, Estimation
from bayessae.results.ranges import moved_to, with_squared_move
from bayessae.results.record import Record
from bayessae.results.sum_errors import benchmarked_truths, given_figures, model_variance, moved_by_independent_figures

_ROUNDING = 1e-6  # of an expected value: a smaller bias is none
_UNIT_ERRORS_STREAM = 3  # for the unsampled units and clusters, in groups of a census's rows


def aggregate(fit: Record, by: By, weights: Column, total: bool) -> tuple[pd.Index, Marginals]:
    """Return the groups' labels, and their weighted means or totals. The arguments are those of `Fit.aggregate`.

    The estimates themselves are added up, since they may be exact. Any draws give only the uncertainty.
    """
    areas = fit.areas
    names = () if by is None or isinstance(by, pd.Series) else parts_of(key_of(by, "by"))
    if fit.estimation.adjusting.cells is not None and not all(_is_area_column(fit, name) for name in names):
        return _aggregate_cells(fit, names, weights, total)

    groups = read_groups(areas, by, weights)
    warn(*unknown_size_warnings(areas, weights))
    pooled = None if total or weights is not None else _pooled(fit, groups)
    are_means = areas.rows_of_means("aggregate()") if pooled is None else areas.are_means
    is_group_of_means = groups.shares(are_means) > 0
    scale = np.where(is_group_of_means, groups.sizes if total else 1, np.nan)
    values = _scaled_means(fit, groups, scale)
    if pooled is not None:
        values = either(is_group_of_means, values, pooled)
    return groups.labels, values


def _is_area_column(fit: Record, name: str) -> bool:
    """Say whether the column has one value for each estimate."""
    return name in Table(fit.areas.columns()).named([name]).frame or name in fit.areas.labels.names


def area_sets(fit: Record, groups: BenchmarkGroups) -> tuple[AreaSets, Array]:
    """Return the sets of areas behind groups of estimates, and each group's place in what `Adjusting.pooled` returns.

    With k indicators, estimate i is indicator i % k of area i // k, and the places run in the same way over the sets.
    """
    indicators = len(fit.areas.quantities)
    _, set_of_area = np.unique(groups.codes[::indicators], return_inverse=True)
    sets = np.split(np.argsort(set_of_area, kind="stable"), np.bincount(set_of_area).cumsum()[:-1])
    first_area, indicator = np.divmod(groups.first, indicators)
    return sets, set_of_area[first_area] * indicators + indicator


def _pooled(fit: Record, groups: BenchmarkGroups) -> Marginals | None:
    """Return each group's indicator from all its households, as a Gini coefficient or a quantile needs; or None."""
    pool = fit.estimation.adjusting.pooled
    if pool is None:
        return None
    sets, places = area_sets(fit, groups)
    values = pool(sets)
    if values is None:
        return None
    lower, upper = fit.areas.support
    return clipped(taken(values, places), lower[groups.first], upper[groups.first])


def _scaled_means(fit: Record, groups: BenchmarkGroups, scale: Array) -> Marginals:
    """Return ``scale`` × Σ w_i θ_i for each group. The scale is 1 for a mean, the size for a total, or NaN for none."""
    estimation = fit.estimation
    estimate = groups.means(estimation.theta.estimate) * scale
    if estimation.posterior is not None:
        drawn = Empirical(groups.means(fit.draws) * scale)
        return Custom(estimate, drawn.se, drawn.interval)
    lower, upper = fit.areas.support
    support = (lower[groups.first] * scale, upper[groups.first] * scale)
    sums = groups.matrix(groups.weights * groups.for_members(np.nan_to_num(scale)))
    before_benchmarks = _model_means(fit, groups, scale, sums)
    values = with_squared_move(before_benchmarks, estimate, support)
    return given_figures(values, estimation, sums, support)


def _model_means(fit: Record, groups: BenchmarkGroups, scale: Array, sums: sparse.csr_array) -> Marginals:
    """Return `_scaled_means` for a frequentist fit before any benchmark. ``sums`` has them as rows of weights.

    The MSEs are those of `model_variance`. The intervals are normal, unless a link or a transform skews the areas' own.
    Then their shape comes from the model's draws of the true values, or else from a copula.
    """
    estimation = fit.estimation
    adjusting = estimation.adjusting
    theta = estimation.before_benchmarks
    estimate = groups.means(theta.estimate) * scale
    se = np.where(np.isnan(scale), np.nan, np.sqrt(model_variance(estimation, sums)))
    if adjusting.truths is not None:
        truths = groups.means(adjusting.truths()) * scale
        if adjusting.benchmarked is None:
            warn(*_plug_in_bias_warnings(estimate, truths, groups.labels))
        skewed = around(estimate, truths)
        widening = se / np.where(skewed.se > 0, skewed.se, np.inf)
        return moved_to(skewed, estimate, widening, (-np.inf, np.inf))
    is_linear = all(quantity.scale == "identity" for quantity in fit.areas.quantities)
    if is_linear or adjusting.error_root is None or np.isnan(se).all():
        return Normal(estimate, se)
    truths = estimate + copula_deviations(theta, adjusting.error_root(), sums)
    return Custom(estimate, se, around(estimate, truths).interval)


def _plug_in_bias_warnings(estimate: Array, truths: Array, labels: pd.Index) -> list[str]:
    """Warn where a group's ``estimate`` lies outside the central 95% of its true value's draws, (draws, groups).

    Plugging in an effect u gives g(E u) in place of E g(u). That bias is alike in all areas, so it grows in a sum.
    A bias of under one SD of the draws does not count.
    """
    expected = truths.mean(axis=0)
    bias = np.abs(estimate - expected)
    sd = np.maximum(truths.std(axis=0), _ROUNDING * np.abs(expected))
    lower, upper = Empirical(truths).interval(0.95)
    outside = (estimate < lower) | (estimate > upper)
    biased = outside & (bias > sd) & (lower < upper)
    if not biased.any():
        return []
    first = int(np.argmax(biased))
    where = "" if len(labels) == 1 else f" in {naming('group', labels[biased])}"
    return [
        f"The plug-in predictor ignores the spread of the effects, most of all in unsampled areas, and that bias adds "
        f"up{where}: the estimate is {estimate[first]:,.4g}, where the model expects {expected[first]:,.4g}. The "
        "standard error and the interval allow for it. Use fit('hb'), which has no such bias."
    ]


def _aggregate_cells(fit: Record, by: Sequence[str], weights: Column, total: bool) -> tuple[pd.Index, Marginals]:
    """Aggregate ``by`` columns of the census that vary within areas. In each draw, the groups add up to the areas."""
    areas = fit.areas
    estimation = fit.estimation
    assert estimation.adjusting.cells is not None
    cells = estimation.adjusting.cells.make()
    lower, upper = areas.support
    other_levels = [name for name in areas.labels.names[1:] if name not in by]
    breakdown = Breakdown(cells, [*by, *other_levels], support=(lower[0], upper[0]))
    if weights is not None:
        raise InputError("weights= does not apply to groups of the census's rows, which count as their units do.")
    if total and not cells.population.finite:
        raise InputError("The census has no trials or exposure, so the groups have no totals. Add that column.")
    warn(*omitted_group_warnings(cells, by))

    sizes = breakdown.sizes
    scale = np.ones(len(sizes)) if total else 1 / np.where(sizes > 0, sizes, np.nan)  # of the groups' totals
    if cells.plug_in is not None:
        return breakdown.labels, _frequentist_cell_groups(estimation, breakdown, scale)
    # The estimates may be exact, and the groups add up to those.
    area_means = fit.draws + (estimation.theta.estimate - fit.draws.mean(axis=0))
    return breakdown.labels, Empirical(_drawn_totals(breakdown, area_means) * scale)


def _drawn_totals(breakdown: Breakdown, area_means: Array) -> Array:
    """Draw the groups' totals, (draws, groups), given draws of the ``area_means``, (draws, areas)."""
    rng = np.random.default_rng(_UNIT_ERRORS_STREAM)
    return breakdown.totals(breakdown.cells.predictors(), area_means, rng)


def _frequentist_cell_groups(fit: Estimation, breakdown: Breakdown, scale: Array) -> Marginals:
    """Return ``scale`` × the groups' plug-in totals, with the errors that draws of their true totals show.

    Independent figures are applied to those draws too. After any other benchmark, a group adds its squared move.
    """
    assert breakdown.cells.plug_in is not None
    plug_in_predictors, true_area_means = breakdown.cells.plug_in
    has_independent_figures = moved_by_independent_figures(fit)
    if has_independent_figures:
        true_area_means = benchmarked_truths(fit, true_area_means)
    truths = _drawn_totals(breakdown, true_area_means) * scale
    if not np.isfinite(fit.theta.se).all():  # A fit without an MSE gives its groups none.
        truths = np.full_like(truths, np.nan)

    def plug_in(theta: Marginals) -> Array:
        return breakdown.totals([plug_in_predictors], theta.estimate[None], rng=None)[0] * scale

    estimate = plug_in(fit.theta)
    if has_independent_figures:
        return around(estimate, truths)
    model_estimate = plug_in(fit.before_benchmarks)
    if fit.adjusting.benchmarked is None and fit.adjusting.truths is not None:
        warn(*_plug_in_bias_warnings(model_estimate, truths, breakdown.labels))
    lower, upper = breakdown.support
    per_unit_mean = np.maximum(breakdown.sizes, TINY) * scale  # a group's value, where its units have a mean of 1
    support = (lower * per_unit_mean, upper * per_unit_mean)
    return with_squared_move(around(model_estimate, truths), estimate, support)
