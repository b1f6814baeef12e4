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


def checked(section: Any, where: str, known: Iterable[str], required: Iterable[str] = ()) -> dict[str, Any]:
    if not isinstance(section, dict):
        raise InputError(f"{where} must be a table of keys, not {section!r}.")
    known = list(known)
    for key in section:
        if key not in known:
            raise InputError(
                f"{where} has the unknown key {key!r}.{suggestion(key, known) or f' It takes {listing(known, 25)}.'}"
            )
    if lacking := [key for key in required if key not in section]:
        raise InputError(f"{where} needs {listing(map(repr, lacking))}.")
    return dict(section)


def _words(value: Any, name: str) -> list[str]:
    values = [value] if isinstance(value, str) else value
    if (
        not isinstance(values, list)
        or not all(isinstance(v, str) for v in values)
        or len(set(values)) < max(len(values), 1)
    ):
        raise InputError(f'{name} must be a list of different words in quotes, such as ["a", "b"], not {value!r}.')
    return values


def _parts(value: Any) -> Iterable[Any]:
    """Return what a table or a list holds."""
    if isinstance(value, dict):
        return value.values()
    return value if isinstance(value, list) else ()


def _refuse_nested(value: Any, depth: int = 0) -> None:
    if depth > 10:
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


def read_analysis(path: Path) -> Analysis:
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
    content = checked(
        content, path.name, ("seed", "model", "direct", "fit", "benchmark", "validate", "report", "output"), ["model"]
    )
    models = public_models()
    section = checked(
        content["model"], "[model]", content["model"] if isinstance(content["model"], dict) else (), ["type"]
    )
    model = models[choose("type", section["type"], models)]
    known = keywords_of(model)
    direct = content.get("direct")
    required = [name for name, needed in known.items() if needed and (direct is None or name in ("formula", "area"))]
    arguments = checked(section, "[model]", ["type", "outcomes", *known], required)
    del arguments["type"]
    outcomes = _words(arguments.pop("outcomes"), "outcomes") if "outcomes" in arguments else []
    if bool(outcomes) != ("{outcome}" in str(arguments["formula"])):
        raise InputError('outcomes goes with a formula that has the placeholder, such as "{outcome} ~ x".')
    _refuse_code_in_formulas(content, outcomes)
    if direct is not None:
        if "data" not in known or "exposure" in known or "time" in arguments or isinstance(arguments["formula"], list):
            raise InputError(f"[direct] makes one estimate per area, which this {model.__name__} does not take.")
        direct = checked(direct, "[direct]", [k for k in keywords_of(sae.direct) if k not in ("y", "area")], ["data"])

    fit = checked(content.get("fit", {}), "[fit]", ["methods", *model._all_methods])
    methods = [choose("method", name, model._all_methods) for name in _words(fit.pop("methods", "hb"), "methods")]
    if idle := [name for name in fit if name not in methods]:
        raise InputError(
            f"[fit.{idle[0]}] has options, but {idle[0]!r} is not among the methods. Add it, or remove them."
        )
    output = checked(content.get("output", {}), "[output]", ("folder", "formats"))
    report = [key for key in keywords_of(sae.Fit.report) if key not in ("path", "compare", "validation")]
    return Analysis(
        path=path,
        model=model,
        arguments=arguments,
        outcomes=outcomes,
        direct=direct,
        fits={
            name: checked(fit.get(name, {}), f"[fit.{name}]", [k for k in model._options_of(name) if k != "extra"])
            for name in methods
        },
        seed=whole_number("seed", content.get("seed", 0), 0),
        benchmark=checked(content["benchmark"], "[benchmark]", keywords_of(sae.Fit.benchmark))
        if "benchmark" in content
        else None,
        validate=_validation(content.get("validate"), [name for name in known if name not in _SHARED]),
        report=checked(content.get("report", {}), "[report]", report),
        folder=path.parent / str(output.get("folder", f"{path.stem}-output")),
        formats=[
            choose("format", name, FORMATS)
            for name in _words(output.get("formats", ["html", "xlsx", "csv"]), "formats")
        ],
    )


def _validation(section: Any, arguments: list[str]) -> dict[str, Any] | None:
    """Each of the ``others`` is a rival model: the arguments in which it differs, and those it is ``without``."""
    if section is None:
        return None
    section = checked(section, "[validate]", ("repeats", "others"))
    others = section.setdefault("others", {})
    for name, changes in checked(others, "[validate.others]", others if isinstance(others, dict) else ()).items():
        without = checked(changes, f"[validate.others.{name}]", [*arguments, "without"]).get("without")
        for argument in () if without is None else _words(without, "without"):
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
