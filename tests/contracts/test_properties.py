"""What holds of any model, with any options and method, after any chain of operations."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import bayessae as sae
from tests.support import simulations as s

pytestmark = pytest.mark.filterwarnings("ignore::bayessae.FitWarning")

ANY, POSITIVE, SHARE = (-np.inf, np.inf), (0, np.inf), (0, 1)
TRANSFORMS = {None: ANY, "log": POSITIVE, "logit": SHARE, "arcsine": SHARE}
INDICATORS = {"mean": POSITIVE, "headcount": SHARE, "gap": SHARE, "gini": SHARE, "q10": POSITIVE}
TRANSFORMED = [((("transform", name),), ends) for name, ends in TRANSFORMS.items()]
MODELS = {  # The options, each with the range of the estimates, and the methods that compile nothing.
    s.fay_herriot: (TRANSFORMED, ["hb", "reml", "ml", "moment", "amrl", "reblup", "adm", "laplace"]),
    s.smoothed: ([((), ANY)], ["reml"]),
    s.proportion: ([((("centre", centre),), SHARE) for centre in (-3.5, 0, 3)], ["reml"]),
    s.noisy_covariate: ([((), ANY)], ["moment"]),
    s.spatial: (TRANSFORMED, ["hb", "reml", "ml"]),
    s.temporal: (TRANSFORMED, ["reml"]),
    s.multivariate: (TRANSFORMED, ["reml"]),
    s.sub_areas: (TRANSFORMED, ["hb", "reml"]),
    s.nested_error: (
        [((), ANY), ((("variance_by", "size"),), ANY), ((("outcome", "binary"),), SHARE)],
        ["hb", "reml", "ml", "reblup", "mquantile"],
    ),
    s.weighted: ([((("informative", value),), ANY) for value in (False, True)], ["hb", "reml"]),
    s.surveys: ([((), ANY)], ["reml", "moment"]),
    s.linked: ([((), ANY)], ["reml", "reblup"]),
    s.poverty: (
        [((("indicators", tuple(INDICATORS)), ("transform", name)), None) for name in ("log", "box_cox")],
        ["hb", "reml"],
    ),
}


@st.composite
def recipes(draw):
    make = draw(st.sampled_from(list(MODELS)))
    (options, ends), method = (draw(st.sampled_from(choices)) for choices in MODELS[make])
    method = "reml" if ("outcome", "binary") in options and method in ("reblup", "mquantile") else method
    return make, options, ends, method, draw(st.sampled_from([12, 25])), draw(st.integers(0, 1000))


@cache
def model_of(make, options, count, seed):
    return make(np.random.default_rng(seed), count, **dict(options))[0]


@cache
def fitted(recipe, **more):
    make, options, _, method, count, seed = recipe
    quick = {"draws": 100, "chains": 2} if method == "hb" else {"replicates": 8} if make is s.poverty else {}
    return model_of(make, options, count, seed).fit(method, seed=seed, **(more or quick))


step = st.fixed_dictionaries(
    {
        "shift": st.none() | st.floats(-0.3, 0.3),
        "by": st.sampled_from([None, "group"]),
        "method": st.sampled_from(["difference", "ratio", "uncertainty"]),
        "spread": st.booleans(),
    }
)
steps = st.lists(step, max_size=2)


def examples(count):
    return settings(
        derandomize=True, max_examples=count, deadline=None, database=None, suppress_health_check=HealthCheck
    )


def group_means(fit, by):
    """Return the plain mean of each group's estimates, with their periods, outcomes or indicators apart."""
    table = fit.estimates()
    keys = [pd.Index(table.index.get_level_values(0) % 3, name=by)] * (by is not None)
    keys += [table.index.get_level_values(1)] if table.index.nlevels > 1 else []
    means = table["estimate"].groupby(keys).mean() if keys else table["estimate"].mean()
    return means[~means.index.get_level_values(-1).isin(["gini", "q10"])] if keys else means


def equal_weights(fit):
    return pd.Series(1.0, fit.estimates().index.get_level_values(0).unique())


def arguments(fit, step, ends):
    """Turn a drawn step into a benchmark that can be met."""
    options = {name: step[name] for name in ("by", "method")} | {
        "weights": equal_weights(fit),
        "spread": step["spread"],
    }
    if step["shift"] is None:
        return options | {"spread": True}
    means, shift = group_means(fit, step["by"]), step["shift"]
    near_one = (means > 0.5) & (means <= 1) & (ends in (SHARE, None))
    return options | {"mean": means + shift * (means + near_one * (1 - 2 * means))}


def benchmarked(fit, chain, ends):
    for step in chain:
        try:
            fit = fit.benchmark(**arguments(fit, step, ends))
        except sae.InputError as error:
            assert "all alike" in str(error) or "all zero" in str(error)  # noqa: PT017
    return fit


def assert_one_distribution(table, lower, upper):
    """The standard error limits the interval's width. Skew and a bound can narrow it, but only so far."""
    slack = 1e-9 * table["estimate"].abs() + 1e-12
    assert table[["estimate", "se", "lower", "upper"]].notna().all(axis=None)
    assert ((lower - slack <= table["lower"]) & (table["upper"] <= upper + slack)).all()
    assert ((table["lower"] - slack <= table["estimate"]) & (table["estimate"] <= table["upper"] + slack)).all()
    width = table["upper"] - table["lower"]
    assert ((width >= 1.2 * table["se"] - slack) & (width <= 6 * table["se"] + slack)).all(), width / table["se"]


@examples(120)
@given(recipes(), steps)
def test_estimates_and_intervals_agree_and_stay_in_range(recipe, chain):
    fit = benchmarked(fitted(recipe), chain, recipe[2])
    table, ends = fit.estimates(), recipe[2]
    lower, upper = ends or np.array([INDICATORS[name] for name in table.index.get_level_values(1)]).T
    assert_one_distribution(table, lower, upper)
    if recipe[0] is s.sub_areas:
        assert_one_distribution(fit.table("parents"), lower, upper)
    if fit.method == "hb":
        assert ((fit._record.draws >= lower) & (fit._record.draws <= upper)).all()


@examples(50)
@given(recipes().filter(lambda recipe: recipe[3] not in ("hb", "adm", "laplace")), st.data())
def test_point_estimates_do_not_depend_on_the_mse(recipe, data):
    resampled = "jackknife" if recipe[0] in (s.noisy_covariate, s.surveys) else "bootstrap"
    options = data.draw(st.sampled_from([{"mse": None}, {"mse": resampled, "replicates": 4}]))
    expected = fitted(recipe).estimates()["estimate"]
    pd.testing.assert_series_equal(fitted(recipe, **options).estimates()["estimate"], expected, check_exact=True)


@examples(70)
@given(recipes(), st.lists(step, min_size=1, max_size=2))
def test_a_benchmark_is_met_and_a_second_changes_nothing(recipe, chain):
    fit = benchmarked(fitted(recipe), chain[1:], recipe[2])
    once = benchmarked(fit, chain[:1], recipe[2])
    if once is not fit:
        options = arguments(fit, chain[0], recipe[2])
        pd.testing.assert_frame_equal(once.benchmark(**options).estimates(), once.estimates(), rtol=1e-7, atol=1e-10)
        if "mean" in options:
            np.testing.assert_allclose(group_means(once, options["by"]), options["mean"], 1e-8, 1e-12)


@examples(30)
@given(recipes().filter(lambda recipe: recipe[3] == "hb"), steps)
def test_aggregates_are_the_sums_of_their_parts(recipe, chain):
    fit = benchmarked(fitted(recipe), chain, recipe[2])
    weights = equal_weights(fit)
    means = fit.aggregate("group", weights=weights)["estimate"].dropna()
    np.testing.assert_allclose(means.sort_index(), group_means(fit, "group").sort_index())
    whole, parts = fit.aggregate(weights=weights, total=True)["estimate"], fit.totals(size=weights)["estimate"]
    assert whole.sum() == pytest.approx(parts.sum())
    assert whole.isna().sum() == 2 * (recipe[0] is s.poverty) == parts.isna().sum() / len(weights)


@examples(8)
@given(recipes(), steps, steps)
def test_a_reloaded_fit_is_the_original(tmp_path_factory, recipe, before, after):
    fit, path = benchmarked(fitted(recipe), before, recipe[2]), tmp_path_factory.getbasetemp() / "any.nc"
    fit.save(path)
    pair = [benchmarked(one, after, recipe[2]) for one in (fit, sae.load(path))]
    calls = [lambda f: f.estimates(), lambda f: f.check(brown=True), lambda f: f.totals(size=equal_weights(f))]
    for call in calls + [lambda f, name=name: f.table(name) for name in fit._record.table_names]:
        pd.testing.assert_frame_equal(*map(call, pair), rtol=1e-7, check_index_type=False)
    assert pair[0].summary() == pair[1].summary()
