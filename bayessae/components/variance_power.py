"""Unequal unit variances, by a power of the units' sizes that is estimated: variance_power="estimate"."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np

from bayessae.bayes.blueprint import Additions
from bayessae.components.base import Adjustment, Component, Data, ErrorKind, Unseen, Values
from bayessae.components.candidates import log_multiplier
from bayessae.components.scalars import NormalScalar, Scalar
from bayessae.numerics.arrays import Array
from bayessae.numerics.backends import Operations


@dataclass(frozen=True)
class VariancePower(Component):
    """A unit of size s has the variance σ² (s / s₀)^power, where s₀ is the sample's geometric mean size."""

    priors: ClassVar[str] = "variance_power ~ Normal(1, 2)"
    error_parameters: ClassVar[tuple[Scalar, ...]] = (NormalScalar("variance_power", 1, 2),)

    #: The mean and variance of log(s / s₀), shaped (slots, records). A falsely linked outcome has its owner's size.
    log_sizes: Array = field(compare=False)
    log_size_variances: Array = field(compare=False)
    log_typical_size: float = field(compare=False)
    #: Each maps draws of the power to the mean of (s / s₀)^power by area: in the unsampled units, and in the sample.
    of_rest: Callable[[Array], Array] = field(compare=False)
    of_sample: Callable[[Array], Array] = field(compare=False)

    @property
    def additions(self) -> Additions:
        """The sizes' moments, under the names that `error_kinds` and `reported` use."""
        data = {
            "log_size": self.log_sizes,
            "log_size_variance": self.log_size_variances,
            "log_typical_size": np.array(self.log_typical_size),
        }
        return Additions(data=data, shown={"variance_power": ()})

    def error_kinds(self, kinds: list[ErrorKind], data: Data, values: Values, ops: Operations) -> list[ErrorKind]:
        """Multiply each slot's variance by the mean of (s / s₀)^power over the units that it stands for."""
        power = values["variance_power"][..., None]
        multiplier = ops.exp(log_multiplier(power, data["log_size"], data["log_size_variance"]))
        return [kind._replace(variance=kind.variance * multiplier) for kind in kinds]

    def reported(self, reported: dict[str, Any], data: Data, values: Values, ops: Operations) -> dict[str, Any]:
        """Report the unit variance as that of a unit of size 1, σ² s₀^(−power)."""
        at_size_one = ops.exp(-values["variance_power"] * data["log_typical_size"])
        return reported | {"unit_variance": reported["unit_variance"] * at_size_one}

    def adjust(self, adjustment: Adjustment, values: Values, unseen: Unseen) -> Adjustment:
        mean_multiplier = self.of_sample if unseen.replicate else self.of_rest
        multiplier = mean_multiplier(values["variance_power"])
        return replace(adjustment, error_scale=adjustment.error_scale * multiplier)
