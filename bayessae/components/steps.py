"""A component's own part of the Gibbs sampler, for the parameters that the sampler cannot update unaided."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayessae.bayes.priors import VariancePrior
from bayessae.components.local_prior import LocalPrior
from bayessae.effects.base import Layout
from bayessae.numerics.arrays import Array


@dataclass(frozen=True)
class Setting:
    """What a step may need to know of the model and the run."""

    chains: int
    rng: np.random.Generator
    layout: Layout
    record_size: Array  # each record's precision beside the others'
    record_power: Array  # to which survey weights raise its likelihood
    cluster_power: Array  # the same for each cluster
    #: For a normal outcome: maps points on the real line to scaled unit variances, and to the points' log density.
    unit_prior: Callable[[Array], tuple[Array, Array]]


class FreeVariance(NamedTuple):
    """The area variance, where nothing but the areas' own effects depends on it. A step may write to its ``point``."""

    prior: VariancePrior
    point: Array  # by chain, on the real line


class Effects(NamedTuple):
    """Each chain's effects. ``local`` is shaped (chains, areas, periods), and ``clusters`` (chains, clusters)."""

    local: Array
    clusters: Array
    cluster_variance: Array  # by chain
    free_variance: FreeVariance | None


class ErrorMoments(NamedTuple):
    """The mean and variance of each record's error given its kind, shaped (chains, records)."""

    mean: Array
    variance: Array


class Step:
    """The sampler calls these in every sweep. Arrays have the chains first.

    Some parameters mix well only with the effects integrated out. A step lists their starting values, on the real line,
    in `start`. They are then moved together with the variances, and each method gets their ``point``.
    """

    start: Array = np.zeros(0)
    #: Rows that map the scaled coefficients to what `LocalPrior.pinned` holds fixed.
    pins: Array | None = None
    #: Whether `values` has the scaled unit variance, as "unit". The step must then `update_given_errors`.
    has_unit_variance: bool = False

    def values(self) -> dict[str, Array]:
        """Return the current values, under the names that `Component.variables` gives them."""
        return {}

    def local_prior(self, prior: LocalPrior, point: Array, chain: Array) -> LocalPrior:
        """Change the prior of the areas' own effects in several cases, each with its ``point`` and its ``chain``."""
        return prior

    def update_given_effects(self, effects: Effects, prior: LocalPrior, point: Array) -> Effects:
        """Update any latent variables given the effects. Return the effects without what this step added to them.

        ``prior`` is the one given to `local_prior`.
        """
        return effects

    def update_given_densities(self, own_density: Array, cell_density: Array) -> None:
        """Update the parameters of `Component.own_chance`.

        The arguments are each record's density under its own row and under its cell's candidates, up to a common
        factor. Both are shaped (chains, records).
        """

    def update_given_errors(self, errors: Array, effects: Array) -> ErrorMoments:
        """Update the errors' parameters, and then draw each record's kind.

        ``errors`` are shaped (chains, records). ``effects`` are the areas' own, shaped (chains, areas, periods).
        """
        raise NotImplementedError

    def adapt(self) -> None:
        """The first stage of the warm-up is over. From now on a step must keep the posterior invariant."""
