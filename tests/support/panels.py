"""Data drawn from each correlated model, with its covariances written out in full. The benchmarks use these too."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import linalg
from scipy.sparse import csgraph

import bayessae as sae


@dataclass
class Panel:
    model: object
    theta: np.ndarray
    values: dict
    effects: np.ndarray
    sampling: np.ndarray


def grid_edges(side, broken=True):
    """A square grid. If ``broken``, its first row is cut off from the rest, and its last area is an island."""
    cells = np.arange(side * side).reshape(side, side)
    pairs = [(cells[:, :-1], cells[:, 1:]), (cells[int(broken) : -1], cells[1 + broken :])]
    edges = pd.concat(pd.DataFrame({"from": a.ravel(), "to": b.ravel()}) for a, b in pairs)
    return edges[edges["to"] != cells[-1, -1]] if broken else edges


def field(side, kind, dependence):
    edges, w = grid_edges(side), np.zeros((side * side,) * 2)
    w[edges["from"], edges["to"]] = w[edges["to"], edges["from"]] = 1
    if kind == "sar":
        root = np.linalg.inv(np.eye(len(w)) - dependence * w / np.maximum(w.sum(axis=1), 1)[:, None])
        return root @ root.T
    smooth, parts = (
        np.linalg.pinv(np.diag(w.sum(axis=1)) - w, hermitian=True, rcond=1e-10),
        csgraph.connected_components(w)[1],
    )
    smooth[-1, -1] = 1
    typical = np.exp(np.bincount(parts, np.log(np.diag(smooth))) / np.bincount(parts))
    return (1 - dependence) * np.eye(len(w)) + dependence * smooth / typical[parts]


def _draw(rng, x, effects, sampling, missing):
    theta, errors = (
        np.linalg.cholesky(m + 1e-9 * np.eye(len(x))) @ rng.normal(size=len(x)) for m in (effects, sampling)
    )
    theta += 10 + x
    return theta, np.where(rng.random(len(x)) < missing, np.nan, theta + errors)


def spatial(rng, kind, side=7, share=0.7):
    x, se, effects = rng.normal(size=side**2), rng.uniform(0.5, 1.2, side**2), field(side, kind, share)
    theta, y = _draw(rng, x, effects, np.diag(se**2), 0.1)
    data = pd.DataFrame({"area": range(side**2), "x": x, "y": y, "se": se})
    model = sae.SpatialFayHerriot("y ~ x", data, area="area", se="se", neighbours=grid_edges(side), effects=kind)
    return Panel(
        model, theta, {"area": 1, "spatial_share": share, "spatial_correlation": share}, effects, np.diag(se**2)
    )


def temporal(rng, kind, space=None, side=6):
    """The year 2004 is absent everywhere, and a tenth of the other rows too."""
    data = pd.MultiIndex.from_product(
        [range(side**2), [2001, 2002, 2003, 2005, 2006]], names=["area", "year"]
    ).to_frame(index=False)
    data = data[(rng.random(len(data)) > 0.1) | (data["year"] == 2001)]
    area, step, se = data["area"].to_numpy(), data["year"].to_numpy() - 2000, rng.uniform(0.5, 1.2, len(data))
    same, lag, x = area[:, None] == area, abs(step[:, None] - step), rng.normal(size=len(data))
    series = 0.6**lag / (1 - 0.6**2) if kind == "ar1" else np.minimum.outer(step, step)
    effects = (field(side, space, 0.7)[np.ix_(area, area)] if space else same) + 0.5 * same * series
    sampling = same * np.outer(se, se) * 0.3**lag
    theta, y = _draw(rng, x, effects, sampling, 0.05)
    options = {"effects": kind, "sampling_correlation": 0.3} | (
        {"neighbours": grid_edges(side), "spatial": space} if space else {}
    )
    model = sae.TemporalFayHerriot("y ~ x", data.assign(x=x, y=y, se=se), area="area", time="year", se="se", **options)
    return Panel(
        model, theta, {"area": 1, "time": 0.5, "autocorrelation": 0.6, "spatial_share": 0.7}, effects, sampling
    )


def multivariate(rng, areas=50):
    sd, x, se = np.array([1, 2, 1.5]), rng.normal(size=areas), rng.uniform(0.5, 1.2, (areas, 3))
    effects = np.kron(np.eye(areas), np.outer(sd, sd) * [[1, 0.6, -0.3], [0.6, 1, 0.2], [-0.3, 0.2, 1]])
    sampling = linalg.block_diag(*(np.outer(s, s) * [[1, 0.4, 0], [0.4, 1, 0], [0, 0, 1]] for s in se))
    theta, y = _draw(rng, np.repeat(x, 3), effects, sampling, 0.1)
    data = pd.DataFrame(np.hstack([y.reshape(-1, 3), se]), columns=["y1", "y2", "y3", "s1", "s2", "s3"])
    data = data.assign(area=range(areas), x=x, c12=0.4 * se[:, 0] * se[:, 1])
    model = sae.MultivariateFayHerriot(
        ["y1 ~ x", "y2 ~ x", "y3 ~ x"], data, area="area", se=["s1", "s2", "s3"], covariance={("y1", "y2"): "c12"}
    )
    partial = (0.2 + 0.6 * 0.3) / np.sqrt((1 - 0.6**2) * (1 - 0.3**2))
    values = {f"area_{k}": sd[k] ** 2 for k in range(3)} | {
        "partial_1_0": 0.6,
        "partial_2_0": -0.3,
        "partial_2_1": partial,
    }
    return Panel(model, theta, values, effects, sampling)


def sub_areas(rng, areas=90):
    parent, x, se = rng.integers(20, size=areas), rng.normal(size=areas), rng.uniform(0.5, 1.2, areas)
    effects = 1.0 * (parent[:, None] == parent) + 0.6 * np.eye(areas)
    theta, y = _draw(rng, x, effects, np.diag(se**2), 0.1)
    data = pd.DataFrame(
        {"area": range(areas), "parent": parent, "size": rng.integers(50, 500, areas), "x": x, "y": y, "se": se}
    )
    model = sae.SubAreaFayHerriot("y ~ x", data, area="area", parent="parent", size="size", se="se")
    return Panel(model, theta, {"parent": 1, "area": 0.6}, effects, np.diag(se**2))


CASES = {
    "bym2": lambda rng: spatial(rng, "bym2"),
    "sar": lambda rng: spatial(rng, "sar"),
    "ar1": lambda rng: temporal(rng, "ar1"),
    "random_walk": lambda rng: temporal(rng, "random_walk"),
    "space and time": lambda rng: temporal(rng, "ar1", "bym2"),
    "outcomes": multivariate,
    "sub-areas": sub_areas,
}
