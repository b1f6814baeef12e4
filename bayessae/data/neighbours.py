"""Which areas border each other: from a table, a file of neighbours, a libpysal graph or boundaries."""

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
from bayessae.data.files.graphs import FORMATS, Graph, read_graph
from bayessae.data.keys import encode, locate
from bayessae.data.pairs import CENSUS_PAIR, read_pairs, read_square
from bayessae.data.reading import as_frame, read_table
from bayessae.data.row_numbers import are_running, vet_running_numbers
from bayessae.data.table import Table
from bayessae.errors import InputError, listing, naming, note, optional, warn

_OLD_CENSUS = re.compile(rb'"[^"]*"\t\d{5}\t"')
_MOST_MUTUAL = 4  # No more regions of a plane than this can all border each other.
_PIVOTS = 10  # areas through which the triangle inequality is tried


def edge_list(neighbours: Any, area: str, labels: pd.Index) -> pd.DataFrame:
    """Return the columns ``from``, ``to`` and perhaps ``weight``. Other libraries' objects are known by their form.

    ``labels`` are the areas' keys, in the caller's order where there is one.
    """
    path = Path(neighbours) if isinstance(neighbours, str | PathLike) else None
    geographic = hasattr(neighbours, "__geo_interface__") or (isinstance(neighbours, dict) and "features" in neighbours)
    if geographic or (path is not None and is_boundary_file(path)):
        edges = _touching(neighbours, area, labels)
    elif hasattr(neighbours, "neighbors") and hasattr(neighbours, "weights"):
        edges = _of_graph(_from_libpysal(neighbours), area, labels)
    elif path is not None and path.suffix.lower() in FORMATS and path.is_file():
        edges = _of_graph(read_graph(path), area, labels)
    elif isinstance(neighbours, np.ndarray) or sparse.issparse(neighbours):
        raise InputError("A matrix of neighbours needs its areas' keys. Give pd.DataFrame(matrix, keys, keys).")
    else:
        return _of_table(as_frame(neighbours, "neighbours") if path is None else _read(path), area, labels)
    attributes.clear(edges)
    if path is not None:
        attributes.set_path(edges, path)
    return edges


def _touching(source: Any, area: str, labels: pd.Index) -> pd.DataFrame:
    """Areas are neighbours if they share a point, give or take rounding, also across longitude 180."""
    shapely, boundaries = optional("shapely", "geo"), read_boundaries(source)
    found = boundaries.areas(labels, area)
    if len(lost := labels.delete(found[found >= 0])):
        raise InputError(f"The boundaries in neighbours lack {naming('area', lost)}. Correct the keys, or add them.")
    parts = [(k, rings) for k, polygons in zip(found, boundaries.polygons, strict=True) if k >= 0 for rings in polygons]
    if not parts:
        raise InputError("The boundaries in neighbours have an empty outline for every area. Use others.")
    owner = np.array([k for k, _ in parts], dtype=int)
    if len(empty := labels.delete(owner)):
        warn(
            f"The boundaries in neighbours have an empty outline for {naming('area', empty)}, taken to have no "
            "neighbours. Simplifying a map can erase small areas: use finer boundaries, or a table of pairs."
        )
    shapes = np.array([shapely.Polygon(rings[0], rings[1:]) for _, rings in parts])
    box = shapely.bounds(shapes)
    western = np.isclose(box[:, 0], -180, rtol=0, atol=1e-5) & (box[:, 2].max() < 180.001)
    shapes, owner = (
        np.append(shapes, shapely.transform(shapes[western], lambda xy: np.add(xy, (360, 0)))),
        np.append(owner, owner[western]),
    )
    first, second = owner[shapely.STRtree(shapes).query(shapes, "dwithin", 1e-6 * np.median(box[:, 3] - box[:, 1]))]
    edges = pd.DataFrame({"from": labels[first], "to": labels[second]})[first != second].drop_duplicates()
    note(
        "neighbours are areas whose boundaries touch"
        + f"; {(found < 0).sum():,} outlines are of no area" * bool((found < 0).any())
    )
    if 0 < edges["from"].nunique() < len(labels) / 2:
        warn("Over half of the areas touch no other. If their boundaries were simplified one by one, use finer ones.")
    return edges


def _from_libpysal(graph: Any) -> Graph:
    neighbours, weights = graph.neighbors, graph.weights
    pairs = [
        (key, other, weight)
        for key, others in neighbours.items()
        for other, weight in zip(others, weights[key], strict=True)
        if other != key
    ]
    return Graph(pd.Index(list(neighbours), tupleize_cols=False), pd.DataFrame(pairs, columns=["from", "to", "weight"]))


def _of_graph(graph: Graph, area: str, labels: pd.Index) -> pd.DataFrame:
    """List every area with itself at weight 0, so that the islands are known too."""
    if caseless(graph.key_name) != caseless(area) and are_running(graph.keys):
        vet_running_numbers(graph.keys, labels, area, "neighbours")
    own = pd.DataFrame({"from": graph.keys, "to": graph.keys, "weight": 0.0})
    return _within(pd.concat([own, graph.pairs], ignore_index=True) if len(graph.pairs) else own, labels)


def _within(edges: pd.DataFrame, labels: pd.Index) -> pd.DataFrame:
    """Cut a whole map down to the areas, if it has them all. Otherwise its other keys may be misspelt ones."""
    ends = np.array([positions(edges[name], labels) for name in ("from", "to")])
    if (ends >= 0).all() or len(labels.delete(ends[ends >= 0])):
        return edges
    note(f"neighbours has {edges['from'][ends[0] < 0].nunique():,} other areas, whose pairs are left out")
    return edges[(ends >= 0).all(axis=0)]


def _read(path: Path) -> pd.DataFrame:
    if path.is_file():
        with path.open("rb") as file:
            if _OLD_CENSUS.match(file.read(200)):  # It has no header, and names each county only in its first row.
                names = ["name", CENSUS_PAIR[0], "other", CENSUS_PAIR[1]]
                return pd.read_csv(path, sep="\t", names=names, dtype=str, encoding="latin-1").ffill()
    try:
        return as_frame(path, "neighbours")
    except InputError as error:
        if "should name the columns" not in str(error):
            raise
        square = read_table(path, header=1)  # whose header has the keys
        if square.shape[1] - len(square) != 1:
            raise
        return square


def _of_table(frame: pd.DataFrame, area: str, labels: pd.Index) -> pd.DataFrame:
    table = Table(frame)
    if not (table.has("from") and table.has("to")) and (square := read_square(frame, area, labels)) is not None:
        edges = _of_graph(square, area, labels)
        attributes.inherit(edges, frame)
        return edges
    edges = read_pairs(frame, area, labels)
    own = edges["from"].astype(str) == edges["to"].astype(str)
    whole_map = CENSUS_PAIR[1] in frame or 0 < own.sum() == edges["from"].nunique()
    return _within(edges, labels) if whole_map else edges


def adjacency(edges: pd.DataFrame, labels: pd.Index) -> sparse.csr_array:
    """Return the weights between the areas ``labels``. A pair that is listed one way holds both ways."""
    table, ends = Table(edges, "neighbours"), []
    for name in ("from", "to"):
        codes, keys = encode(table, name)
        ends.append(locate(keys, labels, "neighbours", "data")[codes])
    weight = table.complete("weight") if "weight" in table.frame else np.ones(len(table))
    table.refuse(weight < 0, "weight", "is negative", "Correct it.")
    note(*["pairs of an area with itself are ignored"] * bool(((ends[0] == ends[1]) & (weight > 0)).any()))
    pairs = (
        pd.DataFrame({"a": ends[0], "b": ends[1], "weight": weight}).query("weight > 0 and a != b").drop_duplicates()
    )
    if (repeated := pairs[pairs.duplicated(["a", "b"])]).size:
        listed = listing(f"{a} to {b}" for a, b in zip(labels[repeated["a"]], labels[repeated["b"]], strict=True))
        raise InputError(f"neighbours gives more than one weight for {listed}. Keep one.")
    if pairs.empty:
        raise InputError("neighbours has no pair of areas. Without any, use FayHerriot.")
    reverse = pairs.rename(columns={"a": "b", "b": "a"})
    pairs = pd.concat([pairs, reverse]).drop_duplicates(["a", "b"]).sort_values(["a", "b"])
    weights = sparse.csr_array((pairs["weight"], (pairs["a"], pairs["b"])), shape=(len(labels),) * 2)
    _vet_complete(weights)
    return weights


def _vet_complete(weights: sparse.csr_array) -> None:
    """Warn if all areas are neighbours, with weights that are equal or are distances.

    Both obey the triangle inequality, w(i, j) ≤ w(i, k) + w(k, j). Weights that fall with distance do not.
    """
    count = weights.shape[0]
    if count <= _MOST_MUTUAL or weights.nnz < count * (count - 1):
        return
    pairs, slack = weights.tocoo(), 0.05 * weights.max()  # for rounding, and for travel times
    for pivot in np.linspace(0, count - 1, _PIVOTS).astype(int):
        to_pivot = weights[[pivot]].toarray()[0]
        if (pairs.data > to_pivot[pairs.row] + to_pivot[pairs.col] + slack).any():
            return
    warn(
        "In neighbours every area is a neighbour of every other, with weights that are equal or look like distances, "
        "so near areas count no more than far ones. Keep only the near pairs, or give a 'weight' that falls with "
        "distance."
    )
