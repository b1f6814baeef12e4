"""Poverty maps over time, and with (1 | g), (x | g) and s(x)."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import special

import bayessae as sae
from bayessae.cli.main import main
from bayessae.data import stream
from bayessae.data.table import Table
from bayessae.effects.base import RowEffect
from bayessae.unit.general.corrections import working_model
from bayessae.unit.poverty.best import GeneralBestPredictor
from bayessae.unit.poverty.specs import linear_spec
from tests.support.common import assert_coverage, covers

pytestmark = pytest.mark.filterwarnings("ignore::bayessae.FitWarning")

YEARS = [2020, 2021, 2022]


def population(seed=0, areas=12, size=120, job=0.0, slope=0.0, curve=0.0, years=YEARS):
    """Return a sample and its census. Log welfare ``y`` has effects of the job with these SDs, and a curve in z."""
    rng, count = np.random.default_rng(seed), areas * size
    homes = pd.DataFrame({"area": np.repeat(np.arange(areas), size), "psu": np.arange(count) // 10})
    homes["region"], homes["people"] = homes["area"] // 3, rng.integers(1, 5, count)
    jobs = (homes["area"] + rng.integers(0, 4, count)) % 10
    homes["job"] = np.array(list("abcdefghij"))[jobs]
    homes["x"], homes["z"] = rng.normal(size=count), rng.uniform(-2, 2, count)
    lasting = rng.normal(0, 0.15, areas)[homes["area"]] + rng.normal(0, 0.1, count // 10)[homes["psu"]]
    lasting += rng.normal(0, job, 10)[jobs] + (0.3 + rng.normal(0, slope, 10)[jobs]) * homes["x"]
    lasting += curve * np.cos(2 * homes["z"])
    waves = []
    for step, year in enumerate(years):
        y = lasting + 0.1 * step + rng.normal(0, 0.08, areas)[homes["area"]] + rng.normal(0, 0.3, count)
        waves.append(homes.assign(year=year, y=y, income=np.exp(y), weight=rng.uniform(1, 3, count)))
    census = pd.concat(waves, ignore_index=True)
    chosen = (rng.random(len(census)) < 0.4) & ((census["psu"] + census["year"]) % 3 == 0) & (census["area"] > 0)
    return census[chosen], census.drop(columns=["y", "income", "weight"]), census


SAMPLE, CENSUS, _ = population(job=0.3, slope=0.15, curve=0.3)
ONE_YEAR = CENSUS[CENSUS["year"] == 2020].drop(columns="year")
FIRST_SAMPLE = SAMPLE[SAMPLE["year"] == 2020]
PAIRS = pd.DataFrame({"from": range(11), "to": range(1, 12)})


def best(formula, sample=SAMPLE, **options):
    return sae.PovertyMap(formula, sample, area="area", **options).fit("reml", mse=None).estimates()["estimate"]


@pytest.mark.parametrize(
    ("formula", "options", "tolerance"),
    [
        ("y ~ x + (0 + x | job)", {"census": CENSUS, "cluster": "psu"}, 1e-6),
        ("y ~ x + C(year) + (1 | job:year)", {"census": ONE_YEAR, "parent": "region", "neighbours": PAIRS}, 1e-6),
        ("y ~ x + (1 | year) + (x | area) + s(z)", {"census": ONE_YEAR, "weights": "weight"}, 1e-4),  # other knots
    ],
)
def test_the_mean_without_a_transform_is_the_nested_error_models(formula, options, tolerance):
    options = options | {"time": "year"}
    expected = sae.NestedError(formula, SAMPLE, area="area", **options).fit("reml", mse=None).estimates()["estimate"]
    found = best(formula, transform="none", indicators="mean", **options).xs("mean", level="indicator")
    pd.testing.assert_series_equal(found, expected, atol=tolerance, rtol=0)


def test_the_posterior_of_the_means_and_their_changes_is_the_nested_error_models():
    formula, options = "y ~ x + (1 | job) + s(z)", {"area": "area", "census": ONE_YEAR, "time": "year"}
    expected = sae.NestedError(formula, SAMPLE, **options).fit(seed=1)
    found = sae.PovertyMap(formula, SAMPLE, transform="none", indicators="mean", errors="normal", **options).fit(seed=1)
    for ours, theirs in (found.estimates(), expected.estimates()), (found.table("changes"), expected.table("changes")):
        ours = ours.xs("mean", level="indicator")
        # With 1,000 draws, a mean has a Monte Carlo error of 0.032 SDs, and an SD one of 2.5%. The limits are 5 each.
        assert ((ours["estimate"] - theirs["estimate"]).abs() < 0.16 * theirs["se"]).all()
        np.testing.assert_allclose(ours["se"], theirs["se"], rtol=0.125)


def test_the_groups_give_the_headcount_of_a_predictor_that_takes_every_household():
    """The textbook predictor at the same variances. The levels that the sample lacks add their whole variance."""
    census = ONE_YEAR.assign(street=ONE_YEAR["psu"] // 2)
    sample = FIRST_SAMPLE.assign(street=FIRST_SAMPLE["psu"] // 2)
    sample = sample.assign(y=sample["y"] + np.random.default_rng(1).normal(0, 0.6, 72)[sample["street"]])
    options = {"area": "area", "census": census, "transform": "none", "indicators": "headcount", "line": 0.3}
    model = sae.PovertyMap("y ~ x + (1 | street) + (0 + x | job)", sample, sample_in_census=False, **options)
    fit = model.fit("reml", mse=None)
    variances = fit.parameters()["estimate"]

    def design(table):
        slopes = (table["job"].to_numpy()[:, None] == np.unique(census["job"])) * (
            table[["x"]] - sample["x"].mean()
        ).values
        return np.column_stack(
            [np.ones(len(table)), table["x"], np.eye(12)[table["area"]], np.eye(72)[table["street"]], slopes]
        )

    prior = np.repeat([np.inf, *variances[["area_variance", "street_variance", "x|job_variance"]]], [2, 12, 72, 10])
    ours, theirs, noise = design(sample), design(census), variances["unit_variance"]
    covariance = np.linalg.inv(ours.T @ ours / noise + np.diag(1 / np.maximum(prior, 1e-12)))
    mean, variance = theirs @ covariance @ ours.T @ sample["y"] / noise, ((theirs @ covariance) * theirs).sum(axis=1)
    expected = pd.Series(special.ndtr((0.3 - mean) / np.sqrt(noise + variance))).groupby(census["area"].values).mean()
    np.testing.assert_allclose(fit.estimates()["estimate"], expected, atol=0.01)


@pytest.mark.parametrize(
    ("term", "truth"), [("(1 | job)", {"job": 0.5}), ("(x | job)", {"slope": 0.5}), ("s(z)", {"curve": 0.8})]
)
def test_a_term_that_the_population_has_brings_the_headcounts_nearer_to_the_truth(term, truth):
    def headcounts(seed, added):
        """Return the estimates, and the true values."""
        sample, census, whole = population(seed, areas=40, years=[2020], **truth)
        options = {"area": "area", "census": census, "line": 0.7, "indicators": "headcount", "errors": "normal"}
        fit = sae.PovertyMap(f"income ~ x + {added}", sample, **options).fit(seed=1, draws=100)
        return fit.estimates(), (whole["income"] < 0.7).groupby(whole["area"]).mean().to_numpy()

    with_term, true = headcounts(2, term)
    plain, _ = headcounts(2, "z")
    assert np.mean((with_term["estimate"] - true) ** 2) < 0.8 * np.mean((plain["estimate"] - true) ** 2)
    assert_coverage([covers(with_term, true), covers(*headcounts(3, term)), covers(*headcounts(4, term))])


def test_flexible_errors_and_zeros_take_effects_and_cover_the_truth():
    whole = population(job=0.3, slope=0.15, curve=0.3)[2]
    whole["income"] *= np.random.default_rng(1).random(len(whole)) > np.where(whole["job"] < "d", 0.25, 0.02)
    options = {"area": "area", "time": "year", "cluster": "psu", "household_size": "people", "errors": "flexible"}
    model = sae.PovertyMap(
        "income ~ x + (1 | job) + s(z)",
        whole.loc[SAMPLE.index],
        census=ONE_YEAR,
        line=0.7,
        indicators="headcount",
        **options,
    )
    fit = model.fit(seed=1, draws=25)
    poor = (
        whole.assign(poor=whole["people"] * (whole["income"] < 0.7)).groupby(["area", "year"])[["poor", "people"]].sum()
    )
    scores = (fit.estimates()["estimate"].to_numpy() - poor["poor"] / poor["people"]) / fit.estimates()["se"].to_numpy()
    assert 0.65 < np.sqrt(np.mean(scores**2)) < 1.35  # 3 SEs of 36 scores
    assert fit.parameters().loc["zero:job_variance", "lower"] > 0.1


def test_a_relative_line_is_each_periods_own():
    options = {"census": ONE_YEAR, "time": "year", "indicators": "headcount", "transform": "none"}
    relative = best("income ~ x", **options)
    for year, median in SAMPLE.groupby("year")["income"].median().items():
        fixed = best("income ~ x", line=0.6 * median, **options)
        pd.testing.assert_series_equal(relative.xs(year, level="year"), fixed.xs(year, level="year"))


def test_a_period_without_a_sample_is_predicted_with_the_last_line():
    model = sae.PovertyMap("income ~ x", SAMPLE[SAMPLE["year"] < 2022], area="area", census=CENSUS, time="year")
    fit, line = model.fit("reml", mse=None), 0.6 * SAMPLE.loc[SAMPLE["year"] == 2021, "income"].median()
    assert f"{line:,.6g} in 2022" in " ".join(str(fit.summary()).split())
    assert not fit.estimates().xs(2022, level="year")["sampled"].any()


def test_changes_aggregates_and_benchmarks_survive_saving(tmp_path):
    census = ONE_YEAR.assign(north=ONE_YEAR["area"] < 6).drop(columns="region")
    options = {"area": "area", "time": "year", "indicators": ["headcount", "gini"], "errors": "normal"}
    fit = sae.PovertyMap("income ~ x", SAMPLE, census=census, **options).fit(seed=1, draws=10)
    fit.save(tmp_path / "fit.nc")
    loaded = sae.load(tmp_path / "fit.nc")
    assert loaded.aggregate("north").notna().all(axis=None)
    moved = loaded.benchmark(mean={(2021, "headcount"): 0.25})
    expected = fit.aggregate()["estimate"].xs("headcount", level="indicator").to_numpy().copy()
    expected[1] = 0.25
    np.testing.assert_allclose(moved.aggregate()["estimate"].xs("headcount", level="indicator"), expected, rtol=1e-6)
    steps = moved.estimates()["estimate"].groupby(["area", "indicator"]).diff().dropna()
    np.testing.assert_allclose(moved.table("changes")["estimate"], steps, atol=1e-6)


@pytest.mark.parametrize("census", [CENSUS, ONE_YEAR], ids=["with periods", "without"])
def test_a_file_of_cells_in_batches_gives_the_frames_estimates(census, tmp_path, monkeypatch):
    def dated(table):
        return table.assign(year=pd.to_datetime(table["year"].astype(str))) if "year" in table else table

    formula, options = "income ~ x + (1 | job:year)", {"sample": dated(SAMPLE), "time": "year"}
    expected = best(formula, census=dated(pd.concat([census, census])), **options)
    dated(census).assign(homes=2).sort_values("job").to_csv(tmp_path / "census.csv", index=False)
    monkeypatch.setattr(stream, "BATCH", len(census) // 2)
    found = best(formula, census=tmp_path / "census.csv", count="homes", **options)
    np.testing.assert_allclose(found, expected, atol=1e-9)


def test_the_tally_does_not_grow_with_the_census():
    def size(copies):
        census = pd.concat([ONE_YEAR] * copies)
        model = sae.PovertyMap("income ~ x + (x | job) + s(z)", FIRST_SAMPLE, area="area", census=census)
        return len(pickle.dumps(model._data.prepared().tally))

    assert size(8) < 1.05 * size(1)


def test_an_effect_gives_the_design_of_any_rows_on_another_machine():
    formula = "y ~ x + (scale(x) | job:region) + s(center(z))"
    hierarchy = sae.NestedError(formula, FIRST_SAMPLE, area="area", census=ONE_YEAR)._data.general.hierarchy
    effects = [effect for effect in hierarchy.linking.effects if isinstance(effect, RowEffect)]
    assert len(effects) == 3
    for effect in effects:
        design = pickle.loads(pickle.dumps(effect.without_rows())).design(Table(ONE_YEAR.tail(7)))
        np.testing.assert_allclose(design.toarray(), effect.shared.design[-7:].toarray(), atol=1e-9)


def test_a_bootstrap_over_periods_gives_the_same_errors_on_another_machine():
    prepared = sae.PovertyMap("income ~ x", SAMPLE, area="area", census=ONE_YEAR, time="year")._data.prepared()
    here = GeneralBestPredictor(
        prepared, working_model(linear_spec(prepared, prepared.data.options), restricted=True)
    ).bootstrap()
    there = pickle.loads(pickle.dumps(here))
    np.testing.assert_array_equal(there(None, np.random.default_rng(1)), here(None, np.random.default_rng(1)))


def test_households_without_a_group_are_taken_to_be_like_the_rest():
    census = ONE_YEAR.assign(job=ONE_YEAR["job"].mask(ONE_YEAR.index % 40 == 1))
    with pytest.warns(sae.FitWarning, match="'job' is missing for 36"):
        best("income ~ x + (1 | job)", FIRST_SAMPLE, census=census)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("income ~ (1 | job)", {"census": ONE_YEAR.replace({"job": {"a": "b"}})}, "levels of 'job' of sample are not"),
        ("income ~ (1 | job)", {"census": ONE_YEAR.drop(columns="job")}, "no column 'job'"),
        ("income ~ s(job)", {}, "is a category"),
        ("income ~ (1 | area)", {}, "repeats the area effect"),
        ("income ~ (1 | psu)", {"cluster": "psu"}, "repeats cluster="),
        ("income ~ x", {"time": "year", "sample": FIRST_SAMPLE}, "Too few areas or periods"),
        (
            "income ~ x",
            {"time": "year", "census": CENSUS[CENSUS["year"] < 2022]},
            "periods of sample are not in census",
        ),
        ("income ~ C(year)", {"time": "year", "census": CENSUS, "sample": SAMPLE[SAMPLE["year"] < 2022]}, "2022"),
        ("y ~ x", {"time": "year", "transform": "none"}, "in 2020.*Give line= an amount"),
    ],
)
def test_bad_input_is_refused_before_the_census_is_tallied(formula, options, message):
    with pytest.raises(sae.InputError, match=message):
        sae.PovertyMap(formula, area="area", **({"sample": SAMPLE, "census": ONE_YEAR} | options))


def test_an_analysis_file_takes_periods_terms_and_figures_by_period(tmp_path):
    SAMPLE.to_csv(tmp_path / "sample.csv", index=False)
    ONE_YEAR.to_parquet(tmp_path / "census.parquet")
    (tmp_path / "a.toml").write_text(
        '[model]\ntype="PovertyMap"\nformula="income ~ x + (1 | job) + s(z)"\narea="area"\ntime="year"\n'
        'sample="sample.csv"\ncensus="census.parquet"\n[fit]\nmethods=["reml"]\n[fit.reml]\nreplicates=4\n'
        '[benchmark]\nmean={2021={headcount=0.2}}\n[output]\nformats=["csv"]\n'
    )
    assert main(["run", str(tmp_path / "a.toml"), "--output", str(tmp_path / "out")]) == 0
    table = pd.read_csv(tmp_path / "out" / "estimates.csv").query("year == 2021 and indicator == 'headcount'")
    assert table["estimate"].mean() == pytest.approx(0.2, abs=1e-4)


@pytest.mark.parametrize("outlying", [0, 0.08])
def test_a_mixture_warns_where_the_cap_cuts_off_its_outliers(outlying):
    rng = np.random.default_rng(0)
    census = pd.DataFrame({"area": np.repeat(np.arange(30), 50), "x": rng.normal(size=1500)})
    errors = np.where(rng.random(1500) < outlying, rng.normal(1.5, 2, 1500), rng.normal(0, 0.3, 1500))
    sample = census.assign(y=np.exp(0.3 * census["x"] + errors)).groupby("area").sample(8, random_state=0)
    model = sae.PovertyMap("y ~ x", sample, area="area", census=census, line=0.6, errors="mixture")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sae.FitWarning)
        fit = model.fit(seed=1, draws=40)
    assert any("capped" in text for text in fit.warnings) == (outlying > 0)
