"""The errors of sums Aθ̂ of a frequentist fit's estimates, before and after it is benchmarked.

``sums`` is always the sparse matrix A, (sums, estimates). W and M are the matrices of a `BenchmarkStep`.
"""

import numpy as np
from scipy import sparse

from bayessae.errors import InputError
from bayessae.numerics.arrays import TINY, Array
from bayessae.numerics.marginals import Marginals, around, either
from bayessae.results.parts import Estimation
from bayessae.results.ranges import moved_to

_FIGURE_ERRORS_STREAM = 5

# Shares of a sum of squared weights that are taken for rounding error.
_CANCELLED = 1e-12
_OUTSIDE_SPAN = 1e-10


def model_variance(fit: Estimation, sums: sparse.csr_array) -> Array:
    """Return the MSEs of the sums before any benchmark: the diagonal of A (S'S + diag d) A', from `_error_parts`."""
    if np.isnan(fit.before_benchmarks.se).all():
        return np.full(sums.shape[0], np.nan)
    shared, independent = _error_parts(fit)
    return ((sums @ shared.T) ** 2).sum(axis=1) + sums.power(2) @ independent


def _error_parts(fit: Estimation) -> tuple[Array, Array]:
    """Return S, (sources, estimates), and d, (estimates,), such that the errors have the covariance S'S + diag d.

    Each area keeps its own MSE. What the shared errors leave of it is independent of the other areas'.
    """
    if fit.adjusting.error_root is None:
        raise InputError("This saved fit does not say how its areas' errors go together. Fit again, or use fit('hb').")
    se = fit.before_benchmarks.se
    shared = fit.adjusting.error_root() * se
    independent = np.maximum(se**2 - (shared**2).sum(axis=0), 0)
    return shared, independent


def benchmarked_variance(fit: Estimation, sums: sparse.csr_array) -> Array:
    """Return the MSEs of the sums, given the figures that the fit was benchmarked to.

    A step turns the estimates' errors e into e + M'(ε − W e), where ε has the figures' errors. So the sums' errors
    A e become (A − L W) e + L ε, with the loadings L = A M'. The step before acts in the same way on A − L W, and so on
    back to the first. With every step's L side by side and their W stacked, the MSEs are the diagonal of

        (A − L W) (S'S + diag d) (A − L W)' + L diag(se²) L'.

    A − L W may be dense, and is never formed.
    """
    if not fit.benchmark_steps:
        return model_variance(fit, sums)
    sum_count, estimate_count = sums.shape
    loadings = sparse.csr_array((sum_count, 0))
    means = sparse.csr_array((0, estimate_count))
    from_figures = np.zeros(sum_count)
    for step in reversed(fit.benchmark_steps):
        step_loadings = sums @ step.moves.T - loadings @ (means @ step.moves.T)
        from_figures += step_loadings.power(2) @ step.se**2
        loadings = sparse.hstack([loadings, step_loadings], format="csr")
        means = sparse.vstack([means, step.means], format="csr")

    def weighted_squares(weights: Array) -> Array:
        """Return the diagonal of (A − L W) D (A − L W)' = A D A' + (L W D W' − 2 A D W') L', for D = diag(weights)."""
        weighted_means = sparse.diags_array(weights) @ means.T
        correction = loadings @ (means @ weighted_means) - 2 * (sums @ weighted_means)
        return np.maximum(sums.power(2) @ weights + (loadings * correction).sum(axis=1), 0)

    # Where a row of A − L W is zero, the figures alone fix that sum, and the model's MSEs are not needed.
    has_model_error = weighted_squares(np.ones(estimate_count)) > _CANCELLED * sums.power(2).sum(axis=1)
    if not has_model_error.any() or np.isnan(fit.before_benchmarks.se).all():
        return np.where(has_model_error, np.nan, from_figures)
    shared, independent = _error_parts(fit)
    from_shared = ((sums @ shared.T - loadings @ (means @ shared.T)) ** 2).sum(axis=1)
    from_independent = weighted_squares(np.nan_to_num(independent))
    return from_figures + np.where(has_model_error, from_shared + from_independent, 0)


def moved_by_independent_figures(fit: Estimation) -> bool:
    """Say whether the fit was benchmarked, and all its moves came from figures that are independent of the survey."""
    benchmarked = fit.adjusting.benchmarked
    if benchmarked is None or benchmarked.unstretched is not None or not benchmarked.steps:
        return False
    return all(step.moves.count_nonzero() for step in benchmarked.steps)


def benchmarked_truths(fit: Estimation, truths: Array) -> Array:
    """Carry draws of the true values, (draws, estimates), from around the model's estimates to the benchmarked ones.

    Each step turns their deviations d into d + M'(ε − W d), as in `benchmarked_variance`, with ε ~ N(0, diag se²).
    """
    deviations = truths - fit.before_benchmarks.estimate
    rng = np.random.default_rng(_FIGURE_ERRORS_STREAM)
    for step in fit.benchmark_steps:
        figure_errors = step.se * rng.standard_normal((len(truths), len(step.se)))
        deviations = deviations + (figure_errors - deviations @ step.means.T) @ step.moves
    return fit.theta.estimate + deviations


def given_figures(
    values: Marginals, fit: Estimation, sums: sparse.csr_array, support: tuple[Array, Array]
) -> Marginals:
    """Give the sums that independent figures inform the MSEs of `benchmarked_variance`. The rest keep their ``values``.

    An interval keeps its shape, and is scaled to the new standard error.
    """
    informed = _informed_by_figures(fit, sums)
    if not informed.any():
        return values
    se = np.sqrt(benchmarked_variance(fit, sums[informed]))
    if fit.adjusting.truths is not None:  # The figures also take away the bias that skews a plug-in predictor's errors.
        deviations = benchmarked_truths(fit, fit.adjusting.truths()) - fit.theta.estimate
        drawn_sums = values.estimate + deviations @ sums.T
        values = either(informed, around(values.estimate, drawn_sums), values)
    old_se = values.se[informed]
    widening = np.ones(len(informed))
    widening[informed] = se / np.where(old_se > 0, old_se, np.inf)
    return moved_to(values, values.estimate, widening, support)


def _informed_by_figures(fit: Estimation, sums: sparse.csr_array) -> Array:
    """Say which sums get their errors from the figures.

    Where only independent figures moved the estimates, all sums of several areas do, unlike one area or its change.
    In any case, so do the sums that are made of means which such figures were given for.
    """
    informed = np.zeros(sums.shape[0], dtype=bool)
    if moved_by_independent_figures(fit) and fit.adjusting.error_root is not None:
        informed = (sums > 0).sum(axis=1) > 1
    for step in fit.benchmark_steps:
        is_independent = step.moves.sum(axis=1) != 0
        informed |= _in_span(sums, step.means[is_independent & ~np.isnan(step.targets)])
    return informed


def _in_span(sums: sparse.csr_array, means: sparse.csr_array) -> Array:
    """Say which rows a of ``sums`` are linear combinations of the rows w_g of ``means``.

    Those have no area in common, so they are orthogonal, and a's projection has the square Σ_g (a'w_g)² / w_g'w_g.
    """
    squares = sums.power(2).sum(axis=1)
    projected_squares = (sums @ means.T).power(2) @ (1 / np.maximum(means.power(2).sum(axis=1), TINY))
    return squares - projected_squares < _OUTSIDE_SPAN * squares
