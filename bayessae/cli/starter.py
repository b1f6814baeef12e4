"""``bayessae init``: a commented analysis file, with guesses from the tables' columns."""

import json
import os
import re
from pathlib import Path
from typing import Any

import pandas as pd

from bayessae.data.keys import as_text, matches, plain
from bayessae.data.reading import read_table
from bayessae.data.table import Table
from bayessae.errors import InputError
from bayessae.writing import replacing

_KEY = re.compile(r"area|county|district|region|state|domain|municip|province|code|fips|geo|name|\bid\b|_id", re.I)
_SE = re.compile(r"(^|[^a-z])(se|s\.e\.?|sd|stderr|std.?err(or)?|standard.?(error|fehler))($|[^a-z])", re.I)
_VARIANCE = re.compile(r"(^|[^a-z])(var|variance|varianz|vardir|mse)($|[^a-z])", re.I)
_SIZE = re.compile(r"n|sample.?size|n.?sample|sample", re.I)
_WEIGHT = re.compile(r"w|pw|wt|wgt|.*weights?|gewicht", re.I)

_REST = """
[fit]
methods = ["hb", "reml"]  # the first is reported, and the others are set beside it

# [benchmark]  # make the estimates add up to a published figure
# mean = 0.0
# weights = "population"

[report]
cv_limits = [0.2, 0.3]  # "caution" above the first, "suppress" above the second
# boundaries = "areas.geojson"  # for maps

[output]
formats = ["html", "xlsx", "csv"]  # add "netcdf" to keep the fits
"""


def _quoted(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False)


def write_starter(
    paths: list[Path], target: Path, area: str | None, outcome: str | None, options: dict[str, Any]
) -> None:
    if target.exists():
        raise InputError(f"{target} exists already. Edit it, or name another file with --output.")
    own = [_applicable(options, path) for path in paths]
    first, *others = (Table(read_table(path, **given), path.name) for path, given in zip(paths, own, strict=True))
    area = _guess_area(first, others) if area is None else _spelled(first, area)
    keys = [area, *(_best_key(first.frame[area], table)[0] for table in others)]
    entries = []
    for path, given, key in zip(paths, own, keys, strict=True):
        more = given | ({} if key == area else {"key": key})
        relative = _quoted(Path(os.path.relpath(path, target.parent)).as_posix())
        entries.append(
            f"{{ path = {relative}, {', '.join(f'{k} = {_quoted(v)}' for k, v in more.items())} }}"
            if more
            else relative
        )

    numbers = [name for name in first.frame.select_dtypes(["number", "bool"]) if name != area]
    roles = {role: next((name for name in numbers if test(name)), None) for role, test in _ROLES.items()}
    records = bool(first.frame[area].duplicated().any())
    rest = [name for name in numbers if name not in roles.values()]
    error = roles["se"] or roles["variance"]
    named = [name for name in rest if error and name.casefold() in error.casefold()]
    if outcome is None and not rest:
        raise InputError(f"{first.name} has no column of numbers to estimate. Name one with --outcome.")
    outcome = (
        _spelled(first, outcome)
        if outcome
        else max(named, key=len, default=rest[0] if not error else _before(numbers, rest, error))
    )
    pool = [(table, key) for table, key in zip(others, keys[1:], strict=True)] or [(first, area)] * (not records)
    terms = [
        name if name.isidentifier() else f"`{name}`"
        for table, key in pool
        for name, column in table.frame.select_dtypes("number").items()
        if name not in (key, outcome, *roles.values()) and column.notna().all() and column.nunique() > 1
    ][: min(6, max(first.frame[area].nunique() // 5, 1))]
    formula = f"{outcome if outcome.isidentifier() else f'`{outcome}`'} ~ {' + '.join(terms) or '1'}"

    lines = [f"# Run this with: bayessae run {target.name}", "# The columns below are guesses: check each of them."]
    lines += [f"# {table.name} has: {', '.join(map(_quoted, table.frame.columns[:40]))}" for table in (first, *others)]
    lines += ["", "seed = 1", "", "[model]", f'type = "{"SmoothedFayHerriot" if records else "FayHerriot"}"']
    lines += [
        f"formula = {_quoted(formula)}  # write C(name) for a category stored as numbers",
        f"area = {_quoted(area)}",
    ]
    lines += [f"data = [{', '.join(entries[records:])}]  # joined by area"] * bool(entries[records:])
    if records:
        lines += ["", "[direct]  # one estimate per area, from the survey's records", f"data = {entries[0]}"]
        lines += [f"weights = {_quoted(roles['weights'])}" if roles["weights"] else '# weights = "weight"']
        lines += ["small_sample = true", '# strata = "stratum"', '# cluster = "psu"']
    else:
        kind = "variance" if roles["variance"] and not roles["se"] else "se"
        lines += [f"{kind} = {_quoted(error or 'se')}  # the sampling error: se or variance"]
        lines += [f"n = {_quoted(roles['n'])}"] * bool(roles["n"])
    with replacing(target) as (scratch,):
        scratch.write_text("\n".join(lines) + "\n" + _REST, encoding="utf-8")
    print(f"Wrote {target}, guessing: {formula}, by {area}.\nCheck it, then run: bayessae run {target}")
    if not (records or error):
        print("No column looks like a standard error: set se in the file.")


_ROLES = {"se": _SE.search, "variance": _VARIANCE.search, "n": _SIZE.fullmatch, "weights": _WEIGHT.fullmatch}


def _applicable(options: dict[str, Any], path: Path) -> dict[str, Any]:
    kinds = {
        "sheet": (".xl", ".ods"),
        "header": ("",),
        "decimal": (".csv", ".t"),
        "encoding": (".csv", ".t"),
        "delimiter": (".csv", ".t"),
    }
    return {k: v for k, v in options.items() if v is not None and path.suffix.lower().startswith(kinds[k])}


def _spelled(table: Table, name: str) -> str:
    table.column(name)
    return name if name in table.frame else next(c for c in table.frame if c.casefold() == name.strip().casefold())


def _before(numbers: list[str], rest: list[str], error: str) -> str:
    """Take the outcome to stand just before its error."""
    return next((name for name in numbers[: numbers.index(error)][::-1] if name in rest), rest[0])


def _best_key(column: pd.Series, table: Table) -> tuple[str, float]:
    """Return the column of ``table`` that has most of these keys, and their share."""
    keys, shares = plain(pd.Index(column.dropna().unique())), {}
    for name, values in table.frame.items():
        if values.notna().all() and as_text(among := plain(values)).is_unique:
            shares[name] = (matches(keys, among) >= 0).mean() + 1e-6 * (name.casefold() == str(column.name).casefold())
    if not shares:
        raise InputError(f"{table.name} has no column with a different value in every row, to join by.")
    return max(shares.items(), key=lambda item: item[1])


def _guess_area(first: Table, others: list[Table]) -> str:
    def merit(name: str) -> tuple[float, ...]:
        column = first.frame[name]
        joins = min((_best_key(column, table)[1] for table in others), default=1.0)
        return round(joins, 1) * (column.nunique() > 3), bool(_KEY.search(name)), joins, column.is_unique

    candidates = [name for name, column in first.frame.items() if column.dtype.kind not in "fb"]
    if not candidates:
        raise InputError(f"No column of {first.name} looks like an area key. Name it with --area.")
    return max(candidates, key=merit)
