"""What a model and its estimator hand to a `Fit`."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from bayessae.bayes.posterior import Posterior
from bayessae.data.keys import by_area, locate
from bayessae.data.table import Table
from bayessae.errors import InputError
from bayessae.numerics.arrays import Array
from bayessae.numerics.marginals import Marginals
from bayessae.results.verdicts import Check

ZERO_VARIANCE = (
    "The area variance is estimated at zero, so the direct estimates get little or no weight and the intervals may be "
    "too narrow. Try fit('hb'), which keeps it positive."
)
UNSETTLED = "The estimating equations did not converge, so the estimates may be wrong. Try fit('hb')."
UNSETTLED_INTEGRAL = "The integral over the variances did not settle. Try engine='nuts', or a smoother prior."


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
    support: tuple[Any, Any] = (-np.inf, np.inf)  # of the areas' values, as numbers or arrays

    def __str__(self) -> str:
        unsampled = int((~self.sampled).sum())
        if isinstance(self.labels, pd.MultiIndex):
            areas, kinds = map(len, self.labels.levels)
            shape = f"{areas:,} areas by {kinds:,} value{'s' * (kinds > 1)} of {self.labels.names[1]}"
            return shape + (f", with {unsampled:,} estimates unsampled" if unsampled else "")
        return f"{len(self.labels):,} areas" + (f", {unsampled:,} of them unsampled" if unsampled else "")

    def lookup(self, column: "str | pd.Series", argument: str) -> Table:
        """Return a column of the caller's, or a Series joined by key, as the column ``argument`` of a table."""
        if not isinstance(column, pd.Series):
            frame = self.columns()
            values = Table(frame if len(frame) else pd.DataFrame(index=self.labels), "the table of areas").column(
                column
            )
        else:
            given = by_area(Table(pd.DataFrame({"key": column.index, "value": column.array}), argument), "key")[0].frame
            keys = self.labels.get_level_values(0)
            found = locate(keys.unique(), given.index, "the fit", argument)
            locate(given.index, keys.unique(), argument, "the fit")
            values = given["value"].take(found[keys.unique().get_indexer(keys)])
        return Table(pd.DataFrame({argument: values.array}, self.labels), "the areas", "area")

    def sizes(self, column: "str | pd.Series | None", argument: str) -> Array:
        """Return the numbers that the caller names in ``argument``, or else the population sizes."""
        if column is None:
            if self.size is None or not np.isfinite(self.size).all():
                raise InputError(f"The areas' sizes are not known. Give {argument}=, a column or a Series by area.")
            return self.size
        table = self.lookup(column, argument)
        values = table.complete(argument)
        table.refuse(values < 0, argument, "is negative", "Correct it.")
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


@dataclass(frozen=True)
class Combination:
    """Sums or differences of the estimates: ``matrix`` @ θ. A Bayesian fit needs no ``se``, since it has draws."""

    index: pd.Index
    matrix: sparse.csr_array
    se: Array | None = None


@dataclass(frozen=True)
class Diagnostics:
    """The tables of checks and residuals, and each discrepancy's observed and replicated values per draw."""

    checks: pd.DataFrame
    residuals: pd.DataFrame
    discrepancies: dict[str, tuple[Array, Array]]


@dataclass(frozen=True)
class Estimation:
    """One method's result. The callables put off work that `Fit.estimates` does not need."""

    title: str  # such as "EBLUP by REML"
    theta: Marginals
    shrinkage: Array
    parameters: Sequence[tuple[Sequence[str], Marginals]]
    regression: Callable[[], Regression]
    details: Mapping[str, str] = field(default_factory=dict)  # lines for the summary
    warnings: Sequence[str] = ()
    log_likelihood: float | None = None
    posterior: Posterior | None = None
    left_out_scores: Callable[[], Array] | None = None  # exact leave-one-out PITs, as normal scores
    shrinkage_posterior: Callable[[], Marginals] | None = None
    plug_in_shrinkage: Callable[[], Array] | None = None
    ensemble: tuple[Array, Array] | None = None  # the true values' means and variances, for `Fit.benchmark`'s spread
    constrained_fit: Callable[[Array, Array, Array], Array] | None = None  # of weights, groups and their targets
    combinations: Mapping[str, Combination] = field(default_factory=dict)
    checked_areas: Areas | None = None  # where the model is of something other than what is estimated
    diagnostics: Diagnostics | None = None  # where they do not follow from the rest
    own_checks: Callable[[], list[Check]] = list  # those that only this model has
    tables: Mapping[str, Callable[[], pd.DataFrame]] = field(default_factory=dict)  # what only this model has
