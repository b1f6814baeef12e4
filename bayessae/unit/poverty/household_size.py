"""Whether welfare depends on the size of a household in a way that the model lacks."""

import numpy as np
from scipy import special

from bayessae.numerics.arrays import Array
from bayessae.unit.inputs.records import Records

_LEVEL = 0.002  # of the test
_LEAST_GAP = 0.02  # in SDs of the residuals: less moves a poverty rate by under one point


def household_size_warnings(records: Records, sizes: Array, name: str | None) -> list[str]:
    """Warn where the people's mean residual is not the households'. ``records`` have the transformed welfare.

    The gap is Σ w (s − ŝ) r / Σ w s, for households of size s. The residual r and the fitted size ŝ are from weighted
    regressions on the model's terms. Its standard error takes the households, or their clusters, as independent draws.
    """
    if name is None:
        return []
    weights = np.ones(len(sizes)) if records.weights is None else records.weights
    columns = np.column_stack([records.y, sizes, records.basis(records.matrix)])
    for column in columns.T:  # The areas' effects take up what differs between areas.
        column -= np.bincount(records.codes, records.shares * column)[records.codes]
    outcomes, x, root = columns[:, :2], columns[:, 2:], np.sqrt(weights)[:, None]
    residuals, excess = (outcomes - x @ np.linalg.lstsq(root * x, root * outcomes, rcond=1e-9)[0]).T
    terms = weights * excess * residuals / (weights @ sizes)
    gap, spread = terms.sum(), np.sqrt(np.average(residuals**2, weights=weights))
    by_draw = terms if records.clusters is None else np.bincount(records.clusters, terms)
    se = np.sqrt(len(by_draw) * by_draw.var(ddof=1))
    if abs(gap) <= max(_LEAST_GAP * spread, se * special.stdtrit(len(by_draw) - 1, 1 - _LEVEL / 2)):
        return []
    direction, bias = ("poorer", "low") if gap < 0 else ("richer", "high")
    term = name if name.isidentifier() else f"`{name}`"
    return [
        f"Large households are {direction} than the model predicts, and the indicators count people by {name!r}. So "
        f"poverty rates are too {bias}: people's welfare is off by {abs(gap) / spread:.2f} SDs of the residuals. Add "
        f"log({term}) to the formula."
    ]
