"""Opening an image with GDAL, and placing it by its georeference."""

import re
import tempfile
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from cem_dolfinx.errors import InputError
from cem_dolfinx.readers.common.checks import reading
from cem_dolfinx.readers.common.encoding import read_text
from cem_dolfinx.readers.common.numerals import parse_numbers
from cem_dolfinx.readers.common.stored_field import Stored

_MOST_SKEW = 1e-9  #: A grid is rotated if its cross terms exceed this share of a pixel's size.


def sidecars(image: Path) -> list[Path]:
    """The files beside an image that a GIS would read with it."""
    suffix = image.suffix.lower()
    worlds = [f"{suffix[:2]}{suffix[-1]}w", f"{suffix}w", ".wld"]
    names = [image.stem + spelt for world in worlds for spelt in (world, world.upper())]
    names += [f"{image.name}.aux.xml", f"{image.name}.msk"]
    return [path for name in names if (path := image.with_name(name)).is_file()]


@contextmanager
def alone(path: Path, files: Sequence[Path]) -> Iterator[Path]:
    """Yield a link to an image in a folder of its own, with its `sidecars` checked.

    GDAL thus finds no other file to open, and no name that it would take for an address.
    """
    import rasterio  # it takes a while to load, which most runs need not wait for

    with tempfile.TemporaryDirectory() as folder, rasterio.Env(), warnings.catch_warnings():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        (link := Path(folder, "image.img")).symlink_to(path.resolve())
        for file in reversed(files):
            with reading(file):
                if file.suffix.lower() == ".msk":
                    raise InputError("an external mask is not read; save it as a no-data value")
                if file.suffix.lower() == ".xml":
                    ElementTree.parse(file).write(f"{link}.aux.xml")
                    continue
                if len(six := parse_numbers(read_text(file, numeric=True).replace(",", "."))) != 6:
                    raise InputError(f"a world file has 6 numbers, not {six.size}")
                np.savetxt(link.with_suffix(".wld"), six)
        try:
            yield link
        except rasterio.errors.RasterioError as error:
            cause = re.sub(r"\S*image\.img\W*", "", str(error.__cause__ or error))
            raise InputError(f"damaged, cut short or of another format ({cause})") from None


def opened(name: Path | str, driver: str = "GTiff") -> Any:
    """Open what `alone` has yielded, with one driver only."""
    import rasterio

    return rasterio.open(name, driver=driver)


def lacks_codec(link: Path) -> bool:
    """Whether this build of GDAL cannot decode the compression of a TIFF."""
    try:
        opened(link).close()
    except OSError as error:
        return "missing codec" in str(error)
    return False


def transform_of(dataset: Any) -> Any:
    """The affine map from (column, row) to (x, y), or None if the file gives none."""
    from rasterio.transform import from_gcps

    if len(points := dataset.gcps[0]) >= 3:
        return from_gcps(points)
    with warnings.catch_warnings(record=True, action="always") as lacking:
        dataset.read_transform()
    return None if lacking or points else dataset.transform


def placed(image: Stored, dataset: Any, band: int) -> Stored:
    """Apply the georeference of a band, counted from 0, and put the image's lowest row first."""
    nodata, factor, offset = dataset.nodatavals[band], dataset.scales[band], dataset.offsets[band]
    # NetCDF's attributes survive a conversion as mere metadata.
    notes = {key.rpartition("#")[2]: v for b in (0, band + 1) for key, v in dataset.tags(b).items()}
    unset = {"scale_factor": (factor == 1, "1"), "add_offset": (offset == 0, "0")}
    unset |= dict.fromkeys(("_FillValue", "NODATA_VALUES"), (nodata is None, "nan"))
    doubts = tuple(
        f"its metadata {key} = {notes[key]} is not applied. Set it with `gdal_edit`."
        for key, (is_unset, neutral) in unset.items()
        if is_unset and notes.get(key, neutral).removesuffix(".0") != neutral
    )
    image = replace(image, nodata=nodata, factor=factor, offset=offset, warnings=doubts)
    if (transform := transform_of(dataset)) is None:
        return replace(image, values=image.values[..., ::-1, :])
    dx, x_by_row, x, y_by_column, dy, y = transform[:6]
    if abs(x_by_row) + abs(y_by_column) > _MOST_SKEW * min(abs(dx), abs(dy)) or not dx * dy:
        step = 1 if transform.determinant > 0 else -1
        warning = "its grid is rotated, but its rows are laid along x. Warp it to north up."
        return replace(image, values=image.values[..., ::step, :], warnings=(*doubts, warning))
    rows, columns = image.values.shape[-2:]
    image = image.placed([x + dx * np.arange(columns + 1), y + dy * np.arange(rows + 1)])
    return replace(
        image,
        format=f"Geo{image.format}" if image.format == "TIFF" else image.format,
        orientation=f"the first row is the {'south' if dy > 0 else 'north'} one",
        lines=image.lines + (None,) * (image.values.ndim - 2),
    )
