"""Variances of area means from replicate weights."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bayessae.data.table import Table
from bayessae.errors import InputError, warn
from bayessae.numerics.arrays import Array, group_sums

_SCALES = (
    "For R replicates it is (R - 1) / R for the jackknife without strata, 1 / R for balanced half-samples and the "
    "bootstrap, 1 / (R (1 - k)^2) for Fay's method with factor k, and 4 / R for successive differences. For a "
    "stratified jackknife give a list, with (n - 1) / n for a replicate that drops one of its stratum's n clusters; "
    "with one replicate for each stratum of two clusters, it is 1."
)


@dataclass(frozen=True)
class Replicates:
    """``changes`` (records × replicates) holds each replicate weight over the weight, less one."""

    weights: Array
    changes: Array
    scales: Array

    def variance(self, area: Array, residuals: Array, small_sample: bool, inside: Array) -> tuple[Array, Array]:
        """Return each area's variance and its degrees of freedom. ``residuals`` are measured from its estimate.

        The records that are not ``inside`` form an area that is passed over.
        """
        parts = np.split(np.argsort(area, kind="stable"), np.cumsum(np.bincount(area))[:-1])
        typical = float(np.median(np.einsum("ij,ij->i", self.changes, self.changes)[self.weights > 0]))
        variance, df = np.zeros(len(parts)), np.zeros(len(parts), dtype=int)
        for k, rows in enumerate(parts[: None if inside.all() else -1]):
            weights, changes = self.weights[rows], self.changes[rows]
            units = _sampling_units(changes, typical)
            totals = group_sums(units, weights[:, None] * (1 + changes), units.max() + 1)
            own, whole = np.bincount(units, weights), totals.sum(axis=0)
            if df_k := _rank(totals / own[:, None], own, typical):
                inverse = np.divide(1, whole, out=np.zeros(len(whole)), where=whole != 0)
                variance[k], df[k] = self.scales @ (weights * residuals[rows] @ (1 + changes) * inverse) ** 2, df_k
                if small_sample:  # Were the units independent and alike, the true variance over its expected estimate.
                    shares = own / own.sum()
                    moves = (totals * inverse - shares[:, None]) * (whole != 0)
                    variance[k] *= shares @ shares / (self.scales @ (moves**2).sum(axis=0))
        return variance, np.minimum(df, len(self.scales) - 1)


def _sampling_units(changes: Array, typical: float) -> Array:
    """Number the groups of records that are reweighted alike, which were drawn together.

    Calibration and rounding blur the likeness, but far less than separate units differ. Past the number of replicates,
    more units would change neither the degrees of freedom nor the bias, and each record counts as one.
    """
    lengths = np.einsum("ij,ij->i", changes, changes)
    units, left = np.arange(len(changes)) + len(changes), np.arange(len(changes))
    for unit in range(2 * changes.shape[1]):
        if not len(left):
            break
        both = lengths[left] + lengths[left[0]]
        alike = both - 2 * (changes @ changes[left[0]])[left] <= 0.2 * np.maximum(both, typical)
        units[left[alike]], left = unit, left[~alike]
    return np.unique(units, return_inverse=True)[1]


def _rank(factors: Array, weights: Array, typical: float) -> int:
    """Count the directions in which the units' weights move apart. A stratum that lies wholly in the area costs one."""
    centred = factors - np.average(factors, axis=0, weights=weights)
    return int((np.linalg.svd(centred, compute_uv=False) ** 2 > 0.05 * typical).sum())


def read_replicates(
    table: Table, names: list[str], scale: float | Sequence[float] | None, weights: Array
) -> Replicates:
    if len(names) < 2:
        raise InputError("replicate_weights must be a list of two or more column names.")
    changes, used = np.zeros((len(weights), len(names))), weights > 0
    for k, name in enumerate(names):
        replicate = np.where(used, table.numbers(name), 0)
        table.refuse(np.isnan(replicate), name, "is missing", "Fill it in, with 0 where the replicate drops a record.")
        if not 0.2 < replicate.sum() / weights.sum() < 5:
            raise InputError(
                f"Column {name!r} adds up to {replicate.sum():.4g}, and the weights to {weights.sum():.4g}. Replicate "
                "weights must be whole weights: multiply replicate factors by the main weight."
            )
        changes[used, k] = replicate[used] / weights[used] - 1
    weighted = changes if used.all() else changes[used]
    return Replicates(weights, changes, _inferred(weighted) if scale is None else _given(scale, weighted))


def _sums(changes: Array, scales: Array) -> Array:
    """In a replication scheme, Σ scale × change² is one for every record."""
    return np.einsum("ij,ij,j->i", changes, changes, scales)


def _inferred(changes: Array) -> Array:
    """Try one scale for all, and then the jackknife's: the inverse of the factor that the rest are raised by."""
    for scales in (np.ones(changes.shape[1]), 1 / (1 + changes.max(axis=0))):
        if np.ptp(sums := _sums(changes, scales)) < 1e-4 * sums.mean():
            return scales / sums.mean()
    raise InputError(f"Give replicate_scale=, the multiplier of the squared deviations. {_SCALES}")


def _given(scale: float | Sequence[float], changes: Array) -> Array:
    scales, count = np.asarray(scale), changes.shape[1]
    if (
        scales.dtype.kind not in "iuf"
        or scales.shape not in ((), (count,))
        or not (scales >= 0).all()
        or not scales.any()
    ):
        raise InputError(f"replicate_scale must be a positive number, or one per replicate. {_SCALES}")
    scales = np.broadcast_to(scales, count).astype(float)
    if not 0.4 < (ratio := float(np.median(_sums(changes, scales)))) < 1.6:
        warn(
            f"With this replicate_scale, the variances are about {ratio:.2g} times what these replicate weights "
            f"usually give. Check it against the survey's documentation. {_SCALES}"
        )
    return scales
