"""An informative sample of a population, whose weights are the inverses of the chances of selection."""

import numpy as np

from .population import AREAS, CLUSTER_SIZE, sampled_clusters

UNITS_PER_CLUSTER = 4
UNSAMPLED_AREAS = 6
# A favoured unit is twice as likely to be sampled. Ignoring that moves the national mean by several standard errors,
# while the ratio bias of the areas' weighted means, which no model removes, stays under half of one.
FAVOUR = 2.0
SELECTION_NOISE = 1.7  # gives the favoured variable a correlation of 0.5 with what the design sees


def draw_sample(rng, options, units):
    """Return the sampled rows of ``units``, with their ``weight``."""
    if options.panel:
        first_year = units[units["year"] == units["year"].min()]
        years = len(units) // len(first_year)
        taken, chance = (np.tile(values, years) for values in _select(rng, options, first_year))
    else:
        taken, chance = _select(rng, options, units)
    if options.unsampled:
        taken &= ~units["area"].isin(rng.choice(AREAS, UNSAMPLED_AREAS, replace=False)).to_numpy()
    return units[taken].assign(weight=1 / chance[taken]).reset_index(drop=True)


def _select(rng, options, units):
    """Return whether each unit is sampled, and its chance of that. Each area and year is a stratum."""
    stratum = units.groupby(["year", "area"]).ngroup().to_numpy()
    relative = np.ones(AREAS) if options.equal_samples else rng.uniform(0.5, 1.5, AREAS)
    clusters = np.round(sampled_clusters(options) * relative)[units["area"]]

    seen = {"covariate": "x", "outcome": "residual"}.get(options.selection)
    size = np.ones(len(units)) if seen is None else _favour(rng, units[seen].to_numpy())
    if not options.cluster:
        return _systematic(rng, size, stratum, clusters * UNITS_PER_CLUSTER)

    heads = slice(None, None, CLUSTER_SIZE)
    effects = units["cluster_effect"].to_numpy()[heads]
    cluster_size = _favour(rng, effects) if options.selection == "cluster" else np.ones(len(effects))
    cluster_taken, cluster_chance = _systematic(rng, cluster_size, stratum[heads], clusters[heads])
    cluster = np.arange(len(units)) // CLUSTER_SIZE
    unit_taken, unit_chance = _systematic(rng, size, cluster, UNITS_PER_CLUSTER)
    return cluster_taken[cluster] & unit_taken, cluster_chance[cluster] * unit_chance


def _favour(rng, values):
    return np.where(values + rng.normal(0, SELECTION_NOISE, len(values)) > 0, FAVOUR, 1.0)


def _systematic(rng, size, stratum, wanted):
    """Sample ``wanted`` rows of each stratum, in proportion to ``size``. A stratum's rows lie together, in no order."""
    chance = np.minimum(wanted * size / np.bincount(stratum, size)[stratum], 1)
    reached = np.floor(np.cumsum(chance) + rng.random())
    return np.diff(reached, prepend=0) > 0, chance
