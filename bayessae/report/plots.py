"""The plots of a fit and of a comparison."""

from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayessae.errors import InputError, choose
from bayessae.report import check_plots, table_plots
from bayessae.report import drawing as draw
from bayessae.report.drawing import BLUE, COLOURS, GREY, ORANGE
from bayessae.report.fonts import legible
from bayessae.report.view import View, sliced
from bayessae.results.comparison import SideBySide
from bayessae.results.record import Record


def plot_fit(fit: Record, kind: str, at: Any) -> Figure:
    """Draw one ``kind``: of the estimates ``at`` one period or outcome, of the checks, or of one of its tables."""
    kinds = {
        "direct": _direct,
        "shrinkage": _shrinkage,
        "intervals": _intervals,
        "precision": _precision,
    }
    checks = {"residuals": check_plots.residuals, "predictive": check_plots.predictive}
    title = f"{fit.areas.outcome}: {fit.estimation.title}"
    choose("kind", kind, [*kinds, *checks, *fit.table_names])
    if kind in kinds:
        view = View(fit, at)
        figure = kinds[kind](view)
        title = view.title
    elif at is not None:
        raise InputError(f"at= does not apply to the plot {kind!r}.")
    elif kind in checks:
        figure = checks[kind](fit)
    else:
        titled = fit.areas.naming.titled
        figure = table_plots.PLOTS[kind](titled(fit.table(kind)), titled(fit.estimates()))
    figure.suptitle(draw.literal(title, 70), fontsize=11)
    return legible(figure)


def plot_comparison(comparison: SideBySide, kind: str, at: Any) -> Figure:
    kinds = {"estimates": _compared_estimates, "shrinkage": _compared_shrinkage}
    return legible(kinds[choose("kind", kind, kinds)](comparison, at))


def _direct(view: View) -> Figure:
    """Draw the estimates against the direct ones, and name the three that moved most."""
    table = view.estimates.query("sampled")
    figure, (axes,) = draw.panels(size=(5.4, 5.2))
    draw.dots(axes, table["direct"], table["estimate"])
    draw.reference(axes)
    moved = (table["estimate"] - table["direct"]).abs()
    draw.name_points(axes, table["direct"], table["estimate"], moved.nlargest(3).index)
    axes.set(xlabel="Direct estimate", ylabel="Model estimate")
    return figure


def _shrinkage(view: View) -> Figure:
    """Draw each area's weight on the regression, and beside a posterior the EBLUP's plug-in value."""
    figure, (axes,) = draw.panels(size=(6.4, 4.6))
    if _draw_shrinkage(axes, view, BLUE, "posterior mean", "95% interval"):
        table = view.estimates.query("sampled")
        plug_in = view.shrinkage["plug_in"][table.index]
        draw.dots(
            axes, _information(view, table), plug_in, ORANGE, marker="x", linewidths=1, label="EBLUP's plug-in value"
        )
        _show_all_weights(axes)
        draw.legend(axes)
    return figure


def _information(view: View, table: pd.DataFrame) -> pd.Series:
    """Return the direct standard errors, or the sample sizes where those are what the shrinkage follows."""
    unreliable = view.unit_level or not (table["direct_se"] > 0).all()
    return table["n" if unreliable and table["n"].notna().all() else "direct_se"]


def _draw_shrinkage(axes: Axes, view: View, colour: str, label: str, band_label: str) -> bool:
    """Draw the weights against the areas' information. Return whether they have a posterior."""
    table = view.estimates.query("sampled")
    x = _information(view, table)
    shrinkage = view.shrinkage.loc[table.index]
    uncertain = bool(shrinkage["se"].notna().any())
    if uncertain:
        alpha = draw.interval_opacity(len(x))
        axes.vlines(x, shrinkage["lower"], shrinkage["upper"], color=colour, alpha=alpha)
        axes.plot([], [], color=colour, alpha=0.35, label=band_label)
    draw.dots(axes, x, shrinkage["estimate"], colour, label=label)
    draw.direct_se_axis(axes, x)
    if x.name == "n":
        axes.set_xlabel("Sample size")
    axes.set_ylabel("Shrinkage (weight on the regression)")
    _show_all_weights(axes)
    return uncertain


def _show_all_weights(axes: Axes) -> None:
    """Show 0 to 1, and any weights drawn so far that correlated errors take beyond those."""
    least = min(0.0, axes.dataLim.y0)
    most = max(1.0, axes.dataLim.y1)
    margin = 0.03 * (most - least)
    axes.set_ylim(least - margin, most + margin)


def _intervals(view: View) -> Figure:
    """Rank the areas, with their intervals and their direct estimates."""
    table = view.estimates.sort_values("estimate")
    figure, (axes,) = draw.panels(size=draw.ranked_panel(len(table)))
    rank = np.arange(len(table))
    few = len(table) <= draw.MOST_NAMED
    draw.dots(axes, table["direct"], rank, GREY, marker="x", linewidths=0.8 if few else 0.4, label="direct", zorder=1)
    for sampled, colour, label in ((True, BLUE, "model, 95% interval"), (False, ORANGE, "unsampled")):
        rows = (table["sampled"] == sampled).to_numpy()
        if rows.any():
            part = table[rows]
            axes.hlines(
                rank[rows], part["lower"], part["upper"], colour, lw=1.4 if few else 0.5, alpha=0.8 if few else 0.3
            )
            axes.scatter(part["estimate"], rank[rows], s=20 if few else 3, color=colour, label=label, zorder=3)
    draw.ranked_axis(axes, table.index)
    axes.set_xlabel(draw.literal(view.outcome))
    draw.legend(axes)
    return figure


def _precision(view: View) -> Figure:
    """Draw the ratios of the model's standard errors and CVs to the direct ones."""
    table = view.estimates.query("direct_se > 0")
    figure, axes = draw.panels(2)
    ratio = table["se"] / table["direct_se"]
    ratios = {"standard error": ratio, "CV": ratio * (table["direct"] / table["estimate"]).abs()}
    for panel, (name, values) in zip(axes, ratios.items(), strict=True):
        top = 1.08 * min(np.nanmax([1.0, values.max()]), 3)  # An estimate near zero has an enormous CV.
        draw.dots(panel, table["direct_se"], values)
        beyond = values > top
        panel.scatter(
            table["direct_se"][beyond], np.full(beyond.sum(), top), marker="^", s=14, color=ORANGE, clip_on=False
        )
        draw.reference(panel, 1)
        draw.direct_se_axis(panel, table["direct_se"])
        median = f"Median {values.median():.2f}" if values.notna().any() else "This fit has no standard errors"
        title = median + (f"; {beyond.sum()} above the scale" if beyond.any() else "")
        panel.set(ylabel=f"Model {name} / direct {name}", ylim=(0, top))
        panel.set_title(title, fontsize=10)
    return figure


def _compared_estimates(comparison: SideBySide, at: Any) -> Figure:
    """Draw each fit's estimates and standard errors against the direct ones."""
    table, at = sliced(comparison.estimates(), at)
    figure, (left, right) = draw.panels(2, size=(4.8, 4.8))
    for name, colour, marker in zip(comparison.fits, cycle(COLOURS), cycle("ox+1234"), strict=False):
        style = {"marker": marker, "linewidths": 0 if marker == "o" else 1, "label": draw.literal(name)}
        draw.dots(left, table["estimate", "direct"], table["estimate", name], colour, **style)
        draw.dots(right, table["se", "direct"], table["se", name], colour, **style)
    figure.suptitle("" if at is None else draw.literal(at), fontsize=11)
    left.set(xlabel="Direct estimate", ylabel="Model estimate", title="Estimates")
    right.set(xlabel="Standard error of the direct estimate", ylabel="Model standard error", title="Standard errors")
    draw.reference(left)
    draw.reference(right)
    draw.legend(left)
    return figure


def _compared_shrinkage(comparison: SideBySide, at: Any) -> Figure:
    figure, (axes,) = draw.panels(size=(6.4, 4.6))
    for (name, fit), colour in zip(comparison.fits.items(), cycle(COLOURS), strict=False):
        _draw_shrinkage(axes, View(fit, at), colour, draw.literal(name), draw.literal(f"{name}, 95% interval"))
    draw.legend(axes)
    return figure
