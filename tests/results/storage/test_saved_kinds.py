"""Fits that earlier code saved open whole, and answer as they did. `saved_kinds.py` made the files."""

import json
import tarfile
from functools import cache

import pandas as pd
import pytest

import bayessae as sae
from tests.support.common import ROOT
from tests.support.saved_kinds import KINDS, as_plain, draws_of, questions

SAVED = ROOT / "tests" / "saved"
# The kinds of which format 4 stores more than format 3.
CHANGED_IN_FORMAT_4 = ["benchmarked", "cells_weighted", "cells_unequal_variances", "cells_benchmarked"]
NEW_IN_FORMAT_5 = ["cells_linked"]
# Results that have been corrected since format 3, with the columns that stay as they were. Aggregates on a log scale
# have skewed intervals, and groups of cells add up to the exact estimates rather than to the means of the draws.
GROUPS_OF_CELLS = {"by age": ["se"], "by region and age": ["se"]}
CORRECTED = {
    (3, "fay_herriot_log"): {"all areas": ["estimate", "se"], "by region": ["estimate", "se"]},
    (3, "cells_hb"): GROUPS_OF_CELLS,
    (3, "cells_weighted"): GROUPS_OF_CELLS,
    (3, "cells_unequal_variances"): GROUPS_OF_CELLS,
}


@cache
def files_of(version):
    with tarfile.open(SAVED / f"kinds_{version}.tar.xz") as archive:
        return {member.name: archive.extractfile(member).read() for member in archive}


def as_frame(plain):
    return pd.DataFrame(plain["columns"], plain["rows"])


@pytest.mark.filterwarnings("ignore:totals.. applies to means and rates")  # Poverty maps have a Gini coefficient too.
@pytest.mark.parametrize(
    ("version", "kind"),
    [(3, kind) for kind in KINDS if kind not in NEW_IN_FORMAT_5]
    + [(4, kind) for kind in CHANGED_IN_FORMAT_4]
    + [(5, kind) for kind in NEW_IN_FORMAT_5],
)
def test_saved_fit_answers_as_it_did(version, kind, tmp_path):
    files = files_of(version)
    (tmp_path / "fit.nc").write_bytes(files[f"{kind}.nc"])
    fit = sae.load(tmp_path / "fit.nc")
    recorded = json.loads(files[f"{kind}.json"])

    asked = questions(fit)
    for name, table in recorded["tables"].items():
        found, expected = as_frame(as_plain(asked[name]())), as_frame(table)
        columns = CORRECTED.get((version, kind), {}).get(name, expected.columns)
        pd.testing.assert_frame_equal(found[columns], expected[columns], rtol=1e-7, atol=1e-10, obj=name)
    draws = draws_of(fit)
    for name, variable in recorded["draws"].items():
        assert draws[name]["sizes"] == variable["sizes"], name
        assert draws[name]["sum"] == pytest.approx(variable["sum"]), name
    assert list(fit.warnings) == recorded["warnings"]
    assert fit.formula in fit.summary()


@pytest.mark.filterwarnings("ignore::bayessae.FitWarning")  # So few draws are always doubtful.
@pytest.mark.parametrize("kind", ["mixture_hb", "flexible", "linked_hb", "other_survey_hb"])
def test_new_fit_has_the_names_and_shapes_of_the_saved_one(kind, tmp_path):
    (tmp_path / "fit.nc").write_bytes(files_of(3)[f"{kind}.nc"])
    saved, new = sae.load(tmp_path / "fit.nc"), KINDS[kind]()

    assert new.summary().splitlines()[0] == saved.summary().splitlines()[0]
    assert list(new.parameters().index) == list(saved.parameters().index)
    for name in saved._record.table_names:
        assert list(new.table(name)) == list(saved.table(name)), name
        assert list(new.table(name).index) == list(saved.table(name).index), name
    draws = draws_of(new)
    for name, variable in draws_of(saved).items():
        assert draws[name]["sizes"] == variable["sizes"], name
