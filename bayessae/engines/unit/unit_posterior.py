"""The posterior of a model of units, whichever engine drew from it."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from scipy import special

from bayessae.bayes.nuts import Run, Sample, Sampling
from bayessae.bayes.posterior import IndependentDraws, Posterior, Predictive
from bayessae.engines.priors import Priors
from bayessae.engines.unit.draws import Draws, evenly
from bayessae.engines.unit.fitting import ConditionalFit, fitter
from bayessae.engines.unit.hierarchy import Hierarchy
from bayessae.engines.unit.mixture import RecordMixture, averaged
from bayessae.engines.unit.owners import displacements
from bayessae.engines.unit.prediction import SHIFTS, Prediction
from bayessae.engines.unit.replicates import Replicated
from bayessae.engines.unit.summaries import own_effects, shrinkage
from bayessae.numerics.arrays import Array

_DRAWS_FOR_RECORDS = 400  # over which a record's probabilities and residual are averaged
_DRAWS_FOR_INFORMATION = 20
_SHIFT_STREAM, _CHECK_STREAM = 7, 3


class UnitPosterior(Posterior):
    def __init__(
        self, hierarchy: Hierarchy, priors: Sequence[Priors], source: Run | IndependentDraws, sampling: Sampling
    ) -> None:
        users_dims = source.dims if isinstance(source, Run) else {}
        users_coords = source.coords if isinstance(source, Run) else {}
        additions = hierarchy.additions
        used = {dim for dims in additions.shown.values() for dim in dims}
        coords = {dim: labels for dim, labels in additions.coords.items() if dim in used}
        super().__init__(source, sampling, {"term": hierarchy.all_terms, **coords, **users_coords})
        self.hierarchy = hierarchy
        self.priors = priors
        self.bounded = not hierarchy.outcomes[0].normal
        self.dims = {
            "coefficients": ("term",),
            **{label: () for part in hierarchy.parts for label in part.labels},
            **additions.shown,
            **{name: () for name, dims in users_dims.items() if not dims},
        }
        self.unsummarised = {name: dims for name, dims in users_dims.items() if dims and name != "extra"}
        if hierarchy.components:
            assert isinstance(source, Run)
            self.sample = source.sample
            self.sample = source.sample | {SHIFTS: self._unseen_shifts()}

    @cached_property
    def typical(self) -> list[Array]:
        """Each part's scaled parameters, in one row."""
        return [np.median(own.parameters, axis=0)[None] for own in Draws.read(self.hierarchy, self.sample).parts]

    @cached_property
    def prediction(self) -> Prediction:
        hierarchy = self.hierarchy
        central: list[ConditionalFit] = []
        for k, (part, priors) in enumerate(zip(hierarchy.parts, self.priors, strict=True)):
            central.append(fitter(part, (priors.coefficients, k)).at(self.typical[k]))
        if not hierarchy.mixed:
            return Prediction(hierarchy, central)
        return Prediction(hierarchy, central, [self._information(k) for k in range(len(central))])

    def _information(self, k: int) -> Array:
        """Return the precision that a mixture leaves each row, beside that of a record with normal errors."""
        part = self.hierarchy.parts[k]
        sample = evenly(self.sample, _DRAWS_FOR_INFORMATION)
        by_record = averaged(self.hierarchy, sample, lambda mixture: mixture.derivatives(k).observed)
        complete = averaged(self.hierarchy, sample, lambda mixture: mixture.derivatives(k).complete)
        by_record = complete * np.clip(by_record.sum() / complete.sum(), 0.05, 1)
        return np.bincount(part.row, part.outcome.weight * by_record)[:, None] * part.noise(self.typical[k])

    def _unseen_shifts(self) -> Array:
        """Draw what the unseen units of each area share beyond their effects, shaped (draws, parts, areas)."""
        hierarchy, rng = self.hierarchy, self.rng(_SHIFT_STREAM)
        if hierarchy.candidates is None:
            shifts = np.zeros((len(self.sample["coefficients"]), len(hierarchy.parts), len(hierarchy.areas.labels)))
        else:
            shifts = displacements(hierarchy, self.sample, rng)
        values = Draws.read(hierarchy, self.sample).values
        gain = float(np.prod([component.doubted_information(values) for component in hierarchy.components]))
        if gain > 1:
            shifts[:, 0] += self._allowance(gain) * rng.standard_normal(shifts[:, 0].shape)
        return shifts

    def _allowance(self, gain: float) -> Array:
        """Return the SD that gives back what errors with ``gain`` times a normal's Fisher information add to precision.

        An area's effect has the posterior variance A / (1 + A P) under normal errors of total precision P, and
        A / (1 + A P gain) under the fitted ones. The allowance's variance is the difference.
        """
        hierarchy, (part,), (values,) = self.hierarchy, self.hierarchy.parts, self.typical
        sample = evenly(self.sample, _DRAWS_FOR_RECORDS)
        scale = np.median(self.prediction.adjustment(Draws.read(hierarchy, sample), None).error_scale, axis=0)
        precision = (part.outcome.weight * part.outcome.size / scale[hierarchy.cells])[:, None]
        normal = shrinkage(hierarchy, part, precision, values)[0]
        sharpened = shrinkage(hierarchy, part, precision * gain, values)[0]
        variance = own_effects(part, values, sample["scaled_units_0"][:1])[1][0]
        return np.sqrt(variance * np.maximum(normal - sharpened, 0) / np.maximum(hierarchy.census.rest, 1e-12))

    def recover(self, sample: Sample, rng: np.random.Generator) -> Sample:
        prediction = self.prediction
        return {"theta": prediction.means(sample, self.sampling.seed, rng), "shrinkage": prediction.shrinkage(sample)}

    def predict(self, sample: Sample, rng: np.random.Generator) -> Predictive:
        return self._predictive(sample, self.prediction.replicated(sample, rng))

    def _predictive(self, sample: Sample, replicated: Replicated) -> Predictive:
        return Predictive(replicated.drawn, lambda: self.prediction.log_likelihood(sample), lambda: replicated.by_draw)

    @cached_property
    def _checked(self) -> Sample:
        return self.thinned(max(len(self.hierarchy.areas.labels), self.hierarchy.parts[0].sources.row.size // 2))

    @cached_property
    def replicated(self) -> Replicated:
        return self.prediction.replicated(self._checked, self.rng(_CHECK_STREAM))

    def predictive_for_checks(self, areas: int) -> Predictive:
        return self._predictive(self._checked, self.replicated)

    def by_record(self, function: Callable[[RecordMixture], Array]) -> Array:
        """Average over the draws what ``function`` gives, shaped (..., draws, records)."""
        return averaged(self.hierarchy, evenly(self.sample, _DRAWS_FOR_RECORDS), function)

    def unit_residuals(self) -> tuple[Array, Array]:
        """Return each record's scaled regression value, and its place in its mixture as a normal score."""
        below, above = np.maximum(self.by_record(RecordMixture.tails), 1e-300)
        fitted = self.hierarchy.designs[0] @ self.sample["scaled_dense_0"].mean(axis=0)
        return fitted, np.where(below < above, special.ndtri(below), -special.ndtri(above))
