"""The binomial-beta model, by adjustment for density maximisation (Morris and Tang, 2011; Tak, Kelly and Morris, 2017).

θ is beta with the mean μ = expit(x'β) and the weight of r records, so an area of effective size n gives μ the weight
B = r / (r + n). The priors are flat on β and on 1 / r.
"""

from dataclasses import dataclass
from functools import cached_property, partial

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
from bayessae.results.parts import Adjusting, Checking, Estimation, Regression, Shrinkage, through_regression

_STEP = 0.02  # in log r, for the curvature
_LEAST = -5.0  # log r


@dataclass(frozen=True)
class Marginal:
    """The beta-binomial likelihood of the sampled areas. The coefficients are scaled as the ``cells`` are."""

    cells: Scaled
    size: Array  # of every area, and zero without a sample

    @cached_property
    def x(self) -> Array:
        return self.cells.scale * self.cells.x

    def _at(self, coefficients: Array, r: float) -> tuple[float, Array, Array]:
        """Return the log-likelihood less its constant, its slope, and minus its curvature."""
        x, n, y = self.x[self.cells.sampled], self.cells.seen(self.size), self.cells.seen(self.cells.direct)
        linear = np.clip(self.cells.centre + x @ coefficients, -40, 40)
        a, b, hits, misses = r * special.expit(linear), r * special.expit(-linear), n * y, n * (1 - y)
        first, second = (
            special.polygamma(k, a + hits)
            - special.polygamma(k, a)
            + sign * (special.polygamma(k, b + misses) - special.polygamma(k, b))
            for k, sign in enumerate((-1, 1))
        )
        rate = a * b / r
        curvature = rate**2 * second + rate * (b - a) / r * first
        value = (special.betaln(a + hits, b + misses) - special.betaln(a, b)).sum()
        return value, x.T @ (rate * first), -(x.T * curvature) @ x

    def given(self, log_r: float) -> tuple[float, Array, Array]:
        """Return the log posterior of log r by Laplace's method, and the coefficients' mode and covariance there."""
        r, coefficients = np.exp(log_r), np.zeros(self.x.shape[1])
        value, slope, information = self._at(coefficients, r)
        for _ in range(200):
            sizes, axes = np.linalg.eigh(information)
            step = axes @ (slope @ axes / np.maximum(np.abs(sizes), 1e-12))  # uphill, whatever the curvature
            if (length := np.abs(self.x[self.cells.sampled] @ step).max()) < 1e-9:
                break
            step /= max(1, length)
            while (found := self._at(coefficients + step, r))[0] < value and np.abs(self.x @ step).max() > 1e-3:
                step /= 2
            coefficients, (value, slope, information) = coefficients + step, found
        return value - np.linalg.slogdet(information)[1] / 2 - log_r, coefficients, np.linalg.inv(information)

    def peak(self) -> tuple[float, float]:
        """Return the mode of log r, and minus the curvature there."""
        bounds = _LEAST, np.log(self.size.sum()) + 3
        log_r = optimize.minimize_scalar(lambda value: -self.given(value)[0], bounds=bounds, method="bounded").x
        near = [self.given(log_r + step)[0] for step in (-_STEP, 0, _STEP)]
        if not (curvature := -np.diff(near, 2)[0] / _STEP**2) > 0 or np.abs(log_r - np.array(bounds)).min() < _STEP:
            raise InputError("Method 'adm' finds no peak for the spread between these areas. Use fit('hb').")
        return log_r, curvature

    def concentration(self, log_r: float, curvature: float) -> Array:
        """Return the posterior mean of 1 / (r + n + 1). Its value at the peak is too low where n is small."""
        nodes = np.linspace(max(log_r - 5 * curvature**-0.5, _LEAST), log_r + min(4 * curvature**-0.5, 6), 13)
        weights = special.softmax([self.given(node)[0] for node in nodes])
        return weights @ (1 / (np.exp(nodes)[:, None] + self.size + 1))


def fit(statement: AreaSpec, call: Call) -> Estimation:
    """B and μ are taken as independent, and each area's posterior as the beta with the resulting moments."""
    cells, observation = statement.for_method(by_likelihood=True).cells, statement.observation
    assert isinstance(observation, Proportion)
    if not observation.proper_when_flat(cells):
        raise InputError(
            "Method 'adm' has flat priors, which need more areas, in every category, whose "
            f"{statement.areas.outcome!r} is neither 0 nor 1. Use fit('hb')."
        )
    model = Marginal(cells, np.where(cells.sampled, observation.size, 0))
    log_r, curvature = model.peak()
    r, (_, coefficients, covariance), y = np.exp(log_r), model.given(log_r), np.nan_to_num(cells.direct)
    linear = cells.centre + model.x @ coefficients
    mean, mean_variance = LINKS["logit"].moments(linear, ((model.x @ covariance) * model.x).sum(axis=1))
    shrinkage = beta_shrinkage(b := r / (r + model.size), curvature)
    estimate = y + b * (mean - y)
    between = (b**2 + shrinkage.se**2) * mean_variance + (shrinkage.se * (y - mean)) ** 2
    within = (estimate * (1 - estimate) - between) * model.concentration(log_r, curvature)
    theta = _beta(estimate, between + within)
    terms = Normal(
        cells.offset + cells.to_terms @ coefficients, np.sqrt(np.diag(cells.to_terms @ covariance @ cells.to_terms.T))
    )
    logs = Normal(np.array([log_r]), np.array([curvature**-0.5]))
    slopes = (b * mean * (1 - mean))[:, None] * model.x
    return Estimation(
        title="adjustment for density maximisation",
        theta=theta,
        parameters=[(cells.terms, terms), (["prior_size"], mapped(logs, np.exp, r * logs.se))],
        shrinkage=Shrinkage(b, lambda: shrinkage),
        checking=Checking(partial(_regression, model, linear, r)),
        details={
            **statement.details,
            "Model": "binomial likelihood, beta around a logistic regression",
            "Priors": "flat",
        },
        warnings=cells.warnings,
        adjusting=Adjusting(errors=lambda: through_regression(slopes, covariance, theta.se)),
    )


def _beta(mean: Array, variance: Array) -> Marginals:
    weight = mean * (1 - mean) / variance - 1

    def bounds(level: float) -> tuple[Array, Array]:
        lower, upper = special.betaincinv(weight * mean, weight * (1 - mean), tails(level)[:, None])
        return lower, upper

    return Custom(mean, np.sqrt(variance), bounds)


def _regression(model: Marginal, linear: Array, r: float) -> Regression:
    """Place each area by its beta-binomial probability, with ties broken at random, on the logit scale."""
    cells, edges = model.cells, special.ndtr(np.linspace(-7, 7, 282))
    linear, n, y = map(cells.seen, (linear, model.size, cells.direct))
    mean, chance = special.expit(linear), np.random.default_rng(0).random(len(y))
    theta = special.betaincinv(r * mean, r * (1 - mean), (edges[1:] + edges[:-1])[:, None] / 2)
    lower, upper = (np.diff(edges) @ part for part in LIKELIHOODS["binomial"].below(y, theta, n))
    scores = special.ndtri(np.clip(lower + chance * (upper - lower), 1e-12, 1 - 1e-12))
    noise = 1 / (n * mean * (1 - mean) * cells.scale**2)
    total, fitted = noise * (1 + n / r), (linear - cells.centre) / cells.scale
    return cells.described(fitted + np.sqrt(total) * scores, fitted, total, noise)
