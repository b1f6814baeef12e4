"""The density of each area's records, with its own effect and its clusters' integrated out, so that LOO is stable.

Around a draw, a group's log-likelihood in the sum e of those effects is taken as height + pull e − precision e² / 2.
That is exact for normal errors.
"""

from typing import NamedTuple

import numpy as np

from bayessae.bayes.nuts import Sample
from bayessae.engines.unit.draws import Draws, some
from bayessae.engines.unit.fitting import ConditionalFit
from bayessae.engines.unit.hierarchy import Hierarchy, Part
from bayessae.engines.unit.mixture import RecordMixture, mixtures
from bayessae.engines.unit.new_effects import NewEffects
from bayessae.engines.unit.summaries import AreaClusters
from bayessae.numerics.arrays import Array, blocks
from bayessae.numerics.mixed_sums import gathering

_LEAST_INFORMATION = 0.2  # of the complete information. A mixture's observed one can be negative.


class _Quadratic(NamedTuple):
    """``height`` is shaped (areas, draws), and the others (groups, draws)."""

    height: Array
    pull: Array
    precision: Array


def log_likelihood(hierarchy: Hierarchy, central: list[ConditionalFit], sample: Sample) -> Array:
    """Return it by draw and area. ``central`` has each part's fit at typical parameters."""
    groups = [AreaClusters.of(part, fitted.precision) for part, fitted in zip(hierarchy.parts, central, strict=True)]
    if hierarchy.mixed:
        each = [_of_mixture(hierarchy, groups, draws, mixture) for draws, mixture in mixtures(hierarchy, sample)]
        return np.vstack(each)
    each = []
    for rows in blocks(len(sample["coefficients"]), len(hierarchy.parts[-1].design.x) // 4):
        draws = Draws.read(hierarchy, some(sample, rows))
        each.append(
            np.sum([_of_sites(hierarchy, k, central[k], groups[k], draws) for k in range(len(central))], axis=0)
        )
    return np.vstack(each)


def _of_sites(hierarchy: Hierarchy, k: int, fitted: ConditionalFit, groups: AreaClusters, draws: Draws) -> Array:
    """Use the normal likelihood, or the sites that stand for another family's."""
    part, own, new = hierarchy.parts[k], draws.parts[k], NewEffects.of(hierarchy, draws, k)
    design, outcome, areas = part.design, part.outcome, len(hierarchy.areas.labels)
    by_area = gathering(part.cells, areas, design.row_power)
    noise = part.noise(own.parameters)
    shift = draws.users_term / outcome.scale - new.drawn
    linear = design.x @ own.dense.T + design.z @ own.random_effects.T + shift.T[part.cells]
    pull = fitted.weighted_response - fitted.precision * linear
    if outcome.normal:
        counts = (np.bincount(part.cells, part.record_power, areas) + outcome.freed)[:, None]
        log_sizes = np.bincount(part.cells, part.record_power * np.log(outcome.size), areas)[:, None]
        constant = log_sizes - counts * np.log(2 * np.pi * part.dispersion(own.parameters))
        height = (constant - by_area @ (pull**2 / fitted.precision) / noise) / 2
    else:
        height = by_area @ (fitted.rest + linear * (fitted.weighted_response + pull) / 2)
    by_group = gathering(groups.codes, len(groups.area))
    quadratic = _Quadratic(height, by_group @ pull / noise, groups.precision[:, None] / noise)
    return _integrated(part, groups, quadratic, own.parameters, new)


def _of_mixture(hierarchy: Hierarchy, groups: list[AreaClusters], draws: Draws, mixture: RecordMixture) -> Array:
    """Use the mixture's own density and derivatives at each draw."""
    areas = len(hierarchy.areas.labels)
    total = (gathering(hierarchy.cells, areas, hierarchy.parts[-1].record_power) @ mixture.log_density.T).T
    for k, (part, own, group) in enumerate(zip(hierarchy.parts, draws.parts, groups, strict=True)):
        new = NewEffects.of(hierarchy, draws, k)
        by_group = gathering(group.codes[part.row], len(group.area), part.outcome.weight)
        score, complete, observed = (by_group @ values.T for values in mixture.derivatives(k))
        precision = np.maximum(observed, _LEAST_INFORMATION * complete)
        drawn = new.drawn.T[group.area]
        if own.clusters is not None:
            drawn = drawn + own.clusters.T[group.cluster]
        at_zero = -drawn * (score + precision * drawn / 2)
        height = gathering(group.area, areas, group.power) @ at_zero
        total += _integrated(part, group, _Quadratic(height, score + precision * drawn, precision), own.parameters, new)
    return total


def _integrated(part: Part, groups: AreaClusters, quadratic: _Quadratic, parameters: Array, new: NewEffects) -> Array:
    """Integrate out each cluster's effect, and then each area's."""
    by_area = gathering(groups.area, len(quadratic.height), groups.power)
    variance = part.column(parameters, "cluster", 0.0)
    inflation = 1 + variance * quadratic.precision
    height = quadratic.height + by_area @ (quadratic.pull**2 * variance / inflation - np.log(inflation)) / 2
    pull = by_area @ (quadratic.pull / inflation)
    precision = by_area @ (quadratic.precision / inflation)
    return height.T + new.log_integral(pull.T, precision.T)
