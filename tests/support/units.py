"""Unit-level data for the tests."""

import numpy as np
import pandas as pd

import bayessae as sae

CROPS = {"corn": "corn", "soy": "soybeans"}
TERMS = ["Intercept", "corn_pixels", "soybean_pixels"]


def crops(variant, size="segments", **options):
    """Return the model that the reference files call "corn37", "soy36" and so on."""
    segments = sae.datasets.load("crop_segments")
    segments = segments if variant.endswith("37") else segments.drop(index=32)
    formula = f"{CROPS[variant[:-2]]} ~ corn_pixels + soybean_pixels"
    counties = sae.datasets.load("crop_counties")
    return sae.NestedError(formula, segments, area="county", population=counties, size=size, **options)


def simulate_units(areas=25, size=60, seed=0, power=0.0):
    """Return a census with its outcomes, and a sample of 2 to 8 units in every area but the last."""
    rng = np.random.default_rng(seed)
    area = np.repeat(np.arange(areas), size)
    census = pd.DataFrame({"area": area, "x": rng.lognormal(1, 0.5, len(area)), "z": rng.normal(size=areas)[area]})
    census["g"], census["w"] = rng.choice(["a", "b", "c"], len(area)), rng.uniform(1, 5, len(area))
    errors = rng.normal(0, 2, len(area)) * census["x"] ** (power / 2)
    census["y"] = 10 + 3 * census["x"] + census["z"] + (census["g"] == "b") + rng.normal(0, 1.5, areas)[area] + errors
    n = np.append(rng.integers(2, 9, areas - 1), 0)
    return census, census[np.tile(np.arange(size), areas) < n[area]]


def dense(sample, areas, area_variance, unit_variances):
    """Return the design of y ~ x, the matrix of area indicators, and the covariance of the sample."""
    x, z = np.column_stack([np.ones(len(sample)), sample["x"]]), np.eye(areas)[sample["area"]]
    return x, z, area_variance * z @ z.T + np.diag(np.broadcast_to(unit_variances, len(sample)))


def variances(fit):
    return fit.parameters().loc[["area_variance", "unit_variance"], "estimate"].to_numpy()


def villages_with_groups(seed, gap_sd=0.0, village_sd=0.0):
    """Return a census of 30 areas with 20 villages each, and a sample of 6 villages in each area."""
    rng = np.random.default_rng(seed)
    person = np.arange(18_000)
    census = pd.DataFrame({"area": person // 600, "village": person // 30, "home": person // 3, "sex": person % 2})
    census = census.assign(region=census["area"] // 6, urban=census["village"] % 2)
    census["y"] = rng.normal(0, 0.5, 30)[census["area"]] + rng.normal(0, village_sd, 600)[census["village"]]
    census["y"] += (census["sex"] - 0.5) * rng.normal(0, gap_sd, 30)[census["area"]] + rng.normal(size=len(census))
    return census, census[(census["village"] % 20 < 6) & (person % 30 < 12)]
