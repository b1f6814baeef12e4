"""The sums and differences of a fit's estimates, such as parents and changes, as they stand after any benchmark."""

import numpy as np
from scipy import sparse

from bayessae.numerics.arrays import Array
from bayessae.numerics.marginals import Custom, Empirical, Marginals
from bayessae.results.parts import Areas, Combination, Estimation
from bayessae.results.ranges import moved_to, with_squared_move
from bayessae.results.sum_errors import given_figures


def combination_values(combination: Combination, fit: Estimation, areas: Areas) -> Marginals:
    """Return Aθ̂ with its uncertainty, for the combination's matrix A.

    A Bayesian fit has that from its draws of Aθ. A frequentist one starts from the model's own errors, and then allows
    for any benchmark.
    """
    matrix = combination.matrix
    estimate = matrix @ fit.theta.estimate
    if fit.posterior is not None:
        drawn = Empirical((matrix @ fit.posterior.areas["theta"].T).T)
        return Custom(estimate, drawn.se, drawn.interval)
    assert combination.values is not None
    support = _support(matrix, areas)
    values = with_squared_move(combination.values(), estimate, support)
    if combination.fixed is not None:
        return moved_to(values, values.estimate, np.where(combination.fixed, 0, 1), support)
    return given_figures(values, fit, matrix, support)


def _support(matrix: sparse.csr_array, areas: Areas) -> tuple[Array, Array]:
    """Return the range of Aθ for l ≤ θ ≤ u: from A₊l + A₋u to A₊u + A₋l, with A's positive and negative entries."""
    lower, upper = areas.support
    positive = matrix.maximum(0)
    negative = matrix.minimum(0)
    positive.eliminate_zeros()  # A stored zero times an infinite bound would be NaN.
    negative.eliminate_zeros()
    least = positive @ lower + negative @ upper
    greatest = positive @ upper + negative @ lower
    return least, greatest
