"""Rows for a country or its larger regions, which agencies list among the areas that they contain.

Only the codes can show them, so each known system of codes has a rule. Keys in no known system have no such rows.
"""

import re
from collections import Counter

import numpy as np
import pandas as pd

from bayessae.data.keys import as_text
from bayessae.data.table import JOIN

# The US Census Bureau's GEO_ID: a level, "US", and a code that starts with those of the areas above it.
_GEO_ID = re.compile(r"\d{3}[0-9A-Z]{2,4}US(\w*)")

# A county's FIPS code is two digits for the state, from 01 to 78, and three for the county, which are mostly odd.
_FIPS_WIDTH = 5
_FIPS_STATE_STEP = 1000
_FIPS_END = 79_000
_ODD_COUNTIES = 0.8  # Over this share of odd numbers suggests FIPS codes. A judgement: a numbering has about half.

# The start of a British (GSS) code gives the kind of area.
_BRITISH = re.compile(r"[EWSNK]\d{8}")
_ABOVE_ENGLISH_REGIONS = ("K0", "E92")  # unions such as Great Britain, and England
_BRITISH_COUNTRIES = (*_ABOVE_ENGLISH_REGIONS, "W92", "S92", "N92")
_ENGLISH_REGION = "E12"
_BRITISH_LARGER = (*_BRITISH_COUNTRIES, _ENGLISH_REGION, "E10", "E11", "E13")  # also counties; Inner and Outer London

# The German key has these widths for a state, an administrative region, a district and a municipality.
_GERMAN_WIDTHS = {2, 3, 5, 8}
_GERMAN_DISTRICT_WIDTH = 5

# Eurostat's NUTS code is the country, and one more character for each level.
_COUNTRIES = (
    "AL AT BA BE BG CH CY CZ DE DK EE EL ES FI FR HR HU IE IS IT LI LT LU LV ME MK MT NL NO PL PT RO RS SE SI SK TR UK"
)
_NUTS = re.compile(rf"({_COUNTRIES.replace(' ', '|')})[0-9A-Z]{{0,3}}")
_UNION = re.compile(r"E[UA](\d\d(_\d{4})?)?")  # the EU or the euro area, as in "EU27_2020"
_LEAST_NUTS_SHARE = 0.7  # of the keys; a judgement, which leaves room for unions and for other countries
_NUMBERING = {str(number) for number in range(1, 12)}  # NUTS codes do not run on from 9 to 10 and 11.


def larger_areas(keys: pd.Index) -> pd.Index:
    """Return the keys that stand for groups of the others, by the codes of Eurostat and of some national offices."""
    if keys.dtype.kind in "iuf" and not _may_be_fips(keys):
        return keys[:0]
    words = [word.replace(JOIN, "") for word in as_text(keys).tolist()]
    larger = _larger_codes(words, str(keys.name))
    return keys[[word in larger for word in words]]


def _may_be_fips(numbers: pd.Index) -> bool:
    """Screen keys that are stored as numbers, before they are made text. Among them only FIPS codes are sought."""
    if not _FIPS_STATE_STEP < numbers.max() < _FIPS_END:
        return False
    if numbers.dtype.kind == "f" or "fips" in str(numbers.name).lower():
        return True
    return bool(np.mean(numbers.to_numpy() % 2) > _ODD_COUNTIES)


def _larger_codes(words: list[str], heading: str) -> set[str]:
    """Tell the system from the form of all the keys, and apply its rule. ``heading`` is the name of their column."""
    if all(map(_GEO_ID.fullmatch, words)):
        return _larger_geo_ids(words)
    if all(map(_BRITISH.fullmatch, words)):
        return _larger_british(words)
    if not all(map(str.isdigit, words)):
        return _larger_nuts(words)
    if _are_german(words):
        return _prefixes(words)
    return _larger_fips(words, heading)


def _prefixes(codes: list[str]) -> set[str]:
    """Return the codes with which a longer one starts."""
    return set(codes) & {code[:end] for code in codes for end in range(len(code))}


def _larger_geo_ids(words: list[str]) -> set[str]:
    """Go by the code after "US": the state "0400000US01" contains the county "0500000US01003"."""
    codes = {word: word.partition("US")[2] for word in words}
    larger = _prefixes(list(codes.values()))
    return {word for word, code in codes.items() if code in larger}


def _larger_british(words: list[str]) -> set[str]:
    """Beside local areas, return countries, regions and counties. Beside regions alone, return what contains those.

    Wales, Scotland and Northern Ireland are listed with the English regions as their equals.
    """
    has_local_areas = any(not word.startswith(_BRITISH_LARGER) for word in words)
    if has_local_areas:
        return {word for word in words if word.startswith(_BRITISH_LARGER)}
    if any(word.startswith(_ENGLISH_REGION) for word in words):
        return {word for word in words if word.startswith(_ABOVE_ENGLISH_REGIONS)}
    return set()


def _are_german(digits: list[str]) -> bool:
    """Say whether these are German keys of several levels, as "01" and "01001" are. A numbering has no leading zero."""
    widths = set(map(len, digits))
    has_levels = len(widths) > 1 and widths <= _GERMAN_WIDTHS and max(widths) >= _GERMAN_DISTRICT_WIDTH
    return has_levels and any(word.startswith("0") for word in digits)


def _larger_fips(digits: list[str], heading: str) -> set[str]:
    """Among FIPS codes, return the nation, 0, and each state that has counties beside it. A state is county 000."""
    if max(map(len, digits)) > _FIPS_WIDTH:
        return set()
    if "fips" not in heading.lower() and sum(int(word) % 2 for word in digits) <= _ODD_COUNTIES * len(digits):
        return set()
    rows_in_state = Counter(int(word) // _FIPS_STATE_STEP for word in digits)
    larger = set()
    for word in digits:
        state, county = divmod(int(word), _FIPS_STATE_STEP)
        if county == 0 and (state == 0 or rows_in_state[state] > 1):
            larger.add(word)
    return larger


def _larger_nuts(words: list[str]) -> set[str]:
    """Among NUTS codes, return the unions, and each code with which another starts, as "DE11" does with "DE1".

    A numbering such as "DE1" to "DE30" only looks like them.
    """
    regions = [word for word in words if _NUTS.fullmatch(word)]
    after_country = {word[2:] for word in regions}
    if len(regions) < _LEAST_NUTS_SHARE * len(words) or after_country >= _NUMBERING:
        return set()
    return _prefixes(regions) | set(filter(_UNION.fullmatch, words))
