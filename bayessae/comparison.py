"""`compare`, and what it returns."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from bayessae.fit import Fit, records_of
from bayessae.report.text import describe_comparison
from bayessae.results.comparison import SideBySide

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def compare(*fits: Fit, names: Sequence[str] | None = None, level: float = 0.95) -> "Comparison":
    """Set fits of the same areas side by side, joined by area key.

    ``names`` labels the fits, which otherwise go by their methods. ``level`` is that of the intervals.
    """
    return Comparison(SideBySide(records_of(fits), names, level))


class Comparison:
    """What `compare` returns. Print it for an overview."""

    def __init__(self, fits: SideBySide) -> None:
        self._fits = fits

    def estimates(self) -> pd.DataFrame:
        """Return one row per area, with columns (quantity, fit).

        The quantities are ``estimate``, ``se``, ``cv``, ``lower``, ``upper``, ``width``, ``shrinkage``, and ``gain``:
        the share by which the standard error is below the direct one. The first fit's direct estimates go by "direct".
        """
        return self._fits.naming.public(self._fits.estimates())

    def overview(self) -> pd.DataFrame:
        """Return each fit's median ``se``, ``cv``, ``width``, ``shrinkage`` and ``gain`` over the sampled areas."""
        return self._fits.overview()

    def disagreements(self, threshold: float = 0.5) -> pd.DataFrame:
        """Return the areas where two fits differ by more than ``threshold`` standard errors, worst first.

        ``gap`` is the difference over the smaller of the two standard errors, and ``between`` names the pair. Fits
        share their data, so this measures how much the choice of method matters: it is not a test.
        """
        return self._fits.naming.public(self._fits.disagreements(threshold))

    def plot(self, kind: str = "estimates", *, at: Any = None) -> "Figure":
        """Draw "estimates" (with the standard errors) or "shrinkage". ``at`` is as in `Fit.plot`."""
        from bayessae.report.plots import plot_comparison

        return plot_comparison(self._fits, kind, at)

    def __repr__(self) -> str:
        return describe_comparison(self._fits)

    def _repr_html_(self) -> str:
        return describe_comparison(self._fits)._repr_html_()
