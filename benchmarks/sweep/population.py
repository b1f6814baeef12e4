"""A finite population in which the model that a set of options states is true."""

from functools import cache

import numpy as np
import pandas as pd
from scipy.special import expit

ROWS, COLUMNS = 6, 6  # of the map. Each block of 2 × 2 areas is a region.
AREAS = ROWS * COLUMNS
YEARS = (2021, 2022, 2023)
CLUSTER_SIZE = 12
CLUSTERS_PER_SAMPLED = 3.5
KINDS = JOBS = 8  # levels of the grouped effects, of areas and of units
PANEL_CORRELATION = 0.6  # of a unit's errors, one year apart
OUTLIER_SHARE = 0.05
DISPERSION = 0.1  # the variance of the factor by which clumps multiply an area's expected count


@cache
def neighbour_pairs():
    grid = np.arange(AREAS).reshape(ROWS, COLUMNS)
    first = np.concatenate([grid[:, :-1].ravel(), grid[:-1].ravel()])
    second = np.concatenate([grid[:, 1:].ravel(), grid[1:].ravel()])
    return pd.DataFrame({"from": first, "to": second})


@cache
def _spatial_factor():
    """Return L such that L L' is the intrinsic autoregression's covariance, scaled to a mean variance of 1."""
    adjacency = np.zeros((AREAS, AREAS))
    adjacency[neighbour_pairs()["from"], neighbour_pairs()["to"]] = 1
    adjacency += adjacency.T
    values, vectors = np.linalg.eigh(np.diag(adjacency.sum(axis=1)) - adjacency)
    factor = vectors[:, 1:] / np.sqrt(values[1:])
    return factor / np.sqrt(np.sum(factor**2) / AREAS)


def sampled_clusters(options):
    """Return the size of a typical area's sample in one year, in clusters. A series of units is slow, so has fewer."""
    if options.area_level:
        return 16
    return 3 if options.time else 6


def draw_areas(rng, options):
    """Return a row for each area: its groupings, its covariate ``z``, its ``people`` and its ``level``.

    Regions are the parents. Zones cut across them, and the model knows nothing of zones. Larger areas have a higher z,
    so that an aggregate with the wrong weights is biased.
    """
    area = np.arange(AREAS)
    region = area // COLUMNS // 2 * (COLUMNS // 2) + area % COLUMNS // 2
    kind = rng.permutation(area % KINDS)
    z = rng.normal(size=AREAS)

    effect = rng.normal(size=AREAS)
    if options.neighbours:
        effect = np.sqrt(0.3) * effect + np.sqrt(0.7) * _spatial_factor() @ rng.normal(size=AREAS - 1)
    level = 0.3 * z + (0.5 if options.strong_areas else 0.25) * effect
    if options.parent:
        level += rng.normal(0, 0.3, region.max() + 1)[region]
    if options.term in ("(1 | kind)", "(z | kind)"):
        level += rng.normal(0, 0.3, KINDS)[kind]
    if options.term == "(z | kind)":
        level += rng.normal(0, 0.2, KINDS)[kind] * z
    if options.term == "s(z)":
        level += 0.4 * np.sin(1.5 * z)

    typical_clusters = CLUSTERS_PER_SAMPLED * sampled_clusters(options)
    clusters = np.round(typical_clusters * np.exp(0.3 * np.tanh(z) + rng.uniform(-0.3, 0.3, AREAS))).astype(int)
    columns = {"area": area, "region": region, "zone": area % 3, "kind": kind, "z": z, "level": level}
    return pd.DataFrame(columns).assign(people=clusters * CLUSTER_SIZE)


def draw_units(rng, options, areas):
    """Return a row for each unit and year, sorted by year, area and cluster.

    ``y`` is out of ``base`` trials or exposure, and has the mean ``expected``. ``residual`` and ``cluster_effect`` are
    standardised, for the sampling design to select on. Two outcomes are drawn as two years.
    """
    units = _covariates(rng, options, areas)
    area = units["area"].to_numpy()
    lasting = areas["level"].to_numpy()[area] + _unit_regression(rng, options, units)
    years = YEARS if options.time else YEARS[: 2 if options.two_outcomes else 1]
    changes = _changes(rng, "shock" if options.two_outcomes else options.time, len(years))

    error = rng.normal(size=len(units))
    correlation = PANEL_CORRELATION if options.panel else 0
    frames = []
    for year, change in zip(years, changes, strict=True):
        cluster_effect = rng.normal(size=len(units) // CLUSTER_SIZE).repeat(CLUSTER_SIZE)
        linear = lasting + change[area] + (0.45 * cluster_effect if options.cluster else 0)
        error = correlation * error + np.sqrt(1 - correlation**2) * rng.normal(size=len(units))
        outcome = _outcome(rng, options, units, linear, error)
        psu = units["psu"] + years.index(year) * len(units)  # Each year has clusters of its own.
        frames.append(units.assign(year=year, psu=psu, cluster_effect=cluster_effect, **outcome))
    return pd.concat(frames, ignore_index=True)


def _covariates(rng, options, areas):
    area = areas["area"].to_numpy().repeat(areas["people"])
    count = len(area)
    x = rng.normal(size=count) + rng.normal(0, 0.3, AREAS)[area]
    base = np.ones(count)
    if options.denominator == "trials":
        base = rng.integers(1, 6, count)
    elif options.denominator == "exposure":
        base = rng.uniform(0.3, 3, count)
    columns = {"area": area, "psu": np.arange(count) // CLUSTER_SIZE, "base": base}
    columns["x"] = np.clip(np.round(x), -2, 2) if options.population == "cells" else x
    if not options.area_level:
        columns["old"] = rng.binomial(1, rng.uniform(0.2, 0.5, AREAS)[area])
        columns["sex"] = rng.integers(2, size=count)  # has no effect, and is in no formula
        columns["job"] = rng.integers(JOBS, size=count)
        columns["block"] = rng.integers(2, size=count)
        columns["spread"] = np.where(columns["old"] == 1, 2.2, 0.35)
        columns["members"] = rng.integers(1, 5, count) if options.household_size else np.ones(count, dtype=int)
    return pd.DataFrame(columns)


def _unit_regression(rng, options, units):
    x = units["x"].to_numpy()
    if options.area_level:
        return 0.3 * x
    linear = 0.5 * x + 0.5 * units["old"].to_numpy() - 0.15 * (units["members"].to_numpy() - 1)
    if options.term == "(1 | job)":
        linear += rng.normal(0, 0.3, JOBS)[units["job"]]
    if options.term == "(0 + x | area)":
        linear += rng.normal(0, 0.25, AREAS)[units["area"]] * x
    if options.term == "s(x)":
        linear += 0.4 * np.sin(1.5 * x)
    return linear


def _changes(rng, kind, years):
    """Return each area's departure from its level, by year. All areas share a trend."""
    if kind is None:
        return np.zeros((years, AREAS))
    steps = rng.normal(0, 0.15, (years, AREAS))
    trend = rng.normal(0, 0.1, (years, 1)).cumsum(axis=0)
    return trend + (steps.cumsum(axis=0) if kind == "walk" else steps)


def _outcome(rng, options, units, linear, error):
    base = units["base"].to_numpy()
    match options.outcome:
        case "normal":
            expected = 10 + linear
            y = expected + error * (np.sqrt(units["spread"].to_numpy()) if options.variance_by else 1)
            if options.outliers:
                y += np.where(rng.random(len(y)) < OUTLIER_SHARE, rng.normal(4, 4, len(y)), 0)
            residual = error
        case "lognormal":
            expected = np.exp(7 + 0.6 * linear + 0.6**2 / 2)
            y = np.exp(7 + 0.6 * (linear + error))
            residual = error
        case "binomial":
            share = expit(linear - (2.5 if options.rare else 0.5))
            expected = base * share
            y = rng.binomial(base.astype(int), share)
            residual = (y - expected) / np.sqrt(expected * (1 - share))
        case "poisson":
            expected = base * np.exp(linear - (4 if options.register else 2 if options.rare else 0))
            clumped = options.likelihood == "negative_binomial"
            clumps = rng.gamma(1 / DISPERSION, DISPERSION, AREAS)[units["area"]] if clumped else 1
            y = rng.poisson(expected * clumps)
            residual = (y - expected) / np.sqrt(expected)
        case "zero_inflated":
            share = expit(0.5 + 0.5 * units["x"].to_numpy() + rng.normal(0, 0.4, AREAS)[units["area"]])
            amount = np.exp(2 + 0.6 * linear)
            expected = share * amount
            y = rng.binomial(1, share) * rng.gamma(3, amount / 3)
            residual = (y / expected - 1) / np.std(y / expected)
    return {"y": y, "expected": expected, "residual": residual}
