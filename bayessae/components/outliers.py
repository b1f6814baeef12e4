"""Outlying units and outlying areas: errors="mixture"."""

from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np

from bayessae.bayes.blueprint import Additions
from bayessae.components.base import Adjustment, Component, Data, EffectKind, ErrorKind, Unseen, Values
from bayessae.components.scalars import BetaScalar, LogNormalScalar, NormalScalar, Scalar
from bayessae.numerics.backends import Operations

_SHIFT_SD = 5.0  # of the prior on the outliers' mean, in SDs of the ordinary values
_MOST_UNITS = 1e12  # stands for a population without end


def _parameters(level: str) -> tuple[Scalar, ...]:
    """Return p, m / (5 σ) and r − 1 for the ``level`` "unit" or "area".

    The priors are judgements: about one value in twenty is an outlier, with some ten times the variance.
    """
    return (
        BetaScalar(f"{level}_outlier_share", 1, 19),
        NormalScalar(f"scaled_{level}_outlier_shift", 0, 1),
        LogNormalScalar(f"scaled_{level}_outlier_ratio", np.log(10), 0.7),
    )


def _outlying(level: str, values: Values) -> EffectKind:
    """Return the outliers' share, their mean in SDs of the ordinary values, and the ratio of the variances."""
    return EffectKind(
        share=values[f"{level}_outlier_share"],
        shift=_SHIFT_SD * values[f"scaled_{level}_outlier_shift"],
        ratio=1 + values[f"scaled_{level}_outlier_ratio"],
    )


@dataclass(frozen=True)
class Outliers(Component):
    """The units' errors, and the areas' own effects, are each (1 − p) N(0, σ²) + p N(m, r σ²)."""

    title: ClassVar[str] = "outliers"
    priors: ClassVar[str] = (
        "outlier shares ~ Beta(1, 19), shifts ~ Normal(0, 5 SD), variance ratios ~ 1 + LogNormal(log 10, 0.7)"
    )
    error_parameters: ClassVar[tuple[Scalar, ...]] = _parameters("unit")
    effect_parameters: ClassVar[tuple[Scalar, ...]] = _parameters("area")

    outcome_scale: float = field(compare=False)  # the user's units in one scaled unit

    @property
    def additions(self) -> Additions:
        names = [f"{level}_outlier_{name}" for level in ("unit", "area") for name in ("share", "shift", "ratio")]
        return Additions(data={"outlier_unit": self.outcome_scale}, shown=dict.fromkeys(names, ()))

    def error_kinds(self, kinds: list[ErrorKind], data: Data, values: Values, ops: Operations) -> list[ErrorKind]:
        """Split each kind of error in two. The outlying ones, which come last, gain the mean m and the factor r."""
        outliers = _outlying("unit", values)
        share = outliers.share[..., None]
        mean = (outliers.shift * ops.sqrt(values["unit"]))[..., None]
        ratio = outliers.ratio[..., None]
        ordinary = [kind._replace(share=kind.share * (1 - share)) for kind in kinds]
        outlying = [
            ErrorKind(share=kind.share * share, mean=kind.mean + mean, variance=kind.variance * ratio) for kind in kinds
        ]
        return ordinary + outlying

    def effect_kinds(self, kinds: list[EffectKind], values: Values) -> list[EffectKind]:
        """Split each kind of effect in the same way."""
        outliers = _outlying("area", values)
        ordinary = [kind._replace(share=kind.share * (1 - outliers.share)) for kind in kinds]
        outlying = [
            EffectKind(
                share=kind.share * outliers.share, shift=kind.shift + outliers.shift, ratio=kind.ratio * outliers.ratio
            )
            for kind in kinds
        ]
        return ordinary + outlying

    def reported(self, reported: dict[str, Any], data: Data, values: Values, ops: Operations) -> dict[str, Any]:
        """Add each level's m in the outcome's units, and its r."""
        for level in ("unit", "area"):
            outliers = _outlying(level, values)
            shift = data["outlier_unit"] * outliers.shift * ops.sqrt(values[level])
            reported = reported | {f"{level}_outlier_shift": shift, f"{level}_outlier_ratio": outliers.ratio}
        return reported

    def adjust(self, adjustment: Adjustment, values: Values, unseen: Unseen) -> Adjustment:
        """With a share q of outliers, the unseen errors have the mean q m and the variance σ² (1 − q + q r).

        That share is binomial, which gives the mean of a few units its long tail.
        """
        outliers = _outlying("unit", values)
        share = outliers.share[:, None]
        if unseen.rng is not None:
            counts = np.clip(np.round(unseen.counts), 1, _MOST_UNITS).astype(np.int64)
            share = unseen.rng.binomial(counts, share) / counts
        mean = (outliers.shift * np.sqrt(values["unit"]))[:, None]
        return replace(
            adjustment,
            error_mean=adjustment.error_mean + share * mean,
            error_scale=adjustment.error_scale * (1 - share + share * outliers.ratio[:, None]),
        )
