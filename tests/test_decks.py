"""Eclipse decks. The values of the edits are those that OPM's parser, version 2026.04, gives."""

from contextlib import nullcontext

import numpy as np
import pytest
from files import INPUTS, written
from numpy.testing import assert_array_equal

from cem_dolfinx import AccuracyWarning, InputError, read_field
from cem_dolfinx.readers.field import FieldFile
from cem_dolfinx.readers.options import FieldOptions

pytestmark = pytest.mark.filterwarnings("error::cem_dolfinx.AccuracyWarning")

DECK = "DIMENS\n3 2 2 /\nPERMX\n1 2 3 4 5 6 7 8 9 10 11 12 /\n"
TRIPLE = "MULTIPLY\nPERMX 3 /\n/\n"


@pytest.fixture
def read(tmp_path):
    return lambda name, text, **options: read_field(written(tmp_path, name, text), **options)


@pytest.mark.parametrize("name", ["endinc", "paths", "commas"])
def test_samples(name):
    assert_array_equal(read_field(INPUTS / f"{name}.grdecl")[::-1].ravel(), range(1, 7))


@pytest.mark.parametrize(
    ("edits", "changes"),
    [
        (f"SKIP100\n{TRIPLE}ENDSKIP\n", {}),
        (f"SKIP\n{TRIPLE}", {}),
        ("SKIP300\nEQUALS\nPERMX 0 1 1 1 1 1 1 /\n/\nENDSKIP\n", {0: 0}),
        (f"INCLUDE\n'end.inc' /\n{TRIPLE}", {}),
        ("MULTIPLY\nPERMX, 3, 1,1,1,1,1,1 /\n/\n", {0: 3}),
        ("EQUALS\nPERMX 50 1 1 1 1 1 1 /\nPERMX 60 /\n/\n", {0: 60}),
        ("EQUALS\nPERMX 50 1 1 1 1 1 1 /\nPERMX 0 3 3 2 2 /\n/\n", {0: 50, 5: 0, 11: 0}),
        ("BOX\n1 1 1 1 1 1 /\nEQUALS\nPERMX 0 2* 2 2 2 2 /\n/\n", {9: 0, 10: 0, 11: 0}),
        ("BOX\n1 1 1 1 1 1 /\nBOX\n6* /\nADD\nPERMX 100 /\n/\n", {0: 101}),
    ],
)
def test_edits(tmp_path, edits, changes):
    written(tmp_path, "end.inc", f"END\n{TRIPLE}")
    field = read_field(written(tmp_path, "k.data", DECK + edits))
    assert field[::-1].ravel().tolist() == [changes.get(i, i + 1) for i in range(12)]


def test_an_alias_that_nothing_defines(tmp_path):
    with pytest.raises(InputError, match=r"line 5: INCLUDE uses \$ROCK, which no PATHS"):
        read_field(written(tmp_path, "k.data", DECK + "INCLUDE\n'$ROCK/k.inc' /"))


def test_inactive_cells_are_masked_or_draw_a_warning(tmp_path):
    path = INPUTS / "actnum.grdecl"
    assert read_field(path, masked=True).tolist() == [[[1, 1], [None, None]]]
    assert read_field(path, variable="ACTNUM").tolist() == [[[1, 1], [0, 0]]]
    with pytest.warns(AccuracyWarning, match=r"ACTNUM makes 2 of its 4 .*mesh\.active"):
        assert read_field(path).tolist() == [[[1, 1], [1, 1]]]
    path = written(tmp_path, "k.data", DECK + "EQUALS\nACTNUM 0 1 1 1 1 1 1 /\n/")
    assert np.argwhere(read_field(path, masked=True, flip=["x"]).mask).tolist() == [[1, 0, 2]]
    assert read_field(path, variable="ACTNUM").sum() == 11


@pytest.mark.parametrize(
    "sizes",
    [
        "DXV\n1 2 4 /\nDYV\n2*5 /\nDZV\n1 9 /\nTOPS\n6*100 /",
        "DX\n1 2 4 1 2 4 /\nDY\n12*5 /\nDZ\n6*1 6*9 /\nTOPS\n6*100 6*101 /",
        "EQUALS\nDX 1 /\nDY 5 /\nDZ 1 /\nTOPS 100 4* 1 1 /\nDZ 9 4* 2 2 /\nDX 2 2 3 /\n/\n"
        "MULTIPLY\nDX 2 3 3 /\n/",
    ],
)
def test_cell_sizes(tmp_path, sizes):
    path = written(tmp_path, "k.data", DECK + sizes)
    lines = FieldFile.read(path, FieldOptions()).stored.lines
    assert [line.tolist() for line in lines] == [[0, 1, 3, 7], [0, 5, 10], [-110, -101, -100]]


@pytest.mark.parametrize(
    ("geometry", "message"),
    [
        ("ZCORN\n96*0 /", "corner-point"),
        ("RADIAL\n", "radial"),
        ("DZ\n1 3 1 3 1 3 6*2 /", "DZ varies between cells of the same K"),
        ("TOPS\n1 2 3 1 2 3 /", "TOPS are not level"),
        ("DX\n5*1 /", "DX is passed over: line 5"),
        ("DZ\n6*1 6*9 /", "differ in size.*read_raster"),
    ],
)
def test_geometry_that_an_array_loses_draws_a_warning(tmp_path, geometry, message):
    with pytest.warns(AccuracyWarning, match=message):
        assert read_field(written(tmp_path, "k.data", DECK + geometry)).sum() == 78


# A vertical section, and damaged decks

SECTION = """TITLE
  PERMX of 1/2 of the field
SPECGRID
  3 1 2 1 F /
NOECHO
PERMX -- in mD / cell
  2*1.5 3D0 -- top
  4 2*5/ bottom
"""


@pytest.mark.parametrize(
    ("edits", "variable", "top", "bottom"),
    [
        ("", None, [1.5, 1.5, 3], [4, 5, 5]),
        ("COPY\n 'PERMX' PERMZ /\n/\nMULTIPLY\n PERMZ 2 /\n/", "permz", [3, 3, 6], [8, 10, 10]),
        ("COPY\n PERMX PERMY /\n/\nADD\n PERMX 1 /\n/", "PERMY", [1.5, 1.5, 3], [4, 5, 5]),
        ("EQUALS\n PERMX 9 2 3 2* 1 1 /\n/\nADD\n PERMX 1 /\n/", None, [2.5, 10, 10], [5, 6, 6]),
        ("EQUALS\n PORO .2 1 1 1 1 2 2 / one cell\n PERMX 9 /\n/", None, [1.5, 1.5, 3], [9, 5, 5]),
        (
            "BOX\n 1 1 1 1 1 2 /\nPERMX\n 7 8 /\nENDBOX\nMAXVALUE\n PERMX 4 /\n/",
            None,
            [4, 1.5, 3],
            4,
        ),
        ("MULTIREG\n PORO 2 1 /\n/\nZCORN\n 999999999999*1 /", None, [1.5, 1.5, 3], [4, 5, 5]),
        ("SKIP\nPERMX\n 6*0 /\nENDSKIP\nEND\nPERMX\n 6*0 /", None, [1.5, 1.5, 3], [4, 5, 5]),
    ],
)
def test_eclipse(read, edits, variable, top, bottom):
    with pytest.warns(AccuracyWarning, match="corner-point") if "ZCORN" in edits else nullcontext():
        field = read("deck.DATA", SECTION + edits, variable=variable)
    assert field.shape == (2, 1, 3)
    assert_array_equal(field[1, 0], top)
    assert_array_equal(field[0, 0], bottom)


def test_eclipse_shapes_and_includes(read):
    text = "PERMX\n1 2 3 4 5 6 /"
    assert_array_equal(read("k.inc", text, shape=[3, 2]), [[4, 5, 6], [1, 2, 3]])
    assert_array_equal(read("k.inc", text, shape=[3, 2, 1]), [[[1, 2, 3], [4, 5, 6]]])
    deck = "DIMENS\n3 2 1 /\nINCLUDE\n './k.inc' /"
    assert_array_equal(read("deck.data", deck, shape=[3, 2]), [[1, 2, 3], [4, 5, 6]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("PERMX\n 6*1 /", "give `shape"),
        ("DIMENS\n 99999 99999 99999 /\nPERMX\n 1 /", "do not fit in memory"),
        ("DIMENS\n 1 1 1 /\nPORO\n 1 /", "no variable 'PERMX'.*PORO"),
        ("DIMENS\n 2 1 1 /\nEQUALS\n PERMX 1 1 1 /\n/", "no value.*I = 2, J = 1, K = 1"),
        (SECTION + "PERMX\n 999999999999*1 /", "line 9: PERMX has 999999999999 values for 6 cells"),
        (SECTION + "PERMX\n 1 2 3", "line 9: PERMX is not closed"),
        (SECTION + "PERMX\n 1 2 3\n 4,5 5 6 /", "line 11: '4,5' is not a number"),
        (SECTION + "PERMX\n 5*1 1* /", "line 10: a repeat needs"),
        (SECTION + "MULTIREG\n PERMX 2 1 /\n/", "line 10: MULTIREG on PERMX is not supported"),
        (SECTION + "MULTIPLY\n PERMX 2 /", "not closed"),
        (SECTION + "COPY\n PERMY PERMX /\n/", "uses PERMY before"),
        (SECTION + "ADD\n PERMX 1 1 4 /\n/", "no box in 3×1×2 cells"),
        (SECTION + "INCLUDE\n absent.inc /", "absent.inc: no such file"),
        (SECTION + "INCLUDE\n k.grdecl /", "includes itself"),
    ],
    ids=lambda value: value[-25:],
)
def test_bad_eclipse(read, text, message):
    with pytest.raises(InputError, match=message):
        read("k.grdecl", text)
