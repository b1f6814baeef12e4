"""A bias that the areas of a frequentist fit have in common, and that so does not average out in an aggregate."""

from dataclasses import replace
from functools import cache

import numpy as np

from bayessae.numerics.arrays import Array
from bayessae.numerics.marginals import Marginals
from bayessae.results.cells import Cells, LazyCells
from bayessae.results.parts import Estimation, error_root_of

_SHARED_BIAS_STREAM = 4  # The cells draw their other errors from the streams 0 to 3.


def with_shared_bias(fit: Estimation, bias: Array) -> Estimation:
    """Give area i's error the term z b_i, for the ``bias`` b, (areas,), and one standard normal z for all areas.

    The areas keep their MSEs, so the square of the bias comes out of the part that is each area's alone.
    """
    se = fit.theta.se
    error_root = fit.adjusting.error_root
    assert error_root is not None

    def root_with_bias() -> Array:
        return error_root_of(np.vstack([error_root() * se, bias]), se)

    cells = fit.adjusting.cells
    if cells is not None:
        make_cells = cells.make
        cells = LazyCells(make=cache(lambda: _cells_with_bias(make_cells(), fit.theta, bias)), counted=cells.counted)
    return replace(fit, adjusting=replace(fit.adjusting, error_root=root_with_bias, cells=cells))


def _cells_with_bias(cells: Cells, theta: Marginals, bias: Array) -> Cells:
    """Put the bias into the cells' draws of the areas' true means.

    With ρ = b / se, cut off at ±1, a draw's deviation d from the estimate becomes √(1 − ρ²) d + ρ se z.
    """
    assert cells.plug_in is not None
    predictors, truths = cells.plug_in
    correlation = np.clip(bias / np.where(theta.se > 0, theta.se, np.inf), -1, 1)
    z = np.random.default_rng(_SHARED_BIAS_STREAM).standard_normal((len(truths), 1))
    deviations = np.sqrt(1 - correlation**2) * (truths - theta.estimate) + correlation * theta.se * z
    return replace(cells, plug_in=(predictors, theta.estimate + deviations))
