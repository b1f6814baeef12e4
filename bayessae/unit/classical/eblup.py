"""The EBLUP of the nested error model, by REML or by maximum likelihood: its options, and the choice of its MSE."""

from dataclasses import replace

import numpy as np

from bayessae.engines.call import Call
from bayessae.errors import InputError, choose
from bayessae.numerics import resampling
from bayessae.numerics.arrays import Array
from bayessae.numerics.estimating_equations import Estimate
from bayessae.numerics.marginals import Normal
from bayessae.numerics.resampling import PointPrediction, Resampling
from bayessae.results.parts import Estimation
from bayessae.unit.classical.blup import NestedErrorBlup
from bayessae.unit.classical.frequentist import Report, estimation
from bayessae.unit.classical.robust.correction import too_narrow
from bayessae.unit.classical.robust.reblup import NestedErrorReblup
from bayessae.unit.inputs.multipliers import POWERS
from bayessae.unit.inputs.units import Units

TITLES = {"reml": "REML", "ml": "maximum likelihood"}
_CONDITIONAL = ("cct", "ccst")  # the MSEs that take the area effects as fixed
_CCT_COVERAGE = 0.89  # of 95% intervals in small samples, as simulated
_POWER_STEP = 0.01  # of the central difference in the variance power: a judgement
_NEAR_BOUND = 1e-3  # how near to an end of its range the power counts as on it: a judgement
_POWER_ON_BOUND = "The variance power is at the end of its range. Try a fixed variance_power, or another variance_by."


def fit(
    data: Units, call: Call, *, mse: str | None = "analytic", replicates: int | None = None, n_jobs: int | None = None
) -> Estimation:
    """Fit `NestedErrorBlup` by ``"reml"`` or ``"ml"``, and report it with the chosen ``mse``."""
    choose("mse", mse, ("analytic", "cct", "ccst", "jackknife", "bootstrap", None))
    weighted = data.records.weights is not None
    if mse in _CONDITIONAL and weighted:
        raise InputError(f"mse={mse!r} cannot use survey weights. Use mse='analytic', 'jackknife' or 'bootstrap'.")
    plan = call.resampling(mse, replicates, n_jobs, int(data.sampled.sum()))
    blup = NestedErrorBlup(data, restricted=call.method == "reml")
    area_mse = None if mse is None else _mse(data, blup, mse, plan)

    warnings = []
    more_parameters = []
    if data.estimates_power:
        power = blup.data.power
        more_parameters.append((["variance_power"], Normal(np.array([power]), np.sqrt([blup.power_variance]))))
        if np.isclose(power, POWERS, atol=_NEAR_BOUND).any():
            warnings.append(_POWER_ON_BOUND)
    if mse == "cct":
        warnings += too_narrow(data, mse, _CCT_COVERAGE)

    name = "pseudo-EBLUP with survey weights" if weighted else "EBLUP"
    normalising_term = len(data.y) * np.log(2 * np.pi) / 2
    report = Report(
        title=f"{name} by {TITLES[call.method]}",
        mse=area_mse,
        coefficient_covariance=blup.coefficient_covariance,
        variance_covariance=blup.variance_accuracy.covariance,
        details=call.describe(mse, plan),
        more_parameters=more_parameters,
        log_likelihood=float(blup.gls.log_likelihood(restricted=False)[0]) - normalising_term,
    )
    return estimation(replace(blup.solution, warnings=tuple(warnings)), report)


def _mse(data: Units, blup: NestedErrorBlup, kind: str, plan: Resampling) -> Array:
    """Return the areas' scaled MSE. Replicates start from ``data``, and so estimate any variance power again."""
    solution = blup.solution
    restricted = blup.restricted

    def refit(kept: Array) -> PointPrediction:
        return NestedErrorBlup(data, restricted, rows=data.kept_rows(kept)).solution.prediction

    def replicate(rng: np.random.Generator) -> tuple[PointPrediction, Array]:
        y, truth = solution.simulate(rng)
        return NestedErrorBlup(data, restricted, y).solution.prediction, truth

    if kind == "jackknife":
        mse, _ = resampling.jackknife(solution.prediction, refit, data.sampled, plan)
        return mse
    if kind == "bootstrap":
        return resampling.bootstrap(solution.prediction, replicate, plan)
    mse = _conditional_mse(blup, kind) if kind in _CONDITIONAL else blup.mse()
    if data.estimates_power:
        mse = mse + 2 * _power_term(blup)  # It is a part of g3, and counts twice like the rest.
    return mse


def _conditional_mse(blup: NestedErrorBlup, kind: str) -> Array:
    """Return an MSE of Chambers, Chandra, Salvati and Tzavidis, as that of the robust EBLUP that clips nothing.

    ``"cct"`` is their (28). ``"ccst"`` is their (45) plus the squared bias (27). The paper's text leaves that out, but
    with it we get the paper's coverage.
    """
    estimate = Estimate(blup.coefficients, blup.variances)
    return NestedErrorReblup(blup.data, blup.data.y, constant=np.inf, correction=None, estimate=estimate).mse(kind)


def _power_term(blup: NestedErrorBlup) -> Array:
    """Return the variance that estimating the power δ adds to each estimate θ̂: (dθ̂/dδ)² var(δ̂), the delta method."""

    def estimate_at(power: float) -> Array:
        return NestedErrorBlup(blup.data.at_power(power), blup.restricted).solution.estimate

    below = estimate_at(blup.data.power - _POWER_STEP)
    above = estimate_at(blup.data.power + _POWER_STEP)
    return ((above - below) / (2 * _POWER_STEP)) ** 2 * blup.power_variance


def reml_shrinkage(data: Units) -> Array:
    """Return r_i B_i under REML, the weight of the regression in each area's estimate, shaped (areas,)."""
    return data.unsampled_share * NestedErrorBlup(data, restricted=True).shrinkage
