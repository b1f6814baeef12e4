"""The robust predictor of each area's distribution function (Chambers, Chandra, Salvati and Tzavidis).

Every unsampled household k gets its robust regression value μ_k = x_k'β + v_i, plus each of a set of clipped residuals
r_1, ..., r_m. On the transformed scale, an area of N households, with the sample s, has

    F(t) = [ Σ_{j in s} 1(T(y_j) ≤ t)  +  Σ_{k not in s} (1/m) Σ_j 1(μ_k + r_j ≤ t) ] / N.

Households count by their people, and the indicators are those of F. Since the μ_k of a group of households are taken
as normal, F is a mixture of normals, and `Households.expected` serves it as it serves the best predictor.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from bayessae.numerics.arrays import Array
from bayessae.results.parts import AreaSets
from bayessae.unit.classical.blup import NestedErrorBlup
from bayessae.unit.classical.linear import variance_term
from bayessae.unit.classical.robust.methods import fit_or_refuse
from bayessae.unit.classical.robust.reblup import NestedErrorReblup
from bayessae.unit.inputs.units import Units
from bayessae.unit.poverty.best import EFFORT, REPLICATE_EFFORT, ReplicateErrors, true_indicators
from bayessae.unit.poverty.households import Households
from bayessae.unit.poverty.prepared import Prepared
from bayessae.unit.poverty.welfare import Welfare

_COMPONENTS = 24  # the most residuals that count one by one. A judgement, of speed against accuracy.
_LEAST_VARIANCE = 1e-8  # of a component, in the scaled outcome: the closed forms divide by its root
_FEWEST_OWN_RESIDUALS = 3  # A judgement: fewer say nothing of a distribution's shape.


@dataclass(frozen=True)
class ResidualMixture:
    """Each area's distribution of scaled residuals, as a mixture of normals. The arrays are (components, areas)."""

    mean: Array
    variance: Array
    share: Array

    @classmethod
    def by_area(cls, residuals: Array, codes: Array, areas: int) -> "ResidualMixture":
        """Give each of an area's n residuals a component, or where they are many, each run of them in sorted order.

        With p = (rank + ½) / n, a residual joins the run ⌊24 arccos(1 − 2p) / π⌋, so runs are short in the tails. A
        component has its run's mean, variance and share. One without a residual has the share 0.
        """
        order = np.lexsort([residuals, codes])
        residuals = residuals[order]
        codes = codes[order]
        n = np.bincount(codes, minlength=areas)
        ranks = np.arange(len(residuals)) - (np.cumsum(n) - n)[codes]
        runs = (_COMPONENTS * np.arccos(1 - (2 * ranks + 1) / n[codes]) / np.pi).astype(int)
        component = np.where(n[codes] > _COMPONENTS, runs, ranks)

        def sums(values: Array) -> Array:
            return np.bincount(component * areas + codes, values, _COMPONENTS * areas).reshape(-1, areas)

        count = sums(np.ones(len(residuals)))
        mean = sums(residuals) / np.maximum(count, 1)
        variance = np.maximum(sums(residuals**2) / np.maximum(count, 1) - mean**2, 0)
        return cls(mean=mean, variance=variance, share=count / np.maximum(n, 1))

    @classmethod
    def pooled(cls, residuals: Array, areas: int) -> "ResidualMixture":
        """Give every area the distribution of all the residuals."""
        whole = cls.by_area(residuals, np.zeros(len(residuals), dtype=int), 1)
        return cls(
            mean=np.tile(whole.mean, areas), variance=np.tile(whole.variance, areas), share=np.tile(whole.share, areas)
        )

    def where(self, kept: Array, other: "ResidualMixture") -> "ResidualMixture":
        """Return this mixture in the areas that are ``kept``, and the ``other`` in the rest."""
        return ResidualMixture(
            mean=np.where(kept, self.mean, other.mean),
            variance=np.where(kept, self.variance, other.variance),
            share=np.where(kept, self.share, other.share),
        )

    def around(self, households: Households, units: Units, coefficients: Array, effects: Array) -> Welfare:
        """Return the groups' distribution of x'β + v_i + residual, for scaled β (terms,) and v (areas,)."""
        regression = households.normal(units, coefficients[None], effects[None], np.array([_LEAST_VARIANCE]))
        area = households.groups.area
        return Welfare(
            mean=regression.mean + units.scale * self.mean[:, None, area],
            variance=regression.variance + units.scale**2 * self.variance[:, None, area],
            share=self.share[:, None, area],
        )


@dataclass(frozen=True)
class Smearing:
    """How the residuals are found and added to the regression values."""

    huber: float  # the constant of the robust fit
    clip: float  # the robust SDs within which residuals are held
    by_area: bool  # whether an area takes its own residuals, or the pooled ones

    @property
    def bias_correction(self) -> float | None:
        """The robust EBLUP's constant for it. Adding an area's own clipped residuals is that correction of its mean."""
        return self.clip if self.by_area else None

    def fit(self, units: Units) -> NestedErrorReblup:
        return fit_or_refuse(NestedErrorReblup, units, self.huber, self.bias_correction)

    def predict(
        self, households: Households, fit: NestedErrorReblup, sampled: Array, effort: int, sets: AreaSets | None
    ) -> Array:
        """Return the indicators of the module's F, shaped (areas, indicators).

        An area with its own residuals has Fellner's robust effect, and the clipped residuals from it, which carry that
        effect's error. Any other has the robust EBLUP's effect and the pooled residuals from the areas' own means,
        clipped at ``clip`` unit SDs. Those lack the effect's error, so its variance g1 is added.
        """
        units = fit.data
        n = units.records.n
        _, unit_variance = fit.estimate.variances
        pooled = np.sqrt(unit_variance) * np.clip(fit.within.standardised, -self.clip, self.clip)
        mixture = ResidualMixture.pooled(pooled, units.areas)

        has_own = (n >= _FEWEST_OWN_RESIDUALS) & self.by_area
        if has_own.any():
            # The bias correction is the mean of the clipped residuals, so n times its weight clips a residual.
            clipped = fit.correction_weights * n[units.codes] * fit.errors
            mixture = ResidualMixture.by_area(clipped, units.codes, units.areas).where(has_own, mixture)

        effects = np.where(has_own, fit.fellner.effects, fit.effects)
        welfare = mixture.around(households, units, fit.coefficients, effects)
        common_variance = np.where(has_own, 0.0, units.scale**2 * fit.v.g1)
        return households.expected(sampled, welfare, common_variance, effort, sets)


class RobustPredictor:
    """The robust predictor of the indicators, as an `IndicatorPredictor`."""

    def __init__(self, prepared: Prepared, smearing: Smearing) -> None:
        self.prepared = prepared
        self.smearing = smearing
        self.fit = smearing.fit(prepared.units)

    def estimate(self, sets: AreaSets | None) -> Array:
        households = self.prepared.households(exact=True)
        return self.smearing.predict(households, self.fit, self.prepared.data.records.y, EFFORT, sets)

    def bootstrap(self) -> ReplicateErrors:
        """Draw populations that keep what the fit clips: the outlying errors, and the variances of REML if larger.

        Area i's effect is N(γ_i r̄_i, σ_v² (1 − γ_i)), where r̄_i is its robust mean of y − x'β, and
        1 − γ_i = σ² / (σ² + n_i σ_v²). Here σ² is the robust unit variance, and σ_v² the larger area variance.
        """
        fit = self.fit
        units = self.prepared.units
        robust_area_variance, unit_variance = fit.estimate.variances
        reml_area_variance, reml_unit_variance = NestedErrorBlup(units, restricted=True).variances
        area_variance = max(robust_area_variance, reml_area_variance)
        residuals = np.sqrt(unit_variance) * fit.within.standardised
        inflation = np.sqrt(max(reml_unit_variance / residuals.var(), 1))
        shrinkage = unit_variance / (unit_variance + area_variance * units.records.n)
        populations = _RobustPopulations(
            units=units,
            coefficients=fit.coefficients,
            effect_mean=(1 - shrinkage) * fit.within.means,
            effect_sd=np.sqrt(area_variance * shrinkage),
            residuals=residuals * inflation,
            extra_sd=np.sqrt(variance_term(fit.v)),
        )
        return partial(populations.errors, self.prepared.households(exact=False), self.smearing)


@dataclass(frozen=True)
class _RobustPopulations:
    """Populations of the scaled outcome, with normal area effects and with unit errors that are resampled."""

    units: Units
    coefficients: Array  # (terms,)
    effect_mean: Array  # (areas,): given the sample
    effect_sd: Array  # (areas,)
    residuals: Array  # (records,): from which the unit errors are drawn
    extra_sd: Array  # (areas,): √g3, of a further effect on the unsampled: a bootstrap at estimated variances lacks it

    def errors(
        self, households: Households, smearing: Smearing, sets: AreaSets | None, rng: np.random.Generator
    ) -> Array:
        """Draw a population, and return the robust predictor's errors in it, shaped (areas × indicators,)."""
        units = self.units
        effects = rng.normal(self.effect_mean, self.effect_sd)
        y = units.x @ self.coefficients + effects[units.codes] + rng.choice(self.residuals, len(units.y))
        sampled = households.transform.inverse(units.centre + units.scale * y)

        unsampled_effects = rng.normal(effects, self.extra_sd)
        mixture = ResidualMixture.pooled(self.residuals, units.areas)
        welfare = mixture.around(households, units, self.coefficients, unsampled_effects)
        truth = true_indicators(households, sampled, welfare, sets, rng)

        refit = NestedErrorReblup(units, y, smearing.huber, smearing.bias_correction)
        return (smearing.predict(households, refit, sampled, REPLICATE_EFFORT, sets) - truth).ravel()
