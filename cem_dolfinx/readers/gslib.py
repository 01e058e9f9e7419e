"""GSLIB (Geo-EAS) files, as GSLIB and SGeMS write them."""

import math
import re

import numpy as np

from cem_dolfinx.errors import InputError
from cem_dolfinx.parallel import Floats
from cem_dolfinx.readers.columns import read_column
from cem_dolfinx.readers.guards import Shape
from cem_dolfinx.readers.numerals import parse_numbers

_HEADER = re.compile(
    r"(?P<title>.*)\n\s*(?P<count>[1-9]\d{0,3})(?P<grid>(?:[ \t]+[-+.\deE]+)*)[ \t]*\n"
    r"(?=\s*(?!(?i:nan|inf)\b)[^\W\d])"
)
_GRID = re.compile(r"^\s*(\d+)\s+(\d+)\s+(\d+)(?!\S)|(\d+) ?x ?(\d+) ?x ?(\d+)")
_SGEMS_NO_DATA = -9966699


def is_gslib(text: str) -> bool:
    """Whether a text starts with a title, the number of variables and a name."""
    return _header(text) is not None


def read_gslib(text: str, variable: str | None, shape: Shape | None) -> Floats:
    """Read one variable, in which x runs fastest, then y, then z upward.

    Args:
        text: The content of the file.
        variable: The name of the variable, if there are several.
        shape: The cells along each axis. It takes precedence over numbers in the title.

    Returns:
        The values on their grid, or as a flat list if the file does not give one.
    """
    header = _header(text)
    if header is None:
        raise InputError("a GSLIB file starts with a title, the number of variables and the names")
    count = int(header["count"])
    names, start = [], header.end()
    for line in re.compile(r"\S.*").finditer(text, start):
        names.append(line[0].strip())
        start = line.end()
        if len(names) == count:
            break
    values = parse_numbers(text[start:], text.count("\n", 0, start) + 1)
    if values.size == 0 or values.size % count:
        raise InputError(f"its {values.size} values do not fill rows of {count}; is it cut short?")
    values[values == _SGEMS_NO_DATA] = np.nan
    column = read_column(values.reshape(-1, count), names, variable)
    grid = _GRID.search(header["grid"]) or (None if shape else _GRID.search(header["title"]))
    if column.ndim > 1 or grid is None:
        return column
    nx, ny, nz = cells = [int(number) for number in grid.groups() if number]
    if math.prod(cells) != column.size:
        raise InputError(
            f"its header gives {nx}×{ny}×{nz} cells but it holds {column.size} values; "
            "is it cut short?"
        )
    return column.reshape((nz, ny, nx) if nz > 1 else (ny, nx))


def _header(text: str) -> re.Match[str] | None:
    """Match the first two lines. Blank lines may come before them, or be the title."""
    return _HEADER.match(text, len(text) - len(text.lstrip())) or _HEADER.match(text)
