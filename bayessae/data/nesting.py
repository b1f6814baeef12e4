"""Rows for a country or its larger regions, which agencies list among the areas that they contain."""

import re
from collections import Counter

import numpy as np
import pandas as pd

from bayessae.data.keys import as_text
from bayessae.data.table import JOIN

_COUNTRIES = (
    "AL AT BA BE BG CH CY CZ DE DK EE EL ES FI FR HR HU IE IS IT LI LT LU LV ME MK MT NL NO PL PT RO RS SE SI SK TR UK"
)
_NUTS = re.compile(rf"({_COUNTRIES.replace(' ', '|')})[0-9A-Z]{{0,3}}")
_UNION = re.compile(r"E[UA](\d\d(_\d{4})?)?")
_ODD_COUNTIES = 0.8  # Over this share of odd numbers suggests FIPS codes.
_GEO_ID = re.compile(r"\d{3}[0-9A-Z]{2,4}US(\w*)")
_BRITISH, _BRITISH_LARGER = re.compile(r"[EWSNK]\d{8}"), ("K0", "E92", "W92", "S92", "N92", "E12", "E10", "E11", "E13")


def larger_areas(keys: pd.Index) -> pd.Index:
    """Return the keys that stand for groups of the others, by the codes of Eurostat and of some national offices."""
    if keys.dtype.kind in "iuf" and not 1000 < keys.max() < 79_000:
        return keys[:0]
    if (
        keys.dtype.kind in "iu"
        and "fips" not in str(keys.name).lower()
        and np.mean(keys.to_numpy() % 2) <= _ODD_COUNTIES
    ):
        return keys[:0]  # Integers can only be FIPS codes.
    words = [word.replace(JOIN, "") for word in as_text(keys).tolist()]
    return keys[[word in larger for larger in [_larger(words, str(keys.name))] for word in words]]


def _prefixes(codes: list[str]) -> set[str]:
    return set(codes) & {code[:end] for code in codes for end in range(len(code))}


def _larger(words: list[str], name: str) -> set[str]:
    if all(map(_GEO_ID.fullmatch, words)):
        starts = _prefixes([word.partition("US")[2] for word in words])
        return {word for word in words if word.partition("US")[2] in starts}
    if all(map(_BRITISH.fullmatch, words)):
        smallest = any(not word.startswith(_BRITISH_LARGER) for word in words)
        return (
            {word for word in words if word.startswith(_BRITISH_LARGER[: None if smallest else 5])}
            if smallest or any(word[:3] == "E12" for word in words)
            else set()
        )
    if all(map(str.isdigit, words)):
        widths = set(map(len, words))
        if len(widths) > 1 and widths <= {2, 3, 5, 8} and max(widths) > 3 and any(word[0] == "0" for word in words):
            return _prefixes(words)
        states = Counter(
            word.zfill(5)[:2] for word in words
        )  # In FIPS codes, county 000 is the state, and most others are odd.
        fips = max(widths) <= 5 and (
            "fips" in name.lower() or sum(int(word) % 2 for word in words) > _ODD_COUNTIES * len(words)
        )
        return {w for w in words if fips and int(w) % 1000 == 0 and (states[w.zfill(5)[:2]] > 1 or not int(w))}
    regions = [word for word in words if _NUTS.fullmatch(word)]
    counted = {word[2:] for word in regions} >= {str(k) for k in range(1, 12)}  # such as DE1 to DE30
    if len(regions) < 0.7 * len(words) or counted:
        return set()
    return _prefixes(regions) | set(filter(_UNION.fullmatch, words))
