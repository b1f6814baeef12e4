"""Linked data: the simulation of Chambers, Fabrizi and Salvati, and the schools with simulated false links."""

import numpy as np
import pandas as pd

import bayessae as sae
from benchmarks.harness import BRIEF, efficiency, errors, main, repeat, scores
from benchmarks.unit.populations import medians, population, record, sample_of

CHANCES = {0: 1.0, 1: 0.9, 2: 0.6, 3: 0.4}


def mislink(rng, census, chances, y="y", area="area"):
    """Pass the outcomes of the units chosen for a false link round a ring, within each area and block."""
    chosen = census[rng.random(len(census)) > census["block"].map(chances)].sample(frac=1, random_state=rng)
    cells = chosen.groupby([area, "block"])[y]
    return census.assign(
        **{y: cells.shift(-1).fillna(cells.transform("first")).reindex(census.index).fillna(census[y])}
    )


def _tables(rng, outliers):
    census, truth = population(rng, outliers, outliers, shift=0)
    census["block"] = rng.permuted(np.tile(np.arange(100) % 4, (40, 1)), axis=1).ravel()
    cells = census.groupby(["area", "block"]).agg(x=("x", "mean"), size=("x", "size")).reset_index()
    return census, {"population": cells, "size": "size"}, sample_of(mislink(rng, census, CHANCES)), truth


def _model(sample, **options):
    options = options if "audit" in options else options | {"correct_link": CHANCES}
    return sae.LinkedNestedError("y ~ x", sample, area="area", block="block", **options)


def _audit(rng):
    return pd.DataFrame({"block": list(CHANCES), "checked": 25, "correct": rng.binomial(25, list(CHANCES.values()))})


def _frequentist(rng, outliers):
    census, cells, sample, truth = _tables(rng, outliers)
    naive, model = sae.NestedError("y ~ x", sample, area="area", census=census), _model(sample, **cells)
    fits = {"eblup": naive.fit("reml"), "*eblup": model.fit("reml"), "**eblup": model.fit("reml", effects="discounted")}
    for method in ("reblup", "mquantile"):
        fits |= {method: naive.fit(method), f"*{method}": model.fit(method)}
    fits |= {
        "*reblup, ccst": model.fit("reblup", mse="ccst"),
        "*mquantile, bs": model.fit("mquantile", mse="bianchi-salvati"),
    }
    fits["*eblup, audited"] = _model(sample, **cells, audit=_audit(rng)).fit("reml")
    return {name: record(fit, truth) for name, fit in fits.items()}


def frequentist(replicates=250):
    return pd.concat({name: medians(repeat(_frequentist, replicates, name == "(e,u)")) for name in ("(0,0)", "(e,u)")})


def _bayesian(rng, outliers, kind):
    census, cells, sample, truth = _tables(rng, outliers)
    options = {"means": cells, "register": {"census": census}, "audited": cells | {"audit": _audit(rng)}}[kind]
    fit = _model(sample, errors="mixture" if outliers else "normal", **options).fit(seed=1, **BRIEF)
    return {kind: record(fit, truth)}, fit.parameters().loc["x", "estimate"]


def bayesian(replicates=100):
    """With outliers, the model has errors="mixture". The true slope is 5."""
    rows = []
    for outliers, kind in [(o, kind) for o in (False, True) for kind in ("means", "register")] + [(False, "audited")]:
        records, slopes = zip(*repeat(_bayesian, replicates, outliers, kind), strict=True)
        rows.append(
            medians(records).assign(outliers=outliers, slope=np.mean(slopes), slope_mcse=pd.Series(slopes).sem())
        )
    return pd.concat(rows)


def _schools(rng, register, truth):
    chances, options = {"E": 0.9, "M": 0.75, "H": 0.6}, {"area": "cname", "census": register}
    sample, formula = (
        mislink(rng, register, chances, "api00", "cname").sample(400, random_state=rng),
        "api00 ~ meals + ell + stype",
    )
    model = sae.LinkedNestedError(formula, sample, block="block", correct_link=chances, **options)
    fits = {
        "naive": sae.NestedError(formula, sample, **options).fit("reml"),
        "corrected": model.fit("reml"),
        "hb": model.fit(seed=1, **BRIEF),
    }
    return {name: errors(fit.estimates(), truth) for name, fit in fits.items()}


def schools(replicates=50):
    """Simple random samples of 400 schools, linked within county and school type."""
    register = sae.datasets.load("schools_population").eval("block = stype")
    return scores(repeat(_schools, replicates, register, register.groupby("cname")["api00"].mean())).eval(
        "rmse = mse ** 0.5"
    )


def sampling():
    """200 records, then 10,000 in 400 areas, then 200 from cells of 100,000 register rows."""
    rng, rows = np.random.default_rng(0), {}
    census, cells, sample, _ = _tables(rng, False)
    for name, options in {
        "means": cells,
        "register": {"census": census},
        "register, mixture": {"census": census, "errors": "mixture"},
    }.items():
        rows["200 records", name] = efficiency(_model(sample, **options))
    census = pd.concat([_tables(rng, False)[0].eval(f"area = area + {40 * k}") for k in range(10)], ignore_index=True)
    sample = mislink(rng, census, CHANCES).groupby("area").head(25)
    cells = census.groupby(["area", "block"]).agg(x=("x", "mean"), size=("x", "size")).reset_index()
    rows["10,000 records", "means"] = efficiency(_model(sample, population=cells, size="size"), False)
    rows["10,000 records", "register"] = efficiency(_model(sample, census=census), False)
    area, x = np.repeat(np.arange(5), 400_000), rng.lognormal(1, 0.5, 2_000_000)
    census = pd.DataFrame({"area": area, "block": np.arange(len(x)) % 4, "x": x, "y": rng.normal(5 * x + area, 2.5)})
    rows["large cells", "register"] = efficiency(
        _model(mislink(rng, census, CHANCES).groupby("area").head(40), census=census), False
    )
    return pd.DataFrame(rows).T


if __name__ == "__main__":
    main(frequentist=frequentist, bayesian=bayesian, schools=schools, sampling=sampling)
