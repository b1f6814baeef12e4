"""Text files of neighbours: GeoDa's GAL and GWT, and INLA's graphs."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd

from bayessae.data.files.decoding import read_text
from bayessae.errors import InputError, note

_INLA = "an INLA graph: after the number of areas, each needs its number, its count of neighbours, and their numbers"
FORMATS = {  # what each ending means, for messages
    ".gal": "a GAL file: after its header, each area needs a line with its key and count, and one with its neighbours",
    ".gwt": "a GWT file: after its header, each line needs two keys and a number",
    ".graph": _INLA,
    ".adj": _INLA,
}
PAIR_COLUMNS = ["from", "to", "weight"]
_ROUNDING = 1e-3  # of a sum of weights that were written with a few decimals
_ROW_NUMBER = r"0|[1-9]\d{0,8}"


@dataclass(frozen=True)
class Graph:
    """Areas and their neighbours, as their source names them."""

    keys: pd.Index  # (areas,), with the islands
    pairs: pd.DataFrame  # (pairs, 3): from, to and weight
    key_name: str = ""  # what the source calls its keys, if it says


def read_graph(path: Path) -> Graph:
    """Read a file of one of the `FORMATS`. Blank lines, and those that start with #, are skipped."""
    suffix = path.suffix.lower()
    lines = [line.split() for line in read_text(path).splitlines() if line.strip() and not line.startswith("#")]
    try:
        if FORMATS[suffix] == _INLA:
            words = _words(lines)
            area_count = int(next(words))
            return _from_neighbour_lists(words, area_count, key_name="")
        header, *body = lines  # the number of areas alone, or: 0, that number, the map's name and the key's
        area_count = int(header[0] if len(header) == 1 else header[1])
        key_name = header[-1] if len(header) > 3 else ""
        if suffix == ".gwt":
            return _from_weighted_pairs(body, area_count, key_name, path.name)
        return _from_neighbour_lists(_words(body), area_count, key_name)
    except (ValueError, StopIteration) as error:
        raise InputError(f"{path.name} cannot be read as {FORMATS[suffix]}. Keys cannot have spaces.") from error


def _words(lines: list[list[str]]) -> Iterator[str]:
    return (word for line in lines for word in line)


def _from_neighbour_lists(words: Iterator[str], area_count: int, key_name: str) -> Graph:
    """Read each area's key, its number of neighbours, and their keys: "A 2 B C" says that A borders B and C."""
    keys = []
    pairs = []
    for _ in range(area_count):
        key = next(words)
        neighbour_count = int(next(words))
        neighbours = list(islice(words, neighbour_count))
        if len(neighbours) < neighbour_count:
            raise ValueError("The file ends within a record.")
        keys.append(key)
        pairs += [(key, neighbour, 1.0) for neighbour in neighbours]

    has_words_left = next(words, None) is not None
    has_repeated_key = len(set(keys)) < area_count
    unknown_neighbours = {neighbour for _, neighbour, _ in pairs} - set(keys)
    if has_words_left or has_repeated_key or unknown_neighbours:
        raise ValueError("The records are not one for each area.")
    return Graph(keys=pd.Index(keys), pairs=pd.DataFrame(pairs, columns=PAIR_COLUMNS), key_name=key_name)


def _from_weighted_pairs(lines: list[list[str]], area_count: int, key_name: str, file_name: str) -> Graph:
    """Read a GWT file's lines, each of two keys and a number.

    GeoDa writes distances there, which as weights would make far areas count most. So the numbers are weights only if
    they plainly are: if each area's sum to 1, or if all are 0 or 1.
    """
    pairs = pd.DataFrame(lines, columns=PAIR_COLUMNS).astype({"weight": float})
    if pairs.isna().any(axis=None):
        raise ValueError("A line is short.")
    is_row_standardised = np.allclose(pairs.groupby("from")["weight"].sum(), 1, rtol=0, atol=_ROUNDING)
    if not is_row_standardised and not pairs["weight"].isin((0, 1)).all():
        note(f"the numbers in {file_name} taken for distances, so that every pair has the same weight")
        pairs["weight"] = 1.0
    listed_keys = pd.Index(pd.unique(pairs[["from", "to"]].to_numpy().ravel()))
    return Graph(keys=_with_islands(listed_keys, area_count), pairs=pairs, key_name=key_name)


def _with_islands(keys: pd.Index, area_count: int) -> pd.Index:
    """Add the islands, which are in no line of a GWT file, if the ``keys`` number the areas from 0 or from 1.

    With 4 areas, the keys 1, 2 and 4 gain 3. At least half of the areas must be listed, which also keeps a false count
    in the header from filling the memory.
    """
    if not keys.str.fullmatch(_ROW_NUMBER).all():
        return keys
    first = 0 if "0" in keys else 1
    stop = first + area_count
    if keys.astype(int).max() < stop and area_count <= 2 * len(keys):
        return pd.RangeIndex(first, stop).astype(str)
    return keys
