"""The contract of every pair of parts, and each effect against dense algebra."""

from functools import cache
from itertools import combinations

import numpy as np
import pandas as pd
import pytest

import bayessae as sae
from bayessae.cli.main import main
from tests.support.common import assert_coverage, covers, doubts_allowed, log_density, simple_model, simulate_areas
from tests.support.parts import OBSERVATIONS, PARTS, draw

# Each pair of effects takes the observations in turn, in such a way that each effect meets every observation too.
PAIRS = [(OBSERVATIONS[(i + j) % 4], PARTS[i], PARTS[j]) for i, j in combinations(range(len(PARTS)), 2)]
every_pair = pytest.mark.parametrize("pair", PAIRS, ids="-".join)
#: Each part and each observation once, and every pair of the parts that give a saved fit another axis or table.
SAVED_PARTS = [
    ("neighbours", "error"),
    ("intercepts", "spline"),
    ("slopes", "outcomes"),
    ("time", "outcomes"),
    ("time", "parent"),
    ("parent", "outcomes"),
]
SAVED_PAIRS = [pair for pair in PAIRS if pair[1:] in SAVED_PARTS]
NUMBERS = ["estimate", "se", "lower", "upper"]


@pytest.fixture(autouse=True)
def few_areas_may_leave_a_variance_at_zero():
    with doubts_allowed():
        yield


@cache
def drawn(pair):
    """Each pair has a seed of its own, so that their errors can be pooled."""
    return draw(np.random.default_rng(PAIRS.index(pair)), pair[0], pair[1:], side=4, information=2)


def quick(model):
    return model.fit(seed=1, chains=2, draws=200)


@cache
def bayes(pair):
    return quick(drawn(pair).model)


@cache
def frequentist(pair):
    return drawn(pair).model.fit("ml" if pair[0] in ("share", "count") else "reml")


def test_pairs_join_every_effect_to_every_observation():
    assert len({(pair[0], part) for pair in PAIRS for part in pair[1:]}) == len(OBSERVATIONS) * len(PARTS)
    assert {name for pair in SAVED_PAIRS for name in pair} == {*OBSERVATIONS, *PARTS}


@every_pair
def test_both_methods_find_the_truth_and_each_other(pair):
    hb = bayes(pair).estimates()
    other = frequentist(pair).estimates()
    assert "NUTS" not in bayes(pair).summary()
    assert set(drawn(pair).truth) <= set(bayes(pair).parameters().index)
    assert ((hb["estimate"] - other["estimate"]).abs() / hb["se"]).mean() < 0.5
    for table in (hb, other):
        assert_coverage(covers(table, drawn(pair).theta), errors=4)  # The next test pools the pairs, and is sharper.
        assert ((table["lower"] < table["estimate"]) & (table["estimate"] < table["upper"])).all()
        assert table["shrinkage"].between(0, 1).all()
        assert set(table.index[~table["sampled"]].get_level_values(0)) == {15}


@pytest.mark.parametrize("fitted", [bayes, frequentist])
@pytest.mark.parametrize("name", [*OBSERVATIONS, *PARTS])
def test_each_observation_and_part_is_covered_over_its_pairs(name, fitted):
    """Each is in about seven pairs. Every pair counts alike, and an area's periods or outcomes count as one."""
    pairs = [pair for pair in PAIRS if name in pair]
    by_area = [covers(fitted(pair).estimates(), drawn(pair).theta).reshape(16, -1).mean(axis=1) for pair in pairs]
    assert_coverage(by_area)


@every_pair
def test_order_keys_and_units_change_nothing(pair):
    data, expected = drawn(pair).data, bayes(pair).estimates()
    data = (
        data.sample(frac=1, random_state=0).astype({"area": str}).eval("x = 1000 * x + 1e4").eval("w = 1000 * w + 1e4")
    )
    data = data.eval("c = 1e6 * c") if "c" in data else data
    result = quick(drawn(pair).make(data.eval("z = z / 1000 - 5"))).estimates().rename(int, level=0).loc[expected.index]
    np.testing.assert_array_less((result[NUMBERS] - expected[NUMBERS]).abs().div(expected["se"], axis=0), 1e-3)


def assert_aggregates_and_benchmarks(fit):
    weights = pd.Series(1.0, range(16))
    estimates = fit.estimates()["estimate"]
    other_axes = estimates.index.names[1:]
    means = estimates.groupby(other_axes).mean() if other_axes else [estimates.mean()]
    np.testing.assert_allclose(fit.aggregate(weights=weights)["estimate"], means, atol=0.02)
    figure = (1.02 * means).to_dict() if other_axes else 1.02 * means[0]
    moved = fit.benchmark(mean=figure, weights=weights).aggregate(weights=weights)
    np.testing.assert_allclose(moved["estimate"], 1.02 * np.array(means))


@every_pair
def test_fit_offers_everything(pair):
    fit = bayes(pair)
    assert np.isfinite(fit.idata["log_likelihood"]["y"]).all()
    assert fit.check(brown=True)["verdict"].str.endswith(".").all()
    assert_aggregates_and_benchmarks(fit)


@pytest.mark.parametrize("pair", SAVED_PAIRS, ids="-".join)
def test_saved_fit_keeps_everything(pair, tmp_path):
    fit = bayes(pair)
    fit.save(tmp_path / "fit.nc")
    loaded = sae.load(tmp_path / "fit.nc")
    assert loaded.idata.equals(fit.idata)
    assert loaded.summary() == fit.summary()
    pd.testing.assert_frame_equal(loaded.check(brown=True), fit.check(brown=True))
    pd.testing.assert_frame_equal(loaded.estimates(), fit.estimates(), check_index_type=False)
    assert_aggregates_and_benchmarks(loaded)


@every_pair
def test_built_model_has_a_density_and_the_same_parameters(pair):
    model = drawn(pair).model.build()
    assert {name.partition("[")[0] for name in drawn(pair).truth if "variance" in name} <= set(model.named_vars)
    assert all(np.isfinite(term).all() for term in log_density(model, [])[1].values())


@pytest.mark.parametrize(
    "parts", [*([part] for part in PARTS if part != "error"), ["neighbours", "time", "outcomes"]], ids=str
)
def test_effects_have_the_covariance_that_the_manual_states(parts):
    case = draw(np.random.default_rng(2), "known", parts)
    statement = case.model._data.for_method(False)
    truth = case.truth | {"partial_1_0": case.truth.get("correlation[y, y2]")}
    values = [truth[p.label + f"[{['y', 'y2'][p.outcome or 0]}]" * p.each] for p in statement.form.parameters]
    values = values / np.where([p.kind == "variance" for p in statement.form.parameters], statement.scales**2, 1)
    cells, unit = statement.cells, statement.cells.scale + np.zeros(len(case.theta))
    joint, seen = statement.joint(values[None], np.ones((1, cells.sampled.sum()))), np.ix_(*[cells.sampled] * 2)
    noise = np.linalg.inv(joint.solve(np.eye(len(unit))[None])[0][seen]) - (case.effects / np.outer(unit, unit))[seen]
    layout, cell = statement.linking.layout, np.flatnonzero(cells.sampled)
    area, slot = np.divmod(layout.places[cell], layout.shape[1])
    expected = (area[:, None] == area) * joint.noise[0, 0][np.ix_(slot, slot)]
    np.testing.assert_allclose(noise, expected, atol=1e-3)


def test_spline_follows_a_curve_and_stays_near_the_line_where_there_is_none():
    data = simulate_areas(200, 0.05).eval("variance = variance / 4").eval("y = (y + theta) / 2")
    curved = data.eval("y = y + sin(3 * x)").eval("theta = theta + sin(3 * x)")
    fits = {f: simple_model(curved, f).fit(seed=1).estimates() for f in ("y ~ x", "y ~ s(x)")}
    errors = {f: ((table["estimate"] - curved["theta"].to_numpy()) ** 2).mean() for f, table in fits.items()}
    assert errors["y ~ s(x)"] < 0.4 * errors["y ~ x"]
    assert_coverage(covers(fits["y ~ s(x)"], curved["theta"].to_numpy()))
    line, spline = (simple_model(data, f).fit("reml").estimates() for f in fits)
    assert ((line["estimate"] - spline["estimate"]).abs() / line["se"]).mean() < 0.25


def test_new_group_is_predicted_with_its_variance():
    data = simulate_areas(60).eval("g = area % 6")
    data = data.assign(y=(data["y"] + 3 * np.sin(data["g"]))[:-2], g=data["g"].mask(data["area"] == 60, 9))
    for method in ("hb", "reml"):
        se = simple_model(data, "y ~ x + (1 | g)").fit(method, seed=1).estimates()["se"]
        assert se[60] > 1.5 * se[59]


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x + (1 | area)", {}, "2 direct estimates in some"),
        ("y ~ C(g) + (1 | g)", {}, "cannot tell them apart"),
        ("y ~ x + (1 | g)", {"parent": "g"}, "cannot tell them apart"),
        ("y ~ x + (1 | g/h)", {}, r"write \(1 \| a\) \+ \(1 \| a:b\)"),
        ("y ~ x + (1 | gg)", {}, "'gg'"),
        ("y ~ s(h)", {}, "at least 5 different values"),
        ("y ~ s(x, k=5)", {}, "one covariate and no options"),
        ("y ~ s(x)", {"covariate_variance": {"x": "variance"}}, "measured with error"),
    ],
)
def test_effects_that_cannot_be_fitted_are_refused(formula, options, message):
    with pytest.raises(sae.InputError, match=message):
        simple_model(simulate_areas().eval("g = area % 6").eval("h = area % 4"), formula, **options)


def test_analysis_file_states_every_part_and_runs_no_code(tmp_path, capsys):
    case = draw(np.random.default_rng(1), "share", ["neighbours", "time", "parent", "error"], side=4)
    case.data.to_csv(tmp_path / "d.csv", index=False)
    case.model._arguments["neighbours"].to_csv(tmp_path / "n.csv", index=False)
    text = """[model]\ntype = "AreaProportion"
        formula = "y ~ x + s(w) + (1 | g)"\ndata = "d.csv"\narea = "area"\nn = "n"
        neighbours = "n.csv"\ntime = "year"\nparent = "parent"\ncovariate_variance = { x = "c" }
        [fit.hb]\ndraws = 100\n[output]\nformats = ["csv"]"""
    (path := tmp_path / "a.toml").write_text(text)
    assert main(["run", str(path)]) == 0
    assert len(pd.read_csv(next(tmp_path.glob("**/estimates.csv")))) == 64
    for term in ("s(print(w))", "(print(w) | g)"):
        path.write_text(text.replace("s(w)", term))
        assert main(["run", str(path)]) == 1
        assert "print" in capsys.readouterr().err


def test_users_own_term_gives_the_fit_of_the_same_effect(tmp_path):
    import pymc as pm

    data = simulate_areas(60).eval("g = area % 6").eval("y = y + sin(g)").sample(frac=1, random_state=0)

    def groups(table):
        return (pm.Gamma("g_sd", 4, 4) * pm.Normal("g_effect", shape=6))[table["g"].to_numpy()]

    prior = {"area_sd": "Gamma(4, 4)"}
    fit = simple_model(data).fit(seed=1, extra=groups, prior=prior)
    exact = simple_model(data, "y ~ x + (1 | g)").fit(seed=1, prior=prior | {"g_sd": "Gamma(4, 4)"}).estimates()
    np.testing.assert_array_less((fit.estimates()["estimate"] - exact["estimate"]).abs(), 0.1 * exact["se"])
    np.testing.assert_allclose(fit.estimates()["se"], exact["se"], 0.06)
    fit.save(tmp_path / "fit.nc")
    loaded = sae.load(tmp_path / "fit.nc")
    assert loaded.idata["posterior"]["g_effect"].shape == (4, 1000, 6)
    assert "g_sd" in loaded.parameters().index
    with pytest.raises(sae.InputError, match="one value for each of the table's 60 rows"):
        simple_model(data).build(extra=lambda table: pm.Normal("u", shape=3))


def test_horseshoe_finds_three_covariates_of_fifty_in_fifty_areas():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(50, 50))
    theta = x[:, :3] @ [2, -1.5, 1] + rng.normal(0, 0.3, 50)
    data = pd.DataFrame(x).add_prefix("x").assign(area=range(50), y=rng.normal(theta), variance=1.0)
    model = simple_model(data, "y ~ " + " + ".join(data.columns[:50]))
    with pytest.raises(sae.InputError, match="horseshoe"):
        model.fit("reml")
    fit = model.fit(seed=1, prior={"coefficients": "horseshoe"}, chains=2)
    assert set(fit.parameters()["estimate"][1:51].abs().nlargest(3).index) == {"x0", "x1", "x2"}
    assert ((fit.estimates()["estimate"] - theta) ** 2).mean() < 0.5
    assert covers(fit.estimates(), theta).mean() >= 0.9
