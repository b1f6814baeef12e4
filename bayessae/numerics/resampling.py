"""Jackknife and bootstrap estimates of a predictor's MSE, with the same result on any number of processes."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import chain

import numpy as np

from bayessae.numerics.arrays import Array
from bayessae.numerics.dask_tasks import active_client, each

_LEAST_CORRECTED = 0.9  # the share of the leading term that the jackknife's bias correction must leave
_MOST_DASK_TASKS = 40  # Replicates are sent in batches, since each task carries the data. Both are judgements.
_BOOTSTRAP_STREAM = 0


@dataclass(frozen=True)
class Resampling:
    """How to run the ``replicates`` of a jackknife or a bootstrap: on ``n_jobs`` processes, and with a bar or not."""

    replicates: int
    n_jobs: int
    seed: int
    progress: bool

    def run[T](self, function: Callable[[int], T], title: str) -> Iterator[T]:
        """Yield ``function(0)``, ``function(1)`` and so on, in that order. An active Dask client does the work."""
        from joblib import Parallel, delayed
        from tqdm.auto import tqdm

        if active_client() is None:
            results = Parallel(self.n_jobs, return_as="generator")(map(delayed(function), range(self.replicates)))
        else:
            batches = np.array_split(np.arange(self.replicates), min(self.replicates, _MOST_DASK_TASKS))
            results = chain.from_iterable(each(_batch, ((function, batch.tolist()) for batch in batches)))
        yield from tqdm(results, title, self.replicates, leave=False) if self.progress else results

    def simulate[T](self, function: Callable[[np.random.Generator], T]) -> Iterator[T]:
        """Yield ``function(rng)``, with a random stream for each replicate."""

        def replicate(number: int) -> T:
            return function(np.random.default_rng([self.seed, _BOOTSTRAP_STREAM, number]))

        return self.run(replicate, "Bootstrap")


def _batch[T](function: Callable[[int], T], numbers: list[int]) -> list[T]:
    return list(map(function, numbers))


@dataclass(frozen=True)
class PointPrediction:
    """Each area's ``estimate``, and the MSE that it would have were the estimated parameters true."""

    estimate: Array  # θ̂, (areas,)
    known_mse: Array  # g1, the leading term of the MSE, (areas,)
    parameters: Array = field(default_factory=lambda: np.zeros(0))  # those whose jackknife covariance is wanted


def jackknife(
    full: PointPrediction,
    refit: Callable[[Array], PointPrediction],
    sampled: Array,
    plan: Resampling,
    leverage: Array | None = None,
    on_deviation: Callable[[Array], None] | None = None,
) -> tuple[Array, Array]:
    """Return the areas' MSE and the parameters' covariance, after Jiang, Lahiri and Wan (2002).

    ``refit(kept)`` predicts every area with parameters estimated from the areas ``kept``. Replicate j of m leaves out
    one ``sampled`` area, or one interleaved group if the replicates are fewer. Then

        MSE = g1 − Σ_j w_j (g1_j − g1) + Σ_j w_j (θ̂_j − θ̂)²,

    where w_j = (m − 1) / m. Given the sampled areas' ``leverage``, w_j is instead 1 less the leverage that replicate j
    leaves out, as in Chen and Lahiri's jackknife. The covariance is the same sum as the last, of the parameters.
    ``on_deviation`` is given each √w_j (θ̂_j − θ̂), whose outer products add up to the covariance that the areas share.

    The bias correction is of the second order, and assumes a smooth estimator. Near a variance of zero the replicates
    are cut off on one side, and it can take away most of the leading term. Such a term is left uncorrected.
    """
    count = plan.replicates
    group = np.where(sampled, (np.cumsum(sampled) - 1) % count, -1)
    weights = np.full(count, 1 - 1 / count) if leverage is None else 1 - np.bincount(group[sampled], leverage)
    covariance = np.zeros((len(full.parameters),) * 2)
    leading = full.known_mse.copy()
    spread = np.zeros(len(sampled))
    for number, refitted in enumerate(plan.run(lambda number: refit(group != number), "Jackknife")):
        leading -= weights[number] * (refitted.known_mse - full.known_mse)
        spread += weights[number] * (refitted.estimate - full.estimate) ** 2
        if on_deviation is not None:
            on_deviation(np.sqrt(weights[number]) * (refitted.estimate - full.estimate))
        change = refitted.parameters - full.parameters
        covariance += weights[number] * np.outer(change, change)
    is_smooth = leading > _LEAST_CORRECTED * full.known_mse
    return np.where(is_smooth, leading, full.known_mse) + spread, covariance


def bootstrap(
    full: PointPrediction, replicate: Callable[[np.random.Generator], tuple[PointPrediction, Array]], plan: Resampling
) -> Array:
    """Return the mean squared error over ``replicate(rng)``, which gives a refit of simulated data and their truth.

    The plain bootstrap is too low, because the leading term is concave in the variances. That bias shows in the
    replicates and is added back. A bias the other way, as at a variance of zero, is left in. With * for a replicate,

        MSE = mean (θ̂* − θ*)² + max(g1 − mean g1*, 0).
    """
    squares, leading = np.zeros((2, len(full.estimate)))
    for refitted, truth in plan.simulate(replicate):
        squares += (refitted.estimate - truth) ** 2
        leading += refitted.known_mse
    shortfall = full.known_mse - leading / plan.replicates
    return squares / plan.replicates + np.maximum(shortfall, 0)
