"""Area boundaries from GeoJSON, a shapefile, a GeoPackage or a GeoDataFrame, and their join to the area keys."""

import json
import re
import warnings
import zipfile
from contextlib import suppress
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayessae.data.column_names import caseless, spelling
from bayessae.data.files.archives import unpacked
from bayessae.data.files.decoding import read_text
from bayessae.data.keys import matches, natural_order
from bayessae.data.row_numbers import are_running, vet_running_numbers
from bayessae.data.table import Key, Table, key_of, parts_of, plain
from bayessae.errors import InputError, choose, listing, optional
from bayessae.numerics.arrays import Array

KINDS = (".geojson", ".json", ".shp", ".gpkg")
_SIGNATURES = {".shp": b"\0\0\x27\x0a", ".gpkg": b"SQLite format 3\0"}
_MOST_BYTES = 200_000_000
_ROW_COUNTER = re.compile(r"(ogc_|feature )?[fgo]?id(_\d)?|(object|cartodb_|poly_)id(_\d)?|index|cat", re.IGNORECASE)
_ENOUGH = 0.9  # the share of the areas that a property must have, to be taken for their keys


@dataclass(frozen=True)
class Boundaries:
    """Each feature's ``properties``, and its polygons, each a list of rings with the outer one first.

    The features' own identifiers are among the properties. If they only number the rows, ``row_id`` is their name.
    """

    properties: pd.DataFrame
    polygons: list[list[list[Array]]]
    row_id: str | None = None

    def areas(self, labels: pd.Index, area: str, key: Key | None = None) -> Array:
        """Return the position of each feature in ``labels``, or −1. Without a ``key``, find its property."""
        name = self.key(labels, area) if key is None else key_of(key, "key")
        column = Table(self.properties, "the boundaries").column(name)
        found = positions(column, labels)
        if (found < 0).all():
            raise InputError(
                f"No {name!r} of the boundaries ({listing(column, 3)}) is an area key ({listing(labels, 3)})."
            )
        return found

    def key(self, labels: pd.Index, area: str) -> str:
        """Return the property that is named as the ``area`` is, or else the one that has most of the keys."""
        table = Table(self.properties.drop(columns=self.row_id or [])).named(parts_of(area))
        if set(parts_of(area)) <= set(table.frame) and (positions(table.column(area), labels) >= 0).any():
            return area
        found = {name: positions(column, labels) for name, column in self.properties.items()}
        shares = {name: len(set(places.tolist()) - {-1}) / len(labels) for name, places in found.items()}
        counters = [name for name in found if self._counts_rows(name)]
        best = max(found, key=lambda name: (shares[name], name not in counters))
        rivals = [name for name in found if shares[name] >= (_ENOUGH if best in counters else shares[best])]
        if shares[best] < _ENOUGH or any((found[name] != found[best]).any() for name in rivals):
            raise InputError(
                f"Which property of the boundaries holds the area keys is not plain: {listing(map(repr, found), 20)}. "
                f"For a map, name it with key=. For neighbours, it must be called {area!r}."
            )
        if best in counters:
            numbers = plain(self.properties[best])
            vet_running_numbers(numbers[natural_order(numbers)], labels, area, "the boundaries")
        return best

    def _counts_rows(self, name: str) -> bool:
        return name == self.row_id or (bool(_ROW_COUNTER.fullmatch(str(name))) and are_running(self.properties[name]))


@dataclass(frozen=True, repr=False, eq=False)
class Atlas:
    """Boundaries that come with their ``pairs`` of neighbours, by the property ``key``.

    It also has the form of a libpysal graph, so that ``neighbours=`` takes it and has no geometry to compute.
    """

    geojson: dict[str, Any]
    key: str
    pairs: pd.DataFrame

    @property
    def properties(self) -> pd.DataFrame:
        return pd.DataFrame([one["properties"] for one in self.geojson["features"]])

    def where(self, **wanted: str | list[str]) -> "Atlas":
        """Keep the areas whose properties have these values, as in ``where(state=["Ohio", "Indiana"])``."""
        table = self.properties
        for name, values in wanted.items():
            column = table[choose("property", name, list(table))]
            known = list(column.unique())
            values = values if isinstance(values, list | tuple) and values else [values]  # type: ignore[list-item]
            table = table[column.isin([choose(name, value, known) for value in values])]
        collection = self.geojson | {"features": [self.geojson["features"][k] for k in table.index]}
        return replace(self, geojson=collection, pairs=self.pairs[self.pairs.isin(set(table[self.key])).all(axis=1)])

    @property
    def neighbors(self) -> dict[str, list[str]]:
        found: dict[str, list[str]] = {key: [] for key in self.properties[self.key]}
        for one, other in self.pairs.to_numpy():
            found[one].append(other)
            found[other].append(one)
        return found

    @property
    def weights(self) -> dict[str, list[float]]:
        return {key: [1.0] * len(others) for key, others in self.neighbors.items()}

    def __len__(self) -> int:
        return len(self.geojson["features"])

    def __repr__(self) -> str:
        return f"<Boundaries of {len(self):,} areas, with {listing(self.properties.columns)}>"


def positions(column: pd.Series, labels: pd.Index) -> Array:
    codes, keys = pd.factorize(column.map(lambda value: None if isinstance(value, list | dict) else value))
    return np.append(matches(plain(keys), labels), -1)[codes]


def is_boundary_file(path: Path) -> bool:
    name = path.name.lower().removesuffix(".gz")
    if name.endswith(".zip") and zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            return any(member.lower().endswith((".shp", ".gpkg", ".geojson")) for member in archive.namelist())
    if path.suffix.lower() == ".json" and path.is_file():
        with path.open("rb") as file:
            return b"{" in file.read(50)
    return name.endswith(KINDS)


def read_boundaries(source: Any) -> Boundaries:
    if isinstance(source, str | PathLike):
        path = Path(source)
        if not path.is_file() or path.stat().st_size > _MOST_BYTES:
            raise InputError(
                f"There is no file {str(path)!r} of up to {_MOST_BYTES // 10**6} MB. Simplify large boundaries."
            )
        with unpacked(path, KINDS, lambda suffix: _MOST_BYTES) as inner:
            source = _layer(inner) if inner.suffix.lower() in _SIGNATURES else _geojson(inner)
    collection = source.geojson if isinstance(source, Atlas) else getattr(source, "__geo_interface__", source)
    try:
        features = list(collection["features"])
        properties = pd.DataFrame([dict(one.get("properties") or {}) for one in features], range(len(features)))
        identifiers = pd.Series([one.get("id") for one in features])
        polygons = [_polygons(one.get("geometry")) for one in features]
    except (KeyError, TypeError, AttributeError, IndexError, ValueError) as error:
        if isinstance(error, InputError):
            raise
        polygons = []
    if not any(polygons):
        raise InputError(
            "boundaries must be a GeoJSON feature collection, a shapefile, a GeoPackage or a GeoDataFrame."
        )
    name = "feature id" if "id" in map(caseless, properties) else "id"
    properties.insert(0, name, identifiers)
    index = source.index if isinstance(source, pd.DataFrame | pd.Series) else pd.Index([])
    levels = [level for level in index.names if isinstance(level, str)]
    for level in levels:
        if spelling(level, properties.columns) is None:
            properties[level] = index.get_level_values(level)
    numbered = not levels and are_running(identifiers, in_order=index.empty)  # A frame keeps its numbers when sorted.
    return Boundaries(properties, polygons, name if numbered else None)


def _geojson(path: Path) -> Any:
    try:
        return json.loads(read_text(path))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path.name} cannot be read as GeoJSON: {error}") from error


def _layer(path: Path) -> dict[str, Any]:
    """GDAL chooses its reader by a file's contents, and some of its readers open other files. So those are checked."""
    pyogrio, shapely, kind = optional("pyogrio", "geo"), optional("shapely", "geo"), path.suffix.lower()
    with path.open("rb") as file:
        if not file.read(16).startswith(_SIGNATURES[kind]):
            raise InputError(f"{path.name} cannot be read as a {kind} file. Is it damaged or misnamed?")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # GDAL's, on metadata and the direction of rings
            layers = [
                name
                for name, shape in pyogrio.list_layers(path)
                if shape and shape.startswith(("Poly", "MultiPoly", "Unk", "Geom"))
            ]
            if len(layers) != 1:
                raise InputError(
                    f"{path.name} must have one layer of polygons, and has {listing(map(repr, layers)) or 'none'}. "
                    f"Read the one that you need with geopandas.read_file, and pass that."
                )
            metadata, _, shapes, columns = pyogrio.raw.read(path, layer=layers[0], force_2d=True)
    except RuntimeError as error:
        raise InputError(f"{path.name} cannot be read as a {kind} file: {error}") from error
    table = pd.DataFrame(dict(zip(metadata["fields"], columns, strict=True)), range(len(shapes)))
    if kind == ".shp" and metadata["encoding"] != "UTF-8":
        table = table.map(_as_utf8)
    geometries = (getattr(shape, "__geo_interface__", None) for shape in shapely.from_wkb(shapes))
    return {
        "features": [
            {"properties": row, "geometry": shape}
            for row, shape in zip(table.to_dict("index").values(), geometries, strict=True)
        ]
    }


def _as_utf8(value: Any) -> Any:
    """A shapefile that does not state its encoding is read as Latin-1, and is often UTF-8."""
    with suppress(AttributeError, UnicodeError):
        return value.encode("latin-1").decode()
    return value


def _polygons(geometry: dict[str, Any] | None) -> list[list[Array]]:
    if not geometry:
        return []
    if geometry["type"] == "GeometryCollection":
        return [polygon for part in geometry["geometries"] if "Polygon" in part["type"] for polygon in _polygons(part)]
    if geometry["type"] not in ("Polygon", "MultiPolygon"):
        raise InputError(f"The boundaries must be polygons, but one is a {geometry['type']}.")
    polygons = [geometry["coordinates"]] if geometry["type"] == "Polygon" else geometry["coordinates"]
    rings = ([np.array(ring, dtype=float)[:, :2] for ring in polygon if len(ring) > 2] for polygon in polygons)
    return [polygon for polygon in rings if polygon]
