"""A population with an outcome of any family, whose sample has false links and a covariate from another survey."""

import numpy as np
import pandas as pd
from scipy import special

import bayessae as sae
from bayessae.engines.unit.likelihood import PlugInFit
from bayessae.unit.general.bootstrap import Bootstrap
from bayessae.unit.general.corrections import working_model


def world(family="normal", correct=1.0, areas=30, size=60, n=20, z_slope=0.0, seed=0):
    """Return a linked sample, its census, and four readings of z in each area."""
    rng = np.random.default_rng(seed)
    area = np.repeat(np.arange(areas), size)
    x, z = rng.normal(size=len(area)), rng.normal(size=areas)
    linear = x + (rng.normal(0, 0.5, areas) + z_slope * z)[area]
    if family == "normal":
        y = rng.normal(linear + x)
    elif family == "poisson":
        y = rng.poisson(np.exp(1 + linear))
    else:
        y = rng.binomial(1, special.expit(linear)) * rng.gamma(3, np.exp(linear / 2) / 3)
    false = rng.random(len(area)) > correct
    for code in range(areas):
        rows = np.flatnonzero(false & (area == code))
        y[rows] = np.roll(y[rows], 1)
    census = pd.DataFrame({"area": area, "x": x})
    sample = census.assign(y=y).groupby("area").sample(n, random_state=seed)
    readings = pd.DataFrame({"area": np.repeat(np.arange(areas), 4), "z": rng.normal(np.repeat(z, 4), 1.2)})
    return sample, census, readings


def surveyed(sample, census, readings, **options):
    return sae.NestedError("y ~ x + z", sample, area="area", census=census, surveys={"z": readings}, **options)


def linked(sample, census, correct, **options):
    return sae.NestedError("y ~ x", sample, area="area", census=census, correct_link=correct, **options)


def bootstrap_of(model):
    working = working_model(model._data, restricted=False)
    return Bootstrap(PlugInFit(working.hierarchy, restricted=False), working.links)
