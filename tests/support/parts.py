"""Data drawn from any observation with any effects, with the covariances written out in full.

The parameters are drawn from the priors that come with the model, so the benchmarks can calibrate on these too.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import interpolate, special

import bayessae as sae
from tests.support.panels import field, grid_edges

OBSERVATIONS = ("known", "smoothed", "share", "count")
PARTS = ("neighbours", "time", "parent", "error", "intercepts", "slopes", "spline", "outcomes")
YEARS = np.array([2001, 2002, 2003, 2005])


@dataclass
class Drawn:
    make: object  # of a table like ``data``, and any changes to the arguments
    data: pd.DataFrame
    theta: np.ndarray  # in the order of the estimates
    truth: dict
    prior: dict
    effects: np.ndarray  # their covariance over the estimates, were the covariates exact

    @property
    def model(self):
        return self.make(self.data)


def _walk(steps):
    """The covariance of a random walk around its own mean, with a typical variance of one."""
    centring = np.eye(len(steps)) - 1 / len(steps)
    covariance = centring @ np.minimum.outer(steps, steps) @ centring
    return covariance / np.exp(np.log(np.diag(covariance)).mean())


def _bends(x, seen):
    """The covariance of a natural spline's departure from a line, where the penalty is its integrated curvature."""
    knots = np.quantile(x[seen], np.linspace(0, 1, 12))
    knots[[0, -1]] = x.min(), x.max()
    cardinal, fine = interpolate.CubicSpline(knots, np.eye(12), bc_type="natural"), np.linspace(x.min(), x.max(), 20001)
    line = np.column_stack([x**0, x])
    curves = cardinal(x) - line @ np.linalg.lstsq(line[seen], cardinal(x)[seen])[0]
    covariance = curves @ np.linalg.pinv(cardinal(fine, 2).T @ cardinal(fine, 2), 1e-13, True) @ curves.T
    return covariance / np.exp(np.log(np.diag(covariance)[seen]).mean())


def _same(codes):
    return 1.0 * (codes.to_numpy()[:, None] == codes.to_numpy())


def draw(rng, observation, parts=(), side=5, sd=0.5, information=1.0, level=0.0):
    """The areas lie on a grid, and the last has no sample. Every SD has a gamma prior with the mean ``sd``."""
    count, names = side * side, ["y", "y2"][: 1 + ("outcomes" in parts)]
    data = pd.DataFrame({"area": range(count), "g": rng.permutation(count) % 6, "h": rng.permutation(count) % 5})
    data = data.assign(parent=data["area"] // side).merge(
        pd.Series(YEARS[: 4 if "time" in parts else 1], name="year"), how="cross"
    )
    rows, step = len(data), data["year"].to_numpy() - 2000
    data = data.assign(x=rng.normal(size=rows), z=rng.normal(size=rows), w=rng.uniform(-1, 1, rows))
    lag, area, several = abs(step[:, None] - step), _same(data["area"]), len(names) > 1
    truth, prior, terms, options = {}, {}, ["x"], {}

    def variance(name, outcome=None, written=False):
        own = several and outcome is not None
        stem, label = (f"{outcome}:{name}",) * 2 if own and written else (f"{outcome}_{name}" if own else name, name)
        prior[f"{stem}_sd"] = f"Gamma(6, {6 / sd})"
        return truth.setdefault(f"{label}_variance" + f"[{outcome}]" * (own and not written), rng.gamma(6, sd / 6) ** 2)

    local, shared, means = {}, [], []  # The local effects have a variance by outcome, and a shape.
    for name in names:
        own, across = variance("area", name), np.zeros((rows, rows))
        if "neighbours" in parts:
            share = truth.setdefault("spatial_share" + f"[{name}]" * several, rng.uniform())
            own, across = own * (1 - share), own * share * field(side, "bym2", 1)[np.ix_(data["area"], data["area"])]
        local.setdefault("area", ([], area))[0].append(own)
        if "time" in parts:
            local.setdefault("time", ([], area * np.minimum.outer(step, step)))[0].append(variance("time", name))
            local.setdefault("shock", ([], np.eye(rows)))[0].append(variance("shock", name))
            across += variance("period", name) * np.tile(_walk(YEARS), (count, count))
        if "parent" in parts:
            across += variance("parent", name) * _same(data["parent"])
        if "intercepts" in parts:
            across += variance("g", name, True) * _same(data["g"])
        if "slopes" in parts:
            across += variance("z|h", name, True) * _same(data["h"]) * np.outer(*[data["z"] - data["z"].mean()] * 2)
        if "spline" in parts:
            across += variance("s(w)", name, True) * _bends(data["w"].to_numpy(), data["area"] < count - 1)
        mean, columns = 0, {"Intercept": 1, "x": data["x"]} | ({"w": data["w"]} if "spline" in parts else {})
        for term, column in columns.items():
            centre = level * (term == "Intercept")
            key = f"{name}:{term}" if several else term
            truth[key], prior[key] = rng.normal(centre, 0.5), f"Normal({centre}, 0.5)"
            mean += truth[key] * column
        shared.append(across)
        means.append(mean)
    between = np.eye(len(names))
    if several:
        between[0, 1] = between[1, 0] = truth.setdefault("correlation[y, y2]", 2 * rng.beta(2, 2) - 1)
    effects = sum(np.kron(shape, np.sqrt(np.outer(own, own)) * between) for own, shape in local.values())
    effects = effects + sum(np.kron(own, np.diag(pick)) for own, pick in zip(shared, np.eye(len(names)), strict=True))
    noise = np.linalg.cholesky(effects + 1e-10 * np.eye(len(effects))) @ rng.normal(size=len(effects))
    theta = np.column_stack(means) + noise.reshape(rows, -1)

    if observation == "share":
        theta = special.expit(theta)
    elif observation in ("count", "clumped"):
        theta = np.exp(theta)
    persistence = 0
    if "time" in parts and observation in ("known", "smoothed"):
        persistence = truth.setdefault("sampling_correlation", rng.uniform())
    dispersion = variance("dispersion") if observation in ("smoothed", "clumped") else 0
    data["n"] = np.maximum(np.round(rng.integers(4, 14, rows) * information), 1 + (observation == "smoothed"))
    for name, true in zip(names, theta.T, strict=True):
        n, sampling = data["n"].to_numpy(), 3 / data["n"].to_numpy() * rng.lognormal(0, dispersion**0.5, rows)
        if observation == "share":
            data[name] = rng.binomial(3 * n.astype(int), true) / (3 * n)
        elif observation in ("count", "clumped"):
            data[name] = rng.poisson(n * true * (rng.gamma(1 / dispersion, dispersion, rows) if dispersion else 1))
        else:
            errors = np.linalg.cholesky(area * persistence**lag) @ rng.normal(size=rows)
            data[name] = true + np.sqrt(sampling) * errors
            data[f"{name}_v"] = sampling * (rng.chisquare(n - 1) / (n - 1) if dispersion else 1)
        data[name] = data[name].mask(data["area"] == count - 1)
    if "error" in parts:
        data["c"] = rng.uniform(0.05, 0.3, rows)
        data["x"], options["covariate_variance"] = rng.normal(data["x"], np.sqrt(data["c"])), {"x": "c"}

    terms += [
        term
        for part, term in {"intercepts": "(1 | g)", "slopes": "(0 + z | h)", "spline": "s(w)"}.items()
        if part in parts
    ]
    options |= {
        k: v for k, v in {"neighbours": grid_edges(side), "time": "year", "parent": "parent"}.items() if k in parts
    }
    formulas, variances = [f"{name} ~ {' + '.join(terms)}" for name in names], [f"{name}_v" for name in names]
    model, own = {
        "known": (sae.FayHerriot, {"variance": variances if several else "y_v"}),
        "smoothed": (sae.SmoothedFayHerriot, {"variance": variances if several else "y_v", "n": "n"}),
        "share": (sae.AreaProportion, {"n": "n", "deff": 1 / 3}),
        "count": (sae.AreaCount, {"exposure": "n"}),
        "clumped": (sae.AreaCount, {"exposure": "n", "likelihood": "negative_binomial"}),
    }[observation]

    def make(table, formula=formulas if several else formulas[0], **changes):
        return model(formula, table, area="area", **own | options | changes)

    return Drawn(make, data, theta.ravel(), truth, prior, effects)
