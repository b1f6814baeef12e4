"""The marks that plots share, sized for the number of areas."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

BLUE = "#0072B2"
ORANGE = "#E69F00"
RED = "#D55E00"
GREY = "#808080"
COLOURS = (BLUE, ORANGE, "#009E73", "#CC79A7", "#56B4E9", RED)  # distinct under colour blindness
MOST_NAMED = 60


def panels(columns: int = 1, rows: int = 1, size: tuple[float, float] = (4.8, 4.2)) -> tuple[Figure, list[Axes]]:
    """Return a figure and its panels, row by row. ``size`` is that of one panel, in inches."""
    figure, axes = plt.subplots(
        rows, columns, figsize=(size[0] * columns, size[1] * rows), layout="constrained", squeeze=False
    )
    for panel in axes.flat:
        panel.spines[["top", "right"]].set_visible(False)
    return figure, list(axes.flat)


def literal(text: Any, most: int = 60) -> str:
    """Shorten a user's name, and keep Matplotlib from reading it as mathematics."""
    text = ", ".join(map(str, text)) if isinstance(text, tuple) else str(text)
    return (text if len(text) <= most else text[: most - 1] + "…").replace("$", r"\$")


def dots(axes: Axes, x: Any, y: Any, colour: str = BLUE, **style: Any) -> None:
    """Scatter points, smaller and fainter the more there are."""
    count = max(len(x), 1)
    size = np.clip(220 / np.sqrt(count), 4, 32)
    alpha = np.clip(18 / np.sqrt(count), 0.25, 0.9)
    axes.scatter(x, y, **{"s": size, "alpha": alpha, "color": colour, "linewidths": 0, "zorder": 3} | style)


def interval_opacity(count: int) -> float:
    """Return the opacity at which so many overlapping intervals can still be told apart."""
    return float(np.clip(3 / np.sqrt(count), 0.04, 0.35))


def reference(axes: Axes, level: float | None = None) -> None:
    """Draw a horizontal line at ``level``, or the line y = x."""
    style: dict[str, Any] = {"color": GREY, "linewidth": 0.9, "linestyle": "--", "zorder": 1}
    if level is not None:
        axes.axhline(level, **style)
        return
    limits = (*axes.get_xlim(), *axes.get_ylim())
    low = min(limits)
    high = max(limits)
    axes.plot([low, high], [low, high], **style)
    axes.set(xlim=(low, high), ylim=(low, high))


def name_points(axes: Axes, x: pd.Series, y: pd.Series, labels: pd.Index) -> None:
    for label in labels:
        axes.annotate(literal(label, 32), (x[label], y[label]), xytext=(4, 3), textcoords="offset points", fontsize=8)


def legend(axes: Axes) -> None:
    """Put the legend under the figure, where it hides nothing, with marks large enough to see."""
    handles, labels = axes.get_legend_handles_labels()
    box = axes.figure.legend(handles, labels, loc="outside lower center", ncols=min(len(labels), 4), frameon=False)
    for handle in box.legend_handles:
        if handle is not None and hasattr(handle, "set_sizes"):
            handle.set_sizes([30])
            handle.set_alpha(1)


def direct_se_axis(axes: Axes, direct_se: pd.Series) -> None:
    """Label the x axis, on a log scale where a few imprecise areas would squeeze the rest together."""
    axes.set_xlabel("Standard error of the direct estimate")
    if direct_se.max() > 20 * direct_se.min() > 0:
        axes.set_xscale("log")
        log_ticks(axes.xaxis)


def log_ticks(axis: Axis) -> None:
    """Label a log axis with plain numbers, about five of them."""
    low, high = axis.get_view_interval()
    steps: tuple[int, ...] = (1, 2, 3, 5, 7)
    if high > 1000 * low:
        steps = (1,)
    elif high > 30 * low:
        steps = (1, 3)
    axis.set_major_locator(LogLocator(subs=steps))
    axis.set_major_formatter(StrMethodFormatter("{x:g}"))
    axis.set_minor_formatter(NullFormatter())


def ranked_panel(count: int) -> tuple[float, float]:
    """Return a panel size that leaves room for each area's name, if the areas are few enough to name."""
    return 6.4, max(4.2, 1.4 + 0.17 * count) if count <= MOST_NAMED else 6.0


def ranked_axis(axes: Axes, labels: pd.Index) -> None:
    if len(labels) <= MOST_NAMED:
        axes.set_yticks(range(len(labels)), [literal(label, 36) for label in labels], fontsize=8)
        axes.set(ylabel=literal(labels.name or "area"), ylim=(-1, len(labels)))
    else:
        axes.set_ylabel("Rank of the area")
