"""Several fits of the same areas, side by side."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
import pandas as pd

from bayessae.data.keys import locate
from bayessae.errors import InputError
from bayessae.results.record import Record

_COLUMNS = ("estimate", "se", "cv", "lower", "upper", "width", "shrinkage", "gain")
_OVERVIEW_COLUMNS = ["se", "cv", "width", "shrinkage", "gain"]
_ROUNDING = 1e-12  # Estimates that differ by less than this share of themselves are equal.


class SideBySide:
    """The tables behind `compare`. ``fits`` has the records by name, and every table has the first one's rows."""

    def __init__(self, fits: Sequence[Record], names: Sequence[str] | None = None, level: float = 0.95) -> None:
        if not fits:
            raise InputError("compare takes one or more fits, as in compare(model.fit(), model.fit('reml')).")
        if names is None:
            names = _default_names([fit.method for fit in fits])
        if isinstance(names, str) or len(names) != len(fits) or len({*names, "direct"}) != len(fits) + 1:
            raise InputError(f"names must be a list of {len(fits)} different labels, none of them 'direct'.")
        self.fits = dict(zip(names, fits, strict=True))
        self.level = level
        self.naming = fits[0].areas.naming
        self._tables = {name: self._aligned(name, fit.estimates(level)) for name, fit in self.fits.items()}

    def _aligned(self, name: str, table: pd.DataFrame) -> pd.DataFrame:
        """Put one fit's table in the order of the first fit's areas. The two must have the same ones."""
        first_name, first = next(iter(self.fits.items()))
        labels = first.areas.labels[first.areas.order]
        if table.index.equals(labels):
            return table
        if labels.nlevels != table.index.nlevels:
            raise InputError(f"The fits {first_name!r} and {name!r} are indexed differently, so cannot be compared.")
        first_keys = _in_one_level(labels)
        keys = _in_one_level(table.index)
        locate(keys, first_keys, f"fit {name!r}", f"fit {first_name!r}")  # refuses an area that the first fit lacks
        rows = locate(first_keys, keys, f"fit {first_name!r}", f"fit {name!r}")
        return table.take(rows).set_axis(labels)

    @property
    def _first_table(self) -> pd.DataFrame:
        return next(iter(self._tables.values()))

    def estimates(self) -> pd.DataFrame:
        """Return columns by quantity and fit. ``width`` is the interval's, and ``gain`` is 1 − se / direct se."""
        first = self._first_table
        direct = {
            "estimate": first["direct"],
            "se": first["direct_se"],
            "cv": first["direct_se"] / first["direct"].abs(),
        }
        tables = {name: _with_width_and_gain(table) for name, table in self._tables.items()}
        columns = {}
        for quantity in _COLUMNS:
            if quantity in direct:
                columns[quantity, "direct"] = direct[quantity]
            for name, table in tables.items():
                columns[quantity, name] = table[quantity]
        return pd.DataFrame(columns).rename_axis(columns=["quantity", "fit"])

    def overview(self) -> pd.DataFrame:
        """Return each fit's medians over the sampled areas. Outcomes and indicators are kept apart."""
        table = self.estimates()[self._first_table["sampled"]]
        if table.index.nlevels == 1 or table.index.names[-1] not in ("outcome", "indicator"):
            return self._medians(table)
        return pd.concat({key: self._medians(rows) for key, rows in table.groupby(level=-1, sort=False)})

    def _medians(self, table: pd.DataFrame) -> pd.DataFrame:
        by_fit = table.median().unstack("quantity")
        return by_fit.loc[["direct", *self.fits], _OVERVIEW_COLUMNS].rename_axis(columns=None)

    def disagreements(self, threshold: float = 0.5) -> pd.DataFrame:
        """Return the areas where some two fits differ by over ``threshold`` standard errors, the widest gap first.

        A pair's gap is |θ̂_a − θ̂_b| / min(se_a, se_b). Where neither has a standard error, the direct one serves.
        """
        table = self.estimates()
        result = table["estimate"].rename_axis(columns=None).assign(gap=0.0, between="")
        for first, second in combinations(self.fits, 2):
            se = table["se"][[first, second]].min(axis=1).fillna(table["se", "direct"])
            first_estimate = table["estimate", first]
            second_estimate = table["estimate", second]
            equal = np.isclose(first_estimate, second_estimate, rtol=_ROUNDING, atol=0)
            gap = ((first_estimate - second_estimate).abs() / se).mask(equal, 0)
            wider = gap > result["gap"]
            result.loc[wider, "gap"] = gap[wider]
            result.loc[wider, "between"] = f"{first}, {second}"
        return result[result["gap"] > threshold].sort_values("gap", ascending=False)


def _default_names(methods: list[str]) -> list[str]:
    """Name the fits by their methods, and number those that share one: "hb 1", "reml", "hb 2"."""
    names = []
    for place, method in enumerate(methods):
        number = methods[: place + 1].count(method)
        names.append(method if methods.count(method) == 1 else f"{method} {number}")
    return names


def _in_one_level(index: pd.Index) -> pd.Index:
    if index.nlevels == 1:
        return index
    return pd.Index([", ".join(map(str, key)) for key in index])


def _with_width_and_gain(table: pd.DataFrame) -> pd.DataFrame:
    direct_se = table["direct_se"].where(table["direct_se"] > 0)
    return table.assign(width=table["upper"] - table["lower"], gain=1 - table["se"] / direct_se)
