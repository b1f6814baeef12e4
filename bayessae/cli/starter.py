"""``bayessae init``: a commented analysis file, with guesses from the tables' columns."""

import re
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from bayessae.cli import guesses
from bayessae.cli.guesses import ErrorColumn
from bayessae.cli.starter_text import InputFile, Starter, account, file_text
from bayessae.cli.surveys import DesignSettings, recognise
from bayessae.data.boundaries import is_boundary_file
from bayessae.data.files.statistical import READERS
from bayessae.data.nesting import larger_areas
from bayessae.data.reading import read_table
from bayessae.data.table import Table, key_of
from bayessae.data.totals import total_labels
from bayessae.errors import InputError, collected
from bayessae.writing import replacing

_MOST_COVARIATES = 6
_AREAS_PER_COVARIATE = 5
_SCREENED_ROWS = 1000
_MOST_SPELLINGS = 10  # of yes, no and missing, in a column of answers


def write_starter(
    paths: list[Path], target: Path, area: str | None, outcome: str | None, options: dict[str, Any]
) -> None:
    """Guess what the caller has not given, write the file, and say what was guessed."""
    if target.exists():
        raise InputError(f"{target} exists already. Edit it, or name another file with --output.")
    starter = _guess(paths, area, outcome, options)
    with replacing(target) as (scratch,):
        scratch.write_text(file_text(starter, target), encoding="utf-8")
    print(account(starter, target))


def _guess(paths: list[Path], area: str | None, outcome: str | None, options: dict[str, Any]) -> Starter:
    """Read the tables, and find the key, the outcome, its error or design, the covariates and a map."""
    maps = list(filter(is_boundary_file, paths))
    paths = [path for path in paths if path not in maps]
    if not paths:
        raise InputError("Name the survey's table too: boundaries alone have nothing to estimate.")
    survey, *others = [Table(read_table(path, **_applicable(options, path)), path.name) for path in paths]
    design = recognise(list(survey.frame))
    key = _area_key(survey, others, design, area)
    labels = guesses.keys_of(survey, key).rename(key_of(key))
    files = [_input_file(paths[0], survey, options, key)]
    for path, table in zip(paths[1:], others, strict=True):
        its_key, _ = guesses.best_key(labels, table, key)
        files.append(_input_file(path, table, options, its_key))
    omitted = list(dict.fromkeys(label for file in files for label in file.omit))

    records = bool(survey.column(key_of(key)).duplicated().any())
    outcome, errors = _outcome(survey, outcome, {*key, *design.others} if records else set(key))
    if records and outcome in errors and any(guesses.PERIOD.fullmatch(name) for name in survey.frame):
        raise InputError(
            f"{survey.name} has several periods for each area. Keep one, or write a file for TemporalFayHerriot."
        )
    covariates = [name for file in files[1:] for name in _covariates(file, {outcome})]
    if not others and not records:
        covariates = _covariates(files[0], {outcome, *errors})
    most = min(_MOST_COVARIATES, max(len(labels) // _AREAS_PER_COVARIATE, 1))
    terms = " + ".join(map(_term, covariates[:most])) or "1"

    mapped = labels.difference(omitted) if omitted else labels
    return Starter(
        files=files,
        records=records,
        design=design,
        model=_model(survey, outcome, records),
        formula=f"{_term(outcome)} ~ {terms}",
        settings=design.settings if records else _error_settings(survey, errors.get(outcome)),
        has_error=outcome in errors,
        other_outcomes=[name for name in errors if name != outcome],
        omitted=omitted,
        boundaries=guesses.boundaries_for(mapped, key_of(key), maps, paths[0].parent),
    )


def _area_key(survey: Table, others: list[Table], design: DesignSettings, given: str | None) -> list[str]:
    if given is None:
        return design.area or guesses.guess_area(survey, others, design.others)
    names = [given] if given in survey.frame else given.split(",")
    return guesses.whole_key(survey, [guesses.spelled(survey, name) for name in names])


def _input_file(path: Path, table: Table, options: dict[str, Any], key: list[str]) -> InputFile:
    labels = guesses.keys_of(table, key).rename(key_of(key))
    omit = list(dict.fromkeys(map(str, [*larger_areas(labels), *total_labels(labels)])))
    return InputFile(path=path, table=table, options=_applicable(options, path), key=key, omit=omit)


def _covariates(file: InputFile, taken: set[str]) -> list[str]:
    """Return the columns of numbers that are complete, vary, and seem to measure something."""
    return [
        name
        for name, column in file.table.frame.select_dtypes("number").items()
        if name not in (*file.key, *taken)
        and guesses.is_measure(name)
        and column.notna().all()
        and column.nunique() > 1
    ]


def _term(name: str) -> str:
    return name if name.isidentifier() else f"`{name}`"


def _outcome(table: Table, given: str | None, taken: set[str]) -> tuple[str, dict[str, ErrorColumn]]:
    """Return the outcome, and the errors of the columns that have one. Of those, take the most complete."""
    frame = table.frame
    numbers = [name for name in frame.select_dtypes(["number", "bool"]) if name not in taken]
    errors = guesses.error_columns(numbers)
    if given is not None:
        outcome = guesses.spelled(table, given)
        if len(errors) == 1:  # A lone error that bears no estimate's name is the outcome's.
            ((estimate, error),) = errors.items()
            if not guesses.is_named_in(estimate, error.name):
                return outcome, {outcome: error}
        return outcome, errors

    def completeness(name: str) -> float:
        return round((frame[name].notna() & (frame[errors[name].name] > 0)).mean(), 1)

    if errors:
        return max(errors, key=completeness), errors
    texts = [name for name, column in frame.items() if column.dtype.kind == "O" and name not in taken]
    candidates = [*filter(guesses.is_measure, numbers), *(name for name in texts if _is_yes_or_no(table, name))]
    if not candidates:
        raise InputError(f"{table.name} has no column of numbers to estimate. Name one with --outcome.")
    return candidates[0], errors


def _is_yes_or_no(table: Table, name: str) -> bool:
    """Say whether a column reads as an outcome of zeros and ones, with some of each."""
    if table.frame[name].iloc[:_SCREENED_ROWS].nunique() >= _MOST_SPELLINGS:
        return False
    with collected(), suppress(InputError):
        values = table.outcome(name)
        return set(np.unique(values[~np.isnan(values)]).tolist()) == {0, 1}
    return False


def _model(table: Table, outcome: str, records: bool) -> str:
    if not records:
        return "FayHerriot"
    return "AreaProportion" if _is_yes_or_no(table, outcome) else "SmoothedFayHerriot"


def _error_settings(table: Table, error: ErrorColumn | None) -> dict[str, object]:
    """Name the column of sampling errors, a margin's level, and any column of sample sizes."""
    error = error or ErrorColumn(kind="se", name="se")
    settings: dict[str, object] = {error.kind: error.name}
    if error.kind == "moe":
        settings["moe_level"] = 0.95 if re.search(r"(?<!\d)95(?!\d)", error.name) else 0.9
    sizes = [name for name in table.frame.select_dtypes("number") if guesses.SIZE.fullmatch(name)]
    if sizes:
        settings["n"] = sizes[0]
    return settings


def _applicable(options: dict[str, Any], path: Path) -> dict[str, Any]:
    """Keep those of the reading ``options`` that were given, and that this kind of file takes."""
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    text = (".csv", ".t", ".zip")
    suffix_starts = {
        "sheet": (".xl", ".ods"),
        "header": ("",),
        "decimal": text,
        "encoding": (*text, *READERS),
        "delimiter": text,
    }
    return {
        name: value for name, value in options.items() if value is not None and suffix.startswith(suffix_starts[name])
    }
