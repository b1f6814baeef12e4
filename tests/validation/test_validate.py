"""Scores on data that a fit did not see."""

import numpy as np
import pandas as pd
import pytest

import bayessae as sae
from bayessae.cli.main import main
from tests.support import surveyed
from tests.support.common import simple_model, simulate_areas
from tests.support.contract_cases import CASES


def test_error_and_overconfidence_are_estimated_at_area_level(tmp_path):
    data = simulate_areas(1500, area_variance=0.3)
    models = simple_model(data), simple_model(data, "y ~ 1")
    table = sae.validate(*models, methods=["reml", "ml"], seed=1, repeats=2)
    thinned = data["variance"] / 0.8
    expected = [(thinned * area / (thinned + area)).mean() for area in (0.3, 4.3)]
    np.testing.assert_allclose(table["rmse"][::2] ** 2, expected, atol=4 * 1.3 * np.sqrt(2 / 1500))
    assert table["coverage"].between(0.9, 0.99).all()
    assert "Clearly worse: 'y ~ 1 by reml', 'y ~ 1 by ml'" in " ".join(repr(table).split())
    assert "within noise" in " ".join(repr(table).split())
    models[0].fit("reml").report(tmp_path / "r.xlsx", validation=table)
    assert len(pd.read_excel(tmp_path / "r.xlsx", "Validation")) == 4


def test_folds_keep_clusters_whole_and_so_expose_a_fit_that_ignores_them():
    rng, psu = np.random.default_rng(0), np.arange(24_000) // 10
    sample = pd.DataFrame(
        {
            "psu": psu,
            "area": psu // 6,
            "y": rng.normal(rng.normal(size=2400)[psu] + rng.normal(0, 0.3, 400)[psu // 6], 0.5),
        }
    )
    models = [
        sae.NestedError("y ~ 1", sample, area="area", population=sample[["area"]][::60], cluster=own)
        for own in (None, "psu")
    ]
    table = sae.validate(*models, methods="reml", names=["independent", "clustered"], seed=1, repeats=1).droplevel(1)
    assert table.loc["independent", "difference"] > 3 * table.loc["independent", "difference_se"]
    assert table.loc["independent", "coverage"] < 0.7 < 0.88 < table.loc["clustered", "coverage"]


@pytest.mark.parametrize("name", [name for name in CASES if name not in ("Mixture", "Flexible")])
def test_every_model_can_be_validated(name):
    case = CASES[name]
    model = case.make(case.tables())
    method = next(method for method in ("reml", "ml", "moment", "hb") if method in model._methods())
    table = sae.validate(model, methods=[method], seed=1, repeats=1)
    assert 0 < table["rmse"].item() < 1.5 * np.nanstd(model._areas.direct)


def test_models_of_other_data_are_refused():
    data, (census, sample) = simulate_areas(), surveyed.population()
    units = surveyed.model("normal", census, sample)
    for models, message in (
        ((simple_model(data), simple_model(data.eval("y = y + 1"))), "same direct estimates"),
        ((simple_model(data), units), "each kind apart"),
        ((units, surveyed.model("normal", census, sample[::-1])), "same order"),
        ((units.fit("reml"),), "not fits"),
    ):
        with pytest.raises(sae.InputError, match=message):
            sae.validate(*models)


def test_analysis_file_validates_rivals(tmp_path, capsys):
    (tmp_path / "a.toml").write_text("""
[model]
type = "FayHerriot"
formula = "spending ~ C(region)"
data = { dataset = "milk" }
area = "area"
se = "se"
[fit]
methods = ["reml"]
[validate]
others.flat = { formula = "spending ~ 1" }
[output]
formats = ["html"]
""")
    main(["run", str(tmp_path / "a.toml")])
    assert "The least error is that of 'model'" in capsys.readouterr().out
    assert "<h2>Validation</h2>" in (tmp_path / "a-output" / "report.html").read_text()
