"""Keep estimates, intervals and draws inside the range of their quantity."""

import copy
from dataclasses import replace

import numpy as np

from bayessae.bayes.posterior import Drawn
from bayessae.errors import naming
from bayessae.numerics.arrays import Array
from bayessae.numerics.marginals import Custom, Marginals
from bayessae.results.parts import Areas, Estimation


def confined(areas: Areas, fit: Estimation) -> Estimation:
    """Cut off what a model on the outcome's own scale has put outside the range, and say so where it matters."""
    if not any(quantity.needs_confining for quantity in areas.quantities):
        return replace(fit, warnings=[*fit.warnings, *_unknown_range(areas, fit.theta)])
    lower, upper = areas.support
    outside = (fit.theta.estimate < lower - 1e-9) | (fit.theta.estimate > upper + 1e-9)
    if outside.any():
        doubt = f"The linear model leaves the range from {lower[outside][0]:g} to {upper[outside][0]:g} in "
        doubt += (
            f"{naming('area', areas.labels[outside])}, where it was cut off. {fit.checking.remedies.get('range', '')}"
        )
        fit = replace(fit, warnings=[*fit.warnings, doubt.strip()])
    if fit.posterior is None:
        return replace(fit, theta=moved_to(fit.theta, np.clip(fit.theta.estimate, lower, upper), 1.0, areas.support))
    if fit.posterior.bounded:
        return fit
    draws = fit.posterior.areas["theta"]
    return with_draws(fit, np.clip(draws, lower, upper)) if ((draws < lower) | (draws > upper)).any() else fit


def with_draws(fit: Estimation, draws: Array) -> Estimation:
    assert fit.posterior is not None
    areas, posterior = fit.posterior.areas, copy.copy(fit.posterior)
    posterior.areas = {**areas, "theta": draws}
    return replace(fit, posterior=posterior, theta=Drawn(posterior, "theta"))


def moved_to(
    values: Marginals, estimate: Array, widening: Array | float, support: tuple[Array | float, Array | float]
) -> Marginals:
    """Carry the intervals along with the estimates, and widen them and the standard errors alike."""

    def bounds(level: float) -> tuple[Array, Array]:
        lower, upper = (estimate + widening * (end - values.estimate) for end in values.interval(level))
        return np.clip(lower, *support), np.clip(upper, *support)

    return Custom(estimate, widening * values.se, bounds)


def _unknown_range(areas: Areas, theta: Marginals) -> list[str]:
    """Warn where the data look bounded, and the results pass the bound that the model was not told of."""
    doubts = []
    codes = areas.labels.codes[-1] if areas.labels.names[-1] == "outcome" else np.zeros(len(areas.labels))
    for code in np.unique(codes) if areas.quantities[0].scale == "identity" else ():
        own = codes == code
        direct, reach = areas.direct[own & areas.sampled], 1.96 * np.nan_to_num(theta.se)
        if len(direct) < 8 or direct.min() < 0:
            continue
        if direct.max() <= 1 and (outside := own & (np.abs(theta.estimate - 0.5) + reach > 0.5 + 1e-9)).any():
            doubts.append(
                f"The direct estimates look like proportions, but the intervals of "
                f"{naming('area', areas.labels[outside])} leave the range from 0 to 1. If they are, use AreaProportion."
            )
        elif (direct.min() == 0 or len(direct) >= 30 * (own.sum() - len(direct) + 1)) and (
            outside := own & (theta.estimate < 0)
        ).any():
            doubts.append(
                f"No direct estimate is negative, but the estimates of {naming('area', areas.labels[outside])} are. If "
                "the outcome cannot be, a linear model does not suit those areas: check their covariates."
            )
    return doubts
