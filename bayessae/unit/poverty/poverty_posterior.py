"""The indicators' draws, from those of the model for transformed welfare."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from bayessae.bayes.axes import Axes
from bayessae.bayes.nuts import Sample
from bayessae.bayes.posterior import Posterior, Predictive
from bayessae.engines.unit.draws import Draws, some
from bayessae.engines.unit.unit_posterior import UnitPosterior
from bayessae.numerics.arrays import Array, blocks
from bayessae.numerics.links import capped
from bayessae.numerics.marginals import Empirical, Marginals
from bayessae.results.parts import Sets
from bayessae.unit.one_way.conditional import NormalPosterior
from bayessae.unit.poverty.data import Prepared
from bayessae.unit.poverty.groups import PEOPLE
from bayessae.unit.poverty.households import Welfare
from bayessae.unit.poverty.parts import Placed

_CAP_DRAWS = 40


class PovertyPosterior(Posterior):
    """Its predictions are of the areas' mean transformed welfare. ``zeros`` is the posterior of having nothing."""

    def __init__(self, linear: Posterior | None, zeros: Posterior | None, prepared: Prepared) -> None:
        assert isinstance(linear, NormalPosterior | UnitPosterior)
        super().__init__(linear.source, linear.sampling, linear.coords)
        self.linear, self.zeros, self.prepared = linear, zeros, prepared
        self.dims, self.unsummarised, self.sample = linear.dims, linear.unsummarised, linear.sample

    def _welfare(self, rng: np.random.Generator) -> Callable[[slice], Welfare]:
        linear, prepared, sample = self.linear, self.prepared, self.sample
        if isinstance(linear, NormalPosterior):
            (mean, variance), turn, households = (
                linear.effects(sample, slice(None)),
                linear.data.turn,
                prepared.households(False),
            )
            effects, noise = capped(rng.normal(mean, np.sqrt(variance))), linear.unit_variance(sample)[:, 0]
            coefficients = sample["scaled_coefficients"] if turn is None else sample["scaled_coefficients"] @ turn.T
            return lambda rows: households.normal(prepared.units, coefficients[rows], effects[rows], noise[rows])
        placed, zeros = (
            Placed(prepared, linear.hierarchy),
            self.zeros if isinstance(self.zeros, UnitPosterior) else None,
        )
        empty = None if zeros is None else Placed(prepared, zeros.hierarchy)
        sample = sample | {"scaled_units_0": capped(sample["scaled_units_0"])}
        mixed = any(component.changes_errors for component in linear.hierarchy.components)

        def welfare(rows: slice) -> Welfare:
            own = some(sample, rows)
            (one,) = linear.prediction.predictors(own, rng, errors=not mixed)
            if mixed:
                result = placed.mixed(Draws.read(linear.hierarchy, own).values, one, rng)
            else:
                result = placed.normal(one, rng)
            if zeros is None or empty is None:
                return result
            (one,) = zeros.prediction.predictors(some(zeros.sample, rows), rng)
            return replace(result, nothing=empty.chance(one, rng))

        return welfare

    def _drawn(self, sets: Sets | None) -> Iterator[Array]:
        """The areas and any sets of them have the same draws of the parameters and the effects."""
        from tqdm.auto import tqdm

        households, welfare = self.prepared.households(exact=False), self._welfare(self.rng(2))
        parts = list(blocks(len(self.sample["coefficients"]), max(3 * len(households.groups.keys), 2000)))
        for rows in tqdm(parts, "Drawing", leave=False, disable=not self.sampling.progress):
            drawn = households.drawn(
                self.prepared.data.records.y, welfare(rows), [self.sampling.seed, 8, rows.start], sets
            )
            yield drawn.reshape(len(drawn), -1)

    def capped_share(self) -> float:
        """Return the share of the unsampled people's welfare that lies above the cap: its median over a few draws."""
        households = self.prepared.households(exact=False)
        step = max(len(self.sample["coefficients"]) // _CAP_DRAWS, 1)
        welfare = self._welfare(self.rng(2))(slice(None, None, step))
        people = households.groups.sums[:, PEOPLE]

        def total(cap: Array | None) -> Array:
            means, _ = households.transform.moments(welfare.mean, welfare.variance, cap)
            return welfare.average(means, 0) @ people

        with np.errstate(all="ignore"):
            return float(np.median(1 - total(welfare.cap) / total(None)))

    def pooled(self, sets: Sets) -> Marginals:
        return Empirical(np.vstack(list(self._drawn(sets))))

    def recover(self, sample: Sample, rng: np.random.Generator) -> Sample:
        if isinstance(linear := self.linear, NormalPosterior):
            shrinkage = linear.data.rest * linear.levels(sample, slice(None)).shrinkage
        else:
            shrinkage = linear.prediction.shrinkage(sample)
        count = len(self.prepared.data.indicators)
        return {"theta": np.vstack(list(self._drawn(None))), "shrinkage": np.repeat(shrinkage, count, axis=1)}

    def predict(self, sample: Sample, rng: np.random.Generator) -> Predictive:
        return self._with_jacobian(self.linear.predict(sample, rng))

    def predictive_for_checks(self, areas: int) -> Predictive:
        return self._with_jacobian(self.linear.predictive_for_checks(areas))

    def _with_jacobian(self, result: Predictive) -> Predictive:
        jacobians = self.prepared.units.sums(self.prepared.jacobians)[self.prepared.units.sampled]
        return replace(result, log_likelihood=lambda: result.log_likelihood() + jacobians)

    def observed(self, labels: Any, direct: Array, sampled: Array, order: Array) -> tuple[Axes, Array, Axes]:
        areas = self.prepared.units.records.areas
        return super().observed(areas.labels, areas.direct, areas.sampled, areas.order)
