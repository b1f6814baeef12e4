"""Hierarchical Bayes for any statement, by the fastest engine that is right."""

from collections.abc import Iterator
from typing import Any

from bayessae.bayes.nuts import Run, run_nuts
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
from bayessae.engines.priors import Priors
from bayessae.observations.gaussian import Gaussian
from bayessae.observations.proportion import Truncated
from bayessae.results.parts import Checking, Estimation


def fit(
    statement: AreaSpec,
    call: Call,
    *,
    prior: PriorLike = "default",
    engine: str | None = None,
    draws: int = 1000,
    chains: int = 4,
    extra: graph.Extra | None = None,
) -> Estimation:
    (statement, priors), sampling = resolve(statement, prior), call.sampling(draws, chains)
    linking, observation, source = statement.linking, statement.observation, None
    own = "exact" if type(observation) is Gaussian else "approximate"
    quick = call.engine(engine, None if extra is not None or priors.coefficients.horseshoe else own) != "nuts"
    if quick and own == "exact" and statement.plain:
        return one_variance.fit(statement, priors, sampling)
    if quick:
        source = next(filter(None, (attempt.source(sampling) for attempt in _attempts(statement, priors))), None)
    used: Run | IndependentDraws = source or run_nuts(graph.blueprint(statement, priors, extra), sampling)
    posterior, checking = AreaPosterior(statement, used, sampling), dict[str, Any]()
    if observation.normal and not linking.separate:
        checking["left_out_scores"] = posterior.left_out_scores
        if linking.noisy is None and extra is None and not statement.shortage:
            checking["shrunk"] = posterior.shrunk
    warnings = list(statement.cells.warnings)
    if isinstance(used, Run):
        warnings += used.convergence.problems()
        if own == "exact" and extra is None and not priors.coefficients.horseshoe:
            exact = GaussianFit(Space.of(statement, priors))
            warnings += unvisited_mode_warnings(exact.space, exact.log_density, used.sample)
    handed = f"; the {own} engine could not vouch for its result" * (quick and source is None)
    return Estimation(
        title="hierarchical Bayes",
        theta=posterior.theta,
        parameters=posterior.parameters(),
        shrinkage=posterior.shrinkage(),
        checking=Checking(posterior.regression, **checking),
        details={**statement.details, "Priors": str(priors), "Engine": posterior.engine + handed},
        warnings=warnings,
        posterior=posterior,
        combinations=statement.combinations,
        tables=posterior.tables(),
    )


def _attempts(statement: AreaSpec, priors: Priors) -> Iterator[GaussianFit | EPFit]:
    """Integrating the coefficients out is fast. Sampling them leaves nothing to approximate in independent areas."""
    observation = statement.observation
    engine = EPFit if not observation.normal else GaussianFit if type(observation) is Gaussian else NoisyVariances
    if not isinstance(observation, Truncated):
        yield engine(Space.of(statement, priors))
    if engine is not GaussianFit and statement.linking.separate:
        yield engine(Space.of(statement, priors, pin_all=True))
