"""MODFLOW's arrays: for each layer from the top a control record, then the rows from the north.

The records are those of the array readers of MODFLOW-2005, in free or fixed format, and of the
GRIDDATA block of MODFLOW 6.
"""

import math
import re
from dataclasses import replace

import numpy as np

from cem_dolfinx.errors import InputError
from cem_dolfinx.parallel import Floats
from cem_dolfinx.readers.common.checks import Shape, check_size
from cem_dolfinx.readers.common.encoding import line_number
from cem_dolfinx.readers.common.numerals import parse_numbers, parse_rows
from cem_dolfinx.readers.common.stored_field import Request, Stored, by
from cem_dolfinx.readers.tables.orientation import shows_wrapping, wrapping_doubt

_FORMAT = r"\([ \t]*(?:FREE|BINARY|[\dP, ]*[IFEGD][SN]?\d[^\n]*)\)"
CONTROL = re.compile(
    r"^[ \t]*(?:INTERNAL(?=[ \t]*(?:$|#)|[ \t,]+(?:FACTOR|IPRN|[-+.\d(]))"
    r"|(?:CONSTANT|EXTERNAL)(?=[ \t,]+[-+.\d])|OPEN/CLOSE\b"
    rf"|(?P<unit>-?\d+)(?=[ \t]+[-+.\dED]+[ \t]*{_FORMAT})).*",
    re.IGNORECASE | re.MULTILINE,
)
_HEAD = 20000  #: The characters at the start of a file that are searched for a control record.
_FIXED = re.compile(
    r"\([ \t]*(?:(?P<power>\d)P[, ]*)?(?P<count>\d*)[IFEGD][SN]?(?P<width>[1-9]\d*)"
    r"(?:\.(?P<decimals>\d+))?[ \t]*\)",
    re.IGNORECASE,
)
#: Lines of more values than this are hardly wrapped, and those of fewer only in a long array.
_WIDEST_WRAP, _NARROWEST_WRAP = 40, 5
_ALONE = (
    "copy the array that you need, with the control record of each layer, into a file of its own"
)


def is_modflow(text: str) -> bool:
    """Whether a text has an array control record near its start."""
    return CONTROL.search(text[:_HEAD]) is not None


def read_array(text: str, span: tuple[int, int], request: Request, grid: Shape = ()) -> Stored:
    """Read the records in a span of a text, perhaps for a ``grid`` of layers, rows and columns."""
    start, end = span
    controls = list(CONTROL.finditer(text, start, end))
    before = text[start : controls[0].start() if controls else end]
    if (stray := re.search(r"^[ \t]*[-+.\d]", before, re.MULTILINE)) or not controls:
        line = line_number(text, start + (stray.start() if stray else 0))
        raise InputError(f"line {line} belongs to no MODFLOW array; {_ALONE}")
    ends = [*(control.start() for control in controls[1:]), end]
    layers = [
        _layer(control, text[control.end() : stop], line_number(text, control.start()))
        for control, stop in zip(controls, ends, strict=True)
    ]
    # With one factor for all, `nodata` can still name an entry as the file has it.
    factor = layers[0][1] if len({factor for _, factor in layers}) == 1 else None
    arrays = [values * (own if factor is None else 1) for values, own in layers]
    values = _on_grid(arrays, grid) if grid else _stacked(arrays, request)
    orientation = "the first row is the north one" + " of the top layer" * (values.ndim > 2)
    doubts = () if grid or values.ndim < 2 else _wrapping(controls[0][0], values, request)
    return Stored(
        values, "MODFLOW", orientation, top_first=True, factor=factor or 1, warnings=doubts
    )


def _wrapping(control: str, values: Floats, request: Request) -> tuple[str, ...]:
    """Warn if lines that are taken for rows may be parts of rows. Refuse if the values show it."""
    rows, columns = (shape := values.shape)[-2:]
    layer = replace(request, mesh=request.mesh and request.mesh[:2])
    full = re.search(r"(\d+)[IFEGD][SN]?\d", control.partition("(")[2], re.IGNORECASE)
    if request.shape or (full and columns < int(full[1])) or 1 in (rows, columns):
        return ()
    if doubts := wrapping_doubt(rows, columns, layer):
        return doubts
    nx, ny = layer.mesh or (1, 0)
    is_small = max(rows + 1, columns) < _NARROWEST_WRAP
    if nx * rows == ny * columns or columns > _WIDEST_WRAP or is_small:
        return ()
    doubt = (
        f"its {rows} lines of {columns} values may be rows of the grid, or longer rows that wrap; "
        f"give `shape = [NCOL, NROW{', NLAY' * (len(shape) > 2)}]`, which is "
        f"{list(shape[::-1])} if they are the rows"
    )
    if shows_wrapping(values):
        raise InputError(doubt)
    return (f"{doubt}, as they are taken now.",)


def _on_grid(layers: list[Floats], grid: Shape) -> Floats:
    """The values of one record for all cells, or of one for each layer, however they wrap."""
    check_size(grid)
    size, count = math.prod(grid) // len(layers), grid[0] if len(grid) > 2 else 1
    if len(layers) not in (1, count) or any(a.ndim and a.size != size for a in layers):
        found = " + ".join(str(layer.size) for layer in layers)
        raise InputError(f"it holds {found} values, but its DIMENSIONS give {by(grid[::-1])} cells")
    return np.stack([np.broadcast_to(layer.ravel(), size) for layer in layers]).reshape(grid)


def _layer(control: re.Match[str], body: str, line: int) -> tuple[Floats, float]:
    """The values under a control record, as a number, rows or a flat list; and their factor."""
    kind, *words = control[0].upper().replace(",", " ").replace("(", " (").split()
    if kind in ("EXTERNAL", "OPEN/CLOSE") or "BINARY" in control[0].upper():
        raise InputError(
            f"line {line}: {control[0].strip()!r} leaves the values to another file; read that "
            'one, with `flip = ["y"]` for its north row first, its factor as `scale`, and `shape`'
        )
    if "FACTOR" in words[:-1]:
        words = words[words.index("FACTOR") + 1 :]
    elif not words or words[0] == "IPRN" or words[0].startswith("("):
        words = ["1"]
    number = parse_numbers(words[0], line).item()
    if kind in ("CONSTANT", "0"):
        if body.strip():
            raise InputError(f"line {line}: values follow a constant array; {_ALONE}")
        return np.array(number), 1.0
    values, _, widths = parse_rows(_in_free_format(control[0], body, line).replace(",", " "), line)
    if not values.size:
        raise InputError(f"line {line}: no values follow the control record")
    even = len(widths) > 1 and widths[0] > 1 and (widths == widths[0]).all()
    # MODFLOW takes a factor of 0 for 1.
    return values.reshape(len(widths), -1) if even else values, number or 1.0


def _in_free_format(control: str, body: str, line: int) -> str:
    """Part the values of a Fortran format such as ``(20I2)``, which may touch each other."""

    def refuse(pattern: str, text: str, reading: str) -> None:
        if found := re.search(pattern, text, re.MULTILINE):
            raise InputError(
                f"line {line - 1 + line_number(text, found.start(1))}: under its format, MODFLOW "
                f"{reading.format(found[1].strip())}; correct the line, or make the format (FREE)"
            )

    if skip := re.search(r"(?i)\([ \t]*([1-9]\d*)X", control):
        refuse(rf"^ {{0,{int(skip[1]) - 1}}}(\S+)", body, "skips the start of {}")
    if (fixed := _FIXED.search(control)) is None:
        return body
    width, body = int(fixed["width"]), re.sub(r"[ \t]+$", "", body, flags=re.MULTILINE)
    if not re.fullmatch(rf"(?:(?:.{{{width}}})*+\n)*+", body + "\n"):
        return body
    parted = re.sub(rf"(.{{{width}}})", r"\1|", body)
    if re.search(r"[^\s|][ \t]|^[ \t]+\||[*,]", parted, re.MULTILINE):  # not in its columns
        return body
    refuse(r"\|( +)\|", parted, "takes a blank field for 0")
    if fixed["count"]:
        refuse(rf"^(?:[^|\n]*\|){{{fixed['count']}}}([^|\n]+)", parted, "stops before {}")
    parted = parted.replace("|", " ")
    if int(fixed["decimals"] or 0):
        digits = f"takes the last {fixed['decimals']} digits of {{}} for decimals"
        refuse(r"(?<!\S)([-+]?0*[1-9]\d*)(?!\S)", parted, digits)
    if power := int(fixed["power"] or 0):
        refuse(r"(?<!\S)([-+]?[0.]*[1-9][\d.]*)(?!\S)", parted, f"divides {{}} by {10**power}")
    return parted


def _stacked(layers: list[Floats], request: Request) -> Floats:
    """The layers as a flat list if they fill the expected cells, and else by their rows."""
    given = [layer for layer in layers if layer.ndim]
    if len({layer.size for layer in given}) > 1:
        raise InputError(f"its MODFLOW layers differ in their number of values; {_ALONE}")
    if given:
        shape = given[0].shape
    elif request.count and request.count % len(layers) == 0:
        shape = (request.count // len(layers),)
    else:
        shape = (1, 1)
    check_size([len(layers), *shape])
    values = np.stack([a.reshape(shape) if a.ndim else np.full(shape, a) for a in layers])
    if len(shape) == 1 or request.shape or values.size == request.count:
        return values.ravel()
    return values if len(layers) > 1 else values[0]
