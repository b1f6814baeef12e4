"""Design effects, estimated counts, variance functions, ADM, and shares that add up to one.

Most are scored on cluster samples of Chile's households, which need the outside data of the tests.
"""

from functools import cache

import numpy as np
import pandas as pd
from scipy import special

import bayessae as sae
from benchmarks.harness import errors, main, repeat, scores
from tests.support.real_populations import Study, chile


@cache
def _communes():
    columns = ["region", "urban", "size", "seniors", "children", "women", "oldest", "poor"]
    return chile().groupby("commune")[columns].mean().assign(households=chile().groupby("commune").size())


def _chile(rng, outcome="poor", clusters=750):
    """Direct estimates for 91 communes, from clusters drawn by size, with up to 5 households in each."""
    sample = Study(chile, "", "commune", clusters, "cluster", 5).sample(rng)
    direct = sae.direct(sample, outcome, area="commune", weights="weight", cluster="cluster", small_sample=True)
    return _communes().join(direct).reset_index()


_TERMS = "urban + size + seniors"


def _scored(fits, truth):
    return {name: errors(fit.estimates(), truth) for name, fit in fits.items()}


def _design_effects(rng):
    table, smoothed = _chile(rng), {"deff": "deff", "df": "df"}
    choices = {
        "no deff": {},
        "own deff": {"deff": "deff"},
        "smoothed": smoothed,
        "regional means": {"deff": "deff", "deff_by": "region"},
        "smoothed by region": smoothed | {"deff_by": "region"},
    }
    choices = {f"arcsine, {name}": own | {"link": "arcsine"} for name, own in choices.items()} | {
        f"logit, {name}": choices[name] for name in ("no deff", "smoothed")
    }
    models = {
        k: sae.AreaProportion(f"estimate ~ {_TERMS}", table, area="commune", n="n", **v) for k, v in choices.items()
    }
    return _scored({name: model.fit(seed=1, draws=250) for name, model in models.items()}, _communes()["poor"])


def design_effects(replicates=30):
    """The share of poor households in Chile's communes, by HB."""
    return scores(repeat(_design_effects, replicates, jobs=1), "logit, smoothed").drop(columns="mse")


def _counts(rng):
    table, truth = _chile(rng), _communes().eval("poor * households")
    table = table.eval("count = estimate * households").eval("count_se = se * households")
    table["deff"] = table.eval("n * variance / estimate")
    model = sae.AreaCount(
        f"count ~ {_TERMS}", table, area="commune", exposure="households", n="n", deff="deff", df="df"
    )
    dropped = table.assign(count=table["count"].where(table["count_se"] > 0))
    logged = sae.FayHerriot(
        f"count ~ log(households) + {_TERMS}", dropped, area="commune", se="count_se", transform="log"
    )
    tables = {
        "AreaCount, hb": model.fit(seed=1, draws=250).totals(),
        "AreaCount, ml": model.fit("ml").totals(),
        "log, zeros left out, hb": logged.fit(seed=1).estimates(),
    }
    return {name: errors(own, truth) for name, own in tables.items()}


def counts(replicates=30):
    """The number of poor households in Chile's communes."""
    return scores(repeat(_counts, replicates, jobs=1), "log, zeros left out, hb").drop(columns="mse")


def _variance_function(rng, effects, areas=51):
    x, n = rng.uniform(0.04, 0.3, areas), np.round(np.exp(rng.uniform(np.log(100), np.log(1000), areas)))
    truth = x * np.exp(rng.normal(0, 0.15, areas)) if effects == "growing" else np.abs(rng.normal(x, 0.02)) + 0.005
    variance = 2 * truth * (1 - truth) / n * np.exp(rng.normal(0, 0.2, areas))
    table = pd.DataFrame({"area": range(areas), "x": x, "n": n, "df": 6, "y": rng.normal(truth, np.sqrt(variance))})
    table["v"], columns = variance * rng.chisquare(6, areas) / 6, {"area": "area", "variance": "v"}
    known = {"raw": table, "true": table.assign(v=variance)}
    fits = {f"{name} variances, hb": sae.FayHerriot("y ~ x", own, **columns).fit(seed=1) for name, own in known.items()}
    for terms in ("log(n)", "log(n) + log(fitted)"):
        model = sae.SmoothedFayHerriot("y ~ x", table, df="df", variance_formula=terms, **columns)
        fits |= {f"{terms}, hb": model.fit(seed=1, draws=250), f"{terms}, reml": model.fit("reml")}
    return _scored(fits, truth)


def variance_function(replicates=40):
    """Simulated poverty rates of 51 states, whose variances follow the rate and have 6 degrees of freedom.

    The area effects are of one size, as the model has it, or grow with the rate.
    """
    results = {effects: repeat(_variance_function, replicates, effects, jobs=1) for effects in ("even", "growing")}
    return pd.concat({effects: scores(own, "log(n), hb") for effects, own in results.items()}).drop(columns="mse")


def _binomial_beta(rng, areas, level, size):
    x, n = rng.normal(size=areas), rng.integers(10, 150, areas)
    mean = special.expit(special.logit(level) + 0.4 * x)
    truth = rng.beta(size * mean, size * (1 - mean))
    table = pd.DataFrame({"area": range(areas), "x": x, "n": n, "y": rng.binomial(n, truth) / n})
    fit = sae.AreaProportion("y ~ x", table, area="area", n="n").fit("adm")
    return _scored({f"{areas} areas around {level}, prior size {size}": fit}, truth)


def _adm_in_chile(rng):
    model = sae.AreaProportion(f"estimate ~ {_TERMS}", _chile(rng), area="commune", n="n", deff="deff", df="df")
    return _scored({"Chile, poor": model.fit("adm")}, _communes()["poor"])


def binomial_beta(replicates=100):
    """ADM on data from its own model, and on Chile's communes."""
    cases = [(15, 0.3, 30), (50, 0.3, 30), (50, 0.3, 300), (50, 0.03, 100)]
    results = [one for case in cases for one in repeat(_binomial_beta, replicates, *case, jobs=1)]
    return scores(results + repeat(_adm_in_chile, min(replicates, 30), jobs=1)).drop(columns="mse")


_STATUS = ["inactive", "unemployed", "employed"]


@cache
def _adults():
    """One row for each person of 15 or over in Chile's households."""
    homes = chile().eval("inactive = size - children - employed - unemployed").query("inactive >= 0")
    parts = [homes.loc[homes.index.repeat(homes[name]), ["commune", "cluster"]].assign(status=name) for name in _STATUS]
    people = pd.concat(parts, ignore_index=True)
    return people.join(pd.get_dummies(people["status"], dtype=float))


def _shares(rng):
    sample, truth = (
        Study(_adults, "", "commune", 750, "cluster", 8).sample(rng),
        _adults().groupby("commune")[_STATUS].mean(),
    )
    design = {"area": "commune", "weights": "weight", "cluster": "cluster", "small_sample": True}
    direct = {name: sae.direct(sample, name, **design) for name in _STATUS}
    table = (
        _communes()
        .join(direct["inactive"][["n", "deff", "df"]])
        .assign(**{k: v["estimate"] for k, v in direct.items()})
    )
    options, result = {"area": "commune", "n": "n", "deff": "deff", "df": "df"}, {}
    model = sae.AreaProportion([f"{name} ~ {_TERMS}" for name in _STATUS[:2]], table, rest="employed", **options)
    fit = model.fit(seed=1, draws=250)
    # The estimated design effects average 1.15, having no finite population correction. Repeated sampling shows 1.05.
    corrected = model._restate(model.formula.split("; "), deff=1.05, df=None).fit(seed=1, draws=250).estimates()
    for name in _STATUS:
        result[f"{name}, real deff"] = errors(corrected.xs(name, level="outcome"), truth[name])
        alone = sae.AreaProportion(f"{name} ~ {_TERMS}", table, **options).fit(seed=1, draws=250)
        result[f"{name}, together"] = errors(fit.estimates().xs(name, level="outcome"), truth[name])
        result[f"{name}, alone"] = errors(alone.estimates(), truth[name])
    return result


def _simulated_shares(rng, areas=50):
    """The truth is additive-logistic normal, which is not the model's chain. A tenth of the areas have no sample."""
    x, n = rng.normal(size=areas), rng.integers(10, 150, areas)
    effects = rng.multivariate_normal([-0.4, -2.2], [[0.09, 0.06], [0.06, 0.16]], areas) + np.outer(x, [0.3, 0.5])
    truth = special.softmax(np.c_[effects, np.zeros(areas)], axis=1)
    table = pd.DataFrame(rng.multinomial(n, truth) / n[:, None], columns=_STATUS)[areas // 10 :].reindex(range(areas))
    table = table.assign(area=range(areas), x=x, n=n)
    model = sae.AreaProportion(["inactive ~ x", "unemployed ~ x"], table, area="area", n="n", rest="employed")
    estimates = model.fit(seed=1, draws=250).estimates()
    return {
        f"{name}, simulated": errors(estimates.xs(name, level="outcome"), truth[:, k]) for k, name in enumerate(_STATUS)
    }


def shares(replicates=20):
    """Labour force status in Chile's communes, from clusters with up to 8 adults in each, and in a simulation."""
    table = scores(repeat(_shares, replicates, jobs=1) + repeat(_simulated_shares, 4 * replicates, jobs=1))
    return table.assign(mse=1e4 * table["mse"])


if __name__ == "__main__":
    main(
        design_effects=design_effects,
        counts=counts,
        shares=shares,
        binomial_beta=binomial_beta,
        variance_function=variance_function,
    )
