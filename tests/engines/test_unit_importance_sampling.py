"""The unit-level engine without chains says why it gives up."""

import re

import numpy as np
import pandas as pd

import bayessae as sae
from bayessae.bayes.nuts import Sampling
from bayessae.engines.unit import fitting
from bayessae.engines.unit.hierarchy import resolve_priors
from bayessae.engines.unit.importance_sampling import source
from bayessae.unit.general import hb

SAMPLING = Sampling(draws=50, chains=2, seed=1, progress=False)


def binary_model(separated):
    rng = np.random.default_rng(1)
    census = pd.DataFrame({"area": np.repeat(np.arange(12), 60), "x": rng.integers(2, size=720)})
    sample = census.iloc[::3].assign(y=rng.integers(2, size=240))
    if separated:
        sample["y"] *= sample["x"]
    return sae.NestedError("y ~ x", sample, area="area", census=census, family="binomial")


def attempt(model):
    hierarchy = model._data.bayesian
    return source(hierarchy, resolve_priors(hierarchy, "default"), SAMPLING)


def test_the_summary_gives_the_skew_and_its_limit(monkeypatch):
    in_place_of_nuts = attempt(binary_model(separated=False))
    monkeypatch.setattr(hb, "run_nuts", lambda *_: in_place_of_nuts)
    monkeypatch.setattr("bayessae.engines.unit.importance_sampling._MOST_SKEW", 0.001)
    summary = " ".join(str(binary_model(separated=False).fit(seed=1, draws=50, chains=2).summary()).split())
    assert re.search(r"gave up, since the correction for skew was 0\.\d+ posterior SDs, .* limit is 0\.001", summary)


def test_a_separated_outcome_is_handed_over():
    assert re.search(r"skew|expectation propagation", attempt(binary_model(separated=True)).reason)


def test_a_failure_of_expectation_propagation_is_named(monkeypatch):
    monkeypatch.setattr(fitting, "_EP_CONVERGED", 0.0)
    assert "did not converge within its limit of 40 sweeps" in attempt(binary_model(separated=False)).reason
