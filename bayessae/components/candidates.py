"""The units whose outcome a falsely linked record may carry, as a few rows of the design for each cell."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import sparse

from bayessae.numerics.arrays import Array, group_codes
from bayessae.numerics.mixed_sums import summing_matrix

# These are judgements.
_REACH = 3.0  # in SDs within a cell. The bins divide this range, and the outer ones take the rest.
_MOST_PER_CELL = 32  # candidates
_LEAST_VARIANCE = 1e-12  # within a cell, for one whose values are all alike
_LEAST_RANGE = 1e-3  # in SDs, likewise
_EDGE_OFFSET = 1e-4  # of a bin. Evenly spaced values would hit the edges, where rounding would decide.
_SYSTEMATIC_START = 0.4321  # any fixed fraction that simple shares are unlikely to hit

# A standard normal variable on 19 points, with its variance exact.
_NODES = np.linspace(-3, 3, 19)
_MASSES = np.exp(-(_NODES**2) / 2) / np.exp(-(_NODES**2) / 2).sum()
_NODES = _NODES / np.sqrt(_MASSES @ _NODES**2)


@dataclass(frozen=True)
class Register:
    """Rows that each stand for ``count`` units of a cell, which is one block of an area.

    Every array has one entry, or one row, for each of them.

    Attributes:
        levels: a code that is equal for rows with the same groups' effects.
        x, z: the units' mean rows of the dense and the sparse design.
        value, variance: the mean and variance among them of the linear predictor, under a first fit.
        score: their mean cluster effect, in SDs of the clusters' effects.
        log_size, log_size_variance: the moments among them of log(s / s₀), for the s of ``variance_by``.
    """

    cell: Array
    levels: Array
    count: Array
    x: Array
    z: sparse.csr_array
    value: Array
    variance: Array
    score: Array
    log_size: Array
    log_size_variance: Array

    def take(self, rows: Array) -> "Register":
        return Register(**{name: values[rows] for name, values in vars(self).items()})

    def spread_out(self, value_sd: float, x_step: Array | float = 0.0, score_step: float = 0.0) -> "Register":
        """Replace each row by a normal spread of rows. One SD moves the value, x and the score by these amounts."""
        rows = self.take(np.repeat(np.arange(len(self.cell)), len(_NODES)))
        nodes = np.tile(_NODES, len(self.cell))
        return replace(
            rows,
            count=rows.count * np.tile(_MASSES, len(self.cell)),
            x=rows.x + nodes[:, None] * x_step,
            value=rows.value + nodes * value_sd,
            score=rows.score + nodes * score_step,
        )

    def merged(self, bins: int) -> "Register":
        """Merge the rows of a cell that have the same levels, and a value in the same one of so many ``bins``.

        A merged row has its units' means. Its variances are the mean of the rows', plus that between the rows.
        """
        same_levels, _ = group_codes(self.cell, self.levels)
        codes, first = group_codes(same_levels, self._bin(self.value, bins))
        count = np.bincount(codes, self.count)
        mean = summing_matrix(codes, len(first), self.count / count[codes])  # averages within each merged row
        value = mean @ self.value
        log_size = mean @ self.log_size
        return Register(
            cell=self.cell[first],
            levels=self.levels[first],
            count=count,
            x=mean @ self.x,
            z=sparse.csr_array(mean @ self.z),
            value=value,
            variance=mean @ (self.variance + (self.value - value[codes]) ** 2),
            score=mean @ self.score,
            log_size=log_size,
            log_size_variance=mean @ (self.log_size_variance + (self.log_size - log_size[codes]) ** 2),
        )

    def parted_by_size(self, bins: int) -> "Register":
        """Divide the rows into ``bins`` of size and give each bin its own levels, so that two are never merged."""
        return replace(self, levels=group_codes(self.levels, self._bin(self.log_size, bins))[0])

    def _bin(self, values: Array, bins: int) -> Array:
        """Return each row's bin, among ``bins`` of equal width over its cell's range of standardised ``values``."""
        _, cells = np.unique(self.cell, return_inverse=True)
        shares = self.count / np.bincount(cells, self.count)[cells]
        gaps = values - np.bincount(cells, shares * values)[cells]
        sd = np.sqrt(np.bincount(cells, shares * gaps**2) + _LEAST_VARIANCE)
        scores = np.clip(gaps / sd[cells], -_REACH, _REACH)
        lowest = np.zeros(len(sd))
        highest = np.zeros(len(sd))
        np.minimum.at(lowest, cells, scores)
        np.maximum.at(highest, cells, scores)
        place = (scores - lowest[cells]) / np.maximum(highest - lowest, _LEAST_RANGE)[cells]
        return np.minimum(place * bins + _EDGE_OFFSET, bins - 1).astype(np.int64)

    def thinned(self) -> "Register":
        """Where many levels leave a cell too many rows, keep a systematic sample of them, with the cell's mean of x.

        The sample is proportional to the rows' counts, and each of its hits stands for an equal share of the cell.
        Every row's x is then moved by what the cell's mean has lost. The rows must be in the order of their cells.
        """
        _, cells = np.unique(self.cell, return_inverse=True)
        crowded = (np.bincount(cells) > _MOST_PER_CELL)[cells]
        if not crowded.any():
            return self
        totals = np.bincount(cells, self.count)[cells]
        hits = np.diff(np.floor(np.cumsum(self.count / totals) * _MOST_PER_CELL + _SYSTEMATIC_START), prepend=0)
        count = np.where(crowded, hits * totals / _MOST_PER_CELL, self.count)
        lost = summing_matrix(cells, int(cells.max()) + 1, (self.count - count) / totals) @ self.x
        return replace(self, count=count, x=self.x + lost[cells]).take(np.flatnonzero(count))


@dataclass(frozen=True)
class Candidates:
    """Rows of the dense and the sparse design. A cell's rows stand for all its units, the sampled ones included.

    ``members`` and ``shares`` are shaped (candidates, records): the rows of each record's cell, and their shares of it.
    A cell with fewer rows repeats its first, at a share of zero. Unless they say otherwise, the other arrays run over
    the rows, and are as in `Register`.
    """

    x: Array
    z: sparse.csr_array
    area: Array
    cluster: Array  # −1 for a row of no sampled cluster
    offsets: Array  # (parts, rows): the mean effect of such a row's clusters
    variance: Array  # of the first part's predictor among a row's units, under a first fit
    members: Array
    shares: Array
    outside: Array  # by record: the share of its cell that was not sampled
    log_size: Array
    log_size_variance: Array
    size_power: float = 0.0  # of ``variance_by``, where it is fixed

    @property
    def multiplier(self) -> Array:
        """Each row's mean error variance over the unit variance, at the fixed power."""
        return np.exp(log_multiplier(self.size_power, self.log_size, self.log_size_variance))

    @classmethod
    def of(
        cls, register: Register, record_cells: Array, area: Array, cluster: Array, cluster_sd: Array, outside: Array
    ) -> Self:
        """Lay out a ``register``, whose rows must follow the cells' order, for records in the ``record_cells``.

        ``area`` and ``cluster`` are each cell's, ``cluster_sd`` each part's, and ``outside`` each record's.
        """
        rows = np.arange(len(register.cell))
        first_rows = np.searchsorted(register.cell, np.arange(len(area)))
        slot = rows - first_rows[register.cell]
        members = np.tile(first_rows, (slot.max() + 1, 1))  # (candidates, cells)
        members[slot, register.cell] = rows
        shares = np.zeros(members.shape)
        shares[slot, register.cell] = register.count / np.bincount(register.cell, register.count)[register.cell]
        return cls(
            x=register.x,
            z=register.z,
            area=area[register.cell],
            cluster=cluster[register.cell],
            offsets=np.outer(cluster_sd, register.score),
            variance=register.variance,
            members=members[:, record_cells],
            shares=shares[:, record_cells],
            outside=outside,
            log_size=register.log_size,
            log_size_variance=register.log_size_variance,
        )


def log_multiplier(power: Any, log_size: Any, log_size_variance: Any) -> Any:
    """Return log E (s / s₀)^p = p m + p² v / 2, for units whose log(s / s₀) is N(m, v)."""
    return power * log_size + power**2 * log_size_variance / 2
