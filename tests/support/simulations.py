"""Each model on data drawn from itself, at any number of areas. Every function returns the model and the truth.

The tables have a column `group`, and the last area has no sample.
"""

import numpy as np
import pandas as pd
from scipy import sparse, special
from scipy.sparse.linalg import spsolve

import bayessae as sae


def _areas(rng, count):
    table = pd.DataFrame({"area": np.arange(count), "x": rng.normal(size=count), "se": rng.uniform(0.5, 1.2, count)})
    return table.assign(group=table["area"] % 3, people=rng.integers(100, 900, count))


def _observed(table, y):
    return table.assign(y=np.where(table["area"] < table["area"].max(), y, np.nan))


def _transformed(rng, table, effects, transform, errors=None):
    """Return the table with direct estimates that are normal on the transform's scale, and the truth."""
    errors = rng.normal(size=len(table)) if errors is None else errors
    centre, unit, inverse, slope = {
        None: (10, 1, lambda z: z, np.ones_like),
        "log": (3, 0.25, np.exp, lambda y: y),
        "logit": (-2, 0.5, special.expit, lambda y: y * (1 - y)),
        "arcsine": (0.7, 0.06, lambda z: np.sin(z) ** 2, lambda y: 2 * np.sqrt(y * (1 - y))),
    }[transform]
    theta = centre + unit * (table["x"].to_numpy() + effects)
    y = inverse(theta + unit * table["se"].to_numpy() * errors)
    return _observed(table, y).assign(se=unit * table["se"] * slope(y)), inverse(theta)


def fay_herriot(rng, count, transform=None):
    table, truth = _transformed(rng, _areas(rng, count), rng.normal(size=count), transform)
    return sae.FayHerriot("y ~ x", table, area="area", se="se", transform=transform), truth


def smoothed(rng, count):
    table, n = _areas(rng, count), rng.integers(4, 20, count)
    variance, truth = np.exp(rng.normal(2, 0.4, count)) / n, 10 + table["x"].to_numpy() + rng.normal(size=count)
    table = _observed(table, rng.normal(truth, variance**0.5)).assign(n=n, v=variance * rng.chisquare(n - 1) / (n - 1))
    return sae.SmoothedFayHerriot("y ~ x", table, area="area", variance="v", n="n"), truth


def proportion(rng, count, centre=-1.0, **options):
    table, n = _areas(rng, count), rng.integers(10, 60, count)
    truth = special.expit(centre + 0.4 * table["x"].to_numpy() + rng.normal(0, 0.5, count))
    table = _observed(table, rng.binomial(n, truth) / n).assign(n=n)
    return sae.AreaProportion("y ~ x", table, area="area", n="n", **options), truth


def noisy_covariate(rng, count):
    table, truth = _transformed(rng, _areas(rng, count), rng.normal(size=count), None)
    table = table.assign(c=rng.uniform(0.05, 0.3, count))
    table["x"] += rng.normal(0, table["c"] ** 0.5)
    return sae.MeasurementErrorFayHerriot("y ~ x", table, area="area", se="se", covariate_variance={"x": "c"}), truth


def spatial(rng, count, transform=None, correlation=0.5):
    width, area = round(count**0.5), np.arange(count)
    right, down = area[:-1][(area[:-1] + 1) % width > 0], area[:-width]
    pairs = pd.DataFrame({"from": np.r_[right, down], "to": np.r_[right + 1, down + width]})
    weights = sparse.csr_array((np.ones(len(pairs)), (pairs["from"], pairs["to"])), (count, count))
    weights = (weights + weights.T) / (weights + weights.T).sum(axis=1)[:, None]
    effects = spsolve(sparse.csc_array(sparse.eye_array(count) - correlation * weights), rng.normal(size=count))
    table, truth = _transformed(rng, _areas(rng, count), effects, transform)
    options = {"neighbours": pairs, "effects": "sar", "transform": transform}
    return sae.SpatialFayHerriot("y ~ x", table, area="area", se="se", **options), truth


def temporal(rng, count, transform=None, sampling_correlation=None, periods=5):
    table = _areas(rng, count).merge(pd.DataFrame({"year": 2020 + np.arange(periods)}), how="cross")
    lags = np.abs(np.subtract.outer(range(periods), range(periods)))
    effects, errors = (
        rng.multivariate_normal(np.zeros(periods), covariance, count, method="cholesky").ravel()
        for covariance in (1 + 0.3**lags, (sampling_correlation or 0.0) ** lags)
    )
    table, truth = _transformed(rng, table, effects, transform, errors)
    options = {"time": "year", "transform": transform, "sampling_correlation": sampling_correlation}
    return sae.TemporalFayHerriot("y ~ x", table, area="area", se="se", **options), truth


def multivariate(rng, count, transform=None):
    areas, effects = _areas(rng, count), rng.multivariate_normal([0, 0], [[1.5, 0.5], [0.5, 1.5]], count)
    (first, one), (second, other) = (_transformed(rng, areas, column, transform) for column in effects.T)
    table, options = first.assign(y2=second["y"], se2=second["se"]), {"se": ["se", "se2"], "transform": transform}
    return sae.MultivariateFayHerriot(["y ~ x", "y2 ~ x"], table, area="area", **options), np.c_[one, other].ravel()


def sub_areas(rng, count, transform=None):
    table = _areas(rng, count).eval("parent = area // 3")
    table, truth = _transformed(rng, table, rng.normal(size=count)[table["parent"]] + rng.normal(size=count), transform)
    options = {"parent": "parent", "size": "people", "transform": transform}
    return sae.SubAreaFayHerriot("y ~ x", table, area="area", se="se", **options), truth


def units(rng, count, outliers=False, area_outliers=True):
    area = np.repeat(np.arange(count), 40)
    census = pd.DataFrame({"area": area, "x": rng.normal(size=len(area)), "group": area % 3})
    errors, effects = (
        rng.normal(size=size) * np.where(wild & (rng.random(size) < 0.04), 4, 1)
        for size, wild in ((len(area), outliers), (count, outliers and area_outliers))
    )
    return census.assign(y=10 + census["x"] + 0.8 * effects[area] + errors, e=errors)


def _sample(rng, census):
    n = np.append(rng.integers(3, 9, census["area"].max()), 0)
    return census[census.index % 40 < n[census["area"]]]


def _means(census, column="y"):
    return census.groupby("area")[column].mean().to_numpy()


def nested_error(rng, count, outcome="amount", area_outliers=True, **options):
    census = units(rng, count, options.get("errors") == "mixture", area_outliers)
    census["size"] = rng.uniform(1, 4, len(census))
    if "variance_by" in options:
        census["y"] += census["e"] * (census["size"] ** 0.5 - 1)
    if outcome == "binary":
        census["y"] = census["y"] > 11.5
    model = sae.NestedError("y ~ x", _sample(rng, census), area="area", census=census, **options)
    return model, _means(census)


def weighted(rng, count, informative=False):
    census = units(rng, count)
    chance = np.where(census["e" if informative else "x"] > 0, 0.45, 0.15) * (census["area"] < count - 1)
    sample = census.assign(w=1 / chance)[rng.random(len(census)) < chance]
    return sae.NestedError("y ~ x", sample, area="area", census=census, weights="w"), _means(census)


def surveys(rng, count):
    census, true = units(rng, count), rng.normal(size=count)
    census["y"] += true[census["area"]]
    survey = pd.DataFrame({"area": np.repeat(np.arange(count), 4), "s": rng.normal(np.repeat(true, 4))})
    table = census.groupby("area").agg(x=("x", "mean"), size=("x", "size"), group=("group", "first"))
    options = {"surveys": {"s": survey}, "population": table, "size": "size"}
    return sae.MeasurementErrorNestedError("y ~ x + s", _sample(rng, census), area="area", **options), _means(census)


def linked(rng, count, register=False, **options):
    census = units(rng, count, options.get("errors") == "mixture").eval("y = y + 2 * x").eval("block = index % 2")
    other = census["y"].to_numpy()[40 * census["area"] + (census.index + 2 * rng.integers(1, 20, len(census))) % 40]
    false = rng.random(len(census)) > np.where(census["block"], 0.75, 0.95)
    cells = census.groupby(["area", "block"]).agg(x=("x", "mean"), size=("x", "size"), group=("group", "first"))
    options |= {"census": census} if register else {"population": cells.reset_index(), "size": "size"}
    options |= {"block": "block", "correct_link": {0: 0.95, 1: 0.75}}
    sample = _sample(rng, census.assign(y=census["y"].mask(false, other)))
    return sae.LinkedNestedError("y ~ x", sample, area="area", **options), _means(census)


def poverty(rng, count, indicators=("mean",), **options):
    census = units(rng, count).eval("income = exp(7 + 0.4 * (y - 10))")
    options |= {"census": census[["area", "x", "group"]], "indicators": indicators, "line": 700}
    return sae.PovertyMap("income ~ x", _sample(rng, census), area="area", **options), _means(census, "income")
