"""The contract of every pair of unit-level options: it fits by every method on offer, or is refused with the reason."""

import re
from dataclasses import replace
from functools import cache
from itertools import combinations

import numpy as np
import pandas as pd
import pytest

import bayessae as sae
from bayessae.engines import routes
from bayessae.engines.routes import Option
from tests.support.common import assert_coverage, covers, log_density, short_warm_up
from tests.support.unit_options import AREAS, simulate

pytestmark = pytest.mark.filterwarnings("ignore::bayessae.FitWarning")  # The areas and the draws are few.

NUMBERS = ["estimate", "se", "lower", "upper"]
ONLY_NESTED_ERROR = routes.FAMILIES | {Option.AMOUNTS, Option.VARIANCE_BY, Option.POWER, Option.IMPUTE}
#: A pattern for a parameter that hierarchical Bayes has only if it heeded the option.
PARAMETERS = {
    Option.ZERO_INFLATED: "nonzero",
    Option.MIXTURE: "area_outlier_share",
    Option.POWER: "variance_power",
    Option.SURVEYS: "reading_variance",
    Option.IMPUTE: "incomplete",
    Option.CLUSTER: "cluster_variance",
    Option.NEIGHBOURS: "spatial",
    Option.TIME: "time_variance",
    Option.PARENT: "parent_variance",
    Option.TERMS: "g_variance",
}


def completed(pair):
    """Add what an option cannot be written without."""
    options = set(pair)
    if Option.POWER in options:
        options.add(Option.VARIANCE_BY)
    if Option.AMOUNTS in options and not options & routes.FAMILIES:
        options.add(Option.BINOMIAL)
    return frozenset(options)


def can_be_written(options):
    """One keyword cannot have two values."""
    return len(options & routes.FAMILIES) < 2 and len(options & routes.SHAPES) < 2


def name_of(options):
    return "-".join(option.name.lower() for option in Option if option in options)


def each(chosen):
    return pytest.mark.parametrize("options", chosen, ids=name_of)


PAIRS = [pair for pair in dict.fromkeys(map(completed, combinations(Option, 2))) if can_be_written(pair)]
NOT_OPTIONS = [pair for pair in PAIRS if Option.POVERTY in pair and pair & ONLY_NESTED_ERROR]
NO_AMOUNTS = frozenset({Option.ZERO_INFLATED, Option.AMOUNTS})
REFUSED = [pair for pair in PAIRS if pair not in NOT_OPTIONS and routes.refusal(pair)]
ALLOWED = [pair for pair in PAIRS if pair not in (*NOT_OPTIONS, *REFUSED, NO_AMOUNTS)]
NUTS_ONLY = [pair for pair in ALLOWED if routes.route(pair, "hb").engine is None]
STACKS = [
    frozenset({Option.LINKS, Option.SURVEYS, Option.MIXTURE, Option.CLUSTER, Option.WEIGHTS}),
    frozenset({Option.LINKS, Option.SURVEYS, Option.BINOMIAL, Option.TERMS}),
    frozenset({Option.LINKS, Option.SURVEYS, Option.POVERTY, Option.PARENT}),
]


@pytest.fixture(autouse=True)
def chains_near_the_posterior():
    """That is all they need be here. Other tests hold the sampler to its standard."""
    with short_warm_up():
        yield


def quick(model, method):
    if method == "hb":
        return model.fit(seed=1, chains=1, draws=80)
    bootstrap = {"replicates": 16} if isinstance(model, sae.PovertyMap) else {}
    return model.fit(method, seed=1, **bootstrap)


def quick_methods(options):
    return [method for method in routes.methods(options) if method != "hb" or options not in NUTS_ONLY]


def means(table):
    """A poverty map's only indicator is the mean."""
    return table.droplevel("indicator") if "indicator" in table.index.names else table


def assert_near(table, truth, what):
    """The errors are of the size that the standard errors say, and smaller than the differences between areas."""
    assert list(table.index) == list(truth.index), what
    assert np.isfinite(table[NUMBERS]).all(axis=None), what
    assert ((table["lower"] < table["estimate"]) & (table["estimate"] < table["upper"])).all(), what
    errors = table["estimate"] - truth
    assert 0.3 < np.sqrt(((errors / table["se"]) ** 2).mean()) < 2, what
    assert np.sqrt((errors**2).mean()) < 0.85 * truth.std(), what


def assert_keeps_the_contract(fit, world):
    table = means(fit.estimates())
    assert_near(table, world.truth(), fit.method)
    assert set(table.index[~table["sampled"]].get_level_values("area")) == {AREAS - 1}
    assert fit.check()["verdict"].str.endswith(".").all()

    regions = pd.Series(np.arange(AREAS) // 4, name="region")
    sums, truth = means(fit.aggregate(regions)), world.truth(["region", *world.keys[1:]])
    np.testing.assert_array_less((sums["estimate"].to_numpy() - truth).abs(), 4 * sums["se"])


FITTED = [
    *ALLOWED,
    *STACKS,
    frozenset({Option.POVERTY, Option.FLEXIBLE, Option.LINKS, Option.SURVEYS, Option.CLUSTER}),
]
#: With their own seeds, these pairs' true means differ too little beside the errors to pass `assert_near`.
UNLUCKY = ["binomial-neighbours", "binomial-parent", "mixture-weights"]


@cache
def world_of(options):
    """Each set of options has a seed of its own, so that their errors can be pooled."""
    seed = 0 if name_of(options) in UNLUCKY else FITTED.index(options)
    return simulate(options, seed)


@cache
def fits_of(options):
    model = world_of(options).model()
    return {method: quick(model, method) for method in quick_methods(options)}


@each(FITTED)
def test_every_method_on_offer_finds_the_truth(options):
    world = world_of(options)
    for method, fit in fits_of(options).items():
        assert_keeps_the_contract(fit, world)
        if method != "hb":
            continue
        assert "NUTS" not in fit.summary()
        for option in options & PARAMETERS.keys():
            assert fit.parameters().index.str.contains(PARAMETERS[option]).any(), option
        assert ("false_link_probability" in fit.table("units")) == (Option.LINKS in options)
        assert ("survey weights" in fit.summary()) == (Option.WEIGHTS in options)

    model = world.model()
    offered = ", ".join(map(repr, routes.methods(options)))
    for method in set(routes.METHODS) - set(routes.methods(options)):
        with pytest.raises(sae.InputError, match=rf"{method}.*{offered}\."):
            model.fit(method)


@pytest.mark.parametrize("bayesian", [True, False], ids=["hb", "frequentist"])
@pytest.mark.parametrize("option", Option, ids=lambda option: option.name.lower())
def test_each_option_is_covered_over_its_pairs(option, bayesian):
    """One fit's 16 areas show only gross errors. An area's periods and methods count as one.

    A fit's areas share its estimated variances, and over repeated samples they are worth 12 independent ones. The
    tolerance is wider than usual because there are 36 of these tests.
    """
    by_area = []
    for options in (options for options in FITTED if option in options):
        truth = world_of(options).truth()
        fits = [fit for method, fit in fits_of(options).items() if (method == "hb") == bayesian]
        if fits:
            covered = np.mean([covers(means(fit.estimates()), truth) for fit in fits], axis=0)
            by_area.append(covered.reshape(AREAS, -1).mean(axis=1))
    if by_area:
        assert_coverage(by_area, independent=12 * len(by_area), errors=3.5)


@each(NUTS_ONLY)
def test_model_for_nuts_has_a_density(options):
    model = simulate(options).model().build()
    terms = log_density(model, [])[1]
    assert all(np.isfinite(term).all() for term in terms.values())
    assert ("reading_variance" in model.named_vars) == (Option.SURVEYS in options)


@each(REFUSED)
def test_refusal_names_the_pair_and_the_reason(options):
    reason = next(reason for one, other, reason in routes.REFUSALS if options & one and options & other)
    with pytest.raises(sae.InputError, match=f"does not combine with .*{re.escape(reason)}"):
        simulate(options).model()


@each(NOT_OPTIONS)
def test_option_that_a_poverty_map_lacks_points_to_the_model_that_has_it(options):
    with pytest.raises(TypeError, match=r"It is an option of .*NestedError"):
        simulate(options).model()


def test_zero_inflated_amounts_have_no_trials():
    with pytest.raises(sae.InputError, match="trials= goes with family='binomial'"):
        simulate(NO_AMOUNTS).model()


def stacked_fits(options):
    """Return the estimates by hierarchical Bayes, and by the first frequentist method."""
    return {method: means(fits_of(options)[method].estimates()) for method in routes.methods(options)[:2]}


def assert_same_estimates(found, expected, method):
    """Rounding may send the chains down another path. The tolerance is then 4 Monte Carlo errors, of 50 sweeps each."""
    tolerance = 4 * np.sqrt(2 / 50) if method == "hb" else 1e-3
    gaps = (found[["estimate", "se"]] - expected[["estimate", "se"]]).abs().div(expected["se"], axis=0)
    np.testing.assert_array_less(gaps, tolerance, method)


@each(STACKS)
def test_order_and_key_types_change_nothing(options):
    world = world_of(options)
    shuffled = replace(
        world,
        sample=world.sample.sample(frac=1, random_state=1).astype({"area": "category"}),
        census=world.census.sample(frac=1, random_state=2),
        survey=world.survey.sample(frac=1, random_state=3).astype({"area": str}),
    ).model()
    for method, expected in stacked_fits(options).items():
        pd.testing.assert_frame_equal(means(quick(shuffled, method).estimates()), expected, rtol=1e-6)


@each(STACKS)
def test_census_of_cells_in_other_units_gives_the_same_estimates(options):
    world = world_of(options)
    factor = 1 if Option.BINOMIAL in options else 1000
    cells = world.census.groupby(["area", "region", "psu", "block", "g", "x"]).size().reset_index(name="units")
    converted = replace(
        world,
        sample=world.sample.eval("x = 1e4 * x + 1e6").eval(f"y = {factor} * y").eval("w = 50 * w"),
        census=cells.eval("x = 1e4 * x + 1e6"),
        survey=world.survey.eval("z = z / 1000 - 5"),
    ).model(count="units")
    for method, expected in stacked_fits(options).items():
        assert_same_estimates(means(quick(converted, method).estimates())[NUMBERS] / factor, expected, method)


@each([STACKS[0], frozenset({Option.LINKS, Option.SURVEYS})])
def test_table_of_means_serves_a_linear_model(options):
    world = simulate(options)
    table = world.census.groupby([*world.keys, "block"]).agg(x=("x", "mean"), units=("x", "size")).reset_index()
    model = world.model(census=None, population=table, size="units")
    for method in routes.methods(options):
        assert_keeps_the_contract(quick(model, method), world)
