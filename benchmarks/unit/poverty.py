"""Coverage of poverty maps, and their cost on large censuses."""

import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import bayessae as sae
from benchmarks.harness import alone, errors, main, repeat, scores, with_intervals
from tests.support import real_populations

FORMULA = "y ~ x1 + x2 + x3 + x4"


def households(rng, area, effects):
    census = pd.DataFrame({"area": area, "x1": rng.normal(size=len(area)), "x2": rng.uniform(size=len(area))})
    census["x3"], census["x4"] = 1.0 * (rng.random(len(area)) < 0.3), 1.0 * (rng.random(len(area)) < 0.6)
    return census.assign(y=np.exp(rng.normal(3 + census.iloc[:, 1:] @ [0.3, 0.2, -0.2, 0.1] + effects[area], 0.5)))


def _gini(y):
    y = np.sort(y)
    return y @ (2 * np.arange(len(y)) + 1 - len(y)) / (len(y) * y.sum())


def _coverage(rng):
    census = households(rng, np.repeat(np.arange(40), 250), rng.normal(0, 0.15, 40))
    sample, y = census[census.groupby("area").cumcount() < 5 + census["area"]], census["y"]
    truths = {"headcount": y < 14, "gap": np.maximum(1 - y / 14, 0), "mean": y}
    truths = {name: values.groupby(census["area"]).mean() for name, values in truths.items()}
    truths |= {"gini": y.groupby(census["area"]).agg(_gini), "median": y.groupby(census["area"]).median()}
    options = {"formula": FORMULA, "sample": sample, "area": "area", "census": census, "line": 14, "errors": "normal"}
    fits = {"hb": sae.PovertyMap(**options, indicators=list(truths)).fit(seed=1)}
    fits["ebp"] = sae.PovertyMap(**options).fit("reml", seed=1, replicates=50)
    fits["box-cox hb"] = sae.PovertyMap(**options, transform="box_cox").fit(seed=1)
    tables = ((name, *part) for name, fit in fits.items() for part in fit.estimates().groupby("indicator"))
    return {f"{name} {key}": errors(table.droplevel(1), truths[key]) for name, key, table in tables}


def coverage(replicates=100):
    """40 areas of 250 households with log-normal welfare, and samples of 5 to 44."""
    return scores(repeat(_coverage, replicates)).drop(columns="mse")


def _schools(rng, population, truth):
    options = {"area": "cname", "census": population, "line": 600, "indicators": ["headcount"], "transform": "none"}
    model = sae.PovertyMap(
        "api00 ~ meals + ell + stype", population.sample(400, random_state=rng), errors="normal", **options
    )
    tables = {"hb": model.fit(seed=1), "ebp": model.fit("reml", seed=1, replicates=50)}
    tables = {name: fit.estimates().droplevel(1).query("sampled") for name, fit in tables.items()}
    tables["direct"] = with_intervals(tables["hb"].eval("estimate = direct").eval("se = direct_se"))
    return {name: errors(table, truth[table.index]) for name, table in tables.items()}


def schools(replicates=100):
    """The share of schools that score under 600, in the sampled counties, from simple random samples of 400."""
    population = sae.datasets.load("schools_population")
    truth = (population["api00"] < 600).groupby(population["cname"]).mean()
    return scores(repeat(_schools, replicates, population, truth)).eval("rmse = mse ** 0.5")


def _from_folder(folder, sample):
    start = time.perf_counter()
    options = {"line": 14, "indicators": ["headcount", "gap"], "errors": "normal"}
    sae.PovertyMap(FORMULA, sample, area="area", census=folder, **options).fit(seed=1).estimates()
    return {"seconds": time.perf_counter() - start}


def streaming():
    """HB with normal errors from a folder of Parquet files, with 500 areas and 10,000 sampled households."""
    rng, rows = np.random.default_rng(0), {}
    effects, sample = rng.normal(0, 0.15, 500), None
    with tempfile.TemporaryDirectory() as folder:
        for part in range(1, 11):
            census = households(rng, rng.integers(500, size=2_500_000), effects)
            census.drop(columns="y").to_parquet(Path(folder, f"{part}.parquet"))
            sample = census.head(10_000).copy() if part == 1 else sample
            if part in (1, 5, 10):
                rows[part * len(census)] = alone(_from_folder, folder, sample)
    return pd.DataFrame(rows).T


class MapCase(NamedTuple):
    """A default poverty map of a simple random sample of a real population."""

    population: Callable[[], pd.DataFrame]
    sampled: int
    formula: str
    area: str
    line: float
    transform: str = "log"


def _chile():
    return real_populations.real("casen2020_households.csv.gz").query("income > 0")


_SCORES = "api00 ~ meals + ell + stype"
_EARNINGS = "weekly_income ~ educ + exper"
_PRICES = "price ~ log(sqft_living) + grade + view + yr_built"
_INCOMES = "income ~ urban + size + children + employed + oldest"
DEFAULT_MAPS = {
    "California schools": MapCase(real_populations.schools, 400, _SCORES, "cname", line=600, transform="none"),
    "US earnings": MapCase(real_populations.earnings, 2000, _EARNINGS, "state", line=400),
    "King County, small": MapCase(real_populations.king_county, 2000, _PRICES, "zipcode", line=300_000),
    "Chilean households": MapCase(_chile, 5000, _INCOMES, "commune", line=150_000),
    "King County, large": MapCase(real_populations.king_county, 17_000, _PRICES, "zipcode", line=300_000),
}


def _default_map_seconds(case, seed):
    census = case.population()
    sample = census.sample(case.sampled, random_state=1)
    start = time.process_time()
    model = sae.PovertyMap(
        case.formula, sample, area=case.area, census=census, line=case.line, transform=case.transform
    )
    model.fit(seed=seed).estimates()
    return time.process_time() - start


def default_times(replicates=3):
    """CPU seconds of the default map, with seeds 1, 2 and so on. Chile needs the outside data of the tests."""
    rows = {}
    for name, case in DEFAULT_MAPS.items():
        seconds = [_default_map_seconds(case, seed) for seed in range(1, replicates + 1)]
        rows[name] = {"sampled": case.sampled, "least seconds": min(seconds), "most seconds": max(seconds)}
    return pd.DataFrame(rows).T


if __name__ == "__main__":
    main(coverage=coverage, schools=schools, streaming=streaming, default_times=default_times)
