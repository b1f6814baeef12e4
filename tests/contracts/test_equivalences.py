"""The same data, said another way, give the same result.

Row order, the types of keys, units and the kinds of table are in the contract test.
"""

import re
import warnings
from dataclasses import dataclass
from functools import cache
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import bayessae as sae
from tests.support.common import warnings_of
from tests.support.panels import grid_edges

SIDE = 4
AREAS = SIDE**2
YEARS = [2019, 2020, 2021, 2023]
NUMBERS = ["estimate", "se", "lower", "upper"]
SAME = 1e-4  # in standard errors: what an optimiser's or a quadrature's rounding leaves
# In standard errors. Two SDs, of n = 2,000 draws each, differ with the Monte Carlo error 1 / √n. Allow 4 of those.
SAME_BY_SIMULATION = 4 / np.sqrt(2000)
PAIRS = grid_edges(SIDE)


def simulate_areas(rng):
    """Return a row for each area and year, with a mean ``y``, a ``share`` and a count of ``cases``."""
    areas = pd.DataFrame({"area": range(AREAS), "effect": rng.normal(0, 0.7, AREAS), "z": rng.normal(size=AREAS)})
    areas = areas.assign(region=areas["area"] // 4, half=areas["area"] // 8, kind=areas["area"] % 3)
    areas["effect"] += np.array([-1, 0.5, -0.3, 0.8])[areas["region"]]
    table = areas.assign(people=rng.integers(200, 2000, AREAS)).merge(pd.Series(YEARS, name="year"), how="cross")
    table["x"], table["n"] = rng.normal(size=len(table)), rng.integers(30, 90, len(table))
    linear = 0.5 * table["x"] + 0.3 * table["z"] + table.pop("effect") + rng.normal(0, 0.4, len(table))
    table["se"], table["deff"] = rng.uniform(0.2, 0.5, len(table)), rng.uniform(1, 2, len(table))
    table["y"] = rng.normal(10 + linear, table["se"])
    table["share"] = rng.binomial(table["n"], special.expit(linear / 2)) / table["n"]
    table["cases"] = rng.poisson(table["people"] * 0.02 * np.exp(linear / 2))
    return table


def simulate_units(rng):
    """Return a census with its outcomes, and a sample of 16 units from 4 clusters in every area but the last."""
    psu = np.arange(AREAS * 8).repeat(10)
    area, count = psu // 8, len(psu)
    census = pd.DataFrame({"area": area, "psu": psu, "region": area // 4, "half": area // 8})
    census["x"], census["z"] = rng.integers(3, size=count), rng.normal(size=AREAS)[area]
    census["tenure"], census["members"] = rng.choice(["own", "rent"], count), rng.integers(1, 3, count)
    linear = 0.5 * census["x"] + 0.3 * census["z"] + 0.5 * (census["tenure"] == "own")
    linear += rng.normal(0, 0.8, AREAS)[area] + rng.normal(0, 0.5, AREAS * 8)[psu]
    linear += np.array([-1, 0.5, -0.3, 0.8])[census["region"]]
    y = rng.normal(10 + linear)
    outcomes = {"y": y, "welfare": np.exp(y / 2), "yes": rng.binomial(1, special.expit(linear - 0.7))}
    outcomes |= {"cases": rng.poisson(np.exp(linear / 2)), "weight": rng.uniform(2, 8, count)}
    sampled = (psu % 8 < 4) & (np.arange(count) % 10 < 4) & (area < AREAS - 1)
    return census, census.assign(**outcomes)[sampled].reset_index(drop=True)


def counted(table, columns, name):
    return table.groupby(columns).size().reset_index(name=name)


PANEL = simulate_areas(np.random.default_rng(1))
TABLE = PANEL[PANEL["year"] == YEARS[0]].reset_index(drop=True)
CENSUS, SAMPLE = simulate_units(np.random.default_rng(2))
CELLS = counted(CENSUS, list(CENSUS.columns.drop("psu")), "households")
# The areas change between the years, and the second year's sample is of other clusters.
WAVES = SAMPLE.assign(year=2020 + SAMPLE["psu"] % 2)
WAVES["y"] += np.sin(3 * WAVES["area"] * WAVES["year"])


@dataclass(frozen=True)
class Statement:
    """A model as a user writes it, which a test then writes in another way."""

    model: type
    formula: str
    data: pd.DataFrame
    arguments: dict

    def but(self, data=None, formula=None, **arguments):
        data = self.data if data is None else data
        return Statement(self.model, formula or self.formula, data, self.arguments | arguments)

    def renamed(self, names):
        def rename(value):
            if isinstance(value, pd.DataFrame):
                return value.rename(columns=names)
            return names.get(value, value) if isinstance(value, str) else value

        def quote(match):
            return f"`{names[match[0]]}`" if match[0] in names else match[0]

        arguments = {argument: rename(value) for argument, value in self.arguments.items()}
        return Statement(self.model, re.sub(r"\w+", quote, self.formula), rename(self.data), arguments)

    def fit(self, method):
        options = {"chains": 2, "draws": 100} if method == "hb" else {}
        if self.model is sae.PovertyMap and method != "hb":
            options = {"replicates": 10}
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*estimated at zero", sae.FitWarning)  # as so few areas often leave one
            return self.model(self.formula, self.data, **self.arguments).fit(method, seed=1, **options)


def state(model, formula, data, **arguments):
    return Statement(model, formula, data, {"area": "area"} | arguments)


NORMAL = state(sae.NestedError, "y ~ x + z + tenure", SAMPLE, census=CENSUS)
STATEMENTS = {
    "means": state(sae.FayHerriot, "y ~ x + z", TABLE, se="se", n="n"),
    "logs": state(sae.FayHerriot, "y ~ x + z", TABLE, se="se", transform="log"),
    "smoothed": state(sae.SmoothedFayHerriot, "y ~ x + z", TABLE, se="se", n="n"),
    "shares": state(sae.AreaProportion, "share ~ x + z", TABLE, n="n", deff="deff"),
    "counts": state(sae.AreaCount, "cases ~ x + z", TABLE, exposure="people"),
    "series": state(sae.FayHerriot, "y ~ x + z", PANEL, se="se", time="year"),
    "parents": state(sae.SubAreaFayHerriot, "y ~ x + z", TABLE, se="se", parent="region", size="people"),
    "units": NORMAL,
    "weighted": NORMAL.but(weights="weight"),
    "clusters": NORMAL.but(cluster="psu", weights="weight"),
    "regions": NORMAL.but(parent="region"),
    "unequal": NORMAL.but(variance_by="members"),
    "yes or no": NORMAL.but(formula="yes ~ x + z + tenure", family="binomial"),
    "events": NORMAL.but(formula="cases ~ x + z + tenure", family="poisson"),
    "poverty": state(
        sae.PovertyMap,
        "welfare ~ x + z + members",
        SAMPLE,
        census=CENSUS,
        household_size="members",
        line=180,
        errors="normal",
    ),
    "waves": NORMAL.but(WAVES, time="year", weights="weight"),
}


@cache
def baseline(name, method):
    return STATEMENTS[name].fit(method)


def fits(*cases):
    """Run a test for each case, which is written as "statement, method"."""
    return pytest.mark.parametrize(("name", "method"), [case.split(", ") for case in cases])


def assert_same(table, expected, simulated=False):
    """Compare two tables row by row. Errors that are ``simulated`` may come from other draws in each."""
    gaps = (table[NUMBERS] - expected[NUMBERS].to_numpy()).abs() / expected[["se"]].to_numpy()
    tolerances = {"estimate": SAME, "se": SAME_BY_SIMULATION} if simulated else dict.fromkeys(NUMBERS, SAME)
    for column, tolerance in tolerances.items():
        np.testing.assert_array_less(gaps[column], tolerance, column)


def assert_same_fit(fit, expected, simulated=False):
    assert_same(fit.estimates(), expected.estimates(), simulated)


# Names

RENAMINGS = {
    "case": {"x": "Area", "z": "AREA", "se": "Y", "weight": "Y", "people": "N", "psu": "X", "members": "x"},
    "symbols": {"x": "rate %", "z": "rate $", "y": "rate", "se": "rate.se", "n": "rate #", "weight": "rate_"},
    "names of results": {"x": "estimate", "z": "size", "y": "direct", "weight": "n", "region": "draw", "psu": "unit"},
}


@pytest.mark.parametrize("names", RENAMINGS.values(), ids=RENAMINGS)
@fits(
    *("smoothed, reml", "shares, ml", "counts, ml", "series, reml", "parents, hb"),
    *("weighted, hb", "clusters, reml", "unequal, reblup", "yes or no, ml", "poverty, hb"),
)
def test_columns_may_have_any_names(name, method, names):
    assert_same_fit(STATEMENTS[name].renamed(names).fit(method), baseline(name, method))


@fits("means, reml", "shares, ml", "units, reml", "yes or no, ml")
def test_terms_may_come_in_any_order(name, method):
    outcome, terms = STATEMENTS[name].formula.split(" ~ ")
    backwards = f"{outcome} ~ {' + '.join(reversed(terms.split(' + ')))}"
    fit = STATEMENTS[name].but(formula=backwards).fit(method)
    assert_same_fit(fit, baseline(name, method), simulated=name == "yes or no")


@fits("units, hb", "units, reblup", "clusters, reml", "yes or no, ml")
def test_a_category_is_its_dummy(name, method):
    def dummy(table):
        return table.assign(tenure=1.0 * (table["tenure"] == "own"))

    fit = STATEMENTS[name].but(dummy(SAMPLE), census=dummy(CENSUS)).fit(method)
    assert_same_fit(fit, baseline(name, method))


@pytest.mark.parametrize("spelling", ["Own", "own "])
@pytest.mark.parametrize("term", ["tenure", "(1 | tenure:x)"])
def test_a_label_in_two_spellings_is_one_label_or_is_named(term, spelling):
    def misspelt(table):
        return table.assign(tenure=table["tenure"].mask((table["tenure"] == "own") & (table["area"] < 5), spelling))

    clean = NORMAL.but(formula=f"y ~ z + {term}")
    assert_same_or_told(clean.but(misspelt(SAMPLE), census=misspelt(CENSUS)), clean, repr(spelling))


def assert_same_or_told(statement, clean, words):
    """The areas' totals are those of the ``clean`` statement, unless a warning or a refusal has the ``words``."""
    try:
        totals, message = warnings_of(lambda: statement.fit("reml").totals())
    except sae.InputError as error:
        totals, message = None, str(error)
    if words not in message:
        assert totals is not None, message
        assert_same(totals, clean.fit("reml").totals())


# Sampling errors and weights


@fits("means, hb", "logs, reml", "smoothed, hb", "series, reml", "parents, hb")
def test_errors_are_their_variances_and_their_margins(name, method):
    statement = STATEMENTS[name]
    table = statement.data.assign(v=statement.data["se"] ** 2, margin=stats.norm.ppf(0.95) * statement.data["se"])
    for errors in ({"variance": "v"}, {"moe": "margin"}):
        assert_same_fit(statement.but(table, se=None, **errors).fit(method), baseline(name, method))


@fits("shares, hb", "shares, ml", "shares, reml")
def test_a_sample_with_a_design_effect_is_its_effective_sample(name, method):
    fit = STATEMENTS[name].but(TABLE.assign(n=TABLE["n"] / TABLE["deff"]), deff=None).fit(method)
    assert_same_fit(fit, baseline(name, method))


@fits("shares, ml", "shares, reml")
def test_the_share_of_the_others_is_one_less_the_share(name, method):
    others = STATEMENTS[name].but(TABLE.assign(share=1 - TABLE["share"])).fit(method).estimates()
    mirrored = others.assign(estimate=1 - others["estimate"], lower=1 - others["upper"], upper=1 - others["lower"])
    assert_same(mirrored, baseline(name, method).estimates())


@fits("counts, hb", "counts, ml")
def test_an_exposure_in_thousands_gives_rates_per_thousand(name, method):
    rates = STATEMENTS[name].but(TABLE.assign(people=TABLE["people"] / 1000)).fit(method).estimates()
    assert_same(rates[NUMBERS] / 1000, baseline(name, method).estimates())


@pytest.mark.parametrize("method", ["hb", "reml"])
@pytest.mark.parametrize("cluster", [None, "psu"])
def test_the_weights_of_one_period_may_have_any_scale(cluster, method):
    statement = STATEMENTS["waves"].but(cluster=cluster)
    rescaled = WAVES.assign(weight=WAVES["weight"] * np.where(WAVES["year"] == 2020, 1000, 1))
    assert_same_fit(statement.but(rescaled).fit(method), statement.fit(method))


@fits("units, hb", "units, reml", "regions, reml", "yes or no, ml", "poverty, reml")
def test_equal_weights_are_no_weights(name, method):
    fit = STATEMENTS[name].but(SAMPLE.assign(weight=5.0), weights="weight").fit(method)
    assert_same_fit(fit, baseline(name, method))


@fits("clusters, reml", "clusters, hb")
def test_clusters_may_be_numbered_within_their_areas(name, method):
    sample, census = (table.assign(psu=table["psu"] % 8) for table in (SAMPLE, CENSUS))
    assert_same_fit(STATEMENTS[name].but(sample, census=census).fit(method), baseline(name, method))


# Populations


@fits("units, hb", "units, reml", "units, reblup", "units, mquantile", "weighted, hb", "regions, reml", "unequal, reml")
def test_a_census_is_its_means_to_a_linear_model(name, method):
    areas = CENSUS.assign(tenure_rent=CENSUS["tenure"] == "rent").drop(columns=["tenure", "psu"]).groupby("area")
    means = areas.mean().assign(households=areas.size()).astype({"region": int}).reset_index()
    fit = STATEMENTS[name].but(census=None, population=means, size="households").fit(method)
    assert_same_fit(fit, baseline(name, method))


@fits("units, hb", "units, reblup", "weighted, reml", "regions, reml", "unequal, reml", "events, ml", "waves, reml")
def test_cells_with_counts_are_a_census(name, method):
    fit = STATEMENTS[name].but(census=CELLS, count="households").fit(method)
    assert_same_fit(fit, baseline(name, method))
    assert_same(fit.totals(), baseline(name, method).totals())


@fits("units, reml", "yes or no, ml", "poverty, reml")
def test_cells_may_be_split_or_empty(name, method):
    first = CELLS.assign(households=CELLS["households"] // 2)
    split = pd.concat([first, CELLS.assign(households=CELLS["households"] - first["households"])], ignore_index=True)
    assert (split["households"] == 0).any()
    whole, parts = (STATEMENTS[name].but(census=cells, count="households").fit(method) for cells in (CELLS, split))
    assert_same_fit(parts, whole)


@pytest.mark.parametrize("label", ["Total", "All"])
def test_rows_of_totals_among_the_cells_count_for_nothing_or_are_named(label):
    margins = CELLS.groupby(["area", "x", "z"], as_index=False)["households"].sum().assign(tenure=label)
    clean = NORMAL.but(formula="y ~ x + z", census=CELLS[margins.columns], count="households")
    with_totals = pd.concat([CELLS[margins.columns], margins], ignore_index=True)
    assert_same_or_told(clean.but(census=with_totals), clean, label)


def test_trials_are_their_units():
    records = SAMPLE.groupby(["area", "x", "z", "tenure"], as_index=False)["yes"].agg(yes="sum", asked="size")
    by_unit = STATEMENTS["yes or no"].but(census=CELLS, count="households")
    fit, expected = by_unit.but(records, trials="asked").fit("ml"), by_unit.fit("ml")
    assert_same_fit(fit, expected, simulated=True)
    assert_same(fit.aggregate("tenure"), expected.aggregate("tenure"), simulated=True)


def test_counts_with_an_exposure_are_their_units():
    def added(table, *columns):
        return table.assign(years=1).groupby(["area", "x", "z", "tenure"], as_index=False)[["years", *columns]].sum()

    fit = STATEMENTS["events"].but(added(SAMPLE, "cases"), census=added(CENSUS), exposure="years").fit("ml")
    assert_same_fit(fit, baseline("events", "ml"), simulated=True)


def test_a_population_without_periods_stands_for_each():
    yearly = CENSUS.merge(pd.Series([2020, 2021], name="year"), how="cross")
    assert_same_fit(STATEMENTS["waves"].but(census=yearly).fit("reml"), baseline("waves", "reml"))


# Effects


def neighbours_in_other_forms():
    first, second = PAIRS.to_numpy().T
    matrix = np.zeros((AREAS, AREAS), dtype=int)
    matrix[first, second] = matrix[second, first] = 1
    shuffled = np.random.default_rng(3).permutation(AREAS)
    lists = {area: np.flatnonzero(row).tolist() for area, row in enumerate(matrix)}
    return {
        "both ways": pd.DataFrame(np.argwhere(matrix), columns=["from", "to"]),
        "matrix": pd.DataFrame(matrix).iloc[shuffled, ::-1],
        "libpysal's dicts": SimpleNamespace(neighbors=lists, weights={area: [1] * len(lists[area]) for area in lists}),
    }


@fits("means, hb", "means, reml", "units, reml")
def test_neighbours_may_come_in_any_form(name, method):
    expected = STATEMENTS[name].but(neighbours=PAIRS).fit(method)
    for neighbours in neighbours_in_other_forms().values():
        assert_same_fit(STATEMENTS[name].but(neighbours=neighbours).fit(method), expected)


PERIODS = {  # Each skips one period before its last, as YEARS does.
    "dates": pd.to_datetime(["2019-07-01", "2020-07-01", "2021-07-01", "2023-07-01"]),
    "months over a new year": [202311, 202312, 202401, 202403],
    "names of months": ["2023 Nov", "2023 Dec", "2024 Jan", "2024 Mar"],
    "quarters": ["2023Q3", "2023Q4", "2024Q1", "2024Q3"],
    "pandas periods": pd.PeriodIndex(["2023Q3", "2023Q4", "2024Q1", "2024Q3"], freq="Q"),
    "school years": ["1998/99", "1999/00", "2000/01", "2002/03"],
    "every fifth year": [2000, 2005, 2010, 2020],
    "ordered words": pd.Categorical(["one", "two", "three", "five"], ["one", "two", "three", "four", "five"], True),
}


@pytest.mark.parametrize("periods", PERIODS.values(), ids=PERIODS)
def test_periods_may_have_labels_of_any_kind(periods):
    table = PANEL.assign(year=pd.Series(periods, YEARS)[PANEL["year"]].array)
    fit, expected = STATEMENTS["series"].but(table).fit("reml"), baseline("series", "reml")
    assert_same_fit(fit, expected)
    assert_same(fit.table("changes"), expected.table("changes"))


@fits("means, reml", "counts, ml", "units, reml", "yes or no, ml")
def test_a_parent_is_a_grouped_effect(name, method):
    statement = STATEMENTS[name]
    grouped = statement.but(formula=f"{statement.formula} + (1 | region)").fit(method)
    assert_same_fit(grouped, statement.but(parent="region").fit(method), simulated=name == "yes or no")


@fits("means, hb", "counts, ml")
def test_an_area_without_a_sample_changes_no_other(name, method):
    unsampled = TABLE.tail(1).assign(area=AREAS, x=4.0, y=np.nan, se=np.nan, n=0, cases=np.nan)
    fit = STATEMENTS[name].but(pd.concat([TABLE, unsampled], ignore_index=True)).fit(method)
    assert_same(fit.estimates().head(AREAS), baseline(name, method).estimates())


# Aggregates and benchmarks

EVERY_KIND = fits(
    *("means, hb", "logs, reml", "shares, hb", "counts, ml", "series, reml", "parents, hb"),
    *("units, reblup", "weighted, hb", "clusters, reml", "yes or no, ml", "events, hb", "poverty, hb"),
)


def sizes_of(name):
    """Return the ``weights`` of a statement's aggregates. A unit-level model knows its own."""
    return None if "census" in STATEMENTS[name].arguments else "people"


@EVERY_KIND
def test_totals_add_up_by_any_route(name, method):
    fit, weights = baseline(name, method), sizes_of(name)
    others = fit.estimates().index.names[1:]

    def added(table):
        return table["estimate"].groupby(others, sort=False).sum() if others else [table["estimate"].sum()]

    nation = fit.aggregate(weights=weights, total=True)
    for parts in (fit.totals(size=weights), fit.aggregate("region", weights=weights, total=True)):
        np.testing.assert_allclose(added(parts), nation["estimate"], rtol=1e-9)


@EVERY_KIND
def test_groups_may_be_columns_or_series(name, method):
    fit, weights = baseline(name, method), sizes_of(name)
    backwards = TABLE.set_index("area")[::-1]
    by_series = fit.aggregate(backwards["region"], weights=None if weights is None else 3.0 * backwards[weights])
    assert_same(by_series, fit.aggregate("region", weights=weights))
    everywhere = fit.aggregate(pd.Series("nation", backwards.index), weights=weights)
    assert_same(everywhere, fit.aggregate(weights=weights))


@fits("units, hb", "weighted, reml", "clusters, reml", "yes or no, hb", "events, ml")
def test_groups_of_cells_add_up_to_groups_of_areas(name, method):
    fit = baseline(name, method)
    cells = fit.aggregate(["region", "tenure"], total=True)["estimate"]
    np.testing.assert_allclose(cells.groupby("region").sum(), fit.aggregate("region", total=True)["estimate"])
    np.testing.assert_allclose(cells.groupby("tenure").sum(), fit.aggregate("tenure", total=True)["estimate"])


@fits("means, hb", "shares, hb", "counts, ml", "units, reblup", "clusters, reml", "yes or no, hb")
def test_a_benchmark_to_totals_is_one_to_their_means(name, method):
    fit, weights = baseline(name, method), sizes_of(name)
    means, totals = (fit.aggregate("half", weights=weights, total=total) for total in (False, True))
    groups = {"by": "half", "weights": weights}
    by_means = fit.benchmark(mean=means["estimate"] + means["se"], se=means["se"], **groups)
    by_totals = fit.benchmark(total=totals["estimate"] + totals["se"], se=totals["se"], **groups)
    assert_same_fit(by_totals, by_means)


@fits("shares, hb", "series, reml", "units, reblup", "clusters, reml")
def test_a_saved_fit_gives_the_same_aggregates_after_a_benchmark(name, method, tmp_path):
    fit, weights = baseline(name, method), sizes_of(name)
    nation = fit.aggregate(weights=weights)
    figures = {"mean": nation["estimate"] + nation["se"], "se": nation["se"]}
    figures = {key: values.item() if len(nation) == 1 else values.to_dict() for key, values in figures.items()}
    fit.save(tmp_path / "fit.nc")
    moved, loaded = (one.benchmark(**figures, weights=weights) for one in (fit, sae.load(tmp_path / "fit.nc")))
    assert_same(loaded.aggregate("region", weights=weights), moved.aggregate("region", weights=weights))
    assert_same(loaded.totals(size=weights), moved.totals(size=weights))
