"""The plug-in predictor at the maximum of the likelihood, for a model of units with any effects and family."""

from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np

from bayessae.engines.call import Call
from bayessae.engines.unit.likelihood import LikelihoodMaximum, PlugInFit
from bayessae.errors import choose
from bayessae.numerics.arrays import Array
from bayessae.numerics.marginals import Marginals, Normal, around, clipped
from bayessae.results.covariates import covariate_table
from bayessae.results.parts import UNSETTLED, Adjusting, Estimation, Shrinkage, correlated, zero_variance
from bayessae.results.ranges import moved_to
from bayessae.unit.classical.eblup import TITLES
from bayessae.unit.classical.frequentist import skewed
from bayessae.unit.general.bootstrap import Bootstrap
from bayessae.unit.general.corrections import Corrected, corrected
from bayessae.unit.general.data import Multilevel
from bayessae.unit.general.log_link import log_link_warnings
from bayessae.unit.general.outputs import cells, checking
from bayessae.unit.general.residuals import LeftOutRecords
from bayessae.unit.inputs.calibration import SWAMPED
from bayessae.unit.spec import UnitSpec

_ADDED_STREAM = 5  # of random numbers


def fit(
    spec: UnitSpec,
    call: Call,
    *,
    mse: str | None = "analytic",
    replicates: int | None = None,
    n_jobs: int | None = None,
) -> Estimation:
    call.resampling(choose("mse", mse, ("analytic", "bootstrap", None)), replicates, n_jobs, len(spec.records.n))
    working = corrected(spec, call.method == "reml")
    hierarchy = working.hierarchy
    if working.links is not None:
        hierarchy = replace(hierarchy, displaced=working.links.displaced)
    data = replace(spec.general, hierarchy=hierarchy, heavy_tails=working.link_variance is not None)
    result = _plugged(data, working, call, mse, replicates, n_jobs)
    return _with_corrections(result, spec, working)


def _with_corrections(result: Estimation, spec: UnitSpec, working: Corrected) -> Estimation:
    """Say what was corrected."""
    records = spec.records
    if working.link_variance is not None:
        result = replace(result, title=f"*{result.title}")
    if not working.converged:
        result = replace(result, warnings=list(dict.fromkeys([*result.warnings, UNSETTLED])))
    if working.calibration is None or spec.surveys is None:
        return result
    table = partial(covariate_table, records.areas, spec.surveys.readings, working.calibration.latent.of_areas, 1)
    title = f"{result.title}, on calibrated covariates"
    if spec.units is not None and working.link_variance is None:
        title = result.title.replace("EBLUP", "empirical best predictor")
    return replace(
        result,
        title=title,
        details={**result.details, **spec.surveys.details},
        warnings=[*result.warnings, *([SWAMPED] if working.calibration.swamped else [])],
        tables={"covariates": table, **result.tables},
    )


def _added_variance(data: Multilevel, working: Corrected, shrinkage: Array, mse: str | None) -> Array:
    """Return the variance of the errors that the working model does not know of, which are each area's own.

    They come from estimated shares, and from false links, which enter a finite mean through its sampled units too.
    """
    records, rest = data.records, data.hierarchy.census.rest
    added = working.share_variance + np.zeros(len(rest))
    if working.link_variance is not None and mse != "bootstrap":  # The bootstrap draws the links.
        weight = (rest - shrinkage) / np.maximum(records.n, 1)
        variance = np.bincount(records.codes, working.link_variance, len(rest))
        added += rest * variance / records.size * (1 / records.size + 2 * weight)
    return data.hierarchy.outcomes[0].scale ** 2 * added


def _plugged(
    data: Multilevel, working: Corrected, call: Call, mse: str | None, replicates: int | None, n_jobs: int | None
) -> Estimation:
    hierarchy, areas, normal = data.hierarchy, data.hierarchy.areas, data.units is not None
    plan = call.resampling(mse, replicates, n_jobs, len(areas.n))
    fit = PlugInFit(hierarchy, call.method == "reml")
    estimate = fit.estimate
    shrinkage, best = fit.prediction.shrinkage(fit.sample)[0], fit.prediction.predictors(fit.sample, None)
    added = _added_variance(data, working, shrinkage, mse)

    def with_added(draws: Array) -> Array:
        return np.random.default_rng(_ADDED_STREAM).normal(draws, np.sqrt(added)) if added.any() else draws

    all_truths = cache(lambda: with_added(fit.truths))
    theta: Marginals = Normal(estimate, np.full(len(estimate), np.nan))
    if mse is not None:
        theta = Normal(estimate, np.sqrt(fit.linear_mse() + added)) if normal else around(estimate, fit.truths)
    errors = None
    if mse == "bootstrap":  # An audit's error is added afterwards, as it is for every estimator of means.
        bootstrap = Bootstrap(fit, working.links, in_census=hierarchy.census.finite)
        errors = np.array(list(plan.simulate(bootstrap.errors_of_means)))
        widening = np.sqrt((errors**2).mean(axis=0) + added) / np.maximum(theta.se, 1e-300)
        theta = Normal(estimate, widening * theta.se) if normal else moved_to(theta, estimate, widening, areas.support)
        errors = with_added(errors)

    def truths() -> Array:
        return all_truths()[: max(200, 2_000_000 // len(estimate))]

    def shared() -> Array:
        return correlated(truths() - estimate if errors is None else errors)

    def combined(matrix: Any) -> Marginals:
        if mse is None:
            return Normal(matrix @ estimate, np.full(matrix.shape[0], np.nan))
        if errors is None:
            return around(matrix @ estimate, (matrix @ all_truths().T).T)
        return Normal(matrix @ estimate, np.sqrt(((matrix @ errors.T) ** 2).mean(axis=1)))

    checks, tables = checking(data, hierarchy, cache(fit.replicated), partial(_left_out, fit, working))
    coefficient_se = np.concatenate([one.coefficient_se for one in fit.maxima])
    weighted = " with survey weights" * (data.records.weights is not None)
    doubts = [*data.warnings, *(text for one in fit.maxima for text in _doubts(one, shrinkage[areas.sampled]))]
    doubts += log_link_warnings(data.records, fit.prediction, fit.sample, None)
    return Estimation(
        title=f"{'EBLUP' if normal else 'plug-in predictor'}{weighted} by {TITLES[call.method]}",
        theta=theta,
        parameters=[
            (hierarchy.all_terms, Normal(fit.sample["coefficients"][0], coefficient_se)),
            *(pair for one in fit.maxima for pair in _parameters(one)),
        ],
        shrinkage=Shrinkage(shrinkage),
        checking=checks,
        details={**hierarchy.details, **call.describe(mse, plan)},
        warnings=doubts,
        log_likelihood=sum(one.log_likelihood for one in fit.maxima),
        adjusting=Adjusting(
            errors=shared,
            cells=cells(data, lambda: (fit.prediction, fit.draws), 0, lambda: (best, all_truths())),
            truths=None if normal or mse is None else truths,
        ),
        combinations={
            name: replace(c, values=partial(combined, c.matrix)) for name, c in hierarchy.combinations.items()
        },
        tables=tables,
    )


def _left_out(fit: PlugInFit, working: Corrected) -> list[LeftOutRecords]:
    """Only counts are mixed over their owners: a fitted dispersion already holds what false links add."""
    parts = []
    for k, one in enumerate(fit.maxima):
        owners = None if working.owners is None or one.part.family.parameters else working.owners[k]
        parts.append(LeftOutRecords(one.part, one.fitted, one.values, owners))
    return parts


def _parameters(maximum: LikelihoodMaximum) -> list[tuple[list[str], Marginals]]:
    part, result = maximum.part, []
    each = zip(part.parameters, part.labels, maximum.values[0], maximum.value_se, part.squared_scales, strict=True)
    for parameter, label, value, se, scale in each:
        least = -1 if parameter.kind == "correlation" else 0
        plain = clipped(Normal(np.array([value]), np.array([se])), least, 1)
        result.append(([label], skewed(value, se, scale) if parameter.kind == "variance" else plain))
    return result


def _doubts(maximum: LikelihoodMaximum, shrinkage: Array) -> list[str]:
    doubts = [UNSETTLED] * (not (maximum.optimum.converged and np.isfinite(maximum.fitted.log_likelihood[0])))
    for parameter, value in zip(maximum.part.parameters, maximum.values[0], strict=True):
        if parameter.kind == "variance" and value == 0 and parameter.name != "period":  # Nobody asked for that effect.
            name = f"{maximum.part.outcome.prefix}{parameter.name} variance"
            doubts.append(zero_variance(shrinkage * (parameter.name == "area"), name))
        elif parameter.kind == "correlation" and abs(value) > parameter.limit - 1e-4:
            doubts.append("A correlation is estimated at its bound, so the intervals may be wrong. Try fit('hb').")
    return doubts
