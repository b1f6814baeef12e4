"""The two maps of the Stan case study on BYM2 by Mitzi Morris, with its priors."""

import numpy as np
import pandas as pd

import bayessae as sae
from tests.support.common import shared


def _read(name):
    return [pd.read_csv(shared(f"data/real/{name}{part}.csv")) for part in ("", "_neighbours", "_stan")]


def scotland():
    table, pairs, published = _read("scotland_lip")
    table = table.eval("aff = aff / 10")
    model = sae.AreaCount("observed ~ aff", table, area="area", exposure="expected", neighbours=pairs)
    return table, model, {"Intercept": "Normal(0, 5)", "aff": "Normal(0, 5)", "area_sd": "HalfNormal(5)"}, published


def new_york():
    table, pairs, published = _read("nyc_injuries")
    table["expected"] = table["population"].clip(lower=10)
    model = sae.AreaCount("injuries ~ 1", table, area="tract", exposure="expected", neighbours=pairs)
    return table, model, {"Intercept": "Normal(0, 1)", "area_sd": "HalfNormal(1)"}, published


MAPS = {"Scotland": scotland, "New York": new_york}


def beside_stan(name, **options):
    table, model, prior, published = MAPS[name]()
    fit = model.fit(seed=1, prior=prior | {"spatial_share": "Beta(0.5, 0.5)"}, **options)
    posterior, published = fit.idata["posterior"], published.set_index(published.columns[0])
    draws = {f"beta{k}": values for k, values in enumerate(posterior["coefficients"].to_numpy().T)}
    draws |= {"sigma": np.sqrt(posterior["area_variance"].to_numpy()), "rho": posterior["spatial_share"].to_numpy()}
    draws |= {f"mu[{k}]": c for k, c in enumerate((posterior["theta"].to_numpy() * table["expected"].to_numpy()).T, 1)}
    ours = pd.DataFrame({key: (draws[key].mean(), draws[key].std()) for key in published.index if key in draws}).T
    theirs = published.loc[ours.index]
    return pd.DataFrame({"gap": (ours[0] - theirs["mean"]) / theirs["sd"], "ratio": ours[1] / theirs["sd"]})
