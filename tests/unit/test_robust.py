"""The estimators that resist outliers."""

import numpy as np
import pytest
from scipy import integrate, stats

import bayessae as sae
from bayessae.numerics import huber
from bayessae.unit.classical.robust import constrained, em, mquantile, quantile_lines
from bayessae.unit.classical.robust.em import N2
from bayessae.unit.classical.robust.reblup import NestedErrorReblup
from tests.support import simulations as s
from tests.support.common import (
    assert_coverage,
    assert_matches,
    assert_passes_checks,
    covers,
    doubts_allowed,
    fay_herriot,
    log_density,
    reference,
    warnings_of,
)
from tests.support.units import TERMS, crops, dense, simulate_units, variances

every_variant = pytest.mark.parametrize("variant", ["corn37", "corn36", "soy37", "soy36"])


def contaminated(errors="normal", areas=40, **options):
    """Row 61 and area 5 are outliers."""
    census, sample = simulate_units(areas)
    sample = sample.assign(y=sample["y"] + 25 * (sample.index == 61) + 14 * (sample["area"] == 5))
    return sample, sae.NestedError("y ~ x", sample, area="area", census=census, errors=errors, **options)


@every_variant
def test_reblup_matches_the_reference(variant):
    expected, fit = reference("robust_cornsoybean_sinha_rao", f"{variant}_k1.345"), crops(variant).fit("reblup")
    assert_matches(fit.estimates()["estimate"], expected["pred_fpc"], 1e-8)
    assert_matches(crops(variant, None).fit("reblup").estimates()["estimate"], expected["pred_nofpc"], 1e-8)
    np.testing.assert_allclose(variances(fit), [expected["sigma2_u"], expected["sigma2_e"]], 1e-8)
    np.testing.assert_allclose(fit.parameters().loc[TERMS, "estimate"], expected["beta"], 1e-8)


@every_variant
def test_mquantile_matches_the_reference(variant):
    expected, model = reference("mquantile_cornsoybean", variant), crops(variant)
    assert_matches(model.fit("mquantile").estimates()["estimate"], expected["mq_naive"], 1e-8)
    full = model.fit("mquantile", bias_correction=np.inf)
    assert_matches(full.estimates()["estimate"], expected["mq_cd_derived"], 1e-8)
    assert_matches(full.table("orders")["order"], expected["area_q"], 1e-8)
    assert full.plot("orders").axes[0].has_data()


def test_area_level_reblup_matches_saerobust():
    expected, model = reference("rfh_milk", "k1.345"), fay_herriot("milk")
    plain, limited = (model.fit("reblup", mse="cct", bias_correction=c) for c in (None, 1))
    assert plain.parameters().loc["area_variance", "estimate"] == pytest.approx(expected["A"], rel=1e-7)
    assert_matches(plain.estimates()["estimate"], expected["reblup"], 1e-7)
    assert_matches(plain.estimates()["se"] ** 2, expected["mse_pseudo"], 1e-7)
    table = limited.estimates()
    assert_matches(table["estimate"], expected["reblupbc"], 1e-7)
    free = table[np.isclose(table["estimate"], plain.estimates()["estimate"], rtol=1e-12)]
    assert len(free) == 33
    assert_matches(free["se"] ** 2, expected["mse_pseudo_bc"][free.index.astype(str)], 1e-7)


@pytest.mark.parametrize("make", [lambda: fay_herriot("milk"), lambda: contaminated(variance_by="x")[1]])
def test_infinite_huber_constant_gives_maximum_likelihood(make):
    robust, plain = make().fit("reblup", huber=np.inf), make().fit("ml")
    np.testing.assert_allclose(robust.estimates()["estimate"], plain.estimates()["estimate"], 1e-8)
    np.testing.assert_allclose(robust.parameters()["estimate"], plain.parameters()["estimate"], 1e-7)


@pytest.mark.parametrize("correction", [None, 3])
def test_pseudo_linear_mse_matches_dense_weights(correction):
    sample, model = contaminated()
    data = model._data.normal
    fit = NestedErrorReblup(data, data.y, huber.HUBER, correction)
    (area, unit), rest, n = (
        fit.estimate.variances,
        data.unsampled_share[:, None],
        np.maximum(data.records.n, 1)[:, None],
    )
    x, (_, z, v) = data.x, dense(sample, 40, area, unit)
    first = np.linalg.solve(v, x).T * huber.weight(fit.residuals / np.sqrt(area + unit), 1.345)
    a, second = np.linalg.solve(first @ x, first), z.T * huber.weight(fit.errors / np.sqrt(unit), 1.345) / unit
    b = np.linalg.solve(second @ z + np.diag(huber.weight(fit.fellner.effects / np.sqrt(area), 1.345) / area), second)
    residual = np.eye(len(x)) - x @ a
    weights = (
        z.T / 60
        + data.unsampled_x @ a
        + rest * (b + (z.T * fit.correction_weights) @ (np.eye(len(x)) - z @ b)) @ residual
    )
    np.testing.assert_allclose(weights @ data.y, fit.solution.estimate, atol=1e-8)
    bias = weights @ z @ fit.within.means - fit.within.means
    expected = (weights - z.T / 60) ** 2 @ fit.within.squares + fit.unsampled_error() + bias**2 * (correction is None)
    np.testing.assert_allclose(fit.mse("cct")[:-1], expected[:-1], 1e-8)
    assert correction is None or (np.abs(fit.correction_weights * n[data.codes, 0] - 1) > 0.1).any()


@pytest.mark.parametrize("method", ["reblup", "mquantile"])
@pytest.mark.parametrize("correction", [None, 3])
@pytest.mark.filterwarnings("ignore:With so few units per area")
def test_every_mse_is_near_the_true_one(method, correction):
    census, sample = simulate_units(areas=300)
    model = sae.NestedError("y ~ x + z", sample, area="area", census=census)
    for mse in ("analytic", "cct", "ccst", "bootstrap"):
        table = model.fit(
            method, bias_correction=correction, mse=mse, seed=1, **{"replicates": 3} if mse == "bootstrap" else {}
        ).estimates()
        excess = table["se"] ** 2 - (table["estimate"] - census.groupby("area")["y"].mean()) ** 2
        assert abs(excess.mean()) < 4 * stats.sem(excess), mse


@pytest.mark.filterwarnings("ignore:With so few units per area")
def test_interpolated_lines_are_close_to_the_exact_ones(monkeypatch):
    model = contaminated(areas=150)[1]
    exact = model.fit("mquantile", mse="ccst")
    options = {"mean": exact.estimates()["estimate"].mean() + 0.05, "method": "constrained"}
    monkeypatch.setattr(mquantile, "EXACT_UP_TO", 0)
    rough = model.fit("mquantile", mse="ccst")
    for one, other in ((exact, rough), (exact.benchmark(**options), rough.benchmark(**options))):
        gaps = (one.estimates()["estimate"] - other.estimates()["estimate"]).abs() / one.estimates()["se"]
        assert 0 < gaps.median() < 0.02


def test_n2_solves_its_equations_and_corrects_the_overall_bias():
    _, model = contaminated("mixture")
    data = model._data.normal
    plain, corrected = N2(data, data.y, None), N2(data, data.y, 5)
    (area, unit), beta = plain.solution.variances, plain.solution.coefficients
    w, effects = (
        (1 - plain.mixture.outlier_chance + plain.mixture.outlier_chance / plain.mixture.ratio) / unit,
        data.y - data.x @ beta - plain.mixture.errors,
    )
    np.testing.assert_allclose(
        np.linalg.solve((data.x.T * w) @ data.x, (data.x.T * w) @ (data.y - effects)), beta, atol=1e-6
    )
    expected = area * data.sums(w * (data.y - data.x @ beta)) / (1 + area * data.sums(w))
    np.testing.assert_allclose(effects, expected[data.codes], atol=1e-6)
    bound = 5 * stats.median_abs_deviation(plain.mixture.errors) / 0.6745
    np.testing.assert_allclose(
        corrected.solution.estimate - plain.solution.estimate,
        data.unsampled_share * plain.mixture.errors.clip(-bound, bound).mean(),
    )
    fit = model.fit("em")
    assert list(fit.table("units").query("outlier_probability > 0.9").index) == [61]
    ratio = (model.fit("em", mse="bootstrap", replicates=50, seed=1).estimates()["se"] / fit.estimates()["se"]) ** 2
    assert ratio.median() == pytest.approx(1, abs=np.sqrt(2 / 50))


def test_hb_mixture_finds_the_outliers_and_has_the_stated_likelihood():
    sample, model = contaminated("mixture")
    fit = model.fit(seed=1)
    assert list(fit.table("units").query("outlier_probability > 0.9").index) == [61]
    assert list(fit.table("areas").query("outlier_probability > 0.9").index) == [5]
    assert_passes_checks(fit)
    assert all(fit.plot(kind).axes[0].has_data() for kind in ("units", "areas"))

    def mixture(values, level, variance, parameters):
        share, shift, ratio = (float(parameters[f"{level}_outlier_{name}"]) for name in ("share", "shift", "ratio"))
        return (1 - share) * stats.norm.pdf(values, 0, variance**0.5) + share * stats.norm.pdf(
            values, shift, (ratio * variance) ** 0.5
        )

    names = [*fit.idata["posterior"].data_vars.keys() - {"theta", "shrinkage"}, "effect"]
    values, terms = log_density(model.build(), names)
    at = dict(zip(names, values, strict=True))
    errors = sample["y"] - at["coefficients"][0] - at["coefficients"][1] * sample["x"] - at["effect"][sample["area"]]
    assert terms["y"].sum() == pytest.approx(np.log(mixture(errors, "unit", at["unit_variance"], at)).sum())

    draw, grid = fit.idata["posterior"].isel(chain=0, draw=5), np.linspace(-40, 40, 4001)
    beta = draw["coefficients"].values
    for area in (1, 5, 9):
        own = sample.query("area == @area")
        errors = (own["y"] - beta[0] - beta[1] * own["x"]).to_numpy()[:, None] - grid
        joint = mixture(errors, "unit", draw["unit_variance"].item(), draw).prod(axis=0) * mixture(
            grid, "area", draw["area_variance"].item(), draw
        )
        ours = fit.idata["log_likelihood"]["y"].sel(area=area)[0, 5].item()
        assert ours == pytest.approx(np.log(integrate.trapezoid(joint, grid)), abs=0.02)


def test_outliers_count_towards_the_unsampled_units():
    census, sample = simulate_units(areas=100)
    shifted = 30 * (np.random.default_rng(1).random(len(census)) < 0.08)
    census = census.assign(y=census["y"] + shifted)
    model = sae.NestedError("y ~ x + z", census.loc[sample.index], area="area", census=census, errors="mixture")
    with doubts_allowed():
        hb, robust = (
            model.fit(m, seed=1).estimates()["estimate"].mean() - census["y"].mean() for m in ("hb", "reblup")
        )
    assert abs(hb) < 3 * 30 * np.sqrt(0.08 * 0.92 / len(sample)) < -robust


@pytest.mark.parametrize(
    ("options", "method", "arguments", "message"),
    [
        ({}, "em", {}, "errors='mixture'"),
        ({"errors": "mixture"}, "reml", {}, "assumes normal errors"),
        ({"errors": "mixture"}, "hb", {"engine": "exact"}, "does not apply"),
        ({"weights": "w"}, "reblup", {}, "cannot use survey weights"),
        ({}, "mquantile", {"bias_correction": -1}, "above zero"),
    ],
)
def test_what_does_not_apply_is_refused(options, method, arguments, message):
    with pytest.raises(sae.InputError, match=message):
        contaminated(**options)[1].fit(method, **arguments)


@pytest.mark.parametrize("method", ["reblup", "mquantile"])
def test_mostly_zero_outcome_is_named(method):
    census = s.units(np.random.default_rng(0), 20).eval("y = y * (e > 0.9)")
    try:
        said = warnings_of(lambda: sae.NestedError("y ~ x", census[::4], area="area", census=census).fit(method))[1]
    except sae.InputError as error:
        said = str(error)
    assert "of the values of 'y' are zero" in said


@pytest.mark.parametrize("method", ["reblup", "mquantile"])
def test_unsampled_areas_keep_the_outliers_mean_in_their_error(method):
    census = s.units(np.random.default_rng(0), 150).eval("y = y + 20 * (e > 1.3)")
    model = sae.NestedError("y ~ x", census.query("area < 50")[::2], area="area", census=census)
    table = model.fit(method, bias_correction=np.inf).estimates()
    assert_coverage(covers(table, census.groupby("area")["y"].mean())[50:])


def test_area_specific_mse_warns_in_small_samples():
    with pytest.warns(sae.FitWarning, match="'ccst' is too small"):
        s.linked(np.random.default_rng(0), 30)[0].fit("mquantile", mse="ccst")


@pytest.mark.parametrize(("method", "module"), [("em", em), ("mquantile", quantile_lines)])
def test_a_fit_that_does_not_converge_gives_its_last_change_and_the_limit(method, module, monkeypatch):
    _, model = contaminated("mixture" if method == "em" else "normal")
    monkeypatch.setattr(module, "_MOST_STEPS", 2)
    with pytest.warns(sae.FitWarning, match=r"after 2 steps .* still changed by \d.*, and the limit is \d"):
        model.fit(method)


def test_a_constrained_fit_that_does_not_converge_is_refused(monkeypatch):
    fit = crops("corn37").fit("mquantile")
    monkeypatch.setattr(constrained, "_MOST_STEPS", 2)
    with pytest.raises(sae.InputError, match=r"after 2 steps .* still changed by \d.*, and the limit is 1e-09"):
        fit.benchmark(mean=125.0, method="constrained")
