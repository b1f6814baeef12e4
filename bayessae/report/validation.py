"""The table of `validate`, in words and as a plot."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayessae.data import attributes
from bayessae.errors import InputError, listing
from bayessae.report.text import Page, page

if TYPE_CHECKING:
    from matplotlib.figure import Figure

COLUMNS = ["rmse", "coverage", "difference", "difference_se"]


def checked(table: Any) -> pd.DataFrame:
    if not isinstance(table, pd.DataFrame) or list(table.columns) != COLUMNS or table.index.nlevels != 2 or table.empty:
        raise InputError("validation must be the table that sae.validate returns.")
    return table


def _names(table: pd.DataFrame) -> pd.Index:
    models, methods = (table.index.get_level_values(k).map(str) for k in (0, 1))
    return methods if models.nunique() == 1 else models if methods.nunique() == 1 else models + " by " + methods


def verdict(table: pd.DataFrame) -> str:
    names, best = _names(table), np.arange(len(table)) == table["difference"].argmin()
    worse, low = (table["difference"] > 2 * table["difference_se"]).to_numpy(), (table["coverage"] < 0.85).to_numpy()
    words = [f"The least error is that of {names[best][0]!r}."] * (len(table) > 1)
    words += [f"Clearly worse: {listing(map(repr, names[worse]))}."] * bool(worse.any())
    alike = names[~worse & ~best]
    words += [f"The difference from {listing(map(repr, alike))} is within noise."] * bool(len(alike))
    words += [f"The intervals of {listing(map(repr, names[low]))} look too narrow."] * bool(low.any())
    return " ".join([*words, attributes.validation_method(table)]).strip()


def plot_validation(table: pd.DataFrame) -> "Figure":
    from bayessae.report import drawing as draw
    from bayessae.report.fonts import legible

    figure, (left, right) = draw.panels(2, size=(4.8, 1.8 + 0.4 * len(table)))
    rows, reach = np.arange(len(table)), 2 * table["difference_se"]
    left.hlines(rows, table["difference"] - reach, table["difference"] + reach, draw.BLUE)
    left.scatter(table["difference"], rows, color=draw.BLUE)
    right.scatter(100 * table["coverage"], rows, color=draw.BLUE)
    for axes, line, labels in (
        (left, 0, [draw.literal(name, 40) for name in _names(table)]),
        (right, 95, [""] * len(rows)),
    ):
        axes.axvline(line, color=draw.GREY, linewidth=0.9, linestyle="--")
        axes.set_yticks(rows, labels)
        axes.set_ylim(len(rows) - 0.5, -0.5)
    left.locator_params(axis="x", nbins=4)
    left.set_xlabel("MSE above the best fit's, ± 2 standard errors")
    right.set(xlabel="Coverage of the 95% intervals, %", xlim=(min(75, 100 * table["coverage"].min() - 5), 100))
    return legible(figure)


class Validation(pd.DataFrame):
    """A frame that prints its verdict."""

    def _page(self) -> Page:
        return page(
            "Errors on data that each fit did not see", [("Differences are in MSE", pd.DataFrame(self)), verdict(self)]
        )

    def __repr__(self) -> str:
        return str(self._page()) if list(self.columns) == COLUMNS and len(self) else super().__repr__()

    def _repr_html_(self) -> str | None:
        return self._page().html if list(self.columns) == COLUMNS and len(self) else super()._repr_html_()

    def plot(self) -> "Figure":
        """Draw each fit's distance from the best, and its coverage."""
        return plot_validation(self)
