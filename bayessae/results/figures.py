"""What the figures that a fit was benchmarked to say about sums of its estimates."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse, stats

from bayessae.errors import InputError, naming
from bayessae.numerics.arrays import Array
from bayessae.numerics.marginals import Marginals, around, either
from bayessae.results.parts import Areas, BenchmarkStep, Estimation
from bayessae.results.ranges import moved_to
from bayessae.results.targets import BenchmarkGroups
from bayessae.results.verdicts import ALARM

_ROUNDING = 1e-7  # A figure that is missed by less than this share of itself still holds.
_CANCELLED = 1e-12  # of a sum of squares: what is left of it is rounding error
_SELDOM = 0.15  # A figure that is mistaken for the survey's own only leaves the intervals wider than they need be.
_MOST_DIGITS = 8
_STREAM = 5  # of random numbers, for the figures' errors
_NEAREST = 0.3  # in standard errors of the direct estimates: the survey's own figures are no further from them


def unadjusted(fit: Estimation) -> Marginals:
    return fit.theta if fit.adjusting.benchmarked is None else fit.adjusting.benchmarked.original


def steps_of(fit: Estimation) -> Sequence[BenchmarkStep]:
    return () if fit.adjusting.benchmarked is None else fit.adjusting.benchmarked.steps


def model_variance(fit: Estimation, sums: sparse.csr_array) -> Array:
    """Return the MSE of ``sums`` of a frequentist fit's estimates, before any benchmark."""
    if np.isnan(unadjusted(fit).se).all():
        return np.full(sums.shape[0], np.nan)
    shared, independent = _error_parts(fit)
    return ((sums @ shared.T) ** 2).sum(axis=1) + sums.power(2) @ independent


def _error_parts(fit: Estimation) -> tuple[Array, Array]:
    """Return S and d, such that the estimates' errors have the covariance S'S + diag(d).

    Each area keeps its own MSE. What the shared errors leave of it is independent of the other areas'.
    """
    se, errors = unadjusted(fit).se, fit.adjusting.errors
    if errors is None:
        raise InputError("This saved fit does not say how its areas' errors go together. Fit again, or use fit('hb').")
    shared = errors() * se
    return shared, np.maximum(se**2 - (shared**2).sum(axis=0), 0)


def benchmarked_variance(fit: Estimation, sums: sparse.csr_array) -> Array:
    """Return the MSE of ``sums`` of a frequentist fit's estimates, given the figures that it was benchmarked to.

    A step with the means W and the moves M turns the estimates' errors e into e + M'(ε − W e), where ε has the
    figures' errors. So the errors of the sums A e are (A − L W) e + L ε, with the loadings L = A M', and so on back to
    the first step. A − L W may be dense, and is never formed.
    """
    steps = steps_of(fit)
    if not steps:
        return model_variance(fit, sums)
    loadings, means = sparse.csr_array((sums.shape[0], 0)), sparse.csr_array((0, sums.shape[1]))
    variance = np.zeros(sums.shape[0])
    for step in reversed(steps):
        on_step = sums @ step.moves.T - loadings @ (means @ step.moves.T)
        variance += on_step.power(2) @ step.se**2
        loadings = sparse.hstack([loadings, on_step], format="csr")
        means = sparse.vstack([means, step.means], format="csr")

    def weighted_squares(weights: Array) -> Array:
        """Return the diagonal of (A − L W) diag(weights) (A − L W)'."""
        weighted_means = sparse.diags_array(weights) @ means.T
        correction = loadings @ (means @ weighted_means) - 2 * (sums @ weighted_means)
        return np.maximum(sums.power(2) @ weights + (loadings * correction).sum(axis=1), 0)

    remains = weighted_squares(np.ones(sums.shape[1])) > _CANCELLED * sums.power(2).sum(axis=1)
    if not remains.any() or np.isnan(unadjusted(fit).se).all():
        return np.where(remains, np.nan, variance)
    shared, independent = _error_parts(fit)
    from_shared = ((sums @ shared.T - loadings @ (means @ shared.T)) ** 2).sum(axis=1)
    return variance + np.where(remains, from_shared + weighted_squares(np.nan_to_num(independent)), 0)


def moved_by_independent_figures(fit: Estimation) -> bool:
    """Say whether the fit was benchmarked, and all its moves came from figures that are independent of the survey."""
    earlier = fit.adjusting.benchmarked
    if earlier is None or earlier.unstretched is not None or not earlier.steps:
        return False
    return all(step.moves.count_nonzero() for step in earlier.steps)


def benchmarked_truths(fit: Estimation, truths: Array) -> Array:
    """Carry draws of the true values around a frequentist fit's own estimates to its benchmarked ones.

    Each step turns their deviations d into d + M'(ε − W d), as in `benchmarked_variance`.
    """
    deviations = truths - unadjusted(fit).estimate
    rng = np.random.default_rng(_STREAM)
    for step in steps_of(fit):
        figure_errors = step.se * rng.standard_normal((len(truths), len(step.se)))
        deviations = deviations + (figure_errors - deviations @ step.means.T) @ step.moves
    return fit.theta.estimate + deviations


def given_figures(
    values: Marginals, fit: Estimation, sums: sparse.csr_array, support: tuple[Array, Array]
) -> Marginals:
    """Give ``sums`` of several areas the errors that independent figures leave them.

    One area, or its change, keeps its ``values``. Where the estimates were also moved in other ways, so do all sums
    but those that are made of benchmarked means.
    """
    several = (sums > 0).sum(axis=1) > 1
    informed = several & (moved_by_independent_figures(fit) and fit.adjusting.errors is not None)
    for step in steps_of(fit):
        independent = step.moves.sum(axis=1) != 0
        informed |= _made_of(sums, step.means[independent & ~np.isnan(step.targets)])
    if not informed.any():
        return values
    se = np.sqrt(benchmarked_variance(fit, sums[informed]))
    if fit.adjusting.truths is not None:  # The figures also take away the bias that skews a plug-in predictor's errors.
        moves = benchmarked_truths(fit, fit.adjusting.truths()) - fit.theta.estimate
        values = either(informed, around(values.estimate, values.estimate + moves @ sums.T), values)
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


def are_the_surveys(areas: Areas, groups: BenchmarkGroups, targets: Array, scale: Array | float) -> bool:
    """Say whether the ``targets`` are the groups' direct estimates, from the same survey as the fit.

    A figure from elsewhere misses the direct estimate by that estimate's error. So the gaps, in standard errors, have
    a sum of squares that is chi-square. The survey's own figures come far nearer. The
    direct estimates may have been averaged with the benchmark's weights or the survey's, or added up to totals.

    Rounding alone can take a few figures too far for that test. They count if they are the direct estimates to their
    last digit, and figures from elsewhere would seldom be. The figures were given as ``scale`` × ``targets``.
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
        if not len(gaps):
            continue
        if gaps @ gaps < min(stats.chi2.ppf(ALARM, len(gaps)), len(gaps) * _NEAREST**2):
            return True
        half_digit = _last_digit((scale * targets)[compared]) / 2 / (scale * se)[compared]
        if (np.abs(gaps) <= half_digit).all() and np.prod(2 * stats.norm.cdf(half_digit) - 1) < _SELDOM:
            return True
    return False


def _last_digit(figures: Array) -> float:
    """Return the largest power of ten of which all the ``figures`` are multiples, or zero if they are not rounded."""
    largest = np.abs(figures).max()
    if largest == 0:
        return 0.0
    for unit in 10.0 ** (np.floor(np.log10(largest)) - np.arange(_MOST_DIGITS)):
        if (np.abs(figures - unit * np.round(figures / unit)) < 1e-12 * largest).all():
            return float(unit)
    return 0.0
