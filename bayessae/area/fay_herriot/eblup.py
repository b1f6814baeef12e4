"""The frequentist fits of the Fay-Herriot model: their options, and the assembly of their results."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from bayessae.area.fay_herriot import intervals
from bayessae.area.fay_herriot.blup import FayHerriotBlup
from bayessae.area.fay_herriot.transform import carry_back, slud_maiti
from bayessae.area.fay_herriot.variance import ESTIMATORS
from bayessae.engines.call import Call
from bayessae.errors import InputError, choose
from bayessae.model import Estimators
from bayessae.numerics import resampling
from bayessae.numerics.arrays import Array
from bayessae.numerics.marginals import Custom, Marginals, Normal, rescaled
from bayessae.observations.scaled import Scaled
from bayessae.results.parts import Adjusting, Checking, Estimation, Shrinkage, through_regression, zero_variance

_INTERVAL_REPLICATES = 1000


def fit(
    data: Scaled,
    call: Call,
    *,
    mse: str | None = "analytic",
    interval: str = "normal",
    replicates: int | None = None,
    n_jobs: int | None = None,
    back_transform: str | None = None,
) -> Estimation:
    choose("mse", mse, ("analytic", "jackknife", "bootstrap", "slud-maiti", None))
    choose("interval", interval, ("normal", "bootstrap", "yoshimori-lahiri"))
    how, areas = back_transform_choice(data, back_transform), int(data.sampled.sum())
    if how == "crude" and mse is None:
        raise InputError("back_transform='crude' needs an MSE.")
    if mse == "slud-maiti" and (data.link.name, how) != ("log", "mean"):
        raise InputError("mse='slud-maiti' applies only under transform='log', with back_transform='mean'.")
    if interval == "bootstrap" and replicates is None:
        replicates = _INTERVAL_REPLICATES
    interval_only = interval == "bootstrap" and mse not in ("jackknife", "bootstrap")
    plan = call.resampling("bootstrap" if interval_only else mse, replicates, n_jobs, areas)

    blup = FayHerriotBlup(data, ESTIMATORS[call.method], data.regression, data.y)
    if mse == "jackknife":
        error = resampling.jackknife(blup.prediction, blup.refit, data.sampled, plan)[0]
    elif mse == "bootstrap":
        error = resampling.bootstrap(blup.prediction, blup.replicate, plan)
    else:
        error = blup.mse() if mse else np.full(len(data.y), np.nan)

    theta: Marginals = Normal(blup.estimate, np.sqrt(error))
    details = call.describe(mse, plan)
    if interval == "bootstrap":
        plan = call.resampling(interval, replicates, n_jobs, areas)
        theta = Custom(theta.estimate, theta.se, intervals.bootstrap_bounds(blup, plan))
        details["Intervals"] = call.describe(interval, plan)["MSE"]
    elif interval == "yoshimori-lahiri":
        theta = Custom(theta.estimate, theta.se, partial(intervals.yoshimori_lahiri_bounds, blup))
        details["Intervals"] = "Yoshimori-Lahiri, second-order"
    result = estimation(blup, f"EBLUP by {blup.estimator.title}", theta, how, details)
    if mse != "slud-maiti":
        return result
    return replace(
        result,
        theta=Custom(result.theta.estimate, np.sqrt(slud_maiti(data, blup)), result.theta.interval),
        details={
            **result.details,
            "MSE": "Slud-Maiti, over all values that an area might have; not the intervals' own",
        },
    )


METHODS: Estimators = dict.fromkeys(ESTIMATORS, fit)


def back_transform_choice(data: Scaled, back_transform: str | None) -> str:
    if back_transform is not None and data.link.name == "identity":
        raise InputError("The option 'back_transform' does not apply to a model without a transform.")
    return choose("back_transform", back_transform or "mean", ("mean", "crude", "naive"))


def estimation(blup: FayHerriotBlup, title: str, scaled: Marginals, how: str, details: Mapping[str, str]) -> Estimation:
    """Report the ``scaled`` estimates of the areas, and the parameters of ``blup``, in the user's units."""
    data, gls, area_variance = blup.data, blup.gls, blup.area_variance
    theta = rescaled(scaled, data.centre, data.scale)
    if data.link.name != "identity":
        theta, details = carry_back(data, blup, theta, how), {**details, "Back-transform": how}
    coefficient_se = np.sqrt(gls.prediction_variance(data.to_terms)[0])
    variance = data.scale**2 * np.array([[area_variance], [np.sqrt(blup.accuracy[0])]])
    constant = data.sampled.sum() * np.log(np.sqrt(2 * np.pi) * data.scale)
    variance_bounds = partial(intervals.variance_bounds, data, area_variance)
    return Estimation(
        title=title,
        theta=theta,
        shrinkage=Shrinkage(blup.levels.shrinkage),
        parameters=[
            (data.terms, Normal(data.offset + data.to_terms @ gls.coefficients[0], coefficient_se)),
            (["area_variance"], Custom(variance[0], variance[1], variance_bounds)),
        ],
        checking=Checking(partial(data.fitted, blup.levels.mean, area_variance + data.variance)),
        details={**details, **data.details},
        warnings=[*data.warnings, *[zero_variance(blup.levels.shrinkage[data.sampled])] * (area_variance == 0)],
        adjusting=Adjusting(
            ensemble=(
                theta.estimate,
                data.link.moments(data.centre + data.scale * blup.estimate, data.scale**2 * blup.g1)[1],
            ),
            errors=lambda: through_regression(blup.levels.shrinkage[:, None] * data.x, gls.covariance[0], scaled.se),
        ),
        log_likelihood=float(gls.log_likelihood(restricted=False)[0] - constant),
    )


def reml_shrinkage(data: Scaled) -> Array:
    return 1 / (1 + ESTIMATORS["reml"].solve(data.regression) * data.precision)
