"""Frequentist estimators of the area variance A, each with the variance and bias that its MSE formula needs."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from bayessae.errors import InputError
from bayessae.numerics import variance_search
from bayessae.numerics.arrays import Array
from bayessae.numerics.gls import AreaRegression


@dataclass(frozen=True)
class VarianceEstimator:
    """``accuracy(regression, A)`` returns the variance and the bias of ``solve(regression)``, to order 1/m."""

    title: str
    solve: Callable[[AreaRegression], float]
    accuracy: Callable[[AreaRegression, float], tuple[float, float]]


def _least_squares(regression: AreaRegression) -> tuple[float, Array]:
    """Return the residual mean square and the leverages of ordinary least squares."""
    x, y = regression.x, regression.y
    projection = np.linalg.solve(x.T @ x, x.T)
    residuals = y - x @ (projection @ y)
    return float(residuals @ residuals) / (len(y) - x.shape[1]), np.einsum("ij,ji->i", x, projection)


def search_grid(regression: AreaRegression, stretch: float = 1.01) -> Array:
    """Cover every value of A at which a likelihood can peak.

    With s² the residual mean square, twice the score is at most (m − p)[s²/A² − 1/(A + max D)], which is negative
    beyond the root of A² = s²(A + max D). An adjusted likelihood peaks further out, and needs a ``stretch``.
    """
    square, variance = _least_squares(regression)[0], regression.sampling_variance
    bound = (square + np.sqrt(square**2 + 4 * square * variance.max())) / 2
    return variance_search.variance_grid(variance.min(), stretch * bound + variance.min())


def maximum_likelihood(regression: AreaRegression, restricted: bool) -> float:
    return variance_search.maximise(
        lambda values: regression.at(values).log_likelihood(restricted),
        lambda values: regression.score(values, restricted),
        search_grid(regression),
    )


def _likelihood_accuracy(regression: AreaRegression, value: float, restricted: bool) -> tuple[float, float]:
    information = float(((value + regression.sampling_variance) ** -2.0).sum())
    return 2 / information, 0.0 if restricted else -regression.leverage_trace(value) / information


def _adjustment(regression: AreaRegression, values: Array, li_lahiri: bool) -> tuple[Array, Array]:
    """Return log h(A) and its slope, for h = A (Li-Lahiri) or arctan(Σ A / (A + D))^(1/m) (Yoshimori-Lahiri)."""
    if li_lahiri:
        return np.log(values), 1 / values
    variance = regression.sampling_variance
    total = np.array([(value / (value + variance)).sum() for value in values])
    slope = np.array([(variance / (value + variance) ** 2).sum() for value in values])
    return np.log(np.arctan(total)) / len(variance), slope / (np.arctan(total) * (1 + total**2) * len(variance))


def _adjusted_likelihood(regression: AreaRegression, restricted: bool, li_lahiri: bool) -> float:
    """Maximise h(A) times a likelihood. The factor vanishes at zero, so the estimate is positive."""
    areas, terms = regression.x.shape
    if li_lahiri and areas - restricted * terms < 3:
        raise InputError(f"Too few areas: this adjusted likelihood has a maximum only from {terms + 3} sampled areas.")
    grid = search_grid(regression, stretch=12)
    grid[0] = 1e-3 * regression.sampling_variance.min() / areas**2
    return variance_search.maximise(
        lambda values: regression.at(values).log_likelihood(restricted) + _adjustment(regression, values, li_lahiri)[0],
        lambda values: regression.score(values, restricted) + _adjustment(regression, values, li_lahiri)[1],
        grid,
    )


def _adjusted_accuracy(
    regression: AreaRegression, value: float, restricted: bool, li_lahiri: bool
) -> tuple[float, float]:
    variance, bias = _likelihood_accuracy(regression, value, restricted)
    return variance, bias + li_lahiri * variance / value


def _moment(regression: AreaRegression) -> float:
    """Solve Fay and Herriot's equation r'V⁻¹r = m − p, whose left side falls as A grows."""
    areas, terms = regression.x.shape

    def excess(values: Array) -> Array:
        return regression.at(values).quadratic - (areas - terms)

    return variance_search.root(excess, 0.0, _least_squares(regression)[0]) if excess(np.zeros(1))[0] > 0 else 0.0


def _moment_accuracy(regression: AreaRegression, value: float) -> tuple[float, float]:
    """After Datta, Rao and Smith (2005)."""
    weight = 1 / (value + regression.sampling_variance)
    areas, total = len(weight), float(weight.sum())
    return 2 * areas / total**2, 2 * (areas * float(weight @ weight) - total**2) / total**3


def _anova(regression: AreaRegression) -> float:
    """Subtract from the residual mean square what sampling error explains (Prasad and Rao, 1990)."""
    square, leverage = _least_squares(regression)
    areas, terms = regression.x.shape
    return max(0.0, square - float(regression.sampling_variance @ (1 - leverage)) / (areas - terms))


def _anova_accuracy(regression: AreaRegression, value: float) -> tuple[float, float]:
    total = value + regression.sampling_variance
    return 2 * float(total @ total) / len(total) ** 2, 0.0


def _likelihood(title: str, restricted: bool) -> VarianceEstimator:
    solve = partial(maximum_likelihood, restricted=restricted)
    return VarianceEstimator(title, solve, partial(_likelihood_accuracy, restricted=restricted))


def _adjusted(restricted: bool, li_lahiri: bool) -> VarianceEstimator:
    author = "Li" if li_lahiri else "Yoshimori"
    return VarianceEstimator(
        f"the {author}-Lahiri adjusted {'restricted' if restricted else 'profile'} likelihood",
        partial(_adjusted_likelihood, restricted=restricted, li_lahiri=li_lahiri),
        partial(_adjusted_accuracy, restricted=restricted, li_lahiri=li_lahiri),
    )


ESTIMATORS = {
    "reml": _likelihood("REML", restricted=True),
    "ml": _likelihood("maximum likelihood", restricted=False),
    "moment": VarianceEstimator("the Fay-Herriot moment equation", _moment, _moment_accuracy),
    "anova": VarianceEstimator("Prasad-Rao ANOVA", _anova, _anova_accuracy),
    "ampl": _adjusted(restricted=False, li_lahiri=True),
    "amrl": _adjusted(restricted=True, li_lahiri=True),
    "ampl_yl": _adjusted(restricted=False, li_lahiri=False),
    "amrl_yl": _adjusted(restricted=True, li_lahiri=False),
}
