"""Poverty maps: against R, against simulating every household, from files, and on a cluster."""

import os

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import bayessae as sae
from bayessae.cli.main import main
from bayessae.data import stream
from bayessae.data.files import delimited
from bayessae.numerics.resampling import Resampling
from bayessae.unit.poverty.transform import Transform
from tests.support.common import assert_matches, external, reference, short_warm_up

ALL = ["mean", "headcount", "gap", "severity", "gini", "q10"]


def households(areas=20, size=150, seed=0):
    rng = np.random.default_rng(seed)
    area = np.repeat(np.arange(areas), size)
    census = pd.DataFrame({"area": area, "x": rng.normal(size=len(area)), "g": rng.choice(["a", "b"], len(area))})
    census["people"] = rng.integers(1, 6, len(area))
    logs = (
        3
        + 0.4 * census["x"]
        + 0.2 * (census["g"] == "b")
        + rng.normal(0, 0.2, areas)[area]
        + rng.normal(0, 0.5, len(area))
    )
    census["y"] = np.exp(logs)
    return census, census[(np.tile(np.arange(size), areas) < 15) & (area < areas - 1)]


def model_of(census, sample, **options):
    return sae.PovertyMap("y ~ x + g", sample, area="area", census=census, **{"line": 14} | options)


def by_definition(y, weights):
    """Return `ALL` for each row of ``y``."""
    share, poor = weights / weights.sum(), np.maximum(1 - y / 14, 0)
    people = np.sort(np.repeat(y, weights, axis=1))
    gini = people @ (2 * np.arange(1, people.shape[1] + 1) - people.shape[1] - 1) / people.sum(axis=1) / people.shape[1]
    tenth = np.quantile(people, 0.1, axis=1, method="averaged_inverted_cdf")
    return np.column_stack([y @ share, (y < 14) @ share, poor @ share, poor**2 @ share, gini, tenth])


def test_matches_sae():
    expected, sample = reference("ebp_incomedata", "log_shift3500"), external("incomedata")
    rest = external("Xoutsamp_counts").rename(columns={"domain": "prov"})
    formula = f"income ~ {' + '.join(rest.columns[1:-1])}"
    census = pd.concat([rest, sample.assign(count=1)[rest.columns]])
    options = {"count": "count", "line": expected["poverty_line"], "transform": "shifted_log", "shift": 3500}
    fit = sae.PovertyMap(formula, sample, area="prov", census=census, **options).fit("reml", mse=None)
    assert fit.parameters().loc["area_variance", "estimate"] == pytest.approx(expected["sigma2_u"], rel=1e-6)
    for ours, theirs in (("headcount", "incidence"), ("gap", "gap")):
        estimate = fit.estimates()["estimate"].xs(ours, level="indicator")[rest["prov"].unique()]
        assert_matches(estimate, expected[f"{theirs}_exact_derived"], 1e-6)
        keys = estimate.index.astype(str)
        np.testing.assert_array_less(
            abs(estimate.to_numpy() - expected[theirs][keys]), 3 * expected[f"{theirs}_mcse"][keys]
        )


@pytest.mark.parametrize("transform", [Transform(None), Transform(0.0, 3.0), Transform(0.4, 1.0, 12.0)], ids=str)
def test_moments_match_numerical_integration(transform):
    mean = transform.forward(np.array([8.0, 25.0]))
    variance = np.full(2, (np.ptp(mean) / 2) ** 2)
    shortfalls, moments = transform.shortfalls(mean, variance, 14.0, 4), transform.moments(mean, variance)
    for i in range(2):
        normal = stats.norm(mean[i], variance[i] ** 0.5)
        for k in range(5):
            integral = integrate.quad(
                lambda t, k=k, pdf=normal.pdf: (1 - transform.inverse(t) / 14) ** k * pdf(t),
                normal.ppf(1e-14),
                transform.forward(14.0),
            )
            assert shortfalls[k][i] == pytest.approx(integral[0], rel=1e-4)
        assert moments[0][i] == pytest.approx(
            normal.expect(transform.inverse, lb=normal.ppf(1e-14), ub=normal.isf(1e-14)), rel=1e-4
        )


@pytest.mark.parametrize("size", [150, 2500])
def test_both_methods_match_simulating_every_household(size):
    census, sample = households(size=size)
    model = model_of(census, sample, household_size="people", indicators=ALL, errors="normal")
    hb, best, rng = model.fit(seed=1, draws=500), model.fit("reml", mse=None), np.random.default_rng(1)
    draws = hb.idata["posterior"].to_dataset().stack(s=["chain", "draw"]).transpose("s", ...)
    plug_in = np.tile(best.parameters()["estimate"], (2000, 1))
    for fit, values in (
        (hb, np.column_stack([draws[k] for k in ("coefficients", "area_variance", "unit_variance")])),
        (best, plug_in),
    ):
        for area in (3, 19):
            own, (area_variance, unit_variance) = census.query("area == @area"), values[:, 3:].T[..., None]
            seen, mean = (
                own.index.isin(sample.index),
                values[:, :3] @ np.array([np.ones(size), own["x"], own["g"] == "b"]),
            )
            variance = 1 / (1 / area_variance + seen.sum() / unit_variance)
            effect = rng.normal(
                variance * (np.log(own["y"].to_numpy()) - mean)[:, seen].sum(axis=1, keepdims=True) / unit_variance,
                variance**0.5,
            )
            y = np.where(seen, own["y"], np.exp(rng.normal(mean + effect, unit_variance**0.5)))
            slow, ours = by_definition(y, own["people"].to_numpy()), fit.estimates().loc[area]
            np.testing.assert_array_less(
                abs(ours["estimate"] - slow.mean(axis=0)),
                4 * slow.std(axis=0) * np.sqrt(2 / 2000) + 0.002 * abs(ours["estimate"]),
            )
            if fit is hb:
                np.testing.assert_allclose(ours["se"], slow.std(axis=0), rtol=5 * np.sqrt(2 / 2000))
    own = sample.query("area == 3")
    np.testing.assert_allclose(
        hb.estimates().loc[3, "direct"], by_definition(own["y"].to_numpy()[None], own["people"].to_numpy())[0]
    )


def test_mean_without_a_transform_is_the_nested_error_model():
    census, sample = households()
    for weights in (None, "people"):
        ours = (
            model_of(census, sample, transform="none", indicators=["mean"], weights=weights)
            .fit("reml", seed=1)
            .estimates()
        )
        plain = (
            sae.NestedError("y ~ x + g", sample, area="area", census=census, weights=weights).fit("reml").estimates()
        )
        np.testing.assert_allclose(ours["estimate"], plain["estimate"], 1e-9)
        assert (ours["se"].to_numpy() ** 2 / plain["se"] ** 2).mean() == pytest.approx(1, abs=0.15)


def test_transforms_are_estimated():
    census, sample = households(areas=200, size=20)
    shifted = model_of(census, sample.eval("y = y - 8"), transform="shifted_log").fit("reml", mse=None)
    assert shifted.parameters().loc["shift", "estimate"] == pytest.approx(8, abs=1)
    rooted = model_of(census, sample.assign(y=(2 + np.log(sample["y"])) ** 2), transform="box_cox").fit(
        "reml", mse=None
    )
    assert rooted.parameters().loc["power", "estimate"] == pytest.approx(0.5, abs=0.2)
    assert shifted.check().loc["unit normality", "passed"]
    with pytest.warns(sae.FitWarning, match="transform does not suit"):
        check = model_of(census, sample, transform="none").fit("reml", mse=None).check().loc["unit normality"]
    assert not check["passed"]
    assert "transform='shifted_log'" in check["verdict"]


def test_own_function_relative_line_and_collapsed_rows():
    census, sample = (table.assign(x=table["x"].round()) for table in households())
    options = {
        "line": "60% of median",
        "indicators": {"poor": "headcount", "median": 0.5, "mine": lambda y, w: np.average(y < line, weights=w)},
    }
    line = 0.6 * sample["y"].median()
    table = model_of(census, sample, **options).fit("reml", mse=None).estimates()["estimate"]
    np.testing.assert_allclose(table.xs("mine", level=1), table.xs("poor", level=1), atol=0.02)
    collapsed = census.groupby(["area", "x", "g"]).size().reset_index()
    again = model_of(collapsed.rename(columns={0: "k"}), sample, count="k", **options).fit("reml", mse=None)
    np.testing.assert_allclose(again.estimates()["estimate"], table)


def test_incomplete_census_rows_are_counted():
    census, sample = households()
    census.loc[[170, 171, 470], "x"] = np.nan
    with pytest.warns(sae.FitWarning, match=r"3 census households lack.*'x' is missing for 3.*areas 1, 3"):
        fit = model_of(census, sample, errors="normal").fit(seed=1)
    assert fit.table("census").query("incomplete > 0")["incomplete"].to_dict() == {1: 2, 3: 1}
    with pytest.raises(sae.InputError, match="No census row of area 19"):
        model_of(census.assign(x=census["x"].mask(census["area"] == 19)), sample).fit()


@pytest.mark.parametrize(("change", "passed"), [("x = x", True), ("x = x + 0.4", False), ("x = 1.5 * x", False)])
def test_covariate_that_differs_in_the_census_is_found(change, passed):
    census, sample = households(40)
    fit = model_of(census.eval(change), sample).fit("reml", mse=None)
    assert fit.check().loc["census covariates", "passed"] == passed
    assert passed or "'x'" in fit.check().loc["census covariates", "verdict"]
    assert all(fit.plot(kind).axes[0].has_data() for kind in ("distributions", "census"))


@pytest.mark.filterwarnings(r"ignore:.*Try more draws\.$:bayessae.FitWarning")
@short_warm_up()
def test_files_and_folders_are_streamed_to_the_same_result(tmp_path, monkeypatch):
    census, sample = households()
    expected = model_of(census, sample).fit(seed=1, draws=10).estimates()
    monkeypatch.setattr(stream, "BATCH", 200)
    monkeypatch.setattr(delimited, "_END_CHARACTERS", 2000)
    monkeypatch.setattr(delimited, "_BLOCK_CHARACTERS", 5000)
    census = census.sample(frac=1, random_state=0)
    census.to_parquet(tmp_path / "one.parquet", row_group_size=300)
    census.to_parquet(tmp_path / "hive", partition_cols=["area"])
    (tmp_path / "text").mkdir()
    census[:1000].to_csv(tmp_path / "text" / "a.csv", index=False)
    census[1000:].rename(columns=str.upper).to_csv(
        tmp_path / "text" / "b.csv", index=False, sep=";", decimal=",", encoding="utf-16"
    )
    for name in ("one.parquet", "hive", "text"):
        fit = model_of(tmp_path / name, sample).fit(seed=1, draws=10)
        pd.testing.assert_frame_equal(fit.estimates(), expected, rtol=1e-8, check_index_type=False)
        assert "SHA-256" in fit._record.provenance["Table census"]
    census.replace({"g": {"b": "c"}}).to_csv(tmp_path / "text" / "c.csv", index=False)
    with pytest.raises(sae.InputError, match=r"'g' of census file c.csv has level 'c'"):
        model_of(tmp_path / "text", sample).fit()


def deadly_top_share(marker):
    """Return an indicator that kills the first worker to run it. As a closure, it reaches workers with no import."""
    owner = os.getpid()

    def top_share(welfare, weights):
        if os.getpid() != owner and not os.path.exists(marker):
            open(marker, "w").close()
            os._exit(1)
        return welfare[-1] * weights[-1] / (welfare @ weights)

    return top_share


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning")
def test_cluster_gives_the_same_numbers_even_if_a_worker_is_lost(tmp_path, monkeypatch):
    from distributed import Client, LocalCluster

    census, sample = households(8)
    census.to_parquet(tmp_path / "census.parquet", row_group_size=200)
    sample.assign(z=2 * sample["y"]).to_csv(tmp_path / "sample.csv", index=False)
    (tmp_path / "a.toml").write_text(
        '[model]\ntype="PovertyMap"\nformula="{outcome} ~ x"\noutcomes=["y", "z"]\narea="area"\nsample="sample.csv"\n'
        'census="census.parquet"\nerrors="normal"\n[fit.hb]\ndraws=10\n[output]\nformats=["csv"]'
    )
    indicators = {"poor": "headcount", "top": deadly_top_share(str(tmp_path / "lost"))}

    def estimates():
        with monkeypatch.context() as patch:
            patch.setattr(stream, "BATCH", 50)
            return (
                model_of(tmp_path / "census.parquet", sample, indicators=indicators)
                .fit("reml", seed=1, replicates=12)
                .estimates()
            )

    expected = estimates()
    assert main(["run", str(tmp_path / "a.toml"), "--output", str(tmp_path / "here")]) == 0
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(**options) as cluster:
        with Client(cluster):
            pd.testing.assert_frame_equal(estimates(), expected, rtol=1e-12)
            assert os.getpid() not in Resampling(3, 1, 0, False).run(lambda _: os.getpid(), "")
        assert (tmp_path / "lost").exists()
        assert main(["run", str(tmp_path / "a.toml"), "--scheduler", cluster.scheduler_address]) == 0
    for outcome in "yz":
        there, here = (pd.read_csv(tmp_path / folder / outcome / "estimates.csv") for folder in ("a-output", "here"))
        pd.testing.assert_frame_equal(there, here, rtol=1e-12)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ("y = y - 8", {}, "'y' of sample is not above 0 in rows .*shifted_log"),
        ("y = y", {"line": "half"}, "line must be"),
        ("y = y", {"indicators": ["headcont"]}, "Did you mean 'headcount'"),
        ("y = y", {"transform": "none", "shift": 1}, "shift must be"),
    ],
)
def test_bad_input_is_explained(change, options, message):
    census, sample = households()
    with pytest.raises(sae.InputError, match=message):
        model_of(census, sample.eval(change), **options)
