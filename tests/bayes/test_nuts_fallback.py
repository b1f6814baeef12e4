"""NUTS still runs, by the public interfaces of nutpie and PyTensor, if a private one has changed."""

import numpy as np
import pandas as pd
import pytest

from bayessae.bayes.blueprint import Blueprint
from bayessae.bayes.nuts import Sampling, run_nuts

SAMPLING = Sampling(draws=500, chains=2, seed=1, progress=False)


def normal_means(tensors, structure):
    import pymc as pm

    mean = pm.Flat("mean", dims="quarter")
    pm.Potential("likelihood", -((tensors["y"] - mean) ** 2) / 2)
    pm.Deterministic("doubled", 2 * mean, dims="quarter").tag.users = True


def test_nuts_falls_back_to_the_public_route(monkeypatch):
    """With a flat prior, each mean is N(y, 1)."""

    def changed(blueprint):
        raise AttributeError("no jit_fn")

    monkeypatch.setattr("bayessae.bayes.compiling.CompiledTarget", changed)
    y, quarters = np.array([3.0, -40.0]), pd.period_range("2020Q1", periods=2, freq="Q")
    blueprint = Blueprint(normal_means, None, {"y": y}, {}, {"quarter": quarters}, ("mean",), start={"mean": y})
    with pytest.warns(RuntimeWarning, match="cannot reuse compiled code.*no jit_fn"):
        run = run_nuts(blueprint, SAMPLING)

    means = run.sample["mean"]
    monte_carlo_se = run.convergence.effective_draws**-0.5
    assert means.shape == (1000, 2)
    np.testing.assert_allclose(means.mean(axis=0), y, atol=4 * monte_carlo_se)
    np.testing.assert_allclose(means.std(axis=0), 1, atol=4 * monte_carlo_se)
    np.testing.assert_allclose(run.sample["doubled"], 2 * means)
    assert run.dims == {"doubled": ("quarter",)}
    assert list(run.coords["quarter"]) == list(quarters)


def test_an_error_in_the_model_is_not_blamed_on_the_libraries():
    def mistaken(tensors, structure):
        raise TypeError("the user's mistake")

    with pytest.raises(TypeError, match="the user's mistake"):
        run_nuts(Blueprint(mistaken, None, {}, {}, {}, (), reusable=False), SAMPLING)


def test_an_interrupted_run_is_not_taken_for_a_result(monkeypatch, milk_model):
    """nutpie pads the chains that it did not finish."""
    import nutpie

    sample = nutpie.sample

    def interrupted(*arguments, **settings):
        trace = sample(*arguments, **settings)
        trace["sample_stats"]["logp"][-1, -1] = np.nan
        return trace

    monkeypatch.setattr(nutpie, "sample", interrupted)
    with pytest.raises(KeyboardInterrupt):
        milk_model.fit(engine="nuts", seed=1, draws=10)


def test_block_algebra_compiles_without_the_private_hook(monkeypatch):
    import pytensor
    import pytensor.tensor as pt
    from pytensor.graph import Op
    from pytensor.link.numba.dispatch import basic

    from bayessae.bayes import blocks

    class Doubled(Op):
        """It has no Python version to run in place of the compiled one."""

        itypes, otypes = (pt.dtensor3,), (pt.dtensor3,)

        def perform(self, node, inputs, outputs):
            raise NotImplementedError

    monkeypatch.delattr(basic, "register_funcify_default_op_cache_key")
    blocks._register(Doubled, lambda op: lambda matrices: 2 * matrices)
    matrices = pt.dtensor3()
    compiled = pytensor.function([matrices], Doubled()(matrices), mode="NUMBA")
    assert compiled(np.full((1, 1, 1), 4.0)).item() == 8
