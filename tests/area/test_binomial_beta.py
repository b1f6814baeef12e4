"""The binomial-beta model, by adjustment for density maximisation (ADM)."""

import numpy as np
import pytest
from scipy import special, stats

import bayessae as sae
from tests.support.proportions import proportion_model, proportions


def test_adm_is_near_the_binomial_beta_posterior_on_a_dense_grid():
    data = proportions().eval("cases = y * n")
    cases, n = (np.append(data[name].round(), 0) for name in ("cases", "n"))
    data.loc[40] = {"area": 40}
    fit = sae.AreaProportion("y ~ 1", data, area="area", n="n").fit("adm")
    logit, log_r = (part.reshape(-1, 1) for part in np.meshgrid(np.linspace(-1.6, 0, 60), np.linspace(1, 4.5, 60)))
    a, b = np.exp(log_r) * special.expit(logit), np.exp(log_r) * special.expit(-logit)
    weights = special.softmax(stats.betabinom.logpmf(cases, n, a, b).sum(axis=1) - log_r[:, 0])
    given = stats.beta(a + cases, b + n - cases)
    mean, table = weights @ given.mean(), fit.estimates()
    sd = np.sqrt(weights @ (given.var() + (given.mean() - mean) ** 2))
    np.testing.assert_allclose((table["estimate"] - mean) / sd, 0, atol=1 / 40)  # The error is of the order 1 / areas.
    np.testing.assert_allclose(table["se"], sd, rtol=1 / 40)
    np.testing.assert_allclose(weights @ given.cdf(table["upper"]), 0.975, atol=0.003)
    np.testing.assert_allclose(table["shrinkage"], weights @ ((a + b) / (a + b + n)), rtol=1 / 40)


def test_adm_passes_its_checks_keeps_huge_samples_and_refuses_what_it_cannot_fit():
    data = proportions()
    assert proportion_model(data).fit("adm").check()["passed"].all()
    table = proportion_model(data, deff=1e-4).fit("adm").estimates()
    np.testing.assert_allclose(table[["estimate", "se"]], table[["direct", "direct_se"]], rtol=1e-3)
    with pytest.raises(sae.InputError, match="'adm' does not apply"):
        proportion_model(data, parent="region").fit("adm")
    with pytest.raises(sae.InputError, match="in every category, whose 'y' is neither 0 nor 1"):
        sae.AreaProportion("y ~ C(region)", data.eval("y = y * (region > 0)"), area="area", n="n").fit("adm")
