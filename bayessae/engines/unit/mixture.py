"""Each record's outcome as a mixture, over the row that it comes from and the kind of its error."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, reduce
from typing import NamedTuple, Self

import numpy as np
from scipy import special

from bayessae.bayes.nuts import Sample
from bayessae.components.base import ErrorKind, Values, error_kinds
from bayessae.engines.unit.draws import Draws, select_draws
from bayessae.engines.unit.hierarchy import Hierarchy
from bayessae.engines.unit.sources import slot_chances
from bayessae.numerics.arrays import Array, blocks
from bayessae.numerics.backends import ARRAYS

_LEAST_LOG = -300.0  # of a term over the largest, so that no record's density underflows to zero


class Indicators(NamedTuple):
    """The term of its mixture that each record is in: its kind of error, and its slot. Shaped (draws, records)."""

    kind: Array
    slot: Array


class Derivatives(NamedTuple):
    """The derivatives of each record's log-likelihood in its scaled predictor, shaped (draws, records).

    Attributes:
        score: The first derivative.
        complete: The information were the indicators known, averaged over them.
        observed: Minus the second derivative. It is ``complete`` less the score's variance over the indicators.
    """

    score: Array
    complete: Array
    observed: Array


def slot_kinds(hierarchy: Hierarchy, values: Values) -> list[ErrorKind]:
    """Return the errors' mixture, whose fields broadcast to (..., slots, records). The ``values`` lead with (...)."""
    leading = np.ndim(values["unit"])
    with_slot_axis = {name: np.expand_dims(value, leading) for name, value in values.items()}
    return error_kinds(hierarchy.components, hierarchy.data, with_slot_axis, hierarchy.parts[0].slot_size, ARRAYS)


def normal_terms(errors: Array, added_variance: Array, kinds: Sequence[ErrorKind]) -> tuple[Array, Array]:
    """Return √2π share_j N(error; mean_j, variance_j + added_variance) / D for each kind j, and log D.

    The divisor D is the largest of a record's exponentials, which keeps its terms from underflowing. ``errors`` is
    shaped (..., slots, records), the terms (kinds, ..., slots, records), and log D (..., records). This is the Gibbs
    sampler's inner loop, so it works in place.
    """
    squared_scores = []
    inverse_sds = []
    for kind in kinds:
        precision = kind.variance + added_variance
        np.reciprocal(precision, out=precision)
        squared_scores.append(np.square(errors - kind.mean if np.any(kind.mean) else errors) * precision)
        inverse_sds.append(np.sqrt(precision, out=precision))

    least = reduce(np.minimum, squared_scores).min(axis=-2, keepdims=True)
    terms = np.empty((len(kinds), *squared_scores[0].shape))
    for term, squared_score, inverse_sd, kind in zip(terms, squared_scores, inverse_sds, kinds, strict=True):
        np.subtract(least, squared_score, out=term)
        term /= 2
        np.maximum(term, _LEAST_LOG, out=term)
        np.exp(term, out=term)
        term *= inverse_sd
        if len(kinds) > 1:
            term *= kind.share
    return terms, -least[..., 0, :] / 2


def of_kind(kind: Array, values: Sequence[Array | float]) -> Array:
    """Return ``values[kind]`` for each record. Each of the ``values`` broadcasts against ``kind``."""
    picked = np.asarray(values[0])
    for number, value in enumerate(values[1:], 1):
        picked = np.where(kind == number, value, picked)
    return picked


class RecordMixture:
    """The density f(y) = Σ_k chance_k Σ_j share_j f_j(y | η_k) of each record, for several draws.

    k runs over the record's slots, and j over the kinds of a normal error. Any other family has one kind, and with two
    parts f_j is the product of their densities. ``linear`` has each part's scaled predictors of its `Sources`, shaped
    (draws, rows). ``dispersions`` has each part's, shaped (draws,).

    Attributes:
        predictors: Each part's η_k, shaped (draws, slots, its records).
        terms: share_j f_j(y | η_k), up to a factor for each draw and record. Shaped (kinds, draws, slots, records).
    """

    def __init__(self, hierarchy: Hierarchy, values: Values, linear: Sequence[Array], dispersions: Sequence[Array]):
        self.hierarchy = hierarchy
        self.values = values
        self.dispersions = dispersions
        self.normal = hierarchy.outcomes[0].normal
        self.predictors = [
            by_row.take(part.sources.row, axis=1) for by_row, part in zip(linear, hierarchy.parts, strict=True)
        ]
        self.sources = hierarchy.parts[-1].sources  # The last part has every record.
        self.terms, self._log_divisor = self._normal_terms() if self.normal else self._family_terms()

    @classmethod
    def at(cls, hierarchy: Hierarchy, draws: Draws) -> Self:
        """Return the mixture at these ``draws``, with the user's own term in the predictors."""
        linear = []
        dispersions = []
        for part, part_draws in zip(hierarchy.parts, draws.parts, strict=True):
            sources = part.sources
            users_term = draws.users_term[:, sources.area] / part.outcome.scale
            linear.append(sources.linear(part_draws.dense, part_draws.random_effects, part_draws.clusters) + users_term)
            dispersions.append(part.dispersion(part_draws.parameters))
        return cls(hierarchy, draws.values, linear, dispersions)

    @cached_property
    def kinds(self) -> list[ErrorKind]:
        return slot_kinds(self.hierarchy, self.values)

    @cached_property
    def errors(self) -> Array:
        """A scaled normal outcome less the predictor of each slot, shaped (draws, slots, records)."""
        return self.hierarchy.outcomes[0].scaled - self.predictors[0]

    def _normal_terms(self) -> tuple[Array, Array]:
        """Return the terms and the log of their factor. A candidate's own spread adds to the error's variance."""
        terms, log_divisor = normal_terms(self.errors, self.sources.variance, self.kinds)
        return terms, log_divisor - np.log(np.sqrt(2 * np.pi) * self.hierarchy.outcomes[0].scale)

    def _family_terms(self) -> tuple[Array, Array]:
        """Return the same for any other family, from the sum of the parts' log-likelihoods in each slot."""
        kernels = np.zeros(self.predictors[-1].shape)
        remainders = np.zeros(kernels[:, 0].shape)
        for k, outcome in enumerate(self.hierarchy.outcomes):
            family = outcome.family
            dispersion = self.dispersions[k][:, None]
            on_link = outcome.centre + outcome.scale * self.predictors[k]
            kernel = family.kernel(outcome.y, outcome.size, on_link, dispersion[:, None], ARRAYS)
            kernels[..., outcome.records] += kernel
            remainders[:, outcome.records] += family.remainder(outcome.y, outcome.size, dispersion, ARRAYS)
        largest = kernels.max(axis=1, keepdims=True)
        terms = np.exp(np.maximum(kernels - largest, _LEAST_LOG))[None]
        return terms, largest[:, 0] + remainders

    def own_chance(self, values: Values) -> Array:
        """Return the prior probability λ that each record's link is right, shaped (..., records)."""
        links = self.hierarchy.links
        if links is None:
            return np.ones(self.sources.row.shape[1])
        return links.own_chance(self.hierarchy.data, values, ARRAYS)

    @cached_property
    def chances(self) -> Array:
        """The slots' prior probabilities, which broadcast to (draws, slots, records)."""
        return slot_chances(self.own_chance(self.values), self.sources.share)

    @cached_property
    def _joint(self) -> Array:
        return self.terms * self.chances

    @cached_property
    def _total(self) -> Array:
        return self._joint.sum(axis=(0, 2))

    @property
    def log_density(self) -> Array:
        """log f(y) in the user's units, shaped (draws, records)."""
        return np.log(self._total) + self._log_divisor

    @cached_property
    def probabilities(self) -> Array:
        """The probability of each kind and slot given the outcome, shaped as the `terms`."""
        return self._joint / self._total[:, None]

    def indicators(self, own_chance: Array, rng: np.random.Generator) -> Indicators:
        """Draw each record's kind and slot given its outcome, by inversion, with this prior chance of a right link."""
        kinds, draws, slots, records = self.terms.shape
        joint = self.terms if slots == 1 else self.terms * slot_chances(own_chance, self.sources.share)
        mass_left = rng.random((draws, records)) * joint.sum(axis=(0, 2))
        terms_passed = np.zeros((draws, records), dtype=np.int16)
        for term in range(kinds * slots - 1):
            mass_left -= joint[term // slots, :, term % slots]
            terms_passed += mass_left > 0
        kind, slot = np.divmod(terms_passed.astype(np.intp), slots)
        return Indicators(kind=kind, slot=slot)

    def _term_derivatives(self, part: int) -> tuple[list[Array], list[Array]]:
        """Return each kind's score and its information in η. Each broadcasts to (draws, slots, the part's records)."""
        if self.normal:
            informations = [1 / (kind.variance + self.sources.variance) for kind in self.kinds]
            scores = [
                (self.errors - kind.mean) * information
                for kind, information in zip(self.kinds, informations, strict=True)
            ]
            return scores, informations
        outcome = self.hierarchy.outcomes[part]
        on_link = outcome.centre + outcome.scale * self.predictors[part]
        dispersion = self.dispersions[part][:, None, None]
        gradient, curvature, _ = outcome.family.derivatives(outcome.y, outcome.size, on_link, dispersion)
        return [outcome.scale * gradient], [outcome.scale**2 * curvature]

    def derivatives(self, part: int) -> Derivatives:
        """Differentiate log f(y) in a shift of one ``part``'s predictor in all slots, by the identity of Louis (1982).

        With the terms' own scores s and informations I, and means over their `probabilities`, the score is E s, and the
        observed information is E I − E s² + (E s)².
        """
        records = self.hierarchy.outcomes[part].records
        scores, informations = self._term_derivatives(part)

        def mean_of(by_kind: Sequence[Array]) -> Array:
            pairs = zip(self.probabilities[..., records], by_kind, strict=True)
            return np.sum([(probability * value).sum(axis=1) for probability, value in pairs], axis=0)

        score = mean_of(scores)
        complete = mean_of(informations)
        mean_square = mean_of([of_term**2 for of_term in scores])
        return Derivatives(score=score, complete=complete, observed=complete - mean_square + score**2)

    def tails(self) -> Array:
        """Return F(y) and 1 − F(y) for a normal outcome, each accurate in its own tail. Shaped (2, draws, records)."""
        tails = np.zeros((2, *self._total.shape))
        for kind in self.kinds:
            scores = (self.errors - kind.mean) / np.sqrt(kind.variance + self.sources.variance)
            weights = kind.share * self.chances
            tails[0] += (weights * special.ndtr(scores)).sum(axis=1)
            tails[1] += (weights * special.ndtr(-scores)).sum(axis=1)
        return tails


def mixtures(hierarchy: Hierarchy, sample: Sample) -> Iterator[tuple[Draws, RecordMixture]]:
    """Yield a block of draws at a time, with their mixture."""
    for block in blocks(len(sample["coefficients"]), 3 * hierarchy.parts[-1].sources.row.size):
        draws = Draws.read(hierarchy, select_draws(sample, block))
        yield draws, RecordMixture.at(hierarchy, draws)


def averaged(hierarchy: Hierarchy, sample: Sample, function: Callable[[RecordMixture], Array]) -> Array:
    """Average a ``function`` of the mixture over the draws: from (..., draws, records) to (..., records)."""
    sums = [function(mixture).sum(axis=-2) for _, mixture in mixtures(hierarchy, sample)]
    return np.sum(sums, axis=0) / len(sample["coefficients"])
