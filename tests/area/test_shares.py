"""Shares of several categories, which add up to one."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import bayessae as sae
from tests.support.proportions import proportion_model, proportions

CATEGORIES = ["inactive", "unemployed", "employed"]


def labour(areas=30, seed=0):
    rng, data = np.random.default_rng(seed), proportions(areas, seed)
    out, jobless = special.expit(rng.normal(np.outer(data["x"], [0.4, 0.5]) - [0.5, 2], 0.4)).T
    counts = rng.multinomial(data["n"], np.c_[out, (1 - out) * jobless, (1 - out) * (1 - jobless)])
    data[CATEGORIES] = counts / data[["n"]].to_numpy()
    return data


def shares_model(data, **options):
    options = {"area": "area", "n": "n", "rest": "employed"} | options
    return sae.AreaProportion(["inactive ~ x", "unemployed ~ x"], data, **options)


def test_shares_are_the_chain_of_their_proportions_and_every_draw_adds_up(tmp_path):
    data = labour()
    data.loc[0, CATEGORIES], data.loc[1, [*CATEGORIES, "n"]] = np.nan, [1, 0, 0, 2]
    data, options = data[::-1], {"seed": 1, "draws": 100}
    fit = shares_model(data, deff=1.5, parent="region").fit(**options)
    chain = data.eval("active = n * (1 - inactive)").eval("rate = unemployed / (1 - inactive)")
    model = sae.AreaProportion(
        ["inactive ~ x", "rate ~ x"], chain, area="area", n=["n", "active"], deff=1.5, parent="region"
    )
    expected, theta = model.fit(**options).idata["posterior"]["theta"].to_numpy(), fit.idata["posterior"]["theta"]
    np.testing.assert_allclose(theta.sel(outcome="inactive"), expected[..., 0], rtol=1e-4)
    np.testing.assert_allclose(theta.sel(outcome="unemployed"), (1 - expected[..., 0]) * expected[..., 1], rtol=1e-4)
    np.testing.assert_allclose(theta.sum("outcome"), 1)
    table = fit.estimates()
    assert (theta > 0).all()
    assert list(table["sampled"].loc[[0, 1]]) == [False] * 3 + [True] * 3
    np.testing.assert_allclose(table["direct"], data[CATEGORIES].to_numpy().ravel())
    means = table["estimate"].unstack().groupby(data["region"]).mean()
    np.testing.assert_allclose(fit.table("parents")["estimate"].unstack()[means.columns], means)
    fit.save(tmp_path / "fit.nc")
    saved = sae.load(tmp_path / "fit.nc")
    for name in ("estimates", "parameters", "check"):
        pd.testing.assert_frame_equal(getattr(saved, name)(), getattr(fit, name)())
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Estimated shape parameter of Pareto")
        assert np.isfinite(fit.criteria()).all()  # One area has nobody left for the second step.
    with pytest.raises(sae.InputError, match="would no longer add up"):
        saved.benchmark(mean=dict(zip(CATEGORIES, [0.38, 0.08, 0.54], strict=True)))


def test_the_steps_have_the_multinomial_likelihood():
    from bayessae.observations.categories import from_steps

    data, chances = labour(), np.random.default_rng(0).uniform(0.1, 0.9, (30, 2))
    statement = shares_model(data)._spec
    size = statement.observation.size
    ours = stats.binom.logpmf((statement.cells.direct * size).round(), size.round(), chances.ravel())
    counts = data[CATEGORIES].mul(data["n"], axis=0).round().to_numpy()
    np.testing.assert_allclose(
        ours.reshape(30, 2).sum(axis=1), stats.multinomial.logpmf(counts, counts.sum(axis=1), from_steps(chances))
    )


def test_two_categories_are_one_proportion():
    data = proportions().eval("other = 1 - y")
    both, one = (
        proportion_model(data, rest=rest).fit(seed=1, draws=100).idata["posterior"] for rest in ("other", None)
    )
    np.testing.assert_allclose(both["theta"], np.stack([one["theta"], 1 - one["theta"]], axis=-1), rtol=1e-4)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ("employed = employed - 0.1 * (area == 4)", {}, "add up to 0.9, and not to 1, in area 4"),
        ("employed = employed * (area - 4) / (area - 4)", {}, "'employed' of data is missing in area 4"),
        ("x = x", {"rest": "inactive"}, "'inactive' has one"),
        ("x = x", {"deff": [1, 2]}, "share one sample"),
        ("x = x", {"link": "arcsine"}, "multinomial"),
    ],
)
def test_shares_are_vetted(change, options, message):
    with pytest.raises(sae.InputError, match=message):
        shares_model(labour().eval(change), **options)
