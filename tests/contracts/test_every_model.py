"""What every model must survive, by every method."""

import inspect
import random
import warnings
from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pytest

import bayessae as sae
from bayessae.model import Model
from bayessae.report.view import sliced
from tests.support.common import doubts_allowed, short_warm_up
from tests.support.contract_cases import AREAS, CASES

FITS = {
    "-".join([name, method, *map(str, options.values())]): (case, method, options)
    for name, case in CASES.items()
    for method, options in case.fits
}
#: The fits that the Gibbs sampler makes.
GIBBS = ["Flexible-hb-25", "Mixture-hb", "LinkedNestedError-hb", "MeasurementErrorNestedError-hb"]
NUMBERS = ["estimate", "se", "lower", "upper"]
every_fit = pytest.mark.parametrize("name", FITS)
every_case = pytest.mark.parametrize("case", CASES.values(), ids=CASES)


def cases_where(condition):
    chosen = {name: case for name, case in CASES.items() if condition(case)}
    return pytest.mark.parametrize("case", chosen.values(), ids=chosen)


def run(name, tables, **more):
    case, method, options = FITS[name]
    with warnings.catch_warnings():
        if name == "Flexible-hb-25":  # So few draws cannot meet the sampler's standard.
            warnings.filterwarnings("ignore", "Some parameter has only|The chains disagree", sae.FitWarning)
        return case.make(tables).fit(method, seed=1, **options | more)


@cache
def baseline(name):
    return run(name, FITS[name][0].tables())


def run_briefly(name, tables, **more):
    """Fit with short Gibbs chains. They serve as well as long ones for what holds of every draw."""
    if name not in GIBBS:
        return run(name, tables, **more)
    with short_warm_up(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Some parameter has only|The chains disagree", sae.FitWarning)
        return run(name, tables, draws=10, chains=2, **more)


@cache
def brief_baseline(name):
    return run_briefly(name, FITS[name][0].tables()) if name in GIBBS else baseline(name)


def frequentist_estimates(case, model):
    """Return the estimates by the case's first frequentist method."""
    method = next(method for method, _ in case.fits if method != "hb")
    bootstrap = {"replicates": 4} if case.model is sae.PovertyMap else {}
    return model.fit(method, seed=1, **bootstrap).estimates()


def by_area(fit, level=0.95):
    """Return the estimates of the last period, or of the first outcome or indicator."""
    return sliced(fit.estimates(level), None)[0]


def changed(case, change):
    return {key: change(table.copy()) for key, table in case.tables().items()}


def first(tables):
    return next(iter(tables.values()))


def test_every_model_has_a_case():
    public = [getattr(sae, name) for name in sae.__all__]
    assert {m for m in public if isinstance(m, type) and issubclass(m, Model)} == {c.model for c in CASES.values()}


@every_fit
def test_results_have_the_promised_form(name):
    fit = baseline(name)
    table = by_area(fit)
    assert list(table) == [*NUMBERS, "cv", "direct", "direct_se", "shrinkage", "n", "sampled"]
    assert table.index.name == "area"
    assert list(table.index) == list(range(1, AREAS + 1))
    assert ((table["lower"] < table["estimate"]) & (table["estimate"] < table["upper"])).all()
    assert (by_area(fit, 0.5)["upper"] < table["upper"]).all()
    assert table["shrinkage"].between(0, 1).all()
    assert list(fit.parameters()) == NUMBERS
    assert {"Intercept", "x", "g[T.west]"} <= {name.removeprefix("y:") for name in fit.parameters().index}
    assert fit.check()["verdict"].str.endswith(".").all()
    assert "Intercept" in fit.summary()
    assert fit.plot("shrinkage").axes[0].has_data()
    if fit.method == "hb":
        assert {"posterior", "log_likelihood", "posterior_predictive", "observed_data"} <= set(fit.idata.children)
        assert fit.idata["posterior"]["theta"].dims[:3] == ("chain", "draw", "area")
        assert fit.idata["posterior"]["shrinkage"].dims[:3] == ("chain", "draw", "area")
        assert fit.idata["log_likelihood"]["y"].sizes["area"] == AREAS - 1


@every_fit
def test_row_order_and_key_types_change_nothing(name):
    case = FITS[name][0]
    kinds = iter([lambda keys: keys.astype(str), lambda keys: keys.astype("category"), lambda keys: keys] * 2)

    def shuffle(table):
        return table.assign(area=next(kinds)(table["area"])).sample(frac=1, random_state=len(table))

    tables = changed(case, shuffle)
    result, expected = by_area(run_briefly(name, tables)), by_area(brief_baseline(name))
    result.index = result.index.astype(int)
    if case.area_level:
        rows = first(tables).query("year == 2023") if "year" in first(tables) else first(tables)
        assert list(result.index) == list(rows["area"].astype(int))
    pd.testing.assert_frame_equal(result.loc[expected.index], expected, rtol=1e-8)


@every_fit
def test_units_change_nothing_else(name):
    """The values are multiplied by a million, and lie a million of their old units from zero."""
    factor = 1e6
    shift = 1e6 * factor
    units = FITS[name][0].units

    def convert(table):
        for variable, powers in units.items():
            for column in set(powers) & set(table):
                table[column] = table[column] * factor ** powers[column] + shift * (column == variable)
        return table

    with doubts_allowed():
        result = by_area(run(name, changed(FITS[name][0], convert)))
    factor, shift = (factor, shift) if "y" in units else (1, 0)
    fit = baseline(name)
    expected, convergence = by_area(fit), getattr(fit._estimation.posterior, "convergence", None)
    # Rounding sends NUTS down another path. The tolerance is then 5 Monte Carlo errors of a difference of means.
    tolerance = 1e-6 if convergence is None else 5 * np.sqrt(2 / convergence.effective_draws)
    gaps = ((result["estimate"] - shift) / factor - expected["estimate"], result["se"] / factor - expected["se"])
    np.testing.assert_array_less(np.abs(gaps) / expected["se"].to_numpy(), tolerance)


@every_fit
def test_unsampled_area_is_predicted_with_more_uncertainty(name):
    table = by_area(baseline(name))
    area = table.loc[AREAS]
    assert list(table.index[~table["sampled"]]) == [AREAS]
    assert np.isnan(area["direct"])
    assert (area["n"], area["shrinkage"]) == (0, pytest.approx(1))
    assert area["se"] > table["se"].median()


@every_fit
def test_area_with_one_unit_is_estimated(name):
    area = by_area(baseline(name)).loc[1]
    assert area["n"] == 1
    assert area["sampled"]
    assert 0 < area["se"] < np.inf


@every_fit
def test_seed_fixes_the_numbers_and_nothing_else_is_touched(name):
    case, _, options = FITS[name]
    tables = case.tables()
    states = random.getstate(), np.random.get_state()[1].tolist()  # noqa: NPY002
    if name == "Mixture-hb":  # One whole run shows that the seed also fixes how long the chains go on.
        fit = run(name, tables)
        expected = baseline(name)
    else:
        jobs = {"n_jobs": 2} if options.get("mse") in ("jackknife", "bootstrap") else {}
        fit = run_briefly(name, tables, **jobs)
        expected = brief_baseline(name)
    pd.testing.assert_frame_equal(by_area(fit), by_area(expected), check_exact=True)
    if fit.method == "hb":
        assert fit.idata["posterior"]["theta"].equals(expected.idata["posterior"]["theta"])
    assert states == (random.getstate(), np.random.get_state()[1].tolist())  # noqa: NPY002
    for key, table in case.tables().items():
        pd.testing.assert_frame_equal(tables[key], table)


@every_fit
def test_benchmark_meets_its_figure(name):
    fit, weights = baseline(name), pd.Series(np.arange(AREAS) + 10.0, range(1, AREAS + 1))
    before = by_area(fit)
    total = weights @ (before["estimate"] + 0.2 * before["se"])
    at = sliced(fit.estimates(), None)[1]
    figure = total if at is None else {at: total}
    for options in ({"method": "uncertainty"}, {"spread": True}):
        after = by_area(fit.benchmark(total=figure, weights=weights[::-1], **options))
        assert weights @ after["estimate"] == pytest.approx(total, rel=1e-10)
        assert ((after["lower"] < after["estimate"]) & (after["estimate"] < after["upper"])).all()
    pd.testing.assert_frame_equal(by_area(fit), before)


#: Saving is slow, so these are every case once, and every method whose results have a form of their own. The adjusted
#: likelihoods and the like have that of REML.
SAVED = [
    "FayHerriot-hb",
    "FayHerriot-hb-nuts",
    "FayHerriot-reblup",
    "FayHerriot-adm",
    "FayHerriot-reml-bootstrap-50",
    "LogFayHerriot-hb",
    "LogFayHerriot-reml",
    "SmoothedFayHerriot-reml",
    "AreaProportion-hb",
    "AreaProportion-adm",
    "AreaCount-ml",
    "MeasurementErrorFayHerriot-moment",
    "SpatialFayHerriot-reml",
    "TemporalFayHerriot-reml",
    "MultivariateFayHerriot-reml",
    "SubAreaFayHerriot-reml",
    "PovertyMap-hb",
    "PovertyMap-reblup-4",
    "Flexible-hb-25",
    "Flexible-reml-8",
    "TwoFold-hb",
    "ZeroInflated-hb-100",
    "NestedError-hb",
    "NestedError-reblup",
    "NestedError-mquantile",
    "Mixture-hb",
    "Mixture-em",
    "LinkedNestedError-hb",
    "LinkedNestedError-reml",
    "WeightedCensus-reml",
    "MeasurementErrorNestedError-hb",
    "MeasurementErrorNestedError-moment",
]


def test_every_case_is_saved():
    assert {name.partition("-")[0] for name in SAVED} == set(CASES)


@pytest.mark.parametrize("name", SAVED)
def test_saved_fit_gives_the_same_results(name, tmp_path):
    fit = baseline(name)
    fit.save(tmp_path / "fit.nc")
    loaded = sae.load(tmp_path / "fit.nc")
    assert loaded.summary() == fit.summary()
    calls = [lambda f: f.estimates(), lambda f: f.parameters(0.9), lambda f: f.shrinkage(), lambda f: f.residuals()]
    table, at = sliced(fit.estimates(), None)
    mean = table["estimate"].mean() if at is None else {at: table["estimate"].mean()}
    calls += [lambda f: f.check(brown=True), lambda f: f.benchmark(mean=mean, spread=True).estimates()]
    for call in calls + [lambda f, name=name: f.table(name) for name in fit._record.table_names]:
        pd.testing.assert_frame_equal(call(loaded), call(fit), rtol=1e-10, check_index_type=False)
    odd = fit.estimates(0.87)
    np.testing.assert_array_less(abs(loaded.estimates(0.87)["upper"] - odd["upper"]), 0.01 * odd["se"])
    if fit.method == "hb":
        assert loaded.idata.equals(fit.idata)
    if name in ("FayHerriot-hb", "PovertyMap-hb"):
        for one, file in ((fit, "a.html"), (loaded, "b.html")):
            one.report(tmp_path / file)
        assert (tmp_path / "a.html").read_bytes() == (tmp_path / "b.html").read_bytes()


@every_fit
def test_option_that_does_not_apply_is_an_error(name):
    case, method, _ = FITS[name]
    option = {"mse": None} if method == "hb" else {"chains": 2}
    with pytest.raises(sae.InputError, match=f"{next(iter(option))}.*does not apply"):
        case.make(case.tables()).fit(method, **option)


@every_case
def test_polars_frames_paths_and_indexes_are_read_alike(case, tmp_path):
    expected = frequentist_estimates(case, case.make(case.tables()))

    def saved(table):
        path = tmp_path / f"{len(list(tmp_path.iterdir()))}.csv"
        table.to_csv(path, index=False)
        return path

    for form in (pl.from_pandas, saved, lambda table: table.set_index("area")):
        pd.testing.assert_frame_equal(frequentist_estimates(case, case.make(changed(case, form))), expected)


@every_case
def test_later_changes_to_the_tables_do_not_reach_the_model(case):
    tables = case.tables()
    model = case.make(tables)
    expected = frequentist_estimates(case, model)
    for table in tables.values():
        table.loc[:, [name for name in ("y", "x") if name in table]] = 0.0
    pd.testing.assert_frame_equal(frequentist_estimates(case, model), expected)


@cases_where(lambda case: "census" not in case.tables())
def test_duplicate_keys_are_listed(case):
    tables = case.tables()
    key = "data" if case.area_level else "population"
    tables[key] = pd.concat([tables[key], tables[key].query("area in (7, 12)")])
    with pytest.raises(sae.InputError, match=r"duplicate keys: 7\b.*, 12\b"):
        case.make(tables)


unit_level = cases_where(lambda case: not case.area_level)


@unit_level
def test_sampled_area_missing_from_the_population_is_named_with_a_near_match(case):
    tables = changed(case, lambda table: table.assign(area="county " + table["area"].astype(str)))
    first(tables)["area"] = first(tables)["area"].replace("county 12", "conty 12")
    with pytest.raises(sae.InputError, match=r"not in \w+: 'conty 12' \(did you mean 'county 12'\?\)"):
        case.make(tables)


def with_area_2_cut_to(case, fewer):
    """Make the population of area 2 its sample, less some units."""
    tables = case.tables()
    own = first(tables).query("area == 2").iloc[fewer:]
    if "census" in tables:
        tables["census"] = pd.concat([tables["census"].query("area != 2"), own[tables["census"].columns]])
    else:
        table, keys = tables["population"], [key for key in ("area", "block") if key in own]
        own = own.groupby(keys).agg(x=("x", "mean"), g=("g", "first"), size=("x", "size")).reset_index()
        tables["population"] = pd.concat([table.query("area != 2"), own])
    return tables


@pytest.mark.parametrize("name", [name for name, (case, _, _) in FITS.items() if not case.area_level])
def test_fully_sampled_area_gets_its_mean_without_error(name):
    tables = with_area_2_cut_to(FITS[name][0], 0)
    with doubts_allowed():
        area = by_area(run_briefly(name, tables)).loc[2]
    mean = first(tables).query("area == 2")["y"].mean()
    np.testing.assert_allclose(area[NUMBERS].to_numpy(float), [mean, 0, mean, mean], atol=1e-9)


@unit_level
def test_sample_larger_than_its_population_is_an_error(case):
    with pytest.raises(sae.InputError, match=r"more units than \w+ in area 2\b"):
        case.make(with_area_2_cut_to(case, 1))


@cases_where(lambda case: "population" in case.tables())
def test_non_linear_term_needs_more_than_area_means(case):
    with pytest.raises(sae.InputError, match=r"'log\(x\)' is not linear in 'x'.*own mean") as caught:
        case.make(case.tables(), "y ~ log(x)")
    assert ("census=" in str(caught.value)) == ("census" in inspect.signature(case.model).parameters)


@cases_where(lambda case: case.model is not sae.MeasurementErrorFayHerriot)  # It predicts its noisy x.
def test_missing_covariate_is_named(case):
    tables = case.tables()
    first(tables).loc[3, "x"] = np.nan
    with pytest.raises(sae.InputError, match=r"'x' .* missing in (area 4|row 3)\b"):
        case.make(tables)


def test_missing_exact_covariate_is_named_beside_a_noisy_one():
    case = CASES["MeasurementErrorFayHerriot"]
    tables = case.tables()
    first(tables).loc[3, "g"] = None
    with pytest.raises(sae.InputError, match=r"'g' .* missing in area 4\b"):
        case.make(tables)


@every_case
def test_category_seen_only_outside_the_sample_is_named(case):
    tables = changed(case, lambda t: t.assign(g=t["g"].mask(t["area"] == AREAS, "east")) if "g" in t else t)
    with pytest.raises(sae.InputError, match=r"'g' .* level 'east'.* (areas? 30|rows? \d)"):
        case.make(tables)


@every_case
def test_collinear_covariates_are_named(case):
    tables = changed(case, lambda table: table.assign(z=2 * table["x"] + 1) if "x" in table else table)
    with pytest.raises(sae.InputError, match=r"collinear.*'z' follows from 'x'"):
        case.make(tables, "y ~ x + g + z")


@every_case
def test_too_few_areas_says_how_many_are_needed(case):
    with pytest.raises(sae.InputError, match=r"Too few areas.*at least \d"):
        case.make(changed(case, lambda table: table[table["area"].isin([2, 3])]), "y ~ x")


@cases_where(lambda case: "se" in case.arguments)
@pytest.mark.parametrize("value", [0, 1e-15, np.nan])
def test_zero_or_missing_variance_is_never_exact(case, value):
    tables = case.tables()
    tables["data"].loc[[4, 8], "se"] = value
    if case.smooths:
        for method, _ in case.fits:
            table = case.make(tables).fit(method, seed=1).estimates()
            assert (table.loc[[5, 9], "se"] > 0.5 * table["se"].median()).all()
        return
    with pytest.raises(sae.InputError, match=r"'se' .* areas 5\b.*, 9\b.*\. .*[sS]moothed"):
        case.make(tables)


@every_fit
def test_zero_area_variance_warns_or_is_avoided(name):
    case = FITS[name][0]
    tables = case.tables()
    table = first(tables)
    noise = table["y"] - table.groupby("area")["y"].transform("mean")
    table["y"] = (table["y"].mean() + 0.001 * table["x"] + 1e-4 * np.sin(table["area"]) + noise).where(
        table["y"].notna()
    )
    if "family" in case.arguments:
        table["y"] = (1 + table.groupby("area").cumcount()) * (table.index % 2)
    if case.model is sae.AreaCount:
        table["y"] = (5 * table["n"]).where(table["y"].notna())
    with doubts_allowed():
        fit = run_briefly(name, tables)
    if (fit.parameters()["estimate"].filter(regex="^(area|parent|time)_variance") > 0).all():
        assert fit.method not in ("reml", "ml", *("moment", "anova") * case.area_level)
        return
    with pytest.warns(sae.FitWarning, match=r"estimated at zero.*Try"):
        run(name, tables)
    assert "estimated at zero" in fit.summary()
    assert (by_area(fit)["se"] > 0).all()


@every_case
def test_built_model_simulates_from_its_prior(case):
    model = case.make(case.tables())
    simulated = model.prior_predictive(draws=5, seed=1)["prior_predictive"]["y"]
    assert simulated.shape[:2] == (1, 5)
    assert (simulated.std("draw") > 0).any()
    assert np.isfinite(simulated).all()


@cases_where(lambda case: case.sampled and (not case.area_level or case.model is sae.FayHerriot))
def test_doubtful_chains_warn_and_say_so_again(case):
    with pytest.warns(sae.FitWarning) as caught:
        fit = case.make(case.tables()).fit(engine=case.engine, chains=1, draws=50, seed=1)
    assert any("R-hat is not finite" in str(warning.message) for warning in caught)
    assert "R-hat is not finite" in fit.summary()
    assert not fit.check().loc["convergence", "passed"]
