"""The manual's examples and the notebooks run, its links lead somewhere, and its reference is whole."""

import inspect
import json
import re
import shutil

import pytest

import bayessae as sae
from tests.support.common import ROOT, short_warm_up

pytestmark = pytest.mark.usefixtures("unrendered_figures")

PAGES = {str(page.relative_to(ROOT)): page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]}
EXAMPLES = {name: re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.S) for name, page in PAGES.items()}
NOTEBOOKS = {str(path.relative_to(ROOT)): path for path in sorted(ROOT.glob("notebooks/*.ipynb"))}


@pytest.mark.filterwarnings("ignore:Estimated shape parameter of Pareto")
@pytest.mark.parametrize("name", [name for name, blocks in EXAMPLES.items() if blocks])
def test_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "models" / "data", tmp_path / "models" / "data")
    exec(compile("\n".join(EXAMPLES[name]), name, "exec"), {})


@pytest.mark.parametrize("name", PAGES | NOTEBOOKS)
def test_links_resolve(name):
    path = ROOT / name
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", path.read_text("utf-8"))
    assert [target for target in targets if not (path.parent / target).exists()] == []


@pytest.mark.filterwarnings("ignore::UserWarning")  # The notebooks show their warnings.
@pytest.mark.parametrize("path", NOTEBOOKS.values(), ids=lambda path: path.stem)
@short_warm_up()
def test_notebooks_run_and_are_stored_with_their_plots(path, tmp_path, monkeypatch):
    cells = [cell for cell in json.loads(path.read_text("utf-8"))["cells"] if cell["cell_type"] == "code"]
    assert not any(output["output_type"] == "error" for cell in cells for output in cell["outputs"])
    assert any("image/png" in output.get("data", {}) for cell in cells for output in cell["outputs"])
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("bayessae.engines.unit.gibbs.run._MOST_SWEEPS_PER_DRAW", 0)  # They need not converge here.
    scope = {}
    for cell in cells:
        code = compile("".join(cell["source"]), path.name, "exec")
        if "nuts" not in cell["metadata"].get("tags", []):  # Compiling a sampler takes longer than all the rest.
            exec(code, scope)


def test_reference_has_every_public_argument():
    text = re.sub(r"\s+", " ", PAGES["docs/api.md"].read_text("utf-8"))
    effects = "neighbours, time, parent, covariate_variance, covariate_se, covariate_moe, covariance"
    text = text.replace("EFFECTS", effects)
    text = text.replace("NESTED)", re.search(r" NestedError\((.*?\)) ", text)[1])
    public = {
        name: getattr(sae, name) for name in sae.__all__ if name not in ("Fit", "FitWarning", "InputError", "datasets")
    }
    public |= {f"fit.{name}": f for name, f in vars(sae.Fit).items() if inspect.isfunction(f) and name[0] != "_"}
    for name, function in public.items():
        shown = re.search(rf" {name}\((.*?)\) ", text)[1]
        assert set(inspect.signature(function).parameters) - {"self"} <= set(re.findall(r"\w+", shown)), name


def test_site_has_every_public_docstring():
    shown = re.findall(r"^::: bayessae\.(\w+)$", PAGES["docs/reference/docstrings.md"].read_text("utf-8"), re.M)
    assert sorted(shown) == sorted(sae.__all__)
