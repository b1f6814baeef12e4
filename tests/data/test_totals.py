"""Rows of totals, and one label in two spellings, are named wherever they stand."""

import numpy as np
import pandas as pd
import pytest

import bayessae as sae
from bayessae.cli.tables import Tables
from bayessae.data.totals import summing_rows, total_labels
from tests.support.common import simple_model, simulate_areas, warnings_of


def areas():
    data = simulate_areas(24)
    return data.assign(people=np.random.default_rng(1).integers(500, 5000, 24), region=np.repeat(list("ABCD"), 6))


def with_row(data, **cells):
    return pd.concat([data, data.iloc[[0]].assign(**cells)], ignore_index=True)


def test_labels_of_totals():
    totals = ["Total", "ALL", "All ages", "Kent total", "Total, all areas", "Both sexes", "National", "01 / Total"]
    others = ["All Saints", "National Capital Region", "Sumter", "Totalán", "All other areas", "Allen", 7]
    assert total_labels(totals + others) == totals
    assert total_labels(["Kent total", "Essex total"]) == []
    assert (total_labels(["F", "M", "T"]), total_labels(["A", "M", "T"])) == (["T"], [])


@pytest.mark.parametrize(
    ("amounts", "rows"),
    [
        ([12, 30, 7, 25, 16, 90], [5]),
        ([12_000, 30_000, 7_000, 25_000, 16_000, 90_050], [5]),
        ([49, 12, 30, 7, 41, 25, 16], [0, 4]),
        ([12, 30, 7, 49, 25, 16, 41, 90], [3, 6, 7]),
        ([10, 20, 30], []),
        ([50] * 12, []),
        ([12, 30, 7, 25, 16, 80], []),
    ],
)
def test_sums_of_other_rows(amounts, rows):
    assert np.flatnonzero(summing_rows(np.array(amounts, dtype=float))).tolist() == rows


def test_a_total_among_areas_is_known_by_key_name_sum_or_precision():
    data = areas()
    precision = 1 / data["variance"]
    tables = {
        "area Total: the key": with_row(data.astype({"area": str}), area="Total"),
        "area 0: 'name'": with_row(data.assign(name=[f"Town {k}" for k in range(24)]), area=0, name="All towns total"),
        "area 0: 'people' is the sum": with_row(data, area=0, people=data["people"].sum()),
        "area 0: its estimate": with_row(
            data, area=0, y=np.average(data["y"], weights=precision), variance=1.2 / precision.sum()
        ),
    }
    simple_model(data)
    for evidence, table in tables.items():
        assert evidence in warnings_of(lambda table=table: simple_model(table))[1]


def test_totals_over_areas_and_over_periods_in_a_panel():
    data = areas()
    nation = with_row(data, area=0, people=data["people"].sum() + 3)
    panel = pd.concat([nation.assign(year=year, cases=nation["people"] // 50) for year in ("2021", "2022")])

    def model(table):
        return sae.AreaCount("cases ~ 1", table, area="area", time="year", exposure="people")

    assert "area 0: 'people' is the sum" in warnings_of(lambda: model(panel))[1]
    model(panel.query("area > 0"))
    with pytest.raises(sae.InputError, match="'All years' among its periods"):
        model(panel.replace({"year": {"2022": "All years"}}))


def test_totals_in_a_population_table_and_a_census():
    data = areas()[["area", "people"]]
    sample = pd.DataFrame({"area": np.repeat(data["area"], 3), "y": np.random.default_rng(0).normal(size=72)})
    table = with_row(data, area=99, people=data["people"].sum())
    for options in ({"population": table, "size": "people"}, {"census": table, "count": "people"}):
        said = warnings_of(lambda options=options: sae.NestedError("y ~ 1", sample, area="area", **options))[1]
        assert "area 99: 'people' is the sum" in said


def test_an_omitted_total_warns_no_more(tmp_path):
    with_row(areas().astype({"area": str}), area="Total").to_csv(tmp_path / "t.csv", index=False)
    frame = Tables(tmp_path, "area").frame({"path": "t.csv", "omit": ["Total"]}, "data")
    assert len(simple_model(frame).fit("reml").estimates()) == 24


def test_two_spellings_of_a_parent_a_period_or_a_cluster():
    data = areas().assign(untidy=lambda table: table["region"].mask(table.index == 0, "a"), weight=1.0)
    waves = pd.Categorical(["Spring"] * 24 + ["Autumn"] * 23 + ["autumn"], ["Spring", "Autumn", "autumn"], ordered=True)
    records = data.assign(place=data.index % 2, household=data.index)
    calls = [
        lambda: simple_model(data, parent="untidy"),
        lambda: simple_model(pd.concat([data, data]).assign(wave=waves), time="wave"),
        lambda: sae.direct(records, "y", area="place", cluster="untidy"),
        lambda: sae.NestedError(
            "y ~ 1",
            records.assign(place=data.index % 4),
            area="place",
            population=pd.DataFrame({"place": range(4)}),
            cluster="untidy",
        ),
        lambda: sae.FayHerriot("y ~ x", data, area=["untidy", "area"], variance="variance"),
    ]
    for call in calls:
        assert "spell one label in several ways" in warnings_of(call)[1]
