"""The estimator behind each route. Each takes a `UnitSpec`, and the options of `fit` by keyword."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayessae.bayes.blueprint import Blueprint
from bayessae.bayes.priors import PriorLike, asks_for_horseshoe
from bayessae.engines import routes
from bayessae.engines.call import Call
from bayessae.engines.routes import Estimator, Route
from bayessae.engines.unit.graph.model import Extra
from bayessae.errors import InputError
from bayessae.method import HB_OPTIONS, MSE_OPTIONS, ROBUST_OPTIONS, Method
from bayessae.numerics.arrays import Array
from bayessae.results.parts import Estimation
from bayessae.unit.audits import with_audit_error
from bayessae.unit.cells import with_cells, with_links
from bayessae.unit.classical import calibrated_eb, eblup, linked_data, linked_eblup
from bayessae.unit.classical.robust import em, methods
from bayessae.unit.general import hb as general_hb
from bayessae.unit.general import likelihood
from bayessae.unit.inputs.surveys import UnitsWithSurveys
from bayessae.unit.inputs.units import Units
from bayessae.unit.one_way import hb as one_way
from bayessae.unit.spec import UnitSpec

type Fitting = Callable[..., Estimation]


def _bayesian_route(spec: UnitSpec, prior: PriorLike, extra: Extra | None) -> Route:
    only_nuts = extra is not None or asks_for_horseshoe(prior, spec.records.design.names)
    return routes.route(spec.options, "hb", only_nuts)


def blueprint(spec: UnitSpec, prior: PriorLike, extra: Extra | None) -> Blueprint:
    if _bayesian_route(spec, prior, extra).estimator == Estimator.ONE_WAY:
        return one_way.blueprint(spec.normal, prior)
    return general_hb.blueprint(spec, prior, extra)


def bayesian(
    spec: UnitSpec,
    call: Call,
    *,
    prior: PriorLike = "default",
    engine: str | None = None,
    draws: int = 1000,
    chains: int = 4,
    extra: Extra | None = None,
) -> Estimation:
    """Fit by hierarchical Bayes: from sufficient statistics if there are area effects alone, or else in general."""
    route = _bayesian_route(spec, prior, extra)
    sampling = call.sampling(draws, chains)
    if route.estimator == Estimator.ONE_WAY:
        result = one_way.fit(spec.normal, prior, call.engine(engine, route.engine), sampling)
        result = with_cells(spec.normal, result)
    else:
        plug_in = partial(_plug_in_shrinkage, spec, call)
        result = general_hb.fit(spec, call, route, sampling, prior=prior, engine=engine, extra=extra, plug_in=plug_in)
    if spec.links is None:
        return result
    return _with_no_false_links(result) if spec.links.perfect else with_links(result, spec.links)


def _with_no_false_links(result: Estimation) -> Estimation:
    """Give the table of units the column that it has under any other chance of a right link."""

    def unit_table() -> pd.DataFrame:
        return result.tables["units"]().assign(false_link_probability=0.0)

    return replace(result, tables={**result.tables, "units": unit_table})


def _plug_in_shrinkage(spec: UnitSpec, call: Call) -> Array:
    """Return the shrinkage of the nearest frequentist fit: that of the same model, with normal errors."""
    options = spec.options - routes.SHAPES
    if "reml" not in routes.methods(options):
        options &= routes.IN_LIKELIHOOD
    method = "ml" if spec.units is None else "reml"
    fit = routed(options, method).estimator
    try:
        result = fit(replace(spec, options=options), replace(call, method=method), mse=None)
    except (InputError, np.linalg.LinAlgError):  # The likelihood has no maximum.
        return np.full(len(spec.records.n), np.nan)
    return result.shrinkage.estimate


def _units(spec: UnitSpec) -> Units:
    """Under false links, the classical estimators work on each outcome's expected covariates."""
    return (
        spec.normal if spec.links is None else linked_data.with_expected_covariates(spec.normal, spec.links, spec.rows)
    )


def _surveyed(spec: UnitSpec) -> UnitsWithSurveys:
    assert spec.surveys is not None
    return spec.surveys.with_units(spec.normal)


def _support(spec: UnitSpec) -> tuple[Array, Array]:
    return (spec.records.areas if spec.units is not None else spec.general.hierarchy.areas).support


def _frequentist(
    fit: Fitting, data: Callable[[UnitSpec], Any], spec: UnitSpec, call: Call, **options: Any
) -> Estimation:
    """Run ``fit`` on the ``data`` that it takes, and allow for false links and for the error of any audit."""
    result = fit(data(spec), call, **options)
    links = spec.links
    if links is None:
        return result
    result = with_links(result, links)
    says_linked = result.title.startswith("*")  # as *EBLUP and **EBLUP do
    if not links.perfect and not says_linked:
        result = replace(result, title=f"{result.title}, for linked data")
    if links.quality.audit is None:
        return result
    point_options = {name: value for name, value in options.items() if name not in MSE_OPTIONS}

    def refit(probability: Array) -> Estimation:
        moved = replace(spec, links=links.at(probability), read_general=lambda: spec.general)
        return fit(data(moved), call, mse=None, **point_options)

    has_mse = options.get("mse", "analytic") is not None
    return with_audit_error(result, links.quality, refit if has_mse else None, _support(spec))


_METHODS: dict[Estimator, Method] = {
    Estimator.ONE_WAY: Method(bayesian, HB_OPTIONS),
    Estimator.GENERAL: Method(bayesian, HB_OPTIONS),
    Estimator.EBLUP: Method(partial(_frequentist, eblup.fit, _units), MSE_OPTIONS),
    Estimator.LINKED_EBLUP: Method(
        partial(_frequentist, linked_eblup.fit, _units), ("mse", "effects", "replicates", "n_jobs")
    ),
    Estimator.CALIBRATED: Method(partial(_frequentist, calibrated_eb.fit, _surveyed), MSE_OPTIONS),
    Estimator.LIKELIHOOD: Method(partial(_frequentist, likelihood.fit, lambda spec: spec), MSE_OPTIONS),
    Estimator.ROBUST: Method(partial(_frequentist, methods.fit, _units), ROBUST_OPTIONS),
    Estimator.EM: Method(partial(_frequentist, em.fit, _units), ("mse", "bias_correction", "replicates", "n_jobs")),
}


def routed(options: routes.Options, method: str, perfect_links: bool = False) -> Method:
    """Return what serves a ``method`` for a model with these ``options``."""
    return _METHODS[routes.route(options, method, perfect_links=perfect_links).estimator]


def every_route(method: str) -> list[Method]:
    """Return all that serve a ``method`` for some model."""
    return [_METHODS[rule.estimator] for rule in routes.RULES if method in rule.methods]
