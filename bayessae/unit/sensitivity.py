"""Fits of one model under shifted probabilities of a correct link."""

from typing import TYPE_CHECKING

import pandas as pd

from bayessae.fit import Fit

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Sensitivity:
    """What `LinkedNestedError.sensitivity` returns. Print it for an overview."""

    def __init__(self, fits: dict[float, Fit]) -> None:
        self._fits = fits
        self._naming = fits[0]._areas.naming

    def estimates(self) -> pd.DataFrame:
        """Return ``estimate`` and ``se`` by shift and area, and the ``change`` from shift 0 in its standard errors."""
        return self._naming.public(self._estimates())

    def _estimates(self) -> pd.DataFrame:
        base = self._fits[0]._record.estimates()
        tables = {shift: fit._record.estimates()[["estimate", "se"]] for shift, fit in self._fits.items()}
        for table in tables.values():
            table["change"] = ((table["estimate"] - base["estimate"]) / base["se"]).mask(base["se"] == 0, 0)
        return pd.concat(tables, names=["shift"])

    def overview(self) -> pd.DataFrame:
        """Return, by shift, the median and the largest absolute change, the median ``se``, and the parameters."""
        table = self.estimates()
        changes = table["change"].abs().groupby("shift").agg(median_change="median", largest_change="max")
        parameters = pd.DataFrame({shift: fit.parameters()["estimate"] for shift, fit in self._fits.items()}).T
        return changes.assign(se=table["se"].groupby("shift").median()).join(parameters)

    def plot(self) -> "Figure":
        """Draw each area's change against the shift."""
        from bayessae.report.table_plots import sensitivity

        return sensitivity(self._naming.titled(self._estimates()))

    def __repr__(self) -> str:
        from bayessae.report.text import describe_sensitivity

        return describe_sensitivity(self.overview())

    def _repr_html_(self) -> str:
        from bayessae.report.text import describe_sensitivity

        return describe_sensitivity(self.overview())._repr_html_()
