"""The methods of fitting area-level models, and which of them suit a model."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np

from bayessae.area.fay_herriot import approximations, eblup, reblup
from bayessae.area.fay_herriot.variance import ESTIMATORS
from bayessae.area.measurement_error import structural, ybarra_lohr
from bayessae.engines.area import frequentist, hb
from bayessae.engines.area.area_spec import AreaForm, AreaSpec
from bayessae.engines.area.likelihood import AreaBlup
from bayessae.engines.call import Call
from bayessae.errors import InputError
from bayessae.method import HB_OPTIONS, MSE_OPTIONS, ROBUST_OPTIONS, Method, Methods
from bayessae.numerics.arrays import Array
from bayessae.observations.gaussian import Gaussian
from bayessae.observations.proportion import Proportion, TruncatedProportion
from bayessae.observations.share_likelihoods import LIKELIHOODS
from bayessae.results.parts import Checking, Estimation, Regression

_LEAST_VARIANCE_SHARE = 1e-4  # of a sampling variance: a floor for the area variance, which may be estimated at zero


def _bayes(spec: AreaSpec, call: Call, **options: Any) -> Estimation:
    result = hb.fit(spec, call, **options)
    plug_in = cache(partial(_plug_in_shrinkage, spec))
    return replace(result, shrinkage=replace(result.shrinkage, plug_in=plug_in))


def _plug_in_shrinkage(spec: AreaSpec) -> Array:
    """Return the shrinkage of the same model's frequentist fit, or NaN where there is none.

    That is by REML, but by maximum likelihood for counts, and by moments for the functional model of noisy covariates.
    """
    estimator: Callable[..., Estimation] = frequentist.fit
    method = "ml"
    if isinstance(spec.observation, Proportion) or spec.observation.normal:
        estimator = _linear
        method = "reml"
    noisy = spec.linking.noisy
    if noisy is not None and not noisy.structural and _has_noisy_covariates_alone(spec):
        estimator = ybarra_lohr.fit
        method = "moment"
    call = Call(method=method, seed=0, progress=False)
    try:
        return estimator(spec.for_method(by_likelihood=False), call, mse=None).shrinkage.estimate
    except InputError:
        return np.full(len(spec.cells.y), np.nan)


def _linear(spec: AreaSpec, call: Call, **options: Any) -> Estimation:
    """Fit the EBLUP, taking smoothed or synthetic sampling variances as known."""
    observation = spec.observation
    cells = spec.cells
    details = dict(observation.details)
    if isinstance(observation, Proportion):
        cells = replace(observation.linear_cells(), warnings=cells.warnings)
        details["Model"] = "linear in the proportion, whatever the likelihood and link"
    known = Gaussian(
        persist=isinstance(observation, Gaussian) and observation.persist,
        details=details,
        given_correlation=observation.given_correlation,
    )
    linear = replace(spec, cells=cells, form=AreaForm(spec.linking, known)).for_method(by_likelihood=True)
    result = eblup.fit(cells, call, **options) if linear.plain else frequentist.fit(linear, call, **options)
    if isinstance(observation, Proportion):
        regression = cache(partial(_regression_of_shares, spec, observation, result))
        result = replace(result, checking=Checking(regression))
    return replace(
        result,
        title=f"{result.title} on {'smoothed' if observation.normal else 'synthetic'} variances",
        details=details | dict(result.details),
        tables={**result.tables, **observation.tables(spec.cells, spec.areas, None)},
    )


def _regression_of_shares(spec: AreaSpec, observation: Proportion, result: Estimation) -> Regression:
    """Return the EBLUP's regression, with each residual replaced by its normal score under the model for shares.

    Proportions are neither normal nor linear, and the EBLUP needs neither. So the checks are of that model.
    """
    regression = result.checking.regression()
    cells = spec.cells
    if isinstance(observation, TruncatedProportion):
        area_variance = np.maximum(
            regression.sd**2 - regression.sampling_variance, _LEAST_VARIANCE_SHARE * regression.sampling_variance
        )
        mean = regression.fitted[None]
        sd = np.sqrt(area_variance)[None]
    else:
        binomial = AreaForm(spec.linking, replace(observation, likelihood=LIKELIHOODS["binomial"]))
        mean, sd = AreaBlup(replace(spec, form=binomial).for_method(by_likelihood=True), restricted=False).cavity
    scores = observation.mean_residuals(
        cells.of_sampled(cells.direct), observation.likelihood_arguments(cells, {}), mean, sd
    )
    return replace(regression, observed=regression.fitted + regression.sd * scores)


def _on_cells(estimator: Callable[..., Estimation], spec: AreaSpec, call: Call, **options: Any) -> Estimation:
    """Run an ``estimator`` of the plain Fay-Herriot model, which needs the direct estimates alone."""
    return estimator(spec.for_method(by_likelihood=True).cells, call, **options)


HB = Method(_bayes, HB_OPTIONS)
LIKELIHOOD = Method(frequentist.fit, MSE_OPTIONS)
LINEAR = Method(_linear, MSE_OPTIONS)
_EBLUP = Method(partial(_on_cells, eblup.fit), ("mse", "interval", "replicates", "n_jobs", "back_transform"))

#: The methods for known sampling variances: with area effects alone, with any effects, and with noisy covariates alone.
PLAIN: Methods = {
    "hb": HB,
    **dict.fromkeys(ESTIMATORS, _EBLUP),
    "reblup": Method(partial(_on_cells, reblup.fit), ROBUST_OPTIONS),
    "adm": Method(partial(_on_cells, approximations.adm), ("back_transform",)),
    "laplace": Method(partial(_on_cells, approximations.laplace), ("back_transform",)),
}
WITH_EFFECTS: Methods = {"hb": HB, "reml": LIKELIHOOD, "ml": LIKELIHOOD}
NOISY: Methods = {
    "hb": HB,
    "moment": Method(ybarra_lohr.fit, MSE_OPTIONS),
    "ml": Method(structural.fit, MSE_OPTIONS),
    "reml": LIKELIHOOD,
}


def _has_noisy_covariates_alone(spec: AreaSpec) -> bool:
    """Say whether this is the model of Ybarra and Lohr: known variances, independent areas and no transform."""
    linking = spec.linking
    return (
        type(spec.observation) is Gaussian
        and len(linking.effects) == 1
        and linking.noisy is not None
        and linking.for_method(False).separate
        and spec.cells.link.name == "identity"
    )


def applicable(spec: AreaSpec, listed: Methods) -> Methods:
    """Return those of the methods ``listed`` by a class that suit this model."""
    observation = spec.observation
    if isinstance(observation, Proportion):
        binomial_logit = type(observation) is Proportion and observation.likelihood == LIKELIHOODS["binomial"]
        suits = {"ml": binomial_logit, "adm": binomial_logit and spec.plain}
        return {name: method for name, method in listed.items() if suits.get(name, True)}
    if type(observation) is not Gaussian or spec.plain:
        return listed
    return NOISY if _has_noisy_covariates_alone(spec) else WITH_EFFECTS
