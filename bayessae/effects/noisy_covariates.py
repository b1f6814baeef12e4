"""Covariates that are read with error. Given the slopes, their errors are one more local effect."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from bayessae.bayes import latent as graph
from bayessae.bayes.nuts import Sample
from bayessae.data.formula import Design
from bayessae.data.readings import Readings, standardise
from bayessae.effects.base import Layout, Values
from bayessae.effects.covariate_errors import CovariateError
from bayessae.effects.outcomes import Outcomes
from bayessae.errors import InputError, listing, note
from bayessae.numerics.arrays import Array
from bayessae.numerics.maximisation import bounded_maximum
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


@dataclass(frozen=True)
class NoisyCovariates:
    """Readings X_i ~ N(x_i, diag(C_i)) of ``count`` true covariates x_i, with known variances C_i.

    If ``structural``, x_i ~ N(Γ w_i, L L'), where w_i is a basis of the error-free covariates. Otherwise x_i has a flat
    prior. Either way, given the readings it is some N(m_i, S_i), which is a `Latent`.

    The regression's design holds X. So with the slopes b on these covariates, the true ones add b'(m_i − X_i) to its
    mean, and b'S_i b to the variance of the local effects. All of this is on the scale of the standardised readings.
    """

    structural: bool
    count: int
    by_area: bool  # whether an area's periods repeat one reading, and so share its error
    readings: Readings = field(compare=False)  # X and w: one for each area if by_area, otherwise for each row
    errors: Array = field(compare=False)  # C, shaped (covariates, readings)
    source: Array = field(compare=False)  # (rows,): which reading each row of the table has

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
        readings, errors = np.array([[values[name], columns[name].variance(table)] for name in names]).swapaxes(0, 1)
        error_free = np.hstack([design.matrix[:, [name not in values for name in design.names]] for design in designs])

        _, first_rows = np.unique(layout.area, return_index=True)
        source = np.arange(len(table))
        by_area = len(first_rows) < len(table) and _is_repeated(names, readings, errors, first_rows[layout.area])
        if by_area:
            note(f"each area has one reading of {listing(map(repr, names))}, whose error is the same in every period")
            readings = readings[:, first_rows]
            errors = errors[:, first_rows]
            source = layout.area
            error_free = np.add.reduceat(error_free, first_rows) / np.bincount(layout.area)[:, None]
        standardised = standardise(names, readings, error_free)
        return cls(
            structural=structural,
            count=len(names),
            by_area=by_area,
            readings=standardised,
            errors=errors / standardised.unit[:, None] ** 2,
            source=source,
        )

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
        return is_slope @ to_terms * self.readings.unit[:, None] / outcome_scales[:, None, None]

    def functional(self, readings: Any, errors: Any) -> Latent:
        """Return the true covariates under a flat prior: m = X and S = diag(C)."""
        covariates = range(self.count)
        mean = [readings[k] for k in covariates]
        covariance = [[errors[k] * float(j == k) for j in covariates] for k in covariates]
        return Latent(mean, covariance)

    def arrays(self, layout: Layout) -> dict[str, Array]:
        """Return the numbers that `variable` and `added_cell_moments` read, by their names in PyMC."""
        cell_reading = np.repeat(self.source, layout.outcomes)
        return graph.arrays(self.readings) | {
            "errors": self.errors,
            "cell_reading": cell_reading,
            "cell_outcome": np.tile(np.eye(layout.outcomes), len(self.source)),
            "slot_reading": np.indices(layout.shape)[0] if self.by_area else layout.grid(cell_reading),
        }

    def variable(self, data: Values) -> Latent:
        """Add the readings to the current PyMC model, and return the true covariates given them."""
        if self.structural:
            return graph.true_covariates(data, [data["errors"][k] for k in range(self.count)])
        return self.functional(data["readings"], data["errors"])

    def drawn(self, sample: Sample, rows: slice = slice(None)) -> Latent:
        """Return the true covariates given some ``rows`` of the readings, for each draw of Γ and L."""
        if self.structural:
            return graph.drawn(sample, self.readings, list(self.errors[:, rows]), rows)
        return self.functional(self.readings.values[:, rows], self.errors[:, rows])

    def added_moments(self, slopes: Sequence[Any], true: Latent, readings: Any) -> tuple[Any, Any]:
        """Return b'(m − X) and b'S b for one outcome's ``slopes`` b. The last axis of each is over the readings."""
        mean, variance = true.linear(slopes)
        return mean - dot(slopes, [readings[k] for k in range(self.count)]), variance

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
                by_reading = dot(own_slopes, [dot(other_slopes, row) for row in true.covariance])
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
        less its constant. It is summed over the covariates, each given the readings of those before it.
        """
        readings = self.readings
        width = readings.basis.shape[1]
        prior_means = [points[:, k * width : (k + 1) * width] @ readings.basis.T for k in range(self.count)]
        entries = iter(points[:, self._coefficient_count :].T[..., None])
        factor = [[next(entries) for _ in range(k + 1)] for k in range(self.count)]
        prior = Latent.from_factor(prior_means, factor)
        true, means, variances = prior.read(list(readings.values), list(self.errors), list(readings.seen))
        deviances = [
            (reading - mean) ** 2 / variance + np.log(variance)
            for reading, mean, variance in zip(readings.values, means, variances, strict=True)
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
            "covariate_variance": (self.readings.unit * sd) ** 2,
        }
        return sample, log_prior - deviance.sum(axis=1) / 2

    def spread_warnings(self, point: Array) -> list[str]:
        """Warn if L is at its floor at this ``point``, or a median error variance exceeds that of the readings."""
        if (point <= self.bounds.floor).any() or (np.median(self.errors, axis=1) > 1).any():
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
        return CalibratedCovariates(true=true, warnings=self.spread_warnings(point))


def _is_repeated(names: Sequence[str], readings: Array, errors: Array, first_row: Array) -> bool:
    """Say whether every area repeats its first readings in all periods. Refuse that of some covariates alone.

    ``readings`` and ``errors`` are shaped (covariates, rows). ``first_row`` gives each row the first of its area.
    """
    revisions = np.abs(readings - readings[:, first_row])
    constant = (revisions <= _MOST_REVISION * np.sqrt(errors)).all(axis=1)
    if constant.any() and not constant.all():
        repeated = [repr(name) for name, is_constant in zip(names, constant, strict=True) if is_constant]
        raise InputError(
            f"Of the covariates with error, only {listing(repeated)} stays the same over an area's periods. Give a "
            "reading of each for every period, or one for all."
        )
    return bool(constant.all())
