import numpy as np
import pytest
from scipy import ndimage

from cem_dolfinx.errors import InputError
from cem_dolfinx.media import channel_medium


def extents(high):
    """The longest side of the bounding box of each face-connected feature."""
    boxes = ndimage.find_objects(ndimage.label(high)[0])
    return np.array([max((s.stop - s.start) / len(high) for s in box) for box in boxes])


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("cells", [(48, 48), (200, 200), (60, 220), (16, 16, 16), (40, 24, 32)])
def test_two_values_with_a_plain_rim(cells, seed):
    medium = channel_medium(cells, contrast=50, seed=seed)
    assert medium.shape == cells[::-1]
    assert set(np.unique(medium)) == {1.0, 50.0}
    assert 0.08 < np.mean(medium > 1) < 0.23
    assert np.sum(medium[(slice(1, -1),) * len(cells)] > 1) == np.sum(medium > 1)


def test_thin_channels_and_small_inclusions():
    high = channel_medium((200, 200)) > 1
    assert np.sum(extents(high) > 0.35) >= 5
    assert np.sum(extents(high) <= 0.03) >= 20
    assert np.array_equal(ndimage.binary_opening(high, np.ones((2, 2))), high)
    assert not ndimage.binary_erosion(high, np.ones((8, 8))).any()


@pytest.mark.parametrize("side", [10, 20])
def test_a_coarse_element_rarely_has_more_than_three_features(side):
    high = channel_medium((200, 200)) > 1
    boxes = high.reshape(-1, side, 200 // side, side).swapaxes(1, 2).reshape(-1, side, side)
    assert np.mean([ndimage.label(box)[1] > 3 for box in boxes]) <= 0.03


@pytest.mark.parametrize("cells", [(48, 48), (96, 48), (16, 16, 16)])
def test_a_coarse_grid_neither_loses_nor_breaks_a_feature(cells):
    coarse = channel_medium(cells) > 1
    fine = channel_medium([5 * n for n in cells]) > 1
    pieces = np.kron(ndimage.label(coarse)[0], np.ones((5,) * len(cells), dtype=int))
    features, count = ndimage.label(fine)
    assert np.mean(pieces[fine] > 0) > 0.6  # features here are about one cell thick
    for feature in range(1, count + 1):
        assert len(set(pieces[features == feature]) - {0}) == 1


def test_roughness_changes_the_background_alone():
    smooth, rough = channel_medium((200, 200)), channel_medium((200, 200), roughness=0.5)
    assert np.array_equal(rough == 1e4, smooth == 1e4)
    logarithm = np.log(rough[smooth == 1])
    assert (logarithm.mean(), logarithm.std()) == pytest.approx((0, 0.5), abs=0.01)


def test_the_seed_decides():
    first, again, other = (channel_medium((64, 64), roughness=1, seed=s) for s in (1, 1, 2))
    assert np.array_equal(first, again)
    assert not np.array_equal(first == 1e4, other == 1e4)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *[("cells", cells) for cells in (8, [8], [8, 0], [8, 8.5])],
        *[("contrast", 0), ("contrast", np.nan), ("roughness", -1), ("seed", -1)],
    ],
)
def test_bad_arguments_are_named(name, value):
    with pytest.raises(InputError, match=name):
        channel_medium(**{"cells": (8, 8), name: value})
