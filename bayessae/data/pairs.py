"""Tables of neighbours: a list of pairs, perhaps with further columns, or a square."""

import re

import numpy as np
import pandas as pd

from bayessae.data.boundaries import positions
from bayessae.data.files.graphs import Graph
from bayessae.data.keys import matches
from bayessae.data.row_numbers import are_running
from bayessae.data.table import JOIN, Table, key_of, parts_of, plain
from bayessae.errors import InputError, listing, note, warn
from bayessae.numerics.arrays import Array

CENSUS_PAIR = ("County GEOID", "Neighbor GEOID")  # in the US Census Bureau's county adjacency file
_WEIGHT = re.compile(r"weights?|wg?t|w(_?ij)?", re.IGNORECASE)
_INDICATOR = re.compile(r"value|freq|(is.?)?(neighbou?rs?|adjacen(t|cy)|adj|contiguous|touch(es)?)", re.IGNORECASE)
_MEASURE = re.compile(r"dist|length|(^|[^a-z])(km|miles?|met(re|er)s?|minutes)($|[^a-z])", re.IGNORECASE)


def read_square(frame: pd.DataFrame, area: str, labels: pd.Index) -> Graph | None:
    """Return the pairs, if the table is a square of numbers with the areas along both sides."""
    if len(frame) < 3 or frame.shape[1] - len(frame) not in (0, 1):
        return None
    labelled = not (isinstance(frame.index, pd.RangeIndex) and frame.index.start == 0)
    frame = frame.set_index(frame.columns[0]) if frame.shape[1] > len(frame) else frame
    if not all(map(pd.api.types.is_numeric_dtype, frame.dtypes)):
        return None
    keys, heads = _flat(frame.index), _flat(frame.columns)
    if (matches(heads, keys) < 0).any() and heads.astype(str).str.fullmatch(r"X\d+").all():
        heads = heads.str.removeprefix("X")  # as R writes codes
    values, places = frame.to_numpy(float, na_value=0), matches(heads, keys)
    if are_running(keys) != are_running(heads):  # One side may hold row numbers, and follow the other's order.
        named = heads if are_running(keys) else keys
        if (matches(named, labels) >= 0).any() and ((places < 0).any() or _aligned_as_it_stands(values, places)):
            keys, places = named, np.arange(len(named))
    if (places < 0).any():
        return None
    rows, columns = np.nonzero(values)
    note("neighbours is a square table")
    pairs = pd.DataFrame({"from": keys[rows], "to": keys[places[columns]], "weight": values[rows, columns]})
    return Graph(keys, pairs, area if labelled else str(frame.index.name or ""))


def _flat(side: pd.Index) -> pd.Index:
    return pd.Index([JOIN.join(map(str, key)) for key in side]) if side.nlevels > 1 else plain(side)


def _aligned_as_it_stands(values: Array, places: Array) -> bool:
    """Say whether a square is more nearly symmetric as it stands than with its columns moved to their ``places``."""
    standing = values != 0
    moved = standing[:, np.argsort(places)]
    return bool((standing != standing.T).sum() < (moved != moved.T).sum())


def read_pairs(frame: pd.DataFrame, area: str, labels: pd.Index) -> pd.DataFrame:
    """Return the columns ``from``, ``to`` and perhaps ``weight``."""
    table = Table(frame.rename(columns=str), "neighbours").named(["from", "to", "weight"])
    first, second = "from", "to"
    if not {first, second} <= set(table.frame):
        first, second = _pair_columns(table, len(parts_of(area)), labels)
        note(f"neighbours are the pairs in {first!r} and {second!r}")
    edges = table.frame.filter(["weight"]).assign(**{"from": table.column(first), "to": table.column(second)})
    if "weight" not in edges:
        further = table.frame.drop(columns=[*parts_of(first), *parts_of(second)])
        if (name := _weight_column(further, edges)) is not None:
            note(f"the pairs of neighbours weighted by {name!r}")
            edges["weight"] = table.complete(name)
    return edges


def _pair_columns(table: Table, width: int, labels: pd.Index) -> tuple[str, str]:
    """Find the two columns that hold area keys, or the two runs of as many columns as the key has."""
    frame = table.frame
    names = [name for name in frame.columns if name != "weight"]
    if len(names) in (2, 2 * width):
        return key_of(names[: len(names) // 2]), key_of(names[len(names) // 2 :])
    if set(CENSUS_PAIR) <= set(names) and (positions(frame[CENSUS_PAIR[0]], labels) >= 0).any():
        return CENSUS_PAIR
    keyed = [name for name in names[:50] if (positions(frame[name], labels) >= 0).mean() > 0.9]
    if len(keyed) > 2:  # A constant, an indicator or a column of row numbers can look like keys.
        many = len(table) > len(labels) / 2
        keyed = [name for name in keyed if frame[name].nunique() > 1 and not frame[name].isin((0, 1)).all()]
        keyed = [name for name in keyed if not (many and frame[name].is_unique)]
    if len(keyed) != 2:
        raise InputError(
            f"Which two columns of neighbours hold the pairs of areas is not plain: {listing(map(repr, names))}. Call "
            "them 'from' and 'to'. A square table needs the areas' keys as its index and its columns."
        )
    return keyed[0], keyed[1]


def _weight_column(further: pd.DataFrame, edges: pd.DataFrame) -> str | None:
    """Find a column that plainly holds the pairs' weights, or 0 and 1. Warn of one that may."""
    apart = (edges["from"].astype(str) != edges["to"].astype(str)).to_numpy()
    numbers = further.select_dtypes(["number", "bool"])
    varying = [name for name in numbers if numbers[name][apart].nunique(dropna=False) > 1]
    varying = [name for name in varying if not are_running(numbers[name]) or numbers[name].isin((0, 1)).all()]
    candidates = [name for name in varying if not _MEASURE.search(name)]
    areas = edges["from"].nunique()
    every_pair = apart.sum() >= areas * (areas - 1) / 2

    def marks_neighbours(name: str) -> bool:
        has_zeros = (numbers[name][apart] == 0).any()
        return bool(has_zeros and (every_pair or _INDICATOR.fullmatch(name)))

    plain_ones = list(filter(_WEIGHT.fullmatch, candidates)) or list(filter(marks_neighbours, candidates))
    if len(plain_ones) == 1:
        return plain_ones[0]
    if doubtful := plain_ones or (candidates if len(candidates) == 1 else []):
        warn(
            f"Every row of neighbours counts alike, whatever it has in {listing(map(repr, doubtful))}. To use a column "
            "of weights, or of 0 and 1, call it 'weight'. Otherwise drop it."
        )
    elif varying:
        note(f"{listing(map(repr, varying))} in neighbours not used")
    return None
