"""The invariances of the contract, over many small data sets and changes of units."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

import bayessae as sae
from tests.support.common import doubts_allowed, simple_model, simulate_areas
from tests.support.units import simulate_units

factors = st.builds(lambda sign, power: sign * 10.0**power, st.sampled_from([-1, 1]), st.integers(-6, 6))
changes = given(
    seed=st.integers(0, 10_000),
    areas=st.integers(8, 30),
    scales=st.tuples(factors, factors),
    shift=st.floats(-1e4, 1e4),
    method=st.sampled_from(["hb", "reml", "ml", "reblup"]),
)
quick = settings(derandomize=True, max_examples=30, deadline=None, database=None)


def disguised(table, scales, shift, seed):
    """Change the units of y and x, turn the keys into text in another order, and shuffle the rows."""
    table = table.assign(y=(table["y"] + shift) * scales[0], x=(table["x"] - shift) * scales[1])
    return table.assign(area=(500 - table["area"]).map("k{}".format)).sample(frac=1, random_state=seed)


def assert_alike(model, changed, method, scale, shift):
    with doubts_allowed():
        expected, result = model.fit(method).estimates(), changed.fit(method).estimates()
    result = result.loc[(500 - expected.index).map("k{}".format)]
    gaps = (
        result["estimate"].to_numpy() / scale - shift - expected["estimate"],
        result["se"].to_numpy() / abs(scale) - expected["se"],
    )
    np.testing.assert_array_less(np.abs(gaps) / expected["se"].to_numpy(), 1e-5)


@quick
@changes
def test_area_level(seed, areas, scales, shift, method):
    table = simulate_areas(areas, seed=seed)
    other = disguised(table, scales, shift, seed).assign(variance=table["variance"] * scales[0] ** 2)
    assert_alike(simple_model(table), simple_model(other), method, scales[0], shift)


@quick
@changes
def test_unit_level(seed, areas, scales, shift, method):
    tables = simulate_units(areas, size=12, seed=seed)
    others = [disguised(table, scales, shift, seed) for table in tables]
    models = (sae.NestedError("y ~ x + z", sample, area="area", census=census) for census, sample in (tables, others))
    assert_alike(*models, method, scales[0], shift)
