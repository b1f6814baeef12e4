"""Direct estimates of proportions from samples with design effects."""

import numpy as np
import pandas as pd
from scipy import special

import bayessae as sae


def proportions(areas=40, seed=0):
    rng = np.random.default_rng(seed)
    x, n = rng.normal(size=areas), rng.integers(30, 200, areas)
    y = rng.binomial(n, special.expit(-0.8 + 0.4 * x + rng.normal(0, 0.4, areas))) / n
    return pd.DataFrame({"area": range(areas), "region": np.arange(areas) % 4, "x": x, "n": n, "y": y})


def proportion_model(data, **options):
    return sae.AreaProportion("y ~ x", data, area="area", n="n", **options)
