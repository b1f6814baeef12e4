"""Neighbours from every kind of source, and the projection of maps."""

import gzip
import json
import sys
import zipfile

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely

import bayessae as sae
from bayessae.data.neighbours import adjacency, edge_list
from bayessae.report.outlines import read_outlines
from bayessae.report.projection import projection_for

KEYS = pd.Index(["01001", "01003", "01005", "01007"], name="fips")
MATRIX = pd.DataFrame([[0, 1, 0, 0], [1, 0, 1, 0], [0, 1, 0, 0], [0, 0, 0, 0]], KEYS, KEYS)
PAIRS = [("01001", "01003"), ("01005", "01003")]
SHAPES = geopandas.GeoDataFrame(  # The second and third meet at longitude 180, and the last is of another state.
    {"GEOID": [*KEYS, "02001"]}, geometry=[shapely.box(x, 50, x + 1, 51) for x in (178, 179, -180, -170, 177)], crs=4326
)[::-1]


def text(*lines):
    return lambda path: path.write_text("\n".join(lines) + "\n")


def zipped(path):
    SHAPES.to_file(path.with_suffix(".shp"))
    with zipfile.ZipFile(path, "w") as archive:
        for ending in (".shp", ".shx", ".dbf"):
            archive.write(path.with_suffix(ending), f"folder/map{ending}")


WHOLE = [*PAIRS, ("02001", "01001"), *((key, key) for key in [*KEYS, "02001"])]
FILES = {
    "pairs.csv": text("one,other", *map(",".join, PAIRS)),
    "more.csv": text("km,a,b", *(f"3.5,{a},{b}" for a, b in PAIRS)),
    "square.csv": lambda path: MATRIX.iloc[::-1].to_csv(path),
    "from_r.csv": lambda path: MATRIX.add_prefix("X").rename_axis(None).to_csv(path),
    "a.gal": text("0 4 map fips", "1001 1", "1003", "1007 0", "", "1003 2", "1001 1005", "1005 1", "1003"),
    "new.txt": text(
        "County Name|County GEOID|Neighbor Name|Neighbor GEOID|Length", *(f"A|{a}|B|{b}|7" for a, b in WHOLE)
    ),
    "old.txt": text(*(f'"A, AL"\t{a}\t"A, AL"\t{a}\n\t\t"B, AL"\t{b}' for a, b in WHOLE)),
    "a.shp": SHAPES.to_file,
    "a.gpkg": SHAPES.to_file,
    "a.zip": zipped,
    "a.geojson.gz": lambda path: path.write_bytes(gzip.compress(SHAPES.to_json().encode())),
}


@pytest.mark.parametrize("name", [*FILES, "frame", "shapes"])
def test_every_source_gives_the_same_neighbours(name, tmp_path):
    if name in FILES:
        FILES[name](tmp_path / name)
    source = {"frame": MATRIX.iloc[::-1], "shapes": SHAPES}.get(name, tmp_path / name)
    np.testing.assert_array_equal(adjacency(edge_list(source, "fips", KEYS), KEYS).toarray(), MATRIX)


def test_doubtful_neighbours_are_refused(tmp_path):
    text("2", "01001 1")(tmp_path / "cut.gal")
    text("<OGRVRTDataSource/>")(tmp_path / "other.gpkg")
    bad = {
        "lack area 01007": SHAPES.drop(3).rename(columns={"GEOID": "fips"}),
        "needs its areas' keys": MATRIX.to_numpy(),
        "Which two columns": pd.DataFrame([KEYS[:3], KEYS[1:]] * 3, columns=list("abc")),
        "'02001'": pd.DataFrame([*PAIRS, ("01007", "02001")]),
        "GAL": tmp_path / "cut.gal",
        "misnamed": tmp_path / "other.gpkg",
    }
    for message, source in bad.items():
        with pytest.raises(sae.InputError, match=message):
            adjacency(edge_list(source, "fips", KEYS), KEYS)


@pytest.mark.parametrize("corners", [[(179, 60), (-180, 10)], [(-170, 60), (0, 0), (140, -30), (20, 70)]])
def test_projections_keep_areas(corners):
    cells = [np.array(shapely.box(x, y, x + 1, y + 1).segmentize(0.1).exterior.coords) for x, y in corners]
    project = projection_for(np.concatenate(cells), np.array(corners))
    areas = np.array([shapely.Polygon(project(cell)).area for cell in cells])
    true = np.diff(np.sin(np.radians([[y, y + 1] for _, y in corners]))).ravel()
    np.testing.assert_allclose(areas / areas[0], true / true[0], rtol=1e-3)


def test_map_frames_and_names_the_areas_of_a_two_column_key():
    data = pd.DataFrame({"state": 1, "county": [1, 3, 5, 7], "name": list("ABCD"), "y": [1, 5, 3, 9], "se": 0.5})
    fit = sae.FayHerriot("y ~ 1", data, area=["state", "county"], se="se").fit("reml")
    axes = fit.map(json.loads(SHAPES.to_json())).axes[0]
    assert np.ptp(axes.get_xlim()) < np.radians(14)
    assert {"A", "D"} <= {label.get_text() for label in axes.texts}


def test_bundled_counties_join_and_need_no_extras(monkeypatch):
    monkeypatch.setitem(sys.modules, "shapely", None)
    counties, deaths = sae.datasets.load("us_counties"), sae.datasets.load("sids_counties")
    state, keys = counties.where(state="North Carolina"), pd.Index(deaths["fips"])
    assert list(state.properties.set_index("fips")["name"][keys]) == list(deaths["county"])
    for source in (counties, state):
        matrix = adjacency(edge_list(source, "fips", keys), keys).toarray()
        assert matrix.sum() == 2 * 232
        assert set(deaths["county"][matrix[0] > 0]) == {"Alleghany", "Watauga", "Wilkes"}  # those of Ashe


def test_alaska_and_hawaii_are_moved_only_on_a_map_of_the_whole_country():
    def gap(*states):
        counties = sae.datasets.load("us_counties").where(state=["Alaska", "Hawaii", *states])
        keys = pd.Index(counties.properties["fips"])
        outlines = read_outlines(counties, keys, "fips", None)
        north = {name: outlines.centres[k, 1] for k, name in outlines.names.items()}
        return north["Anchorage"] - north["Spokane"]

    assert gap("Washington", "Texas", "Maine") < 0 < gap("Washington")
