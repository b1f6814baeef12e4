"""The posterior of shares and counts, without a Markov chain.

Cells are drawn jointly, given the normal readings of `propagation`. Each is then moved to the same quantile of its
true distribution, which restores its skew, and the rest follow by their regressions on it. That is exact where the
cells are independent, and otherwise right to the first order in how far they push one another.
"""

from collections.abc import Iterator

import numpy as np

from bayessae.bayes.nuts import Sample, Sampling
from bayessae.bayes.posterior import IndependentDraws
from bayessae.engines.area.expectation_propagation import Propagation, Tilted
from bayessae.engines.area.points import Space
from bayessae.engines.area.tilted_mixtures import summarise
from bayessae.numerics.arrays import Array, repeats

_NODES = 25
_MOST_PUSH, _SLIGHT_PUSH = 0.1, 0.05  # in posterior SDs. Independent areas can afford the lower limit.


class EPFit:
    def __init__(self, space: Space) -> None:
        self.space, self.spec, self.cells = space, space.spec, space.spec.cells
        self.propagation = Propagation(space)

    def _readings(self, points: Array) -> Array:
        return np.array([self.propagation.readings[bytes(point)] for point in points])

    def _drawn(self, points: Array, picks: Array, rng: np.random.Generator) -> Iterator[tuple[Array, ...]]:
        """Yield the rows of some draws; their coefficients and cells; and the squared pushes on those cells."""
        for rows in repeats(picks, self.space.cost, len(self.cells.y) // self.spec.panel.batching):
            own = points[picks[rows[:, 0]]]
            tilted = Tilted(self.space, self.space.at(own)[0], self._readings(own), _NODES)
            coefficients, linear = tilted.given.draw(rows.shape[1], rng)
            followed, pushes = np.zeros((2, 1, 1, 1))
            if not self.space.separable:
                followed, total = tilted.spread(moves := tilted.skewed(linear) - linear)
                pushes = total - moves
            squares = (pushes**2 / tilted.normal[1][..., None]).sum(axis=(0, 2))
            yield rows, (coefficients + followed).mT, tilted.skewed(linear + pushes).mT, squares

    def source(self, sampling: Sampling) -> IndependentDraws | None:
        """Return None where this engine cannot be trusted."""
        if (weighted := self.space.explore(self.propagation.log_density, sampling)) is None:
            return None
        rng, separate = np.random.default_rng([sampling.seed, 9]), self.spec.linking.separate
        tried = 3 if separate and len(self.cells.y) > 1000 else 8  # So many independent areas hardly push at all.
        unsettled = weighted.weights @ [bytes(point) in self.propagation.unsettled for point in weighted.points]
        trial = self._drawn(weighted.points[weighted.resample(tried, rng)], np.repeat(np.arange(tried), 16), rng)
        push = float(np.sqrt(np.sum([part[3] for part in trial], axis=0).max() / (16 * tried)))
        if unsettled > 0.02 or not push < (_SLIGHT_PUSH if separate else _MOST_PUSH):
            return None

        def draw(count: int, rng: np.random.Generator) -> Sample:
            chosen, picks = np.unique(weighted.resample(count, rng), return_inverse=True)
            coefficients, linear = np.empty((count, self.cells.x.shape[1])), np.empty((count, self.cells.sampled.sum()))
            for rows, own, cells, _ in self._drawn(weighted.points[chosen], picks, rng):
                coefficients[rows], linear[rows] = own, self.cells.unscaled(cells)
            sample = self.space.completed(self.space.at(weighted.points[chosen])[0], coefficients, picks)
            return sample | {"sampled_linear": linear}

        few = None if self.space.separable or push >= _SLIGHT_PUSH else self.space.summarising(weighted)
        summary = None if few is None else summarise(self.space, few, self._readings(few.points))
        return IndependentDraws(draw, f"approximate ({weighted})", summary)
