"""Warm the chains up, and run them until every parameter shown has enough effective draws.

With few records, a sweep of sixteen chains takes little longer than one of four. So each chain that is reported may be
several independent runs, end to end. Runs that disagreed would show in its autocorrelation, and so in its effective
draws.
"""

from math import ceil
from typing import NamedTuple

import numpy as np

from bayessae.bayes.nuts import LEAST_EFFECTIVE_DRAWS, Convergence, Run, Sample, Sampling, diagnose_gibbs
from bayessae.components.base import sweep_overhead
from bayessae.engines.priors import Priors
from bayessae.engines.unit.draws import Draws
from bayessae.engines.unit.gibbs.chains import Chains
from bayessae.engines.unit.hierarchy import Hierarchy
from bayessae.numerics.arrays import Array
from bayessae.numerics.backends import ARRAYS

_GIBBS_STREAM = 0

# The rest are judgements. The run's own diagnostics say whether they were enough.
_AIMS = (0, 3, 10, 25)  # the sweeps in which the proposals are centred anew
_WARM_UP = (70, 120)  # sweeps after which they are fitted to the points visited: the first alone if sweeps are dear
_CHEAP_RECORDS = 4000  # in all the runs together: they take about as long as a plain sweep's overhead
_MOST_RUNS = 4  # in one reported chain
_MANY_RECORDS = 2500  # Past so many, a sweep is dear.
_DRAWS_PER_CHEAP_SWEEP = 2  # in the first stage of a run
_DRAWS_PER_DEAR_SWEEP = 4
_LEAST_SWEEPS = 150
_LEAST_SWEEPS_OF_SHORT_RUN = 50  # where too few draws are asked for to converge in any case
_MARGIN = 1.15  # on the effective draws of what makes the estimates, since those are judged only after the run
_GROWTH = (1.2, 2)  # the least and the greatest factor by which a run is lengthened
_SPARE = 1.2  # on that factor, since thinned draws gain less than in proportion
_MOST_SWEEPS_PER_DRAW = 16
_MOST_WORK = 6e7  # records times sweeps: about a minute and a half
_WATCHED_AREAS = 20
_BATCHES = 10  # of each chain, whose means show which areas mix most slowly


class _Plan(NamedTuple):
    """How long to run.

    Attributes:
        runs: The independent runs that make up one reported chain.
        draws: The draws kept of each run.
        warm_up: The numbers of sweeps after which the proposals adapt. The last ends the warm-up.
        first_sweeps: The sweeps before convergence is first judged.
        most_sweeps: The sweeps after which the run stops, converged or not.
        can_converge: Whether enough chains and draws were asked for to meet the standard.
    """

    runs: int
    draws: int
    warm_up: tuple[int, ...]
    first_sweeps: int
    most_sweeps: float
    can_converge: bool


def _plan(hierarchy: Hierarchy, sampling: Sampling) -> _Plan:
    """Plan the run from the cost of a sweep."""
    records = len(hierarchy.x)
    overhead = sweep_overhead(hierarchy.components)
    runs = int(np.clip(overhead * _CHEAP_RECORDS // (sampling.chains * records), 1, _MOST_RUNS))
    dear = overhead > 1 or records > _MANY_RECORDS
    can_converge = sampling.chains > 1 and sampling.chains * sampling.draws >= 2 * LEAST_EFFECTIVE_DRAWS
    draws_per_sweep = _DRAWS_PER_DEAR_SWEEP if dear else _DRAWS_PER_CHEAP_SWEEP
    least_sweeps = _LEAST_SWEEPS if can_converge else _LEAST_SWEEPS_OF_SHORT_RUN
    affordable = min(_MOST_SWEEPS_PER_DRAW * sampling.draws, _MOST_WORK / records)
    return _Plan(
        runs=runs,
        draws=ceil(sampling.draws / runs),
        warm_up=_WARM_UP[:1] if dear or not can_converge else _WARM_UP,
        first_sweeps=max(sampling.draws // draws_per_sweep, least_sweeps),
        most_sweeps=max(affordable, _LEAST_SWEEPS),
        can_converge=can_converge,
    )


def run(hierarchy: Hierarchy, priors: Priors, sampling: Sampling) -> Run:
    """Sample the posterior of a model with components.

    At first a sweep gives several draws. If those are too alike, the chains go on, and the draws are thinned so that
    they stay evenly spread over all the sweeps.
    """
    plan = _plan(hierarchy, sampling)
    rng = np.random.default_rng([sampling.seed, _GIBBS_STREAM])
    with np.errstate(all="ignore"):
        chains = Chains(hierarchy, priors, sampling.chains * plan.runs, rng)
        _warm_up(chains, plan.warm_up)
        sweeps = plan.first_sweeps
        kept = _collect(chains, sweeps, plan.draws, sampling.progress)
        while True:
            sample = _as_reported(hierarchy, kept, sampling)
            convergence, shortfall = _judged(hierarchy, sample, sampling)
            converged = shortfall <= 1 and convergence.r_hat <= convergence.most_r_hat
            if converged or not plan.can_converge or sweeps >= plan.most_sweeps:
                return Run(sample=sample, statistics={}, convergence=convergence, dims={}, coords={}, sampler="Gibbs")

            growth = np.clip(_SPARE * shortfall, *_GROWTH)
            total_sweeps = int(np.ceil(min(growth * sweeps, plan.most_sweeps)))
            earlier_draws = round(plan.draws * sweeps / total_sweeps)
            chains.adapt()
            later = _collect(chains, total_sweeps - sweeps, plan.draws - earlier_draws, sampling.progress)
            kept = _joined(kept, earlier_draws, later)
            del later
            sweeps = total_sweeps


def _warm_up(chains: Chains, adapt_after: tuple[int, ...]) -> None:
    for sweep in range(adapt_after[-1]):
        chains.sweep(aim=sweep in _AIMS)
        if sweep + 1 in adapt_after:
            chains.adapt()


def _collect(chains: Chains, sweeps: int, draws: int, progress: bool) -> Sample:
    """Spread so many ``draws`` of each run evenly over so many ``sweeps``. They are shaped (runs, draws, ...)."""
    from tqdm.auto import trange

    kept: Sample = {}
    for sweep in trange(sweeps, desc="Sampling", leave=False, disable=not progress):
        first = sweep * draws // sweeps
        last = (sweep + 1) * draws // sweeps  # If it is the first, nothing of this sweep is kept.
        state = chains.sweep(max(last - first, 1))
        for name, value in state.items():
            if name not in kept:
                kept[name] = np.empty((len(value), draws, *value.shape[2:]))
            kept[name][:, first:last] = value
    return kept


def _joined(earlier: Sample, count: int, later: Sample) -> Sample:
    """Thin each run's ``earlier`` draws evenly to this ``count``, and put the ``later`` ones after them."""
    positions = np.arange(count) * earlier["scaled_dense_0"].shape[1] // count
    return {name: np.concatenate([value[:, positions], later[name]], axis=1) for name, value in earlier.items()}


def _as_reported(hierarchy: Hierarchy, kept: Sample, sampling: Sampling) -> Sample:
    """Join the runs into chains as NUTS keeps them, (chains × draws, ...), and add the user's unscaled parameters."""
    sample = {}
    for name, value in kept.items():
        runs, draws, *shape = value.shape
        by_chain = value.reshape(sampling.chains, runs // sampling.chains * draws, *shape)
        sample[name] = by_chain[:, : sampling.draws].reshape(sampling.chains * sampling.draws, *shape)
    sample |= hierarchy.sample(
        values=[sample["scaled_parameters_0"]],
        dense=[sample["scaled_dense_0"]],
        random_effects=[sample["scaled_units_0"]],
    )
    values = Draws.read(hierarchy, sample).values
    for component in hierarchy.components:
        sample = component.reported(sample, hierarchy.data, values, ARRAYS)
    return sample


def _judged(hierarchy: Hierarchy, sample: Sample, sampling: Sampling) -> tuple[Convergence, float]:
    """Diagnose the parameters that are shown, and the effects of the areas that mix most slowly.

    Return also the effective draws that are required, over those attained.
    """

    def by_chain(values: Array) -> Array:
        return values.reshape(sampling.chains, sampling.draws, -1)

    names = ["coefficients", *hierarchy.parts[0].labels, *hierarchy.additions.shown]
    watched = {name: by_chain(sample[name]) for name in names}
    watched["effects"] = _slowest(by_chain(sample["scaled_units_0"][:, hierarchy.linking.layout.places]))
    convergence = diagnose_gibbs(watched)
    of_predictors = diagnose_gibbs({name: watched[name] for name in ("coefficients", "effects")})
    effective = np.min([convergence.effective_draws, of_predictors.effective_draws / _MARGIN])
    return convergence, LEAST_EFFECTIVE_DRAWS / float(np.fmax(effective, 1))


def _slowest(effects: Array) -> Array:
    """Keep the areas whose batch means vary most beside their draws, of ``effects`` shaped (chains, draws, areas)."""
    chains, draws, areas = effects.shape
    batches = effects[:, : draws // _BATCHES * _BATCHES].reshape(_BATCHES * chains, -1, areas)
    slowness = batches.mean(axis=1).var(axis=0) / effects.var(axis=(0, 1))
    return effects[..., np.argsort(-slowness)[:_WATCHED_AREAS]]
