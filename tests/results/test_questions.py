"""Exceedances, ranks and other questions that draws answer."""

import numpy as np
import pytest

import bayessae as sae
from bayessae.results import questions


def test_posterior_questions(milk_model, milk):
    fit, milk = milk_model.fit(seed=1), milk.set_index("area")
    draws = fit.idata["posterior"]["theta"].values.reshape(-1, 43)
    np.testing.assert_allclose(fit.exceedance(fit.estimates()["upper"][::-1]), 0.025, atol=4.5 * np.sqrt(0.025 / 4000))
    np.testing.assert_array_equal(fit.exceedance(1.0), (draws > 1).mean(axis=0))
    ranks, drawn = fit.ranks(0.9), (-draws).argsort().argsort() + 1
    assert ranks["rank"].idxmin() == fit.estimates()["estimate"].idxmax()
    assert (((drawn >= ranks["lower"].to_numpy()) & (drawn <= ranks["upper"].to_numpy())).mean(axis=0) >= 0.9).all()
    totals = draws @ (np.eye(4)[milk["region"] - 1] * milk[["n"]].to_numpy())
    np.testing.assert_allclose(
        fit.aggregate("region", weights="n", total=True)[["estimate", "se"]].T,
        [(fit.estimates()["estimate"] * milk["n"]).groupby(milk["region"]).sum(), totals.std(axis=0, ddof=1)],
    )
    with pytest.raises(sae.InputError, match="no posterior draws"):
        milk_model.fit("reml").ranks()


def test_an_area_without_an_estimate_has_no_rank(milk_model):
    """A poverty map's own indicator can be NaN, such as the mean welfare of the poor where there are none."""
    record = milk_model.fit(draws=50, chains=2, seed=1)._record
    draws = record.draws.copy()
    draws[:, 0] = -100  # the last in every draw, so that the others have the ranks that they would have without it
    expected = questions.ranks(record.areas, draws, 0.9, ascending=False)
    draws[3, 0] = np.nan
    ranks = questions.ranks(record.areas, draws, 0.9, ascending=False)
    unknown = record.areas.labels[0]
    assert ranks.loc[unknown].isna().all()
    np.testing.assert_array_equal(ranks.drop(unknown), expected.drop(unknown))
    assert expected["rank"].dtype.kind == "i"
