"""`validate` splits each kind of data by its real sampling errors, and so prefers the fit that is really closer."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import bayessae as sae
from tests.support.common import doubts_allowed


def crossed(**levels):
    return pd.MultiIndex.from_product(list(levels.values()), names=list(levels)).to_frame(index=False)


def scores(*models, method="reml"):
    return sae.validate(*models, methods=[method], repeats=1, seed=1)


def assert_first_is_clearly_worse(table):
    assert table["difference"].iloc[0] > 2 * table["difference_se"].iloc[0] > 0


def test_clumped_counts_are_split_as_negative_binomials():
    rng = np.random.default_rng(4)
    table = pd.DataFrame({"area": range(300), "x": rng.normal(size=300), "people": rng.integers(1000, 4000, 300)})
    table["cases"] = rng.poisson(table["people"] * 0.03 * np.exp(0.3 * table["x"]) * rng.gamma(3, 1 / 3, 300))

    def model(likelihood, formula="cases ~ x"):
        return sae.AreaCount(formula, table, area="area", exposure="people", likelihood=likelihood)

    with pytest.warns(sae.FitWarning, match="validate models that share it"):
        assert_first_is_clearly_worse(scores(model("poisson"), model("negative_binomial"), method="ml"))
    shared = scores(model("negative_binomial", "cases ~ 1"), model("negative_binomial"), method="ml")
    assert_first_is_clearly_worse(shared)
    assert "given a dispersion_variance of 0.3" in shared.attrs["method"]


@pytest.mark.parametrize(("family", "argument"), [("binomial", "trials"), ("poisson", "exposure")])
def test_cells_score_as_their_units_do(family, argument):
    rng, census = np.random.default_rng(2), crossed(area=range(200), age=range(3)).assign(people=500)
    units = census.sample(6000, replace=True, random_state=2, ignore_index=True)
    mean = special.expit(-1.5 + 1.2 * units["age"] + rng.normal(0, 0.5, 200)[units["area"]])
    units["y"] = rng.binomial(1, mean) if family == "binomial" else rng.poisson(mean)
    cells = units.groupby(["area", "age"], as_index=False)["y"].agg(y="sum", people="size")
    options = {"area": "area", "census": census, "count": "people", "family": family}
    by_unit = scores(sae.NestedError("y ~ age", units, **options), method="ml")
    by_cell = scores(sae.NestedError("y ~ age", cells, **options, **{argument: "people"}), method="ml")
    assert by_cell["rmse"].item() == pytest.approx(by_unit["rmse"].item(), rel=0.12)


def test_units_with_an_exposure_stay_whole():
    rng = np.random.default_rng(0)
    census = pd.DataFrame({"area": np.arange(3000) % 20, "x": rng.normal(size=3000), "years": rng.uniform(1, 3, 3000)})
    sample = census[:200].assign(y=rng.poisson(census["years"][:200]))
    model = sae.NestedError("y ~ x", sample, area="area", census=census, family="poisson", exposure="years")
    assert "the units were dealt" in scores(model, method="ml").attrs["method"]


def test_the_largest_clusters_are_kept_whole_whichever_model_has_them():
    rng, sample = np.random.default_rng(0), pd.DataFrame({"house": np.arange(960) // 2})
    sample["village"], sample["area"] = sample["house"] // 4, sample["house"] // 24
    sample["y"] = rng.normal(rng.normal(size=120)[sample["village"]] + rng.normal(size=20)[sample["area"]])
    models = [
        sae.NestedError("y ~ 1", sample, area="area", population=pd.DataFrame({"area": range(20)}), cluster=name)
        for name in ("house", "village")
    ]
    np.testing.assert_allclose(scores(*models)["rmse"], scores(*models[::-1])["rmse"][::-1], rtol=1e-6)


def test_variances_that_are_small_by_chance_do_not_reward_the_fit_that_trusts_them():
    rng = np.random.default_rng(3)
    table = pd.DataFrame({"area": range(800), "n": 4, "y": rng.normal(0, 1.25, 800), "v": rng.chisquare(3, 800) / 3})
    raw = sae.FayHerriot("y ~ 1", table, area="area", variance="v")
    assert_first_is_clearly_worse(scores(raw, sae.SmoothedFayHerriot("y ~ 1", table, area="area", variance="v", n="n")))


def test_nor_do_design_effects():
    rng = np.random.default_rng(3)
    share = rng.binomial(30, special.expit(rng.normal(-1.5, 0.4, 800))) / 30
    table = pd.DataFrame({"area": range(800), "p": share, "n": 60, "deff": 2 * rng.chisquare(3, 800) / 3, "df": 3})
    models = [sae.AreaProportion("p ~ 1", table, area="area", n="n", deff="deff", df=df) for df in (None, "df")]
    assert_first_is_clearly_worse(scores(*models, method="ml"))


@pytest.mark.parametrize("stated", [True, False])
def test_errors_that_persist_in_time_are_split_with_their_correlation(stated):
    rng, table = np.random.default_rng(1), crossed(area=range(120), year=range(4))
    correlation = 0.8 ** np.abs(np.subtract.outer(range(4), range(4)))
    table["se"] = rng.uniform(0.4, 1.5, 120)[table["area"]]
    errors = table["se"] * rng.multivariate_normal(np.zeros(4), correlation, 120, method="cholesky").ravel()
    table["y"] = rng.normal(0, 0.3, 120)[table["area"]] + rng.normal(0, 0.3, 480) + errors
    options = {"area": "area", "se": "se", "time": "year"}
    naive = sae.TemporalFayHerriot("y ~ 1", table, **options, effects="independent")
    if stated:
        aware = sae.TemporalFayHerriot("y ~ 1", table, **options, effects="independent", sampling_correlation=0.8)
    else:
        aware = sae.FayHerriot("y ~ 1", table, **options)
    assert_first_is_clearly_worse(scores(naive, aware))


def rare_shares():
    rng = np.random.default_rng(5)
    truth = special.expit(rng.normal(-2, 0.4, 600))
    table = pd.DataFrame({"area": range(600), "truth": truth, "n": 40, "p": rng.binomial(40, truth).clip(1) / 40})
    return table.assign(se=np.sqrt(table["p"] * (1 - table["p"]) / 40))


def test_a_share_of_one_case_stays_inside_the_logits_range():
    table = rare_shares()
    model = sae.FayHerriot("p ~ 1", table, area="area", se="se", transform="logit")
    with doubts_allowed():
        real = np.sqrt(np.mean((model.fit("reml").estimates()["estimate"].to_numpy() - table["truth"]) ** 2))
    assert scores(model)["rmse"].item() == pytest.approx(real, rel=0.2)


def test_shares_with_percent_signs_are_divided_by_100_once(tmp_path):
    table = rare_shares()
    table.assign(p=[f"{100 * p:g}%" for p in table["p"]]).to_csv(tmp_path / "shares.csv", index=False)
    plain, signed = (
        scores(sae.AreaProportion("p ~ 1", data, area="area", n="n"), method="ml")
        for data in (table, tmp_path / "shares.csv")
    )
    assert signed["rmse"].item() == pytest.approx(plain["rmse"].item(), rel=1e-6)


def test_counts_that_a_survey_estimated_are_refused_at_once_and_have_criteria():
    table = rare_shares().assign(people=1000, cases=lambda table: 1000 * table["p"])
    model = sae.AreaCount("cases ~ 1", table, area="area", exposure="people", n="n")
    with pytest.raises(sae.InputError, match=r"^validate cannot split counts.*criteria"):
        scores(model, method="ml")
    assert np.isfinite(model.fit("ml").criteria()["aic"])


def test_models_of_one_sample_are_asked_for_and_then_taken():
    rng, census = np.random.default_rng(0), pd.DataFrame({"area": np.arange(1200) % 12})
    census["members"] = rng.integers(1, 7, 1200)
    sample = census[:240].assign(y=rng.lognormal(rng.normal(0, 0.4, 12)[census["area"][:240]], 0.5), weight=5.0)
    sample.loc[0, "weight"] = 0

    def pair(sample):
        return [sae.NestedError("y ~ 1", sample, area="area", census=census, weights=w) for w in (None, "weight")]

    with pytest.raises(sae.InputError, match="Remove from it any records of weight zero"):
        scores(*pair(sample))
    assert scores(*pair(sample[1:]))["difference"].max() == pytest.approx(0, abs=1e-3)
    maps = [
        sae.PovertyMap("y ~ 1", sample, area="area", census=census, line=1, household_size=size)
        for size in (None, "members")
    ]
    with pytest.raises(sae.InputError, match="the same household_size"):
        scores(*maps, method="hb")
