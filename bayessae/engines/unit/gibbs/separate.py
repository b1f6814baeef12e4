"""Effects that are updated one at a time, such as each area's slopes. In the block they would make it far slower."""

from itertools import pairwise

import numpy as np
from scipy import special

from bayessae.bayes.priors import VariancePrior
from bayessae.engines.priors import Priors
from bayessae.engines.unit.gibbs.working import WorkingData
from bayessae.engines.unit.hierarchy import Hierarchy
from bayessae.numerics.arrays import Array

_LATTICE = 16  # points, among which a log variance is drawn
_SPACING = (0.5, 1.0)  # of those points, in rough posterior SDs
_OVERRELAXATION = -0.6  # the correlation of a normal score with the next, which offsets the drag of the other terms
_LEAST_QUANTILE = 1e-12
_PRIOR_SD = 1.2  # of a log variance, roughly


class SeparateEffects:
    """Each is independent between its groups, and gives every row one unit. ``effects`` are shaped (groups, chains).

    An effect's mean over its groups trades against the regression. So the block draws it, as the coefficient of the
    effect's one of the ``columns``.
    """

    def __init__(self, hierarchy: Hierarchy, priors: Priors, chains: int, rng: np.random.Generator) -> None:
        (part,) = hierarchy.parts
        starts = part.stacked.starts[len(part.stacked.starts) - hierarchy.separate - 1 :]
        last = len(hierarchy.linking.parameters)
        self.priors = [one for one in priors.each[last - hierarchy.separate : last] if isinstance(one, VariancePrior)]
        self.designs = [part.sources.z[:, start:end] for start, end in pairwise(starts)]
        self.columns = np.reshape([design.sum(axis=1) for design in self.designs], (-1, len(part.sources.x))).T
        self._transposes = [(design.T.tocsr(), design.power(2).T.tocsr()) for design in self.designs]
        self.effects = [np.zeros((design.shape[1], chains)) for design in self.designs]
        self.points = rng.normal(1, 0.5, (hierarchy.separate, chains))
        each = [prior.from_log_scale(point)[0] for prior, point in zip(self.priors, self.points, strict=True)]
        self._variances = np.reshape(each, self.points.shape)
        self.total = np.zeros((len(self.columns), chains))  # of all these effects, in each row
        self.rng = rng

    @property
    def variances(self) -> Array:
        """Shaped (chains, effects)."""
        return self._variances.T

    @property
    def mean_sd(self) -> Array:
        return np.sqrt(self.variances / [len(effect) for effect in self.effects])

    @property
    def _means(self) -> Array:
        return np.reshape([effect.mean(axis=0) for effect in self.effects], self.points.shape)

    @property
    def centred(self) -> Array:
        """What the effects add to each row beside their means."""
        return self.total - self.columns @ self._means

    def with_means(self, means: Array) -> Array:
        """Return the effects side by side, shaped (chains, draws, units), had they these drawn ``means``."""
        each = [np.zeros((*means.shape[:2], 0))]
        for k, effect in enumerate(self.effects):
            each.append((effect - effect.mean(axis=0)).T[:, None] + means[..., k, None])
        return np.concatenate(each, axis=2)

    def update(self, means: Array, working: WorkingData, row_power: Array) -> None:
        """Take the ``means`` that the block drew, and the data around its other terms. Draw each effect in turn.

        An effect's score under its conditional normal is independent of its variance, so each is moved by itself.
        """
        moves = means.T - self._means
        self.total += self.columns @ moves
        precision = working.precision * row_power[:, None]
        residual = working.weighted_response * row_power[:, None] - precision * self.total
        for k, (design, (transpose, squares)) in enumerate(zip(self.designs, self._transposes, strict=True)):
            old = self.effects[k] + moves[k]
            information = squares @ precision
            pull = transpose @ residual + information * old
            variance = 1 / (information + 1 / self._variances[k])
            score = _overrelaxed((old - variance * pull) / np.sqrt(variance), self.rng)
            variance = 1 / (information + 1 / self._update_variance(k, information, pull))
            self.effects[k] = variance * pull + np.sqrt(variance) * score
            change = design @ (self.effects[k] - old)
            self.total += change
            residual -= precision * change

    def _update_variance(self, k: int, information: Array, pull: Array) -> Array:
        """Draw an effect's variance τ with the effect integrated out: Σ (pull² τ / (1 + τ I) − log(1 + τ I)) / 2.

        A lattice is laid through the current log τ, which takes a random place in it, and one of its points is drawn by
        the density. That keeps the density invariant, since the spacing does not depend on τ.
        """
        chains = np.arange(pull.shape[1])
        spacing = _rough_sd(information, pull) * self.rng.uniform(*_SPACING, len(chains))
        current = self.rng.integers(_LATTICE, size=len(chains))
        places = np.arange(_LATTICE)[:, None] - current
        points = self.points[k] + spacing * places
        variance, log_prior = self.priors[k].from_log_scale(points)

        inflation = 1 + variance[..., None] * np.ascontiguousarray(information.T)
        explained = variance * np.vecdot(1 / inflation, np.ascontiguousarray(pull.T) ** 2)
        log_density = log_prior + (explained - np.log(inflation).sum(axis=2)) / 2
        picked = _next_place(log_density, current, self.rng)
        self.points[k] = points[picked, chains]
        self._variances[k] = variance[picked, chains]
        return self._variances[k]


def _overrelaxed(score: Array, rng: np.random.Generator) -> Array:
    """Take an autoregressive step that keeps a ``score`` standard normal, and as a rule changes its sign (Adler)."""
    return _OVERRELAXATION * score + np.sqrt(1 - _OVERRELAXATION**2) * rng.standard_normal(score.shape)


def _next_place(log_density: Array, current: Array, rng: np.random.Generator) -> Array:
    """Move each chain in its lattice, by way of the normal score of a uniform quantile of its ``current`` place."""
    chains = np.arange(len(current))
    chances = special.softmax(log_density, axis=0)
    cumulative = chances.cumsum(axis=0)
    quantile = cumulative[current, chains] - chances[current, chains] * rng.random(len(chains))
    score = special.ndtri(np.clip(quantile, _LEAST_QUANTILE, 1 - _LEAST_QUANTILE))
    return (cumulative[:-1] < special.ndtr(_overrelaxed(score, rng))).sum(axis=0)


def _rough_sd(information: Array, pull: Array) -> Array:
    """Return about the posterior SD of log τ. Each of m groups adds ρ² / 2 to its precision, for ρ = τ I / (1 + τ I).

    The mean of pull² / I is 1 / (1 − ρ), which gives ρ.
    """
    groups = np.maximum((information > 0).sum(axis=0), 1)
    mean_square = (pull**2 / (information + 1e-300)).sum(axis=0) / groups
    reliability = 1 - 1 / np.maximum(mean_square, 1)
    return (groups * reliability**2 / 2 + _PRIOR_SD**-2) ** -0.5
