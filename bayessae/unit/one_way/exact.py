"""The nested error posterior as a mixture over the two variances. Given them, everything else is normal."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bayessae.bayes.nuts import Sample, Sampling
from bayessae.bayes.posterior import IndependentDraws
from bayessae.engines.priors import FLAT_RATIO_POWER
from bayessae.numerics.arrays import Array, blocks
from bayessae.numerics.gls import Gls
from bayessae.numerics.marginals import Custom, Marginals, NormalMixture, tails
from bayessae.numerics.quadrature_2d import integrate_plane
from bayessae.results.parts import INTEGRAL_NOT_CONVERGED, Estimation, Shrinkage
from bayessae.unit.inputs.units import Units
from bayessae.unit.one_way.conditional import NormalPosterior
from bayessae.unit.one_way.graph import OneWayPriors

_LEAST_START_RATIO = 0.3  # of A to the sampling variance σ² / n of a typical area. A judgement.
_NEGLIGIBLE_WEIGHT = 1e-10  # of a node, times its area variance if that is above 1

# Under the flat prior, the density of A falls as A^(−d / 2), for d = sampled areas − terms that vary only between
# areas. So its second moment needs d > 6.
_MOST_DF_WITHOUT_SD = 6


class _Variances(NamedTuple):
    """The scaled A and σ², each shaped (points,)."""

    area: Array
    unit: Array


class NestedErrorQuadrature:
    """The posterior by quadrature over the plane of (A, σ²), with β and the area effects integrated out.

    A *point* has both variances on the real line. Points are shaped (count, 2).

    Attributes:
        plane: The quadrature rule, which also gives draws and quantiles.
        weights: The posterior probabilities of those of its nodes that matter, shaped (nodes,).
        variances: Those at the nodes.
        gls: The normal posterior of β at each node.
        nodes: The nodes as a sample, with β at its conditional mean.
    """

    def __init__(self, data: Units, priors: OneWayPriors, sampling: Sampling) -> None:
        self.data = data
        self.priors = priors
        self.summary = data.weighted_summary
        self.plane = integrate_plane(self._log_density, self._start())
        mass = self.plane.weights * np.maximum(1, self._variances_at(self.plane.nodes).area)
        kept = mass > _NEGLIGIBLE_WEIGHT
        self.weights = self.plane.weights[kept] / self.plane.weights[kept].sum()
        self.variances = self._variances_at(self.plane.nodes[kept])
        self.gls = self._gls_at(self.variances)
        self.nodes = self._sample(self.gls.coefficients, self.variances)
        self.posterior = NormalPosterior(data, IndependentDraws(self.draw), sampling)

    def _start(self) -> Array:
        """Return the logs of moment estimates: σ² from within the areas, and A from A + σ² ≈ 1 for scaled data."""
        unit_variance = self.summary.within_regression.residual_squares / self.summary.within_df
        least = _LEAST_START_RATIO * unit_variance / self.summary.size[self.data.sampled].mean()
        return np.log([max(1 - unit_variance, least), unit_variance])

    def _variances_at(self, points: Array) -> _Variances:
        area, _ = self.priors.area_variance.from_log_scale(points[:, 0])
        unit, _ = self.priors.unit_variance.from_log_scale(points[:, 1])
        return _Variances(area=area, unit=unit)

    def _gls_at(self, variances: _Variances) -> Gls:
        return self.summary.at(variances.area, variances.unit, self.priors.coefficients.independent)

    def _log_density(self, points: Array) -> Array:
        """Return the points' log posterior: their log prior, plus the log-likelihood with β integrated out."""
        area_variance, area_log_prior = self.priors.area_variance.from_log_scale(points[:, 0])
        unit_variance, unit_log_prior = self.priors.unit_variance.from_log_scale(points[:, 1])
        log_prior = area_log_prior + unit_log_prior
        if self.priors.flat:
            log_prior = log_prior - FLAT_RATIO_POWER * np.log(unit_variance)
        gls = self._gls_at(_Variances(area=area_variance, unit=unit_variance))
        return log_prior + gls.log_likelihood(restricted=True)

    def _sample(self, coefficients: Array, variances: _Variances) -> Sample:
        """Name scaled values as NUTS does, in the user's units."""
        data = self.data
        return {
            "scaled_coefficients": coefficients,
            "coefficients": data.offset + coefficients @ data.to_terms.T,
            "area_variance": data.scale**2 * variances.area,
            "unit_variance": data.unit_variance_scale * variances.unit,
        }

    def draw(self, count: int, rng: np.random.Generator) -> Sample:
        """Make independent draws of the variances, and of β given them."""
        variances = self._variances_at(self.plane.draw(count, rng))
        return self._sample(self._gls_at(variances).draw(rng), variances)

    def _theta(self, areas: slice) -> tuple[Array, Array]:
        """Return the mean and variance of the areas' means at each node, shaped (nodes, areas).

        To the variance given β, which is g1, add g2 = d' Var(β) d. Here d = a − γ b is the gradient of the mean in β,
        with a = rest_x, b = rest × x̄ and γ = 1 − B.
        """
        data = self.data
        mean, variance = self.posterior.theta(self.nodes, areas)
        gamma = 1 - self.posterior.levels(self.nodes, areas).shrinkage
        a = data.unsampled_x[areas]
        b = data.unsampled_share[areas, None] * self.summary.x_means[areas]
        covariance_of = self.gls.bilinear
        g2 = covariance_of(a, a) + gamma * (gamma * covariance_of(b, b) - 2 * covariance_of(a, b))
        variance += data.scale**2 * g2
        return mean, np.maximum(variance, 0)

    def _coefficients(self, terms: slice) -> tuple[Array, Array]:
        """Return the mean and variance of the user's coefficients at each node, shaped (nodes, terms)."""
        return self.nodes["coefficients"][:, terms], self.gls.prediction_variance(self.data.to_terms[terms])

    def _variance_posterior(
        self, name: str, scale: float, scaled: Callable[[Array], Array], has_sd: bool
    ) -> tuple[list[str], Marginals]:
        """Return the posterior of the variance with this ``name``, which at any points is scale × scaled(points)."""
        values = self.nodes[name]
        mean = self.weights @ values
        sd = np.sqrt(self.weights @ (values - mean) ** 2) if has_sd else np.inf

        def bounds(level: float) -> tuple[Array, Array]:
            ends = scale * self.plane.quantile(scaled, tails(level))
            return ends[:1], ends[1:]

        return [name], Custom(np.array([mean]), np.array([sd]), bounds)

    def parameters(self) -> list[tuple[list[str], Marginals]]:
        """Return the names and the posteriors of the coefficients, the area variance and the unit variance."""
        data = self.data
        between_df = data.sampled.sum() - data.between_terms
        coefficients = NormalMixture(self.weights, self._coefficients, len(data.terms))
        area_variance = self._variance_posterior(
            "area_variance",
            scale=data.scale**2,
            scaled=lambda points: self._variances_at(points).area,
            has_sd=not self.priors.flat or between_df > _MOST_DF_WITHOUT_SD,
        )
        unit_variance = self._variance_posterior(
            "unit_variance",
            scale=data.unit_variance_scale,
            scaled=lambda points: self._variances_at(points).unit,
            has_sd=True,
        )
        return [(list(data.terms), coefficients), area_variance, unit_variance]

    def _ratio_at(self, points: Array) -> Array:
        variances = self._variances_at(points)
        return variances.area / variances.unit

    def shrinkage(self) -> Marginals:
        """Return the posterior of each area's weight on the regression, rest × B = rest / (1 + n A / σ²).

        The moments are computed once for each distinct n. B falls as A / σ² rises, so its bounds come from the ratio's.
        """
        rest = self.data.unsampled_share
        sizes, size_codes = np.unique(self.summary.size, return_inverse=True)
        ratio = self.variances.area / self.variances.unit
        mean = np.empty(len(sizes))
        sd = np.empty(len(sizes))
        for block in blocks(len(sizes), len(self.weights)):
            at_nodes = 1 / (1 + ratio[:, None] * sizes[block])
            mean[block] = 1 - self.weights @ (1 - at_nodes)  # so that it is exactly 1 where n = 0
            sd[block] = np.sqrt(self.weights @ (at_nodes - mean[block]) ** 2)

        def bounds(level: float) -> tuple[Array, Array]:
            ratios = self.plane.quantile(self._ratio_at, tails(level))
            upper, lower = rest / (1 + ratios[:, None] * self.summary.size)
            return lower, upper

        return Custom(rest * mean[size_codes], rest * sd[size_codes], bounds)

    def estimation(self, plug_in_shrinkage: Callable[[], Array]) -> Estimation:
        """Summarise the posterior without draws: each area's is a mixture of normals over the nodes."""
        theta = NormalMixture(self.weights, self._theta, self.data.areas)
        result = self.posterior.assemble(str(self.priors), theta, self.shrinkage().estimate, self.parameters())
        warnings = list(result.warnings)
        if not self.plane.converged:
            warnings.append(INTEGRAL_NOT_CONVERGED)
        shrinkage = Shrinkage(result.shrinkage.estimate, self.shrinkage, plug_in_shrinkage)
        return replace(result, warnings=warnings, shrinkage=shrinkage)
