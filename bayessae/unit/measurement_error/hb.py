"""Hierarchical Bayes with covariates from other surveys. True covariates and area effects are integrated out."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from bayessae.bayes import latent
from bayessae.bayes.blueprint import Additions, Blueprint
from bayessae.bayes.nuts import Run, Sample, Sampling, run_nuts
from bayessae.bayes.priors import PriorLike
from bayessae.engines.call import Call
from bayessae.numerics.arrays import Array
from bayessae.numerics.normal_shrinkage import TwoLevels
from bayessae.numerics.true_covariates import Latent, dot
from bayessae.results.covariates import covariate_table
from bayessae.results.parts import Estimation
from bayessae.unit.classical.calibrated_eb import Best
from bayessae.unit.inputs.surveys import Surveyed
from bayessae.unit.one_way import graph
from bayessae.unit.one_way.conditional import NormalPosterior

_DIMS: dict[str, tuple[str, ...]] = {**latent.DIMS, "reading_variance": ("covariate",)}


def fit(
    data: Surveyed,
    call: Call,
    *,
    prior: PriorLike = "default",
    engine: str | None = None,
    draws: int = 1000,
    chains: int = 4,
) -> Estimation:
    sampling = call.nuts_only(engine, draws, chains)
    model, data, priors = blueprint(data, prior)
    posterior, units = SurveyedPosterior(data, run_nuts(model, sampling), sampling), data.units
    result = posterior.estimation(
        priors, lambda: units.rest * Best.estimated(data, "reml", np.ones(units.areas, dtype=bool)).solution.shrinkage
    )
    table = partial(covariate_table, units.records.areas, data.readings, posterior.informed, draws * chains)
    return replace(result, details={**result.details, **data.details}, tables={"covariates": table, **result.tables})


def blueprint(data: Surveyed, prior: PriorLike) -> tuple[Blueprint, Surveyed, str]:
    """Return the blueprint, the data in the prior's basis, and the priors in words."""
    units, priors, _ = graph.resolve(data.units, prior)
    own = additions(data := replace(data, units=units))
    arrays, keep = graph.summary_arrays(units) | own.data, (*own.keep, *own.shown)
    model = graph.blueprint(_define, units, priors, arrays, len(data.readings.names), keep, **own.coords)
    return model, data, str(priors)


def additions(data: Surveyed) -> Additions:
    df = data.df.sum(axis=1)
    arrays = latent.arrays(data.readings) | {"to_slopes": data.to_slopes, "per_reading": data.per_reading}
    arrays |= {"reading_df": df, "reading_scale": data.squares.sum(axis=1) / df, "reading_squares": df}
    arrays |= dict(zip(("to_shares", "share_variances"), data.share_terms, strict=True))
    return Additions(arrays, latent.KEEP, _DIMS, {"covariate": list(data.readings.names)})


def _define(data: Mapping[str, Any], structure: graph.Structure) -> None:
    coefficients, area_variance, unit_variance = graph.parameters(data, structure)
    offset, spread = unread(data, coefficients, structure.extra)
    unknown = (data["to_shares"] @ coefficients) ** 2 @ data["share_variances"]
    graph.normal_likelihood(data, coefficients, offset, area_variance + spread, unit_variance, unknown)


def unread(data: Mapping[str, Any], coefficients: Any, covariates: int) -> tuple[Any, Any]:
    """Add the readings. Return the mean and variance of what the true covariates add to the regression on those."""
    import pymc as pm

    relative = pm.Gamma("scaled_reading_sd", 1.5, 0.5, dims="covariate") ** 2
    pm.Gamma("scaled_reading_squares", data["reading_df"] / 2, 0.5 / relative, observed=data["reading_squares"])
    variance = relative * data["reading_scale"]
    pm.Deterministic("reading_variance", data["covariate_unit"] ** 2 * variance, dims="covariate")
    slopes, readings, errors = (
        [values[k] for k in range(covariates)]
        for values in (data["to_slopes"] @ coefficients, data["readings"], variance[:, None] * data["per_reading"])
    )
    mean, spread = latent.true_covariates(data, errors).linear(slopes)
    return mean - dot(slopes, readings), spread


def given_readings(data: Surveyed, sample: Sample, rows: slice | Array) -> Latent:
    errors = (sample["reading_variance"] / data.readings.unit**2).T[..., None] * data.per_reading[:, None, rows]
    return latent.drawn(sample, data.readings, list(errors), rows)


class SurveyedPosterior(NormalPosterior):
    def __init__(self, data: Surveyed, run: Run, sampling: Sampling) -> None:
        super().__init__(data.units, run, sampling, covariate=list(data.readings.names))
        self.surveyed, self.dims = data, graph.DIMS | _DIMS

    def levels(self, sample: Sample, rows: slice | Array) -> TwoLevels:
        plain = super().levels(sample, rows)
        offset, extra = self.surveyed.unread(
            sample["scaled_coefficients"], given_readings(self.surveyed, sample, rows), rows
        )
        return TwoLevels(offset, plain.variance + extra, plain.precision)

    def theta(self, sample: Sample, rows: slice) -> tuple[Array, Array]:
        mean, variance = super().theta(sample, rows)
        return mean, variance + self.data.unit**2 * self.surveyed.share_variance(sample["scaled_coefficients"], rows)

    def informed(self, rows: slice) -> Latent:
        """Return the true covariates given the outcomes too."""
        coefficients, levels, means = (
            self.sample["scaled_coefficients"],
            self.levels(self.sample, rows),
            self.summary.means[rows],
        )
        residual = means[:, -1] - coefficients @ means[:, :-1].T - levels.mean
        slopes = self.surveyed.slopes(coefficients)
        return given_readings(self.surveyed, self.sample, rows).given_outcome(
            slopes, residual, levels.shrinkage * levels.precision
        )
