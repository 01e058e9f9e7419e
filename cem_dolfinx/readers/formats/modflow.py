"""MODFLOW's arrays: for each layer from the top a control record, then the rows from the north.

The records are those of the array readers of MODFLOW-2005, in free or fixed format, and of the
GRIDDATA block of MODFLOW 6.
"""

import re
from dataclasses import dataclass, replace

import numpy as np

from cem_dolfinx.errors import InputError
from cem_dolfinx.parallel import Floats
from cem_dolfinx.readers.common.checks import check_size, choose
from cem_dolfinx.readers.common.encoding import line_number
from cem_dolfinx.readers.common.numerals import parse_numbers, parse_rows
from cem_dolfinx.readers.common.stored_field import Request, Stored
from cem_dolfinx.readers.tables.orientation import wrapping_doubt

_FORMAT = r"\([ \t]*(?:FREE|BINARY|[\dP, ]*[IFEGD][SN]?\d[^\n]*)\)"
_CONTROL = re.compile(
    r"^[ \t]*(?:INTERNAL(?=[ \t]*(?:$|#)|[ \t,]+(?:FACTOR|IPRN|[-+.\d(]))"
    r"|(?:CONSTANT|EXTERNAL)(?=[ \t,]+[-+.\d])|OPEN/CLOSE\b"
    rf"|(?P<unit>-?\d+)(?=[ \t]+[-+.\dED]+[ \t]*{_FORMAT})).*",
    re.IGNORECASE | re.MULTILINE,
)
_GRIDDATA = re.compile(r"^[ \t]*BEGIN[ \t]+GRIDDATA(.*?)^[ \t]*END\b", re.I | re.M | re.S)
_NAME = re.compile(r"^[ \t]*(?!INTERNAL\b|NAN\b)([A-Z]\w*)(?:[ \t]+LAYERED)?[ \t]*$", re.I | re.M)
_HEAD = 20000  #: The characters at the start of a file that are searched for a control record.
_FIXED = re.compile(r"\([\dP, ]*[IFEGD][SN]?([1-9]\d*)(?:\.(\d+))?[ \t]*\)", re.IGNORECASE)


@dataclass(frozen=True)
class _Layer:
    """The values under a control record: a number, rows, or a flat list, and their factor."""

    values: Floats
    factor: float = 1.0


def is_modflow(text: str) -> bool:
    """Whether a text has an array control record near its start."""
    return _CONTROL.search(text[:_HEAD]) is not None


def read_modflow(text: str, request: Request) -> Stored:
    """Read a file that is one array, or one array of a MODFLOW 6 package."""
    text = re.sub(r"(?:#|!|^[ \t]*//).*", "", text, flags=re.MULTILINE)
    start, end = _array(text, request)
    controls = list(_CONTROL.finditer(text, start, end))
    before = text[start : controls[0].start() if controls else end]
    if (stray := re.search(r"^[ \t]*[-+.\d]", before, re.MULTILINE)) or not controls:
        line = line_number(text, start + (stray.start() if stray else 0))
        raise InputError(
            f"line {line} belongs to no MODFLOW array; copy the array that you need, "
            "with the control record of each layer, into a file of its own"
        )
    ends = [*(control.start() for control in controls[1:]), end]
    layers = [
        _layer(control, text[control.end() : stop], line_number(text, control.start()))
        for control, stop in zip(controls, ends, strict=True)
    ]
    # With one factor for all, `nodata` can still name an entry as the file has it.
    factor = layers[0].factor if len({layer.factor for layer in layers}) == 1 else None
    arrays = [layer.values * (layer.factor if factor is None else 1) for layer in layers]
    orientation = "the first row is the north one" + " of the top layer" * (len(layers) > 1)
    values = _stacked(arrays, request)
    layer = replace(request, mesh=request.mesh and request.mesh[:2])
    doubts = wrapping_doubt(values.shape[-2], values.shape[-1], layer) if values.ndim > 1 else ()
    return Stored(
        values, "MODFLOW", orientation, top_first=True, factor=factor or 1, warnings=doubts
    )


def _array(text: str, request: Request) -> tuple[int, int]:
    """Where the records of the chosen array start and end."""
    block = _GRIDDATA.search(text)
    start, end = block.span(1) if block else (0, len(text))
    names = list(_NAME.finditer(text, start, end))
    if not names or _CONTROL.search(text, start, names[0].start()):
        request.require_no_variable("this MODFLOW file")
        return start, end
    words = [name[1] for name in names]
    index = words.index(choose(request.variable, words))
    return names[index].end(), [*(name.start() for name in names), end][index + 1]


def _layer(control: re.Match[str], body: str, line: int) -> _Layer:
    kind, *words = control[0].upper().replace(",", " ").replace("(", " (").split()
    if kind in ("EXTERNAL", "OPEN/CLOSE") or "BINARY" in control[0].upper():
        raise InputError(
            f"line {line}: {control[0].strip()!r} leaves the values to another file; read that "
            'one, with `flip = ["y"]` for its north row first and with its factor as `scale`'
        )
    if "FACTOR" in words[:-1]:
        words = words[words.index("FACTOR") + 1 :]
    elif not words or words[0] == "IPRN" or words[0].startswith("("):
        words = ["1"]
    number = parse_numbers(words[0], line).item()
    if kind in ("CONSTANT", "0"):
        if body.strip():
            raise InputError(f"line {line}: values follow a constant array; remove one of the two")
        return _Layer(np.array(number))
    values, _, widths = parse_rows(_in_free_format(control[0], body, line).replace(",", " "), line)
    if not values.size:
        raise InputError(f"line {line}: no values follow the control record")
    even = len(widths) > 1 and widths[0] > 1 and (widths == widths[0]).all()
    # MODFLOW takes a factor of 0 for 1.
    return _Layer(values.reshape(len(widths), -1) if even else values, number or 1.0)


def _in_free_format(control: str, body: str, line: int) -> str:
    """Part the values of a Fortran format such as ``(20I2)``, which may touch each other."""
    if (fixed := _FIXED.search(control)) is None:
        return body
    width, body = int(fixed[1]), re.sub(r"[ \t]+$", "", body, flags=re.MULTILINE)
    if not re.fullmatch(rf"(?:(?:.{{{width}}})*+\n)*+", body + "\n"):
        return body
    parted = re.sub(rf"(.{{{width}}})", r"\1|", body)
    if re.search(r"[^\s|][ \t]|[ \t]\||[*,]", parted):  # not in the columns of the format
        return body
    parted = parted.replace("|", " ")
    if int(fixed[2] or 0) and (whole := re.search(r"(?<!\S)[-+]?0*[1-9]\d*(?!\S)", parted)):
        raise InputError(
            f"line {line - 1 + line_number(parted, whole.start())}: under the format {fixed[0]}, "
            f"MODFLOW takes the last {fixed[2]} digits of {whole[0]} for decimals; "
            "write its decimal point, or make the format (FREE)"
        )
    return parted


def _stacked(layers: list[Floats], request: Request) -> Floats:
    """The layers as a flat list if they fill the expected cells, and else by their rows."""
    given = [layer for layer in layers if layer.ndim]
    if len({layer.size for layer in given}) > 1:
        raise InputError("its MODFLOW layers differ in their number of values")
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
