"""Each NUTS model as a textbook writes it, with every effect a parameter: in plain PyMC, and two of them in JAGS."""

import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt


def _regression(x, shape=()):
    return pm.Normal("intercept", 0, 100, shape=shape) + pm.Normal("slope", 0, 100, shape=shape) * x


def _sd(name, shape=()):
    return pm.HalfNormal(name, 5, shape=shape)


def _observe(theta, sd, y):
    seen = np.nonzero(~np.isnan(y))
    pm.Normal("y", theta[seen], sd[seen], observed=y[seen])


def fay_herriot(data, **_):
    _observe(pm.Normal("theta", _regression(data["x"].values), _sd("sd")), np.sqrt(data["d"].values), data["y"].values)


def smoothed(data, **_):
    df, trend = data["n"].values - 1, pm.Normal("g0", 0, 10) + pm.Normal("g1", 0, 10) * np.log(data["n"].values)
    variance = pm.LogNormal("variance", trend, _sd("dispersion"))
    pm.Gamma("d", df / 2, df / 2 / variance, observed=data["d"].values)
    _observe(pm.Normal("theta", _regression(data["x"].values), _sd("sd")), pt.sqrt(variance), data["y"].values)


def proportion(data, **_):
    theta = pm.Normal("theta", _regression(data["x"].values), _sd("sd"))
    pm.Binomial("y", data["n"].values, logit_p=theta, observed=np.round(data["y"] * data["n"]).values)


def measurement_error(data, **_):
    x = pm.Normal("x", pm.Normal("x_mean", 0, 100), _sd("x_sd"), shape=len(data))
    pm.Normal("reading", x, np.sqrt(data["c"].values), observed=data["x"].values)
    _observe(pm.Normal("theta", _regression(x), _sd("sd")), np.sqrt(data["d"].values), data["y"].values)


def _units(sample):
    effects = pm.Normal("theta", 0, _sd("sd"), shape=int(sample["area"].max()) + 1)
    return effects[sample["area"].values]


def nested_error(sample, **_):
    pm.Normal("y", _regression(sample["x"].values) + _units(sample), _sd("unit_sd"), observed=sample["y"].values)


def spatial(data, neighbours, **_):
    w = np.zeros((len(data),) * 2, dtype=int)
    w[neighbours["from"], neighbours["to"]] = w[neighbours["to"], neighbours["from"]] = 1
    typical, share = np.exp(np.log(np.diag(np.linalg.pinv(np.diag(w.sum(axis=1)) - w))).mean()), pm.Beta("share", 1, 1)
    effects = pt.sqrt(share / typical) * pm.ICAR("field", w) + pt.sqrt(1 - share) * pm.Normal("own", shape=len(data))
    _observe(
        pm.Deterministic("theta", _regression(data["x"].values) + _sd("sd") * effects),
        data["se"].values,
        data["y"].values,
    )


def temporal(data, **_):
    area, step = data["area"].values, data["year"].values - 2001
    rho, sd = pm.Uniform("rho", -1, 1), _sd("time_sd")
    series = pm.AR(
        "series", [rho], sd, init_dist=pm.Normal.dist(0, sd / pt.sqrt(1 - rho**2)), shape=(int(area.max()) + 1, 6)
    )
    _observe(_regression(data["x"].values) + _units(data) + series[area, step], data["se"].values, data["y"].values)


def multivariate(data, **_):
    root = pm.LKJCholeskyCov("root", n=3, eta=2, sd_dist=pm.HalfNormal.dist(5), store_in_trace=False)[0]
    theta = pm.MvNormal("theta", _regression(data[["x"]].values, 3), chol=root)
    _observe(theta, data[["s1", "s2", "s3"]].values, data[["y1", "y2", "y3"]].values)


def sub_areas(data, **_):
    parents = pm.Normal("parents", 0, _sd("parent_sd"), shape=int(data["parent"].max()) + 1)
    theta = pm.Normal("theta", _regression(data["x"].values) + parents[data["parent"].values], _sd("sd"))
    _observe(theta, data["se"].values, data["y"].values)


def sample_pymc(form, arguments):
    """Return the seconds of compiling and of sampling by nutpie, and the chains of every parameter."""
    import nutpie

    with pm.Model() as model:
        form(**arguments)
    start = time.perf_counter()
    compiled = nutpie.compile_pymc_model(model)
    middle = time.perf_counter()
    trace = nutpie.sample(compiled, chains=4, seed=1, progress_bar=False, save_warmup=False)
    seconds, divergences = time.perf_counter() - middle, int(trace["sample_stats"]["diverging"].sum())
    return middle - start, seconds, {v.name: trace["posterior"][v.name].values for v in model.free_RVs}, divergences


_JAGS = """model {
  for (i in 1:max(area)) { u[i] ~ dnorm(0, pow(sd, -2)) }
  for (j in 1:length(y)) { y[j] ~ dnorm(a + b * x[j] + u[area[j]], pow(unit_sd, -2)) }
  a ~ dnorm(0, 1e-4)
  b ~ dnorm(0, 1e-4)
  sd ~ dnorm(0, 0.04) T(0,)
  unit_sd ~ dnorm(0, 0.04) T(0,)
}"""


_JAGS_AREAS = """model {
  for (j in 1:length(y)) {
    y[j] ~ dnorm(a + b * x[j], 1 / (d[j] + pow(sd, 2)))
    kept[j] <- pow(sd, 2) / (d[j] + pow(sd, 2))
    u[j] ~ dnorm(kept[j] * (y[j] - a - b * x[j]), 1 / (kept[j] * d[j]))
  }
  a ~ dnorm(0, 1e-4)
  b ~ dnorm(0, 1e-4)
  sd ~ dnorm(0, 0.04) T(0,)
}"""


def sample_jags(table):
    """Return the seconds and the chains of Fay-Herriot if the table has variances, or else of nested error.

    The first has its area effects integrated out, as ours has, and draws them afterwards.
    """
    columns = {"y": table["y"], "x": table["x"]} | ({"d": table["d"]} if "d" in table else {"area": table["area"] + 1})
    watched = ["a", "b", "sd", "u"]
    script = [
        "load glm",
        'model in "model.bug"',
        'data in "data.R"',
        "compile, nchains(4)",
        "initialize",
        "update 1000",
    ]
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "model.bug").write_text(_JAGS_AREAS if "d" in table else _JAGS)
        Path(folder, "data.R").write_text(
            "\n".join(f"{name} <- c({', '.join(map(str, v))})" for name, v in columns.items())
        )
        Path(folder, "run").write_text(
            "\n".join([*script, *(f"monitor {name}" for name in watched), "update 1000", "coda *", "exit\n"])
        )
        start = time.perf_counter()
        subprocess.run(["jags", "run"], cwd=folder, capture_output=True, check=True)
        seconds = time.perf_counter() - start
        chains = [pd.read_csv(Path(folder, f"CODAchain{k}.txt"), sep=r"\s+", header=None)[1] for k in range(1, 5)]
    return seconds, {"all": np.array(chains).reshape(4, -1, 1000).swapaxes(1, 2)}
