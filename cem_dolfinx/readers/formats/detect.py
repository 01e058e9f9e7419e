"""Telling the format of a field's file, and which other files belong to it."""

import gzip
import re
import shutil
import tempfile
from pathlib import Path

from cem_dolfinx.errors import InputError
from cem_dolfinx.readers.common.encoding import GZIP, HEAD_BYTES, NotText, read_text, unpacked
from cem_dolfinx.readers.common.numerals import plain
from cem_dolfinx.readers.common.stored_field import Request, Stored
from cem_dolfinx.readers.formats import eclipse, esri, geotiff, gslib, images, matlab, modflow, vtk
from cem_dolfinx.readers.formats.eclipse_syntax import records
from cem_dolfinx.readers.formats.modflow_package import grid_files, read_modflow
from cem_dolfinx.readers.formats.numpy_raw import read_numpy, read_raw
from cem_dolfinx.readers.tables.orientation import read_delimited

_IMAGES = (".png", ".tif", ".tiff", ".gtif", ".gtiff")
_VTK, _GSLIB = (".vti", ".vtr", ".vtk"), (".gslib", ".sgems")
_BINARY = (".npy", ".npz", ".mat", *_IMAGES, *_VTK)

_AS_ARRAY, _AS_PNG = "save it as .npy", "save it as PNG"
_AS_GEOTIFF = "save it as GeoTIFF, for example with gdal_translate"
_AS_IMAGE_DATA = "resample it onto image data, and save it as .vti"
#: Formats that are not read: their name, their suffixes, how they start, and the remedy.
_REFUSED = (
    ("a spreadsheet", ".xls .xlsx .xlsm .xlsb .ods", rb"\xd0\xcf\x11\xe0", "save it as .csv"),
    ("NetCDF", ".nc .nc4 .cdf", rb"CDF[\x01\x02\x05]|netcdf \S+ \{", f"{_AS_GEOTIFF}, or as .npy"),
    ("HDF5", ".h5 .hdf5 .hdf", rb"\x89HDF", _AS_ARRAY),
    ("Matrix Market", ".mtx", rb"%%MatrixMarket", _AS_ARRAY),
    ("a pickle", ".pkl .pickle", None, _AS_ARRAY),
    ("JSON", ".json .geojson", None, _AS_ARRAY),
    ("an archive", ".zip .tar .tgz .7z .bz2 .xz", rb"PK\x03\x04", "unpack it"),
    ("this kind of image", ".jpg .jpeg .bmp .gif .pgm .pbm", rb"P[1-6]\s*\n[#\d]", _AS_PNG),
    ("a MODFLOW time series", "", rb"(?i:(?:#.*|\s)*+BEGIN ATTRIBUTES)", "save it as .csv"),
    ("a Surfer grid", "", rb"DS(?:AA|BB|RB)", _AS_GEOTIFF),
    ("a GRASS raster", "", rb"(?i:\s*(?:proj:|(?:north|south|east|west):\s*[-\d]))", _AS_GEOTIFF),
    ("a ZMAP grid", ".zmap", rb"(?:!.*\n)*@.*,\s*GRID", _AS_GEOTIFF),
    ("an Irap grid", ".irap", rb"\s*-996\s+\d+\s+\S+\s+\S+\s*\n(?:.*\n){2}(?:\s*0){7}", _AS_ARRAY),
    ("a binary GIS raster", ".flt .bil .bsq .adf .vrt", None, _AS_GEOTIFF),
    ("a shapefile", ".shp .gpkg", None, "rasterize it, for example with gdal_rasterize"),
    ("binary Eclipse output", ".egrid .init .unrst", None, "export the property as GRDECL"),
    ("a volume with a header", ".mhd .mha .nrrd .nii .am", None, "save it as TIFF, or as .npy"),
    ("a mesh", ".vtu .vts .vtp .pvtu .xdmf .msh", rb"\$MeshFormat", _AS_IMAGE_DATA),
    ("XML", ".xml .pvti .pvtr .pvd", rb"\s*<(?:\?xml|VTKFile)", "save it as one .vti or .vtr file"),
)


def read_stored(path: Path, request: Request) -> Stored:
    """Read a field: a binary format by its suffix, and text also by its content."""
    suffix = unpacked(path).suffix.lower()
    if request.dtype is None and suffix not in _BINARY:
        return _read_text(path, suffix, request)
    if unpacked(path) == path:
        return _read_binary(path, path, request)
    with gzip.open(path) as packed, tempfile.NamedTemporaryFile(suffix=suffix) as copy:
        shutil.copyfileobj(packed, copy)
        copy.flush()
        return _read_binary(Path(copy.name), unpacked(path), request)


def field_companions(path: Path) -> list[Path]:
    """The files beside ``path`` that a field depends on: sidecars, includes or a grid."""
    if (suffix := unpacked(path).suffix.lower()) in _IMAGES:
        return geotiff.sidecars(unpacked(path))
    if suffix in _BINARY:
        return []
    try:
        text = plain(read_text(path, numeric=True))
    except NotText:
        return []
    if modflow.is_modflow(text):
        return grid_files(text, path)
    deck = records(text, path.parent) if _is_deck(suffix, text) else ()
    return list(dict.fromkeys(record.included for record in deck if record.included))


def _read_binary(path: Path, original: Path, request: Request) -> Stored:
    suffix = path.suffix.lower()
    if suffix not in _BINARY:
        return read_raw(path, request)
    if request.dtype is not None:
        raise InputError("it states the type of its numbers; leave out `dtype`")
    if suffix in _IMAGES:
        return images.read_image(path, geotiff.sidecars(original), request)
    if suffix in _VTK:
        return vtk.read_vtk(path, request)
    return matlab.read_matlab(path, request) if suffix == ".mat" else read_numpy(path, request)


def _read_text(path: Path, suffix: str, request: Request) -> Stored:
    refuse_by_name(path, "a field")
    try:
        text = plain(read_text(path, numeric=True))
    except NotText as error:
        raise InputError(f"{error}; if it is a raw volume, give `shape` and `dtype`") from None
    if esri.is_esri(text):
        return esri.read_esri(text, request)
    if suffix not in (".grdecl", ".inc", *_GSLIB) and modflow.is_modflow(text):
        return read_modflow(text, path, request)
    if suffix in _GSLIB or (suffix != ".csv" and gslib.gslib_header(text)):
        return gslib.read_gslib(text, request)
    if _is_deck(suffix, text):
        return eclipse.read_eclipse(text, path.parent, request)
    return read_delimited(text, request, points=suffix == ".xyz")


def _is_deck(suffix: str, text: str) -> bool:
    return suffix in (".grdecl", ".inc") or (suffix != ".csv" and eclipse.is_eclipse(text))


def refuse_by_name(path: Path, purpose: str, remedy: str | None = None) -> None:
    """Refuse a file whose suffix, or else whose start, is that of a format that is not read."""
    with path.open("rb") as file:
        head = file.read(HEAD_BYTES)
    if head.startswith(GZIP):
        with gzip.open(path) as packed:
            head = packed.read(HEAD_BYTES)
    named = [entry for entry in _REFUSED if unpacked(path).suffix.lower() in entry[1].split()]
    if found := named or [entry for entry in _REFUSED if entry[2] and re.match(entry[2], head)]:
        raise InputError(f"{found[0][0]} is not read as {purpose}; {remedy or found[0][3]}")
