"""The frequentist fits of the Fay-Herriot model: their options, and the assembly of their results."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from bayessae.area.fay_herriot import intervals
from bayessae.area.fay_herriot.blup import FayHerriotBlup
from bayessae.area.fay_herriot.transform import carry_back, slud_maiti
from bayessae.area.fay_herriot.variance import ESTIMATORS
from bayessae.engines.call import Call
from bayessae.errors import InputError, choose
from bayessae.numerics import resampling
from bayessae.numerics.arrays import Array
from bayessae.numerics.marginals import Custom, Marginals, Normal, rescaled
from bayessae.numerics.resampling import Resampling
from bayessae.observations.scaled import Scaled
from bayessae.results.parts import (
    Adjusting,
    Checking,
    Estimation,
    Shrinkage,
    error_root_from_coefficients,
    zero_variance_warning,
)

_INTERVAL_REPLICATES = 1000  # A judgement: it leaves 25 replicates beyond each end of a 95% interval.


def fit(
    cells: Scaled,
    call: Call,
    *,
    mse: str | None = "analytic",
    interval: str = "normal",
    replicates: int | None = None,
    n_jobs: int | None = None,
    back_transform: str | None = None,
) -> Estimation:
    """Fit the EBLUP, with the estimator of A that ``call.method`` names."""
    choose("mse", mse, ("analytic", "jackknife", "bootstrap", "slud-maiti", None))
    choose("interval", interval, ("normal", "bootstrap", "yoshimori-lahiri"))
    back_transform = back_transform_choice(cells, back_transform)
    if back_transform == "crude" and mse is None:
        raise InputError("back_transform='crude' needs an MSE.")
    if mse == "slud-maiti" and (cells.link.name != "log" or back_transform != "mean"):
        raise InputError("mse='slud-maiti' applies only under transform='log', with back_transform='mean'.")

    sampled_areas = int(cells.sampled.sum())
    if interval == "bootstrap" and replicates is None:
        replicates = _INTERVAL_REPLICATES
    only_interval_resamples = interval == "bootstrap" and mse not in ("jackknife", "bootstrap")
    plan = call.resampling("bootstrap" if only_interval_resamples else mse, replicates, n_jobs, sampled_areas)

    blup = FayHerriotBlup(cells, ESTIMATORS[call.method], cells.regression, cells.y)
    theta: Marginals = Normal(blup.estimate, np.sqrt(_scaled_mse(blup, mse, plan)))
    details = call.describe(mse, plan)
    if interval == "bootstrap":
        interval_plan = call.resampling("bootstrap", replicates, n_jobs, sampled_areas)
        theta = Custom(theta.estimate, theta.se, intervals.bootstrap_bounds(blup, interval_plan))
        details["Intervals"] = call.describe("bootstrap", interval_plan)["MSE"]
    elif interval == "yoshimori-lahiri":
        theta = Custom(theta.estimate, theta.se, partial(intervals.yoshimori_lahiri_bounds, blup))
        details["Intervals"] = "Yoshimori-Lahiri, second-order"

    result = estimation(blup, f"EBLUP by {blup.estimator.title}", theta, back_transform, details)
    if mse == "slud-maiti":
        return _with_slud_maiti_mse(result, blup)
    return result


def _scaled_mse(blup: FayHerriotBlup, method: str | None, plan: Resampling) -> Array:
    """Return each area's MSE on the scale of the fit. Under "slud-maiti" it is the analytic one, for the intervals."""
    if method is None:
        return np.full(len(blup.estimate), np.nan)
    if method == "jackknife":
        mse, _ = resampling.jackknife(blup.prediction, blup.refit, blup.cells.sampled, plan)
        return mse
    if method == "bootstrap":
        return resampling.bootstrap(blup.prediction, blup.replicate, plan)
    return blup.mse()


def _with_slud_maiti_mse(result: Estimation, blup: FayHerriotBlup) -> Estimation:
    """Replace the standard errors, and keep the estimates and the intervals."""
    theta = Custom(result.theta.estimate, np.sqrt(slud_maiti(blup)), result.theta.interval)
    line = "Slud-Maiti, over all values that an area might have; not the intervals' own"
    return replace(result, theta=theta, details={**result.details, "MSE": line})


def back_transform_choice(cells: Scaled, back_transform: str | None) -> str:
    """Check the option, and fill in its default."""
    if back_transform is not None and cells.link.name == "identity":
        raise InputError("The option 'back_transform' does not apply to a model without a transform.")
    return choose("back_transform", back_transform or "mean", ("mean", "crude", "naive"))


def estimation(
    blup: FayHerriotBlup, title: str, scaled: Marginals, back_transform: str, details: Mapping[str, str]
) -> Estimation:
    """Report the ``scaled`` estimates of the areas, and the parameters of ``blup``, in the user's units."""
    cells = blup.cells
    theta = rescaled(scaled, cells.centre, cells.scale)
    if cells.link.name != "identity":
        theta = carry_back(blup, theta, back_transform)
        details = {**details, "Back-transform": back_transform}

    warnings = list(cells.warnings)
    if blup.area_variance == 0:
        warnings.append(zero_variance_warning(blup.shrinkage[cells.sampled]))

    # The variance of each true value given the data, on the outcome's scale, were the parameters known.
    _, true_variance = cells.link.moments(cells.centre + cells.scale * blup.estimate, cells.scale**2 * blup.g1)

    def shared_errors() -> Array:
        """The areas' errors are correlated through β̂, in which the EBLUP has the gradient B x."""
        return error_root_from_coefficients(blup.shrinkage[:, None] * cells.x, blup.gls.covariance[0], scaled.se)

    # The GLS log-likelihood leaves out the normal's constant, and is of the scaled outcome.
    constant = cells.sampled.sum() * np.log(np.sqrt(2 * np.pi) * cells.scale)
    return Estimation(
        title=title,
        theta=theta,
        shrinkage=Shrinkage(blup.shrinkage),
        parameters=_parameters(blup),
        checking=Checking(partial(cells.fitted, blup.synthetic, blup.area_variance + cells.variance)),
        details={**details, **cells.details},
        warnings=warnings,
        adjusting=Adjusting(ensemble=(theta.estimate, true_variance), error_root=shared_errors),
        log_likelihood=float(blup.gls.log_likelihood(restricted=False)[0] - constant),
    )


def _parameters(blup: FayHerriotBlup) -> list[tuple[Sequence[str], Marginals]]:
    """Return β̂ with Wald intervals, and Â with that of the likelihood ratio, in the user's units."""
    cells = blup.cells
    coefficients = Normal(
        cells.offset + cells.to_terms @ blup.gls.coefficients[0],
        np.sqrt(blup.gls.prediction_variance(cells.to_terms)[0]),
    )
    area_variance = Custom(
        cells.scale**2 * np.array([blup.area_variance]),
        cells.scale**2 * np.array([np.sqrt(blup.accuracy.variance)]),
        partial(intervals.variance_bounds, cells, blup.area_variance),
    )
    return [(cells.terms, coefficients), (["area_variance"], area_variance)]


def reml_shrinkage(cells: Scaled) -> Array:
    """Return B = 1 / (1 + A / D) at the REML estimate of A, shaped (areas,)."""
    return 1 / (1 + ESTIMATORS["reml"].solve(cells.regression) * cells.precision)
