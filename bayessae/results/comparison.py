"""Several fits of the same areas, side by side."""

from collections.abc import Sequence
from itertools import combinations
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayessae.data.keys import locate
from bayessae.errors import InputError
from bayessae.results.fit import Fit

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def compare(*fits: Fit, names: Sequence[str] | None = None, level: float = 0.95) -> "Comparison":
    """Set fits of the same areas side by side, joined by area key.

    ``names`` labels the fits, which otherwise go by their methods. ``level`` is that of the intervals.
    """
    if not fits or not all(isinstance(fit, Fit) for fit in fits):
        raise InputError("compare takes one or more fits, as in compare(model.fit(), model.fit('reml')).")
    if names is None:
        methods = [fit.method for fit in fits]
        names = [m if methods.count(m) == 1 else f"{m} {methods[: i + 1].count(m)}" for i, m in enumerate(methods)]
    if isinstance(names, str) or len(names) != len(fits) or len({*names, "direct"}) != len(fits) + 1:
        raise InputError(f"names must be a list of {len(fits)} different labels, none of them 'direct'.")
    return Comparison(dict(zip(names, fits, strict=True)), level)


class Comparison:
    """What `compare` returns. Print it for an overview."""

    def __init__(self, fits: dict[str, Fit], level: float) -> None:
        self._fits, self._level = fits, level
        self._tables = {name: self._aligned(name, fit._estimates(level)) for name, fit in fits.items()}
        self._naming = next(iter(fits.values()))._areas.naming

    def _aligned(self, name: str, table: pd.DataFrame) -> pd.DataFrame:
        """Put one fit's table in the order of the first fit's areas."""
        first_name, first = next(iter(self._fits.items()))
        labels = first._areas.labels[first._areas.order]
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
        """Return one row per area, with columns (quantity, fit).

        The quantities are ``estimate``, ``se``, ``cv``, ``lower``, ``upper``, ``width``, ``shrinkage``, and ``gain``:
        the share by which the standard error is below the direct one. The first fit's direct estimates go by "direct".
        """
        return self._naming.public(self._estimates())

    def _estimates(self) -> pd.DataFrame:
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
        """Return each fit's median ``se``, ``cv``, ``width``, ``shrinkage`` and ``gain`` over the sampled areas."""
        sampled = next(iter(self._tables.values()))["sampled"]
        table, rows, columns = (
            self._estimates()[sampled],
            ["direct", *self._fits],
            ["se", "cv", "width", "shrinkage", "gain"],
        )

        def medians(part: pd.DataFrame) -> pd.DataFrame:
            return part.median().unstack("quantity").loc[rows, columns].rename_axis(columns=None)

        if table.index.names[-1] not in ("outcome", "indicator") or table.index.nlevels == 1:
            return medians(table)
        return pd.concat({key: medians(part) for key, part in table.groupby(level=1, sort=False)})

    def disagreements(self, threshold: float = 0.5) -> pd.DataFrame:
        """Return the areas where two fits differ by more than ``threshold`` standard errors, worst first.

        ``gap`` is the difference over the smaller of the two standard errors, and ``between`` names the pair. Fits
        share their data, so this measures how much the choice of method matters: it is not a test.
        """
        return self._naming.public(self._disagreements(threshold))

    def _disagreements(self, threshold: float = 0.5) -> pd.DataFrame:
        table = self._estimates()
        result = table["estimate"].rename_axis(columns=None).assign(gap=0.0, between="")
        for one, other in combinations(self._fits, 2):
            unit = table["se"][[one, other]].min(axis=1).fillna(table["se", "direct"])
            a, b = table["estimate", one], table["estimate", other]
            gap = ((a - b).abs() / unit).mask(np.isclose(a, b, rtol=1e-12, atol=0), 0)
            wider = gap > result["gap"]
            result.loc[wider, "gap"], result.loc[wider, "between"] = gap[wider], f"{one}, {other}"
        return result[result["gap"] > threshold].sort_values("gap", ascending=False)

    def plot(self, kind: str = "estimates", *, at: Any = None) -> "Figure":
        """Draw "estimates" (with the standard errors) or "shrinkage". ``at`` is as in `Fit.plot`."""
        from bayessae.report.plots import plot_comparison

        return plot_comparison(self, kind, at)

    def __repr__(self) -> str:
        from bayessae.report.text import describe_comparison

        return describe_comparison(self)

    def _repr_html_(self) -> str:
        from bayessae.report.text import describe_comparison

        return describe_comparison(self)._repr_html_()
