"""What GeoTIFF's tags, GDAL's metadata and world files say about an image."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from cem_dolfinx.errors import InputError
from cem_dolfinx.parallel import Floats
from cem_dolfinx.readers.common.checks import reading
from cem_dolfinx.readers.common.encoding import read_text
from cem_dolfinx.readers.common.numerals import parse_numbers
from cem_dolfinx.readers.common.stored_field import Stored

#: The codes of GeoTIFF's tags.
_PIXEL_SCALE, _TIEPOINT, _TRANSFORMATION, _GEO_KEYS = 33550, 33922, 34264, 34735
_GDAL_METADATA, _GDAL_NODATA = 42112, 42113  #: The codes of GDAL's own TIFF tags.
TAGS = (_PIXEL_SCALE, _TIEPOINT, _TRANSFORMATION, _GEO_KEYS, _GDAL_METADATA, _GDAL_NODATA)
_RASTER_TYPE, _PIXEL_IS_POINT = 1025, 2  #: A GeoKey, and its value if pixels' centres are placed.
_MOST_SKEW = 1e-9  #: A grid is rotated if its cross terms exceed this share of a pixel's size.


@dataclass(frozen=True)
class Georeference:
    """Where the pixels of an image lie, and what the entries of one band mean.

    Attributes:
        transform: The 2×3 matrix that takes (column, row, 1) of a pixel's first corner to (x, y).
        nodata: The entry that marks no data.
        scale: The factor on the entries.
        offset: The shift in ``value = scale * entry + offset``.
    """

    transform: Floats | None = None
    nodata: float | None = None
    scale: float = 1.0
    offset: float = 0.0

    @staticmethod
    def of(tags: Mapping[int, Any], files: Iterable[Path], band: int) -> "Georeference":
        """Read the georeference of a band, counted from 0, from TIFF tags and `sidecars`.

        As in GDAL, an ``.aux.xml`` file overrides the tags, and these override a world file.
        """
        found: dict[str, Any] = {"transform": _transform(tags)}
        if _GDAL_NODATA in tags:
            found["nodata"] = float(tags[_GDAL_NODATA].replace(",", "."))
        for item in ElementTree.fromstring(tags.get(_GDAL_METADATA, "<none/>")):
            if item.get("role") in ("scale", "offset") and item.get("sample") == str(band):
                found[item.attrib["role"]] = float(item.text or "")
        for file in files:
            with reading(file):
                if file.suffix.lower() == ".xml":
                    found |= _auxiliary(file, band)
                elif file.suffix.lower() == ".msk":
                    raise InputError("an external mask is not read; save it as a no-data value")
                elif found["transform"] is None:
                    found["transform"] = _world(file)
        return Georeference(**found)

    def applied(self, image: Stored) -> Stored:
        """Place an image whose rows are in the order of the file, and put its lowest row first."""
        image = replace(image, nodata=self.nodata, factor=self.scale, offset=self.offset)
        if self.transform is None:
            return replace(image, values=image.values[..., ::-1, :])
        (dx, x_by_row, x), (y_by_column, dy, y) = self.transform
        if abs(x_by_row) + abs(y_by_column) > _MOST_SKEW * min(abs(dx), abs(dy)) or not dx * dy:
            step = 1 if np.linalg.det(self.transform[:, :2]) > 0 else -1
            warning = "its grid is rotated, but its rows are laid along x. Warp it to north up."
            return replace(image, values=image.values[..., ::step, :], warnings=(warning,))
        rows, columns = image.values.shape[-2:]
        image = image.placed([x + dx * np.arange(columns + 1), y + dy * np.arange(rows + 1)])
        return replace(
            image,
            format=f"Geo{image.format}" if image.format == "TIFF" else image.format,
            orientation=f"the first row is the {'south' if dy > 0 else 'north'} one",
            lines=image.lines + (None,) * (image.values.ndim - 2),
        )


def sidecars(image: Path) -> list[Path]:
    """The files beside an image that a GIS would read with it."""
    suffix = image.suffix.lower()
    worlds = [f"{suffix[:2]}{suffix[-1]}w", f"{suffix}w", ".wld"]
    names = [image.stem + spelt for world in worlds for spelt in (world, world.upper())]
    names += [f"{image.name}.aux.xml", f"{image.name}.msk"]
    return [path for name in names if (path := image.with_name(name)).is_file()]


def _transform(tags: Mapping[int, Any]) -> Floats | None:
    if _TRANSFORMATION in tags:
        transform = np.reshape(tags[_TRANSFORMATION], (4, 4))[:2, [0, 1, 3]].astype(float)
    elif _PIXEL_SCALE in tags:
        dx, dy = tags[_PIXEL_SCALE][:2]
        column, row, _, x, y = np.ravel(tags.get(_TIEPOINT, [0] * 6))[:5]
        transform = np.array([[dx, 0, x - column * dx], [0, -dy, y + row * dy]], float)
    elif len(points := np.reshape(tags.get(_TIEPOINT, ()), (-1, 6))) >= 3:  # control points
        pixels = np.column_stack([points[:, :2], np.ones(len(points))])
        transform = np.linalg.lstsq(pixels, points[:, 3:5])[0].T
    else:
        return None
    keys = {key[0]: key[3] for key in np.reshape(tags.get(_GEO_KEYS, ()), (-1, 4))[1:]}
    return _from_centres(transform) if keys.get(_RASTER_TYPE) == _PIXEL_IS_POINT else transform


def _from_centres(transform: Floats) -> Floats:
    """The transform of the pixels' corners, from that of their centres."""
    return transform @ np.array([[1, 0, -0.5], [0, 1, -0.5], [0, 0, 1]])


def _world(file: Path) -> Floats:
    numbers = parse_numbers(read_text(file, numeric=True).replace(",", "."))
    if numbers.size != 6:
        raise InputError(f"a world file has 6 numbers, not {numbers.size}")
    return _from_centres(numbers.reshape(3, 2).T)


def _auxiliary(file: Path, band: int) -> dict[str, Any]:
    root = ElementTree.parse(file).getroot()
    found: dict[str, Any] = {}
    for key, tag in {"nodata": "NoDataValue", "scale": "Scale", "offset": "Offset"}.items():
        if text := root.findtext(f"PAMRasterBand[@band='{band + 1}']/{tag}"):
            found[key] = float(text)
    if text := root.findtext("GeoTransform"):
        found["transform"] = parse_numbers(text.replace(",", " ")).reshape(2, 3)[:, [1, 2, 0]]
    return found
