"""Variances of area means from replicate weights."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayessae.data.table import Table
from bayessae.errors import InputError
from bayessae.numerics.arrays import Array, group_codes

_SCALES = (
    "For R replicates it is (R - 1) / R for the jackknife, 1 / R for balanced half-samples and the bootstrap, "
    "1 / (R (1 - k)^2) for Fay's method with factor k, and 4 / R for successive differences."
)


def replicate_variance(
    table: Table, names: list[str], scale: float | Sequence[float] | None, weights: Array, area: Array, residuals: Array
) -> tuple[Array, Array]:
    """Return each area's variance and its degrees of freedom. ``residuals`` are measured from the area's estimate."""
    if len(names) < 2:
        raise InputError("replicate_weights must be a list of two or more column names.")
    shifts, spread, pattern = [], np.zeros(len(table)), np.zeros(len(table), dtype=np.intp)
    for name in names:
        replicate = table.complete(name)
        if not 0.2 < replicate.sum() / weights.sum() < 5:
            raise InputError(
                f"Column {name!r} adds up to {replicate.sum():.4g}, and the weights to {weights.sum():.4g}. Replicate "
                "weights must be whole weights: multiply replicate factors by the main weight."
            )
        total = np.bincount(area, replicate)
        shift = np.divide(np.bincount(area, replicate * residuals), total, out=np.zeros(len(total)), where=total != 0)
        shifts.append(shift)
        spread += (replicate / weights - 1) ** 2
        codes = pd.factorize(np.round(replicate / weights, 3))[0]
        pattern = pd.factorize(pattern * (codes.max() + 1) + codes)[0]
    units = np.bincount(area[group_codes(area, pattern)[1]])  # Records that are reweighted alike were drawn together.
    return _scales(scale, spread, len(names)) @ np.square(shifts), np.minimum(units, len(names)) - 1


def _scales(scale: float | Sequence[float] | None, spread: Array, count: int) -> Array:
    """In a replication scheme, scale × Σ (replicate weight / weight − 1)² is one for every record."""
    if scale is None:
        if not np.ptp(spread) < 1e-4 * spread.mean():
            raise InputError(f"Give replicate_scale=, the multiplier of the squared deviations. {_SCALES}")
        return np.full(count, 1 / spread.mean())
    scales = np.asarray(scale)
    if (
        scales.dtype.kind not in "iuf"
        or scales.shape not in ((), (count,))
        or not (scales >= 0).all()
        or not scales.any()
    ):
        raise InputError(f"replicate_scale must be a positive number, or one per replicate. {_SCALES}")
    return np.broadcast_to(scales, count)
