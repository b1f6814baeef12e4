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
_LOW_COVERAGE = 0.85  # of 95% intervals


def checked(table: Any) -> pd.DataFrame:
    if not isinstance(table, pd.DataFrame) or list(table.columns) != COLUMNS or table.index.nlevels != 2 or table.empty:
        raise InputError("validation must be the table that sae.validate returns.")
    return table


def _names(table: pd.DataFrame) -> pd.Index:
    """Name each fit by what sets it apart: its method, its model, or both."""
    models = table.index.get_level_values(0).map(str)
    methods = table.index.get_level_values(1).map(str)
    if models.nunique() == 1:
        return methods
    return models if methods.nunique() == 1 else models + " by " + methods


def verdict(table: pd.DataFrame) -> str:
    """Say which fit is best, which are worse by over two standard errors, and which cover too seldom."""
    names = _names(table)
    best = np.arange(len(table)) == table["difference"].argmin()
    worse = (table["difference"] > 2 * table["difference_se"]).to_numpy()
    alike = ~worse & ~best
    too_narrow = (table["coverage"] < _LOW_COVERAGE).to_numpy()
    words = []
    if len(table) > 1:
        words.append(f"The least error is that of {names[best][0]!r}.")
    if worse.any():
        words.append(f"Clearly worse: {listing(map(repr, names[worse]))}.")
    if alike.any():
        words.append(f"The difference from {listing(map(repr, names[alike]))} is within noise.")
    if too_narrow.any():
        words.append(f"The intervals of {listing(map(repr, names[too_narrow]))} look too narrow.")
    return " ".join([*words, attributes.validation_method(table)]).strip()


def plot_validation(table: pd.DataFrame) -> "Figure":
    """Draw each fit's MSE above the best one's, and its coverage."""
    from bayessae.report import drawing as draw
    from bayessae.report.fonts import legible

    figure, (left, right) = draw.panels(2, size=(4.8, 1.8 + 0.4 * len(table)))
    rows = np.arange(len(table))
    reach = 2 * table["difference_se"]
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
