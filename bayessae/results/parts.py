"""What a model and its estimator hand to a `Fit`."""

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
from bayessae.numerics.arrays import Array
from bayessae.numerics.marginals import Marginals
from bayessae.numerics.mixed_solution import roots
from bayessae.results.cells import LazyCells
from bayessae.results.quantity import Quantity
from bayessae.results.verdicts import Check

UNSETTLED = "The estimating equations did not converge, so the estimates may be wrong. Try fit('hb')."
UNSETTLED_INTEGRAL = "The integral over the variances did not settle. Try engine='nuts', or a smoother prior."


def zero_variance(shrinkage: Array, name: str = "area variance") -> str:
    """Return the warning for a variance on its bound. ``shrinkage`` is that of the sampled areas."""
    effect = "the direct estimates get little or no weight and " * bool(np.median(shrinkage) > 0.9)
    return (
        f"The {name} is estimated at zero, so {effect}the intervals may be too narrow. Try fit('hb'), which keeps it "
        "positive."
    )


@dataclass(frozen=True)
class Areas:
    """The areas in their working order, with what the survey alone says of each. Unknown values are NaN."""

    labels: pd.Index
    order: Array  # the positions that restore the caller's order
    outcome: str
    direct: Array
    direct_se: Array
    n: Array
    sampled: Array
    columns: Callable[[], pd.DataFrame] = pd.DataFrame  # the caller's columns that have one value per area
    size: Array | None = None  # the number of units; infinite where it is not given
    quantities: tuple[Quantity, ...] = (Quantity(),)  # one for all, or one for each value of the labels' last level
    naming: Naming = field(default_factory=Naming)
    survey_weights: Array | None = None  # the sum of each area's, by which the survey's own figures weigh it

    def _each(self, name: str) -> Array:
        values = np.array([getattr(quantity, name) for quantity in self.quantities])
        return np.repeat(values, len(self.labels)) if len(values) == 1 else values[self.labels.codes[-1]]

    @property
    def support(self) -> tuple[Array, Array]:
        """The least and the greatest value that each estimate can have."""
        return self._each("lower"), self._each("upper")

    def means(self, operation: str) -> Array:
        """Return which estimates an ``operation`` on means applies to. Warn of the others, or refuse if all are so."""
        means = self.are_means
        if not means.any():
            raise InputError(self.not_means(operation, ~means))
        warn(*[f"{self.not_means(operation, ~means)} Their rows are empty."] if not means.all() else ())
        return means

    @property
    def are_means(self) -> Array:
        return self._each("mean")

    def not_means(self, operation: str, rows: Array) -> str:
        names = listing(map(repr, self.labels[rows].get_level_values(-1).unique()))
        return (
            f"{operation} applies to means and rates, and not to {names}: the value for several areas together does "
            "not follow from their own. For that, make the larger areas the model's area=."
        )

    def __str__(self) -> str:
        unsampled = int((~self.sampled).sum())
        if isinstance(self.labels, pd.MultiIndex):
            (areas, *kinds), names = map(len, self.labels.levels), self.labels.names[1:]
            shape = f"{areas:,} areas" + "".join(
                f" by {n:,} value{'s' * (n > 1)} of {name}" for n, name in zip(kinds, names, strict=True)
            )
            return shape + (f", with {unsampled:,} estimates unsampled" if unsampled else "")
        return f"{len(self.labels):,} areas" + (f", {unsampled:,} of them unsampled" if unsampled else "")

    def lookup(self, column: "str | pd.Series", argument: str) -> Table:
        """Return a column of the caller's, or a Series joined by key, as the only column of a table.

        The column keeps its name. A Series goes by that of the ``argument``.
        """
        if not isinstance(column, pd.Series):
            frame = self.columns()
            try:
                values = Table(frame if len(frame) else pd.DataFrame(index=self.labels), "The fit").column(column)
            except InputError as error:
                raise InputError(
                    f"{error} It keeps those with one value per area. For any other, give {argument}= a Series indexed "
                    "by area."
                ) from None
        else:
            index, parts = column.index, self.naming.parts
            if parts is not None and index.nlevels == parts.shape[1]:
                index = index if set(index.names) == set(parts.columns) else index.set_names(parts.columns)
                index = Table(index.to_frame(index=False), argument).column(key_of(parts.columns)).array
            given = by_area(Table(pd.DataFrame({"key": index, "value": column.array}), argument), "key")[0].frame
            keys = self.labels.get_level_values(0)
            found = locate(keys.unique(), given.index, "the fit", argument)
            locate(given.index, keys.unique(), argument, "the fit")
            values = given["value"].take(found[keys.unique().get_indexer(keys)])
        name = column if isinstance(column, str) else argument
        return Table(pd.DataFrame({name: values.array}, self.labels), "the areas", "area")

    def numbers(self, column: "str | pd.Series", argument: str) -> Array:
        table = self.lookup(column, argument)
        return table.complete(table.frame.columns[0])

    def sizes(self, column: "str | pd.Series | None", argument: str) -> Array:
        """Return the numbers that the caller names in ``argument``, or else the population sizes."""
        if column is None:
            if self.size is None or not np.isfinite(self.size).all():
                raise InputError(f"The areas' sizes are not known. Give {argument}=, a column or a Series by area.")
            return self.size
        table = self.lookup(column, argument)
        values = table.complete(name := table.frame.columns[0])
        table.refuse(values < 0, name, "is negative", "Correct it.")
        return values

    def frame(self, columns: Mapping[str, Array], only_sampled: bool = False) -> pd.DataFrame:
        """Label arrays over all areas, or the sampled ones, in the working order, and put them in the caller's."""
        shown = self.order[self.sampled[self.order]] if only_sampled else self.order
        rows = (np.cumsum(self.sampled) - 1)[shown] if only_sampled else shown
        return pd.DataFrame({name: values[rows] for name, values in columns.items()}, self.labels[shown])


@dataclass(frozen=True)
class Regression:
    """The sampled areas around their fitted regression, on the scale where the model is linear."""

    observed: Array
    fitted: Array
    sd: Array  # of observed − fitted, were the parameters known
    design: Array  # (sampled areas, terms)
    terms: Sequence[str]
    noise: Array  # the part of sd² that is sampling error

    @cached_property
    def whitened_basis(self) -> Array:
        design = self.design / self.sd[:, None]
        return np.linalg.qr(design / np.linalg.norm(design, axis=0))[0]


type Sets = Sequence[Array]  # of areas

type Shrunk = Callable[[np.random.Generator | None, int], tuple[Array, Array]]
"""Returns some simulated sets of direct estimates, or without a generator the real one, and their shrunken values."""


@dataclass(frozen=True)
class Combination:
    """Sums or differences of the estimates: ``matrix`` @ θ.

    A Bayesian fit has draws of them. A frequentist one gives their ``values`` before any benchmarking. A file of
    format 3 or earlier says which of them a benchmark has ``fixed``.
    """

    index: pd.Index
    matrix: sparse.csr_array
    values: Callable[[], Marginals] | None = None
    fixed: Array | None = None


@dataclass(frozen=True)
class BenchmarkStep:
    """One call of `Fit.benchmark`. The matrices have a row for each group, and a column for each estimate."""

    means: sparse.csr_array  # the weights of the group's mean
    moves: sparse.csr_array  # of the estimates, per unit of the figure's gap; zero if it is no new information
    targets: Array  # NaN where there is no figure, or a later benchmark has undone it
    se: Array  # of the figures
    exact: Array  # whether the estimates were to meet the figure in full


@dataclass(frozen=True)
class Benchmarked:
    """What a further benchmark starts from: the model's own estimates, and the adjusted ones before any stretching."""

    original: Marginals
    unstretched: Array | None = None  # estimates, or draws
    steps: Sequence[BenchmarkStep] = ()


@dataclass(frozen=True)
class Diagnostics:
    """The tables of checks and residuals, and each discrepancy's observed and replicated values per draw."""

    checks: pd.DataFrame
    residuals: pd.DataFrame
    discrepancies: dict[str, tuple[Array, Array]]
    scores: Array  # the residuals, in the working order
    brown: pd.DataFrame | None = None  # where those checks need the model too


@dataclass(frozen=True)
class Shrinkage:
    """Each area's weight on the regression. A Bayesian fit has its posterior too, and the value that REML plugs in."""

    estimate: Array
    posterior: Callable[[], Marginals] | None = None
    plug_in: Callable[[], Array] | None = None


@dataclass(frozen=True)
class Checking:
    """What `Fit.check` needs of a model."""

    regression: Callable[[], Regression]
    left_out_scores: Callable[[], Array] | None = None  # exact leave-one-out PITs, as normal scores
    shrunk: Shrunk | None = None  # where the areas are not independent
    own_checks: Callable[[], list[Check]] = list  # those that only this model has
    areas: Areas | None = None  # where the model is of something other than what is estimated
    done: Diagnostics | None = None  # where the results do not follow from the rest
    remedies: Mapping[str, str] = field(default_factory=dict)  # what this model offers when a check fails


@dataclass(frozen=True)
class Adjusting:
    """What `Fit.benchmark` and `Fit.aggregate` need beyond the estimates."""

    ensemble: tuple[Array, Array] | None = None  # the true values' means and variances, to restore their spread
    constrained_fit: Callable[[Array, Array, Array], Array] | None = None  # of weights, groups and their targets
    benchmarked: Benchmarked | None = None
    errors: Callable[[], Array] | None = None  # E, where E'E has the correlations between frequentist errors
    cells: LazyCells | None = None
    pooled: Callable[[Sets], Marginals | None] | None = None  # by set and indicator, for those that are not means
    truths: Callable[[], Array] | None = None  # draws of the true values, where a frequentist fit's errors are skewed


def correlated(errors: Array, se: Array | float = 0.0) -> Array:
    """Return `Adjusting.errors` from simulated ones, or from a root of the part that areas share of their ``se``²."""
    return np.nan_to_num(errors / np.maximum(np.maximum(np.linalg.norm(errors, axis=0), se), 1e-300))


def through_regression(slopes: Array, covariance: Array, se: Array) -> Array:
    """The same for areas that share only the errors of the coefficients, in which their estimates have ``slopes``."""
    return correlated(roots(np.nan_to_num(covariance)[None])[0] @ slopes.T, se)


@dataclass(frozen=True)
class Estimation:
    """One method's result. The callables put off work that `Fit.estimates` does not need."""

    title: str  # such as "EBLUP by REML"
    theta: Marginals
    parameters: Sequence[tuple[Sequence[str], Marginals]]
    shrinkage: Shrinkage
    checking: Checking
    details: Mapping[str, str] = field(default_factory=dict)  # lines for the summary
    warnings: Sequence[str] = ()
    posterior: Posterior | None = None  # of a Bayesian fit
    log_likelihood: float | None = None  # of a frequentist one
    adjusting: Adjusting = Adjusting()
    combinations: Mapping[str, Combination] = field(default_factory=dict)
    tables: Mapping[str, Callable[[], pd.DataFrame]] = field(default_factory=dict)  # what only this model has
