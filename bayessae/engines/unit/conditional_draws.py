"""Draws of the coefficients and effects given the parameters, with a correction for skew after an EP fit."""

import numpy as np

from bayessae.engines.unit.fitting import ConditionalFit
from bayessae.numerics.arrays import Array, blocks


def draw_effects(
    fitted: ConditionalFit, count: int, rng: np.random.Generator, skewed: bool = True
) -> tuple[Array, Array]:
    """Draw the dense coefficients and the random effects, each shaped (cases, those, count)."""
    solution = fitted.solution
    dense, random_effects = solution.deviations(count, rng)
    if skewed and fitted.third_derivative is not None:
        dense_correction, effects_correction = skew_correction(fitted, dense, random_effects)
        dense = dense + dense_correction
        random_effects = random_effects + effects_correction
    return solution.dense + dense, solution.random_effects + random_effects


def skew_correction(fitted: ConditionalFit, dense: Array, random_effects: Array) -> tuple[Array, Array]:
    """Return what to add to normal deviations from the means, to give them the posterior's third moments.

    Let the deviations move each row's predictor by d. The correction is Σ D' [ℓ‴ (d² − Var d) / 6], for the posterior
    covariance Σ and the design D = [X, Z]. It has mean zero. In one dimension it is the Cornish-Fisher term for
    skewness. The arguments and the results are shaped (cases, those, draws).
    """
    solution = fitted.solution
    coefficient = np.asarray(fitted.third_derivative)[..., None] / 6
    dense_blocks = []
    effects_blocks = []
    for draws in blocks(dense.shape[2], coefficient.size // 4):
        squares = solution.rows(dense[..., draws], random_effects[..., draws], moved=True) ** 2
        of_dense, of_effects = solution.response(coefficient * (squares - solution.outer_variance[..., None]))
        dense_blocks.append(of_dense)
        effects_blocks.append(of_effects)
    return np.concatenate(dense_blocks, axis=2), np.concatenate(effects_blocks, axis=2)
