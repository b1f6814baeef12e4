"""Maps of the estimates and of their uncertainty."""

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib import colormaps
from matplotlib.collections import PathCollection
from matplotlib.figure import Figure
from matplotlib.path import Path

from bayessae.data.boundaries import read_boundaries
from bayessae.errors import naming, warn
from bayessae.numerics.arrays import Array
from bayessae.report import drawing as draw
from bayessae.report.fonts import legible
from bayessae.report.view import View

if TYPE_CHECKING:
    from bayessae.results.fit import Fit

NO_DATA = "#bdbdbd"


def map_fit(fit: "Fit", boundaries: Any, key: str | None, at: Any) -> Figure:
    view = View(fit, at)
    table, title = view.estimates, view.title
    shapes = read_boundaries(boundaries, key, table.index)
    drawn = [k for k, polygons in enumerate(shapes.polygons) if any(polygons)]
    paths, area = [_path(shapes.polygons[k]) for k in drawn], shapes.area[drawn]
    if len(lost := table.index.delete(area[area >= 0])):
        warn(f"The map lacks {naming('area', lost)}: no boundary has that key.")
    points = np.concatenate([path.vertices for path in paths])
    low, high = points.min(axis=0), points.max(axis=0)
    degrees = (np.abs(points).max(axis=0) <= (360, 90)).all()
    aspect = 1 / max(np.cos(np.radians((low[1] + high[1]) / 2)), 0.1) if degrees else 1.0
    tall = float(np.clip(aspect * (high[1] - low[1]) / (high[0] - low[0]), 0.25, 1.6))
    figure, axes = draw.panels(1, 2, (8, 7 * tall + 0.5)) if tall < 0.55 else draw.panels(2, 1, (5, 4 * tall + 0.8))
    for panel, column, label, colours in zip(
        axes, ("estimate", "se"), ("Estimate", "Standard error"), ("viridis", "YlOrRd"), strict=True
    ):
        values = np.ma.masked_invalid(np.append(table[column], np.nan)[area])
        style = {"edgecolors": "#555555", "linewidths": min(0.3, 3 / np.sqrt(len(paths)))}
        layer = PathCollection(paths, array=values, cmap=colormaps[colours].with_extremes(bad=NO_DATA), **style)
        panel.add_collection(layer)
        panel.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect=aspect)
        panel.set_axis_off()
        figure.colorbar(layer, ax=panel, label=label, shrink=0.8)
    figure.suptitle(
        draw.literal(title, 80) + ("\nGrey areas have no estimate" if (area < 0).any() else ""), fontsize=11
    )
    return legible(figure)


def _path(polygons: list[list[Array]]) -> Path:
    """Join the rings, with holes turning the other way from outlines so that they stay empty."""
    rings = []
    for polygon in polygons:
        for place, ring in enumerate(polygon):
            anticlockwise = (ring[:, 0] @ np.roll(ring[:, 1], -1) - ring[:, 1] @ np.roll(ring[:, 0], -1)) > 0
            ring = ring if anticlockwise == (place == 0) else ring[::-1]
            rings.append(Path(np.vstack([ring, ring[:1]]), closed=True))
    return Path.make_compound_path(*rings)
