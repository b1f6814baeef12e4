"""Files of boundaries, read into the form of GeoJSON: GeoJSON itself, shapefiles and GeoPackages."""

import json
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd

from bayessae.data.files.archives import unpacked
from bayessae.data.files.decoding import read_text
from bayessae.errors import InputError, listing, optional

BOUNDARY_KINDS = (".geojson", ".json", ".shp", ".gpkg")
_MOST_BYTES = 200_000_000  # both before and after unpacking
_SIGNATURES = {".shp": b"\0\0\x27\x0a", ".gpkg": b"SQLite format 3\0"}  # the first bytes of the kinds that GDAL reads
_POLYGON_LAYERS = ("Poly", "MultiPoly", "Unk", "Geom")  # how GDAL's names start, for layers that may hold polygons


def read_feature_collection(path: Path) -> Any:
    """Return a file's GeoJSON, which is yet to be checked. The file may be compressed."""
    if not path.is_file() or path.stat().st_size > _MOST_BYTES:
        raise InputError(
            f"There is no file {str(path)!r} of up to {_MOST_BYTES // 10**6} MB. Simplify large boundaries."
        )
    with unpacked(path, BOUNDARY_KINDS, lambda suffix: _MOST_BYTES) as inner:
        return _read_with_gdal(inner) if inner.suffix.lower() in _SIGNATURES else _read_geojson(inner)


def _read_geojson(path: Path) -> Any:
    try:
        return json.loads(read_text(path))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path.name} cannot be read as GeoJSON: {error}") from error


def _read_with_gdal(path: Path) -> dict[str, Any]:
    """Read the polygons of a shapefile or a GeoPackage.

    GDAL chooses its reader by a file's contents, and some of its readers open other files. So the first bytes must be
    those that the ending promises.
    """
    pyogrio = optional("pyogrio", "geo")
    shapely = optional("shapely", "geo")
    kind = path.suffix.lower()
    with path.open("rb") as file:
        if not file.read(16).startswith(_SIGNATURES[kind]):
            raise InputError(f"{path.name} cannot be read as a {kind} file. Is it damaged or misnamed?")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # GDAL's, on metadata and the direction of rings
            layer = _only_polygon_layer(pyogrio.list_layers(path), path.name)
            metadata, _, shapes, columns = pyogrio.raw.read(path, layer=layer, force_2d=True)
    except RuntimeError as error:
        raise InputError(f"{path.name} cannot be read as a {kind} file: {error}") from error

    properties = pd.DataFrame(dict(zip(metadata["fields"], columns, strict=True)), range(len(shapes)))
    if kind == ".shp" and metadata["encoding"] != "UTF-8":
        properties = properties.map(_as_utf8)
    features = [
        {"properties": row, "geometry": getattr(shape, "__geo_interface__", None)}
        for row, shape in zip(properties.to_dict("index").values(), shapely.from_wkb(shapes), strict=True)
    ]
    return {"features": features}


def _only_polygon_layer(layers: Any, file_name: str) -> str:
    """Return the name of the one layer that may hold polygons. ``layers`` are pairs of a name and a type of shape."""
    names = [name for name, shape_type in layers if shape_type and shape_type.startswith(_POLYGON_LAYERS)]
    if len(names) != 1:
        raise InputError(
            f"{file_name} must have one layer of polygons, and has {listing(map(repr, names)) or 'none'}. "
            f"Read the one that you need with geopandas.read_file, and pass that."
        )
    return names[0]


def _as_utf8(value: Any) -> Any:
    """Read a text again as UTF-8, if it is valid so, and leave any other value alone.

    A shapefile that does not state its encoding is read as Latin-1, and is often UTF-8: "CÃ³rdoba" is "Córdoba".
    """
    with suppress(AttributeError, UnicodeError):
        return value.encode("latin-1").decode()
    return value
