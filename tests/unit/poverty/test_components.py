"""Poverty maps with false links, other surveys and outliers: against `NestedError`, and against known populations."""

import pickle
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from scipy import special

import bayessae as sae
from bayessae.cli.main import main
from bayessae.data import stream
from bayessae.engines.routes import Option
from bayessae.engines.unit.likelihood import PlugInFit
from bayessae.unit.general.corrections import working_model
from bayessae.unit.poverty.best import GeneralBestPredictor
from bayessae.unit.poverty.specs import linear_spec
from tests.support.common import assert_coverage, short_warm_up

pytestmark = pytest.mark.filterwarnings("ignore:The .* variance is estimated at zero:bayessae.FitWarning")
few_draws = pytest.mark.filterwarnings(r"ignore:.*Try more draws\.$:bayessae.FitWarning")

LINE, SLOPE, UNIT_VARIANCE = 12, 0.7, 0.16
LINKS = {"block": "block", "correct_link": 0.75}
AUDIT = pd.DataFrame({"block": ["north", "south"], "checked": [40, 40], "correct": [30, 30]})


class World(NamedTuple):
    sample: pd.DataFrame
    census: pd.DataFrame
    truth: pd.Series
    surveys: dict[str, pd.DataFrame]


def world(areas=30, size=120, n=12, z=0.0, skew=False, zeros=False, outliers=0.0, welfare=np.exp, seed=0):
    """A quarter of the links are false. The last three areas have no sample, and the first two no reading of z."""
    rng, count = np.random.default_rng(seed), areas * size
    homes = pd.DataFrame({"area": np.repeat(np.arange(areas), size), "psu": np.arange(count) // 10})
    homes["block"], homes["job"] = rng.choice(["north", "south"], count), rng.choice(list("abcde"), count)
    homes["people"], homes["weight"] = rng.integers(1, 5, count), rng.uniform(1, 2, count)
    own_x = (rng.gamma(2, size=count) - 2) / np.sqrt(2) if skew else rng.normal(size=count)
    homes["x"] = own_x + rng.normal(0, 0.5, areas)[homes["area"]]
    true_z = rng.normal(size=areas)
    errors = rng.normal(0, np.sqrt(UNIT_VARIANCE), count)
    errors = np.where(rng.random(count) < outliers, rng.normal(-2, 1, count), errors)
    homes["y"] = 3 + SLOPE * homes["x"] + (rng.normal(0, 0.15, areas) + z * true_z)[homes["area"]] + errors
    homes["income"] = welfare(homes["y"])
    if zeros:
        homes["income"] *= rng.random(count) < special.expit(1.5 + 1.5 * homes["x"])
    truth = (homes["income"] < LINE).groupby(homes["area"]).mean()

    homes["own_income"] = homes["income"]
    for _, cell in homes[rng.random(count) < 0.25].groupby(["area", "block"]):
        homes.loc[cell.index, ["y", "income"]] = np.roll(cell[["y", "income"]], 1, axis=0)
    readings = pd.DataFrame({"area": np.repeat(np.arange(2, areas), rng.integers(2, 8, areas - 2))})
    readings["z"] = rng.normal(true_z[readings["area"]], 1)
    sample = homes[homes["area"] < areas - 3].groupby("area").sample(n, random_state=0)
    return World(sample, homes.drop(columns=["y", "income", "own_income", "weight"]), truth, {"z": readings})


SAMPLE, CENSUS, _, SURVEYS = world(z=0.3)


def mapped(formula="income ~ x", sample=SAMPLE, census=CENSUS, **options):
    return sae.PovertyMap(formula, sample, area="area", census=census, **{"line": LINE} | options)


def both(formula, sample=SAMPLE, **options):
    """Return the map of the untransformed mean, and the same model as a `NestedError`."""
    ours = mapped(formula, sample, transform="none", indicators=["mean"], **{"errors": "normal"} | options)
    return ours, sae.NestedError(formula, sample, area="area", census=CENSUS, **options)


def gaps(ours, theirs):
    """Return the differences of the estimates, in standard errors."""
    table = theirs.estimates()
    return (ours.estimates()["estimate"].to_numpy() - table["estimate"]) / table["se"]


@pytest.mark.parametrize(
    ("formula", "options", "tolerance"),
    [
        ("y ~ x + z", {"surveys": SURVEYS, "cluster": "psu"}, 1e-3),
        ("y ~ x + z", {"surveys": SURVEYS, "weights": "weight", "correct_link": 0.75}, 0.05),
        ("y ~ s(x) + (1 | job)", {"block": "block", "audit": AUDIT}, 0.05),
    ],
)
def test_best_predictor_of_the_mean_is_the_nested_error_models(formula, options, tolerance):
    ours, theirs = both(formula, **options)
    assert gaps(ours.fit("reml", mse=None), theirs.fit("reml")).abs().max() < tolerance


@few_draws
def test_posterior_of_the_mean_is_the_nested_error_models():
    models = both("y ~ x + z", surveys=SURVEYS, errors="mixture", block="block", audit=AUDIT)
    ours, theirs = (model.fit(seed=1, draws=100) for model in models)
    assert np.sqrt(np.mean(gaps(ours, theirs) ** 2)) < 0.15  # Two runs of 200 effective draws differ by 0.1.
    assert ours.estimates()["se"].mean() == pytest.approx(theirs.estimates()["se"].mean(), rel=0.05)
    assert {"false_link_probability", "outlier_probability"} <= set(ours.table("units"))
    assert ours.table("covariates")["reading"].isna().sum() == 2


@few_draws
def test_false_links_and_outliers_no_longer_blur_the_poverty_rates():
    sample, census, truth, _ = world(areas=60, outliers=0.06)
    model = partial(mapped, sample=sample, census=census, indicators=["headcount"])
    with pytest.warns(sae.FitWarning, match="transform does not suit"):
        trusting = model(errors="normal").fit(seed=1).estimates().droplevel("indicator")
    fit = model(errors="mixture", **LINKS).fit(seed=1, draws=100)
    table = fit.estimates().droplevel("indicator")
    assert np.mean((table["estimate"] - truth) ** 2) < 0.8 * np.mean((trusting["estimate"] - truth) ** 2)
    assert fit.parameters().loc["x", "estimate"] == pytest.approx(SLOPE, abs=0.06)


@few_draws
def test_poverty_rates_are_covered_under_false_links_and_outliers():
    """One population's 60 areas give the coverage to within 0.04, as 30 independent ones would. So five are pooled."""
    covered = []
    for seed in range(5):
        sample, census, truth, _ = world(areas=60, outliers=0.06, seed=seed)
        model = mapped(sample=sample, census=census, indicators=["headcount"], errors="mixture", **LINKS)
        table = model.fit(seed=1, draws=100).estimates().droplevel("indicator")
        covered.append(truth.between(table["lower"], table["upper"]))
    assert_coverage(covered, independent=5 * 30)


def test_best_predictor_takes_the_false_links_out_of_the_unit_variance():
    sample, census, _, _ = world(areas=100, n=60)
    found = mapped(sample=sample, census=census, **LINKS).fit("reml", mse=None).parameters()["estimate"]
    assert found["unit_variance"] == pytest.approx(UNIT_VARIANCE, abs=0.025)  # Trusting the links gives 0.38.


def test_bootstrap_has_the_error_of_false_links_and_of_unread_covariates():
    ours, theirs = both("y ~ x + z", surveys=SURVEYS, **LINKS)
    ratio = ours.fit("reml", seed=1, replicates=40).estimates()["se"].to_numpy() / theirs.fit("reml").estimates()["se"]
    assert np.mean(ratio**2) == pytest.approx(1, abs=0.15)


def test_bootstrap_has_the_audits_error_on_another_machine():
    def slopes(checked):
        audit = pd.DataFrame({"checked": [checked], "correct": [0.75 * checked]})
        prepared = mapped(audit=audit)._data.prepared()
        fitted = GeneralBestPredictor(
            prepared, working_model(linear_spec(prepared, prepared.data.options), restricted=True)
        )
        replicates = pickle.loads(pickle.dumps(fitted.bootstrap())).args[1]
        return [replicates.draw(np.random.default_rng(k)).refit.sample["coefficients"][0, 1] for k in range(20)]

    # The slope is divided by λ, whose SD is 0.14 after 8 checks. That adds 0.13 to an SD of 0.04.
    assert np.std(slopes(8)) > 2 * np.std(slopes(8000))


def test_false_links_with_skewed_covariates_do_not_bend_the_transform():
    sample, census, _, _ = world(n=60, skew=True, welfare=lambda y: (1 + y) ** 2)
    powers = [
        mapped(sample=sample, census=census, transform="box_cox", **options).fit("reml", mse=None).parameters()
        for options in ({}, LINKS)
    ]
    trusting, allowing = (table.loc["power", "estimate"] for table in powers)
    assert allowing == pytest.approx(0.5, abs=0.1)
    assert trusting < 0.35


def test_owner_of_a_positive_welfare_is_likely_to_have_one():
    sample, census, _, _ = world(areas=60, n=100, zeros=True)
    prepared = mapped(sample=sample, census=census, errors="flexible", **LINKS)._data.prepared(flexible=True)
    spec = linear_spec(prepared, prepared.data.options - {Option.FLEXIBLE})
    spec = replace(spec, parts=replace(spec.parts, errors="normal"))
    found = PlugInFit(working_model(spec, restricted=True).hierarchy, restricted=True).sample["coefficients"][0]
    right = mapped(sample=sample.assign(income=sample["own_income"]).query("income > 0"), census=census)
    expected = right.fit("reml", mse=None).parameters()["estimate"]
    np.testing.assert_allclose(found, expected[["Intercept", "x"]], atol=0.03)


def test_a_file_of_cells_in_batches_gives_the_frames_estimates(tmp_path, monkeypatch):
    sample, census = (table.assign(x=table["x"].round(1)) for table in (SAMPLE, CENSUS))
    options = {"formula": "income ~ x + z + (1 | job)", "surveys": SURVEYS, "household_size": "people", **LINKS}
    expected = mapped(sample=sample, census=census, **options).fit("reml", mse=None).estimates()
    cells = census.drop(columns="psu").value_counts().reset_index().sample(frac=1, random_state=0)
    cells.to_csv(tmp_path / "census.csv", index=False)
    monkeypatch.setattr(stream, "BATCH", 500)
    found = mapped(sample=sample, census=tmp_path / "census.csv", count="count", **options).fit("reml", mse=None)
    np.testing.assert_allclose(found.estimates()["estimate"], expected["estimate"], rtol=1e-5)


@few_draws
@short_warm_up()
def test_the_order_of_the_census_changes_no_draw_of_the_default_fit():
    orders = CENSUS, CENSUS.sample(frac=1, random_state=0)
    one, other = (mapped(census=census, **LINKS).fit(seed=1, draws=10, chains=2).estimates() for census in orders)
    pd.testing.assert_frame_equal(one, other, rtol=1e-8)


def test_the_possible_owners_do_not_grow_with_the_census():
    rng = np.random.default_rng(0)

    def rows(copies):
        census = pd.concat([CENSUS] * copies)
        census["x"] += rng.normal(0, 0.1, len(census))
        return len(mapped(census=census, **LINKS)._data.prepared().tally.owners.count)

    assert rows(40) < 1.25 * rows(10)


def test_sure_links_give_the_plain_map():
    sure, plain = (mapped(errors="normal", **options).fit(seed=1) for options in ({"correct_link": 1}, {}))
    pd.testing.assert_frame_equal(sure.estimates(), plain.estimates())


def test_only_a_sample_inside_the_census_displaces_anyone():
    for inside in (True, False):
        prepared = mapped(sample_in_census=inside, **LINKS)._data.prepared()
        spec = linear_spec(prepared, prepared.data.options)
        fitted = GeneralBestPredictor(prepared, working_model(spec, restricted=True))
        assert spec.bayesian.candidates.outside.any() == inside
        assert fitted.replicates.displacement(fitted.fit).any() == inside


def test_the_sample_stands_for_a_cell_without_a_complete_row():
    census = CENSUS.assign(x=CENSUS["x"].mask((CENSUS["area"] == 0) & (CENSUS["block"] == "north")))
    with pytest.warns(sae.FitWarning, match="lack a covariate"):
        found = mapped(census=census, **LINKS).fit("reml", mse=None).parameters()["estimate"]
    expected = mapped(**LINKS).fit("reml", mse=None).parameters()["estimate"]
    assert found["x"] == pytest.approx(expected["x"], abs=0.01)


def test_analysis_file_saves_and_reports_the_corrections(tmp_path):
    for name, table in {"sample": SAMPLE, "census": CENSUS, "audit": AUDIT, "z": SURVEYS["z"]}.items():
        table.to_csv(tmp_path / f"{name}.csv", index=False)
    (tmp_path / "a.toml").write_text(
        'seed=1\n[model]\ntype="PovertyMap"\nformula="income ~ x + z"\narea="area"\nsample="sample.csv"\n'
        'census="census.csv"\nline=12\nblock="block"\naudit="audit.csv"\nsurveys={z="z.csv"}\n'
        '[fit]\nmethods=["reml"]\n[fit.reml]\nreplicates=10\n[output]\nformats=["csv"]'
    )
    assert main(["run", str(tmp_path / "a.toml"), "--output", str(tmp_path / "out")]) == 0
    fit = mapped("income ~ x + z", block="block", audit=AUDIT, surveys=SURVEYS).fit("reml", replicates=10, seed=1)
    found = pd.read_csv(tmp_path / "out" / "estimates.csv")
    np.testing.assert_allclose(found[["estimate", "se"]], fit.estimates()[["estimate", "se"]], rtol=1e-3)

    fit.save(tmp_path / "fit.nc")
    loaded = sae.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.table("covariates"), fit.table("covariates"))
    assert loaded.parameters().loc["correct_link[north]", "estimate"] == pytest.approx(0.75, abs=1e-3)
    assert "with false links and covariates from other surveys" in loaded.summary()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"block": "block"}, "Give either correct_link"),
        ({"block": "block", "correct_link": {"north": 0.8}}, "has nothing for block .*south"),
        ({**LINKS, "census": CENSUS.drop(columns="block")}, "census has no column 'block'"),
        ({**LINKS, "census": CENSUS.assign(block="north")}, "blocks of sample are not in census: 'south'"),
        ({**LINKS, "census": CENSUS.query("area > 0 or block == 'north'")}, r"0 in block south \(\d+ of 0\)"),
        ({"formula": "income ~ x * z", "surveys": SURVEYS}, "only as itself"),
        ({"surveys": SURVEYS}, "not in the formula"),
    ],
)
def test_bad_input_is_explained(options, message):
    with pytest.raises(sae.InputError, match=message):
        mapped(**options).fit("reml", mse=None)
