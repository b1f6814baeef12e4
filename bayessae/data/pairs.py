"""Tables of neighbours: a list of pairs, perhaps with further columns, or a square.

Throughout, ``labels`` are the keys of the data's areas, and ``area`` is the name of their column.
"""

import re

import numpy as np
import pandas as pd

from bayessae.data.boundaries import positions
from bayessae.data.files.graphs import PAIR_COLUMNS, Graph
from bayessae.data.keys import matches
from bayessae.data.row_numbers import are_running
from bayessae.data.table import JOIN, Table, key_of, parts_of, plain_keys
from bayessae.errors import InputError, listing, note, warn
from bayessae.numerics.arrays import Array

CENSUS_PAIR = ("County GEOID", "Neighbor GEOID")  # in the US Census Bureau's county adjacency file

# Names of a further column: of weights; of 1 for neighbours and 0 for others; and of a distance or a length.
_WEIGHT = re.compile(r"weights?|wg?t|w(_?ij)?", re.IGNORECASE)
_INDICATOR = re.compile(r"value|freq|(is.?)?(neighbou?rs?|adjacen(t|cy)|adj|contiguous|touch(es)?)", re.IGNORECASE)
_MEASURE = re.compile(r"dist|length|(^|[^a-z])(km|miles?|met(re|er)s?|minutes)($|[^a-z])", re.IGNORECASE)

_SMALLEST_SQUARE = 3  # rows. A table of two rows and two columns may as well be two pairs.
_SEARCHED_COLUMNS = 50  # in which keys are looked for
_KEY_SHARE = 0.9  # A column holds keys if more than this share of its cells are keys. A judgement.


def read_square(frame: pd.DataFrame, area: str, labels: pd.Index) -> Graph | None:
    """Return the pairs, if the table is a square of numbers with the same areas along both sides, in any order.

    The rows' keys are the index, or else an extra first column. Zeros and empty cells are no pairs.
    """
    extra_columns = frame.shape[1] - len(frame)
    if len(frame) < _SMALLEST_SQUARE or extra_columns not in (0, 1):
        return None
    has_default_index = isinstance(frame.index, pd.RangeIndex) and frame.index.start == 0
    if extra_columns:
        frame = frame.set_index(frame.columns[0])
    if not all(map(pd.api.types.is_numeric_dtype, frame.dtypes)):
        return None

    row_keys = _flat_keys(frame.index)
    column_keys = _flat_keys(frame.columns)
    if (matches(column_keys, row_keys) < 0).any() and column_keys.astype(str).str.fullmatch(r"X\d+").all():
        column_keys = column_keys.str.removeprefix("X")  # R writes the code 101 as the name X101.
    weights = frame.to_numpy(float, na_value=0)
    keys, row_of_column = _align_sides(weights, row_keys, column_keys, labels)
    if (row_of_column < 0).any():
        return None

    rows, columns = np.nonzero(weights)
    note("neighbours is a square table")
    pairs = pd.DataFrame({"from": keys[rows], "to": keys[row_of_column[columns]], "weight": weights[rows, columns]})
    # An index that the caller set holds the areas' keys, even if those are running numbers.
    key_name = str(frame.index.name or "") if has_default_index else area
    return Graph(keys=keys, pairs=pairs, key_name=key_name)


def _flat_keys(side: pd.Index) -> pd.Index:
    """Return the keys along one side of a square. A key in several levels becomes one text."""
    if side.nlevels > 1:
        return pd.Index([JOIN.join(map(str, key)) for key in side])
    return plain_keys(side)


def _align_sides(weights: Array, row_keys: pd.Index, column_keys: pd.Index, labels: pd.Index) -> tuple[pd.Index, Array]:
    """Return the key of each row of a square, and for each column the row of the same area, or −1.

    The sides are joined by key. But a matrix is often saved with keys on one side, and mere row numbers on the other.
    Column j is then the area of row j. That is assumed if the keyed side has some of the ``labels``, and the join by
    key either fails or makes the square less symmetric.
    """
    row_of_column = matches(column_keys, row_keys)
    rows_are_numbered = are_running(row_keys)
    if rows_are_numbered == are_running(column_keys):
        return row_keys, row_of_column
    keyed_side = column_keys if rows_are_numbered else row_keys
    if not (matches(keyed_side, labels) >= 0).any():
        return row_keys, row_of_column
    if (row_of_column < 0).any() or _is_more_symmetric_unmoved(weights, row_of_column):
        return keyed_side, np.arange(len(keyed_side))
    return row_keys, row_of_column


def _is_more_symmetric_unmoved(weights: Array, row_of_column: Array) -> bool:
    """Say whether a square has fewer one-way pairs as it stands than with its columns moved into the rows' order."""
    unmoved = weights != 0
    moved = unmoved[:, np.argsort(row_of_column)]
    return bool((unmoved != unmoved.T).sum() < (moved != moved.T).sum())


def read_pairs(frame: pd.DataFrame, area: str, labels: pd.Index) -> pd.DataFrame:
    """Return the columns ``from``, ``to`` and perhaps ``weight``. Those that are not so named are searched for."""
    table = Table(frame.rename(columns=str), "neighbours").named(PAIR_COLUMNS)
    from_name = "from"
    to_name = "to"
    if not {from_name, to_name} <= set(table.frame):
        from_name, to_name = _pair_columns(table, len(parts_of(area)), labels)
        note(f"neighbours are the pairs in {from_name!r} and {to_name!r}")
    ends = {"from": table.column(from_name), "to": table.column(to_name)}
    edges = table.frame.filter(["weight"]).assign(**ends)
    if "weight" not in edges:
        further = table.frame.drop(columns=[*parts_of(from_name), *parts_of(to_name)])
        weight_name = _weight_column(further, edges)
        if weight_name is not None:
            note(f"the pairs of neighbours weighted by {weight_name!r}")
            edges["weight"] = table.complete(weight_name)
    return edges


def _pair_columns(table: Table, key_width: int, labels: pd.Index) -> tuple[str, str]:
    """Find the two columns that hold area keys, or the two runs of ``key_width`` columns if a key has several.

    If the table has nothing else, they are its two halves. Otherwise they are the Census Bureau's, or the only two
    whose cells are nearly all keys.
    """
    frame = table.frame
    names = [name for name in frame.columns if name != "weight"]
    if len(names) in (2, 2 * key_width):
        half = len(names) // 2
        return key_of(names[:half]), key_of(names[half:])
    if set(CENSUS_PAIR) <= set(names) and (positions(frame[CENSUS_PAIR[0]], labels) >= 0).any():
        return CENSUS_PAIR

    keyed = [name for name in names[:_SEARCHED_COLUMNS] if (positions(frame[name], labels) >= 0).mean() > _KEY_SHARE]
    if len(keyed) > 2:
        keyed = [name for name in keyed if not _matches_by_accident(frame[name], len(labels))]
    if len(keyed) != 2:
        raise InputError(
            f"Which two columns of neighbours hold the pairs of areas is not plain: {listing(map(repr, names))}. Call "
            "them 'from' and 'to'. A square table needs the areas' keys as its index and its columns."
        )
    return keyed[0], keyed[1]


def _matches_by_accident(column: pd.Series, area_count: int) -> bool:
    """Say whether a column that looks like small keys is a constant, an indicator or the rows' numbers.

    With more pairs than half the areas, some area is in several. So a column that never repeats is taken to count rows.
    """
    if column.nunique() <= 1 or column.isin((0, 1)).all():
        return True
    return len(column) > area_count / 2 and column.is_unique


def _weight_column(further: pd.DataFrame, edges: pd.DataFrame) -> str | None:
    """Find the one ``further`` column that plainly holds the pairs' weights, or 0 and 1. Warn of one that may.

    It must hold numbers that vary between pairs, and that neither count the rows nor are named as a distance, which
    would make far areas count most. It is plain if it is named as a weight. Failing that, it is plain if its zeros
    can mark the pairs that are no neighbours: where the table lists every pair, or it is named as an indicator.
    """
    between_areas = (edges["from"].astype(str) != edges["to"].astype(str)).to_numpy()
    numbers = further.select_dtypes(["number", "bool"])
    varying = [name for name in numbers if numbers[name][between_areas].nunique(dropna=False) > 1]
    varying = [name for name in varying if not are_running(numbers[name]) or numbers[name].isin((0, 1)).all()]
    candidates = [name for name in varying if not _MEASURE.search(name)]
    area_count = edges["from"].nunique()
    lists_every_pair = between_areas.sum() >= area_count * (area_count - 1) / 2

    def marks_neighbours(name: str) -> bool:
        has_zeros = (numbers[name][between_areas] == 0).any()
        return bool(has_zeros and (lists_every_pair or _INDICATOR.fullmatch(name)))

    likely = [name for name in candidates if _WEIGHT.fullmatch(name)]
    if not likely:
        likely = [name for name in candidates if marks_neighbours(name)]
    if len(likely) == 1:
        return likely[0]

    if likely or len(candidates) == 1:
        warn(
            f"Every row of neighbours counts alike, whatever it has in {listing(map(repr, likely or candidates))}. "
            "To use a column of weights, or of 0 and 1, call it 'weight'. Otherwise drop it."
        )
    elif varying:
        note(f"{listing(map(repr, varying))} in neighbours not used")
    return None
