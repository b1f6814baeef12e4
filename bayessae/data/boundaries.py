"""Area boundaries from GeoJSON, a shapefile or a GeoDataFrame, and their join to the area keys."""

import json
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayessae.data.keys import matches, plain
from bayessae.data.table import Table
from bayessae.errors import InputError, listing, optional
from bayessae.numerics.arrays import Array

_MOST_BYTES = 200_000_000


@dataclass(frozen=True)
class Shapes:
    """For each feature: its polygons, each a list of rings with the outer one first, and the position of its area."""

    polygons: list[list[list[Array]]]
    area: Array  # −1 where it has none


def read_boundaries(source: Any, key: str | None, labels: pd.Index) -> Shapes:
    features = _features(source)
    properties = pd.DataFrame([{"id": f.get("id"), **(f.get("properties") or {})} for f in features])
    if key is None:
        found = {name: _positions(column, labels) for name, column in properties.items()}
        counts = pd.Series({name: len(set(positions) - {-1}) for name, positions in found.items()})
        named = [name for name in found if name.casefold() == str(labels.name).casefold()]
        best = named or list(counts.index[counts == counts.max()])
        if any((found[name] != found[best[0]]).any() for name in best) or (
            not named and counts.max() < 0.9 * len(labels)
        ):
            raise InputError(
                f"Name the boundaries' property that holds the area keys with key=: {listing(map(repr, found), 20)}."
            )
        key = best[0]
    area = _positions(Table(properties, "the boundaries").column(key), labels)
    if (area < 0).all():
        raise InputError(
            f"No {key!r} of the boundaries ({listing(properties[key], 3)}) is an area key ({listing(labels, 3)})."
        )
    return Shapes([_polygons(feature.get("geometry")) for feature in features], area)


def _positions(column: pd.Series, labels: pd.Index) -> Array:
    codes, keys = pd.factorize(column.map(lambda value: None if isinstance(value, list | dict) else value))
    return np.append(matches(plain(keys), labels), -1)[codes]


def _features(source: Any) -> list[dict[str, Any]]:
    if isinstance(source, str | PathLike):
        path = Path(source)
        if not path.is_file() or path.stat().st_size > _MOST_BYTES:
            raise InputError(
                f"There is no file {str(path)!r} of up to {_MOST_BYTES // 10**6} MB. Simplify large boundaries."
            )
        shapefile = optional("shapefile", "formats") if path.suffix.lower() in (".shp", ".zip") else None
        try:
            if shapefile is None:
                source = json.loads(path.read_bytes())
            else:
                with shapefile.Reader(str(path.resolve()), encodingErrors="replace") as reader:
                    source = reader.__geo_interface__
        except Exception as error:  # pyshp has errors of its own.
            raise InputError(f"{path.name} cannot be read as GeoJSON or as a shapefile: {error}") from error
    collection = getattr(source, "__geo_interface__", source)
    if not isinstance(collection, dict) or not collection.get("features"):
        raise InputError("boundaries must be a GeoJSON feature collection, a shapefile or a GeoDataFrame.")
    return list(collection["features"])


def _polygons(geometry: dict[str, Any] | None) -> list[list[Array]]:
    if not geometry:
        return []
    if geometry["type"] == "GeometryCollection":
        return [polygon for part in geometry["geometries"] if "Polygon" in part["type"] for polygon in _polygons(part)]
    if geometry["type"] not in ("Polygon", "MultiPolygon"):
        raise InputError(f"The boundaries must be polygons, but one is a {geometry['type']}.")
    polygons = [geometry["coordinates"]] if geometry["type"] == "Polygon" else geometry["coordinates"]
    return [[np.array(ring, dtype=float)[:, :2] for ring in polygon if len(ring) > 2] for polygon in polygons]
