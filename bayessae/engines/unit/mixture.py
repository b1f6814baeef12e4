"""Each record's outcome as a mixture, over the row that it comes from and the kind of its error."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, reduce
from typing import NamedTuple, Self

import numpy as np
from scipy import special

from bayessae.bayes.nuts import Sample
from bayessae.components.base import ErrorKind, Values, error_kinds
from bayessae.engines.unit.draws import Draws, some
from bayessae.engines.unit.hierarchy import Hierarchy
from bayessae.engines.unit.sources import slot_chances
from bayessae.numerics.arrays import Array, blocks
from bayessae.numerics.backends import ARRAYS

_LEAST_LOG = -300.0  # of a term beside the largest, so that no record's density is zero


class Indicators(NamedTuple):
    """Each record's kind of error and its slot, shaped (draws, records)."""

    kind: Array
    slot: Array


class Derivatives(NamedTuple):
    """Of each record's log-likelihood in its scaled predictor, shaped (draws, records).

    The ``observed`` information is the ``complete`` one, given the indicators, less the variance of the score.
    """

    score: Array
    complete: Array
    observed: Array


def slot_kinds(hierarchy: Hierarchy, values: Values) -> list[ErrorKind]:
    """Return the errors' mixture, whose fields broadcast to (..., slots, records). The ``values`` lead with (...)."""
    leading = np.ndim(values["unit"])
    with_slot_axis = {name: np.expand_dims(value, leading) for name, value in values.items()}
    return error_kinds(hierarchy.components, hierarchy.data, with_slot_axis, hierarchy.parts[0].slot_size, ARRAYS)


def normal_terms(errors: Array, spread: Array, kinds: Sequence[ErrorKind]) -> tuple[Array, Array]:
    """Return share_j N(error; mean_j, variance_j + spread) √2π for each kind j, and the log of a common divisor.

    ``errors`` is shaped (..., slots, records). The terms have the kinds first, and the divisor has no slots.
    """
    exponents, heights = [], []
    for kind in kinds:
        precision = kind.variance + spread
        np.reciprocal(precision, out=precision)
        exponent = np.square(errors - kind.mean if np.any(kind.mean) else errors) * precision
        exponents.append(exponent)
        heights.append(np.sqrt(precision, out=precision))
    least = reduce(np.minimum, exponents).min(axis=-2, keepdims=True)
    terms = np.empty((len(kinds), *exponents[0].shape))
    for term, exponent, height, kind in zip(terms, exponents, heights, kinds, strict=True):
        np.subtract(least, exponent, out=term)
        term /= 2
        np.exp(np.maximum(term, _LEAST_LOG, out=term), out=term)
        term *= height
        if len(kinds) > 1:
            term *= kind.share
    return terms, -least[..., 0, :] / 2


def of_kind(kind: Array, values: Sequence[Array | float]) -> Array:
    """Pick each record's own from ``values``, which has one entry for each ``kind``."""
    picked = np.asarray(values[0])
    for number, value in enumerate(values[1:], 1):
        picked = np.where(kind == number, value, picked)
    return picked


class RecordMixture:
    """f(y) = Σ_k chance_k Σ_j share_j f_j(y | η_k), over a record's slots k and the kinds j of a normal error.

    ``linear`` has each part's scaled predictors of its `Sources`, shaped (draws, rows). Arrays over the terms of the
    sum are shaped (kinds, draws, slots, records).
    """

    def __init__(self, hierarchy: Hierarchy, values: Values, linear: Sequence[Array], dispersions: Sequence[Array]):
        self.hierarchy = hierarchy
        self.values = values
        self.dispersions = dispersions
        self.normal = hierarchy.outcomes[0].normal
        self.predictors = [
            own.take(part.sources.row, axis=1) for own, part in zip(linear, hierarchy.parts, strict=True)
        ]
        self.sources = hierarchy.parts[-1].sources  # That part has every record.
        self.terms, self._log_divisor = self._normal_terms() if self.normal else self._family_terms()

    @classmethod
    def at(cls, hierarchy: Hierarchy, draws: Draws) -> Self:
        linear, dispersions = [], []
        for part, own in zip(hierarchy.parts, draws.parts, strict=True):
            added = draws.users_term[:, part.sources.area] / part.outcome.scale
            linear.append(part.sources.linear(own.dense, own.random_effects, own.clusters) + added)
            dispersions.append(part.dispersion(own.parameters))
        return cls(hierarchy, draws.values, linear, dispersions)

    @cached_property
    def kinds(self) -> list[ErrorKind]:
        return slot_kinds(self.hierarchy, self.values)

    @cached_property
    def errors(self) -> Array:
        """Of a normal outcome, in each slot."""
        return self.hierarchy.outcomes[0].scaled - self.predictors[0]

    def _normal_terms(self) -> tuple[Array, Array]:
        terms, log_divisor = normal_terms(self.errors, self.sources.variance, self.kinds)
        return terms, log_divisor - np.log(np.sqrt(2 * np.pi) * self.hierarchy.outcomes[0].scale)

    def _family_terms(self) -> tuple[Array, Array]:
        logs = np.zeros(self.predictors[-1].shape)
        remainder = np.zeros(logs[:, 0].shape)
        for outcome, predictor, dispersion in zip(
            self.hierarchy.outcomes, self.predictors, self.dispersions, strict=True
        ):
            linear = outcome.centre + outcome.scale * predictor
            family = outcome.family
            logs[..., outcome.records] += family.kernel(
                outcome.y, outcome.size, linear, dispersion[:, None, None], ARRAYS
            )
            remainder[:, outcome.records] += family.remainder(outcome.y, outcome.size, dispersion[:, None], ARRAYS)
        largest = logs.max(axis=1, keepdims=True)
        return np.exp(np.maximum(logs - largest, _LEAST_LOG))[None], largest[:, 0] + remainder

    def own_chance(self, values: Values) -> Array:
        links = self.hierarchy.links
        if links is None:
            return np.ones(self.sources.row.shape[1])
        return links.own_chance(self.hierarchy.data, values, ARRAYS)

    @cached_property
    def chances(self) -> Array:
        return slot_chances(self.own_chance(self.values), self.sources.share)

    @cached_property
    def _joint(self) -> Array:
        return self.terms * self.chances

    @cached_property
    def _total(self) -> Array:
        return self._joint.sum(axis=(0, 2))

    @property
    def log_density(self) -> Array:
        """Of each record's outcome, in the user's units."""
        return np.log(self._total) + self._log_divisor

    @cached_property
    def probabilities(self) -> Array:
        """Of each term, given the outcome."""
        return self._joint / self._total[:, None]

    def indicators(self, own_chance: Array, rng: np.random.Generator) -> Indicators:
        """Draw each record's term given its outcome, with this prior chance of its own row."""
        kinds, draws, slots, records = self.terms.shape
        joint = self.terms if slots == 1 else self.terms * slot_chances(own_chance, self.sources.share)
        left = rng.random((draws, records)) * joint.sum(axis=(0, 2))
        number = np.zeros((draws, records), dtype=np.int16)
        for term in range(kinds * slots - 1):
            left -= joint[term // slots, :, term % slots]
            number += left > 0
        return Indicators(*np.divmod(number.astype(np.intp), slots))

    def derivatives(self, part: int) -> Derivatives:
        """Average the terms' own derivatives over their `probabilities` (Louis, 1982)."""
        outcome = self.hierarchy.outcomes[part]
        if self.normal:
            means = [kind.mean for kind in self.kinds]
            precisions = [1 / (kind.variance + self.sources.variance) for kind in self.kinds]
            scores = [(self.errors - mean) * precision for mean, precision in zip(means, precisions, strict=True)]
        else:
            linear = outcome.centre + outcome.scale * self.predictors[part]
            dispersion = self.dispersions[part][:, None, None]
            slope, curvature, _ = outcome.family.derivatives(outcome.y, outcome.size, linear, dispersion)
            scores, precisions = [outcome.scale * slope], [outcome.scale**2 * curvature]

        def mean_of(values: Sequence[Array]) -> Array:
            pairs = zip(self.probabilities[..., outcome.records], values, strict=True)
            return np.sum([(probability * value).sum(axis=1) for probability, value in pairs], axis=0)

        score = mean_of(scores)
        complete = mean_of(precisions)
        return Derivatives(score, complete, complete - mean_of([one**2 for one in scores]) + score**2)

    def tails(self) -> Array:
        """Return the chances of a lower and of a higher normal outcome, shaped (2, draws, records)."""
        tails = np.zeros((2, *self._total.shape))
        for kind in self.kinds:
            scores = (self.errors - kind.mean) / np.sqrt(kind.variance + self.sources.variance)
            for tail, sign in zip(tails, (1, -1), strict=True):
                tail += (kind.share * self.chances * special.ndtr(sign * scores)).sum(axis=1)
        return tails


def mixtures(hierarchy: Hierarchy, sample: Sample) -> Iterator[tuple[Draws, RecordMixture]]:
    """Yield a few draws at a time, with their mixture."""
    for rows in blocks(len(sample["coefficients"]), 3 * hierarchy.parts[-1].sources.row.size):
        draws = Draws.read(hierarchy, some(sample, rows))
        yield draws, RecordMixture.at(hierarchy, draws)


def averaged(hierarchy: Hierarchy, sample: Sample, function: Callable[[RecordMixture], Array]) -> Array:
    """Average over the draws what ``function`` gives, shaped (..., draws, records)."""
    sums = [function(mixture).sum(axis=-2) for _, mixture in mixtures(hierarchy, sample)]
    return np.sum(sums, axis=0) / len(sample["coefficients"])
