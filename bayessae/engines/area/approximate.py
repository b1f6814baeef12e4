"""The posterior of shares and counts, without a Markov chain.

The cells are drawn jointly from the normal model of expectation_propagation.py. A skewness correction then moves each
to the same quantile of its tilted distribution. Each cell's correction also shifts the coefficients and the other
cells, by their regressions on it. That is exact where the cells are independent, and otherwise right to the first order
in those induced shifts. So the engine measures them, and gives up if they are large.
"""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from bayessae.bayes.nuts import Sample, Sampling
from bayessae.bayes.posterior import IndependentDraws
from bayessae.engines.area.expectation_propagation import Propagation, Tilted
from bayessae.engines.area.points import CHECK_STREAM, Space
from bayessae.engines.area.tilted_mixtures import summarise
from bayessae.engines.exploration import EngineFailure
from bayessae.numerics.arrays import Array, repeats
from bayessae.numerics.importance_sampling import WeightedSample

# All of these are judgements of accuracy against time.
_NODES = 25  # for the quantiles of a tilted distribution
_MOST_SHIFT = 0.1  # in posterior SDs
_SLIGHT_SHIFT = 0.05  # the limit for independent areas, which have a cheap exact route, and for a summary without draws
_MOST_UNCONVERGED = 0.02  # of the points' weight
_TEST_POINTS = 8
_TEST_POINTS_IF_MANY = 3  # So many independent areas hardly shift each other at all.
_MANY_CELLS = 1000
_TEST_DRAWS = 16  # at each point


class _CorrectedDraws(NamedTuple):
    """A block of draws, with the same number of repeats at each of some points. All is on the scaled predictor."""

    rows: Array  # (points, repeats): their places among all the draws
    coefficients: Array  # (points, repeats, terms)
    linear: Array  # (points, repeats, sampled cells)
    squared_shifts: Array  # (sampled cells,): the induced shifts in posterior SDs, squared and summed over the block


class EPFit:
    """The engine for shares and counts: importance sampling of the parameters, with the likelihood from EP."""

    def __init__(self, space: Space) -> None:
        self.space = space
        self.spec = space.spec
        self.cells = space.spec.cells
        self.propagation = Propagation(space)

    def source(self, sampling: Sampling) -> IndependentDraws | EngineFailure:
        """Sample the points, and return what makes draws from them, or the reason for giving up."""
        weighted = self.space.explore(self.propagation.log_density, sampling)
        if isinstance(weighted, EngineFailure):
            return weighted
        unconverged = weighted.weights @ self.propagation.unconverged(weighted.points)
        if unconverged > _MOST_UNCONVERGED:
            return EngineFailure(
                f"expectation propagation did not converge on {unconverged:.1%} of the parameters' posterior, and the "
                f"limit is {_MOST_UNCONVERGED:.0%}"
            )
        shift = self._largest_shift(weighted, np.random.default_rng([sampling.seed, CHECK_STREAM]))
        limit = _SLIGHT_SHIFT if self.spec.linking.separate else _MOST_SHIFT
        if not shift < limit:
            return EngineFailure(
                f"the other areas' skewness corrections shift an estimate by {shift:.3f} posterior SDs (root mean "
                f"square), and the limit is {limit}"
            )
        few = None if self.space.separable or shift >= _SLIGHT_SHIFT else self.space.summarising(weighted)
        summary = None if few is None else summarise(self.space, few, self.propagation.sites(few.points))
        return IndependentDraws(partial(self._draw, weighted), f"approximate ({weighted})", summary)

    def _largest_shift(self, weighted: WeightedSample, rng: np.random.Generator) -> float:
        """Return the root mean square of the induced shift over some trial draws, in the cell where it is largest."""
        many_independent = self.spec.linking.separate and len(self.cells.y) > _MANY_CELLS
        count = _TEST_POINTS_IF_MANY if many_independent else _TEST_POINTS
        points = weighted.points[weighted.resample(count, rng)]
        picks = np.repeat(np.arange(count), _TEST_DRAWS)
        squares = np.sum([block.squared_shifts for block in self._corrected(points, picks, rng)], axis=0)
        return float(np.sqrt(squares.max() / len(picks)))

    def _corrected(self, points: Array, picks: Array, rng: np.random.Generator) -> Iterator[_CorrectedDraws]:
        """Yield a draw at ``points[pick]`` for each of the ``picks``, in blocks.

        Let η be a normal draw, and T the map to the tilted quantiles. The result is T(η + δ), where δ is what the other
        cells' corrections T(η) − η induce.
        """
        for rows in repeats(picks, self.space.cost, len(self.cells.y) // self.spec.panel.batching):
            block_points = points[picks[rows[:, 0]]]
            sample = self.space.sample_at(block_points)
            tilted = Tilted(self.space, sample, self.propagation.sites(block_points), _NODES)
            coefficients, linear = tilted.given.draw(rows.shape[1], rng)
            if self.space.separable:
                coefficient_shifts, shifts = np.zeros((2, 1, 1, 1))
            else:
                coefficient_shifts, shifts = tilted.induced(tilted.skewed(linear) - linear)
            yield _CorrectedDraws(
                rows=rows,
                coefficients=(coefficients + coefficient_shifts).mT,
                linear=tilted.skewed(linear + shifts).mT,
                squared_shifts=(shifts**2 / tilted.normal_variance[..., None]).sum(axis=(0, 2)),
            )

    def _draw(self, weighted: WeightedSample, count: int, rng: np.random.Generator) -> Sample:
        """Resample ``count`` points, and draw the coefficients and the sampled cells' linear predictors given each."""
        chosen, picks = np.unique(weighted.resample(count, rng), return_inverse=True)
        points = weighted.points[chosen]
        coefficients = np.empty((count, self.cells.x.shape[1]))
        linear = np.empty((count, self.cells.sampled.sum()))
        for block in self._corrected(points, picks, rng):
            coefficients[block.rows] = block.coefficients
            linear[block.rows] = self.cells.unscaled(block.linear)
        return self.space.completed(self.space.sample_at(points), coefficients, picks) | {"sampled_linear": linear}
