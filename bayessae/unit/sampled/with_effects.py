"""Outlying units, false links and an unknown variance power, beside clusters or any other effects."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bayessae.bayes.blueprint import Blueprint
from bayessae.bayes.nuts import Run, Sample, Sampling, run_nuts
from bayessae.bayes.priors import PriorLike
from bayessae.engines.call import Call
from bayessae.engines.priors import Priors
from bayessae.engines.unit import graph
from bayessae.engines.unit.posterior import NonNormalPosterior
from bayessae.engines.unit.replicates import Replicated
from bayessae.engines.unit.statement import resolve
from bayessae.numerics.arrays import Array
from bayessae.numerics.mixed_sums import gathering
from bayessae.results.parts import Estimation
from bayessae.unit.general.data import Multilevel
from bayessae.unit.general.estimators import summarised
from bayessae.unit.sampled import builder
from bayessae.unit.sampled.components import Owners, densities
from bayessae.unit.sampled.draws import RecordDraws


def blueprint(
    data: Multilevel, owners: Owners | None, prior: PriorLike, extra: graph.Extra | None, fused: bool = False
) -> Blueprint:
    own = graph.Own(_define, *builder.additions(data.normal, owners, fused))
    return graph.blueprint(data.sampled, resolve(data.sampled, prior), extra, own)


def _define(data: graph.Tensors, form: graph.Form, regressors: graph.Regressors, detail: builder.Form) -> None:
    multiplier, scale = builder.variance_power(data, detail)
    values = graph.parameters(data, form, scale)
    linear, clusters = graph.effects(data, form, values, regressors)
    effect = linear - data["x_0"][:, : regressors.coefficients.shape[0]] @ regressors.coefficients
    effect += 0 if clusters is None else clusters[data["cluster_0"]]
    more = {"centre": data["centre_0"], "unit": data["unit_0"]}
    more["survey_weight"] = graph.cluster_weights(data, form, values, clusters)
    builder.records({**data, **more}, detail, regressors.coefficients, effect, values["unit"], multiplier)


def fit(
    data: Multilevel,
    call: Call,
    owners: Owners | None = None,
    *,
    prior: PriorLike,
    engine: str | None,
    draws: int,
    chains: int,
    extra: graph.Extra | None,
) -> Estimation:
    sampling = call.nuts_only(engine, draws, chains)
    run = run_nuts(blueprint(data, owners, prior, extra, fused=True), sampling)
    posterior = _Posterior(data, owners, resolve(data.sampled, prior), run, sampling)
    result, (title, priors) = summarised(data, posterior), builder.features(data.normal, owners)

    def table() -> pd.DataFrame:
        chances = posterior.average(lambda *both: posterior.records(*both).record_summary()[:, 2:])
        columns = zip(("outlier", "false_link"), chances, (data.normal.mixture, owners), strict=True)
        own = data.records.frame({f"{name}_probability": values for name, values, there in columns if there})
        return result.tables["units"]().assign(**{k: own[k].array for k in own if k.endswith("_probability")})

    details = {**result.details, "Priors": "; ".join([result.details["Priors"], *priors])}
    return replace(result, title=title, details=details, tables={"units": table})


class _Posterior(NonNormalPosterior):
    def __init__(
        self, data: Multilevel, owners: Owners | None, priors: list[Priors], run: Run, sampling: Sampling
    ) -> None:
        self.units, self.owners, own = data.normal, owners, builder.additions(data.normal, owners, False)[1]
        sample, multipliers, scale = dict(run.sample), self.units.multipliers, np.ones((1, 1))
        if self.units.mixture:
            share, shift, ratio = (sample[name][:, None] for name in builder.OUTLIERS[:3])
            variance = self.units.unit**2 * sample["scaled_parameters_0"][:, -1:]
            sample["error_mean"] = share * shift
            scale = 1 + share * (ratio - 1 + (1 - share) * shift**2 / variance)
        if multipliers is not None and self.units.estimates_power:
            scale = scale * multipliers.of_rest_by_draw(sample["variance_power"])
        sample["error_scale"] = np.broadcast_to(scale, (len(sample["coefficients"]), scale.shape[1]))
        super().__init__(data.sampled, priors, replace(run, sample=sample), sampling)
        blocks = {"block": own.coords["block"]} if "correct_link" in own.shown else {}
        self.dims, self.coords = {**self.dims, **own.shown}, {**self.coords, **blocks}

    def records(self, sample: Sample, linear: Array) -> RecordDraws:
        coefficients = sample["scaled_dense_0"][:, : len(self.units.terms)]
        effects = linear - coefficients @ self.units.x.T
        return RecordDraws(self.units, self.owners, sample | {"scaled_coefficients": coefficients}, effects)

    def log_densities(self, sample: Sample, linear: Array) -> Array:
        records = self.records(sample, linear)
        return densities(records.net, *records.parts)[1]

    def below_and_above(self, sample: Sample, linear: Array) -> Array:
        return self.records(sample, linear).record_summary()[:, :2]

    def recover(self, sample: Sample, rng: np.random.Generator) -> Sample:
        result, units = super().recover(sample, rng), self.units
        if self.owners is not None:
            sums = gathering(units.codes, units.areas, units.unit / units.records.size[units.codes])
            lost = self.each(sample, lambda *both: (sums @ self.records(*both).swapped(rng).T).T)
            result["theta"] -= np.vstack(list(lost))
        return result

    def replicate(self, sample: Sample, rng: np.random.Generator) -> Replicated:
        """False links move a direct estimate towards its cells' other units, and add to its variance."""
        replicated, units = super().replicate(sample, rng), self.units
        if self.owners is None:
            return replicated
        sums = gathering(units.codes, units.areas, units.unit * units.records.shares)[units.sampled]

        def moves(own: Sample, linear: Array) -> Array:
            weight, fits, spread = self.records(own, linear).components[3:6]
            mean = (weight * fits).sum(axis=-2)
            variance = (weight * ((fits - mean[:, None]) ** 2 + spread)).sum(axis=-2)
            return np.stack([sums @ (mean - fits[:, 0]).T, sums.power(2) @ variance.T]).transpose(2, 0, 1)

        shift, variance = np.concatenate(list(self.each(sample, moves))).swapaxes(0, 1)
        drawn = replicated.drawn + rng.normal(shift, np.sqrt(variance))
        return replace(replicated, drawn=drawn, expected=replicated.expected + shift)
