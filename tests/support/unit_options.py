"""A small population that has whatever a set of unit-level options describes, and the model that states them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

import bayessae as sae
from bayessae.engines.routes import Option

AREAS, CLUSTERS, UNITS = 16, 4, 12
YEARS = 3
CORRECT_LINK = {"a": 0.9, "b": 0.75}
ARGUMENTS = {
    Option.BINOMIAL: {"family": "binomial"},
    Option.POISSON: {"family": "poisson"},
    Option.ZERO_INFLATED: {"family": "zero_inflated"},
    Option.MIXTURE: {"errors": "mixture"},
    Option.FLEXIBLE: {"errors": "flexible"},
    Option.VARIANCE_BY: {"variance_by": "rooms"},
    Option.POWER: {"variance_power": "estimate"},
    Option.LINKS: {"block": "block", "correct_link": CORRECT_LINK},
    Option.IMPUTE: {"missing_covariates": "impute"},
    Option.WEIGHTS: {"weights": "w"},
    Option.CLUSTER: {"cluster": "psu"},
    Option.NEIGHBOURS: {"neighbours": pd.DataFrame({"area": range(AREAS - 1), "neighbour": range(1, AREAS)})},
    Option.TIME: {"time": "year"},
    Option.PARENT: {"parent": "region"},
}


@dataclass(frozen=True)
class World:
    """``units`` is the census with its true outcomes. The last area has no sample."""

    options: frozenset[Option]
    units: pd.DataFrame
    sample: pd.DataFrame
    census: pd.DataFrame
    survey: pd.DataFrame

    @property
    def keys(self) -> list[str]:
        return ["area", "year"] if Option.TIME in self.options else ["area"]

    def truth(self, by: list[str] | None = None) -> pd.Series:
        sums = self.units.groupby(by or self.keys)[["y", "amount"]].sum()
        return sums["y"] / sums["amount"]

    def model(self, **changes: Any):
        """An argument that is changed to None is left out."""
        formula, arguments = "y ~ x", {"sample": self.sample, "area": "area", "census": self.census}
        for option in self.options:
            arguments |= ARGUMENTS.get(option, {})
        if Option.AMOUNTS in self.options:
            arguments["exposure" if Option.POISSON in self.options else "trials"] = "amount"
        if Option.SURVEYS in self.options:
            formula += " + z"
            arguments["surveys"] = {"z": self.survey}
        if Option.TERMS in self.options:
            formula += " + (1 | g)"
        if Option.POVERTY in self.options:
            arguments = {"errors": "normal", "transform": "none", "indicators": ["mean"]} | arguments
        arguments = {name: value for name, value in (arguments | changes).items() if value is not None}
        return (sae.PovertyMap if Option.POVERTY in self.options else sae.NestedError)(formula, **arguments)


def simulate(options: frozenset[Option], seed: int = 0, areas: int = AREAS) -> World:
    rng = np.random.default_rng(seed)
    units = _covariates(rng, areas, YEARS if Option.TIME in options else 1)
    if Option.AMOUNTS not in options:
        units["amount"] = 1
    period = units["year"] * areas + units["area"]
    true_z = rng.normal(size=period.max() + 1)

    linear = units["x"] + rng.normal(0, 0.7, areas)[units["area"]]
    for option, groups in ((Option.CLUSTER, "psu"), (Option.PARENT, "region"), (Option.TERMS, "g")):
        if option in options:
            linear += rng.normal(0, 0.6, units[groups].max() + 1)[units[groups]]
    if Option.TIME in options:
        linear += rng.normal(0, 0.3, len(true_z))[period]
    if Option.NEIGHBOURS in options:
        linear += 0.6 * np.sin(units["area"] / 2)
    if Option.SURVEYS in options:
        linear += 0.7 * true_z[period]
    units["y"] = _outcomes(rng, options, units, linear)

    seen = units.copy()
    if Option.LINKS in options:
        seen["y"] = _linked(rng, units)
    if Option.IMPUTE in options:
        seen["x"] = units["x"].mask(rng.random(len(units)) < 0.15)
    per_cluster = 2 if Option.TIME in options else 4
    taken = (units.index % UNITS < per_cluster) & (units["psu"] % CLUSTERS > 0) & (units["area"] < areas - 1)

    read = np.repeat(np.arange(len(true_z)), 4)
    survey = pd.DataFrame({"area": read % areas, "year": read // areas, "z": rng.normal(true_z[read], 0.8)})
    census = seen.drop(columns=["y", "w"])
    return World(options, units, seen[taken], census, survey)


def _covariates(rng: np.random.Generator, areas: int, years: int) -> pd.DataFrame:
    size = areas * CLUSTERS * UNITS
    year, row = np.divmod(np.arange(years * size), size)
    area = row // (CLUSTERS * UNITS)
    return pd.DataFrame(
        {
            "area": area,
            "year": year,
            "region": area // 4,
            "psu": row // UNITS,
            "block": rng.choice(list(CORRECT_LINK), len(row)),
            "g": rng.integers(5, size=len(row)),
            "x": rng.integers(-3, 4, len(row)) / 2,
            "rooms": rng.integers(1, 5, len(row)),
            "amount": rng.integers(1, 5, len(row)),
            "w": rng.uniform(1, 3, len(row)),
        }
    )


def _outcomes(rng: np.random.Generator, options: frozenset[Option], units: pd.DataFrame, linear: pd.Series):
    if Option.BINOMIAL in options:
        return rng.binomial(units["amount"], special.expit(linear))
    if Option.POISSON in options:
        return rng.poisson(units["amount"] * np.exp(0.6 * linear))
    if Option.ZERO_INFLATED in options:
        return rng.binomial(1, special.expit(linear + 0.5)) * rng.gamma(4, np.exp(0.4 * linear) / 4)
    errors = rng.normal(0, 0.8, len(units))
    if Option.VARIANCE_BY in options:
        errors *= np.sqrt(units["rooms"] / 2)
    if Option.MIXTURE in options:
        errors *= np.where(rng.random(len(units)) < 0.06, 4, 1)
    if Option.FLEXIBLE in options:
        errors += rng.exponential(0.6, len(units)) - 0.6
    return 20 + linear + errors


def _linked(rng: np.random.Generator, units: pd.DataFrame) -> pd.Series:
    """Pass the outcomes of each cell's false links round among them."""
    false = units[rng.random(len(units)) > units["block"].map(CORRECT_LINK)].sample(frac=1, random_state=rng)
    swapped = false.groupby(["area", "year", "block"])["y"].transform(np.roll, 1)
    return swapped.reindex(units.index).fillna(units["y"])
