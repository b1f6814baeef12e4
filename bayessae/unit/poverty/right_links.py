"""A quick nested error fit under false links, for choosing the transform and for judging it.

A false link's residual has the shape of the regression's values, so a fit that trusts it takes their skew for the
errors'. Here each record counts by its probability w = λ f(y | x) / [λ f(y | x) + (1 − λ) g(y)] of being right, where g
is the density in its cell. The weighted score is unbiased, since E[w ∂ log f] = λ ∫ ∂f = 0. The weights and the fit are
renewed in turn.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from bayessae.components.candidates import Candidates, Register
from bayessae.numerics.arrays import Array
from bayessae.unit.inputs.units import Units
from bayessae.unit.one_way.sufficient_statistics import OneWayLayout
from bayessae.unit.poverty.links import TalliedLinks
from bayessae.unit.poverty.owners import CELL
from bayessae.unit.poverty.transform import Transform, estimated, has_constant

_BINS = 16  # of a cell's households
_MOST_ROUNDS = 30
_TOLERANCE = 1e-3  # in the root mean square change of the weights


class RightLinkPredictive(NamedTuple):
    """Each record's outcome, had its link been right, has this mean and variance. ``weights`` are its w."""

    mean: Array
    variance: Array
    weights: Array


class RightLinks:
    """The ``links`` are those of the ``units``. A cell's households are merged along a first fit's ``slopes``."""

    def __init__(self, units: Units, links: TalliedLinks, slopes: Array) -> None:
        self.units = units
        owners, cells = links.owners, links.record_cells
        means, none = owners.weighted(1 / owners.count), np.zeros(len(owners.count), dtype=np.int64)
        register = Register(
            cell=owners.keys[:, CELL],
            levels=none,
            count=owners.count,
            x=means.x,
            z=means.terms,
            value=means.x @ slopes,
            variance=none,
            score=none,
            log_size=none,
            log_size_variance=none,
        )
        no_cluster = np.full(len(links.size), -1)
        self.others = Candidates.of(register.merged(_BINS), cells, links.area, no_cluster, np.zeros(1), links.displaced)
        self.chance = np.where(links.size[cells] >= 2, links.quality.probability[links.record_block], 1)

    def _layout(self, weights: Array) -> OneWayLayout:
        units = self.units
        return OneWayLayout(units.codes, units.x, units.areas, weights, float(weights.sum()))

    def _step(
        self, y: Array, weights: Array, own_terms: Array | float = 0.0, terms: Array | float = 0.0
    ) -> RightLinkPredictive:
        """Fit with the ``weights``, and renew them. Effects add ``own_terms`` to records, and ``terms`` to others."""
        layout, codes, others = self._layout(weights), self.units.codes, self.others
        summary = layout.summarise(y - own_terms)
        area, unit = summary.variances(restricted=True)
        coefficients = summary.at(area, unit).coefficients[0]
        shrinkage = unit / (unit + area * layout.size)
        effects = (1 - shrinkage) * (summary.means[:, -1] - layout.x_means @ coefficients)

        mean = self.units.x @ coefficients + own_terms + effects[codes]
        other_means = (others.x @ coefficients + terms)[others.members] + effects[codes]
        log_densities = -((y - np.vstack([mean, other_means])) ** 2) / (2 * unit)
        chances = np.vstack([self.chance, (1 - self.chance) * others.shares])
        right = self.chance * np.exp(log_densities[0] - special.logsumexp(log_densities, axis=0, b=chances))
        return RightLinkPredictive(mean, unit + (area * shrinkage)[codes], right)

    def transform(self, transform: Transform, welfare: Array) -> Transform:
        """Estimate the ``transform``'s unknown."""
        weights = self.chance
        for _ in range(_MOST_ROUNDS):
            result = estimated(transform, self._layout(weights), welfare)
            y = result.forward(welfare)
            centre = y.mean() if has_constant(self.units.layout) else 0.0
            earlier, weights = weights, self._step((y - centre) / y.std(), weights).weights
            if _converged(earlier, weights):
                break
        return result

    def predictive(self, own_terms: Array | float, effects: Array) -> RightLinkPredictive:
        """Fit the scaled outcome. The formula's ``effects`` are given, and add ``own_terms`` to the records."""
        weights = self.chance
        for _ in range(_MOST_ROUNDS):
            result = self._step(self.units.y, weights, own_terms, self.others.z @ effects)
            earlier, weights = weights, result.weights
            if _converged(earlier, weights):
                break
        return result


def _converged(earlier: Array, weights: Array) -> bool:
    return bool(np.sqrt(np.mean((weights - earlier) ** 2)) < _TOLERANCE)
