"""One entry per model for the contract test.

Every case uses the same column names: the key `area`, the outcome `y`, a covariate `x` and a category `g`. The last of
the areas has no sample.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy import special

import bayessae as sae

AREAS = 30
FORMULA = "y ~ x + g"

# The power of the outcome's unit, or of the covariate's, in each column that has one.
UNITS = {"y": {"y": 1, "se": 1}, "x": {"x": 1, "x_variance": 2}}


@dataclass(frozen=True)
class Case:
    model: type
    tables: Callable[[], dict[str, pd.DataFrame]]  # by argument name; the first holds the outcome
    arguments: dict
    variants: list = field(default_factory=list)  # (method, options), beyond each method at its defaults
    area_level: bool = True
    units: dict = field(default_factory=lambda: UNITS)
    smooths: bool = False
    methods: tuple | None = None  # where the arguments rule some out
    sampled: bool = True  # whether to try chains here. Tests of their own hold the other cases to NUTS.
    engine: str = "nuts"  # the one that runs those chains

    def make(self, tables, formula=FORMULA):
        (_, first), *rest = tables.items()
        rest = {"surveys" if name == "survey" else name: {"s": t} if name == "survey" else t for name, t in rest}
        formula += " + s" * ("surveys" in rest)
        formula = [formula, formula.replace("y ~", "y2 ~")] if self.model is sae.MultivariateFayHerriot else formula
        return self.model(formula, first, area="area", **rest, **self.arguments)

    @property
    def fits(self):
        return [
            (method, {}) for method in (self.model._all_methods if self.methods is None else self.methods)
        ] + self.variants


def area_table():
    rng = np.random.default_rng(11)
    x, g, se = rng.normal(5, 1, AREAS), np.resize(["north", "south", "west"], AREAS), rng.uniform(0.5, 1, AREAS)
    y = 20 + x + (g == "west") + rng.normal(0, np.sqrt(1.5 + se**2))
    n = rng.integers(5, 30, AREAS)
    y[-1], se[-1], n[-1], n[0] = np.nan, np.nan, 0, 1
    return {"data": pd.DataFrame({"area": np.arange(1, AREAS + 1), "y": y, "x": x, "g": g, "se": se, "n": n})}


def proportion_table():
    table, rng = area_table()["data"], np.random.default_rng(12)
    n = 4 * table["n"] - 3 * (table["n"] == 1)
    theta = special.expit(0.3 * (table["x"] - 5) + rng.normal(0, 0.5, AREAS))
    return {"data": table.drop(columns="se").assign(n=n, y=rng.binomial(n, theta) / n)}


def count_table():
    table, rng = area_table()["data"], np.random.default_rng(17)
    counts = rng.poisson(table["n"] * np.exp(0.3 * table["x"] + rng.normal(0, 0.5, AREAS)))
    return {"data": table.drop(columns="se").assign(y=np.where(table["n"] > 0, counts, np.nan))}


def noisy_table():
    return {"data": area_table()["data"].assign(x_variance=np.linspace(0, 0.2, AREAS))}


def panel_table():
    table, rng = area_table()["data"], np.random.default_rng(15)
    periods = [table.assign(year=2020 + k, y=table["y"] + rng.normal(0, 1.5, AREAS)) for k in range(4)]
    return {"data": pd.concat(periods, ignore_index=True)}


def outcomes_table():
    table = area_table()["data"]
    return {"data": table.assign(y2=table["y"] / 2 + np.random.default_rng(16).normal(0, 1.5, AREAS), se2=0.7)}


def parent_table():
    table = area_table()["data"].eval("parent = area // 4")
    return {"data": table.assign(y=table["y"] + 2 * np.sin(3 * table["parent"]))}


def census_tables():
    """Area 1 has one sampled unit."""
    rng = np.random.default_rng(13)
    area = np.repeat(np.arange(1, AREAS + 1), 40)
    census = pd.DataFrame(
        {"area": area, "x": rng.normal(5, 1, len(area)), "g": np.array(["north", "south", "west"])[area % 3]}
    )
    y = 20 + census["x"] + (census["g"] == "west") + rng.normal(0, 1.2, AREAS)[area - 1] + rng.normal(size=len(area))
    n = np.concatenate([[1], rng.integers(3, 9, AREAS - 2), [0]])
    sample = census.assign(y=y, w=rng.uniform(1, 3, len(area)))[np.tile(np.arange(40), AREAS) < n[area - 1]]
    return {"sample": sample.reset_index(drop=True), "census": census}


def clustered_tables():
    sample, census = census_tables().values()
    sample, census = (table.assign(psu=1 * (table["x"] * 100 % 2 < 1)) for table in (sample, census))
    return {
        "sample": sample.assign(y=sample["y"] + np.sin((2 * sample["area"] + sample["psu"]) ** 2)),
        "census": census,
    }


def zero_tables():
    tables = census_tables()
    y = tables["sample"]["y"]
    return tables | {"sample": tables["sample"].assign(y=np.exp(y / 2 - 10) * (y > 25 - y * 100 % 2 * 0.9))}


def unit_tables():
    sample, census = census_tables().values()
    population = census.groupby("area").agg(x=("x", "mean"), g=("g", "first"), size=("x", "size")).reset_index()
    return {"sample": sample, "population": population}


def linked_tables():
    sample, census = (
        table.assign(block=np.where(table["x"] * 100 % 2 < 1, "a", "b")) for table in census_tables().values()
    )
    cells = census.groupby(["area", "block"]).agg(x=("x", "mean"), g=("g", "first"), size=("x", "size"))
    return {"sample": sample, "population": cells.reset_index()}


def survey_tables():
    tables, rng = unit_tables(), np.random.default_rng(14)
    true, area = rng.normal(0, 1, AREAS), np.repeat(np.arange(1, AREAS + 1), 4)
    tables["sample"]["y"] += true[tables["sample"]["area"] - 1]
    return tables | {"survey": pd.DataFrame({"area": area, "s": rng.normal(true[area - 1], 0.5)})}


JACKKNIFE, BOOTSTRAP = ("reml", {"mse": "jackknife"}), ("reml", {"mse": "bootstrap", "replicates": 50})
SE = {"se": "se", "n": "n"}
CASES = {
    "FayHerriot": Case(
        sae.FayHerriot, area_table, SE, [("hb", {"prior": "flat"}), ("hb", {"engine": "nuts"}), JACKKNIFE, BOOTSTRAP]
    ),
    "LogFayHerriot": Case(sae.FayHerriot, area_table, SE | {"transform": "log"}, units={"x": UNITS["x"]}),
    "SmoothedFayHerriot": Case(sae.SmoothedFayHerriot, area_table, SE, smooths=True),
    "AreaProportion": Case(sae.AreaProportion, proportion_table, {"n": "n"}, units={"x": UNITS["x"]}),
    "AreaCount": Case(sae.AreaCount, count_table, {"exposure": "n"}, units={"x": UNITS["x"]}),
    "MeasurementErrorFayHerriot": Case(
        sae.MeasurementErrorFayHerriot, noisy_table, SE | {"covariate_variance": {"x": "x_variance"}}
    ),
    "SpatialFayHerriot": Case(
        sae.SpatialFayHerriot,
        area_table,
        SE | {"neighbours": pd.DataFrame({"from": range(1, AREAS), "to": range(2, AREAS + 1)})},
    ),
    "TemporalFayHerriot": Case(
        sae.TemporalFayHerriot, panel_table, SE | {"time": "year", "effects": "random_walk"}, methods=("hb", "reml")
    ),
    "MultivariateFayHerriot": Case(
        sae.MultivariateFayHerriot, outcomes_table, {"se": ["se", "se2"], "n": "n"}, methods=("hb", "reml")
    ),
    "SubAreaFayHerriot": Case(sae.SubAreaFayHerriot, parent_table, SE | {"parent": "parent"}, methods=("hb", "reml")),
    "PovertyMap": Case(
        sae.PovertyMap,
        census_tables,
        {"line": 24, "errors": "normal"},
        area_level=False,
        units={"x": UNITS["x"]},
        methods=("hb",),
        variants=[("reml", {"replicates": 30}), ("reblup", {"replicates": 4})],
    ),
    "Flexible": Case(
        sae.PovertyMap,
        clustered_tables,
        {"line": 24, "cluster": "psu"},
        area_level=False,
        units={"x": UNITS["x"]},
        methods=(),
        variants=[("hb", {"draws": 25}), ("reml", {"replicates": 8})],
        sampled=False,
    ),
    "TwoFold": Case(
        sae.NestedError,
        clustered_tables,
        {"cluster": "psu", "weights": "w"},
        area_level=False,
        methods=("hb", "reml"),
        sampled=False,
    ),
    "ZeroInflated": Case(
        sae.NestedError,
        zero_tables,
        {"family": "zero_inflated"},
        [("hb", {"draws": 100})],
        False,
        {"x": UNITS["x"]},
        methods=("ml",),
        sampled=False,
    ),
    "NestedError": Case(
        sae.NestedError,
        unit_tables,
        {"size": "size"},
        [("hb", {"prior": "flat"}), ("hb", {"engine": "nuts"}), JACKKNIFE, BOOTSTRAP],
        area_level=False,
        methods=("hb", "reml", "ml", "reblup", "mquantile"),
    ),
    "Mixture": Case(
        sae.NestedError,
        unit_tables,
        {"size": "size", "errors": "mixture"},
        area_level=False,
        methods=("hb", "em"),
        engine="approximate",
    ),
    "LinkedNestedError": Case(
        sae.LinkedNestedError,
        linked_tables,
        {"block": "block", "size": "size", "correct_link": {"a": 0.95, "b": 0.8}},
        area_level=False,
        methods=("hb", "reml", "ml", "reblup", "mquantile"),
        engine="approximate",
    ),
    "WeightedCensus": Case(sae.NestedError, census_tables, {"weights": "w"}, area_level=False, methods=("hb", "reml")),
    "MeasurementErrorNestedError": Case(
        sae.MeasurementErrorNestedError,
        survey_tables,
        {"size": "size"},
        area_level=False,
        methods=("hb", "reml", "ml", "moment"),
        engine="approximate",
    ),
}
