"""Reports, maps and the files that they come with."""

import json
import os
import re
import shutil
import subprocess
from html import escape
from urllib.parse import unquote

import arviz as az
import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
import shapefile
from matplotlib import colormaps
from matplotlib.colors import to_hex

import bayessae as sae
from bayessae.report import page
from bayessae.report.maps import NO_DATA
from tests.support.common import simple_model, simulate_areas

NAMES = ["<script>alert(1)</script>", "=1+1", "007", "1-2", "$a$ & b"]


@pytest.fixture(scope="module")
def fits():
    table = simulate_areas(30)
    model = simple_model(table.assign(area=NAMES + [f"a{k}" for k in range(25)], y=table["y"] + 6))
    return model.fit(seed=1), model.fit("reml")


def squares(keys):
    rings = [[[k % 6 + a, k // 6 + b] for a, b in ((0, 0), (0, 1), (1, 1), (1, 0), (0, 0))] for k in range(len(keys))]
    shapes = [{"type": "Polygon", "coordinates": [ring]} for ring in rings]
    return {
        "type": "FeatureCollection",
        "features": [{"properties": {"label": k}, "geometry": g} for k, g in zip(keys, shapes, strict=True)],
    }


PROBE = """<script>addEventListener("load", () => {
  const found = [...document.querySelectorAll("iframe")].map(({ contentWindow: view, contentDocument: page }) => {
    const all = (selector) => [...page.querySelectorAll(selector)], [svg, search] = all("svg, [type=search]");
    const words = (selector) => all(selector).map((one) => one.textContent.trim());
    const names = () => words("#s2 tbody tr:not([hidden]) th"), readout = () => words(".readout b, .readout dd");
    const fills = () => all("[data-area]").map((path) => view.getComputedStyle(path).fill);
    const press = (key) => { svg.dispatchEvent(new KeyboardEvent("keydown", { key })); return readout()[0]; };
    const point = (area, pointerType, ...types) => {
      all("[data-area]")[area].scrollIntoView({ block: "center" });
      const box = all("[data-area]")[area].getBoundingClientRect();
      const event = { bubbles: true, pointerType, clientX: box.x + box.width / 2, clientY: box.y + box.height / 2 };
      const under = page.elementFromPoint(event.clientX, event.clientY);
      for (const type of types) under.dispatchEvent(new PointerEvent(type, event));
    };
    const focused = () => [...page.activeElement.querySelectorAll(":scope > th")].map((cell) => cell.textContent);
    const button = all("#s2 thead button")[1], seen = { fills: {} };
    button.click(); seen.up = names(); button.click(); seen.down = names();
    search.value = "A2"; search.dispatchEvent(new Event("input")); seen.searched = names().sort();
    for (const menu of all("select")) {
      menu.selectedIndex = 1; menu.dispatchEvent(new Event("change", { bubbles: true }));
    }
    for (const layer of all("[name=layer]").reverse()) { layer.click(); seen.fills[layer.value] = fills(); }
    point(0, "mouse", "pointermove"); seen.pointed = readout();
    point(0, "mouse", "pointerdown", "click"); seen.clicked = focused();
    seen.taps = [1, 2].map(() => { point(7, "touch", "pointerdown", "click"); return focused()[0]; });
    seen.keys = ["ArrowRight", "ArrowDown", "Home", "PageDown"].map(press);
    seen.overflow = page.documentElement.scrollWidth - page.documentElement.clientWidth;
    press("Enter"); seen.entered = focused()[0];
    seen.pictures = [...page.images].map((image) => image.naturalWidth > 100);
    seen.scripts = page.scripts.length;
    return seen;
  });
  document.title = encodeURIComponent(JSON.stringify(found));
})</script>"""


def browse(folder, *pages):
    """Use each page, given with a width, as a reader would. Return what was seen."""
    browser = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    if browser is None:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)("Chromium is not installed")
    frames = "".join(f'<iframe width={width} height=700 srcdoc="{escape(html)}"></iframe>' for html, width in pages)
    (folder / "probe.html").write_text(f'<meta charset="utf-8"><title>[]</title>{PROBE}{frames}', "utf-8")
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
    flags += " --disable-component-update"
    flags += " --disable-sync --dump-dom" + " --no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [browser, *flags.split(), f"--user-data-dir={folder / 'profile'}", (folder / "probe.html").as_uri()]
    shown = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout
    return json.loads(unquote(re.search("<title>(.*?)</title>", shown)[1]))


def assert_map_shows(seen, table):
    for column, scale in (("estimate", "viridis"), ("direct", "viridis"), ("se", "YlOrRd")):
        fills = np.array([re.findall(r"\d+", fill) for fill in seen["fills"][column]], dtype=float) / 255
        places = np.abs(fills[:, None] - colormaps[scale](np.arange(256))[:, :3]).sum(axis=2).argmin(axis=1)
        inside = (places > 0) & (places < 255)
        assert np.corrcoef(places[inside], table[column][inside])[0, 1] > 0.995
    name, estimate, interval, *_ = seen["pointed"]
    assert name == seen["clicked"][0] == NAMES[0]
    figures = np.array([estimate, *interval.split(" to ")], dtype=float)
    np.testing.assert_allclose(figures, table[["estimate", "lower", "upper"]].iloc[0], rtol=1e-3)
    assert seen["taps"] == [NAMES[0], table.index[7]]
    assert seen["keys"] == [*table.index[[8, 2]], *table["estimate"].nlargest(2).index]
    assert (seen["entered"], seen["overflow"], seen["scripts"]) == (seen["keys"][-1], 0, 2)


def test_page_works_offline_in_a_browser(fits, tmp_path, monkeypatch):
    table = fits[0].estimates()
    fits[0].report(tmp_path / "r.html", compare=fits[1], boundaries=squares(table.index))
    html = (tmp_path / "r.html").read_text("utf-8")
    assert not re.search(r"""(src|href)=["'](?!data:|#)""", html)

    periods = ["2020", "2021 </select><script>", "2022"]
    data = pd.concat(simulate_areas(30, seed=k).assign(area=table.index, t=t, n=17) for k, t in enumerate(periods))
    model = sae.TemporalFayHerriot(
        "y ~ x", data, area="area", time="t", variance="variance", n="n", effects="independent"
    )
    panel = model.fit(seed=1, draws=20)
    for name in ("_picture", "plot_fit", "draw_map"):
        monkeypatch.setattr(page, name, lambda *_: "")
    panel.report(tmp_path / "panel.html", boundaries=squares(table.index))

    found, phone, periodic = browse(
        tmp_path, (html, 1100), (html, 360), ((tmp_path / "panel.html").read_text("utf-8"), 360)
    )
    assert_map_shows(found, table)
    assert_map_shows(phone, table)
    assert_map_shows(periodic, panel.estimates().xs(periods[1], level=1))
    assert (periodic["clicked"][1], periodic["pointed"][5]) == (periods[1], "17")
    assert found["up"] == list(table["estimate"].sort_values().index) == found["down"][::-1]
    assert found["searched"] == ["a2", "a20", "a21", "a22", "a23", "a24"]
    assert found["pictures"] == [True] * 7
    for words in (
        "Brown Wald",
        "Methods compared",
        f"bayessae {sae.__version__}",
        "<dt>Seed</dt><dd>1</dd>",
        "30 rows, contents",
    ):
        assert words in html


def test_spreadsheets_keep_names_as_text_and_flag_by_the_limits(fits, tmp_path):
    table, options = fits[0].estimates(), {"compare": [fits[1]], "cv_limits": [0.1, 0.15], "se_limits": [0.8, 5]}
    fits[0].report(tmp_path / "r.xlsx", **options)
    fits[0].report(tmp_path / "r.csv", **options)
    sheet = openpyxl.load_workbook(tmp_path / "r.xlsx")["Estimates"]
    assert [(cell.value, cell.data_type) for cell in sheet["A"][1:6]] == [(name, "s") for name in NAMES]
    written = sae.read_table(tmp_path / "r.csv")
    assert list(written["area"][:3]) == [NAMES[0], "'=1+1", "007"]
    np.testing.assert_array_equal(written[["estimate", "reml_se"]].T, [table["estimate"], fits[1].estimates()["se"]])
    expected = np.select(
        [table["cv"] > 0.15, (table["cv"] > 0.1) | (table["se"] > 0.8)], ["suppress", "caution"], "publish"
    )
    assert list(written["release"]) == list(expected)
    assert len(set(expected)) == 3


def test_failed_report_leaves_the_old_file(fits, tmp_path, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    (tmp_path / "r.html").write_text("last year")
    monkeypatch.setattr(page, "_facts", interrupt)
    with pytest.raises(KeyboardInterrupt):
        fits[1].report(tmp_path / "r.html")
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("r.html", "last year")]


def test_map_colours_by_key_and_greys_the_rest(milk_model, tmp_path):
    fit, keys = milk_model.fit("reml"), [f"{k:03}" for k in range(44, 1, -1)]
    with shapefile.Writer(tmp_path / "b") as writer:
        writer.field("label", "C")
        for feature in squares(keys)["features"]:
            writer.shape(feature["geometry"])
            writer.record(feature["properties"]["label"])
    (tmp_path / "b.geojson").write_text(json.dumps(squares(keys)))
    for name in ("b.shp", "b.geojson"):
        with pytest.warns(sae.FitWarning, match="map lacks area 1:"):
            figure = fit.map(tmp_path / name)
        figure.canvas.draw()
        layer = figure.axes[0].collections[0]
        np.testing.assert_allclose(layer.get_array()[1:], fit.estimates()["estimate"][:0:-1])
        assert to_hex(layer.get_facecolor()[0]) == NO_DATA
    with pytest.raises(sae.InputError, match="key="):
        fit.map(squares(list("abc")))


def test_arviz_opens_the_file_and_damage_is_explained(fits, tmp_path):
    path = tmp_path / "fit.nc"
    fits[0].save(path)
    whole = path.read_bytes()
    with az.from_netcdf(path) as tree:
        assert az.loo(tree).elpd == pytest.approx(fits[0].criteria()["elpd_loo"])
    middle = len(whole) // 2
    for number, content in enumerate(
        [whole[:middle], b"", b"area,y", whole[:middle] + bytes(20_000) + whole[middle + 20_000 :]]
    ):
        (tmp_path / f"{number}.nc").write_bytes(content)
        with pytest.raises(sae.InputError, match="cut short, damaged"):
            sae.load(tmp_path / f"{number}.nc")
    (tmp_path / "new.nc").write_bytes(whole)
    with h5py.File(tmp_path / "new.nc", "r+") as file:
        file.attrs["bayessae_format"] = 99
    with pytest.raises(sae.InputError, match=r"format 99.*Upgrade"):
        sae.load(tmp_path / "new.nc")


def test_names_that_no_font_has_warn(milk):
    fit = sae.FayHerriot(
        "spending ~ 1", milk.assign(area="\U00017000" + milk["area"].astype(str)), area="area", se="se"
    )
    with pytest.warns(sae.FitWarning, match="font"):
        fit.fit("reml").plot("intervals")
