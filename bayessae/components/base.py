"""What a component may change in a unit-level model. Every method has a default that changes nothing.

All quantities are on the scale of the scaled linear predictor. ``data`` holds the arrays of `Component.additions`, and
``values`` its parameters and the model's scaled variances, such as ``values["unit"]`` and ``values["area"]``. A method
that takes ``ops`` serves PyTensor and NumPy alike. Under NumPy each value has leading axes over draws or chains, so
write ``values[name][..., None]`` to set a scalar against the records.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from bayessae.bayes.blueprint import Additions
from bayessae.components.candidates import Candidates
from bayessae.components.scalars import Scalar
from bayessae.components.steps import Setting, Step
from bayessae.numerics.arrays import Array
from bayessae.numerics.backends import Operations

type Data = Mapping[str, Any]
type Values = Mapping[str, Any]


class ErrorKind(NamedTuple):
    """With the chance ``share``, a record's error is N(mean, variance). Each broadcasts to (..., records).

    Where a record has several slots, those are the axis before its own.
    """

    share: Any
    mean: Any
    variance: Any


class EffectKind(NamedTuple):
    """With the chance ``share``, an area's own effects have ``ratio`` times their covariance, around ``shift`` √A."""

    share: Any
    shift: Any
    ratio: Any


ORDINARY = EffectKind(share=1.0, shift=0.0, ratio=1.0)


class Stretch(NamedTuple):
    """Factors on the variance of each area's effect, shaped (..., areas), and of each cluster's, (..., clusters)."""

    areas: Any = 1.0
    clusters: Any = 1.0


class AreaTerm(NamedTuple):
    """The mean and variance of what is added to each area's predictor, shaped (draws, areas)."""

    mean: Array
    variance: Array


@dataclass(frozen=True)
class Adjustment:
    """What the components change for units that were not seen. Each field broadcasts to (draws, areas).

    Their errors have the mean ``error_mean`` and the variance ``error_scale`` × σ², on average over an area.
    """

    shifts: Sequence[Any]  # of each part's linear predictor
    error_mean: Any = 0.0
    error_scale: Any = 1.0  # multiplies the unit variance
    cluster_scale: Any = 1.0  # multiplies the cluster variance


class Unseen(NamedTuple):
    """The units to adjust for: the rest of the population, or a ``replicate`` of the sample.

    Without ``rng``, an adjustment is its expected value.
    """

    counts: Array  # of the units, by area; infinite for a model mean
    replicate: bool
    coefficients: Sequence[Array]  # of each part, shaped (draws, terms)
    rng: np.random.Generator | None
    share: Array | float = 1.0  # of each area's population that these units are


@dataclass(frozen=True)
class Component:
    """A set of latent variables, given which the model is a weighted normal mixed model.

    Equal components make the same PyMC graph, so a subclass keeps its arrays out of comparisons.
    """

    #: Words for the fit's title: "hierarchical Bayes with ...".
    title: ClassVar[str] = ""
    #: Words on its priors, for the summary.
    priors: ClassVar[str] = ""
    #: The scalar parameters of `error_kinds` and of `effect_kinds`. Both samplers update them with no further code.
    error_parameters: ClassVar[tuple[Scalar, ...]] = ()
    effect_parameters: ClassVar[tuple[Scalar, ...]] = ()
    #: NumPy's overhead in a sweep of the Gibbs sampler, over that of a plain sweep.
    sweep_overhead: ClassVar[int] = 1

    @property
    def additions(self) -> Additions:
        """Its ``data``, the variables to ``keep`` beside its scalars, and those that users are ``shown``."""
        return Additions()

    @property
    def details(self) -> dict[str, str]:
        """Lines for the summary."""
        return {}

    # The model.

    def error_kinds(self, kinds: list[ErrorKind], data: Data, values: Values, ops: Operations) -> list[ErrorKind]:
        """Change the mixture of normals that the records' errors have."""
        return kinds

    @property
    def changes_errors(self) -> bool:
        return type(self).error_kinds is not Component.error_kinds

    def effect_kinds(self, kinds: list[EffectKind], values: Values) -> list[EffectKind]:
        """Change the mixture of normals that the areas' own effects have."""
        return kinds

    def stretch(self, stretch: Stretch, data: Data, values: Values) -> Stretch:
        """Change the factors on the variances of the areas' and the clusters' effects, given the latent variables."""
        return stretch

    @property
    def candidates(self) -> Candidates | None:
        """The rows other than its own whose outcome a record may carry. One component at most has any."""
        return None

    def own_chance(self, data: Data, values: Values, ops: Operations) -> Any:
        """Return the chance that each record's outcome comes from its own row, and not from the `candidates`."""
        return 1.0

    def area_term(self, data: Data, values: Values, coefficients: Any, part: int) -> Any | None:
        """Return what to add to each area's predictor in one ``part``, shaped (..., areas).

        ``coefficients`` are that part's, shaped (..., terms). The term is kept as part of the area's own effect.
        """
        return None

    def reported(self, reported: dict[str, Any], data: Data, values: Values, ops: Operations) -> dict[str, Any]:
        """Add to the parameters in the user's units, or change them."""
        return reported

    # Parameters that are not scalars.

    def variables(self, data: Data) -> dict[str, Any]:
        """Add the parameters that are not scalars to the current PyMC model, and return them by name."""
        return {}

    def variables_given_effects(self, data: Data, values: Values, effects: Any) -> dict[str, Any]:
        """Add the parameters whose prior depends on the areas' own ``effects``, which are shaped (areas, periods)."""
        return {}

    def step(self, setting: Setting) -> Step:
        """Return the part of the Gibbs sampler that updates those parameters."""
        return Step()

    # Prediction.

    def adjust(self, adjustment: Adjustment, values: Values, unseen: Unseen) -> Adjustment:
        """Change the moments of the ``unseen`` units' errors, or shift their predictor, for each draw."""
        return adjustment

    def new_effect_kinds(self, kinds: list[EffectKind], values: Values) -> list[EffectKind]:
        """Return the mixture for an area whose own latent variables are unknown too."""
        return self.effect_kinds(kinds, values)

    def new_area_term(self, values: Values, coefficients: Array, part: int) -> AreaTerm | None:
        """Return the distribution of `area_term`, had the area's outcomes not been seen."""
        return None

    def information_gain(self, values: Values) -> float:
        """Return the errors' Fisher information for a location over a normal's, where prediction is not to trust it.

        The fit uses that information, and so pins the areas' effects down more than normal errors would. Where the
        factor is above 1, the unsampled units get an added error that makes up the difference.
        """
        return 1.0


def error_kinds(
    components: Sequence[Component], data: Data, values: Values, size: Any, ops: Operations
) -> list[ErrorKind]:
    """Return the errors' mixture. Without components, a record of precision ``size`` has N(0, σ² / size)."""
    kinds = [ErrorKind(share=1.0, mean=0.0, variance=values["unit"][..., None] / size)]
    for component in components:
        kinds = component.error_kinds(kinds, data, values, ops)
    return kinds


def effect_kinds(components: Sequence[Component], values: Values) -> list[EffectKind]:
    """Return the mixture of the areas' own effects. Without components it has one kind, `ORDINARY`."""
    kinds = [ORDINARY]
    for component in components:
        kinds = component.effect_kinds(kinds, values)
    return kinds


def stretches(components: Sequence[Component], data: Data, values: Values) -> Stretch:
    """Return all components' factors on the effects' variances."""
    stretch = Stretch()
    for component in components:
        stretch = component.stretch(stretch, data, values)
    return stretch


def sweep_overhead(components: Sequence[Component]) -> int:
    """Return the largest of the components' `Component.sweep_overhead`."""
    return max((component.sweep_overhead for component in components), default=1)
