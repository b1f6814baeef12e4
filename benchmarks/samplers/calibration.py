"""Simulation-based calibration of every PyMC builder and of the Gibbs sampler, on the parameters and the areas' values.

Each replicate draws the parameters from the prior and data from the model, by code that shares nothing with the
builder, and fits it. The truth's rank among the draws must then be uniform. The priors are given in full, since
the default ones depend on the data. Parameters whose priors cannot be given and do depend on the data are held fixed,
and not ranked.
"""

from dataclasses import replace
from functools import partial
from unittest import mock

import numpy as np
import pandas as pd
from scipy import special, stats

import bayessae as sae
from benchmarks.harness import main, repeat
from benchmarks.samplers import stacks
from tests.support.common import parameter_draws

SD = "Gamma(6, 8)"


def _truth(rng, *stems, terms=("Intercept", "x")):
    truth = {name: rng.normal(0, 0.7) for name in terms} | {
        f"{stem}_variance": rng.gamma(6, 1 / 8) ** 2 for stem in stems
    }
    return truth, dict.fromkeys(terms, "Normal(0, 0.7)") | {f"{stem}_sd": SD for stem in stems}


def _areas(rng, truth, count=25):
    """The last three areas have no sample."""
    table = pd.DataFrame({"area": range(count), "x": rng.normal(size=count), "n": rng.integers(4, 12, count)})
    table["se"] = np.where(table["area"] < count - 3, 2 / np.sqrt(table["n"]), np.nan)
    mean = truth["Intercept"] + truth["x"] * table["x"].to_numpy()
    return table, mean, mean + rng.normal(0, truth["area_variance"] ** 0.5, count)


def fay_herriot(rng, transform=None):
    truth, prior = _truth(rng, "area")
    table, _, theta = _areas(rng, truth)
    table["y"] = rng.normal(theta, table["se"])
    if transform:
        table, theta = table.eval("y = exp(y)").eval("se = se * y"), np.exp(theta)
    return sae.FayHerriot("y ~ x", table, area="area", se="se", transform=transform), prior, truth, theta


def smoothed(rng):
    truth, prior = _truth(rng, "area", "dispersion")
    table, _, theta = _areas(rng, truth)
    variance, df = table["se"] ** 2 * rng.lognormal(0, truth["dispersion_variance"] ** 0.5, 25), table["n"] - 1
    table = table.assign(y=rng.normal(theta, np.sqrt(variance)), d=variance * rng.chisquare(df) / df)
    return sae.SmoothedFayHerriot("y ~ x", table, area="area", variance="d", n="n"), prior, truth, theta


def proportion(rng):
    truth, prior = _truth(rng, "area")
    table, _, theta = _areas(rng, truth)
    table["y"] = (rng.binomial(table["n"], special.expit(theta)) / table["n"]).where(table["se"].notna())
    return sae.AreaProportion("y ~ x", table, area="area", n="n"), prior, truth, special.expit(theta)


def noisy_covariate(rng):
    truth, prior = _truth(rng, "area")
    table, _, theta = _areas(rng, truth, 40)
    table["c"] = rng.uniform(0.05, 0.5, 40)
    table = table.assign(y=rng.normal(theta, table["se"]), x=rng.normal(table["x"], np.sqrt(table["c"])))
    return (
        sae.MeasurementErrorFayHerriot("y ~ x", table, area="area", se="se", covariate_variance={"x": "c"}),
        prior,
        truth,
        theta,
    )


def _field(rng, truth, kind):
    from tests.support.panels import field

    name = "spatial_share" if kind == "bym2" else "spatial_correlation"
    truth[name] = rng.uniform(0 if kind == "bym2" else -1, 1)
    return rng.multivariate_normal(
        np.zeros(25), truth["area_variance"] * field(5, kind, truth[name]), check_valid="ignore"
    )


def spatial(rng, kind):
    from tests.support.panels import grid_edges

    truth, prior = _truth(rng, "area")
    table, mean, _ = _areas(rng, truth)
    theta = mean + _field(rng, truth, kind)
    options = {"area": "area", "se": "se", "neighbours": grid_edges(5), "effects": kind}
    return (
        sae.SpatialFayHerriot("y ~ x", table.assign(y=rng.normal(theta, table["se"])), **options),
        prior,
        truth,
        theta,
    )


def temporal(rng, space=None):
    from tests.support.panels import grid_edges

    truth, prior = _truth(rng, "area", "time")
    (table, mean, theta), years = _areas(rng, truth), np.array([1, 2, 3, 5])
    rho, lags = truth.setdefault("autocorrelation", rng.uniform(-1, 1)), abs(years[:, None] - years)
    series, errors = (
        rng.multivariate_normal(0 * years, v, 25)
        for v in (truth["time_variance"] * rho**lags / (1 - rho**2), 0.4**lags)
    )
    theta = ((mean + _field(rng, truth, space) if space else theta)[:, None] + series).ravel()
    table = table.merge(pd.Series(years, name="year"), how="cross")
    options = {"sampling_correlation": 0.4} | ({"neighbours": grid_edges(5), "spatial": space} if space else {})
    table["y"] = theta + table["se"] * errors.ravel()
    return sae.TemporalFayHerriot("y ~ x", table, area="area", time="year", se="se", **options), prior, truth, theta


def multivariate(rng):
    drawn, prior = _truth(rng, "a_area", "b_area", terms=("a:Intercept", "a:x", "b:Intercept", "b:x"))
    (*beta, first, second), rho, x = drawn.values(), 2 * rng.beta(2, 2) - 1, rng.normal(size=25)
    effects = rng.multivariate_normal([0, 0], [[1, rho], [rho, 1]], 25) * np.sqrt([first, second])
    theta = np.column_stack([np.ones(25), x]) @ np.reshape(beta, (2, 2)).T + effects
    y = np.where(
        rng.random((25, 2)) < 0.15, np.nan, theta + rng.multivariate_normal([0, 0], [[0.5, 0.2], [0.2, 0.5]], 25)
    )
    table = pd.DataFrame(y, columns=["a", "b"]).assign(area=range(25), x=x, v=0.5, c=0.2)
    model = sae.MultivariateFayHerriot(
        ["a ~ x", "b ~ x"], table, area="area", variance=["v", "v"], covariance={("a", "b"): "c"}
    )
    truth = dict(list(drawn.items())[:4]) | {
        "area_variance[a]": first,
        "area_variance[b]": second,
        "correlation[a, b]": rho,
    }
    return model, prior, truth, theta.ravel()


def sub_areas(rng):
    truth, prior = _truth(rng, "area", "parent")
    table, _, theta = _areas(rng, truth)
    theta = theta + rng.normal(0, truth["parent_variance"] ** 0.5, 9)[table["area"] // 3]
    table = table.assign(y=rng.normal(theta, table["se"]), parent=table["area"] // 3)
    return sae.SubAreaFayHerriot("y ~ x", table, area="area", parent="parent", se="se"), prior, truth, theta


def _effects(rng, truth, level, count, mixture):
    sd = truth[f"{level}_variance"] ** 0.5
    if not mixture:
        return rng.normal(0, sd, count)
    share, shift, ratio = rng.beta(1, 19), rng.normal(0, 5 * sd), 1 + rng.lognormal(np.log(10), 0.7)
    truth |= {f"{level}_outlier_share": share, f"{level}_outlier_shift": shift, f"{level}_outlier_ratio": ratio}
    return np.where(rng.random(count) < share, rng.normal(shift, sd * ratio**0.5, count), rng.normal(0, sd, count))


def _census(rng, truth, mixture=False, power=0.0, size=30):
    """20 areas. Six units are sampled in each but the last two."""
    area = np.repeat(np.arange(20), size)
    census = pd.DataFrame({"area": area, "x": rng.normal(0, 3, len(area)), "w": rng.lognormal(0, 0.4, len(area))})
    seen = (np.tile(np.arange(size), 20) < 6) & (area < 18)
    census["k"] = census["w"] / stats.gmean(census["w"][seen])
    errors = _effects(rng, truth, "unit", len(area), mixture) * census["k"] ** (power / 2)
    census["y"] = (
        truth["Intercept"] + truth["x"] * census["x"] + _effects(rng, truth, "area", 20, mixture)[area] + errors
    )
    return census, seen


def nested_error(rng, **options):
    truth, prior = _truth(rng, "area", "unit")
    power = truth.setdefault("variance_power", rng.normal(1, 2)) if "variance_power" in options else 0.0
    census, seen = _census(rng, truth, options.get("errors") == "mixture", power)
    model = sae.NestedError("y ~ x", census[seen], area="area", census=census, **options)
    return model, prior, truth, census.groupby("area")["y"].mean()


def surveys(rng):
    truth, prior = _truth(rng, "area", "unit", terms=("Intercept", "x", "s"))
    (census, seen), true, read = _census(rng, truth), rng.normal(size=20), np.repeat(np.arange(1, 20), 3)
    census["y"] += truth["s"] * true[census["area"]]
    means, readings = (
        census.groupby("area").mean().assign(size=30),
        pd.DataFrame({"area": read, "s": rng.normal(true[read], 0.7)}),
    )
    options = {"area": "area", "population": means, "size": "size", "surveys": {"s": readings}}
    return sae.MeasurementErrorNestedError("y ~ x + s", census[seen], **options), prior, truth, means["y"]


def linked(rng, errors="normal", audited=False):
    from benchmarks.unit.linked import mislink

    truth, prior = _truth(rng, "area", "unit")
    (census, seen), chances = _census(rng, truth, errors == "mixture", size=100), {0: 0.9, 1: 0.6}
    census["block"], options = np.arange(len(census)) % 2, {"census": census, "correct_link": chances}
    if audited:  # Probabilities drawn from the posterior of a fixed audit are a draw from the prior, given that audit.
        chances = dict(enumerate(rng.beta([19, 13], [3, 9])))
        truth |= {f"correct_link[{block}]": chance for block, chance in chances.items()}
        cells = census.groupby(["area", "block"]).agg(x=("x", "mean"), size=("x", "size")).reset_index()
        options = {
            "population": cells,
            "size": "size",
            "audit": pd.DataFrame({"block": [0, 1], "checked": 20, "correct": [18, 12]}),
        }
    model = sae.LinkedNestedError(
        "y ~ x", mislink(rng, census, chances)[seen], area="area", block="block", errors=errors, **options
    )
    return model, prior, truth, census.groupby("area")["y"].mean()


def poverty(rng):
    truth, prior = _truth(rng, "area", "unit")
    census, seen = _census(rng, truth, size=100)
    census = census.assign(y=np.exp(census["y"]), people=rng.integers(1, 5, len(census)))
    shortfall, options = np.maximum(1 - census["y"], 0), {"line": 1, "indicators": ["gap"], "household_size": "people"}
    theta = (shortfall * census["people"]).groupby(census["area"]).sum() / census.groupby("area")["people"].sum()
    return sae.PovertyMap("y ~ x", census[seen], area="area", census=census, **options), prior, truth, theta


def combined(rng, observation, *parts):
    from tests.support.parts import draw

    drawn = draw(rng, observation, parts)
    return drawn.model, drawn.prior, drawn.truth, drawn.theta


def horseshoe(rng):
    """Only the areas and their variance are ranked. The scales of the prior depend a little on the data."""
    x, se = rng.normal(size=(40, 30)), rng.uniform(0.5, 1, 40)
    truth, prior = _truth(rng, "area", terms=())
    sd = (
        np.abs(rng.standard_cauchy(30) * rng.standard_cauchy() * 3 / 27 / 40**0.5) ** -2 + rng.gamma(2, 0.5) / 9
    ) ** -0.5
    theta = x @ rng.normal(0, sd) + rng.normal(0, truth["area_variance"] ** 0.5, 40)
    table = pd.DataFrame(x).add_prefix("x").assign(area=range(40), se=se, y=rng.normal(theta, se))
    model = sae.FayHerriot("y ~ " + " + ".join(table.columns[:30]), table, area="area", se="se")
    return model, prior | {"coefficients": "horseshoe"}, truth, theta


COMBINED = [
    "count",
    "clumped",
    "known + time",
    "known + intercepts + slopes + spline",
    "share + neighbours + time + parent",
    "smoothed + neighbours + time + error",
    "count + outcomes + error + spline",
    "share + outcomes + intercepts + slopes",
]
CASES = {
    "FayHerriot": fay_herriot,
    "log, unsampled areas": partial(fay_herriot, transform="log"),
    "smoothed": smoothed,
    "proportion": proportion,
    "measurement error": noisy_covariate,
    "bym2": partial(spatial, kind="bym2"),
    "sar": partial(spatial, kind="sar"),
    "time, gaps, correlated errors": temporal,
    "space and time": partial(temporal, space="bym2"),
    "multivariate": multivariate,
    "sub-areas": sub_areas,
    **{name: partial(lambda rng, words: combined(rng, *words), words=name.split(" + ")) for name in COMBINED},
    "horseshoe": horseshoe,
    "NestedError": nested_error,
    "weights, finite population": partial(nested_error, weights="w"),
    "estimated power": partial(nested_error, variance_by="k", variance_power="estimate"),
    "mixture": partial(nested_error, errors="mixture"),
    "other surveys": surveys,
    "linked, audited": partial(linked, audited=True),
    "linked, register, mixture": partial(linked, errors="mixture"),
    "poverty, household sizes": poverty,
}


STACKS = [
    "links",
    "audit + means",
    "outliers",
    "surveys",
    "power",
    "links + power",
    "links + clusters",
    "links + terms",
    "links + binomial",
    "surveys + binomial",
    "links + means + outliers + surveys",
    "audit + outliers + surveys + power + clusters",
    "audit + surveys + clusters + binomial",
]
ONE_CHAIN = {"chains": 1, "draws": 600}
SHORT_CHAINS = {"chains": 4, "draws": 24}  # The Gibbs sampler spreads these over 50 sweeps of up to 16 separate runs.


def _scores(rng, case, engine="nuts", sampling=ONE_CHAIN, thinning=6):
    """Return the mean and the mean square of the ranks' normal scores, for each parameter and over the areas."""
    model, prior, truth, theta = case(rng)
    fit = model.fit(engine=engine, prior=prior, seed=int(rng.integers(2**31)), **sampling)
    draws = parameter_draws(fit)
    pairs = {name: (draws[[name]].to_numpy(), value) for name, value in truth.items()}
    pairs["areas"] = (fit._estimation.posterior.areas["theta"], np.asarray(theta))
    result = {}
    for name, (values, true) in pairs.items():
        kept = values[::thinning]
        below = (kept < true - 1e-12).sum(axis=0)
        tied = (abs(kept - true) <= 1e-12).sum(axis=0)
        z = special.ndtri((below + (tied + 1) * rng.random(len(below))) / (len(kept) + 1))
        result |= {f"{name} bias": z.mean(), f"{name} spread": (z**2).mean()}
    return result


def _verdict(results):
    table, count = pd.DataFrame(results), len(results)
    z = {name: values.mean() * count**0.5 for name, values in table.filter(like=" bias").items()}
    z |= {
        name: stats.norm.isf(stats.chi2.sf(values.sum(), count))
        for name, values in table.filter(like=" spread").items()
    }
    z |= {
        name: (table[name].mean() - ideal) / table[name].sem()
        for name, ideal in (("areas bias", 0), ("areas spread", 1))
    }
    z = pd.Series(z).abs()
    chance = min(1, 2 * stats.norm.sf(z.max()) * len(z))
    return {"areas' spread": table["areas spread"].mean(), "worst": z.idxmax(), "z": z.max(), "p": chance}


def builders(replicates=150):
    """A right posterior gives a spread of 1. p is that of the worst statistic, with Bonferroni's correction."""
    return pd.DataFrame([_verdict(repeat(_scores, replicates, case)) for case in CASES.values()], list(CASES))


def defaults(replicates=150):
    """The same for the models that combine parts, by their default engines."""
    names = ["smoothed", "proportion", "measurement error", *COMBINED]
    return pd.DataFrame([_verdict(repeat(_scores, replicates, CASES[name], None)) for name in names], names)


def _stack_scores(stack, replicates):
    """Each stack has seeds of its own. With shared ones, one unlucky set of area effects would show in them all."""
    first_seed = 10_000 * (1 + STACKS.index(stack))
    return repeat(_scores, replicates, partial(stacks.draw, stack=stack), None, SHORT_CHAINS, 1, first_seed=first_seed)


def gibbs(replicates=80):
    """The same for the unit-level components, alone and stacked, by the Gibbs sampler."""
    return pd.DataFrame([_verdict(_stack_scores(stack, replicates)) for stack in STACKS], STACKS)


def broken(replicates=150):
    """The same test of a Fay-Herriot builder whose likelihood takes the sampling variances at half their size."""
    from bayessae.engines.area import graph

    def halved(*arguments, right=graph.blueprint):
        blueprint = right(*arguments)
        return replace(blueprint, data={**blueprint.data, "sampling_variance": blueprint.data["sampling_variance"] / 2})

    with mock.patch.object(graph, "blueprint", halved):
        return pd.DataFrame([_verdict(repeat(_scores, replicates, fay_herriot, jobs=1))], ["broken"])


if __name__ == "__main__":
    main(builders=builders, defaults=defaults, gibbs=gibbs, broken=broken)
