"""The parameters of flexible errors that all areas have in common, as a function of a point on the real line."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from bayessae.components.flexible import priors
from bayessae.numerics.arrays import Array

# A point's coordinates. A share or a spread near zero would have a long tail on the log scale, and has none on these.
FIRST = slice(0, 1)  # the logit of the first normal's share of the two narrow ones
WIDE = slice(1, 2)  # the angle whose squared sine is the wide normal's common share
MEANS = slice(2, 5)  # before the mixture is standardised
LOG_VARIANCES = slice(5, 8)  # likewise
UNIT = slice(8, 9)  # the log unit variance
TRENDS = slice(9, 11)  # the log scale's coefficients on `functions.TRENDS`
LINK = slice(11, 12)  # the slope of an area's log scale on its effect
LOG_LIKENESS = slice(12, 13)  # log κ, the concentration of the areas' wide shares
ROOT_SPREAD = slice(13, 14)  # √τ, for the SD τ of the areas' log scales
SIZE = 14

# The coordinates that have normal priors.
_NORMAL_MEAN = np.zeros(SIZE)
_NORMAL_MEAN[LOG_LIKENESS] = priors.LOG_LIKENESS_MEAN
_NORMAL_PRECISION = np.zeros(SIZE)
_NORMAL_PRECISION[LOG_LIKENESS] = priors.LOG_LIKENESS_SD**-2
_NORMAL_PRECISION[TRENDS] = priors.TREND_SD**-2
_NORMAL_PRECISION[LINK] = priors.LINK_SD**-2

# The two ways to label the narrow normals, shaped (normals, labellings), and the priors under each.
_LABELLINGS = np.array([[0, 1, 2], [1, 0, 2]]).T
_ORDERING = 4.0  # the log odds of a labelling, for each unit by which its second log variance exceeds its first
_RATES = priors.VARIANCE_RATES[_LABELLINGS]
_MEAN_PRECISIONS = priors.MEAN_SD[_LABELLINGS] ** -2

_START_VARIANCE = 0.7  # of the residual variance of least squares
_DIFFERENCE = 1e-6  # the step of a forward difference
# The point itself, and then a step in each coordinate, shaped (1 + SIZE, 1, SIZE).
_NUDGES = np.vstack([np.zeros(SIZE), _DIFFERENCE * np.eye(SIZE)])[:, None]

#: Takes points on the real line to scaled unit variances, and to the points' log prior density.
type UnitPrior = Callable[[Array], tuple[Array, Array]]


class Common(NamedTuple):
    """The common parameters' values, or a function's derivatives in them.

    The last axis runs over the three normals, or the two trends, or is 1 long.
    """

    log_weights: Array  # log(share / SD), with the two narrow normals' shares adding up to 1, and the wide one's 1
    means: Array  # of the normals, once the mixture is standardised
    sds: Array  # likewise
    log_scale: Array  # log σ
    trends: Array
    link: Array
    spread: Array  # τ
    wide_count: Array  # a = κ w. An area's wide share is Beta(a, b), around the common one w.
    narrow_count: Array  # b = κ (1 − w)
    log_prior: Array  # of the point


def start(chains: int) -> Array:
    """Return the middle of the priors, shaped (chains, SIZE)."""
    point = np.zeros((chains, SIZE))
    point[:, WIDE] = np.arcsin(np.sqrt(priors.SHARES[2] / priors.SHARES.sum()))
    point[:, LOG_VARIANCES] = np.log(priors.VARIANCES)
    point[:, UNIT] = np.log(_START_VARIANCE)
    point[:, LOG_LIKENESS] = priors.LOG_LIKENESS_MEAN
    point[:, ROOT_SPREAD] = np.sqrt(priors.SPREAD_SHAPE / priors.SPREAD_RATE)
    return point


def shares(first: Array, wide: Array) -> Array:
    """Return the three normals' shares, (1 − w) p, (1 − w) (1 − p) and w, along the last axis."""
    narrow = 1 - wide
    return np.concatenate([narrow * first, narrow * (1 - first), wide], axis=-1)


def wide_share(point: Array) -> Array:
    return np.sin(point[..., WIDE]) ** 2


def first_share(point: Array) -> Array:
    return special.expit(point[..., FIRST])


def in_order(point: Array) -> Array:
    """Relabel each chain's normals from the narrowest to the widest."""
    order = np.argsort(point[:, LOG_VARIANCES], axis=1)
    share = np.take_along_axis(shares(first_share(point), wide_share(point)), order, axis=1)
    result = point.copy()
    result[:, FIRST] = np.log(share[:, :1] / share[:, 1:2])
    result[:, WIDE] = np.arcsin(np.sqrt(share[:, 2:]))
    for field in (MEANS, LOG_VARIANCES):
        result[:, field] = np.take_along_axis(point[:, field], order, axis=1)
    return result


def at(point: Array, unit_prior: UnitPrior) -> Common:
    """Return the parameters at points shaped (..., SIZE), with their log prior.

    The mixture is standardised, so that under the common shares π its mean is 0 and its variance 1: the raw means lose
    Σ π m, and then the means and SDs are divided by √(Σ π (s² + m²)).
    """
    first = first_share(point)
    wide = wide_share(point)
    share = shares(first, wide)
    variances = np.exp(point[..., LOG_VARIANCES])
    means = point[..., MEANS] - np.vecdot(share, point[..., MEANS])[..., None]
    total_sd = np.sqrt(np.vecdot(share, variances + means**2))[..., None]
    sds = np.sqrt(variances) / total_sd

    unit_variance, unit_log_prior = unit_prior(point[..., UNIT])
    likeness = np.exp(point[..., LOG_LIKENESS])
    spread = point[..., ROOT_SPREAD] ** 2
    # The shares are Dirichlet, with the Jacobian Π π / √(w (1 − w)). The spread is gamma, with the Jacobian √τ.
    log_prior = np.log(share) @ priors.SHARES[:, None] - np.log(wide * (1 - wide)) / 2
    log_prior += (priors.SPREAD_SHAPE - 1 / 2) * np.log(spread) - priors.SPREAD_RATE * spread
    log_prior += _log_prior_of_normals(point, variances) + unit_log_prior
    log_prior -= (point - _NORMAL_MEAN) ** 2 @ _NORMAL_PRECISION[:, None] / 2
    return Common(
        log_weights=np.log(np.concatenate([first, 1 - first, np.ones(first.shape)], axis=-1) / sds),
        means=means / total_sd,
        sds=sds,
        log_scale=np.log(unit_variance) / 2,
        trends=point[..., TRENDS],
        link=point[..., LINK],
        spread=spread,
        wide_count=likeness * wide,
        narrow_count=likeness * (1 - wide),
        log_prior=log_prior,
    )


def _log_prior_of_normals(point: Array, variances: Array) -> Array:
    """Return log[(p(x) + p(x swapped)) expit(k log(v₂ / v₁))], up to a constant, shaped (..., 1).

    p is the prior of the raw means and log variances, the swap is of the two narrow normals, and k is `_ORDERING`.
    A mean m is normal and a variance v inverse gamma, so each normal adds −m² / (2 SD²) − rate / v − shape log v.

    Nothing else in the model tells those two apart, since their shares have the same prior. So the sum may be shared
    between the labellings in any way. The expit gives most of it to the one with the narrower normal first, which is
    the one that the mass matrix is fitted to.
    """
    by_labelling = -(1 / variances) @ _RATES - point[..., MEANS] ** 2 @ _MEAN_PRECISIONS / 2
    log_variances = point[..., LOG_VARIANCES].sum(axis=-1, keepdims=True)
    log_labelling_share = special.log_expit(_ORDERING * np.diff(point[..., LOG_VARIANCES][..., :2]))
    either_labelling = np.logaddexp(by_labelling[..., :1], by_labelling[..., 1:])
    return either_labelling - priors.VARIANCE_SHAPE * log_variances + log_labelling_share


def skewness_and_kurtosis(share: Any, mean: Any, sd: Any) -> tuple[Any, Any]:
    """Return a standardised mixture's E u³ and E u⁴ − 3, from arrays or tensors with the normals last."""
    third = (share * mean * (mean**2 + 3 * sd**2)).sum(axis=-1)
    fourth = (share * (mean**4 + 6 * mean**2 * sd**2 + 3 * sd**4)).sum(axis=-1)
    return third, fourth - 3


class Linearised:
    """The `values` at each chain's point, and their Jacobian by forward differences, which cost NumPy little more."""

    def __init__(self, point: Array, unit_prior: UnitPrior) -> None:
        nudged = at(point + _NUDGES, unit_prior)
        self.values = Common(*(field[0] for field in nudged))
        flat = np.concatenate(nudged, axis=-1)
        self._jacobian = (flat[1:] - flat[0]) / _DIFFERENCE  # (SIZE, chains, values)

    def gradient(self, derivatives: Common) -> Array:
        """Carry derivatives in the values to the point by the chain rule. The result is shaped (chains, SIZE)."""
        return np.vecdot(self._jacobian, np.concatenate(derivatives, axis=-1)).T
