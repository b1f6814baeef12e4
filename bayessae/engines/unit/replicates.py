"""The direct estimates against their replicates."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from bayessae.numerics.arrays import Array
from bayessae.results.parts import Regression


@dataclass(frozen=True)
class Replicated:
    """``drawn`` has new effects for each area and its clusters, and ``expected`` has none. Both are by draw.

    ``share`` is the part of their difference's variance that is sampling error.
    """

    direct: Array
    drawn: Array
    expected: Array
    share: Array

    @cached_property
    def _scores(self) -> Array:
        """Each direct estimate's rank among its replicates, as a normal score. Ties are broken at random."""
        gaps, count = self.drawn - self.direct, len(self.drawn)
        tied = np.abs(gaps) <= 1e-9 * self.drawn.std(axis=0)
        place = ((gaps < 0) & ~tied).sum(axis=0) + np.random.default_rng(0).random(gaps.shape[1]) * tied.sum(axis=0)
        scores, middle = special.ndtri((place + 0.5) / (count + 1)), np.median(gaps, axis=0)
        edge = np.where(scores > 0, *np.quantile(gaps, [0.995, 0.005], axis=0))  # Beyond it, go on in proportion.
        further = 2.576 * np.abs(middle) / np.maximum(np.abs(edge - middle), 1e-300)
        beyond = (np.sign(scores) * edge < 0) & ~tied.any(axis=0) & (edge != middle)
        return np.where(beyond, np.sign(scores) * np.minimum(further, 30), scores)

    @cached_property
    def sd(self) -> Array:
        sd = (self.drawn - self.expected).std(axis=0)
        return np.maximum(sd, 1e-3 * sd.mean())

    @cached_property
    def _leverage(self) -> Array:
        return np.minimum(self.expected.var(axis=0) / self.sd**2, 0.9)

    @property
    def by_draw(self) -> Array:
        """The scores, were each draw the truth."""
        return self._scores * np.sqrt(1 + self._leverage) - (self.expected - self.expected.mean(axis=0)) / self.sd

    @property
    def left_out(self) -> Array:
        """The scores, had the fit not seen the area."""
        return self._scores * np.sqrt((1 + self._leverage) / (1 - self._leverage))

    def regression(self, design: Array, terms: Sequence[str]) -> Regression:
        fitted = self.drawn.mean(axis=0)
        result = Regression(self.direct, fitted, self.sd, design, terms, self.share * self.sd**2)
        free = np.maximum(1 - (result.whitened_basis**2).sum(axis=1), 0)
        return replace(result, observed=fitted + self.sd * self.left_out * np.sqrt(free))
