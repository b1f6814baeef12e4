"""Unit-level data, centred and scaled, with what every estimator needs to turn a fit into area means."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayessae.bayes.priors import CoefficientPrior, PriorChoice
from bayessae.data.formula import refuse_singular
from bayessae.errors import InputError, listing
from bayessae.numerics.arrays import TINY, Array, group_sums
from bayessae.numerics.estimating_equations import NestedRegression
from bayessae.results.parts import Regression
from bayessae.unit.inputs.multipliers import Multipliers
from bayessae.unit.inputs.records import Records, refuse_too_few_areas, subsample
from bayessae.unit.one_way.sufficient_statistics import OneWayLayout, SufficientStatistics

_INFORMATIVE_CHI_SQUARE = 6  # on 1 degree of freedom, exceeded by chance 1.4% of the time. The level is a judgement.
_EQUAL_WEIGHTS = 1e-9  # relative weights that differ by less are equal
_FAR_SDS = 3  # from the sample's mean to a suspect population mean. A judgement.

# A residual SD is taken for rounding error below these shares of the outcome's SD and of its mean.
_ROUNDING_OF_SD = 1e-7
_ROUNDING_OF_MEAN = 1e-13
_LEAST_WITHIN_VARIANCE = 1e-8  # of the scaled outcome within areas, below which it is rounding error too


@dataclass(frozen=True)
class Linkage:
    """What the frequentist estimators need to know of false links, once x holds each outcome's expected covariates."""

    own_x: Array  # (records, terms): each record's own covariates
    correct: Array  # (records,): λ, the probability that its link is right
    variance: Callable[[Array], Array]  # from β to what false links add to each outcome's variance, (records,)
    multiplier: Array  # (records,): each outcome's expected error variance over the unit variance, whoever its owner


@dataclass(frozen=True)
class Units:
    """The scaled data of the nested error model, y_ij = x_ij'β + v_i + e_ij with Var e_ij = σ² m_ij.

    Area i has N_i units, of which n_i are sampled. The sampled unit j makes c_ij of them known (`known_counts`; 1
    without survey weights), which leaves the share f_i = 1 − Σ_j c_ij / N_i (`unsampled_share`). The area's mean is
    then

        Σ_j c_ij y_ij / N_i  +  (X̄_i − Σ_j c_ij x_ij / N_i)'β  +  f_i v_i  +  ε_i.

    The first term is `sampled_y`, the bracket is `unsampled_x`, and ε_i, from the other units' errors, has the variance
    σ² × `noise`. Where N_i is not given it is infinite, and the mean is X̄_i'β + v_i.
    """

    records: Records
    x: Array  # (records, terms): the design in a basis where X'X = records × I, unless there is a `linkage`
    y: Array  # (records,): the user's outcome is centre + scale × y
    population_x: Array  # (areas, terms): X̄, the population's means of x
    centre: float  # the outcome's mean, or 0 in a model without an intercept
    scale: float  # the residual SD of ordinary least squares
    offset: Array  # (terms,): the user's coefficients are offset + to_terms @ β
    to_terms: Array  # (terms, terms)
    multipliers: Multipliers | None = None  # the source of m, if the units' variances differ
    warnings: tuple[str, ...] = ()  # for every fit of these data
    mixture: bool = False  # whether effects and errors have outliers
    linkage: Linkage | None = None
    rotation: Array | None = None  # (terms, terms): the rotation from the records' basis to that of x

    @property
    def terms(self) -> tuple[str, ...]:
        return self.records.design.names

    @property
    def codes(self) -> Array:
        """Each record's area."""
        return self.records.codes

    @property
    def areas(self) -> int:
        return len(self.population_x)

    @cached_property
    def sampled(self) -> Array:
        """Whether each area has records."""
        return self.records.n > 0

    def sums(self, values: Array) -> Array:
        """Add up by area, from (records, ...) to (areas, ...)."""
        return group_sums(self.codes, values, self.areas)

    # Unequal variances

    @property
    def estimates_power(self) -> bool:
        return self.multipliers is not None and self.multipliers.power is None

    @property
    def power(self) -> float:
        """The p of m = (s / s₀)^p, for a unit of size s. It is 0 with equal variances, and until it is estimated."""
        if self.multipliers is None:
            return 0.0
        return self.multipliers.power or 0.0

    def at_power(self, power: float) -> "Units":
        """Return the same data with p fixed."""
        if self.multipliers is None:
            return self
        return replace(self, multipliers=replace(self.multipliers, power=power))

    @cached_property
    def multiplier(self) -> Array:
        """m, each record's error variance over the unit variance: (records,)."""
        if self.multipliers is None:
            return np.ones(len(self.y))
        if self.linkage is not None:
            return self.linkage.multiplier
        return np.exp(self.power * self.multipliers.logs)

    @property
    def unit_variance_scale(self) -> float:
        """The user's unit variance, which is that of a unit of size 1, over the scaled one: scale² / s₀^p."""
        multiplier_at_size_one = 1.0 if self.multipliers is None else np.exp(-self.power * self.multipliers.centre)
        return self.scale**2 * multiplier_at_size_one

    # Sufficient statistics

    @cached_property
    def layout(self) -> OneWayLayout:
        """The design with the model's own weights 1 / m, which ignores survey weights."""
        weights = None if self.multipliers is None else 1 / self.multiplier
        return OneWayLayout(self.codes, self.x, self.areas, weights)

    @cached_property
    def weighted_layout(self) -> OneWayLayout:
        """The design with any survey weights, scaled to w = a / Σ a² for the `Records.shares` a of each area.

        They then add up to the area's effective sample size, 1 / Σ a².
        """
        if self.records.weights is None:
            return self.layout
        shares = self.records.shares
        weights = shares / np.bincount(self.codes, shares**2)[self.codes]
        return OneWayLayout(self.codes, self.x, self.areas, weights, float(weights.sum()))

    @cached_property
    def summary(self) -> SufficientStatistics:
        """The sufficient statistics without survey weights."""
        return self.layout.summarise(self.y)

    @cached_property
    def weighted_summary(self) -> SufficientStatistics:
        """The sufficient statistics of hierarchical Bayes: weighted, with the areas' sizes over `weight_effect`."""
        if self.records.weights is None:
            return self.summary
        summary = self.weighted_layout.summarise(self.y)
        return replace(summary, size=summary.size / self.weight_effect)

    @property
    def between_terms(self) -> int:
        """The number of coefficients that only differences between areas can determine."""
        within_rank = len(self.summary.within_regression.response)
        return len(self.terms) - within_rank

    # Survey weights

    def _within_residuals(self, layout: OneWayLayout, summary: SufficientStatistics) -> Array:
        """Return y − x'β less its area's mean under the ``layout``'s weights: (records,).

        β is the GLS estimate at equal area and unit variances, which needs no fit.
        """
        residuals = self.y - self.x @ summary.at(1.0, 1.0).coefficients[0]
        return residuals - layout.mean(residuals)[self.codes]

    @cached_property
    def weight_effect(self) -> float:
        """The factor, at least 1, by which weighted means vary more than their effective sizes say.

        A weighted mean's variance averages the units' error variances with the weights w², while the pseudo-likelihood
        averages them with w. They differ where heavy units have large errors. The factor is their ratio,

            (Σ w² r² / Σ w² D) / (Σ w r² / Σ w D),    D_j = 1 − 2 a_j + Σ a².

        Here r is a residual from its area's weighted mean, and a are that area's `Records.shares`. With equal
        variances, E r² = σ² D.
        """
        layout = self.weighted_layout
        if self.records.weights is None or layout.weights is None:
            return 1.0
        shares = self.records.shares
        squares = self._within_residuals(layout, layout.summarise(self.y)) ** 2
        degrees = np.maximum(1 - 2 * shares + self.sums(shares**2)[self.codes], 0)

        def mean_square(by: Array) -> float:
            return (by @ squares + TINY) / (by @ degrees + TINY)

        return max(float(mean_square(layout.weights**2) / mean_square(layout.weights)), 1.0)

    @cached_property
    def informative(self) -> bool:
        """Whether the weights go with the errors or with their squares, so that the sample's errors are not typical.

        These are two score tests. Let g = w / w̄ − 1 within each area, and let u be a residual r from its area's mean,
        or else r² n / (n − 1) less the mean of those. Without an association, (Σ g u)² / Σ (g u)² is about χ²(1).
        """
        if self.records.weights is None:
            return False
        residuals = self._within_residuals(self.layout, self.summary)
        n = self.records.n[self.codes]
        relative_weights = n * self.records.shares - 1
        squares = residuals**2 * n / np.maximum(n - 1, 1)
        scores = relative_weights * np.array([residuals, squares - squares[n > 1].mean()])  # (tests, records)
        if not np.ptp(relative_weights) > _EQUAL_WEIGHTS:
            return False
        return bool((scores.sum(axis=1) ** 2 > _INFORMATIVE_CHI_SQUARE * (scores**2).sum(axis=1)).any())

    @property
    def selection_effect(self) -> float:
        """The `weight_effect` if the weights are `informative`, and otherwise 1."""
        return self.weight_effect if self.informative else 1.0

    def selection_errors(self, unit_variance: float, rng: np.random.Generator) -> Array | float:
        """Draw what informative sampling adds to each sampled area's mean, beyond its units' independent errors.

        A direct estimate's error has the variance σ² `direct_noise`, of which those errors give the share
        1 / `selection_effect`. The rest is one normal draw for each area, repeated for its records: (records,).
        """
        if not self.informative:
            return 0.0
        variance = unit_variance * self.direct_noise * (1 - 1 / self.selection_effect)
        return rng.normal(0, np.sqrt(variance))[self.codes]

    # The parts of an area's mean

    @cached_property
    def known_counts(self) -> Array:
        """c, the number of the population's units that each record makes known: (records,). Without weights it is 1.

        A weighted sample is as good as an unweighted one of its effective size, and makes that many units known. So
        c = a × effective n / `weight_effect`, for the `Records.shares` a. In an area that is sampled whole, c = a n.
        """
        records = self.records
        if records.weights is None:
            return np.ones(len(self.y))
        known_units = np.where(records.n == records.size, records.n, records.effective_n / self.weight_effect)
        return records.shares * known_units[self.codes]

    @cached_property
    def unsampled_share(self) -> Array:
        """f = 1 − Σ c / N, the share of each area that the sample does not account for: (areas,)."""
        records = self.records
        known_units = records.n if records.weights is None else self.sums(self.known_counts)
        return np.where(records.n < records.size, 1 - known_units / records.size, 0.0)

    def sampled_part(self, values: Array) -> Array:
        """Return Σ c × ``values`` / N, the records' part in the area means, from (records, ...) to (areas, ...)."""
        if self.records.weights is not None:
            values = (values.T * self.known_counts).T
        return (self.sums(values).T / self.records.size).T

    @cached_property
    def sampled_y(self) -> Array:
        """Σ c y / N, the part of each area's mean that the sample has seen: (areas,)."""
        return self.sampled_part(self.y)

    @cached_property
    def unsampled_x(self) -> Array:
        """X̄ − Σ c x / N, the other units' part in the area means of x: (areas, terms). It is 0 if there are none."""
        if self.multipliers is None and self.records.weights is None:
            # the same, without a pass over the records
            sampled_x = self.layout.x_means * (1 - self.unsampled_share[:, None])
        else:
            sampled_x = self.sampled_part(self.x)
        has_rest = self.unsampled_share[:, None] > 0
        return (self.population_x - sampled_x) * has_rest

    @cached_property
    def noise(self) -> Array:
        """Var ε / σ² = m̄ f / N, where m̄ is the mean multiplier of the unsampled units: (areas,)."""
        multiplier = 1.0 if self.multipliers is None else self.multipliers.of_unsampled(self.power)
        return multiplier * self.unsampled_share / self.records.size

    # The direct estimates, Σ a y for the `Records.shares` a

    @cached_property
    def direct_x(self) -> Array:
        """Σ a x, the area means of x under the direct estimates' weights: (areas, terms)."""
        return self.sums(self.x * self.records.shares[:, None])

    @cached_property
    def direct_noise(self) -> Array:
        """Σ a² m × `selection_effect`, the variance of a direct estimate's error over the unit variance: (areas,)."""
        return self.sums(self.records.shares**2 * self.multiplier) * self.selection_effect

    def fitted(self, mean: Array, variance: Array, noise: Array) -> Regression:
        """Describe the sampled areas' direct estimates for the checks, on the user's scale.

        The arguments are scaled, and shaped (areas,): an estimate's ``mean`` under the regression, its ``variance``
        around that, and the ``noise``, which is the part of that variance that comes from the units' errors.
        """
        sampled = self.sampled
        design, terms = self.records.area_design
        return Regression(
            observed=self.records.areas.direct[sampled],
            fitted=self.centre + self.scale * mean[sampled],
            sd=self.scale * np.sqrt(variance[sampled]),
            design=design,
            terms=terms,
            sampling_variance=self.scale**2 * noise[sampled],
        )

    # Other forms of the same data

    def mixed(self, y: Array | None = None) -> NestedRegression:
        """Return the regression as the estimating equations take it, for the outcome or for a simulated ``y``."""
        outcome = self.y if y is None else y
        linkage = self.linkage
        if linkage is None:
            return NestedRegression(self.codes, self.areas, self.x, outcome, self.multiplier)

        def added_variances(coefficients: Array) -> tuple[float, Array]:
            """False links add nothing to the variance of an area's effect, and something to each record's."""
            return 0.0, linkage.variance(coefficients)

        return NestedRegression(self.codes, self.areas, self.x, outcome, self.multiplier, added_variances)

    def kept_rows(self, kept: Array) -> Array:
        """Mark the records of the areas ``kept``, for a jackknife replicate. Their design must have full rank."""
        rows = kept[self.codes]
        refuse_singular(self.x[rows], self.records.population.labels[~kept])
        return rows

    def with_prior(self, choice: PriorChoice) -> tuple["Units", CoefficientPrior]:
        """Resolve the coefficients' prior, and rotate the basis so that the prior is independent across columns."""
        outcome_rms = np.sqrt(self.y @ self.y / len(self.y))
        prior = choice.coefficients(self.offset, self.to_terms, max(1.0, outcome_rms))
        rotation = prior.rotation
        if (rotation == np.eye(len(rotation))).all():
            return self, prior
        rotated = replace(
            self,
            x=self.x @ rotation,
            population_x=self.population_x @ rotation,
            to_terms=self.to_terms @ rotation,
            rotation=rotation,
        )
        return rotated, prior

    def in_basis(self, matrix: Array) -> Array:
        """Take rows of the user's design, (rows, terms), to the basis of x."""
        rows = self.records.basis(matrix)
        return rows if self.rotation is None else rows @ self.rotation


def scaled_units(
    records: Records,
    means: Array,
    multipliers: Multipliers | None = None,
    mixture: bool = False,
    population_warnings: Sequence[str] = (),
) -> Units:
    """Centre and scale the sample. ``means`` are the population's of the user's design, (areas, terms).

    The outcome is centred only if the design spans a constant, in the population too. Its scale is the residual SD of
    ordinary least squares, √(r'r / (records − terms)).
    """
    basis = records.basis
    x = basis(records.matrix)
    count, terms = x.shape
    centre = 0.0
    offset = np.zeros(terms)
    if basis.constant is not None and np.allclose(means @ basis.constant, 1, rtol=1e-8, atol=0):
        centre = float(records.y.mean())
        offset = centre * basis.constant
    centred = records.y - centre

    coefficients = centred @ x / count  # by least squares, as X'X = count × I
    residuals = centred - x @ coefficients
    residual_sd = float(np.sqrt(residuals @ residuals / (count - terms)))
    rounding_error = _ROUNDING_OF_SD * np.sqrt(centred @ centred / count) + _ROUNDING_OF_MEAN * abs(centre)
    if not residual_sd > rounding_error:
        raise InputError(f"The covariates give {records.outcome!r} exactly, so there is nothing to estimate.")

    # Means that are far off would cause the other warnings about the population, so theirs replaces those.
    of_population = _far_means_warnings(records, means) or population_warnings
    data = Units(
        records=records,
        x=x,
        y=centred / residual_sd,
        population_x=basis(means),
        centre=centre,
        scale=residual_sd,
        offset=offset,
        to_terms=residual_sd * basis.to_terms,
        multipliers=multipliers,
        warnings=(*of_population, *_outcome_warnings(records, mixture)),
        mixture=mixture,
    )
    refuse_too_few_areas(records, data.between_terms)
    _refuse_constant_within_areas(data)
    return data


def _refuse_constant_within_areas(data: Units) -> None:
    """Refuse a sample whose regression within areas leaves no degrees of freedom, or no residuals."""
    summary = data.weighted_summary
    residual_squares = summary.within_regression.residual_squares
    if summary.within_df < 1 or residual_squares < _LEAST_WITHIN_VARIANCE * len(data.y):
        raise InputError(
            f"The sample says nothing of the unit variance: {data.records.outcome!r} does not vary within areas, "
            "beyond what the covariates explain. It needs more areas with several units. With one row per area, use "
            "FayHerriot."
        )


def _far_means_warnings(records: Records, means: Array) -> list[str]:
    """Warn of population means that look like totals, or are on another scale than the sample.

    A term is suspect if the median of its area ``means`` lies over `_FAR_SDS` SDs from its mean in the sample.
    """
    rows = subsample(records.matrix)
    distances = np.abs(np.median(means, axis=0) - rows.mean(axis=0))
    limits = _FAR_SDS * rows.std(axis=0)
    far = [records.design.names[term] for term in np.flatnonzero((distances > limits) & (limits > 0))]
    if not far:
        return []
    return [
        f"The population's means of {listing(map(repr, far))} lie more than {_FAR_SDS} standard deviations from the "
        "sample's. Check that they are means, not totals, and that both tables use the same units."
    ]


def _outcome_warnings(records: Records, mixture: bool) -> list[str]:
    """Warn of an outcome that the errors' distribution does not suit: a heaped one, or a binary one."""
    warnings = []
    if mixture and records.heap:
        warnings.append(heaping_warning(records))
    if records.binary:
        warnings.append(
            f"The outcome {records.outcome!r} is binary, and this model is linear with normal errors. The shares are "
            "kept between 0 and 1, but their intervals are unreliable where they are far from the overall share. Use "
            "NestedError with family='binomial'."
        )
    return warnings


def heaping_warning(records: Records) -> str:
    """Return the warning for a robust or mixture fit of an outcome that has a `Records.heap`."""
    return (
        f"{records.heap}. A robust or mixture fit takes the others for outliers, and its estimates can be far too near "
        "that value. Use errors='normal', with fit('hb') or fit('reml')."
    )
