"""Plots of the evidence behind `Fit.check`."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import special

from bayessae.errors import InputError
from bayessae.report import drawing as draw
from bayessae.report.drawing import BLUE, GREY, RED
from bayessae.results.record import Record

_DISCREPANCIES = {
    "chi-square": "Sum of squared residuals",
    "spread": "SD of the direct estimates",
    "skew": "Skewness of the residuals",
    "extremes": "Largest absolute residual",
    "curve": "Curvature of the residuals",
}
_TAIL_POINTS = 500  # at each end, which are all drawn
_MOST_POINTS = 5000  # of the rest
_NAMED_OUTLIERS = 6


def residuals(fit: Record) -> Figure:
    return residual_panels(fit.areas.naming.titled(fit.diagnostics.residuals), "Leave-one-out residual")


def residual_panels(table: pd.DataFrame, label: str) -> Figure:
    """Draw ``residual`` against ``fitted`` and against normal quantiles, and name the worst outliers.

    The k-th smallest of n normal scores is Φ⁻¹ of a Beta(k, n + 1 − k) variable, which gives the band.
    """
    table = table.sort_values("residual")
    figure, (against_fit, normal) = draw.panels(2)
    count = len(table)
    rank = np.arange(1, count + 1)
    in_tails = np.minimum(rank, rank[::-1]) <= _TAIL_POINTS
    shown = in_tails | (rank % (1 + count // _MOST_POINTS) == 0)
    table = table[shown].copy()
    rank = rank[shown]
    table["expected"] = special.ndtri((rank - 0.5) / count)
    lower, upper = special.ndtri(special.betaincinv(rank, count + 1 - rank, np.array([[0.025], [0.975]])))
    normal.fill_between(table["expected"], lower, upper, color=GREY, alpha=0.2, linewidth=0)
    normal.plot(table["expected"], table["expected"], color=GREY, linewidth=0.9, linestyle="--")
    outliers = table[table["outlier"]]
    worst = outliers.sort_values("residual", key=np.abs).tail(_NAMED_OUTLIERS)
    worst = worst[~worst.index.duplicated()]
    for axes, column in ((against_fit, "fitted"), (normal, "expected")):
        draw.dots(axes, table[column], table["residual"])
        draw.dots(axes, outliers[column], outliers["residual"], RED)
        draw.name_points(axes, worst[column], worst["residual"], worst.index)
        axes.set_ylabel(label)
    draw.reference(against_fit, 0)
    against_fit.set_xlabel("Fitted regression")
    normal.set_xlabel("Normal quantile (pointwise 95% band)")
    return figure


def predictive(fit: Record) -> Figure:
    """Draw each discrepancy of the observed data against its replicates, and the areas' leave-one-out PIT values."""
    discrepancies = fit.diagnostics.discrepancies
    if not discrepancies:
        raise InputError(f"A fit by {fit.method!r} has no predictive draws. Use plot('residuals'), or fit('hb').")
    checks = fit.checks()
    figure, axes = draw.panels(3, 2, size=(3.6, 3.0))
    for panel, (name, (observed, replicated)) in zip(axes, discrepancies.items(), strict=False):
        colour = BLUE if checks.loc[name, "passed"] else RED
        bins = np.histogram_bin_edges(np.quantile(np.append(observed, replicated), [0.001, 0.999]), 40).tolist()
        panel.hist(replicated, bins, color=GREY, alpha=0.5, label="simulated data")
        if np.ptp(observed) > 0:
            panel.hist(observed, bins, histtype="step", color=colour, linewidth=1.5, label="observed data")
        else:
            panel.axvline(observed[0], color=colour, linewidth=1.5)
        panel.set(xlabel=_DISCREPANCIES[name], yticks=[])
        panel.locator_params(axis="x", nbins=5)
        panel.spines["left"].set_visible(False)
        panel.set_title(f"{name}: p = {checks.loc[name, 'p_value']:.3f}", fontsize=10)

    panel = axes[len(discrepancies)]
    pit = fit.diagnostics.residuals["pit"]
    count = int(np.clip(len(pit) // 8, 4, 20))
    panel.hist(
        pit,
        count,
        range=(0, 1),
        color=BLUE if checks.loc["leave-one-out PIT", "passed"] else RED,
        alpha=0.7,
        rwidth=0.95,
    )
    draw.reference(panel, len(pit) / count)
    panel.set(xlabel="Probability of a lower direct estimate", ylabel="Areas")
    panel.set_title(f"leave-one-out PIT: p = {checks.loc['leave-one-out PIT', 'p_value']:.3f}", fontsize=10)
    for unused in axes[len(discrepancies) + 1 :]:
        unused.remove()
    draw.legend(axes[0])
    return figure
