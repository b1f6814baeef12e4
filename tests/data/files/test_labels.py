"""Value labels and missing codes in Stata, SPSS and SAS files."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import bayessae as sae
from tests.support import simulations as s
from tests.support.common import warnings_of

CENSUS = s.units(np.random.default_rng(0), 8).assign(kind=lambda t: t.index % 3).eval("y = y + (kind == 1)")
SAMPLE = CENSUS.query("area != 1")[::4]
TOWNS, KINDS = ["Ash", "Birch", "Cedar", "Elm", "Fir", "Oak", "Pine", "Yew"], ["flat", "house", "farm"]


@pytest.fixture
def stored(tmp_path):
    def stored(table, name="t.dta", **labels):
        writer = pyreadstat.write_dta if name.endswith("dta") else pyreadstat.write_sav
        writer(table, str(tmp_path / name), variable_value_labels=labels)
        return tmp_path / name

    return stored


def as_words(table):
    return table.assign(area=np.take(TOWNS, table["area"]), kind=np.take(KINDS, table["kind"]))


@pytest.mark.parametrize("kind", [sae.NestedError, sae.PovertyMap])
@pytest.mark.parametrize("coding", ["codes", "words", "other labels"])
@pytest.mark.parametrize("labelled", ["sample", "census"])
def test_tables_are_matched_by_what_their_codes_mean(stored, tmp_path, kind, coding, labelled):
    tables = {"sample": SAMPLE, "census": CENSUS}
    other = "census" if labelled == "sample" else "sample"
    files = {labelled: stored(tables[labelled], area=dict(enumerate(TOWNS)), kind=dict(enumerate(KINDS)))}
    if coding == "other labels":
        turned = tables[other].eval("area = 7 - area").eval("kind = 2 - kind")
        files[other] = stored(turned, "o.sav", area=dict(enumerate(TOWNS[::-1])), kind=dict(enumerate(KINDS[::-1])))
    else:
        (as_words(tables[other]) if coding == "words" else tables[other]).to_csv(tmp_path / "o.csv", index=False)
        files[other] = tmp_path / "o.csv"
    options = {"area": "area"} | ({"indicators": ["mean"]} if kind is sae.PovertyMap else {})
    expected = kind("y ~ x + C(kind)", **tables, **options).fit("reml", mse=None).estimates()["estimate"]
    table = kind("y ~ x + kind", **files, **options).fit("reml", mse=None).estimates()
    names = (table["name"] if "name" in table else table.index.get_level_values(0)).tolist()
    ordered = pd.Series(table["estimate"].array, names).rename({"1": "Birch"})[TOWNS]  # The sample cannot name it.
    assert ordered.tolist() == pytest.approx(expected.tolist(), rel=1e-5)


def test_labels_that_cannot_be_reconciled_are_pointed_out(stored):
    census = stored(CENSUS, "c.dta", area=dict(enumerate(TOWNS)))

    def model(towns):
        return sae.NestedError("y ~ x", stored(SAMPLE, area=dict(enumerate(towns))), area="area", census=census)

    with pytest.warns(sae.FitWarning, match="0 is 'Ashe' and 'Ash'"):
        model(["Ashe", *TOWNS[1:]])
    with pytest.raises(sae.InputError, match="census has no label 'Teak'"):
        model([*TOWNS[1:], "Teak"])


def test_codes_for_no_answer_are_missing_and_others_are_doubted(stored):
    data = pd.DataFrame({"area": 1, "days": [1, 2, 6, 3, 77, 88, 99]})
    path = stored(data, days={77: "Don’t know/Not sure", 88: "None", 99: "Refused"})
    table, said = warnings_of(lambda: sae.direct(path, "days", area="area"))
    assert table["n"].item() == 5
    assert "88 ('None'), taken as an exact amount" in said
    assert "99 ('Refused') in 'days' read as missing" in table.attrs["notes"][0]


def test_yes_and_no_are_a_share_however_they_are_stored(stored):
    data = pd.DataFrame({"area": 1, "y": [1, 2, 2, 2, 9] * 10})
    words = data.assign(y=data["y"].map({1: "YES", 2: "no", 9: "Refused"}))
    for source in (words, stored(data, y={1: "Yes", 2: "No", 9: "Refused"})):
        with pytest.warns(sae.FitWarning, match="missing in 10 of 50"):
            assert sae.direct(source, "y", area="area")["estimate"].item() == pytest.approx(0.25)
    with pytest.warns(sae.FitWarning, match="codes for yes and no"):
        sae.direct(data, "y", area="area")
    with pytest.warns(sae.FitWarning, match="its codes are averaged"):
        sae.direct(stored(data, y={1: "Poor", 2: "Fair", 9: "Good"}), "y", area="area")


def test_extended_missing_values_long_floats_and_old_encodings(tmp_path):
    path = tmp_path / "t.dta"
    pyreadstat.write_dta(pd.DataFrame({"rooms": [1, "b", 3]}), str(path), missing_user_values={"rooms": ["b"]})
    np.testing.assert_array_equal(sae.read_table(path)["rooms"], [1.0, np.nan, 3.0], strict=True)
    pd.DataFrame({"area": np.float32([3e8, 3e8 + 1]), "y": [1, 2], "town": "Le__n"}).to_stata(path, version=117)
    path.write_bytes(path.read_bytes().replace(b"__", "ó".encode()))
    assert sae.read_table(path)["town"][0] == "León"
    with pytest.warns(sae.FitWarning, match="rounded to one"):
        sae.direct(path, "y", area="area")


def test_records_of_zero_weight_are_no_part_of_a_model():
    sample = SAMPLE.assign(w=SAMPLE["kind"] * 2.0, y=SAMPLE["y"].where(SAMPLE["kind"] > 0))
    one, other = (
        sae.NestedError("y ~ x", t, area="area", census=CENSUS, weights="w").fit("reml")
        for t in (sample, sample.dropna())
    )
    pd.testing.assert_frame_equal(one.estimates(), other.estimates())
    assert "weight zero" in one.summary()
