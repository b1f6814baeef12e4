"""The methods "reblup" and "mquantile": their options, and the assembly of their results."""

from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from bayessae.engines.call import Call
from bayessae.errors import InputError, choose, positive_number
from bayessae.numerics import resampling
from bayessae.numerics.arrays import Array
from bayessae.numerics.huber import HUBER
from bayessae.numerics.resampling import PointPrediction, Resampling
from bayessae.results.parts import Estimation
from bayessae.results.shared_errors import with_shared_bias
from bayessae.unit.classical.frequentist import Report, estimation
from bayessae.unit.classical.robust import constrained
from bayessae.unit.classical.robust.correction import too_narrow
from bayessae.unit.classical.robust.mquantile import MQuantilePredictor
from bayessae.unit.classical.robust.reblup import NestedErrorReblup
from bayessae.unit.inputs.units import Units, heaping_warning

type RobustPredictor = NestedErrorReblup | MQuantilePredictor

_CONDITIONAL_COVERAGE = 0.75  # of 95% intervals in small samples: the least in simulations, rounded down
_LEAST_UNIT_VARIANCE = 1e-6  # on the scaled outcome, below which the robust scale has collapsed: a judgement


def fit(
    data: Units,
    call: Call,
    *,
    mse: str | None = "analytic",
    bias_correction: float | None = None,
    huber: float = HUBER,
    replicates: int | None = None,
    n_jobs: int | None = None,
) -> Estimation:
    """Fit the robust EBLUP (16) or the M-quantile predictor (18), or with a ``bias_correction`` (22) or (21)."""
    is_reblup = call.method == "reblup"
    conditional_mses = ("cct", "ccst") if is_reblup else ("cct", "ccst", "bianchi-salvati")
    choose("mse", mse, ("analytic", *conditional_mses, "bootstrap", None))
    plan = call.resampling(mse, replicates, n_jobs, data.areas)
    constant = positive_number("huber", huber)
    correction = None if bias_correction is None else positive_number("bias_correction", bias_correction)
    kind: type[RobustPredictor] = NestedErrorReblup if is_reblup else MQuantilePredictor
    predictor = fit_or_refuse(kind, data, constant, correction)
    solution = predictor.solution

    if mse is None:
        area_mse = None
    elif mse == "bootstrap":
        area_mse = _bootstrap_mse(predictor, plan)
    else:
        area_mse = predictor.mse(mse)

    title = predictor.title
    constants = f"{constant:g}"
    if correction is not None:
        title += ", bias-corrected"
        constants += f"; {correction:g} in the correction"
    working = _working_model(predictor)
    report = Report(
        title=title,
        mse=area_mse,
        coefficient_covariance=working.coefficient_covariance,
        variance_covariance=2 * np.linalg.inv(working.v.information),
        details={"Huber": constants} | call.describe(mse, plan),
        ensemble=working.ensemble,
    )

    warnings = []
    if data.records.heap and not data.mixture:  # With a mixture, the data already carry this warning.
        warnings.append(heaping_warning(data.records))
    pools_error_variance = is_reblup and mse == "ccst" and correction is None
    if mse is not None and mse in conditional_mses and not pools_error_variance:
        warnings += too_narrow(data, mse, _CONDITIONAL_COVERAGE)

    result = estimation(replace(solution, warnings=(*warnings, *solution.warnings)), report)
    result = with_shared_bias(result, data.scale * predictor.shared_bias)
    if isinstance(predictor, NestedErrorReblup):
        return result
    return replace(
        result,
        adjusting=replace(result.adjusting, constrained_fit=partial(constrained.constrained_fit, predictor)),
        tables={**result.tables, "orders": lambda: data.records.areas.frame({"order": predictor.lines.orders})},
    )


def _working_model(predictor: RobustPredictor) -> NestedErrorReblup:
    """Return the robust mixed model behind a predictor."""
    return predictor.working if isinstance(predictor, MQuantilePredictor) else predictor


def _bootstrap_mse(predictor: RobustPredictor, plan: Resampling) -> Array:
    """Return the bootstrap MSE, from normal area effects and unit errors that are resampled with their outliers.

    A robust predictor has no g1, so this bootstrap is not corrected for bias.
    """
    data = predictor.data
    solution = predictor.solution
    pool = _working_model(predictor).within.standardised
    no_g1 = np.zeros(data.areas)

    def replicate(rng: np.random.Generator) -> tuple[PointPrediction, Array]:
        y, truth = solution.simulate(rng, pool)
        refit = type(predictor)(data, y, predictor.constant, predictor.correction)
        return PointPrediction(refit.area_means, no_g1), truth

    return resampling.bootstrap(PointPrediction(solution.estimate, no_g1), replicate, plan)


def fit_or_refuse[T: NestedErrorReblup | MQuantilePredictor](
    kind: type[T], data: Units, constant: float, correction: float | None
) -> T:
    """Fit a robust predictor, or refuse where so many outcomes are alike that its scale falls to zero."""
    if not data.records.heap:
        return kind(data, data.y, constant, correction)
    with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
        predictor = kind(data, data.y, constant, correction)
        solution = predictor.solution
        if np.isfinite(solution.estimate).all() and solution.unit_variance > _LEAST_UNIT_VARIANCE:
            return predictor
    raise InputError(heaping_warning(data.records))
