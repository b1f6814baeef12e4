"""Exceedances, ranks and other questions that draws answer."""

import numpy as np
import pytest

import bayessae as sae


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
