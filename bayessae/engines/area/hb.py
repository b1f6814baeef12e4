"""Hierarchical Bayes for any area-level model, by the fastest engine that is right."""

from collections.abc import Iterator

from bayessae.bayes.nuts import Run, Sampling, run_nuts
from bayessae.bayes.posterior import IndependentDraws
from bayessae.bayes.priors import PriorLike
from bayessae.engines.area import graph, one_variance
from bayessae.engines.area.approximate import EPFit
from bayessae.engines.area.area_posterior import AreaPosterior
from bayessae.engines.area.area_spec import AreaSpec
from bayessae.engines.area.exact import GaussianFit
from bayessae.engines.area.noisy_variances import NoisyVariances
from bayessae.engines.area.points import Space
from bayessae.engines.area.priors import resolve
from bayessae.engines.area.several_modes import unvisited_mode_warnings
from bayessae.engines.call import Call
from bayessae.engines.exploration import EngineFailure
from bayessae.engines.priors import Priors
from bayessae.observations.gaussian import Gaussian
from bayessae.observations.proportion import TruncatedProportion
from bayessae.results.parts import Checking, Estimation


def fit(
    spec: AreaSpec,
    call: Call,
    *,
    prior: PriorLike = "default",
    engine: str | None = None,
    draws: int = 1000,
    chains: int = 4,
    extra: graph.Extra | None = None,
) -> Estimation:
    """Fit by the exact engine if the sampling variances are known, and otherwise by the approximate one.

    NUTS runs instead if it is asked for, if that engine gives up, or if there is a horseshoe prior or an ``extra``
    term.
    """
    spec, priors = resolve(spec, prior)
    sampling = call.sampling(draws, chains)
    fast_engine = None
    if extra is None and not priors.coefficients.horseshoe:
        fast_engine = "exact" if type(spec.observation) is Gaussian else "approximate"
    chosen = call.engine(engine, fast_engine)
    if chosen == "exact" and spec.plain:
        return one_variance.fit(spec, priors, sampling)

    attempt = None if chosen == "nuts" else _without_chains(spec, priors, sampling)
    source: Run | IndependentDraws
    if isinstance(attempt, IndependentDraws):
        source = attempt
    else:
        source = run_nuts(graph.blueprint(spec, priors, extra), sampling)
    posterior = AreaPosterior(spec, source, sampling)

    warnings = list(spec.cells.warnings)
    if isinstance(source, Run):
        warnings += source.convergence.problems()
        if fast_engine == "exact":
            exact = GaussianFit(Space.of(spec, priors))
            warnings += unvisited_mode_warnings(exact.space, exact.log_density, source.sample)
    engine_line = posterior.engine
    if isinstance(attempt, EngineFailure):
        engine_line += f"; the {chosen} engine gave up, since {attempt.reason}"
    return Estimation(
        title="hierarchical Bayes",
        theta=posterior.theta,
        parameters=posterior.parameters(),
        shrinkage=posterior.shrinkage(),
        checking=_checking(spec, posterior, has_extra=extra is not None),
        details={**spec.details, "Priors": str(priors), "Engine": engine_line},
        warnings=warnings,
        posterior=posterior,
        combinations=spec.combinations,
        tables=posterior.tables(),
    )


def _without_chains(spec: AreaSpec, priors: Priors, sampling: Sampling) -> IndependentDraws | EngineFailure:
    """Return the draws of the first engine that passes its own tests, or else why the last one gave up."""
    for engine in _engines(spec, priors):
        result = engine.source(sampling)
        if isinstance(result, IndependentDraws):
            break
    return result


def _engines(spec: AreaSpec, priors: Priors) -> Iterator[GaussianFit | EPFit]:
    """Yield the engines to try. The first integrates the coefficients out, which is fast.

    The second samples them too, which leaves nothing to approximate if the areas are independent. Only that one suits
    a truncated linking model, which is not normal in the coefficients.
    """
    observation = spec.observation
    if type(observation) is Gaussian:
        yield GaussianFit(Space.of(spec, priors))
        return
    engine = NoisyVariances if observation.normal else EPFit
    if not isinstance(observation, TruncatedProportion):
        yield engine(Space.of(spec, priors))
    if spec.linking.separate:
        yield engine(Space.of(spec, priors, pin_all=True))


def _checking(spec: AreaSpec, posterior: AreaPosterior, has_extra: bool) -> Checking:
    """Return what the checks need. Normal data that depend on each other have scores and simulations of their own."""
    if not spec.observation.normal or spec.linking.separate:
        return Checking(posterior.regression)
    has_plain_gls = spec.linking.noisy is None and not has_extra and not spec.shortage
    return Checking(
        posterior.regression,
        left_out_scores=posterior.left_out_scores,
        shrunk=posterior.shrunk if has_plain_gls else None,
    )
