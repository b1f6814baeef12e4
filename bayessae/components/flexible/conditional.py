"""The distribution of flexible errors' parameters and of the areas' effects, given the rest of the model.

It is written in coordinates that are nearly independent, for Hamiltonian Monte Carlo. A point has the `common`
coordinates, and then four for each area:

- its effect v ~ N(0, V), over a rough posterior SD;
- r, for its log scale s = link v + τ z, where z = r / k is standard normal and k² = 1 + 2 τ² n. So s is non-centred
  where the area's n records say little beside the spread τ, and centred where they say much;
- ξ and log E, for its wide share, which is Beta(a, b). Since Gamma(a) = Gamma(a + 1) U^(1/a), the share's logit is
  ℓ − E / a, where E is standard exponential and ℓ the logit of a Beta(a + 1, b). This takes out the long tail that
  the logit has when a is small. And ℓ = log((a + 1) / b) + ξ √(1 / (a + 1) + 1 / b), which makes ξ nearly standard.

A name such as ``on_spread`` is the log density's derivative in that quantity. Arrays are shaped (chains, areas), or
(chains, 1) for a common parameter.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from bayessae.components.flexible import common
from bayessae.components.flexible.common import Common, UnitPrior
from bayessae.components.flexible.likelihood import FlexibleLikelihood, Local, SortedRecords
from bayessae.numerics.arrays import Array


class Coordinates(NamedTuple):
    """The parts of a point, or of a gradient."""

    common: Array
    effect: Array
    scale: Array  # r
    share: Array  # ξ
    share_tail: Array  # log E

    @classmethod
    def of(cls, point: Array) -> "Coordinates":
        by_area = point[:, common.SIZE :].reshape(len(point), len(cls._fields) - 1, -1)
        effect, scale, share, share_tail = by_area.swapaxes(0, 1)
        return cls(common=point[:, : common.SIZE], effect=effect, scale=scale, share=share, share_tail=share_tail)

    @property
    def point(self) -> Array:
        return np.concatenate(self, axis=1)


def scale_sharpening(spread: Array, sizes: Array) -> Array:
    """Return k, the prior SD of an area's log scale over its rough posterior SD."""
    return np.sqrt(1 + 2 * spread**2 * sizes)


class Scales:
    """The areas' standardised log scales z, with the log density −z² / 2 − log k of r."""

    def __init__(self, coordinate: Array, spread: Array, sizes: Array) -> None:
        self._spread = spread
        self._sizes = sizes
        self._sharpening = scale_sharpening(spread, sizes)
        self.standard = coordinate / self._sharpening

    def log_prior(self) -> Array:
        return -(self.standard**2 / 2 + np.log(self._sharpening)).sum(axis=1)

    def derivatives(self, on_log_scale: Array) -> tuple[Array, Array]:
        """Return the log posterior's derivatives in r and in τ, from the log-likelihood's in s.

        At a fixed r, τ moves s = link v + τ z directly, and also moves z = r / k and the Jacobian −log k through k.
        """
        on_standard = self._spread * on_log_scale - self.standard
        through_sharpening = 2 * self._spread * self._sizes / self._sharpening**2  # d log k / dτ
        on_spread = self.standard * on_log_scale - (on_standard * self.standard + 1) * through_sharpening
        return on_standard / self._sharpening, on_spread.sum(axis=1, keepdims=True)


class ShareDerivatives(NamedTuple):
    """The log posterior's derivatives in each area's ξ and log E, and in the common a and b."""

    coordinate: Array
    tail: Array
    wide_count: Array
    narrow_count: Array


class Shares:
    """The logits of the areas' wide shares. With p = expit(ℓ) and α = a + 1, the log density of ξ and log E is

    α log p + b log(1 − p) − log B(α, b) + log(dℓ / dξ) + log E − E.
    """

    def __init__(self, coordinate: Array, tail: Array, values: Common) -> None:
        self.coordinate = coordinate
        self.tail = tail
        self._a = values.wide_count
        self._alpha = values.wide_count + 1
        self._b = values.narrow_count
        self._sd = np.sqrt(1 / self._alpha + 1 / self._b)
        self._exponential = np.exp(tail)
        body = np.log(self._alpha / self._b) + self._sd * coordinate  # ℓ
        self._log_complement = -np.log1p(np.exp(body))
        self._log_p = body + self._log_complement
        self.logit = body - self._exponential / self._a

    @classmethod
    def drawn(cls, values: Common, shape: tuple[int, ...], rng: np.random.Generator) -> "Shares":
        """Draw from the prior, in which exp(ℓ) is Gamma(α) / Gamma(b)."""
        alpha = values.wide_count + 1
        b = values.narrow_count
        body = np.log(rng.standard_gamma(alpha, shape) / rng.standard_gamma(b, shape))
        coordinate = (body - np.log(alpha / b)) / np.sqrt(1 / alpha + 1 / b)
        return cls(coordinate, np.log(rng.standard_exponential(shape)), values)

    def log_prior(self) -> Array:
        body = self._alpha * self._log_p + self._b * self._log_complement
        normaliser = np.log(self._sd) - special.betaln(self._alpha, self._b)
        return (body + normaliser + self.tail - self._exponential).sum(axis=1)

    def derivatives(self, on_logit: Array) -> ShareDerivatives:
        """Return the log posterior's derivatives, from the log-likelihood's in the logit ℓ − E / a.

        a and b enter the beta density directly. They also move ℓ = centre + ξ √variance, through its centre log(α / b)
        and its variance 1 / α + 1 / b.
        """
        alpha = self._alpha
        b = self._b
        areas = on_logit.shape[1]
        on_body = on_logit + alpha - (alpha + b) * np.exp(self._log_p)
        through_tail = on_logit * self._exponential / self._a

        on_centre = _total(on_body)
        on_variance = (_total(on_body * self.coordinate) + areas / self._sd) / (2 * self._sd)
        digamma = special.digamma(alpha + b)
        on_a = _total(self._log_p + through_tail / self._a) + areas * (digamma - special.digamma(alpha))
        on_a += (on_centre - on_variance / alpha) / alpha
        on_b = _total(self._log_complement) + areas * (digamma - special.digamma(b))
        on_b -= (on_centre + on_variance / b) / b
        return ShareDerivatives(
            coordinate=self._sd * on_body, tail=1 - self._exponential - through_tail, wide_count=on_a, narrow_count=on_b
        )


def _total(by_area: Array) -> Array:
    return by_area.sum(axis=1, keepdims=True)


class FixedQuantities(NamedTuple):
    """What the rest of the model fixes. An ``effect_sd`` of zero keeps the areas' effects out."""

    records: SortedRecords
    errors: Array  # sorted by area, and with the areas' effects
    effect_sd: Array  # an effect is this times its coordinate
    effect_precision: Array  # of that coordinate's prior
    unit_prior: UnitPrior


class Conditional:
    """The conditional distribution at one point in each chain."""

    def __init__(self, given: FixedQuantities, point: Array) -> None:
        self._given = given
        coordinates = Coordinates.of(point)
        self._coordinates = coordinates
        self._common = common.Linearised(coordinates.common, given.unit_prior)
        values = self._common.values
        self.common = values
        self._scales = Scales(coordinates.scale, values.spread, given.records.sizes)
        self._shares = Shares(coordinates.share, coordinates.share_tail, values)
        effect = given.effect_sd * coordinates.effect
        self.local = Local(
            effect=effect,
            log_scale=values.link * effect + values.spread * self._scales.standard,
            wide_logit=self._shares.logit,
        )
        self.likelihood = FlexibleLikelihood(given.records, given.errors, values, self.local)

    def log_density(self) -> Array:
        """Return the log posterior of each chain's point, but for a constant."""
        effects = -(self._given.effect_precision * self._coordinates.effect**2).sum(axis=1) / 2
        log_prior = self.common.log_prior[:, 0] + effects + self._scales.log_prior() + self._shares.log_prior()
        return log_prior + self.likelihood.log_likelihood()

    def gradient(self) -> Array:
        """Return the gradient of `log_density`, shaped as the point. By the link, an effect moves its log scale."""
        given = self._given
        on_common, on_local = self.likelihood.derivatives()
        on_scale, on_spread = self._scales.derivatives(on_local.log_scale)
        on_shares = self._shares.derivatives(on_local.wide_logit)
        on_effect = on_local.effect + self.common.link * on_local.log_scale
        on_values = Common(
            log_weights=on_common.log_weights,
            means=on_common.means,
            sds=on_common.sds,
            log_scale=on_common.log_scale,
            trends=on_common.trends,
            link=_total(self.local.effect * on_local.log_scale),
            spread=on_spread,
            wide_count=on_shares.wide_count,
            narrow_count=on_shares.narrow_count,
            log_prior=np.ones(on_spread.shape),
        )
        return Coordinates(
            common=self._common.gradient(on_values),
            effect=given.effect_sd * on_effect - given.effect_precision * self._coordinates.effect,
            scale=on_scale,
            share=on_shares.coordinate,
            share_tail=on_shares.tail,
        ).point
