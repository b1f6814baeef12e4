"""Reference values, outside data and small simulations for the tests."""

import os
import warnings
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest

import bayessae as sae

ROOT = Path(__file__).parents[2]
SHARED = Path(os.environ.get("BAYESSAE_SHARED", ROOT.parent / "shared"))


def shared(relative):
    path = SHARED / relative
    if not path.exists():
        reason = f"{relative} may not be redistributed, and is not in the folder that BAYESSAE_SHARED names"
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(reason)
    return path


def external(name):
    return pd.read_csv(shared(f"data/external/{name}.csv"))


def reference(name, variant):
    """Return a peer's values by quantity: a float, or a Series indexed by text keys."""
    path = ROOT / "tests" / "reference" / f"{name}.csv"
    path = path if path.exists() else shared(f"reference/{name}.csv")
    table = pd.read_csv(path, dtype={"key": str})
    return {
        quantity: rows["value"].item() if rows["key"].isna().all() else rows.set_index("key")["value"]
        for quantity, rows in table[table["variant"] == variant].groupby("quantity")
    }


def assert_matches(ours, theirs, rtol, atol=0):
    """Compare two Series by key."""
    assert len(ours) == len(theirs)
    np.testing.assert_allclose(ours, theirs[ours.index.astype(str)], rtol=rtol, atol=atol)


def fay_herriot(name, data=None, **options):
    """Return the model that the reference files call ``name``."""
    if name == "milk":
        data = sae.datasets.load("milk") if data is None else data
        return sae.FayHerriot("spending ~ C(region)", data, area="area", se="se", **options)
    file, formula, columns = {
        "saipe1989": ("saipe1989", "cps89 ~ irspr89 + irsnf89 + fs89", {"area": "fips", "se": "fnlse"}),
        "saipe2005": ("saipe2005", "SACPR ~ SNAPR + CenPR + CPER", {"area": "row", "variance": "Vardir"}),
        "kidney23": ("hospital_kidney23", "y ~ severity", {"area": "hospital", "se": "se"}),
    }[name]
    return sae.FayHerriot(formula, external(file), **columns | options)


def simulate_areas(areas=40, area_variance=1.0, seed=0):
    rng = np.random.default_rng(seed)
    x, variance = rng.normal(size=areas), rng.uniform(0.3, 2, areas)
    theta = 1 + 2 * x + rng.normal(0, np.sqrt(area_variance), areas)
    y = rng.normal(theta, np.sqrt(variance))
    return pd.DataFrame({"area": np.arange(1, areas + 1), "y": y, "x": x, "variance": variance, "theta": theta})


def simple_model(data, formula="y ~ x", **options):
    return sae.FayHerriot(formula, data, area="area", variance="variance", **options)


def short_warm_up():
    """Cut the Gibbs sampler's warm-up, for a test that needs chains near the posterior at most."""
    return mock.patch("bayessae.engines.unit.gibbs.run._WARM_UP", (30,))


@contextmanager
def doubts_allowed():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sae.FitWarning)
        yield


def warnings_of(action):
    """Return the result of ``action`` and the text of its FitWarnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", sae.FitWarning)
        return action(), " ".join(str(one.message) for one in caught)


def covers(table, truth):
    return ((table["lower"] <= truth) & (truth <= table["upper"])).to_numpy()


def assert_coverage(covered, independent=None, errors=3):
    """The share of 95% intervals that cover may fall short by so many Monte Carlo ``errors``, of √(0.95 × 0.05 / n).

    ``covered`` says whether each interval holds its true value. n is their number, unless they share errors: then
    ``independent`` is the number of independent intervals that they are worth.
    """
    covered = np.ravel(covered)
    error = np.sqrt(0.95 * 0.05 / (independent or len(covered)))
    least = 0.95 - errors * error
    assert covered.mean() >= least, (
        f"{covered.mean():.1%} of {len(covered)} intervals cover, which is under {least:.1%}"
    )


def assert_passes_checks(fit):
    """A right model fails a check now and then, and a sampler's path differs between machines. So allow near misses."""
    checks = fit.check()
    near = checks["p_value"].between(1e-4, 1 - 1e-4) & (checks.index != "convergence")
    assert (checks["passed"] | near).all(), checks


def assert_same_posterior(sampled, exact, errors=4.5):
    """Hold the means and SDs of one fit's draws to another's estimates, within Monte Carlo standard errors."""
    import arviz as az

    posterior, parameters = sampled.idata["posterior"], exact.parameters()
    expected = {"theta": exact.estimates(), "coefficients": parameters.loc[posterior["term"].values]}
    expected |= {name: parameters.loc[[name]] for name in posterior.data_vars if name in parameters.index}
    for name, table in expected.items():
        draws = posterior.to_dataset()[[name]]
        for column, method in (("estimate", "mean"), ("se", "sd")):
            value = (draws.mean if method == "mean" else draws.std)(["chain", "draw"], skipna=False)[name].values
            error = az.mcse(draws, method=method)[name].values
            value, error = value[~np.isnan(value)], error[~np.isnan(value)]  # a grid may have empty cells
            np.testing.assert_array_less(np.abs(value - table[column].to_numpy()), errors * error, f"{name} {method}")


def log_density(model, names):
    """Return the named variables and each random variable's log density, at an arbitrary point."""
    from bayessae.bayes.compiling import UNCOMPILED

    rng = np.random.default_rng(0)
    outputs = model.replace_rvs_by_values([model[name] for name in names]) + model.logp(jacobian=False, sum=False)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "PyTensor could not link to a BLAS")
        point = {name: value + rng.normal(0, 0.2, np.shape(value)) for name, value in model.initial_point().items()}
        results = model.compile_fn(outputs, inputs=model.value_vars, on_unused_input="ignore", mode=UNCOMPILED)(point)
    variables = model.free_RVs + model.observed_RVs + model.potentials
    return results[: len(names)], {v.name: term for v, term in zip(variables, results[len(names) :], strict=True)}


def parameter_draws(fit):
    """Return the draws of each parameter that has any, in a column under its name."""
    blocks = [(names, values) for names, values in fit._estimation.parameters if hasattr(values, "draws")]
    return pd.DataFrame({name: values.draws[:, k] for names, values in blocks for k, name in enumerate(names)})
