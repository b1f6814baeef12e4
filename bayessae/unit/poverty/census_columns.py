"""The columns that say where a census row lies, and how many households and people it stands for."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayessae.data.keys import encode, fingerprints
from bayessae.data.table import Table, parts_of
from bayessae.numerics.arrays import Array, group_codes


@dataclass(frozen=True)
class CensusColumns:
    """The names of the census's columns, other than its covariates."""

    area: str
    count: str | None  # of the households that a row stands for. Without it, a row is one household.
    household_size: str | None  # Without it, a household is one person.
    cluster: str | None = None  # None also if only the sample has the column
    time: str | None = None  # likewise

    @property
    def keys(self) -> list[str]:
        return [self.area] if self.time is None else [self.area, self.time]

    @property
    def kinds(self) -> dict[str, str]:
        """How to read the area, the period, the count and the household size from a file of text."""
        keys = [name for key in self.keys for name in parts_of(key)]
        numbers = [name for name in (self.count, self.household_size) if name is not None]
        return dict.fromkeys(keys, "key") | dict.fromkeys(numbers, "number")

    def cells(self, table: Table) -> tuple[Array, pd.Index]:
        """Number the rows' pairs of area and period. Also return the area's key for each number."""
        areas, keys = encode(table, self.area)
        if self.time is None:
            return areas, keys
        periods, _ = encode(table, self.time)
        cells, first_rows = group_codes(areas, periods)
        return cells, keys[areas[first_rows]]

    def cluster_ids(self, table: Table, areas: Array) -> Array:
        """Return a 64-bit hash of each row's area and cluster, which is the same in every batch and in the sample."""
        assert self.cluster is not None
        codes, keys = encode(table, self.cluster)
        return fingerprints(keys)[codes] ^ areas.astype(np.int64)

    def counts(self, table: Table) -> Array:
        """Return the number of households that each row stands for."""
        if self.count is None:
            return np.ones(len(table))
        counts = table.complete(self.count)
        table.refuse(counts < 0, self.count, "is negative", "Give the number of households that the row stands for.")
        return counts

    def sizes(self, table: Table) -> Array:
        """Return the number of people in each of a row's households."""
        return np.ones(len(table)) if self.household_size is None else table.positive(self.household_size)


def periods_as(periods: pd.Series, dtype: Any) -> pd.Series:
    """Give periods that were read as text the sample's ``dtype``, if that is of dates or of ordered categories."""
    if periods.dtype != "str":
        return periods
    if isinstance(dtype, pd.CategoricalDtype) and dtype.ordered and periods.isin(dtype.categories).all():
        return periods.astype(dtype)
    if dtype.kind == "M":
        dates = pd.to_datetime(periods, format="ISO8601", errors="coerce")
        if dates.notna().all():
            return dates
    return periods
