"""An area-level table, validated: direct estimates, their variances and the design matrix."""

import re
from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import special

from bayessae.data import formula as formulas
from bayessae.data.formula import FAR_RANGES
from bayessae.data.keys import by_area
from bayessae.data.nesting import larger_areas
from bayessae.data.periods import by_area_and_period
from bayessae.data.remarks import remarks_on
from bayessae.data.suppression import warn_of_suppression
from bayessae.data.table import Table
from bayessae.data.totals import warn_of_a_pooled_estimate, warn_of_totals
from bayessae.errors import InputError, naming, note, warn
from bayessae.numerics.arrays import Array
from bayessae.numerics.basis import Basis
from bayessae.results.parts import Areas

# A column that is named like a margin of error: by that word, or by a code of the American Community Survey.
MARGIN = re.compile(r"(?i:(^|[^a-z])(moe|margins?)($|[^a-z]))|^[A-Z]+\d+[A-Z]*(_C\d+)?_\d+P?M$")

_MANY = 10  # covariates and areas, from which the horseshoe prior is a remedy for having too few of the latter
_ALMOST_HUNDRED = 99.9  # Values that have shrunk by this factor were divided by 100, allowing for rounding.
_LEAST_READINGS = 3  # of a noisy covariate, among the sampled areas. Any two lie on a line.

# How much may be rounding error. These are judgements.
_VARIANCE_ROUNDING = 1e-20  # of the largest variance
_DOUBLE_ROUNDING = 1e-13
_SINGLE_ROUNDING = 1e-6


@dataclass(frozen=True)
class SamplingErrors:
    """The arguments that say how precise the direct estimates are. The first three name columns."""

    variance: str | None
    se: str | None
    moe: str | None
    level: float  # the confidence level of the margins of error

    @property
    def given(self) -> list[str]:
        """The columns that were named."""
        return [name for name in (self.variance, self.se, self.moe) if name is not None]

    @property
    def column(self) -> str:
        """The column of sampling errors, of which there must be exactly one."""
        if len(self.given) != 1:
            raise InputError("Name the column of sampling errors with either variance= or se= or moe=, but only one.")
        return self.given[0]


@dataclass(frozen=True)
class Survey:
    """One outcome of a table with a row for each area, or area and period. Arrays are (rows,), in the working order."""

    source: pd.DataFrame  # as the caller gave it
    table: Table  # sorted into the working order
    order: Array  # the positions that restore the caller's order
    outcome: str
    direct: Array  # NaN without a sample
    n: Array  # the sample sizes. If none were given, NaN with a sample and 0 without.
    design: formulas.Design
    basis: Basis  # orthonormal over the sampled rows, or only standardised under a shortage
    shortage: str = ""  # a message, if only the horseshoe prior can fit so many covariates

    @property
    def sampled(self) -> Array:
        return ~np.isnan(self.direct)

    def areas(self, sampling_variance: Array) -> Areas:
        """Return what the results show of the survey. The ``sampling_variance`` is on the outcome's scale."""
        return Areas(
            labels=self.table.frame.index,
            order=self.order,
            outcome=self.outcome,
            direct=self.direct,
            direct_se=np.sqrt(sampling_variance),
            n=self.n,
            sampled=self.sampled,
            columns=self.table.frame.copy,
        )

    def sampling_variance(self, errors: SamplingErrors) -> Array:
        """Read D from whichever column is named: as it is, as se², or as (moe / z)².

        Rounding noise becomes zero, and unsampled areas get NaN.
        """
        column = errors.column
        values = np.where(self.sampled, self.table.numbers(column), np.nan)
        self.table.refuse(values < 0, column, "is negative", "Correct it: a sampling error cannot be below zero.")
        self.table.warn_unless_amounts(column, values)
        if errors.moe is not None:
            z = special.ndtri(0.5 + errors.level / 2)
            note(f"{column!r} holds {errors.level * 100:g}% margins of error, of {z:.3f} standard errors")
            values = values / z
        elif MARGIN.search(column):
            warn(
                f"Column {column!r} is named like a margin of error. If it is one, give it as moe=, or the estimates "
                f"will be shrunk too far."
            )
        variance = values if errors.variance is not None else values**2
        warn_of_a_pooled_estimate(self.table, self.order, self.direct, variance)
        return np.where(variance < _VARIANCE_ROUNDING * np.nanmax(variance, initial=0), 0, variance)

    def from_percent(self) -> "Survey":
        """Divide by 100 if the file had percent signs, and the caller has not done so since."""
        largest_in_file = remarks_on(self.table.frame, self.outcome).get("percent", np.inf)
        still_in_percent = np.nanmax(self.direct) > largest_in_file / _ALMOST_HUNDRED
        if not still_in_percent:
            return self
        note(f"{self.outcome!r} divided by 100")
        return replace(self, direct=self.direct / 100)

    def as_shares(self) -> "Survey":
        """Take a value that misses 0 or 1 by rounding error to be exactly that.

        Above 1, where no share can be, the error of single precision counts too.
        """
        y = self.direct
        nearest_end = np.clip(np.round(y), 0, 1)
        tolerance = np.where(y < 1, _DOUBLE_ROUNDING, _SINGLE_ROUNDING)
        return replace(self, direct=np.where(np.abs(y - nearest_end) < tolerance, nearest_end, y))

    @property
    def warnings(self) -> tuple[str, ...]:
        """One for each term that, in some unsampled area, is nothing like it is in the sampled ones."""
        if self.sampled.all():
            return ()
        of_sampled = self.design.matrix[self.sampled]
        of_unsampled = self.design.matrix[~self.sampled]
        low = of_sampled.min(axis=0)
        high = of_sampled.max(axis=0)
        distance_outside = np.maximum(low - of_unsampled, of_unsampled - high)
        far = distance_outside > FAR_RANGES * (high - low)  # (unsampled areas, terms)
        labels = self.table.frame.index[~self.sampled]
        return tuple(
            f"The term {self.design.names[k]!r} lies far outside its sampled range, {low[k]:.4g} to {high[k]:.4g}, in "
            f"{naming('area', labels[far[:, k]])}, whose estimates rest on it. Look for a code that stands for a "
            "missing value, or for other units."
            for k in np.flatnonzero(far.any(axis=0))
        )


def read_survey(
    formula: str,
    source: pd.DataFrame,
    area: str,
    n: str | None,
    time: str | None,
    exposure: str | None,
    noisy: Collection[str] = (),
) -> Survey:
    """Sort and check the table, and read the outcome and the terms of one ``formula`` from it.

    The ``noisy`` covariates may be missing.
    """
    outcome, terms = formulas.split(formula)
    if time is None:
        table, order = by_area(Table(source), area)
    else:
        table, order = by_area_and_period(Table(source), area, time)
    direct = table.outcome(outcome)
    warn_of_suppression(table, outcome, direct)
    if exposure is not None:
        direct = _without_unexposed(table, outcome, direct, exposure)
    sampled = ~np.isnan(direct)
    larger = _warn_of_larger_areas(table, sampled)
    if outcome in formulas.columns_of(terms):
        raise InputError(f"The outcome {outcome!r} is on both sides of the formula. Remove it from the right.")
    design = formulas.design(terms, _with_placeholders(table, set(noisy) & set(formulas.columns_of(terms)), sampled))
    warn_of_totals(table, order, [n, exposure], known=larger)
    basis, shortage = basis_of(design, table, outcome, sampled)
    return Survey(
        source=source,
        table=table,
        order=order,
        outcome=outcome,
        direct=direct,
        n=_sample_sizes(table, n, sampled),
        design=design,
        basis=basis,
        shortage=shortage,
    )


def _with_placeholders(table: Table, noisy: Collection[str], sampled: Array) -> Table:
    """Put each ``noisy`` covariate's mean where it has no reading, so that the design is complete.

    That imputes nothing: the model of the true covariates takes the placeholder out again.
    """
    filled = {}
    for name in sorted(noisy):
        column = table.column(name)
        if not pd.api.types.is_numeric_dtype(column):
            continue
        readings = table.numbers(name)
        missing = np.isnan(readings)
        if not missing.any():
            continue
        informative = sampled & ~missing
        if informative.sum() < _LEAST_READINGS:
            raise InputError(
                f"The slope on {name!r} needs at least {_LEAST_READINGS} areas with both a reading of it and a direct "
                f"estimate, and there are {informative.sum()}. Drop that covariate."
            )
        areas = naming("area", table.frame.index[missing])
        note(f"{name!r} has no reading in {areas}, where its true value is predicted from the other covariates")
        filled[str(column.name)] = np.where(missing, readings[informative].mean(), readings)
    return replace(table, frame=table.frame.assign(**filled)) if filled else table


def _without_unexposed(table: Table, outcome: str, counts: Array, exposure: str) -> Array:
    """Empty the counts of 0 that have no exposure, which say nothing of a rate."""
    unexposed = (counts == 0) & (table.numbers(exposure) == 0)
    if not unexposed.any():
        return counts
    areas = naming("area", table.frame.index[unexposed])
    note(f"{exposure!r} and {outcome!r} are both 0 in {areas}, taken as no sample")
    return np.where(unexposed, np.nan, counts)


def _warn_of_larger_areas(table: Table, sampled: Array) -> pd.Index:
    """Warn of sampled areas whose keys show that they contain others, and return those keys."""
    keys = table.frame.index.get_level_values(0)
    larger = larger_areas(keys.unique()).intersection(keys[sampled])
    if len(larger):
        warn(
            f"The rows for {naming('area', larger)} seem to be larger areas that contain others in the table, so the "
            "same respondents count more than once. Remove them, or in an analysis file list them in the table's omit."
        )
    return larger


def basis_of(design: formulas.Design, table: Table, outcome: str, sampled: Array) -> tuple[Basis, str]:
    """Return the design's basis, and any `Survey.shortage`. Refuse one that the ``sampled`` areas cannot determine."""
    needed = len(design.names) + 2
    count = int(sampled.sum())
    if count >= needed:
        formulas.refuse_unseen_levels(design, table, sampled)
        return formulas.full_rank_basis(design.matrix[sampled], design.names), ""

    too_few = (
        f"Too few areas: {len(design.names)} coefficients and the area variance need at least {needed} areas with a "
        f"value of {outcome!r}, and there are {count}. Use fewer covariates, or more areas."
    )
    if min(count, len(design.columns) - 1) < _MANY:
        raise InputError(too_few)
    formulas.refuse_unseen_levels(design, table, sampled)
    shortage = f"{too_few} If few of them matter, fit('hb', prior={{'coefficients': 'horseshoe'}}) takes them all."
    return _standardised(design, sampled), shortage


def _standardised(design: formulas.Design, sampled: Array) -> Basis:
    """Return the basis z = (x − mean) / SD, for columns too many to be made orthogonal. The intercept stays 1."""
    matrix = design.matrix[sampled]
    intercept = np.eye(len(design.names))[0]  # 1 for the first term, and 0 for the others
    constant = (np.ptp(matrix, axis=0) == 0) & (intercept == 0)
    problem = ""
    if design.names[0] != "Intercept":
        problem = "it lacks the intercept"
    elif constant.any():
        problem = f"{design.names[constant.argmax()]!r} is constant"
    if problem:
        raise InputError(f"Too few areas for this formula, even under the horseshoe prior, since {problem}. Mend that.")
    centre = matrix.mean(axis=0) * (1 - intercept)
    sd = matrix.std(axis=0) + intercept
    rotation = np.diag(1 / sd)
    to_terms = rotation - np.outer(intercept, centre / sd)
    return Basis(centre=centre, rotation=rotation, to_terms=to_terms, constant=intercept)


def _sample_sizes(table: Table, column: str | None, sampled: Array) -> Array:
    """Read `Survey.n`. Every direct estimate needs a size above zero, if there is such a ``column``."""
    if column is None:
        return np.where(sampled, np.nan, 0)
    sizes = table.numbers(column)
    table.refuse(sizes < 0, column, "is negative", "Correct the sample sizes.")
    remedy = "A direct estimate needs a sample: give its size, or empty the estimate."
    table.refuse(sampled & ~(sizes > 0), column, "is zero or missing", remedy)
    return np.nan_to_num(sizes)
