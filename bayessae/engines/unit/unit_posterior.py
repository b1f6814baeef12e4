"""The posterior of a unit-level model, whichever engine drew from it."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from scipy import special

from bayessae.bayes.nuts import Run, Sample, Sampling
from bayessae.bayes.posterior import IndependentDraws, Posterior, Predictive
from bayessae.engines.priors import Priors
from bayessae.engines.unit.draws import Draws, thin_draws
from bayessae.engines.unit.fitting import fitter
from bayessae.engines.unit.hierarchy import Hierarchy
from bayessae.engines.unit.mixture import RecordMixture, averaged
from bayessae.engines.unit.owners import displacements
from bayessae.engines.unit.prediction import LEAST_UNSAMPLED_SHARE, SHIFTS, Prediction
from bayessae.engines.unit.replicates import Replicated
from bayessae.engines.unit.summaries import own_effects, shrinkage
from bayessae.numerics.arrays import TINY, Array

_CHECK_STREAM = 3
_SHIFT_STREAM = 7

# These are judgements.
_DRAWS_FOR_RECORDS = 400  # over which a record's probabilities and residual are averaged
_DRAWS_FOR_INFORMATION = 20  # Few are enough, since the information is added up over many records.
_LEAST_OBSERVED_SHARE = 0.05  # of the complete information. A mixture's observed one can be negative.


class UnitPosterior(Posterior):
    """Draws of a model's parameters and effects, with the areas' means, replicates and residuals that follow.

    Attributes:
        hierarchy: The model.
        priors: Each part's.
    """

    def __init__(
        self, hierarchy: Hierarchy, priors: Sequence[Priors], source: Run | IndependentDraws, sampling: Sampling
    ) -> None:
        users_dims = source.dims if isinstance(source, Run) else {}
        users_coords = source.coords if isinstance(source, Run) else {}
        additions = hierarchy.additions
        shown_dims = {dim for dims in additions.shown.values() for dim in dims}
        coords = {dim: labels for dim, labels in additions.coords.items() if dim in shown_dims}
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
            self.sample = source.sample  # which the shifts are drawn from
            self.sample = source.sample | {SHIFTS: self._unseen_shifts()}

    @cached_property
    def typical(self) -> list[Array]:
        """The posterior medians of each part's scaled parameters, shaped (1, parameters)."""
        return [np.median(part.parameters, axis=0)[None] for part in Draws.read(self.hierarchy, self.sample).parts]

    @cached_property
    def prediction(self) -> Prediction:
        """The predictor, around each part's fit without components at the `typical` parameters."""
        hierarchy = self.hierarchy
        central = []
        for k, (part, priors) in enumerate(zip(hierarchy.parts, self.priors, strict=True)):
            central.append(fitter(part, (priors.coefficients, k)).at(self.typical[k]))
        if not hierarchy.has_mixture_likelihood:
            return Prediction(hierarchy, central)
        return Prediction(hierarchy, central, [self._mixture_precision(k) for k in range(len(central))])

    def _mixture_precision(self, k: int) -> Array:
        """Return the precision W of part ``k``'s rows under a mixture, shaped (rows, 1).

        A record's observed information is noisy. So each keeps its complete information, times the ratio of observed to
        complete information in the whole sample. The factor σ² gives a record with plain normal errors W = 1.
        """
        part = self.hierarchy.parts[k]
        sample = thin_draws(self.sample, _DRAWS_FOR_INFORMATION)
        observed = averaged(self.hierarchy, sample, lambda mixture: mixture.derivatives(k).observed)
        complete = averaged(self.hierarchy, sample, lambda mixture: mixture.derivatives(k).complete)
        by_record = complete * np.clip(observed.sum() / complete.sum(), _LEAST_OBSERVED_SHARE, 1)
        by_row = np.bincount(part.row, part.outcome.weight * by_record)[:, None]
        return by_row * part.site_variance(self.typical[k])

    def _unseen_shifts(self) -> Array:
        """Draw what each area's unseen units share in η beyond their effects, shaped (draws, parts, areas).

        That is the `displacements` of false links, plus a normal error with the `_allowance_sd` of flexible errors.
        """
        hierarchy = self.hierarchy
        rng = self.rng(_SHIFT_STREAM)
        if hierarchy.candidates is None:
            shifts = np.zeros((len(self.sample["coefficients"]), len(hierarchy.parts), len(hierarchy.areas.labels)))
        else:
            shifts = displacements(hierarchy, self.sample, rng)
        values = Draws.read(hierarchy, self.sample).values
        gain = float(np.prod([component.information_gain(values) for component in hierarchy.components]))
        if gain > 1:
            shifts[:, 0] += self._allowance_sd(gain) * rng.standard_normal(shifts[:, 0].shape)
        return shifts

    def _allowance_sd(self, gain: float) -> Array:
        """Return the SD s of an added error, which restores the variance that normal errors leave an area's effect.

        The ``gain`` g = ∫ f′² / f is the Fisher information for a location of the fitted error density f, scaled to
        variance 1. It is 1 for a normal density, and larger for any other. So under f the records seem to fix an area's
        effect more precisely, but only if that area's errors have the common shape. That is not relied on:

            s² = A / (1 + A P(1)) − A / (1 + A P(g)),    P(g) = Σ power × g n / (σ² + g n σ_c²).

        The two terms are the effect's conditional variance under normal errors, and under f. A is its prior variance
        given the other periods. The sum is over the area's clusters, and without clusters it is g n / σ². Here n adds
        up weight × size over the records, divided by the area's own factor on the unit variance. All parameters are at
        their posterior medians.

        The result is shaped (areas,), and is zero in an unsampled area. This is a safeguard of our own, and no part of
        the model's posterior. Flexible errors are the default of a poverty map, so it widens all of those.
        """
        hierarchy = self.hierarchy
        (part,) = hierarchy.parts
        (values,) = self.typical
        sample = thin_draws(self.sample, _DRAWS_FOR_RECORDS)
        adjustment = self.prediction.adjustment(Draws.read(hierarchy, sample), None)
        variance_factor = np.median(adjustment.error_scale, axis=0)
        precision = (part.outcome.weight * part.outcome.size / variance_factor[hierarchy.cells])[:, None]

        # Each shrinkage is the area's unsampled share over 1 + A P.
        under_normal = shrinkage(hierarchy, part, precision, values)[0]
        under_fitted = shrinkage(hierarchy, part, precision * gain, values)[0]
        unsampled_share = np.maximum(hierarchy.census.unsampled_share, LEAST_UNSAMPLED_SHARE)
        prior_variance = own_effects(part, values, sample["scaled_units_0"][:1]).variance[0]
        return np.sqrt(prior_variance * np.maximum(under_normal - under_fitted, 0) / unsampled_share)

    def recover(self, sample: Sample, rng: np.random.Generator) -> Sample:
        prediction = self.prediction
        return {"theta": prediction.means(sample, self.sampling.seed, rng), "shrinkage": prediction.shrinkage(sample)}

    def predict(self, sample: Sample, rng: np.random.Generator) -> Predictive:
        return self._predictive(sample, self.prediction.replicated(sample, rng))

    def _predictive(self, sample: Sample, replicated: Replicated) -> Predictive:
        return Predictive(
            replicated=replicated.drawn,
            log_likelihood=lambda: self.prediction.log_likelihood(sample),
            scores=lambda: replicated.by_draw,
        )

    @cached_property
    def _sample_for_checks(self) -> Sample:
        """The draws, thinned where there are many areas or many terms in the records' mixtures."""
        terms = self.hierarchy.parts[0].sources.row.size
        return self.thinned(max(len(self.hierarchy.areas.labels), terms // 2))

    @cached_property
    def replicated(self) -> Replicated:
        """The replicates that all checks share."""
        return self.prediction.replicated(self._sample_for_checks, self.rng(_CHECK_STREAM))

    def predictive_for_checks(self, areas: int) -> Predictive:
        return self._predictive(self._sample_for_checks, self.replicated)

    def by_record(self, function: Callable[[RecordMixture], Array]) -> Array:
        """Return the posterior mean of a ``function`` of the mixture: from (..., draws, records) to (..., records)."""
        return averaged(self.hierarchy, thin_draws(self.sample, _DRAWS_FOR_RECORDS), function)

    def unit_residuals(self) -> tuple[Array, Array]:
        """Return each record's scaled x'β, and its quantile residual Φ⁻¹(E F(y)) under its mixture F."""
        below, above = np.maximum(self.by_record(RecordMixture.tails), TINY)
        x, _ = self.hierarchy.designs
        fitted = x @ self.sample["scaled_dense_0"].mean(axis=0)
        return fitted, np.where(below < above, special.ndtri(below), -special.ndtri(above))
