"""Covariates that are read with error. Given the slopes, their errors are one more local effect."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from bayessae.bayes import latent as graph
from bayessae.bayes.nuts import Sample
from bayessae.data.formula import Design
from bayessae.data.readings import Readings, standardise
from bayessae.data.table import Table
from bayessae.effects.base import Layout, Values
from bayessae.effects.covariate_errors import CovariateError
from bayessae.effects.error_correlations import Pairs, read_correlations
from bayessae.effects.outcomes import Outcomes
from bayessae.errors import InputError, listing, note
from bayessae.numerics.arrays import Array
from bayessae.numerics.maximisation import bounded_maximum
from bayessae.numerics.normal_shrinkage import ErrorGivenReadings
from bayessae.numerics.true_covariates import Latent, dot

_LEAST_SD = 0.01  # of a true covariate, beside that of its readings
_STARTING_SD = 0.9  # on the same scale. A judgement: most of the readings' spread is real.
_MOST_LOG_SD = 20  # keeps the exponential finite
_MOST_REVISION = 0.1  # of its standard error: a reading that moves by less is the same reading


class SearchBounds(NamedTuple):
    """Two points of the covariates' model, laid out as `NoisyCovariates.at` takes them."""

    start: Array
    floor: Array


class CalibratedCovariates(NamedTuple):
    """The true covariates given their readings, at the maximum likelihood of the readings alone."""

    true: Latent
    warnings: list[str]
    point: Array  # Γ̂ and L̂, laid out as `NoisyCovariates.at` takes them


class CovariateTerms(NamedTuple):
    """What the true covariates add to a model whose design holds their readings."""

    shift: Array  # to the regression, (draws, cells)
    covariance: Array  # to that of the local effects, (draws, areas, slots, slots)
    error: ErrorGivenReadings | None  # the sampling errors, (draws, cells), if they are correlated with the readings'

    @property
    def error_mean(self) -> Any:
        return 0.0 if self.error is None else self.error.mean


#: Those of a model without noisy covariates.
NO_TERMS = CovariateTerms(shift=np.zeros((1, 1)), covariance=np.zeros(()), error=None)


@dataclass(frozen=True)
class NoisyCovariates:
    """Readings X_i ~ N(x_i, C_i) of ``count`` true covariates x_i, with known covariance matrices C_i.

    If ``structural``, x_i ~ N(Γ w_i, L L'), where w_i is a basis of the error-free covariates. Otherwise x_i has a flat
    prior. Either way, given the readings it is some N(m_i, S_i), which is a `Latent`.

    The regression's design holds X. So with the slopes b on these covariates, the true ones add b'(m_i − X_i) to its
    mean, and b'S_i b to the variance of the local effects. All of this is on the scale of the standardised readings.
    Where a reading is missing, X is the design's placeholder. That cancels from the mean, and m_i and S_i ignore it.

    The direct estimate's sampling error e may have the covariances c_i with the readings' errors. Then
    e = g_i'(X_i − x_i) + e', where g_i = C_i⁻¹c_i, and e' is independent with the variance D_i − g_i'c_i. So the direct
    estimate has the slopes b − g_i on the true covariates, while its target has b.
    """

    structural: bool
    count: int
    by_area: bool  # whether an area's periods repeat one reading, and so share its error
    readings: Readings = field(compare=False)  # X and w: one for each area if by_area, otherwise for each row
    error_covariance: Array = field(compare=False)  # C, (covariates, covariates, readings); zero without a reading
    source: Array = field(compare=False)  # (rows,): which reading each row of the table has
    correlated: bool = False  # whether C has entries off its diagonal
    shares_sampling_error: bool = False  # whether there is a c. Each area then has one cell.
    outcome_covariance: Array = field(compare=False, default_factory=lambda: np.zeros(0))  # c, (covariates, readings)
    error_slopes: Array = field(compare=False, default_factory=lambda: np.zeros(0))  # g, likewise
    # With a c, the errors' correlations, with the direct estimate's first: (readings, 1 + covariates, 1 + covariates).
    error_correlation: Array = field(compare=False, default_factory=lambda: np.zeros(0))

    @classmethod
    def read(
        cls, columns: Mapping[str, CovariateError], layout: Layout, designs: Sequence[Design], structural: bool
    ) -> Self:
        """Read the covariates and their variances, whose ``columns`` are given by covariate."""
        table = layout.table
        values = {name: table.numbers(name) for name in columns}
        names = list(dict.fromkeys(name for design in designs for name in design.names if name in values))
        if len(names) < len(values):
            raise InputError(f"The covariates with error must be stored as numbers: {', '.join(values)}.")
        readings = np.array([values[name] for name in names])
        seen = ~np.isnan(readings)
        if not structural:
            refuse_unread(table, names, seen, "kind='functional'")
        variances = [columns[name].variance(table, needed) for name, needed in zip(names, seen, strict=True)]
        errors = np.where(seen, variances, 0)
        in_design = np.array([_design_column(designs, name) for name in names])
        error_free = np.hstack([design.matrix[:, [name not in values for name in design.names]] for design in designs])

        _, first_rows = np.unique(layout.area, return_index=True)
        source = np.arange(len(table))
        by_area = len(first_rows) < len(table) and _is_repeated(table, names, readings, errors, layout.area)
        if by_area:
            note(f"each area has one reading of {listing(map(repr, names))}, whose error is the same in every period")
            readings = readings[:, first_rows]
            in_design = in_design[:, first_rows]
            errors = errors[:, first_rows]
            source = layout.area
            error_free = np.add.reduceat(error_free, first_rows) / np.bincount(layout.area)[:, None]
        standardised = standardise(names, readings, error_free)
        scale = standardised.scale[:, None]
        placeholders = (in_design - standardised.trend) / scale
        return cls(
            structural=structural,
            count=len(names),
            by_area=by_area,
            readings=replace(standardised, values=np.where(standardised.seen, standardised.values, placeholders)),
            error_covariance=np.eye(len(names))[..., None] * (errors / scale**2),
            source=source,
        )

    def with_covariances(self, table: Table, pairs: Pairs, outcome: str, direct_se: Array, scaled_se: Array) -> Self:
        """Add the covariances of ``pairs`` of covariates, or of the ``outcome`` and a covariate.

        The direct estimates' standard errors are given on the outcome's scale and on the model's, each shaped (rows,).
        A correlation is the same on both, which under a transform is the delta method.
        """
        readings = self.readings
        sd = np.sqrt(self.errors)
        by_row = np.where(readings.seen, readings.scale[:, None] * sd, np.nan)[:, self.source]
        sds = {outcome: direct_se, **dict(zip(readings.names, by_row, strict=True))}
        _, first_rows = np.unique(self.source, return_index=True)
        matrices = read_correlations(table, pairs, sds)[first_rows]
        among_covariates = matrices[:, 1:, 1:]
        with_outcome = matrices[:, 1:, 0]
        result = self
        if np.triu(among_covariates, 1).any():
            covariance = among_covariates.transpose(1, 2, 0) * sd * sd[:, None]
            result = replace(result, correlated=True, error_covariance=covariance)
        if not with_outcome.any():
            return result
        outcome_sd = np.nan_to_num(scaled_se)
        standardised_slopes = np.linalg.solve(among_covariates, with_outcome[..., None])[..., 0].T
        return replace(
            result,
            shares_sampling_error=True,
            error_correlation=matrices,
            outcome_covariance=with_outcome.T * outcome_sd * sd,
            error_slopes=np.divide(standardised_slopes * outcome_sd, sd, out=np.zeros_like(sd), where=sd > 0),
        )

    @cached_property
    def errors(self) -> Array:
        """The diagonals of C, shaped (covariates, readings)."""
        return np.diagonal(self.error_covariance).T.copy()

    def _errors_to_read(self, data: Values) -> list[Any]:
        """Return the rows of C if it is ``correlated``, and otherwise its diagonal, from the `numbers`."""
        covariates = range(self.count)
        errors = data["error_covariance" if self.correlated else "errors"]
        if self.correlated:
            return [[errors[k, j] for j in covariates] for k in covariates]
        return [errors[k] for k in covariates]

    @cached_property
    def numbers(self) -> dict[str, Array]:
        """X, C, and any c and g, by their names in PyMC. The last axis of each is over the readings."""
        numbers = {"readings": self.readings.values, "errors": self.errors}
        if self.correlated:
            numbers["error_covariance"] = self.error_covariance
        if self.shares_sampling_error:
            numbers["outcome_covariance"] = self.outcome_covariance
            numbers["error_slopes"] = self.error_slopes
        return numbers

    def numbers_of(self, rows: slice) -> dict[str, Array]:
        """Return the `numbers` of some readings."""
        return {name: values[..., rows] for name, values in self.numbers.items()}

    def traceable(self, layout: Layout) -> bool:
        """Say whether each reading enters one cell alone."""
        return layout.outcomes == 1 and not self.by_area

    def to_slopes(self, terms: Sequence[Sequence[str]], to_terms: Array, outcome_scales: Array) -> Array:
        """Return the map from the scaled coefficients to the slopes b, shaped (outcomes, covariates, coefficients).

        ``terms`` are the names of each outcome's coefficients, and ``to_terms`` maps the scaled ones to those. A
        covariate that an outcome's formula lacks gets a row of zeros.
        """
        coefficients = [(outcome, term) for outcome, names in enumerate(terms) for term in names]
        is_slope = np.array(
            [
                [[coefficient == (outcome, name) for coefficient in coefficients] for name in self.readings.names]
                for outcome in range(len(terms))
            ]
        )
        return is_slope @ to_terms * self.readings.scale[:, None] / outcome_scales[:, None, None]

    def functional(self, data: Values) -> Latent:
        """Return the true covariates under a flat prior, m = X and S = C, from the `numbers`."""
        covariates = range(self.count)
        mean = [data["readings"][k] for k in covariates]
        errors = self._errors_to_read(data)
        if self.correlated:
            return Latent(mean, errors)
        covariance = [[errors[k] * float(j == k) for j in covariates] for k in covariates]
        return Latent(mean, covariance)

    def arrays(self, layout: Layout) -> dict[str, Array]:
        """Return the numbers that `variable` and `added_cell_moments` read, by their names in PyMC."""
        cell_reading = np.repeat(self.source, layout.outcomes)
        return {
            **graph.arrays(self.readings),
            **self.numbers,
            "cell_reading": cell_reading,
            "cell_outcome": np.tile(np.eye(layout.outcomes), len(self.source)),
            "slot_reading": np.indices(layout.shape)[0] if self.by_area else layout.grid(cell_reading),
        }

    def variable(self, data: Values) -> Latent:
        """Add the readings to the current PyMC model, and return the true covariates given them."""
        if self.structural:
            return graph.true_covariates(data, self._errors_to_read(data), self.correlated)
        return self.functional(data)

    def drawn(self, sample: Sample, rows: slice = slice(None)) -> Latent:
        """Return the true covariates given some ``rows`` of the readings, for each draw of Γ and L."""
        data = self.numbers_of(rows)
        if self.structural:
            return graph.drawn(sample, self.readings, self._errors_to_read(data), rows, self.correlated)
        return self.functional(data)

    def added_moments(self, slopes: Sequence[Any], true: Latent, readings: Any) -> tuple[Any, Any]:
        """Return b'(m − X) and b'S b for one outcome's ``slopes`` b. The last axis of each is over the readings."""
        mean, variance = true.linear(slopes)
        return mean - dot(slopes, [readings[k] for k in range(self.count)]), variance

    def sampling_error(self, slopes: Sequence[Any], true: Latent, data: Values) -> ErrorGivenReadings | None:
        """Return the direct estimates' errors given the readings, or None if they are independent of those.

        Such an error has the mean −g'(m − X) and the variance D − g'c + g'S g. Its covariance with the target, whose
        ``slopes`` are b, is −b'S g. ``data`` has the `numbers`.
        """
        if not self.shares_sampling_error:
            return None
        error_slopes = [data["error_slopes"][k] for k in range(self.count)]
        explained = dot(error_slopes, [data["outcome_covariance"][k] for k in range(self.count)])
        shift, variance = self.added_moments(error_slopes, true, data["readings"])
        return ErrorGivenReadings(
            mean=-shift, added_variance=variance - explained, covariance=-true.between(slopes, error_slopes)
        )

    def added_cell_moments(self, slopes: Sequence[Sequence[Any]], true: Latent, data: Values) -> tuple[Any, Any]:
        """Return what the true covariates add for all outcomes, whose ``slopes`` are by outcome and covariate.

        The mean of a cell of outcome k gains b_k'(m − X), shaped (..., cells). Two slots of the outcomes k and j gain
        the covariance b_k'S b_j if they have the same reading, shaped (..., areas, slots, slots).
        """
        is_outcome = data["is_outcome"]
        shift = 0
        covariance = 0
        for k, own_slopes in enumerate(slopes):
            own_shift, _ = self.added_moments(own_slopes, true, data["readings"])
            shift = shift + data["cell_outcome"][k] * own_shift[..., data["cell_reading"]]
            for j, other_slopes in enumerate(slopes):
                by_reading = true.between(own_slopes, other_slopes)
                by_slot = by_reading[..., data["slot_reading"]]
                covariance = covariance + by_slot[..., None] * (is_outcome[k][:, None] * is_outcome[j])
        return shift, covariance if self.by_area else covariance * data["same_period"]

    @property
    def _coefficient_count(self) -> int:
        """The number of entries in Γ."""
        return self.count * self.readings.basis.shape[1]

    @cached_property
    def bounds(self) -> SearchBounds:
        """Where a search for Γ and L starts, and the least that they may be. Only L's diagonal is bounded."""
        on_diagonal = np.equal(*np.tril_indices(self.count))
        return SearchBounds(
            start=np.append(np.zeros(self._coefficient_count), _STARTING_SD * on_diagonal),
            floor=np.append(np.full(self._coefficient_count, -np.inf), np.where(on_diagonal, _LEAST_SD, -np.inf)),
        )

    def at(self, points: Array) -> tuple[Latent, Array]:
        """Return the true covariates given their readings, and the readings' deviance, shaped (points, readings).

        A point holds the rows of Γ, and then those of L up to its diagonal. The deviance is −2 log N(X; Γw, L L' + C)
        less its constant. It is summed over the covariates, each given the readings of those before it. A
        missing reading adds nothing.
        """
        readings = self.readings
        width = readings.basis.shape[1]
        prior_means = [points[:, k * width : (k + 1) * width] @ readings.basis.T for k in range(self.count)]
        entries = iter(points[:, self._coefficient_count :].T[..., None])
        factor = [[next(entries) for _ in range(k + 1)] for k in range(self.count)]
        prior = Latent.from_factor(prior_means, factor)
        errors = self._errors_to_read(self.numbers)
        true, means, variances = graph.given_readings(
            prior, list(readings.values), errors, list(readings.seen), self.correlated
        )
        deviances = [
            seen * ((reading - mean) ** 2 / variance + np.log(variance))
            for reading, seen, mean, variance in zip(readings.values, readings.seen, means, variances, strict=True)
        ]
        return true, np.sum(deviances, axis=0)

    @property
    def start(self) -> Array:
        """The point at which importance sampling starts, laid out as in `from_real_line`."""
        return np.zeros(len(self.bounds.start) if self.structural else 0)

    def from_real_line(self, points: Array) -> tuple[Sample, Array]:
        """Name unbounded points as `variable` does, and return the log density of their prior and of the readings.

        A point holds Γ, the logarithms of the true covariates' SDs, and for each partial correlation z the logit of
        (z + 1) / 2. The priors are normal, gamma and LKJ(2), each times the Jacobian of its map.
        """
        size = self._coefficient_count
        coefficients, log_sd, logits = np.split(points, [size, size + self.count], axis=1)
        lkj = Outcomes(self.count)
        partials = {
            parameter.name: np.tanh(logit / 2) for parameter, logit in zip(lkj.parameters, logits.T, strict=True)
        }
        sd = np.exp(np.clip(log_sd, -_MOST_LOG_SD, _MOST_LOG_SD))
        lower = np.tril_indices(self.count)
        entries = [sd[:, k] * entry for k, row in enumerate(lkj.factor(partials)) for entry in row]
        factor = np.zeros((len(points), self.count, self.count))
        factor[:, *lower] = np.transpose(entries)

        sd_shape, sd_rate = graph.SD_PRIOR
        log_prior = (sd_shape * log_sd - sd_rate * sd).sum(axis=1)
        log_prior -= (coefficients**2).sum(axis=1) / (2 * graph.COEFFICIENT_SD**2)
        # The logit u of a Beta(b, b) has the log density b (u − 2 log(1 + exp u)).
        log_prior += (logits - 2 * np.logaddexp(0, logits)) @ [parameter.shape for parameter in lkj.parameters]
        _, deviance = self.at(np.hstack([coefficients, factor[:, *lower]]))

        coefficients_name, factor_name = graph.KEEP
        sample = {
            coefficients_name: coefficients.reshape(len(points), self.count, -1),
            factor_name: factor,
            "covariate_variance": (self.readings.scale * sd) ** 2,
        }
        return sample, log_prior - deviance.sum(axis=1) / 2

    def spread_warnings(self, point: Array) -> list[str]:
        """Warn if L is at its floor at this ``point``, or a median error variance exceeds that of the readings."""
        median_errors = np.nanmedian(np.where(self.readings.seen, self.errors, np.nan), axis=1)
        if (point <= self.bounds.floor).any() or (median_errors > 1).any():
            return [
                "The covariates' errors explain their whole spread, so their coefficients are not determined. Check "
                "covariate_variance, or try fit('hb')."
            ]
        return []

    @cached_property
    def calibrated(self) -> CalibratedCovariates:
        """The first step of regression calibration: Γ and L are fitted to the readings, without the outcome."""

        def mean_log_likelihood(points: Array) -> Array:
            _, deviance = self.at(points)
            return -0.5 * deviance.mean(axis=1)

        point = bounded_maximum(mean_log_likelihood, self.bounds.start, self.bounds.floor).point
        true, _ = self.at(point[None])
        return CalibratedCovariates(true=true, warnings=self.spread_warnings(point), point=point)

    @property
    def regression_error_matters(self) -> bool:
        """Whether the error of Γ̂ reaches the predictions.

        It does through the sampling errors' mean, and through areas without a reading. Otherwise it moves all areas
        nearly along the error-free covariates, whose coefficients take it up.
        """
        return self.structural and (self.shares_sampling_error or not self.readings.seen.all())

    def calibrated_one_error_away(self) -> Latent:
        """Return the true covariates with Γ̂ moved by a standard error along each axis of its information, as cases.

        At a given L, Γ̂ is a GLS of the readings, whose deviance d is quadratic. So the information is exactly
        (d(e_j + e_k) − d(e_j) − d(e_k) + d(0)) / 2, for unit steps e. No axis is less sure than under HB's prior.
        """
        point = self.calibrated.point
        units = np.eye(self._coefficient_count, len(point))

        def deviance(steps: Array) -> Array:
            return self.at(point + steps)[1].sum(axis=1)

        at_one = deviance(units)
        at_two = np.array([deviance(units + unit) for unit in units])
        information = (at_two - at_one - at_one[:, None] + deviance(np.zeros((1, len(point))))) / 2
        precisions, axes = np.linalg.eigh(information)
        steps = (axes / np.sqrt(np.maximum(precisions, graph.COEFFICIENT_SD**-2.0))).T
        true, _ = self.at(point + steps @ units)
        return true


def refuse_unread(table: Table, names: Sequence[str], seen: Array, choice: str) -> None:
    """Refuse the rows without a reading, under a ``choice`` of kind or method that has no model for the covariates."""
    remedy = (
        f"Under {choice} nothing is assumed of the true covariates, so nothing predicts one that has no reading. Fit "
        "kind='structural' by 'hb', 'ml' or 'reml', or remove those rows."
    )
    for name, has_reading in zip(names, seen, strict=True):
        table.refuse(~has_reading, name, "is missing", remedy)


def _design_column(designs: Sequence[Design], name: str) -> Array:
    """Return a covariate as the designs hold it, with a placeholder where it has no reading."""
    design = next(design for design in designs if name in design.names)
    return design.matrix[:, design.names.index(name)]


def _is_repeated(table: Table, names: Sequence[str], readings: Array, errors: Array, area: Array) -> bool:
    """Say whether every area repeats its first readings in all periods. Refuse that of some covariates alone.

    ``readings`` and ``errors`` are shaped (covariates, rows). ``area`` gives each row's area.
    """
    seen = ~np.isnan(readings)
    first = pd.DataFrame(readings.T).groupby(area).transform("first").to_numpy().T  # It skips the missing ones.
    has_several = np.array([np.bincount(area, of_covariate).max() > 1 for of_covariate in seen])
    is_revised = np.abs(readings - first) > _MOST_REVISION * np.sqrt(errors)
    constant = has_several & ~is_revised.any(axis=1)
    if constant.any() and not constant.all():
        repeated = [repr(name) for name, is_constant in zip(names, constant, strict=True) if is_constant]
        raise InputError(
            f"Of the covariates with error, only {listing(repeated)} stays the same over an area's periods. Give a "
            "reading of each for every period, or one for all."
        )
    if not constant.all():
        return False
    for name, gaps in zip(names, ~seen & ~np.isnan(first), strict=True):
        remedy = "Each area has one reading of it for all periods, so repeat the area's reading and its error there."
        table.refuse(gaps, name, "is missing", remedy)
    return True
