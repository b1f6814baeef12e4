"""Unit-level data, centred and scaled, with what every estimator needs to turn a fit into area means."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayessae.bayes.priors import CoefficientPrior, PriorChoice
from bayessae.data.formula import refuse_singular
from bayessae.errors import InputError, listing
from bayessae.numerics.arrays import Array, group_sums
from bayessae.numerics.estimating_equations import Mixed
from bayessae.results.parts import Regression
from bayessae.unit.inputs.multipliers import Multipliers
from bayessae.unit.inputs.records import Records
from bayessae.unit.one_way.sufficient_statistics import OneWayLayout, SufficientStatistics


@dataclass(frozen=True)
class Linkage:
    """What the frequentist estimators need to know of false links, once x holds each outcome's expected covariates."""

    own_x: Array  # each record's own covariates
    correct: Array  # the probability that its link is right
    variance: Callable[[Array], Array]  # what false links add to each outcome's variance, given the coefficients
    multiplier: Array  # each outcome's expected error variance over the unit variance, whoever its owner


@dataclass(frozen=True)
class Units:
    """The outcome is centre + unit × y. The user's coefficients are offset + to_terms @ those of x.

    ``scale`` is the residual SD of ordinary least squares, and the columns of ``x`` are orthonormal. An area's mean is
    `known` + `rest_x` β + `rest` × its effect + an error, whose variance is `noise` times the unit variance.
    """

    records: Records
    x: Array
    y: Array
    population_x: Array  # the area means of x
    centre: float
    scale: float
    offset: Array
    to_terms: Array
    multipliers: Multipliers | None = None
    warnings: tuple[str, ...] = ()  # warnings for every fit of these data
    mixture: bool = False  # whether effects and errors have outliers
    linkage: Linkage | None = None
    turn: Array | None = None  # the rotation from the records' basis to that of x

    @property
    def terms(self) -> tuple[str, ...]:
        return self.records.design.names

    @property
    def codes(self) -> Array:
        return self.records.codes

    @property
    def areas(self) -> int:
        return len(self.population_x)

    @cached_property
    def sampled(self) -> Array:
        return self.records.n > 0

    @property
    def estimates_power(self) -> bool:
        return self.multipliers is not None and self.multipliers.power is None

    @property
    def power(self) -> float:
        return 0.0 if self.multipliers is None else self.multipliers.power or 0.0

    def at_power(self, power: float) -> "Units":
        return self if self.multipliers is None else replace(self, multipliers=replace(self.multipliers, power=power))

    @cached_property
    def multiplier(self) -> Array:
        """Each unit's error variance over the unit variance."""
        if self.multipliers is None:
            return np.ones(len(self.y))
        if self.linkage is not None:
            return self.linkage.multiplier
        return np.exp(self.power * self.multipliers.logs)

    @property
    def unit_variance_scale(self) -> float:
        """The user's unit variance, which is that of a unit of size 1, over the scaled one."""
        return self.scale**2 * (1.0 if self.multipliers is None else np.exp(-self.power * self.multipliers.centre))

    @cached_property
    def layout(self) -> OneWayLayout:
        """The model's own weighting of the units, which ignores survey weights."""
        return OneWayLayout(self.codes, self.x, self.areas, None if self.multipliers is None else 1 / self.multiplier)

    @cached_property
    def weighted_layout(self) -> OneWayLayout:
        """The same, but with any survey weights, scaled to add up to each area's effective sample size."""
        if self.records.weights is None:
            return self.layout
        shares = self.records.shares
        weights = shares / np.bincount(self.codes, shares**2)[self.codes]
        return OneWayLayout(self.codes, self.x, self.areas, weights, float(weights.sum()))

    @cached_property
    def summary(self) -> SufficientStatistics:
        return self.layout.summarise(self.y)

    @cached_property
    def weighted_summary(self) -> SufficientStatistics:
        """What hierarchical Bayes works from."""
        if self.records.weights is None:
            return self.summary
        summary = self.weighted_layout.summarise(self.y)
        return replace(summary, size=summary.size / self.weight_effect)

    @cached_property
    def weight_effect(self) -> float:
        """How much more weighted means vary than their effective sizes say, where heavy units have large errors."""
        layout, shares = self.weighted_layout, self.records.shares
        if self.records.weights is None or layout.weights is None:
            return 1.0
        residuals = self.y - self.x @ layout.summarise(self.y).at(1.0, 1.0).coefficients[0]
        squares = (residuals - layout.mean(residuals)[self.codes]) ** 2
        free = np.maximum(1 - 2 * shares + self.sums(shares**2)[self.codes], 0)
        first, second = ((w @ squares + 1e-300) / (w @ free + 1e-300) for w in (layout.weights, layout.weights**2))
        return max(float(second / first), 1.0)

    @cached_property
    def informative(self) -> bool:
        """Whether the weights go with the errors or with their squares, so that the sample's errors are not typical."""
        if self.records.weights is None:
            return False
        residuals = self.y - self.x @ self.summary.at(1.0, 1.0).coefficients[0]
        residuals, n = residuals - self.layout.mean(residuals)[self.codes], self.records.n[self.codes]
        relative, squares = n * self.records.shares - 1, residuals**2 * n / np.maximum(n - 1, 1)
        products = relative * np.array([residuals, squares - squares[n > 1].mean()])
        return bool(np.ptp(relative) > 1e-9 and (products.sum(axis=1) ** 2 > 6 * (products**2).sum(axis=1)).any())

    @property
    def selection_effect(self) -> float:
        return self.weight_effect if self.informative else 1.0

    def selection_errors(self, unit_variance: float, rng: np.random.Generator) -> Array | float:
        """Draw what informative sampling adds to each sampled area's mean, beyond its units' independent errors."""
        if not self.informative:
            return 0.0
        return rng.normal(0, np.sqrt(unit_variance * self.direct_noise * (1 - 1 / self.selection_effect)))[self.codes]

    def sums(self, values: Array) -> Array:
        return group_sums(self.codes, values, self.areas)

    @cached_property
    def rest(self) -> Array:
        """The share of each area that the sample does not account for."""
        known = self.records.n if self.records.weights is None else self.sums(self.counts)
        return (1 - known / self.records.size) * (self.records.n < self.records.size)

    @cached_property
    def counts(self) -> Array:
        """How many of the population's units each sampled one makes known. Without weights, that is itself.

        A weighted sample is as good as an unweighted one of its effective size, and makes that many units known.
        """
        records = self.records
        if records.weights is None:
            return np.ones(len(self.y))
        known = np.where(records.n == records.size, records.n, records.effective_n / self.weight_effect)
        return records.shares * known[self.codes]

    def sampled_part(self, values: Array) -> Array:
        """Return what the sampled units' ``values`` contribute to the area means."""
        values = values if self.records.weights is None else (values.T * self.counts).T
        return (self.sums(values).T / self.records.size).T

    @cached_property
    def known(self) -> Array:
        return self.sampled_part(self.y)

    @cached_property
    def rest_x(self) -> Array:
        plain = self.multipliers is None and self.records.weights is None
        part = self.layout.x_means * (1 - self.rest[:, None]) if plain else self.sampled_part(self.x)
        return (self.population_x - part) * (self.rest[:, None] > 0)

    @cached_property
    def noise(self) -> Array:
        multiplier = 1.0 if self.multipliers is None else self.multipliers.of_rest(self.power)
        return multiplier * self.rest / self.records.size

    @cached_property
    def direct_x(self) -> Array:
        """The area means of x under the direct estimates' weights."""
        return self.sums(self.x * self.records.shares[:, None])

    @cached_property
    def direct_noise(self) -> Array:
        """The variance of a direct estimate's error, over the unit variance."""
        return self.sums(self.records.shares**2 * self.multiplier) * self.selection_effect

    @property
    def between_terms(self) -> int:
        """The number of coefficients that only differences between areas can determine."""
        return len(self.terms) - len(self.summary.within_regression[1])

    def mixed(self, y: Array | None = None) -> Mixed:
        """Return the regression in its general form, for the outcome or for a simulated one."""
        linkage = self.linkage
        extra = None if linkage is None else lambda coefficients: (0.0, linkage.variance(coefficients))
        return Mixed(self.codes, self.areas, self.x, self.y if y is None else y, self.multiplier, extra)

    def kept_rows(self, kept: Array) -> Array:
        """Return the units of the areas ``kept``, for a jackknife replicate."""
        rows = kept[self.codes]
        refuse_singular(self.x[rows], self.records.population.labels[~kept])
        return rows

    def with_prior(self, choice: PriorChoice) -> tuple["Units", CoefficientPrior]:
        """Resolve the coefficients' prior, and turn the basis so that it is independent across columns."""
        prior = choice.coefficients(self.offset, self.to_terms, max(1.0, np.sqrt(self.y @ self.y / len(self.y))))
        turn = prior.rotation
        if (turn == np.eye(len(turn))).all():
            return self, prior
        turned = replace(self, x=self.x @ turn, population_x=self.population_x @ turn, to_terms=self.to_terms @ turn)
        return replace(turned, turn=turn), prior

    def coded(self, matrix: Array) -> Array:
        """Take rows of the user's design to the basis of x."""
        return self.records.basis(matrix) if self.turn is None else self.records.basis(matrix) @ self.turn

    def fitted(self, mean: Array, variance: Array, noise: Array) -> Regression:
        """Describe the direct estimates for the checks: their scaled regression mean, variance and its units' part."""
        rows, direct = self.sampled, self.records.areas.direct
        fitted, sd = self.centre + self.scale * mean[rows], self.scale * np.sqrt(variance[rows])
        return Regression(direct[rows], fitted, sd, *self.records.area_design, self.scale**2 * noise[rows])


def scale(
    records: Records,
    means: Array,
    multipliers: Multipliers | None = None,
    mixture: bool = False,
    doubts: Sequence[str] = (),
) -> Units:
    """Scale the sample, with the area ``means`` of its design and any ``doubts`` about the population."""
    basis, y = records.basis, records.y
    x, population_x = basis(records.matrix), basis(means)
    centre, offset = 0.0, np.zeros(x.shape[1])
    if basis.constant is not None and np.allclose(means @ basis.constant, 1, rtol=1e-8, atol=0):
        centre = float(y.mean())
        offset = centre * basis.constant
    y = y - centre
    residuals = y - x @ (y @ x / len(y))
    unit = float(np.sqrt(residuals @ residuals / (len(y) - x.shape[1])))
    if not unit > 1e-7 * np.sqrt(y @ y / len(y)) + 1e-13 * abs(centre):
        raise InputError(f"The covariates give {records.outcome!r} exactly, so there is nothing to estimate.")
    doubts = (*(_far_means(records, means) or doubts), *_outcome_doubts(records, mixture))
    data = Units(
        records, x, y / unit, population_x, centre, unit, offset, unit * basis.to_terms, multipliers, doubts, mixture
    )
    _refuse_too_few(data)
    return data


def _refuse_too_few(data: Units) -> None:
    sampled, needed = int(data.sampled.sum()), data.between_terms + 2
    if sampled < needed:
        raise InputError(
            f"Too few areas: the area variance and {needed - 2} area-level coefficients need at least {needed} sampled "
            f"areas, and there are {sampled}. Use fewer area-level covariates, or more areas."
        )
    summary = data.weighted_summary
    if summary.within_df < 1 or summary.within_regression[2] < 1e-8 * len(data.y):
        raise InputError(
            f"The sample says nothing of the unit variance: {data.records.outcome!r} does not vary within areas, "
            f"beyond what the covariates explain. It needs more areas with several units. With one row per area, use "
            f"FayHerriot."
        )


def _far_means(records: Records, means: Array) -> tuple[str, ...]:
    """Warn of population means that look like totals, or are in other units than the sample."""
    some = records.matrix[:: max(1, len(records.y) // 20_000)]
    gaps = np.abs(np.median(means, axis=0) - some.mean(axis=0))
    far = [name for name, gap, sd in zip(records.design.names, gaps, some.std(axis=0), strict=True) if gap > 3 * sd > 0]
    message = (
        f"The population's means of {listing(map(repr, far))} lie more than 3 standard deviations from the sample's. "
        "Check that they are means, not totals, and that both tables use the same units."
    )
    return (message,) if far else ()


def _outcome_doubts(records: Records, mixture: bool) -> list[str]:
    doubts = [heaping_warnings(records)] if mixture and records.heap else []
    if records.binary:
        doubts.append(
            f"The outcome {records.outcome!r} is binary, and this model is linear with normal errors. The shares are "
            "kept between 0 and 1, but their intervals are unreliable where they are far from the overall share. Use "
            "NestedError with family='binomial'."
        )
    return doubts


def heaping_warnings(records: Records) -> str:
    return (
        f"{records.heap}. A robust or mixture fit takes the others for outliers, and its estimates can be far too near "
        "that value. Use errors='normal', with fit('hb') or fit('reml')."
    )
