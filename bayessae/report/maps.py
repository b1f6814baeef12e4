"""Maps of the estimates and of their uncertainty."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.figure import Figure
from matplotlib.path import Path
from matplotlib.patheffects import withStroke

from bayessae.data.boundaries import read_boundaries
from bayessae.data.table import Key
from bayessae.errors import naming, warn
from bayessae.numerics.arrays import Array
from bayessae.report import drawing as draw
from bayessae.report.fonts import legible
from bayessae.report.projection import projection_for
from bayessae.report.view import View
from bayessae.results.record import Record

NO_DATA = "#bdbdbd"


def map_fit(fit: Record, boundaries: Any, key: Key | None, at: Any) -> Figure:
    view, shapes = View(fit, at), read_boundaries(boundaries)
    table, title = view.estimates, view.title
    drawn = [k for k, polygons in enumerate(shapes.polygons) if polygons]
    paths, area = [_path(shapes.polygons[k]) for k in drawn], shapes.areas(view.keys, fit.areas.naming.key, key)[drawn]
    if len(lost := view.keys.delete(area[area >= 0])):
        warn(f"The map lacks {naming('area', lost)}: no boundary has that key.")
    framed = (
        np.flatnonzero(area >= 0) if 0 < (area >= 0).mean() < 0.5 else range(len(paths))
    )  # such as one state of all
    centres = np.array([max((rings[0] for rings in shapes.polygons[k]), key=len).mean(axis=0) for k in drawn])
    project = projection_for(np.concatenate([paths[k].vertices for k in framed]), centres[framed])
    paths, centres = [Path(project(np.asarray(path.vertices)), path.codes) for path in paths], project(centres)
    points = np.concatenate([paths[k].vertices for k in framed])
    low, high = points.min(axis=0), points.max(axis=0)
    tall = float(np.clip((high[1] - low[1]) / (high[0] - low[0]), 0.25, 1.6))
    figure, axes = (
        draw.panels(1, 2, (8, 7 * tall + 0.5))
        if tall < 0.55 or (tall < 1 and len(framed) > 500)
        else draw.panels(2, 1, (5, 4 * tall + 0.8))
    )
    for panel, column, label, colours in zip(
        axes, ("estimate", "se"), ("Estimate", "Standard error"), ("viridis", "YlOrRd"), strict=True
    ):
        values = np.ma.masked_invalid(np.append(table[column], np.nan)[area])
        style = {"edgecolors": "#555555", "linewidths": min(0.3, 3 / np.sqrt(len(paths)))}
        layer = PathCollection(paths, array=values, cmap=colormaps[colours].with_extremes(bad=NO_DATA), **style)
        panel.add_collection(layer)
        panel.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect=1)
        panel.set_axis_off()
        figure.colorbar(layer, ax=panel, label=label, shrink=0.8, extend=_spread_colours(layer, values))
        if column == "estimate" and (fit.areas.naming.names is not None or table.index.dtype.kind == "O"):
            _name_extremes(panel, values, centres, table.index[area], high - low)
    figure.suptitle(
        draw.literal(title, 80) + ("\nGrey areas have no estimate" if (area < 0).any() else ""), fontsize=11
    )
    return legible(figure)


def _spread_colours(layer: PathCollection, values: np.ma.MaskedArray) -> str:
    """Keep a few extreme areas among many from squeezing the others into one colour. Return the bar's open ends."""
    if values.count() < 300:
        return "neither"
    layer.set_clim(*np.quantile(values.compressed(), [0.005, 0.995]))
    return "both"


def _name_extremes(panel: Axes, values: np.ma.MaskedArray, centres: Array, names: pd.Index, extent: Array) -> None:
    """Name the highest and the lowest areas, as far as their names do not run into each other."""
    order, placed = np.ma.argsort(values)[: values.count()], [np.full(2, np.inf)]
    halo, right = [withStroke(linewidth=2.5, foreground="white")], np.mean(panel.get_xlim())
    for k in np.column_stack([order[::-1], order]).ravel()[:16]:
        if len(placed) <= 8 and (np.abs(centres[k] - placed) > extent.max() * np.array([0.45, 0.04])).any(axis=1).all():
            placed.append(centres[k])
            side, offset = ("right", -4) if centres[k, 0] > right else ("left", 4)
            panel.plot(*centres[k], "o", color="black", markersize=3, markeredgecolor="white", markeredgewidth=0.5)
            style: dict[str, Any] = {
                "fontsize": 7.5,
                "ha": side,
                "va": "center",
                "path_effects": halo,
                "in_layout": False,
            }
            panel.annotate(draw.literal(names[k], 40), centres[k], (offset, 0), textcoords="offset points", **style)


def _path(polygons: list[list[Array]]) -> Path:
    """Join the rings, with holes turning the other way from outlines so that they stay empty."""
    rings = []
    for polygon in polygons:
        for place, ring in enumerate(polygon):
            anticlockwise = (ring[:, 0] @ np.roll(ring[:, 1], -1) - ring[:, 1] @ np.roll(ring[:, 0], -1)) > 0
            ring = ring if anticlockwise == (place == 0) else ring[::-1]
            rings.append(Path(np.vstack([ring, ring[:1]]), closed=True))
    return Path.make_compound_path(*rings)
