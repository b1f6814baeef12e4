"""An area-level table, validated: direct estimates, their variances and the design matrix."""

import re
from dataclasses import dataclass, replace
from numbers import Real

import numpy as np
import pandas as pd
from scipy import special

from bayessae.data import formula as formulas
from bayessae.data.formula import FAR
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

_MANY = 10  # covariates and areas, from which the horseshoe prior is a remedy for having too few of the latter
MARGIN = re.compile(r"(?i:(^|[^a-z])(moe|margins?)($|[^a-z]))|^[A-Z]+\d+[A-Z]*(_C\d+)?_\d+P?M$")


@dataclass(frozen=True)
class SamplingErrors:
    """The arguments that say how precise the direct estimates are."""

    variance: str | None
    se: str | None
    moe: str | None
    level: float

    def __post_init__(self) -> None:
        if not isinstance(self.level, Real) or not 0.5 <= self.level < 1:
            raise InputError(f"moe_level must lie between 0.5 and 1, such as 0.90 or 0.95, not {self.level!r}.")
        if self.moe is None and self.level != 0.9:
            raise InputError("moe_level applies only with moe=.")

    @property
    def given(self) -> list[str]:
        return [name for name in (self.variance, self.se, self.moe) if name is not None]

    @property
    def column(self) -> str:
        if len(self.given) != 1:
            raise InputError("Name the column of sampling errors with either variance= or se= or moe=, but only one.")
        return self.given[0]


@dataclass(frozen=True)
class Survey:
    """One row per area, in the working order. ``direct`` is NaN where an area has no sample."""

    source: pd.DataFrame  # as the caller gave it
    table: Table
    order: Array
    outcome: str
    direct: Array
    n: Array
    design: formulas.Design
    basis: Basis
    shortage: str = ""  # why only the horseshoe prior can fit so many covariates

    @property
    def sampled(self) -> Array:
        return ~np.isnan(self.direct)

    def areas(self, sampling_variance: Array) -> Areas:
        labels, se = self.table.frame.index, np.sqrt(sampling_variance)
        return Areas(labels, self.order, self.outcome, self.direct, se, self.n, self.sampled, self.table.frame.copy)

    @property
    def bare(self) -> Areas:
        """The areas without sampling errors, for labelling tables."""
        return self.areas(np.nan * self.direct)

    def sampling_variance(self, errors: SamplingErrors) -> Array:
        """Read the variances from whichever column is named. Rounding noise becomes zero; unsampled areas get NaN."""
        name = errors.column
        values = np.where(self.sampled, self.table.numbers(name), np.nan)
        self.table.refuse(values < 0, name, "is negative", "Correct it: a sampling error cannot be below zero.")
        self.table.vet(name, values)
        if errors.moe is not None:
            z = special.ndtri(0.5 + errors.level / 2)
            note(f"{name!r} holds {errors.level * 100:g}% margins of error, of {z:.3f} standard errors")
            values = values / z
        elif MARGIN.search(name):
            warn(
                f"Column {name!r} is named like a margin of error. If it is one, give it as moe=, or the estimates "
                f"will be shrunk too far."
            )
        values = values if errors.variance is not None else values**2
        warn_of_a_pooled_estimate(self.table, self.order, self.direct, values)
        return np.where(values < 1e-20 * np.nanmax(values, initial=0), 0, values)

    def from_percent(self) -> "Survey":
        """Divide by 100 if the file had percent signs, and the caller has not done so since."""
        largest = remarks_on(self.table.frame, self.outcome).get("percent", np.inf)
        if not np.nanmax(self.direct) > largest / 99.9:
            return self
        note(f"{self.outcome!r} divided by 100")
        return replace(self, direct=self.direct / 100)

    def as_shares(self) -> "Survey":
        """Take a value that misses 0 or 1 by rounding error, also that of single precision, to be exactly that."""
        y, nearest = self.direct, np.clip(np.round(self.direct), 0, 1)
        return replace(self, direct=np.where(np.abs(y - nearest) < np.where(y < 1, 1e-13, 1e-6), nearest, y))

    @property
    def warnings(self) -> tuple[str, ...]:
        """Warn of unsampled areas whose covariates are nothing like the sampled ones'."""
        if self.sampled.all():
            return ()
        seen, others = self.design.matrix[self.sampled], self.design.matrix[~self.sampled]
        low, high = seen.min(axis=0), seen.max(axis=0)
        far = np.maximum(low - others, others - high) > FAR * (high - low)
        return tuple(
            f"The term {self.design.names[k]!r} lies far outside its sampled range, {low[k]:.4g} to {high[k]:.4g}, in "
            f"{naming('area', self.table.frame.index[~self.sampled][far[:, k]])}, whose estimates rest on it. Look "
            "for a code that stands for a missing value, or for other units."
            for k in np.flatnonzero(far.any(axis=0))
        )


def read_survey(
    formula: str, source: pd.DataFrame, area: str, n: str | None, time: str | None, exposure: str | None
) -> Survey:
    outcome, terms = formulas.split(formula)
    table, order = by_area(Table(source), area) if time is None else by_area_and_period(Table(source), area, time)
    direct = table.outcome(outcome)
    warn_of_suppression(table, outcome, direct)
    if exposure is not None and (idle := (direct == 0) & (table.numbers(exposure) == 0)).any():
        note(
            f"{exposure!r} and {outcome!r} are both 0 in {naming('area', table.frame.index[idle])}, taken as no sample"
        )
        direct = np.where(idle, np.nan, direct)
    sampled = ~np.isnan(direct)
    keys = table.frame.index.get_level_values(0)
    if len(larger := larger_areas(keys.unique()).intersection(keys[sampled])):
        warn(
            f"The rows for {naming('area', larger)} seem to be larger areas that contain others in the table, so the "
            "same respondents count more than once. Remove them, or in an analysis file list them in the table's omit."
        )
    if outcome in formulas.columns_of(terms):
        raise InputError(f"The outcome {outcome!r} is on both sides of the formula. Remove it from the right.")
    design = formulas.design(terms, table)
    warn_of_totals(table, order, [n, exposure], known=larger)
    basis, shortage = basis_of(design, table, outcome, sampled)
    return Survey(source, table, order, outcome, direct, _sample_sizes(table, n, sampled), design, basis, shortage)


def basis_of(design: formulas.Design, table: Table, outcome: str, sampled: Array) -> tuple[Basis, str]:
    """Refuse a design that the ``sampled`` areas cannot determine. Also return any `Survey.shortage`."""
    needed, count = len(design.names) + 2, int(sampled.sum())
    shortage = (
        f"Too few areas: {len(design.names)} coefficients and the area variance need at least {needed} areas with a "
        f"value of {outcome!r}, and there are {count}. Use fewer covariates, or more areas."
    ) * (count < needed)
    if shortage and min(count, len(design.columns) - 1) < _MANY:
        raise InputError(shortage)
    formulas.refuse_unseen_levels(design, table, sampled)
    if shortage:
        shortage += " If few of them matter, fit('hb', prior={'coefficients': 'horseshoe'}) takes them all."
    basis = (
        _standardised(design, sampled) if shortage else formulas.full_rank_basis(design.matrix[sampled], design.names)
    )
    return basis, shortage


def _standardised(design: formulas.Design, sampled: Array) -> Basis:
    """Centre and scale columns that are too many to be made orthogonal."""
    matrix, first = design.matrix[sampled], np.eye(len(design.names))[0]
    centre, sd = matrix.mean(axis=0) * (1 - first), matrix.std(axis=0) + first
    if design.names[0] != "Intercept" or (constant := np.ptp(matrix, axis=0) + first == 0).any():
        problem = (
            "it lacks the intercept"
            if design.names[0] != "Intercept"
            else f"{design.names[constant.argmax()]!r} is constant"
        )
        raise InputError(f"Too few areas for this formula, even under the horseshoe prior, since {problem}. Mend that.")
    return Basis(centre, np.diag(1 / sd), np.diag(1 / sd) - np.outer(first, centre / sd), first)


def _sample_sizes(table: Table, name: str | None, sampled: Array) -> Array:
    if name is None:
        return np.where(sampled, np.nan, 0)
    sizes = table.numbers(name)
    table.refuse(sizes < 0, name, "is negative", "Correct the sample sizes.")
    remedy = "A direct estimate needs a sample: give its size, or empty the estimate."
    table.refuse(sampled & ~(sizes > 0), name, "is zero or missing", remedy)
    return np.nan_to_num(sizes)
