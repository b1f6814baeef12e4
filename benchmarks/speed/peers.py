"""The same jobs in this package and in its peers. Each contender takes its tables and returns the work to time."""

import subprocess
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import bayessae as sae

X = ["x1", "x2", "x3", "x4"]
FORMULA = f"y ~ {' + '.join(X)}"


def area_table(areas):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(areas, 4)), columns=X)
    variance = rng.uniform(0.3, 2, areas)
    return (table.assign(y=rng.normal(table.sum(axis=1), np.sqrt(1 + variance)), d=variance, area=range(areas)),)


def unit_tables(units, areas=None):
    rng, areas = np.random.default_rng(0), areas or units // 100
    sample, area = pd.DataFrame(rng.normal(size=(units, 4)), columns=X), rng.integers(areas, size=units)
    sample = sample.assign(y=sample.sum(axis=1) + rng.normal(0, 0.5, areas)[area] + rng.normal(size=units), area=area)
    return sample, sample.groupby("area")[X].mean().assign(size=100 * units // areas).reset_index()


def census_tables(rows):
    from benchmarks.unit.poverty import households

    rng = np.random.default_rng(0)
    census = households(rng, np.sort(rng.integers(100, size=rows)), rng.normal(0, 0.15, 100))
    return census.sample(10_000, random_state=rng), census.drop(columns="y")


def fay_herriot(method, table):
    return lambda: sae.FayHerriot(FORMULA, table, area="area", variance="d").fit(method).estimates()


def nested_error(method, sample, population, **options):
    tables = {"area": "area", "population": population, "size": "size"}
    return lambda: sae.NestedError(FORMULA, sample, **tables).fit(method, **options).estimates()


def poverty_map(method, sample, census, **model):
    options = {"mse": None} if method == "reml" else {"draws": 50}
    tables = {"area": "area", "census": census, "line": 14, "indicators": ["headcount", "gap"]}
    return lambda: sae.PovertyMap(FORMULA, sample, **tables, **model).fit(method, **options).estimates()


def svy_sae(job, *tables):
    import polars as pl
    from svy_sae.models import AreaLevel, UnitLevel

    first, *rest = map(pl.from_pandas, tables)
    if job == "area":
        return lambda: AreaLevel(first).fh(y="y", x=X, variance="d", area="area", method="reml").prediction
    if job == "unit":
        return lambda: UnitLevel(first).eblup("y", X, "area", rest[0], "size").prediction
    options = {"transformation": "log", "threshold": 14.0, "n_mc": 200, "n_reps": job, "rstate": 1}
    return lambda: UnitLevel(first).ebp("y", x=X, area="area", pop_data=rest[0], **options).prediction


def samplics(table, population=None):
    warnings.simplefilter("ignore")
    from samplics.sae import EblupAreaModel, EblupUnitModel

    def areas():
        model = EblupAreaModel()
        model.fit(table["y"], table[X], table["area"], np.sqrt(table["d"]), re_std_start=1.0)
        model.predict(table[X], table["area"])

    def units():
        model = EblupUnitModel()
        model.fit(table["y"], table[X], table["area"])
        model.predict(population[X], population["area"], population["size"])

    return areas if population is None else units


def mixedlm(sample, _):
    from statsmodels.formula.api import mixedlm

    return lambda: mixedlm(FORMULA, sample, groups="area").fit().random_effects


_LME4 = """
data <- read.csv("sample.csv")
fit <- function() ranef(lme4::lmer(y ~ x1 + x2 + x3 + x4 + (1 | area), data))
cold <- system.time({ suppressMessages(library(lme4)); fit() })[3]
peak <- function() as.numeric(gsub("[^0-9]", "", grep("VmHWM", readLines("/proc/self/status"), value = TRUE))) / 1000
cat(cold, system.time(fit())[3], peak())
"""


def lme4(sample, _):
    """Return R's own timings, which leave out starting it and reading the table."""
    with tempfile.TemporaryDirectory() as folder:
        sample.to_csv(Path(folder, "sample.csv"), index=False)
        Path(folder, "fit.R").write_text(_LME4)
        printed = subprocess.run(["Rscript", "fit.R"], cwd=folder, capture_output=True, text=True, check=True).stdout
    return dict(zip(("cold", "warm", "peak MB"), map(float, printed.split()), strict=True))
