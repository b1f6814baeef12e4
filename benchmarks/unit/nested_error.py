"""Error and coverage of the nested error model, and of its extension to covariates from other surveys."""

import numpy as np
import pandas as pd

import bayessae as sae
from benchmarks.harness import BRIEF, errors, main, repeat, scores, with_intervals


def direct_of(fit):
    return with_intervals(fit.estimates()[["direct", "direct_se"]].set_axis(["estimate", "se"], axis=1))


def _census(rng, areas, area_variance, power=0.0, size=100):
    area = np.repeat(np.arange(areas), size)
    census = pd.DataFrame({"area": area, "x": rng.lognormal(1, 0.5, len(area))})
    census["e"] = rng.normal(size=len(area)) * (census["x"] / np.e) ** (power / 2)
    census["y"] = census["x"] + rng.normal(0, np.sqrt(area_variance), areas)[area] + census["e"]
    return census, census.groupby("area")["y"].mean()


def _first_units(rng, census, most=10):
    return census[
        census.groupby("area").cumcount() < rng.integers(1, most + 1, census["area"].max() + 1)[census["area"]]
    ]


def _coverage(rng, areas, area_variance, resample):
    census, truth = _census(rng, areas, area_variance)
    model = sae.NestedError("y ~ x", _first_units(rng, census), area="area", census=census)
    fits = {"reml": model.fit("reml")}
    if resample:
        fits |= {kind: model.fit("reml", mse=kind, seed=1) for kind in ("jackknife", "bootstrap")}
    else:
        fits |= {"ml": model.fit("ml"), "hb": model.fit(), "flat": model.fit(prior="flat")}
    return {name: errors(fit.estimates(), truth) for name, fit in fits.items()}


def coverage(replicates=400):
    """1 to 10 of each area's 100 units, with a unit variance of 1. Resampling gets a quarter of the replicates."""
    cells = [(15, 0.25, False), (50, 0.05, False), (50, 0.25, False), (50, 0.25, True)]
    return pd.concat({c: scores(repeat(_coverage, replicates // (1 + 3 * c[2]), *c), "reml") for c in cells})


def _weights(rng, informative):
    census, truth = _census(rng, 40, 0.25, size=400)
    chance = np.exp(0.5 * (census["e"] if informative else rng.normal(size=len(census))))
    chance *= 20 / 400 / chance.mean()
    sample = census.assign(w=1 / chance)[rng.random(len(census)) < chance]
    plain, weighted = (sae.NestedError("y ~ x", sample, area="area", census=census, weights=w) for w in (None, "w"))
    fits = {"unweighted reml": plain.fit("reml"), "pseudo-eblup": weighted.fit("reml"), "hb": weighted.fit()}
    return {name: errors(fit.estimates(), truth) for name, fit in fits.items()}


def weights(replicates=200):
    """40 areas of about 20 sampled units, whose chances of selection do or do not grow with their errors."""
    return pd.concat(
        {name: scores(repeat(_weights, replicates, name == "informative")) for name in ("ignorable", "informative")}
    )


def _unequal(rng):
    census, truth = _census(rng, 40, 0.25, power=2)
    options = {"formula": "y ~ x", "sample": _first_units(rng, census), "area": "area", "census": census}
    known, estimated = (sae.NestedError(**options, variance_by="x", variance_power=p) for p in (2, "estimate"))
    fits = {
        "equal reml": sae.NestedError(**options).fit("reml"),
        "known reml": known.fit("reml"),
        "known hb": known.fit(),
    }
    fits |= {"estimated reml": estimated.fit("reml"), "estimated hb": estimated.fit(seed=1, **BRIEF)}
    return {name: errors(fit.estimates(), truth) for name, fit in fits.items()}


def unequal(replicates=100):
    """Unit variances proportional to x²."""
    return scores(repeat(_unequal, replicates), "equal reml")


def _schools(rng, population, truth):
    plan = {"E": 200, "M": 100, "H": 100}
    parts = (
        part.sample(plan[k], random_state=rng).assign(w=len(part) / plan[k]) for k, part in population.groupby("stype")
    )
    options = {"sample": pd.concat(parts), "area": "cname", "census": population}
    model, weighted = (sae.NestedError("api00 ~ meals + ell + stype", **options, weights=w) for w in (None, "w"))
    fits = {
        "eblup": model.fit("reml"),
        "hb": model.fit(),
        "weighted eblup": weighted.fit("reml"),
        "weighted hb": weighted.fit(),
    }
    tables = {"direct": direct_of(fits["weighted hb"])} | {name: fit.estimates() for name, fit in fits.items()}
    sampled = tables["hb"]["sampled"]
    return {name: errors(table[sampled], truth[sampled]) for name, table in tables.items()}


def schools(replicates=200):
    """Stratified samples of 400 schools: the mean score in the sampled counties."""
    population = sae.datasets.load("schools_population")
    return scores(repeat(_schools, replicates, population, population.groupby("cname")["api00"].mean())).eval(
        "rmse = mse ** 0.5"
    )


def _checks(rng):
    census, _ = _census(rng, 50, 0.25)
    model = sae.NestedError("y ~ x", _first_units(rng, census), area="area", census=census)
    return 100 * ~pd.concat({method: model.fit(method, seed=1).check()["passed"] for method in ("reml", "hb")})


def checks(replicates=200):
    """The percentage of data sets from the right model in which each check fails."""
    return pd.DataFrame(repeat(_checks, replicates)).mean()


SIZES = np.array([50, 250, 50, 100, 200, 150, 50, 150, 100, 150, 100, 50])


def _surveys(rng, times, bayesian):
    area, n = np.repeat(np.arange(12), SIZES), SIZES // 50
    units = pd.DataFrame(np.random.default_rng([1, 1]).normal(1, 1, (len(area), 2)), columns=["w1", "w2"]).assign(
        area=area
    )
    x, read = rng.normal(194, np.sqrt(2737), (2, 12)), np.repeat(np.arange(12), times * n)
    effects = 2 * x.sum(axis=0) + rng.normal(0, 4, 12)
    units["y"] = 100 + 0.1 * (units["w1"] + units["w2"]) + effects[area] + rng.normal(0, 10, len(area))
    surveys = {f"x{k}": pd.DataFrame({"area": read, f"x{k}": rng.normal(x[k, read], 5)}) for k in range(2)}
    means, sample = units.groupby("area").mean().assign(size=SIZES), units[units.groupby("area").cumcount() < n[area]]
    options = {"formula": "y ~ w1 + w2 + x0 + x1", "sample": sample, "area": "area", "size": "size"}
    model = sae.MeasurementErrorNestedError(**options, population=means, surveys=surveys)
    if bayesian:
        fits = {"hb": model.fit(seed=1, **BRIEF)}
    else:
        fits = {
            f"{m}, {k}": model.fit(m, mse=k) for m in ("reml", "moment") for k in ("weighted_jackknife", "jackknife")
        }
        readings = {name: table.groupby("area")[name].mean() for name, table in surveys.items()}
        fits["naive"] = sae.NestedError(**options, population=means.assign(**readings)).fit("reml")
    return {name: errors(fit.estimates(), means["y"]) for name, fit in fits.items()}


def surveys(replicates=500):
    """The simulation of Datta, Torabi, Rao and Liu, with t = n and t = 3n readings."""
    cells = [(times, bayesian) for times in (1, 3) for bayesian in (False, True)]
    return pd.concat({cell: scores(repeat(_surveys, replicates, *cell)) for cell in cells})


if __name__ == "__main__":
    main(coverage=coverage, weights=weights, unequal=unequal, schools=schools, checks=checks, surveys=surveys)
