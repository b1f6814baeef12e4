"""A poverty map's estimators: hierarchical Bayes, the empirical best predictor, and a robust predictor.

Each fits the model of transformed welfare as `NestedError` would, and puts the indicators in place of the areas' means.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from bayessae.bayes.blueprint import Blueprint
from bayessae.bayes.posterior import Drawn
from bayessae.bayes.priors import PriorLike
from bayessae.components.false_links import FalseLinks
from bayessae.engines.call import Call
from bayessae.engines.routes import SHAPES, Estimator, Option, Options, route
from bayessae.engines.unit.graph.model import Extra
from bayessae.errors import choose, listing, naming, positive_number
from bayessae.numerics.arrays import Array
from bayessae.numerics.huber import HUBER
from bayessae.numerics.marginals import Empirical, Marginals, Normal, taken
from bayessae.numerics.resampling import Resampling
from bayessae.results.parts import Adjusting, Areas, AreaSets, Combination, Estimation, Shrinkage, error_root_of
from bayessae.targets import area_values
from bayessae.unit import estimators as unit_estimators
from bayessae.unit.classical.robust import methods
from bayessae.unit.general.corrections import working_model
from bayessae.unit.poverty.best import GeneralBestPredictor, IndicatorPredictor, OneWayBestPredictor
from bayessae.unit.poverty.comparability import distribution_checks, distributions
from bayessae.unit.poverty.data import PovertyData
from bayessae.unit.poverty.misfit import misfit_warnings
from bayessae.unit.poverty.poverty_posterior import PovertyPosterior
from bayessae.unit.poverty.prepared import Prepared
from bayessae.unit.poverty.robust import RobustPredictor, Smearing
from bayessae.unit.poverty.specs import linear_spec, zero_spec

_OPTION_TITLES = {
    Option.LINKS: FalseLinks.title,
    Option.SURVEYS: "covariates from other surveys",
    Option.WEIGHTS: "survey weights",
}
_MOST_CAPPED = 0.02  # of all welfare: about one standard error of a national mean
_SPREADS_MAY_DIFFER = (
    "The bootstrap gives every area the same spread of errors. Where areas differ in that, the intervals of {} are too "
    "narrow. Compare with fit('hb'), which lets the spreads differ."
)


def bayesian(
    data: PovertyData,
    call: Call,
    *,
    prior: PriorLike = "default",
    engine: str | None = None,
    draws: int = 250,
    chains: int = 4,
    extra: Extra | None = None,
) -> Estimation:
    """Fit by hierarchical Bayes. `PovertyPosterior` describes the draws."""
    call.sampling(draws, chains)  # to refuse bad options before the census is read
    options = _bayesian_options(data, engine)
    prepared = data.prepared(call.progress, flexible=Option.FLEXIBLE in options)
    spec = linear_spec(prepared, options)
    linear = unit_estimators.bayesian(spec, call, prior=prior, engine=engine, draws=draws, chains=chains, extra=extra)
    zeros = None
    if prepared.zeros_apart:
        other_seed = replace(call, seed=call.seed + 1)  # so that the two models' draws are independent
        zeros = unit_estimators.bayesian(zero_spec(prepared, options), other_seed, draws=draws, chains=chains)
        linear = _with_zeros(linear, zeros, prepared)

    posterior = PovertyPosterior(linear.posterior, None if zeros is None else zeros.posterior, prepared)
    if Option.MIXTURE in options:
        linear = replace(linear, warnings=[*linear.warnings, *_cap_warnings(data, posterior)])
    linear = _with_indicators_convergence(linear, posterior)
    theta = Drawn(posterior, "theta")
    result = _by_indicator(prepared, linear, theta, has_se=True, normal_errors=not options & SHAPES)
    return replace(result, posterior=posterior, adjusting=Adjusting(pooled=_pooling(data, posterior.pooled)))


def blueprint(data: PovertyData, prior: PriorLike, extra: Extra | None) -> Blueprint:
    """Return the PyMC model of the transformed welfare."""
    spec = linear_spec(data.prepared(flexible=data.flexible), _bayesian_options(data, None))
    return unit_estimators.blueprint(spec, prior, extra)


def _bayesian_options(data: PovertyData, engine: str | None) -> Options:
    """Add flexible errors unless the user asks for others, as engine="exact" does too."""
    if data.flexible and engine != "exact":
        return data.options | {Option.FLEXIBLE}
    return data.options


def _with_zeros(linear: Estimation, zeros: Estimation, prepared: Prepared) -> Estimation:
    """Add the parameters and the warnings of the model of the zeros."""
    share = 1 - prepared.kept.mean()
    description = f"{share:.1%} of the sample, with a logistic model (zero:) of the same terms and effects"
    zero_parameters = [
        ([f"zero:{name}" for name in names], Empirical(values.draws))
        for names, values in zeros.parameters
        if isinstance(values, Empirical)
    ]
    return replace(
        linear,
        parameters=[*linear.parameters, *zero_parameters],
        details={"Zeros": description, **linear.details},
        warnings=[*linear.warnings, *zeros.warnings],
    )


def _cap_warnings(data: PovertyData, posterior: PovertyPosterior) -> list[str]:
    """Warn if the cap on predicted welfare cuts off much of what the outliers' distribution holds."""
    if not any(indicator.kind in ("mean", "gini") for indicator in data.indicators):
        return []
    share = posterior.capped_share()
    if not share > _MOST_CAPPED:
        return []
    return [
        f"The outliers' distribution puts {share:.0%} of all welfare far above the sample's highest, where predictions "
        "are capped. So means and Gini coefficients may be too low, and their intervals too narrow. Rely on poverty "
        "rates and quantiles, which are not affected."
    ]


def _with_indicators_convergence(linear: Estimation, posterior: PovertyPosterior) -> Estimation:
    """Judge a Markov chain on the indicators' draws, in place of those of the transformed welfare's means."""
    of_means = posterior.linear.convergence
    of_indicators = posterior.convergence
    if of_means is None or of_indicators is None:
        return linear
    other_warnings = [text for text in linear.warnings if text not in of_means.problems()]
    engine = linear.details["Engine"].replace(str(of_means), str(of_indicators))
    return replace(
        linear, details={**linear.details, "Engine": engine}, warnings=[*other_warnings, *of_indicators.problems()]
    )


def best(
    data: PovertyData,
    call: Call,
    *,
    mse: str | None = "bootstrap",
    replicates: int | None = None,
    n_jobs: int | None = None,
) -> Estimation:
    """Fit the empirical best predictor by REML. The module `best` has its equations."""
    plan = call.resampling(choose("mse", mse, ("bootstrap", None)), replicates, n_jobs, len(data.people))
    prepared = data.prepared(call.progress)
    spec = linear_spec(prepared, data.options)
    audited = data.links is not None and data.links.quality.audit is not None
    linear_mse = "analytic" if audited and mse else None  # which adds the audit's error to the coefficients'
    linear = unit_estimators.routed(data.options, call.method).estimator(spec, call, mse=linear_mse)
    if route(data.options, call.method).estimator == Estimator.EBLUP:
        predictor: IndicatorPredictor = OneWayBestPredictor(prepared)
    else:
        predictor = GeneralBestPredictor(prepared, working_model(spec, restricted=True))

    title = "empirical best predictor by REML"
    features = [words for option, words in _OPTION_TITLES.items() if option in data.options]
    if features:
        title += f" with {' and '.join(features)}"
    return replace(_bootstrapped(prepared, predictor, linear, call, mse, plan, normal_errors=True), title=title)


def robust(
    data: PovertyData,
    call: Call,
    *,
    mse: str | None = "bootstrap",
    residuals: str = "area",
    clip: float = 3.0,
    huber: float = HUBER,
    replicates: int | None = None,
    n_jobs: int | None = None,
) -> Estimation:
    """Fit the robust predictor of the distribution function. The module `robust` has its equation."""
    plan = call.resampling(choose("mse", mse, ("bootstrap", None)), replicates, n_jobs, len(data.people))
    by_area = choose("residuals", residuals, ("area", "pooled")) == "area"
    smearing = Smearing(huber=positive_number("huber", huber), clip=positive_number("clip", clip), by_area=by_area)
    prepared = data.prepared(call.progress, robust=True)
    linear = methods.fit(prepared.units, call, mse=None, bias_correction=clip if by_area else None, huber=huber)

    description = f"{'by area' if by_area else 'pooled'}, clipped at {smearing.clip:g} robust SDs"
    messages = list(linear.warnings)
    not_means = [repr(indicator.name) for indicator in data.indicators if indicator.function is not None]
    if not_means and mse is not None:
        messages.append(_SPREADS_MAY_DIFFER.format(listing(not_means)))
    linear = replace(linear, details={**linear.details, "Residuals": description}, warnings=messages)

    result = _bootstrapped(prepared, RobustPredictor(prepared, smearing), linear, call, mse, plan, normal_errors=False)
    return replace(result, title="robust predictor of the distribution function")


def _bootstrapped(
    prepared: Prepared,
    predictor: IndicatorPredictor,
    linear: Estimation,
    call: Call,
    mse: str | None,
    plan: Resampling,
    *,
    normal_errors: bool,
) -> Estimation:
    """Return a predictor's estimates. The MSE of each is the mean of its squared errors over the replicates."""

    def estimate_with_errors(sets: AreaSets | None) -> tuple[Marginals, Array]:
        """Return the estimates, and their errors, shaped (replicates, areas × indicators)."""
        estimate = predictor.estimate(sets).ravel()
        if mse:
            errors = np.array(list(plan.simulate(partial(predictor.bootstrap(), sets))))
        else:
            errors = np.full((1, len(estimate)), np.nan)
        return Normal(estimate, np.sqrt((errors**2).mean(axis=0))), errors

    def pooled(sets: AreaSets) -> Marginals:
        estimates, _ = estimate_with_errors(sets)
        return estimates

    theta, errors = estimate_with_errors(None)
    result = _by_indicator(prepared, linear, theta, has_se=mse is not None, normal_errors=normal_errors)
    log_likelihood = None  # of welfare itself, so that transforms can be compared
    if linear.log_likelihood is not None:
        log_likelihood = linear.log_likelihood + prepared.log_jacobians.sum()
    return replace(
        result,
        details={**result.details, **call.describe(mse, plan)},
        log_likelihood=log_likelihood,
        adjusting=Adjusting(error_root=partial(error_root_of, errors), pooled=_pooling(prepared.data, pooled)),
        combinations={
            name: _bootstrapped_change(change, theta.estimate, errors) for name, change in result.combinations.items()
        },
    )


def _bootstrapped_change(change: Combination, estimate: Array, errors: Array) -> Combination:
    """Give the changes their MSE. The periods' errors come from the same populations, so they can be subtracted."""
    se = np.sqrt(((change.matrix @ errors.T) ** 2).mean(axis=1))
    return replace(change, values=partial(Normal, change.matrix @ estimate, se))


def _pooling(data: PovertyData, pooled: Callable[[AreaSets], Marginals]) -> Callable[[AreaSets], Marginals] | None:
    """Offer the predictions for sets of areas, unless every indicator is a mean, which can simply be averaged."""
    return None if data.areas.are_means.all() else pooled


def _by_indicator(
    prepared: Prepared, linear: Estimation, theta: Marginals, *, has_se: bool, normal_errors: bool
) -> Estimation:
    """Turn the fit of the transformed welfare into a result with one row per area and indicator, which are ``theta``.

    Only under ``normal_errors`` must the transform alone suit the data.
    """
    data = prepared.data
    transform = prepared.transform
    parameters = list(linear.parameters)
    if transform.unknown is not None:
        value = transform.power if transform.unknown == "power" else transform.shift
        parameters.append(([transform.unknown], Normal(np.array([value]), np.array([np.nan]))))

    messages = list(prepared.warnings)
    if normal_errors:
        messages += misfit_warnings(prepared)
    messages += linear.warnings
    defined = np.isfinite(theta.estimate)
    if has_se:
        defined &= np.isfinite(theta.se)
    messages += _undefined_warnings(data.areas, defined)

    combinations = {}
    if data.features.time is not None:
        combinations["changes"] = area_values.changes(data.areas.labels, len(data.indicators))

    distributions_table = partial(distributions, data.records, prepared.moments)
    return replace(
        linear,
        theta=theta,
        shrinkage=_repeated(linear.shrinkage, len(data.people), len(data.indicators)),
        parameters=parameters,
        details={**prepared.details, **linear.details},
        warnings=messages,
        adjusting=Adjusting(),
        combinations=combinations,
        checking=replace(
            linear.checking,
            areas=prepared.units.records.areas,
            own_checks=lambda: linear.checking.own_checks() + distribution_checks(distributions_table()),
        ),
        tables={**linear.tables, "census": prepared.census_table, "distributions": distributions_table},
    )


def _repeated(shrinkage: Shrinkage, areas: int, indicators: int) -> Shrinkage:
    """Give each of an area's indicators the shrinkage of its mean transformed welfare."""
    area = np.repeat(np.arange(areas), indicators)
    posterior = shrinkage.posterior
    plug_in = shrinkage.plug_in
    return Shrinkage(
        estimate=shrinkage.estimate[area],
        posterior=None if posterior is None else lambda: taken(posterior(), area),
        plug_in=None if plug_in is None else lambda: plug_in()[area],
    )


def _undefined_warnings(areas: Areas, defined: Array) -> list[str]:
    """Warn of each indicator that has rows which are not ``defined``."""
    lacking = areas.labels[~defined]
    indicator = lacking.get_level_values(-1)
    return [
        f"The indicator {name!r} is undefined in some simulated populations, so it has no estimate or no standard "
        f"error in {naming('area', lacking[indicator == name].droplevel(-1))}. Let it return a number for any "
        f"population, or use larger areas."
        for name in indicator.unique()
    ]
