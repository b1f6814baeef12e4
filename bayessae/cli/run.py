"""``bayessae run``: from an analysis file to its outputs."""

import re
import sys
import tempfile
import threading
from collections.abc import Mapping
from itertools import chain, combinations
from pathlib import Path
from typing import Any

import pandas as pd

import bayessae as sae
from bayessae.cli.settings import FORMATS, Analysis, checked, for_outcome, read_analysis
from bayessae.cli.tables import Tables
from bayessae.data import attributes
from bayessae.data.formula import split
from bayessae.data.remarks import attach, remarks_on
from bayessae.data.restricted import without_code
from bayessae.data.table import Table, parts_of
from bayessae.design.several import column_name, covariance_name
from bayessae.effects.from_formula import TERMS
from bayessae.effects.terms import split_terms
from bayessae.errors import InputError, collected, listing, naming, warn
from bayessae.interrupts import raise_if_interrupted
from bayessae.model import Model, keywords_of
from bayessae.numerics.dask_tasks import each
from bayessae.report.contents import Limits
from bayessae.report.validation import verdict
from bayessae.writing import prepare_folders, refuse_inputs, replacing

_TABLES = ("data", "sample", "population", "census", "audit", "neighbours")
_STATISTICS = ("se", "variance", "n", "df", "deff")  # the columns of `direct`, beside the estimate
_LEAST_DF_FOR_COVARIANCES = 15  # In benchmarks.area.same_survey, intervals cover 88% on 5, and 94% on 19.
_WRITING = threading.Lock()  # A worker may run outcomes in threads, and pyplot serves one at a time.


def say(message: str) -> None:
    """Announce the next step, unless the user has asked to stop."""
    raise_if_interrupted()
    print(message, file=sys.stderr, flush=True)


def run(path: Path, folder: Path | None) -> None:
    """Read every table, fit each outcome, and then replace all the outputs together."""
    analysis = read_analysis(path)
    folder = folder or analysis.folder
    tables = Tables(path.parent, analysis.arguments["area"])
    outcomes: list[Any] = [*analysis.outcomes] or [None]
    places = ["" if name is None else re.sub(r"[^\w-]+", "_", name) for name in outcomes]
    if len({place.casefold() for place in places}) < len(places):
        raise InputError("Two outcomes would share a folder, since their names differ only in case or in symbols.")
    Limits.read(analysis.report.get("cv_limits"), analysis.report.get("se_limits"))
    jobs = [(analysis, outcome, _arguments(analysis, tables, outcome)) for outcome in outcomes]
    for note in tables.notes:
        say(note)
    if "boundaries" in analysis.report:
        analysis.report["boundaries"] = tables.boundaries(analysis.report["boundaries"])
    names = dict.fromkeys(FORMATS[kind].format(method=method) for kind in analysis.formats for method in analysis.fits)
    targets = [folder / place / name for place in places for name in names]
    refuse_inputs(targets, [path, *tables.paths])
    prepare_folders(targets)
    results = iter(each(_run_outcome, jobs, local=len(jobs) == 1))
    first = next(results)  # Until there is something to write, a process that is killed leaves nothing behind.
    with replacing(*targets) as scratches:
        staged = dict(zip(targets, scratches, strict=True))
        for place, (files, lines) in zip(places, chain([first], results), strict=True):
            for name, content in files.items():
                staged[folder / place / name].write_bytes(content)
            print("\n".join(lines), flush=True)
    print("\n".join(f"Wrote {target}" for target in sorted(targets)))


def _arguments(analysis: Analysis, tables: Tables, outcome: str | None) -> dict[str, Any]:
    """Return the model's arguments, with its tables read and any direct estimates made."""
    arguments = for_outcome(analysis.arguments, outcome)
    first = None
    if analysis.direct is not None:
        design = for_outcome(analysis.direct, outcome)
        regression, _ = split_terms(arguments["formula"], TERMS)
        estimated, _ = split(regression)
        covariates = design.pop("covariates", [])
        first = _direct_estimates(design, estimated, covariates, tables)
        if covariates:
            arguments |= _errors_of_covariates(arguments, estimated, covariates)
        known = keywords_of(analysis.model)
        filled = {name: name for name in ("se", "n", "df", "deff") if name in known}
        if "deff" in arguments:  # The degrees of freedom are those of the estimated design effects.
            filled.pop("df", None)
        arguments = {"data": [], **filled, **arguments}
    for name in arguments.keys() & _TABLES:
        if name == "census" and analysis.model.__name__ == "PovertyMap" and isinstance(arguments[name], str):
            arguments[name] = tables.path(arguments[name]).resolve()  # It is streamed.
        elif name == "neighbours":
            arguments[name] = tables.neighbours(arguments[name])
        else:
            arguments[name] = tables.frame(arguments[name], name, first if name == "data" else None)
    if isinstance(arguments.get("surveys"), Mapping):
        arguments["surveys"] = {name: tables.frame(entry, "surveys") for name, entry in arguments["surveys"].items()}
    return arguments


def _errors_of_covariates(arguments: dict[str, Any], outcome: str, covariates: list[str]) -> dict[str, Any]:
    """Add the errors of the ``covariates`` that [direct] estimates to those that [model] gives for others."""
    for argument in ("covariate_variance", "covariate_se", "covariate_moe"):
        for name in checked(arguments.get(argument, {}), argument, known=None):
            if name in covariates:
                raise InputError(f"[direct] estimates the error of {name!r}. Leave it out of {argument} in [model].")
    se = arguments.get("covariate_se", {}) | {name: column_name(name, "se") for name in covariates}

    given = checked(arguments.get("covariance", {}), "covariance", known=None)
    covariance = {first: checked(columns, f"covariance.{first}", known=None) for first, columns in given.items()}
    for first, second in combinations([outcome, *covariates], 2):
        if second in covariance.get(first, {}) or first in covariance.get(second, {}):
            raise InputError(
                f"[direct] estimates the covariance of {first!r} and {second!r}. Leave it out of covariance in [model]."
            )
        covariance.setdefault(first, {})[second] = covariance_name(first, second)
    return {"covariate_se": se, "covariance": covariance}


def _direct_estimates(design: dict[str, Any], outcome: str, covariates: list[str], tables: Tables) -> Table:
    """Estimate the outcome and any covariates from the records of [direct]. Their sources and labels travel along."""
    records = tables.frame(design.pop("data"), "[direct] data")
    with collected() as warnings:
        if covariates:
            direct = _with_covariates(records, outcome, covariates, tables.area, design)
        else:
            direct = sae.direct(records, outcome, area=tables.area, **design).rename(columns={"estimate": outcome})
    warn(*warnings)
    direct = direct.reset_index()
    attributes.set_sources(direct, attributes.sources(records))
    attributes.set_notes(direct, [*attributes.notes(direct), *(text.rstrip(".") for text in warnings)])
    labelled = [name for name in parts_of(tables.area) if records[name].dtype == "category"]
    direct = direct.astype({name: records[name].dtype for name in labelled})
    attach(direct, {name: remarks_on(records, name) for name in labelled})
    return Table(direct, "the direct estimates")


def _with_covariates(
    records: pd.DataFrame, outcome: str, covariates: list[str], area: str, design: dict[str, Any]
) -> pd.DataFrame:
    """Estimate the outcome and ``covariates`` together. The outcome's columns keep the names that they have alone."""
    for name in covariates:
        if name == outcome or name in _STATISTICS:
            raise InputError(
                f"[direct] covariates has {name!r}, which names the outcome or one of its columns, "
                f"{listing(_STATISTICS)}. Leave it out, or rename it in the records."
            )
    direct = sae.direct(records, [outcome, *covariates], area=area, **design)
    for name in covariates:
        lacks_error = direct[name].notna() & direct[column_name(name, "se")].isna()
        if lacks_error.any():
            areas = naming("area", direct.index[lacks_error])
            warn(f"The covariate {name!r} has no standard error in {areas}, so it counts as missing there.")
            direct[name] = direct[name].mask(lacks_error)
    df = direct[column_name(outcome, "df")]
    typical_df = df[df > 0].median()
    if typical_df < _LEAST_DF_FOR_COVARIANCES:
        warn(
            f"A typical area's variances and covariances rest on {typical_df:g} degrees of freedom. The model takes "
            "them as known, so its intervals will be too narrow. Pool them over the areas and name those columns in "
            "[model], or leave out the covariates and use SmoothedFayHerriot."
        )
    return direct.rename(columns={column_name(outcome, statistic): statistic for statistic in _STATISTICS})


def _figures(settings: dict[str, Any], analysis: Analysis, outcome: str | None) -> dict[str, Any]:
    """With several outcomes, the published figures are given by outcome."""
    if not outcome:
        return settings
    for name in settings.keys() & {"mean", "total", "se"}:
        if not isinstance(settings[name], Mapping) or set(settings[name]) != set(analysis.outcomes):
            raise InputError(
                f"With outcomes, [benchmark] {name} needs one entry for each, as in {{ {outcome} = 12.5 }}."
            )
        settings[name] = settings[name][outcome]
    return settings


def _run_outcome(
    analysis: Analysis, outcome: str | None, arguments: dict[str, Any]
) -> tuple[dict[str, bytes], list[str]]:
    """Return the contents of one outcome's files, and the lines to print. This may run on another machine."""
    import matplotlib

    matplotlib.use("agg")
    fits = []
    prefix = f"{outcome}: " if outcome else ""
    with without_code(), collected() as warnings:
        model = analysis.model(**arguments)
        for method, options in analysis.fits.items():
            say(f"{prefix}Fitting {method}")
            fit = model.fit(method, seed=analysis.seed, **for_outcome(options, outcome))
            if analysis.benchmark is not None:
                fit = fit.benchmark(**_figures(for_outcome(analysis.benchmark, outcome), analysis, outcome))
            fits.append(fit)
        report = for_outcome(analysis.report, outcome)
        if analysis.validate is not None:
            say(f"{prefix}Validating")
            report["validation"] = _validated(analysis, model, arguments, for_outcome(analysis.validate, outcome))
        say(f"{prefix}Checking and writing")
        files = _files(fits, analysis.formats, report)
    lines = [f"{prefix}Warning: {text}" for text in warnings]
    if "validation" in report:
        lines.append(prefix + verdict(report["validation"]))
    for fit in fits:
        checks = fit.check(brown=True)
        failed = checks.index[~checks["passed"]]
        result = f"FAILED checks: {', '.join(failed)}" if len(failed) else "all checks passed"
        lines.append(f"{prefix}{fit._estimation.title}, {fit._areas}: {result}")
    return files, lines


def _validated(analysis: Analysis, model: Model, arguments: dict[str, Any], settings: dict[str, Any]) -> Any:
    """Score the model beside its rivals, each of which changes some of its arguments."""
    models = [model]
    names = ["model", *settings["others"]]
    for changes in settings["others"].values():
        if "neighbours" in changes:
            changes["neighbours"] = Tables(analysis.path.parent, arguments["area"]).neighbours(changes["neighbours"])
        without = changes.pop("without", [])
        if isinstance(without, str):
            without = [without]
        kept = {name: value for name, value in arguments.items() if name not in without}
        models.append(analysis.model(**kept | changes))
    return sae.validate(
        *models, methods=list(analysis.fits), names=names, repeats=settings.get("repeats"), seed=analysis.seed
    )


def _files(fits: list[sae.Fit], formats: list[str], report: dict[str, Any]) -> dict[str, bytes]:
    """Write each format in a scratch folder, and return the files' contents by name."""
    with _WRITING, tempfile.TemporaryDirectory() as scratch:
        for kind in formats:
            if kind == "netcdf":
                for fit in fits:
                    fit.save(Path(scratch, FORMATS[kind].format(method=fit.method)))
            else:
                options = {k: v for k, v in report.items() if kind == "html" or k not in ("boundaries", "key")}
                fits[0].report(Path(scratch, FORMATS[kind]), compare=fits[1:], **options)
        return {file.name: file.read_bytes() for file in Path(scratch).iterdir()}
