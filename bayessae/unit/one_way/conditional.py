"""The posterior of unit-level models that are normal given their parameters."""

from collections.abc import Callable
from dataclasses import replace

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


class NormalPosterior(Posterior):
    """The nested error posterior, with the area effects recovered exactly per draw."""

    dims = DIMS

    def __init__(
        self,
        data: Units,
        source: Run | IndependentDraws,
        sampling: Sampling,
        **coords: list[str],
    ) -> None:
        super().__init__(source, sampling, {"term": list(data.terms), **coords})
        self.data, self.summary, self.width = data, data.weighted_summary, data.areas

    def unit_variance(self, sample: Sample) -> Array:
        return sample["unit_variance"][:, None] / self.data.unit_variance_scale

    def levels(self, sample: Sample, rows: slice | Array) -> TwoLevels:
        """Return the scaled prior of some areas' effects, and the precision with which their samples show them."""
        area = sample["area_variance"][:, None] / self.data.scale**2
        return TwoLevels(np.zeros_like(area), area, self.summary.size[rows] / self.unit_variance(sample))

    def effects(self, sample: Sample, rows: slice) -> tuple[Array, Array]:
        """Return the mean and variance of the scaled area effects."""
        means = self.summary.means[rows]
        return self.levels(sample, rows).given(means[:, -1] - sample["scaled_coefficients"] @ means[:, :-1].T)

    def theta(self, sample: Sample, rows: slice) -> tuple[Array, Array]:
        data, (effect, variance) = self.data, self.effects(sample, rows)
        mean = data.known[rows] + sample["scaled_coefficients"] @ data.rest_x[rows].T + data.rest[rows] * effect
        variance = data.rest[rows] ** 2 * variance + data.noise[rows] * self.unit_variance(sample)
        return data.centre + data.scale * mean, data.scale**2 * variance

    def recover(self, sample: Sample, rng: np.random.Generator) -> Sample:
        mean, variance = self.theta(sample, slice(None))
        shrinkage = self.data.rest * self.levels(sample, slice(None)).shrinkage
        return {"theta": mean + np.sqrt(variance) * rng.standard_normal(mean.shape), "shrinkage": shrinkage}

    def predict(self, sample: Sample, rng: np.random.Generator) -> Predictive:
        data, rows = self.data, self.data.sampled
        levels = self.levels(sample, rows)
        mean = sample["scaled_coefficients"] @ data.direct_x[rows].T + levels.mean
        sd = np.sqrt(levels.variance + data.direct_noise[rows] * self.unit_variance(sample))
        replicated = data.centre + data.scale * (mean + sd * rng.standard_normal(mean.shape))
        residuals = (data.sums(data.records.shares * data.y)[rows] - mean) / sd
        return Predictive(replicated, lambda: self._log_likelihood(sample), residuals)

    def _log_likelihood(self, sample: Sample) -> Array:
        """Return the density of all of each area's units."""
        data, rows, layout = self.data, self.data.sampled, self.data.weighted_layout
        levels, unit = self.levels(sample, rows), self.unit_variance(sample)
        vector = np.column_stack([-sample["scaled_coefficients"], np.ones(len(unit))])
        within = (vector[:, :, None] * vector[:, None, :]).reshape(len(unit), -1) @ layout.area_squares(data.y)[rows].T
        between = (vector @ self.summary.means[rows].T - levels.mean) ** 2 * levels.precision * levels.shrinkage
        count = (data.records.n if data.records.weights is None else layout.size)[rows]
        log_det = count * np.log(2 * np.pi * data.scale**2 * unit) + data.sums(np.log(data.multiplier))[rows]
        return -0.5 * (within / unit + between + log_det - np.log(levels.shrinkage))

    def _average(self, quantity: Callable[[TwoLevels], Array]) -> Array:
        """Average a quantity of the area effects' prior over the draws, for each area."""
        result, sample = np.empty(self.data.areas), self.sample
        for rows in blocks(len(result), len(sample["area_variance"])):
            result[rows] = quantity(self.levels(sample, rows)).mean(axis=0)
        return result

    def _plug_in(self) -> tuple[Array, Array, Array, float]:
        offset, area = self._average(lambda levels: levels.mean), self._average(lambda levels: levels.variance)
        return self.sample["scaled_coefficients"].mean(axis=0), offset, area, self.unit_variance(self.sample).mean()

    def regression(self) -> Regression:
        data, (coefficients, offset, area, unit) = self.data, self._plug_in()
        noise = unit * data.direct_noise
        return data.fitted(data.direct_x @ coefficients + offset, area + noise, noise)

    def _unit_residuals(self) -> tuple[Array, Array]:
        data, (coefficients, offset, area, unit) = self.data, self._plug_in()
        return normal_residuals(data, data.x @ coefficients + offset[data.codes], area, unit * data.multiplier)

    def shrinkage(self) -> Marginals:
        return Drawn(self, "shrinkage")

    def estimation(self, priors: str, plug_in_shrinkage: Callable[[], Array]) -> Estimation:
        """Summarise a NUTS run. Averaging the conditional distributions removes much of the Monte Carlo error."""
        count, data = len(self.sample["area_variance"]), self.data
        theta = NormalMixture(np.full(count, 1 / count), lambda rows: self.theta(self.sample, rows), data.areas)
        shrinkage = data.rest * self._average(lambda levels: levels.shrinkage)
        result = self.assemble(priors, theta, shrinkage, self.parameters())
        return replace(result, shrinkage=Shrinkage(shrinkage, self.shrinkage, plug_in_shrinkage))

    def assemble(
        self, priors: str, theta: Marginals, shrinkage: Array, parameters: list[tuple[list[str], Marginals]]
    ) -> Estimation:
        residuals = UnitResiduals(self.data, self._unit_residuals)
        return Estimation(
            title="hierarchical Bayes" + (" with survey weights" if self.data.records.weights is not None else ""),
            theta=theta,
            shrinkage=Shrinkage(shrinkage),
            parameters=parameters,
            checking=Checking(self.regression, own_checks=residuals.checks),
            details={"Priors": priors, "Engine": self.engine},
            warnings=[*self.data.warnings, *(self.convergence.problems() if self.convergence else ())],
            posterior=self,
            tables={"units": residuals.table},
        )
