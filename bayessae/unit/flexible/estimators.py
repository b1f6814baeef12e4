"""Flexible errors in PyMC, and their posterior by either sampler."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from bayessae.bayes.blueprint import Additions, Blueprint
from bayessae.bayes.nuts import Run, Sample, Sampling, run_nuts
from bayessae.bayes.priors import PriorLike, VariancePrior
from bayessae.engines.call import Call
from bayessae.engines.priors import Priors
from bayessae.engines.unit import graph
from bayessae.engines.unit.posterior import NonNormalPosterior
from bayessae.engines.unit.statement import resolve
from bayessae.engines.unit.summaries import own_effects, shrinkage
from bayessae.numerics.arrays import Array
from bayessae.results.parts import Estimation
from bayessae.unit.flexible import gibbs, shape
from bayessae.unit.flexible.parts import STRETCH_DF, TRENDS, Flexible
from bayessae.unit.general.data import Multilevel
from bayessae.unit.general.estimators import summarised

_SHAPE = ("scaled_shares", "scaled_area_shares", "scaled_means", "scaled_sds")
_KEPT = (*_SHAPE, "scaled_area_scales", "scaled_trends", "scale_variance")


def blueprint(model: Flexible, prior: PriorLike, extra: graph.Extra | None) -> Blueprint:
    hierarchy, sizes = model.hierarchy, np.bincount(model.area, model.hierarchy.parts[0].record_power, model.count)
    arrays = {"record_area": model.area, "record_trends": TRENDS[model.step], "area_sizes": sizes}
    keep = (*_KEPT, *["scaled_cluster_stretch"] * (hierarchy.clusters is not None))
    start = {"scaled_raw_variances": np.log(shape.VARIANCES), "scaled_likeness": np.array(shape.LIKENESS_PRIOR[0])}
    own = graph.Own(_define, None, Additions(arrays | {"cluster_area": model.cluster_area}, keep, start=start))
    return graph.blueprint(hierarchy, resolve(hierarchy, prior), extra, own)


def _define(data: graph.Tensors, form: graph.Form, regressors: graph.Regressors, _: None) -> None:
    import pymc as pm

    def stretch(name: str) -> Any:
        return pm.InverseGamma(name, STRETCH_DF / 2, STRETCH_DF / 2 - 1, shape=data["area_sizes"].shape)

    values, area, flat = graph.parameters(data, form), data["record_area"], form.linking.flat
    by_cluster = stretch("scaled_cluster_stretch")[data["cluster_area"]] if form.clustered else 1.0
    by_area = stretch("scaled_area_stretch")[:, None] if flat else 1.0
    linear, clusters = graph.effects(
        data, form, values, replace(regressors, areas=by_area**0.5, clusters=by_cluster**0.5)
    )
    linear += 0 if clusters is None else clusters[data["cluster_0"]]
    spread = pm.Gamma("scaled_scale_sd", *shape.SPREAD_PRIOR)
    known = (1 + 2 * pm.Deterministic("scale_variance", spread**2) * data["area_sizes"]) ** 0.5
    scales = spread * pm.Normal("scaled_raw_scales", 0, known) / known
    if flat:
        effects = pm.modelcontext(None)["scaled_units_0"][: scales.shape[0]]
        scales += pm.Normal("scaled_scale_link", 0, shape.LINK_SD) * effects
    logs = pm.Deterministic("scaled_area_scales", scales)[area]
    logs += data["record_trends"] @ pm.Normal("scaled_trends", 0, shape.TREND_SD, shape=TRENDS.shape[1])
    shares, means, sds = _mixture(data["area_sizes"].shape)
    pm.CustomDist(
        "y",
        data["centre_0"] + data["unit_0"] * linear,
        data["unit_0"] * (values["unit"] / data["size_0"]) ** 0.5 * pm.math.exp(logs),
        graph.cluster_weights(data, form, values, clusters, by_cluster),
        shares[:, area],
        means,
        sds,
        logp=_log_density,
        random=_simulate,
        signature="(n),(n),(n),(k,n),(k),(k)->(n)",
        observed=data["outcome_0"],
        dims="record",
    )


def _mixture(areas: Any) -> tuple[Any, Any, Any]:
    """Return each area's shares, and the means and SDs that give the common shares a mean of 0 and a variance of 1."""
    import pymc as pm

    one, wide = (
        pm.Beta("scaled_first", *shape.SHARES[:2]),
        pm.Beta("scaled_third", shape.SHARES[2], shape.SHARES[:2].sum()),
    )
    shares = pm.Deterministic("scaled_shares", pm.math.stack([(1 - wide) * one, (1 - wide) * (1 - one), wide]))
    means = pm.Normal("scaled_raw_means", 0, shape.MEAN_SD)
    rates = (shape.VARIANCE_SHAPE - 1) * shape.VARIANCES
    variances, means = pm.InverseGamma("scaled_raw_variances", shape.VARIANCE_SHAPE, rates), means - shares @ means
    total, likeness = shares @ (variances + means**2), pm.LogNormal("scaled_likeness", *shape.LIKENESS_PRIOR)
    third = pm.Beta("scaled_thirds", likeness * wide, likeness * (1 - wide), shape=areas)
    each = [(1 - third) * one, (1 - third) * (1 - one), third]
    own = pm.math.stack(each), means / total**0.5, (variances / total) ** 0.5
    first, second, last = (pm.Deterministic(name, value) for name, value in zip(_SHAPE[1:], own, strict=True))
    return first, second, last


def _log_density(value: Any, location: Any, scale: Any, weight: Any, shares: Any, means: Any, sds: Any) -> Any:
    import pytensor.tensor as pt

    u = (value - location) / scale
    first, second, third = (pt.log(shares[k] / sds[k]) - ((u - means[k]) / sds[k]) ** 2 / 2 for k in range(3))
    second += pt.softplus(first - second)
    return (weight * (third + pt.softplus(second - third) - pt.log(np.sqrt(2 * np.pi) * scale))).sum()


def _simulate(location: Any, scale: Any, _: Any, shares: Any, means: Any, sds: Any, rng: Any, size: Any) -> Array:
    kinds = (rng.random(len(location)) > shares.cumsum(axis=0)[:2]).sum(axis=0)
    return location + scale * rng.normal(means[kinds], sds[kinds])


def _allowance(model: Flexible, sample: Sample) -> Array:
    """Return the SD of an error that each area's unsampled units share, since areas differ in more than the model says.

    A sharp peak in the errors pins an area's level down, but only if the area has that same peak. So the precision
    that it gains over normal errors is given back. With normal errors that is none.
    """
    hierarchy, (part,), grid = model.hierarchy, model.hierarchy.parts, np.linspace(-8, 8, 321)
    shares, means, sds = (
        sample[name][:: -(-len(sample[name]) // 200), :, None] for name in ("scaled_shares", *_SHAPE[2:])
    )
    each = shares * np.exp(-(((grid - means) / sds) ** 2) / 2) / sds
    density = each.sum(axis=1) + 1e-300
    information = (
        ((each * (grid - means) / sds**2).sum(axis=1) ** 2 / density).sum(axis=1) / density.sum(axis=1)
    ).mean()
    values, scale = np.median(sample["scaled_parameters_0"], axis=0)[None], np.median(sample["error_scale"], axis=0)
    precision = (part.outcome.weight * part.outcome.size / scale[hierarchy.cells])[:, None]
    plain, sharp = (shrinkage(hierarchy, part, precision * gain, values)[0] for gain in (1, information))
    variance = own_effects(part, values, sample["scaled_units_0"][:1])[1][0]
    return part.outcome.unit * np.sqrt(
        variance * np.maximum(plain - sharp, 0) / np.maximum(hierarchy.census.rest, 1e-12)
    )


class FlexiblePosterior(NonNormalPosterior):
    def __init__(self, model: Flexible, priors: list[Priors], run: Run, sampling: Sampling) -> None:
        sample, self.model, self._by_nuts = dict(run.sample), model, bool(run.statistics)
        shares, means, variances = sample["scaled_shares"], sample["scaled_means"], sample["scaled_sds"] ** 2
        sample["error_skewness"] = (shares * means * (means**2 + 3 * variances)).sum(axis=1)
        sample["error_kurtosis"] = (shares * (means**4 + 6 * means**2 * variances + 3 * variances**2)).sum(axis=1) - 3
        logs, own = sample["scaled_trends"] @ TRENDS.T, sample["scaled_area_shares"][..., model.places]
        first, second = (
            np.exp(k * logs) @ model.steps_by_area.T * np.exp(k * sample["scaled_area_scales"])[:, model.places]
            for k in (1, 2)
        )
        mean, square = ((values[:, None] @ own)[:, 0] for values in (means, means**2 + variances))
        sd = model.hierarchy.outcomes[0].unit * np.sqrt(sample["scaled_parameters_0"][:, -1:])
        sample["error_mean"], sample["error_scale"] = (
            sd * first * mean * np.sqrt(model.hierarchy.census.noise),
            second * (square - mean**2),
        )
        if model.hierarchy.clusters is not None:
            sample["cluster_scale"] = sample["scaled_cluster_stretch"][:, model.places]
        if model.flat:
            sample["area_df"] = np.full((len(shares), 1), float(STRETCH_DF))
        noise = np.random.default_rng([sampling.seed, 7]).standard_normal(sample["error_scale"].shape)
        sample["allowance"] = _allowance(model, sample) * noise
        super().__init__(model.hierarchy, priors, replace(run, sample=sample), sampling)
        self.dims = {**self.dims, **dict.fromkeys(("scale_variance", "error_skewness", "error_kurtosis"), ())}

    @property
    def engine(self) -> str:
        return (
            super().engine if self._by_nuts else super().engine.replace("NUTS", "Gibbs").removesuffix(", 0 divergences")
        )

    def scales(self, sample: Sample, area: Array, step: Array) -> Array:
        """Return the scaled SDs of some units' errors, shaped (draws, units)."""
        logs = sample["scaled_area_scales"][:, area] + (sample["scaled_trends"] @ TRENDS.T)[:, step]
        return np.sqrt(sample["scaled_parameters_0"][:, -1:]) * np.exp(logs)

    def _standardised(self, sample: Sample, linear: Array) -> tuple[Array, Array]:
        """Return the records' scores in each component, shaped (draws, components, records), and those SDs."""
        outcome = self.hierarchy.outcomes[0]
        scale = (self.scales(sample, self.model.area, self.model.step) / np.sqrt(outcome.size))[:, None]
        errors, sd = (
            (outcome.y / outcome.size - outcome.centre) / outcome.unit - linear,
            scale * sample["scaled_sds"][..., None],
        )
        return (errors[:, None] - scale * sample["scaled_means"][..., None]) / sd, sd

    def _shares(self, sample: Sample) -> Array:
        return sample["scaled_area_shares"][..., self.model.area]

    def log_densities(self, sample: Sample, linear: Array) -> Array:
        z, sd = self._standardised(sample, linear)
        return np.log((self._shares(sample) * np.exp(-(z**2) / 2) / sd).sum(axis=1) / np.sqrt(2 * np.pi) + 1e-300)

    def below_and_above(self, sample: Sample, linear: Array) -> Array:
        z = self._standardised(sample, linear)[0]
        return np.stack([(self._shares(sample) * special.ndtr(sign * z)).sum(axis=1) for sign in (1, -1)], axis=1)


def fit(
    data: Multilevel,
    model: Flexible,
    call: Call,
    *,
    prior: PriorLike,
    engine: str | None,
    draws: int,
    chains: int,
    extra: graph.Extra | None,
) -> Estimation:
    (priors,), sampling = resolve(model.hierarchy, prior), call.sampling(draws, chains)
    bounded = isinstance(unit := priors.each[-1], VariancePrior) and unit.distribution.family == "Uniform"
    if (
        call.engine(engine, None if extra is not None or priors.coefficients.horseshoe or bounded else "approximate")
        == "approximate"
    ):
        run = gibbs.run(model, priors, sampling)
    else:
        run = run_nuts(blueprint(model, prior, extra), sampling)
    result, slopes = summarised(data, FlexiblePosterior(model, [priors], run, sampling)), model.within.shape[1]
    words = ["three normals, with a scale that follows the area and the regression value"]
    words += [f"{slopes} slope{'s' * (slopes > 1)} by area"] * bool(slopes)
    words += ["a curve in the regression value"] * ("curve" in model.core.by_row)
    title = f"hierarchical Bayes with flexible errors{' and survey weights' * (data.records.weights is not None)}"
    return replace(result, title=title, details={"Errors": "; ".join(words), **result.details})
