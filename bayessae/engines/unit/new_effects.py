"""Each area's own effect as it might have been: given its other periods, and none of its outcomes.

Replicates draw from this distribution, and the log-likelihood for LOO integrates over it. A component may add a *term*
to each area's predictor, such as γ'(x − X̄) for covariates from other surveys. The engines keep the *total* of the own
effect and that term as the area's local random effect.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy import special

from bayessae.bayes import latent
from bayessae.components.base import ORDINARY, AreaTerm, EffectKind, effect_kinds
from bayessae.components.latent_covariates import LatentCovariates
from bayessae.components.local_prior import LocalPrior
from bayessae.engines.unit.draws import Draws
from bayessae.engines.unit.hierarchy import Hierarchy
from bayessae.engines.unit.summaries import own_effects
from bayessae.engines.unit.working import coupling
from bayessae.numerics.arrays import Array


class WeightedNormal(NamedTuple):
    """One term, share × N(mean, variance), of a mixture. Each field broadcasts to (draws, areas)."""

    share: Array
    mean: Array
    variance: Array


def new_area_term(hierarchy: Hierarchy, draws: Draws, part: int) -> AreaTerm:
    """Return the moments of the sum of the components' terms, without the area's outcomes. Shaped (draws, areas).

    In a frequentist working model, the `CalibrationResidual` error stands for those terms.
    """
    mean = np.broadcast_to(0.0, draws.users_term.shape)
    variance = np.broadcast_to(0.0, draws.users_term.shape)
    if hierarchy.calibration_residual is not None:
        variance = variance + hierarchy.calibration_residual.sd**2
    for component in hierarchy.components:
        term = component.new_area_term(draws.values, draws.parts[part].coefficients, part)
        if term is not None:
            mean = mean + term.mean
            variance = variance + term.variance
    return AreaTerm(mean=mean, variance=variance)


@dataclass(frozen=True)
class NewEffects:
    """One part's totals, measured from what the area's other periods and the mean of its term predict.

    Attributes:
        current: The value in each draw, shaped (draws, areas).
        normals: The mixture that a new value has. A kind of effect gives N(shift √A, ratio × V + the term's variance),
            where V is the variance of the own effect given the other periods.
    """

    current: Array
    normals: list[WeightedNormal]

    @classmethod
    def of(cls, hierarchy: Hierarchy, draws: Draws, k: int) -> Self:
        """Return those of part ``k``."""
        part = hierarchy.parts[k]
        part_draws = draws.parts[k]
        places = hierarchy.linking.layout.places
        term = new_area_term(hierarchy, draws, k)
        random_effects = part_draws.random_effects
        if term.variance.any():
            random_effects = random_effects.copy()
            random_effects[:, places] -= term.mean
        if hierarchy.calibration_residual is not None:
            random_effects[:, places] += hierarchy.calibration_residual.of_areas(part_draws.random_effects)
        effects = own_effects(part, part_draws.parameters, random_effects)

        kinds = [ORDINARY]
        for component in hierarchy.components:
            kinds = component.new_effect_kinds(kinds, draws.values)
        area_sd = np.sqrt(part.parameter(part_draws.parameters, "area", 0.0))[:, None]
        normals = [
            WeightedNormal(
                share=_column(kind.share),
                mean=_column(kind.shift) * area_sd,
                variance=_column(kind.ratio) * effects.variance + term.variance,
            )
            for kind in kinds
        ]
        return cls(current=effects.deviation, normals=normals)

    def change(self, rng: np.random.Generator | None) -> Array:
        """Return a new value less the current one, shaped (draws, areas). Without ``rng``, the new one is its mean."""
        if rng is None:
            return sum((normal.share * normal.mean for normal in self.normals), -self.current)
        first, *others = self.normals
        mean = first.mean
        variance = first.variance
        if others:
            mass_left = rng.random(self.current.shape) - first.share
            for normal in others:
                mean = np.where(mass_left > 0, normal.mean, mean)
                variance = np.where(mass_left > 0, normal.variance, variance)
                mass_left = mass_left - normal.share
        return mean + np.sqrt(variance) * rng.standard_normal(self.current.shape) - self.current

    def log_integral(self, gradient: Array, precision: Array) -> Array:
        """Return log E exp(g v − P v² / 2) over a new value v. All arrays are shaped (draws, areas).

        For v ~ N(m, V) and k = 1 + V P, it is g m − P m² / 2 + ((g − P m)² V / k − log k) / 2.
        """
        logs = []
        for normal in self.normals:
            inflation = 1 + normal.variance * precision
            at_mean = normal.mean * (gradient - precision * normal.mean / 2)
            gradient_at_mean = gradient - precision * normal.mean
            around_mean = (gradient_at_mean**2 * normal.variance / inflation - np.log(inflation)) / 2
            logs.append(np.log(normal.share) + at_mean + around_mean)
        return logs[0] if len(logs) == 1 else special.logsumexp(logs, axis=0)


def effect_changes(hierarchy: Hierarchy, draws: Draws, rng: np.random.Generator | None) -> list[Array]:
    """Return each part's `NewEffects.change`. Unknown covariates, which two parts share, correlate their new values."""
    parts = [NewEffects.of(hierarchy, draws, k) for k in range(len(draws.parts))]
    changes = [part.change(rng) for part in parts]
    covariance = _covariance_of_terms(hierarchy, draws) if len(parts) > 1 else None
    if covariance is not None:
        new_values = [change + part.current for change, part in zip(changes, parts, strict=True)]
        variances = [part.normals[0].variance for part in parts]
        changes[1] += coupling(covariance, new_values, variances, prior_variances=variances)
    return changes


def _covariance_of_terms(hierarchy: Hierarchy, draws: Draws) -> Array | None:
    """Return γ₁' Var(x | readings) γ₂, the covariance of two parts' terms, or None without other surveys.

    It broadcasts to (draws, areas). It is found from Var(a + b) − Var(a − b) = 4 Cov(a, b).
    """
    if hierarchy.calibration_residual is not None:
        return hierarchy.calibration_residual.covariance
    surveys = next((component for component in hierarchy.components if isinstance(component, LatentCovariates)), None)
    if surveys is None:
        return None
    reading_variances = surveys.errors(draws.values["scaled_reading_sd"])
    covariates = latent.drawn(dict(draws.values), surveys.readings, reading_variances, slice(None))
    first = draws.parts[0].coefficients @ surveys.to_slopes[0].T
    second = draws.parts[1].coefficients @ surveys.to_slopes[1].T
    of_sum = surveys.term(first + second, covariates).variance
    of_difference = surveys.term(first - second, covariates).variance
    return (of_sum - of_difference) / 4


def _column(values: Array | float) -> Array:
    return np.reshape(values, (-1, 1))


def kind_probabilities(hierarchy: Hierarchy, draws: Draws) -> list[tuple[EffectKind, Array]]:
    """Return each kind of effect, with the probability that an area's is of that kind, shaped (draws, areas).

    By Bayes's rule it is proportional to the kind's share, times its normal density of the totals of all periods.
    """
    kinds = effect_kinds(hierarchy.components, draws.values)
    if len(kinds) == 1:
        return [(kinds[0], np.ones((1, 1)))]
    totals = _totals(hierarchy, draws)
    log_joint = [
        np.log(_column(kind.share)) + priors.of_total.log_density_of(totals)
        for kind, priors in zip(kinds, _priors_by_kind(hierarchy, draws, kinds), strict=True)
    ]
    probabilities = special.softmax(log_joint, axis=0)[..., hierarchy.linking.layout.area]
    return list(zip(kinds, probabilities, strict=True))


def effects_without_terms(hierarchy: Hierarchy, draws: Draws, rng: np.random.Generator) -> Array:
    """Draw each area's own effect v, given its total t = v + w with the components' term w. Shaped (draws, areas).

    The Gibbs sampler may keep several totals beside one w, so t less that w would vary too much. Given the kind of
    effect, v and t are jointly normal: with v₀ and w₀ from their priors, v is v₀ + Var(v) Var(t)⁻¹ (t − v₀ − w₀).
    """
    layout = hierarchy.linking.layout
    totals = _totals(hierarchy, draws)
    term = new_area_term(hierarchy, draws, 0)
    if not term.variance.any():
        return layout.cells(totals) - term.mean

    kinds, probabilities = zip(*kind_probabilities(hierarchy, draws), strict=True)
    term_from_prior = layout.grid(rng.normal(term.mean, np.sqrt(term.variance)), 1)
    mass_left = rng.random(totals.shape[:2])[:, layout.area]  # picks one kind for all of an area's periods
    effects = np.zeros(mass_left.shape)
    for probability, priors in zip(probabilities, _priors_by_kind(hierarchy, draws, kinds), strict=True):
        effect_from_prior = priors.of_effect.draw(rng)
        weighted_gap = priors.of_total.solve(totals - effect_from_prior - term_from_prior)
        given_kind = effect_from_prior + (priors.of_effect.covariance * weighted_gap[..., None, :]).sum(axis=-1)
        effects = np.where(mass_left >= 0, layout.cells(given_kind), effects)
        mass_left = mass_left - probability
    return effects


def _totals(hierarchy: Hierarchy, draws: Draws) -> Array:
    """Return the first part's totals, shaped (draws, areas, periods)."""
    areas, periods = hierarchy.linking.layout.shape
    return draws.parts[0].random_effects[:, : areas * periods].reshape(len(draws), areas, periods)


class _KindPriors(NamedTuple):
    """The normal priors of the areas' own effects and of their totals, given one kind of effect."""

    of_effect: LocalPrior
    of_total: LocalPrior


def _priors_by_kind(hierarchy: Hierarchy, draws: Draws, kinds: Sequence[EffectKind]) -> Iterator[_KindPriors]:
    """Yield the first part's priors for each of the ``kinds``, with one case for each draw."""
    layout = hierarchy.linking.layout
    covariance = hierarchy.linking.local_covariance(hierarchy.parts[0].named(draws.parts[0].parameters), layout.slots)
    ordinary = LocalPrior.alike(covariance, layout.shape[0], np.sqrt(draws.values["area"]))
    term = new_area_term(hierarchy, draws, 0)
    for kind in kinds:
        of_effect = ordinary.stretched(_column(kind.ratio), _column(kind.shift * ordinary.area_sd))
        of_total = of_effect.plus(layout.grid(term.mean, 1), layout.grid(term.variance, 1))
        yield _KindPriors(of_effect=of_effect, of_total=of_total)
