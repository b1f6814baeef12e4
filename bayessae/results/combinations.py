"""The sums and differences of a fit's estimates, such as parents and changes, as they stand after any benchmark."""

import numpy as np

from bayessae.numerics.marginals import Custom, Empirical, Marginals
from bayessae.results.benchmarking import charged
from bayessae.results.figures import given_figures
from bayessae.results.parts import Areas, Combination, Estimation
from bayessae.results.ranges import moved_to


def combined(part: Combination, fit: Estimation, areas: Areas) -> Marginals:
    if fit.posterior is not None:
        draws = Empirical((part.matrix @ fit.posterior.areas["theta"].T).T)
        return Custom(part.matrix @ fit.theta.estimate, draws.se, draws.interval)
    assert part.values is not None
    (lower, upper), plus, minus = areas.support, part.matrix.maximum(0), part.matrix.minimum(0)
    plus.eliminate_zeros()
    minus.eliminate_zeros()
    support = plus @ lower + minus @ upper, plus @ upper + minus @ lower
    values = charged(part.values(), part.matrix @ fit.theta.estimate, support)
    if part.fixed is not None:
        return moved_to(values, values.estimate, np.where(part.fixed, 0, 1), support)
    return given_figures(values, fit, part.matrix, support)
