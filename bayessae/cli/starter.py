"""``bayessae init``: a commented analysis file, with guesses from the tables' columns."""

import json
import os
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from bayessae.cli import guesses
from bayessae.cli.surveys import DesignSettings, recognise
from bayessae.data.boundaries import is_boundary_file
from bayessae.data.files.statistical import READERS
from bayessae.data.nesting import larger_areas
from bayessae.data.reading import read_table
from bayessae.data.table import Table, key_of
from bayessae.data.totals import total_labels
from bayessae.errors import InputError, collected, listing
from bayessae.writing import replacing

_EXAMPLES = {"weights": "weight", "strata": "stratum", "cluster": "psu"}
_COMMENTS = dict.fromkeys(("se", "variance", "moe"), "  # the sampling error: se, variance or moe")
_COMMENTS["moe_level"] = "  # 0.9 for the US Census Bureau, and 0.95 for most others"
_REST = """
[fit]
methods = ["hb", "reml"]  # the first is reported, and the others are set beside it

# [benchmark]  # make the estimates add up to a published figure
# mean = 0.0
# weights = "population"

# [validate]  # score the methods on data that they did not see

[report]
cv_limits = [0.2, 0.3]  # "caution" above the first, "suppress" above the second
{boundaries}  # for maps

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
    maps = list(filter(is_boundary_file, paths))
    if not (paths := [path for path in paths if path not in maps]):
        raise InputError("Name the survey's table too: boundaries alone have nothing to estimate.")
    own = [_applicable(options, path) for path in paths]
    first, *others = (Table(read_table(path, **given), path.name) for path, given in zip(paths, own, strict=True))
    design = recognise(list(first.frame))
    if area is None:
        key = design.area or guesses.guess_area(first, others, design.others)
    else:
        key = guesses.whole_key(
            first, [guesses.spelled(first, n) for n in ([area] if area in first.frame else area.split(","))]
        )
    labels = guesses.keys_of(first, key).rename(key_of(key))
    keys = [key, *(guesses.best_key(labels, table, key)[0] for table in others)]
    records = bool(first.column(key_of(key)).duplicated().any())
    entries, omitted = [], dict[str, None]()
    for path, given, table, its in zip(paths, own, (first, *others), keys, strict=True):
        listed = guesses.keys_of(table, its).rename(key_of(its))
        omit = list(dict.fromkeys(map(str, [*larger_areas(listed), *total_labels(listed)])))
        omitted |= dict.fromkeys(omit)
        entries.append(
            _entry(path, target, given | ({} if its == key else {"key": _one(its)}) | ({"omit": omit} if omit else {}))
        )

    outcome, errors = _outcome(first, outcome, {*key, *design.others} if records else set(key))
    if records and outcome in errors and any(guesses.PERIOD.fullmatch(name) for name in first.frame):
        raise InputError(
            f"{first.name} has several periods for each area. Keep one, or write a file for TemporalFayHerriot."
        )
    pool = list(zip(others, keys[1:], strict=True)) or [(first, key)] * (not records)
    terms = [
        _term(name)
        for table, its in pool
        for name, column in table.frame.select_dtypes("number").items()
        if name not in (*its, outcome)
        and guesses.is_measure(name)
        and (table is not first or name not in errors)
        and column.notna().all()
        and column.nunique() > 1
    ][: min(6, max(len(labels) // 5, 1))]
    formula = f"{_term(outcome)} ~ {' + '.join(terms) or '1'}"
    settings = _design(first, design, records, errors.get(outcome))
    boundaries = guesses.boundaries_for(
        labels.difference(list(omitted)) if omitted else labels, key_of(key), maps, paths[0].parent
    )

    lines = [
        f"# Run this with: bayessae run {_quoted(target.name)[1:-1]}",
        "# The columns below are guesses: check each of them.",
    ]
    lines += [
        f"# {_quoted(table.name)} has: {', '.join(map(_quoted, table.frame.columns[:40]))}"
        for table in (first, *others)
    ]
    lines += ["", "seed = 1", "", "[model]", f'type = "{_model(first, outcome, records)}"']
    lines += [
        f"formula = {_quoted(formula)}  # write C(name) for a category stored as numbers",
        f"area = {_quoted(_one(key))}",
    ]
    lines += [f"data = [{', '.join(entries[records:])}]  # joined by area"] * bool(entries[records:])
    lines += ["", "[direct]  # one estimate per area, from the survey's records", f"data = {entries[0]}"] * records
    lines += [f"{name} = {_quoted(value)}{_COMMENTS.get(name, '')}" for name, value in settings.items()]
    if records:
        unknown = [] if "replicate_weights" in settings else [name for name in _EXAMPLES if name not in settings]
        lines += ["small_sample = true", *(f'# {name} = "{_EXAMPLES[name]}"' for name in unknown)]
    drawn = '# boundaries = "areas.geojson"' if boundaries is None else f"boundaries = {_entry(boundaries, target, {})}"
    with replacing(target) as (scratch,):
        scratch.write_text("\n".join(lines) + "\n" + _REST.format(boundaries=drawn), encoding="utf-8")

    said = {
        "survey": records and design.title,
        **settings,
        "omitted, as larger areas": listing(omitted),
        "boundaries": boundaries,
    }
    said |= {"other outcomes, for --outcome": listing((name for name in errors if name != outcome), 6)}
    print(f"Wrote {target}, guessing: {formula}, by {' and '.join(key)}.")
    for name, value in said.items():
        if value:
            print(f"  {name}: {f'{value[0]} to {value[-1]}' if isinstance(value, list) else value}")
    if records and "weights" not in settings:
        print("No column looks like a weight, so the records count equally: set weights in the file.")
    if records and design.cluster is not None:
        print(f"Column {design.cluster!r} looks like clusters. If you change to a unit-level model, give it cluster=.")
    if not records and outcome not in errors:
        print("No column looks like a standard error or a margin of error: set se or moe in the file.")
    print(f"Check it, then run: bayessae run {target}")


def _one(names: list[str]) -> str | list[str]:
    return names if len(names) > 1 else names[0]


def _term(name: str) -> str:
    return name if name.isidentifier() else f"`{name}`"


def _entry(path: Path, target: Path, options: dict[str, Any]) -> str:
    relative = _quoted(Path(os.path.relpath(path, target.parent)).as_posix())
    return (
        f"{{ path = {relative}, {', '.join(f'{k} = {_quoted(v)}' for k, v in options.items())} }}"
        if options
        else relative
    )


def _outcome(table: Table, given: str | None, taken: set[str]) -> tuple[str, dict[str, tuple[str, str]]]:
    """Return the outcome, and the errors of the columns that have one. Of those, take the most complete."""
    numbers = [name for name in table.frame.select_dtypes(["number", "bool"]) if name not in taken]
    errors = guesses.error_columns(numbers)
    if given is not None:
        outcome = guesses.spelled(table, given)
        lone = len(errors) == 1 and not any(guesses.is_named_in(name, error) for name, (_, error) in errors.items())
        return outcome, {outcome: next(iter(errors.values()))} if lone else errors
    if errors:
        return max(
            errors, key=lambda name: round((table.frame[name].notna() & (table.frame[errors[name][1]] > 0)).mean(), 1)
        ), errors
    answers = [
        name
        for name, column in table.frame.items()
        if column.dtype.kind == "O" and name not in taken and _is_share(table, name)
    ]
    if not (rest := [*filter(guesses.is_measure, numbers), *answers]):
        raise InputError(f"{table.name} has no column of numbers to estimate. Name one with --outcome.")
    return rest[0], errors


def _is_share(table: Table, name: str) -> bool:
    with collected(), suppress(InputError):
        values = table.outcome(name) if table.frame[name].iloc[:1000].nunique() < 10 else np.array([2.0])
        return set(np.unique(values[~np.isnan(values)]).tolist()) == {0, 1}
    return False


def _model(table: Table, outcome: str, records: bool) -> str:
    return "FayHerriot" if not records else "AreaProportion" if _is_share(table, outcome) else "SmoothedFayHerriot"


def _design(table: Table, design: DesignSettings, records: bool, error: tuple[str, str] | None) -> dict[str, object]:
    """Return the settings that say how precise the data are."""
    if records:
        return design.settings
    kind, column = error or ("se", "se")
    level = {"moe_level": 0.95 if re.search(r"(?<!\d)95(?!\d)", column) else 0.9} if kind == "moe" else {}
    sizes = filter(guesses.SIZE.fullmatch, table.frame.select_dtypes("number"))
    return {kind: column, **level, **dict(zip(["n"], sizes, strict=False))}


def _applicable(options: dict[str, Any], path: Path) -> dict[str, Any]:
    text, suffix = (".csv", ".t", ".zip"), Path(path.name.lower().removesuffix(".gz")).suffix
    kinds = {
        "sheet": (".xl", ".ods"),
        "header": ("",),
        "decimal": text,
        "encoding": (*text, *READERS),
        "delimiter": text,
    }
    return {k: v for k, v in options.items() if v is not None and suffix.startswith(kinds[k])}
