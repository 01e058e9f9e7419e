"""ESRI ASCII grids: a header of keys and numbers, then the rows from north to south."""

import re

import numpy as np

from cem_dolfinx.errors import InputError
from cem_dolfinx.parallel import Floats
from cem_dolfinx.readers.common.encoding import line_number
from cem_dolfinx.readers.common.numerals import parse_numbers
from cem_dolfinx.readers.common.stored_field import Request, Stored

_KEYS = (
    *("ncols", "nrows", "xllcorner", "yllcorner", "xllcenter", "yllcenter"),
    *("cellsize", "dx", "dy", "nodata_value"),
)
_COMMENTED_KEY = re.compile(rf"(?im)^# *(?=(?:{'|'.join(_KEYS)})\s+\S+ *$)")  # by numpy.savetxt
_HEAD, _LEAST_KEYS = 2000, 5  #: The characters searched for a header, and the keys of a whole one.
_ENTRY = re.compile(
    r"""[\s,;]*"?(?!(?i:nan|inf)\b)([A-Za-z_]+)"?[ \t,;=:]+"?([^\s";]*[^\s",;])"?"""
)


def is_esri(text: str) -> bool:
    """Whether a text has the keys of an ESRI ASCII header near its start."""
    plain = all(re.search(rf'(?im)^[ \t"]*{key}\W+\d', text[:_HEAD]) for key in _KEYS[:2])
    return plain or len(_COMMENTED_KEY.findall(text[:_HEAD])) >= _LEAST_KEYS


def read_esri(text: str, request: Request) -> Stored:
    """Read an ESRI ASCII grid, with its south row first. The file's rows may wrap over lines."""
    request.require_no_variable("an ESRI ASCII grid")
    if "#" in text:
        text = re.sub(r"(?m)^[ \t]*#.*", "", _COMMENTED_KEY.sub("", text))
    header: dict[str, float] = {}
    position = 0
    while entry := _ENTRY.match(text, position):
        line, key = line_number(text, entry.end()), entry[1].lower()
        key = {"nodata": "nodata_value"}.get(key, key).replace("centre", "center")
        if key not in _KEYS or key in header:
            raise InputError(
                f"line {line}: {entry[1]!r} does not belong in the header of an ESRI ASCII grid, "
                f"which has each of these at most once: {', '.join(_KEYS)}"
            )
        header[key], position = parse_numbers(entry[2].replace(",", "."), line).item(), entry.end()
    if not all(header.get(key, 0) >= 1 and header[key].is_integer() for key in _KEYS[:2]):
        raise InputError("an ESRI ASCII grid starts with the whole numbers ncols and nrows")
    nx, ny = int(header["ncols"]), int(header["nrows"])
    body = text[position:].replace(";", " ")
    # ArcGIS writes the decimal mark of the user's region. The count tells it from a separator.
    parted = "," in body and len(body.replace(",", " ").split()) == nx * ny
    body = body.replace(",", " " if parted else ".")
    values = parse_numbers(body, line_number(text, position))
    if values.size != nx * ny:
        raise InputError(
            f"its ESRI ASCII header gives {nx}×{ny} cells but it holds {values.size} values; "
            "is it cut short?"
        )
    return Stored(
        values.reshape(ny, nx)[::-1],
        "ESRI ASCII",
        "the first row is the north one",
        lines=(_lines(header, "x", nx), _lines(header, "y", ny)),
        nodata=header.get("nodata_value"),
    )


def _lines(header: dict[str, float], axis: str, cells: int) -> Floats | None:
    size = header.get(f"d{axis}", header.get("cellsize", np.nan))
    start = header.get(f"{axis}llcorner", header.get(f"{axis}llcenter", np.nan) - size / 2)
    return start + size * np.arange(cells + 1) if size > 0 and np.isfinite(start) else None
