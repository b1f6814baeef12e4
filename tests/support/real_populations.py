"""Whole real populations, sampled as surveys sample them, so that every area's true value is known."""

from dataclasses import dataclass, field
from functools import cache

import numpy as np
import pandas as pd

import bayessae as sae
from bayessae.unit.poverty.indicators import read_indicators
from tests.support.common import shared

INDICATORS = ["mean", "headcount", "median", "gini"]


@cache
def real(name):
    return pd.read_csv(shared(f"data/real/{name}"))


@cache
def king_county():
    return sae.datasets.load("king_county_sales")


@cache
def earnings():
    return sae.datasets.load("census2000_earnings")


@cache
def schools():
    table = sae.datasets.load("schools_population")
    return table.assign(high=1 * (table["api00"] > 700))


@cache
def chile():
    table = real("casen2020_households.csv.gz")
    return table[table.groupby("commune")["income"].transform("size") >= 150].drop(columns="weight")


@dataclass(frozen=True)
class Study:
    """A sample has ``n`` units at random, or ``n`` clusters drawn by size with up to ``each`` of their units."""

    population: object
    formula: str
    area: str
    n: int
    cluster: str | None = None
    each: int = 0
    options: dict = field(default_factory=dict)
    mapped: bool = False

    @property
    def outcome(self):
        return self.formula.split()[0]

    @property
    def line(self):
        return 0.6 * self.population()[self.outcome].median()

    def sample(self, rng):
        units = self.population().sample(frac=1, random_state=rng)
        if self.cluster is None:
            return units[: self.n]
        codes = units.groupby([self.area, self.cluster]).ngroup()
        sizes = np.bincount(codes)
        chances = np.minimum(self.n * sizes / sizes.sum(), 1)
        taken = (rng.random(len(sizes)) < chances)[codes] & (units.groupby(codes).cumcount() < self.each)
        return units.assign(weight=(sizes / np.minimum(sizes, self.each) / chances)[codes])[taken]

    def model(self, sample, named=True, **changes):
        census = self.population().drop(columns=[self.outcome, *[self.cluster] * bool(self.cluster and not named)])
        options = {"area": self.area, "census": census, "cluster": self.cluster} | self.options | changes
        if self.mapped:
            return sae.PovertyMap(self.formula, sample, line=self.line, indicators=INDICATORS, **options)
        return sae.NestedError(self.formula, sample, **options)

    def truth(self):
        by_area = self.population().groupby(self.area)[self.outcome]
        if not self.mapped:
            return by_area.mean()
        line, values = self.line, {}
        for area, own in by_area:
            y = np.sort(own.to_numpy(float))
            for one in read_indicators(INDICATORS):
                values[area, one.name] = one.function(y, 1 + 0 * y) if one.function else one.of_each(y, line).mean()
        return pd.Series(values, dtype=float)


def _from(name):
    return lambda: real(name)


_SCORES = "meals + ell + stype"
_PRICES = "price ~ log(sqft_living) + log(sqft_lot) + grade + condition + view + waterfront"
_INCOMES = "income ~ log(size) + children + seniors + women + employed + unemployed + oldest + urban"
_EARNINGS = "weekly_income ~ educ + exper + I(exper**2)"
_OPINION = "abortion ~ male + (1 | eth) + (1 | age) + (1 | educ)"
_SHIFTED, _YES_OR_NO = {"transform": "shifted_log"}, {"family": "binomial"}
STUDIES = {
    "schools, score": Study(schools, f"api00 ~ {_SCORES}", "cname", 500),
    "schools, score, clusters": Study(schools, f"api00 ~ {_SCORES}", "cname", 110, "dnum", 6),
    "schools, above 700": Study(schools, f"high ~ {_SCORES}", "cname", 500, options=_YES_OR_NO),
    "schools, above 700, clusters": Study(schools, f"high ~ {_SCORES}", "cname", 110, "dnum", 6, _YES_OR_NO),
    "Oregon, biomass": Study(
        _from("oregon_forest_population.csv.gz"),
        "biomass ~ tcc16 + elev",
        "county",
        1500,
        options={"family": "zero_inflated"},
    ),
    "CCES, opinion": Study(_from("cces_respondents.csv.gz"), _OPINION, "state", 5000, options=_YES_OR_NO),
    "King County, prices": Study(king_county, _PRICES, "zipcode", 1400, mapped=True),
    "Chile, incomes": Study(chile, _INCOMES, "commune", 3000, options=_SHIFTED, mapped=True),
    "Chile, incomes, clusters": Study(chile, _INCOMES, "commune", 750, "cluster", 5, _SHIFTED, True),
    "US, earnings": Study(earnings, _EARNINGS, "state", 2000, mapped=True),
    "US, earnings, clusters": Study(earnings, _EARNINGS, "state", 250, "puma", 8, mapped=True),
}


def colombia():
    """Return ECLAC's model of poverty, and its published results."""
    cells, departments = real("colombia_cells.csv.gz").query("education != 'unknown'"), real("colombia_departments.csv")
    groups = " + ".join(f"(1 | {name})" for name in ("age", "urban", "education", "ethnicity"))
    model = sae.NestedError(
        f"poor ~ sex + unemployment + lights + crops + built_up + {groups}",
        real("colombia_survey.csv.gz"),
        area="department",
        census=cells.merge(departments),
        count="count",
        family="binomial",
        trials="people",
    )
    return model, real("colombia_estimates.csv").set_index("department")


def opinion(respondents, cells):
    formula = "abortion ~ male + repvote + (1 | eth) + (1 | age) + (1 | educ)"
    census = cells.merge(real("cces_states.csv"))
    return sae.NestedError(
        formula, respondents, area="state", family="binomial", census=census, count="count", parent="region"
    )
