"""Residuals of the direct estimates, from their ranks among replicates that the model drew."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from bayessae.numerics.arrays import TINY, Array
from bayessae.results.parts import Regression

_TIE_SEED = 0
_TIE = 1e-9  # in SDs of the replicates: a smaller difference is rounding
_OUTER_QUANTILES = (0.005, 0.995)  # Beyond these, too few replicates are left to rank among.
_OUTER_SCORE = 2.576  # Φ⁻¹(0.995)
_MOST_SCORE = 30  # Its normal tail is still above the smallest float.
_LEAST_RELATIVE_SD = 1e-3  # of the mean SD. It guards against areas whose replicates do not vary.
_MOST_LEVERAGE = 0.9  # A judgement. It keeps 1 / (1 − h) moderate.


@dataclass(frozen=True)
class Replicated:
    """The sampled areas' direct estimates, and new ones that the fitted model would give.

    Attributes:
        direct: The observed direct estimates, shaped (sampled areas,).
        drawn: Replicates, with new errors and new effects of the area and its clusters. Shaped (draws, sampled areas).
        expected: The same for each draw, with the area's own effect at its prior mean and nothing drawn anew.
        share: The part of Var(drawn − expected) that is sampling error, shaped (sampled areas,).
    """

    direct: Array
    drawn: Array
    expected: Array
    share: Array

    @cached_property
    def _scores(self) -> Array:
        """Normal scores Φ⁻¹((r + ½) / (S + 1)), where r of the S replicates lie below the direct estimate.

        Ties are broken at random. Beyond the replicates' outer quantile, the score grows in proportion to the distance
        from their median. Shaped (sampled areas,).
        """
        gaps = self.drawn - self.direct
        count, areas = gaps.shape
        tied = np.abs(gaps) <= _TIE * self.drawn.std(axis=0)
        below = ((gaps < 0) & ~tied).sum(axis=0)
        rank = below + np.random.default_rng(_TIE_SEED).random(areas) * tied.sum(axis=0)
        scores = special.ndtri((rank + 0.5) / (count + 1))

        median = np.median(gaps, axis=0)
        lower, upper = np.quantile(gaps, _OUTER_QUANTILES, axis=0)
        edge = np.where(scores > 0, upper, lower)
        extrapolated = _OUTER_SCORE * np.abs(median) / np.maximum(np.abs(edge - median), TINY)
        beyond_edge = (np.sign(scores) * edge < 0) & ~tied.any(axis=0) & (edge != median)
        return np.where(beyond_edge, np.sign(scores) * np.minimum(extrapolated, _MOST_SCORE), scores)

    @cached_property
    def sd(self) -> Array:
        """The SD s of a direct estimate around its expectation, were the parameters known. Shaped (sampled areas,)."""
        sd = (self.drawn - self.expected).std(axis=0)
        return np.maximum(sd, _LEAST_RELATIVE_SD * sd.mean())

    @cached_property
    def _leverage(self) -> Array:
        """h = Var(expected) / s². The replicates have the variance s² (1 + h), and the residuals s² (1 − h)."""
        return np.minimum(self.expected.var(axis=0) / self.sd**2, _MOST_LEVERAGE)

    @property
    def by_draw(self) -> Array:
        """The standardised residuals (direct − expected) / s of each draw, by way of the normal scores."""
        around_mean = self._scores * np.sqrt(1 + self._leverage)
        return around_mean - (self.expected - self.expected.mean(axis=0)) / self.sd

    @property
    def left_out(self) -> Array:
        """The scores had the fit not seen the area: score × √((1 + h) / (1 − h)). Shaped (sampled areas,)."""
        return self._scores * np.sqrt((1 + self._leverage) / (1 - self._leverage))

    def regression(self, design: Array, terms: Sequence[str]) -> Regression:
        """Return a normal linear model on this ``design``, whose studentised residuals are the `left_out` scores."""
        fitted = self.drawn.mean(axis=0)
        regression = Regression(
            observed=self.direct,
            fitted=fitted,
            sd=self.sd,
            design=design,
            terms=terms,
            sampling_variance=self.share * self.sd**2,
        )
        leverage = (regression.whitened_basis**2).sum(axis=1)
        residual = self.sd * self.left_out * np.sqrt(np.maximum(1 - leverage, 0))
        return replace(regression, observed=fitted + residual)
