"""The second-order MSE of a predictor that is linear in the residuals, under any variances."""

import numpy as np

from bayessae.numerics.arrays import Array
from bayessae.numerics.estimating_equations import Covariance
from bayessae.unit.inputs.units import Units


def contrast(data: Units, weights: Array, x: Array | None = None) -> Array:
    """Return the slope in β of an area mean whose effect is its sum of ``weights`` × (y − xβ)."""
    return data.rest_x - data.rest[:, None] * data.sums((data.x if x is None else x) * weights[:, None])


def forms(rows: Array, matrix: Array) -> Array:
    """Return each row's quadratic form in one ``matrix``, or in its own."""
    return ((rows[:, None] @ matrix)[:, 0] * rows).sum(axis=1)


def variance_term(v: Covariance, factor: Array | float = 1.0) -> Array:
    """Return g3: what estimating the variances adds to the error of effects with the best weights times ``factor``."""
    values, vectors = np.linalg.eigh(v.information)
    kept = values > 1e-12 * values.max()
    directions = (vectors[:, kept] * np.sqrt(2 / values[kept])).T @ (v.weight_slopes() * factor)
    return sum((v.variance_of(direction) for direction in directions), np.zeros(len(v.area)))


def effect_error(v: Covariance, weights: Array) -> Array:
    """Return the MSE of effects that are sums of ``weights`` × residuals, were the parameters known."""
    return v.area * (1 - v.sums(weights)) ** 2 + v.sums(weights**2 * v.unit_variance)


def link_term(data: Units, coefficients: Array, weights: Array) -> Array | float:
    """Return the error that false links add through the sampled units' own part of a finite mean."""
    if data.linkage is None:
        return 0.0
    own = (1 / data.records.size)[data.codes]
    return data.rest * data.sums(
        data.linkage.variance(coefficients) * own * (own + 2 * data.rest[data.codes] * weights)
    )
