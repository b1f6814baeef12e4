"""No text from a file runs as Python."""

import json
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import bayessae as sae
from bayessae.cli.main import main
from bayessae.data import evaluation
from bayessae.data import formula as formulas
from bayessae.data.restricted import without_code
from tests.support import formula_fuzz
from tests.support.common import simple_model, simulate_areas
from tests.support.formula_fuzz import CALL_AS_NAME, CODE

TABLE = formula_fuzz.example_table()
X, Z, K, G = (TABLE.frame[name].to_numpy() for name in "xzkg")
MODEL = {"type": "SmoothedFayHerriot", "formula": "y ~ x", "data": "areas.csv", "area": "area", "variance": "variance"}


@pytest.fixture(autouse=True)
def nothing_is_made(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    assert not Path("made.txt").exists()


def run_analysis(settings="", columns=None, **changes):
    table = simulate_areas(20).assign(n=range(5, 25))
    table.rename(columns=columns or {}).to_csv("areas.csv", index=False)
    model = [f"{key} = {json.dumps(value)}" for key, value in (MODEL | {"n": "n"} | changes).items()]
    Path("a.toml").write_text("\n".join(["[model]", *model, settings, "[output]", 'formats = ["csv"]']))
    return main(["run", "a.toml"])


def test_random_formulas_import_open_and_execute_nothing():
    result = subprocess.run([sys.executable, formula_fuzz.__file__, "1", "1000"], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    outcome = json.loads(result.stdout)
    assert outcome["faults"] == []
    assert min(outcome["fates"][fate] for fate in ("rejected", "refused", "evaluated")) > 50


@pytest.mark.parametrize(
    "place",
    [
        {"formula": f"I({CODE} or y) ~ x"},
        {"formula": f"{{{CODE}}} ~ x"},
        {"formula": f"y ~ (I({CODE}) | n)"},
        {"formula": f"y ~ s(I({CODE}) ~ x)"},
        {"formula": ["y ~ x", f"{CALL_AS_NAME} ~ x"]},
        {"variance_formula": f"{CALL_AS_NAME} ~ n"},
        {"settings": f'[validate]\nothers.rival = {{ formula = "{CALL_AS_NAME} ~ x" }}'},
    ],
)
def test_code_is_refused_before_any_table_is_read(place, capsys):
    assert run_analysis(data="absent.csv", **place) == 1
    assert "not allowed in an analysis file" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("place", "message"),
    [
        ({"settings": f'[fit.hb]\nprior = {{ x = "Normal({CODE}, 1)" }}'}, "needs the numbers"),
        ({"settings": f'[fit.hb]\nprior = {{ x = "{CODE}" }}'}, "must be text of the form"),
        ({"formula": "{outcome} ~ x", "outcomes": [f"y` + {CALL_AS_NAME} + `y"]}, "has a backtick"),
        ({"n": f"n`) + {CALL_AS_NAME} + I(`n", "columns": {"n": f"n`) + {CALL_AS_NAME} + I(`n"}}, "has a backtick"),
    ],
)
def test_other_settings_carry_no_code(place, message, capsys):
    assert run_analysis(**place) == 1
    assert message in capsys.readouterr().err


def test_a_column_named_like_code_is_a_column():
    quick = '[fit]\nmethods = ["reml"]'
    assert run_analysis(quick, {"y": CALL_AS_NAME}, formula="{outcome} ~ x", outcomes=[CALL_AS_NAME]) == 0
    assert run_analysis(quick, {"n": CALL_AS_NAME}, formula=f"y ~ log(`{CALL_AS_NAME}`)", n=CALL_AS_NAME) == 0


def test_advice_on_the_sections_of_a_file_can_be_followed(capsys):
    assert run_analysis('[fit]\nmethods = ["hb"]\n[fit.reml]') == 1
    assert "Add it, or remove them" in capsys.readouterr().err
    assert run_analysis('[fit]\nmethods = ["reml"]\n[fit.reml]', outcomes=["y"]) == 1
    assert '"{outcome} ~ x"' in capsys.readouterr().err
    assert run_analysis('[fit]\nmethods = ["reml"]\n[fit.reml]', outcomes=["y"], formula="{outcome} ~ x") == 0


def test_the_formula_of_a_saved_fit_is_only_text():
    model = simple_model(simulate_areas())
    model.formula = f"I({CODE} or y) ~ x"
    model.fit("reml").save("fit.nc")
    assert model.formula in str(sae.load("fit.nc").summary())


def test_a_worker_needs_no_eval_for_a_formula_from_a_file(monkeypatch):
    with without_code():
        terms = formulas.split("y ~ scale(log(x)) + C(k)")[1]
        sample = formulas.design(terms, TABLE)
    monkeypatch.setattr(evaluation, "eval", None, raising=False)
    terms, received = pickle.loads(pickle.dumps((terms, sample)))
    np.testing.assert_array_equal(formulas.design(terms, TABLE, received).matrix, sample.matrix)


@pytest.mark.parametrize(
    ("term", "name", "values"),
    [
        ("I(x^2)", "I(x ** 2)", X**2),
        ("I(x**-.5)", "I(x ** (-0.5))", X**-0.5),
        ("{x/z - 1_0}", "x / z - 10", X / Z - 10),
        ("log1p( x, )", "log1p(x)", np.log1p(X)),
        ('I(2 * (g != "a"))', "I(2 * (g != 'a'))", 2 * (G != "a")),
        ("I((x > 1.5) & ~(k == 2))", "I((x > 1.5) & ~(k == 2))", (X > 1.5) & (K != 2)),
        ("scale(x, center=False, ddof=0)", "scale(x, center=False, ddof=0)", X / np.sqrt(np.mean(X**2))),
        ("x %in% z", "z:x", X * Z),
        ("as.factor(k)", "C(k)[T.4]", K == 4),
        ("(x +\n z)^2", "x:z", X * Z),
    ],
)
def test_what_a_file_may_write(term, name, values):
    with without_code():
        design = formulas.design(formulas.split(f"y ~ {term}")[1], TABLE)
    assert design.names[-1] == name
    np.testing.assert_allclose(design.matrix[:, -1], values)
