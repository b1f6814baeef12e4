"""Space, time, outcomes and levels: against R, and against dense textbook algebra."""

from functools import partial
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayessae as sae
from tests.support import simulations as s
from tests.support.common import (
    assert_coverage,
    assert_matches,
    assert_same_posterior,
    covers,
    doubts_allowed,
    external,
    log_density,
    reference,
    simulate_areas,
    warnings_of,
)
from tests.support.panels import CASES, field, grid_edges, multivariate, spatial, temporal


def keyed(series, form="{}:{}"):
    return series.set_axis([form.format(*key) for key in series.index])


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_sar_matches_sae(method):
    expected, options = reference("sfh_grapes", method.upper()), {"area": "id", "variance": "var"}
    fit = sae.SpatialFayHerriot(
        "grapehect ~ 0 + area + workdays", external("grapes"), neighbours=external("grapesprox"), **options
    ).fit(method)
    assert_matches(fit.estimates()["estimate"], expected["eblup"], 1e-8)
    assert_matches(fit.estimates()["se"] ** 2, expected["mse"], 1e-8)
    np.testing.assert_allclose(fit.parameters()["estimate"], [*expected["beta"], expected["A"], expected["rho"]], 1e-8)
    np.testing.assert_allclose(fit.criteria(), [expected[name] for name in ("loglik", "AIC", "BIC")], 1e-8)


def spacetime(**options):
    return sae.TemporalFayHerriot(
        "Y ~ 0 + X1 + X2", external("spacetime"), area="Area", time="Time", variance="Var", **options
    )


@pytest.mark.parametrize(("variant", "effects"), [("ST", "ar1"), ("S", "independent")])
def test_space_and_time_match_sae(variant, effects):
    expected, fit = (
        reference("stfh_spacetime", variant),
        spacetime(neighbours=external("spacetimeprox"), effects=effects).fit("reml"),
    )
    assert_matches(keyed(fit.estimates()["estimate"]), expected["eblup"], 1e-6)
    np.testing.assert_allclose(
        fit.parameters()[["estimate", "se"]][2:].T, [expected["varcomp"], expected["varcomp_se"]], 1e-6
    )


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_rao_yu_matches_sae2(method):
    expected = reference("raoyu_cps_median_income", method.upper())
    table = (
        external("cps_median_income")
        .query("year > 1980")
        .eval("y = y4 / 1000")
        .eval("x = bea_pci / 1000")
        .eval("s = se4 / 1000")
    )
    with pytest.warns(sae.FitWarning, match="area variance is estimated at zero"):
        fit = sae.TemporalFayHerriot("y ~ x", table, area="state_code", time="year", se="s").fit(method)
    assert_matches(keyed(fit.estimates()["estimate"]), expected["eblup"], 1e-5)
    np.testing.assert_allclose(fit.parameters()["estimate"][3:], expected["varcomp"][["sig2_u", "rho"]], 1e-5)
    if method == "reml":  # Under ML we also allow for the bias of the variances.
        assert_matches(keyed(fit.estimates()["se"] ** 2), expected["mse"], 1e-5)
        assert spacetime().fit("reml").parameters().loc["autocorrelation", "estimate"] == pytest.approx(
            -0.731, abs=5e-4
        )


@pytest.mark.parametrize(
    ("variant", "effects"), [("UFH_datasae1", "diagonal"), ("MFH1_datasae1", "diagonal"), ("MFH2_datasae2", "ar1")]
)
def test_outcomes_match_msae(variant, effects):
    covariance = None if "UFH" in variant else {("Y1", "Y2"): "v12", "Y3": {"Y1": "v13", "Y2": "v23"}}
    formulas, data = [f"Y{k} ~ X1 + X2" for k in (1, 2, 3)], external(f"msae_{variant[-8:]}")
    model = sae.MultivariateFayHerriot(
        formulas, data, area="area", variance=["v1", "v2", "v3"], covariance=covariance, effects=effects
    )
    table, expected = model.fit("reml").estimates(), reference("mfh_msae", variant)
    assert_matches(keyed(table["estimate"], "{1}:{0}"), expected["eblup"], 1e-7)
    assert_matches(keyed(table["se"] ** 2, "{1}:{0}"), expected["mse"], 1e-7)


@pytest.mark.parametrize("name", CASES)
def test_algebra_matches_the_dense_model(name):
    case = CASES[name](np.random.default_rng(1))
    statement = case.model._data.for_method(False)
    cells, seen, parameters = statement.cells, statement.cells.sampled, statement.form.parameters
    values = np.array([case.values[p.key] for p in parameters])
    values = values / np.where([p.kind == "variance" for p in parameters], statement.scales**2, 1)
    joint = statement.joint(values[None], cells.variance[None, seen])
    g, d = (matrix / np.outer(*[cells.scale + np.zeros(len(seen))] * 2) for matrix in (case.effects, case.sampling))
    v, x, y = (g + d)[np.ix_(seen, seen)], cells.x[seen], cells.y[seen]
    inverse, gls = np.linalg.inv(v), joint.gls(cells.x, statement.on_all_cells(y)[None])
    beta = np.linalg.solve(x.T @ inverse @ x, x.T @ inverse @ y)
    density = stats.multivariate_normal(x @ beta, v).logpdf(y)
    assert gls.log_likelihood(False)[0] - len(y) * np.log(2 * np.pi) / 2 == pytest.approx(density, rel=1e-5)

    mean, covariance = g[:, seen] @ inverse @ (y - x @ beta), g - g[:, seen] @ inverse @ g[seen]
    residuals, sd = statement.on_all_cells(y - x @ beta)[None, :, None], np.sqrt(np.diag(covariance))
    draws = joint.draw(np.repeat(residuals, 3000, axis=2), np.random.default_rng(0))[0]
    np.testing.assert_array_less(abs(draws.mean(axis=1) - mean), 4.5 * sd / np.sqrt(3000))
    np.testing.assert_allclose(
        np.cov(draws) / np.outer(sd, sd), covariance / np.outer(sd, sd), atol=5 * np.sqrt(2 / 3000)
    )

    np.testing.assert_allclose(joint.variances()[0], sd**2, 1e-4)
    np.testing.assert_allclose(joint.precision[0, seen], np.diag(inverse), 1e-5)
    area = (statement.linking.layout.places // statement.linking.layout.shape[1])[seen]
    others = area != area[3]
    rest = stats.multivariate_normal((x @ beta)[others], v[np.ix_(others, others)]).logpdf(y[others])
    assert joint.area_log_densities(joint.solve(residuals))[0, area[3], 0] == pytest.approx(density - rest, abs=1e-5)


@pytest.mark.parametrize("name", ["ar1", "outcomes", "sub-areas"])
def test_built_model_has_the_dense_likelihood(name):
    model = CASES[name](np.random.default_rng(1)).model
    (beta, values), terms = log_density(model.build(), ["scaled_coefficients", "scaled_parameters"])
    statement, cells = model._data, model._data.cells
    joint = statement.joint(values[None], cells.of_sampled(cells.variance)[None])
    residuals = statement.on_all_cells(cells.of_sampled(cells.y - cells.x @ beta))[None, :, None]
    quadratic, unit = np.vdot(residuals, joint.solve(residuals)), cells.of_sampled(cells.scale + 0 * cells.y)
    assert terms["y"] == pytest.approx(-(quadratic + joint.log_det[0] + np.log(2 * np.pi * unit**2).sum()) / 2)


def test_built_model_gives_a_sar_field_its_dense_density():
    model = CASES["sar"](np.random.default_rng(1)).model.build()
    (values, correlation), terms = log_density(model, ["scaled_field", "spatial_correlation"])
    expected = stats.multivariate_normal(cov=field(7, "sar", correlation)).logpdf(values)
    assert terms["scaled_field"].sum() == pytest.approx(expected)


def test_engines_agree():
    """NUTS compiles each form anew, so this is one, with a block of periods for each area.

    `engines/test_area_engines.py` has an effect over space. The study `samplers.agreement correlated` has them all.
    """
    model = CASES["random_walk"](np.random.default_rng(1)).model
    with doubts_allowed():
        assert_same_posterior(model.fit(engine="nuts", seed=1), model.fit(seed=1, draws=5000))


@pytest.mark.parametrize(("name", "table"), [("ar1", "changes"), ("outcomes", "differences"), ("sub-areas", "parents")])
def test_combinations_agree_with_the_estimates_and_between_methods(name, table):
    model = CASES[name](np.random.default_rng(2)).model
    fits = [model.fit(seed=1), model.fit("reml"), model.fit("reml", mse="bootstrap", replicates=40, seed=1)]
    for fit in fits:
        ours, estimate = fit.table(table), fit.estimates()["estimate"]
        if table == "parents":
            data = model._arguments["data"].set_index("area")
            expected = (estimate * data["size"]).groupby(data["parent"]).sum() / data.groupby("parent")["size"].sum()
        else:
            expected = estimate.groupby("area").diff().dropna()
            ours = ours if table == "changes" else ours.drop("y3 - y1", level=1)
        np.testing.assert_allclose(ours["estimate"], expected)
        assert (fit.table(table)["se"] / fits[0].table(table)["se"]).median() == pytest.approx(1, abs=0.12)
    assert fits[0].plot(table).axes[0].has_data()


def test_neighbours_in_any_form_and_moran():
    case = spatial(np.random.default_rng(0), "bym2", side=10, share=0.99)
    data, edges = case.model._arguments["data"], grid_edges(10)
    both = pd.concat([edges, edges.set_axis(["to", "from"], axis=1)])
    lists = both.groupby("from")["to"].agg(list).to_dict()
    graph = SimpleNamespace(neighbors=lists, weights={key: [1] * len(others) for key, others in lists.items()})
    options = {"formula": "y ~ x", "data": data, "area": "area", "se": "se"}
    with doubts_allowed():
        first, *rest = (
            sae.SpatialFayHerriot(**options, neighbours=n).fit("reml") for n in (edges, both.astype(str), graph)
        )
    for fit in rest:
        pd.testing.assert_frame_equal(fit.estimates(), first.estimates())
    assert "none for area 99" in first.summary()
    assert not sae.FayHerriot(**options).fit("reml").check(neighbours=edges).loc["spatial correlation", "passed"]
    shuffled = options | {"data": data.assign(area=np.random.default_rng(0).permutation(100))}
    assert sae.FayHerriot(**shuffled).fit("reml").check(neighbours=edges).loc["spatial correlation", "passed"]
    with pytest.raises(sae.InputError, match="areas of neighbours are not in data: '500'"):
        sae.SpatialFayHerriot(**options, neighbours=edges.replace(5, 500))
    assert "BYM2" in sae.SpatialFayHerriot(**options, neighbours=edges).fit(seed=1).summary()


def test_periods_keep_their_gaps_and_their_order():
    data = temporal(np.random.default_rng(0), "ar1").model._arguments["data"]

    def estimates(years):
        return (
            sae.TemporalFayHerriot("y ~ x", data.assign(year=years), area="area", time="year", se="se")
            .fit("reml")
            .estimates()["estimate"]
            .to_numpy()
        )

    expected = estimates(data["year"])
    for years in (pd.to_datetime(data["year"].astype(str)), data["year"].astype(str), 5 * data["year"]):
        np.testing.assert_allclose(estimates(years), expected)
    assert not np.allclose(estimates(data["year"].rank(method="dense")), expected)
    with pytest.raises(sae.InputError, match="order of the periods"):
        estimates(data["year"].map(lambda year: f"wave {chr(year - 1900)}"))
    with pytest.raises(sae.InputError, match="duplicate keys: 0 in 2001"):
        estimates(data["year"].replace(2002, 2001))


def test_impossible_sampling_covariances_are_refused():
    arguments = multivariate(np.random.default_rng(0)).model._arguments
    data = arguments["data"].assign(c12=lambda t: t["c12"].mask(t["area"] == 7, 5))
    with pytest.raises(sae.InputError, match="too large for the variances in area 7"):
        sae.MultivariateFayHerriot(["y1 ~ x", "y2 ~ x", "y3 ~ x"], **arguments | {"data": data})
    with pytest.raises(sae.InputError, match="no valid correlation matrix"):
        temporal(np.random.default_rng(0), "ar1").model._restate("y ~ x", sampling_correlation=[0.9, -0.9])


@pytest.mark.parametrize(
    "periods",
    [
        [202311, 202312, 202401, 202404],
        ["Nov 2023", "Dec 2023", "Jan 2024", "Apr 2024"],
        ["2019Q3", "2019Q4", "2020Q1", "2020Q4"],
        ["2017/18", "2018/19", "2019/20", "2022/23"],
        pd.to_datetime(["2023-11-30", "2024-01-01", "2024-01-31", "2024-04-30"]),
    ],
)
def test_period_codes_keep_their_order_and_gaps(periods):
    data = pd.concat(simulate_areas(20, seed=k).assign(k=k) for k in range(4))
    with doubts_allowed():
        coded, numbered = (
            sae.TemporalFayHerriot(
                "y ~ x", data.assign(t=pd.Index(t)[data["k"]]), area="area", time="t", variance="variance"
            )
            .fit("reml")
            .estimates()
            for t in (periods, [0, 1, 2, 5])
        )
    np.testing.assert_allclose(coded[["estimate", "se"]], numbered[["estimate", "se"]])


def test_brown_checks_allow_for_correlated_sampling_errors():
    with doubts_allowed():
        fits = [s.temporal(np.random.default_rng(k), 30, None, 0.7)[0].fit("reml") for k in range(6)]
    assert sum(not fit.check(brown=True).filter(like="Brown", axis=0)["passed"].all() for fit in fits) <= 1


def test_unsampled_parent_under_a_logarithm_is_log_normal():
    data = simulate_areas(150).eval("parent = (area - 1) // 3")
    data["y"] = np.exp(data["y"] / 3 + np.random.default_rng(0).normal(0, 0.6, 50)[data["parent"]])
    data = data.assign(y=data["y"][:-1], parent=data["parent"].mask(data["area"] == 150, 99), se=0.2 * data["y"])
    fit = sae.SubAreaFayHerriot("y ~ x", data, area="area", parent="parent", se="se", transform="log").fit("reml")
    columns = ["estimate", "se", "lower", "upper"]  # The last parent is its only sub-area.
    np.testing.assert_allclose(
        fit.table("parents").loc[99, columns], fit.estimates().loc[150, columns].astype(float), 0.12
    )


def test_outcomes_that_share_no_area_have_no_correlation():
    data = simulate_areas(60, 3).assign(z=lambda t: t["y"][30:], y=lambda t: t["y"][:30])
    model = partial(sae.MultivariateFayHerriot, ["y ~ x", "z ~ x"], data, area="area", variance=["variance"] * 2)
    with pytest.warns(sae.FitWarning, match="correlation"):
        fit = model().fit("reml")
    np.testing.assert_allclose(
        fit.estimates()["estimate"], model(effects="diagonal").fit("reml").estimates()["estimate"], atol=1e-4
    )


def test_standard_errors_stay_sane_at_the_bound_of_a_correlation():
    with doubts_allowed():
        fits = [s.spatial(np.random.default_rng(k), 16, correlation=0)[0].fit("reml") for k in range(12)]
    bound = [fit.estimates() for fit in fits if "bound" in " ".join(fit.warnings)]
    assert bound
    assert all((table["se"] / table["direct_se"]).max() < 1.5 for table in bound)


def test_zero_variance_says_what_weight_the_direct_estimates_keep():
    data = pd.concat(simulate_areas(30, 9).assign(t=t, y=lambda f, t=t: f["y"] * (-1) ** t) for t in range(2))
    model = sae.TemporalFayHerriot("y ~ 1", data, area="area", time="t", variance="variance", effects="independent")
    fit, said = warnings_of(lambda: model.fit("reml"))
    assert fit.estimates()["shrinkage"].max() < 0.5
    assert "estimated at zero" in said
    assert "no weight" not in said


def panel(seed, periods):
    """Sampling errors with an autocorrelation of 0.7 and equal variances, beside passing shocks."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(40, 1))
    truth = 10 + x + rng.normal(size=(40, 1)) + 0.5 * rng.normal(size=(40, periods))
    truth += 0.2 * rng.normal(size=(40, periods)).cumsum(axis=1)
    lags = np.abs(np.arange(periods)[:, None] - np.arange(periods))
    y = truth + rng.normal(size=(40, periods)) @ np.linalg.cholesky(0.7**lags).T
    table = pd.MultiIndex.from_product([range(40), range(periods)], names=["area", "year"]).to_frame(index=False)
    table = table.assign(x=np.repeat(x, periods), y=y.ravel(), se=1.0)
    return sae.FayHerriot("y ~ x", table, area="area", time="year", se="se"), np.diff(truth).ravel()


def test_reml_warns_where_a_lower_sampling_correlation_fits_as_well():
    model, truth = panel(22, periods=4)
    with pytest.warns(sae.FitWarning, match="fit nearly as well"):
        assert covers(model.fit("reml").table("changes"), truth).mean() < 0.7
    assert_coverage(covers(model.fit(seed=1, draws=250).table("changes"), truth))

    model, truth = panel(3, periods=6)
    fit, warnings = warnings_of(lambda: model.fit("reml"))
    assert warnings == ""
    assert_coverage(covers(fit.table("changes"), truth))
