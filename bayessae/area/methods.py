"""The methods of fitting area-level models, and which of them a statement takes."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, wraps
from typing import Any

import numpy as np

from bayessae.area.fay_herriot import approximations, eblup, reblup
from bayessae.area.measurement_error import structural, ybarra_lohr
from bayessae.engines.area import frequentist, hb
from bayessae.engines.area.area_spec import AreaForm, AreaSpec
from bayessae.engines.area.likelihood import AreaBlup
from bayessae.engines.call import Call
from bayessae.errors import InputError
from bayessae.model import Estimators
from bayessae.numerics.arrays import Array
from bayessae.observations.gaussian import Gaussian
from bayessae.observations.proportion import Proportion, Truncated
from bayessae.observations.share_likelihoods import LIKELIHOODS
from bayessae.results.parts import Checking, Estimation, Regression


@wraps(hb.fit)
def bayes(statement: AreaSpec, call: Call, **options: Any) -> Estimation:
    result = hb.fit(statement, call, **options)
    return replace(result, shrinkage=replace(result.shrinkage, plug_in=cache(lambda: _plug_in(statement))))


def _plug_in(statement: AreaSpec) -> Array:
    """Return the shrinkage of the frequentist counterpart, or NaN where there is none."""
    observation = statement.observation
    own = linear if isinstance(observation, Proportion) or observation.normal else frequentist.fit
    estimator = ybarra_lohr.fit if _noisy_only(statement) else own
    try:
        call = Call("ml" if estimator is frequentist.fit else "reml", 0, False)
        return estimator(statement.for_method(by_likelihood=False), call, mse=None).shrinkage.estimate
    except InputError:
        return np.full(len(statement.cells.y), np.nan)


def linear(
    statement: AreaSpec,
    call: Call,
    *,
    mse: str | None = "analytic",
    replicates: int | None = None,
    n_jobs: int | None = None,
) -> Estimation:
    """Fit the EBLUP, taking smoothed or synthetic sampling variances as known."""
    observation, cells, details = statement.observation, statement.cells, dict(statement.observation.details)
    if isinstance(observation, Proportion):
        cells = replace(observation.linear(), warnings=cells.warnings)
        details["Model"] = "linear in the proportion, whatever the likelihood and link"
    known = Gaussian(
        getattr(observation, "persist", False), details=details, given_correlation=observation.given_correlation
    )
    used = replace(statement, cells=cells, form=AreaForm(statement.linking, known)).for_method(by_likelihood=True)
    options: dict[str, Any] = {"mse": mse, "replicates": replicates, "n_jobs": n_jobs}
    result = eblup.fit(cells, call, **options) if used.plain else frequentist.fit(used, call, **options)
    if isinstance(observation, Proportion):
        result = replace(
            result, checking=Checking(cache(lambda first=result: _as_shares(statement, observation, first)))
        )
    return replace(
        result,
        title=f"{result.title} on {'smoothed' if observation.normal else 'synthetic'} variances",
        details=details | dict(result.details),
        tables={**result.tables, **observation.tables(statement.cells, statement.areas, None)},
    )


def _as_shares(statement: AreaSpec, observation: Proportion, result: Estimation) -> Regression:
    """Proportions are neither normal nor linear, and the EBLUP needs neither. The checks are of the model."""
    own, cells = result.checking.regression(), statement.cells
    if isinstance(observation, Truncated):
        mean, sd = own.fitted[None], np.sqrt(np.maximum(own.sd**2 - own.noise, 1e-4 * own.noise))[None]
    else:
        binomial = AreaForm(statement.linking, replace(observation, likelihood=LIKELIHOODS["binomial"]))
        mean, sd = AreaBlup(replace(statement, form=binomial).for_method(by_likelihood=True), restricted=False).prior
    scores = observation.mean_residuals(cells.seen(cells.direct), observation.given(cells, {}), mean, sd)
    return replace(own, observed=own.fitted + own.sd * scores)


def _on_cells(estimator: Callable[..., Estimation]) -> Callable[..., Estimation]:
    @wraps(estimator)
    def fit(statement: AreaSpec, call: Call, **options: Any) -> Estimation:
        return estimator(statement.for_method(by_likelihood=True).cells, call, **options)

    return fit


_CLASSIC: Estimators = {
    **eblup.METHODS,
    "reblup": reblup.fit,
    "adm": approximations.adm,
    "laplace": approximations.laplace,
}
PLAIN: Estimators = {"hb": bayes, **{name: _on_cells(estimator) for name, estimator in _CLASSIC.items()}}
WITH_EFFECTS: Estimators = {"hb": bayes, "reml": frequentist.fit, "ml": frequentist.fit}
NOISY: Estimators = {"hb": bayes, "moment": ybarra_lohr.fit, "ml": structural.fit, "reml": frequentist.fit}


def _noisy_only(statement: AreaSpec) -> bool:
    linking = statement.linking
    return (
        type(statement.observation) is Gaussian
        and len(linking.effects) == 1
        and linking.noisy is not None
        and linking.for_method(False).separate
        and statement.cells.link.name == "identity"
    )


def applicable(statement: AreaSpec, listed: Estimators) -> Estimators:
    """Return those of a class's methods that suit these parts."""
    observation = statement.observation
    if isinstance(observation, Proportion):
        natural = type(observation) is Proportion and observation.likelihood == LIKELIHOODS["binomial"]
        suits = {"ml": natural, "adm": natural and statement.plain}
        return {name: estimator for name, estimator in listed.items() if suits.get(name, True)}
    if type(observation) is not Gaussian or statement.plain:
        return listed
    return NOISY if _noisy_only(statement) else WITH_EFFECTS
