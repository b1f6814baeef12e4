"""A suppressed figure never passes for a missing sample without a warning."""

import numpy as np
import pandas as pd
import pytest

import bayessae as sae
from tests.support.common import warnings_of


def deaths(seed=3, areas=150):
    rng = np.random.default_rng(seed)
    people = rng.lognormal(10, 0.9, areas).round()
    counts = rng.poisson(people * 4e-4 * rng.lognormal(0, 0.4, areas))
    return pd.DataFrame({"area": range(areas), "people": people, "y": counts, "se": 2.0})


def count_model(data):
    return sae.AreaCount("y ~ 1", data, area="area", exposure="people")


def saved(tmp_path, data, hidden, mark):
    data.assign(y=data["y"].astype(str).mask(hidden, mark)).to_csv(tmp_path / "t.csv", index=False)
    return tmp_path / "t.csv"


@pytest.mark.parametrize(
    ("mark", "make"),
    [
        ("Suppressed", count_model),
        ("*", lambda data: sae.FayHerriot("y ~ 1", data, area="area", se="se")),
        ("[c]", lambda data: sae.SmoothedFayHerriot("y ~ 1", data, area="area", se="se", n="people")),
        ("(D)", lambda data: sae.AreaProportion("y ~ 1", data.eval("y = y / people"), area="area", n="people")),
    ],
)
def test_marks_of_suppression_warn_until_the_figures_are_there(tmp_path, mark, make):
    data = deaths()
    table = sae.read_table(saved(tmp_path, data, data["y"] < 10, mark))
    assert f"suppressed figures, marked {mark!r}" in warnings_of(lambda: make(table))[1]
    make(table.assign(y=data["y"]))


def test_the_summary_repeats_the_warning_and_a_declared_mark_has_none(tmp_path):
    data = deaths()
    path = saved(tmp_path, data, data.index % 20 == 0, "np")
    model, said = warnings_of(lambda: count_model(path))
    assert "missing=['np']" in said
    assert "suppressed" in warnings_of(lambda: model.fit("ml", mse=None))[0].summary()
    count_model(sae.read_table(path, missing=["np"]))


def test_a_dash_among_counts_may_be_zero(tmp_path):
    data = deaths()
    path = saved(tmp_path, data, data["y"] == 0, "-")
    assert "often means zero" in warnings_of(lambda: count_model(path))[1]
    count_model(sae.read_table(path).fillna({"y": 0}))
    count_model(sae.read_table(path, missing=["-"]))


@pytest.mark.parametrize(
    ("hide", "threshold"),
    [
        (lambda data: data.assign(y=data["y"].mask(data["y"] < 10)), 10),
        (lambda data: data.assign(y=data["y"].mask(data["y"].between(1, 6))), 7),
        (lambda data: data.assign(y=(data["y"] / 5).round().mask(data["y"] < 8) * 5), 10),
        (lambda data: data[data["y"] >= 10], 10),
    ],
)
def test_suppression_without_marks_shows_in_the_counts(hide, threshold):
    assert f"no count between 0 and {threshold}," in warnings_of(lambda: count_model(hide(deaths(areas=300))))[1]


def test_areas_that_are_unsampled_or_rounded_raise_no_alarm():
    for seed in range(10):
        data = deaths(seed)
        count_model(data.assign(y=data["y"].mask(data.index % 3 == 0)))
        count_model(data.assign(y=data["y"].mask(data["people"] < 40_000)))
        count_model(data.assign(y=(data["y"] / 5).round() * 5))
