"""The simulated populations of the papers on outliers and on linked data, and those papers' scores."""

import numpy as np
import pandas as pd

AREAS, SIZE, SAMPLED = 40, 100, 5


def population(rng, units=False, areas=False, shift=1.0):
    """y = 100 + 5 x + u + e. Outlying ``units`` are 3% of all; outlying ``areas`` are the last four."""
    area = np.repeat(np.arange(AREAS), SIZE)
    x, u, e = rng.lognormal(1.004077, 0.5, len(area)), rng.normal(0, 3**0.5, AREAS), rng.normal(0, 6**0.5, len(area))
    if areas:
        u[-4:] = rng.normal(9 * shift, 20**0.5, 4)
    if units == "t":
        e = 2**0.5 * rng.standard_t(3, len(e))
    elif units == "skewed":
        e = (rng.lognormal(0, 1, len(e)) - np.exp(0.5)) * (6 / (np.e * (np.e - 1))) ** 0.5
    elif units:
        e = np.where(rng.random(len(e)) < 0.03, rng.normal(20 * shift, 150**0.5, len(e)), e)
    census = pd.DataFrame({"area": area, "x": x, "y": 100 + 5 * x + u[area] + e})
    return census, census.groupby("area")["y"].mean().to_numpy()


def sample_of(census):
    return census[np.tile(np.arange(SIZE), AREAS) < SAMPLED]


def record(fit, truth):
    """Return, by area: the error, the truth, the estimated root MSE, and whether the interval covers."""
    table = fit.estimates()
    return np.array(
        [table["estimate"] - truth, truth, table["se"], (table["lower"] <= truth) & (truth <= table["upper"])]
    )


def medians(results, split=False):
    """Return the medians over areas of the relative root MSE and of the se's bias, and the mean coverage, in %."""
    rows = {}
    for name in results[0]:
        error, truth, se, covered = np.stack([result[name] for result in results], axis=1)
        root = np.sqrt((error**2).mean(axis=0))
        relative, bias = 100 * root / truth.mean(axis=0), 100 * (se.mean(axis=0) / root - 1)
        main = slice(-4 if split else None)
        rows[name] = {
            "rrmse": np.median(relative[main]),
            "se bias": np.median(bias[main]),
            "coverage": 100 * covered.mean(),
        }
        if split:
            rows[name] |= {"rrmse 37-40": np.median(relative[-4:]), "se bias 37-40": np.median(bias[-4:])}
    return pd.DataFrame(rows).T


SCORES = "api00 ~ meals + ell + stype"
