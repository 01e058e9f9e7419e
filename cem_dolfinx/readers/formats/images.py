"""Grey and labelled images, stacks of them, and GeoTIFF rasters."""

import logging
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from numpy.typing import NDArray
from PIL import Image, ImageOps, ImageSequence
from tifffile import PHOTOMETRIC

from cem_dolfinx.errors import InputError
from cem_dolfinx.readers.common.checks import check_size, pick_column
from cem_dolfinx.readers.common.stored_field import Request, Stored
from cem_dolfinx.readers.formats.geotiff import TAGS, Georeference

_COLOUR = "it is in colour; save it as a grey image, or with a palette of one entry a material"
_TRANSPARENT = "it is partly transparent; save it without alpha"
_ORIENTATION = 274  #: The code of the TIFF tag that tells a viewer how to turn the image.


def read_image(path: Path, sidecars: Sequence[Path], request: Request) -> Stored:
    """Read a PNG or TIFF with its lowest row first. The first page of a stack is the lowest.

    Args:
        path: The image.
        sidecars: The world file and GDAL's files that go with the image.
        request: The band of a TIFF to read, as the number in ``variable``.
    """
    if isinstance(band := request.variable, str):
        raise InputError("an image has no named arrays; leave out `variable`, or number a band")
    with path.open("rb") as file:
        is_png = file.read(4) == b"\x89PNG"
    if is_png:
        request.require_no_variable("a PNG")
    pages, tags = (_png(path), {}) if is_png else _tiff(path, band)
    if len({page.shape for page in pages}) > 1:
        raise InputError("its pages differ in size")
    orientation = "as one sees it" + ", the first page lowest" * (len(pages) > 1)
    values = pages[0] if len(pages) == 1 else np.ma.stack(pages)
    image = Stored(values, "PNG" if is_png else "TIFF", orientation)
    return Georeference.of(tags, sidecars, (band or 1) - 1).applied(image)


def _png(path: Path) -> list[NDArray[Any]]:
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "(?i).*(corrupt|truncated)")  # else pages go missing
        warnings.simplefilter("ignore", Image.DecompressionBombWarning)
        with Image.open(path, formats=["PNG"]) as image:
            check_size([*image.size, getattr(image, "n_frames", 1)])
            return [_png_pixels(page) for page in ImageSequence.Iterator(image)]


def _png_pixels(page: Image.Image) -> NDArray[Any]:
    """The grey values of a page, or the entries of its palette if that has colours."""
    if page.mode in ("RGB", "RGBA", "LA") and ";16" in str(getattr(page, "tile", "")):
        raise InputError("it has several channels of 16 bits; save it with one grey channel")
    page = ImageOps.exif_transpose(page)
    pixels = np.asarray(page)
    if page.mode != "P" and pixels.ndim == 2:  # GDAL stores its mark of no data as transparency
        mark = page.info.get("transparency")
        return pixels if mark is None else np.ma.masked_equal(pixels, mark)
    colours = np.asarray(page.convert("RGBA"))
    grey, opaque = _is_grey(colours), _is_uniform(colours[..., 3])
    if grey and opaque:
        return colours[..., 0]
    if page.mode == "P":
        return pixels
    raise InputError(_TRANSPARENT if grey else _COLOUR)


def _tiff(path: Path, band: int | None) -> tuple[list[NDArray[Any]], dict[int, Any]]:
    """The layers at full resolution, and the tags that place them."""
    with _logged_errors_raise(), tifffile.TiffFile(path) as file:
        every = [page.aspage() for page in file.pages]
        full = [page for page in every if not page.is_reduced] or every[:1]
        pages = [page for page in full if not page.is_mask]
        tags = {code: pages[0].tags[code].value for code in TAGS if code in pages[0].tags}
        series = file.series[0]
        if sum(n > 1 for n, a in zip(series.shape, series.axes, strict=True) if a not in "YXS") > 1:
            raise InputError("it is a stack with several channels or times; save one of them")
        check_size([max(series.size, sum(page.size for page in pages))])
        # A stack of more than 4 GB from ImageJ describes only its first page.
        arrays = [series.asarray()] if series.is_truncated else [p.asarray() for p in pages]
        layers = [
            layer
            for page, array in zip(pages, arrays, strict=True)
            for layer in _tiff_pixels(page, array, band, is_raster=bool(tags))
        ]
        if masks := [page.asarray() == 0 for page in full if page.is_mask]:
            layers = [np.ma.masked_array(*pair) for pair in zip(layers, masks, strict=True)]
        return [_upright(layer, pages[0].tags.valueof(_ORIENTATION, 1)) for layer in layers], tags


def _tiff_pixels(
    page: tifffile.TiffPage, array: NDArray[Any], band: int | None, *, is_raster: bool
) -> NDArray[Any]:
    """The values of a page, as ``[layer, row, column]``. In a raster, colours are only a legend."""
    planes, _, rows, columns, samples = page.shaped
    array = array.reshape(planes, -1, rows, columns, samples)
    array = np.moveaxis(array, 0, -1).reshape(-1, rows, columns, planes * samples)
    alpha = None
    if page.extrasamples and page.extrasamples[-1] != tifffile.EXTRASAMPLE.UNSPECIFIED:
        array, alpha = array[..., :-1], array[..., -1]
    bands = array.shape[-1]
    in_colour = page.photometric in (PHOTOMETRIC.RGB, PHOTOMETRIC.YCBCR)
    if band is None and bands > 1 and not (in_colour and _is_grey(array)):
        fault = f"{_COLOUR}, or" if in_colour else "it has several channels;"
        raise InputError(f"{fault} pick one of its {bands} bands with `variable`, counted from 1")
    pixels = array[..., pick_column(band or 1, bands)]
    if not is_raster:
        if page.photometric == PHOTOMETRIC.MINISWHITE and page.bitspersample <= 8:
            pixels = 2**page.bitspersample - 1 - pixels.astype(int)
        elif page.photometric == PHOTOMETRIC.PALETTE and page.colormap is not None:
            colours = (page.colormap.T >> 8).astype(np.uint8)[pixels.astype(int)]
            pixels = colours[..., 0] if _is_grey(colours) else pixels
    if alpha is None or _is_uniform(alpha):
        return pixels
    if not is_raster:
        raise InputError(_TRANSPARENT)
    return np.ma.masked_array(pixels, alpha == 0)


def _upright(pixels: NDArray[Any], orientation: int) -> NDArray[Any]:
    """Turn a page as its tag of orientation, from 1 to 8, tells a viewer to."""
    turned, mirrored = divmod(orientation - 1, 4)
    return np.flip(pixels.T if turned else pixels, ((), (1,), (0, 1), (0,))[mirrored])


def _is_grey(colours: NDArray[Any]) -> bool:
    return bool((colours[..., 1:3] == colours[..., :1]).all())


def _is_uniform(alpha: NDArray[Any]) -> bool:
    return bool((alpha == alpha.flat[0]).all())


@contextmanager
def _logged_errors_raise() -> Iterator[None]:
    """Refuse a file on which tifffile logs an error and carries on with some of the pages."""
    records: list[logging.LogRecord] = []
    hold_back: Any = records.append  # a filter that returns None keeps the record out of the log
    tifffile.logger().addFilter(hold_back)
    try:
        yield
    finally:
        tifffile.logger().removeFilter(hold_back)
    if errors := [record for record in records if record.levelno >= logging.ERROR]:
        raise InputError(f"damaged or cut short ({errors[0].getMessage()})")
