"""The nested error model for linked data."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayessae as sae
from bayessae.engines.unit.draws import Draws
from bayessae.engines.unit.mixture import RecordMixture
from tests.support.common import assert_passes_checks, assert_same_posterior, doubts_allowed, log_density
from tests.support.contract_cases import linked_tables
from tests.support.units import dense, simulate_units, variances

CHANCES = {"a": 1.0, "b": 0.85, "c": 0.6}


def linked(areas=40, seed=0):
    """Return a register, and a sample whose ``false`` records carry another unit's outcome."""
    (census, sample), rng = simulate_units(areas, seed=seed), np.random.default_rng(seed)
    census = census.assign(y=census["y"] + 3 * census["x"])
    other = census.groupby(["area", "g"])["y"].transform(lambda y: np.roll(y, -5))
    false = rng.random(len(census)) > census["g"].map(CHANCES)
    return census, census.assign(y=census["y"].mask(false, other), false=false).loc[sample.index]


def model_of(census, sample, register=False, **options):
    cells = census.groupby(["area", "g"]).agg(x=("x", "mean"), size=("x", "size")).reset_index()
    options |= {"census": census} if register else {"population": cells, "size": "size"}
    options = options if "audit" in options else {"correct_link": CHANCES} | options
    return sae.LinkedNestedError("y ~ x", sample, area="area", block="g", **options)


@pytest.mark.parametrize("method", ["hb", "reml", "ml", "reblup", "mquantile"])
@pytest.mark.parametrize("register", [False, True])
def test_perfect_links_give_the_plain_model(method, register):
    census, sample = simulate_units()
    plain = sae.NestedError("y ~ x", sample, area="area", census=census).fit(method, seed=1)
    exactly, nearly = (
        model_of(census, sample, register, correct_link=dict.fromkeys("abc", p)).fit(method, seed=1)
        for p in (1, 1 - 1e-10)
    )
    pd.testing.assert_frame_equal(exactly.estimates(), plain.estimates(), rtol=1e-7)
    if method == "hb":
        assert_same_posterior(nearly, plain)
    else:
        pd.testing.assert_frame_equal(nearly.estimates(), plain.estimates(), rtol=1e-6)


def others(census, sample):
    """Return, for each record, the covariates of the other units of its cell."""
    cells = dict(list(census.groupby(["area", "g"])["x"]))
    return [cells[row.area, row.g].drop(row.Index).to_numpy() for row in sample.itertuples()]


@pytest.mark.parametrize("effects", ["corrected", "discounted"])
def test_eblup_matches_dense_formulas(effects):
    census, sample = linked()
    fit = model_of(census, sample, register=True).fit("reml", effects=effects)
    beta, (area, unit), right = (
        fit.parameters()["estimate"].to_numpy()[:2],
        variances(fit),
        sample["g"].map(CHANCES).to_numpy(),
    )
    first, second = np.array([[x.mean(), (x**2).mean()] for x in others(census, sample)]).T
    mean = right * sample["x"] + (1 - right) * first
    extra = beta[1] ** 2 * (right * sample["x"] ** 2 + (1 - right) * second - mean**2)
    x, z, v = dense(sample.assign(x=mean), 40, area, unit + extra)
    inverse, y = np.linalg.inv(v), sample["y"].to_numpy()
    projection = inverse - inverse @ x @ np.linalg.solve(x.T @ inverse @ x, x.T @ inverse)
    np.testing.assert_allclose(np.linalg.solve(x.T @ inverse @ x, x.T @ inverse @ y), beta, 1e-7)
    for change in (z @ z.T, np.eye(len(y))):
        assert y @ projection @ change @ projection @ y == pytest.approx(np.trace(projection @ change), rel=1e-7)
    residuals = y - x @ beta if effects == "corrected" else right * (y - beta[0] - beta[1] * sample["x"])
    rest = 1 - z.sum(axis=0) / 60
    expected = (
        beta[0]
        + beta[1] * census.groupby("area")["x"].mean()
        + z.T @ (y - x @ beta) / 60
        + rest * area * (z.T @ inverse @ residuals)
    )
    np.testing.assert_allclose(fit.estimates()["estimate"], expected, 1e-7)


def test_register_likelihood_is_close_to_the_sum_over_every_row():
    census, sample = linked()
    model = model_of(census, sample, register=True)
    (beta, effect, unit), terms = log_density(model.build(), ["coefficients", "effect", "unit_variance"])
    total = 0
    for row, x in zip(sample.itertuples(), others(census, sample), strict=True):
        density = stats.norm.pdf(row.y, beta[0] + beta[1] * np.append(row.x, x) + effect[row.area], np.sqrt(unit))
        total += np.log(CHANCES[row.g] * density[0] + (1 - CHANCES[row.g]) * density[1:].mean())
    assert terms["y"].sum() == pytest.approx(total, abs=0.01 * len(sample))


@pytest.mark.parametrize("options", [{}, {"register": True, "errors": "mixture"}])
def test_hb_finds_the_slope_and_the_false_links(options):
    census, sample = linked(80)
    fit = model_of(census, sample, **options).fit(seed=1, draws=250)
    slope = fit.parameters().loc["x"]
    naive = sae.NestedError("y ~ x", sample, area="area", census=census).fit("reml").parameters().loc["x", "estimate"]
    assert abs(slope["estimate"] - 6) < 3.5 * slope["se"] < 6 - naive
    chance = fit.table("units")["false_link_probability"]
    assert (chance[sample["g"] == "a"] == 0).all()
    assert sample["false"][chance > 0.95].mean() > 0.9
    assert chance.sum() == pytest.approx(sample["false"].sum(), abs=4 * np.sqrt(chance @ (1 - chance)))
    assert_passes_checks(fit)
    assert fit.plot("units").legends


@pytest.mark.parametrize("method", ["hb", "reml", "reblup", "mquantile"])
def test_audit_widens_the_intervals(method):
    census, sample = linked()
    audit = pd.DataFrame({"g": list("cab"), "checked": 20, "correct": [12, 20, 17]})
    audited = model_of(census, sample, audit=audit).fit(method, seed=1, **{"draws": 250} if method == "hb" else {})
    if method == "hb":
        assert 0.03 < audited.parameters().loc["correct_link[c]", "se"] < np.sqrt(0.6 * 0.4 / 20)
        return
    known = model_of(census, sample).fit(method, seed=1)
    np.testing.assert_allclose(audited.estimates()["estimate"], known.estimates()["estimate"])
    assert (audited.estimates()["se"] > known.estimates()["se"]).all()


def test_cell_of_one_unit_cannot_be_mislinked():
    census, sample = linked()
    census.loc[60, "g"] = sample.loc[60, "g"] = "alone"
    sample.loc[60, "y"] += 8
    tables = [model_of(census, sample, correct_link=CHANCES | {"alone": p}) for p in (0.1, 1)]
    pd.testing.assert_frame_equal(*(model.fit("reml").estimates() for model in tables))
    with doubts_allowed():
        assert tables[0].fit(seed=1, draws=100).table("units").loc[60, "false_link_probability"] == 0


def test_sensitivity_refits_with_shifted_probabilities():
    census, sample = linked(120)
    result = model_of(census, sample).sensitivity(shifts=[-0.1, 0.2])
    expected = model_of(census, sample, correct_link={"a": 1, "b": 1, "c": 0.8}).fit("reml").estimates()
    np.testing.assert_allclose(result.estimates().loc[0.2, "estimate"], expected["estimate"])
    assert result.overview()["x"].is_monotonic_decreasing
    assert list(result.overview().index) == [-0.1, 0, 0.2]
    assert "largest_change" in repr(result)
    assert len(result.plot().axes[0].lines) > 120


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"correct_link": CHANCES | {"b": 85}}, r"outside \(0, 1\] in block b"),
        ({"correct_link": CHANCES | {"b": 0}}, r"outside \(0, 1\] in block b"),
        ({"correct_link": {"a": 1, "b": 1}}, "nothing for block c"),
        ({"correct_link": CHANCES | {"d": 1}}, "blocks of correct_link are not in the population: 'd'"),
        ({"correct_link": None}, "either correct_link"),
        (
            {"audit": pd.DataFrame({"g": list("abc"), "checked": 9, "correct": [9, 10, 1]})},
            "not between 1 and 'checked' in block b",
        ),
    ],
)
def test_bad_probabilities_are_explained(options, message):
    with pytest.raises(sae.InputError, match=message):
        model_of(*linked(), **options)


def test_sampled_cell_missing_from_the_population_is_named():
    census, sample = linked()
    block = sample.loc[60, "g"]
    with pytest.raises(sae.InputError, match=f"cells of sample are not in population: 1 in block {block}"):
        model_of(census.query("area != 1 or g != @block"), sample)


@pytest.mark.parametrize("errors", ["normal", "mixture"])
def test_record_mixture_has_the_density_and_slopes_of_the_built_model(errors):
    audit = pd.DataFrame({"block": ["a", "b"], "checked": 20, "correct": [19, 15]})
    options = {"area": "area", "block": "block", "size": "size", "audit": audit, "errors": errors, "weights": "w"}
    model = sae.LinkedNestedError("y ~ x", **linked_tables(), **options)
    names = model._blueprint("default").keep
    values, terms = log_density(model.build(), names)

    hierarchy = model._data.bayesian
    draw = Draws.read(hierarchy, {name: value[None] for name, value in zip(names, values, strict=True)})
    mixture = RecordMixture.at(hierarchy, draw)
    np.testing.assert_allclose(mixture.log_density[0], terms["y"], rtol=1e-8, atol=1e-8)

    step = 1e-5
    lower, upper = (
        RecordMixture.at(hierarchy, replace(draw, users_term=draw.users_term + shift)).log_density
        for shift in (-step, step)
    )
    score = mixture.derivatives(0).score / hierarchy.outcomes[0].scale
    np.testing.assert_allclose(score, (upper - lower) / (2 * step), rtol=1e-8, atol=1e-8)
