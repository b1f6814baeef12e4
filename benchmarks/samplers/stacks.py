"""Finite populations with any stack of a unit-level model's parts, drawn from that model's prior.

Nothing here is shared with the package. False links are real: outcomes change places within an area and block.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special, stats

import bayessae as sae
from benchmarks.unit.linked import mislink

AREAS, UNSAMPLED_AREAS = 20, 2
CLUSTERS, CLUSTER_SIZE, SAMPLED_CLUSTERS = 10, 10, 3  # of each area
GROUPS = 6
READINGS, READING_SD = 3, 0.7  # in each area but the first, of a covariate whose SD is 1
COEFFICIENT_SD = 0.7
SD_SHAPE, SD_RATE = 6, 8  # of every SD's gamma prior
CORRECT_LINK = {0: 0.9, 1: 0.6}
AUDIT = pd.DataFrame({"block": [0, 1], "checked": 20, "correct": [18, 12]})
PARTS = {"links", "audit", "means", "outliers", "surveys", "power", "clusters", "binomial", "terms", "weights", "time"}


@dataclass
class Parameters:
    """The ``truth`` under the names that a fit gives it, and the ``prior`` argument that it was drawn from."""

    rng: np.random.Generator
    truth: dict
    prior: dict

    def coefficient(self, name):
        self.prior[name] = f"Normal(0, {COEFFICIENT_SD})"
        self.truth[name] = self.rng.normal(0, COEFFICIENT_SD)
        return self.truth[name]

    def sd(self, stem):
        sd = self.rng.gamma(SD_SHAPE, 1 / SD_RATE)
        self.prior[f"{stem}_sd"] = f"Gamma({SD_SHAPE}, {SD_RATE})"
        self.truth[f"{stem}_variance"] = sd**2
        return sd

    def effects(self, stem, count, outliers=False, multiplier=1.0):
        """Draw from N(0, k σ²), or with ``outliers`` from (1 − p) N(0, k σ²) + p N(m, r k σ²), for the multiplier k."""
        rng, sd = self.rng, self.sd(stem)
        values = rng.normal(0, sd * np.sqrt(multiplier), count)
        if not outliers:
            return values
        share = self.truth[f"{stem}_outlier_share"] = rng.beta(1, 19)
        shift = self.truth[f"{stem}_outlier_shift"] = rng.normal(0, 5 * sd)
        ratio = self.truth[f"{stem}_outlier_ratio"] = 1 + rng.lognormal(np.log(10), 0.7)
        return np.where(rng.random(count) < share, shift + np.sqrt(ratio) * values, values)


def draw(rng, stack):
    """Return the model of a ``stack`` such as "links + clusters", its prior, its parameters and the areas' means.

    The other surveys' own parameters are held fixed, since their priors follow the data. "weights" and "time" serve
    to compare samplers only: a weighted likelihood generates no data, and the changes are not drawn from their prior.
    """
    parts = set(stack.split(" + "))
    if unknown := parts - PARTS:
        raise ValueError(f"No such parts: {unknown}")
    parameters = Parameters(rng, {}, {})
    census = _units(rng, parts)
    formula, options, linear = _predictor(parameters, parts, census)
    if "binomial" in parts:
        census["y"] = rng.binomial(1, special.expit(linear))
        options["family"] = "binomial"
    else:
        multiplier = 1.0
        if "power" in parts:
            parameters.truth["variance_power"] = rng.normal(1, 2)
            multiplier = census["k"].to_numpy() ** parameters.truth["variance_power"]
            options |= {"variance_by": "k", "variance_power": "estimate"}
        census["y"] = linear + parameters.effects("unit", len(census), "outliers" in parts, multiplier)
    theta = census.groupby(["area", "year"])["y"].mean()

    if parts & {"links", "audit"}:
        chances, quality = _link_quality(parameters, "audit" in parts)
        census = mislink(rng, census, chances, area="cell")
        options |= quality
    if "outliers" in parts:
        options["errors"] = "mixture"
    if "weights" in parts:
        options["weights"] = "weight"
    options |= _population(parts, census, by_block="block" in options)
    model = sae.NestedError(formula, census[census["sampled"]], area="area", **options)
    return model, parameters.prior, parameters.truth, theta


def _units(rng, parts):
    """A cell is an area in one year. Three units of each sampled cluster are taken, or six of a binary outcome."""
    years = 3 if "time" in parts else 1
    row = np.arange(AREAS * years * CLUSTERS * CLUSTER_SIZE)
    psu = row // CLUSTER_SIZE
    cell = psu // CLUSTERS
    units = pd.DataFrame({"area": cell // years, "year": cell % years, "cell": cell, "psu": psu, "block": row % 2})
    taken = 6 if "binomial" in parts else 3
    units["sampled"] = (row % CLUSTER_SIZE < taken) & (psu % CLUSTERS < SAMPLED_CLUSTERS)
    units["sampled"] &= units["area"] < AREAS - UNSAMPLED_AREAS
    x = rng.normal(0, 2, len(row))
    size = rng.lognormal(0, 0.4, len(row))
    return units.assign(
        x=x - x.mean(),  # A grouped slope is of the centred covariate.
        k=size / stats.gmean(size[units["sampled"]]),  # The unit variance's prior is at the sample's typical size.
        g=rng.integers(GROUPS, size=len(row)),
        weight=rng.uniform(1, 4, len(row)),
    )


def _predictor(parameters, parts, units):
    """Return the formula, the arguments that state its effects, and each unit's linear predictor."""
    rng, area, x = parameters.rng, units["area"].to_numpy(), units["x"].to_numpy()
    formula, options = "y ~ x", {}
    linear = parameters.coefficient("Intercept") + parameters.coefficient("x") * x
    linear += parameters.effects("area", AREAS, "outliers" in parts)[area]
    if "clusters" in parts:
        linear += parameters.effects("cluster", units["psu"].nunique())[units["psu"]]
        options["cluster"] = "psu"
    if "terms" in parts:
        linear += parameters.effects("g", GROUPS)[units["g"]]
        linear += parameters.effects("x|area", AREAS)[area] * x
        formula += " + (1 | g) + (0 + x | area)"
    if "time" in parts:
        linear += rng.normal(0, 0.3, (AREAS, 3)).cumsum(axis=1)[area, units["year"]]
        options["time"] = "year"
    if "surveys" in parts:
        cells = units.drop_duplicates("cell")[["area", "year"]]
        cells = cells.assign(s=rng.normal(size=len(cells)))
        linear += parameters.coefficient("s") * cells["s"].to_numpy()[units["cell"]]
        read = cells.loc[cells.index[1:].repeat(READINGS)].reset_index(drop=True)
        options["surveys"] = {"s": read.assign(s=rng.normal(read["s"], READING_SD))}
        formula += " + s"
    return formula, options, linear


def _link_quality(parameters, audited):
    """Chances drawn from the posterior of a fixed audit are a draw from their uniform prior, given that audit."""
    if not audited:
        return CORRECT_LINK, {"block": "block", "correct_link": CORRECT_LINK}
    chances = dict(enumerate(parameters.rng.beta(AUDIT["correct"] + 1, AUDIT["checked"] - AUDIT["correct"] + 1)))
    parameters.truth |= {f"correct_link[{block}]": chance for block, chance in chances.items()}
    return chances, {"block": "block", "audit": AUDIT}


def _population(parts, census, by_block):
    if "means" not in parts:
        return {"census": census.drop(columns="y")}
    cells = census.groupby(["area", "block"] if by_block else "area").agg(x=("x", "mean"), size=("x", "size"))
    return {"population": cells.reset_index(), "size": "size"}
