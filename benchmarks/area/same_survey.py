"""An outcome and a covariate that are estimated from the same few schools of each of California's counties."""

import numpy as np

import bayessae as sae
from benchmarks.harness import QUICK, errors, main, repeat, scores

SECOND_MOMENTS = ["api00_variance", "meals_variance", "api00_meals_cov"]
NOISY = {"covariate_variance": {"meals": "meals_variance"}}
MODELS = {
    "no covariate": ("api00 ~ 1", {}),
    "variance alone": ("api00 ~ meals", NOISY),
    "with covariance": ("api00 ~ meals", NOISY | {"covariance": {("api00", "meals"): "api00_meals_cov"}}),
}


def _population(least_schools):
    """Return the schools of the counties that have so many, each with that number as ``schools``."""
    table = sae.datasets.load("schools_population")[["cname", "api00", "meals"]].astype({"cname": str})
    table["schools"] = table.groupby("cname")["api00"].transform("size")
    return table[table["schools"] >= least_schools]


def _tables(sample, population):
    """Return the direct estimates, with each of three sources of their variances and covariances."""
    own = sae.direct(sample, ["api00", "meals"], area="cname", strata="cname", fpc="schools", small_sample=True)
    counties = population.groupby("cname")
    factor = 1 / own["api00_n"] - 1 / counties.size()  # (1 − f) / n
    pooled = {name: factor * np.average(own[name] / factor, weights=own["api00_df"]) for name in SECOND_MOMENTS}
    true = {
        "api00_variance": factor * counties["api00"].var(),
        "meals_variance": factor * counties["meals"].var(),
        "api00_meals_cov": factor * counties[["api00", "meals"]].cov().xs("api00", level=1)["meals"],
    }
    return {"own": own, "pooled": own.assign(**pooled), "true": own.assign(**true)}


def _replicate(rng, population, sampled):
    sample = population.groupby("cname").sample(sampled, random_state=rng)
    truth = population.groupby("cname")["api00"].mean()
    results = {}
    for source, table in _tables(sample, population).items():
        for name, (formula, options) in MODELS.items():
            model = sae.FayHerriot(formula, table, area="cname", variance="api00_variance", **options)
            results[source, name, "hb"] = errors(model.fit(seed=1, **QUICK).estimates(), truth)
            results[source, name, "reml"] = errors(model.fit("reml").estimates(), truth)
    return {", ".join(key): result for key, result in results.items()}


def _study(replicates, sampled):
    population = _population(least_schools=2 * sampled)
    return scores(repeat(_replicate, replicates, population, sampled)).eval("rmse = mse ** 0.5")


def six(replicates=100):
    """Simple random samples of six schools from each county that has twelve or more."""
    return _study(replicates, sampled=6)


def twenty(replicates=100):
    """The same with twenty schools, from each county that has forty or more."""
    return _study(replicates, sampled=20)


if __name__ == "__main__":
    main(six=six, twenty=twenty)
