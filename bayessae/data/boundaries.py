"""Area boundaries from GeoJSON, a shapefile, a GeoPackage or a GeoDataFrame, and their join to the area keys.

As in GeoJSON, a feature is one shape on the map with its properties, and several may belong to one area. Throughout,
``labels`` are the keys of the data's areas, and ``area`` is the name of their column.
"""

import re
import zipfile
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayessae.data.column_names import caseless, find_column
from bayessae.data.files.geometry import BOUNDARY_KINDS, read_feature_collection
from bayessae.data.keys import matches, natural_order
from bayessae.data.row_numbers import are_running, vet_running_numbers
from bayessae.data.table import Key, Table, key_of, parts_of, plain_keys
from bayessae.errors import InputError, choose, listing
from bayessae.numerics.arrays import Array

# The names under which GIS programs number their rows, such as FID and OBJECTID_1.
_ROW_COUNTER = re.compile(r"(ogc_|feature )?[fgo]?id(_\d)?|(object|cartodb_|poly_)id(_\d)?|index|cat", re.IGNORECASE)
_LEAST_KEY_SHARE = 0.9  # of the areas that a property must have, to be taken for their keys. A judgement.
_NOT_BOUNDARIES = "boundaries must be a GeoJSON feature collection, a shapefile, a GeoPackage or a GeoDataFrame."

type Polygon = list[Array]  # its rings, each (points, 2): first the outer one, and then any holes


@dataclass(frozen=True)
class Boundaries:
    """The features of a map."""

    properties: pd.DataFrame  # (features, properties). The first column has the features' own identifiers.
    polygons: list[list[Polygon]]  # of each feature
    row_id: str | None = None  # the name of that first column, if it only numbers the rows

    def areas(self, labels: pd.Index, area: str, key: Key | None = None) -> Array:
        """Return the position of each feature in ``labels``, or −1. Without a ``key``, find its property."""
        name = self._key_property(labels, area) if key is None else key_of(key, "key")
        column = Table(self.properties, "the boundaries").column(name)
        feature_area = positions(column, labels)
        if (feature_area < 0).all():
            raise InputError(
                f"No {name!r} of the boundaries ({listing(column, 3)}) is an area key ({listing(labels, 3)})."
            )
        return feature_area

    def _key_property(self, labels: pd.Index, area: str) -> str:
        """Return the property that is named as the ``area`` is, if it has any key, or else search for one."""
        table = Table(self.properties.drop(columns=self.row_id or [])).named(parts_of(area))
        if set(parts_of(area)) <= set(table.frame) and (positions(table.column(area), labels) >= 0).any():
            return area
        return self._property_with_most_keys(labels, area)

    def _property_with_most_keys(self, labels: pd.Index, area: str) -> str:
        """Return the property that has the largest share of the keys, which must reach `_LEAST_KEY_SHARE`.

        A wrong join would put estimates in the wrong places unnoticed, so it is refused if a rival with the same share
        joins the features differently. A row counter matches the keys 1, 2, 3, … by accident. So it loses a tie, and
        if it wins, any property that reaches the least share is its rival.
        """
        joins = {name: positions(column, labels) for name, column in self.properties.items()}
        shares = {name: len(set(join.tolist()) - {-1}) / len(labels) for name, join in joins.items()}
        counters = [name for name in joins if self._counts_rows(name)]
        best = max(joins, key=lambda name: (shares[name], name not in counters))

        rival_share = _LEAST_KEY_SHARE if best in counters else shares[best]
        rivals = [name for name in joins if shares[name] >= rival_share]
        if shares[best] < _LEAST_KEY_SHARE or any((joins[name] != joins[best]).any() for name in rivals):
            raise InputError(
                f"Which property of the boundaries holds the area keys is not plain: {listing(map(repr, joins), 20)}. "
                f"For a map, name it with key=. For neighbours, it must be called {area!r}."
            )
        if best in counters:
            numbers = plain_keys(self.properties[best])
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
    pairs: pd.DataFrame  # (pairs, 2), with each pair in one direction

    @property
    def properties(self) -> pd.DataFrame:
        return pd.DataFrame([feature["properties"] for feature in self.geojson["features"]])

    def where(self, **wanted: str | list[str]) -> "Atlas":
        """Keep the areas whose properties have these values, as in ``where(state=["Ohio", "Indiana"])``."""
        kept = self.properties
        for name, given in wanted.items():
            column = kept[choose("property", name, list(kept))]
            known = list(column.unique())
            # An empty list counts as one value, and so is refused as unknown.
            values: Any = given if isinstance(given, list | tuple) and given else [given]
            kept = kept[column.isin([choose(name, value, known) for value in values])]
        features = [self.geojson["features"][position] for position in kept.index]
        both_kept = self.pairs.isin(set(kept[self.key])).all(axis=1)
        return replace(self, geojson=self.geojson | {"features": features}, pairs=self.pairs[both_kept])

    @property
    def neighbors(self) -> dict[str, list[str]]:
        by_area: dict[str, list[str]] = {key: [] for key in self.properties[self.key]}
        for first, second in self.pairs.to_numpy():
            by_area[first].append(second)
            by_area[second].append(first)
        return by_area

    @property
    def weights(self) -> dict[str, list[float]]:
        return {key: [1.0] * len(others) for key, others in self.neighbors.items()}

    def __len__(self) -> int:
        return len(self.geojson["features"])

    def __repr__(self) -> str:
        return f"<Boundaries of {len(self):,} areas, with {listing(self.properties.columns)}>"


def positions(column: pd.Series, labels: pd.Index) -> Array:
    """Return the position in ``labels`` of each cell of a column, or −1. A list or a mapping is no key."""
    scalars = column.map(lambda value: None if isinstance(value, list | dict) else value)
    codes, keys = pd.factorize(scalars)
    key_positions = matches(plain_keys(keys), labels)
    return np.append(key_positions, -1)[codes]  # A missing cell has the code −1, which takes the appended entry.


def is_boundary_file(path: Path) -> bool:
    """Tell a file of boundaries from a table: by its ending, or by those of a zip archive's members.

    A .json file may be either. GeoJSON opens with a brace, and the Census API's rows with a bracket.
    """
    name = path.name.lower().removesuffix(".gz")
    if name.endswith(".zip") and zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            return any(member.lower().endswith((".shp", ".gpkg", ".geojson")) for member in archive.namelist())
    if path.suffix.lower() == ".json" and path.is_file():
        with path.open("rb") as file:
            return b"{" in file.read(50)
    return name.endswith(BOUNDARY_KINDS)


def read_boundaries(source: Any) -> Boundaries:
    """Accept a path, an `Atlas`, GeoJSON as a mapping, or a GeoDataFrame or other `__geo_interface__`."""
    if isinstance(source, str | PathLike):
        source = read_feature_collection(Path(source))
    collection = source.geojson if isinstance(source, Atlas) else getattr(source, "__geo_interface__", source)
    try:
        features = list(collection["features"])
        properties = pd.DataFrame([dict(feature.get("properties") or {}) for feature in features], range(len(features)))
        identifiers = pd.Series([feature.get("id") for feature in features])
        polygons = [_polygons(feature.get("geometry")) for feature in features]
    except InputError:
        raise
    except (KeyError, TypeError, AttributeError, IndexError, ValueError):
        raise InputError(_NOT_BOUNDARIES) from None
    if not any(polygons):
        raise InputError(_NOT_BOUNDARIES)

    id_name = "feature id" if "id" in map(caseless, properties) else "id"
    properties.insert(0, id_name, identifiers)
    # A GeoDataFrame's keys may be in its index, whose named levels therefore become properties.
    index = source.index if isinstance(source, pd.DataFrame | pd.Series) else pd.Index([])
    named_levels = [level for level in index.names if isinstance(level, str)]
    for level in named_levels:
        if find_column(level, properties.columns) is None:
            properties[level] = index.get_level_values(level)
    # A frame keeps its row numbers when it is sorted, so there they may be in any order.
    ids_count_rows = not named_levels and are_running(identifiers, in_order=index.empty)
    return Boundaries(properties=properties, polygons=polygons, row_id=id_name if ids_count_rows else None)


def _polygons(geometry: dict[str, Any] | None) -> list[Polygon]:
    """Return the polygons of a GeoJSON geometry, in two dimensions.

    Rings of fewer than three points are dropped, and so are the points and lines of a collection.
    """
    if not geometry:
        return []
    if geometry["type"] == "GeometryCollection":
        parts = [part for part in geometry["geometries"] if "Polygon" in part["type"]]
        return [polygon for part in parts for polygon in _polygons(part)]
    if geometry["type"] not in ("Polygon", "MultiPolygon"):
        raise InputError(f"The boundaries must be polygons, but one is a {geometry['type']}.")

    coordinates = [geometry["coordinates"]] if geometry["type"] == "Polygon" else geometry["coordinates"]
    polygons = []
    for rings in coordinates:
        polygon = [np.array(ring, dtype=float)[:, :2] for ring in rings if len(ring) > 2]
        if polygon:
            polygons.append(polygon)
    return polygons
