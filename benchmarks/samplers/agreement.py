"""The engines that compile nothing, with NUTS as their referee."""

import itertools
from unittest import mock

import numpy as np
import pandas as pd

from benchmarks.harness import main
from benchmarks.samplers import stacks
from tests.support import panels
from tests.support.common import parameter_draws

SETTINGS = {
    "": {},
    "mostly zeros": {"level": -4},
    "tiny samples": {"information": 0.05},
    "9 areas": {"side": 3},
    "no variance": {"sd": 0.02},
    "9 areas, zeros, no variance": {"side": 3, "level": -2.5, "sd": 0.02},
    "wide": {"sd": 1.5, "level": -2},
}
_HARD = ["", "neighbours", "time"]  # The map has an island, and a part that is cut off.
_REST = ["parent + spline", "error", "outcomes + intercepts + slopes"]
CASES = [
    *[
        (o, p, s, "")
        for p in _HARD
        for o in ("count", "share", "smoothed")
        for s in SETTINGS
        if o != "smoothed" or "zeros" not in s
    ],
    *[(o, p, "", "") for p in _REST for o in ("count", "share", "smoothed")],
    *[("clumped", p, s, "") for p in _HARD[:2] for s in ("", "mostly zeros")],
    *[("known", p, "", "") for p in ("error", "neighbours + time + error")],
    *[
        ("share", "", s, form)
        for form in ("normal logit", "beta logit", "binomial identity")
        for s in ("", "tiny samples")
    ],
    ("share", "neighbours + time + parent", "", ""),
]


def model_of(observation, parts, setting, form):
    from tests.support.parts import draw

    drawn = draw(np.random.default_rng(3), observation, parts.split(" + "), **{"side": 7} | SETTINGS[setting])
    return drawn.make(drawn.data, **dict(zip(("likelihood", "link"), form.split(), strict=False)))


def referee(model):
    """Return NUTS's summaries of the areas, and their Monte Carlo errors from 20 batches."""
    fit = model.fit(engine="nuts", seed=1, chains=2, draws=5000)
    return summaries(fit._record.draws)


def summaries(draws):
    def of(values):
        return np.array([values.mean(axis=0), values.std(axis=0), *np.quantile(values, [0.025, 0.975], axis=0)])

    return of(draws), np.std([of(batch) for batch in np.split(draws, 20)], axis=0, ddof=1) / 20**0.5


def gaps(fit, theirs):
    """The worst area's gaps in posterior SDs, less four Monte Carlo errors. The limits are 0.1, 0.05 and 0.15."""
    (ours, error), (exact, their_error) = summaries(fit._record.draws), theirs
    worst = (np.maximum(np.abs(ours - exact) - 4 * np.hypot(error, their_error), 0) / exact[1]).max(axis=1)
    engine = fit._estimation.details["Engine"].split()[0].strip(",")
    return {"engine": engine, "mean": worst[0], "sd": worst[1], "bounds": worst[2:].max()}


def _agreement(case):
    import warnings

    warnings.simplefilter("ignore")
    model = model_of(*case)
    return gaps(model.fit(seed=1), referee(model))


def agreement():
    from joblib import Parallel, delayed

    return pd.DataFrame(Parallel(-1)(map(delayed(_agreement), CASES)), pd.MultiIndex.from_tuples(CASES))


def correlated():
    """The exact engine, with known variances and one correlated effect at a time."""
    rows = {}
    for name in ("bym2", "sar", "random_walk", "sub-areas"):
        model = panels.CASES[name](np.random.default_rng(1)).model
        rows[name] = gaps(model.fit(seed=1), referee(model))
    return pd.DataFrame(rows.values(), list(rows))


STACKS = [
    "links + outliers + clusters + weights",
    "audit + outliers + surveys + power + clusters",
    "links + terms",
    "time + surveys + outliers",
    "audit + surveys + clusters + binomial",
    "links + means",
    "outliers",
    "surveys",
]
LEAST_SLOPE, LEAST_OUTLIER_SHARE = 0.5, 0.04


def _telling_model(stack):
    """Return the first model drawn in which false links and outliers matter."""
    for seed in itertools.count():
        model, _, truth, _ = stacks.draw(np.random.default_rng(seed), stack)
        if abs(truth["x"]) > LEAST_SLOPE and truth.get("unit_outlier_share", 1) > LEAST_OUTLIER_SHARE:
            return model


def _log_variances(draws):
    """The variance of a few groups has so long a tail that its own SD is barely finite."""
    return draws.apply(lambda values: np.log(values) if "_variance" in values.name else values)


def _both_samplers(stack):
    """Return the draws of the areas and of the parameters, at the default priors: the Gibbs sampler's, then NUTS's.

    NUTS gets one attempt. After a divergence it would start again with smaller steps, for several minutes.
    """
    from bayessae.bayes import nuts

    model = _telling_model(stack)
    with mock.patch.object(nuts, "_ATTEMPTS", nuts._ATTEMPTS[:1]):
        fits = model.fit(seed=1, draws=3000), model.fit(seed=1, engine="nuts", chains=2, draws=4000)
    print(f"{stack}. NUTS: {fits[1]._estimation.posterior.convergence}", flush=True)
    return [
        {"areas": pd.DataFrame(fit._record.draws), "parameters": _log_variances(parameter_draws(fit))} for fit in fits
    ]


def _worst_gaps(ours, theirs):
    """Return the largest gap of means in posterior SDs, and of SDs in percent, each with its Monte Carlo error."""
    our_values, our_errors = summaries(ours.to_numpy())
    their_values, their_errors = summaries(theirs.to_numpy())
    differences = (our_values - their_values) / their_values[1]
    errors = np.hypot(our_errors, their_errors) / their_values[1]
    row = {}
    for k, (name, scale) in enumerate({"mean": 1, "sd": 100}.items()):
        worst = np.abs(differences[k]).argmax()
        row[name] = scale * differences[k, worst]
        row[f"{name} mcse"] = scale * errors[k, worst]
        row[f"{name} of"] = ours.columns[worst]
    widths = (our_values[3] - our_values[2]) / (their_values[3] - their_values[2]) - 1
    row["width"] = 100 * widths[np.abs(widths).argmax()]  # of the 95% interval, which a long tail upsets less
    return row | {"average sd": 100 * differences[1].mean(), "largest z": np.abs(differences / errors)[:2].max()}


def gibbs():
    """The unit-level components, alone and stacked. The limits are 0.1 for the means and 5% for the SDs."""
    rows = {}
    for stack in STACKS:
        ours, theirs = _both_samplers(stack)
        rows |= {(stack, kind): _worst_gaps(ours[kind], theirs[kind]) for kind in ours}
        print(rows[stack, "areas"], rows[stack, "parameters"], sep="\n", flush=True)
    return pd.DataFrame(rows.values(), pd.MultiIndex.from_tuples(rows))


if __name__ == "__main__":
    main(agreement=agreement, correlated=correlated, gibbs=gibbs)
