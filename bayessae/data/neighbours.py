"""Which areas border each other: from an edge list, a libpysal graph or a GeoDataFrame."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from bayessae.data.keys import encode, locate
from bayessae.data.reading import as_frame
from bayessae.data.table import Table
from bayessae.errors import InputError, listing


def edge_list(neighbours: Any, area: str) -> pd.DataFrame:
    """Return the columns ``from``, ``to`` and perhaps ``weight``. Other libraries' objects are known by their form."""
    if hasattr(neighbours, "sindex"):
        keys = Table(pd.DataFrame(neighbours), "neighbours").column(area).to_numpy()
        first, second = neighbours.sindex.query(neighbours.geometry, predicate="intersects")
        return pd.DataFrame(
            {"from": keys[first], "to": keys[second], "weight": 1.0 * (keys[first] != keys[second])}
        ).drop_duplicates()
    if hasattr(neighbours, "neighbors") and hasattr(neighbours, "weights"):
        weights, rows = neighbours.weights, []
        for key, others in neighbours.neighbors.items():
            rows += [(key, key, 0.0), *((key, o, w) for o, w in zip(others, weights[key], strict=True) if o != key)]
        return pd.DataFrame(rows, columns=["from", "to", "weight"])
    return as_frame(neighbours, "neighbours")


def adjacency(edges: pd.DataFrame, labels: pd.Index) -> sparse.csr_array:
    """Return the weights between the areas ``labels``. A pair that is listed one way holds both ways."""
    table, ends = Table(edges, "neighbours").named(["from", "to", "weight"]), []
    for name in ("from", "to"):
        codes, keys = encode(table, name)
        ends.append(locate(keys, labels, "neighbours", "data")[codes])
    weight = table.complete("weight") if "weight" in table.frame else np.ones(len(table))
    table.refuse(weight < 0, "weight", "is negative", "Correct it.")
    table.refuse((ends[0] == ends[1]) & (weight > 0), "to", "is the same as 'from'", "No area neighbours itself.")
    pairs = pd.DataFrame({"a": ends[0], "b": ends[1], "weight": weight}).query("weight > 0").drop_duplicates()
    if (repeated := pairs[pairs.duplicated(["a", "b"])]).size:
        listed = listing(f"{a} to {b}" for a, b in zip(labels[repeated["a"]], labels[repeated["b"]], strict=True))
        raise InputError(f"neighbours gives more than one weight for {listed}. Keep one.")
    if pairs.empty:
        raise InputError("neighbours has no pair of areas. Without any, use FayHerriot.")
    reverse = pairs.rename(columns={"a": "b", "b": "a"})
    pairs = pd.concat([pairs, reverse]).drop_duplicates(["a", "b"]).sort_values(["a", "b"])
    return sparse.csr_array((pairs["weight"], (pairs["a"], pairs["b"])), shape=(len(labels),) * 2)
