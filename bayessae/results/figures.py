"""What the figures that a fit was benchmarked to say about sums of its estimates."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse, stats

from bayessae.errors import InputError, naming
from bayessae.numerics.arrays import Array, blocks
from bayessae.numerics.marginals import Marginals
from bayessae.results.parts import Areas, BenchmarkStep, Estimation
from bayessae.results.ranges import moved_to
from bayessae.results.targets import Groups
from bayessae.results.verdicts import ALARM

_ROUNDING = 1e-7  # A figure that is missed by less than this share of itself still holds.
_NEAREST = 0.3  # in standard errors of the direct estimates: the survey's own figures are no further from them


def unadjusted(fit: Estimation) -> Marginals:
    return fit.theta if fit.adjusting.benchmarked is None else fit.adjusting.benchmarked.original


def steps_of(fit: Estimation) -> Sequence[BenchmarkStep]:
    return () if fit.adjusting.benchmarked is None else fit.adjusting.benchmarked.steps


def model_variance(fit: Estimation, sums: sparse.csr_array) -> Array:
    """Return the MSE of ``sums`` of a frequentist fit's estimates, before any benchmark.

    Each area keeps its own MSE. What the shared errors leave of it is independent of the other areas'.
    """
    se, errors = unadjusted(fit).se, fit.adjusting.errors
    if np.isnan(se).all():
        return np.full(sums.shape[0], np.nan)
    if errors is None:
        raise InputError("This saved fit does not say how its areas' errors go together. Fit again, or use fit('hb').")
    shared = errors() * se
    independent = np.maximum(se**2 - (shared**2).sum(axis=0), 0)
    return ((sums @ shared.T) ** 2).sum(axis=1) + sums.power(2) @ independent


def benchmarked_variance(fit: Estimation, sums: sparse.csr_array) -> Array:
    """Return the MSE of ``sums`` of a frequentist fit's estimates, given the figures that it was benchmarked to.

    A step with the means W and the moves M turns the estimates' errors e into e + M'(ε − W e), where ε has the
    figures' errors. So the error of a sum a'e is (a − W'M a)'e + (M a)'ε, and so on back to the first step.
    """
    parts = []
    for rows in blocks(sums.shape[0], sums.shape[1]):
        left, variance = sums[rows], np.zeros(rows.stop - rows.start)
        for step in reversed(steps_of(fit)):
            loadings = left @ step.moves.T
            variance += loadings.power(2) @ step.se**2
            left = left - loadings @ step.means
        remains = left.power(2).sum(axis=1) > 1e-20 * sums[rows].power(2).sum(axis=1)
        parts.append(variance + np.where(remains, model_variance(fit, left), 0) if remains.any() else variance)
    return np.concatenate(parts)


def given_figures(
    values: Marginals, fit: Estimation, sums: sparse.csr_array, support: tuple[Array, Array]
) -> Marginals:
    """Give those ``sums`` that are made of benchmarked means the errors that the figures leave them."""
    informed = np.zeros(sums.shape[0], dtype=bool)
    for step in steps_of(fit):
        independent = step.moves.sum(axis=1) != 0
        informed |= _made_of(sums, step.means[independent & ~np.isnan(step.targets)])
    if not informed.any():
        return values
    se = np.sqrt(benchmarked_variance(fit, sums[informed]))
    widening = np.ones(len(informed))
    widening[informed] = se / np.where(values.se[informed] > 0, values.se[informed], np.inf)
    return moved_to(values, values.estimate, widening, support)


def _made_of(sums: sparse.csr_array, means: sparse.csr_array) -> Array:
    """Say which ``sums`` are linear combinations of the ``means``, which have no area in common."""
    whole = sums.power(2).sum(axis=1)
    projected = (sums @ means.T).power(2) @ (1 / np.maximum(means.power(2).sum(axis=1), 1e-300))
    return whole - projected < 1e-10 * whole


def undone(
    steps: Sequence[BenchmarkStep], latest: BenchmarkStep, estimate: Array, areas: Areas
) -> tuple[list[BenchmarkStep], list[str]]:
    """Strike out the exact figures that the ``estimate`` no longer meets, and warn of them.

    A new figure for the very same mean replaces the old one, with no warning.
    """
    kept, warnings = [], []
    for step in steps:
        means = step.means @ estimate
        scale = step.means @ np.abs(estimate)
        missed = step.exact & (np.abs(means - step.targets) > _ROUNDING * scale)
        kept.append(replace(step, targets=np.where(missed, np.nan, step.targets)))
        lost = missed & ~_same_means(step.means, latest.means[~np.isnan(latest.targets)])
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


def _same_means(these: sparse.csr_array, those: sparse.csr_array) -> Array:
    """Say which of ``these`` rows of weights are among ``those``."""
    products = sparse.coo_array(these @ those.T)
    squares = these.power(2).sum(axis=1)[products.row] + those.power(2).sum(axis=1)[products.col]
    equal = squares - 2 * products.data < 1e-10 * squares
    return np.isin(np.arange(these.shape[0]), products.row[equal])


def are_the_surveys(areas: Areas, groups: Groups, targets: Array) -> bool:
    """Say whether the ``targets`` are the groups' direct estimates, from the same survey as the fit.

    A figure from elsewhere misses the direct estimate by that estimate's error. So the gaps, in standard errors, have
    a sum of squares that is chi-square. The survey's own figures come far nearer, however they were rounded. The
    direct estimates may have been averaged with the benchmark's weights or the survey's, or added up to totals.
    """
    seen = areas.sampled & np.isfinite(areas.direct)
    known = seen & np.isfinite(areas.direct_se)
    if not known.any():
        return False
    direct = np.where(seen, areas.direct, 0)
    variance = np.where(known, areas.direct_se**2, np.max(areas.direct_se[known]) ** 2)
    surveys = seen * np.nan_to_num(areas.n if areas.survey_weights is None else areas.survey_weights)
    candidates = [(seen * groups.weights, groups.sums(seen * groups.weights)), (surveys, groups.sums(surveys))]
    if areas.survey_weights is not None:
        candidates.append((surveys, groups.sizes))
    for weights, sizes in candidates:
        shares = weights / np.where(sizes > 0, sizes, np.inf)[groups.codes]
        se = np.sqrt(groups.sums(shares**2 * variance))
        compared = (se > 0) & ~np.isnan(targets)
        gaps = (targets - groups.sums(shares * direct))[compared] / se[compared]
        if len(gaps) and gaps @ gaps < min(stats.chi2.ppf(ALARM, len(gaps)), len(gaps) * _NEAREST**2):
            return True
    return False
