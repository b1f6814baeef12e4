"""Tables as agencies publish them give the result of the clean table, and say how they were understood."""

import gzip
import json
import zipfile

import numpy as np
import pandas as pd
import pytest

import bayessae as sae
from bayessae.data import reading
from bayessae.data.nesting import larger_areas
from tests.support import simulations as s
from tests.support.common import doubts_allowed, simple_model, simulate_areas, warnings_of

NAN = np.nan


@pytest.fixture
def read(tmp_path):
    def read(*lines, name="t.csv", **options):
        (tmp_path / name).write_text("\n".join(lines) + "\n", encoding="utf-8")
        return sae.read_table(tmp_path / name, **options)

    return read


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["4.5%", "12 %", "0"], [4.5, 12, 0]),
        (["±1,204", "+/-35", "*****"], [1204, 35, NAN]),
        (["$1,204.50", "$35", "(X)"], [1204.5, 35, NAN]),
        (["4.5 bu", ": c", "7"], [4.5, NAN, 7]),
        (["4,5 p", "3,25", ":"], [4.5, 3.25, NAN]),
        (["4.5E", "F", "7.1*", "3.0 [u]"], [4.5, NAN, 7.1, 3]),
        (["250,000+", "2,500-", "<10", "812"], [NAN, NAN, NAN, 812]),
        (["-666666666.0", "-222222222", "N", "1"], [NAN, NAN, NAN, 1]),
    ],
)
def test_marks_flags_and_bounds_leave_numbers(read, cells, values):
    table = read("area,y", *(f'a{k},"{cell}"' for k, cell in enumerate(cells)))
    np.testing.assert_array_equal(table["y"], values)
    assert "'y'" in table.attrs["source"]["notes"][0]


@pytest.mark.parametrize(
    "cells", [["1", "2", "3+"], ["12 b", "12 c", "14"], ["5 km", "7 km"], ["0.12", "15%"], ["(4.5)", "3.1"], ["N", "S"]]
)
def test_classes_codes_and_doubtful_cells_stay_text(read, cells):
    assert read("area,y", *(f"a{k},{cell}" for k, cell in enumerate(cells)))["y"].tolist() == cells


@pytest.mark.parametrize(
    ("header", "names"),
    [
        (["GEO_ID,E,M", "Geography,Estimate!!Poor,Margin of Error!!Poor"], ["GEO_ID", "E", "M"]),
        (["area,rate,se", ",percent,points"], ["area", "rate", "se"]),
        (["area,Poverty,", ",Estimate,MOE"], ["area", "Poverty Estimate", "Poverty MOE"]),
        ([",Poverty,Income", "area,Estimate,Estimate"], ["area", "Poverty Estimate", "Income Estimate"]),
        (["area,MOE,MOE"], ["area", "MOE (1)", "MOE (2)"]),
    ],
)
def test_headers(read, header, names):
    table = read(*header, "a1,1.5,2", "a2,2.5,3")
    assert table.to_dict("list") == dict(zip(names, [["a1", "a2"], [1.5, 2.5], [2, 3]], strict=True))


def test_first_area_without_figures_is_no_header(read):
    assert len(read("area,y,se", "Ash,withheld,withheld", "Elm,1.5,2", "Fir,2.5,3")) == 3


def test_downloads_are_unpacked_within_the_limit(tmp_path, monkeypatch):
    text = "freq,geo\\TIME_PERIOD\t2023 \nA,NA\t1.125 b\nA,ZA\t: \n"
    (tmp_path / "a.tsv.gz").write_bytes(gzip.compress(text.encode()))
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        for name, content in {"../a-Data.csv": text, "a-Column-Metadata.csv": "", "notes.txt": ""}.items():
            archive.writestr(name, content)
    for name in ("a.tsv.gz", "a.zip"):
        assert sae.read_table(tmp_path / name).fillna(0).to_dict("list") == {
            "freq": ["A"] * 2,
            "geo": ["NA", "ZA"],
            "2023": [1.125, 0],
        }
    monkeypatch.setitem(reading._MOST_BYTES, ".tsv", 10)
    with pytest.raises(sae.InputError, match="unpacks to over"):
        sae.read_table(tmp_path / "a.tsv.gz")


def test_top_coded_median_from_the_api_is_predicted_with_a_warning(read):
    data = simulate_areas(20).eval("y = 50000 + 3000 * y")
    rows = [[f"{k:03}", str(round(y)), "2000"] for k, y in zip(data["area"], data["y"], strict=True)]
    rows[0][1:], rows[1][1:] = ["250001", "-333333333"], ["-666666666", "-222222222"]
    table = read(json.dumps([["county", "B19013_001E", "B19013_001M"], *rows]), name="acs.json")
    with pytest.warns(sae.FitWarning, match="'250001': a bound"):
        fit = sae.FayHerriot("B19013_001E ~ 1", table, area="county", moe="B19013_001M").fit("reml")
    assert fit.estimates()["sampled"].tolist() == [False] * 2 + [True] * 18
    assert all(word in fit.summary() for word in ("-666666666", "90% margins", "a bound"))


def test_a_census_code_in_single_precision_is_refused_as_a_covariate():
    data = simulate_areas(20)
    coded = data["x"].mask(data.index == 0, -666_666_666).astype(np.float32)
    with pytest.raises(sae.InputError, match="-666666666, a code for a missing figure, in area 1"):
        simple_model(data.assign(x=coded))


def test_codes_in_a_frame_are_missing_or_doubted():
    data = simulate_areas(20)
    assert (
        not simple_model(data.assign(y=data["y"].mask(data.index == 0, -999_999_999)))
        .fit("reml")
        .estimates()["sampled"][1]
    )
    with pytest.raises(sae.InputError, match="-666666666, a code for a missing figure, in area 1"):
        simple_model(data.assign(x=data["x"].mask(data.index == 0, -666_666_666)))
    with pytest.warns(sae.FitWarning, match=r"missing=\{'x': \[-999\]\}"):
        simple_model(data.assign(x=data["x"].mask(data.index == 0, -999)))


def test_missing_matches_by_value_and_by_column(read, tmp_path):
    lines = ["age,days,kind", "99,99.0,a", "35,4.5,zz"]
    assert read(*lines, missing=[99, "zz"]).isna().sum().tolist() == [1, 1, 1]
    read(*lines).to_parquet(tmp_path / "t.parquet")
    for table in (read(*lines, missing={"Days": 99}), sae.read_table(tmp_path / "t.parquet", missing={"days": [99]})):
        assert table.isna().sum().tolist() == [0, 1, 0]
    with pytest.raises(sae.InputError, match="no column 'dais'"):
        read(*lines, missing={"dais": [99]})


def test_percent_signs_make_a_proportion_once(read):
    table = read("area,n,y", *(f"a{k},400,{y}%" for k, y in enumerate([0.5, 0.75, 1, 0.25, 0.5])))
    with doubts_allowed():
        for data in (table, table.assign(y=table["y"] / 100)):
            assert sae.AreaProportion("y ~ 1", data, area="area", n="n").fit("reml").estimates()["direct"].max() == 0.01


@pytest.mark.parametrize(
    "make", [s.fay_herriot, s.smoothed, s.noisy_covariate, s.spatial, s.temporal, s.multivariate, s.sub_areas]
)
def test_every_model_that_takes_errors_takes_margins(make):
    model = make(np.random.default_rng(1), 30)[0]
    data, several = model._arguments["data"], make is s.multivariate
    data = data.assign(m=1.959963985 * (data["v"] ** 0.5 if make is s.smoothed else data["se"]))
    formula, method = (
        model.formula.split("; ") if several else model.formula,
        "moment" if make is s.noisy_covariate else "reml",
    )
    other = model._restate(
        formula, data=data, se=None, variance=None, moe=["m"] * 2 if several else "m", moe_level=0.95
    )
    with doubts_allowed():
        pd.testing.assert_frame_equal(other.fit(method).estimates(), model.fit(method).estimates())


def test_margins_are_not_mistaken():
    data = simulate_areas().eval("y_moe = variance")
    assert "give it as moe=" in warnings_of(lambda: sae.FayHerriot("y ~ x", data, area="area", se="y_moe"))[1]
    for options in ({"moe": "y_moe", "moe_level": 90}, {"se": "variance", "moe_level": 0.95}, {"se": "x", "moe": "x"}):
        with pytest.raises(sae.InputError, match="moe"):
            sae.FayHerriot("y ~ x", data, area="area", **options)


@pytest.mark.parametrize(
    ("larger", "others"),
    [
        (["EU27_2020", "AT", "AT1"], ["AT11", "AT12", "AT13", "CY00", "LU00", "MT00"]),
        (["00000", "01000"], ["01001", "01003", "01005", "01007", "01009", "01011", "01013", "01015", "01017"]),
        (["0100000US", "0400000US01"], ["0500000US01001", "0500000US01003"]),
        (["01"], ["01001", "01002", "02000"]),
        (["E92000001", "E12000001"], ["E06000001", "E08000021"]),
        (["K02000001", "E92000001"], ["E12000001", "E12000002", "W92000004", "S92000003", "N92000002"]),
        ([], [f"DE{k}" for k in range(1, 30)]),
        ([], [str(k) for k in range(1, 3000)]),
        ([], ["01001", "02000", "11000", "12051"]),
    ],
)
def test_larger_areas_are_known_by_their_codes(larger, others):
    assert larger_areas(pd.Index(larger + others)).tolist() == larger
