"""What a model and its estimator hand to a `Fit`.

An *estimate* is one row of `Fit.estimates`: an area, or an area in one period, or one outcome or indicator there.
Arrays over the estimates are in the working order, which is sorted, and not in the caller's.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from bayessae.bayes.posterior import Posterior
from bayessae.data.keys import by_area, locate
from bayessae.data.naming import Naming
from bayessae.data.table import Table, key_of
from bayessae.errors import InputError, listing, warn
from bayessae.numerics.arrays import TINY, Array
from bayessae.numerics.marginals import Marginals
from bayessae.numerics.mixed_solution import roots
from bayessae.results.cells import LazyCells
from bayessae.results.quantity import Quantity
from bayessae.results.verdicts import Check

NOT_CONVERGED = "The estimating equations did not converge, so the estimates may be wrong. Try fit('hb')."
INTEGRAL_NOT_CONVERGED = "The integral over the variances did not converge. Try engine='nuts', or a smoother prior."

_HEAVY_SHRINKAGE = 0.9  # A judgement: above this median, the direct estimates are said to get little weight.


def zero_variance_warning(shrinkage: Array, name: str = "area variance") -> str:
    """Return the warning for a variance on its bound. ``shrinkage`` is that of the sampled areas."""
    consequence = "the intervals may be too narrow"
    if np.median(shrinkage) > _HEAVY_SHRINKAGE:
        consequence = f"the direct estimates get little or no weight and {consequence}"
    return f"The {name} is estimated at zero, so {consequence}. Try fit('hb'), which keeps it positive."


@dataclass(frozen=True)
class Areas:
    """What is estimated, with what the survey alone says of it. Each array is (estimates,), and NaN where unknown."""

    labels: pd.Index  # the area; or a MultiIndex of the area, and then the period, outcome or indicator
    order: Array  # the positions that restore the caller's order
    outcome: str
    direct: Array  # the direct estimate y_i, on the outcome's scale
    direct_se: Array  # its standard error √D_i
    n: Array  # the sample size
    sampled: Array  # whether there is a sample
    columns: Callable[[], pd.DataFrame] = pd.DataFrame  # the caller's columns that have one value per area
    size: Array | None = None  # N_i, the number of units; infinite where it is not given
    quantities: tuple[Quantity, ...] = (Quantity(),)  # one for all, or one for each value of the labels' last level
    naming: Naming = field(default_factory=Naming)
    survey_weights: Array | None = None  # Σ_j w_ij, by which the survey's own figures weigh the area

    def _by_estimate(self, by_quantity: Sequence[float]) -> Array:
        """Give each estimate the value that its quantity has."""
        values = np.array(by_quantity)
        if len(values) == 1:
            return np.repeat(values, len(self.labels))
        return values[self.labels.codes[-1]]

    @property
    def support(self) -> tuple[Array, Array]:
        """The least and the greatest value that each estimate can have."""
        lower = self._by_estimate([quantity.lower for quantity in self.quantities])
        upper = self._by_estimate([quantity.upper for quantity in self.quantities])
        return lower, upper

    @property
    def are_means(self) -> Array:
        """Whether each estimate is a mean over units, unlike a quantile or a Gini coefficient."""
        return self._by_estimate([quantity.mean for quantity in self.quantities])

    def rows_of_means(self, operation: str) -> Array:
        """Return which estimates an ``operation`` on means applies to. Warn of the others, or refuse if all are so."""
        are_means = self.are_means
        if not are_means.any():
            raise InputError(self.not_means_message(operation, ~are_means))
        if not are_means.all():
            warn(f"{self.not_means_message(operation, ~are_means)} Their rows are empty.")
        return are_means

    def not_means_message(self, operation: str, rows: Array) -> str:
        """Return the message that an ``operation`` does not apply to the estimates in ``rows``."""
        names = listing(map(repr, self.labels[rows].get_level_values(-1).unique()))
        return (
            f"{operation} applies to means and rates, and not to {names}: the value for several areas together does "
            "not follow from their own. For that, make the larger areas the model's area=."
        )

    def __str__(self) -> str:
        """Such as "43 areas, 2 of them unsampled", or "43 areas by 5 values of year"."""
        unsampled = int((~self.sampled).sum())
        if not isinstance(self.labels, pd.MultiIndex):
            text = f"{len(self.labels):,} areas"
            return f"{text}, {unsampled:,} of them unsampled" if unsampled else text
        text = f"{len(self.labels.levels[0]):,} areas"
        for level, name in zip(self.labels.levels[1:], self.labels.names[1:], strict=True):
            noun = "values" if len(level) > 1 else "value"
            text += f" by {len(level):,} {noun} of {name}"
        return f"{text}, with {unsampled:,} estimates unsampled" if unsampled else text

    def lookup(self, column: "str | pd.Series", argument: str) -> Table:
        """Return a column of the caller's, or a Series joined by key, as the only column of a table.

        The column keeps its name. A Series goes by that of the ``argument``.
        """
        if isinstance(column, pd.Series):
            values = self._joined(column, argument)
        else:
            values = self._kept_column(column, argument)
        name = column if isinstance(column, str) else argument
        return Table(pd.DataFrame({name: values.array}, self.labels), "the areas", "area")

    def _kept_column(self, name: str, argument: str) -> pd.Series:
        """Return one of the caller's columns, with a value for each estimate."""
        frame = self.columns()
        if not len(frame):
            frame = pd.DataFrame(index=self.labels)
        try:
            return Table(frame, "The fit").column(name)
        except InputError as error:
            raise InputError(
                f"{error} It keeps those with one value per area. For any other, give {argument}= a Series indexed "
                "by area."
            ) from None

    def _joined(self, series: pd.Series, argument: str) -> pd.Series:
        """Give each estimate its area's value in a Series, which must have the fit's areas and no others."""
        index = series.index
        key_parts = self.naming.parts
        if key_parts is not None and index.nlevels == key_parts.shape[1]:  # A key in several columns becomes one text.
            if set(index.names) != set(key_parts.columns):
                index = index.set_names(key_parts.columns)
            index = Table(index.to_frame(index=False), argument).column(key_of(key_parts.columns)).array
        table = Table(pd.DataFrame({"key": index, "value": series.array}), argument)
        given = by_area(table, "key")[0].frame

        area_of_estimate = self.labels.get_level_values(0)
        areas = area_of_estimate.unique()
        row_of_area = locate(areas, given.index, "the fit", argument)
        locate(given.index, areas, argument, "the fit")  # refuses an area that the fit lacks
        return given["value"].take(row_of_area[areas.get_indexer(area_of_estimate)])

    def numbers(self, column: "str | pd.Series", argument: str) -> Array:
        """Return what `lookup` finds as numbers, of which none may be missing."""
        table = self.lookup(column, argument)
        return table.complete(table.frame.columns[0])

    def sizes(self, column: "str | pd.Series | None", argument: str) -> Array:
        """Return the numbers that the caller names in ``argument``, or else the population sizes."""
        if column is None:
            if self.size is None or not np.isfinite(self.size).all():
                raise InputError(f"The areas' sizes are not known. Give {argument}=, a column or a Series by area.")
            return self.size
        table = self.lookup(column, argument)
        name = table.frame.columns[0]
        values = table.complete(name)
        table.refuse(values < 0, name, "is negative", "Correct it.")
        return values

    def frame(self, columns: Mapping[str, Array], only_sampled: bool = False) -> pd.DataFrame:
        """Label arrays over all estimates, or the sampled ones, in the working order, and put them in the caller's."""
        if only_sampled:
            shown = self.order[self.sampled[self.order]]
            place_among_sampled = np.cumsum(self.sampled) - 1
            rows = place_among_sampled[shown]
        else:
            shown = self.order
            rows = shown
        return pd.DataFrame({name: values[rows] for name, values in columns.items()}, self.labels[shown])


@dataclass(frozen=True)
class Regression:
    """The m sampled areas around their fitted regression, on the scale where the model is linear.

    The checks take the residuals ``observed`` − ``fitted`` as independent. The symbols are those of the Fay-Herriot
    model, with the area variance A and the sampling variances D_i.
    """

    observed: Array  # y_i, (m,)
    fitted: Array  # x_i'β̂, (m,)
    sd: Array  # √(A + D_i): that of observed − fitted, were the parameters known; (m,)
    design: Array  # X, (m, terms)
    terms: Sequence[str]
    sampling_variance: Array  # D_i: the part of sd² that is sampling error; (m,)

    @cached_property
    def whitened_basis(self) -> Array:
        """Q, (m, terms): orthonormal columns that span diag(1 / sd) X. So QQ' is the hat matrix of the whitened fit."""
        design = self.design / self.sd[:, None]
        return np.linalg.qr(design / np.linalg.norm(design, axis=0)).Q


type AreaSets = Sequence[Array]
"""Sets of areas, each as the areas' positions in the working order."""

type Shrunk = Callable[[np.random.Generator | None, int], tuple[Array, Array]]
"""Returns so many simulated sets of direct estimates, or without a generator the real one, and their shrunken values.

Both arrays are (sets, sampled areas).
"""


@dataclass(frozen=True)
class Combination:
    """Sums or differences Aθ of the estimates, such as their parents' means or their changes."""

    index: pd.Index  # the labels of A's rows
    matrix: sparse.csr_array  # A, (combinations, estimates)
    values: Callable[[], Marginals] | None = None  # a frequentist fit's, before any benchmark; a Bayesian one has draws
    fixed: Array | None = None  # which of them a benchmark has fixed; only in a file of format 3 or earlier


@dataclass(frozen=True)
class BenchmarkStep:
    """One call of `Fit.benchmark`, as the linear map θ → θ + M'(t − Wθ). Its matrices are (groups, estimates)."""

    means: sparse.csr_array  # W: the weights of each group's mean
    moves: sparse.csr_array  # M: each estimate's move per unit of the gap; zero if the figure is no new information
    targets: Array  # t, (groups,): NaN where there is no figure, or a later benchmark has undone it
    se: Array  # of the figures, (groups,)
    exact: Array  # whether the estimates were to meet the figure in full, (groups,)


@dataclass(frozen=True)
class Benchmarked:
    """What a further benchmark starts from."""

    original: Marginals  # the model's own estimates
    unstretched: Array | None = None  # after spread=True: the estimates, or the draws, as they would be without it
    steps: Sequence[BenchmarkStep] = ()  # the benchmarks so far, in order


@dataclass(frozen=True)
class Diagnostics:
    """The results of the checks."""

    checks: pd.DataFrame
    residuals: pd.DataFrame
    discrepancies: dict[str, tuple[Array, Array]]  # by check, T(y, θ) and T(y_rep, θ) for each posterior draw
    scores: Array  # the sampled areas' residuals as normal scores, in the working order
    brown: pd.DataFrame | None = None  # Brown's checks, where they need the model too


@dataclass(frozen=True)
class Shrinkage:
    """Each estimate's weight on the regression: B_i = D_i / (A + D_i) in the Fay-Herriot model."""

    estimate: Array  # (estimates,)
    posterior: Callable[[], Marginals] | None = None  # of a Bayesian fit
    plug_in: Callable[[], Array] | None = None  # of the same: the value at REML's variances


@dataclass(frozen=True)
class Checking:
    """What `Fit.check` needs of a model."""

    regression: Callable[[], Regression]
    left_out_scores: Callable[[], Array] | None = None  # Φ⁻¹(P(Y_i < y_i | y_−i)): exact leave-one-out PITs, as scores
    shrunk: Shrunk | None = None  # for Brown's checks, where the areas are not independent
    own_checks: Callable[[], list[Check]] = list  # those that only this model has
    areas: Areas | None = None  # where the model is of something other than what is estimated
    done: Diagnostics | None = None  # where the results do not follow from the rest
    remedies: Mapping[str, str] = field(default_factory=dict)  # what this model offers when a check fails


@dataclass(frozen=True)
class Adjusting:
    """What `Fit.benchmark` and `Fit.aggregate` need beyond the estimates. Most of it is for frequentist fits."""

    #: The true values' means and variances given the data, each (estimates,), from which their spread is restored.
    ensemble: tuple[Array, Array] | None = None
    #: Refits under a constraint. It takes each estimate's weight and group and the groups' targets, and returns θ̂.
    constrained_fit: Callable[[Array, Array, Array], Array] | None = None
    #: None until the fit is benchmarked.
    benchmarked: Benchmarked | None = None
    #: E, (sources of error, estimates). Off its diagonal, E'E has the correlations between the estimates' errors. On
    #: it is the share of each MSE that these sources make up. The rest is independent between the estimates.
    error_root: Callable[[], Array] | None = None
    #: The census's rows, for groups that cut across the areas.
    cells: LazyCells | None = None
    #: Indicators that are not means, for sets of areas together. They run by set, and within each by indicator.
    pooled: Callable[[AreaSets], Marginals | None] | None = None
    #: Draws of the true values, (draws, estimates), where a frequentist fit's errors are skewed.
    truths: Callable[[], Array] | None = None


def error_root_of(errors: Array, se: Array | float = 0.0) -> Array:
    """Return `Adjusting.error_root`, by scaling each column of ``errors``, (rows, estimates), to a length of up to 1.

    The rows are simulated errors, and then no ``se`` is given. Or they are a root R of the covariance that the areas
    share, R'R. Column i is divided by the larger of its length and se_i, so no area shares more than its own MSE.
    """
    lengths = np.linalg.norm(errors, axis=0)
    return np.nan_to_num(errors / np.maximum(np.maximum(lengths, se), TINY))


def error_root_from_coefficients(slopes: Array, covariance: Array, se: Array) -> Array:
    """Return E of `Adjusting.error_root`, for estimates that share only the errors of the coefficients.

    With the ``slopes`` G = ∂θ̂ / ∂β', (estimates, terms), and β̂'s ``covariance`` V, the shared covariance is G V G'.
    Its root is V^½ G'.
    """
    covariance_root = roots(np.nan_to_num(covariance)[None])[0]
    return error_root_of(covariance_root @ slopes.T, se)


@dataclass(frozen=True)
class Estimation:
    """One method's result. The callables put off work that `Fit.estimates` does not need."""

    title: str  # such as "EBLUP by REML"
    theta: Marginals  # the estimates of the true values θ, in the user's units
    parameters: Sequence[tuple[Sequence[str], Marginals]]  # blocks of labels and values; the coefficients come first
    shrinkage: Shrinkage
    checking: Checking
    details: Mapping[str, str] = field(default_factory=dict)  # lines for the summary
    warnings: Sequence[str] = ()
    posterior: Posterior | None = None  # of a Bayesian fit
    log_likelihood: float | None = None  # of a frequentist one
    adjusting: Adjusting = Adjusting()
    combinations: Mapping[str, Combination] = field(default_factory=dict)  # by the name of their table
    tables: Mapping[str, Callable[[], pd.DataFrame]] = field(default_factory=dict)  # what only this model has

    @property
    def before_benchmarks(self) -> Marginals:
        """The model's own estimates."""
        benchmarked = self.adjusting.benchmarked
        return self.theta if benchmarked is None else benchmarked.original

    @property
    def benchmark_steps(self) -> Sequence[BenchmarkStep]:
        benchmarked = self.adjusting.benchmarked
        return () if benchmarked is None else benchmarked.steps
