"""The terms of a second-order MSE, for a predictor that is linear in the residuals, under any variances.

Such a predictor takes an area's effect to be û_i = Σ_j w_ij (y_ij − x_ij'β̂). The ``weights`` w are shaped (units,).
"""

import numpy as np

from bayessae.numerics.arrays import Array
from bayessae.numerics.estimating_equations import Covariance
from bayessae.unit.inputs.units import Units

_LEAST_EIGENVALUE = 1e-12  # of the variances' information, beside the largest: below it is rounding error


def contrast(data: Units, weights: Array, x: Array | None = None) -> Array:
    """Return the gradient in β of each predicted mean, c_i = X_i − r_i Σ_j w_ij x_ij, shaped (areas, terms).

    ``x`` is the design from which the residuals are taken, where that is not ``data.x``.
    """
    if x is None:
        x = data.x
    return data.unsampled_x - data.unsampled_share[:, None] * data.sums(x * weights[:, None])


def quadratic_forms(rows: Array, matrix: Array) -> Array:
    """Return c'Mc for each of the ``rows`` c. The ``matrix`` M is shaped (terms, terms), or (rows, terms, terms)."""
    return ((rows[:, None] @ matrix)[:, 0] * rows).sum(axis=1)


def variance_term(v: Covariance, factor: Array | float = 1.0) -> Array:
    """Return Prasad and Rao's g3, what estimating δ = (A, σ²) adds to the MSE of each effect, shaped (areas,).

    g3_i = tr[(∂w_i/∂δ)' V_i (∂w_i/∂δ) cov(δ̂)], where w is the BLUP's weights times ``factor``. cov(δ̂) is the inverse
    of Fisher's information, and the trace is summed along its eigenvectors. A direction without information is left
    out.
    """
    eigenvalues, eigenvectors = np.linalg.eigh(v.information)  # of twice Fisher's information
    kept = eigenvalues > _LEAST_EIGENVALUE * eigenvalues.max()
    covariance_root = eigenvectors[:, kept] * np.sqrt(2 / eigenvalues[kept])
    g3 = np.zeros(len(v.area))
    for weight_change in covariance_root.T @ (v.weight_derivatives() * factor):
        g3 = g3 + v.variance_of(weight_change)
    return g3


def effect_error(v: Covariance, weights: Array) -> Array:
    """Return the MSE of each effect were the parameters known: A (1 − Σ_j w_ij)² + Σ_j w_ij² var(e_ij)."""
    return v.area * (1 - v.sums(weights)) ** 2 + v.sums(weights**2 * v.unit_variance)


def link_term(data: Units, coefficients: Array, weights: Array) -> Array | float:
    """Return the MSE that false links add through the sample's part s_i of each area's mean, shaped (areas,).

    A false link gives y_ij an error of variance d_ij, which enters the predicted mean with the weight 1 / N_i + r_i
    w_ij. Of that weight's square, r_i² w_ij² is already in the effect's MSE. The remainder is multiplied by r_i,
    because the errors of a whole area add up to zero: r_i Σ_j d_ij (1 / N_i) (1 / N_i + 2 r_i w_ij).
    """
    if data.linkage is None:
        return 0.0
    link_variance = data.linkage.variance(coefficients)
    unit_share = (1 / data.records.size)[data.codes]
    return data.unsampled_share * data.sums(
        link_variance * unit_share * (unit_share + 2 * data.unsampled_share[data.codes] * weights)
    )
