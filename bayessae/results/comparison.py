"""Several fits of the same areas, side by side."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
import pandas as pd

from bayessae.data.keys import locate
from bayessae.errors import InputError
from bayessae.results.record import Record


class SideBySide:
    def __init__(self, fits: Sequence[Record], names: Sequence[str] | None = None, level: float = 0.95) -> None:
        if not fits:
            raise InputError("compare takes one or more fits, as in compare(model.fit(), model.fit('reml')).")
        if names is None:
            methods = [fit.method for fit in fits]
            names = [m if methods.count(m) == 1 else f"{m} {methods[: i + 1].count(m)}" for i, m in enumerate(methods)]
        if isinstance(names, str) or len(names) != len(fits) or len({*names, "direct"}) != len(fits) + 1:
            raise InputError(f"names must be a list of {len(fits)} different labels, none of them 'direct'.")
        self.fits, self.level, self.naming = dict(zip(names, fits, strict=True)), level, fits[0].areas.naming
        self._tables = {name: self._aligned(name, fit.estimates(level)) for name, fit in self.fits.items()}

    def _aligned(self, name: str, table: pd.DataFrame) -> pd.DataFrame:
        """Put one fit's table in the order of the first fit's areas."""
        first_name, first = next(iter(self.fits.items()))
        labels = first.areas.labels[first.areas.order]
        if table.index.equals(labels):
            return table
        if labels.nlevels > 1 or table.index.nlevels > 1:
            if labels.nlevels != table.index.nlevels:
                raise InputError(
                    f"The fits {first_name!r} and {name!r} are indexed differently, so cannot be compared."
                )
            ours, theirs = (pd.Index([", ".join(map(str, key)) for key in index]) for index in (labels, table.index))
        else:
            ours, theirs = labels, table.index
        locate(theirs, ours, f"fit {name!r}", f"fit {first_name!r}")
        return table.take(locate(ours, theirs, f"fit {first_name!r}", f"fit {name!r}")).set_axis(labels)

    def estimates(self) -> pd.DataFrame:
        first = next(iter(self._tables.values()))
        direct = {
            "estimate": first["direct"],
            "se": first["direct_se"],
            "cv": first["direct_se"] / first["direct"].abs(),
        }
        columns = {}
        for quantity in ("estimate", "se", "cv", "lower", "upper", "width", "shrinkage", "gain"):
            if quantity in direct:
                columns[quantity, "direct"] = direct[quantity]
            for name, table in self._tables.items():
                gain = 1 - table["se"] / table["direct_se"].where(table["direct_se"] > 0)
                columns[quantity, name] = table.assign(width=table["upper"] - table["lower"], gain=gain)[quantity]
        return pd.DataFrame(columns).rename_axis(columns=["quantity", "fit"])

    def overview(self) -> pd.DataFrame:
        sampled = next(iter(self._tables.values()))["sampled"]
        table, rows, columns = (
            self.estimates()[sampled],
            ["direct", *self.fits],
            ["se", "cv", "width", "shrinkage", "gain"],
        )

        def medians(part: pd.DataFrame) -> pd.DataFrame:
            return part.median().unstack("quantity").loc[rows, columns].rename_axis(columns=None)

        if table.index.names[-1] not in ("outcome", "indicator") or table.index.nlevels == 1:
            return medians(table)
        return pd.concat({key: medians(part) for key, part in table.groupby(level=-1, sort=False)})

    def disagreements(self, threshold: float = 0.5) -> pd.DataFrame:
        table = self.estimates()
        result = table["estimate"].rename_axis(columns=None).assign(gap=0.0, between="")
        for one, other in combinations(self.fits, 2):
            unit = table["se"][[one, other]].min(axis=1).fillna(table["se", "direct"])
            a, b = table["estimate", one], table["estimate", other]
            gap = ((a - b).abs() / unit).mask(np.isclose(a, b, rtol=1e-12, atol=0), 0)
            wider = gap > result["gap"]
            result.loc[wider, "gap"], result.loc[wider, "between"] = gap[wider], f"{one}, {other}"
        return result[result["gap"] > threshold].sort_values("gap", ascending=False)
