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
FORMATS = {
    ".gal": "a GAL file: after its header, each area needs a line with its key and count, and one with its neighbours",
    ".gwt": "a GWT file: after its header, each line needs two keys and a number",
    ".graph": _INLA,
    ".adj": _INLA,
}
_ROUNDING = 1e-3  # of a sum of weights that were written with a few decimals


@dataclass(frozen=True)
class Graph:
    """The ``keys`` of the areas, and ``pairs`` with the columns from, to and weight. ``key_name`` may be empty."""

    keys: pd.Index
    pairs: pd.DataFrame
    key_name: str = ""


def read_graph(path: Path) -> Graph:
    suffix = path.suffix.lower()
    lines = [line.split() for line in read_text(path).splitlines() if line.strip() and not line.startswith("#")]
    try:
        if FORMATS[suffix] == _INLA:
            words = (word for line in lines for word in line)
            return Graph(*_listed(int(next(words)), words))
        header, *body = lines  # the number of areas alone, or: 0, that number, the map's name and the key's
        count = int(header[0] if len(header) == 1 else header[1])
        key_name = header[-1] if len(header) > 3 else ""
        if suffix == ".gwt":
            return Graph(*_weighted(count, body, path.name), key_name)
        return Graph(*_listed(count, (word for line in body for word in line)), key_name)
    except (ValueError, StopIteration) as error:
        raise InputError(f"{path.name} cannot be read as {FORMATS[suffix]}. Keys cannot have spaces.") from error


def _listed(count: int, words: Iterator[str]) -> tuple[pd.Index, pd.DataFrame]:
    """Read ``count`` records, each of a key, its number of neighbours, and their keys."""
    keys, pairs = [], []
    for _ in range(count):
        key, size = next(words), int(next(words))
        others = list(islice(words, size))
        if len(others) < size:
            raise ValueError("The file ends within a record.")
        keys.append(key)
        pairs += [(key, other, 1.0) for other in others]
    if next(words, None) is not None or len(set(keys)) < count or not {pair[1] for pair in pairs} <= set(keys):
        raise ValueError("The records are not one for each area.")
    return pd.Index(keys), pd.DataFrame(pairs, columns=["from", "to", "weight"])


def _weighted(count: int, lines: list[list[str]], name: str) -> tuple[pd.Index, pd.DataFrame]:
    """Read a GWT file's pairs. GeoDa writes their distances, so the numbers are weights only if they plainly are."""
    pairs = pd.DataFrame(lines, columns=["from", "to", "weight"]).astype({"weight": float})
    if pairs.isna().any(axis=None):
        raise ValueError("A line is short.")
    standardised = np.allclose(pairs.groupby("from")["weight"].sum(), 1, rtol=0, atol=_ROUNDING)
    if not standardised and not pairs["weight"].isin((0, 1)).all():
        note(f"the numbers in {name} taken for distances, so that every pair has the same weight")
        pairs["weight"] = 1.0
    keys = pd.Index(pd.unique(pairs[["from", "to"]].to_numpy().ravel()))
    first = 0 if "0" in keys else 1
    if keys.str.fullmatch(r"0|[1-9]\d{0,8}").all() and keys.astype(int).max() < first + count <= first + 2 * len(keys):
        keys = pd.RangeIndex(first, first + count).astype(str)  # with the islands, which are in no line
    return keys, pairs
