"""The distribution of welfare in each group of households, with its quantiles and random draws."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from bayessae.numerics.arrays import TINY, Array

_MOST_GROUPS = 300  # from which quantiles are worked out. A judgement, of speed against accuracy.
# Where a distribution function is evaluated, in SDs from its mean. Both grids are judgements.
_NORMAL_GRID = np.linspace(-6, 6, 41)
_MIXTURE_GRID = 1.5 * np.sinh(np.linspace(-2.4, 2.4, 25))  # finest in the middle, and out to 8.2 SDs for long tails
_LEAST_TAIL = 1e-15  # about the least that can be told from 1, which holds the probits within ±8
_DRAW_SPACING = 20.0  # more than that range of the probits
_LEAST_PROBABILITY = 1e-9  # stands in for those of the people with no welfare, whose quantiles are not used


class Persons(NamedTuple):
    """People who stand for some groups of households. The arrays are shaped (draws, people)."""

    transformed: Array  # their T(y)
    is_zero: Array | bool  # whether they have no welfare, whatever ``transformed`` says


@dataclass(frozen=True)
class Welfare:
    """The distribution of a household's welfare y, in each group and each draw of the parameters.

    With the chance p₀ it is zero. Otherwise T(y) = min(t, cap), where t ~ Σ_c π_c N(m_c, v_c). The components c are
    kinds of error, and normal errors have one.
    """

    mean: Array  # (components, draws, groups): m
    variance: Array  # (components, draws, groups): v
    share: Array = field(default_factory=lambda: np.ones((1, 1, 1)))  # π, which broadcasts to that shape
    zero_chance: Array | None = None  # (draws, groups): p₀. None means 0.
    cap: Array | None = None  # (draws, groups)

    def of(self, groups: Array | slice) -> "Welfare":
        """Return the distribution in some of the groups."""
        return Welfare(
            mean=self.mean[..., groups],
            variance=self.variance[..., groups],
            share=self.share if len(self.share) == 1 else self.share[..., groups],
            zero_chance=None if self.zero_chance is None else self.zero_chance[:, groups],
            cap=None if self.cap is None else self.cap[:, groups],
        )

    def shifted(self, shifts: Array) -> "Welfare":
        """Turn one draw into several, by adding ``shifts``, shaped (draws, 1), to every mean."""
        mean = self.mean + shifts
        return replace(self, mean=mean, variance=np.broadcast_to(self.variance, mean.shape))

    def average(self, values: Array, at_zero: float) -> Array:
        """Return E h(y) = (1 − p₀) Σ_c π_c E_c h(y) + p₀ h(0), shaped (draws, groups).

        ``values`` are the components' E_c h(y), shaped like ``mean``, and ``at_zero`` is h(0).
        """
        mixed = values[0] if len(values) == 1 else (self.share * values).sum(axis=0)
        if self.zero_chance is None:
            return mixed
        return mixed + self.zero_chance * (at_zero - mixed)

    def simulate(self, rng: np.random.Generator) -> Persons:
        """Draw one household from each group, in each draw."""
        mean = self.mean[0]
        variance = self.variance[0]
        if len(self.mean) > 1:
            uniform = rng.random(mean.shape)
            for component, earlier_shares in enumerate(self.share.cumsum(axis=0)[:-1], 1):
                reached = uniform > earlier_shares
                mean = np.where(reached, self.mean[component], mean)
                variance = np.where(reached, self.variance[component], variance)
        transformed = mean + np.sqrt(variance) * rng.standard_normal(mean.shape)
        if self.cap is not None:
            transformed = np.minimum(transformed, self.cap)
        if self.zero_chance is None:
            return Persons(transformed, is_zero=False)
        return Persons(transformed, is_zero=rng.random(mean.shape) < self.zero_chance)

    def quantiles(self, people: Array, probabilities: Array) -> Persons:
        """Return the quantiles of all the groups together, which have so many ``people``, in each draw."""
        if len(people) == 0:
            return Persons(self.mean[0], is_zero=False)
        if len(people) > _MOST_GROUPS:
            return _mixture_quantiles(_thinned(self, people), np.ones(_MOST_GROUPS), probabilities)
        return _mixture_quantiles(self, people, probabilities)


def midpoints(count: int) -> Array:
    """Return the middles of ``count`` equal parts of the interval from 0 to 1."""
    return (np.arange(count) + 0.5) / max(count, 1)


def _thinned(welfare: Welfare, people: Array) -> Welfare:
    """Let a systematic sample of the groups, of equal weight, stand for very many.

    It is taken in the order of the groups' means, in proportion to their people. In each draw its means are then moved
    and stretched to have the mean and variance of all the groups' means, and its chances of zero are scaled to theirs.
    """
    shares = people / people.sum()
    centres = (welfare.share * welfare.mean).sum(axis=0)  # (draws, groups)
    order = np.argsort(centres.mean(axis=0), kind="stable")
    chosen = order[np.searchsorted(shares[order].cumsum(), midpoints(_MOST_GROUPS))]

    overall_mean = (centres @ shares)[:, None]
    overall_variance = (centres - overall_mean) ** 2 @ shares
    deviations = centres[:, chosen] - centres[:, chosen].mean(axis=1, keepdims=True)
    stretch = np.sqrt(overall_variance / np.maximum((deviations**2).mean(axis=1), TINY))[:, None]

    thinned = welfare.of(chosen)
    zero_chance = None
    if welfare.zero_chance is not None and thinned.zero_chance is not None:
        ratio = welfare.zero_chance @ shares / thinned.zero_chance.mean(axis=1)
        zero_chance = thinned.zero_chance * ratio[:, None]
    mean = thinned.mean - centres[:, chosen] + overall_mean + stretch * deviations
    return replace(thinned, mean=mean, zero_chance=zero_chance)


def _mixture_quantiles(welfare: Welfare, people: Array, probabilities: Array) -> Persons:
    """Invert each draw's distribution function of T(y) among those with some welfare, F(t) = Σ w Φ((t − m) / √v).

    The sum is over components and groups, with w ∝ π × people × (1 − p₀). Φ⁻¹(F(t)) is close to a straight line, so it
    is found on a short grid and interpolated. If a share S has some welfare, the zeros take the lowest 1 − S of the
    ``probabilities``, and any other p becomes 1 − (1 − p) / S. The results are held at the groups' highest cap.
    """
    weights = welfare.share * people / people.sum()
    if welfare.zero_chance is not None:
        weights = weights * (1 - welfare.zero_chance)
    shape = np.broadcast_shapes(weights.shape, welfare.mean.shape, welfare.variance.shape)
    weights = _side_by_side(weights, shape)
    mean = _side_by_side(welfare.mean, shape)
    variance = _side_by_side(welfare.variance, shape)

    nonzero_share = weights.sum(axis=1, keepdims=True)
    weights = weights / nonzero_share
    probabilities = (probabilities - 1) / nonzero_share + 1

    centre = (mean * weights).sum(axis=1, keepdims=True)
    sd = np.sqrt(((variance + (mean - centre) ** 2) * weights).sum(axis=1, keepdims=True))
    grid = centre + sd * (_NORMAL_GRID if len(welfare.mean) == 1 else _MIXTURE_GRID)  # (draws, points)
    cdf = (special.ndtr((grid[..., None] - mean[:, None]) / np.sqrt(variance[:, None])) @ weights[..., None])[..., 0]
    probits = special.ndtri(np.clip(cdf, _LEAST_TAIL, 1 - _LEAST_TAIL))
    wanted = np.clip(special.ndtri(np.maximum(probabilities, _LEAST_PROBABILITY)), probits[:, :1], probits[:, -1:])

    offsets = _DRAW_SPACING * np.arange(len(mean))[:, None]  # They lay the draws end to end, for one interpolation.
    quantiles = np.interp(wanted + offsets, (probits + offsets).ravel(), grid.ravel())
    if welfare.cap is not None:
        quantiles = np.minimum(quantiles, welfare.cap.max(axis=1)[:, None])
    return Persons(quantiles, is_zero=probabilities <= 0)


def _side_by_side(values: Array, shape: tuple[int, ...]) -> Array:
    """Broadcast to the ``shape`` (components, draws, groups), and return that as (draws, components × groups)."""
    return np.hstack(list(np.broadcast_to(values, shape)))
