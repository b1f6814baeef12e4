"""A tiny fit of every kind, and what a saved one must go on answering.

To add a release's fits to `saved/`, run `python -m tests.support.saved_kinds FOLDER` with that release installed. It
writes each fit and its answers to the folder, skipping those already there, and packs them as `kinds_FORMAT.tar.xz`.
Names of kinds after the folder limit it to those.
"""

import json
import sys
import tarfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special

import bayessae as sae
from bayessae.results.storage.saving import FORMAT

AREAS = 10  # The last has no sample.
NEIGHBOURS = pd.DataFrame({"from": range(AREAS - 1), "to": range(1, AREAS)})
FEW_DRAWS = {"draws": 10, "chains": 2}


def areas(seed=1):
    rng = np.random.default_rng(seed)
    area = np.arange(AREAS)
    table = pd.DataFrame({"area": area, "region": np.where(area < 5, "east", "west"), "parent": area // 2})
    table["x"] = 5 + np.sin(area)
    table["x_variance"] = 0.02
    table["people"] = 100 + 10 * area
    table["se"] = rng.uniform(0.5, 1, AREAS)
    table["n"] = np.where(area < AREAS - 1, rng.integers(20, 60, AREAS), 0)
    table["y"] = 20 + table["x"] + rng.normal(0, 1.5, AREAS) + 2 * np.sin(table["parent"] ** 2)
    table["y2"] = table["y"] / 2 + rng.normal(0, 1.5, AREAS)
    table["cases"] = rng.binomial(table["n"], special.expit(table["x"] - 6 + rng.normal(0, 0.7, AREAS)))
    table["share"] = table["cases"] / table["n"]
    table["other"] = rng.binomial(table["n"] - table["cases"], 0.4) / table["n"]
    table["neither"] = (1 - table["share"] - table["other"]).round(12)
    table.loc[AREAS - 1, ["y", "y2", "se", "cases"]] = np.nan
    return table


def years():
    return pd.concat([areas(seed).assign(year=2020 + seed) for seed in range(3)], ignore_index=True)


def units():
    """Return a census of 36 units in each area, and a sample of 12 of them."""
    rng = np.random.default_rng(2)
    area, place = np.repeat(np.arange(AREAS), 36), np.tile(np.arange(36), AREAS)
    census = pd.DataFrame({"area": area, "region": np.where(area < 5, "east", "west")})
    census["age"] = np.where(place % 2, "old", "young")
    census["block"] = np.where(place // 2 % 2, "a", "b")
    census["psu"] = 4 * area + place // 4 % 4
    census["year"] = 2020 + place % 3
    census["x"] = rng.integers(1, 4, len(area)).astype(float)
    census["z"] = census["x"] + rng.normal(size=len(area))
    effects = rng.normal(0, 1, AREAS)[area] + rng.normal(0, 0.7, 4 * AREAS)[census["psu"]]
    linear = census["x"] + (census["age"] == "old") + effects
    sample = census.assign(w=rng.uniform(1, 3, len(area)))
    sample["y"] = 20 + linear + rng.normal(size=len(area))
    sample["income"] = np.exp(sample["y"] / 3)
    sample["works"] = rng.binomial(1, special.expit(linear - 2.5))
    sample["visits"] = rng.poisson(np.exp(linear / 3))
    sample["spending"] = sample["works"] * sample["income"]
    return census, sample[(place < 12) & (area < AREAS - 1)]


CENSUS, SAMPLE = units()
MEANS = CENSUS.groupby(["area", "region"]).agg(x=("x", "mean"), people=("x", "size")).reset_index()
BLOCK_MEANS = CENSUS.groupby(["area", "block"]).agg(x=("x", "mean"), people=("x", "size")).reset_index()
CELLS = CENSUS.groupby(["area", "region", "age", "x"]).size().rename("people").reset_index()


def area_level(model, formula="y ~ x", table=areas, **options):
    return lambda: model(formula, table(), area="area", **options)


def from_means(**options):
    return partial(sae.NestedError, "y ~ x", SAMPLE, area="area", population=MEANS, size="people", **options)


def from_census(formula="y ~ x + age", census=CENSUS, **options):
    return partial(sae.NestedError, formula, SAMPLE, area="area", census=census, **options)


def from_cells(outcome="y", **options):
    return from_census(f"{outcome} ~ x + age", CELLS, count="people", **options)


def imputed():
    census, sample = (table.assign(z=table["z"].mask(table["block"] == "a")) for table in (CENSUS, SAMPLE))
    return sae.NestedError("y ~ x + z", sample, area="area", census=census, missing_covariates="impute")


def linked():
    links = {"block": "block", "correct_link": {"a": 0.95, "b": 0.8}}
    return sae.LinkedNestedError("y ~ x", SAMPLE, area="area", population=BLOCK_MEANS, size="people", **links)


def other_survey():
    rng = np.random.default_rng(3)
    area = np.repeat(np.arange(AREAS), 4)
    surveys = {"s": pd.DataFrame({"area": area, "s": rng.normal(np.cos(area), 0.3)})}
    return sae.MeasurementErrorNestedError(
        "y ~ x + s", SAMPLE, area="area", surveys=surveys, population=MEANS, size="people"
    )


def poverty(**options):
    indicators = ["mean", "headcount", "gini"]
    return partial(sae.PovertyMap, "income ~ x", SAMPLE, area="area", census=CENSUS, indicators=indicators, **options)


def fitted(model, method="hb", **options):
    options = FEW_DRAWS | options if method == "hb" else options
    return lambda: model().fit(method, seed=1, **options)


def benchmarked(fit, mean):
    return lambda: fit().benchmark(mean=mean, by="region", weights=MEANS.set_index("area")["people"])


FAY_HERRIOT = area_level(sae.FayHerriot, se="se", n="n")
NOISY_COVARIATE = {"covariate_variance": {"x": "x_variance"}}
KINDS = {
    "fay_herriot_hb": fitted(FAY_HERRIOT),
    "fay_herriot_reml": fitted(FAY_HERRIOT, "reml"),
    "fay_herriot_log": fitted(area_level(sae.FayHerriot, se="se", transform="log"), "reml"),
    "smoothed": fitted(area_level(sae.SmoothedFayHerriot, se="se", n="n")),
    "proportion": fitted(area_level(sae.AreaProportion, "share ~ x", n="n")),
    "categories": fitted(area_level(sae.AreaProportion, ["share ~ x", "other ~ x"], n="n", rest="neither")),
    "count": fitted(area_level(sae.AreaCount, "cases ~ x", exposure="n")),
    "noisy_covariate": fitted(area_level(sae.MeasurementErrorFayHerriot, se="se", **NOISY_COVARIATE)),
    "spatial": fitted(area_level(sae.SpatialFayHerriot, se="se", neighbours=NEIGHBOURS)),
    "temporal": fitted(area_level(sae.TemporalFayHerriot, table=years, se="se", time="year")),
    "multivariate": fitted(area_level(sae.MultivariateFayHerriot, ["y ~ x", "y2 ~ x"], se=["se", "se"]), "reml"),
    "sub_areas": fitted(area_level(sae.SubAreaFayHerriot, se="se", parent="parent", size="people")),
    "benchmarked": benchmarked(fitted(FAY_HERRIOT), {"east": 25, "west": 26}),
    "units_hb": fitted(from_means()),
    "units_reml": fitted(from_means(), "reml"),
    "units_reblup": fitted(from_means(), "reblup"),
    "units_mquantile": fitted(from_means(), "mquantile"),
    "cells_hb": fitted(from_cells()),
    "cells_reml": fitted(from_cells(), "reml"),
    "cells_weighted": fitted(from_cells(weights="w")),
    "cells_unequal_variances": fitted(from_cells(variance_by="x")),
    "cells_linked": fitted(from_cells(correct_link=0.8), "reml"),
    "cells_benchmarked": benchmarked(fitted(from_cells()), {"east": 22, "west": 23}),
    "clusters": fitted(from_census(cluster="psu")),
    "time": fitted(from_census(time="year")),
    "binomial_hb": fitted(from_cells("works", family="binomial", cluster="psu")),
    "binomial_ml": fitted(from_cells("works", family="binomial"), "ml"),
    "poisson": fitted(from_cells("visits", family="poisson")),
    "zero_inflated": fitted(from_cells("spending", family="zero_inflated")),
    "mixture_hb": fitted(from_means(errors="mixture")),
    "mixture_em": fitted(from_means(errors="mixture"), "em", mse=None),
    "flexible": fitted(from_cells(errors="flexible")),
    "imputed": fitted(imputed),
    "linked_hb": fitted(linked),
    "linked_reml": fitted(linked, "reml"),
    "other_survey_hb": fitted(other_survey),
    "other_survey_reml": fitted(other_survey, "reml"),
    "poverty_hb": fitted(poverty()),
    "poverty_normal": fitted(poverty(errors="normal")),
    "poverty_reml": fitted(poverty(), "reml", replicates=10),
}


def questions(fit):
    """Return calls that each give a table, by name. Only a fit with cells can answer those by age."""
    asked = {
        "estimates": fit.estimates,
        "estimates at 80%": partial(fit.estimates, 0.8),
        "totals": fit.totals,
        "parameters": fit.parameters,
        "shrinkage": fit.shrinkage,
        "checks": fit.check,
        "residuals": fit.residuals,
        "ranks": fit.ranks,
        "all areas": fit.aggregate,
        "by region": partial(fit.aggregate, "region"),
        "by age": partial(fit.aggregate, "age"),
        "by region and age": partial(fit.aggregate, ["region", "age"]),
    }
    return asked | {f"table {name}": partial(fit.table, name) for name in fit._record.table_names}


def as_plain(table):
    """Return the labels of the rows as text, and each column as a list."""
    columns = {str(name): column.tolist() for name, column in table.items()}
    return {"rows": [str(label) for label in table.index], "columns": columns}


def draws_of(fit):
    """Return the shape and the sum of each variable of the draws, by group and name."""
    found = {}
    for group in ("posterior", "posterior_predictive", "log_likelihood") if fit.method == "hb" else ():
        for name, values in fit.idata[group].data_vars.items():
            found[f"{group}/{name}"] = {"sizes": dict(values.sizes), "sum": float(values.sum())}
    return found


def answers(fit):
    tables = {}
    for name, ask in questions(fit).items():
        try:
            tables[name] = as_plain(ask())
        except sae.InputError:
            continue  # This kind of fit has no such table.
    return {"tables": tables, "draws": draws_of(fit), "warnings": list(fit.warnings)}


def main(folder, names):
    warnings.simplefilter("ignore", sae.FitWarning)  # So few draws are always doubtful.
    folder.mkdir(exist_ok=True)
    for name in names:
        path = folder / f"{name}.nc"
        if not path.exists():
            KINDS[name]().save(path)
        path.with_suffix(".json").write_text(json.dumps(answers(sae.load(path))))
    with tarfile.open(folder / f"kinds_{FORMAT}.tar.xz", "w:xz") as archive:
        for file in (f"{name}.{suffix}" for name in names for suffix in ("json", "nc")):
            member = tarfile.TarInfo(file)  # It has no owner and no date.
            member.size = (folder / file).stat().st_size
            with (folder / file).open("rb") as content:
                archive.addfile(member, content)


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2:] or list(KINDS))
