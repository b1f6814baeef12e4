"""A bias that the areas of a frequentist fit have in common, and that so does not average out in an aggregate."""

from dataclasses import replace
from functools import cache

import numpy as np

from bayessae.numerics.arrays import Array
from bayessae.results.cells import Cells
from bayessae.results.parts import Estimation, correlated

_STREAM = 4  # of random numbers; the cells draw their other errors from the streams 0 to 3


def with_shared_bias(fit: Estimation, bias: Array) -> Estimation:
    """Give each area's error the term z × ``bias``, where all areas have the same standard normal z.

    The areas keep their MSEs, so the square of the bias comes out of the part that is each area's alone.
    """
    se, errors, cells = fit.theta.se, fit.adjusting.errors, fit.adjusting.cells
    assert errors is not None

    def joint() -> Array:
        return correlated(np.vstack([errors() * se, bias]), se)

    def make() -> Cells:
        assert cells is not None
        made = cells.make()
        assert made.plugged is not None
        predictors, truths = made.plugged
        share = np.clip(bias / np.where(se > 0, se, np.inf), -1, 1)
        common = np.random.default_rng(_STREAM).standard_normal((len(truths), 1))
        deviations = np.sqrt(1 - share**2) * (truths - fit.theta.estimate) + share * se * common
        return replace(made, plugged=(predictors, fit.theta.estimate + deviations))

    shared_cells = None if cells is None else cells._replace(make=cache(make))
    return replace(fit, adjusting=replace(fit.adjusting, errors=joint, cells=shared_cells))
