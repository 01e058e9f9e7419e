"""Grey and labelled images, stacks of them, and GeoTIFF rasters."""

import re
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageOps, ImageSequence
from PIL.ExifTags import Base as Tag
from PIL.TiffImagePlugin import ImageFileDirectory_v2

from cem_dolfinx.errors import InputError
from cem_dolfinx.readers.common.checks import check_size, pick_column
from cem_dolfinx.readers.common.stored_field import Request, Stored
from cem_dolfinx.readers.formats import geotiff

_COLOUR = "it is in colour; save it as a grey image, or with a palette of one entry a material"
_TRANSPARENT = "it is partly transparent; save it without alpha"
_DEPTH, _PIXEL_SCALE = 32997, 33550  #: The codes of the tags ImageDepth and ModelPixelScale.
_RASTER = {_PIXEL_SCALE, 33922, 34264, 34735, 42112, 42113}  #: The tags of GeoTIFF and of GDAL.
_NEEDS_TIFFFILE = (
    "GDAL does not decode its compression or its ImageDepth; run `pip install tifffile "
    "imagecodecs`, or save it as plain pages with LZW"
)
_REDUCED, _MASK, _WHITE_IS_ZERO, _PALETTE = 1, 4, 0, 3
#: How ImageJ, OME and tifffile give the lengths of a stack's axes.
_AXES = re.compile(r'^(?:channels|slices|frames)=(\d+)|\bSize[CZT]="(\d+)"', re.MULTILINE)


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
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "(?i).*(corrupt|truncated)")  # else pages go missing
        warnings.simplefilter("ignore", Image.DecompressionBombWarning)
        if is_png and not sidecars:
            return replace(image := _png(path), values=image.values[..., ::-1, :])
        with geotiff.alone(path, sidecars) as link:
            image, name = (_png(path), str(link)) if is_png else _tiff(link, band)
            with geotiff.opened(name, "PNG" if is_png else "GTiff") as dataset:
                return geotiff.placed(image, dataset, (band or 1) - 1)


def _stacked(pages: Sequence[NDArray[Any]], kind: str) -> Stored:
    if len({page.shape for page in pages}) > 1:
        raise InputError("its pages differ in size")
    orientation = "as one sees it" + ", the first page lowest" * (len(pages) > 1)
    return Stored(pages[0] if len(pages) == 1 else np.ma.stack(pages), kind, orientation)


def _png(path: Path) -> Stored:
    with Image.open(path, formats=["PNG"]) as image:
        check_size([*image.size, getattr(image, "n_frames", 1)])
        return _stacked([_png_pixels(page) for page in ImageSequence.Iterator(image)], "PNG")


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


def _tiff(link: Path, band: int | None) -> tuple[Stored, str]:
    """The pages at full resolution, and the name under which GDAL opens the first."""
    every = _directories(link)
    if any(tags.get(_DEPTH, 1) > 1 for tags in every.values()) or geotiff.lacks_codec(link):
        every = _directories(_decoded(link))
    kinds = {name: tags.get(Tag.NewSubfileType, 0) for name, tags in every.items()}
    full = [name for name in every if not kinds[name] & _REDUCED]
    masks = [name for name in full if kinds[name] & _MASK]
    pages = [name for name in full if name not in masks] or list(every)[:1]
    tags, layers = every[pages[0]], []
    count = _stack_length(tags, len(pages))
    for name in pages:
        with geotiff.opened(name) as page:
            check_size([count, page.count, *page.shape])
            if len(pages) < count:  # a stack of more than 4 GB describes only its first page
                dtype = np.dtype(page.dtypes[0]).newbyteorder(">" if tags.prefix == b"MM" else "<")
                start = int(page.get_tag_item("BLOCK_OFFSET_0_0", "TIFF", 1))
                bands = np.memmap(link, dtype, "r", start, (page.count, count, *page.shape)).copy()
            else:
                bands = page.read()[:, None]
            layers += list(_tiff_pixels(page, bands, every[name], band, bool(_RASTER & set(tags))))
            if name == pages[0]:
                turn = 1 if geotiff.transform_of(page) else tags.get(Tag.Orientation, 1)
    for index, name in enumerate(masks):
        with geotiff.opened(name) as page:
            layers[index] = np.ma.masked_array(layers[index], page.read(1) == 0)
    image = _stacked([_upright(layer, turn) for layer in layers], "TIFF")
    if tags.get(_PIXEL_SCALE, (0, 0))[1] < 0:
        guess = "its pixels have a negative height, and as in GDAL its first row is taken as north"
        image = replace(image, guess=f'{guess}. Give `flip = ["y"]` if it is the south one')
    return image, pages[0]


def _decoded(link: Path) -> Path:
    """Replace the link by a copy with the same tags, in pages that are not compressed."""
    try:
        import imagecodecs  # noqa: F401
        import tifffile
    except ImportError:
        raise InputError(_NEEDS_TIFFFILE) from None
    copy, kept = link.with_name("copy.tif"), {*_RASTER, Tag.Orientation}
    same = ["photometric", "planarconfig", "extrasamples", "colormap", "subfiletype", "description"]
    with (
        tifffile.TiffFile(link) as source,
        tifffile.TiffWriter(copy, bigtiff=True, byteorder=source.byteorder) as target,
    ):
        for page in (each.aspage() for each in source.pages):
            check_size(page.shape)
            options: Any = {key: getattr(page, key) for key in same}
            options["planarconfig"] = page.planarconfig if page.samplesperpixel > 1 else None
            tags = [tag.astuple() for tag in page.tags if tag.code in kept]
            target.write(page.asarray(), extratags=tags, metadata=None, **options)
    return copy.replace(link)


def _directories(link: Path) -> dict[str, Any]:
    """The tags of each page, by GDAL's name for it. GDAL does not tell those of a mere picture."""
    found: dict[str, Any] = {}
    with link.open("rb") as file:
        head = file.read(16)
        header = b"II+\0" + head[4:] if b"+" in head[2:4] else head[:8]  # BigTIFF, or the classic
        start = ImageFileDirectory_v2(header, head[:2]).next
        while start and (name := f"GTIFF_DIR:off:{start}:{link}") not in found:
            tags = found[name if found else str(link)] = ImageFileDirectory_v2(header, head[:2])
            file.seek(start)
            tags.load(file)
            start = tags.next
    return found


def _stack_length(tags: Any, pages: int) -> int:
    """The number of layers by the description of a stack, which must have just one more axis."""
    text = str(tags.get(Tag.ImageDescription, ""))
    samples = tags.get(Tag.SamplesPerPixel, 1)
    lengths = [int(a or b) for a, b in _AXES.findall(text) if not (b and int(b) == samples)]
    if shape := re.search(r'"shape": \[([\d, ]+)\]', text):
        lengths = [int(n) for n in shape[1].split(",")][: -2 - (samples > 1)]
    if sum(length > 1 for length in lengths) > 1:
        raise InputError("it is a stack with several channels or times; save one of them")
    images = re.search(r"(?s)^ImageJ=.*^images=(\d+)", text, re.MULTILINE)
    may_be_cut = images or '"truncated": true' in text
    if pages > 1 or tags.get(Tag.Compression, 1) != 1 or not may_be_cut:
        return pages
    return int(images[1]) if images else max(lengths)


def _tiff_pixels(
    page: Any, bands: NDArray[Any], tags: Any, band: int | None, is_raster: bool
) -> NDArray[Any]:
    """The ``[layer, row, column]`` of one band. In a raster, colours are only a legend."""
    meanings, alpha = [meaning.name for meaning in page.colorinterp], None
    if meanings[-1] == "alpha" and len(bands) > 1:
        bands, alpha = bands[:-1], bands[-1]
    in_colour = meanings[0] == "red"
    if band is None and len(bands) > 1 and not (in_colour and _is_grey(np.moveaxis(bands, 0, -1))):
        fault = f"{_COLOUR}, or" if in_colour else "it has several channels;"
        raise InputError(f"{fault} pick one of its {len(bands)} bands with `variable`, from 1")
    pixels = bands[pick_column(band or 1, len(bands))]
    shading = None if is_raster else tags.get(Tag.PhotometricInterpretation)
    if shading == _WHITE_IS_ZERO:
        if pixels.dtype.kind == "f":
            raise InputError("white is zero in it, but floats have no black; make black zero")
        black = 2 ** tags.get(Tag.BitsPerSample, (1,))[0] - 1 if pixels.dtype.kind == "u" else -1
        pixels = black - pixels
    elif shading == _PALETTE:
        colours = (np.reshape(tags[Tag.ColorMap], (3, -1)).T >> 8).astype(np.uint8)[pixels]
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
