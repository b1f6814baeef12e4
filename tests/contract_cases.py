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

    def make(self, tables, formula=FORMULA):
        (_, first), *rest = tables.items()
        return self.model(formula, first, area="area", **dict(rest), **self.arguments)

    @property
    def fits(self):
        return [(method, {}) for method in self.model._estimators] + self.variants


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


def noisy_table():
    return {"data": area_table()["data"].assign(x_variance=np.linspace(0, 0.2, AREAS))}


JACKKNIFE, BOOTSTRAP = ("reml", {"mse": "jackknife"}), ("reml", {"mse": "bootstrap", "replicates": 50})
SE = {"se": "se", "n": "n"}
CASES = {
    "FayHerriot": Case(
        sae.FayHerriot, area_table, SE, [("hb", {"prior": "flat"}), ("hb", {"engine": "nuts"}), JACKKNIFE, BOOTSTRAP]
    ),
    "LogFayHerriot": Case(sae.FayHerriot, area_table, SE | {"transform": "log"}, units={"x": UNITS["x"]}),
    "SmoothedFayHerriot": Case(sae.SmoothedFayHerriot, area_table, SE, smooths=True),
    "AreaProportion": Case(sae.AreaProportion, proportion_table, {"n": "n"}, units={"x": UNITS["x"]}),
    "MeasurementErrorFayHerriot": Case(
        sae.MeasurementErrorFayHerriot, noisy_table, SE | {"covariate_variance": {"x": "x_variance"}}
    ),
}
