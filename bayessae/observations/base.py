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
from bayessae.numerics.normal_shrinkage import ErrorGivenReadings
from bayessae.observations.scaled import Scaled
from bayessae.observations.survey import Survey
from bayessae.results.parts import Areas

type Tables = dict[str, Callable[[], pd.DataFrame]]

TABLE_LEVEL = 0.95  # of the intervals in an observation's own tables


class AreaPredictor(NamedTuple):
    """The scaled linear predictor in PyMC, given the shared effects: normal, and independent between areas.

    ``variance`` is a number or shaped (cells,) where an area has one cell. Otherwise it is a covariance over an area's
    slots, shaped (slots, slots) or (areas, slots, slots). ``pooled`` describes a grouped intercept that is left for the
    observation to integrate out: its variance, and each sampled cell's group.
    """

    mean: Any  # (cells,)
    variance: Any
    dims: str  # the name of the sampled cells' dimension
    pooled: tuple[Any, Any] | None = None
    error: ErrorGivenReadings | None = None  # the sampling errors, if they are correlated with some covariates' errors


class LeftOutCells(NamedTuple):
    """Each sampled cell's pseudo-observation, and its normal distribution given all the others.

    The arrays are scaled, and broadcast to (draws, sampled cells).
    """

    y: Array
    mean: Array
    total: Array  # the variance
    noise: Array  # the part of that variance which is sampling error


@dataclass(frozen=True)
class Observation(ABC):
    """The distribution of the direct estimates, given the linear predictor.

    Given its parameters, it reduces to pseudo-observations: the linear predictor plus normal noise, which may be zero.
    Equal observations make the same PyMC graph, so numbers stay out of comparisons.
    """

    normal: ClassVar[bool]  # whether the effects can be integrated out
    details: Mapping[str, str] = field(default_factory=dict, compare=False, kw_only=True)  # lines for the summary
    # The sampling errors' correlation, (areas or 1, slots, slots), where the user gave it. It replaces `correlation`.
    given_correlation: Array | None = field(default=None, compare=False, kw_only=True)

    @property
    def parameters(self) -> list[Parameter]:
        """Its own variances and correlations."""
        return []

    @property
    def start(self) -> Array:
        """Starting values of any coefficients of its own."""
        return np.zeros(0)

    def from_real_line(self, points: Array) -> tuple[Sample, Array]:
        """Name values of those coefficients, (cases, coefficients), as `define` does. Also return their log prior."""
        return {}, np.zeros(len(points))

    def joined(self, parts: Sequence[Self], names: Sequence[str]) -> Self:
        """Return the observation of several outcomes with these ``names``. This one is the first of the ``parts``."""
        return self

    @abstractmethod
    def additions(self, cells: Scaled, labels: pd.Index) -> Additions:
        """Return what `define` reads and makes, beyond what every model has. ``labels`` name the sampled cells."""

    @abstractmethod
    def define(self, data: Mapping[str, Any], values: Mapping[str, Any], linear: AreaPredictor) -> None:
        """Add the direct estimates to the current PyMC model. ``values`` has the parameters in the user's units."""

    @abstractmethod
    def pseudo_observations(self, cells: Scaled, sample: Sample) -> tuple[Array, Array]:
        """Return the scaled pseudo-observations and their variances, each shaped (draws or 1, sampled cells)."""

    def correlation(self, values: Mapping[str, Any], slots: Mapping[str, Any]) -> Any:
        """Return the correlation of the sampling errors between an area's slots. By default it is the identity."""
        return slots["same_period"] * slots["same_outcome"]

    @abstractmethod
    def noise(self, cells: Scaled, sample: Sample, left_out: LeftOutCells, linear: Array | None = None) -> Array:
        """Return the scaled sampling variances, which broadcast to (draws, sampled cells).

        Where they depend on the truth, they are taken at the unscaled ``linear`` predictor, or else at a typical one.
        """

    @abstractmethod
    def predict(self, cells: Scaled, sample: Sample, left_out: LeftOutCells, rng: np.random.Generator) -> Predictive:
        """Return each direct estimate's replicate, log density and residual, under its ``left_out`` distribution."""

    def tables(self, cells: Scaled, areas: Areas, posterior: Posterior | None) -> Tables:
        """Return the tables that only this observation has. A frequentist fit has no ``posterior``."""
        return {}

    @abstractmethod
    def remedies(self, cells: Scaled) -> dict[str, str]:
        """Return what can be done about a failed check, by the kind of failure."""

    def refuse_flat(self, cells: Scaled) -> None:  # noqa: B027
        """Refuse a flat prior that would give no proper posterior."""


class ObservedOutcome(NamedTuple):
    """One outcome, read from the table."""

    survey: Survey  # the validated columns
    cells: Scaled  # the same as the estimators see them
    areas: Areas  # the same as the results show them
    observation: Observation
