"""A saved fit gives back its labels, whatever their type, and whatever its columns are called."""

import datetime as dt
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

import bayessae as sae
from bayessae.results.storage.archive import Archive

LABELS = {
    "date": lambda k: dt.date(2000 + k, 1, 1),
    "early": lambda k: pd.Timestamp(1600 + k, 1, 1).as_unit("s"),
    "zoned": lambda k: pd.Timestamp(2000 + k, 1, 1, tz="Europe/Paris"),
    "period": lambda k: pd.Period(2000 + k, "Y"),
    "duration": lambda k: pd.Timedelta(days=k),
    "time": dt.time,
    "decimal": lambda k: Decimal(k) + Decimal("0.50"),
    "mixed": lambda k: k if k % 2 else str(k),
    "band": lambda k: pd.Interval(k, k + 1),
    "huge": lambda k: 10**20 + k,
    "pair": lambda k: (k, "a"),
}


def panel():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"id": np.repeat(range(12), 2), "year": np.tile([2020, 2021], 12), "se": 0.5})
    return table.assign(x=rng.normal(size=24), rent=rng.normal(size=24), wage=rng.normal(size=24))


def reloaded(fit, folder):
    fit.save(folder / "fit.nc")
    loaded = sae.load(folder / "fit.nc")
    pd.testing.assert_frame_equal(loaded.estimates(), fit.estimates())
    return loaded


@pytest.mark.parametrize("kind", LABELS)
def test_a_table_keeps_each_kind_of_label(kind):
    values = pd.Series([LABELS[kind](k) for k in (3, 0, 1, 3)])
    table, archive = pd.DataFrame({"gaps": values.mask(values.index == 1)}).set_axis(pd.Index(values)), Archive({})
    archive.put_frame("table", table)
    found = archive.frame("table")
    assert list(map(repr, found.index)) == list(map(repr, table.index))
    assert found["gaps"].dropna().tolist() == table["gaps"].dropna().tolist()
    assert found["gaps"].isna().tolist() == [False, True, False, False]


def test_dates_called_term_and_decimal_keys_are_saved(tmp_path):
    table = panel()
    table = table.assign(id=table["id"].map(LABELS["decimal"]), term=(table["year"] - 2000).map(LABELS["date"]))
    fit = sae.FayHerriot("rent ~ x", table, area="id", se="se", time="term").fit(seed=1, draws=20, chains=1)
    loaded = reloaded(fit, tmp_path)
    pd.testing.assert_frame_equal(loaded.table("changes"), fit.table("changes"))
    assert loaded.idata["posterior"]["theta"].dims == ("chain", "draw", "area", "period")
    assert loaded.idata["posterior"]["term"].to_numpy().tolist() == ["Intercept", "x"]


@pytest.mark.parametrize("name", ["draw", "area", "theta", "time_variance", "outcome"])
def test_periods_may_have_a_name_that_the_draws_use(name):
    table = panel().rename(columns={"year": name})
    formulas, se = (["rent ~ 1", "wage ~ 1"], ["se", "se"]) if name == "outcome" else ("rent ~ 1", "se")
    fit = sae.FayHerriot(formulas, table, area="id", se=se, time=name).fit(seed=1, draws=10, chains=1)
    assert fit.idata["posterior"]["theta"]["period"].to_numpy().tolist() == [2020, 2021]


def test_a_slash_in_a_name_is_no_path(tmp_path):
    table = panel().assign(id=range(24), **{"urban/rural": np.arange(24) % 4})
    fit = sae.FayHerriot("rent ~ (1 | `urban/rural`)", table, area="id", se="se").fit(seed=1, draws=20, chains=1)
    pd.testing.assert_frame_equal(reloaded(fit, tmp_path).parameters(), fit.parameters())
