"""The nested error posterior given draws of β, A and σ². Given those, the area effects and means are normal."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bayessae.bayes.nuts import Run, Sample, Sampling
from bayessae.bayes.posterior import Drawn, IndependentDraws, Posterior, Predictive
from bayessae.numerics.arrays import Array, blocks
from bayessae.numerics.marginals import Marginals, NormalMixture
from bayessae.numerics.normal_shrinkage import TwoLevels
from bayessae.results.parts import Checking, Estimation, Regression, Shrinkage
from bayessae.unit.checks import UnitResiduals, normal_residuals
from bayessae.unit.inputs.units import Units
from bayessae.unit.one_way.graph import DIMS

_ALL_AREAS = slice(None)


class _PosteriorMeans(NamedTuple):
    """The scaled parameters at which the checks take their residuals.

    Attributes:
        coefficients: β, shaped (terms,).
        effect_mean, effect_variance: Those of each area effect's prior, shaped (areas,).
        unit_variance: σ².
    """

    coefficients: Array
    effect_mean: Array
    effect_variance: Array
    unit_variance: float


class NormalPosterior(Posterior):
    """The nested error posterior, with the area effects recovered exactly for each draw.

    Methods that take a ``sample`` and some ``areas`` return arrays that broadcast to (draws, those areas).
    """

    dims = DIMS

    def __init__(
        self,
        data: Units,
        source: Run | IndependentDraws,
        sampling: Sampling,
        **coords: list[str],
    ) -> None:
        super().__init__(source, sampling, {"term": list(data.terms), **coords})
        self.data = data
        self.summary = data.weighted_summary
        self.width = data.areas

    def unit_variance(self, sample: Sample) -> Array:
        """Return the scaled σ², shaped (draws, 1)."""
        return sample["unit_variance"][:, None] / self.data.unit_variance_scale

    def levels(self, sample: Sample, areas: slice | Array) -> TwoLevels:
        """Return the scaled prior N(0, A) of the areas' effects, and the precision n / σ² of their sample means."""
        area_variance = sample["area_variance"][:, None] / self.data.scale**2
        precision = self.summary.size[areas] / self.unit_variance(sample)
        return TwoLevels(mean=np.zeros_like(area_variance), variance=area_variance, precision=precision)

    def effects(self, sample: Sample, areas: slice) -> tuple[Array, Array]:
        """Return the mean (1 − B)(ȳ − x̄'β) and the variance B A of the scaled area effects."""
        residuals = self.summary.y_means[areas] - sample["scaled_coefficients"] @ self.summary.x_means[areas].T
        return self.levels(sample, areas).given(residuals)

    def theta(self, sample: Sample, areas: slice) -> tuple[Array, Array]:
        """Return the mean and variance of the areas' means, in the user's units.

        On the scaled outcome, θ = known + rest_x'β + rest × v + ē. Here ``rest`` is the area's unsampled share, and the
        unsampled units' errors give ē, with the variance noise × σ².
        """
        data = self.data
        effect_mean, effect_variance = self.effects(sample, areas)
        rest = data.unsampled_share[areas]
        mean = data.sampled_y[areas] + sample["scaled_coefficients"] @ data.unsampled_x[areas].T + rest * effect_mean
        variance = rest**2 * effect_variance + data.noise[areas] * self.unit_variance(sample)
        return data.centre + data.scale * mean, data.scale**2 * variance

    def recover(self, sample: Sample, rng: np.random.Generator) -> Sample:
        mean, variance = self.theta(sample, _ALL_AREAS)
        shrinkage = self.data.unsampled_share * self.levels(sample, _ALL_AREAS).shrinkage
        return {"theta": mean + np.sqrt(variance) * rng.standard_normal(mean.shape), "shrinkage": shrinkage}

    def predict(self, sample: Sample, rng: np.random.Generator) -> Predictive:
        """Replicate the direct estimates with new area effects, from N(direct_x'β, A + direct_noise × σ²)."""
        data = self.data
        sampled = data.sampled
        prior = self.levels(sample, sampled)
        mean = sample["scaled_coefficients"] @ data.direct_x[sampled].T + prior.mean
        sd = np.sqrt(prior.variance + data.direct_noise[sampled] * self.unit_variance(sample))
        direct = data.sums(data.records.shares * data.y)[sampled]
        return Predictive(
            replicated=data.centre + data.scale * (mean + sd * rng.standard_normal(mean.shape)),
            log_likelihood=lambda: self._log_likelihood(sample),
            scores=(direct - mean) / sd,
        )

    def _log_likelihood(self, sample: Sample) -> Array:
        """Return the log density of each area's records with its effect integrated out: (draws, sampled areas).

        For k records with the residuals r = y − x'β, it is −½ of

            Σ w (r − r̄)² / σ² + r̄² / (A + σ² / n) + k log(2π σ²) − Σ log w − log B,

        and a term for the outcome's scale. With survey weights k is the effective size, and Σ log w leaves them out.
        """
        data = self.data
        sampled = data.sampled
        layout = data.weighted_layout
        levels = self.levels(sample, sampled)
        unit_variance = self.unit_variance(sample)
        draws = len(unit_variance)

        to_residual = np.column_stack([-sample["scaled_coefficients"], np.ones(draws)])  # r = [x, y] @ this
        outer_products = (to_residual[:, :, None] * to_residual[:, None, :]).reshape(draws, -1)
        within = outer_products @ layout.area_squares(data.y)[sampled].T
        mean_residual = to_residual @ self.summary.means[sampled].T - levels.mean
        between = mean_residual**2 * levels.precision * levels.shrinkage

        count = (data.records.n if data.records.weights is None else layout.size)[sampled]
        log_multipliers = data.sums(np.log(data.multiplier))[sampled]
        log_det = count * np.log(2 * np.pi * data.scale**2 * unit_variance) + log_multipliers
        return -0.5 * (within / unit_variance + between + log_det - np.log(levels.shrinkage))

    def _average(self, quantity: Callable[[TwoLevels], Array]) -> Array:
        """Return the posterior mean of a ``quantity`` of the `levels`, shaped (areas,)."""
        sample = self.sample
        means = np.empty(self.data.areas)
        for areas in blocks(len(means), len(sample["area_variance"])):
            means[areas] = quantity(self.levels(sample, areas)).mean(axis=0)
        return means

    def _posterior_means(self) -> _PosteriorMeans:
        """Average the parameters over the draws, for the checks."""
        return _PosteriorMeans(
            coefficients=self.sample["scaled_coefficients"].mean(axis=0),
            effect_mean=self._average(lambda levels: levels.mean),
            effect_variance=self._average(lambda levels: levels.variance),
            unit_variance=self.unit_variance(self.sample).mean(),
        )

    def regression(self) -> Regression:
        """Return the direct estimates around their regression, at the parameters' posterior means."""
        data = self.data
        means = self._posterior_means()
        fitted = data.direct_x @ means.coefficients + means.effect_mean
        sampling_variance = means.unit_variance * data.direct_noise
        return data.fitted(fitted, means.effect_variance + sampling_variance, sampling_variance)

    def _unit_residuals(self) -> tuple[Array, Array]:
        data = self.data
        means = self._posterior_means()
        fitted = data.x @ means.coefficients + means.effect_mean[data.codes]
        return normal_residuals(data, fitted, means.effect_variance, means.unit_variance * data.multiplier)

    def shrinkage(self) -> Marginals:
        return Drawn(self, "shrinkage")

    def estimation(self, priors: str, plug_in_shrinkage: Callable[[], Array]) -> Estimation:
        """Summarise a NUTS run. Averaging the conditional distributions removes much of the Monte Carlo error."""
        data = self.data
        draws = len(self.sample["area_variance"])
        theta = NormalMixture(np.full(draws, 1 / draws), lambda areas: self.theta(self.sample, areas), data.areas)
        shrinkage = data.unsampled_share * self._average(lambda levels: levels.shrinkage)
        result = self.assemble(priors, theta, shrinkage, self.parameters())
        return replace(result, shrinkage=Shrinkage(shrinkage, self.shrinkage, plug_in_shrinkage))

    def assemble(
        self, priors: str, theta: Marginals, shrinkage: Array, parameters: list[tuple[list[str], Marginals]]
    ) -> Estimation:
        """Put either engine's summaries together with the checks, the warnings and the table of units."""
        title = "hierarchical Bayes"
        if self.data.records.weights is not None:
            title += " with survey weights"
        warnings = list(self.data.warnings)
        if self.convergence:
            warnings += self.convergence.problems()
        residuals = UnitResiduals(self.data, self._unit_residuals)
        return Estimation(
            title=title,
            theta=theta,
            shrinkage=Shrinkage(shrinkage),
            parameters=parameters,
            checking=Checking(self.regression, own_checks=residuals.checks),
            details={"Priors": priors, "Engine": self.engine},
            warnings=warnings,
            posterior=self,
            tables={"units": residuals.table},
        )
