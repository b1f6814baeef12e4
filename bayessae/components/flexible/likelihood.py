"""The likelihood of flexible errors, with each record's normal summed out.

Record j of area i has the error v_i + c_j u_j, for the area's effect v_i and the scale
c_j = σ exp(s_i + t_j) / √size_j. The density of u_j is Σ_k share_ik N(u_j; mean_k, sd_k²).

Arrays over the records are sorted by area, and are in single precision, which halves the time. Each term's rounding
error is about 1e-7, and the terms of the log-likelihood are added in double precision.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from bayessae.components.flexible.common import Common
from bayessae.components.flexible.functions import TRENDS
from bayessae.components.steps import ErrorMoments, Setting
from bayessae.numerics.arrays import Array

_SINGLE = np.float32
_LEAST_EXPONENT = -30.0  # Smaller terms are lost beside the largest, and subnormal numbers are slow.


class Local(NamedTuple):
    """The areas' own parameters, or a log density's derivatives in them. Each is shaped (chains, areas)."""

    effect: Array
    log_scale: Array
    wide_logit: Array  # of its share of the wide normal


class CommonDerivatives(NamedTuple):
    """The log-likelihood's derivatives in those fields of `Common` on which it depends directly."""

    log_weights: Array
    means: Array
    sds: Array
    log_scale: Array
    trends: Array


class SortedRecords:
    """The records in the order of their areas, with what stays the same from sweep to sweep.

    Attributes:
        order, places: the permutation that sorts the records, and its inverse.
        counts, sizes: each area's number of records, and the sum of their powers.
        power, root_size: each sorted record's power of its likelihood, and its √size.
        trends: the sorted records' design of the log scale's trend, shaped (2, records).
        trend_totals: its sums, weighted by the powers.
    """

    def __init__(self, area: Array, step: Array, areas: int, setting: Setting) -> None:
        self.order = np.argsort(area, kind="stable")
        self.places = np.argsort(self.order)
        self.counts = np.bincount(area, minlength=areas)
        self.sizes = np.bincount(area, setting.record_power, areas)
        self.power = setting.record_power[self.order].astype(_SINGLE)
        self.root_size = np.sqrt(setting.record_size[self.order]).astype(_SINGLE)
        self.trends = np.ascontiguousarray(TRENDS[step[self.order]].T, _SINGLE)
        self.trend_totals = setting.record_power @ TRENDS[step]
        self._sampled = np.flatnonzero(self.counts)
        self._starts = (np.cumsum(self.counts) - self.counts)[self._sampled]

    def sorted(self, values: Array) -> Array:
        return values.astype(_SINGLE).take(self.order, axis=-1)

    def unsorted(self, values: Array) -> Array:
        return values.take(self.places, axis=-1).astype(float)

    def of_areas(self, values: Array) -> Array:
        """Give each record its area's value."""
        return values.astype(_SINGLE).repeat(self.counts, axis=-1)

    def area_sums(self, values: Array) -> Array:
        """Add up sorted values shaped (chains, records) by area."""
        sums = np.zeros((len(values), len(self.counts)))
        sums[:, self._sampled] = np.add.reduceat(values, self._starts, axis=-1)
        return sums


def _by_normal(values: Array) -> Array:
    """Set values shaped (chains, normals) against arrays shaped (normals, chains, records)."""
    return values.T[..., None].astype(_SINGLE)


class FlexibleLikelihood:
    """The likelihood at one value of the parameters in each chain.

    ``errors`` are sorted, shaped (chains, records), and include the areas' effects.
    """

    def __init__(self, records: SortedRecords, errors: Array, common: Common, local: Local) -> None:
        self._records = records
        self._common = common
        self._local = local

        log_scale = records.of_areas(common.log_scale + local.log_scale)
        log_scale += common.trends.astype(_SINGLE) @ records.trends
        self._inverse_scale = records.root_size * np.exp(-log_scale)
        self._standard = (errors - records.of_areas(local.effect)) * self._inverse_scale  # u

        # The scores are z_k = (u − mean_k) / sd_k. The terms are share_k N(u; mean_k, sd_k²), divided by the area's
        # narrow share and then by the largest of the three. Both are shaped (normals, chains, records).
        self._scores = self._standard - _by_normal(common.means)
        self._scores *= _by_normal(1 / common.sds)
        exponents = np.square(self._scores)
        exponents *= -0.5
        exponents += _by_normal(common.log_weights)
        exponents[2] += records.of_areas(local.wide_logit)
        self._largest = exponents.max(axis=0)
        np.maximum(exponents, self._largest + _LEAST_EXPONENT, out=exponents)
        exponents -= self._largest
        self._terms = np.exp(exponents, out=exponents)
        self._total = self._terms.sum(axis=0)

    def _by_record(self) -> Array:
        """Return power × log(f(u) / the narrow share) for each record, but for a constant."""
        return (np.log(self._total) + self._largest) * self._records.power

    def log_likelihood(self) -> Array:
        """Return Σ_j power_j (log f(u_j) − log c_j) for each chain, but for a constant."""
        records = self._records
        log_narrow_share = special.log_expit(-self._local.wide_logit)
        per_record = log_narrow_share - self._common.log_scale - self._local.log_scale  # of each area
        mixture_terms = self._by_record().sum(axis=1, dtype=float)
        return mixture_terms + per_record @ records.sizes - self._common.trends @ records.trend_totals

    def by_area(self) -> Array:
        """Return each area's part of the `log_likelihood`, but for terms in the common parameters alone."""
        records = self._records
        per_record = special.log_expit(-self._local.wide_logit) - self._local.log_scale
        return records.area_sums(self._by_record().astype(float)) + per_record * records.sizes

    def derivatives(self) -> tuple[CommonDerivatives, Local]:
        """Return the log-likelihood's derivatives in the common parameters, and in the areas'.

        With the chance p_k of each normal given u, and ψ = Σ p_k z_k / sd_k, a record adds p_k for a log weight,
        p_k z_k / sd_k for a mean, p_k z_k² / sd_k for an SD, ψ / c for its effect, and ψ u − 1 for its log scale. For
        the logit of its area's wide share it adds p_3 less that share. An SD's other term, −p_k / sd_k, enters through
        the log weight.
        """
        records = self._records
        sds = self._common.sds
        weights = records.power / self._total
        chances = self._terms * weights  # power × p_k
        weighted_scores = chances * self._scores
        influence = ((1 / sds).astype(_SINGLE)[:, None] @ weighted_scores.swapaxes(0, 1))[:, 0]  # ψ
        on_scale = influence * self._standard
        local = Local(
            effect=records.area_sums(influence * self._inverse_scale),
            log_scale=records.area_sums(on_scale) - records.sizes,
            wide_logit=records.area_sums(chances[2]) - records.sizes * special.expit(self._local.wide_logit),
        )
        common = CommonDerivatives(
            log_weights=np.vecdot(self._terms, weights).T,
            means=np.vecdot(chances, self._scores).T / sds,
            sds=np.vecdot(weighted_scores, self._scores).T / sds,
            log_scale=local.log_scale.sum(axis=1, keepdims=True),
            trends=on_scale @ records.trends.T - records.trend_totals,
        )
        return common, local

    def draw_normals(self, rng: np.random.Generator) -> ErrorMoments:
        """Draw each record's normal by p_k, and return its error's mean c mean_k and variance c² sd_k²."""
        uniform = rng.random(self._total.shape, dtype=_SINGLE) * self._total
        kind = (uniform > self._terms[0]).astype(np.int8) + (uniform > self._total - self._terms[2])
        places = kind + len(self._terms) * np.arange(len(kind))[:, None]  # in a flattened (chains, normals)
        mean = self._common.means.astype(_SINGLE).take(places) / self._inverse_scale
        sd = self._common.sds.astype(_SINGLE).take(places) / self._inverse_scale
        return ErrorMoments(mean=self._records.unsorted(mean), variance=self._records.unsorted(sd**2))
