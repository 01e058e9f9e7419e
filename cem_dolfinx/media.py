"""A generated high-contrast medium, with long thin channels and small inclusions."""

from collections.abc import Iterator, Sequence
from itertools import product
from numbers import Integral

import numpy as np
from numpy.random import Generator

from cem_dolfinx.errors import InputError

# Features lie in lanes that meander together. Lengths are fractions of the side. The numbers only
# shape the picture, but a change to any of them changes the medium of every seed.
_MARGIN = 0.065  #: The rim that no feature enters.
_PITCH = {2: 0.066, 3: 0.16}  #: The distance between lanes, by dimension.
_THICKNESS = {2: (0.012, 0.024), 3: (0.055, 0.095)}  #: Range of thicknesses, by dimension.
_ZONES = ((1, _MARGIN, 0.36), (0, 0.41, 1 - _MARGIN))  #: Each zone's axis of lanes, and range of x.
_STEP = 0.005  #: The longest straight link of a channel.
#: A lane meanders by amplitude · sin(wavenumber · s + lag · Σᵢ centreᵢ + phase) along its length s.
_AMPLITUDE, _WAVENUMBER, _LAG = 0.02, 14, 4
_PERIOD, _TRIM = 3, 0.08  #: Every third lane has inclusions; a channel ends up to so much early.
#: The chance of an unbroken channel; else where in it the gap lies, and half the gap in pitches.
_UNBROKEN, _GAP_AT, _HALF_GAP = 0.45, (0.3, 0.7), 0.6
#: How far inclusions keep from a lane's ends; their distance and their random shift, in pitches.
_INSET, _SPACING, _JITTER = 0.02, 1.3, 0.15


def channel_medium(
    cells: Sequence[int], *, contrast: float = 1e4, roughness: float = 0.0, seed: int = 0
) -> np.ndarray:
    """Cell values of a medium with meandering channels and inclusions in a background of 1.

    The channels run along y on the left and along x on the right. The geometry depends on the
    seed and the dimension alone, so every resolution shows the same medium. Each feature is at
    least one cell thick and connected through faces. From 48 cells a side (16 in 3-D), none
    touches the boundary.

    Args:
        cells: The number of cells along x, y and, in 3-D, z.
        contrast: The value in the channels and inclusions.
        roughness: Each background cell is multiplied by exp(roughness * N(0, 1)).
        seed: Chooses the geometry and the roughness.

    Returns:
        An array indexed ``[iy, ix]`` or ``[iz, iy, ix]``, with index 0 at the lowest coordinate.

    Raises:
        InputError: If an argument is out of range.
    """
    if np.shape(cells) not in ((2,), (3,)) or not all(_is_whole(n, 1) for n in cells):
        raise InputError(f"cells must be 2 or 3 positive whole numbers, not {cells!r}")
    if not 0 < contrast < np.inf:
        raise InputError(f"contrast must be positive and finite, not {contrast!r}")
    if not 0 <= roughness < np.inf:
        raise InputError(f"roughness must be finite and not negative, not {roughness!r}")
    if not _is_whole(seed, 0):
        raise InputError(f"seed must be a whole number that is not negative, not {seed!r}")

    rng = np.random.default_rng(seed)
    high = _rasterize(np.concatenate(list(_features(len(cells), rng))), np.array(cells))
    return np.where(high, float(contrast), rng.lognormal(0.0, roughness, high.shape))


def _is_whole(number: object, least: int) -> bool:
    return isinstance(number, Integral) and int(number) >= least


def _features(dimension: int, rng: Generator) -> Iterator[np.ndarray]:
    """Each feature as a chain of links, indexed [link, (start, end, half-thickness), axis]."""
    pitch, thickness = _PITCH[dimension], _THICKNESS[dimension]
    for axis, left, right in _ZONES:
        lower, upper = np.full(dimension, _MARGIN), np.full(dimension, 1 - _MARGIN)
        lower[0], upper[0] = left, right
        counts = np.rint((upper - lower) / pitch).astype(int)
        counts[axis] = 1
        phases = rng.uniform(0, 2 * np.pi, dimension)
        for lane in np.ndindex(*counts):
            centre = lower + (np.array(lane) + 0.5) * (upper - lower) / counts
            spans = _inclusions if sum(lane) % _PERIOD == 1 else _channels
            for start, end in spans(lower[axis], upper[axis], pitch, rng):
                half = rng.uniform(*thickness) / 2
                along = np.linspace(start, end, 2 + int((end - start) / _STEP))
                waves = np.sin(_WAVENUMBER * along[:, np.newaxis] + _LAG * centre.sum() + phases)
                path = centre + _AMPLITUDE * waves
                path[:, axis] = along
                path = path.clip(_MARGIN + half, 1 - _MARGIN - half)
                yield np.stack([path[:-1], path[1:], np.full_like(path[1:], half)], axis=1)


def _channels(start: float, end: float, pitch: float, rng: Generator) -> list[tuple[float, float]]:
    """The spans of a lane's channels: one from end to end, or two with a gap between them."""
    start, end = start + rng.uniform(0, _TRIM), end - rng.uniform(0, _TRIM)
    if rng.random() < _UNBROKEN:
        return [(start, end)]
    gap = start + rng.uniform(*_GAP_AT) * (end - start)
    return [(start, gap - _HALF_GAP * pitch), (gap + _HALF_GAP * pitch, end)]


def _inclusions(start: float, end: float, pitch: float, rng: Generator) -> list[tuple[float, ...]]:
    """The spans of a lane's inclusions, which have no length beyond their thickness."""
    places = np.linspace(start + _INSET, end - _INSET, round((end - start) / (_SPACING * pitch)))
    return [(at, at) for at in places + rng.uniform(-_JITTER, _JITTER, len(places)) * pitch]


def _rasterize(links: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Mark the cells with a midpoint in a link's box, and always those between its two ends."""
    ends, half = links[:, :2] * cells, links[:, 2] * cells
    low, high = ends.min(axis=1), ends.max(axis=1)
    first = np.minimum(np.rint(low - half), np.floor(low))
    last = np.maximum(np.rint(high + half), np.floor(high) + 1)
    corners = np.array([first, last], dtype=int)

    # Signs at the corners of a box, summed along every axis, give 1 inside it and 0 outside.
    cover = np.zeros(cells[::-1] + 1, dtype=np.int32)
    for sides in product((0, 1), repeat=len(cells)):
        index = [corners[side, :, axis] for axis, side in enumerate(sides)]
        np.add.at(cover, tuple(index[::-1]), (-1) ** sum(sides))
    for axis in range(len(cells)):
        np.cumsum(cover, axis=axis, out=cover)
    return cover[(slice(-1),) * len(cells)] > 0
