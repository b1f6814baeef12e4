"""Hierarchical Bayes (Molina et al., 2014), the empirical best predictor (Molina and Rao, 2010), a robust one."""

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
from bayessae.results.parts import Adjusting, Areas, Combination, Estimation, Sets, Shrinkage, correlated
from bayessae.targets import area_values
from bayessae.unit import estimators as unit_estimators
from bayessae.unit.classical.robust import methods
from bayessae.unit.general.corrections import corrected
from bayessae.unit.poverty.best import AnyEffects, AreaEffects, EmpiricalBest
from bayessae.unit.poverty.comparability import distribution_checks, distributions
from bayessae.unit.poverty.data import Poverty, Prepared
from bayessae.unit.poverty.parts import linear_spec, zero_spec
from bayessae.unit.poverty.poverty_posterior import PovertyPosterior
from bayessae.unit.poverty.robust import Robust, Smearing

_FEATURES = {
    Option.LINKS: FalseLinks.title,
    Option.SURVEYS: "covariates from other surveys",
    Option.WEIGHTS: "survey weights",
}
_MOST_CAPPED = 0.02  # of all welfare: about one standard error of a national mean
_SHAPES_DIFFER = (
    "The bootstrap gives every area the same spread of errors. Where areas differ in that, the intervals of {} are too "
    "narrow. Compare with fit('hb'), which lets the spreads differ."
)


def bayesian(
    data: Poverty,
    call: Call,
    *,
    prior: PriorLike = "default",
    engine: str | None = None,
    draws: int = 250,
    chains: int = 4,
    extra: Extra | None = None,
) -> Estimation:
    call.sampling(draws, chains)  # to refuse bad options before the census is read
    options = _bayesian_options(data, engine)
    prepared = data.prepared(call.progress, Option.FLEXIBLE in options)
    spec = linear_spec(prepared, options)
    linear = unit_estimators.bayesian(spec, call, prior=prior, engine=engine, draws=draws, chains=chains, extra=extra)
    zeros = None
    if prepared.apart:
        other_seed = replace(call, seed=call.seed + 1)
        zeros = unit_estimators.bayesian(zero_spec(prepared, options), other_seed, draws=draws, chains=chains)
        linear = _with_zeros(linear, zeros, prepared)
    posterior = PovertyPosterior(linear.posterior, None if zeros is None else zeros.posterior, prepared)
    bent = bool(options & SHAPES)
    if Option.MIXTURE in options:
        linear = replace(linear, warnings=[*linear.warnings, *_capped_outliers(data, posterior)])
    result = _by_indicator(prepared, _judged(linear, posterior), Drawn(posterior, "theta"), True, bent)
    return replace(result, posterior=posterior, adjusting=Adjusting(pooled=_pooling(data, posterior.pooled)))


def _bayesian_options(data: Poverty, engine: str | None) -> Options:
    """Errors are flexible unless the user says otherwise, which engine="exact" does too."""
    if data.flexible and engine != "exact":
        return data.options | {Option.FLEXIBLE}
    return data.options


def _capped_outliers(data: Poverty, posterior: PovertyPosterior) -> list[str]:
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


def _judged(linear: Estimation, posterior: PovertyPosterior) -> Estimation:
    """Judge a Markov chain on the indicators' draws, in place of those of the transformed welfare's means."""
    before, after = posterior.linear.convergence, posterior.convergence
    if before is None or after is None:
        return linear
    warnings = [text for text in linear.warnings if text not in before.problems()]
    engine = linear.details["Engine"].replace(str(before), str(after))
    return replace(linear, details={**linear.details, "Engine": engine}, warnings=[*warnings, *after.problems()])


def blueprint(data: Poverty, prior: PriorLike, extra: Extra | None) -> Blueprint:
    spec = linear_spec(data.prepared(flexible=data.flexible), _bayesian_options(data, None))
    return unit_estimators.blueprint(spec, prior, extra)


def _with_zeros(linear: Estimation, zeros: Estimation, prepared: Prepared) -> Estimation:
    words = f"{1 - prepared.kept.mean():.1%} of the sample, with a logistic model (zero:) of the same terms and effects"
    more = [
        ([f"zero:{name}" for name in names], Empirical(values.draws))
        for names, values in zeros.parameters
        if isinstance(values, Empirical)
    ]
    return replace(
        linear,
        parameters=[*linear.parameters, *more],
        details={"Zeros": words, **linear.details},
        warnings=[*linear.warnings, *zeros.warnings],
    )


def _pooling(data: Poverty, pooled: Callable[[Sets], Marginals]) -> Callable[[Sets], Marginals] | None:
    return None if data.areas.are_means.all() else pooled


def best(
    data: Poverty,
    call: Call,
    *,
    mse: str | None = "bootstrap",
    replicates: int | None = None,
    n_jobs: int | None = None,
) -> Estimation:
    plan = call.resampling(choose("mse", mse, ("bootstrap", None)), replicates, n_jobs, len(data.people))
    prepared = data.prepared(call.progress)
    spec = linear_spec(prepared, data.options)
    audited = data.links is not None and data.links.quality.audit is not None
    linear_mse = "analytic" if audited and mse else None  # which adds the audit's error to the coefficients'
    linear = unit_estimators.routed(data.options, call.method).estimator(spec, call, mse=linear_mse)
    if route(data.options, call.method).estimator == Estimator.EBLUP:
        fitted: EmpiricalBest = AreaEffects(prepared)
    else:
        fitted = AnyEffects(prepared, corrected(spec, restricted=True))
    features = [words for option, words in _FEATURES.items() if option in data.options]
    return replace(
        _bootstrapped(prepared, fitted, linear, call, mse, plan, False),
        title="empirical best predictor by REML" + (f" with {' and '.join(features)}" if features else ""),
    )


def robust(
    data: Poverty,
    call: Call,
    *,
    mse: str | None = "bootstrap",
    residuals: str = "area",
    clip: float = 3.0,
    huber: float = HUBER,
    replicates: int | None = None,
    n_jobs: int | None = None,
) -> Estimation:
    plan = call.resampling(choose("mse", mse, ("bootstrap", None)), replicates, n_jobs, len(data.people))
    own = choose("residuals", residuals, ("area", "pooled")) == "area"
    smearing = Smearing(positive_number("huber", huber), positive_number("clip", clip), own)
    prepared = data.prepared(call.progress, robust=True)
    linear = methods.fit(prepared.units, call, mse=None, bias_correction=clip if own else None, huber=huber)
    words = f"{'by area' if own else 'pooled'}, clipped at {smearing.clip:g} robust SDs"
    shapes = [repr(one.name) for one in data.indicators if one.function is not None and mse is not None]
    doubts = [_SHAPES_DIFFER.format(listing(shapes))] * bool(shapes)
    linear = replace(linear, details={**linear.details, "Residuals": words}, warnings=[*linear.warnings, *doubts])
    result = _bootstrapped(prepared, Robust(prepared, smearing), linear, call, mse, plan, True)
    return replace(result, title="robust predictor of the distribution function")


def _bootstrapped(
    prepared: Prepared,
    fitted: EmpiricalBest,
    linear: Estimation,
    call: Call,
    mse: str | None,
    plan: Resampling,
    bent: bool,
) -> Estimation:
    def estimated(sets: Sets | None) -> tuple[Marginals, Array]:
        estimate = fitted.estimate(sets).ravel()
        errors = np.array(list(plan.simulate(partial(fitted.bootstrap(), sets)))) if mse else np.nan * estimate[None]
        return Normal(estimate, np.sqrt((errors**2).mean(axis=0))), errors

    theta, errors = estimated(None)
    result = _by_indicator(prepared, linear, theta, mse is not None, bent)
    pooled = _pooling(prepared.data, lambda sets: estimated(sets)[0])
    return replace(
        result,
        details={**result.details, **call.describe(mse, plan)},
        log_likelihood=None if linear.log_likelihood is None else linear.log_likelihood + prepared.jacobians.sum(),
        adjusting=Adjusting(errors=partial(correlated, errors), pooled=pooled),
        combinations={
            name: _bootstrapped_change(one, theta.estimate, errors) for name, one in result.combinations.items()
        },
    )


def _changes(data: Poverty) -> dict[str, Combination]:
    if data.parts.time is None:
        return {}
    return {"changes": area_values.changes(data.areas.labels, len(data.indicators))}


def _bootstrapped_change(change: Combination, estimate: Array, errors: Array) -> Combination:
    """The errors of the periods come from the same populations, so their differences are those of the changes."""
    se = np.sqrt(((change.matrix @ errors.T) ** 2).mean(axis=1))
    return replace(change, values=partial(Normal, change.matrix @ estimate, se))


def _undefined(areas: Areas, values: Array) -> list[str]:
    lacking = areas.labels[~np.isfinite(values)]
    return [
        f"The indicator {name!r} is undefined in some simulated populations, so it has no estimate or no standard "
        f"error in {naming('area', lacking[lacking.get_level_values(-1) == name].droplevel(-1))}. Let it return a "
        f"number for any population, or use larger areas."
        for name in lacking.get_level_values(-1).unique()
    ]


def _by_indicator(prepared: Prepared, linear: Estimation, theta: Marginals, errors: bool, bent: bool) -> Estimation:
    """Turn the nested error fit of the transformed welfare into a result with one row per area and indicator."""
    repeat = partial(np.repeat, repeats=len(prepared.data.indicators))
    posterior, plug_in, transform = linear.shrinkage.posterior, linear.shrinkage.plug_in, prepared.transform

    compared = partial(distributions, prepared.data.records, prepared.moments)
    estimated = [] if transform.unknown is None else [transform.unknown]
    return replace(
        linear,
        theta=theta,
        shrinkage=Shrinkage(
            repeat(linear.shrinkage.estimate),
            None if posterior is None else lambda: taken(posterior(), repeat(np.arange(len(prepared.data.people)))),
            None if plug_in is None else lambda: repeat(plug_in()),
        ),
        parameters=[
            *linear.parameters,
            *(([k], Normal(np.array([getattr(transform, k)]), np.array([np.nan]))) for k in estimated),
        ],
        details={**prepared.details, **linear.details},
        warnings=[
            *prepared.warnings,
            *(() if bent else prepared.misfit()),
            *linear.warnings,
            *_undefined(prepared.data.areas, theta.estimate + theta.se if errors else theta.estimate),
        ],
        adjusting=Adjusting(),
        combinations=_changes(prepared.data),
        checking=replace(
            linear.checking,
            areas=prepared.units.records.areas,
            own_checks=lambda: linear.checking.own_checks() + distribution_checks(compared()),
        ),
        tables={**linear.tables, "census": prepared.census_table, "distributions": compared},
    )
