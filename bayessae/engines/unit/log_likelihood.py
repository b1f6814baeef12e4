"""The density of each area's records, with its own effect and its clusters' integrated out, so that LOO is stable.

The records of one area and cluster form a group. Their log-likelihood in the sum e of those two effects is taken as
a + g e − P e² / 2, which can be integrated in closed form. That is exact for normal errors. Two parts are
integrated separately, which ignores the correlation that unknown covariates give their effects.
"""

from typing import NamedTuple

import numpy as np

from bayessae.bayes.nuts import Sample
from bayessae.engines.unit.draws import Draws, select_draws
from bayessae.engines.unit.fitting import ConditionalFit
from bayessae.engines.unit.hierarchy import Hierarchy, Part
from bayessae.engines.unit.mixture import RecordMixture, mixtures
from bayessae.engines.unit.new_effects import NewEffects
from bayessae.engines.unit.summaries import AreaClusters
from bayessae.numerics.arrays import Array, blocks
from bayessae.numerics.mixed_sums import summing_matrix

# A mixture's observed information can be negative, so it is held above this share of the complete one. A judgement.
_LEAST_INFORMATION = 0.2


class _Quadratic(NamedTuple):
    """The groups' log-likelihoods a + g e − P e² / 2.

    Attributes:
        at_zero: a, added up over each area's groups with their powers. Shaped (areas, draws).
        gradient, precision: g and P, shaped (groups, draws).
    """

    at_zero: Array
    gradient: Array
    precision: Array


def log_likelihood(hierarchy: Hierarchy, central: list[ConditionalFit], sample: Sample) -> Array:
    """Return each area's log-likelihood, shaped (draws, areas). ``central`` has each part's fit at typical values."""
    groups = [AreaClusters.of(part, fitted.precision) for part, fitted in zip(hierarchy.parts, central, strict=True)]
    by_block = []
    if hierarchy.has_mixture_likelihood:
        for draws, mixture in mixtures(hierarchy, sample):
            by_block.append(_from_mixture(hierarchy, groups, draws, mixture))
    else:
        for block in blocks(len(sample["coefficients"]), len(hierarchy.parts[-1].design.x) // 4):
            draws = Draws.read(hierarchy, select_draws(sample, block))
            by_part = [_from_sites(hierarchy, k, fitted, groups[k], draws) for k, fitted in enumerate(central)]
            by_block.append(np.sum(by_part, axis=0))
    return np.vstack(by_block)


def _from_sites(hierarchy: Hierarchy, k: int, fitted: ConditionalFit, groups: AreaClusters, draws: Draws) -> Array:
    """Return part ``k``'s term, from its normal likelihood or from the sites that stand for another family's.

    Let η₀ be a row's predictor without the area's own effect and the cluster's. The row adds (h − W η₀) / σ² to g, and
    W / σ² to P. To a it adds its log-likelihood at η₀.
    """
    part = hierarchy.parts[k]
    part_draws = draws.parts[k]
    design = part.design
    outcome = part.outcome
    areas = len(hierarchy.areas.labels)
    new_effects = NewEffects.of(hierarchy, draws, k)
    by_area = summing_matrix(part.cells, areas, design.row_power)
    unit_variance = part.site_variance(part_draws.parameters)

    shift = draws.users_term / outcome.scale - new_effects.current
    linear = design.x @ part_draws.dense.T + design.z @ part_draws.random_effects.T + shift.T[part.cells]
    weighted_residual = fitted.weighted_response - fitted.precision * linear
    if outcome.normal:
        counts = (np.bincount(part.cells, part.record_power, areas) + outcome.restored_df)[:, None]
        log_sizes = np.bincount(part.cells, part.record_power * np.log(outcome.size), areas)[:, None]
        constant = log_sizes - counts * np.log(2 * np.pi * part.dispersion(part_draws.parameters))
        squares = by_area @ (weighted_residual**2 / fitted.precision)
        at_zero = (constant - squares / unit_variance) / 2
    else:
        at_zero = by_area @ (fitted.site_constant + linear * (fitted.weighted_response + weighted_residual) / 2)

    by_group = summing_matrix(groups.codes, len(groups.area))
    quadratic = _Quadratic(
        at_zero=at_zero,
        gradient=by_group @ weighted_residual / unit_variance,
        precision=groups.precision[:, None] / unit_variance,
    )
    return _integrated(part, groups, quadratic, part_draws.parameters, new_effects)


def _from_mixture(hierarchy: Hierarchy, groups: list[AreaClusters], draws: Draws, mixture: RecordMixture) -> Array:
    """Return the log-likelihood from the mixture's own density, expanded around each draw's effects ê.

    With the score s and the information P there, the expansion adds s (e − ê) − P (e − ê)² / 2 to the log density.
    """
    areas = len(hierarchy.areas.labels)
    total = (summing_matrix(hierarchy.cells, areas, hierarchy.parts[-1].record_power) @ mixture.log_density.T).T
    for k, (part, part_draws, part_groups) in enumerate(zip(hierarchy.parts, draws.parts, groups, strict=True)):
        new_effects = NewEffects.of(hierarchy, draws, k)
        by_group = summing_matrix(part_groups.codes[part.row], len(part_groups.area), part.outcome.weight)
        derivatives = mixture.derivatives(k)
        score = by_group @ derivatives.score.T
        complete = by_group @ derivatives.complete.T
        precision = np.maximum(by_group @ derivatives.observed.T, _LEAST_INFORMATION * complete)

        current = new_effects.current.T[part_groups.area]
        if part_draws.clusters is not None:
            current = current + part_draws.clusters.T[part_groups.cluster]
        by_area = summing_matrix(part_groups.area, areas, part_groups.power)
        quadratic = _Quadratic(
            at_zero=by_area @ (-current * (score + precision * current / 2)),
            gradient=score + precision * current,
            precision=precision,
        )
        total += _integrated(part, part_groups, quadratic, part_draws.parameters, new_effects)
    return total


def _integrated(
    part: Part, groups: AreaClusters, quadratic: _Quadratic, parameters: Array, new_effects: NewEffects
) -> Array:
    """Integrate out each cluster's effect, and then each area's. The result is shaped (draws, areas).

    With k = 1 + σ_c² P, integrating over a cluster's effect adds (g² σ_c² / k − log k) / 2 to a. It leaves a quadratic
    in the area's effect, with g / k and P / k. Each cluster's terms are then multiplied by its power.
    """
    by_area = summing_matrix(groups.area, len(quadratic.at_zero), groups.power)
    cluster_variance = part.parameter(parameters, "cluster", 0.0)
    inflation = 1 + cluster_variance * quadratic.precision
    of_clusters = by_area @ (quadratic.gradient**2 * cluster_variance / inflation - np.log(inflation)) / 2
    at_zero = quadratic.at_zero + of_clusters
    gradient = by_area @ (quadratic.gradient / inflation)
    precision = by_area @ (quadratic.precision / inflation)
    return at_zero.T + new_effects.log_integral(gradient.T, precision.T)
