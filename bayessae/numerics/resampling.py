"""Jackknife and bootstrap estimates of a predictor's MSE, with the same result on any number of processes."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import chain

import numpy as np

from bayessae.numerics.arrays import Array
from bayessae.numerics.dask_tasks import active_client, each

_LEAST_CORRECTED = 0.9  # the share of the leading term that the jackknife's bias correction must leave


@dataclass(frozen=True)
class Resampling:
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
            batches = np.array_split(np.arange(self.replicates), min(self.replicates, 40))
            results = chain.from_iterable(each(_batch, ((function, batch.tolist()) for batch in batches)))
        yield from tqdm(results, title, self.replicates, leave=False) if self.progress else results

    def simulate[T](self, function: Callable[[np.random.Generator], T]) -> Iterator[T]:
        """Yield ``function(rng)``, with a random stream for each replicate."""
        return self.run(lambda number: function(np.random.default_rng([self.seed, 0, number])), "Bootstrap")


def _batch[T](function: Callable[[int], T], numbers: list[int]) -> list[T]:
    return list(map(function, numbers))


@dataclass(frozen=True)
class PointPrediction:
    """Each area's ``estimate``, and the MSE that it would have were the estimated parameters true."""

    estimate: Array
    known_mse: Array
    parameters: Array = field(default_factory=lambda: np.zeros(0))  # those whose jackknife covariance is wanted


def jackknife(
    full: PointPrediction,
    refit: Callable[[Array], PointPrediction],
    sampled: Array,
    plan: Resampling,
    leverage: Array | None = None,
) -> tuple[Array, Array]:
    """Return the areas' MSE and the parameters' covariance, after Jiang, Lahiri and Wan (2002).

    ``refit(kept)`` predicts every area with parameters estimated from the areas ``kept``. Each replicate leaves out one
    ``sampled`` area, or one interleaved group if the replicates are fewer. The sampled areas' ``leverage`` gives Chen
    and Lahiri's weights.

    The bias correction is of the second order, and assumes a smooth estimator. Near a variance of zero the replicates
    are cut off on one side, and it can take away most of the leading term. Such a term is left uncorrected.
    """
    count = plan.replicates
    group = np.where(sampled, (np.cumsum(sampled) - 1) % count, -1)
    weights = np.full(count, 1 - 1 / count) if leverage is None else 1 - np.bincount(group[sampled], leverage)
    covariance = np.zeros((len(full.parameters),) * 2)
    leading, spread = full.known_mse.copy(), np.zeros(len(sampled))
    for number, part in enumerate(plan.run(lambda number: refit(group != number), "Jackknife")):
        leading -= weights[number] * (part.known_mse - full.known_mse)
        spread += weights[number] * (part.estimate - full.estimate) ** 2
        covariance += weights[number] * np.outer(*[part.parameters - full.parameters] * 2)
    is_smooth = leading > _LEAST_CORRECTED * full.known_mse
    return np.where(is_smooth, leading, full.known_mse) + spread, covariance


def bootstrap(
    full: PointPrediction, replicate: Callable[[np.random.Generator], tuple[PointPrediction, Array]], plan: Resampling
) -> Array:
    """Return the mean squared error over ``replicate(rng)``, which gives a refit of simulated data and their truth.

    The plain bootstrap is too low, because the leading term is concave in the variances. That bias shows in the
    replicates and is added back. A bias the other way, as at a variance of zero, is left in.
    """
    squares, leading = np.zeros((2, len(full.estimate)))
    for part, truth in plan.simulate(replicate):
        squares += (part.estimate - truth) ** 2
        leading += part.known_mse
    return squares / plan.replicates + np.maximum(full.known_mse - leading / plan.replicates, 0)
