"""The HTML report's map: its outlines as SVG, its controls, and the data that tie it to the table of estimates."""

import json
from html import escape
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.colors import to_hex
from matplotlib.path import Path

from bayessae.numerics.arrays import Array
from bayessae.report.maps import ERROR_COLOURS, ESTIMATE_COLOURS
from bayessae.report.outlines import Outlines
from bayessae.report.view import highlights
from bayessae.results.record import Record

_LAYERS = {"estimate": "Estimate", "direct": "Direct estimate", "se": "Uncertainty"}
_GRIDS = (8000, 4000, 2000, 1000)
_MOST_POINTS = 400_000
_HELP = (
    "Point at an area or tap it for its figures. Click it, or tap again, to find it in the table. By keyboard, the "
    "arrows move between areas, Page Up and Page Down go by rank, and Enter finds the area."
)


def map_panel(fit: Record, outlines: Outlines, table: pd.DataFrame) -> str:
    """``table`` is the page's table of estimates, in the fit's order. The script reads its figures from there."""
    index = fit.estimates().index
    layers = "".join(
        f'<label><input type="radio" name="layer" value="{name}"{_flag("checked", name == "estimate")}> {label}</label>'
        for name, label in _LAYERS.items()
        if name in table.columns
    )
    data = {
        "names": _names(fit, outlines),
        "areas": outlines.keys.get_indexer(index.get_level_values(0)).tolist(),
        "levels": [index.codes[k].tolist() for k in range(1, index.nlevels)],
        "columns": {name: table.index.nlevels + k for k, name in enumerate(table.columns)},
        "size": "Exposure" if fit.model_name == "AreaCount" else "Sample size",
        "colours": {
            name: [to_hex(colour) for colour in colormaps[scale](np.linspace(0, 1, 64))]
            for name, scale in (("estimate", ESTIMATE_COLOURS), ("se", ERROR_COLOURS))
        },
    }
    return (
        f'<div id="map" hidden><form autocomplete="off"><div role="radiogroup" aria-label="What the map shows">{layers}'
        f'</div>{_choices(index)}<div><button type="button" value="2" aria-label="Zoom in">+</button> '
        f'<button type="button" value="0.5" aria-label="Zoom out">−</button></div></form>'
        f'<div class="legend"><b></b><div class="bar"></div><div class="ticks"></div></div>'
        f'<div class="window">{_svg(outlines)}</div><div class="readout" role="status"></div>'
        f'<p id="map-help">{outlines.note} Grey means no figure. {_HELP}</p>'
        f'<script type="application/json">{_inert(data)}</script></div>'
    )


def _flag(attribute: str, present: bool) -> str:
    return f" {attribute}" if present else ""


def _names(fit: Record, outlines: Outlines) -> list[str]:
    """Name the areas as the data do, or else as the boundaries do, beside the key that the table shows."""
    naming = fit.areas.naming
    keys = list(map(str, outlines.keys))
    if naming.names is not None:
        return list(naming.titled(pd.DataFrame(index=outlines.keys.rename(naming.key))).index)
    names = (outlines.names.get(k, key) for k, key in enumerate(keys))
    return [
        key if name.casefold() == key.casefold() else f"{name} ({key})" for name, key in zip(names, keys, strict=True)
    ]


def _inert(data: Any) -> str:
    """Write JSON in which no text can close the script element or open a comment."""
    return json.dumps(data, separators=(",", ":")).replace("<", r"\u003c")


def _choices(index: pd.Index) -> str:
    """Offer each level after the area. Periods share a colour scale, and each outcome or indicator has its own."""
    first = highlights(index)[0]
    menus = []
    for k in range(1, index.nlevels):
        chosen = first[k - 1] if index.nlevels == 3 else first
        name = str(index.names[k])
        options = "".join(
            f"<option{_flag('selected', value == chosen)}>{escape(str(value))}" for value in index.levels[k]
        )
        rescales = _flag("data-rescales", name in ("outcome", "indicator"))
        menus.append(f"<label>{escape(name)} <select{rescales}>{options}</select></label>")
    return "".join(menus)


def _svg(outlines: Outlines) -> str:
    """Round the outlines to the finest grid that keeps the page small. An area's features become one path."""
    extent = outlines.high - outlines.low
    corner = np.array([outlines.low[0], outlines.high[1]])
    for grid in _GRIDS:
        scale = np.array([1, -1]) * grid / extent.max()
        shapes = [_steps(path, corner, scale) for path in outlines.paths]
        if sum(len(ring) for rings in shapes for ring in rings) <= _MOST_POINTS:
            break
    drawn: dict[int, list[str]] = {}
    for area, rings in zip(outlines.area.tolist(), shapes, strict=True):
        for ring in rings:
            steps = " ".join(map(str, ring[1:].ravel().tolist())).replace(" -", "-") or "0 0"
            drawn.setdefault(area, []).append(f"M{ring[0, 0]} {ring[0, 1]}l{steps}z")
    paths = "\n".join(
        f'<path{_flag(f"data-area={area}", area >= 0)} d="{"".join(parts)}"/>' for area, parts in sorted(drawn.items())
    )
    width, height = np.ceil(extent * np.abs(scale)).astype(int)
    margin = grid // 200
    return (
        f'<svg viewBox="{-margin} {-margin} {width + 2 * margin} {height + 2 * margin}" tabindex="0" '
        f'role="application" aria-label="Map of the areas" aria-describedby="map-help">'
        f'<g stroke-width="{min(0.6, 8 / np.sqrt(len(drawn))):.2f}">{paths}</g>'
        f'<path class="halo"/><path class="mark"/></svg>'
    )


def _steps(path: Path, corner: Array, scale: Array) -> list[Array]:
    """Return each ring as its first point on the grid, and then the steps from point to point."""
    points = np.rint((np.asarray(path.vertices) - corner) * scale).astype(int)
    rings = []
    for ring in np.split(points, np.flatnonzero(path.codes == Path.MOVETO)[1:]):
        steps = np.diff(ring[:-1], axis=0)
        rings.append(np.vstack([ring[:1], steps[steps.any(axis=1)]]))
    return rings
