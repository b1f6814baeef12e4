"""Variances of area means from replicate weights.

Replicate r gives record i the weight w_i (1 + δ_ir), and has the scale c_r. The variance of a mean ȳ is
Σ c_r (ȳ_r − ȳ)². In a replication scheme, Σ c_r δ_ir² is about one for every record.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bayessae.data.table import Table
from bayessae.errors import InputError, warn
from bayessae.numerics.arrays import Array, group_sums

# These are all judgements.
_ALIKE = 0.2  # Two records are of one sampling unit if |δ − δ'|² is at most this share of |δ|² + |δ'|².
_UNITS_PER_REPLICATE = 2  # the most sampling units that are looked for in an area
_LEAST_DIRECTION = 0.05  # of a typical |δ|², for a squared singular value to count as a degree of freedom
_LEAST_TOTAL = 0.2  # of the weights' total, that whole replicate weights add up to
_MOST_TOTAL = 5
_EQUAL_SUMS = 1e-4  # the relative range of Σ c δ² over the records, within which scales are inferred
_LEAST_USUAL_SUM = 0.4  # Given scales warn if the median of Σ c δ² is not between these.
_MOST_USUAL_SUM = 1.6

_SCALES = (
    "For R replicates it is (R - 1) / R for the jackknife without strata, 1 / R for balanced half-samples and the "
    "bootstrap, 1 / (R (1 - k)^2) for Fay's method with factor k, and 4 / R for successive differences. For a "
    "stratified jackknife give a list, with (n - 1) / n for a replicate that drops one of its stratum's n clusters; "
    "with one replicate for each stratum of two clusters, it is 1."
)


@dataclass(frozen=True)
class Replicates:
    """A sample's replicate weights."""

    weights: Array  # w, (records,)
    changes: Array  # δ, (records, replicates), and zero for a record without a weight
    scales: Array  # c, (replicates,)

    def variance(self, area: Array, residuals: Array, small_sample: bool, inside: Array) -> tuple[Array, Array]:
        """Return each area's variance and its degrees of freedom. The arrays given are shaped (records,).

        ``residuals`` are y − ȳ. The records that are not ``inside`` form the last area, which is passed over.
        """
        records_by_area = _records_by_area(area)
        typical_square = float(np.median(_squared_lengths(self.changes)[self.weights > 0]))
        variance = np.zeros(len(records_by_area))
        df = np.zeros(len(records_by_area), dtype=int)
        if not inside.all():
            records_by_area.pop()
        for k, records in enumerate(records_by_area):
            variance[k], df[k] = self._of_area(records, residuals[records], typical_square, small_sample)
        return variance, np.minimum(df, len(self.scales) - 1)

    def deviations(self, codes: Array, residuals: Array, areas: int) -> Array:
        """Return ȳ_r − ȳ, (areas, replicates). It is zero in an area without records.

        The ``residuals`` are y − ȳ. Records whose ``codes`` are past the last area are passed over.
        """
        result = np.zeros((areas, len(self.scales)))
        for k, records in enumerate(_records_by_area(codes)[:areas]):
            weights = self.weights[records]
            changes = self.changes[records]
            result[k] = _deviations(weights * residuals[records], changes, totals=weights @ (1 + changes))
        return result

    def _of_area(
        self, records: Array, residuals: Array, typical_square: float, small_sample: bool
    ) -> tuple[float, int]:
        """Return Σ c_r (ȳ_r − ȳ)² and its degrees of freedom. A replicate that drops the whole area adds nothing.

        The ``small_sample`` factor is the true variance over its expected estimate, were the sampling units' means
        independent with equal variances. If they have the shares a_j of the weight, and a_jr in replicate r, it is
        Σ a_j² / Σ c_r Σ (a_jr − a_j)².
        """
        weights = self.weights[records]
        changes = self.changes[records]
        sampling_unit = _sampling_units(changes, typical_square)
        unit_weights = np.bincount(sampling_unit, weights)  # (sampling units,)
        replicate_weights = group_sums(sampling_unit, weights[:, None] * (1 + changes), len(unit_weights))
        df = _degrees_of_freedom(replicate_weights / unit_weights[:, None], unit_weights, typical_square)
        if df == 0:
            return 0.0, 0

        totals = replicate_weights.sum(axis=0)  # (replicates,)
        keeps_area = totals != 0
        inverse_totals = _inverse(totals)
        variance = self.scales @ _deviations(weights * residuals, changes, totals) ** 2
        if small_sample:
            shares = unit_weights / unit_weights.sum()
            share_changes = (replicate_weights * inverse_totals - shares[:, None]) * keeps_area
            variance *= shares @ shares / (self.scales @ (share_changes**2).sum(axis=0))
        return variance, df


def _records_by_area(area: Array) -> list[Array]:
    return np.split(np.argsort(area, kind="stable"), np.cumsum(np.bincount(area))[:-1])


def _deviations(weighted_residuals: Array, changes: Array, totals: Array) -> Array:
    """Return one area's ȳ_r − ȳ = Σ w (1 + δ_r) (y − ȳ) / Σ w (1 + δ_r), whose denominators are the ``totals``."""
    return weighted_residuals @ (1 + changes) * _inverse(totals)


def _inverse(totals: Array) -> Array:
    """Return 1 / totals, and zero for a replicate that drops the whole area."""
    return np.divide(1, totals, out=np.zeros(len(totals)), where=totals != 0)


def _squared_lengths(changes: Array) -> Array:
    """Return each record's |δ|², the sum of its squared changes over the replicates."""
    return np.einsum("ij,ij->i", changes, changes)


def _sampling_units(changes: Array, typical_square: float) -> Array:
    """Number the groups of records that are reweighted alike, which were drawn together.

    Calibration and rounding blur the likeness, but far less than separate units differ. Past the number of replicates,
    more units would change neither the degrees of freedom nor the bias, and each record counts as one.
    """
    records, replicates = changes.shape
    squares = _squared_lengths(changes)
    sampling_unit = np.arange(records) + records  # Until it joins a group, a record has a number of its own.
    ungrouped = np.arange(records)
    for number in range(_UNITS_PER_REPLICATE * replicates):
        if len(ungrouped) == 0:
            break
        first = ungrouped[0]
        sum_of_squares = squares[ungrouped] + squares[first]
        squared_distance = sum_of_squares - 2 * (changes @ changes[first])[ungrouped]
        alike = squared_distance <= _ALIKE * np.maximum(sum_of_squares, typical_square)
        sampling_unit[ungrouped[alike]] = number
        ungrouped = ungrouped[~alike]
    _, codes = np.unique(sampling_unit, return_inverse=True)
    return codes


def _degrees_of_freedom(factors: Array, weights: Array, typical_square: float) -> int:
    """Count the directions in which the sampling units' ``factors`` 1 + δ, (sampling units, replicates), move apart.

    It is their rank, after centring on their weighted mean. A stratum that lies wholly in the area costs one.
    """
    centred = factors - np.average(factors, axis=0, weights=weights)
    singular_values = np.linalg.svd(centred, compute_uv=False)
    return int((singular_values**2 > _LEAST_DIRECTION * typical_square).sum())


def read_replicates(
    table: Table, columns: list[str], scale: float | Sequence[float] | None, weights: Array
) -> Replicates:
    """Read ``columns`` of whole replicate weights. Without a ``scale``, infer it from them."""
    if len(columns) < 2:
        raise InputError("replicate_weights must be a list of two or more column names.")
    changes = np.zeros((len(weights), len(columns)))
    weighted = weights > 0
    remedy = "Fill it in, with 0 where the replicate drops a record."
    for k, column in enumerate(columns):
        replicate = np.where(weighted, table.numbers(column), 0)
        table.refuse(np.isnan(replicate), column, "is missing", remedy)
        if not _LEAST_TOTAL < replicate.sum() / weights.sum() < _MOST_TOTAL:
            raise InputError(
                f"Column {column!r} adds up to {replicate.sum():.4g}, and the weights to {weights.sum():.4g}. "
                "Replicate weights must be whole weights: multiply replicate factors by the main weight."
            )
        changes[weighted, k] = replicate[weighted] / weights[weighted] - 1
    of_weighted = changes if weighted.all() else changes[weighted]
    scales = _inferred_scales(of_weighted) if scale is None else _given_scales(scale, of_weighted)
    return Replicates(weights=weights, changes=changes, scales=scales)


def _scaled_squares(changes: Array, scales: Array) -> Array:
    """Return each record's Σ c_r δ_r²."""
    return np.einsum("ij,ij,j->i", changes, changes, scales)


def _inferred_scales(changes: Array) -> Array:
    """Find scales that make Σ c_r δ_r² one for every record.

    They are equal, or else in proportion to the jackknife's: the inverse of the factor that raises the rest of a
    stratum, which is (n − 1) / n.
    """
    equal = np.ones(changes.shape[1])
    jackknife = 1 / (1 + changes.max(axis=0))
    for scales in (equal, jackknife):
        sums = _scaled_squares(changes, scales)
        if np.ptp(sums) < _EQUAL_SUMS * sums.mean():
            return scales / sums.mean()
    raise InputError(f"Give replicate_scale=, the multiplier of the squared deviations. {_SCALES}")


def _given_scales(scale: float | Sequence[float], changes: Array) -> Array:
    """Check the user's scale, or scales. Warn if a typical record's Σ c_r δ_r² is far from one."""
    replicates = changes.shape[1]
    scales = np.asarray(scale)
    are_numbers = scales.dtype.kind in "iuf" and scales.shape in ((), (replicates,))
    if not (are_numbers and (scales >= 0).all() and scales.any()):
        raise InputError(f"replicate_scale must be a positive number, or one per replicate. {_SCALES}")
    scales = np.broadcast_to(scales, replicates).astype(float)
    ratio = float(np.median(_scaled_squares(changes, scales)))
    if not _LEAST_USUAL_SUM < ratio < _MOST_USUAL_SUM:
        warn(
            f"With this replicate_scale, the variances are about {ratio:.2g} times what these replicate weights "
            f"usually give. Check it against the survey's documentation. {_SCALES}"
        )
    return scales
