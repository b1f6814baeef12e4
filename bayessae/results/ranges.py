"""Move estimates, intervals and draws, and keep them inside the range of their quantity."""

import copy
from dataclasses import replace

import numpy as np

from bayessae.bayes.posterior import Drawn
from bayessae.errors import naming
from bayessae.numerics.arrays import Array
from bayessae.numerics.marginals import Custom, Marginals
from bayessae.results.parts import Areas, Estimation

type Support = tuple[Array | float, Array | float]
"""The least and the greatest values that some estimates can have."""

_ROUNDING = 1e-9  # An estimate is outside its range only if it is further out than this.
_Z_95 = 1.96  # Φ⁻¹(0.975)

# When direct estimates are taken for a sign of a bound. Both are judgements.
_LEAST_DIRECT_ESTIMATES = 8
_SAMPLED_PER_UNSAMPLED = 30


def confined(areas: Areas, fit: Estimation) -> Estimation:
    """Cut off what a model on the outcome's own scale has put outside the range, and say so where it matters."""
    if not any(quantity.needs_confining for quantity in areas.quantities):
        return replace(fit, warnings=[*fit.warnings, *_undeclared_bound_warnings(areas, fit.theta)])
    lower, upper = areas.support
    outside = (fit.theta.estimate < lower - _ROUNDING) | (fit.theta.estimate > upper + _ROUNDING)
    if outside.any():
        remedy = fit.checking.remedies.get("range", "")
        message = (
            f"The linear model leaves the range from {lower[outside][0]:g} to {upper[outside][0]:g} in "
            f"{naming('area', areas.labels[outside])}, where it was cut off. {remedy}"
        )
        fit = replace(fit, warnings=[*fit.warnings, message.strip()])
    if fit.posterior is None:
        estimate = np.clip(fit.theta.estimate, lower, upper)
        return replace(fit, theta=moved_to(fit.theta, estimate, 1.0, areas.support))
    if fit.posterior.bounded:
        return fit
    draws = fit.posterior.areas["theta"]
    if ((draws < lower) | (draws > upper)).any():
        return with_draws(fit, np.clip(draws, lower, upper))
    return fit


def with_draws(fit: Estimation, draws: Array) -> Estimation:
    """Return a Bayesian fit with other ``draws`` of θ, (draws, estimates), and with the estimates that they give."""
    assert fit.posterior is not None
    by_area = fit.posterior.areas  # drawn before the copy is made, so that the two share the work
    posterior = copy.copy(fit.posterior)
    posterior.areas = {**by_area, "theta": draws}
    return replace(fit, posterior=posterior, theta=Drawn(posterior, "theta"))


def moved_to(values: Marginals, estimate: Array, widening: Array | float, support: Support) -> Marginals:
    """Carry the intervals along to a new ``estimate``, and widen them and the standard errors by one factor.

    An end e of the old interval becomes estimate + widening × (e − old estimate), cut off at the ``support``.
    """

    def moved(end: Array) -> Array:
        return np.clip(estimate + widening * (end - values.estimate), *support)

    def bounds(level: float) -> tuple[Array, Array]:
        lower, upper = values.interval(level)
        return moved(lower), moved(upper)

    return Custom(estimate, widening * values.se, bounds)


def with_squared_move(original: Marginals, estimate: Array, support: Support) -> Marginals:
    """Move to a new ``estimate``, and add the square of the move to the MSE.

    So the standard errors and the intervals widen by √(1 + move² / MSE). A standard error of zero stays zero.
    """
    move = estimate - original.estimate
    widening = np.hypot(1, move / np.where(original.se == 0, np.inf, original.se))
    return moved_to(original, estimate, widening, support)


def _undeclared_bound_warnings(areas: Areas, theta: Marginals) -> list[str]:
    """Warn where the data look bounded, and the results pass the bound that the model was not told of."""
    if areas.quantities[0].scale != "identity":
        return []
    outcomes = areas.labels.codes[-1] if areas.labels.names[-1] == "outcome" else np.zeros(len(areas.labels))
    half_width = _Z_95 * np.nan_to_num(theta.se)
    leaves_zero_to_one = np.abs(theta.estimate - 0.5) + half_width > 0.5 + _ROUNDING
    messages = []
    for outcome in np.unique(outcomes):
        rows = outcomes == outcome
        direct = areas.direct[rows & areas.sampled]
        if len(direct) < _LEAST_DIRECT_ESTIMATES or direct.min() < 0:
            continue
        outside = rows & leaves_zero_to_one
        negative = rows & (theta.estimate < 0)
        # With no bound, the lowest value could well be an unsampled area's, unless those are few.
        unsampled = rows.sum() - len(direct)
        looks_non_negative = direct.min() == 0 or len(direct) >= _SAMPLED_PER_UNSAMPLED * (unsampled + 1)
        if direct.max() <= 1 and outside.any():
            messages.append(
                f"The direct estimates look like proportions, but the intervals of "
                f"{naming('area', areas.labels[outside])} leave the range from 0 to 1. If they are, use AreaProportion."
            )
        elif looks_non_negative and negative.any():
            messages.append(
                f"No direct estimate is negative, but the estimates of {naming('area', areas.labels[negative])} are. "
                "If the outcome cannot be, a linear model does not suit those areas: check their covariates."
            )
    return messages
