"""A simulated population with clusters, and an outcome of each family."""

import numpy as np
import pandas as pd
from scipy import special

import bayessae as sae

AREAS, CLUSTERS, UNITS = 20, 6, 10
OUTCOMES = {
    "normal": ("y", {}),
    "binomial": ("yes", {"family": "binomial"}),
    "trials": ("passes", {"family": "binomial", "trials": "t"}),
    "poisson": ("events", {"family": "poisson", "exposure": "t"}),
    "zero_inflated": ("amount", {"family": "zero_inflated"}),
}
CHAIN = pd.DataFrame({"area": range(AREAS - 1), "neighbour": range(1, AREAS)})


def population(seed=0):
    """Return the census and its sample: 6 units in half the clusters of all areas but the last."""
    rng, row = np.random.default_rng(seed), np.arange(AREAS * CLUSTERS * UNITS)
    area, psu, level = row // (CLUSTERS * UNITS), row // UNITS, rng.integers(4, size=len(row))
    table = pd.DataFrame({"area": area, "psu": psu, "region": area // 4, "g": np.array(list("abcd"))[level]})
    x, t = rng.integers(-3, 4, len(row)) / 2, rng.integers(1, 9, len(row))
    linear = 0.5 * x + rng.normal(0, 0.5, AREAS)[area] + rng.normal(0, 0.5, psu.max() + 1)[psu]
    yes = 1 * (rng.random(len(row)) < special.expit(linear))
    table = table.assign(
        x=x,
        t=t,
        y=20 + 3 * rng.normal(linear),
        yes=yes,
        passes=rng.binomial(t, special.expit(linear)),
        events=rng.poisson(t * np.exp(linear - 1)),
        amount=yes * rng.gamma(2, np.exp(linear + 2) / 2),
        w=rng.uniform(1, 3, len(row)),
    )
    return table, table[(psu % 2 == 0) & (row % UNITS < 6) & (area < AREAS - 1)]


def model(family, census, sample, terms="x", **options):
    outcome, own = OUTCOMES[family]
    return sae.NestedError(
        f"{outcome} ~ {terms}", sample, **{"area": "area", "cluster": "psu", "census": census} | own | options
    )


def truth(family, census, by="area"):
    groups = census.groupby(by)
    return groups[OUTCOMES[family][0]].sum() / (groups["t"].sum() if family in ("trials", "poisson") else groups.size())
