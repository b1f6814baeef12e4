"""The binomial-beta model, by adjustment for density maximisation (Morris and Tang, 2011; Tak, Kelly and Morris, 2017).

    n y ~ Binomial(n, θ),    θ ~ Beta(r μ, r (1 − μ)),    μ = expit(x'β).

Here n is the effective sample size, and the regression has the weight of r records. Given β and r, the posterior mean
of θ is (1 − B) y + B μ, with B = r / (r + n). The priors are flat on β and on 1 / r.
"""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from bayessae.area.fay_herriot.approximations import beta_shrinkage
from bayessae.engines.area.area_spec import AreaSpec
from bayessae.engines.call import Call
from bayessae.errors import InputError
from bayessae.numerics.arrays import Array
from bayessae.numerics.links import LINKS
from bayessae.numerics.marginals import Custom, Marginals, Normal, mapped, tails
from bayessae.observations.proportion import Proportion
from bayessae.observations.scaled import Scaled
from bayessae.observations.share_likelihoods import LIKELIHOODS
from bayessae.results.parts import Adjusting, Checking, Estimation, Regression, Shrinkage, error_root_from_coefficients

# Newton's method for β. A step's length is the most that it moves any logit. These are judgements.
_MOST_NEWTON_STEPS = 200
_NEWTON_TOLERANCE = 1e-9
_SHORTEST_HALVED_STEP = 1e-3
_LEAST_CURVATURE = 1e-12
_LARGEST_LOGIT = 40  # μ is then within 1e-17 of 0 or 1.

# The search over log r, which are judgements too.
_LEAST_LOG_R = -5.0
_BEYOND_SAMPLE_SIZE = 3  # It ends this far above log Σ n, where every B is above 0.95.
_DIFFERENCE_STEP = 0.02  # for the curvature

# The nodes in log r for a posterior mean: their number, and how far they reach from the mode. Judgements.
_NODES = 13
_SDS_BELOW = 5
_SDS_ABOVE = 4
_MOST_ABOVE = 6

# The checks integrate over θ in bins that are even in its normal score, 0.05 wide.
_SCORE_REACH = 7
_BIN_EDGES = 282
_LEAST_TAIL = 1e-12  # keeps a residual within ±7
_TIE_BREAKING_SEED = 0


class _BetaBinomialExpansion(NamedTuple):
    """The log-likelihood at one β and r, less its constant, with its derivatives in β."""

    log_likelihood: float
    gradient: Array  # (terms,)
    information: Array  # minus the Hessian, (terms, terms)


class _GivenPriorSize(NamedTuple):
    """Laplace's approximation at one value of r."""

    log_posterior: float  # of log r, less a constant
    coefficients: Array  # the mode of β, (terms,)
    covariance: Array  # the inverse information there, (terms, terms)


@dataclass(frozen=True)
class BetaBinomial:
    """The marginal likelihood of β and r, with θ integrated out. β is scaled as the ``cells`` are."""

    cells: Scaled
    size: Array  # n, (areas,), and zero without a sample

    @cached_property
    def x(self) -> Array:
        """The design, (areas, terms), for which logit μ is the cells' centre plus x @ β."""
        return self.cells.scale * self.cells.x

    def _expansion(self, coefficients: Array, r: float) -> _BetaBinomialExpansion:
        """Return l = Σ [log Beta(a + n y, b + n (1 − y)) − log Beta(a, b)], with a = r μ and b = r (1 − μ).

        With η = logit μ, da / dη = −db / dη = a b / r, and d²a / dη² = (a b / r)(b − a) / r. The derivatives in a, with
        a + b fixed, are differences of digamma and of trigamma functions.
        """
        cells = self.cells
        x = self.x[cells.sampled]
        size = cells.of_sampled(self.size)
        y = cells.of_sampled(cells.direct)
        hits = size * y
        misses = size * (1 - y)
        linear = np.clip(cells.centre + x @ coefficients, -_LARGEST_LOGIT, _LARGEST_LOGIT)
        a = r * special.expit(linear)
        b = r * special.expit(-linear)

        def polygamma_rise(order: int, shape: Array, count: Array) -> Array:
            return special.polygamma(order, shape + count) - special.polygamma(order, shape)

        first_in_a = polygamma_rise(0, a, hits) - polygamma_rise(0, b, misses)
        second_in_a = polygamma_rise(1, a, hits) + polygamma_rise(1, b, misses)
        rate = a * b / r  # da / dη
        second_in_linear = rate**2 * second_in_a + rate * (b - a) / r * first_in_a
        return _BetaBinomialExpansion(
            log_likelihood=(special.betaln(a + hits, b + misses) - special.betaln(a, b)).sum(),
            gradient=x.T @ (rate * first_in_a),
            information=-(x.T * second_in_linear) @ x,
        )

    def given(self, log_r: float) -> _GivenPriorSize:
        """Find the mode of β by Newton's method, and integrate β out by Laplace's.

        With the information H there, the log posterior of log r is l − log |H| / 2 − log r. The last term is the flat
        prior on 1 / r.
        """
        r = np.exp(log_r)
        coefficients = np.zeros(self.x.shape[1])
        current = self._expansion(coefficients, r)
        for _ in range(_MOST_NEWTON_STEPS):
            # The eigenvalues' absolute values make the step go uphill where l is not concave.
            curvatures, axes = np.linalg.eigh(current.information)
            step = axes @ (current.gradient @ axes / np.maximum(np.abs(curvatures), _LEAST_CURVATURE))
            length = np.abs(self.x[self.cells.sampled] @ step).max()
            if length < _NEWTON_TOLERANCE:
                break
            step /= max(1, length)
            trial = self._expansion(coefficients + step, r)
            while trial.log_likelihood < current.log_likelihood and np.abs(self.x @ step).max() > _SHORTEST_HALVED_STEP:
                step /= 2
                trial = self._expansion(coefficients + step, r)
            coefficients = coefficients + step
            current = trial
        _, log_determinant = np.linalg.slogdet(current.information)
        return _GivenPriorSize(
            log_posterior=current.log_likelihood - log_determinant / 2 - log_r,
            coefficients=coefficients,
            covariance=np.linalg.inv(current.information),
        )

    def mode(self) -> tuple[float, float]:
        """Return the posterior mode of log r, and minus the second derivative of the log posterior there."""
        least = _LEAST_LOG_R
        most = np.log(self.size.sum()) + _BEYOND_SAMPLE_SIZE
        log_r = optimize.minimize_scalar(
            lambda value: -self.given(value).log_posterior, bounds=(least, most), method="bounded"
        ).x
        nearby = [self.given(log_r + step).log_posterior for step in (-_DIFFERENCE_STEP, 0, _DIFFERENCE_STEP)]
        curvature = -np.diff(nearby, 2)[0] / _DIFFERENCE_STEP**2
        at_an_end = min(abs(log_r - least), abs(log_r - most)) < _DIFFERENCE_STEP
        if at_an_end or not curvature > 0:
            raise InputError(
                "Method 'adm' finds no mode for the spread between these areas, with prior_size between "
                f"{np.exp(least):.2g} and {np.exp(most):,.0f}. Use fit('hb')."
            )
        return log_r, curvature

    def within_factor(self, log_r: float, curvature: float) -> Array:
        """Return the posterior mean of 1 / (r + n + 1), (areas,), on nodes around the mode ``log_r``.

        Its value at the mode is too low where n is small.
        """
        sd = curvature**-0.5
        first = max(log_r - _SDS_BELOW * sd, _LEAST_LOG_R)
        last = log_r + min(_SDS_ABOVE * sd, _MOST_ABOVE)
        nodes = np.linspace(first, last, _NODES)
        weights = special.softmax([self.given(node).log_posterior for node in nodes])
        return weights @ (1 / (np.exp(nodes)[:, None] + self.size + 1))


def fit(spec: AreaSpec, call: Call) -> Estimation:
    """Approximate each area's posterior by the beta with its mean and variance, taking B and μ as independent.

    Given β and r, θ has the mean t = y + B (μ − y) and the variance t (1 − t) / (r + n + 1). Over the posterior,

        var(t) = E[B²] var(μ) + var(B) (y − E μ)²,
        var(θ) = var(t) + [E t (1 − E t) − var(t)] E[1 / (r + n + 1)].

    μ is logit-normal, from Laplace's approximation for β at the mode of r. B is beta, as in `beta_shrinkage`.
    """
    cells = spec.for_method(by_likelihood=True).cells
    observation = spec.observation
    assert isinstance(observation, Proportion)
    if not observation.proper_when_flat(cells):
        raise InputError(
            "Method 'adm' has flat priors, which need more areas, in every category, whose "
            f"{spec.areas.outcome!r} is neither 0 nor 1. Use fit('hb')."
        )
    model = BetaBinomial(cells=cells, size=np.where(cells.sampled, observation.size, 0))
    log_r, curvature = model.mode()
    r = np.exp(log_r)
    at_mode = model.given(log_r)

    linear = cells.centre + model.x @ at_mode.coefficients
    linear_variance = ((model.x @ at_mode.covariance) * model.x).sum(axis=1)
    synthetic, synthetic_variance = LINKS["logit"].moments(linear, linear_variance)  # of μ
    mean_shrinkage = r / (r + model.size)
    shrinkage = beta_shrinkage(mean_shrinkage, curvature)

    y = np.nan_to_num(cells.direct)
    estimate = y + mean_shrinkage * (synthetic - y)
    between = (mean_shrinkage**2 + shrinkage.se**2) * synthetic_variance + (shrinkage.se * (y - synthetic)) ** 2
    within = (estimate * (1 - estimate) - between) * model.within_factor(log_r, curvature)
    theta = _beta_with_moments(estimate, between + within)

    coefficients = Normal(
        cells.offset + cells.to_terms @ at_mode.coefficients,
        np.sqrt(np.diag(cells.to_terms @ at_mode.covariance @ cells.to_terms.T)),
    )
    log_prior_size = Normal(np.array([log_r]), np.array([curvature**-0.5]))
    prior_size = mapped(log_prior_size, np.exp, r * log_prior_size.se)
    gradients = (mean_shrinkage * synthetic * (1 - synthetic))[:, None] * model.x  # of the estimates, in β
    return Estimation(
        title="adjustment for density maximisation",
        theta=theta,
        parameters=[(cells.terms, coefficients), (["prior_size"], prior_size)],
        shrinkage=Shrinkage(estimate=mean_shrinkage, posterior=lambda: shrinkage),
        checking=Checking(partial(_regression, model, linear, r)),
        details={**spec.details, "Model": "binomial likelihood, beta around a logistic regression", "Priors": "flat"},
        warnings=cells.warnings,
        adjusting=Adjusting(error_root=lambda: error_root_from_coefficients(gradients, at_mode.covariance, theta.se)),
    )


def _beta_with_moments(mean: Array, variance: Array) -> Marginals:
    """Return Beta(k m, k (1 − m)) for the ``mean`` m, where k = m (1 − m) / ``variance`` − 1."""
    concentration = mean * (1 - mean) / variance - 1

    def bounds(level: float) -> tuple[Array, Array]:
        lower, upper = special.betaincinv(concentration * mean, concentration * (1 - mean), tails(level)[:, None])
        return lower, upper

    return Custom(mean, np.sqrt(variance), bounds)


def _regression(model: BetaBinomial, linear: Array, r: float) -> Regression:
    """Describe the sampled areas for the checks, on the logit scale. ``linear`` is logit μ, (areas,).

    Each area is put as many SDs from its fitted value as its quantile residual says. By the delta method, logit y has
    the sampling variance 1 / (n μ (1 − μ)), and about 1 + n / r times that in all.
    """
    cells = model.cells
    linear = cells.of_sampled(linear)
    size = cells.of_sampled(model.size)
    mean = special.expit(linear)
    scores = _quantile_residuals(cells.of_sampled(cells.direct), size, mean, r)
    sampling_variance = 1 / (size * mean * (1 - mean) * cells.scale**2)
    total_variance = sampling_variance * (1 + size / r)
    fitted = (linear - cells.centre) / cells.scale
    return cells.for_checks(fitted + np.sqrt(total_variance) * scores, fitted, total_variance, sampling_variance)


def _quantile_residuals(y: Array, size: Array, mean: Array, r: float) -> Array:
    """Return Φ⁻¹(u), for u uniform between the beta-binomial P(Y < y) and P(Y ≤ y). All are shaped (sampled areas,).

    These are the binomial's probabilities, averaged over the quantiles of θ at the middles of some bins.
    """
    edges = special.ndtr(np.linspace(-_SCORE_REACH, _SCORE_REACH, _BIN_EDGES))
    middles = (edges[1:] + edges[:-1])[:, None] / 2
    theta = special.betaincinv(r * mean, r * (1 - mean), middles)  # (bins, sampled areas)
    below, at_most = LIKELIHOODS["binomial"].distribution_function(y, theta, size)
    lower = np.diff(edges) @ below
    upper = np.diff(edges) @ at_most
    uniform = np.random.default_rng(_TIE_BREAKING_SEED).random(len(y))
    return special.ndtri(np.clip(lower + uniform * (upper - lower), _LEAST_TAIL, 1 - _LEAST_TAIL))
