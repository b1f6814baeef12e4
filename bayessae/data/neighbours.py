"""Which areas border each other: from pairs, a square table, a GAL file, a libpysal graph or boundaries."""

import re
import warnings
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from bayessae.data.boundaries import is_boundary_file, positions, read_boundaries
from bayessae.data.keys import encode, locate, matches
from bayessae.data.reading import as_frame, read_table
from bayessae.data.table import JOIN, Table, key_of, parts_of, plain
from bayessae.errors import InputError, listing, naming, note, optional, warn

_OLD_CENSUS = re.compile(rb'"[^"]*"\t\d{5}\t"')


def edge_list(neighbours: Any, area: str, labels: pd.Index) -> pd.DataFrame:
    """Return the columns ``from``, ``to`` and perhaps ``weight``. Other libraries' objects are known by their form."""
    path = Path(neighbours) if isinstance(neighbours, str | PathLike) else None
    geographic = hasattr(neighbours, "__geo_interface__") or (isinstance(neighbours, dict) and "features" in neighbours)
    if geographic or (path is not None and is_boundary_file(path)):
        edges = _touching(neighbours, area, labels)
    elif hasattr(neighbours, "neighbors") and hasattr(neighbours, "weights"):
        edges = _within(_of_graph(neighbours), labels)
    elif path is not None and path.suffix.lower() == ".gal" and path.is_file():
        edges = _within(_of_graph(_read_gal(path)), labels)
    elif isinstance(neighbours, np.ndarray) or sparse.issparse(neighbours):
        raise InputError("A matrix of neighbours needs its areas' keys. Give pd.DataFrame(matrix, keys, keys).")
    else:
        return _of_table(as_frame(neighbours, "neighbours") if path is None else _read(path), area, labels)
    edges.attrs = {} if path is None else {"paths": [str(path.resolve())]}
    return edges


def _touching(source: Any, area: str, labels: pd.Index) -> pd.DataFrame:
    """Areas are neighbours if they share a point, give or take rounding, also across longitude 180."""
    shapely, boundaries = optional("shapely", "geo"), read_boundaries(source)
    found = boundaries.areas(labels, area)
    parts = [(k, rings) for k, polygons in zip(found, boundaries.polygons, strict=True) if k >= 0 for rings in polygons]
    owner = np.array([k for k, _ in parts], dtype=int)
    if len(lost := labels.delete(owner)):
        raise InputError(f"The boundaries in neighbours lack {naming('area', lost)}. Correct the keys, or add them.")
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


def _read_gal(path: Path) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of islands, which the summary names
        reader = optional("libpysal.io", "geo").open(str(path), "r", "gal")
        try:
            return reader.read()
        except (ValueError, KeyError, IndexError, StopIteration) as error:
            raise InputError(
                f"{path.name} cannot be read as a GAL file: after its header, each area needs a line with its key and "
                "count, and a line with its neighbours. Keys cannot have spaces."
            ) from error
        finally:
            reader.close()


def _of_graph(graph: Any) -> pd.DataFrame:
    weights, rows = graph.weights, []
    for key, others in graph.neighbors.items():
        rows += [(key, key, 0.0), *((key, o, w) for o, w in zip(others, weights[key], strict=True) if o != key)]
    return pd.DataFrame(rows, columns=["from", "to", "weight"])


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
                names = ["name", "County GEOID", "other", "Neighbor GEOID"]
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
    table = Table(frame, "neighbours").named(["from", "to", "weight"])
    if {"from", "to"} <= set(table.frame):
        edges = table.frame
    elif len(frame) > 2 and frame.shape[1] - len(frame) in (0, 1) and (edges := _of_square(frame)) is not None:
        return _within(edges, labels)
    else:
        first, second = _pair_columns(table, len(parts_of(area)), labels)
        note(f"neighbours are the pairs in {first!r} and {second!r}")
        ends = {"from": table.column(first), "to": table.column(second)}
        edges = table.frame.filter(["weight"]).assign(**ends)
        if "Neighbor GEOID" in (first, second):
            return _within(edges, labels)
    own = edges["from"].astype(str) == edges["to"].astype(str)
    return _within(edges, labels) if 0 < own.sum() == edges["from"].nunique() else edges


def _of_square(frame: pd.DataFrame) -> pd.DataFrame | None:
    """Return the pairs, if the columns are headed by the keys of the rows."""
    frame = frame.set_index(frame.columns[0]) if frame.shape[1] > len(frame) else frame
    keys, heads = plain(frame.index.to_flat_index()), plain(frame.columns.to_flat_index())
    if frame.index.nlevels > 1:
        keys, heads = (pd.Index([JOIN.join(map(str, key)) for key in side]) for side in (keys, heads))
    keys = heads if isinstance(frame.index, pd.RangeIndex) and (matches(heads, keys) < 0).any() else keys
    places = matches(heads, keys)
    places = (
        matches(heads.astype(str).str.removeprefix("X"), keys) if (places < 0).any() else places
    )  # as R writes codes
    if (places < 0).any() or not all(pd.api.types.is_numeric_dtype(kind) for kind in frame.dtypes):
        return None
    values = frame.to_numpy(float, na_value=0)
    rows, columns = np.nonzero(values)
    note("neighbours is a square table")
    pairs = pd.DataFrame({"from": keys[rows], "to": keys[places[columns]], "weight": values[rows, columns]})
    return pd.concat([pd.DataFrame({"from": keys, "to": keys, "weight": 0.0}), pairs], ignore_index=True)


def _pair_columns(table: Table, width: int, labels: pd.Index) -> tuple[str, str]:
    """Find the two columns that hold area keys, or the two runs of as many columns as the key has."""
    table.frame.columns = list(map(str, table.frame.columns))
    names = [name for name in table.frame.columns if name != "weight"]
    if len(names) in (2, 2 * width):
        return key_of(names[: len(names) // 2]), key_of(names[len(names) // 2 :])
    if {"County GEOID", "Neighbor GEOID"} <= set(names) and (positions(table.frame["County GEOID"], labels) >= 0).any():
        return "County GEOID", "Neighbor GEOID"
    keyed = [name for name in names[:50] if (positions(table.frame[name], labels) >= 0).mean() > 0.9]
    if len(keyed) > 2:  # A constant, or a column of row numbers, can look like keys.
        many = len(table) > len(labels) / 2
        keyed = [k for k in keyed if table.frame[k].nunique() > 1 and not (many and table.frame[k].is_unique)]
    if len(keyed) != 2:
        raise InputError(
            f"Which two columns of neighbours hold the pairs of areas is not plain: {listing(map(repr, names))}. Call "
            "them 'from' and 'to'. A square table needs the areas' keys as its index and its columns."
        )
    return keyed[0], keyed[1]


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
    return sparse.csr_array((pairs["weight"], (pairs["a"], pairs["b"])), shape=(len(labels),) * 2)
