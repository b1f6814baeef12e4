"""Boundaries joined to a fit's areas, projected and framed: what every map draws."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.path import Path

from bayessae.data.boundaries import read_boundaries
from bayessae.data.table import Key
from bayessae.errors import naming, warn
from bayessae.numerics.arrays import Array
from bayessae.report.projection import insets, projection_for

_MOVED = "Alaska and Hawaii are moved, and Alaska is drawn smaller."


@dataclass(frozen=True)
class Outlines:
    """``area`` is each path's position in ``keys``, or −1. ``low`` and ``high`` are the corners of the frame.

    ``names`` has what the boundaries call the areas, by position, if they have a property "name".
    """

    keys: pd.Index
    paths: list[Path]
    area: Array
    centres: Array
    low: Array
    high: Array
    note: str
    names: dict[int, str]


def read_outlines(boundaries: Any, keys: pd.Index, area_key: str, key: Key | None) -> Outlines:
    """Join boundaries to the areas' ``keys`` and project them. If most have no area, frame the others alone."""
    shapes = read_boundaries(boundaries)
    drawn = [k for k, polygons in enumerate(shapes.polygons) if polygons]
    paths = [_path(shapes.polygons[k]) for k in drawn]
    area = shapes.areas(keys, area_key, key)[drawn]
    lost = keys.delete(area[area >= 0])
    if len(lost):
        warn(f"The map lacks {naming('area', lost)}: no boundary has that key.")
    few = 0 < (area >= 0).mean() < 0.5  # such as one state of all
    framed = np.flatnonzero(area >= 0) if few else np.arange(len(paths))
    centres = np.array([max((rings[0] for rings in shapes.polygons[k]), key=len).mean(axis=0) for k in drawn])
    moved = [(framed[members], scale) for members, scale in insets(centres[framed])]
    rest = np.setdiff1d(framed, [k for members, _ in moved for k in members])
    project = projection_for(np.concatenate([paths[k].vertices for k in rest]), centres[rest])
    paths, centres = _projected(paths, centres, project, rest, moved)
    points = np.concatenate([paths[k].vertices for k in framed])
    low = points.min(axis=0)
    high = points.max(axis=0)
    seen = [k for k, path in enumerate(paths) if _overlaps(path, low, high)]
    called = shapes.properties.filter(regex="(?i)^name$").iloc[drawn, :1].to_numpy().ravel()
    names = {int(k): name for k, name in zip(area, called, strict=False) if isinstance(name, str)}
    return Outlines(
        keys=keys,
        paths=[paths[k] for k in seen],
        area=area[seen],
        centres=centres[seen],
        low=low,
        high=high,
        note=_MOVED if moved else "",
        names=names,
    )


def _overlaps(path: Path, low: Array, high: Array) -> bool:
    points = np.asarray(path.vertices)
    return bool((points.max(axis=0) >= low).all() and (points.min(axis=0) <= high).all())


def _projected(
    paths: list[Path], centres: Array, project: Callable[[Array], Array], rest: Array, moved: list[tuple[Array, float]]
) -> tuple[list[Path], Array]:
    """Each group that is ``moved`` has its own projection and scale, and a place at the lower left of the ``rest``."""
    flat = [Path(project(np.asarray(path.vertices)), path.codes) for path in paths]
    places = project(centres)
    points = np.concatenate([flat[k].vertices for k in rest])
    width = np.ptp(points[:, 0])
    corner = points.min(axis=0) - np.array([0.03, 0.02]) * width
    for members, scale in moved:
        degrees = np.concatenate([paths[k].vertices for k in members])
        project_inset = projection_for(degrees, centres[members])
        points = scale * project_inset(degrees)
        shift = corner - points.min(axis=0)
        for k in members:
            flat[k] = Path(scale * project_inset(np.asarray(paths[k].vertices)) + shift, paths[k].codes)
        places[members] = scale * project_inset(centres[members]) + shift
        corner = corner + np.array([np.ptp(points[:, 0]), 0])
    return flat, places


def _path(polygons: list[list[Array]]) -> Path:
    """Join the rings, with holes turning the other way from outlines so that they stay empty."""
    rings = []
    for polygon in polygons:
        for place, ring in enumerate(polygon):
            anticlockwise = (ring[:, 0] @ np.roll(ring[:, 1], -1) - ring[:, 1] @ np.roll(ring[:, 0], -1)) > 0
            ring = ring if anticlockwise == (place == 0) else ring[::-1]
            rings.append(Path(np.vstack([ring, ring[:1]]), closed=True))
    return Path.make_compound_path(*rings)
