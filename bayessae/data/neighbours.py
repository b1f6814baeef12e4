"""Which areas border each other: from a table, a file of neighbours, a libpysal graph or boundaries.

`edge_list` turns any of these into pairs of keys, and `adjacency` turns those into the matrix W of a spatial model.
Throughout, ``labels`` are the keys of the data's areas, and ``area`` is the name of their column.
"""

import re
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from bayessae.data import attributes
from bayessae.data.boundaries import is_boundary_file, positions, read_boundaries
from bayessae.data.column_names import caseless
from bayessae.data.files.graphs import FORMATS, PAIR_COLUMNS, Graph, read_graph
from bayessae.data.keys import encode, locate
from bayessae.data.pairs import CENSUS_PAIR, read_pairs, read_square
from bayessae.data.reading import as_frame, read_table
from bayessae.data.row_numbers import are_running, vet_running_numbers
from bayessae.data.table import Table
from bayessae.errors import InputError, listing, naming, note, optional, warn
from bayessae.numerics.arrays import Array

# The start of the US Census Bureau's older adjacency file: a county's name, its code, and a neighbour's name.
_OLD_CENSUS_START = re.compile(rb'"[^"]*"\t\d{5}\t"')

# Allowances for rounded coordinates, which are judgements.
_TOUCHING_GAP = 1e-6  # as a share of the polygons' median extent from south to north
_ANTIMERIDIAN_GAP = 1e-5  # degrees
_MOST_LONGITUDE = 180.001  # A map that reaches further east is not in degrees from −180 to 180.

_MOST_MUTUAL = 4  # No more regions of a plane than this can all border each other.
_PIVOTS = 10  # areas through which the triangle inequality is tried
_TRIANGLE_SLACK = 0.05  # of the largest weight, for rounding and for travel times. A judgement.


def edge_list(neighbours: Any, area: str, labels: pd.Index) -> pd.DataFrame:
    """Return the columns ``from``, ``to`` and perhaps ``weight``. Other libraries' objects are known by their form.

    ``labels`` are the areas' keys, in the caller's order where there is one.
    """
    path = Path(neighbours) if isinstance(neighbours, str | PathLike) else None
    is_geojson = hasattr(neighbours, "__geo_interface__") or (isinstance(neighbours, dict) and "features" in neighbours)
    if is_geojson or (path is not None and is_boundary_file(path)):
        edges = _edges_of_boundaries(neighbours, area, labels)
    elif hasattr(neighbours, "neighbors") and hasattr(neighbours, "weights"):
        edges = _edges_of_graph(_from_libpysal(neighbours), area, labels)
    elif path is not None and path.suffix.lower() in FORMATS and path.is_file():
        edges = _edges_of_graph(read_graph(path), area, labels)
    elif isinstance(neighbours, np.ndarray) or sparse.issparse(neighbours):
        raise InputError("A matrix of neighbours needs its areas' keys. Give pd.DataFrame(matrix, keys, keys).")
    else:
        frame = as_frame(neighbours, "neighbours") if path is None else _read_table_of_neighbours(path)
        return _edges_of_table(frame, area, labels)  # which keep the table's own record of its source
    attributes.clear(edges)
    if path is not None:
        attributes.set_path(edges, path)
    return edges


def _edges_of_boundaries(source: Any, area: str, labels: pd.Index) -> pd.DataFrame:
    """Return the pairs of areas whose boundaries share a point (queen contiguity), each in both directions."""
    shapely = optional("shapely", "geo")
    boundaries = read_boundaries(source)
    feature_area = boundaries.areas(labels, area)
    unmapped = labels.delete(feature_area[feature_area >= 0])
    if len(unmapped):
        raise InputError(
            f"The boundaries in neighbours lack {naming('area', unmapped)}. Correct the keys, or add them."
        )

    outlines = [
        (position, rings)
        for position, polygons in zip(feature_area, boundaries.polygons, strict=True)
        if position >= 0
        for rings in polygons
    ]
    if not outlines:
        raise InputError("The boundaries in neighbours have an empty outline for every area. Use others.")
    polygon_area = np.array([position for position, _ in outlines], dtype=int)
    without_outline = labels.delete(polygon_area)
    if len(without_outline):
        warn(
            f"The boundaries in neighbours have an empty outline for {naming('area', without_outline)}, taken to have "
            "no neighbours. Simplifying a map can erase small areas: use finer boundaries, or a table of pairs."
        )

    shapes = np.array([shapely.Polygon(shell=rings[0], holes=rings[1:]) for _, rings in outlines])
    from_area, to_area = _touching_areas(shapes, polygon_area)
    edges = pd.DataFrame({"from": labels[from_area], "to": labels[to_area]})
    edges = edges[from_area != to_area].drop_duplicates()

    remark = "neighbours are areas whose boundaries touch"
    unused_features = (feature_area < 0).sum()
    if unused_features:
        remark += f"; {unused_features:,} outlines are of no area"
    note(remark)
    if 0 < edges["from"].nunique() < len(labels) / 2:
        warn("Over half of the areas touch no other. If their boundaries were simplified one by one, use finer ones.")
    return edges


def _touching_areas(shapes: Array, polygon_area: Array) -> tuple[Array, Array]:
    """Return the two areas of every ordered pair of polygons that touch, give or take rounding.

    ``shapes`` and ``polygon_area`` are (polygons,), and the results are (pairs,). Each polygon also touches itself. One
    that reaches longitude −180 is repeated 360° further east, where it meets those that end at 180.
    """
    shapely = optional("shapely", "geo")
    west, south, east, north = shapely.bounds(shapes).T
    on_antimeridian = np.isclose(west, -180, rtol=0, atol=_ANTIMERIDIAN_GAP) & (east.max() < _MOST_LONGITUDE)
    repeated = shapely.transform(shapes[on_antimeridian], lambda points: np.add(points, (360, 0)))
    shapes = np.append(shapes, repeated)
    polygon_area = np.append(polygon_area, polygon_area[on_antimeridian])

    gap = _TOUCHING_GAP * np.median(north - south)
    from_polygon, to_polygon = shapely.STRtree(shapes).query(shapes, "dwithin", gap)
    return polygon_area[from_polygon], polygon_area[to_polygon]


def _from_libpysal(graph: Any) -> Graph:
    """Read an object whose ``neighbors`` and ``weights`` give a list for each key. An area is not its own neighbour."""
    neighbours = graph.neighbors
    weights = graph.weights
    pairs = [
        (key, other, weight)
        for key, others in neighbours.items()
        for other, weight in zip(others, weights[key], strict=True)
        if other != key
    ]
    keys = pd.Index(list(neighbours), tupleize_cols=False)
    return Graph(keys=keys, pairs=pd.DataFrame(pairs, columns=PAIR_COLUMNS))


def _edges_of_graph(graph: Graph, area: str, labels: pd.Index) -> pd.DataFrame:
    """Return a graph's pairs, after every area with itself at weight 0, so that the islands are known too."""
    if caseless(graph.key_name) != caseless(area) and are_running(graph.keys):
        vet_running_numbers(graph.keys, labels, area, "neighbours")
    edges = pd.DataFrame({"from": graph.keys, "to": graph.keys, "weight": 0.0})
    if len(graph.pairs):
        edges = pd.concat([edges, graph.pairs], ignore_index=True)
    return _cut_to_areas(edges, labels)


def _cut_to_areas(edges: pd.DataFrame, labels: pd.Index) -> pd.DataFrame:
    """Cut a whole map down to the data's areas, such as a country's to one state's, if it has them all.

    Otherwise its other keys may be misspelt ones. They are kept, for `adjacency` to refuse by name.
    """
    from_area = positions(edges["from"], labels)
    to_area = positions(edges["to"], labels)
    is_inside = (from_area >= 0) & (to_area >= 0)
    if is_inside.all():
        return edges
    ends = np.concatenate([from_area, to_area])
    unlisted = labels.delete(ends[ends >= 0])
    if len(unlisted):
        return edges
    note(f"neighbours has {edges['from'][from_area < 0].nunique():,} other areas, whose pairs are left out")
    return edges[is_inside]


def _read_table_of_neighbours(path: Path) -> pd.DataFrame:
    """Read a table, allowing for two that have no ordinary header: the Census Bureau's older file, and a square."""
    if path.is_file():
        with path.open("rb") as file:
            if _OLD_CENSUS_START.match(file.read(200)):  # It names each county only in its first row.
                county, neighbour = CENSUS_PAIR
                names = ["name", county, "other", neighbour]
                return pd.read_csv(path, sep="\t", names=names, dtype=str, encoding="latin-1").ffill()
    try:
        return as_frame(path, "neighbours")
    except InputError as error:
        if "should name the columns" not in str(error):
            raise
        # A header of numbers is right for a square of numeric keys, which has one more column for the rows' keys.
        square = read_table(path, header=1)
        if square.shape[1] - len(square) != 1:
            raise
        return square


def _edges_of_table(frame: pd.DataFrame, area: str, labels: pd.Index) -> pd.DataFrame:
    """Read a square, or else a list of pairs.

    A list is taken for a whole map, which may have other areas than the data's, if it is the Census Bureau's or if it
    pairs every area with itself.
    """
    table = Table(frame)
    has_named_pairs = table.has("from") and table.has("to")
    square = None if has_named_pairs else read_square(frame, area, labels)
    if square is not None:
        edges = _edges_of_graph(square, area, labels)
        attributes.inherit(edges, frame)
        return edges
    edges = read_pairs(frame, area, labels)
    self_pairs = (edges["from"].astype(str) == edges["to"].astype(str)).sum()
    is_whole_map = CENSUS_PAIR[1] in frame or (self_pairs > 0 and self_pairs == edges["from"].nunique())
    return _cut_to_areas(edges, labels) if is_whole_map else edges


def adjacency(edges: pd.DataFrame, labels: pd.Index) -> sparse.csr_array:
    """Return the matrix W of weights between the areas ``labels``: (areas, areas), with a zero diagonal.

    W[i, j] is the weight of the pair from i to j, or 1 if ``edges`` has no weights. A pair that is listed one way holds
    both ways. One that is listed both ways keeps both weights, so W need not be symmetric. Its rows are not scaled.
    """
    pairs = _listed_pairs(edges, labels)
    reversed_pairs = pairs.rename(columns={"row": "column", "column": "row"})
    # The listed pairs come first, so that they win over reversed ones.
    pairs = pd.concat([pairs, reversed_pairs]).drop_duplicates(["row", "column"]).sort_values(["row", "column"])
    weights = sparse.csr_array((pairs["weight"], (pairs["row"], pairs["column"])), shape=(len(labels), len(labels)))
    _warn_if_complete(weights)
    return weights


def _listed_pairs(edges: pd.DataFrame, labels: pd.Index) -> pd.DataFrame:
    """Check the ``edges``, and return the row, column and weight of each positive entry of W that they list."""
    table = Table(edges, "neighbours")
    rows = _area_positions(table, "from", labels)
    columns = _area_positions(table, "to", labels)
    weight = table.complete("weight") if "weight" in table.frame else np.ones(len(table))
    table.refuse(weight < 0, "weight", "is negative", "Correct it.")
    if ((rows == columns) & (weight > 0)).any():
        note("pairs of an area with itself are ignored")

    pairs = pd.DataFrame({"row": rows, "column": columns, "weight": weight})
    pairs = pairs.query("weight > 0 and row != column").drop_duplicates()
    conflicting = pairs[pairs.duplicated(["row", "column"])]
    if not conflicting.empty:
        keys = zip(labels[conflicting["row"]], labels[conflicting["column"]], strict=True)
        listed = listing(f"{from_key} to {to_key}" for from_key, to_key in keys)
        raise InputError(f"neighbours gives more than one weight for {listed}. Keep one.")
    if pairs.empty:
        raise InputError("neighbours has no pair of areas. Without any, use FayHerriot.")
    return pairs


def _area_positions(table: Table, name: str, labels: pd.Index) -> Array:
    """Return the position in ``labels`` of each key in the column ``name``. An unknown key is refused."""
    codes, keys = encode(table, name)
    return locate(keys, labels, "neighbours", "data")[codes]


def _warn_if_complete(weights: sparse.csr_array) -> None:
    """Warn if all areas are neighbours, with weights that are equal or are distances.

    Both obey the triangle inequality, w(i, j) ≤ w(i, k) + w(k, j). Weights that fall with distance do not: two close
    areas have a large weight, and small ones to a far area k. It is tried for all i and j, through a few pivots k.
    """
    area_count = weights.shape[0]
    if area_count <= _MOST_MUTUAL or weights.nnz < area_count * (area_count - 1):
        return
    pairs = weights.tocoo()
    slack = _TRIANGLE_SLACK * weights.max()
    for pivot in np.linspace(0, area_count - 1, _PIVOTS).astype(int):
        to_pivot = weights[[pivot]].toarray()[0]
        if (pairs.data > to_pivot[pairs.row] + to_pivot[pairs.col] + slack).any():
            return
    warn(
        "In neighbours every area is a neighbour of every other, with weights that are equal or look like distances, "
        "so near areas count no more than far ones. Keep only the near pairs, or give a 'weight' that falls with "
        "distance."
    )
