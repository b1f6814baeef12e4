"""Covariates from other surveys, beside clusters or other effects."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial, wraps
from typing import Any

import numpy as np

from bayessae.bayes.blueprint import Blueprint
from bayessae.bayes.nuts import Sample, run_nuts
from bayessae.bayes.parameters import Parameter
from bayessae.bayes.priors import PriorLike
from bayessae.effects.base import Effect, Shared, Values, members
from bayessae.effects.structures import Independent
from bayessae.engines.call import Call
from bayessae.engines.unit import graph
from bayessae.engines.unit.likelihood import Maximum
from bayessae.engines.unit.posterior import UnitPosterior
from bayessae.engines.unit.statement import resolve
from bayessae.numerics.marginals import Normal
from bayessae.numerics.true_covariates import Latent
from bayessae.results.covariates import covariate_table
from bayessae.results.parts import Estimation
from bayessae.unit.classical import calibrated_eb as eb
from bayessae.unit.general import estimators
from bayessae.unit.general.data import Multilevel
from bayessae.unit.inputs.surveys import Surveyed
from bayessae.unit.measurement_error import hb


def blueprint(data: Surveyed, parts: Multilevel, prior: PriorLike, extra: graph.Extra | None) -> Blueprint:
    more = hb.additions(data)
    own = graph.Own(_define, len(data.readings.names), replace(more, keep=(*more.keep, "own_term")))
    return graph.blueprint(parts.sampled, resolve(parts.sampled, prior), extra, own)


def _define(data: graph.Tensors, form: graph.Form, regressors: graph.Regressors, covariates: int) -> None:
    import pymc as pm

    values, (mean, variance) = graph.parameters(data, form), hb.unread(data, regressors.coefficients, covariates)
    term = mean + variance**0.5 * pm.Normal("scaled_unread", shape=data["readings"].shape[1:])
    pm.Deterministic("own_term", data["unit_0"] * term)
    linear, clusters = graph.effects(data, form, values, regressors)
    graph.observe(data, form, values, linear + term[data["cells_0"]], clusters)


def fit(
    data: Surveyed,
    parts: Multilevel,
    call: Call,
    *,
    prior: PriorLike,
    engine: str | None,
    draws: int,
    chains: int,
    extra: graph.Extra | None,
) -> Estimation:
    sampling, own = call.nuts_only(engine, draws, chains), hb.additions(data)
    run, units = run_nuts(blueprint(data, parts, prior, extra), sampling), data.units
    coefficients = run.sample["scaled_dense_0"][:, : len(units.terms)]
    sample = run.sample | {"share_sd": units.unit * np.sqrt(data.share_variance(coefficients))}
    posterior = _Posterior(parts.sampled, resolve(parts.sampled, prior), replace(run, sample=sample), sampling)
    posterior.dims, posterior.coords = {**posterior.dims, **own.shown}, {**posterior.coords, **own.coords}

    def informed(rows: slice) -> Latent:
        latent = hb.given_readings(data, sample, rows)
        mean, variance = data.unread(coefficients, latent, rows)
        gap = sample["own_term"][:, rows] / units.unit - mean
        return latent.given_outcome(data.slopes(coefficients), gap, 1 / (variance + 1e-300))

    result = estimators.summarised(parts, posterior)
    table = partial(covariate_table, units.records.areas, data.readings, informed, draws * chains)
    return replace(result, details={**result.details, **data.details}, tables={"covariates": table, **result.tables})


class _Posterior(UnitPosterior):
    def recover(self, sample: Sample, rng: np.random.Generator) -> Sample:
        result = super().recover(sample, rng)
        return result | {"theta": rng.normal(result["theta"], sample["share_sd"])}


@dataclass(frozen=True)
class _Unread(Effect):
    """What the calibrated covariates miss of the true ones. Its design holds each area's SD."""

    @property
    def parameters(self) -> list[Parameter]:
        return []

    def shared_spread(self, values: Values) -> tuple[Any, Any]:
        return np.ones((1, 1, 1)), np.zeros((1, 1, 1))


def likelihood(parts: Multilevel) -> Callable[..., Estimation]:
    @wraps(estimators.likelihood)
    def fit(data: Surveyed, call: Call, **options: Any) -> Estimation:
        units, plain, areas = data.units, parts.hierarchy.settled(True), np.arange(data.units.areas)
        calibration = eb.calibrate(data, areas >= 0)
        moved = (np.array(calibration.latent.mean) - data.readings.values).T @ data.to_slopes
        plain = replace(plain, x=plain.x + moved[units.codes], census=replace(plain.census, x=plain.census.x + moved))
        hierarchy = plain
        for _ in range(3):  # What is missed follows the slopes.
            coefficients = Maximum(hierarchy.parts[0], True).fitted.solution.dense[0, : len(units.terms), 0]
            sd = np.sqrt(data.unread(coefficients, calibration.latent)[1])
            effect = _Unread("unread", Shared(members(areas, sd), Independent(len(areas))))
            hierarchy = replace(plain, linking=replace(plain.linking, effects=(*plain.linking.effects, effect)))
        result = estimators.likelihood(replace(parts, hierarchy=hierarchy), call, **options)
        se = np.sqrt(result.theta.se**2 + units.unit**2 * data.share_variance(coefficients))
        table = partial(covariate_table, units.records.areas, data.readings, calibration.latent.of_areas, 1)
        return replace(
            result,
            title="empirical best predictor by REML",
            theta=Normal(result.theta.estimate, se),
            details={**result.details, **data.details},
            warnings=[*result.warnings, *[eb.SWAMPED] * calibration.swamped],
            tables={"covariates": table, **result.tables},
        )

    return fit
