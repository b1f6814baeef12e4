"""Each area's proportion given the regression: its likelihood with the true value integrated out, and its residual."""

import numpy as np
from scipy import optimize, special

from bayessae.area.proportion import linking
from bayessae.area.proportion.data import Proportions
from bayessae.area.proportion.likelihoods import LIKELIHOODS
from bayessae.numerics.arrays import Array
from bayessae.numerics.backends import ARRAYS


def inside(theta: Array) -> Array:
    return np.clip(theta, 1e-15, 1 - 1e-15)


def information(theta: Array, size: Array, logit: bool) -> Array:
    """Return the precision of a direct estimate on the link's scale."""
    return size * (theta * (1 - theta)) ** (1 if logit else -1)


def typical(mean: Array, sd: Array, logit: bool) -> Array:
    return inside(special.expit(mean) if logit else np.clip(mean, sd / (1 + 2 * sd), 1 - sd / (1 + 2 * sd)))


def _nodes(data: Proportions, mean: Array, sd: Array) -> tuple[Array, Array]:
    """Return values of θ around its posterior, and the logarithms of their terms in the trapezoid rule."""
    (y, size), logit = data.observed, data.logit
    centre, scale = linking.place(mean, sd, y, size, logit, ARRAYS)
    t, step = np.linspace(-2.5, 2.5, 21, retstep=True)
    effect = centre + 2 * scale * np.sinh(t)[:, None, None]
    theta = inside(special.expit(effect))
    terms = LIKELIHOODS[data.likelihood].log_density(y, theta, size, ARRAYS)
    terms += linking.log_density(effect, mean, sd, logit) + np.log(2 * step * np.cosh(t))[:, None, None]
    return theta, terms + np.log(scale) - linking.log_mass(mean, sd, logit)


def log_likelihood(data: Proportions, mean: Array, sd: Array) -> Array:
    """``mean`` and ``sd`` are the regression's, on the link's scale, with a row for each draw."""
    return special.logsumexp(_nodes(data, mean, sd)[1], axis=0)


def residuals(data: Proportions, theta: Array, mean: Array, sd: Array, rng: np.random.Generator) -> Array:
    """Join the normal scores of θ given the regression and of y given θ, which are independent.

    They are weighted so that a normal model would give (y − x'β) / √(A + D). Ties are broken at random, once per area.
    """
    (y, size), logit = data.observed, data.logit
    lower, upper = LIKELIHOODS[data.likelihood].below(y, theta, size)
    own = special.ndtri(np.clip(lower + rng.random(len(y)) * (upper - lower), 1e-300, 1 - 1e-16))
    shrinkage = 1 / (1 + sd**2 * information(typical(mean, sd, logit), size, logit))
    return np.sqrt(1 - shrinkage) * linking.score(theta, mean, sd, logit) + np.sqrt(shrinkage) * own


def residuals_at_peak(data: Proportions) -> Array:
    """Return the `residuals` under the maximum likelihood estimates, averaged over θ."""
    survey, step = data.survey, 1e-4
    x = np.linalg.qr(survey.basis(survey.design.matrix[survey.sampled]))[0]
    values = linking.working_values(*data.observed, data.logit, ARRAYS)[0]
    unit = max(float(values.std()), 1e-3 * (1 if data.logit else float(np.abs(values).mean())), 1e-12)
    x *= unit * np.sqrt(len(x))

    def loss(point: Array) -> tuple[float, Array]:
        moves = step * np.array([[0, 0], [1, 0], [-1, 0], [0, 1], [0, -1]])
        terms = log_likelihood(data, x @ point[1:] + unit * moves[:, :1], unit * np.exp(point[0] + moves[:, 1:]))
        slopes = np.r_[(terms[3] - terms[4]).sum(), (terms[1] - terms[2]) @ x / unit] / (2 * step)
        return -terms[0].mean(), -slopes / len(x)

    start, bounds = np.r_[-1, np.linalg.lstsq(x, values)[0]], [(-5, 3), *[(None, None)] * x.shape[1]]
    point = optimize.minimize(loss, start, jac=True, bounds=bounds, options={"maxiter": 100}).x
    mean, sd = (x @ point[1:])[None], unit * np.exp(point[:1, None])
    theta, terms = (part[:, 0] for part in _nodes(data, mean, sd))
    return (special.softmax(terms, axis=0) * residuals(data, theta, mean, sd, np.random.default_rng(0))).sum(axis=0)
