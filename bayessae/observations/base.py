"""What an observation offers the engines."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd

from bayessae.bayes.blueprint import Additions
from bayessae.bayes.nuts import Sample
from bayessae.bayes.parameters import Parameter
from bayessae.bayes.posterior import Posterior, Predictive
from bayessae.numerics.arrays import Array
from bayessae.observations.scaled import Scaled
from bayessae.observations.survey import Survey
from bayessae.results.parts import Areas

type Tables = dict[str, Callable[[], pd.DataFrame]]


class AreaPredictor(NamedTuple):
    """The scaled linear predictor in PyMC: normal around a ``mean`` by cell, and independent between areas.

    ``variance`` is a number or by cell where an area has one cell, and otherwise a covariance over its slots.
    ``pooled`` has the variance and the cells' codes of a grouped intercept that is left for the observation to
    integrate out.
    """

    mean: Any
    variance: Any
    dims: str  # of the sampled cells
    pooled: tuple[Any, Any] | None = None


class LeftOutCells(NamedTuple):
    """Each sampled cell's normal stand-in ``y``, and its distribution given all others, by draw and scaled."""

    y: Array
    mean: Array
    total: Array
    noise: Array  # the part of the total variance that is sampling error


@dataclass(frozen=True)
class Observation(ABC):
    """Given its parameters, an observation is a normal reading of the linear predictor, which may have no noise.

    Equal observations make the same PyMC graph, so numbers stay out of comparisons.
    """

    normal: ClassVar[bool]  # whether the effects can be integrated out
    details: Mapping[str, str] = field(default_factory=dict, compare=False, kw_only=True)  # lines for the summary
    given_correlation: Array | None = field(default=None, compare=False, kw_only=True)  # in place of `correlation`

    @property
    def parameters(self) -> list[Parameter]:
        return []

    @property
    def start(self) -> Array:
        """Starting values of any coefficients of its own."""
        return np.zeros(0)

    def from_real_line(self, points: Array) -> tuple[Sample, Array]:
        """Name values of those coefficients as `define` does, and return their log prior."""
        return {}, np.zeros(len(points))

    def joined(self, parts: Sequence[Self], names: Sequence[str]) -> Self:
        """Return the observation of several outcomes, of which this is the first."""
        return self

    @abstractmethod
    def additions(self, cells: Scaled, labels: pd.Index) -> Additions:
        """Return what `define` reads and makes, beyond what every model has."""

    @abstractmethod
    def define(self, data: Mapping[str, Any], values: Mapping[str, Any], linear: AreaPredictor) -> None:
        """Add the direct estimates to the current PyMC model. ``values`` has the parameters in the user's units."""

    @abstractmethod
    def pseudo_observations(self, cells: Scaled, sample: Sample) -> tuple[Array, Array]:
        """Return the scaled readings of the sampled cells and their variances, with a row for all draws or for each."""

    def correlation(self, values: Mapping[str, Any], slots: Mapping[str, Any]) -> Any:
        """Return the correlation of the readings' errors between an area's slots."""
        return slots["same_period"] * slots["same_outcome"]

    @abstractmethod
    def noise(self, cells: Scaled, sample: Sample, left_out: LeftOutCells, linear: Array | None = None) -> Array:
        """Return the scaled variance of the direct estimates, at the ``linear`` predictor or else at a typical one."""

    @abstractmethod
    def predict(
        self, cells: Scaled, sample: Sample, left_out: LeftOutCells, rng: np.random.Generator
    ) -> Predictive: ...

    def tables(self, cells: Scaled, areas: Areas, posterior: Posterior | None) -> Tables:
        """Return the tables that only this observation has. A frequentist fit has no draws."""
        return {}

    @abstractmethod
    def remedies(self, cells: Scaled) -> dict[str, str]:
        """Return what can be done about a failed check."""

    def refuse_flat(self, cells: Scaled) -> None:  # noqa: B027
        """Refuse a flat prior that would give no proper posterior."""


class ObservedOutcome(NamedTuple):
    """One outcome, as its observation has read it."""

    survey: Survey
    cells: Scaled
    areas: Areas
    observation: Observation
