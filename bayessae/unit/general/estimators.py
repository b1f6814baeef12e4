"""Hierarchical Bayes and the likelihood's plug-in predictor, for a model of units with any parts."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np

from bayessae.bayes.blueprint import Blueprint
from bayessae.bayes.nuts import Run, Sample
from bayessae.bayes.posterior import Drawn, Independent
from bayessae.bayes.priors import PriorLike
from bayessae.engines.call import Call
from bayessae.engines.unit import graph
from bayessae.engines.unit.fitting import Fitted
from bayessae.engines.unit.graph import Extra
from bayessae.engines.unit.likelihood import Maximum, Plugged
from bayessae.engines.unit.posterior import NonNormalPosterior, UnitPosterior, sampled
from bayessae.engines.unit.prediction import Prediction
from bayessae.engines.unit.replicates import Replicated
from bayessae.engines.unit.statement import Hierarchy, resolve
from bayessae.errors import InputError, choose
from bayessae.numerics.arrays import Array
from bayessae.numerics.marginals import Marginals, Normal, around, clipped
from bayessae.numerics.population_sums import Predictor
from bayessae.results.cells import Cells, LazyCells
from bayessae.results.parts import UNSETTLED, Adjusting, Checking, Estimation, Shrinkage, correlated, zero_variance
from bayessae.results.ranges import moved_to
from bayessae.unit.cells import cells_of
from bayessae.unit.checks import UnitResiduals
from bayessae.unit.classical.eblup import TITLES
from bayessae.unit.classical.frequentist import refuse_mixture, skewed
from bayessae.unit.general.data import Multilevel
from bayessae.unit.general.log_link import log_link_doubts
from bayessae.unit.general.residuals import LeftOut, OutcomeResiduals
from bayessae.unit.inputs.outcomes import separation_doubts


def hb(
    data: Multilevel,
    call: Call,
    *,
    prior: PriorLike = "default",
    engine: str | None = None,
    draws: int = 1000,
    chains: int = 4,
    extra: Extra | None = None,
) -> Estimation:
    hierarchy = data.sampled
    priors, own = resolve(hierarchy, prior), "exact" if hierarchy.outcomes[0].normal else "approximate"
    quick = call.engine(engine, None if extra is not None or priors[0].coefficients.horseshoe else own) != "nuts"
    posterior = sampled(hierarchy, priors, call.sampling(draws, chains), quick, extra)
    handed = f"; the {own} engine could not vouch for its result" * (quick and isinstance(posterior.source, Run))
    return summarised(data, posterior, handed)


def summarised(data: Multilevel, posterior: UnitPosterior, handed: str = "") -> Estimation:
    hierarchy, source = posterior.hierarchy, posterior.source
    summary = source.summary if isinstance(source, Independent) else None
    theta, shrinkage = summary or (
        Drawn(posterior, "theta"),
        posterior.prediction.shrinkage(posterior.sample).mean(axis=0),
    )
    words = "; ".join(dict.fromkeys(part for one in posterior.priors for part in str(one).split("; ")))
    fits = cache(lambda: list(zip(posterior.prediction.central, posterior.typical, strict=True)))
    residuals = posterior.unit_residuals if isinstance(posterior, NonNormalPosterior) else None
    checking, tables = _checking(data, hierarchy, lambda: posterior.replicated, fits, residuals)
    doubts = [*data.doubts, *(posterior.convergence.problems() if posterior.convergence else ())]
    if data.units is None:
        doubts += separation_doubts(data.records, hierarchy.census.family)
        doubts += log_link_doubts(data.records, posterior.prediction, posterior.sample, theta)
    return Estimation(
        title="hierarchical Bayes" + " with survey weights" * (data.records.weights is not None),
        theta=theta,
        parameters=posterior.parameters(),
        shrinkage=Shrinkage(shrinkage, partial(Drawn, posterior, "shrinkage"), partial(_plug_in, data.sampled)),
        checking=replace(checking, left_out_scores=lambda: posterior.replicated.left_out),
        details={**hierarchy.details, "Priors": words, "Engine": posterior.engine + handed},
        warnings=doubts,
        posterior=posterior,
        adjusting=Adjusting(
            cells=_cells(data, lambda: (posterior.prediction, posterior.sample), posterior.sampling.seed)
        ),
        combinations=hierarchy.combinations,
        tables=tables,
    )


def _plug_in(hierarchy: Hierarchy) -> Array:
    try:
        fit = Plugged(hierarchy, hierarchy.outcomes[0].normal)
    except (InputError, np.linalg.LinAlgError):  # The likelihood has no peak.
        return np.full(len(hierarchy.areas.labels), np.nan)
    return fit.prediction.shrinkage(fit.sample)[0]


def _cells(
    data: Multilevel,
    drawn: Callable[[], tuple[Prediction, Sample]],
    seed: int,
    plugged: Callable[[], tuple[Sequence[Predictor], Array]] | None = None,
) -> LazyCells | None:
    def make() -> Cells:
        prediction, sample = drawn()
        blocks = partial(prediction.blocks, sample, seed)
        return cells_of(
            data.records,
            prediction.hierarchy.population,
            prediction.typical,
            blocks,
            None if plugged is None else plugged(),
        )

    population = data.records.population
    return None if population.members is None else LazyCells(cache(make), population.counts is not None)


def _checking(
    data: Multilevel,
    hierarchy: Hierarchy,
    replicated: Callable[[], Replicated],
    fits: Callable[[], Sequence[tuple[Fitted, Array]]],
    residuals: Callable[[], tuple[Array, Array]] | None = None,
) -> tuple[Checking, Mapping[str, Callable[[], Any]]]:
    regression = cache(lambda: replicated().regression(*data.records.area_design))
    if data.units is None:
        own = OutcomeResiduals(hierarchy, data.records, fits)
        tables = {"units": own.table, "calibration": lambda: own.calibration.copy()}
        return Checking(regression, own_checks=own.checks), tables

    def compute() -> tuple[Array, Array]:
        left_out = LeftOut(hierarchy.parts[0], *fits()[0])
        return left_out.regression, left_out.scores

    units = UnitResiduals(data.units, residuals or compute)
    return Checking(regression, own_checks=units.checks), {"units": units.table}


def likelihood(
    data: Multilevel,
    call: Call,
    *,
    mse: str | None = "analytic",
    replicates: int | None = None,
    n_jobs: int | None = None,
) -> Estimation:
    hierarchy, areas, normal = data.hierarchy.settled(True), data.hierarchy.areas, data.units is not None
    plan = call.resampling(choose("mse", mse, ("analytic", "bootstrap", None)), replicates, n_jobs, len(areas.n))
    if data.units is not None:
        refuse_mixture(data.units, call.method)
        if data.units.estimates_power:
            raise InputError("Beside other effects, only fit('hb') estimates the variance power. Or give a number.")
    fit = Plugged(hierarchy, call.method == "reml")
    estimate = fit.estimate
    theta: Marginals = Normal(estimate, np.full(len(estimate), np.nan))
    if mse is not None:
        theta = Normal(estimate, np.sqrt(fit.linear_mse())) if normal else around(estimate, fit.truths)
    errors = np.array(list(plan.simulate(fit.replicate))) if mse == "bootstrap" else None
    if errors is not None:
        widening = np.sqrt((errors**2).mean(axis=0)) / np.maximum(theta.se, 1e-300)
        theta = Normal(estimate, widening * theta.se) if normal else moved_to(theta, estimate, widening, areas.support)

    def truths() -> Array:
        return fit.truths[: max(200, 2_000_000 // len(estimate))]

    def shared() -> Array:
        return correlated(truths() - estimate if errors is None else errors)

    def combined(matrix: Any) -> Marginals:
        if mse is None:
            return Normal(matrix @ estimate, np.full(matrix.shape[0], np.nan))
        if errors is None:
            return around(matrix @ estimate, (matrix @ fit.truths.T).T)
        return Normal(matrix @ estimate, np.sqrt(((matrix @ errors.T) ** 2).mean(axis=1)))

    fits = [(one.fitted, one.values) for one in fit.maxima]
    checking, tables = _checking(data, hierarchy, cache(fit.replicated), lambda: fits)
    shrinkage, best = fit.prediction.shrinkage(fit.sample)[0], fit.prediction.predictors(fit.sample, None)
    coefficient_se = np.concatenate([one.coefficient_se for one in fit.maxima])
    weighted = " with survey weights" * (data.records.weights is not None)
    doubts = [*data.doubts, *(text for one in fit.maxima for text in _doubts(one, shrinkage[areas.sampled]))]
    doubts += log_link_doubts(data.records, fit.prediction, fit.sample, None)
    return Estimation(
        title=f"{'EBLUP' if normal else 'plug-in predictor'}{weighted} by {TITLES[call.method]}",
        theta=theta,
        parameters=[
            (hierarchy.all_terms, Normal(fit.sample["coefficients"][0], coefficient_se)),
            *(pair for one in fit.maxima for pair in _parameters(one)),
        ],
        shrinkage=Shrinkage(shrinkage),
        checking=checking,
        details={**hierarchy.details, **call.describe(mse, plan)},
        warnings=doubts,
        log_likelihood=sum(one.log_likelihood for one in fit.maxima),
        adjusting=Adjusting(
            errors=shared,
            cells=_cells(data, lambda: (fit.prediction, fit.draws), 0, lambda: (best, fit.truths)),
            truths=None if normal or mse is None else truths,
        ),
        combinations={
            name: replace(c, values=partial(combined, c.matrix)) for name, c in hierarchy.combinations.items()
        },
        tables=tables,
    )


def _parameters(maximum: Maximum) -> list[tuple[list[str], Marginals]]:
    part, result = maximum.part, []
    each = zip(part.parameters, part.labels, maximum.values[0], maximum.value_se, part.squared_units, strict=True)
    for parameter, label, value, se, scale in each:
        least = -1 if parameter.kind == "correlation" else 0
        plain = clipped(Normal(np.array([value]), np.array([se])), least, 1)
        result.append(([label], skewed(value, se, scale) if parameter.kind == "variance" else plain))
    return result


def _doubts(maximum: Maximum, shrinkage: Array) -> list[str]:
    doubts = [UNSETTLED] * (not (maximum.peak.converged and np.isfinite(maximum.fitted.log_likelihood[0])))
    for parameter, value in zip(maximum.part.parameters, maximum.values[0], strict=True):
        if parameter.kind == "variance" and value == 0 and parameter.name != "period":  # Nobody asked for that effect.
            name = f"{maximum.part.outcome.prefix}{parameter.name} variance"
            doubts.append(zero_variance(shrinkage * (parameter.name == "area"), name))
        elif parameter.kind == "correlation" and abs(value) > parameter.limit - 1e-4:
            doubts.append("A correlation is estimated at its bound, so the intervals may be wrong. Try fit('hb').")
    return doubts


def blueprint(data: Multilevel, prior: PriorLike, extra: Extra | None) -> Blueprint:
    return graph.blueprint(data.sampled, resolve(data.sampled, prior), extra)
