"""Hierarchical Bayes (Molina, Nandram and Rao, 2014) and the empirical best predictor (Molina and Rao, 2010)."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from bayessae.bayes.axes import Axes
from bayessae.bayes.nuts import Sample
from bayessae.bayes.posterior import Drawn, Posterior, Predictive
from bayessae.bayes.priors import PriorLike
from bayessae.engines.call import Call
from bayessae.errors import choose, naming
from bayessae.numerics.arrays import Array, blocks
from bayessae.numerics.links import capped
from bayessae.numerics.marginals import Custom, Marginals, Normal
from bayessae.results.parts import Adjusting, Areas, Estimation, Shrinkage
from bayessae.unit.conditional import NormalPosterior
from bayessae.unit.nested_error import eblup, hb
from bayessae.unit.nested_error.blup import Blup
from bayessae.unit.poverty.data import Poverty, Prepared
from bayessae.unit.poverty.households import Households
from bayessae.unit.units import Units


def bayesian(
    data: Poverty, call: Call, *, prior: PriorLike = "default", engine: str = "exact", draws: int = 250, chains: int = 4
) -> Estimation:
    call.sampling(draws, chains)  # to refuse bad options before the census is read
    prepared = data.prepared(call.progress)
    linear = hb.fit(prepared.units, call, prior=prior, engine=engine, draws=draws, chains=chains)
    assert isinstance(linear.posterior, NormalPosterior)
    posterior = PovertyPosterior(linear.posterior, prepared)
    return replace(_by_indicator(prepared, linear, Drawn(posterior, "theta"), True), posterior=posterior)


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
    blup, linear = Blup(prepared.units, restricted=True), eblup.fit(prepared.units, call, mse=None)
    estimate = _predict(prepared.households(exact=True), blup, data.records.y, 40_000).ravel()
    error = np.full(len(estimate), np.nan)
    if mse:
        replicate = partial(
            _squared_errors, prepared.households(exact=False), prepared.units, blup.coefficients, blup.variances
        )
        error = sum(plan.simulate(replicate), np.zeros(len(estimate))) / plan.replicates
    result = _by_indicator(prepared, linear, Normal(estimate, np.sqrt(error)), mse is not None)
    return replace(
        result,
        title="empirical best predictor by REML" + " with survey weights" * (data.records.weights is not None),
        details={**result.details, **call.describe(mse, plan)},
        log_likelihood=None if linear.log_likelihood is None else linear.log_likelihood + prepared.jacobians.sum(),
    )


def _undefined(areas: Areas, values: Array) -> list[str]:
    lacking = areas.labels[~np.isfinite(values)]
    return [
        f"The indicator {name!r} is undefined in some simulated populations, so it has no estimate or no standard "
        f"error in {naming('area', lacking[lacking.get_level_values(1) == name].get_level_values(0))}. Let it return a "
        f"number for any population, or use larger areas."
        for name in lacking.get_level_values(1).unique()
    ]


def _predict(households: Households, blup: Blup, welfare: Array, effort: int) -> Array:
    return households.expected(
        welfare, blup.coefficients, blup.effects, blup.variances[0] * blup.shrinkage, blup.variances[1], effort
    )


def _squared_errors(
    households: Households, units: Units, coefficients: Array, variances: Array, rng: np.random.Generator
) -> Array:
    """Draw a population and its sample from the fit, and predict the one from the other."""
    effects = rng.normal(0, np.sqrt(variances[0]), units.areas)
    y = rng.normal(units.x @ coefficients + effects[units.codes], np.sqrt(variances[1])) + units.selection_errors(
        variances[1], rng
    )
    welfare = households.transform.inverse(units.centre + units.unit * y)
    truth = households.drawn(welfare, coefficients[None], effects[None], variances[1:], rng)[0]
    return (_predict(households, Blup(units, True, y), welfare, 1000) - truth).ravel() ** 2


def _by_indicator(prepared: Prepared, linear: Estimation, theta: Marginals, errors: bool) -> Estimation:
    """Turn the nested error fit of the transformed welfare into a result with one row per area and indicator."""
    repeat = partial(np.repeat, repeats=len(prepared.data.indicators))
    posterior, plug_in, transform = linear.shrinkage.posterior, linear.shrinkage.plug_in, prepared.transform

    def shrinkage() -> Marginals:
        assert posterior is not None
        own = posterior()

        def bounds(level: float) -> tuple[Array, Array]:
            lower, upper = own.interval(level)
            return repeat(lower), repeat(upper)

        return Custom(repeat(own.estimate), repeat(own.se), bounds)

    estimated = [] if transform.unknown is None else [transform.unknown]
    return replace(
        linear,
        theta=theta,
        shrinkage=Shrinkage(
            repeat(linear.shrinkage.estimate),
            None if posterior is None else shrinkage,
            None if plug_in is None else lambda: repeat(plug_in()),
        ),
        parameters=[
            *linear.parameters,
            *(([k], Normal(np.array([getattr(transform, k)]), np.array([np.nan]))) for k in estimated),
        ],
        details={**prepared.details, **linear.details},
        warnings=[
            *prepared.doubts,
            *linear.warnings,
            *_undefined(prepared.data.areas, theta.estimate + theta.se if errors else theta.estimate),
        ],
        adjusting=Adjusting(),
        checking=replace(
            linear.checking,
            areas=prepared.units.records.areas,
            own_checks=lambda: linear.checking.own_checks() + prepared.distribution_checks(),
        ),
        tables={**linear.tables, "census": prepared.census_table, "distributions": prepared.distributions},
    )


class PovertyPosterior(Posterior):
    """The indicators' draws. Its predictions are of the areas' mean transformed welfare."""

    def __init__(self, linear: NormalPosterior, prepared: Prepared) -> None:
        super().__init__(linear.source, linear.sampling, linear.coords)
        self.linear, self.prepared, self.dims = linear, prepared, linear.dims

    def recover(self, sample: Sample, rng: np.random.Generator) -> Sample:
        from tqdm.auto import tqdm

        linear, data, households = self.linear, self.prepared.data, self.prepared.households(exact=False)
        count, turn = len(sample["area_variance"]), linear.data.turn
        theta, shrinkage = np.empty((2, count, len(data.people), len(data.indicators)))
        mean, variance = linear.effects(sample, slice(None))
        effects, unit_variance = capped(rng.normal(mean, np.sqrt(variance))), linear.unit_variance(sample)[:, 0]
        parts = list(blocks(count, max(len(households.groups.keys), 2000)))
        for rows in tqdm(parts, "Drawing", leave=False, disable=not self.sampling.progress):
            part = {name: value[rows] for name, value in sample.items()}
            coefficients = part["scaled_coefficients"] if turn is None else part["scaled_coefficients"] @ turn.T
            theta[rows] = households.drawn(data.records.y, coefficients, effects[rows], unit_variance[rows], rng)
            shrinkage[rows] = (linear.data.rest * linear.levels(part, slice(None)).shrinkage)[..., None]
        return {"theta": theta.reshape(count, -1), "shrinkage": shrinkage.reshape(count, -1)}

    def predict(self, sample: Sample, rng: np.random.Generator) -> Predictive:
        result, units = self.linear.predict(sample, rng), self.linear.data
        return replace(
            result, log_likelihood=lambda: result.log_likelihood() + units.sums(self.prepared.jacobians)[units.sampled]
        )

    def observed(self, labels: Any, direct: Array, sampled: Array, order: Array) -> tuple[Axes, Array, Axes]:
        areas = self.linear.data.records.areas
        return super().observed(areas.labels, areas.direct, areas.sampled, areas.order)
