"""The posterior of shares and counts, without a Markov chain.

Cells are drawn jointly, given the normal readings of `propagation`. Each is then moved to the same quantile of its
true distribution, which restores its skew, and the rest follow by their regressions on it. That is exact where the
cells are independent, and otherwise right to the first order in how far they push one another.
"""

from collections.abc import Iterator

import numpy as np
from scipy import special

from bayessae.bayes.nuts import Sample, Sampling
from bayessae.bayes.posterior import Independent
from bayessae.engines.points import Space, picked
from bayessae.engines.propagation import Propagation, Tilted
from bayessae.numerics.arrays import Array, blocks, repeats
from bayessae.numerics.backends import ARRAYS
from bayessae.numerics.importance_sampling import Weighted
from bayessae.numerics.marginals import Custom, Marginals, tails
from bayessae.numerics.peaked_densities import Densities
from bayessae.observations.base import LeftOut
from bayessae.observations.counted import Counted

_NODES = 25
_MOST_PUSH, _SLIGHT_PUSH = 0.1, 0.05  # in posterior SDs. Independent areas can afford the lower limit.


class Skewed:
    def __init__(self, space: Space) -> None:
        self.space, self.statement, self.cells = space, space.statement, space.statement.cells
        self.propagation = Propagation(space)

    def _readings(self, points: Array) -> Array:
        return np.array([self.propagation.readings[bytes(point)] for point in points])

    def _drawn(self, points: Array, picks: Array, rng: np.random.Generator) -> Iterator[tuple[Array, ...]]:
        """Yield the rows of some draws; their coefficients and cells; and the squared pushes on those cells."""
        for rows in repeats(picks, self.space.cost, len(self.cells.y) // self.statement.panel.batching):
            own = points[picks[rows[:, 0]]]
            tilted = Tilted(self.space, self.space.at(own)[0], self._readings(own), _NODES)
            coefficients, linear = tilted.given.draw(rows.shape[1], rng)
            followed, pushes = np.zeros((2, 1, 1, 1))
            if not self.space.separable:
                followed, total = tilted.spread(moves := tilted.skewed(linear) - linear)
                pushes = total - moves
            squares = (pushes**2 / tilted.normal[1][..., None]).sum(axis=(0, 2))
            yield rows, (coefficients + followed).mT, tilted.skewed(linear + pushes).mT, squares

    def source(self, sampling: Sampling) -> Independent | None:
        """Return None where this engine cannot be trusted."""
        weighted, rng = (
            self.space.explore(self.propagation.log_density, sampling),
            np.random.default_rng([sampling.seed, 9]),
        )
        if weighted is None:
            return None
        unsettled = weighted.weights @ [bytes(point) in self.propagation.unsettled for point in weighted.points]
        trial = self._drawn(weighted.points[weighted.resample(8, rng)], np.repeat(np.arange(8), 16), rng)
        self.doubt = push = float(np.sqrt(np.sum([part[3] for part in trial], axis=0).max() / 128))
        if unsettled > 0.02 or not push < (_SLIGHT_PUSH if self.statement.linking.separate else _MOST_PUSH):
            return None

        def draw(count: int, rng: np.random.Generator) -> Sample:
            chosen, picks = np.unique(weighted.resample(count, rng), return_inverse=True)
            coefficients, linear = np.empty((count, self.cells.x.shape[1])), np.empty((count, self.cells.sampled.sum()))
            for rows, own, cells, _ in self._drawn(weighted.points[chosen], picks, rng):
                coefficients[rows], linear[rows] = own, self.cells.unscaled(cells)
            sample = self.space.completed(self.space.at(weighted.points[chosen])[0], coefficients, picks)
            return sample | {"sampled_linear": linear}

        few = None if self.space.separable or push >= _SLIGHT_PUSH else self.space.summarising(weighted)
        return Independent(draw, f"approximate ({weighted})", None if few is None else self._summary(few))

    def _summary(self, few: Weighted) -> tuple[Marginals, Array]:
        """Average the cells' densities over the points. That leaves out their pushes on one another."""
        points = few.points
        cells, counted, sample, readings = (
            self.cells,
            self.statement.observation,
            self.space.at(points)[0],
            self._readings(points),
        )
        assert isinstance(counted, Counted)
        mean, variance, centre, spread, given_rest = np.empty((5, len(points), len(cells.y)))
        totals, given = np.zeros(mean.shape), [np.nan_to_num(counted.size, nan=1), *counted.given(cells, sample)[1:]]
        for rows in blocks(len(points), self.space.cost):
            tilted = Tilted(self.space, picked(sample, rows), readings[rows], 15)
            mean[rows], variance[rows] = centre[rows], spread[rows] = tilted.given.moments()
            mean[rows, cells.sampled], variance[rows, cells.sampled] = tilted.given.cavity
            exact = self.statement.joint(sample["scaled_parameters"][rows], 0 * readings[rows, 1], tilted.given.more)
            given_rest[rows] = exact.precision  # of each true value given the others, as in the draws' shrinkage
            totals[rows, cells.sampled] = tilted.densities.log_total
        y, totals = np.nan_to_num(cells.direct), totals + np.log(variance) / 2 - np.log(few.weights)[:, None]

        own = counted.log_likelihood(y, given)

        def log_density(at: Array) -> Array:
            terms = cells.sampled * own(counted.from_place(cells.centre + cells.unit * at[:, None])) - totals
            return np.log(np.exp(terms - (at[:, None] - mean) ** 2 / (2 * variance)).sum(axis=1) + 1e-300)

        middle = few.weights @ centre
        sd = np.sqrt(few.weights @ (spread + (centre - middle) ** 2))
        mixed = Densities.of(log_density, middle, sd, int(_NODES * np.clip(cells.unit * sd.max() / 0.8, 1, 4)))
        linear = cells.centre + cells.unit * np.minimum(mixed.nodes, middle + 6 * sd)
        ceiling = counted.ceiling(lambda: cells.centre + cells.unit * mixed.quantiles(np.array([1.96]))[:, 0])
        theta = counted.theta(np.minimum(linear, ceiling), ARRAYS)
        estimate = (mixed.weights * theta).sum(axis=0)

        def bounds(level: float) -> tuple[Array, Array]:
            lower, upper = counted.theta(
                cells.centre + cells.unit * mixed.quantiles(special.ndtri(tails(level))).T, ARRAYS
            )
            return lower, upper

        typical, blank = (
            {name: np.tensordot(few.weights[None], value, 1) for name, value in sample.items()},
            LeftOut(y, y, y, y),
        )
        noise = counted.noise(cells, typical, blank, cells.seen(linear))
        each = (1 - 1 / (1 + noise * precision) for precision in cells.seen(given_rest))
        kept = few.weights @ [(cells.seen(mixed.weights) * shrinkage).sum(axis=0) for shrinkage in each]
        se = np.sqrt((mixed.weights * (theta - estimate) ** 2).sum(axis=0))
        return Custom(estimate, se, bounds), 1 - self.statement.everywhere(1 - kept)
