"""Agencies' exports, and the types of other programs' files, give the clean table's values."""

from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import bayessae as sae
from bayessae.data.periods import by_area_and_period, period_distances
from bayessae.data.stream import Stream
from bayessae.data.table import Table
from tests.support.common import simple_model, simulate_areas, warnings_of


def written(path, *lines):
    path.write_text("\n".join(lines) + "\n", encoding="utf-8")
    return path


@pytest.mark.parametrize(("name", "mark"), [("d.txt", "\t"), ("d.xls", "\t"), ("d.csv", ",")])
def test_a_wonder_export_loses_its_totals_and_notes(tmp_path, name, mark):
    rows = [
        ['"Notes"', '"County"', '"County Code"', "Deaths", "Crude Rate"],
        ["", '"Ash County, AL"', '"01001"', "31", "55.2"],
        ["", '"Elm County, AL"', '"01003"', "Suppressed", "Suppressed"],
        ['"Total"', "", "", "38", "41.0"],
        ["", '"Fir County, AK"', '"02013"', "12", "18.3 (Unreliable)"],
        ['"Total"', "", "", "50", "30.9"],
    ]
    notes = ['"---"', '"Dataset: Deaths, made up"', '"---"', "Messages:", '"1. Rates are per 100,000."']
    table = sae.read_table(written(tmp_path / name, *map(mark.join, rows), *notes))
    assert table["County Code"].tolist() == ["01001", "01003", "02013"]
    np.testing.assert_array_equal(table[["Deaths", "Crude Rate"]], [[31, 55.2], [np.nan, np.nan], [12, 18.3]])
    assert {"totals in rows 4, 6 skipped", "notes in rows 7 to 11 skipped"} <= set(table.attrs["source"]["notes"])


def test_marks_before_a_figure_are_set_aside_but_ranks_stay(tmp_path):
    lines = ["area,y,rank", "a,*3.5,#1", "b,**0.4,#2", "c,n.p.,#3", "d,^ 7,#4", "e,#-2.5,#5", "f,6.1,#6"]
    table = sae.read_table(written(tmp_path / "t.csv", *lines))
    np.testing.assert_array_equal(table["y"], [3.5, 0.4, np.nan, 7, -2.5, 6.1])
    assert table["rank"][0] == "#1"


def test_the_error_quotes_a_bracketed_figure_among_decimal_commas(tmp_path):
    rows = ["area;y;variance", "1;2,5;1", "2;/;1", "3;(4,5);1", "4;9,5;1", "5;0,5;1"]
    with pytest.raises(sae.InputError, match=r"'\(4,5\)' \(area 3\). Brackets"):
        simple_model(written(tmp_path / "t.csv", *rows), "y ~ 1")
    rows[3] = "3;4,5;1"
    np.testing.assert_array_equal(sae.read_table(written(tmp_path / "t.csv", *rows))["y"], [2.5, np.nan, 4.5, 9.5, 0.5])


def test_codes_match_in_single_precision(tmp_path):
    values = np.float32([1.5, 99.9, 999_999_999, -666_666_666, 99.8])
    pd.DataFrame({"x": values}).to_stata(tmp_path / "t.dta", write_index=False)
    pd.DataFrame({"x": pd.array(values, "Float32")}).to_parquet(tmp_path / "t.parquet")
    assert sae.read_table(tmp_path / "t.dta", missing=[99.9, 999_999_999])["x"].notna().tolist() == [1, 0, 0, 0, 1]
    assert sae.read_table(tmp_path / "t.parquet", missing=[99.9, 999_999_999])["x"][:3].notna().tolist() == [1, 0, 0]
    table = sae.read_table(written(tmp_path / "t.csv", "x", "1000000000", "1.5"), missing=[999_999_999])
    assert table["x"].notna().all()


def test_the_advice_on_a_stata_code_can_be_followed(tmp_path):
    data = simulate_areas(20)
    data.assign(y=data["y"].mask(data.index == 2, 99.9).astype("float32")).to_stata(tmp_path / "t.dta")
    assert "missing={'y': [99.9]}" in warnings_of(lambda: simple_model(tmp_path / "t.dta"))[1]
    fit = simple_model(sae.read_table(tmp_path / "t.dta", missing={"y": [99.9]})).fit("reml")
    assert fit.estimates().query("not sampled").index.tolist() == [3]


def test_stata_files_take_pythons_names_of_encodings(tmp_path):
    pd.DataFrame({"area": ["Córdoba"]}).to_stata(tmp_path / "t.dta", version=114, write_index=False)
    for encoding in ("latin-1", "latin_1", "iso8859_15", "windows-1252"):
        assert sae.read_table(tmp_path / "t.dta", encoding=encoding)["area"][0] == "Córdoba"
    with pytest.raises(sae.InputError, match="encoding='western' is not known"):
        sae.read_table(tmp_path / "t.dta", encoding="western")


def test_decimals_are_numbers_in_files_frames_and_streams(tmp_path):
    data = simulate_areas(20).round({"x": 0, "y": 2})
    data.loc[4, "y"] = np.nan
    decimals = data.assign(**{k: [None if v != v else Decimal(str(v)) for v in data[k]] for k in ("area", "x", "y")})
    decimals.to_parquet(tmp_path / "t.parquet")
    arrow = decimals.astype({"x": pd.ArrowDtype(pa.decimal128(5, 1))})
    mixed = decimals.assign(x=decimals["x"].mask(data["x"] == 0, 0))
    expected = simple_model(data).fit("reml").estimates()
    for source in (tmp_path / "t.parquet", decimals, arrow, mixed):
        pd.testing.assert_frame_equal(simple_model(source).fit("reml").estimates(), expected)
    assert isinstance(decimals["x"][0], Decimal)
    batch = next(Stream(tmp_path / "t.parquet", "census").partitions[0].batches({"y": "number"}))
    pd.testing.assert_series_equal(batch.frame["y"], data["y"])


def test_long_decimal_codes_keep_their_digits(tmp_path):
    codes = {"long": [10**17 + 1, 10**17 + 2], "longer": [10**20 + 1, 10**20 + 2]}
    pd.DataFrame(codes, dtype=object).map(Decimal).to_parquet(tmp_path / "t.parquet")
    assert sae.read_table(tmp_path / "t.parquet").map(int).to_dict("list") == codes


@pytest.mark.parametrize(
    ("weeks", "distances"),
    [
        ([202552, 202553, 202601, 202603], [0, 1, 2, 4]),  # Only the epidemiological calendar has this week 53,
        (["2014-W52", "2014-W53", "2015-W01"], [0, 1, 2]),
        ([202651, 202652, 202701], [0, 1, 2]),  # and it ends this year a week before ISO's,
        ([202652, 202653, 202701], [0, 1, 2]),
        ([202051, 202052, 202101], [0, 1, 3]),  # and both have a week 53 here,
        ([202352, 202353, 202401], [0, 1, 2]),  # and neither here.
    ],
)
def test_weeks_follow_the_calendar_that_fits_them(weeks, distances):
    table = Table(pd.DataFrame({"area": 1, "week": weeks}))
    periods = by_area_and_period(table, "area", "week")[0].frame.index.levels[1]
    found, doubts = period_distances(periods, table.column("week"))
    assert (periods.tolist(), found.tolist(), doubts) == (weeks, distances, [])


@pytest.mark.parametrize(
    "dates",
    [
        ["15/12/2020", "15/01/2021", "15/03/2021"],
        ["12/15/2020", "1/15/2021", "3/15/2021"],
        ["1 Dec 2020", "1 Jan 2021", "1 Mar 2021"],
        ["01DEC2020", "01JAN2021", "01MAR2021"],
        ["December 1, 2020", "January 1, 2021", "March 1, 2021"],
        ["2020-12-01", "2021-01-01", "2021-03-01"],
    ],
)
def test_dates_with_one_reading_are_periods(dates):
    table = Table(pd.DataFrame({"area": 1, "date": dates}))
    periods = by_area_and_period(table, "area", "date")[0].frame.index.levels[1]
    assert (periods.tolist(), period_distances(periods, table.column("date"))[0].tolist()) == (dates, [0, 1, 3])


def test_dates_with_two_readings_are_refused():
    table = Table(pd.DataFrame({"area": 1, "date": ["01/12/2020", "01/01/2021", "01/03/2021"]}))
    with pytest.raises(sae.InputError, match="2024-09-30"):
        by_area_and_period(table, "area", "date")


def test_accountants_negatives_are_read_or_named(tmp_path):
    lines = ["area,y,variance,x", "1,1.5-,1,(0.5)", "2,0.25-,1,1.5", "3,12-,1,(0.5)", "4,3.5,1,1.5", "5,4,1,(2.5)"]
    path = written(tmp_path / "t.csv", *lines)
    assert sae.read_table(path)["y"].tolist() == [-1.5, -0.25, -12, 3.5, 4]
    with pytest.raises(sae.InputError, match=r"numbers stored as text, with '\(0.5\)'"):
        simple_model(path)
