"""Hierarchical Bayes for any statement, by the fastest engine that is right."""

from functools import partial
from typing import Any

import numpy as np

from bayessae.bayes.nuts import Run, run_nuts
from bayessae.bayes.posterior import Independent
from bayessae.bayes.priors import PriorLike
from bayessae.engines import exact, graph, one_variance
from bayessae.engines.call import Call
from bayessae.engines.likelihood import shrunk
from bayessae.engines.posterior import AreaPosterior
from bayessae.engines.priors import resolve
from bayessae.engines.statement import Statement
from bayessae.errors import choose
from bayessae.numerics.marginals import Empirical
from bayessae.observations.gaussian import Gaussian
from bayessae.results.parts import Checking, Estimation, Shrinkage


def fit(
    statement: Statement,
    call: Call,
    *,
    prior: PriorLike = "default",
    engine: str | None = None,
    draws: int = 1000,
    chains: int = 4,
    extra: graph.Extra | None = None,
) -> Estimation:
    (statement, priors), source = resolve(statement, prior), None
    linking, observation, sampling = statement.linking, statement.observation, call.sampling(draws, chains)
    normal = type(observation) is Gaussian and linking.noisy is None and not (extra or priors.coefficients.horseshoe)
    if choose("engine", "exact" if engine is None else engine, ("exact", "nuts")) == "exact" and normal:
        if statement.plain:
            return one_variance.fit(statement, priors, sampling)
        source = exact.integrate(statement, priors, sampling)
    elif engine is not None:
        call.nuts_only(engine, draws, chains)
    used: Run | Independent = source or run_nuts(graph.blueprint(statement, priors, extra), sampling)
    posterior, checking = AreaPosterior(statement, used, sampling), dict[str, Any]()
    if observation.normal and not linking.separate:
        checking["left_out_scores"] = posterior.left_out_scores
        if linking.noisy is None and extra is None and not statement.shortage:
            checking["shrunk"] = partial(shrunk, statement, np.median(posterior.sample["scaled_parameters"], axis=0))
    shrinkage = posterior.areas["shrinkage"]
    return Estimation(
        title="hierarchical Bayes",
        theta=posterior.theta,
        parameters=posterior.parameters(),
        shrinkage=Shrinkage(shrinkage.mean(axis=0), partial(Empirical, shrinkage)),
        checking=Checking(posterior.regression, **checking),
        details={**statement.details, "Priors": str(priors), "Engine": posterior.engine},
        warnings=[*statement.cells.doubts, *(used.convergence.problems() if isinstance(used, Run) else ())],
        posterior=posterior,
        combinations=statement.combinations,
        tables=posterior.tables(),
    )
