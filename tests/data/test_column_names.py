"""A name may differ from its column's in case, but is never taken for another that the caller uses."""

import numpy as np
import pandas as pd
import pytest

import bayessae as sae
from bayessae.cli.tables import Tables
from tests.support.common import doubts_allowed, simulate_areas


def test_trials_and_counts_whose_names_differ_in_case():
    cells = pd.DataFrame({"area": np.repeat(range(12), 2), "old": [0, 1] * 12, "N": [900, 100] * 12})
    sample = cells[["area", "old"]].assign(n=30, y=np.random.default_rng(0).binomial(30, 0.2 + 0.4 * cells["old"]))

    def totals(count):
        census = cells.rename(columns={"N": count})
        model = sae.NestedError(
            "y ~ old", sample, area="area", census=census, count=count, family="binomial", trials="n"
        )
        return model.fit("ml", mse=None).totals()

    with doubts_allowed():
        pd.testing.assert_frame_equal(totals("N"), totals("people"))
        assert (totals("N")["size"] == 1000).all()


def test_a_column_is_found_in_another_case_unless_both_are_named():
    data = simulate_areas(20).assign(N=50)
    assert sae.FayHerriot("y ~ x", data, area="AREA", variance="variance", n="n").fit("reml").estimates()["n"][1] == 50
    with pytest.raises(sae.InputError, match="no column 'n'"):
        sae.FayHerriot("y ~ N", data.assign(N=data["x"]), area="area", variance="variance", n="n")


def test_joined_tables_keep_both_columns(tmp_path):
    (tmp_path / "a.csv").write_text("area,n\n1,10\n2,20\n")
    (tmp_path / "b.csv").write_text("area,N\n2,2000\n1,1000\n")
    frame = Tables(tmp_path, "area").frame(["a.csv", "b.csv"], "data")
    assert frame.to_dict("list") == {"area": [1, 2], "n": [10, 20], "N": [1000, 2000]}
