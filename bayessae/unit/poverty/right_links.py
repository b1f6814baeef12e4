"""A quick nested error fit under false links, for choosing the transform and for judging it.

A false link's residual has the shape of the regression's values, so a fit that trusts it takes their skew for the
errors'. Here each record counts by its probability w = λ f(y | x) / [λ f(y | x) + (1 − λ) g(y)] of being right, where g
is the density in its cell. The weighted score is unbiased, since E[w ∂ log f] = λ ∫ ∂f = 0. The weights and the fit are
updated in turn.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from bayessae.components.candidates import Candidates, Register
from bayessae.numerics.arrays import Array
from bayessae.unit.inputs.units import Units
from bayessae.unit.one_way.sufficient_statistics import OneWayLayout
from bayessae.unit.poverty.links import TalliedLinks
from bayessae.unit.poverty.transform import Transform, estimate_transform, has_constant

# These are judgements. The fit need only be rough, so it is used as it stands if it has not converged.
_CANDIDATES = 16  # into which a cell's households are merged
_MOST_ROUNDS = 30
_TOLERANCE = 1e-3  # in the root mean square change of the weights


class RightLinkPredictive(NamedTuple):
    """The distribution of each record's outcome, had its link been right. The arrays are shaped (records,)."""

    mean: Array  # x'β + t'u + v̂_i
    variance: Array  # σ² + σ_v² (1 − γ_i)
    weights: Array  # w, updated from this fit


class RightLinks:
    """The weighted fit to some ``units``, which have these ``links``.

    Attributes
    ----------
    candidates
        Each cell's households, merged by their values under a first fit's ``coefficients``.
    chance
        (records,): λ, the prior probability of a right link. It is 1 in a cell of one household.
    """

    def __init__(self, units: Units, links: TalliedLinks, coefficients: Array) -> None:
        self.units = units
        owners = links.owners
        means = owners.weighted(1 / owners.count)
        unused = np.zeros(len(owners.count), dtype=np.int64)
        register = Register(
            cell=owners.cell,
            levels=unused,
            count=owners.count,
            x=means.x,
            z=means.terms,
            value=means.x @ coefficients,
            variance=unused,
            score=unused,
            log_size=unused,
            log_size_variance=unused,
        )
        no_cluster = np.full(len(links.size), -1)
        self.candidates = Candidates.of(
            register.merged(_CANDIDATES), links.record_cells, links.area, no_cluster, np.zeros(1), links.displaced
        )
        self.chance = np.where(links.size[links.record_cells] >= 2, links.quality.probability[links.record_block], 1)

    def transform(self, transform: Transform, welfare: Array) -> Transform:
        """Estimate the ``transform``'s unknown from the records' ``welfare``, by weighted REML."""
        weights = self.chance
        for _ in range(_MOST_ROUNDS):
            estimate = estimate_transform(transform, self._layout(weights), welfare)
            y = estimate.forward(welfare)
            centre = y.mean() if has_constant(self.units.layout) else 0.0
            fit = self._fit((y - centre) / y.std(), weights)
            if _converged(weights, fit.weights):
                break
            weights = fit.weights
        return estimate

    def predictive(self, offsets: Array | float, effects: Array) -> RightLinkPredictive:
        """Fit the scaled outcome. The formula's ``effects`` u are given, and add the ``offsets`` t'u to the records."""
        candidate_offsets = self.candidates.z @ effects
        weights = self.chance
        for _ in range(_MOST_ROUNDS):
            fit = self._fit(self.units.y, weights, offsets, candidate_offsets)
            if _converged(weights, fit.weights):
                break
            weights = fit.weights
        return fit

    def _layout(self, weights: Array) -> OneWayLayout:
        units = self.units
        return OneWayLayout(units.codes, units.x, units.areas, weights, float(weights.sum()))

    def _fit(
        self, y: Array, weights: Array, offsets: Array | float = 0.0, candidate_offsets: Array | float = 0.0
    ) -> RightLinkPredictive:
        """Fit the nested error model by REML with these ``weights``, and update them.

        f is the normal density around the record's own mean, with the unit variance. g is the mixture of those around
        the means of its cell's candidates, by their shares of its households.
        """
        layout = self._layout(weights)
        statistics = layout.summarise(y - offsets)
        area_variance, unit_variance = statistics.variances(restricted=True)
        coefficients = statistics.at(area_variance, unit_variance).coefficients[0]
        shrinkage = unit_variance / (unit_variance + area_variance * layout.size)  # 1 − γ
        outcome_means = statistics.means[:, -1]
        area_effects = (1 - shrinkage) * (outcome_means - layout.x_means @ coefficients)

        codes = self.units.codes
        candidates = self.candidates
        mean = self.units.x @ coefficients + offsets + area_effects[codes]
        candidate_means = (candidates.x @ coefficients + candidate_offsets)[candidates.members] + area_effects[codes]
        # Both are shaped (1 + candidates, records), with the record's own household first.
        log_densities = -((y - np.vstack([mean, candidate_means])) ** 2) / (2 * unit_variance)
        chances = np.vstack([self.chance, (1 - self.chance) * candidates.shares])
        log_mixture = special.logsumexp(log_densities, axis=0, b=chances)
        return RightLinkPredictive(
            mean=mean,
            variance=unit_variance + (area_variance * shrinkage)[codes],
            weights=self.chance * np.exp(log_densities[0] - log_mixture),
        )


def _converged(earlier: Array, weights: Array) -> bool:
    return bool(np.sqrt(np.mean((weights - earlier) ** 2)) < _TOLERANCE)
