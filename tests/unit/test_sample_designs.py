"""Unit-level models of samples with weights, stages, trials and strata, and of censuses that are published cells."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import bayessae as sae
from tests.support.common import warnings_of
from tests.support.units import villages_with_groups


def crossed(**levels):
    return pd.MultiIndex.from_product(list(levels.values()), names=list(levels)).to_frame(index=False)


def estimates(model, method="reml", **options):
    return model.fit(method, **options).estimates()


def test_weighted_cells_of_trials_agree_with_their_units():
    rng, cells = np.random.default_rng(0), crossed(area=range(20), stratum=range(3))
    cells["people"] = np.array([5000, 3000, 1000])[cells["stratum"]]
    share = special.expit(cells["stratum"] - 1 + rng.normal(0, 0.5, 20)[cells["area"]])
    sample = cells[["area", "stratum"]].assign(people=np.array([10, 20, 40])[cells["stratum"]])
    sample = sample.assign(y=rng.binomial(sample["people"], share), w=cells["people"] / sample["people"])
    units = sample.loc[sample.index.repeat(sample["people"])]
    units = units.assign(y=1 * (units.groupby(level=0).cumcount() < units["y"])).reset_index(drop=True)
    options = {"area": "area", "census": cells, "family": "binomial", "weights": "w"}
    together = estimates(sae.NestedError("y ~ 1", sample, trials="people", **options), "ml")
    singly = estimates(sae.NestedError("y ~ 1", units, count="people", **options), "ml")
    np.testing.assert_allclose(together["direct"], (sample["y"] * sample["w"]).groupby(sample["area"]).sum() / 9000)
    for column in ("direct_se", "estimate"):
        np.testing.assert_allclose(together[column], singly[column], rtol=1e-3)


def test_a_sample_of_cells_is_part_of_a_census_of_units():
    rng, sizes = np.random.default_rng(0), np.arange(1, 16) * 60
    census = pd.DataFrame({"area": np.repeat(np.arange(15), sizes)}).assign(old=lambda table: table.index % 2)
    sample = crossed(area=range(15), old=range(2)).assign(asked=20)
    sample["y"] = rng.binomial(20, special.expit(sample["area"] / 5 - 2 + sample["old"]))
    fit = sae.NestedError("y ~ old", sample, area="area", census=census, family="binomial", trials="asked").fit("ml")
    assert fit.aggregate()["estimate"].item() == pytest.approx(np.average(fit.estimates()["estimate"], weights=sizes))


def test_the_scale_of_a_periods_weights_changes_nothing():
    rng, sample = np.random.default_rng(0), crossed(area=range(12), year=[1, 2], psu=range(4), unit=range(4))
    cell = 2 * sample["area"] + sample["year"] - 1
    effects = np.repeat(rng.normal(size=12), 2) + rng.normal(size=24)
    sample["y"] = effects[cell] + rng.normal(size=48)[4 * sample["area"] + sample["psu"]] + rng.normal(size=384)
    options = {"area": "area", "population": crossed(area=range(12)), "time": "year", "cluster": "psu", "weights": "w"}
    weights = rng.uniform(1, 3, 384)
    tables = [
        estimates(sae.NestedError("y ~ 1", sample.assign(w=weights * scale ** sample["year"]), **options))
        for scale in (1, 1000)
    ]
    pd.testing.assert_frame_equal(*tables, rtol=1e-4)


@pytest.mark.parametrize("named", [True, False])
@pytest.mark.parametrize("kind", ["normal", "binomial", "poverty"])
def test_unequally_sampled_clusters_of_a_finite_population_leave_no_bias(kind, named):
    rng, census = np.random.default_rng(0), crossed(area=range(25), psu=range(80), unit=range(4))
    cluster, effect = np.arange(8000) // 4, rng.normal(size=2000)
    y = rng.normal(0, 0.5, 25)[census["area"]] + effect[cluster] + rng.normal(size=8000)
    y = 1.0 * (y > 0) if kind == "binomial" else y
    chance = np.where(effect > 0, 0.75, 0.25)
    sample = census.assign(y=y, w=1 / chance[cluster])[(rng.random(2000) < chance)[cluster]]
    options = {"area": "area", "census": census if named else census[["area"]], "cluster": "psu", "weights": "w"}
    if kind == "poverty":
        model = sae.PovertyMap("y ~ 1", sample, transform="none", indicators=["mean"], line=0.1, **options)
    else:
        model = sae.NestedError("y ~ 1", sample, family=kind, **options)
    table = estimates(model, "ml" if kind == "binomial" else "reml", mse=None)
    selection = sample["y"].mean() - y.mean()  # Taking the sampled half as it is would leave half of this.
    assert abs(table["estimate"].mean() - table["direct"].mean()) < 0.15 * selection


def test_the_direct_error_of_poisson_strata_leaves_out_their_differences():
    rng, cells = np.random.default_rng(0), crossed(area=range(30), age=range(5)).assign(years=20_000)
    rate = 0.001 * np.exp(cells["age"] + rng.normal(0, 0.2, 30)[cells["area"]])
    sample = cells.assign(years=2000, y=rng.poisson(2000 * rate))
    model = sae.NestedError("y ~ age", sample, area="area", census=cells, family="poisson", exposure="years")
    poisson = np.sqrt(0.9 * sample.groupby("area")["y"].sum()) / 10_000
    np.testing.assert_allclose(estimates(model, "ml", mse=None)["direct_se"], poisson, rtol=0.15)


def villages(households=5, members=3):
    """Return a census of 20 areas with 8 villages each, and its sample of half of the villages."""
    rng = np.random.default_rng(0)
    census = crossed(area=range(20), village=range(8), household=range(households), member=range(members))
    village = 8 * census["area"] + census["village"]
    census["x"], census["block"] = rng.normal(size=len(census)), 1
    y = 10 + census["x"] + rng.normal(0, 0.7, 20)[census["area"]] + rng.normal(0, 0.7, 160)[village]
    y += rng.normal(0, 0.4, 160 * households)[census.index // members] + rng.normal(size=len(census))
    return census, census.assign(y=y)[census["village"] < 4]


def clustered(kind, census, sample, cluster):
    options = {"area": "area", "cluster": cluster}
    if kind == "MeasurementErrorNestedError":
        readings = sample[["area"]].assign(z=np.sin(sample["area"]) + sample["x"])
        return sae.MeasurementErrorNestedError("y ~ z", sample, surveys={"z": readings}, **options)
    options |= {
        "PovertyMap": {"indicators": ["mean"], "transform": "none"},
        "LinkedNestedError": {"block": "block", "correct_link": {1: 0.95}},
    }.get(kind, {})
    return getattr(sae, kind)("y ~ x", sample, census=census, **options)


@pytest.mark.parametrize("kind", ["NestedError", "PovertyMap", "LinkedNestedError", "MeasurementErrorNestedError"])
@pytest.mark.parametrize("members", [1, 3])
def test_a_list_of_stages_is_clustered_by_the_first(kind, members):
    census, sample = villages(members=members)
    staged, first = (
        clustered(kind, census, sample, cluster).fit("reml", mse=None)
        for cluster in (["village", "household"], "village")
    )
    pd.testing.assert_frame_equal(staged.estimates(), first.estimates())
    assert "read as stages" in " ".join(staged.summary().split())


def test_a_compound_key_names_one_cluster():
    census, sample = villages(households=2, members=2)
    census, sample = (table.assign(urban=table["village"] % 2, psu=table["village"] // 2) for table in (census, sample))
    sample["y"] += 3 * sample["urban"] + sample["area"] / 4
    compound, joined = (
        estimates(clustered("NestedError", census, sample, key)) for key in (["urban", "psu"], "village")
    )
    pd.testing.assert_frame_equal(compound, joined, rtol=1e-4)


def test_large_clusters_that_are_alike_within_a_leading_column_warn():
    census, sample = villages(households=3, members=8)
    with pytest.warns(sae.FitWarning, match=r"cluster='village'.*\(1 \| village\)"):
        clustered("NestedError", census, sample, ["village", "household"])
    clustered("NestedError", census, sample, "village")
    sae.NestedError("y ~ x + (1 | village)", sample, area="area", census=census, cluster=["village", "household"])


def published():
    """Return cells of a census, and a sample of their units."""
    rng, cells = np.random.default_rng(0), crossed(area=range(12), age=["young", "middle", "old"], sex=[1, 2])
    cells["people"], cells["block"] = rng.integers(100, 900, len(cells)), 1
    sample = cells.sample(300, replace=True, random_state=0, ignore_index=True).drop(columns="people")
    return cells, sample.assign(y=np.exp(rng.normal(sample["area"] / 10 + sample["sex"] / 3, 0.3)))


def from_cells(kind, cells, sample):
    options = {"LinkedNestedError": {"block": "block", "correct_link": {1: 0.95}}}.get(kind, {})
    return getattr(sae, kind)("y ~ sex", sample, area="area", census=cells, count="people", **options)


def with_margin(cells, column, label):
    others = [name for name in cells if name not in (column, "people")]
    return pd.concat([cells, cells.groupby(others, as_index=False)["people"].sum().assign(**{column: label})])


@pytest.mark.parametrize("kind", ["NestedError", "PovertyMap", "LinkedNestedError"])
@pytest.mark.parametrize("labels", [{"age": "Total"}, {"sex": 0}, {"age": "All ages", "sex": 9}])
def test_rows_of_totals_among_cells_are_left_out(kind, labels):
    cells, sample = published()
    table = cells
    for column, label in labels.items():
        table = with_margin(table, column, label)
    with pytest.warns(sae.FitWarning, match="are totals"):
        model = from_cells(kind, table, sample)
    clean = from_cells(kind, cells, sample)
    pd.testing.assert_frame_equal(estimates(model, mse=None), estimates(clean, mse=None))


def test_a_poverty_map_warns_of_an_area_that_adds_up_the_others():
    cells, sample = published()
    with pytest.warns(sae.FitWarning, match="totals among its areas, in area 99"):
        from_cells("PovertyMap", with_margin(cells, "area", 99), sample)


def test_many_records_of_trials_may_lie_in_one_row_of_a_census():
    sample = crossed(area=range(10), record=range(3)).assign(
        asked=10, y=lambda table: table["area"] + table["record"] // 2
    )
    census = crossed(area=range(10)).assign(asked=1000)
    model = sae.NestedError("y ~ 1", sample, area="area", census=census, family="binomial", trials="asked")
    table = estimates(model, "ml", mse=None)
    np.testing.assert_allclose(table["direct_se"] ** 2, 0.97 * table["direct"] * (1 - table["direct"]) / 29)


def test_totals_that_cannot_be_left_out_warn(tmp_path):
    cells, sample = published()
    table = with_margin(cells, "age", "Total")
    table.to_csv(tmp_path / "cells.csv", index=False)
    with pytest.warns(sae.FitWarning, match="'age' is 'Total' look like totals"):
        from_cells("PovertyMap", tmp_path / "cells.csv", sample)
    with pytest.warns(sae.FitWarning, match="'age' is 'Total' look like totals"):
        from_cells("NestedError", table[table["age"] != "young"], sample)


@pytest.mark.parametrize("kind", ["NestedError", "PovertyMap", "LinkedNestedError"])
def test_cells_in_percent_warn_and_shares_are_refused(kind):
    cells, sample = published()
    shares = cells["people"] / cells.groupby("area")["people"].transform("sum")
    for decimals in (0, 1):
        with pytest.warns(sae.FitWarning, match="adds up to 100 in every area"):
            from_cells(kind, cells.assign(people=(100 * shares).round(decimals)), sample)
    with pytest.raises(sae.InputError, match="as shares do"):
        from_cells(kind, cells.assign(people=shares), sample)
    from_cells(kind, cells.assign(people=np.tile([25, 25, 15, 10, 10, 15], 12)), sample)  # areas of 100 units


@pytest.mark.parametrize("method", ["reml", "reblup"])
def test_poorer_large_households_warn_until_their_size_is_a_covariate(method):
    rng, census = np.random.default_rng(0), crossed(area=range(20), household=range(300))
    census["members"] = 1 + rng.poisson(2.5, 6000)
    income = np.exp(rng.normal(rng.normal(0, 0.3, 20)[census["area"]], 0.5)) * census["members"] ** -0.6
    sample = census.assign(income=income)[census["household"] < 60]
    options = {"area": "area", "census": census, "household_size": "members", "line": 0.4, "indicators": ["headcount"]}
    with pytest.warns(sae.FitWarning, match=r"poorer.*too low.*log\(members\)"):
        sae.PovertyMap("income ~ 1", sample, **options).fit(method, mse=None)
    table = estimates(sae.PovertyMap("income ~ log(members)", sample, **options), method, mse=None)
    assert table["estimate"].mean() == pytest.approx(np.average(income < 0.4, weights=census["members"]), abs=0.02)


def test_a_group_with_only_zeros_leaves_errors_that_agree_with_the_intervals():
    rng, census = np.random.default_rng(0), crossed(area=range(15), cover=["crop", "wood", "water"], pixel=range(40))
    amount = rng.gamma(3, np.exp(rng.normal(0, 0.3, 15))[census["area"]])
    biomass = amount * (rng.random(1800) < 0.7) * (census["cover"] != "water")
    sample = census.assign(y=biomass)[census["pixel"] < 6]
    model = sae.NestedError("y ~ (1 | cover)", sample, area="area", census=census, family="zero_inflated")
    table = estimates(model, "hb", seed=1, draws=250)
    np.testing.assert_allclose(table["se"], (table["upper"] - table["lower"]) / 3.92, rtol=0.15)
    on_land = sample[sample["cover"] != "water"]
    model = sae.NestedError("y ~ (1 | cover)", on_land, area="area", census=census, family="zero_inflated")
    with pytest.warns(sae.FitWarning, match="so long a tail"):
        model.fit(seed=1, draws=250)


def test_the_advice_for_clumped_counts_keeps_their_mean():
    rng, census = np.random.default_rng(0), crossed(area=range(20), unit=range(200))
    y = rng.poisson(
        4 * np.exp(rng.normal(0, 0.4, 20))[census["area"]] * (rng.random(4000) < rng.beta(8, 8, 20)[census["area"]])
    )
    sample = census.assign(y=y)[census["unit"] < 40]

    def fit(**options):
        return sae.NestedError("y ~ 1", sample, area="area", census=census[["area"]], **options).fit("ml", mse=None)

    assert "family='zero_inflated'" in fit(family="poisson").check().loc["dispersion", "verdict"]
    with pytest.warns(sae.FitWarning, match="too high.*family='zero_inflated'"):
        fit(family="poisson", cluster="unit")
    assert fit(family="zero_inflated").estimates()["estimate"].mean() == pytest.approx(sample["y"].mean(), rel=0.03)


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_a_region_without_cases_is_named_until_it_is_merged(family):
    """Such a fit would be handed to NUTS, which is too slow here, so a narrow prior keeps it from that."""
    sample = crossed(area=range(12), unit=range(10)).assign(region=lambda table: table["area"] // 4)
    sample["y"] = 1 * (sample["region"] > 0) * (sample["unit"] <= sample["area"] % 4)

    def doubts(table):
        areas = table.groupby("area", as_index=False)["region"].first()
        model = sae.NestedError("y ~ C(region)", table, area="area", population=areas, family=family)
        prior = {"Intercept": "Normal(-2, 0.5)"}
        return warnings_of(lambda: model.fit(seed=1, draws=200, prior=prior))[1]

    assert "separates areas 0, 1, 2, 3, where" in doubts(sample)
    assert "separates" not in doubts(sample.assign(region=sample["region"].clip(lower=1)))


def test_stages_may_be_listed_in_either_order():
    census, sample = villages_with_groups(0, village_sd=0.8)
    first, *others = (
        sae.NestedError("y ~ 1", sample, area="area", census=census.drop(columns="y"), cluster=stages).fit("reml")
        for stages in ("village", ["home", "village"], ["home", "area", "village"])
    )
    for other in others:
        pd.testing.assert_frame_equal(other.estimates(), first.estimates())
