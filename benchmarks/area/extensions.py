"""Coverage, MSE and sampling efficiency of the models built on Fay-Herriot, and of its options."""

import numpy as np
import pandas as pd
from scipy import special

import bayessae as sae
from benchmarks.area.fay_herriot import model_of, simulate
from benchmarks.harness import QUICK, errors, main, repeat, scores, with_intervals


def _noisy_variances(rng, areas):
    n, x = rng.integers(3, 9, areas), rng.normal(size=areas)
    theta, variance = 1 + x + rng.normal(0, np.sqrt(0.5), areas), 4 / n * rng.lognormal(0, 0.3, areas)
    data = {"y": rng.normal(theta, np.sqrt(variance)), "d": variance * rng.chisquare(n - 1) / (n - 1)}
    data = pd.DataFrame(data | {"area": range(areas), "x": x, "n": n})
    return data, theta, sae.SmoothedFayHerriot("y ~ x", data, area="area", variance="d", n="n")


def _smoothing(rng):
    data, theta, model = _noisy_variances(rng, 60)
    fits = {"plug-in": model_of(data).fit("reml"), "reml": model.fit("reml"), "hb": model.fit(seed=1, **QUICK)}
    return {name: errors(fit.estimates(), theta) for name, fit in fits.items()}


def smoothing(replicates=150):
    """60 areas, with variances estimated on 2 to 7 degrees of freedom."""
    return scores(repeat(_smoothing, replicates), "plug-in")


def _noisy_covariate(rng, areas):
    data, x = simulate(rng, areas, 0.5)[0], rng.normal(size=areas)
    theta, error = 1 + 2 * x + rng.normal(0, np.sqrt(0.5), areas), rng.choice([0.02, 0.2, 1.0], areas)
    return data.assign(y=rng.normal(theta, np.sqrt(data["d"])), x=rng.normal(x, np.sqrt(error)), c=error), theta


def _error_model(data, kind="structural"):
    options = {"area": "area", "variance": "d", "covariate_variance": {"x": "c"}, "kind": kind}
    return sae.MeasurementErrorFayHerriot("y ~ x", data, **options)


def _measurement_error(rng):
    data, theta = _noisy_covariate(rng, 60)
    model = _error_model(data)
    fits = {"naive": model_of(data).fit("reml"), "moment": model.fit("moment"), "ml": model.fit("ml", replicates=20)}
    fits |= {kind: _error_model(data, kind).fit(seed=1, **QUICK) for kind in ("structural", "functional")}
    return {name: errors(fit.estimates(), theta) for name, fit in fits.items()}


def measurement_error(replicates=100):
    """60 areas, with error variances of 0.02, 0.2 or 1 times the covariate's own."""
    return scores(repeat(_measurement_error, replicates), "naive")


def _rates(rng, areas):
    x, n = rng.normal(size=areas), rng.integers(5, 60, areas)
    theta = special.expit(-1.8 + 0.5 * x + rng.normal(0, 0.5, areas))
    return pd.DataFrame({"area": range(areas), "x": x, "n": n, "y": rng.binomial(n, theta) / n}), theta


def _rate_model(data, likelihood="binomial", link="logit"):
    return sae.AreaProportion("y ~ x", data, area="area", n="n", likelihood=likelihood, link=link)


FORMS = [(likelihood, link) for link in ("logit", "identity") for likelihood in ("binomial", "normal", "beta")]


def _proportions(rng):
    data, theta = _rates(rng, 60)
    fits = {"reml": _rate_model(data).fit("reml")}
    fits["arcsine hb"] = sae.FayHerriot("y ~ x", data, area="area", n="n", transform="arcsine").fit()
    fits |= {" ".join(form): _rate_model(data, *form).fit(seed=1, **QUICK) for form in FORMS}
    return {name: errors(fit.estimates(), theta) for name, fit in fits.items()}


def proportions(replicates=40):
    """60 binomial samples of 5 to 59, with logit-normal rates around 0.16."""
    return scores(repeat(_proportions, replicates), "reml")


def _school_sample(rng, schools, counties):
    plan = {"E": 200, "M": 100, "H": 100}
    sample = pd.concat(part.sample(plan[kind], random_state=rng) for kind, part in schools.groupby("stype"))
    design = {"area": "cname", "strata": "stype", "fpc": "stratum_size", "small_sample": True}
    results = {}
    for y in ("api00", "high"):
        table = counties.join(sae.direct(sample, y, **design))
        if y == "high":
            model = sae.AreaProportion("estimate ~ meals + ell", table, area="cname", n="n", deff="deff")
        else:
            model = sae.SmoothedFayHerriot("estimate ~ meals + ell", table, area="cname", se="se", n="n", df="df")
        fits = {"eblup": model.fit("reml").estimates(), "hb": model.fit(seed=1, **QUICK).estimates()}
        for name, fit in ({"direct": with_intervals(table)} | fits).items():
            results[f"{y} {name}"] = errors(fit[table["n"] > 0], table[y][table["n"] > 0])
    return results


def schools(replicates=60):
    """Stratified samples of 400 schools: the mean score, and the share above 700, in the sampled counties."""
    table = sae.datasets.load("schools_population")
    table = table.assign(high=table["api00"] > 700, stratum_size=table.groupby("stype")["stype"].transform("size"))
    counties = table.groupby("cname")[["api00", "high", "meals", "ell"]].mean()
    return scores(repeat(_school_sample, replicates, table, counties)).eval("rmse = mse ** 0.5")


def _options(rng, resample):
    data, theta = simulate(rng, 20, 0.5)
    model = model_of(data)
    fits = {"reml": model.fit("reml")}
    if resample:
        fits |= {kind: model.fit("reml", mse=kind, seed=1) for kind in ("jackknife", "bootstrap")}
        fits["amrl, bootstrap interval"] = model.fit("amrl", interval="bootstrap", replicates=200, seed=1)
    else:
        fits |= {name: model.fit(name) for name in ("ampl", "amrl", "ampl_yl", "amrl_yl", "adm", "laplace")}
        fits["yoshimori-lahiri interval"] = model.fit("reml", interval="yoshimori-lahiri")
    return {name: errors(fit.estimates(), theta) for name, fit in fits.items()}


def options(replicates=500):
    """20 areas with an area variance of 0.5. The resampling options get a fifth of the replicates."""
    return pd.concat(scores(repeat(_options, replicates // k, k > 1), "reml") for k in (1, 5))


def _transform(rng, name):
    data, theta = simulate(rng, 50, 0.5)
    inverse, slope, scale = {
        "log": (np.exp, lambda y: y, 0.3),
        "logit": (special.expit, lambda y: y * (1 - y), 0.4),
        "arcsine": (lambda t: np.sin(t + 0.6) ** 2, lambda y: 2 * np.sqrt(y * (1 - y)), 0.06),
    }[name]
    y = inverse(scale * data["y"])
    model = model_of(data.assign(y=y, d=scale**2 * data["d"] * slope(y) ** 2), transform=name)
    return {method: errors(model.fit(method).estimates(), inverse(scale * theta)) for method in ("reml", "ml", "hb")}


def transforms(replicates=400):
    """50 areas that follow the model on the transformed scale."""
    names = ("log", "logit", "arcsine")
    return pd.concat({name: scores(repeat(_transform, replicates, name), "reml") for name in names})


if __name__ == "__main__":
    main(
        smoothing=smoothing,
        measurement_error=measurement_error,
        proportions=proportions,
        schools=schools,
        options=options,
        transforms=transforms,
    )
