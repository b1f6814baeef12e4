"""Warm the chains up, and run them until every parameter shown has enough effective draws.

With few records, a sweep of sixteen chains takes little longer than one of four. So each chain that is reported may be
several independent runs, end to end. Runs that disagreed would show in its autocorrelation, and so in its effective
draws.
"""

import numpy as np

from bayessae.bayes.nuts import LEAST_EFFECTIVE_DRAWS, Convergence, Run, Sample, Sampling, diagnose
from bayessae.components.base import sweep_overhead
from bayessae.engines.priors import Priors
from bayessae.engines.unit.draws import Draws
from bayessae.engines.unit.gibbs.chains import Chains
from bayessae.engines.unit.hierarchy import Hierarchy
from bayessae.numerics.arrays import Array
from bayessae.numerics.backends import ARRAYS

_AIMS = (0, 3, 10, 25)  # the sweeps in which the proposals are centred anew
_WARM_UP = (70, 120)  # sweeps after which they are fitted to the points visited: the first if sweeps are dear
_CHEAP_RECORDS = 4000  # in all the runs together: they take about as long as a plain sweep's overhead
_MOST_RUNS = 4
_MANY_RECORDS = 2500  # Past so many, a sweep is dear.
_LEAST_SWEEPS = 150
_MARGIN = 1.15  # on the effective draws of what makes the estimates, since those are judged only after the run
_GROWTH = (1.2, 2)  # the least and the most by which a run is lengthened
_SPARE = 1.2  # on that factor, since thinned draws gain less than in proportion
_MOST_SWEEPS_PER_DRAW = 16
_MOST_WORK = 6e7  # records times sweeps: about a minute and a half
_WATCHED_AREAS = 20
_STREAM = 0


def run(hierarchy: Hierarchy, priors: Priors, sampling: Sampling) -> Run:
    """At first a sweep gives several draws. If those are too alike, the chains go on, and the draws are thinned."""
    overhead = sweep_overhead(hierarchy.components)
    runs = int(np.clip(overhead * _CHEAP_RECORDS // (sampling.chains * len(hierarchy.x)), 1, _MOST_RUNS))
    draws = -(-sampling.draws // runs)  # of each run
    dear = overhead > 1 or len(hierarchy.x) > _MANY_RECORDS
    most = max(min(_MOST_SWEEPS_PER_DRAW * sampling.draws, _MOST_WORK / len(hierarchy.x)), _LEAST_SWEEPS)
    attainable = sampling.chains > 1 and sampling.chains * sampling.draws >= 2 * LEAST_EFFECTIVE_DRAWS
    with np.errstate(all="ignore"):
        chains = Chains(hierarchy, priors, sampling.chains * runs, np.random.default_rng([sampling.seed, _STREAM]))
        _warm_up(chains, _WARM_UP[:1] if dear or not attainable else _WARM_UP)
        sweeps = max(sampling.draws // (4 if dear else 2), _LEAST_SWEEPS if attainable else _LEAST_SWEEPS // 3)
        kept = _collect(chains, sweeps, draws, sampling.progress)
        while True:
            sample = _completed(hierarchy, kept, sampling)
            convergence, shortfall = _judged(hierarchy, sample, sampling)
            sound = shortfall <= 1 and convergence.r_hat <= convergence.most_r_hat
            if sound or not attainable or sweeps >= most:
                return Run(sample, {}, convergence, {}, {}, sampler="Gibbs")
            growth = np.clip(_SPARE * shortfall, *_GROWTH)
            total = int(np.ceil(min(growth * sweeps, most)))
            chains.adapt()
            earlier = round(draws * sweeps / total)
            kept = _joined(kept, earlier, _collect(chains, total - sweeps, draws - earlier, sampling.progress))
            sweeps = total


def _warm_up(chains: Chains, windows: tuple[int, ...]) -> None:
    for sweep in range(windows[-1]):
        chains.sweep(aim=sweep in _AIMS)
        if sweep + 1 in windows:
            chains.adapt()


def _collect(chains: Chains, sweeps: int, draws: int, progress: bool) -> Sample:
    """Spread so many ``draws`` of each chain evenly over so many ``sweeps``."""
    from tqdm.auto import trange

    kept: Sample = {}
    for sweep in trange(sweeps, desc="Sampling", leave=False, disable=not progress):
        rows = slice(sweep * draws // sweeps, (sweep + 1) * draws // sweeps)
        state = chains.sweep(max(rows.stop - rows.start, 1))
        for name, value in state.items():
            if name not in kept:
                kept[name] = np.empty((len(value), draws, *value.shape[2:]))
            kept[name][:, rows] = value
    return kept


def _joined(kept: Sample, count: int, more: Sample) -> Sample:
    """Thin the draws ``kept`` to this ``count``, and put ``more`` after them."""
    rows = np.arange(count) * kept["scaled_dense_0"].shape[1] // count
    return {name: np.concatenate([value[:, rows], more[name]], axis=1) for name, value in kept.items()}


def _completed(hierarchy: Hierarchy, kept: Sample, sampling: Sampling) -> Sample:
    """Return the draws as NUTS keeps them, with the parameters in the user's units."""
    sample = {}
    for name, value in kept.items():
        by_chain = value.reshape(sampling.chains, len(value) // sampling.chains * value.shape[1], *value.shape[2:])
        sample[name] = by_chain[:, : sampling.draws].reshape(sampling.chains * sampling.draws, *value.shape[2:])
    sample |= hierarchy.sample([sample["scaled_parameters_0"]], [sample["scaled_dense_0"]], [sample["scaled_units_0"]])
    values = Draws.read(hierarchy, sample).values
    for component in hierarchy.components:
        sample = component.reported(sample, hierarchy.data, values, ARRAYS)
    return sample


def _judged(hierarchy: Hierarchy, sample: Sample, sampling: Sampling) -> tuple[Convergence, float]:
    """Judge the parameters that are shown, and the effects of the areas whose chains' means differ most.

    Return also the factor by which the effective draws fall short.
    """

    def by_chain(values: Array) -> Array:
        return values.reshape(sampling.chains, sampling.draws, -1)

    names = ["coefficients", *hierarchy.parts[0].labels, *hierarchy.additions.shown]
    watched = {name: by_chain(sample[name]) for name in names}
    effects = by_chain(sample["scaled_units_0"][:, hierarchy.linking.layout.places])
    batches = effects[:, : sampling.draws // 10 * 10].reshape(10 * sampling.chains, -1, effects.shape[2])
    slowness = batches.mean(axis=1).var(axis=0) / effects.var(axis=(0, 1))
    watched["effects"] = effects[..., np.argsort(-slowness)[:_WATCHED_AREAS]]
    convergence = diagnose(watched, None)
    predictors = diagnose({name: watched[name] for name in ("coefficients", "effects")}, None)
    effective = np.min([convergence.effective_draws, predictors.effective_draws / _MARGIN])
    return convergence, LEAST_EFFECTIVE_DRAWS / float(np.fmax(effective, 1))
