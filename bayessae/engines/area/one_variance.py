"""The posterior of the plain Fay-Herriot model, by quadrature over its one variance."""

import numpy as np

from bayessae.bayes.nuts import Sample, Sampling
from bayessae.bayes.posterior import IndependentDraws
from bayessae.bayes.priors import VariancePrior
from bayessae.engines.area.area_posterior import AreaPosterior
from bayessae.engines.area.area_spec import AreaSpec
from bayessae.engines.priors import Priors
from bayessae.numerics.arrays import Array, blocks
from bayessae.numerics.marginals import Custom, Marginals, NormalMixture, pooled_score, tails
from bayessae.numerics.normal_shrinkage import TwoLevels
from bayessae.numerics.quadrature_1d import integrate
from bayessae.results.parts import UNSETTLED_INTEGRAL, Checking, Estimation, Regression, Shrinkage


def fit(statement: AreaSpec, priors: Priors, sampling: Sampling) -> Estimation:
    data, exact = statement.cells, FayHerriotQuadrature(statement, priors)
    posterior = AreaPosterior(statement, IndependentDraws(exact.draw), sampling)
    shrinkage = exact.shrinkage()
    return Estimation(
        title="hierarchical Bayes",
        theta=data.link.posterior(NormalMixture(exact.weights, exact.theta_components, len(data.y))),
        shrinkage=Shrinkage(shrinkage.estimate, posterior=exact.shrinkage),
        parameters=[
            (data.terms, NormalMixture(exact.weights, exact.coefficient_components, len(data.terms))),
            (["area_variance"], exact.area_variance()),
        ],
        checking=Checking(exact.regression, left_out_scores=exact.left_out_scores),
        details={"Priors": str(priors), "Engine": posterior.engine, **data.details},
        warnings=[*data.warnings, *[UNSETTLED_INTEGRAL] * (not exact.quadrature.converged)],
        posterior=posterior,
    )


class FayHerriotQuadrature:
    """The posterior as a mixture over values of A. Given A, the coefficients and areas are normal."""

    def __init__(self, statement: AreaSpec, priors: Priors) -> None:
        self.spec, data, coefficients, (variance,) = statement, statement.cells, priors.coefficients, priors.each
        assert isinstance(variance, VariancePrior)
        self.data, self.coefficient_prior, self.variance_prior = data, coefficients.independent, variance
        # Under flat priors the density falls like A^(-(m - p) / 2), so A has a finite variance only if m - p > 6.
        self.finite_variance = not (coefficients.flat and data.sampled.sum() - len(data.terms) <= 6)
        self.quadrature = integrate(self._log_density, tail_moment=2 if self.finite_variance else 1)
        self.weights = self.quadrature.weights
        self.nodes = variance.from_log_scale(self.quadrature.nodes)[0]
        self.gls = data.regression.at(self.nodes, self.coefficient_prior)

    def _log_density(self, u: Array) -> Array:
        values, log_prior = self.variance_prior.from_log_scale(u)
        return log_prior + self.data.regression.at(values, self.coefficient_prior).log_likelihood(restricted=True)

    def _quantile(self, probability: Array) -> Array:
        return self.variance_prior.from_log_scale(self.quadrature.quantile(probability))[0]

    def draw(self, count: int, rng: np.random.Generator) -> Sample:
        values = self._quantile(rng.random(count))
        return self.spec.sample(values[:, None], self.data.regression.at(values, self.coefficient_prior).draw(rng))

    def theta_components(self, rows: slice) -> tuple[Array, Array]:
        data = self.data
        levels = TwoLevels(self.gls.coefficients @ data.x[rows].T, self.nodes[:, None], data.precision[rows])
        mean, variance = levels.given(data.y[rows])
        variance += levels.shrinkage**2 * self.gls.prediction_variance(data.x[rows])
        return data.centre + data.scale * mean, data.scale**2 * variance

    def coefficient_components(self, rows: slice) -> tuple[Array, Array]:
        to_terms = self.data.to_terms[rows]
        return self.data.offset[rows] + self.gls.coefficients @ to_terms.T, self.gls.prediction_variance(to_terms)

    def area_variance(self) -> Marginals:
        mean = self.weights @ self.nodes
        sd = np.sqrt(self.weights @ (self.nodes - mean) ** 2) if self.finite_variance else np.inf
        return Custom(self.data.scale**2 * np.array([mean]), self.data.scale**2 * np.array([sd]), self._variance_bounds)

    def _variance_bounds(self, level: float) -> tuple[Array, Array]:
        lower, upper = self.data.scale**2 * self._quantile(tails(level))[:, None]
        return lower, upper

    def shrinkage(self) -> Marginals:
        precision = self.data.precision
        mean, sd = np.empty((2, len(precision)))
        for rows in blocks(len(precision), len(self.nodes)):
            values = 1 / (1 + self.nodes[:, None] * precision[rows])
            mean[rows] = 1 - self.weights @ (1 - values)
            sd[rows] = np.sqrt(self.weights @ (values - mean[rows]) ** 2)
        return Custom(mean, sd, self._shrinkage_bounds)

    def _shrinkage_bounds(self, level: float) -> tuple[Array, Array]:
        upper, lower = 1 / (1 + self._quantile(tails(level))[:, None] * self.data.precision)
        return lower, upper

    def left_out_scores(self) -> Array:
        """Score each area against the others: at each node by its deleted residual, with the nodes reweighted."""
        regression, scores = self.data.regression, []
        for rows in blocks(len(regression.y), len(self.nodes)):
            x, total = regression.x[rows], self.nodes[:, None] + regression.sampling_variance[rows]
            free = np.maximum(total - self.gls.prediction_variance(x), 1e-9 * total)
            z = (regression.y[rows] - self.gls.coefficients @ x.T) / np.sqrt(free)
            scores.append(pooled_score(np.log(self.weights[:, None] * total / np.sqrt(free)) + z**2 / 2, z))
        return np.concatenate(scores)

    def regression(self) -> Regression:
        mean = self.data.x @ (self.weights @ self.gls.coefficients)
        return self.data.fitted(mean, self.weights @ self.nodes + self.data.variance)
