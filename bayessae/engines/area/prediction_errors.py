"""The MSE of an area-level model's empirical best predictor: to the second order, by refits, or by the bootstrap.

Each table of results is M θ, for a sparse matrix M over the cells. The first is that of the cells themselves, and the
others are sums and differences. The matrices here include the cells' scales, so the MSEs are on the link's own scale.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bayessae.engines.area.likelihood import AreaBlup
from bayessae.engines.area.second_order import Accuracy, CovarianceBlocks
from bayessae.engines.area.several_modes import rival_warning
from bayessae.numerics.arrays import Array, blocks
from bayessae.numerics.resampling import Resampling

_SEED = 0  # An analytic MSE must not depend on the fit's seed, though parts of it are simulated.
_MOST_MSE_RATIO = 3.0  # at which a 95% interval covers 74%
_RIVAL_DRAWS = 50

# The steps of the refits. These are judgements.
_LEAST_CURVATURE = 4  # A flat likelihood says no more than the data's scale, so a step is ½ at most.
_MOST_DROP = 0.6  # of the log-likelihood over one step. A quadratic one drops by ½.
_FAILED_DROP = 10  # stands for a log-likelihood that is not a number
_SHORTENINGS = 3
_SHORTENING_POWER = 0.35  # between ½, which suits a quadratic drop, and ¼, which suits a quartic one

# The delta method, from SDs and angles to the parameters.
_DERIVATIVE_STEP = 1e-6
_NEGLIGIBLE = 1e-4  # a derivative, as at a bound, or a curvature


@dataclass(frozen=True)
class PredictionErrors:
    """What is known of a fit's errors. An MSE or a covariance that was not asked for is NaN."""

    mse: Array  # (cells,)
    combination_mse: list[Array | None]  # for each further table; None if it must be simulated
    coefficient_variance: Array  # (terms,), in the user's units
    parameter_covariance: Array  # (parameters, parameters), of their scaled values
    moves: Array  # (refits, cells): of the scaled predictions. It has no rows unless the MSE is from refits.
    bootstrap_errors: Array | None = None  # (replicates, cells), scaled


class _Refits(NamedTuple):
    """What refits one standard error to each side of the maximum show. All is scaled."""

    moves: Array  # (refits, cells): of the predictions. Their squares add up to 2 g3.
    coefficient_moves: Array  # (refits, terms): their squares add up to the coefficients' added variance
    g1_growth: Array  # (cells,): what g1 gains on average, as it does where a variance is near zero


def table_matrices(blup: AreaBlup) -> list[sparse.csr_array]:
    """Return each table's matrix, which takes the scaled cells to the link's own scale."""
    matrices = [sparse.eye_array(len(blup.cells.y), format="csr")]
    matrices += [combination.matrix for combination in blup.spec.combinations.values()]
    return [sparse.csr_array(matrix * blup.cells.scale) for matrix in matrices]


def prediction_errors(blup: AreaBlup, kind: str | None, plan: Resampling) -> PredictionErrors:
    """Return the errors of this ``kind``. An "analytic" MSE is of the second order if it can be, else by refits."""
    if kind is None:
        unknown = [np.full(matrix.shape[0], np.nan) for matrix in table_matrices(blup)]
        return _by_table(blup, unknown, np.full((len(blup.values), len(blup.values)), np.nan))
    if kind == "bootstrap":
        return _by_bootstrap(blup, plan)
    parts = CovarianceBlocks.of(blup.spec)
    if parts is None:
        return _by_refits(blup)
    accuracy = Accuracy(parts, blup.values, blup.restricted, held=blup.unidentified | blup.at_bound)
    return _by_table(blup, [accuracy.mse(matrix) for matrix in table_matrices(blup)], accuracy.covariance)


def _by_table(
    blup: AreaBlup, mse: list[Array], parameter_covariance: Array, bootstrap_errors: Array | None = None
) -> PredictionErrors:
    """Gather an MSE for every table. The coefficients get their variance at known parameters."""
    return PredictionErrors(
        mse=mse[0],
        combination_mse=list(mse[1:]),
        coefficient_variance=_coefficient_variance(blup),
        parameter_covariance=parameter_covariance,
        moves=np.zeros((0, len(blup.cells.y))),
        bootstrap_errors=bootstrap_errors,
    )


def _coefficient_variance(blup: AreaBlup) -> Array:
    """Return the GLS's variances in the user's units, plus what the error of any noisy covariates' regression adds."""
    to_terms = blup.cells.to_terms
    of_calibration = ((blup.calibration_moves.coefficients @ to_terms.T) ** 2).sum(axis=0)
    return blup.at.gls.prediction_variance(to_terms)[0] + of_calibration


def _by_bootstrap(blup: AreaBlup, plan: Resampling) -> PredictionErrors:
    """Return the mean of (M θ̂* − M θ*)² over the replicates of a parametric bootstrap, not corrected for bias.

    The replicates keep any covariates' readings, so the error of their regression is drawn and added.
    """
    replicates = list(plan.simulate(blup.replicate))
    errors = np.array([replicate.estimate - replicate.truth for replicate in replicates])
    moves = blup.calibration_moves.estimate
    errors = errors + np.random.default_rng(plan.seed).standard_normal((len(errors), len(moves))) @ moves
    values = np.array([replicate.values for replicate in replicates])
    mse = [((matrix @ errors.T) ** 2).mean(axis=1) for matrix in table_matrices(blup)]
    return _by_table(blup, mse, np.atleast_2d(np.cov(values.T)), bootstrap_errors=errors)


def _by_refits(blup: AreaBlup) -> PredictionErrors:
    """Return g1 + g2 + 2 g3 and the growth of g1, with the g3 of Kackar and Harville (1984) from finite differences.

    The error of any noisy covariates' regression is added.
    """
    cells = blup.cells
    gls = blup.at.gls
    curvature, axes = np.linalg.eigh(blup.optimum.curvature)
    refits = _refits(blup, _steps(blup, curvature, axes))
    g2 = gls.prediction_variance(blup.contrast(blup.at))[0]
    moves = np.vstack([refits.moves, blup.calibration_moves.estimate])
    scaled_mse = blup.g1 + refits.g1_growth + g2 + (moves**2).sum(axis=0)
    added_variance = ((refits.coefficient_moves @ cells.to_terms.T) ** 2).sum(axis=0)
    return PredictionErrors(
        mse=cells.scale**2 * scaled_mse,
        combination_mse=[None for _ in blup.spec.combinations],
        coefficient_variance=_coefficient_variance(blup) + added_variance,
        parameter_covariance=_parameter_covariance(blup, curvature, axes),
        moves=moves,
    )


def _steps(blup: AreaBlup, curvature: Array, axes: Array) -> Array:
    """Return a step of one standard error along each of the ``axes`` of the likelihood's curvature, as rows.

    Near a variance of zero the log-likelihood falls faster than its curvature says, and the step is then shortened.
    """
    steps = (axes / np.sqrt(np.maximum(curvature, _LEAST_CURVATURE))).T
    for _ in range(_SHORTENINGS):
        log_likelihoods = blup.log_likelihood(blup.point + np.vstack([np.zeros(len(steps)), steps, -steps]))
        drops = log_likelihoods[0] - log_likelihoods[1:].reshape(2, -1).mean(axis=0)
        drops = np.maximum(np.nan_to_num(drops, nan=_FAILED_DROP), _MOST_DROP)
        steps = steps * (_MOST_DROP / drops)[:, None] ** _SHORTENING_POWER
    return steps


def _refits(blup: AreaBlup, steps: Array) -> _Refits:
    """Refit at the maximum plus each of the ``steps``, and then minus each."""
    fits = [blup.solve(values[None]) for values in blup.to_values(blup.point + np.vstack([steps, -steps]))]
    g1_by_side = np.array([fit.joint.variances()[0] for fit in fits]).reshape(2, len(steps), -1)
    return _Refits(
        moves=np.vstack([fit.estimate - blup.at.estimate for fit in fits]),
        coefficient_moves=np.vstack([fit.coefficients - blup.at.coefficients for fit in fits]) / np.sqrt(2),
        g1_growth=np.maximum((g1_by_side.mean(axis=0) - blup.g1).sum(axis=0), 0),
    )


def _parameter_covariance(blup: AreaBlup, curvature: Array, axes: Array) -> Array:
    """Return J H⁻¹ J, for the curvature H in the SDs and angles, and the parameters' diagonal Jacobian J in those.

    An axis without curvature is left out, and a parameter at a bound gets no variance.
    """
    above = blup.to_values(blup.point + _DERIVATIVE_STEP)
    below = blup.to_values(blup.point - _DERIVATIVE_STEP)
    jacobian = (above - below) / (2 * _DERIVATIVE_STEP)
    jacobian = jacobian * (np.abs(jacobian) > _NEGLIGIBLE)
    axis_sd = np.where(curvature > _NEGLIGIBLE, np.abs(curvature), np.inf) ** -0.5
    root = jacobian[:, None] * axes * axis_sd
    return root @ root.T


def draw_errors(blup: AreaBlup, moves: Array, count: int) -> Array:
    """Draw the errors of the scaled predictions jointly, shaped (count, cells).

    Each is the sum of three independent normal parts: the effects' error (g1), the coefficients' (g2), and the refits'
    ``moves`` with standard normal weights (2 g3, and the error of any noisy covariates' regression).
    """
    cell_count = len(blup.cells.y)
    rng = np.random.default_rng(_SEED)
    of_coefficients = np.linalg.cholesky(blup.at.gls.covariance[0]).T @ blup.contrast(blup.at).T
    loadings = np.vstack([of_coefficients, moves])
    by_block = []
    for rows in blocks(count, cell_count):
        of_effects = blup.at.joint.draw(np.zeros((1, cell_count, rows.stop - rows.start)), rng)[0].T
        by_block.append(of_effects + rng.standard_normal((len(of_effects), len(loadings))) @ loadings)
    return np.concatenate(by_block)


def rival_warnings(blup: AreaBlup, errors: PredictionErrors) -> list[str]:
    """Warn if the MSE would be far above the one shown, were the parameters those of a plausible rival.

    Under the rival's values ψ, the estimate of Mθ has the MSE (M θ̂(ψ) − M θ̂)² + Var(Mθ | y, ψ). Each table is judged
    by its mean MSE.
    """
    if not blup.rivals:
        return []
    matrices = table_matrices(blup)
    own_errors = draw_errors(blup, errors.moves, _RIVAL_DRAWS).T
    shown = [
        np.mean((matrix @ own_errors) ** 2 if mse is None else mse)
        for matrix, mse in zip(matrices, [errors.mse, *errors.combination_mse], strict=True)
    ]
    rng = np.random.default_rng(_SEED)
    ratios = []
    for values in blup.rivals:
        rival = blup.solve(values[None])
        of_effects = rival.joint.draw(np.zeros((1, len(blup.cells.y), _RIVAL_DRAWS)), rng)[0]
        rival_errors = (rival.estimate - blup.at.estimate).T + of_effects
        by_table = [np.mean((matrix @ rival_errors) ** 2) / mse for matrix, mse in zip(matrices, shown, strict=True)]
        ratios.append(max(by_table))
    worst = int(np.argmax(ratios))
    if not ratios[worst] > _MOST_MSE_RATIO:
        return []
    return [rival_warning(blup.spec.form.parameters, blup.values, blup.rivals[worst], ratios[worst])]
