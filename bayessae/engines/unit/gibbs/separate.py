"""Effects that are updated one at a time, such as each area's slopes. In the block they would make it far slower.

Given all other terms, one group's level b has the log-likelihood g b − I b² / 2, and the prior N(0, τ). Below, g is the
``gradient`` at zero and I the ``information``. Both are shaped (groups, chains).
"""

from itertools import pairwise

import numpy as np
from scipy import special

from bayessae.bayes.priors import VariancePrior
from bayessae.engines.priors import Priors
from bayessae.engines.unit.gibbs.working import WorkingData
from bayessae.engines.unit.hierarchy import Hierarchy
from bayessae.numerics.arrays import TINY, Array

# These are judgements. They change the sampler's speed, and not its target.
_START_MEAN = 1  # of each variance's point on the real line
_START_SD = 0.5
_LATTICE = 16  # points, among which a log variance is drawn
_SPACING = (0.5, 1.0)  # of those points, in rough posterior SDs
_OVERRELAXATION = -0.6  # the correlation of a normal score with the next, which offsets the drag of the other terms
_PRIOR_SD = 1.2  # of a log variance, roughly

_LEAST_QUANTILE = 1e-12  # keeps a normal score finite


class SeparateEffects:
    """The hierarchy's last effects. Each is independent between its groups, and puts every row in one group.

    An effect's mean over its groups trades against the regression. So the normal block draws that mean, as the
    coefficient of the effect's one of the ``columns``.

    Attributes:
        designs: Each effect's, shaped (rows, groups).
        columns: The sums of their rows, shaped (rows, effects).
        effects: Each effect's current levels, shaped (groups, chains).
        points: The variances τ on the real line, shaped (effects, chains).
        total: What all these effects add to each row's predictor, shaped (rows, chains).
    """

    def __init__(self, hierarchy: Hierarchy, priors: Priors, chains: int, rng: np.random.Generator) -> None:
        (part,) = hierarchy.parts
        count = hierarchy.separate
        rows = len(part.sources.x)
        starts = part.stacked.starts[-count - 1 :]
        end = len(hierarchy.linking.parameters)
        self.rng = rng
        self.priors = [prior for prior in priors.each[end - count : end] if isinstance(prior, VariancePrior)]
        self.designs = [part.sources.z[:, first:last] for first, last in pairwise(starts)]
        self._transposes = [design.T.tocsr() for design in self.designs]
        self._squared_transposes = [design.power(2).T.tocsr() for design in self.designs]
        self.columns = np.reshape([design.sum(axis=1) for design in self.designs], (-1, rows)).T

        self.effects = [np.zeros((design.shape[1], chains)) for design in self.designs]
        self.total = np.zeros((rows, chains))
        self.points = rng.normal(_START_MEAN, _START_SD, (count, chains))
        variances = [prior.from_log_scale(point)[0] for prior, point in zip(self.priors, self.points, strict=True)]
        self._variances = np.reshape(variances, self.points.shape)

    @property
    def variances(self) -> Array:
        """Each effect's τ, shaped (chains, effects)."""
        return self._variances.T

    @property
    def mean_sd(self) -> Array:
        """The prior SD √(τ / groups) of each effect's mean, shaped (chains, effects)."""
        return np.sqrt(self.variances / [len(effect) for effect in self.effects])

    @property
    def _means(self) -> Array:
        return np.reshape([effect.mean(axis=0) for effect in self.effects], self.points.shape)

    @property
    def centred(self) -> Array:
        """What the effects, less their means, add to each row's predictor. Shaped (rows, chains)."""
        return self.total - self.columns @ self._means

    def with_means(self, means: Array) -> Array:
        """Return all levels, shaped (chains, draws, levels), moved to ``means`` shaped (chains, draws, effects)."""
        levels = [np.zeros((*means.shape[:2], 0))]
        for k, effect in enumerate(self.effects):
            deviations = (effect - effect.mean(axis=0)).T
            levels.append(deviations[:, None] + means[..., k, None])
        return np.concatenate(levels, axis=2)

    def update(self, means: Array, working: WorkingData, row_power: Array) -> None:
        """Move the effects to the ``means`` that the block drew, and then update each effect with its variance.

        ``working`` is around the block's other terms. Given τ, a level is N(V g, V) with V = 1 / (I + 1 / τ). Its
        normal score in that distribution is independent of τ. So the score and τ are each moved by themselves, and the
        level is rebuilt from both.
        """
        moves = means.T - self._means
        self.total += self.columns @ moves
        precision = working.precision * row_power[:, None]
        weighted_residual = working.weighted_response * row_power[:, None] - precision * self.total
        for k, design in enumerate(self.designs):
            old = self.effects[k] + moves[k]
            information = self._squared_transposes[k] @ precision
            gradient = self._transposes[k] @ weighted_residual + information * old
            old_variance = 1 / (information + 1 / self._variances[k])
            score = _overrelaxed((old - old_variance * gradient) / np.sqrt(old_variance), self.rng)

            self._update_variance(k, information, gradient)
            variance = 1 / (information + 1 / self._variances[k])
            self.effects[k] = variance * gradient + np.sqrt(variance) * score
            change = design @ (self.effects[k] - old)
            self.total += change
            weighted_residual -= precision * change

    def _update_variance(self, k: int, information: Array, gradient: Array) -> None:
        """Draw effect ``k``'s τ with its levels integrated out, by Σ (g² τ / (1 + τ I) − log(1 + τ I)) / 2.

        A lattice is laid through the current log τ, which takes a random place in it, and one of its points is drawn by
        the density. That keeps the density invariant, since the spacing does not depend on τ.
        """
        chains = np.arange(gradient.shape[1])
        spacing = _rough_sd(information, gradient) * self.rng.uniform(*_SPACING, len(chains))
        current = self.rng.integers(_LATTICE, size=len(chains))
        places = np.arange(_LATTICE)[:, None] - current
        points = self.points[k] + spacing * places  # (lattice, chains)
        variance, log_prior = self.priors[k].from_log_scale(points)

        inflation = 1 + variance[..., None] * np.ascontiguousarray(information.T)  # (lattice, chains, groups)
        explained = variance * np.vecdot(1 / inflation, np.ascontiguousarray(gradient.T) ** 2)
        log_density = log_prior + (explained - np.log(inflation).sum(axis=2)) / 2
        picked = _next_place(log_density, current, self.rng)
        self.points[k] = points[picked, chains]
        self._variances[k] = variance[picked, chains]


def _overrelaxed(score: Array, rng: np.random.Generator) -> Array:
    """Return α z + √(1 − α²) ε for α < 0. A standard normal ``score`` z stays one, and tends to flip (Adler, 1981)."""
    return _OVERRELAXATION * score + np.sqrt(1 - _OVERRELAXATION**2) * rng.standard_normal(score.shape)


def _next_place(log_density: Array, current: Array, rng: np.random.Generator) -> Array:
    """Move each chain from its ``current`` place in a lattice, whose ``log_density`` is shaped (lattice, chains).

    A quantile is drawn uniformly within the place's share of the distribution function. Its normal score is
    overrelaxed, and mapped back to a place.
    """
    chains = np.arange(len(current))
    chances = special.softmax(log_density, axis=0)
    cumulative = chances.cumsum(axis=0)
    quantile = cumulative[current, chains] - chances[current, chains] * rng.random(len(chains))
    score = special.ndtri(np.clip(quantile, _LEAST_QUANTILE, 1 - _LEAST_QUANTILE))
    new_quantile = special.ndtr(_overrelaxed(score, rng))
    return (cumulative[:-1] < new_quantile).sum(axis=0)


def _rough_sd(information: Array, gradient: Array) -> Array:
    """Return about the posterior SD of log τ, shaped (chains,), without using τ itself.

    Each group with data adds ρ² / 2 to the precision of log τ, for its reliability ρ = τ I / (1 + τ I). The expectation
    of g² / I is 1 / (1 − ρ), which gives an estimate of ρ.
    """
    groups = np.maximum((information > 0).sum(axis=0), 1)
    mean_square = (gradient**2 / (information + TINY)).sum(axis=0) / groups
    reliability = 1 - 1 / np.maximum(mean_square, 1)
    return (groups * reliability**2 / 2 + _PRIOR_SD**-2) ** -0.5
