"""Files of neighbours, further columns beside pairs, and row numbers that could pass for keys."""

import warnings
from types import SimpleNamespace

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely

import bayessae as sae
from bayessae.data.neighbours import adjacency, edge_list

ROW, COLUMN = np.divmod(np.arange(12), 4)
DISTANCE = np.hypot(ROW[:, None] - ROW, COLUMN[:, None] - COLUMN)
ROOK, QUEEN = 1.0 * (DISTANCE == 1), 1.0 * ((DISTANCE > 0) & (DISTANCE < 1.5))
NAMES = pd.Index([f"Évora{k}" for k in range(12)])
NUMBERS = pd.RangeIndex(1, 13)
CODES = pd.Index(np.random.default_rng(0).permutation(12) + 1)
BOXES = [shapely.box(x, y, x + 1, y + 1) for x, y in zip(COLUMN, ROW, strict=True)]


def matrix(source, keys, area="area"):
    return adjacency(edge_list(source, area, keys), keys).toarray()


def records(keys, separator):
    return [
        f"{key} {int(row.sum())}{separator}{' '.join(map(str, keys[row > 0]))}"
        for key, row in zip(keys, ROOK, strict=True)
    ]


def triples(keys, values):
    return [f"{keys[i]} {keys[j]} {values[i, j]:.5f}" for i, j in zip(*np.nonzero(ROOK), strict=True)]


def long_form(values, name, keys=NAMES):
    return pd.DataFrame(values, keys, keys).stack().rename_axis(["a", "b"]).rename(name).reset_index()


def features(numbered_from, **properties):
    rows = pd.DataFrame(properties, range(12)).to_dict("index")
    listed = [{"id": k + numbered_from, "properties": rows[k], "geometry": BOXES[k].__geo_interface__} for k in rows]
    return {"features": listed}


SHARES = ROOK / ROOK.sum(axis=1, keepdims=True)
FILES = {
    "utf8.gal": (["0 12 map area", *records(NAMES, "\n")], "utf-8", NAMES, ROOK),
    "windows.gal": (["12", *records(NAMES, "\n")], "cp1252", NAMES, ROOK),
    "inla.graph": (["12", *records(NUMBERS, " ")], "ascii", NUMBERS, ROOK),
    "from_zero.adj": (["12", *records(NUMBERS - 1, "\n")], "ascii", NUMBERS - 1, ROOK),
    "distances.gwt": (["0 12 map area", *triples(NAMES, 3 + np.add.outer(ROW, ROW))], "utf-8", NAMES, ROOK),
    "standardised.gwt": (["12", *triples(NUMBERS, SHARES)], "ascii", NUMBERS, SHARES),
}


@pytest.mark.parametrize("name", FILES)
def test_files_of_neighbours(name, tmp_path):
    lines, encoding, keys, expected = FILES[name]
    (tmp_path / name).write_text("\n".join(lines), encoding)
    np.testing.assert_allclose(matrix(tmp_path / name, keys), expected, atol=1e-5)


def test_an_island_of_a_gwt_file_is_in_no_line(tmp_path):
    (tmp_path / "a.gwt").write_text("4\n1 2 0.3\n2 3 0.5\n")
    assert matrix(tmp_path / "a.gwt", NUMBERS[:4]).sum(axis=1).tolist() == [1, 2, 1, 0]


@pytest.mark.parametrize(
    ("name", "text"),
    [("a.graph", "3\n1 1 2\n2 2 1"), ("a.graph", "2 1 1 2 2 1 3"), ("a.gwt", "2\n1 2\n"), ("a.gal", "")],
)
def test_broken_files_are_refused(name, text, tmp_path):
    (tmp_path / name).write_text(text)
    with pytest.raises(sae.InputError, match="cannot be read as"):
        matrix(tmp_path / name, NUMBERS[:3])


def test_a_file_in_an_unclear_code_page_can_be_saved_as_utf8(tmp_path):
    keys, path = pd.Index([f"Москва{k}" for k in range(12)]), tmp_path / "a.gal"
    path.write_text("\n".join(["12", *records(keys, "\n")]), "cp1251")
    with pytest.raises(sae.InputError, match=r"Save it as UTF-8\.$"):
        matrix(path, keys)
    path.write_text(path.read_text("cp1251"), "utf-8")
    np.testing.assert_array_equal(matrix(path, keys), ROOK)


@pytest.mark.parametrize("keys", [NAMES, NUMBERS - 1])
@pytest.mark.parametrize(("values", "name"), [(ROOK, "value"), (ROOK > 0, "z"), (SHARES, "z")])
def test_a_matrix_in_long_form(values, name, keys):
    np.testing.assert_array_equal(matrix(long_form(values, name, keys), keys), values)


def test_a_third_column_beside_true_pairs():
    pairs = long_form(SHARES, "z").query("z > 0")
    with pytest.warns(sae.FitWarning, match="whatever it has in 'z'"):
        np.testing.assert_array_equal(matrix(pairs, NAMES), ROOK)
    for name, expected in {"weight": SHARES, "weights": SHARES, "distance_km": ROOK}.items():
        np.testing.assert_array_equal(matrix(pairs.rename(columns={"z": name}), NAMES), expected)
    np.testing.assert_array_equal(matrix(pairs.drop(columns="z"), NAMES), ROOK)


def test_distances_between_all_areas_are_not_weights():
    for source in (long_form(DISTANCE, "km"), pd.DataFrame(DISTANCE, NAMES, NAMES)):
        with pytest.warns(sae.FitWarning, match="neighbour of every other"):
            matrix(source, NAMES)
    np.testing.assert_array_equal(matrix(long_form(DISTANCE, "km").query("km == 1"), NAMES), ROOK)
    falling = np.exp(-DISTANCE) - np.eye(12)
    np.testing.assert_array_equal(matrix(long_form(falling, "weight"), NAMES), falling)


def test_a_property_wins_over_row_numbers():
    frame = geopandas.GeoDataFrame({"ID": CODES - 1}, geometry=BOXES)
    np.testing.assert_array_equal(matrix(features(1, ID=CODES), CODES, "id"), QUEEN)
    for source in (frame, frame[::-1], frame.set_index("ID")):
        np.testing.assert_array_equal(matrix(source, CODES - 1, "id"), QUEEN)


def test_row_numbers_beside_a_rival_property_are_refused():
    misspelt = CODES.where(CODES != 5, 50)
    for source in (features(1, code=CODES), features(100, OBJECTID=NUMBERS, code=misspelt)):
        with pytest.raises(sae.InputError, match="it must be called 'id'"):
            matrix(source, CODES, "id")
    np.testing.assert_array_equal(matrix(features(1, id=CODES), CODES, "id"), QUEEN)


def test_a_square_with_keys_on_one_side():
    for square in (pd.DataFrame(ROOK, columns=CODES - 1), pd.DataFrame(ROOK, index=CODES - 1)):
        np.testing.assert_array_equal(matrix(square, CODES - 1), ROOK)
    np.testing.assert_array_equal(matrix(pd.DataFrame(ROOK)[CODES - 1], NUMBERS - 1), ROOK)


@pytest.mark.parametrize("kind", ["graph", "square", "shapes"])
def test_row_numbers_alone(kind):
    lists = {k: np.flatnonzero(row).tolist() for k, row in enumerate(QUEEN)}
    source = {
        "graph": SimpleNamespace(neighbors=lists, weights={k: [1] * len(others) for k, others in lists.items()}),
        "square": pd.DataFrame(QUEEN),
        "shapes": geopandas.GeoDataFrame(geometry=BOXES),
    }[kind]
    with pytest.raises(sae.InputError, match="numbered 0 to 11, and 'area' has other keys, such as 12"):
        matrix(source, NUMBERS)
    with pytest.warns(sae.FitWarning, match="have only 9 of them"):
        matrix(source, NUMBERS[:9])
    with pytest.warns(sae.FitWarning, match="sort the data by 'area'"):
        matrix(source, CODES - 1)
    with warnings.catch_warnings(action="error"):
        np.testing.assert_array_equal(matrix(source, NUMBERS - 1), QUEEN)


@pytest.mark.parametrize("outline", [None, {"type": "MultiPolygon", "coordinates": []}])
def test_an_area_with_an_empty_outline_is_an_island(outline):
    source = features(0, area=NAMES)
    source["features"][0]["geometry"] = outline
    with pytest.warns(sae.FitWarning, match="empty outline for area Évora0"):
        found = matrix(source, NAMES)
    assert not found[0].any()
    np.testing.assert_array_equal(found[1:, 1:], QUEEN[1:, 1:])
