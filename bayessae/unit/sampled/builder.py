"""The PyMC model whose area effects are parameters. The indicators of outliers and of false links are summed out."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from bayessae.bayes.blueprint import Additions, Blueprint
from bayessae.numerics.arrays import Array
from bayessae.unit.inputs.units import Units
from bayessae.unit.one_way import graph
from bayessae.unit.sampled.components import Components, Owners, chosen, owner_weights, pick
from bayessae.unit.sampled.pilot import Pilot

OUTLIERS = tuple(f"{level}_outlier_{name}" for level in ("unit", "area") for name in ("share", "shift", "ratio"))
OUTLIER_PRIORS = "outlier shares ~ Beta(1, 19), shifts ~ Normal(0, 5 SD), variance ratios ~ 1 + LogNormal(log 10, 0.7)"


class Form(NamedTuple):
    mixture: bool
    power: bool  # estimated
    links: str | None  # "known" or "audited"
    fused: bool  # whether the records' density is a compiled kernel, for sampling alone


def additions(data: Units, owners: Owners | None, fused: bool) -> tuple[Form, Additions]:
    """Return what `variance_power` and `records` read, and the variables that they make."""
    form, coords = Form(data.mixture, data.estimates_power, None, fused), dict[str, Any](record=range(len(data.y)))
    arrays = {"x": data.x, "outcome": data.centre + data.unit * data.y, "multiplier": data.multiplier}
    shown: dict[str, tuple[str, ...]] = dict.fromkeys(OUTLIERS[:3] * data.mixture, ())
    start = {"unit_outlier_share": np.array(-3.0), "scaled_unit_outlier_ratio": np.log(10)}
    if data.multipliers is not None and form.power:
        arrays |= {"log_size": data.multipliers.logs, "log_size_centre": np.array(data.multipliers.centre)}
        shown["variance_power"] = ()
    if owners is not None:
        form, coords["block"] = form._replace(links="known" if owners.audit is None else "audited"), owners.blocks
        arrays |= {
            "x": owners.x.reshape(-1, len(data.terms)),
            "owner_share": owners.share,
            "record_block": owners.block,
            "owner_spread": owners.spread,
            "owner_covariance": owners.covariance,
            "own": np.eye(len(owners.x), 1)[:, 0],
        }
        if owners.audit is None:
            arrays["correct_link"] = owners.probability
        else:
            arrays |= {"links_checked": owners.audit[0], "links_correct": owners.audit[1]}
            start["correct_link"] = np.log((owners.audit[1] + 1) / (owners.audit[0] - owners.audit[1] + 1))
            shown["correct_link"] = ("block",)
    arrays |= {"x_by_term": arrays["x"].T} if fused else {}
    return form, Additions(arrays, (), shown, coords, start)


def blueprint(data: Units, priors: graph.Priors, pilot: Pilot, owners: Owners | None, fused: bool = False) -> Blueprint:
    sampled, (form, own) = data.sampled, additions(data, owners, fused)
    arrays = own.data | {
        "unit_area": (np.cumsum(sampled) - 1)[data.codes],
        "survey_weight": record_weights(data),
        "pilot_size": pilot.size[sampled],
        "pilot_x": pilot.means[sampled, :-1],
        "pilot_y": pilot.means[sampled, -1],
    }
    start = own.start | {"scaled_coefficients": pilot.coefficients, "variance_power": np.array(pilot.power)}
    start |= {"area_outlier_share": np.array(-3.0), "scaled_area_outlier_ratio": np.log(10)}
    for prior, value in zip((priors.area, priors.unit), pilot.variances, strict=True):
        if prior.distribution.family != "Uniform":
            start[f"scaled_{prior.stem}_{'sd' if prior.on_sd else 'variance'}"] = np.log(value) / (1 + prior.on_sd)
    keep = "scaled_effect", *own.shown, *OUTLIERS[3:] * data.mixture
    return graph.blueprint(_define, data, priors, arrays, form, keep, start, **own.coords)


def features(data: Units, owners: Owners | None) -> tuple[str, list[str]]:
    """Return the fit's title, and the words on its own priors."""
    present = {"outliers": data.mixture, "false links": owners, "survey weights": data.records.weights is not None}
    named, priors = " and ".join(name for name, there in present.items() if there), [OUTLIER_PRIORS] * data.mixture
    priors += ["variance_power ~ Normal(1, 2)"] * data.estimates_power
    return "hierarchical Bayes" + f" with {named}" * bool(named), priors


def record_weights(data: Units) -> Array:
    """Return the power to which each record's likelihood is raised."""
    weights = data.weighted_layout.weights
    return np.ones(len(data.y)) if data.records.weights is None or weights is None else weights / data.weight_effect


def _define(data: Mapping[str, Any], structure: graph.Structure) -> None:
    multiplier, scale = variance_power(data, structure.extra)
    coefficients, area_variance, unit_variance = graph.parameters(data, structure, scale)
    effect = _effects(data, structure.extra, coefficients, area_variance, unit_variance)[data["unit_area"]]
    records(data, structure.extra, coefficients, effect, unit_variance, multiplier)


def variance_power(data: Mapping[str, Any], form: Form) -> tuple[Any, Any]:
    """Return the records' multipliers, and the factor that gives the unit variance at a size of 1."""
    import pymc as pm

    if not form.power:
        return data["multiplier"], 1.0
    power = pm.Normal("variance_power", 1, 2)
    return pm.math.exp(power * data["log_size"]), pm.math.exp(-power * data["log_size_centre"])


def records(
    data: Mapping[str, Any], form: Form, coefficients: Any, effect: Any, unit_variance: Any, multiplier: Any
) -> None:
    """Add the outcomes, given the sum of each record's effects."""
    import pymc as pm
    import pytensor.tensor as pt

    kinds = [pt.ones(1), pt.zeros(1), pt.ones(1)]
    if form.mixture:
        share, shift, ratio = _outliers("unit", data, unit_variance)
        kinds = [pt.stack([1 - share, share]), pt.stack([0.0, shift]), pt.stack([1.0, ratio])]
    fits, correct, between = (
        (coefficients @ data["x_by_term"] if form.fused else data["x"] @ coefficients)[None],
        pt.ones_like(effect),
        pt.zeros(1),
    )
    own = share = spread = pt.zeros_like(fits)
    if form.links:
        if form.links == "audited":
            correct = pm.Beta("correct_link", 1, 1, dims="block")
            pm.Binomial("audit", data["links_checked"], correct, observed=data["links_correct"], dims="block")
        else:
            correct = data["correct_link"]
        own, share, spread = data["own"][:, None], data["owner_share"], data["owner_spread"]
        fits, correct = fits.reshape(share.shape), correct[data["record_block"]]
        between = (coefficients * (data["owner_covariance"] @ coefficients)).sum()[None]
    if form.fused:
        from bayessae.unit.sampled.kernels import RecordDensity

        left = (data["outcome"] - data["centre"]) / data["unit"] - effect - fits
        varying = left, unit_variance * multiplier, correct, pt.stack(kinds), between
        pm.Potential("y", RecordDensity()(*varying, share, spread, data["survey_weight"])[0][0])
        return
    owners = [pt.ones((1, 1)), fits + effect, pt.zeros((1, 1))]
    if form.links:
        owners = [owner_weights(share, correct, own), fits + effect, spread * between[0]]
    pm.CustomDist(
        "y",
        data["centre"],
        data["unit"],
        data["survey_weight"],
        *kinds,
        *owners,
        unit_variance * multiplier,
        logp=_log_density,
        random=_simulate,
        signature="(),(),(n),(e),(e),(e),(a,b),(k,n),(c,d),(n)->(n)",
        observed=data["outcome"],
        dims="record",
    )


def _outliers(level: str, data: Mapping[str, Any], variance: Any) -> tuple[Any, Any, Any]:
    """Add the wide component's share, mean and variance ratio. Their priors are relative to the main component."""
    import pymc as pm

    share = pm.Beta(f"{level}_outlier_share", 1, 19)
    shift = 5 * pm.math.sqrt(variance) * pm.Normal(f"scaled_{level}_outlier_shift", 0, 1)
    pm.Deterministic(f"{level}_outlier_shift", data["unit"] * shift)
    ratio = 1 + pm.LogNormal(f"scaled_{level}_outlier_ratio", np.log(10), 0.7)
    return share, shift, pm.Deterministic(f"{level}_outlier_ratio", ratio)


def _effects(data: Mapping[str, Any], form: Form, coefficients: Any, area: Any, unit: Any) -> Any:
    """Add the sampled areas' effects as centre + scale × z, where z is close to standard normal given the data."""
    import pymc as pm

    shrinkage = unit / (unit + area * data["pilot_size"])
    centre, scale = (1 - shrinkage) * (data["pilot_y"] - data["pilot_x"] @ coefficients), pm.math.sqrt(area * shrinkage)
    mean, sd = -centre / scale, shrinkage**-0.5
    if form.mixture:
        share, shift, ratio = _outliers("area", data, area)
        wide = mean + shift / scale, sd * pm.math.sqrt(ratio)
        z = pm.CustomDist(
            "recentred_effect", share, mean, sd, *wide, logp=_two_normals, random=_draw_two_normals, dims="sampled_area"
        )
    else:
        z = pm.Normal("recentred_effect", mean, sd, dims="sampled_area")
    effect = pm.Deterministic("scaled_effect", centre + scale * z, dims="sampled_area")
    pm.Deterministic("effect", data["unit"] * effect, dims="sampled_area")
    return effect


def _two_normals(value: Any, share: Any, mean: Any, sd: Any, wide_mean: Any, wide_sd: Any) -> Any:
    import pytensor.tensor as pt

    main = pt.log((1 - share) / sd) - ((value - mean) / sd) ** 2 / 2
    wide = pt.log(share / wide_sd) - ((value - wide_mean) / wide_sd) ** 2 / 2
    return wide + pt.softplus(main - wide) - np.log(2 * np.pi) / 2


def _draw_two_normals(share: Any, mean: Any, sd: Any, wide_mean: Any, wide_sd: Any, rng: Any, size: Any) -> Array:
    return np.where(rng.random(size) < share, rng.normal(wide_mean, wide_sd, size), rng.normal(mean, sd, size))


def _log_density(value: Any, centre: Any, unit: Any, survey_weight: Any, *components: Any) -> Any:
    import pytensor.tensor as pt
    from pytensor.gradient import disconnected_grad

    weight, mean, variance = Components(*components).parts()
    exponent = ((value - centre) / unit - mean) ** 2 / (2 * variance)
    least = disconnected_grad(exponent.min(axis=(0, 1)))
    total = (weight * pt.exp(least - exponent) / pt.sqrt(variance)).sum(axis=(0, 1))
    return (survey_weight * (pt.log(total) - least - pt.log(np.sqrt(2 * np.pi) * unit))).sum()


def _simulate(centre: Any, unit: Any, _: Any, *components: Any, rng: Any, size: Any) -> Array:
    weight, mean, variance = Components(*components).flat()
    positions = pick(weight, rng)
    return centre + unit * rng.normal(chosen(mean, positions), np.sqrt(chosen(variance, positions)))
