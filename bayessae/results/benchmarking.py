"""Adjust a fit so that its estimates add up to published figures, and perhaps have the true values' spread.

This file reads and checks the request, and keeps the fit's record of it. `benchmark_adjustment.py` has the arithmetic.
"""

from collections.abc import Sequence
from dataclasses import replace
from numbers import Real
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from bayessae.errors import InputError, choose, listing, naming
from bayessae.numerics.arrays import TINY, Array
from bayessae.results.benchmark_adjustment import BenchmarkAdjustment
from bayessae.results.groups import BenchmarkGroups, Column, Figures, read_figures, read_groups, unknown_size_warnings
from bayessae.results.parts import Areas, Benchmarked, BenchmarkStep, Estimation
from bayessae.results.ranges import with_draws, with_squared_move
from bayessae.results.sum_errors import benchmarked_variance
from bayessae.results.survey_figures import are_the_surveys_own
from bayessae.results.verdicts import ALARM

METHODS = ("difference", "ratio", "uncertainty", "constrained")

# Relative differences that are taken for rounding error.
_NO_GAP = 1e-9  # between a group's mean and its figure
_STILL_MET = 1e-7  # between the same, after a later benchmark
_SAME_WEIGHTS = 1e-10  # between two rows of weights, in squares


class _Published(NamedTuple):
    """The figures as the caller gave them."""

    argument: str  # "mean" or "total"
    figures: Figures | None  # None where only the spread is to be restored
    scale: Array  # (groups,): a figure over its group's mean; the group's size for a total, and otherwise 1

    @property
    def given(self) -> bool:
        return self.figures is not None


def benchmark(
    areas: Areas,
    fit: Estimation,
    mean: Figures | None,
    total: Figures | None,
    weights: Column,
    by: Column,
    method: str,
    spread: bool,
    se: Figures | None = None,
) -> tuple[Estimation, list[str]]:
    """Return the adjusted result, and the warnings that adjusting added. The arguments are those of `Fit.benchmark`.

    A Bayesian fit is adjusted draw by draw. A frequentist one adds to each MSE the square of the estimate's whole move
    from the model's own.
    """
    groups = read_groups(areas, by, weights)
    published = _read_published(groups, mean, total, spread)
    adjustment = _read_adjustment(areas, fit, groups, published, method)
    if se is not None:
        adjustment = _with_figure_errors(adjustment, areas, fit, published, se)

    earlier = fit.adjusting.benchmarked or Benchmarked(fit.theta)
    values = _moved_values(fit, adjustment, published, has_se=se is not None)
    unstretched = earlier.unstretched
    if unstretched is not None and published.given:
        unstretched = adjustment.apply(unstretched)
    if spread:
        if unstretched is None:
            unstretched = values
        values = np.where(adjustment.free, _with_spread(fit, adjustment, unstretched), values)

    latest = adjustment.step(fit.theta.estimate)
    if not published.given:
        latest = replace(latest, targets=np.full(len(groups.labels), np.nan))
    estimate = np.atleast_2d(values).mean(axis=0)
    steps, warnings = _without_undone_figures(earlier.steps, latest, estimate, areas)
    described = _described(adjustment, published, spread)
    if _figure_count(steps) < _figure_count(earlier.steps):
        described += ", in place of earlier figures"
    warnings += unknown_size_warnings(areas, weights)
    if published.given:
        steps.append(latest)
        warnings += _large_gap_warnings(fit, adjustment, published)
        warnings += _single_area_warnings(adjustment)

    benchmarked = Benchmarked(original=earlier.original, unstretched=unstretched, steps=steps)
    result = _recorded(fit, benchmarked, described, warnings)
    if fit.posterior is not None:
        return with_draws(result, values), warnings
    theta = with_squared_move(earlier.original, values, areas.support)
    combinations = {name: replace(combination, fixed=None) for name, combination in fit.combinations.items()}
    return replace(result, theta=theta, combinations=combinations), warnings


def _read_published(groups: BenchmarkGroups, mean: Figures | None, total: Figures | None, spread: bool) -> _Published:
    """Take the figures from whichever argument has them."""
    both = mean is not None and total is not None
    neither = mean is None and total is None
    if both or (neither and not spread):
        raise InputError("Give the published figure as either mean= or total=.")
    if mean is None:
        return _Published(argument="total", figures=total, scale=groups.sizes)
    return _Published(argument="mean", figures=mean, scale=np.ones(len(groups.labels)))


def _read_adjustment(
    areas: Areas, fit: Estimation, groups: BenchmarkGroups, published: _Published, method: str
) -> BenchmarkAdjustment:
    """Return the adjustment to figures that are taken as exact, or refuse one that cannot be made."""
    targets = _read_targets(areas, fit, groups, published)
    adjustment = BenchmarkAdjustment(
        groups=groups,
        targets=targets,
        method=choose("method", method, METHODS),
        original=fit.before_benchmarks,
        support=areas.support,
        earlier_steps=len(fit.benchmark_steps),
    )
    _refuse_unsuitable_fit(areas, fit, adjustment)
    _refuse_unreachable_figures(fit, adjustment, published)
    if published.given and are_the_surveys_own(areas, groups, targets, published.scale):
        return replace(adjustment, same_survey=True)
    return adjustment


def _read_targets(areas: Areas, fit: Estimation, groups: BenchmarkGroups, published: _Published) -> Array:
    """Return the mean that each group is to have, or NaN. Without figures, that is the mean which it has now."""
    if published.figures is None:
        estimate = fit.theta.estimate
        return np.where(groups.counts(np.isnan(estimate)) > 0, np.nan, groups.means(estimate))
    figures = read_figures(groups, published.figures, published.argument, optional=areas.labels.names[1:])
    targets = figures / published.scale
    not_means = ~areas.are_means & ~groups.for_members(np.isnan(targets))
    if not_means.any():
        raise InputError(areas.not_means_message("A benchmark", not_means))
    return targets


def _refuse_unsuitable_fit(areas: Areas, fit: Estimation, adjustment: BenchmarkAdjustment) -> None:
    """Refuse a fit that lacks what the method needs."""
    estimate = fit.theta.estimate
    if adjustment.method == "constrained" and fit.adjusting.constrained_fit is None:
        raise InputError(
            "method='constrained' refits M-quantile regressions, so it needs a fresh fit('mquantile'). For this fit, "
            "use method='difference'."
        )
    unknown = np.isnan(estimate) & adjustment.free
    if unknown.any():
        raise InputError(f"There is no estimate for {naming('area', areas.labels[unknown])}, so nothing can be added.")
    if adjustment.method == "uncertainty" and np.isnan(adjustment.original.se[adjustment.free]).any():
        raise InputError("method='uncertainty' needs standard errors. Fit again with an mse.")
    negative = (estimate < 0) & adjustment.free
    if adjustment.method == "ratio" and negative.any():
        raise InputError(
            f"method='ratio' needs estimates that are not negative, unlike those of "
            f"{naming('area', areas.labels[negative])}. Use method='difference'."
        )


def _refuse_unreachable_figures(fit: Estimation, adjustment: BenchmarkAdjustment, published: _Published) -> None:
    """Refuse a figure if no area of its group can move, or if they would have to leave their range."""
    groups = adjustment.groups
    targets = adjustment.targets
    estimate = fit.theta.estimate
    missed = np.abs(targets - groups.means(estimate)) > _NO_GAP * np.abs(targets)

    none_free = missed & (groups.shares(adjustment.free) == 0)
    if none_free.any():
        raise InputError(
            f"Every area of {listing(groups.labels[none_free])} is known without error, and misses the figure."
        )
    all_zero = missed & (groups.means(estimate * adjustment.free) == 0)
    if adjustment.method == "ratio" and all_zero.any():
        raise InputError(f"The estimates of {listing(groups.labels[all_zero])} are all zero. Use method='difference'.")

    lower, upper = adjustment.support
    movable = adjustment.free & (groups.weights > 0)
    lowest = groups.means(np.where(movable, lower, estimate))
    highest = groups.means(np.where(movable, upper, estimate))
    beyond = missed & ((targets < lowest) | (targets > highest))
    if beyond.any():
        first = int(np.argmax(beyond))
        scale = published.scale[first]
        raise InputError(
            f"The {published.argument} of {listing(groups.labels[beyond])} cannot be met: it must lie between "
            f"{scale * lowest[first]:.6g} and {scale * highest[first]:.6g}. Check its units and the weights."
        )


def _with_figure_errors(
    adjustment: BenchmarkAdjustment, areas: Areas, fit: Estimation, published: _Published, se: Figures
) -> BenchmarkAdjustment:
    """Weigh each figure against the fit's own, as two independent estimates of one mean.

    The figure gets the weight V / (V + se²), where V is the variance of the fit's own mean for the group.
    """
    if not published.given:
        raise InputError("se= goes with mean= or total=.")
    groups = adjustment.groups
    if isinstance(se, Real) and len(groups.labels) > 1:
        se = dict.fromkeys(groups.labels, se)
    figure_se = read_figures(groups, se, "se", optional=areas.labels.names[1:]) / published.scale
    if not (figure_se[~np.isnan(adjustment.targets)] >= 0).all():
        raise InputError(f"se must give each {published.argument} a standard error that is not negative.")
    variance = _variance_of_means(fit, groups)
    if np.isnan(variance[figure_se > 0]).any():
        raise InputError("se= needs the fit's own standard errors. Fit again with an mse.")
    figure_se = np.nan_to_num(figure_se)
    gain = np.where(figure_se > 0, variance / np.maximum(variance + figure_se**2, TINY), 1)
    return replace(adjustment, gain=gain, se=figure_se)


def _variance_of_means(fit: Estimation, groups: BenchmarkGroups) -> Array:
    """Return the MSE or the posterior variance of the groups' means, given any earlier figures."""
    if fit.posterior is None:
        return benchmarked_variance(fit, groups.matrix(groups.weights))
    return groups.means(fit.posterior.areas["theta"]).var(axis=0)


def _moved_values(fit: Estimation, adjustment: BenchmarkAdjustment, published: _Published, has_se: bool) -> Array:
    """Return a frequentist fit's estimates, or a Bayesian one's draws, after their move to the figures.

    Under "constrained", the regressions are refitted to the group means that "difference" would give: the BMQ of
    Fabrizi, Salvati and Pratesi, section 3.1. What the refit leaves of an exact figure's gap is closed by difference.
    """
    values = fit.theta.estimate if fit.posterior is None else fit.posterior.areas["theta"]
    if adjustment.method == "constrained":
        assert fit.adjusting.constrained_fit is not None
        groups = adjustment.groups
        wanted_means = groups.means(adjustment.apply(values))
        values = fit.adjusting.constrained_fit(groups.weights, groups.codes, wanted_means)
        if has_se:  # The means have gone their share of the way already.
            return values
    return adjustment.apply(values) if published.given else values


def _with_spread(fit: Estimation, adjustment: BenchmarkAdjustment, values: Array) -> Array:
    """Stretch estimates or draws to the variance between areas that the true values are expected to have.

    A frequentist fit takes the true values as independent, with means m_i and variances v_i. Then
    E Σ w_i (θ_i − θ̄)² = Σ w_i (m_i − m̄)² + Σ w_i (1 − w_i) v_i. Without an ensemble from the model, m and v are its
    estimates and their MSEs.
    """
    if values.ndim > 1:
        return adjustment.stretched_draws(values)
    groups = adjustment.groups
    original = adjustment.original
    means, variances = fit.adjusting.ensemble or (original.estimate, original.se**2)
    if np.isnan(variances[adjustment.free]).any():
        raise InputError("spread=True needs standard errors. Fit again with an mse.")
    expected_variance = groups.variances(means) + groups.means((1 - groups.weights) * variances)
    return adjustment.stretched(values, expected_variance)


def _without_undone_figures(
    steps: Sequence[BenchmarkStep], latest: BenchmarkStep, estimate: Array, areas: Areas
) -> tuple[list[BenchmarkStep], list[str]]:
    """Strike out of the earlier ``steps`` the exact figures that the ``estimate`` no longer meets, and warn of them.

    A new figure for the very same mean replaces the old one, with no warning.
    """
    kept = []
    warnings = []
    for step in steps:
        means = step.means @ estimate
        magnitudes = step.means @ np.abs(estimate)
        missed = step.exact & (np.abs(means - step.targets) > _STILL_MET * magnitudes)
        kept.append(replace(step, targets=np.where(missed, np.nan, step.targets)))
        replaced = _rows_among(step.means, latest.means[~np.isnan(latest.targets)])
        lost = missed & ~replaced
        if lost.any():
            first = int(np.argmax(lost))
            members = areas.labels[step.means[[first]].indices]
            warnings.append(
                f"This benchmark undoes an earlier one, in {lost.sum():,} of its {len(lost):,} groups. The mean of "
                f"{naming('area', members)} was {step.targets[first]:,.8g}, and is now {means[first]:,.8g}. To keep "
                "both, make the figures agree, and benchmark once, to the finest groups. Where groups cross, that "
                "takes a figure for each combination."
            )
    return kept, warnings


def _rows_among(these: sparse.csr_array, those: sparse.csr_array) -> Array:
    """Say which rows a of ``these`` equal some row b of ``those``: those for which a'a + b'b − 2 a'b is zero."""
    products = sparse.coo_array(these @ those.T)
    squares = these.power(2).sum(axis=1)[products.row] + those.power(2).sum(axis=1)[products.col]
    equal = squares - 2 * products.data < _SAME_WEIGHTS * squares
    return np.isin(np.arange(these.shape[0]), products.row[equal])


def _figure_count(steps: Sequence[BenchmarkStep]) -> int:
    return sum(int((~np.isnan(step.targets)).sum()) for step in steps)


def _large_gap_warnings(fit: Estimation, adjustment: BenchmarkAdjustment, published: _Published) -> list[str]:
    """Warn of a gap that is over twice a typical area's standard error, and too wide to be chance.

    The test of chance sets the gap against √(V + se²), with V from `_variance_of_means`. It is two-sided at `ALARM`,
    with Bonferroni's correction. In a fit without standard errors, the first limit is the SD of the estimates.
    """
    groups = adjustment.groups
    current = groups.means(fit.theta.estimate)
    gaps = np.abs(adjustment.targets - current)
    typical_se = groups.means(fit.theta.se)
    typical_se = np.where(np.isnan(typical_se), np.std(fit.theta.estimate) / 2, typical_se)
    large = gaps > 2 * typical_se + _NO_GAP * np.abs(current)
    if large.any():
        tests = max(int(np.isfinite(gaps).sum()), 1)
        critical_z = -special.ndtri(ALARM / 2 / tests)
        has_variance = fit.posterior is not None or fit.adjusting.error_root is not None
        variance = np.nan_to_num(_variance_of_means(fit, groups)) if has_variance else 0
        large &= gaps > critical_z * np.sqrt(variance + adjustment.se**2)
    if not large.any():
        return []
    first = int(np.argmax(large))
    scale = published.scale[first]
    where = "" if len(current) == 1 else f" in {naming('group', groups.labels[large])}"
    return [
        f"The adjustment is large{where}: the {published.argument} goes from {scale * current[first]:,.6g} to "
        f"{scale * adjustment.targets[first]:,.6g}, a gap of over twice a typical area's standard error. Check "
        f"the weights and the units, and that a total was not given as a mean, or a mean as a total."
    ]


def _single_area_warnings(adjustment: BenchmarkAdjustment) -> list[str]:
    """Warn where an exact figure decides the value of one area."""
    groups = adjustment.groups
    alone = (groups.counts(adjustment.free) == 1) & (adjustment.se == 0)
    if not alone.any() or adjustment.same_survey:
        return []
    return [
        f"The published figure alone fixes the only uncertain area of {naming('group', groups.labels[alone])}, so "
        "its interval does not show that figure's own error. Give se=, or try larger groups."
    ]


def _described(adjustment: BenchmarkAdjustment, published: _Published, spread: bool) -> str:
    """Return the summary's words for this benchmark."""
    words = []
    if published.given:
        noun = f"{published.argument}s" if len(adjustment.targets) > 1 else published.argument
        words.append(f"to the {noun}, by {adjustment.method}")
    if np.any(adjustment.se):
        words.append("allowing for a standard error")
    if spread:
        words.append("with the spread restored")
    words.append(adjustment.groups.described)
    if adjustment.same_survey:
        words.append("taken for the survey's own direct estimates, which narrow no interval")
    return ", ".join(words)


def _recorded(fit: Estimation, benchmarked: Benchmarked, described: str, warnings: Sequence[str]) -> Estimation:
    """Enter a benchmark in the fit's title, summary and warnings. Its estimates are not yet changed."""
    earlier_words = fit.details.get("Benchmark")
    if earlier_words:
        described = f"{earlier_words}; then {described}"
    return replace(
        fit,
        title=fit.title.removesuffix(", benchmarked") + ", benchmarked",
        details={**fit.details, "Benchmark": described},
        warnings=list(dict.fromkeys([*fit.warnings, *warnings])),
        adjusting=replace(fit.adjusting, constrained_fit=None, benchmarked=benchmarked),
    )
