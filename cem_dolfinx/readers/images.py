"""Grey and labelled images, and stacks of them."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from numpy.typing import NDArray
from PIL import Image, ImageOps, ImageSequence, UnidentifiedImageError

from cem_dolfinx.errors import InputError
from cem_dolfinx.readers.guards import check_size

_COLOUR = "it is in colour; save it as a grey image, or with a palette of one entry a material"


def read_image(path: Path) -> NDArray[Any]:
    """Read a PNG or TIFF with its bottom row first. The first page of a stack is the lowest."""
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "(?i).*(corrupt|truncated)")  # else pages go missing
        warnings.simplefilter("ignore", Image.DecompressionBombWarning)
        try:
            with Image.open(path, formats=["PNG", "TIFF"]) as image:
                check_size([*image.size, getattr(image, "n_frames", 1)])
                pages = [_pixels(page) for page in ImageSequence.Iterator(image)]
        except UnidentifiedImageError:
            pages = _scientific_tiff(path)
    if len({page.shape for page in pages}) > 1:
        raise InputError("its pages differ in size")
    return pages[0][::-1] if len(pages) == 1 else np.stack(pages)[:, ::-1]


def _pixels(page: Image.Image) -> NDArray[Any]:
    """The grey values of a page, or the entries of its palette if that has colours."""
    if page.mode in ("RGB", "RGBA", "LA") and ";16" in str(getattr(page, "tile", "")):
        raise InputError("it has several channels of 16 bits; save it with one grey channel")
    sample_format = getattr(page, "tag_v2", {}).get(339, (1,))[0]  # 1 is unsigned, 2 signed
    page = ImageOps.exif_transpose(page)
    pixels = np.asarray(page)
    if page.mode == "I" and sample_format == 1:
        return pixels.view(np.uint32)
    if page.mode == "L" and sample_format == 2:
        return pixels.view(np.int8)
    if page.mode != "P" and pixels.ndim == 2:
        return pixels
    red, green, blue, alpha = np.moveaxis(np.asarray(page.convert("RGBA")), -1, 0)
    grey = ((red == green) & (green == blue)).all()
    opaque = (alpha == alpha.flat[0]).all()
    if grey and opaque:
        return red
    if page.mode == "P":
        return pixels
    raise InputError("it is partly transparent; save it without alpha" if grey else _COLOUR)


def _scientific_tiff(path: Path) -> list[NDArray[Any]]:
    """Read the kinds of sample that Pillow lacks, such as double precision."""
    with _logged_errors_raise(), tifffile.TiffFile(path) as file:
        series = file.series[0]
        if "S" in series.axes or series.ndim > 3:
            raise InputError("it has several channels; save it with one grey channel")
        check_size([*series.shape, len(file.series)])
        return [page for s in file.series for page in s.asarray().reshape(-1, *s.shape[-2:])]


@contextmanager
def _logged_errors_raise() -> Iterator[None]:
    """Refuse a file on which tifffile logs an error and carries on with some of the pages."""
    records: list[logging.LogRecord] = []

    def hold_back(record: logging.LogRecord) -> bool:
        records.append(record)
        return False

    tifffile.logger().addFilter(hold_back)
    try:
        yield
    finally:
        tifffile.logger().removeFilter(hold_back)
    if errors := [record for record in records if record.levelno >= logging.ERROR]:
        raise InputError(f"damaged or cut short ({errors[0].getMessage()})")
