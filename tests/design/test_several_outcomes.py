"""Direct estimates of several outcomes, and the covariances of their errors."""

import numpy as np
import pandas as pd
import pytest

import bayessae as sae
from tests.support.common import doubts_allowed

OUTCOMES = ["y", "x", "z"]
STRATA = 5
CLUSTERS = 4  # in each stratum
REPLICATES = [f"w{k}" for k in range(STRATA * CLUSTERS)]
CLUSTERED = {"strata": "stratum", "cluster": "psu"}
DESIGNS = {
    "records": {},
    "two stages": {"strata": "stratum", "cluster": ["psu", "record"], "fpc": ["psus", "records"]},
    "subpopulation": CLUSTERED | {"subpopulation": "member"},
    "replicates": {"replicate_weights": REPLICATES, "subpopulation": "member"},
    **{kind: {"strata": "lonely", "cluster": "psu", "lonely_psu": kind} for kind in ("adjust", "average", "remove")},
}


@pytest.fixture(scope="module")
def records():
    """Areas that cut across strata and clusters, with the weights of a stratified jackknife."""
    rng = np.random.default_rng(0)
    psu = np.repeat(np.arange(STRATA * CLUSTERS), 12)
    stratum = psu // CLUSTERS
    x, noise, z = rng.normal(size=(3, len(psu)))
    w = rng.uniform(1, 4, len(psu))
    jackknife = {
        name: w * (psu != k) * np.where(stratum == k // CLUSTERS, CLUSTERS / (CLUSTERS - 1), 1)
        for k, name in enumerate(REPLICATES)
    }
    design = {"psu": psu, "stratum": stratum, "lonely": np.where(psu == 0, -1, stratum), "psus": 10, "records": 30}
    values = {"y": 1e6 * (noise - x), "x": x, "z": z, "w": w, "member": rng.random(len(psu)) < 0.8}
    return pd.DataFrame(design | values | jackknife).assign(record=range(len(psu)), area=rng.integers(6, size=len(psu)))


@pytest.fixture(scope="module")
def with_gaps(records):
    """Each outcome lacks other records. Area 0 has no x at all, and area 1 has one z."""
    rng = np.random.default_rng(1)
    table = records.assign(**{name: records[name].mask(rng.random(len(records)) < 0.3) for name in OUTCOMES})
    table.loc[table["area"] == 0, "x"] = np.nan
    table.loc[table["area"] == 1, "z"] = np.nan
    table.loc[table.query("area == 1 and member").index[0], "z"] = 1.0
    return table


def estimate(data, y, **options):
    with doubts_allowed():
        return sae.direct(data, y, area="area", weights="w", **options)


@pytest.mark.parametrize("small_sample", [False, True])
@pytest.mark.parametrize("design", DESIGNS)
def test_each_outcome_is_as_alone_and_the_matrices_are_semi_definite(with_gaps, design, small_sample):
    options = DESIGNS[design] | {"small_sample": small_sample}
    table = estimate(with_gaps, OUTCOMES, **options)
    for name in OUTCOMES:
        alone = estimate(with_gaps, name, **options).add_prefix(f"{name}_").rename(columns={f"{name}_estimate": name})
        pd.testing.assert_frame_equal(table[alone.columns], alone, check_exact=True)
    assert list(table)[-3:] == ["y_x_cov", "y_z_cov", "x_z_cov"]
    assert table["x_z_cov"].isna().tolist() == [True, True, False, False, False, False]

    columns = ["y_variance", "y_x_cov", "y_z_cov", "y_x_cov", "x_variance", "x_z_cov"]
    matrices = table.loc[2:, [*columns, "y_z_cov", "x_z_cov", "z_variance"]].to_numpy().reshape(-1, 3, 3)
    se = table.loc[2:, ["y_se", "x_se", "z_se"]].to_numpy()
    assert np.linalg.eigvalsh(matrices / se[:, :, None] / se[:, None, :]).min() > -1e-12


@pytest.mark.parametrize("small_sample", [False, True])
@pytest.mark.parametrize("design", DESIGNS)
def test_covariance_gives_the_variance_of_a_sum(records, design, small_sample):
    options = DESIGNS[design] | {"small_sample": small_sample}
    table = estimate(records, ["y", "x"], **options)
    of_sum = estimate(records.eval("total = y + 1e6 * x"), "total", **options)["variance"]
    np.testing.assert_allclose(table.eval("y_variance + 2e6 * y_x_cov + 1e12 * x_variance"), of_sum, rtol=1e-10)


def test_textbook_covariances_with_different_gaps(with_gaps):
    linearised = estimate(with_gaps, ["y", "x"], **CLUSTERED, fpc="psus")
    replicated = estimate(with_gaps, ["y", "x"], replicate_weights=REPLICATES)
    for area in range(1, 6):
        scores = {}
        deviations = {}
        for name in ("y", "x"):
            inside = (with_gaps["area"] == area) & with_gaps[name].notna()
            values = with_gaps[name].fillna(0)
            weights = with_gaps["w"] * inside
            mean = np.average(values, weights=weights)
            scores[name] = weights * (values - mean) / weights.sum()
            deviations[name] = [np.average(values, weights=with_gaps[r] * inside) - mean for r in REPLICATES]
        totals = pd.DataFrame(scores).groupby([with_gaps["stratum"], with_gaps["psu"]]).sum()
        by_stratum = [stratum.cov().loc["y", "x"] for _, stratum in totals.groupby("stratum")]
        assert linearised.loc[area, "y_x_cov"] == pytest.approx((1 - CLUSTERS / 10) * CLUSTERS * sum(by_stratum))
        jackknife = (CLUSTERS - 1) / CLUSTERS * np.dot(deviations["y"], deviations["x"])
        assert replicated.loc[area, "y_x_cov"] == pytest.approx(jackknife)


@pytest.mark.parametrize("design", ["records", "replicates"])
def test_a_constant_has_no_covariance(records, design):
    assert (estimate(records.assign(x=0.1), ["y", "x"], **DESIGNS[design])["y_x_cov"] == 0).all()


def test_a_list_of_one_has_the_names_of_a_list(records):
    assert list(estimate(records, ["y"])) == ["y", "y_se", "y_variance", "y_n", "y_df", "y_deff"]


@pytest.mark.parametrize(
    ("y", "message"),
    [([], "one or more"), (["y", "y"], "more than once"), (["y", "y_se"], "named 'y_se'"), (["area"], "named 'area'")],
)
def test_clashes_are_refused(records, y, message):
    with pytest.raises(sae.InputError, match=message):
        estimate(records.assign(y_se=1.0), y)


def test_a_model_warns_of_the_tables_noisy_variances():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(240, 2)), columns=["y", "x"]).assign(area=np.repeat(range(60), 4))
    table = sae.direct(data, ["y", "x"], area="area", small_sample=True)
    errors = {"se": "y_se", "covariate_se": {"x": "x_se"}, "covariance": {("y", "x"): "y_x_cov"}}
    with pytest.warns(sae.FitWarning, match="pool the variances and covariances"):
        sae.FayHerriot("y ~ x", table, area="area", **errors).fit("reml")
