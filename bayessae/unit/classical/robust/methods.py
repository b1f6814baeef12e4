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
from bayessae.numerics.resampling import PointPrediction
from bayessae.results.parts import Estimation
from bayessae.results.shared_errors import with_shared_bias
from bayessae.unit.classical.frequentist import Report, estimation
from bayessae.unit.classical.robust import constrained
from bayessae.unit.classical.robust.correction import too_narrow
from bayessae.unit.classical.robust.mquantile import MQuantilePredictor
from bayessae.unit.classical.robust.reblup import NestedErrorReblup
from bayessae.unit.inputs.units import Units, heaping_warnings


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
    choose(
        "mse", mse, ("analytic", "cct", "ccst", *["bianchi-salvati"] * (call.method == "mquantile"), "bootstrap", None)
    )
    plan, constant = call.resampling(mse, replicates, n_jobs, data.areas), positive_number("huber", huber)
    correction = None if bias_correction is None else positive_number("bias_correction", bias_correction)
    kind: type[NestedErrorReblup] | type[MQuantilePredictor] = (
        NestedErrorReblup if call.method == "reblup" else MQuantilePredictor
    )
    robust = solved(kind, data, constant, correction)
    solution, error, working = (
        robust.solution,
        None,
        robust.working if isinstance(robust, MQuantilePredictor) else robust,
    )

    def replicate(rng: np.random.Generator) -> tuple[PointPrediction, Array]:
        y, truth = solution.simulate(rng, working.within.standardised)
        refit = kind(data, y, constant, correction)
        return PointPrediction(
            refit.estimate if isinstance(refit, MQuantilePredictor) else refit.solution.estimate, 0 * truth
        ), truth

    if mse == "bootstrap":
        error = resampling.bootstrap(PointPrediction(solution.estimate, np.zeros(data.areas)), replicate, plan)
    elif mse is not None:
        error = robust.mse(mse)
    report = Report(
        title=robust.title + ("" if correction is None else ", bias-corrected"),
        mse=error,
        coefficient_covariance=robust.coefficient_covariance,
        variance_covariance=2 * np.linalg.inv(robust.v.information),
        details={"Huber": f"{constant:g}" + ("" if correction is None else f"; {correction:g} in the correction")}
        | call.describe(mse, plan),
        ensemble=working.ensemble,
    )
    doubts = [heaping_warnings(data.records)] if data.records.heap and not data.mixture else []
    if mse in ("cct", "ccst", "bianchi-salvati") and (mse, kind, correction) != ("ccst", NestedErrorReblup, None):
        doubts += too_narrow(data, mse, 0.75)
    result = estimation(replace(solution, warnings=(*doubts, *solution.warnings)), report)
    result = with_shared_bias(result, data.scale * robust.shared_bias)
    if not isinstance(robust, MQuantilePredictor):
        return result
    return replace(
        result,
        adjusting=replace(result.adjusting, constrained_fit=partial(constrained.constrained_fit, robust)),
        tables={**result.tables, "orders": lambda: data.records.areas.frame({"order": robust.lines.orders})},
    )


def solved[T: NestedErrorReblup | MQuantilePredictor](
    kind: type[T], data: Units, constant: float, correction: float | None
) -> T:
    """Where most outcomes are alike, the robust scale can fall to zero, and then there is no fit at all."""
    if not data.records.heap:
        return kind(data, data.y, constant, correction)
    with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
        robust = kind(data, data.y, constant, correction)
        if np.isfinite(robust.solution.estimate).all() and robust.solution.variances[1] > 1e-6:
            return robust
    raise InputError(heaping_warnings(data.records))
