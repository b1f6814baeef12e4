"""Plots of the tables that only some models have."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bayessae.report import drawing as draw
from bayessae.report.check_plots import residual_panels
from bayessae.report.drawing import BLUE, GREY, ORANGE, RED
from bayessae.report.fonts import legible


def variances(table: pd.DataFrame, estimates: pd.DataFrame) -> Figure:
    """Raw against smoothed, and both against the sample size."""
    figure, (against_raw, against_size) = draw.panels(2)
    known = table["raw"] > 0
    draw.dots(against_raw, table["raw"][known], table["smoothed"][known])
    against_raw.set(xscale="log", yscale="log", xlabel="Raw sampling variance", ylabel="Smoothed sampling variance")
    draw.reference(against_raw)
    by_size = estimates["n"].notna().all()
    size = estimates["n"][table.index] if by_size else table["df"] + 1
    draw.dots(against_size, size[known], table["raw"][known], GREY, marker="x", linewidths=0.8, label="raw")
    draw.dots(against_size, size[known], table["smoothed"][known], BLUE, label="smoothed")
    if not known.all():
        label = "smoothed, where the raw one is zero or missing"
        draw.dots(against_size, size[~known], table["smoothed"][~known], ORANGE, label=label)
    xlabel = "Sample size" if by_size else "Degrees of freedom + 1"
    against_size.set(xscale="log", yscale="log", xlabel=xlabel, ylabel="Sampling variance")
    for axis in (against_raw.xaxis, against_raw.yaxis, against_size.xaxis, against_size.yaxis):
        draw.log_ticks(axis)
    draw.legend(against_size)
    return figure


def covariates(table: pd.DataFrame, estimates: pd.DataFrame) -> Figure:
    """Each true covariate's estimate and interval, against its reading."""
    groups = list(table.groupby(level="covariate", sort=False))
    figure, axes = draw.panels(len(groups))
    for panel, (name, part) in zip(axes, groups, strict=True):
        alpha = draw.interval_opacity(len(part))
        panel.vlines(part["reading"], part["lower"], part["upper"], color=BLUE, alpha=alpha)
        draw.dots(panel, part["reading"], part["estimate"])
        draw.reference(panel)
        panel.set(xlabel=draw.literal(f"Reading of {name}"), ylabel="True value, with 95% interval")
        unread = int(part["reading"].isna().sum())
        if unread:
            panel.set_title(f"Not shown: {unread} of {len(part)} without a reading", fontsize=10)
    return figure


def units(table: pd.DataFrame, estimates: pd.DataFrame) -> Figure:
    """The residuals. Rings mark the records that are probably outliers or false links."""
    figure = residual_panels(table, "Unit's residual")
    axes = figure.axes[0]
    rings = {
        "outlier_probability": ("o", RED, "probable outlier"),
        "false_link_probability": ("s", ORANGE, "probable false link"),
    }
    for column in table.columns.intersection(list(rings)):
        marked = table[table[column] > 0.5]
        marker, colour, label = rings[column]
        axes.scatter(
            marked["fitted"], marked["residual"], 55, marker=marker, facecolors="none", edgecolors=colour, label=label
        )
    if rings.keys() & set(table):
        draw.legend(axes)
    return figure


def calibration(table: pd.DataFrame, estimates: pd.DataFrame) -> Figure:
    """The observed mean against the expected one, in each tenth of the sample."""
    parts = list(table.groupby(level="part", sort=False))
    figure, axes = draw.panels(len(parts), size=(5.6, 5.0))
    for panel, (name, part) in zip(axes, parts, strict=True):
        least = 0 if (part["expected"] >= 0).all() else None
        most = 1 if name == "nonzero" else None
        lower = (part["expected"] - 1.96 * part["se"]).clip(least, most)
        upper = (part["expected"] + 1.96 * part["se"]).clip(least, most)
        panel.vlines(
            part["expected"], lower, upper, color=GREY, alpha=0.5, linewidth=3, label="95% range under the model"
        )
        draw.dots(panel, part["expected"], part["observed"], label="a tenth of the sample", zorder=3)
        draw.reference(panel)
        what = {"nonzero": "share above zero", "amount": "amount, if above zero"}.get(name, name)
        panel.set(xlabel=f"Expected {what}", ylabel=f"Observed {what}")
    draw.legend(axes[0])
    return figure


def areas(table: pd.DataFrame, estimates: pd.DataFrame) -> Figure:
    """Each area's probability of being an outlier, against its effect."""
    figure, (axes,) = draw.panels(size=(6.4, 4.6))
    draw.dots(axes, table["effect"], table["outlier_probability"])
    worst = table["outlier_probability"].nlargest(6)
    draw.name_points(axes, table["effect"], table["outlier_probability"], worst.index[worst > 0.3])
    axes.set(xlabel="Area effect", ylabel="Probability of being an outlier", ylim=(-0.03, 1.06))
    return figure


def orders(table: pd.DataFrame, estimates: pd.DataFrame) -> Figure:
    """Each area's M-quantile order, against its sample size."""
    figure, (axes,) = draw.panels(size=(6.4, 4.6))
    draw.dots(axes, estimates["n"], table["order"])
    draw.name_points(axes, estimates["n"], table["order"], (table["order"] - 0.5).abs().nlargest(3).index)
    draw.reference(axes, 0.5)
    axes.set(xlabel="Sample size", ylabel="Order of the area's M-quantile", ylim=(0, 1))
    return figure


def sensitivity(table: pd.DataFrame) -> Figure:
    """Each estimate's change as the probability of a right link shifts. The three that change most are named."""
    changes = table["change"].unstack()
    figure, (axes,) = draw.panels(size=(6.4, 4.6))
    axes.plot(changes, color=BLUE, alpha=np.clip(3 / np.sqrt(changes.shape[1]), 0.05, 0.5), linewidth=0.9)
    sizes = changes.abs()
    colours = iter(draw.COLOURS[1:])
    for area in sizes.max().nlargest(3).index:
        axes.plot(
            changes[area], marker="o", markersize=3, linewidth=1.6, label=draw.literal(area, 20), color=next(colours)
        )
    draw.reference(axes, 0)
    axes.set(xlabel="Shift in the probability of a correct link", ylabel="Change in the estimate, in standard errors")
    draw.legend(axes)
    return legible(figure)


def ranked(table: pd.DataFrame, estimates: pd.DataFrame, differences: bool = True) -> Figure:
    """Sums or differences of the estimates, in order, with their intervals."""
    table = table.sort_values("estimate")
    figure, (axes,) = draw.panels(size=draw.ranked_panel(len(table)))
    rank = np.arange(len(table))
    few = len(table) <= draw.MOST_NAMED
    axes.hlines(rank, table["lower"], table["upper"], BLUE, lw=1.4 if few else 0.5, alpha=0.8 if few else 0.3)
    axes.scatter(table["estimate"], rank, s=20 if few else 3, color=BLUE)
    if differences:
        axes.axvline(0, color=GREY, linewidth=0.9, linestyle="--")
    draw.ranked_axis(axes, table.index)
    axes.set_xlabel(f"{'Difference' if differences else 'Estimate'}, with 95% interval")
    return figure


def distributions(table: pd.DataFrame, estimates: pd.DataFrame) -> Figure:
    """How far each term's mean and SD in the survey lie from the census's."""
    figure, (axes,) = draw.panels(size=draw.ranked_panel(len(table)))
    for name, colour, marker in (("mean", BLUE, "o"), ("sd", ORANGE, "s")):
        gaps = (table[f"survey_{name}"] - table[f"census_{name}"]) / table["survey_sd"]
        axes.scatter(gaps, np.arange(len(table)), color=colour, marker=marker, label=name.replace("sd", "SD"))
    axes.axvline(0, color=GREY, linewidth=0.9, linestyle="--")
    draw.ranked_axis(axes, table.index)
    reach = max(0.3, *np.abs(axes.get_xlim()))
    axes.set(xlabel="Survey less census, in SDs of the term", xlim=(-reach, reach))
    draw.legend(axes)
    return figure


def census(table: pd.DataFrame, estimates: pd.DataFrame) -> Figure:
    """Each area's share of census households that lack a covariate."""
    figure, (axes,) = draw.panels(size=(6.4, 4.2))
    share = 100 * table["incomplete"] / table["households"]
    draw.dots(axes, table["households"], share)
    draw.name_points(axes, table["households"], share, share[share > 0].nlargest(3).index)
    axes.set(xlabel="Households in the census", ylabel="Percentage that lack a covariate")
    axes.set_ylim(np.array([-0.03, 1.08]) * max(1, share.max()))
    return figure


PLOTS: dict[str, Callable[[pd.DataFrame, pd.DataFrame], Figure]] = {
    "distributions": distributions,
    "census": census,
    "variances": variances,
    "covariates": covariates,
    "units": units,
    "calibration": calibration,
    "areas": areas,
    "orders": orders,
    "changes": ranked,
    "differences": ranked,
    "parents": partial(ranked, differences=False),
}
