"""Coverage, MSE and checks of the Fay-Herriot model on simulated data."""

from itertools import product

import numpy as np
import pandas as pd

import bayessae as sae
from benchmarks.harness import errors, main, repeat, scores

CELLS = list(product((15, 50), (0.1, 0.5, 2.0)))


def simulate(rng, areas, area_variance):
    x, variance = rng.normal(size=areas), rng.uniform(0.3, 2, areas)
    theta = 1 + x + rng.normal(0, np.sqrt(area_variance), areas)
    return pd.DataFrame({"area": range(areas), "x": x, "d": variance, "y": rng.normal(theta, np.sqrt(variance))}), theta


def model_of(data, **options):
    return sae.FayHerriot("y ~ x", data, area="area", variance="d", **options)


def _coverage(rng, areas, area_variance):
    data, theta = simulate(rng, areas, area_variance)
    model = model_of(data)
    fits = {"hb": model.fit(), "hb flat": model.fit(prior="flat")}
    fits |= {method: model.fit(method) for method in ("reml", "ml", "moment", "anova")}
    return {name: errors(fit.estimates(), theta) for name, fit in fits.items()}


def coverage(replicates=2000):
    return pd.concat({cell: scores(repeat(_coverage, replicates, *cell), "reml") for cell in CELLS}, names=["m", "A"])


def _unsampled(rng):
    data, theta = simulate(rng, 130, 2.0)
    model = model_of(data.assign(y=data["y"][:30]))
    return {method: errors(model.fit(method).estimates()[30:], theta[30:]) for method in ("hb", "reml", "ml")}


def unsampled(replicates=2000):
    """30 sampled areas, scored on 100 unsampled ones."""
    return scores(repeat(_unsampled, replicates))


def _checks(rng, areas, fault):
    data, _ = simulate(rng, areas, 0.5)
    if fault == "curve":
        data["y"] += data["x"] ** 2
    if fault == "outlier":
        data.loc[0, "y"] += 6 * np.sqrt(0.5 + data.loc[0, "d"])
    failed = pd.DataFrame({method: ~model_of(data).fit(method, seed=1).check()["passed"] for method in ("hb", "reml")})
    failed.loc["any"] = failed.any()
    return 100 * failed.astype(float).T


def checks(replicates=400):
    """The percentage of data sets in which each check fails."""
    cells = product((15, 50), ("none", "curve", "outlier"))
    return pd.concat({cell: sum(repeat(_checks, replicates, *cell)) / replicates for cell in cells})


def divergences(replicates=50):
    """NUTS on 50 areas with an area variance of 0.05, beside the exact engine."""
    rows = []
    for seed in range(replicates):
        model = model_of(simulate(np.random.default_rng(seed), 50, 0.05)[0])
        nuts, exact = model.fit(engine="nuts", seed=seed), model.fit().estimates()
        gap = (nuts.estimates()[["estimate", "se"]] - exact[["estimate", "se"]]).abs().div(exact["se"], axis=0).max()
        rows.append(vars(nuts._estimation.posterior.convergence) | gap.add_suffix(" gap / se").to_dict())
    return pd.DataFrame(rows).agg(["min", "median", "max"])


if __name__ == "__main__":
    main(coverage=coverage, unsampled=unsampled, checks=checks, divergences=divergences)
