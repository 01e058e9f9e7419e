"""Fields of public data sets, against what their authors state."""

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal

from cem_dolfinx import read_field


@pytest.mark.parametrize(
    ("name", "shape", "lowest", "highest"),
    [
        ("medium_a.npy", [200, 200], 0, 1),
        ("channel_a_test.mat", [400, 400], 1, 1e6),
        ("spe10_layer36.npy", [60, 220], 0.002163, 8412.63),
        ("PERM_SPE10MODEL1.INC", [100, 20], 0.001, 998.9154),
        ("PERMVALUES.DATA", [24, 25, 15], 0.00307, 10053.79688),
    ],
)
def test_public_ranges(data, name, shape, lowest, highest):
    field = read_field(data / name, shape=shape)
    assert_allclose([field.min(), field.max()], [lowest, highest], rtol=1e-6)


def test_public_stack_has_layer_36_on_top(data):
    block = read_field(data / "spe10_layers36_55.npy")
    assert block.shape == (20, 220, 60)
    assert_allclose(block[-1], read_field(data / "spe10_layer36.npy"), rtol=1e-6)


def test_public_decks_end_with_their_deepest_cell(data):
    section = read_field(data / "PERM_SPE10MODEL1.INC", shape=[100, 20], variable="PERMZ")
    assert section[0, -2:].tolist() == [39.015, 26.544]
    kx, ky, kz = (
        read_field(data / "PERMVALUES.DATA", shape=[24, 25, 15], variable=f"PERM{axis}")
        for axis in "XYZ"
    )
    assert kx[0, -1, -2:].tolist() == [38.47255, 47.05342]
    assert_array_equal(ky, kx)
    assert_allclose(kz, 0.01 * kx)


def test_public_facies_and_rock(data):
    facies = read_field(data / "ti_strebelle.sgems")
    assert facies.shape == (250, 250)
    assert facies.mean() == pytest.approx(0.2674, abs=5e-5)
    assert_array_equal(facies[0], np.loadtxt(data / "ti_strebelle.sgems", skiprows=3)[:250])
    rock = read_field(data / "segmented_gambier.tif")
    assert 1 - rock.mean() == pytest.approx(0.4661, abs=5e-5)
    assert_array_equal(rock[::-1], tifffile.imread(data / "segmented_gambier.tif"))
