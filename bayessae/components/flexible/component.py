"""Flexible errors: a mixture of three normals, times a scale that follows the area and the regression value."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np
from scipy import special

from bayessae.bayes.blueprint import Additions
from bayessae.components.base import Adjustment, Component, Data, EffectKind, ErrorKind, Stretch, Unseen, Values
from bayessae.components.flexible import priors
from bayessae.components.flexible.common import skewness_and_kurtosis
from bayessae.components.flexible.functions import TRENDS, Functions
from bayessae.components.flexible.likelihood import SortedRecords
from bayessae.components.flexible.priors import STRETCH_DF
from bayessae.components.flexible.step import FlexibleStep
from bayessae.components.steps import Setting, Step
from bayessae.numerics.arrays import TINY, Array
from bayessae.numerics.backends import Operations

_KINDS = 3  # of error, which are the mixture's normals
_KEPT = ("scaled_shares", "scaled_area_shares", "scaled_means", "scaled_sds", "scaled_area_scales", "scaled_trends")
_STRETCH_EDGES = np.array([0, 0.3, 0.6, 0.85, 0.96, 0.993, 1])  # probabilities, finer in the long tail
# For the errors' Fisher information. Both are judgements.
_INFORMATION_GRID = np.linspace(-8, 8, 321)  # of u
_INFORMATION_DRAWS = 200  # at most


@dataclass(frozen=True)
class FlexibleErrors(Component):
    """A unit's error is σ exp(s_i + t(η)) u, for its area's log scale s_i and a quadratic t in its regression value.

    u is a mixture of three normals, with each area's own share of the widest. Under the common shares it has the mean 0
    and the variance 1. Each area also stretches the variance of its effect, and of its clusters', by inverse gammas.
    """

    title: ClassVar[str] = "flexible errors"
    sweep_overhead: ClassVar[int] = 10

    flat: bool  # whether each area has one period
    clustered: bool
    functions: Functions = field(compare=False)
    places: Array = field(compare=False)  # each estimate's area, whatever its period
    record_area: Array = field(compare=False)
    record_step: Array = field(compare=False)  # of the regression value: its row of `TRENDS`
    area_sizes: Array = field(compare=False)  # of the sample: the sum of the records' powers
    cluster_area: Array = field(compare=False)
    steps_by_area: Array = field(compare=False)  # (areas, steps): the share of an area's units at each step
    root_multiplier: Array = field(compare=False)  # by area: √(the unsampled units' mean variance multiplier)

    @property
    def details(self) -> dict[str, str]:
        """The summary's line on what the errors add to the model."""
        words = ["three normals, with a scale that follows the area and the regression value"]
        slopes = self.functions.directions.shape[1]
        if slopes:
            words.append(f"{slopes} slope{'s' if slopes > 1 else ''} by area")
        if self.functions.to_bends.size:
            words.append("a curve in the regression value")
        return {"Errors": "; ".join(words)}

    @property
    def additions(self) -> Additions:
        """The records' areas and steps, and the variables that prediction needs. Users see τ² and u's moments."""
        data = self.unit_data(self.record_area, self.record_step)
        return Additions(
            data | {"area_sizes": self.area_sizes, "cluster_area": self.cluster_area},
            keep=(*_KEPT, "scaled_cluster_stretch") if self.clustered else _KEPT,
            shown=dict.fromkeys(("scale_variance", "error_skewness", "error_kurtosis"), ()),
            start={
                "scaled_raw_variances": np.log(priors.VARIANCES),
                "scaled_likeness": np.array(priors.LOG_LIKENESS_MEAN),
            },
        )

    @staticmethod
    def unit_data(area: Array, step: Array) -> dict[str, Array]:
        """Return what `error_kinds` needs to know of some units."""
        return {"record_area": area, "record_step": step, "trends": TRENDS}

    def error_kinds(self, kinds: list[ErrorKind], data: Data, values: Values, ops: Operations) -> list[ErrorKind]:
        """Return the three normals N(c mean_k, c² sd_k²) at the area's shares, for c = the plain SD × exp(s + t).

        This component comes first, so there is one plain kind.
        """
        (plain,) = kinds
        area = data["record_area"]
        by_area = ops.take(ops.exp(values["scaled_area_scales"]), area, axis=-1)
        by_step = ops.take(ops.exp(values["scaled_trends"] @ data["trends"].T), data["record_step"], axis=-1)
        scale = ops.sqrt(plain.variance) * by_area * by_step
        return [
            ErrorKind(
                share=ops.take(values["scaled_area_shares"][..., k, :], area, axis=-1),
                mean=scale * values["scaled_means"][..., k, None],
                variance=(scale * values["scaled_sds"][..., k, None]) ** 2,
            )
            for k in range(_KINDS)
        ]

    def stretch(self, stretch: Stretch, data: Data, values: Values) -> Stretch:
        if self.flat:
            stretch = stretch._replace(areas=values["scaled_area_stretch"])
        if self.clustered:
            stretch = stretch._replace(clusters=values["scaled_cluster_stretch"][..., data["cluster_area"]])
        return stretch

    def reported(self, reported: dict[str, Any], data: Data, values: Values, ops: Operations) -> dict[str, Any]:
        skewness, kurtosis = skewness_and_kurtosis(
            values["scaled_shares"], values["scaled_means"], values["scaled_sds"]
        )
        return reported | {"error_skewness": skewness, "error_kurtosis": kurtosis}

    def variables(self, data: Data) -> dict[str, Any]:
        """Add the mixture, the stretches and the trend, with the priors of `priors.py`."""
        import pymc as pm

        areas = data["area_sizes"].shape
        values = _mixture(areas)
        if self.clustered:
            values["scaled_cluster_stretch"] = _stretch("scaled_cluster_stretch", areas)
        if self.flat:
            values["scaled_area_stretch"] = _stretch("scaled_area_stretch", areas)
        return values | {"scaled_trends": pm.Normal("scaled_trends", 0, priors.TREND_SD, shape=TRENDS.shape[1])}

    def variables_given_effects(self, data: Data, values: Values, effects: Any) -> dict[str, Any]:
        """Add the areas' log scales s ~ N(link × effect, τ²), in the partly centred form of `conditional.py`."""
        import pymc as pm

        spread = pm.Gamma("scaled_scale_sd", priors.SPREAD_SHAPE, priors.SPREAD_RATE)
        sharpening = (1 + 2 * pm.Deterministic("scale_variance", spread**2) * data["area_sizes"]) ** 0.5
        scales = spread * pm.Normal("scaled_raw_scales", 0, sharpening) / sharpening
        if self.flat:
            scales += pm.Normal("scaled_scale_link", 0, priors.LINK_SD) * effects[:, 0]
        return {"scaled_area_scales": pm.Deterministic("scaled_area_scales", scales)}

    def step(self, setting: Setting) -> Step:
        records = SortedRecords(self.record_area, self.record_step, len(self.area_sizes), setting)
        return FlexibleStep(records, self.flat, self.cluster_area, setting)

    def adjust(self, adjustment: Adjustment, values: Values, unseen: Unseen) -> Adjustment:
        """Average the errors' first two moments over the steps at which an area's units lie.

        With c = exp(s + t), the errors have the mean σ E c E u and the variance σ² E c² var u. The moments of c are
        over the area's steps, and those of u are at the area's shares.
        """
        trend = np.exp(values["scaled_trends"] @ TRENDS.T)
        area_scale = np.exp(values["scaled_area_scales"])[:, self.places]
        mean_scale = area_scale * (trend @ self.steps_by_area.T)
        mean_square_scale = area_scale**2 * (trend**2 @ self.steps_by_area.T)

        shares = values["scaled_area_shares"][..., self.places]  # (draws, normals, areas)
        means = values["scaled_means"][:, None]  # (draws, 1, normals)
        mean = (means @ shares)[:, 0]
        mean_square = ((means**2 + values["scaled_sds"][:, None] ** 2) @ shares)[:, 0]
        sd = np.sqrt(values["unit"])[:, None] * self.root_multiplier
        adjustment = replace(
            adjustment,
            error_mean=adjustment.error_mean + sd * mean_scale * mean,
            error_scale=adjustment.error_scale * mean_square_scale * (mean_square - mean**2),
        )
        if not self.clustered:
            return adjustment
        return replace(adjustment, cluster_scale=values["scaled_cluster_stretch"][:, self.places])

    def new_effect_kinds(self, kinds: list[EffectKind], values: Values) -> list[EffectKind]:
        """Stand in for the stretch, an inverse gamma of mean 1, by its means between some quantiles.

        It is (a − 1) / G for G ~ Gamma(a), with a = ν / 2. So its partial mean over a range of G is the probability of
        that range under Gamma(a − 1).
        """
        if not self.flat:
            return kinds
        gamma_shape = STRETCH_DF / 2
        shares = np.diff(_STRETCH_EDGES)
        gamma_edges = special.gammainccinv(gamma_shape, _STRETCH_EDGES)
        ratios = np.diff(special.gammaincc(gamma_shape - 1, gamma_edges)) / shares
        return [EffectKind(share=share, shift=0.0, ratio=ratio) for share, ratio in zip(shares, ratios, strict=True)]

    def information_gain(self, values: Values) -> float:
        """Return the mixture's Fisher information for a location, ∫ f'² / f, which is 1 for the standard normal.

        It is the posterior mean, at the common shares. Errors with a sharp mode pin an area's level down, but only if
        that area's errors have the same mode.
        """
        grid = _INFORMATION_GRID
        kept = slice(None, None, math.ceil(len(values["unit"]) / _INFORMATION_DRAWS))
        shares = values["scaled_shares"][kept, :, None]
        means = values["scaled_means"][kept, :, None]
        sds = values["scaled_sds"][kept, :, None]
        terms = shares * np.exp(-(((grid - means) / sds) ** 2) / 2) / sds  # (draws, normals, grid)
        density = terms.sum(axis=1) + TINY  # f, but for a factor
        derivative = (terms * (grid - means) / sds**2).sum(axis=1)  # −f', but for the same factor
        information = (derivative**2 / density).sum(axis=1) / density.sum(axis=1)
        return float(np.mean(information))


def _stretch(name: str, areas: Any) -> Any:
    """Add a factor (ν − 2) / χ²(ν) for each area."""
    import pymc as pm

    return pm.InverseGamma(name, STRETCH_DF / 2, STRETCH_DF / 2 - 1, shape=areas)


def _mixture(areas: Any) -> dict[str, Any]:
    """Add each area's shares, and the means and SDs that give the common shares a mean of 0 and a variance of 1."""
    import pymc as pm

    first = pm.Beta("scaled_first", *priors.SHARES[:2])
    wide = pm.Beta("scaled_third", priors.SHARES[2], priors.SHARES[:2].sum())
    shares = pm.math.stack([(1 - wide) * first, (1 - wide) * (1 - first), wide])
    means = pm.Normal("scaled_raw_means", 0, priors.MEAN_SD)
    means = means - shares @ means
    variances = pm.InverseGamma("scaled_raw_variances", priors.VARIANCE_SHAPE, priors.VARIANCE_RATES)
    total = shares @ (variances + means**2)
    likeness = pm.LogNormal("scaled_likeness", priors.LOG_LIKENESS_MEAN, priors.LOG_LIKENESS_SD)
    area_wide = pm.Beta("scaled_thirds", likeness * wide, likeness * (1 - wide), shape=areas)
    values = {
        "scaled_shares": shares,
        "scaled_area_shares": pm.math.stack([(1 - area_wide) * first, (1 - area_wide) * (1 - first), area_wide]),
        "scaled_means": means / total**0.5,
        "scaled_sds": (variances / total) ** 0.5,
    }
    return {name: pm.Deterministic(name, value) for name, value in values.items()}
