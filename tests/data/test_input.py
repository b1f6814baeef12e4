"""Bad formulas, cells and tables are explained, and equivalent ones give the same design."""

import formulaic
import numpy as np
import pandas as pd
import pytest

import bayessae as sae
from bayessae.data.formula import design, split
from bayessae.data.table import Table
from tests.support import simulations as s
from tests.support.common import fay_herriot


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("spending ~ regoin", "no column 'regoin'. Did you mean 'region'"),
        ("spending ~ log(regoin)", "no column 'regoin'"),
        ("log(spending) ~ n", "one column name"),
        ("spending + n ~ region", "one column name"),
        ("region", "outcome ~ terms"),
        ("spending ~ (n", "cannot be read"),
        ("spending ~ n | region", "formula"),
        ("spending ~ 0", "no terms"),
        ("spending ~ spending", "both sides"),
        ("spending ~ nonsense(n)", "cannot be evaluated"),
        ("spending ~ log(region - 1)", r"'log\(region - 1\)' is not a finite number in areas 1, 2"),
        ("spending ~ I(0 * n + 0.1)", "follows from 'Intercept'"),
        ("spending ~ I(0 * n)", "zero throughout"),
        ("spending ~ C(region, levels=[1, 2, 3])", "cannot be evaluated"),
    ],
)
def test_bad_formulas_are_explained(milk, formula, message):
    with pytest.raises(sae.InputError, match=message):
        sae.FayHerriot(formula, milk, area="area", se="se")


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("spending", "n/a", r"'spending' .* 'n/a' \(area 3\)"),
        ("spending", np.inf, "infinite in area 3"),
        ("se", -0.1, "negative in area 3"),
        ("area", None, "'area' .* empty in row 2"),
        ("area", " ", "'area' .* empty in row 2"),
        ("area", "4 ", "duplicate keys"),
        ("n", "?", r"stored as text, with '\?' in area 3"),
        ("n", 0, "'n' .* zero or missing in area 3"),
    ],
)
def test_bad_cells_are_named(milk, column, value, message):
    milk[column] = milk[column].astype(object).mask(milk.index == 2, value).infer_objects()
    with pytest.raises(sae.InputError, match=message):
        sae.FayHerriot("spending ~ n", milk, area="area", se="se", n="n")


@pytest.mark.parametrize("columns", [{}, {"se": "se", "variance": "se"}])
def test_exactly_one_error_column_is_needed(milk, columns):
    with pytest.raises(sae.InputError, match="either variance= or se="):
        sae.FayHerriot("spending ~ 1", milk, area="area", **columns)


def test_equivalent_designs_give_the_same_posterior(milk):
    expected = fay_herriot("milk").fit().estimates()
    milk["the.region"] = pd.Categorical(milk["region"], categories=[4, 3, 2, 1, 0])
    milk["a b"] = milk["region"].astype("Int8")
    for formula in ("spending ~ 0 + C(region)", "spending ~ the.region", "spending ~ C(`a b`, contr.sum)"):
        result = sae.FayHerriot(formula, milk, area="area", se="se").fit().estimates()
        pd.testing.assert_frame_equal(result, expected, rtol=1e-7)


def test_large_integer_covariates_do_not_overflow(milk):
    milk["people"] = milk["n"] * 10**8
    fits = [sae.FayHerriot(f"spending ~ I({x}**2)", milk, area="area", se="se").fit("reml") for x in ("n", "people")]
    pd.testing.assert_frame_equal(fits[0].estimates(), fits[1].estimates())


def test_csv_keeps_leading_zeros_and_the_name_na(milk, tmp_path):
    keys = ["NA", *(f"{number:03}" for number in milk["area"][1:])]
    milk.assign(area=keys).to_csv(tmp_path / "milk.csv", index=False)
    assert list(fay_herriot("milk", tmp_path / "milk.csv").fit("reml").estimates().index) == keys


def test_unreadable_tables_are_explained(milk, tmp_path):
    bad = {
        "no file": tmp_path / "gone.csv",
        "not a dict": milk.to_dict(),
        "no rows": milk[:0],
        "more than one column named 'se'": pd.concat([milk, milk["se"]], axis=1),
    }
    for message, data in bad.items():
        with pytest.raises(sae.InputError, match=message):
            fay_herriot("milk", data)


def test_datasets_load_with_credits():
    assert len(sae.datasets.names()) == 12
    for name in sae.datasets.names():
        assert len(sae.datasets.load(name)) >= 12
        assert "Credit: " in sae.datasets.describe(name)
    with pytest.raises(sae.InputError, match="Did you mean 'milk'"):
        sae.datasets.load("mlik")


@pytest.mark.parametrize("right", ["n + se", "0 + se + n", "1", "`odd name` + se"])
def test_plain_columns_give_the_design_that_formulaic_gives(milk, right):
    milk["odd name"] = milk["n"] ** 0.5
    built = design(split(f"spending ~ {right}")[1], Table(milk, "data"))
    expected = formulaic.model_matrix(right, milk)
    assert built.spec is None
    assert (built.names, built.columns) == (tuple(expected), expected.model_spec.term_indices)
    np.testing.assert_array_equal(built.matrix, expected)


def test_a_caret_is_a_power_as_in_r(milk):
    fits = (
        sae.FayHerriot(f"spending ~ {term}", milk, area="area", se="se").fit("reml")
        for term in ("I(n^2) + factor(region)", "I(n**2) + C(region)")
    )
    np.testing.assert_allclose(*(fit.estimates()["estimate"] for fit in fits))


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("n + n**2", r"I\(n\*\*2\)"),
        (".", "[Ll]ist|[Ww]rite"),
        ("(" + "+".join(f"x{k}" for k in range(12)) + ")**9", "products|terms"),
    ],
)
def test_formulas_that_would_mislead_or_hang_are_refused(milk, terms, message):
    with pytest.raises(sae.InputError, match=message):
        sae.FayHerriot(f"spending ~ {terms}", milk, area="area", se="se")


def test_a_level_for_every_area_is_refused_before_the_design_is_built():
    data = pd.DataFrame({"area": range(200_000), "y": 1.0, "se": 1.0}).assign(name=lambda t: t["area"].astype(str))
    with pytest.raises(sae.InputError, match="name"):
        sae.FayHerriot("y ~ name", data, area="area", se="se")


def test_accents_match_however_they_are_stored():
    census = s.units(np.random.default_rng(0), 10).astype({"area": str})
    sample = census[::5].replace({"area": {"0": "\u00e9"}})
    fit = sae.NestedError("y ~ x", sample, area="area", census=census.replace({"area": {"0": "e\u0301"}})).fit("reml")
    assert fit.estimates()["sampled"].tolist() == [True] * 10
