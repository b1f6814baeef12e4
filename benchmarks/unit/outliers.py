"""The robust estimators and the HB mixture in the simulations of Chambers et al., and of Fabrizi et al."""

import numpy as np
import pandas as pd

import bayessae as sae
from benchmarks.harness import BRIEF, efficiency, main, repeat
from benchmarks.unit.populations import medians, population, record, sample_of

SCENARIOS = {"[0,0]": (False, False), "[e,0]": (True, False), "[0,u]": (False, True), "[e,u]": (True, True)}
OTHERS = {"t": ("t", False), "skewed": ("skewed", False)}
ROBUST = {"reblup": ("reblup", None), "mq": ("mquantile", None), "reblup-bc": ("reblup", 3), "mq-bc": ("mquantile", 3)}


def _models(rng, scenario):
    census, truth = population(rng, *scenario)
    options = {"area": "area", "population": census.groupby("area")[["x"]].mean().assign(size=100), "size": "size"}
    return *(sae.NestedError("y ~ x", sample_of(census), errors=e, **options) for e in ("normal", "mixture")), truth


def _frequentist(rng, scenario, kinds):
    plain, mixture, truth = _models(rng, scenario)
    fits = (
        {("eblup", "analytic"): plain.fit("reml"), ("em", "analytic"): mixture.fit("em")} if "analytic" in kinds else {}
    )
    for name, (method, correction) in ROBUST.items():
        for kind in kinds:
            if kind != "bootstrap" or method == "reblup":
                options = {"replicates": 40, "seed": 1} if kind == "bootstrap" else {}
                fits[name, kind] = plain.fit(method, bias_correction=correction, mse=kind, **options)
    return {name: record(fit, truth) for name, fit in fits.items()}


def _table(function, replicates, scenarios, *arguments):
    return pd.concat({k: medians(repeat(function, replicates, s, *arguments), s[1]) for k, s in scenarios.items()})


def frequentist(replicates=250):
    return _table(_frequentist, replicates, SCENARIOS, ("analytic", "cct", "ccst"))


def bootstrap(replicates=50):
    return _table(_frequentist, replicates, SCENARIOS, ("bootstrap",))


def _mixture(rng, scenario):
    plain, mixture, truth = _models(rng, scenario)
    fits = {"eblup": plain.fit("reml"), "reblup": plain.fit("reblup"), "hb": mixture.fit(seed=1, **BRIEF)}
    return {name: record(fit, truth) for name, fit in fits.items()}


def mixture(replicates=150):
    return _table(_mixture, replicates, SCENARIOS)


def other_errors(replicates=60):
    """Unit errors of variance 6 from a t on 3 degrees of freedom, and from a log-normal."""
    return _table(_mixture, replicates, OTHERS)


def sampling():
    rng = np.random.default_rng(0)
    return pd.DataFrame({name: efficiency(_models(rng, scenario)[1]) for name, scenario in SCENARIOS.items()}).T


def _ensemble(rng, k):
    n = k * np.resize([1, 5, 1, 2, 4, 3, 1, 3, 2, 3, 2, 1], 36)
    area, fixed = np.repeat(np.arange(36), 50 * n), np.random.default_rng([1, 1])
    census = pd.DataFrame({"area": area, "x": fixed.normal(194, 2**0.5, 36)[area] + fixed.normal(0, 5, len(area))})
    census["y"] = 100 + 2 * census["x"] + rng.normal(0, 4, 36)[area] + rng.normal(0, 10, len(area))
    means, sample = (
        census.groupby("area").mean().assign(size=50 * n),
        census[census.groupby("area").cumcount() < n[area]],
    )
    model = sae.NestedError("y ~ x", sample, area="area", population=means, size="size")
    eb, mq = model.fit("reml", mse=None), model.fit("mquantile", bias_correction=np.inf, mse=None)
    options = {"mean": sample["y"].mean(), "spread": True}
    fits = {"eb": eb, "ceb": eb.benchmark(**options), "mq": mq, "cbmq": mq.benchmark(**options, method="constrained")}
    table = pd.DataFrame(
        {"direct": eb.estimates()["direct"]} | {k: fit.estimates()["estimate"] for k, fit in fits.items()}
    )
    return pd.DataFrame({"avr": table.var() / means["y"].var(), "amse": (table.sub(means["y"], axis=0) ** 2).mean()})


def ensemble(replicates=200):
    """The variance of the estimates over that of the truth, and the MSE, with 168 and with 420 units."""
    return pd.concat({k: sum(repeat(_ensemble, replicates, k)) / replicates for k in (2, 5)})


if __name__ == "__main__":
    main(
        frequentist=frequentist,
        bootstrap=bootstrap,
        mixture=mixture,
        other_errors=other_errors,
        sampling=sampling,
        ensemble=ensemble,
    )
