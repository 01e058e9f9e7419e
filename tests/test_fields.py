"""Fields from every format: the values, which way up they are, and the refusals."""

import contextlib

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import tifffile
from files import saved, written
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from numpy.testing import assert_array_equal
from PIL import Image

from cem_dolfinx.errors import InputError
from cem_dolfinx.readers.field import read_field

FIELD = np.array([[1.5, -2, 3000], [4, 0.25, 6]])
BLOCK = np.arange(24, dtype=np.uint8).reshape(2, 3, 4) * 3
seeded = settings(derandomize=True, deadline=None, database=None, max_examples=60)


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    """Write text or bytes to a file of some name, and read it as a field."""
    folder = tmp_path_factory.mktemp("fields")

    def read(name, content, **options):
        return read_field(written(folder, name, content), **options)

    return read


def picture(pixels, kind, mode=None, **options):
    image = Image.fromarray(pixels[::-1])
    return saved((image.convert(mode) if mode else image).save, kind, **options)


def save_matlab_73(buffer, variables):
    with h5py.File(buffer, "w", userblock_size=512) as file:
        for name, array in variables.items():
            file[name] = array.T
            file[name].attrs["MATLAB_class"] = np.bytes_("double")


# Binary formats


@pytest.mark.parametrize("array", [FIELD, BLOCK, np.asfortranarray(FIELD, ">f4"), FIELD > 1])
def test_numpy(read, array):
    field = read("k.npy", saved(np.save, array))
    assert_array_equal(field, array.astype(float), strict=True)
    assert_array_equal(read("k.npz", saved(np.savez_compressed, array)), array)


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("k.mat", scipy.io.savemat),
        ("k.mat", save_matlab_73),
        ("k.npz", lambda file, variables: np.savez(file, **variables)),
    ],
)
def test_named_arrays(read, name, save):
    content = saved(save, {"kappa": FIELD, "block": BLOCK})
    assert_array_equal(read(name, content, variable="Kappa"), FIELD)
    assert_array_equal(read(name, content, variable="block"), BLOCK)
    with pytest.raises(InputError, match=r"several variables.*kappa"):
        read(name, content)
    with pytest.raises(InputError, match="no variable 'phi'"):
        read(name, content, variable="phi")


def test_matlab_workspace_with_one_sparse_array(read):
    workspace = {"n": 3, "note": "text", "k": scipy.sparse.csc_array(FIELD)}
    assert_array_equal(read("k.mat", saved(scipy.io.savemat, workspace)), FIELD)


@pytest.mark.parametrize(
    ("kind", "pixels", "mode"),
    [
        ("png", BLOCK[0], None),
        ("png", BLOCK[0] > 5, None),
        ("png", BLOCK[0], "RGB"),
        ("png", BLOCK[0], "RGBA"),
        ("png", BLOCK[0], "P"),
        ("png", BLOCK[0] * np.uint16(999), None),
        ("tiff", BLOCK[0] * np.uint16(999), None),
        ("tiff", FIELD.astype(np.float32), None),
    ],
)
def test_images_are_as_one_sees_them(read, kind, pixels, mode):
    assert_array_equal(read(f"k.{kind}", picture(pixels, kind, mode)), pixels)


@pytest.mark.parametrize("dtype", ["u1", "i1", ">u2", "i2", "u4", "i4", "f4", "f8"])
def test_tiff_stack(read, dtype):
    block = (BLOCK.astype(int) - 9).astype(dtype)
    content = saved(tifffile.imwrite, block[:, ::-1], photometric="minisblack")
    assert_array_equal(read("k.tif", content), block)


def test_colours_need_a_palette(read):
    labels = Image.fromarray(np.uint8([[0, 1], [2, 2]]))
    labels.putpalette([255, 0, 0, 0, 255, 0, 0, 0, 255])
    assert_array_equal(read("k.png", saved(labels.save, "png")), [[2, 2], [0, 1]])
    assert_array_equal(read("k.png", saved(labels.save, "png", transparency=0)), [[2, 2], [0, 1]])
    with pytest.raises(InputError, match="colour"):
        read("k.png", saved(labels.convert("RGB").save, "png"))


def two_pages(buffer):
    with tifffile.TiffWriter(buffer) as file:
        file.write(FIELD, metadata=None)
        file.write(np.ones((9, 9)), metadata=None)


MATLAB, TWO_PAGES = saved(scipy.io.savemat, {"k": FIELD}), saved(two_pages)


def npy_header(shape):
    header = {"descr": "<f8", "fortran_order": False, "shape": shape}
    return saved(np.lib.format.write_array_header_1_0, header)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("k.npy", npy_header((10**6, 10**6)) + bytes(8), "cut short"),
        ("k.npy", saved(np.save, np.array([[{}]])), "objects"),
        ("k.npz", saved(np.savez, np.array([[{}]])), "Object arrays"),
        ("k.npy", saved(np.save, FIELD + 1j), "complex"),
        ("k.npy", saved(np.save, np.ones((2, 2, 2, 2))), "4 axes"),
        ("k.npy", saved(np.save, np.ones((0, 2))), "empty"),
        ("k.npy", saved(np.save, [[1, 2, np.inf], [1, 1, 1]]), "inf at ix = 2, iy = 0"),
        ("k.npy", "1,2\n3,4", "not a NumPy file"),
        ("k.mat", MATLAB[:176] + b"\xee" + MATLAB[177:], "unknown type"),
        ("k.mat", saved(scipy.io.savemat, {"k": FIELD + 1j}), "complex"),
        ("k.tif", TWO_PAGES[: len(TWO_PAGES) // 2], "cut short"),
        ("k.tif", TWO_PAGES, "differ in size"),
        ("k.xlsx", "PK", "save it as"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_binary_files(read, name, content, message):
    with pytest.raises(InputError, match=f"{name}: .*{message}"):
        read(name, content)


# Options


def test_levels_then_scale(read):
    assert_array_equal(read("k.csv", "7,3\n3,9", levels=[1, 5, 2], scale=10), [[50, 10], [10, 20]])


def test_shape_and_transpose(read):
    assert_array_equal(read("k.npy", saved(np.save, BLOCK.ravel()), shape=[4, 3, 2]), BLOCK)
    assert_array_equal(
        read("k.txt", saved(np.savetxt, BLOCK.reshape(6, 4)), shape=[4, 3, 2]), BLOCK
    )
    assert_array_equal(read("k.txt", "1.5 -2 3000 4\n.25 6", shape=[3, 2]), FIELD)
    with pytest.raises(InputError, match="6×4 cells, x first, which is not `shape`"):
        read("k.npy", saved(np.save, BLOCK.reshape(4, 6)), shape=[8, 3])
    for array in (BLOCK.T, BLOCK.T.ravel()):
        content = saved(np.save, array)
        assert_array_equal(read("k.npy", content, shape=[4, 3, 2], transpose=True), BLOCK)


@pytest.mark.parametrize(
    ("option", "value"),
    [
        *[("levels", v) for v in (2, "12", [1, "2"], [1, np.nan], [1, 2], [[1], [2]])],
        *[("scale", v) for v in ("2", True, np.inf, [2], 10**400, 1e308)],
        *[("variable", v) for v in (0, 4, 1.0, True, "", "k")],
        *[("flip", v) for v in ("y", [1], ["y", "y"], ["z"])],
        *[(name, "1") for name in ("nodata", "floor", "dtype")],
        *[("shape", v) for v in (6, [6], [3.0, 2], [-3, -2], [True, 6], [2, 3], [10**9, 10**9])],
        ("transpose", "yes"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_bad_options(read, option, value):
    with pytest.raises(InputError, match=option):
        read("k.csv", "1,2,3\n4,5,6", **{option: value})


# Delimited text


@pytest.mark.parametrize(
    "text",
    [
        "1.5,-2,3000\n4,0.25,6",
        "1.5, -2, 3000,\n\n4, .25, 6,\n,,,\n",
        "  1.5   -2  3.0D+03\n  4.  2.5d-1  +6\n",
        "1,5;-2;3000\r\n4;0,25;6\r\n",
        "1,5\t−2\t3000\t\n4\t0,25\t6\t\n",
        "1,5 -2 3000\n4 0,25 6",
        "1,5;-2;3.000,0\n4;0,25;6",
        "1,5;-2;3\u00a0000\n4;0,25;6",
        '1.5,-2,"3,000.0"\n4,0.25,6',
        '"1,5","-2","3000"\n"4","0,25","6"',
        "1,5\t-2\t3\u00a0000\n4\t0,25\t6",
        "# x y k\nm m mD\n0 0 1.5\n1 0 -2\n2 0 3000\n0 1 4\n1 1 .25\n2 1 6",
        "sep=;\n1.5;-2;3000\n4;0.25;6",
        "Layer 36, in mD; 2024\n\n1.5,-2,3000\n4,0.25,6",
        "Permeability,,\nk1,k2,k3\n1.5,-2,3000\n4,0.25,6",
        "# 3,2\n1.5,-2,3000 # low\n% high\n4,0.25,6",
        ",0,1,2\n0,1.5,-2,3000\n1,4,0.25,6",
        '"","V1","V2","V3"\n"1",1.5,-2,3000\n"2",4,0.25,6',
        "k,x,y\n4,0,5\n1.5,0,0\n-2,1,0\n3000,2,0\n6,2,5\n0.25,1,5",
    ],
)
def test_text_as_people_save_it(read, text):
    assert_array_equal(read("k.csv", text), FIELD)
    assert_array_equal(read("k.txt", text.encode("utf-16")), FIELD)


def test_named_column(read):
    text = "φ;k\n" + "\n".join(f"0.2;{value}" for value in FIELD.flat)
    assert_array_equal(read("k.csv", text.encode("cp1253"), variable="k", shape=[3, 2]), FIELD)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("title\n1,2,3\n\n4,5", "line 4 has 2 values but line 2 has 3"),
        ("1,2,3\n4,,6", "line 2: a value is missing"),
        ("1,2,3\n4,five,6", "line 2: 'five' is not a number"),
        ("1,2,x\n4,5,6\n7,8,9", "line 1: 'x' is not a number"),
        ("NA,NA,NA\n4,5,6\n7,8,9", "line 1: 'NA' is not a number"),
        ("1,2,3\n#N/A,5,6\n7,8,9", "line 2: '#N/A' is not a number"),
        ("1,2\n3 4,5", "line 2"),
        ("1;2\n3; 4 5", "line 2: '4 5' is not a number"),
        ("1,2,3\n4,NaN,6", "nan at ix = 1, iy = 1"),
        ("1\t2\n3\t1,234", "line 2: '1,234' may have a decimal mark or a thousands separator"),
        ("1;1.000\n1;1", "line 1: '1.000' may have"),
        ("1.5;2\n3;4,5", "line 2: '4,5' is in doubt"),
        ("x,y,k\n0,0,\n1,0,", "line 1 names 3 columns but 2 hold values"),
        ("0,1,2,3\n5,5,1,1\n1,1,5,5", "line 1: .* column numbers"),
        ("x,y,k\n0,0,1\n1,0,1\n0,1,1", "evenly spaced grid"),
        ("1\n2\n3\n4", "give `shape`"),
        ("# nothing\n\n", "no numbers"),
    ],
)
def test_doubtful_text_is_refused(read, text, message):
    with pytest.raises(InputError, match=message):
        read("k.csv", text)


# GSLIB

SGEMS = "grid (3x2x1)\n2\nporosity\nperm x\n" + "".join(f"0.2 {k}\n" for k in FIELD.flat)


def test_gslib(read):
    assert_array_equal(read("k.dat", SGEMS, variable="perm x"), FIELD)
    values = "\n".join(map(str, BLOCK.flat))
    for header in ("4 3 2\n1\nk\n", "run\n1 4 3 2 0.5 0.5 0.5 1 1 1\nk\n"):
        assert_array_equal(read("k.out", header + values), BLOCK)
    assert_array_equal(read("k.gslib", "\n1\nk\n" + values, shape=[4, 3, 2]), BLOCK)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (SGEMS, "several variables.*porosity, perm x"),
        ("2 2 1\n1\nk\n1\n2\n3", "2×2×1 cells but it holds 3"),
        ("2 1 1\n1\nk\n1\n-9966699", "nan at ix = 1"),
        ("2 1 1\n1\nk\n1\n***", r"line 5: '\*\*\*' is not a number"),
        ("1\n2\n3", "starts with a title"),
    ],
)
def test_bad_gslib(read, text, message):
    with pytest.raises(InputError, match=message):
        read("k.gslib", text)


# Properties

fields = arrays(
    float,
    array_shapes(min_dims=2, max_dims=2, min_side=2, max_side=5),
    elements=st.floats(allow_nan=False, allow_infinity=False),
)
SAMPLES = {
    "k.csv": b'title\n"1,5";2\n3;4e0\n',
    "k.grdecl": b"TITLE\n a/b\nSPECGRID\n 3 1 2 1 F /\nPERMX -- mD\n 2*1.5 3D0\n 4 2*5/\n"
    b"MULTIPLY\n PERMX 2 1 2 /\n/",
    "k.gslib": b"2 2 1\n1\nk\n1\n2\n3\n4\n",
    "k.asc": b"ncols 2\nnrows 2\ncellsize 1\n1 2\n3 4\n",
    "k.ref": b"INTERNAL 2 (2I2) 0\n 1 2\n 3 4\n",
    "k.txt": b"x,y,k,rock\n0,0,1,a\n1,0,2,a\n0,1,3,b\n1,1,4,b\n",
    "k.npy": saved(np.save, FIELD),
    "k.npz": saved(np.savez, FIELD),
    "k.mat": saved(scipy.io.savemat, {"k": FIELD}, do_compression=True),
    "rock.mat": saved(scipy.io.savemat, {"rock": {"perm": FIELD, "name": "sand"}}),
    "k.png": picture(BLOCK[0], "png"),
    "k.tif": picture(BLOCK[0], "tiff"),
}


@pytest.mark.filterwarnings("ignore::cem_dolfinx.AccuracyWarning")
@seeded
@given(
    fields,
    st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", " ,", "|."]),
    st.sampled_from(["", "Permeability (mD)\n", "# 1,2\n\n"]),
    st.sampled_from(["", '"']),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"]),
    st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
)
def test_any_dialect_gives_the_same_field(read, field, marks, title, quote, encoding, newline):
    delimiter, decimal = marks
    rows = (delimiter.join(f"{quote}{value:.17e}{quote}" for value in row) for row in field)
    text = title + newline.join(rows).replace(".", decimal)
    assert_array_equal(read("k.txt", text.encode(encoding)), field)


@seeded
@given(st.lists(st.tuples(st.integers(1, 9), st.floats(-1e9, 1e9)), min_size=1, max_size=9))
def test_eclipse_repeats(read, runs):
    words = [f"{count}*{value}" if count > 1 else str(value) for count, value in runs]
    values = [value for count, value in runs for _ in range(count)]
    field = read("k.inc", "PERMX\n" + "\n".join(words) + "/", shape=[1, len(values)])
    assert_array_equal(field[::-1, 0], values)


@pytest.mark.parametrize("name", SAMPLES)
@pytest.mark.filterwarnings("ignore")
@seeded
@given(place=st.floats(0, 1), length=st.sampled_from([0, 1, 4, 999]), junk=st.binary(max_size=4))
def test_damage_gives_a_field_or_an_input_error(read, name, place, length, junk):
    start = int(place * len(SAMPLES[name]))
    with contextlib.suppress(InputError):
        field = read(name, SAMPLES[name][:start] + junk + SAMPLES[name][start + length :])
        assert field.ndim in (2, 3)
        assert np.isfinite(field).all()


@pytest.mark.parametrize("name", ["k.npy", "k.npz", "k.mat", "k.tif"])
def test_every_truncation_is_refused(read, name):
    for length in range(0, len(SAMPLES[name]) - 4, 7):
        with pytest.raises(InputError):
            read(name, SAMPLES[name][:length])
