"""How often `validate` picks the truly better of two fits, on samples of real populations."""

from dataclasses import replace
from itertools import combinations

import pandas as pd

import bayessae as sae
from benchmarks.harness import errors, main, repeat
from tests.support.real_populations import STUDIES

RIVALS = {
    "schools, score": ["1", "stype", "ell", "meals + ell + stype"],
    "schools, score, clusters": ["1", "stype", "ell", "meals + ell + stype"],
    "King County, prices": ["1", "log(sqft_lot)", "grade", "sqft_living + grade + view + waterfront"],
    "Oregon, biomass": ["1", "elev", "tcc16 + elev"],
}


def _models(study, sample, by_area):
    if not by_area:
        return lambda terms: replace(study, formula=f"{study.outcome} ~ {terms}").model(sample)
    direct = sae.direct(sample, study.outcome, area=study.area, cluster=study.cluster).query("n >= 4 and se > 0")
    pooled = (direct["se"] ** 2 * direct["n"] ** 2).sum() / direct["n"].sum() / direct["n"]
    means = study.population().groupby(study.area).mean(numeric_only=True)
    table = means.join(direct["estimate"], how="inner").assign(variance=pooled).reset_index()
    return lambda terms: sae.FayHerriot(
        f"estimate ~ {terms.replace('stype', '1')}", table, area=study.area, variance="variance"
    )


def _sample(rng, name, by_area):
    study = replace(STUDIES[name], mapped=False, options={})
    make, truth = _models(study, study.sample(rng), by_area), study.truth()
    models = [make(terms) for terms in RIVALS[name]]
    tables = [model.fit("reml").estimates().dropna(subset="direct_se") for model in models]
    true = pd.DataFrame([errors(table, truth[table.index]) for table in tables])
    found = sae.validate(*models, methods=["reml"], names=RIVALS[name], seed=1)
    return true.assign(
        difference=found["difference"].array, estimated=found["rmse"].array ** 2, its_coverage=found["coverage"].array
    )


def picks(replicates=40):
    """Of the pairs in which one fit has at least twice the other's MSE, over all samples."""
    rows = {}
    for name, by_area in [
        (name, by_area) for by_area in (False, True) for name in RIVALS if not by_area or "clusters" not in name
    ]:
        results = repeat(_sample, replicates, name, by_area)
        mean = pd.concat(results).groupby(level=0).mean()
        pairs = [
            pair
            for pair in combinations(mean["mse"].sort_values().index, 2)
            if mean["mse"][pair[1]] >= 2 * mean["mse"][pair[0]]
        ]
        right = [one["difference"][better] < one["difference"][worse] for one in results for better, worse in pairs]
        rows[name, "areas" if by_area else "units"] = {
            "pairs": len(pairs),
            "right": 100 * pd.Series(right, dtype=float).mean(),
            "estimated / true MSE": (mean["estimated"] / mean["mse"]).median(),
            "coverage": 100 * mean["coverage"].mean(),
            "estimated coverage": 100 * mean["its_coverage"].mean(),
        }
    return pd.DataFrame(rows).T


if __name__ == "__main__":
    main(picks=picks)
