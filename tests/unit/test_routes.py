"""A unit-level model is fixed by its arguments, whatever route its options take, and each of them is heeded."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayessae as sae
from bayessae.engines.routes import Option
from tests.support.common import doubts_allowed
from tests.support.unit_options import simulate

pytestmark = pytest.mark.filterwarnings("ignore:Some parameter has only", "ignore:The chains disagree")

FEW_DRAWS = {"draws": 100, "chains": 2}
AUDIT = pd.DataFrame({"checked": [40], "correct": [33]})


def world_of(*options, **settings):
    return simulate(frozenset(options), **settings)


def assert_calibrated(fit, world):
    """The squared errors are, on average, the squared standard errors."""
    table = fit.estimates()
    squares = ((table["estimate"] - world.truth()) / table["se"]) ** 2
    assert abs(squares.mean() - 1) < 3 * stats.sem(squares)


def assert_finds(fit, **truth):
    table = fit.parameters().loc[list(truth)]
    np.testing.assert_array_less((table["estimate"] - list(truth.values())).abs(), 3 * table["se"])


@pytest.mark.parametrize(("options", "prior"), [((), {"coefficients": "horseshoe"}), ((Option.PARENT,), "default")])
def test_mixture_keeps_its_outlying_areas_under_any_prior_and_effect(options, prior):
    built = world_of(Option.MIXTURE, *options).model().build(prior=prior)
    assert {"area_outlier_share", "unit_outlier_share"} <= set(built.named_vars)


def test_linked_reml_takes_weights_with_or_without_clusters():
    world = world_of(Option.LINKS, Option.WEIGHTS)
    with doubts_allowed():  # The clusters have no effects.
        plain, clustered = (world.model(cluster=cluster).fit("reml").estimates() for cluster in (None, "psu"))
    np.testing.assert_array_less((plain["estimate"] - clustered["estimate"]).abs(), 0.5 * plain["se"])


@pytest.mark.parametrize(
    ("options", "method"), [((Option.MIXTURE, Option.CLUSTER), "mquantile"), ((Option.LINKS, Option.WEIGHTS), "em")]
)
def test_methods_that_a_refusal_offers_are_not_refused(options, method):
    model = world_of(*options).model()
    with pytest.raises(sae.InputError) as refusal:
        model.fit(method)
    offered = re.findall(r"'(\w+)'", str(refusal.value).partition("Choose from")[2])
    assert "hb" in offered
    for other in offered:
        assert model.fit(other, seed=1, **FEW_DRAWS if other == "hb" else {"mse": None}).method == other


def test_option_of_another_model_is_refused_with_advice(milk):
    with pytest.raises(TypeError, match=r"'errors'\. It is an option of .*NestedError"):
        sae.FayHerriot("spending ~ 1", milk, area="area", se="se", errors="mixture")


@pytest.mark.parametrize("changes", [{}, {"weights": "w"}, {"variance_by": "rooms", "variance_power": "estimate"}])
def test_perfect_links_keep_the_options_of_the_linked_eblup(changes):
    world = world_of(Option.LINKS)
    linked = world.model(correct_link=1, **changes).fit("reml", effects="discounted")
    plain = world.model(correct_link=None, block=None, **changes).fit("reml")
    pd.testing.assert_frame_equal(linked.estimates(), plain.estimates(), rtol=1e-7)


@pytest.mark.parametrize("method", ["hb", "reml"])
def test_one_number_is_the_chance_in_every_block(method):
    world, options = world_of(Option.LINKS), FEW_DRAWS if method == "hb" else {}
    one, each = (world.model(correct_link=p).fit(method, seed=1, **options) for p in (0.8, {"a": 0.8, "b": 0.8}))
    pd.testing.assert_frame_equal(one.estimates(), each.estimates())


@pytest.mark.parametrize("method", ["hb", "reml"])
@pytest.mark.parametrize("quality", [{"correct_link": 0.825}, {"correct_link": None, "audit": AUDIT}])
def test_without_blocks_the_slope_is_corrected_within_areas(method, quality):
    """The blocks are unrelated to x, so only their mean chance of a right link matters."""
    world = world_of(Option.LINKS, areas=100)
    fit = world.model(block=None, **quality).fit(method, seed=1, **FEW_DRAWS if method == "hb" else {})
    assert_finds(fit, x=1, unit_variance=0.64)
    assert_calibrated(fit, world)
    naive = world.model(block=None, correct_link=None).fit("reml").parameters().loc["x"]
    assert naive["estimate"] < 1 - 3 * naive["se"]
    if "audit" in quality:
        assert_finds(fit, **{"correct_link[all]": 0.825})


def test_no_block_is_one_block():
    world = world_of(Option.LINKS)
    one = replace(world, sample=world.sample.assign(block="a"), census=world.census.assign(block="a"))
    expected = one.model(correct_link=None, audit=AUDIT.assign(block="a")).fit("reml").estimates()
    found = world.model(block=None, correct_link=None, audit=AUDIT).fit("reml").estimates()
    pd.testing.assert_frame_equal(found, expected)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"correct_link": 85}, "Give a share, not a percentage"),
        ({"correct_link": True}, "must be one probability"),
        ({"correct_link": None}, "Give either correct_link"),
        ({"audit": AUDIT}, "Give either correct_link"),
        ({"block": None}, "Name the column of the blocks"),
        ({"block": None, "correct_link": None, "audit": pd.concat([AUDIT, AUDIT])}, "an audit of one row"),
    ],
)
def test_bad_link_arguments_are_explained(changes, message):
    with pytest.raises(sae.InputError, match=message):
        world_of(Option.LINKS).model(**changes)


@pytest.mark.parametrize("method", ["hb", "reml"])
def test_weights_combine_with_unequal_variances(method):
    world = world_of(Option.WEIGHTS, Option.VARIANCE_BY, areas=200)
    fit = world.model().fit(method, seed=1)
    assert_finds(fit, x=1, unit_variance=0.32, area_variance=0.49)
    assert_calibrated(fit, world)


def test_equal_weights_leave_unequal_variances_as_they_are():
    world = world_of(Option.VARIANCE_BY)
    weighted = replace(world, sample=world.sample.assign(w=4.0)).model(weights="w").fit("reml")
    plain = world.model().fit("reml")
    np.testing.assert_allclose(weighted.estimates()["estimate"], plain.estimates()["estimate"], atol=1e-4)
    np.testing.assert_allclose(weighted.parameters()["estimate"], plain.parameters()["estimate"], rtol=1e-3)


@pytest.mark.parametrize("method", ["hb", "reml"])
@pytest.mark.parametrize(
    "options", [(Option.CLUSTER,), (Option.PARENT, Option.TERMS), (Option.WEIGHTS,), (Option.CLUSTER, Option.WEIGHTS)]
)
def test_imputing_combines_with_clusters_effects_and_weights(options, method):
    world = world_of(Option.IMPUTE, *options, areas=200)
    complete = replace(world, sample=world.units.loc[world.sample.index], census=world.units.drop(columns="y"))
    settings = FEW_DRAWS if method == "hb" else {}
    fit, known = (one.model().fit(method, seed=1, **settings) for one in (world, complete))
    assert_finds(fit, x=1, incomplete=0, unit_variance=known.parameters().loc["unit_variance", "estimate"])
    assert_calibrated(fit, world)
    assert fit.estimates()["se"].mean() > known.estimates()["se"].mean()


@pytest.mark.parametrize(("option", "groups"), [(Option.CLUSTER, "psu"), (Option.TERMS, "g")])
def test_large_effects_are_not_taken_for_unit_errors_in_imputing(option, groups):
    world = world_of(Option.IMPUTE, option, areas=100)
    units = world.units
    y = units["y"] + 2 * units["x"] + 4 * np.sin(units[groups] ** 2) + 3 * np.sin(units["area"])
    fit = replace(world, sample=world.sample.assign(y=y)).model().fit("reml")
    assert_finds(fit, x=3, unit_variance=0.64)


def test_validation_prefers_an_imputed_covariate_to_none():
    world = world_of(Option.IMPUTE, areas=100)
    plain = sae.NestedError("y ~ 1", world.sample, area="area", census=world.census)
    table = sae.validate(world.model(), plain, methods=["reml"], names=["imputed", "none"], seed=1)
    assert table["rmse"].idxmin() == ("imputed", "reml")
