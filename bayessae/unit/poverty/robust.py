"""The robust predictor of each area's distribution function (Chambers, Chandra, Salvati and Tzavidis).

Every unsampled household gets its robust regression value plus each of a set of clipped residuals. The indicators are
those of the distribution that results.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from bayessae.numerics.arrays import Array
from bayessae.results.parts import Sets
from bayessae.unit.classical.blup import NestedErrorBlup
from bayessae.unit.classical.linear import variance_term
from bayessae.unit.classical.robust.methods import solved
from bayessae.unit.classical.robust.reblup import NestedErrorReblup
from bayessae.unit.inputs.units import Units
from bayessae.unit.poverty.best import EFFORT, REPLICATE_EFFORT, Replicate
from bayessae.unit.poverty.data import Prepared
from bayessae.unit.poverty.households import Households, Welfare

_COMPONENTS = 24  # the most residuals that count one by one
_LEAST_VARIANCE = 1e-8  # of a component, in the scaled outcome
_OWN_FROM = 3  # sampled households; fewer say nothing of a distribution's shape


@dataclass(frozen=True)
class Errors:
    """Each area's distribution of scaled errors, as a mixture of normals. The arrays are (components, areas)."""

    mean: Array
    variance: Array
    share: Array

    @classmethod
    def of(cls, values: Array, codes: Array, areas: int) -> "Errors":
        """Give each value a component, or where they are many, each run of them. The runs are short in the tails."""
        order, n = np.lexsort([values, codes]), np.bincount(codes, minlength=areas)
        values, codes = values[order], codes[order]
        ranks = np.arange(len(values)) - (np.cumsum(n) - n)[codes]
        runs = (_COMPONENTS * np.arccos(1 - (2 * ranks + 1) / n[codes]) / np.pi).astype(int)
        cells = np.where(n[codes] > _COMPONENTS, runs, ranks) * areas + codes
        count, first, second = (
            np.bincount(cells, values**power, _COMPONENTS * areas).reshape(-1, areas) for power in range(3)
        )
        mean = first / np.maximum(count, 1)
        return cls(mean, np.maximum(second / np.maximum(count, 1) - mean**2, 0), count / np.maximum(n, 1))

    @classmethod
    def pooled(cls, values: Array, areas: int) -> "Errors":
        one = cls.of(values, np.zeros(len(values), dtype=int), 1)
        return cls(*(np.tile(part, areas) for part in (one.mean, one.variance, one.share)))

    def where(self, kept: Array, other: "Errors") -> "Errors":
        pairs = (self.mean, other.mean), (self.variance, other.variance), (self.share, other.share)
        return Errors(*(np.where(kept, *pair) for pair in pairs))

    def around(self, households: Households, units: Units, coefficients: Array, effects: Array) -> Welfare:
        centres = households.normal(units, coefficients[None], effects[None], np.array([_LEAST_VARIANCE]))
        mean, variance, share = (
            part[:, None, households.groups.area] for part in (self.mean, self.variance, self.share)
        )
        return Welfare(centres.mean + units.scale * mean, centres.variance + units.scale**2 * variance, share)


@dataclass(frozen=True)
class Smearing:
    """Huber's ``constant``, the robust SDs at which to ``clip`` residuals, and whether areas use their ``own``."""

    constant: float
    clip: float
    own: bool

    def fit(self, units: Units) -> NestedErrorReblup:
        return solved(NestedErrorReblup, units, self.constant, self.clip if self.own else None)

    def predict(
        self, households: Households, fit: NestedErrorReblup, sampled: Array, effort: int, sets: Sets | None
    ) -> Array:
        units, n, sd = fit.data, fit.data.records.n, np.sqrt(fit.estimate.variances[1])
        errors = Errors.pooled(sd * np.clip(fit.within.standardised, -self.clip, self.clip), units.areas)
        own = (n >= _OWN_FROM) & self.own
        if own.any():
            errors = Errors.of(fit.added * n[units.codes] * fit.errors, units.codes, units.areas).where(own, errors)
        welfare = errors.around(households, units, fit.coefficients, np.where(own, fit.fellner.effects, fit.effects))
        return households.expected(sampled, welfare, units.scale**2 * fit.v.g1 * ~own, effort, sets)


class Robust:
    def __init__(self, prepared: Prepared, smearing: Smearing) -> None:
        self.prepared, self.smearing, self.fit = prepared, smearing, smearing.fit(prepared.units)

    def estimate(self, sets: Sets | None) -> Array:
        households = self.prepared.households(exact=True)
        return self.smearing.predict(households, self.fit, self.prepared.data.records.y, EFFORT, sets)

    def bootstrap(self) -> Replicate:
        """The populations keep what the fit clips: the outlying errors, and the variances of REML if larger."""
        fit, units = self.fit, self.prepared.units
        (area, unit), plain = fit.estimate.variances, NestedErrorBlup(units, restricted=True).variances
        area, pool = max(area, plain[0]), np.sqrt(unit) * fit.within.standardised
        pool = pool * np.sqrt(max(plain[1] / pool.var(), 1))
        shrinkage = unit / (unit + area * units.records.n)
        centres, sd = (1 - shrinkage) * fit.within.means, np.sqrt(area * shrinkage)
        source = _Source(units, fit.coefficients, centres, sd, pool, np.sqrt(variance_term(fit.v)))
        return partial(source.errors, self.prepared.households(exact=False), self.smearing)


@dataclass(frozen=True)
class _Source:
    """Populations whose area effects are normal, given the sample, and whose unit errors come from a ``pool``."""

    units: Units
    coefficients: Array
    centres: Array
    sd: Array
    pool: Array
    unseen: Array  # the SD of a further effect on the unsampled, for what a bootstrap at estimated variances lacks

    def errors(self, households: Households, smearing: Smearing, sets: Sets | None, rng: np.random.Generator) -> Array:
        units, effects = self.units, rng.normal(self.centres, self.sd)
        y = units.x @ self.coefficients + effects[units.codes] + rng.choice(self.pool, len(units.y))
        sampled = households.transform.inverse(units.centre + units.scale * y)
        effects = rng.normal(effects, self.unseen)
        welfare = Errors.pooled(self.pool, units.areas).around(households, units, self.coefficients, effects)
        truth = households.drawn(sampled, welfare, [int(rng.integers(2**62))], sets)[0]
        refit = NestedErrorReblup(units, y, smearing.constant, smearing.clip if smearing.own else None)
        return (smearing.predict(households, refit, sampled, REPLICATE_EFFORT, sets) - truth).ravel()
