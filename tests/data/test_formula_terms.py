"""Names, splines and limits in formulas, and the remedies that their messages name."""

import re
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import CubicSpline

import bayessae as sae
from bayessae.data import formula as formulas
from bayessae.data.design_size import Width, count_columns
from bayessae.data.restricted import without_code
from bayessae.data.table import Table
from tests.support.common import simple_model, simulate_areas

ROWS = np.arange(60)
AREAS = simulate_areas(60).assign(
    z=1 + (ROWS * 7 % 60) / 20, k=ROWS % 4, g=np.array(["North", "South", "West"])[ROWS % 3], h=ROWS // 10
)
UNITS = AREAS.assign(area=ROWS // 5, sex=np.where(ROWS % 2, "f", "m"))


def design(terms, frame=AREAS, like=None):
    return formulas.design(formulas.right_side(terms, "terms"), Table(frame, "data"), like)


def refusal(make, *arguments, **options):
    with pytest.raises(sae.InputError) as caught:
        make(*arguments, **options)
    return str(caught.value)


def area_model(terms, **columns):
    return simple_model(AREAS.assign(**columns), f"y ~ {terms}")


def unit_model(terms, units=UNITS, **options):
    return sae.NestedError(f"y ~ {terms}", units, area="area", **options or {"census": pd.concat([units] * 3)})


@pytest.mark.parametrize("name", ["hh.size", "hh.mean", "hh.T", "pop.2020", "x.1", "Diff"])
def test_a_name_in_a_term_is_the_column(name):
    frame = AREAS.assign(hh=AREAS["k"] + 1.0, **{name: AREAS["z"]})
    expected = design("I(x / z) + log(z):g").matrix
    np.testing.assert_array_equal(design(f"I(x / {name}) + log({name}):g", frame).matrix, expected)


def test_a_bar_in_a_name_does_not_split_a_grouped_term():
    columns = {"a|b": AREAS["z"], "c|d": AREAS["g"], "y": AREAS["y"] + 2 * (ROWS % 3) * AREAS["z"]}
    found, expected = (
        area_model(terms, **columns).fit("reml").estimates() for terms in ("(0 + `a|b` | `c|d`)", "(0 + z | g)")
    )
    pd.testing.assert_frame_equal(found, expected)


def test_a_column_that_could_be_an_attribute_needs_backticks():
    frame = AREAS.assign(**{"x.values": AREAS["z"]})
    assert "Write `x.values`" in refusal(design, "I(x.values)", frame)
    np.testing.assert_array_equal(design("0 + I(`x.values`)", frame).matrix[:, 0], AREAS["z"])


@pytest.mark.parametrize("names", [("% poor", "# poor"), ("a b", "a_b"), ("a.b", "a-b"), ("µg", "μg")])
@pytest.mark.parametrize("form", ["scale({0}) + scale({1})", "I(center({0}) * center({1}))", "cr({0}, 3) + cr({1}, 3)"])
def test_similar_names_are_transformed_apart(names, form):
    frame = AREAS.rename(columns=dict(zip("xz", names, strict=True)))
    terms = form.format(*(f"`{name}`" for name in names))
    expected, sample = design(form.format("x", "z")).matrix, design(terms, frame)
    np.testing.assert_allclose(sample.matrix, expected)
    np.testing.assert_allclose(design(terms, frame[:9], like=sample).matrix, expected[:9])


@pytest.mark.parametrize(("function", "ends", "knots"), [("cr", "natural", 4), ("cc", "periodic", 5)])
def test_a_cubic_spline_spans_its_curves_beside_an_intercept(function, ends, knots):
    places = np.quantile(AREAS["x"], np.linspace(0, 1, knots))
    curve = CubicSpline(places, np.resize([1, 3, -2, 4], knots), bc_type=ends)(AREAS["x"])
    x = design(f"{function}(x, df=4)").matrix
    assert x.shape[1] == np.linalg.matrix_rank(x) == 4
    np.testing.assert_allclose(x @ np.linalg.lstsq(x, curve)[0], curve, atol=1e-9)


@pytest.mark.parametrize(
    ("terms", "columns"),
    [
        ("0 + cr(x, df=4)", 4),
        ("0 + g + cr(x, df=4)", 6),
        ("cr(x, df=4) * g", 12),
        ("cr(x, df=4) + cc(z, df=3)", 6),
        ("cr(x, df=4, constraints='center')", 5),
    ],
)
def test_splines_have_full_rank_beside_other_terms(terms, columns):
    x = design(terms).matrix
    assert x.shape[1] == np.linalg.matrix_rank(x) == columns


@pytest.mark.parametrize("terms", ["g", "C(g)", "x:g", "I(g == 'North')", "(1 | g)"])
def test_a_label_in_two_spellings_is_named(terms):
    columns = {"g": AREAS["g"].mask(ROWS == 0, "north"), "y": AREAS["y"] + 2 * (ROWS % 3)}
    with pytest.warns(sae.FitWarning, match="'north' and 'North'"):
        fit = area_model(terms, **columns).fit("reml")
    assert "'north'" in str(fit.summary())


def test_a_spelling_that_only_the_census_has_is_named():
    census = pd.concat([UNITS, UNITS.assign(g=UNITS["g"].mask(ROWS == 0, "north"))])
    assert "several spellings: 'North', 'north'" in refusal(unit_model, "g", census=census)
    unit_model("g", census=census.assign(g=census["g"].str.title()))


@pytest.mark.parametrize("terms", ["g * C(k)", "0 + g:C(k)", "x:g + g:C(k)", "g / x", "(g + C(k) + x)**3"])
def test_columns_are_counted_as_they_are_built(terms):
    widths = {"g": Width(3, True), "C(k)": Width(4, True), "x": Width(1)}
    assert sum(count_columns(formulas.right_side(terms, "terms"), widths).values()) == len(design(terms).names)


@pytest.mark.parametrize("terms", ["C(rent)", "C(rent * 2)", "C(a):C(b)", "cr(rent, df=4000)", "bs(rent, 60):C(a)"])
def test_a_large_design_is_refused_before_it_is_built(terms):
    rows = np.arange(20_000)
    frame = pd.DataFrame({"rent": rows % 4500 / 10, "a": rows % 67, "b": rows % 71})
    tracemalloc.start()
    try:
        message = refusal(design, terms, frame)
        most_bytes = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert re.search(r"cells, where the limit is 50,000,000.*\(1 \| g\).*needs no C\(\)", message)
    assert most_bytes < 100e6  # The design would take over 600 MB.


def test_a_large_census_of_a_wide_design_is_refused():
    sample = design("C(a)", pd.DataFrame({"a": np.arange(1000) % 500}))
    assert "the limit is 250,000,000" in refusal(design, "C(a)", pd.DataFrame({"a": np.arange(10**6) % 500}), sample)


def test_the_remedies_for_too_many_levels():
    units = pd.concat([UNITS] * 4).assign(rent=np.arange(240) / 7)
    assert "Too few areas or units" in refusal(unit_model, "C(rent) + x", units)
    unit_model("rent + x", units)
    unit_model("(1 | band) + x", units.assign(band=units["rent"] // 0.3))


@pytest.mark.parametrize(
    ("wrong", "advice", "right"),
    [
        ("ns(x, df=3)", "cr(x, df=4)", "cr(x, df=4)"),
        ("x**2", "I(x**2)", "I(x**2)"),
        ("log(z) * log(z)", "I(log(z)**2)", "I(log(z)**2)"),
        ("{x + z}^3", "I((x + z)**3)", "I((x + z)**3)"),
        ("(x + z)**k", "(a + b + c)**2", "(x + z + k)**2"),
        ("I(z^k)", "Write **", "I(z**k)"),
        (".", "x + z", "x + z"),
        ("a b", "`backticks`", "`a b`"),
        ("I((x > 0) + (z > 2))", "1 * (a > 0) + (b > 0)", "I(1 * (x > 0) + (z > 2))"),
        ("I(x > 0 & z < 2)", "I((a > 1) & (b < 2))", "I((x > 0) & (z < 2))"),
        ("I(0 < x < 1)", "I((a > 1) & (b < 2))", "I((x > 0) & (x < 1))"),
        ("I(poly(x, 2) * z)", "poly(x, 2):z", "poly(x, 2):z"),
        ("bs(poly(x, 2), df=4)", "one covariate", "bs(x, df=4)"),
        ("poly(x, 101)", "a lower one", "poly(x, 3)"),
        ("bs(z, df=4, upper_bound=2)", "upper_bound=100", "bs(z, df=4, lower_bound=0, upper_bound=100)"),
        ("log(k)", "change the term", "log(k + 1)"),
        ("0", "outcome ~ 1", "1"),
        ("x + I(2 * x)", "Drop one", "x"),
        ("digits", "C(digits)", "C(digits)"),
        ("s(x):g", "cr(x, df=4)", "cr(x, df=4):g"),
        ("x:(1 | g)", "C(g)", "x:C(g)"),
        ("s(x, k=5)", "s(income)", "s(x)"),
        ("s(k)", "C(k)", "C(k)"),
        ("s(g)", "C(g), or (1 | g)", "C(g)"),
        ("(1 | g/h)", "(1 | a) + (1 | a:b)", "(1 | g) + (1 | g:h)"),
        ("(0 | g)", "(1 | g)", "(1 | g)"),
        ("g + (1 | g)", "Keep one", "(1 | g)"),
        ("(C(k) | h)", "(1 | h) + (1 | k:h)", "(1 | h) + (1 | k:h)"),
    ],
)
def test_advice_on_a_term_can_be_followed(wrong, advice, right):
    columns = {"a b": AREAS["z"], "digits": (ROWS % 12).astype(str)}
    assert advice in refusal(area_model, wrong, **columns)
    area_model(right, **columns)


@pytest.mark.parametrize(
    ("wrong", "advice", "right"),
    [
        ("I(g * 2)", "(g == 'a')", "I(2 * (g == 'West'))"),
        ("I(x.values)", "Store the term as a column", "x"),
        ("ns(x, 3)", "cr(x, df=4)", "cr(x, df=4)"),
        ("I(x > 0 and z < 2)", "& | ~ on conditions", "I((x > 0) & (z < 2))"),
    ],
)
def test_advice_can_be_followed_in_an_analysis_file(wrong, advice, right):
    with without_code():
        assert advice in refusal(area_model, wrong)
        area_model(right)


@pytest.mark.parametrize("name", ["1", "log(z)", "Intercept", "g[T.West]"])
def test_a_column_named_like_a_term_must_be_renamed(name):
    assert "Rename" in refusal(area_model, f"log(z) + g + `{name}`", **{name: AREAS["x"]})
    area_model("log(z) + g + x")


def test_an_offset_points_to_the_exposure():
    table = AREAS.assign(cases=ROWS % 7, people=100 + ROWS)
    options = {"area": "area", "exposure": "people"}
    message = refusal(sae.AreaCount, "cases ~ x + offset(log(people))", table, **options)
    assert "the column itself, not its logarithm, as exposure=" in message
    sae.AreaCount("cases ~ x", table, **options)


def test_a_slope_on_a_category_names_the_term_and_what_to_write():
    message = refusal(unit_model, "sex + (1 + sex | g)")
    assert message.startswith("In (1 + sex | g), 'sex' must be")
    unit_model("sex + " + re.search(r"write (.*)\. For a slope on one level", message)[1])
    unit_model("female + (female | g)", UNITS.assign(female=1 * (UNITS["sex"] == "f")))


def test_a_slope_on_numbers_with_a_stray_word_names_the_cell():
    assert "'n/a'" in refusal(unit_model, "(x | g)", UNITS.assign(x=UNITS["x"].astype(object).mask(ROWS == 3, "n/a")))


def test_a_term_that_depends_on_other_rows_takes_its_constant_as_a_number():
    assert "I(x - 4.2)" in refusal(unit_model, "I(x - x.mean())")
    unit_model("I(x - 4.2)")


def test_the_columns_that_a_table_of_means_lacks_can_be_added():
    means = UNITS.groupby("area", as_index=False)[["z"]].mean()
    assert "under the name 'log(z)'" in refusal(unit_model, "log(z) + sex", population=means)
    means["log(z)"] = np.log(UNITS["z"]).groupby(UNITS["area"]).mean()
    assert "'sex_m', 'sex_f'" in refusal(unit_model, "log(z) + sex", population=means)
    assert "not counts or percentages" in refusal(unit_model, "log(z) + sex", population=means.assign(sex_f=40))
    unit_model("log(z) + sex", population=means.assign(sex_f=0.4, sex_m=0.6))


def test_the_remedies_for_too_few_parents():
    table = AREAS.assign(half=ROWS % 2)
    assert "C(half)" in refusal(simple_model, table, parent="half")
    simple_model(table, "y ~ x + C(half)")


def test_a_parent_that_changes_between_periods_can_be_a_grouped_term():
    table = AREAS.assign(area=ROWS // 3, year=2020 + ROWS % 3)
    assert "(1 | k)" in refusal(simple_model, table, time="year", parent="k")
    simple_model(table, "y ~ x + (1 | k)", time="year")


def test_a_parent_and_its_coefficients_each_work_alone():
    assert "Remove that term, or parent=" in refusal(simple_model, AREAS, "y ~ C(h)", parent="h")
    simple_model(AREAS, "y ~ 1", parent="h")
    simple_model(AREAS, "y ~ C(h)")


@pytest.mark.parametrize(
    ("wrong", "advice", "right"),
    [
        ("horseshoe", "'flat'", "flat"),
        ({"area": "HalfNormal(1)"}, "'area_sd'", {"area_sd": "HalfNormal(1)"}),
        ({"area_sd": "HalfNormal(1)", "area_variance": "HalfNormal(1)"}, "not both", {"area_sd": "HalfNormal(1)"}),
        ({"coefficients": "horseshoe", "x": "Normal(0, 1)"}, "not both", {"x": "Normal(0, 1)"}),
    ],
)
def test_advice_on_a_prior_can_be_followed(wrong, advice, right):
    model = area_model("x + z")
    assert advice in refusal(model.fit, prior=wrong)
    model.fit(prior=right, seed=1)
