"""The area-level effects on real populations. It needs the outside data of the tests."""

import numpy as np
import pandas as pd

import bayessae as sae
from benchmarks.harness import QUICK, errors, main, repeat, scores


def _communes(rng, households, communes):
    sample = households.sample(frac=0.05, random_state=rng).groupby("commune")["poor"].agg(y="mean", n="size")
    table, results = communes.join(sample), {}
    for name, (terms, options) in {
        "plain": ("employed + urban", {}),
        "parent": ("employed + urban", {"parent": "region"}),
        "parent, spline, slopes": ("s(employed) + urban + (urban | region)", {"parent": "region"}),
    }.items():
        model = sae.AreaProportion(f"y ~ {terms}", table, area="commune", n="n", **options)
        for method, more in (("hb", QUICK), ("ml", {})):
            estimates = model.fit(method, seed=1, **more).estimates()
            results[f"{name} {method}"] = errors(estimates[table["size"] >= 150], table["poor"][table["size"] >= 150])
    return results


def communes(replicates=20):
    """Chile's poor households, from 5% at random. The communes of 150 households or more are scored."""
    from tests.support.common import shared

    households = pd.read_csv(shared("data/real/casen2020_households.csv.gz"))
    grouped = households.groupby("commune")
    table = grouped[["poor", "employed", "urban"]].mean().assign(region=grouped["region"].first(), size=grouped.size())
    return scores(repeat(_communes, replicates, households, table), "plain hb")


def _tracts(rng):
    from tests.support.disease_maps import new_york

    table, model, _, _ = new_york()
    seen = table.assign(y=rng.binomial(table["injuries"], 0.2))
    rest, results = (table["injuries"] - seen["y"]).to_numpy(), {}
    for name, neighbours in (("plain", None), ("neighbours", model._arguments["neighbours"])):
        fit = sae.AreaCount("y ~ 1", seen, area="tract", exposure="expected", neighbours=neighbours).fit(
            seed=1, **QUICK
        )
        means = 4 * fit.idata["posterior"]["theta"].values.reshape(-1, len(rest)) * table["expected"].to_numpy()
        drawn = rng.poisson(means)
        place = (drawn < rest).mean(axis=0) + rng.random(len(rest)) * (drawn == rest).mean(axis=0)
        covered, squared = (np.abs(place - 0.5) < 0.475).mean(), ((means.mean(axis=0) - rest) ** 2).mean()
        results[name] = pd.Series({"mse": squared, "estimated": drawn.var(axis=0).mean(), "coverage": covered})
    return results


def tracts(replicates=4):
    """A fifth of New York's injuries, at random, predict each tract's count of the others."""
    return scores(repeat(_tracts, replicates), "plain")


if __name__ == "__main__":
    main(communes=communes, tracts=tracts)
