"""The robust estimator of the distribution function, beside the empirical best predictor."""

import numpy as np
import pandas as pd
from scipy import stats

import bayessae as sae
from benchmarks.harness import errors, main, repeat, scores
from benchmarks.unit.outliers import SCENARIOS
from benchmarks.unit.populations import SCORES, population, sample_of


def _distribution(rng, formula, sample, census, area, line, wanted):
    """To save time the bootstrap is short, and the intervals allow for that by a t in place of the normal."""
    options = {"area": area, "census": census, "line": line, "transform": "none", "indicators": wanted}
    model, values = sae.PovertyMap(formula, sample, **options), census.groupby(area)[formula.split()[0]]
    truths = {
        "mean": values.mean(),
        "headcount": values.agg(lambda y: (y < line).mean()),
        "q10": values.agg(lambda y: np.quantile(y, 0.1, method="averaged_inverted_cdf")),
    }
    short, t = {"seed": int(rng.integers(2**31)), "replicates": 10}, stats.t.ppf(0.975, 10)
    fits = {"ebp": model.fit("reml", **short)} | {
        k: model.fit("reblup", residuals=k, **short) for k in ("pooled", "area")
    }
    tables = {
        name: fit.estimates().eval(f"lower = estimate - {t} * se").eval(f"upper = estimate + {t} * se")
        for name, fit in fits.items()
    }
    return {
        f"{indicator}, {name}": errors(table.xs(indicator, level="indicator"), truths[indicator])
        for indicator in wanted
        for name, table in tables.items()
    }


def _simulated_distribution(rng, scenario):
    census, _ = population(rng, *scenario)
    return _distribution(rng, "y ~ x", sample_of(census), census, "area", 110, ["mean", "headcount"])


def distribution(replicates=20):
    """Means and poverty rates with no outliers, and with outlying units and areas."""
    return pd.concat({k: scores(repeat(_simulated_distribution, replicates, SCENARIOS[k])) for k in ("[0,0]", "[e,u]")})


def _schools_distribution(rng, schools, wanted):
    return _distribution(rng, SCORES, schools.sample(400, random_state=rng), schools, "cname", 600, wanted)


def distribution_schools(replicates=20):
    """Each county's mean score, and its share of schools under 600."""
    return scores(
        repeat(_schools_distribution, replicates, sae.datasets.load("schools_population"), ["mean", "headcount"])
    )


def decile_schools(replicates=4):
    return scores(repeat(_schools_distribution, replicates, sae.datasets.load("schools_population"), ["q10"]))


if __name__ == "__main__":
    main(distribution=distribution, distribution_schools=distribution_schools, decile_schools=decile_schools)
