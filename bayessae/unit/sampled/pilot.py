"""A rough fit that tells NUTS where to start and where each area's effect lies. It affects speed alone."""

from dataclasses import dataclass

import numpy as np

from bayessae.numerics import huber
from bayessae.numerics.arrays import Array
from bayessae.numerics.estimating_equations import Covariance
from bayessae.unit.classical.blup import Blup
from bayessae.unit.inputs.units import Units
from bayessae.unit.one_way.sufficient_statistics import Layout
from bayessae.unit.sampled.components import Components, Owners, densities, owner_weights


@dataclass(frozen=True)
class Pilot:
    """``size`` and ``means`` (of x, then y) weight each unit by its precision, if it is ordinary and rightly linked."""

    coefficients: Array
    variances: Array
    power: float
    size: Array
    means: Array


def pilot(data: Units, owners: Owners | None) -> Pilot:
    blup = Blup(data, restricted=True)
    data, coefficients, variances = blup.data, blup.coefficients, np.maximum(blup.variances, 0.05 * blup.variances[1])
    weights = np.ones(len(data.y)) if data.weighted_layout.weights is None else data.weighted_layout.weights
    if data.mixture or owners is not None:
        coefficients, variances, trust = _reweight(data, owners, coefficients, variances, blup.effects)
        weights = weights * trust
    layout = Layout(data.codes, data.x, data.areas, weights)
    return Pilot(
        coefficients, variances, data.power, layout.size, np.column_stack([layout.x_means, layout.mean(data.y)])
    )


def _reweight(
    data: Units, owners: Owners | None, coefficients: Array, variances: Array, effects: Array
) -> tuple[Array, Array, Array]:
    """Take some EM steps, with a fixed twentieth of outliers."""
    (area, unit), kinds = variances, np.array([[0.95, 0.05], [0, 0], [1, 25]])[:, : 1 + data.mixture]
    for _ in range(25):
        fits, weight, spread = (data.x @ coefficients)[None], np.ones((1, 1)), np.zeros((1, 1))
        if owners is not None:
            own = np.eye(len(owners.x), 1)
            weight = owner_weights(owners.share, np.maximum(owners.probability[owners.block], 0.05), own)
            fits, spread = owners.x @ coefficients, owners.spread * (coefficients @ owners.covariance @ coefficients)
        parts = Components(
            kinds[0], kinds[1], kinds[2], weight, fits + effects[data.codes], spread, unit * data.multiplier
        )
        trust = densities(data.y, *parts.flat())[0][0] + 1e-6
        v = Covariance(data.codes, np.full(data.areas, area), unit * data.multiplier / trust, data.multiplier)
        solved = v.solve(data.x).T
        coefficients = np.linalg.solve(solved @ data.x, solved @ data.y)
        effects = v.effects(data.y - data.x @ coefficients)
        squares = (data.y - data.x @ coefficients - effects[data.codes]) ** 2 + v.g1[data.codes]
        unit = max(trust @ (squares / data.multiplier) / trust.sum(), 1e-8)
        area = max(huber.median_deviation(effects[data.sampled]) ** 2 + v.g1[data.sampled].mean(), 0.05 * unit)
    return coefficients, np.array([area, unit]), trust
