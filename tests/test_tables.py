"""Text that is more than a picture: point lists, rows of cells, wrapped lists and MODFLOW."""

import gzip

import numpy as np
import pytest
from files import INPUTS, G, written
from numpy.testing import assert_allclose, assert_array_equal

from cem_dolfinx import AccuracyWarning, InputError, read_field
from cem_dolfinx.readers.field import FieldFile
from cem_dolfinx.readers.formats.detect import field_companions
from cem_dolfinx.readers.options import FieldOptions

pytestmark = pytest.mark.filterwarnings("error::cem_dolfinx.AccuracyWarning")

#: The cells of G, with y fastest.
POINTS = [(i, j, G[j, i]) for i in range(3) for j in range(2)]


def listed(header, row):
    rows = (row.format(i=i + 1, j=j + 1, x=10 * i + 5, y=10 * j + 5, k=k) for i, j, k in POINTS)
    return "\n".join([header, *rows]).lstrip()


@pytest.fixture
def read(tmp_path):
    """Read a text, perhaps for a box of some cells."""

    def read(text, mesh=None, name="k.txt", **given):
        options = FieldOptions(**given)
        file = FieldFile.read(written(tmp_path, name, text), options, mesh)
        return file.shares.whole(file.values(options))

    return read


@pytest.mark.parametrize(
    ("name", "variable", "expected"),
    [
        ("easting.csv", None, G),
        ("points.xyz", None, G),
        ("ij.csv", "perm", G),
        ("text_column.csv", "perm", G[:, :2]),
        ("text_column.csv", None, G[:, :2]),
        ("text_column.csv", 3, G[:, :2]),
        ("modflow_factor.txt", None, 0.001 * G),
        ("repeat_first_row.txt", None, [[1.5] * 4, [1, 2, 3, 4], [5, 6, 7, 8]]),
    ],
)
def test_samples(name, variable, expected, tmp_path):
    assert_array_equal(read_field(INPUTS / name, variable=variable), expected)
    packed = written(tmp_path, f"{name}.gz", gzip.compress((INPUTS / name).read_bytes()))
    assert_array_equal(read_field(packed, variable=variable), expected)


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("lon,lat,K", "{x},{y},{k}"),
        ("Northing [m];Easting [m];K [m/d]", "{y},5;{x},5;{k:g}"),
        ("x_coord\ty_coord\tperm", "{x}\t{y}\t{k}"),
        ("x (m) y (m) k (mD)", "{x} {y} {k}"),
        ("X Y Z", "{x} {y} {k}"),
        ("i,j,k", "{i},{j},{k}"),
        ("ix iy value", "{i} {j} {k}"),
        ('"k","Points:0","Points:1"', "{k},{x},{y}"),
        ("x,depth,k", "{x},-{y},{k}"),
        ("# x y k", "{x},{y},{k}"),
        ("% Model 3\n% X, Y, K", "{x} {y} {k}"),
        ("# columns: easting northing k\n# m m m/s", "{x} {y} {k}"),
        ("x,y,k\nm,m,1/s", "{x},{y},{k}"),
        ("Survey, 2024\n\nwell,x,y,k,rock\n,m,m,-,", 'W{i},{x},{y},{k},"sand, fine"'),
        ("x;y;k;rock", "{x};{y};{k:.0f},0;fine sand"),
        ("x,y,k,note", '{x},{y},{k},"two\nlines"'),
        ("x y k rock", "{x} {y} {k} sand"),
        ("x,y,k,note", "{x},{y},{k},"),
        (",,x,y,k", ",,{x},{y},{k}"),
    ],
)
def test_point_lists(read, header, row):
    assert_array_equal(read(listed(header, row)), G)


def test_a_note_does_not_hide_its_row(read):
    text = listed("x,y,k,note", "{x},{y},{k},").replace("1.0,", "1.0,well", 1)
    assert_array_equal(read(text), G)


def test_a_surface_is_no_third_axis(read):
    assert_array_equal(read(listed("x,y,z,k", "{x},{y},{i}{j},{k}"), variable="k"), G)


def test_layers_rows_and_columns_count_as_in_modflow(read):
    text = listed("layer,row,col,hk", "1,{j},{i},{k}\n2,{j},{i},-{k}")
    assert_array_equal(read(text), [-G[::-1], G[::-1]])


@pytest.mark.parametrize(
    ("header", "row", "axis", "expected"),
    [
        ("row,col,hk", "{j},{i},{k}", "y", G),
        ("i,j,k,perm", "{i},{j},1,{k}\n{i},{j},2,-{k}", "z", np.array([G, -G])),
    ],
)
def test_an_index_that_may_run_either_way_draws_a_warning(read, header, row, axis, expected):
    with pytest.warns(AccuracyWarning, match=f'flip = \\["{axis}"\\]'):
        assert_array_equal(read(listed(header, row)), expected)
    assert_array_equal(read(listed(header, row), flip=[]), expected)
    assert_array_equal(read(listed(header, row), flip=[axis]), expected[::-1])


def test_bare_points_or_an_array(read):
    text = listed("", "{x} {y} {k}")
    with pytest.raises(InputError, match=r"`variable = 3` for the first, or `shape = \[3, 6\]`"):
        read(text, mesh=[12, 12])
    for choice in ({"variable": 3}, {"mesh": [3, 2]}, {"shape": [3, 2]}):
        assert_array_equal(read(text, **choice), G)
    for choice in ({"mesh": [3, 6]}, {"shape": [3, 6]}):
        assert_array_equal(read(text, **choice)[:, 2], G.T.ravel())


def test_a_row_for_each_cell(read):
    text = "\n".join(f"{k},{k},{k / 10}" for k in G.flat)
    with pytest.raises(InputError, match="a row for each of the 6 cells and 3 columns"):
        read(text, mesh=[3, 2])
    assert_array_equal(read(text, mesh=[3, 2], variable=3), G / 10)
    assert_array_equal(read(f"kx,ky,kz (mD)\n{text}", mesh=[3, 2], variable="kz"), G / 10)
    with pytest.warns(AccuracyWarning, match="picture only 3 cells wide"):
        read(f"{text}\n{text}", mesh=[24, 24])


@pytest.mark.parametrize(
    "text",
    ["1 2 3 10\n20 30", "1,2,3,10,\n20,30", "K in mD\n1\t2\t3\t10\n20\t30", "1 2 3 10 20 30"],
)
def test_a_wrapped_list_takes_the_cells_of_the_mesh(read, text):
    assert_array_equal(read(text, mesh=[3, 2]), G)
    with pytest.raises(InputError, match="`shape`"):
        read(text, mesh=[4, 4])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0,5,15,25\n5,1,2,3\n15,10,20,30", "may hold coordinates"),
        ("3 2 1\n1 2 3\n10 20 30", "may give the numbers of cells"),
        ("0,1\n10,5\n20,0", "write `series`"),
    ],
)
def test_a_picture_that_may_be_something_else_draws_a_warning(read, text, message):
    with pytest.warns(AccuracyWarning, match=message):
        picture = read(text)
    assert_array_equal(read(text, shape=picture.shape[::-1]), picture)


@pytest.mark.parametrize("title", ["Day one results", "# x and y", "Scale 1:1000", "Internal note"])
def test_a_title_is_no_header(read, title):
    assert_array_equal(read(f"{title}\n1 2 3\n10 20 30"), G)


@pytest.mark.parametrize("start", ["", "INTERNAL 1 (FREE) 0\n"])
def test_a_wrapped_list_on_a_finer_mesh_draws_a_warning(read, start):
    text = start + (INPUTS / "wrapped.dat").read_text()
    with pytest.warns(AccuracyWarning, match=r"`shape = \[12, 4\]` if they are one wrapped list"):
        read(text, mesh=[24, 8])
    assert read(text, mesh=[12, 16]).shape == (8, 6)


def test_the_labels_of_rows_are_no_values(read):
    assert_array_equal(read('"V1" "V2" "V3"\n"1" 1 2 3\n"2" 10 20 30'), G)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ((INPUTS / "first_cell_empty.csv").read_text(), {}, "line 2: a value is missing"),
        ((INPUTS / "time_series.csv").read_text(), {}, "write `series`"),
        ("Date;head\n2024-01-01;1\n2024-01-02;2", {"variable": "head"}, "write `series`"),
        ("# t q\n0 1\n5 2", {}, "write `series`"),
        ("x,y,k,rock\n0,0,1,sand\n1,0,clay", {}, "line 3 has 3 cells but line 1 names 4"),
        ("k1,k2,k3\n1,2,3\n4,,6", {}, "line 3: a value is missing"),
        ("1,2,\n,5,6", {}, "line 2: a value is missing"),
        ("1,2,start\n3,4\n5,6", {}, "line 1 has 3 cells but line 2 has 2"),
        ("NODATA -1\n1 2 3\n4 5 -1", {}, "line 1: .* give it as `nodata`"),
        ("factor = 1e-3\n1 2 3\n4 5 6", {}, "line 1: .* bears on the values"),
        ("1 2\n3 10\n20 30", {"mesh": [3, 2]}, "`transpose`"),
        ("perm,poro\n" + "5,0.2\n" * 9, {}, "9 rows under the names perm, poro"),
        (listed("a,b,perm", "{j},{i},{k}") + "\n1,4,1\n2,4,1", {"variable": 4}, "only 1 to 3"),
        (listed("RW,HW,kf", "{x},{y},{k}"), {"variable": "kf"}, "rename them x, y"),
        (listed("RW,HW,kf", "{x},{y},{k}"), {}, "may be a list of points"),
        (listed("x,y,k", "{x},{y},{k}") + "\n5,5,7", {}, "repeat"),
        (listed("x,y,k", "{x}.{j},{y}.{i},{k}"), {}, "evenly spaced grid"),
        (listed("x,y,k,rock", "{x},{y},{k},sand"), {"variable": "rock"}, "line 2: 'sand'"),
        (listed("x,y,k,k", "{x},{y},{k},1"), {"variable": "k"}, "several columns are named k"),
    ],
    ids=lambda value: str(value)[:24],
)
def test_doubtful_tables_are_refused(read, text, options, message):
    with pytest.raises(InputError, match=message):
        read(text, **options)


# MODFLOW

ROWS = "10 20 30\n1 2 3\n"
NPF = f"""BEGIN options
  SAVE_FLOWS
END options
BEGIN griddata
  icelltype
    CONSTANT 0
  k  LAYERED
    INTERNAL  FACTOR  2.0  IPRN 1
{ROWS}    CONSTANT 7  # the base
END griddata
"""


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        (f"INTERNAL 2.0 (FREE) -1 #hk layer 1\n{ROWS}", {}, 2 * G),
        (f"internal\n{ROWS}", {}, G),
        (f"INTERNAL 0 (10E12.4) 0\n{ROWS}", {}, G),
        ("        11       0.5(3F4.0)          -1\n  10  20  30\n   1   2   3\n", {}, G / 2),
        ("INTERNAL 1 (1X,3F3.0) 0\n 10. 20 30\n  1. 2. 3.\n", {}, G),
        ("INTERNAL 1 (1P3E6.1) 0\n 1.0E1 2.0E1 3.0E1\n 1.0E0 2.0E0 3.0E0\n", {}, G),
        ("INTERNAL 1 (3I2) 0\n102030\n 1 2 3\n", {}, G),
        ("INTERNAL FACTOR 1\n10, 20\n30\n1, 2\n3\n", {"mesh": [3, 2]}, G),
        ("INTERNAL FACTOR 1\n3*5\n1 2*4\n", {}, [[1, 4, 4], [5, 5, 5]]),
        (f"INTERNAL FACTOR 1\n{ROWS}INTERNAL FACTOR 3\n{ROWS}", {}, [3 * G, G]),
        (f"INTERNAL FACTOR 1\n{ROWS}0 0 0\n0 0 0", {"mesh": [3, 2, 2]}, [0 * G, G]),
        (NPF, {"variable": "k"}, [0 * G + 7, 2 * G]),
        ("CONSTANT 4\nCONSTANT 5", {"mesh": [1, 2]}, [[5], [4]]),
    ],
    ids=lambda value: str(value)[:24],
)
def test_modflow(read, text, options, expected):
    assert_allclose(read(text, **options), np.array(expected, float), strict=True)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (NPF, "several variables.*icelltype, k"),
        ("OPEN/CLOSE hk.ref 2.0 (FREE) 0", r'another file.*flip = \["y"\]'),
        (f"53 -1E+30 0\nINTERNAL 1 (FREE) 0\n{ROWS}", "line 1 belongs to no MODFLOW array"),
        ("INTERNAL 1 (2F4.1) 0\n 1.0 2.0\n 3.0  40\n", "line 3: .* last 1 digits of 40"),
        ("INTERNAL 1 (1P2F5.1) 0\n 1.E1 20.0\n", "line 2: .* divides 20.0 by 10"),
        ("INTERNAL 1 (3F3.0) 0\n 1.    3.\n 4.    6.\n", "line 2: .* blank field"),
        ("INTERNAL 1 (2F3.0) 0\n 1. 2.  7\n 4. 5.  8\n", "line 2: .* stops before 7"),
        ("INTERNAL 1 (2X,2F3.0) 0\n 7 1. 2.\n 8 4. 5.\n", "line 2: .* skips the start of 7"),
        (f"INTERNAL\n{ROWS}INTERNAL\n1 2 3", "layers differ"),
        (f"INTERNAL\n{ROWS}END\n1 2 3", "line 4: 'END' is not a number"),
    ],
    ids=lambda value: value[:24],
)
def test_bad_modflow(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_lines_that_may_wrap_ask_for_the_shape(read):
    text = (INPUTS / "wrapped.npf").read_text()
    for mesh in (None, [50, 50]):
        with pytest.raises(InputError, match=r"16 lines of 10 values may be .*`shape"):
            read(text, mesh=mesh)
    expected = np.tile(np.repeat([1, 100], 10), (8, 1))
    assert_array_equal(read(text, shape=[20, 8]), expected)
    assert_array_equal(read(f"BEGIN DIMENSIONS\nNROW 8\nNCOL 20\nEND\n{text}"), expected)
    with pytest.raises(InputError, match="160 values, but its DIMENSIONS give 20×9"):
        read(f"BEGIN DIMENSIONS\nNROW 9\nNCOL 20\nEND\n{text}")
    with pytest.warns(AccuracyWarning, match="longer rows that wrap"):
        read("INTERNAL\n" + "1 2 3 4 5 6\n" * 4)
    assert read("INTERNAL 1 (10F4.0) 0\n" + "1 2 3 4 5 6\n" * 4).shape == (4, 6)


@pytest.mark.parametrize("columns", [10, 20])
def test_a_tall_block_whose_values_show_no_wrapping_is_read(read, columns):
    noise = np.random.default_rng(0).integers(1, 9, (30, columns))
    for rows in (noise, noise.cumsum(axis=0), 0 * noise + 1):
        text = "INTERNAL\n" + "\n".join(" ".join(map(str, row)) for row in rows)
        with pytest.warns(AccuracyWarning, match="give `shape"):
            assert_array_equal(read(text), rows[::-1])


def test_an_external_array_whose_values_show_wrapping_draws_a_warning(read):
    text = ("1 " * 20 + "\n" + "9 " * 20 + "\n") * 15
    with pytest.warns(AccuracyWarning, match="one wrapped list"):
        read(text)
    assert read(text, shape=[40, 15]).tolist() == [[1] * 20 + [9] * 20] * 15
    assert read(text, mesh=[40, 60]).shape == (30, 20)


DIS = """BEGIN OPTIONS
  XORIGIN 100
END OPTIONS
BEGIN DIMENSIONS
  NLAY 2
  NROW 2
  NCOL 3
END DIMENSIONS
BEGIN GRIDDATA
  DELR
    INTERNAL FACTOR 10
    1 2 3
  DELC
    INTERNAL
    5
    1
  TOP
    CONSTANT 9
  BOTM LAYERED
    CONSTANT 8
    CONSTANT 0
  IDOMAIN
    INTERNAL
    1 1 -1 1 1 1 1 1
    1 1 1 0
END GRIDDATA
"""


def test_a_package_takes_the_grid_beside_it(tmp_path):
    grid, path = written(tmp_path, "m.dis", DIS), written(tmp_path, "m.npf", NPF)
    assert field_companions(path) == [grid]
    file = FieldFile.read(path, FieldOptions(variable="k"))
    lines = [line.tolist() for line in file.stored.lines]
    assert lines == [[100, 110, 130, 160], [0, 1, 6], [0, 8, 9]]
    with pytest.warns(AccuracyWarning, match="read_raster"):
        field = read_field(path, variable="k", masked=True)
    assert field.tolist() == [[[7, 7, None], [7, 7, 7]], [[2, 4, 6], [20, 40, None]]]


@pytest.mark.parametrize("top", ["OPEN/CLOSE top.txt", "CONSTANT 8"])
def test_a_grid_beside_it_that_cannot_be_used_draws_a_warning(tmp_path, top):
    written(tmp_path, "m.dis", DIS.replace("CONSTANT 9", top))
    with pytest.warns(AccuracyWarning, match="taken as equal, as m.dis"):
        field = read_field(written(tmp_path, "m.npf", NPF), variable="k", masked=True)
    assert field.tolist() == [[[7, 7, None], [7, 7, 7]], [[2, 4, 6], [20, 40, None]]]


@pytest.mark.parametrize(
    ("k", "ratio", "expected"),
    [
        ("CONSTANT 50", "CONSTANT 0.1", [[5]]),
        (f"INTERNAL FACTOR 2\n{ROWS}", "CONSTANT 0.25", G / 2),
        ("CONSTANT 4", f"INTERNAL FACTOR 0.5\n{ROWS}", 2 * G),
        (f"INTERNAL\n{ROWS}INTERNAL\n{ROWS}", "CONSTANT 2\nCONSTANT 3", [3 * G, 2 * G]),
    ],
    ids=["constants", "one ratio", "one K", "layers"],
)
@pytest.mark.parametrize("name", ["K22", "K33"])
def test_a_ratio_multiplies_k(read, name, k, ratio, expected):
    text = (INPUTS / "ratio.npf").read_text().replace("K33", name)
    text = text.replace("CONSTANT 50", k).replace("CONSTANT 0.1", ratio)
    assert_allclose(read(text, variable=name.lower()), np.array(expected, float), strict=True)


@pytest.mark.parametrize(
    ("text", "variable", "message"),
    [
        (NPF.replace("icelltype\n    CONSTANT 0", "angle1\n CONSTANT 30"), "k", "ANGLE1 turns"),
        (NPF.replace("SAVE_FLOWS", "TVK6 FILEIN m.tvk"), "k", "TVK6 changes"),
        (DIS.replace("XORIGIN", "ANGROT"), "idomain", "ANGROT turns"),
        (DIS.replace("CONSTANT 9", f"INTERNAL\n{ROWS}").replace("T 8", "T 0.5"), "botm", "level"),
    ],
    ids=lambda value: value[-12:],
)
def test_what_is_not_applied_is_named(read, text, variable, message):
    with pytest.warns(AccuracyWarning, match=message):
        read(text, variable=variable)


@pytest.mark.parametrize(
    ("text", "variable", "message"),
    [
        (DIS.replace("NROW 2\n  NCOL 3", "NCPL 6"), "top", "NCPL.* unstructured"),
        (DIS.replace("INTERNAL FACTOR 10\n    1 2 3", "OPEN/CLOSE dx"), "top", "DELR: line 11"),
        (DIS.replace("1 2 3", "1 0 3"), "top", "larger than 0"),
        (NPF.replace("icelltype", "K"), "k", "given twice"),
        (NPF.replace("SAVE_FLOWS", "K33OVERK").replace("k  L", "k33 L"), "k33", "has no K"),
    ],
    ids=lambda value: value[-12:],
)
def test_bad_packages(read, text, variable, message):
    with pytest.raises(InputError, match=message):
        read(text, variable=variable)


@pytest.mark.parametrize("row", [",,", ";;", '"","",""', "\t\t"])
def test_an_empty_row_inside_a_grid_is_refused(read, row):
    text = (
        (INPUTS / "empty_row.csv")
        .read_text()
        .replace(",,", row)
        .replace(",", row[-1].replace('"', ","))
    )
    with pytest.raises(InputError, match="line 2 is an empty row"):
        read(text)
    assert read(text, shape=[3, 1, 2]).shape == (2, 1, 3)
