"""Which columns are the area, the outcome, its error and the covariates, to judge from their names and values."""

import re
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd

from bayessae.data.boundaries import is_boundary_file, read_boundaries
from bayessae.data.column_names import spelling
from bayessae.data.keys import as_text, matches
from bayessae.data.table import Table, key_of, plain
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


def spelled(table: Table, name: str) -> str:
    table.column(name)
    return spelling(name, table.frame.columns)


def best_key(keys: pd.Index, table: Table, area: list[str]) -> tuple[list[str], float]:
    """Return the column or columns of ``table`` that have most of these keys, and their share."""
    same = [spelling(name, table.frame.columns) for name in area]
    choices = [[name] for name in table.frame] + [same] * (len(area) > 1 and all(same))
    choices += _pairs(table)
    shares = []
    for choice in choices:
        values = table.column(key_of(choice))
        if values.notna().all() and values.is_unique and as_text(among := plain(values)).is_unique:
            shares.append((choice, (matches(keys, among) >= 0).mean() + 1e-6 * (choice == same)))
    if not shares:
        raise InputError(f"{table.name} has no column with a different value in every row, to join by.")
    return max(shares, key=lambda item: item[1])


def keys_of(table: Table, area: list[str]) -> pd.Index:
    return plain(pd.Index(np.asarray(table.column(key_of(area)).dropna().unique())))


def _pairs(table: Table) -> list[list[str]]:
    """Return the pairs of columns such as state and county."""
    return [[a, b] for a in table.frame if _WIDER.fullmatch(a) for b in table.frame if _LOCAL.fullmatch(b)]


def whole_key(table: Table, area: list[str]) -> list[str]:
    """Add the column within which the areas are numbered, if there is one."""
    pairs = (pair for pair in _pairs(table) if pair[1:] == area)
    return next(
        (
            pair
            for pair in pairs
            if len(table.frame[pair].drop_duplicates()) > table.frame[area[0]].nunique(dropna=False)
        ),
        area,
    )


def guess_area(first: Table, others: list[Table], design: set[str]) -> list[str]:
    def merit(area: list[str]) -> tuple[float, ...]:
        column, keys = first.column(key_of(area)), keys_of(first, area)
        joins = min((best_key(keys, table, area)[1] for table in others), default=1.0)
        coded = bool(re.search(r"\d", "".join(map(str, keys[:1]))))
        return (
            round(joins, 1) * (len(keys) > 3),
            bool(_KEY.search(area[-1])),
            joins,
            column.is_unique,
            coded,
            -len(area),
        )

    names = [name for name, column in first.frame.items() if column.dtype.kind not in "fb" and name not in design]
    names = names[:30] + [name for name in names[30:] if _KEY.search(name)][:30]
    if not names:
        raise InputError(f"No column of {first.name} looks like an area key. Name it with --area.")
    return max((whole_key(first, [name]) for name in names), key=merit)


def error_columns(numbers: list[str]) -> dict[str, tuple[str, str]]:
    """Map each estimate to its error's kind and column: the one that bears its name, or else the next one."""
    kinds = {name: kind for kind, pattern in reversed(_ERRORS.items()) for name in numbers if pattern.search(name)}
    rest = [name for name in numbers if name not in kinds and not SIZE.fullmatch(name)]
    found: dict[str, tuple[str, str]] = {}
    for error in sorted(kinds, key=lambda name: list(_ERRORS).index(kinds[name])):
        named = [name for name in rest if is_named_in(name, error)]
        before = [name for name in numbers[: numbers.index(error)] if name in rest][-1:]
        for outcome in [max(named, key=len)] if named else before or rest[:1]:
            found.setdefault(outcome, (kinds[error], error))
    return {name: found[name] for name in rest if name in found}


def is_named_in(name: str, error: str) -> bool:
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
    for path in sorted(filter(is_boundary_file, folder.iterdir()))[:10]:
        with suppress(InputError), collected():
            found += [path] * bool(len(set(read_boundaries(path).areas(keys, area).tolist()) - {-1}) >= 0.9 * len(keys))
    return found[0] if len(found) == 1 else None
