"""The indicators' draws, from those of the model of transformed welfare (Molina, Nandram and Rao, 2014).

Each draw of the parameters and the effects gives the distribution of welfare in every group of unsampled households.
`Households.drawn` then draws one population's indicators from that.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from bayessae.bayes.axes import Axes
from bayessae.bayes.nuts import Sample
from bayessae.bayes.posterior import Posterior, Predictive
from bayessae.engines.unit.draws import Draws, select_draws
from bayessae.engines.unit.unit_posterior import UnitPosterior
from bayessae.numerics.arrays import Array, blocks
from bayessae.numerics.links import capped
from bayessae.numerics.marginals import Empirical, Marginals
from bayessae.results.parts import AreaSets
from bayessae.unit.one_way.conditional import NormalPosterior
from bayessae.unit.poverty.group_predictor import GroupPredictor
from bayessae.unit.poverty.prepared import Prepared
from bayessae.unit.poverty.welfare import Welfare

type _WelfareOfDraws = Callable[[slice], Welfare]

_EFFECTS_STREAM = 2
_HOUSEHOLDS_STREAM = 8
_CAP_DRAWS = 40  # about how many draws judge the cap. A judgement: it serves only a warning.
# The numbers held for one draw, which set how many are worked on at once. Both are judgements.
_NUMBERS_PER_GROUP = 3
_FEWEST_NUMBERS = 2000


class PovertyPosterior(Posterior):
    """The posterior of the indicators. Its predictions, for checks, are of the areas' mean transformed welfare.

    ``linear`` is the posterior of the model of transformed welfare, and ``zeros`` that of any model of having none.
    """

    def __init__(self, linear: Posterior | None, zeros: Posterior | None, prepared: Prepared) -> None:
        assert isinstance(linear, NormalPosterior | UnitPosterior)
        super().__init__(linear.source, linear.sampling, linear.coords)
        self.linear = linear
        self.zeros = zeros
        self.prepared = prepared
        self.dims = linear.dims
        self.unsummarised = linear.unsummarised
        self.sample = linear.sample

    def _welfare(self) -> _WelfareOfDraws:
        """Return a function from some of the draws to their welfare. Each such function has the same random numbers.

        The effects' draws are `capped`, since one far above the rest would swamp a mean on the scale of welfare.
        """
        rng = self.rng(_EFFECTS_STREAM)
        if isinstance(self.linear, NormalPosterior):
            return self._one_way_welfare(self.linear, rng)
        return self._general_welfare(self.linear, rng)

    def _one_way_welfare(self, linear: NormalPosterior, rng: np.random.Generator) -> _WelfareOfDraws:
        """Serve the plain model, whose area effects were integrated out, and are drawn here given the parameters."""
        units = self.prepared.units
        households = self.prepared.households(exact=False)
        mean, variance = linear.effects(self.sample, slice(None))
        effects = capped(rng.normal(mean, np.sqrt(variance)))
        unit_variance = linear.unit_variance(self.sample)[:, 0]
        coefficients = self.sample["scaled_coefficients"]
        if linear.data.rotation is not None:
            coefficients = coefficients @ linear.data.rotation.T  # back to the basis in which the census was tallied
        return lambda draws: households.normal(units, coefficients[draws], effects[draws], unit_variance[draws])

    def _general_welfare(self, linear: UnitPosterior, rng: np.random.Generator) -> _WelfareOfDraws:
        """Serve any other model. The model of the zeros was fitted apart, and its draws are paired by position."""
        groups = GroupPredictor(self.prepared, linear.hierarchy)
        zeros = self.zeros if isinstance(self.zeros, UnitPosterior) else None
        zero_groups = None if zeros is None else GroupPredictor(self.prepared, zeros.hierarchy)
        sample = self.sample | {"scaled_units_0": capped(self.sample["scaled_units_0"])}
        errors_are_mixed = any(component.changes_errors for component in linear.hierarchy.components)

        def welfare_of(draws: slice) -> Welfare:
            """Return the groups' welfare in these draws. Each call moves the random stream on."""
            chosen = select_draws(sample, draws)
            (predictor,) = linear.prediction.predictors(chosen, rng, errors=not errors_are_mixed)
            if errors_are_mixed:
                welfare = groups.mixture(Draws.read(linear.hierarchy, chosen).values, predictor, rng)
            else:
                welfare = groups.normal(predictor, rng)
            if zeros is None or zero_groups is None:
                return welfare
            (zero_predictor,) = zeros.prediction.predictors(select_draws(zeros.sample, draws), rng)
            return replace(welfare, zero_chance=zero_groups.chance(zero_predictor, rng))

        return welfare_of

    def _indicator_draws(self, sets: AreaSets | None) -> Iterator[Array]:
        """Draw the indicators in blocks, each shaped (draws, areas × indicators).

        The areas and any ``sets`` of them have the same draws of the parameters and the effects.
        """
        from tqdm.auto import tqdm

        households = self.prepared.households(exact=False)
        welfare_of = self._welfare()
        width = max(_NUMBERS_PER_GROUP * len(households.groups.keys), _FEWEST_NUMBERS)
        draw_blocks = list(blocks(len(self.sample["coefficients"]), width))
        for draws in tqdm(draw_blocks, "Drawing", leave=False, disable=not self.sampling.progress):
            seed = [self.sampling.seed, _HOUSEHOLDS_STREAM, draws.start]
            drawn = households.drawn(self.prepared.data.records.y, welfare_of(draws), seed, sets)
            yield drawn.reshape(len(drawn), -1)

    def capped_share(self) -> float:
        """Return the share of the unsampled people's welfare that lies above the cap: its median over a few draws."""
        households = self.prepared.households(exact=False)
        step = max(len(self.sample["coefficients"]) // _CAP_DRAWS, 1)
        welfare_of = self._welfare()
        welfare = welfare_of(slice(None, None, step))

        def total(cap: Array | None) -> Array:
            means, _ = households.transform.moments(welfare.mean, welfare.variance, cap)
            return welfare.average(means, at_zero=0) @ households.groups.people

        with np.errstate(all="ignore"):
            return float(np.median(1 - total(welfare.cap) / total(None)))

    def pooled(self, sets: AreaSets) -> Marginals:
        """Return the posterior of the indicators that are not means, for each set of areas as one population."""
        return Empirical(np.vstack(list(self._indicator_draws(sets))))

    def recover(self, sample: Sample, rng: np.random.Generator) -> Sample:
        """Return the indicators' draws, and each area's shrinkage, repeated for each of its indicators."""
        linear = self.linear
        if isinstance(linear, NormalPosterior):
            shrinkage = linear.data.unsampled_share * linear.levels(sample, slice(None)).shrinkage
        else:
            shrinkage = linear.prediction.shrinkage(sample)
        return {
            "theta": np.vstack(list(self._indicator_draws(None))),
            "shrinkage": np.repeat(shrinkage, len(self.prepared.data.indicators), axis=1),
        }

    def predict(self, sample: Sample, rng: np.random.Generator) -> Predictive:
        return self._with_jacobian(self.linear.predict(sample, rng))

    def predictive_for_checks(self, areas: int) -> Predictive:
        return self._with_jacobian(self.linear.predictive_for_checks(areas))

    def _with_jacobian(self, predictive: Predictive) -> Predictive:
        """Add each sampled area's Σ log T'(y), so that its log-likelihood is of welfare, and compares transforms."""
        units = self.prepared.units
        log_jacobians = units.sums(self.prepared.log_jacobians)[units.sampled]
        return replace(predictive, log_likelihood=lambda: predictive.log_likelihood() + log_jacobians)

    def observed(self, labels: Any, direct: Array, sampled: Array, order: Array) -> tuple[Axes, Array, Axes]:
        """Give the areas' sample means of T(y), which the predictions are of, in place of the direct indicators."""
        areas = self.prepared.units.records.areas
        return super().observed(areas.labels, areas.direct, areas.sampled, areas.order)
