"""The posterior of the plain Fay-Herriot model, by quadrature over its one variance.

The model is y_i ~ N(θ_i, D_i) and θ_i ~ N(x_i'β, A). Given A, β is N(β̂, Σ) by generalised least squares, and area i
has the shrinkage B_i = D_i / (A + D_i).
"""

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
from bayessae.results.parts import INTEGRAL_NOT_CONVERGED, Checking, Estimation, Regression, Shrinkage

_LEAST_RESIDUAL_SHARE = 1e-9  # of A + D. An area with a coefficient of its own has no residual variance.


def fit(spec: AreaSpec, priors: Priors, sampling: Sampling) -> Estimation:
    """Return summaries that have no Monte Carlo error. Draws are made only if something asks for them."""
    cells = spec.cells
    exact = FayHerriotQuadrature(spec, priors)
    posterior = AreaPosterior(spec, IndependentDraws(exact.draw), sampling)
    warnings = list(cells.warnings)
    if not exact.quadrature.converged:
        warnings.append(INTEGRAL_NOT_CONVERGED)
    return Estimation(
        title="hierarchical Bayes",
        theta=cells.link.posterior(NormalMixture(exact.weights, exact.theta_components, len(cells.y))),
        shrinkage=Shrinkage(exact.shrinkage().estimate, posterior=exact.shrinkage),
        parameters=[
            (cells.terms, NormalMixture(exact.weights, exact.coefficient_components, len(cells.terms))),
            (["area_variance"], exact.area_variance()),
        ],
        checking=Checking(exact.regression, left_out_scores=exact.left_out_scores),
        details={"Priors": str(priors), "Engine": posterior.engine, **cells.details},
        warnings=warnings,
        posterior=posterior,
    )


class FayHerriotQuadrature:
    """The posterior as a mixture over values of A. Given A, the coefficients and areas are normal.

    ``nodes`` are the scaled values of A and ``weights`` their posterior probabilities, each shaped (nodes,). ``gls``
    has β̂ and Σ at each.
    """

    def __init__(self, spec: AreaSpec, priors: Priors) -> None:
        (variance_prior,) = priors.each
        assert isinstance(variance_prior, VariancePrior)
        self.spec = spec
        self.cells = spec.cells
        self.coefficient_prior = priors.coefficients.independent
        self.variance_prior = variance_prior
        # Under flat priors the density falls like A^(-(m - p) / 2), so A has a finite variance only if m - p > 6.
        residual_df = self.cells.sampled.sum() - len(self.cells.terms)
        self.finite_variance = not (priors.coefficients.flat and residual_df <= 6)
        self.quadrature = integrate(self._log_density, tail_moment=2 if self.finite_variance else 1)
        self.weights = self.quadrature.weights
        self.nodes, _ = variance_prior.from_log_scale(self.quadrature.nodes)
        self.gls = self.cells.regression.at(self.nodes, self.coefficient_prior)

    def _log_density(self, u: Array) -> Array:
        """Return the log prior of A's unbounded coordinate ``u``, plus the log-likelihood with β integrated out."""
        values, log_prior = self.variance_prior.from_log_scale(u)
        return log_prior + self.cells.regression.at(values, self.coefficient_prior).log_likelihood(restricted=True)

    def _quantile(self, probability: Array) -> Array:
        """Return posterior quantiles of the scaled A."""
        values, _ = self.variance_prior.from_log_scale(self.quadrature.quantile(probability))
        return values

    def draw(self, count: int, rng: np.random.Generator) -> Sample:
        """Draw A by inverting its distribution function, and then β given A."""
        values = self._quantile(rng.random(count))
        coefficients = self.cells.regression.at(values, self.coefficient_prior).draw(rng)
        return self.spec.sample(values[:, None], coefficients)

    def theta_components(self, rows: slice) -> tuple[Array, Array]:
        """Return the mean B x'β̂ + (1 − B) y and the variance A B + B² x'Σ x of θ given A, as (nodes, rows)."""
        cells = self.cells
        levels = TwoLevels(self.gls.coefficients @ cells.x[rows].T, self.nodes[:, None], cells.precision[rows])
        mean, variance = levels.given(cells.y[rows])
        variance += levels.shrinkage**2 * self.gls.prediction_variance(cells.x[rows])
        return cells.centre + cells.scale * mean, cells.scale**2 * variance

    def coefficient_components(self, rows: slice) -> tuple[Array, Array]:
        """Return the mean and variance of the user's coefficients given A, each shaped (nodes, rows)."""
        to_terms = self.cells.to_terms[rows]
        return self.cells.offset[rows] + self.gls.coefficients @ to_terms.T, self.gls.prediction_variance(to_terms)

    def area_variance(self) -> Marginals:
        """Return the posterior of A, in the user's units."""
        mean = self.weights @ self.nodes
        sd = np.sqrt(self.weights @ (self.nodes - mean) ** 2) if self.finite_variance else np.inf
        squared_scale = self.cells.scale**2
        return Custom(squared_scale * np.array([mean]), squared_scale * np.array([sd]), self._variance_bounds)

    def _variance_bounds(self, level: float) -> tuple[Array, Array]:
        lower, upper = self.cells.scale**2 * self._quantile(tails(level))[:, None]
        return lower, upper

    def shrinkage(self) -> Marginals:
        """Return the posterior of each B = 1 / (1 + A / D)."""
        precision = self.cells.precision
        mean = np.empty(len(precision))
        sd = np.empty(len(precision))
        for rows in blocks(len(precision), len(self.nodes)):
            values = 1 / (1 + self.nodes[:, None] * precision[rows])
            mean[rows] = 1 - self.weights @ (1 - values)  # exactly 1 in an unsampled area
            sd[rows] = np.sqrt(self.weights @ (values - mean[rows]) ** 2)
        return Custom(mean, sd, self._shrinkage_bounds)

    def _shrinkage_bounds(self, level: float) -> tuple[Array, Array]:
        """B falls as A grows, so its lower end is at A's upper one."""
        upper, lower = 1 / (1 + self._quantile(tails(level))[:, None] * self.cells.precision)
        return lower, upper

    def left_out_scores(self) -> Array:
        """Return each direct estimate's normal score given all the others, shaped (sampled areas,).

        Given A, the score is z = (y − x'β̂) / √R, where R = A + D − x'Σ x. Given the others, y has the SD (A + D) / √R.
        Dividing each node's weight by that normal density gives the posterior of A without the area.
        """
        regression = self.cells.regression
        scores = []
        for rows in blocks(len(regression.y), len(self.nodes)):
            x = regression.x[rows]
            total = self.nodes[:, None] + regression.sampling_variance[rows]
            residual_sd = np.sqrt(np.maximum(total - self.gls.prediction_variance(x), _LEAST_RESIDUAL_SHARE * total))
            z = (regression.y[rows] - self.gls.coefficients @ x.T) / residual_sd
            log_weights = np.log(self.weights[:, None] * total / residual_sd) + z**2 / 2
            scores.append(pooled_score(log_weights, z))
        return np.concatenate(scores)

    def regression(self) -> Regression:
        """Describe each direct estimate as N(x'β, A + D), at the posterior means of β and A."""
        mean = self.cells.x @ (self.weights @ self.gls.coefficients)
        return self.cells.fitted(mean, self.weights @ self.nodes + self.cells.variance)
