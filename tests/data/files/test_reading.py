"""Files as people save them."""

import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bayessae as sae
from bayessae.data import reading
from bayessae.data.keys import matches

EXPECTED = pd.DataFrame(
    {
        "code": ["007", "010", "112"],
        "name": ["Zürich", "São Paulo", "Besançon"],
        "income": [1234.5, np.nan, -0.25],
        "n": [12, 3000, 7],
    }
)
PLAIN = "code,name,income,n\n007,Zürich,1234.5,12\n010,São Paulo,,3000\n112,Besançon,-0.25,7\n"
EUROPEAN = "code;name;income;n\r\n007;Zürich;1.234,5;12\r\n010;São Paulo;..;3.000\r\n112;Besançon;-0,25;7\r\n"


def read(tmp_path, content, name="t.csv", **options):
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return sae.read_table(tmp_path / name, **options)


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        *(PLAIN.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32")),
        EUROPEAN.encode("cp1252"),
        "sep=;\n" + EUROPEAN,
        EUROPEAN.replace(";", "\t").replace("1.234", "1\xa0234").replace("3.000", "3 000").replace("-0", "−0"),
        PLAIN.replace("1234.5", '"1,234.5"').replace("3000", '"3,000"').replace(",,", ",(D),"),
        PLAIN.replace("\n", "\r").replace(",", " , "),
        "Table 3, income\n\n" + PLAIN.replace("12\n", "12\n\n,,,\n") + "\nSource: the survey, 2020\n",
        "Income;;;\r\n;;;\r\n" + EUROPEAN.replace("\r\n", ";\r\n"),
    ],
)
def test_forms_of_one_table(tmp_path, content):
    pd.testing.assert_frame_equal(read(tmp_path, content), EXPECTED)


@pytest.mark.parametrize(
    ("content", "message", "options", "value"),
    [
        ("a;b\nx;1.234\ny;5.678\n", "'1.234' in row 2.*decimal=", {"decimal": ","}, 1234),
        ('a,b\nx,"1,234"\ny,5\n', "'1,234' in row 2.*decimal=", {"decimal": "."}, 1234),
        ("a,b\n1,Москва\n".encode("cp1251"), "code page is unclear.*line 2", {"encoding": "cp1251"}, "Москва"),
        ("a,b\n1,Łódź\n".encode("cp1250"), "code page is unclear", {"encoding": "cp1250"}, "Łódź"),
        ("a,b\n1,Zürich\n".encode("cp850"), "code page is unclear", {"encoding": "cp850"}, "Zürich"),
        ("a,c;b\n1,5;2\n", "split at ';' or at ','", {"delimiter": ";"}, 2),
        ("printed,3\na,b\nx,5\n", "should name the columns.*header=", {"header": 2}, 5),
    ],
)
def test_ambiguity_names_the_option_that_settles_it(tmp_path, content, message, options, value):
    with pytest.raises(sae.InputError, match=message):
        read(tmp_path, content)
    assert read(tmp_path, content, **options)["b"][0] == value


@pytest.mark.parametrize(
    ("content", "name", "message"),
    [
        (PLAIN[:-9], "t.csv", "Row 4 of t.csv has 2 cells"),
        (PLAIN.replace("1234.5", "1,234.5"), "t.csv", "Row 2 of t.csv has 5 cells"),
        (PLAIN.replace("Zü", '"Zü'), "t.csv", "stray quote"),
        (PLAIN, "t.csv.gz", "cannot be unpacked"),
        ("a,b\n", "t.csv", "no rows"),
        (PLAIN, "t.xlsx", "damaged or misnamed"),
        (PLAIN, "t.parquet", "damaged or misnamed"),
        (PLAIN, "t.docx", "not one of the kinds"),
    ],
)
def test_damage_is_refused(tmp_path, content, name, message):
    with pytest.raises(sae.InputError, match=message):
        read(tmp_path, content, name)


def test_what_is_not_plainly_a_number_stays_text(tmp_path):
    table = read(
        tmp_path,
        "land,code,section,long,share,kind,x\nNA,12E3,1.1,12345678901234567,5%,NA,-999\nZA,4,1.10,2,0.07,town,2\nZA,4,1.2,2,7%,town,2\n",
        missing=["-999"],
    )
    assert table.iloc[0, :5].tolist() == ["NA", "12E3", "1.1", "12345678901234567", "5%"]
    assert table.iloc[0, 5:].isna().all()
    with pytest.warns(sae.FitWarning, match="Row 5 .* looks like a total"):
        read(tmp_path, PLAIN + "Total,,1,3019\n")
    assert "'..' in 'income' read as missing" in read(tmp_path, EUROPEAN).attrs["source"]["notes"]


def test_size_limit_is_checked_before_reading(tmp_path, monkeypatch):
    monkeypatch.setitem(reading._MOST_BYTES, ".csv", 10)
    with pytest.raises(sae.InputError, match=r"is over .* MB"):
        read(tmp_path, b"\xff" * 11)


def test_workbook(tmp_path):
    book = openpyxl.Workbook()
    for row in [
        ["Incomes"],
        [],
        [" code", "name", "income", "n"],
        [7, "Zürich", 1234.5, 12],
        ["010", "São Paulo", "x", 3000.0],
        [112, "Besançon", -0.25, 7],
    ]:
        book.active.append(row)
    book.active["A4"].number_format = "000"
    book.create_sheet("Empty")
    book.save(tmp_path / "t.xlsx")
    pd.testing.assert_frame_equal(sae.read_table(tmp_path / "t.xlsx"), EXPECTED)
    book["Empty"].append(["notes"])
    book.save(tmp_path / "t.xlsx")
    with pytest.raises(sae.InputError, match="several sheets: 'Sheet', 'Empty'"):
        sae.read_table(tmp_path / "t.xlsx")
    assert sae.read_table(tmp_path / "t.xlsx", sheet="Sheet").shape == (3, 4)


@pytest.mark.parametrize(("suffix", "writer"), [("dta", "write_dta"), ("sav", "write_sav"), ("xpt", "write_xport")])
def test_statistical_formats(tmp_path, suffix, writer):
    path, labels = (
        tmp_path / f"t.{suffix}",
        {} if suffix == "xpt" else {"variable_value_labels": {"kind": {1: "town", 2: "land"}}},
    )
    getattr(pyreadstat, writer)(EXPECTED.assign(kind=[1, 2, 1], zero=[0, 0.5, 0]), str(path), **labels)
    table = sae.read_table(path)
    pd.testing.assert_frame_equal(table.iloc[:, :4], EXPECTED, check_dtype=False)
    assert list(table["zero"]) == [0, 0.5, 0]
    assert (table["kind"].dtype == "category") == bool(labels)


def test_models_take_headers_in_any_case(tmp_path, milk, milk_model):
    milk.rename(columns=lambda name: f" {name.upper()}").to_csv(tmp_path / "t.csv", sep=";", decimal=",", index=False)
    model = sae.FayHerriot(milk_model.formula, tmp_path / "t.csv", area="area", se="se", n="n")
    pd.testing.assert_frame_equal(model.fit("reml").estimates(), milk_model.fit("reml").estimates())


def test_leading_zeros_join_only_where_that_is_unambiguous():
    numbers = pd.Index([7, 10])
    assert list(matches(pd.Index(["010", "007"]), numbers)) == [1, 0]
    assert list(matches(pd.Index(["07", "007"]), numbers)) == [-1, -1]
    assert list(matches(pd.Index(["07"]), pd.Index(["007"]))) == [-1]


names = st.text("abcü ;,\"'", min_size=1, max_size=6).map(lambda text: f"k{text}z")
amounts = st.floats(-1e12, 1e12) | st.just(np.nan)


@settings(derandomize=True, max_examples=60, deadline=None, database=None)
@given(
    rows=st.lists(st.tuples(names, st.integers(0, 99), amounts), min_size=1, max_size=6),
    form=st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", ","), ("|", ".")]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
)
def test_a_file_is_read_rightly_or_refused(tmp_path_factory, rows, form, encoding):
    table = pd.DataFrame(
        [(name, f"{code:03}", amount) for name, code, amount in rows], columns=["name", "code", "amount"]
    )
    path = tmp_path_factory.getbasetemp() / "any.csv"
    table.to_csv(path, sep=form[0], decimal=form[1], encoding=encoding, index=False)
    try:
        result = sae.read_table(path)
    except sae.InputError as error:
        message = str(error)
        assert any(option in message for option in ("decimal=", "delimiter=", "encoding="))
        result = sae.read_table(path, delimiter=form[0], decimal=form[1], encoding=encoding)
    pd.testing.assert_frame_equal(result, table, check_exact=True)


def test_workbook_with_stray_formatting_line_ends_and_uncalculated_formulas(tmp_path):
    book = openpyxl.Workbook()
    for row in (["area", "y"], ["a_x000D_\n", 1], ["b", "=1+1"], ["c", 3]):
        book.active.append(row)
    book.active["XFD900000"].number_format = "0.0"
    book.save(tmp_path / "a.xlsx")
    with pytest.warns(sae.FitWarning, match="formula"):
        table = sae.read_table(tmp_path / "a.xlsx")
    assert table.fillna(0).to_numpy().tolist() == [["a", 1], ["b", 0], ["c", 3]]


def test_a_vast_ods_sheet_is_refused_unread(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.ods", "w") as archive:
        archive.writestr(
            "content.xml",
            '<d xmlns:table="urn:oasis:names:tc:opendocument:xmlns:table:1.0" '
            'xmlns:office="urn:oasis:names:tc:opendocument:xmlns:office:1.0"><table:table>'
            '<table:table-row table:number-rows-repeated="999999">'
            '<table:table-cell table:number-columns-repeated="999" office:value-type="float" office:value="1"/>'
            "</table:table-row></table:table></d>",
        )
    with pytest.raises(sae.InputError, match="cells"):
        sae.read_table(tmp_path / "a.ods")


def test_an_encoding_for_a_portable_file_is_refused_as_an_option(tmp_path):
    path = tmp_path / "areas.por"
    pyreadstat.write_por(pd.DataFrame({"Y": [1.5, 2.5]}), str(path))
    assert reading.read_table(path)["Y"].tolist() == [1.5, 2.5]
    with pytest.raises(ValueError, match="'encoding' does not apply"):
        reading.read_table(path, encoding="cp1252")


def test_a_title_above_a_header_of_two_rows_is_noted(tmp_path):
    path = tmp_path / "table.csv"
    path.write_text("Incomes,,,,\n,Men,,Women,\nArea,Estimate,SE,Estimate,SE\na,1,2,3,4\nb,5,6,7,8\n")
    notes = sae.read_table(path).attrs["source"]["notes"]
    assert notes[:2] == ["title in row 1 skipped", "rows 2 and 3 read as one header"]
