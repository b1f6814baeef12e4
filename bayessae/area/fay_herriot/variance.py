"""Frequentist estimators of the area variance A, each with the variance and bias that its MSE formula needs."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from bayessae.errors import InputError
from bayessae.numerics import variance_search
from bayessae.numerics.arrays import Array
from bayessae.numerics.gls import AreaRegression

# How far `search_grid` reaches beyond its bound. Both are judgements.
_STRETCH = 1.01
_ADJUSTED_STRETCH = 12
# An adjusted likelihood is zero at A = 0, so its search starts at this times min D / m². A judgement.
_ADJUSTED_FLOOR = 1e-3
# A × likelihood behaves as A^(1 − df / 2) for large A, so it has a maximum from this many degrees of freedom.
_LI_LAHIRI_LEAST_DF = 3


class AreaVarianceAccuracy(NamedTuple):
    """The variance and the bias of an estimator Â, to order 1 / m."""

    variance: float
    bias: float


@dataclass(frozen=True)
class VarianceEstimator:
    """One way to estimate A."""

    title: str
    solve: Callable[[AreaRegression], float]  # returns Â
    accuracy: Callable[[AreaRegression, float], AreaVarianceAccuracy]  # of Â, were the given value the true A


class _OrdinaryFit(NamedTuple):
    """The regression of y on x by ordinary least squares."""

    mean_square: float  # s² = Σ r_i² / (m − p)
    leverage: Array  # h_i = x_i'(X'X)⁻¹x_i, (m,)


def _least_squares(regression: AreaRegression) -> _OrdinaryFit:
    """Fit by ordinary least squares, which needs no value of A."""
    x = regression.x
    y = regression.y
    areas, terms = x.shape
    projection = np.linalg.solve(x.T @ x, x.T)
    residuals = y - x @ (projection @ y)
    return _OrdinaryFit(
        mean_square=float(residuals @ residuals) / (areas - terms), leverage=np.einsum("ij,ji->i", x, projection)
    )


def search_grid(regression: AreaRegression, stretch: float = _STRETCH) -> Array:
    """Return values of A, from zero, that reach past every local maximum of a likelihood.

    With s² the residual mean square, twice the score is at most (m − p)[s²/A² − 1/(A + max D)], which is negative
    beyond the root of A² = s²(A + max D). An adjusted likelihood has its maximum further out, and needs a ``stretch``.
    """
    mean_square = _least_squares(regression).mean_square
    smallest = regression.sampling_variance.min()
    largest = regression.sampling_variance.max()
    bound = (mean_square + np.sqrt(mean_square**2 + 4 * mean_square * largest)) / 2
    return variance_search.variance_grid(smallest, stretch * bound + smallest)


def maximum_likelihood(regression: AreaRegression, restricted: bool) -> float:
    """Return the global maximum, over A ≥ 0, of the profile or the restricted log-likelihood.

    With GLS residuals r, the first is −(r'V⁻¹r + log |V|) / 2, and the second adds −log |X'V⁻¹X| / 2.
    """
    return variance_search.maximise(
        lambda values: regression.at(values).log_likelihood(restricted),
        lambda values: regression.score(values, restricted),
        search_grid(regression),
    )


def _likelihood_accuracy(regression: AreaRegression, area_variance: float, restricted: bool) -> AreaVarianceAccuracy:
    """Return the variance and bias of REML or ML (Datta and Lahiri, 2000).

    Both have the variance 2 / tr(V⁻²). REML has no bias of this order, and ML has −tr[(X'V⁻¹X)⁻¹ X'V⁻²X] / tr(V⁻²).
    """
    trace = float(((area_variance + regression.sampling_variance) ** -2.0).sum())
    bias = 0.0 if restricted else -regression.leverage_trace(area_variance) / trace
    return AreaVarianceAccuracy(variance=2 / trace, bias=bias)


class _AdjustmentFactor(NamedTuple):
    """The factor h(A) of an adjusted likelihood. Both fields are shaped (values of A,)."""

    log_value: Array  # log h(A)
    gradient: Array  # d log h / dA


def _li_lahiri_factor(values: Array) -> _AdjustmentFactor:
    """Return h(A) = A (Li and Lahiri, 2010)."""
    return _AdjustmentFactor(log_value=np.log(values), gradient=1 / values)


def _yoshimori_lahiri_factor(values: Array, sampling_variance: Array) -> _AdjustmentFactor:
    """Return h(A) = (arctan T)^(1/m), with T = Σ A / (A + D_i) (Yoshimori and Lahiri, 2014).

    So d log h / dA = T' / [m (1 + T²) arctan T], where T' = Σ D_i / (A + D_i)².
    """
    areas = len(sampling_variance)
    total = np.array([(value / (value + sampling_variance)).sum() for value in values])
    total_gradient = np.array([(sampling_variance / (value + sampling_variance) ** 2).sum() for value in values])
    angle = np.arctan(total)
    return _AdjustmentFactor(
        log_value=np.log(angle) / areas, gradient=total_gradient / (angle * (1 + total**2) * areas)
    )


def _adjusted_likelihood(regression: AreaRegression, restricted: bool, li_lahiri: bool) -> float:
    """Maximise h(A) times the profile or restricted likelihood. As h(0) = 0, the estimate is positive."""
    areas, terms = regression.x.shape
    df = areas - terms if restricted else areas
    if li_lahiri and df < _LI_LAHIRI_LEAST_DF:
        needed = terms + _LI_LAHIRI_LEAST_DF
        raise InputError(f"Too few areas: this adjusted likelihood has a maximum only from {needed} sampled areas.")

    def factor(values: Array) -> _AdjustmentFactor:
        if li_lahiri:
            return _li_lahiri_factor(values)
        return _yoshimori_lahiri_factor(values, regression.sampling_variance)

    grid = search_grid(regression, stretch=_ADJUSTED_STRETCH)
    grid[0] = _ADJUSTED_FLOOR * regression.sampling_variance.min() / areas**2
    return variance_search.maximise(
        lambda values: regression.at(values).log_likelihood(restricted) + factor(values).log_value,
        lambda values: regression.score(values, restricted) + factor(values).gradient,
        grid,
    )


def _adjusted_accuracy(
    regression: AreaRegression, area_variance: float, restricted: bool, li_lahiri: bool
) -> AreaVarianceAccuracy:
    """Return the variance and bias of an adjusted likelihood's maximum.

    The factor leaves the variance as it was, and adds var(Â) × d log h / dA to the bias. For Li and Lahiri's that is
    var(Â) / A. For Yoshimori and Lahiri's it is of a smaller order than 1 / m.
    """
    plain = _likelihood_accuracy(regression, area_variance, restricted)
    if not li_lahiri:
        return plain
    return AreaVarianceAccuracy(variance=plain.variance, bias=plain.bias + plain.variance / area_variance)


def _moment(regression: AreaRegression) -> float:
    """Solve Σ r_i² / (A + D_i) = m − p for A, with GLS residuals r (Fay and Herriot, 1979).

    The left side falls as A grows, and is below m − p at the residual mean square. Without a root, Â is zero.
    """
    areas, terms = regression.x.shape

    def excess(values: Array) -> Array:
        return regression.at(values).quadratic - (areas - terms)

    if excess(np.zeros(1))[0] > 0:
        return variance_search.root(excess, 0.0, _least_squares(regression).mean_square)
    return 0.0


def _moment_accuracy(regression: AreaRegression, area_variance: float) -> AreaVarianceAccuracy:
    """Return the variance and bias of `_moment` (Datta, Rao and Smith, 2005).

    With w_i = 1 / (A + D_i), they are 2 m / (Σ w)² and 2 [m Σ w² − (Σ w)²] / (Σ w)³.
    """
    weight = 1 / (area_variance + regression.sampling_variance)
    areas = len(weight)
    total = float(weight.sum())
    sum_of_squares = float(weight @ weight)
    return AreaVarianceAccuracy(variance=2 * areas / total**2, bias=2 * (areas * sum_of_squares - total**2) / total**3)


def _anova(regression: AreaRegression) -> float:
    """Return max(0, s² − Σ D_i (1 − h_i) / (m − p)), from ordinary least squares (Prasad and Rao, 1990)."""
    ordinary = _least_squares(regression)
    areas, terms = regression.x.shape
    from_sampling = float(regression.sampling_variance @ (1 - ordinary.leverage)) / (areas - terms)
    return max(0.0, ordinary.mean_square - from_sampling)


def _anova_accuracy(regression: AreaRegression, area_variance: float) -> AreaVarianceAccuracy:
    """Return the variance of `_anova`, 2 Σ (A + D_i)² / m². It has no bias of this order."""
    total_variance = area_variance + regression.sampling_variance
    areas = len(total_variance)
    return AreaVarianceAccuracy(variance=2 * float(total_variance @ total_variance) / areas**2, bias=0.0)


def _likelihood(title: str, restricted: bool) -> VarianceEstimator:
    return VarianceEstimator(
        title=title,
        solve=partial(maximum_likelihood, restricted=restricted),
        accuracy=partial(_likelihood_accuracy, restricted=restricted),
    )


def _adjusted(restricted: bool, li_lahiri: bool) -> VarianceEstimator:
    """Return the estimator with Li and Lahiri's factor, or else with Yoshimori and Lahiri's."""
    author = "Li" if li_lahiri else "Yoshimori"
    kind = "restricted" if restricted else "profile"
    return VarianceEstimator(
        title=f"the {author}-Lahiri adjusted {kind} likelihood",
        solve=partial(_adjusted_likelihood, restricted=restricted, li_lahiri=li_lahiri),
        accuracy=partial(_adjusted_accuracy, restricted=restricted, li_lahiri=li_lahiri),
    )


ESTIMATORS = {
    "reml": _likelihood("REML", restricted=True),
    "ml": _likelihood("maximum likelihood", restricted=False),
    "moment": VarianceEstimator(title="the Fay-Herriot moment equation", solve=_moment, accuracy=_moment_accuracy),
    "anova": VarianceEstimator(title="Prasad-Rao ANOVA", solve=_anova, accuracy=_anova_accuracy),
    "ampl": _adjusted(restricted=False, li_lahiri=True),
    "amrl": _adjusted(restricted=True, li_lahiri=True),
    "ampl_yl": _adjusted(restricted=False, li_lahiri=False),
    "amrl_yl": _adjusted(restricted=True, li_lahiri=False),
}
