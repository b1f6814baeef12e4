"""Whether welfare depends on the size of a household in a way that the model lacks."""

import numpy as np
from scipy import special

from bayessae.numerics.arrays import Array
from bayessae.unit.inputs.records import Records

_LEVEL = 0.002  # of the two-sided test. A judgement: it runs in every fit, so false alarms must be rare.
_LEAST_GAP = 0.02  # in SDs of the residuals: less moves a poverty rate by under one point
_RANK_TOLERANCE = 1e-9  # which drops the terms that are constant within areas, and so vanish here


def household_size_warnings(records: Records, sizes: Array, name: str | None) -> list[str]:
    """Warn where the people's mean residual is not the households'. ``records`` have the transformed welfare.

    The gap is Σ w (s − ŝ) r / Σ w s, for households of size s. The residual r and the fitted size ŝ are from weighted
    regressions on the model's terms. Its standard error takes the households, or their clusters, as independent draws.
    """
    if name is None:
        return []
    weights = np.ones(len(sizes)) if records.weights is None else records.weights
    welfare_residuals, size_residuals = _residuals(records, sizes, weights)
    contributions = weights * size_residuals * welfare_residuals / (weights @ sizes)
    gap = contributions.sum()
    residual_sd = np.sqrt(np.average(welfare_residuals**2, weights=weights))

    independent = contributions if records.clusters is None else np.bincount(records.clusters, contributions)
    se = np.sqrt(len(independent) * independent.var(ddof=1))
    critical_value = special.stdtrit(len(independent) - 1, 1 - _LEVEL / 2)
    if abs(gap) <= max(_LEAST_GAP * residual_sd, se * critical_value):
        return []

    direction = "poorer" if gap < 0 else "richer"
    bias = "low" if gap < 0 else "high"
    term = name if name.isidentifier() else f"`{name}`"
    return [
        f"Large households are {direction} than the model predicts, and the indicators count people by {name!r}. So "
        f"poverty rates are too {bias}: people's welfare is off by {abs(gap) / residual_sd:.2f} SDs of the residuals. "
        f"Add log({term}) to the formula."
    ]


def _residuals(records: Records, sizes: Array, weights: Array) -> Array:
    """Return the residuals of welfare and of size from weighted least squares within areas, shaped (2, records)."""
    columns = np.column_stack([records.y, sizes, records.basis(records.matrix)])
    for column in columns.T:  # The areas' effects take up what differs between areas.
        column -= np.bincount(records.codes, records.shares * column)[records.codes]
    outcomes = columns[:, :2]
    x = columns[:, 2:]
    root_weights = np.sqrt(weights)[:, None]
    coefficients, *_ = np.linalg.lstsq(root_weights * x, root_weights * outcomes, rcond=_RANK_TOLERANCE)
    return (outcomes - x @ coefficients).T
