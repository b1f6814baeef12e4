"""One entry per model for the contract test.

Every case uses the same column names: the key `area`, the outcome `y`, a covariate `x` and a category `g`. The last of
the areas has no sample.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

import bayessae as sae

AREAS = 30
FORMULA = "y ~ x + g"


@dataclass(frozen=True)
class Case:
    model: type
    tables: Callable[[], dict[str, pd.DataFrame]]  # by argument name; the first holds the outcome
    arguments: dict
    variants: list = field(default_factory=list)  # (method, options), beyond each method at its defaults
    area_level: bool = True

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


CASES = {
    "FayHerriot": Case(
        sae.FayHerriot, area_table, {"se": "se", "n": "n"}, [("hb", {"prior": "flat"}), ("hb", {"engine": "nuts"})]
    ),
}

# The power of the outcome's unit, or of the covariate's, in each column that has one.
UNITS = {"y": {"y": 1, "se": 1}, "x": {"x": 1}}
