"""Keys in several columns or in other spellings, and the names that go with them."""

import numpy as np
import pandas as pd
import pytest

import bayessae as sae
from bayessae.data.keys import matches
from tests.support import simulations as s
from tests.support.common import simple_model, simulate_areas

pytestmark = pytest.mark.filterwarnings("ignore::bayessae.FitWarning")
KEY = ["state", "county"]
MODELS = [s.fay_herriot, s.smoothed, s.proportion, s.noisy_covariate, s.spatial, s.temporal, s.multivariate]
MODELS += [s.sub_areas, s.nested_error, s.surveys, s.linked, s.poverty]


def parted(value):
    """Turn area 13 into county "003" of state 1."""
    if isinstance(value, dict):
        return {name: parted(part) for name, part in value.items()}
    if not isinstance(value, pd.DataFrame):
        return value
    if "from" in value:
        return pd.DataFrame({f"{end} {k}": part for end in value for k, part in enumerate(divmod(value[end], 10))})
    table = value if "area" in value else value.reset_index()
    return table.assign(
        state=table["area"] // 10,
        county=(table["area"] % 10).map("{:03}".format),
        name="Town " + table["area"].astype(str),
    ).drop(columns="area")


@pytest.mark.parametrize("make", MODELS)
def test_every_model_takes_a_key_in_two_columns(make, tmp_path):
    plain = make(np.random.default_rng(0), 24)[0]
    formula = plain.formula.split("; ") if make is s.multivariate else plain.formula
    model = type(plain)(formula, **parted(plain._arguments) | {"area": KEY})
    method = "moment" if make is s.noisy_covariate else "reml"
    fit, expected = (one.fit(method, mse=None) for one in (model, plain))
    table = fit.estimates()
    assert table.index[-1][:2] == (2, "003")
    assert table["name"].iloc[-1] == "Town 23"
    np.testing.assert_allclose(table["estimate"], expected.estimates()["estimate"])
    for frame in (table, fit.residuals(), fit.shrinkage(), sae.compare(fit, fit).estimates()):
        assert frame.index.names[:2] == KEY
    assert not any("state / county" in fit.table(name).reset_index() for name in fit._record.table_names)
    assert "Town 23" in [label.get_text() for label in fit.plot("intervals").axes[0].get_yticklabels()]
    fit.report(tmp_path / "r.csv")
    assert sae.read_table(tmp_path / "r.csv").columns[[0, 1, -1]].tolist() == [*KEY, "name"]


def test_two_column_key_in_posterior_questions_reports_and_saved_fits(tmp_path):
    data = parted(simulate_areas(24))
    fit = sae.FayHerriot("y ~ x", data.set_index(KEY), area=KEY, variance="variance").fit(seed=1, draws=50)
    weights = data.set_index(KEY[::-1])["variance"][::-1]
    pd.testing.assert_frame_equal(fit.aggregate("state", weights=weights), fit.aggregate("state", weights="variance"))
    assert fit.ranks().index.names == fit.exceedance(0).index.names == fit.totals(size=weights).index.names == KEY
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(sae.load(tmp_path / "fit.nc").estimates(), fit.estimates())
    fit.report(tmp_path / "r.html", compare=fit)
    assert '>003<td class="t name">Town 13<' in (tmp_path / "r.html").read_text("utf-8")


def test_two_column_key_in_a_streamed_census(tmp_path):
    census = parted(s.units(np.random.default_rng(0), 24))
    census.to_csv(tmp_path / "c.csv", index=False)
    one, other = (
        sae.PovertyMap("y ~ x + C(state)", census[::4], area=KEY, census=source, line=9)
        .fit("reml", mse=None)
        .estimates()
        for source in (census, tmp_path / "c.csv")
    )
    pd.testing.assert_frame_equal(one, other)


@pytest.mark.parametrize(
    ("keys", "among", "found"),
    [
        (["0500000US01003", "0500000US04001"], [4001, 1003], [1, 0]),
        (["01003", "04001"], ["G0400010", "G0100030"], [1, 0]),
        (["geoId/01003", "geoId/04001"], ["04001", "01003"], [1, 0]),
        (["1 / 3", "4 / 1"], ["04001", "01003"], [1, 0]),
        (["01 / 003", "04 / 001"], ["0500000US04001", "0500000US01003"], [1, 0]),
        (["01 / 3", "04 / 1"], ["4 / 001", "1 / 003"], [1, 0]),
        (["A1", "A2"], [1, 2], [-1, -1]),
        (["1 / 3", "4 / 1"], [13, 41, 103, 401], [-1, -1]),
    ],
)
def test_spellings_of_a_key_match_only_where_that_is_safe(keys, among, found):
    assert matches(pd.Index(keys), pd.Index(among)).tolist() == found


def test_names_that_repeat_get_their_state_and_other_words_are_no_names():
    data = simulate_areas(12).assign(
        county_name=list("abcdefghijaa"), state=["X"] * 11 + ["Y"], remark=list("abcdefghijkl")
    )
    assert simple_model(data).fit("reml").estimates()["name"].tolist()[-2:] == ["a, X", "a, Y"]
    assert "name" not in simple_model(data.drop(columns="county_name")).fit("reml").estimates()
