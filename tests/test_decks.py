"""Eclipse decks. The values of the edits are those that OPM's parser, version 2026.04, gives."""

import numpy as np
import pytest
from files import INPUTS, written
from numpy.testing import assert_array_equal

from cem_dolfinx import AccuracyWarning, InputError, read_field
from cem_dolfinx.readers.fields import FieldFile
from cem_dolfinx.readers.options import FieldOptions

pytestmark = pytest.mark.filterwarnings("error::cem_dolfinx.AccuracyWarning")

DECK = "DIMENS\n3 2 2 /\nPERMX\n1 2 3 4 5 6 7 8 9 10 11 12 /\n"
TRIPLE = "MULTIPLY\nPERMX 3 /\n/\n"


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
