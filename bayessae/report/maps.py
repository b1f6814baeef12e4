"""Maps of the estimates and of their uncertainty."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke

from bayessae.data.table import Key
from bayessae.numerics.arrays import Array
from bayessae.report import drawing as draw
from bayessae.report.fonts import legible
from bayessae.report.outlines import Outlines, read_outlines
from bayessae.report.view import View
from bayessae.results.record import Record

NO_DATA = "#bdbdbd"
ESTIMATE_COLOURS = "viridis"
ERROR_COLOURS = "YlOrRd"
_MANY_AREAS = 300  # from which the colours leave out the most extreme half a percent at each end
_MOST_NAMES = 8
_NAME_ROOM = np.array([0.45, 0.04])  # that a name takes across and up, as shares of the map's longer side


def map_fit(fit: Record, boundaries: Any, key: Key | None, at: Any) -> Figure:
    view = View(fit, at)
    return draw_map(fit, view, read_outlines(boundaries, view.keys, fit.areas.naming.key, key))


def _two_panels(outlines: Outlines) -> tuple[Figure, list[Axes]]:
    """Stack maps that are wide, or fairly wide and detailed. Set others side by side."""
    across, up = outlines.high - outlines.low
    aspect = float(np.clip(up / across, 0.25, 1.6))
    if aspect < 0.55 or (aspect < 1 and len(outlines.paths) > 500):
        return draw.panels(columns=1, rows=2, size=(8, 7 * aspect + 0.5))
    return draw.panels(columns=2, rows=1, size=(5, 4 * aspect + 0.8))


def draw_map(fit: Record, view: View, outlines: Outlines) -> Figure:
    """Map the estimates and their standard errors."""
    table = view.estimates
    paths = outlines.paths
    low = outlines.low
    high = outlines.high
    area = np.append(view.keys.get_indexer(outlines.keys), -1)[outlines.area]  # each path's row of the table, or −1
    figure, axes = _two_panels(outlines)
    for panel, column, label, colours in zip(
        axes, ("estimate", "se"), ("Estimate", "Standard error"), (ESTIMATE_COLOURS, ERROR_COLOURS), strict=True
    ):
        values = np.ma.masked_invalid(np.append(table[column], np.nan)[area])
        style = {"edgecolors": "#555555", "linewidths": min(0.3, 3 / np.sqrt(len(paths)))}
        layer = PathCollection(paths, array=values, cmap=colormaps[colours].with_extremes(bad=NO_DATA), **style)
        panel.add_collection(layer)
        panel.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect=1)
        panel.set_axis_off()
        figure.colorbar(layer, ax=panel, label=label, shrink=0.8, extend=_spread_colours(layer, values))
        if column == "estimate" and (fit.areas.naming.names is not None or table.index.dtype.kind == "O"):
            _name_extremes(panel, values, outlines.centres, table.index[area], high - low)
    notes = outlines.note
    if (area < 0).any():
        notes = f"Grey areas have no estimate. {notes}"
    figure.suptitle(f"{draw.literal(view.title, 80)}\n{notes}".strip(), fontsize=11)
    return legible(figure)


def _spread_colours(layer: PathCollection, values: np.ma.MaskedArray) -> str:
    """Keep a few extreme areas among many from squeezing the others into one colour. Return the bar's open ends."""
    if values.count() < _MANY_AREAS:
        return "neither"
    layer.set_clim(*np.quantile(values.compressed(), [0.005, 0.995]))
    return "both"


def _name_extremes(panel: Axes, values: np.ma.MaskedArray, centres: Array, names: pd.Index, extent: Array) -> None:
    """Name the highest and the lowest areas, as far as their names do not run into each other."""
    order = np.ma.argsort(values)[: values.count()]
    by_turns = np.column_stack([order[::-1], order]).ravel()  # the highest, the lowest, the second highest, ...
    middle = np.mean(panel.get_xlim())
    placed: list[Array] = []
    for k in by_turns[: 2 * _MOST_NAMES]:
        is_clear = all((np.abs(centres[k] - other) > extent.max() * _NAME_ROOM).any() for other in placed)
        if len(placed) < _MOST_NAMES and is_clear:
            placed.append(centres[k])
            _name_point(panel, names[k], centres[k], to_the_left=centres[k, 0] > middle)


def _name_point(panel: Axes, name: Any, point: Array, to_the_left: bool) -> None:
    """Mark a point, and write a name beside it with a white halo."""
    panel.plot(*point, "o", color="black", markersize=3, markeredgecolor="white", markeredgewidth=0.5)
    panel.annotate(
        draw.literal(name, 40),
        (point[0], point[1]),
        xytext=(-4 if to_the_left else 4, 0),
        textcoords="offset points",
        fontsize=7.5,
        ha="right" if to_the_left else "left",
        va="center",
        path_effects=[withStroke(linewidth=2.5, foreground="white")],
        in_layout=False,
    )
