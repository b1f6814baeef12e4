"""The nested error posterior as a mixture over the two variances. Given them, everything else is normal."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from bayessae.bayes.nuts import Sample, Sampling
from bayessae.bayes.posterior import IndependentDraws
from bayessae.numerics.arrays import Array, blocks
from bayessae.numerics.marginals import Custom, Marginals, NormalMixture, tails
from bayessae.numerics.quadrature_2d import integrate_plane
from bayessae.results.parts import UNSETTLED_INTEGRAL, Estimation, Shrinkage
from bayessae.unit.inputs.units import Units
from bayessae.unit.one_way.conditional import NormalPosterior
from bayessae.unit.one_way.graph import OneWayPriors


class NestedErrorQuadrature:
    def __init__(self, data: Units, priors: OneWayPriors, sampling: Sampling) -> None:
        self.data, self.priors, self.summary = data, priors, data.weighted_summary
        unit = self.summary.within_regression[2] / self.summary.within_df
        start = np.log([max(1 - unit, 0.3 * unit / self.summary.size[data.sampled].mean()), unit])
        self.plane = integrate_plane(self._log_density, start)
        heavy = self.plane.weights * np.maximum(1, self._variances(self.plane.nodes)[0]) > 1e-10
        self.weights = self.plane.weights[heavy] / self.plane.weights[heavy].sum()
        self.area, self.unit = self._variances(self.plane.nodes[heavy])
        self.gls = self.summary.at(self.area, self.unit, priors.coefficients.independent)
        self.nodes = self._sample(self.gls.coefficients, self.area, self.unit)
        self.posterior = NormalPosterior(data, IndependentDraws(self.draw), sampling)

    def _variances(self, points: Array) -> tuple[Array, Array]:
        return self.priors.area.from_log_scale(points[:, 0])[0], self.priors.unit.from_log_scale(points[:, 1])[0]

    def _log_density(self, points: Array) -> Array:
        priors = self.priors
        (area, first), (unit, second) = (
            priors.area.from_log_scale(points[:, 0]),
            priors.unit.from_log_scale(points[:, 1]),
        )
        gls = self.summary.at(area, unit, priors.coefficients.independent)
        return first + second - 2 * priors.flat * np.log(unit) + gls.log_likelihood(restricted=True)

    def _sample(self, coefficients: Array, area: Array, unit: Array) -> Sample:
        data = self.data
        return {
            "scaled_coefficients": coefficients,
            "coefficients": data.offset + coefficients @ data.to_terms.T,
            "area_variance": data.scale**2 * area,
            "unit_variance": data.unit_variance_scale * unit,
        }

    def draw(self, count: int, rng: np.random.Generator) -> Sample:
        area, unit = self._variances(self.plane.draw(count, rng))
        return self._sample(self.summary.at(area, unit, self.priors.coefficients.independent).draw(rng), area, unit)

    def _theta(self, rows: slice) -> tuple[Array, Array]:
        data, (mean, variance) = self.data, self.posterior.theta(self.nodes, rows)
        own = 1 - self.posterior.levels(self.nodes, rows).shrinkage
        whole, part = data.rest_x[rows], data.rest[rows, None] * self.summary.means[rows, :-1]
        form = self.gls.bilinear
        variance += data.scale**2 * (form(whole, whole) + own * (own * form(part, part) - 2 * form(whole, part)))
        return mean, np.maximum(variance, 0)

    def _coefficients(self, rows: slice) -> tuple[Array, Array]:
        return self.nodes["coefficients"][:, rows], self.gls.prediction_variance(self.data.to_terms[rows])

    def _variance(self, which: int, name: str) -> tuple[list[str], Marginals]:
        values, data = self.nodes[name], self.data
        scale, mean = (data.scale**2, data.unit_variance_scale)[which], self.weights @ values
        finite = which or not (self.priors.flat and data.sampled.sum() - data.between_terms <= 6)

        def bounds(level: float) -> tuple[Array, Array]:
            ends = scale * self.plane.quantile(lambda points: self._variances(points)[which], tails(level))
            return ends[:1], ends[1:]

        sd = np.sqrt(self.weights @ (values - mean) ** 2) if finite else np.inf
        return [name], Custom(np.array([mean]), np.array([sd]), bounds)

    def shrinkage(self) -> Marginals:
        sizes, codes = np.unique(self.summary.size, return_inverse=True)
        (mean, sd), rest = np.empty((2, len(sizes))), self.data.rest
        for rows in blocks(len(sizes), len(self.weights)):
            values = 1 / (1 + (self.area / self.unit)[:, None] * sizes[rows])
            mean[rows] = 1 - self.weights @ (1 - values)
            sd[rows] = np.sqrt(self.weights @ (values - mean[rows]) ** 2)

        def bounds(level: float) -> tuple[Array, Array]:
            ratios = self.plane.quantile(lambda points: np.divide(*self._variances(points)), tails(level))
            upper, lower = rest / (1 + ratios[:, None] * self.summary.size)
            return lower, upper

        return Custom(rest * mean[codes], rest * sd[codes], bounds)

    def parameters(self) -> list[tuple[list[str], Marginals]]:
        coefficients = list(self.data.terms), NormalMixture(self.weights, self._coefficients, len(self.data.terms))
        return [coefficients, self._variance(0, "area_variance"), self._variance(1, "unit_variance")]

    def estimation(self, plug_in_shrinkage: Callable[[], Array]) -> Estimation:
        theta = NormalMixture(self.weights, self._theta, self.data.areas)
        result = self.posterior.assemble(str(self.priors), theta, self.shrinkage().estimate, self.parameters())
        warnings = [*result.warnings, *[UNSETTLED_INTEGRAL] * (not self.plane.converged)]
        return replace(
            result, warnings=warnings, shrinkage=Shrinkage(result.shrinkage.estimate, self.shrinkage, plug_in_shrinkage)
        )
