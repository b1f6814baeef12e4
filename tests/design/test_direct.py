"""Direct estimates, against R's survey package and textbook variances."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg

import bayessae as sae
from tests.support.common import assert_matches, doubts_allowed, reference

DESIGNS = {
    "apistrat": ("schools_stratified", {"strata": "stype"}, "fpc"),
    "apiclus2": ("schools_clustered", {"cluster": ["dnum", "snum"]}, ["fpc1", "fpc2"]),
}


@pytest.fixture
def schools():
    return sae.datasets.load("schools_stratified")


@pytest.mark.parametrize("name", DESIGNS)
@pytest.mark.parametrize("variant", ["api00_fpc", "api00_nofpc", "met_target_fpc"])
def test_matches_r_survey(name, variant):
    """Where R prints a zero for a variance that cannot be estimated, we print NaN."""
    file, design, fpc = DESIGNS[name]
    data = sae.datasets.load(file).assign(met_target=lambda t: t["sch.wide"] == "Yes", state="CA")
    y, _, correction = variant.rpartition("_")
    options = {"weights": "pw", "fpc": fpc if correction == "fpc" else None, **design}
    expected = reference(f"direct_{name}", variant)
    with pytest.warns(sae.FitWarning, match="cannot be estimated in areas"):
        table = sae.direct(data, y, area="cname", **options)
    assert list(table) == ["estimate", "se", "variance", "n", "df", "deff"]
    assert_matches(table["estimate"], expected["mean"], 1e-10)
    assert_matches(table["se"].fillna(0), expected["se"], 1e-10, 1e-8)
    assert_matches(table["n"], expected["n"], 0)
    assert (table["df"][table["se"].isna()] == 0).all()
    assert table["se"][table["n"] == 1].isna().all()
    state = sae.direct(data, y, area="state", **options).iloc[0]
    assert state["se"] == pytest.approx(expected["overall_se"], rel=1e-10)
    assert state["df"] == {"apistrat": 197, "apiclus2": 39}[name]


def test_areas_that_are_strata_get_the_textbook_variance(schools):
    groups = schools.groupby("stype")
    share = groups.size() / groups["fpc"].first()
    for small_sample in (False, True):
        table = sae.direct(schools, "api00", area="stype", strata="stype", fpc="fpc", small_sample=small_sample)
        np.testing.assert_allclose(table["variance"], (1 - share) * groups["api00"].sem() ** 2)
        np.testing.assert_allclose(table["deff"], 1 - share)
        np.testing.assert_array_equal(table["df"], groups.size() - 1)


def test_small_sample_correction_removes_the_bias():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"area": np.repeat(range(20_000), 3), "y": rng.normal(size=60_000)})
    data["w"], data["stratum"] = np.tile([1, 2, 4], 20_000), rng.integers(5, size=60_000)
    plain, mended = (
        sae.direct(data, "y", area="area", weights="w", strata="stratum", small_sample=flag) for flag in (False, True)
    )
    assert mended["variance"].mean() == pytest.approx(21 / 49, abs=4 * mended["variance"].sem())
    assert plain["variance"].mean() < 0.7 * 21 / 49


def test_census_is_exact_and_not_marked():
    data = pd.DataFrame({"area": [1, 1, 2, 3, 3], "y": [1.0, 2, 3, 4, 6], "size": [2, 2, 1, 9, 9]})
    table = sae.direct(data, "y", area="area", strata="area", fpc="size")
    assert list(table["se"]) == [0, 0, pytest.approx(np.sqrt(7 / 9))]


def test_lone_sampling_unit_warns(schools):
    schools.loc[0, "stype"] = "X"
    with pytest.warns(sae.FitWarning, match="Only one sampling unit .* row 0"):
        sae.direct(schools, "api00", area="sch.wide", weights="pw", strata="stype")


def test_replicate_weights_match_refitting():
    data = sae.datasets.load("schools_clustered")
    districts = data["dnum"].unique()
    columns = {f"r{d}": data["pw"] * (data["dnum"] != d) * 40 / 39 for d in districts}
    data = data.assign(**columns)

    def means(weights):
        return (weights * data["api00"]).groupby(data["stype"]).sum() / weights.groupby(data["stype"]).sum()

    expected = 39 / 40 * sum((means(w) - means(data["pw"])) ** 2 for w in columns.values())
    options = {"area": "stype", "weights": "pw", "replicate_weights": list(columns)}
    for scale in (None, 39 / 40, [39 / 40] * 40):
        table = sae.direct(data, "api00", replicate_scale=scale, **options)
        np.testing.assert_allclose(table["variance"], expected)
    np.testing.assert_array_equal(table["df"], data.groupby("stype")["dnum"].nunique() - 1)
    with pytest.raises(sae.InputError, match="Give replicate_scale"):
        sae.direct(data, "api00", **options | {"replicate_weights": list(columns)[:9]})
    with pytest.raises(sae.InputError, match="multiply replicate factors"):
        sae.direct(data.assign(pw=100 * data["pw"]), "api00", **options)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"pw": -1}, {}, "'pw' .* negative in row 3"),
        ({}, {"subpopulation": "api00"}, "neither true nor false"),
        ({}, {"strata": "cname", "lonely_psu": "fail"}, "Only one sampling unit"),
        ({"cname": None}, {}, "'cname' .* empty in row 3"),
        ({"cname": "Los Angeles "}, {}, "one key in several ways"),
        ({"fpc": 5000}, {"strata": "stype", "fpc": "fpc"}, "varies within a stratum"),
        ({}, {"strata": "stype", "fpc": "pw"}, "below the number sampled"),
        ({}, {"fpc": ["fpc", "fpc"]}, "names 2 columns"),
        ({}, {"strata": "stype", "replicate_weights": ["pw", "pw"]}, "takes the place of"),
        ({}, {"replicate_scale": 1}, "only with replicate_weights"),
    ],
)
def test_bad_designs_are_explained(schools, change, options, message):
    for column, value in change.items():
        schools[column] = schools[column].mask(schools.index == 3, value)
    with pytest.raises(sae.InputError, match=message):
        sae.direct(schools, "api00", area="cname", weights="pw", **options)


def test_row_order_and_units_change_nothing(schools):
    options = {"area": "cnum", "weights": "pw", "strata": "stype", "fpc": "fpc"}
    with doubts_allowed():
        table = sae.direct(schools, "api00", **options)
        other = sae.direct(schools.eval("api00 = api00 + 1e6").sample(frac=1, random_state=0), "api00", **options)
    pd.testing.assert_frame_equal(other.eval("estimate = estimate - 1e6"), table, rtol=1e-8)


def clustered_records(clusters_by_area, seed=0):
    rng, area = np.random.default_rng(seed), np.repeat(np.arange(len(clusters_by_area)), clusters_by_area)
    records = pd.DataFrame({"area": area, "psu": np.arange(len(area))}).merge(pd.Series(range(10), name="k"), "cross")
    y = rng.normal(size=len(area))[records["psu"]] + rng.normal(size=len(records))
    return records.assign(y=y, w=rng.uniform(50, 150, len(records)))


@pytest.mark.parametrize("published", [np.round, lambda w: w * (1 + 0.01 * np.sin(np.arange(len(w))))])
def test_blurred_replicate_weights_still_count_clusters(published):
    records = clustered_records([1, 1, 3, 3, 5, 5, 5, 7])
    names = [f"r{k}" for k in range(30)]
    records[names] = np.transpose([published(records["w"] * (records["psu"] != k) * 30 / 29) for k in range(30)])
    options = {"area": "area", "weights": "w", "replicate_weights": names, "replicate_scale": 29 / 30}
    with pytest.warns(sae.FitWarning, match="0, 1|0 and 1"):
        table = sae.direct(records, "y", **options)
    assert table["df"].tolist() == [0, 0, 2, 2, 4, 4, 4, 6]
    assert table["se"].isna().tolist() == [True] * 2 + [False] * 6


def test_stratified_jackknife_needs_no_scale_and_agrees_with_its_design():
    records = clustered_records([2, 3, 2, 4]).assign(stratum=lambda t: t["area"], area=0, w=10.0)
    size, options = records.groupby("stratum")["psu"].transform("nunique"), {"area": "area", "weights": "w"}
    for psu, stratum in records.groupby("psu")["stratum"].first().items():
        records[f"r{psu}"] = (records["psu"] != psu) * np.where(
            records["stratum"] == stratum, 10 * size / (size - 1), 10
        )
    options |= {"replicate_weights": [f"r{k}" for k in range(11)]}
    expected = sae.direct(records, "y", area="area", weights="w", strata="stratum", cluster="psu")
    np.testing.assert_allclose(sae.direct(records, "y", **options)[["se", "df"]], expected[["se", "df"]])
    with pytest.warns(sae.FitWarning, match="replicate_scale"):
        sae.direct(records, "y", replicate_scale=10, **options)


def test_small_sample_gives_half_samples_the_factor_of_their_clusters():
    records, names = clustered_records([3] * 5).assign(w=1.0), [f"r{k}" for k in range(16)]
    records[names] = 1 + 0.01 * linalg.hadamard(16)[1 + records["psu"]]
    plain, corrected = (
        sae.direct(records, "y", area="area", weights="w", replicate_weights=names, small_sample=value)["variance"]
        for value in (False, True)
    )
    np.testing.assert_allclose(corrected / plain, 3 / 2, rtol=0.01)


@pytest.mark.parametrize(
    ("choice", "se"),
    [
        ("adjust", [18.227627728, 20.815295796, 19.938871414]),
        ("average", [19.424368363, 21.871744342, 22.212084869]),
        ("certainty", [17.373683232, 20.620878321, 19.867092676]),
        ("remove", [17.373683232, 20.620878321, 19.867092676]),
    ],
)
def test_subpopulation_gaps_zero_weights_and_lone_clusters_agree_with_r(choice, se):
    """The values are those of survey 4.1-1: svyby with na.rm, on a subset of the design."""
    data, k = sae.datasets.load("schools_stratified"), np.arange(200)
    data = data.assign(
        area=k % 3, stratum=np.minimum(k // 20, 7) + (k >= 190) + (k >= 195), psu=k // 5, member=k % 11 > 1
    )
    data = data.assign(y=data["api00"].where(k % 7 > 0), w=data["pw"] * ((k % 13 > 0) | (k == 195)))
    design = {"weights": "w", "strata": "stratum", "cluster": "psu", "subpopulation": "member", "lonely_psu": choice}
    with pytest.warns(sae.FitWarning, match="'y' of data is missing in"):
        table = sae.direct(data, "y", area="area", **design)
    np.testing.assert_allclose(table[["estimate", "se"]].T, [[633.404477721, 665.492789623, 659.883560892], se], 1e-9)


def test_area_outside_the_subpopulation_is_unsampled_also_under_replicates():
    records = clustered_records([4, 4, 4]).eval("member = area > 0 and k > 2").eval("w = w * (k < 9)")
    names = [f"r{k}" for k in range(12)]
    records[names] = np.transpose([records["w"] * (records["psu"] != k) * 12 / 11 for k in range(12)])
    options = {"area": "area", "weights": "w", "replicate_weights": names, "replicate_scale": 11 / 12}
    table = sae.direct(records, "y", subpopulation="member", **options)
    assert table["n"].tolist() == [0, 24, 24]
    assert np.isnan(table["estimate"][0])
    pd.testing.assert_frame_equal(
        table[1:], sae.direct(records.query("member and w > 0"), "y", **options), check_index_type=False
    )
