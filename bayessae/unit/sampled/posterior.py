"""The posterior of unit-level models whose area effects are sampled."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import special

from bayessae.bayes.nuts import Run, Sample, Sampling, run_nuts
from bayessae.bayes.posterior import Drawn, Posterior, Predictive
from bayessae.numerics.arrays import Array, blocks
from bayessae.numerics.marginals import Empirical, pooled_score
from bayessae.results.parts import Checking, Estimation, Regression, Shrinkage
from bayessae.unit.checks import UnitResiduals
from bayessae.unit.classical.eblup import reml_shrinkage
from bayessae.unit.inputs.units import Units
from bayessae.unit.one_way import graph
from bayessae.unit.sampled import builder
from bayessae.unit.sampled.components import Owners
from bayessae.unit.sampled.draws import Draws, Setting
from bayessae.unit.sampled.pilot import pilot


def fit(data: Units, priors: graph.Priors, sampling: Sampling, owners: Owners | None = None) -> Estimation:
    setting = Setting(data, owners, pilot(data, owners))
    blueprint = builder.blueprint(data, priors, setting.pilot, owners, fused=True)
    run = run_nuts(blueprint, sampling, nearly_normal=len(data.y) >= 2000 and not data.mixture)
    posterior = SampledPosterior(setting, run, sampling)
    shrinkage, residuals = Drawn(posterior, "shrinkage"), UnitResiduals(data, posterior.unit_residuals)
    title, described = builder.features(data, owners)
    return Estimation(
        title=title,
        theta=Drawn(posterior, "theta"),
        shrinkage=Shrinkage(shrinkage.estimate, posterior=lambda: shrinkage, plug_in=lambda: reml_shrinkage(data)),
        parameters=posterior.parameters(),
        checking=Checking(posterior.regression, left_out_scores=posterior.new_area_scores, own_checks=residuals.checks),
        details={"Priors": "; ".join([str(priors), *described]), "Engine": posterior.engine},
        warnings=[*data.doubts, *run.convergence.problems()],
        posterior=posterior,
        tables={
            "units": lambda: posterior.unit_table(residuals),
            **({"areas": posterior.area_table} if data.mixture else {}),
        },
    )


class SampledPosterior(Posterior):
    def __init__(self, setting: Setting, run: Run, sampling: Sampling) -> None:
        audited = {"block": setting.owners.blocks} if setting.owners and "correct_link" in run.sample else {}
        super().__init__(run, sampling, {"term": list(setting.data.terms), **audited})
        self.setting, self.data = setting, setting.data
        optional = dict.fromkeys([*builder.OUTLIERS, "variance_power"], ()) | {"correct_link": ("block",)}
        self.dims = graph.DIMS | {name: dims for name, dims in optional.items() if name in run.sample}

    def _each(self, sample: Sample, function: Callable[[Draws], Array]) -> Array:
        """Apply ``function`` to a block of draws at a time, and stack the results."""
        parts = blocks(len(sample["area_variance"]), self.setting.width)
        return np.concatenate(
            [function(Draws(self.setting, {k: v[rows] for k, v in sample.items()})) for rows in parts]
        )

    @cached_property
    def _thinned(self) -> Sample:
        step = max(1, len(self.sample["area_variance"]) // 500)
        return {name: value[::step] for name, value in self.sample.items()}

    def recover(self, sample: Sample, rng: np.random.Generator) -> Sample:
        data = self.data
        if data.multipliers is not None and data.estimates_power:
            sample = sample | {"rest_multiplier": data.multipliers.of_rest_by_draw(sample["variance_power"])}
        theta = self._each(sample, lambda draws: draws.theta(rng, draws.sample.get("rest_multiplier")))
        return {"theta": data.centre + data.unit * theta, "shrinkage": self._each(sample, Draws.shrinkage)}

    def _direct(self, sample: Sample, rng: np.random.Generator, given: bool) -> tuple[Array, Array]:
        both = self._each(sample, lambda draws: np.stack(draws.direct(rng, given), axis=1))
        return both[:, 0], both[:, 1]

    @property
    def _observed(self) -> Array:
        return self.data.sums(self.data.records.shares * self.data.y)[self.data.sampled]

    def predict(self, sample: Sample, rng: np.random.Generator) -> Predictive:
        """Replicates have new outliers and new false links. Residuals are given indicators drawn from the posterior."""
        replicated = self.data.centre + self.data.unit * rng.normal(*self._direct(sample, rng, given=False))
        mean, sd = self._direct(sample, rng, given=True)
        return Predictive(replicated, lambda: self._each(sample, Draws.log_likelihood), (self._observed - mean) / sd)

    @cached_property
    def _new_areas(self) -> tuple[Array, Array]:
        return self._direct(self._thinned, self.rng(5), given=False)

    def new_area_scores(self) -> Array:
        mean, sd = self._new_areas
        return pooled_score(np.zeros(mean.shape), (self._observed - mean) / sd)

    def regression(self) -> Regression:
        (mean, sd), moments = self._new_areas, np.zeros((2, self.data.areas))
        moments[:, self.data.sampled] = mean.mean(axis=0), mean.var(axis=0) + (sd**2).mean(axis=0)
        noise = np.maximum(moments[1] - self.sample["area_variance"].mean() / self.data.unit**2, 0.01 * moments[1])
        return self.data.fitted(moments[0], moments[1], noise)

    @cached_property
    def _records(self) -> Array:
        sums = self._each(self._thinned, lambda draws: draws.record_summary().sum(axis=0, keepdims=True))
        return sums.sum(axis=0) / len(self._thinned["area_variance"])

    def unit_residuals(self) -> tuple[Array, Array]:
        below, above = np.maximum(self._records[:2], 1e-300)
        scores = np.where(below < above, special.ndtri(below), -special.ndtri(above))
        return self.data.x @ self.sample["scaled_coefficients"].mean(axis=0), scores

    def unit_table(self, residuals: UnitResiduals) -> pd.DataFrame:
        columns = {"outlier_probability": self._records[2]} if self.data.mixture else {}
        columns |= {} if self.setting.owners is None else {"false_link_probability": self._records[3]}
        return residuals.table(**columns)

    def area_table(self) -> pd.DataFrame:
        effect = Empirical(self.data.unit * self.sample["scaled_effect"])
        chance = self._each(self.sample, lambda draws: draws.area_kinds[:, 1]).mean(axis=0)[self.data.sampled]
        columns = {"effect": effect.estimate, "se": effect.se, "outlier_probability": chance}
        return self.data.records.areas.frame(columns, only_sampled=True)
