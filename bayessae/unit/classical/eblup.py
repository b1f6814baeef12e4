"""The EBLUP of the nested error model, by REML or by maximum likelihood."""

from dataclasses import replace

import numpy as np

from bayessae.engines.call import Call
from bayessae.errors import InputError, choose
from bayessae.numerics import resampling
from bayessae.numerics.arrays import Array
from bayessae.numerics.estimating_equations import Estimate
from bayessae.numerics.marginals import Normal
from bayessae.numerics.resampling import PointPrediction
from bayessae.results.parts import Estimation
from bayessae.unit.classical.blup import NestedErrorBlup
from bayessae.unit.classical.frequentist import Report, estimation
from bayessae.unit.classical.robust.correction import too_narrow
from bayessae.unit.classical.robust.reblup import NestedErrorReblup
from bayessae.unit.inputs.multipliers import POWERS
from bayessae.unit.inputs.units import Units

TITLES = {"reml": "REML", "ml": "maximum likelihood"}
_CONDITIONAL = ("cct", "ccst")  # the MSEs that take the area effects as fixed
_POWER_ON_BOUND = "The variance power is at the end of its range. Try a fixed variance_power, or another variance_by."


def fit(
    data: Units, call: Call, *, mse: str | None = "analytic", replicates: int | None = None, n_jobs: int | None = None
) -> Estimation:
    choose("mse", mse, ("analytic", "cct", "ccst", "jackknife", "bootstrap", None))
    if mse in _CONDITIONAL and data.records.weights is not None:
        raise InputError(f"mse={mse!r} cannot use survey weights. Use mse='analytic', 'jackknife' or 'bootstrap'.")
    plan, restricted = call.resampling(mse, replicates, n_jobs, int(data.sampled.sum())), call.method == "reml"
    blup = NestedErrorBlup(data, restricted)
    solution, error = blup.solution, None

    def refit(kept: Array) -> PointPrediction:
        return NestedErrorBlup(data, restricted, rows=data.kept_rows(kept)).solution.prediction

    def replicate(rng: np.random.Generator) -> tuple[PointPrediction, Array]:
        y, truth = solution.simulate(rng)
        return NestedErrorBlup(data, restricted, y).solution.prediction, truth

    if mse == "jackknife":
        error = resampling.jackknife(solution.prediction, refit, data.sampled, plan)[0]
    elif mse == "bootstrap":
        error = resampling.bootstrap(solution.prediction, replicate, plan)
    elif mse is not None:
        error = _conditional_mse(blup, mse) if mse in _CONDITIONAL else blup.mse()
        error = error + (2 * _power_term(blup) if data.estimates_power else 0)

    weighted, power = data.records.weights is not None, blup.data.power
    report = Report(
        title=f"{'pseudo-EBLUP with survey weights' if weighted else 'EBLUP'} by {TITLES[call.method]}",
        mse=error,
        coefficient_covariance=blup.coefficient_covariance,
        variance_covariance=blup.accuracy[0],
        details=call.describe(mse, plan),
        log_likelihood=float(blup.gls.log_likelihood(restricted=False)[0]) - len(data.y) * np.log(2 * np.pi) / 2,
    )
    if data.estimates_power:
        solution = replace(solution, warnings=(_POWER_ON_BOUND,) * bool(np.isclose(power, POWERS, atol=1e-3).any()))
        estimate = Normal(np.array([power]), np.sqrt([blup.power_variance]))
        report = replace(report, more_parameters=[(["variance_power"], estimate)])
    if mse == "cct":
        solution = replace(solution, warnings=(*solution.warnings, *too_narrow(data, mse, 0.89)))
    return estimation(solution, report)


def _conditional_mse(blup: NestedErrorBlup, kind: str) -> Array:
    """The EBLUP is the robust EBLUP that clips nothing, so Chambers, Chandra, Salvati and Tzavidis's MSEs apply."""
    return NestedErrorReblup(blup.data, blup.data.y, np.inf, None, Estimate(blup.coefficients, blup.variances)).mse(
        kind
    )


def _power_term(blup: NestedErrorBlup) -> Array:
    """Return the variance that estimating the power adds, by the delta method."""
    low, high = (NestedErrorBlup(blup.data.at_power(blup.data.power + step), blup.restricted) for step in (-0.01, 0.01))
    return ((high.solution.estimate - low.solution.estimate) / 0.02) ** 2 * blup.power_variance


def reml_shrinkage(data: Units) -> Array:
    return data.rest * NestedErrorBlup(data, restricted=True).shrinkage
