"""GSLIB (Geo-EAS) files, as GSLIB and SGeMS write them."""

import math
import re
from dataclasses import replace
from itertools import islice

import numpy as np

from cem_dolfinx.errors import InputError
from cem_dolfinx.readers.common.encoding import line_number
from cem_dolfinx.readers.common.numerals import parse_numbers
from cem_dolfinx.readers.common.stored_field import Lines, Request, Stored
from cem_dolfinx.readers.tables.point_lists import read_column
from cem_dolfinx.readers.tables.table import Table

_HEADER = re.compile(
    r"(?P<title>.*)\n\s*(?P<count>[1-9]\d{0,3})(?P<grid>(?:[ \t]+[-+.\deE]+)*)[ \t]*\n"
    r"(?=\s*(?!(?i:nan|inf)\b)[^\W\d])"
)
_GRID = re.compile(r"^\s*(\d+)\s+(\d+)\s+(\d+)(?!\S)|(\d+) ?x ?(\d+) ?x ?(\d+)")
_SGEMS_NO_DATA = -9966699  #: The value that SGeMS writes where it has no data.


def read_gslib(text: str, request: Request) -> Stored:
    """Read one variable, in which x runs fastest, then y, then z upward.

    Args:
        text: The content of the file.
        request: The variable, if there are several, and a ``shape`` that overrides the title's.

    Returns:
        The values on their grid, or as a flat list if the file does not give one.
    """
    if (header := gslib_header(text)) is None:
        raise InputError("a GSLIB file starts with a title, the number of variables and the names")
    count = int(header["count"])
    found = list(islice(re.compile(r"\S.*").finditer(text, header.end()), count))
    names, line = [name[0].strip() for name in found], line_number(text, found[-1].end())
    values = parse_numbers(text[found[-1].end() :], line)
    if values.size == 0 or values.size % count:
        raise InputError(f"its {values.size} values do not fill rows of {count}; is it cut short?")
    values[values == _SGEMS_NO_DATA] = np.nan
    rows = values.reshape(-1, count)
    table = Table(rows, np.arange(len(rows)) + line + 1, names)
    stored = replace(read_column(table, request.variable), format="GSLIB")
    title = "" if request.shape else header["title"]
    grid = _GRID.search(header["grid"]) or _GRID.search(title)
    if stored.values.ndim > 1 or grid is None:
        return stored
    nx, ny, nz = cells = [int(number) for number in grid.groups() if number]
    if math.prod(cells) != len(rows):
        raise InputError(
            f"its header gives {nx}×{ny}×{nz} cells but it holds {len(rows)} values; "
            "is it cut short?"
        )
    shape = (nz, ny, nx) if nz > 1 else (ny, nx)
    lines = _lines(header["grid"])[: len(shape)]
    return replace(stored, values=stored.values.reshape(shape), lines=lines)


def _lines(grid: str) -> Lines:
    """The grid lines, if the numbers of cells come with the first cell's centre and its sizes."""
    numbers = parse_numbers(grid)
    if len(numbers) < 9 or not (numbers[6:9] > 0).all():  # three each: cells, centre, sizes
        return ()
    axes = numbers[:9].reshape(3, 3).T
    return tuple(first + size * (np.arange(count + 1) - 0.5) for count, first, size in axes)


def gslib_header(text: str) -> re.Match[str] | None:
    """Match a title and the number of variables before a name, or return None if not GSLIB.

    Blank lines may come before the title, or be the title.
    """
    return _HEADER.match(text, len(text) - len(text.lstrip())) or _HEADER.match(text)
