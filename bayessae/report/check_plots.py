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


def residuals(fit: Record) -> Figure:
    return residual_panels(fit.areas.naming.titled(fit.diagnostics.residuals), "Leave-one-out residual")


def residual_panels(table: pd.DataFrame, label: str) -> Figure:
    """Draw ``residual`` against ``fitted`` and against normal quantiles, and name the worst outliers."""
    table = table.sort_values("residual")
    figure, (against_fit, normal) = draw.panels(2)
    count, rank = len(table), np.arange(1, len(table) + 1)
    shown = (np.minimum(rank, rank[::-1]) <= 500) | (rank % (1 + count // 5000) == 0)  # the tails, and some of the rest
    table, rank = table[shown].copy(), rank[shown]
    table["expected"] = special.ndtri((rank - 0.5) / count)
    band = special.ndtri(special.betaincinv(rank, count + 1 - rank, np.array([[0.025], [0.975]])))
    normal.fill_between(table["expected"], band[0], band[1], color=GREY, alpha=0.2, linewidth=0)
    normal.plot(table["expected"], table["expected"], color=GREY, linewidth=0.9, linestyle="--")
    outliers = table[table["outlier"]]
    worst = outliers.sort_values("residual", key=np.abs).tail(6)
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

    panel, pit = axes[len(discrepancies)], fit.diagnostics.residuals["pit"]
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
