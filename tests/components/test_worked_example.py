"""The component that the architecture page teaches works in both samplers, and in prediction."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayessae as sae
from bayessae.bayes.nuts import Sampling
from bayessae.engines.unit.draws import Draws
from bayessae.engines.unit.gibbs import run as gibbs
from bayessae.engines.unit.graph.model import blueprint
from bayessae.engines.unit.hierarchy import resolve_priors
from bayessae.engines.unit.mixture import RecordMixture
from bayessae.engines.unit.unit_posterior import UnitPosterior
from tests.support.common import ROOT

AREAS, RECORDS = 40, 20  # Each area has one more unit, which is not sampled.
IN_GROUP = 1.0 * (np.arange(AREAS) % 2)
RATIO = 4.0
SAMPLING = Sampling(draws=250, chains=4, seed=1, progress=False)


@pytest.fixture(scope="module")
def hierarchy():
    page = (ROOT / "docs" / "architecture.md").read_text("utf-8")
    scope = {}
    exec(re.search(r"```python\n(.*?)```", page, re.S)[1], scope)

    rng = np.random.default_rng(1)
    area = np.repeat(np.arange(AREAS), RECORDS + 1)
    census = pd.DataFrame({"area": area, "x": rng.normal(size=len(area))})
    y = 10 + 2 * census["x"] + rng.normal(size=AREAS)[area] + rng.normal(0, 3 * np.sqrt(RATIO ** IN_GROUP[area]))
    sample = census.assign(y=y).groupby("area").head(RECORDS)
    plain = sae.NestedError("y ~ x", sample, area="area", census=census)._data.bayesian
    return replace(plain, components=(scope["GroupVariance"](in_group=IN_GROUP, record_area=plain.cells),))


@pytest.fixture(scope="module")
def posterior(hierarchy):
    priors = resolve_priors(hierarchy, "default")
    return UnitPosterior(hierarchy, priors, gibbs.run(hierarchy, priors[0], SAMPLING), SAMPLING)


def test_gibbs_sampler_recovers_the_ratio(posterior):
    """The log of a ratio of two mean squares, each on d degrees of freedom, has the variance 4 / d."""
    logs = np.log(posterior.sample["variance_ratio"])
    sd = np.sqrt(4 / (AREAS / 2 * (RECORDS - 1)))
    assert posterior.convergence.problems() == []
    assert logs.mean() == pytest.approx(np.log(RATIO), abs=3 * sd)
    assert logs.std() == pytest.approx(sd, rel=0.12)  # 3.4 Monte Carlo errors, at 400 effective draws


def test_unsampled_units_have_their_groups_variance(posterior):
    """An area mean's error is that of its one unsampled unit, and both parts of that grow with the unit variance."""
    variance = posterior.areas["theta"].var(axis=0)
    ratio = variance[IN_GROUP == 1].mean() / variance[IN_GROUP == 0].mean()
    assert ratio == pytest.approx(posterior.sample["variance_ratio"].mean(), rel=0.06)


def test_pymc_and_the_gibbs_sampler_have_the_stated_density(hierarchy):
    import pytensor

    plan = blueprint(hierarchy, resolve_priors(hierarchy, "default"), None)
    model = plan.model()
    rng = np.random.default_rng(2)
    point = {
        value: rng.normal(0, 0.5, model.values_to_rvs[value].shape.eval(mode="FAST_COMPILE"))
        for value in model.value_vars
    }
    kept = model.replace_rvs_by_values([model[name] for name in plan.keep])
    densities = model.logp([model["y"], model["variance_ratio"]], sum=False)
    evaluate = pytensor.function(list(point), [*densities, *kept], mode="FAST_COMPILE", on_unused_input="ignore")
    likelihood, prior, *values = evaluate(*point.values())
    drawn = dict(zip(plan.keep, values, strict=True))

    (outcome,) = hierarchy.outcomes
    x, z = hierarchy.designs
    mean = outcome.centre + outcome.scale * (x @ drawn["scaled_dense_0"] + z @ drawn["scaled_units_0"])
    variance = drawn["unit_variance"] * drawn["variance_ratio"] ** IN_GROUP[hierarchy.cells]
    stated = stats.norm.logpdf(outcome.y, mean, np.sqrt(variance))
    draws = Draws.read(hierarchy, {name: value[None] for name, value in drawn.items()})
    np.testing.assert_allclose(likelihood, stated, rtol=1e-9)
    np.testing.assert_allclose(RecordMixture.at(hierarchy, draws).log_density[0], stated, rtol=1e-9)

    (scalar,) = hierarchy.components[0].error_parameters
    _, log_prior = scalar.from_real_line(np.log(drawn["variance_ratio"]))
    assert prior == pytest.approx(log_prior - np.log(2 * np.pi) / 2)
