"""The records' side of a sweep: the errors' parameters, each record's indicators, and the working data that follow."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from bayessae.components import scalars
from bayessae.components.base import ErrorKind
from bayessae.components.steps import ErrorMoments, Setting, Step
from bayessae.engines.unit.gibbs.working import WorkingData
from bayessae.engines.unit.hierarchy import Hierarchy
from bayessae.engines.unit.mixture import Indicators, RecordMixture, normal_terms, of_kind, slot_kinds
from bayessae.engines.unit.sources import slot_chances
from bayessae.numerics.arrays import Array
from bayessae.numerics.backends import ARRAYS
from bayessae.numerics.metropolis import Metropolis
from bayessae.numerics.polya_gamma import polya_gamma

# These are judgements. They change the sampler's speed, and not its target.
_CHEAP_TERMS = 16_000  # NumPy takes about as long over so many terms of a likelihood as over its own overhead.
_MOST_TRIES = 12
_START_LOG_UNIT_VARIANCE = -0.3  # The data are scaled so that least squares leaves a residual variance of 1.


class RecordSampler(ABC):
    """Updates the records' latent variables given the rows' predictors, and returns the `WorkingData` that follow.

    ``linear`` is always the scaled predictors of the `Sources`, shaped (chains, rows). Arrays over the records
    broadcast to (chains, records).

    Attributes:
        row_power: The power to which the normal block raises each row's likelihood, shaped (rows,).
        indicators: Each record's current kind of error and slot.
    """

    def __init__(self, hierarchy: Hierarchy, steps: Sequence[Step], setting: Setting, row_power: Array) -> None:
        (self.part,) = hierarchy.parts
        self.hierarchy = hierarchy
        self.steps = steps
        self.setting = setting
        self.rng = setting.rng
        self.sources = self.part.sources
        self.row_power = row_power
        records = self.sources.row.shape[1]
        zeros = np.zeros((setting.chains, records), dtype=np.intp)
        self.indicators = Indicators(kind=zeros, slot=zeros)
        self._record_numbers = np.arange(records)

    def values(self) -> dict[str, Array]:
        """Return the current parameters of the components and of the errors, each shaped (chains, ...)."""
        return {name: value for step in self.steps for name, value in step.values().items()}

    @abstractmethod
    def start(self) -> WorkingData:
        """Return the working data for the first sweep, in which every error is ordinary and every link right."""

    @abstractmethod
    def update(self, linear: Array, effects: Array, aim: bool) -> WorkingData:
        """Update the latent variables. ``effects`` are the areas' own, shaped (chains, areas, periods)."""

    def adapt(self) -> None:
        """Fit any proposals to the points visited so far."""
        return

    def _in_slot(self, values: Array) -> Array:
        """Pick the value of each record's current slot, from ``values`` shaped (slots, records)."""
        slots, records = values.shape
        if slots == 1:
            return values[0]
        return values.ravel().take(self.indicators.slot * records + self._record_numbers)

    def _draw_indicators(self, linear: Array) -> RecordMixture:
        """Update any unknown rates of right links with the indicators summed out, and then draw the indicators."""
        mixture = RecordMixture(self.hierarchy, self.values(), [linear], [np.ones(len(linear))])
        if self.hierarchy.links is not None and self.hierarchy.links.additions.shown:
            by_slot = mixture.terms.sum(axis=0)
            if_false_link = (by_slot * self.sources.share).sum(axis=1)
            for step in self.steps:
                step.update_given_densities(by_slot[:, 0], if_false_link)
        self.indicators = mixture.indicators(mixture.own_chance(self.values()), self.rng)
        return mixture

    def _by_row(self, values: Array) -> Array:
        """Add up the records' ``values``, times their powers, in the rows of their slots. Shaped (rows, chains).

        The sums are divided by the rows' own powers, which the normal block applies again.
        """
        chains = self.setting.chains
        rows = len(self.row_power)
        places = self._in_slot(self.sources.row) * chains + np.arange(chains)[:, None]
        weighted = np.broadcast_to(values * self.setting.record_power, places.shape)
        sums = np.bincount(places.ravel(), weighted.ravel(), rows * chains).reshape(rows, chains)
        return sums / self.row_power[:, None]


class NormalRecords(RecordSampler):
    """Records whose errors are a mixture of normals. Given its indicators, a record has W = 1 / V and h = W (y − m).

    Here m and V are the mean and variance of its kind of error, and V includes the spread within a candidate. The unit
    variance and the components' `error_parameters` move together, with the indicators summed out. A point holds those
    parameters, and then the unit variance.

    Attributes:
        errors_step: A component's step that updates the unit variance and the kinds of error itself, or None.
        metropolis: Holds each chain's point. None if that step leaves nothing to move.
    """

    def __init__(self, hierarchy: Hierarchy, steps: Sequence[Step], setting: Setting, row_power: Array) -> None:
        super().__init__(hierarchy, steps, setting, row_power)
        self.scalars = [scalar for component in hierarchy.components for scalar in component.error_parameters]
        self.errors_step = next((step for step in steps if step.has_unit_variance), None)
        start = [scalar.start for scalar in self.scalars]
        if self.errors_step is None:
            start.append(_START_LOG_UNIT_VARIANCE)

        self.metropolis: Metropolis | None = None
        self._error_values: dict[str, Array] = {}
        if start:
            tries = int(np.clip(_CHEAP_TERMS // (2 * setting.chains * self.sources.row.size), 1, _MOST_TRIES))
            self.metropolis = Metropolis(np.array(start), setting.chains, tries, self.rng)
            self._error_values, _ = self._parameters(self.metropolis.points)

    def values(self) -> dict[str, Array]:
        return super().values() | self._error_values

    def adapt(self) -> None:
        if self.metropolis is not None:
            self.metropolis.adapt()

    def start(self) -> WorkingData:
        precision = self.setting.record_size / np.exp(_START_LOG_UNIT_VARIANCE)
        return WorkingData(self._by_row(precision), self._by_row(precision * self.part.outcome.scaled))

    def update(self, linear: Array, effects: Array, aim: bool) -> WorkingData:
        """Move the errors' parameters, draw the indicators, and add up W and h by row."""
        if self.metropolis is not None:
            self._update_parameters(self.metropolis, linear, aim)
        if self.errors_step is not None:
            error = self._update_errors_step(self.errors_step, linear, effects)
        elif self.hierarchy.has_mixture_likelihood:
            error = self._moments(self._draw_indicators(linear).kinds)
        else:
            error = self._moments(slot_kinds(self.hierarchy, self.values()))
        precision = 1 / (error.variance + self._in_slot(self.sources.variance))
        return WorkingData(
            precision=self._by_row(precision),
            weighted_response=self._by_row(precision * (self.part.outcome.scaled - error.mean)),
        )

    def _parameters(self, points: Array) -> tuple[dict[str, Array], Array]:
        """Return the parameters at ``points`` shaped (..., coordinates), and the points' log prior density."""
        values, log_prior = scalars.values_and_log_prior(self.scalars, points)
        if self.errors_step is None:
            values["unit"], of_unit_variance = self.setting.unit_prior(points[..., -1])
            log_prior += of_unit_variance
        return values, log_prior

    def _update_parameters(self, metropolis: Metropolis, linear: Array, aim: bool) -> None:
        """Take a Metropolis step on log prior + Σ power × log f(y), for each record's whole mixture f.

        The errors and the slots' chances broadcast to (chains, tries, slots, records).
        """
        step_values = super().values()
        errors = (self.part.outcome.scaled - linear.take(self.sources.row, axis=1))[:, None]
        chances = np.ones((1, 1, 1, 1))
        if self.hierarchy.links is not None:
            own_chance = self.hierarchy.links.own_chance(self.hierarchy.data, step_values, ARRAYS)
            chances = slot_chances(np.atleast_2d(own_chance), self.sources.share)[:, None]

        def log_density(points: Array) -> Array:
            """From points shaped (chains, tries, coordinates) to (chains, tries)."""
            chains = slice(len(points))  # To aim, it is given the first chain alone.
            tried, log_prior = self._parameters(points)
            held = {name: value[chains, None] for name, value in step_values.items()}
            kinds = slot_kinds(self.hierarchy, held | tried)
            terms, log_divisor = normal_terms(errors[chains], self.sources.variance, kinds)
            terms *= chances[chains]
            by_record = np.log(terms.sum(axis=(0, 3))) + log_divisor  # The sum is over kinds and slots.
            return log_prior + by_record @ self.setting.record_power

        if aim:
            metropolis.centre_on_mode(log_density)
        metropolis.step(log_density)
        self._error_values, _ = self._parameters(metropolis.points)

    def _moments(self, kinds: list[ErrorKind]) -> ErrorMoments:
        """Return the mean and variance of each record's error, given its indicators."""

        def picked(by_kind: list[Array | float]) -> Array:
            """Pick each record's kind and then its slot, where the values differ by slot."""
            by_slot = of_kind(self.indicators.kind[:, None], by_kind)
            if by_slot.ndim == 0:
                return by_slot
            if by_slot.shape[1] == 1:
                return by_slot[:, 0]
            return np.take_along_axis(by_slot, self.indicators.slot[:, None], axis=1)[:, 0]

        return ErrorMoments(
            mean=picked([kind.mean for kind in kinds]), variance=picked([kind.variance for kind in kinds])
        )

    def _draw_errors(self, linear: Array) -> Array:
        """Draw the records' slots, and return the error of each outcome around its owner's own predictor.

        The residual r around a candidate's predictor is d + e. Here d ~ N(0, S) is the owner's place among the units
        that the candidate stands for, and e ~ N(m, V) is its error. With k = S / (S + V), d given r is
        N(k (r − m), k V). The error is r less a draw of that.
        """
        outcome = self.part.outcome.scaled
        if self.hierarchy.links is None:
            return outcome - linear.take(self.sources.row[0], axis=1)
        error = self._moments(self._draw_indicators(linear).kinds)
        within_candidate = self._in_slot(self.sources.variance)
        share = within_candidate / (within_candidate + error.variance)
        rows = np.broadcast_to(self._in_slot(self.sources.row), self.indicators.slot.shape)
        residuals = outcome - np.take_along_axis(linear, rows, axis=1)
        return residuals - self.rng.normal(share * (residuals - error.mean), np.sqrt(share * error.variance))

    def _update_errors_step(self, step: Step, linear: Array, effects: Array) -> ErrorMoments:
        """Hand the errors to the ``step``. It knows only the records' own sizes, so an owner's error is rescaled."""
        errors = self._draw_errors(linear)
        if len(self.part.slot_size) == 1:
            return step.update_given_errors(errors, effects)
        sd_ratio = np.sqrt(self.setting.record_size / self._in_slot(self.part.slot_size))
        moments = step.update_given_errors(errors / sd_ratio, effects)
        return ErrorMoments(mean=moments.mean * sd_ratio, variance=moments.variance * sd_ratio**2)


class BinomialRecords(RecordSampler):
    """Binomial records, with Pólya-Gamma weights (Polson, Scott and Windle, 2013).

    Given ω ~ PG(n, ψ), y successes in n trials have the log-likelihood (y − n/2) ψ − ω ψ² / 2 in their logit ψ. With
    ψ = centre + scale × η, that gives W = scale² ω and h = scale × (y − n/2 − ω × centre). Each row has one weight.
    """

    def __init__(self, hierarchy: Hierarchy, steps: Sequence[Step], setting: Setting, row_power: Array) -> None:
        super().__init__(hierarchy, steps, setting, row_power)
        self._count_by_row()

    def start(self) -> WorkingData:
        return self._draw_working_data(np.zeros(self._trials.shape))

    def update(self, linear: Array, effects: Array, aim: bool) -> WorkingData:
        if self.hierarchy.has_mixture_likelihood:
            self._draw_indicators(linear)
            self._count_by_row()
        return self._draw_working_data(linear.T)

    def _count_by_row(self) -> None:
        self._successes = self._by_row(self.part.outcome.y)
        self._trials = self._by_row(self.part.outcome.size)

    def _draw_working_data(self, by_row: Array) -> WorkingData:
        """Draw the weights at the predictors ``by_row``, which are shaped (rows, chains)."""
        outcome = self.part.outcome
        weight = polya_gamma(self._trials, outcome.centre + outcome.scale * by_row, self.rng)
        gradient_at_centre = self._successes - self._trials / 2 - weight * outcome.centre
        return WorkingData(precision=outcome.scale**2 * weight, weighted_response=outcome.scale * gradient_at_centre)
