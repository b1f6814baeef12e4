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

_CHEAP_TERMS = 16_000  # NumPy takes about as long over so many terms of a likelihood as over its own overhead.
_MOST_TRIES = 12
_START = -0.3  # of the log unit variance, in units of the residual variance of least squares


class RecordSampler(ABC):
    """Arrays over the records are shaped (chains, records). ``row_power`` is what the solver raises each row to."""

    def __init__(self, hierarchy: Hierarchy, steps: Sequence[Step], setting: Setting, row_power: Array) -> None:
        (self.part,) = hierarchy.parts
        self.hierarchy = hierarchy
        self.steps = steps
        self.setting = setting
        self.rng = setting.rng
        self.sources = self.part.sources
        self.row_power = row_power
        own = np.zeros((setting.chains, self.sources.row.shape[1]), dtype=np.intp)
        self.indicators = Indicators(kind=own, slot=own)
        self._records = np.arange(own.shape[1])

    def values(self) -> dict[str, Array]:
        return {name: value for step in self.steps for name, value in step.values().items()}

    @abstractmethod
    def start(self) -> WorkingData:
        """Return the working data if every record is ordinary, and its own."""

    @abstractmethod
    def update(self, linear: Array, effects: Array, aim: bool) -> WorkingData:
        """Take the rows' predictors, shaped (chains, rows), and the areas' own ``effects``."""

    def adapt(self) -> None:
        """Fit any proposals to the points visited so far."""
        return

    def _in_slot(self, values: Array) -> Array:
        """Pick from values shaped (slots, records)."""
        return (
            values[0]
            if len(values) == 1
            else values.ravel().take(self.indicators.slot * values.shape[1] + self._records)
        )

    def _draw_indicators(self, linear: Array) -> RecordMixture:
        mixture = RecordMixture(self.hierarchy, self.values(), [linear], [np.ones(len(linear))])
        if self.hierarchy.links is not None and self.hierarchy.links.additions.shown:
            by_slot = mixture.terms.sum(axis=0)
            others = (by_slot * self.sources.share).sum(axis=1)
            for step in self.steps:
                step.update_given_densities(by_slot[:, 0], others)
        self.indicators = mixture.indicators(mixture.own_chance(self.values()), self.rng)
        return mixture

    def _by_row(self, values: Array) -> Array:
        """Add up the records' ``values`` in the rows that they come from, each with its weight."""
        chains, rows = self.setting.chains, len(self.row_power)
        places = self._in_slot(self.sources.row) * chains + np.arange(chains)[:, None]
        weighted = np.broadcast_to(values * self.setting.record_power, places.shape)
        return (
            np.bincount(places.ravel(), weighted.ravel(), rows * chains).reshape(rows, chains) / self.row_power[:, None]
        )


class NormalRecords(RecordSampler):
    """The unit variance and the components' `error_parameters` move together, with the indicators summed out."""

    def __init__(self, hierarchy: Hierarchy, steps: Sequence[Step], setting: Setting, row_power: Array) -> None:
        super().__init__(hierarchy, steps, setting, row_power)
        self.scalars = [one for component in hierarchy.components for one in component.error_parameters]
        self.errors_step = next((step for step in steps if step.has_unit_variance), None)
        self.has_unit_variance = self.errors_step is None
        start = [one.start for one in self.scalars] + [_START] * self.has_unit_variance
        tries = int(np.clip(_CHEAP_TERMS // (2 * setting.chains * self.sources.row.size), 1, _MOST_TRIES))
        self.metropolis = Metropolis(np.array(start), setting.chains, tries, self.rng) if start else None
        self._own_values = {} if self.metropolis is None else self._parameters(self.metropolis.points)[0]

    def values(self) -> dict[str, Array]:
        return super().values() | self._own_values

    def adapt(self) -> None:
        if self.metropolis is not None:
            self.metropolis.adapt()

    def _parameters(self, points: Array) -> tuple[dict[str, Array], Array]:
        values, log_prior = scalars.named(self.scalars, points)
        if self.has_unit_variance:
            values["unit"], term = self.setting.unit_prior(points[..., -1])
            log_prior += term
        return values, log_prior

    def _errors(self, linear: Array) -> Array:
        rows = np.broadcast_to(self._in_slot(self.sources.row), self.indicators.slot.shape)
        return self.part.outcome.scaled - np.take_along_axis(linear, rows, axis=1)

    def _update_parameters(self, metropolis: Metropolis, linear: Array, aim: bool) -> None:
        others = super().values()
        errors = (self.part.outcome.scaled - linear.take(self.sources.row, axis=1))[:, None]
        chances = np.ones((1, 1, 1, 1))
        if self.hierarchy.links is not None:
            own_chance = self.hierarchy.links.own_chance(self.hierarchy.data, others, ARRAYS)
            chances = slot_chances(np.atleast_2d(own_chance), self.sources.share)[:, None]

        def log_density(points: Array) -> Array:
            chains = slice(len(points))
            own, log_prior = self._parameters(points)
            kinds = slot_kinds(self.hierarchy, {name: value[chains, None] for name, value in others.items()} | own)
            terms, log_divisor = normal_terms(errors[chains], self.sources.variance, kinds)
            terms *= chances[chains]
            return log_prior + (np.log(terms.sum(axis=(0, 3))) + log_divisor) @ self.setting.record_power

        if aim:
            metropolis.aim(log_density)
        metropolis.step(log_density)
        self._own_values = self._parameters(metropolis.points)[0]

    def start(self) -> WorkingData:
        precision = self.setting.record_size / np.exp(_START)
        return WorkingData(self._by_row(precision), self._by_row(precision * self.part.outcome.scaled))

    def _moments(self, kinds: list[ErrorKind]) -> ErrorMoments:
        """Return the moments of each record's error, given its indicators."""

        def picked(values: list[Array | float]) -> Array:
            by_slot = of_kind(self.indicators.kind[:, None], values)
            if by_slot.ndim == 0:
                return by_slot
            if by_slot.shape[1] == 1:
                return by_slot[:, 0]
            return np.take_along_axis(by_slot, self.indicators.slot[:, None], axis=1)[:, 0]

        return ErrorMoments(mean=picked([one.mean for one in kinds]), variance=picked([one.variance for one in kinds]))

    def _own_errors(self, linear: Array) -> Array:
        """Draw the records' slots, and take from a false link's error its owner's place among its like."""
        if self.hierarchy.links is None:
            return self.part.outcome.scaled - linear.take(self.sources.row[0], axis=1)
        mean, variance = self._moments(self._draw_indicators(linear).kinds)
        spread = self._in_slot(self.sources.variance)
        share = spread / (spread + variance)
        errors = self._errors(linear)
        return errors - self.rng.normal(share * (errors - mean), np.sqrt(share * variance))

    def _update_errors_step(self, step: Step, linear: Array, effects: Array) -> ErrorMoments:
        """The step knows the records' own sizes alone, so an owner's error is rescaled to its record's size."""
        errors = self._own_errors(linear)
        if len(self.part.slot_size) == 1:
            return step.update_given_errors(errors, effects)
        sd_ratio = np.sqrt(self.setting.record_size / self._in_slot(self.part.slot_size))
        moments = step.update_given_errors(errors / sd_ratio, effects)
        return ErrorMoments(mean=moments.mean * sd_ratio, variance=moments.variance * sd_ratio**2)

    def update(self, linear: Array, effects: Array, aim: bool) -> WorkingData:
        if self.metropolis is not None:
            self._update_parameters(self.metropolis, linear, aim)
        if self.errors_step is not None:
            mean, variance = self._update_errors_step(self.errors_step, linear, effects)
        else:
            kinds = (
                self._draw_indicators(linear).kinds
                if self.hierarchy.mixed
                else slot_kinds(self.hierarchy, self.values())
            )
            mean, variance = self._moments(kinds)
        precision = 1 / (variance + self._in_slot(self.sources.variance))
        return WorkingData(self._by_row(precision), self._by_row(precision * (self.part.outcome.scaled - mean)))


class BinomialRecords(RecordSampler):
    """Given ω ~ PG(n, ψ), y successes in n trials have the log-likelihood (y − n/2) ψ − ω ψ² / 2 in their logit ψ."""

    def __init__(self, hierarchy: Hierarchy, steps: Sequence[Step], setting: Setting, row_power: Array) -> None:
        super().__init__(hierarchy, steps, setting, row_power)
        self._count()

    def start(self) -> WorkingData:
        return self._working(np.zeros(self._trials.shape))

    def _working(self, linear: Array) -> WorkingData:
        outcome = self.part.outcome
        weight = polya_gamma(self._trials, outcome.centre + outcome.scale * linear, self.rng)
        pull = self._successes - self._trials / 2 - weight * outcome.centre
        return WorkingData(outcome.scale**2 * weight, outcome.scale * pull)

    def _count(self) -> None:
        self._successes = self._by_row(self.part.outcome.y)
        self._trials = self._by_row(self.part.outcome.size)

    def update(self, linear: Array, effects: Array, aim: bool) -> WorkingData:
        if self.hierarchy.mixed:
            self._draw_indicators(linear)
            self._count()
        return self._working(linear.T)
