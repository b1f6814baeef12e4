"""An analysis file, read and checked: no key is unknown."""

import tomllib
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import bayessae as sae
from bayessae.data.files.decoding import read_text
from bayessae.data.restricted import refuse_code
from bayessae.data.tokens import quoted
from bayessae.errors import InputError, choose, listing, suggestion, whole_number
from bayessae.model import Model, keywords_of, public_models

FORMATS = {"html": "report.html", "xlsx": "estimates.xlsx", "csv": "estimates.csv", "netcdf": "{method}.nc"}
_SHARED = ("data", "sample", "population", "census", "audit", "surveys", "area")  # by all models that are validated
_MOST_BYTES = 5_000_000
_MOST_DEPTH = 10  # of lists and tables within one another
_SECTIONS = ("seed", "model", "direct", "fit", "benchmark", "validate", "report", "output")


@dataclass(frozen=True)
class Analysis:
    """Paths in the settings are relative to the folder of ``path``. ``fits`` maps each method to its options."""

    path: Path
    model: type[Model]
    arguments: dict[str, Any]
    outcomes: list[str]
    direct: dict[str, Any] | None
    fits: dict[str, dict[str, Any]]
    seed: int
    benchmark: dict[str, Any] | None
    validate: dict[str, Any] | None
    report: dict[str, Any]
    folder: Path
    formats: list[str]


def checked(section: Any, where: str, known: Iterable[str] | None, required: Iterable[str] = ()) -> dict[str, Any]:
    """Return a copy of a table that has the ``required`` keys, and none but the ``known`` ones, if those are given."""
    if not isinstance(section, dict):
        raise InputError(f"{where} must be a table of keys, not {section!r}.")
    table = dict(section)
    known = list(table if known is None else known)
    for key in table:
        if key not in known:
            advice = suggestion(key, known) or f" It takes {listing(known, 25)}."
            raise InputError(f"{where} has the unknown key {key!r}.{advice}")
    lacking = [key for key in required if key not in table]
    if lacking:
        raise InputError(f"{where} needs {listing(map(repr, lacking))}.")
    return table


def _words(value: Any, name: str) -> list[str]:
    """Take one word, or a list of different ones."""
    words = [value] if isinstance(value, str) else value
    are_words = isinstance(words, list) and all(isinstance(word, str) for word in words)
    if not are_words or not words or len(set(words)) < len(words):
        raise InputError(f'{name} must be a list of different words in quotes, such as ["a", "b"], not {value!r}.')
    return words


def _parts(value: Any) -> Iterable[Any]:
    """Return what a table or a list holds."""
    if isinstance(value, dict):
        return value.values()
    return value if isinstance(value, list) else ()


def _refuse_nested(value: Any, depth: int = 0) -> None:
    if depth > _MOST_DEPTH:
        raise RecursionError
    for part in _parts(value):
        _refuse_nested(part, depth + 1)


def _refuse_code_in_formulas(content: dict[str, Any], outcomes: list[str]) -> None:
    """Hold the formulas of the model and its rivals to the grammar, for each outcome, before any table is read."""
    validate = content.get("validate")
    others = validate.get("others") if isinstance(validate, dict) else None
    models = [content["model"], *(others.values() if isinstance(others, dict) else ())]
    placeholders: list[str | None] = [*outcomes] or [None]
    for arguments in (model for model in models if isinstance(model, dict)):
        formulas = {key: value for key, value in arguments.items() if key.endswith("formula")}
        for outcome in placeholders:
            for formula in _texts(for_outcome(formulas, outcome)):
                refuse_code(formula)


def _texts(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    for part in _parts(value):
        yield from _texts(part)


def _parsed(path: Path) -> dict[str, Any]:
    """Parse a file as TOML, within the limits on its size and its depth."""
    if not path.is_file():
        raise InputError(f"There is no file {str(path)!r}. 'bayessae init DATA' writes a starter.")
    if path.stat().st_size > _MOST_BYTES:
        raise InputError(f"{path.name} is over {_MOST_BYTES // 10**6} MB. Is it a table, and not an analysis file?")
    try:
        content = tomllib.loads(read_text(path))
        _refuse_nested(content)
    except RecursionError:
        raise InputError(f"{path.name} has lists or tables nested deeper than any setting is.") from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path.name} is not valid TOML: {error}. Write paths with / in place of \\.") from None
    return content


def read_analysis(path: Path) -> Analysis:
    """Check every section's keys against the keywords of the function that it stands for. No table is read yet."""
    content = checked(_parsed(path), path.name, _SECTIONS, required=["model"])
    section = checked(content["model"], "[model]", known=None, required=["type"])
    models = public_models()
    model = models[choose("type", section["type"], models)]
    known = keywords_of(model)
    direct = content.get("direct")
    required = [name for name, needed in known.items() if needed]
    if direct is not None:  # The direct estimates give the rest.
        required = [name for name in required if name in ("formula", "area")]
    arguments = checked(section, "[model]", ["type", "outcomes", *known], required)
    del arguments["type"]
    outcomes = _words(arguments.pop("outcomes"), "outcomes") if "outcomes" in arguments else []
    if bool(outcomes) != ("{outcome}" in str(arguments["formula"])):
        raise InputError('outcomes goes with a formula that has the placeholder, such as "{outcome} ~ x".')
    _refuse_code_in_formulas(content, outcomes)
    if direct is not None:
        direct = _direct(direct, model, arguments)

    fits = _fits(content.get("fit", {}), model)
    output = checked(content.get("output", {}), "[output]", ("folder", "formats"))
    formats = _words(output.get("formats", ["html", "xlsx", "csv"]), "formats")
    benchmark = None
    if "benchmark" in content:
        benchmark = checked(content["benchmark"], "[benchmark]", keywords_of(sae.Fit.benchmark))
    report_keys = [key for key in keywords_of(sae.Fit.report) if key not in ("path", "compare", "validation")]
    return Analysis(
        path=path,
        model=model,
        arguments=arguments,
        outcomes=outcomes,
        direct=direct,
        fits=fits,
        seed=whole_number("seed", content.get("seed", 0), 0),
        benchmark=benchmark,
        validate=_validation(content.get("validate"), [name for name in known if name not in _SHARED]),
        report=checked(content.get("report", {}), "[report]", report_keys),
        folder=path.parent / str(output.get("folder", f"{path.stem}-output")),
        formats=[choose("format", name, FORMATS) for name in formats],
    )


def _direct(section: Any, model: type[Model], arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Check [direct], which serves an area-level model of one mean or share in one period."""
    known = keywords_of(model)
    if "data" not in known or "exposure" in known or "time" in arguments or isinstance(arguments["formula"], list):
        raise InputError(f"[direct] makes one estimate per area, which this {model.__name__} does not take.")
    keys = [key for key in keywords_of(sae.direct) if key not in ("y", "area")]
    section = checked(section, "[direct]", [*keys, "covariates"], required=["data"])
    if "covariates" in section:
        section["covariates"] = _words(section["covariates"], "covariates")
    return section


def _fits(section: Any, model: type[Model]) -> dict[str, dict[str, Any]]:
    """Return each method's options. A file cannot give ``extra``, which is a function."""
    section = checked(section, "[fit]", ["methods", *model._all_methods])
    methods = [choose("method", name, model._all_methods) for name in _words(section.pop("methods", "hb"), "methods")]
    for name in section:
        if name not in methods:
            raise InputError(
                f"[fit.{name}] has options, but {name!r} is not among the methods. Add it, or remove them."
            )
    fits = {}
    for name in methods:
        options = [option for option in model._options_of(name) if option != "extra"]
        fits[name] = checked(section.get(name, {}), f"[fit.{name}]", options)
    return fits


def _validation(section: Any, arguments: list[str]) -> dict[str, Any] | None:
    """Each of the ``others`` is a rival model: the arguments in which it differs, and those it is ``without``."""
    if section is None:
        return None
    section = checked(section, "[validate]", ("repeats", "others"))
    others = checked(section.setdefault("others", {}), "[validate.others]", known=None)
    for name, changes in others.items():
        without = checked(changes, f"[validate.others.{name}]", [*arguments, "without"]).get("without")
        if without is not None:
            for argument in _words(without, "without"):
                choose("without", argument, arguments)
    return section


def for_outcome(value: Any, outcome: str | None, in_formula: bool = False) -> Any:
    """Fill in the placeholder {outcome} throughout some settings. In a formula it is one column's name."""
    if isinstance(value, Mapping):
        return {key: for_outcome(part, outcome, in_formula or key.endswith("formula")) for key, part in value.items()}
    if isinstance(value, list):
        return [for_outcome(part, outcome, in_formula) for part in value]
    if isinstance(value, str) and outcome is not None:
        return value.replace("{outcome}", quoted(outcome) if in_formula else outcome)
    return value
