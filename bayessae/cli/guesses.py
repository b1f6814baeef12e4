"""Which columns are the area, the outcome, its error and the covariates, to judge from their names and values."""

import re
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayessae.data.boundaries import is_boundary_file, read_boundaries
from bayessae.data.column_names import find_column
from bayessae.data.keys import as_text, matches
from bayessae.data.table import Table, key_of, plain_keys
from bayessae.errors import InputError, collected
from bayessae.observations.survey import MARGIN

_KEY = re.compile(
    r"area|county|district|region|state|domain|municip|province|code|fips|geo|name|\bid\b|_id|tract|puma", re.I
)
_CODE = re.compile(r"(?i:code|fips|geo_?id|\bid\b|_id$|^seqn|^serial|^sporder|caseid|^_?seqno|^year$|^column \d)")
_WIDER = re.compile(r"st|state|statefip|statefp|province|region|department", re.I)
_LOCAL = re.compile(r"puma\d*|county|countyfip|countyfp|tract|district|municipality|commune", re.I)
_COUNT = re.compile(r"(total[ _]?)?(pop|population|households|residents|inhabitants)", re.I)
_ERRORS = {
    "se": re.compile(r"(^|[^a-z])(se|s\.e\.?|sd|stderr|std.?err(or)?|standard.?(error|fehler))($|[^a-z])", re.I),
    "variance": re.compile(r"(^|[^a-z])(var|variance|varianz|vardir|mse)($|[^a-z])", re.I),
    "moe": MARGIN,
}
PERIOD = re.compile(r"year|time|time_period|period|wave|date|quarter|month", re.I)
SIZE = re.compile(r"n|sample.?size|n.?sample|sample", re.I)

_MOST_KEYS_TRIED = 30  # of the first columns, and as many again of those that are named like keys
_MOST_MAPS_TRIED = 10
_LEAST_MAPPED = 0.9  # the share of the areas that a file of boundaries must have


class ErrorColumn(NamedTuple):
    """The column of an estimate's sampling error. Its ``kind`` is "se", "variance" or "moe"."""

    kind: str
    name: str


def spelled(table: Table, name: str) -> str:
    """Return a column's name as the table spells it, or raise the usual error if there is none."""
    table.column(name)
    return find_column(name, table.frame.columns)


def best_key(keys: pd.Index, table: Table, area: list[str]) -> tuple[list[str], float]:
    """Return the column or columns of ``table`` that have most of these keys, and their share."""
    same = [find_column(name, table.frame.columns) for name in area]
    choices = [[name] for name in table.frame]
    if len(area) > 1 and all(same):
        choices.append(same)
    shares = []
    for choice in choices + _pairs(table):
        values = table.column(key_of(choice))
        if not (values.notna().all() and values.is_unique):
            continue
        candidates = plain_keys(values)
        if as_text(candidates).is_unique:
            tie_break = 1e-6 if choice == same else 0.0
            shares.append((choice, (matches(keys, candidates) >= 0).mean() + tie_break))
    if not shares:
        raise InputError(f"{table.name} has no column with a different value in every row, to join by.")
    return max(shares, key=lambda item: item[1])


def keys_of(table: Table, area: list[str]) -> pd.Index:
    return plain_keys(pd.Index(np.asarray(table.column(key_of(area)).dropna().unique())))


def _pairs(table: Table) -> list[list[str]]:
    """Return the pairs of columns such as state and county."""
    return [[a, b] for a in table.frame if _WIDER.fullmatch(a) for b in table.frame if _LOCAL.fullmatch(b)]


def whole_key(table: Table, area: list[str]) -> list[str]:
    """Add the column within which the areas are numbered, if there is one."""
    for pair in _pairs(table):
        if pair[1:] == area and len(table.frame[pair].drop_duplicates()) > table.frame[area[0]].nunique(dropna=False):
            return pair
    return area


class _Merit(NamedTuple):
    """How much a choice of columns looks like the area key. Earlier fields count first."""

    rough_share_joined: float
    named_like_a_key: bool
    share_joined: float
    unique: bool
    has_digits: bool
    single_column: bool


def guess_area(first: Table, others: list[Table], design: set[str]) -> list[str]:
    """Return the columns of the ``first`` table that best join it to the ``others``, and are not of its ``design``."""

    def merit(area: list[str]) -> _Merit:
        keys = keys_of(first, area)
        joined = min((best_key(keys, table, area)[1] for table in others), default=1.0)
        return _Merit(
            rough_share_joined=round(joined, 1) if len(keys) > 3 else 0.0,
            named_like_a_key=bool(_KEY.search(area[-1])),
            share_joined=joined,
            unique=first.column(key_of(area)).is_unique,
            has_digits=any(re.search(r"\d", str(key)) for key in keys[:1]),
            single_column=len(area) == 1,
        )

    names = [name for name, column in first.frame.items() if column.dtype.kind not in "fb" and name not in design]
    later = [name for name in names[_MOST_KEYS_TRIED:] if _KEY.search(name)]
    names = names[:_MOST_KEYS_TRIED] + later[:_MOST_KEYS_TRIED]
    if not names:
        raise InputError(f"No column of {first.name} looks like an area key. Name it with --area.")
    return max((whole_key(first, [name]) for name in names), key=merit)


def error_columns(numbers: list[str]) -> dict[str, ErrorColumn]:
    """Map each estimate to its error: the column that bears its name, or else the next one."""
    kinds = {name: kind for kind, pattern in reversed(_ERRORS.items()) for name in numbers if pattern.search(name)}
    estimates = [name for name in numbers if name not in kinds and not SIZE.fullmatch(name)]
    if not estimates:
        return {}
    found: dict[str, ErrorColumn] = {}
    for error in sorted(kinds, key=lambda name: list(_ERRORS).index(kinds[name])):
        named = [name for name in estimates if is_named_in(name, error)]
        before = [name for name in numbers[: numbers.index(error)] if name in estimates]
        nearest = before[-1] if before else estimates[0]
        estimate = max(named, key=len, default=nearest)
        found.setdefault(estimate, ErrorColumn(kind=kinds[error], name=error))
    return {name: found[name] for name in estimates if name in found}


def is_named_in(name: str, error: str) -> bool:
    """Say whether an ``error`` bears this ``name``. The ACS ends an estimate's name in E, and its margin's in M."""
    return error == re.sub("E$", "M", name) or bool(re.search(rf"(^|[\W_]){re.escape(name)}($|[\W_])", error, re.I))


def is_error(name: str) -> bool:
    return any(pattern.search(name) for pattern in _ERRORS.values())


def is_measure(name: str) -> bool:
    return not (
        is_error(name) or _CODE.search(name) or _COUNT.fullmatch(name) or SIZE.fullmatch(name) or _WIDER.fullmatch(name)
    )


def boundaries_for(keys: pd.Index, area: str, given: list[Path], folder: Path) -> Path | None:
    """Return the file that was given, or the only one in the ``folder`` that has these areas."""
    if given:
        return given[0]
    found = []
    for path in sorted(filter(is_boundary_file, folder.iterdir()))[:_MOST_MAPS_TRIED]:
        with suppress(InputError), collected():
            mapped = set(read_boundaries(path).areas(keys, area).tolist()) - {-1}
            if len(mapped) >= _LEAST_MAPPED * len(keys):
                found.append(path)
    return found[0] if len(found) == 1 else None
