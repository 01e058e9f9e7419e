"""Cell properties in Eclipse keywords, with the operators that edit them."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from cem_dolfinx.errors import InputError
from cem_dolfinx.parallel import Floats
from cem_dolfinx.readers.deck import OPERATORS, Record, records
from cem_dolfinx.readers.guards import Shape, check_size, choose
from cem_dolfinx.readers.numerals import NUMBER, parse_numbers

type Box = tuple[int, ...]  # I1, I2, J1, J2, K1, K2, counted from 1

_ARITHMETIC = {
    "ADD": np.add,
    "MULTIPLY": np.multiply,
    "MINVALUE": np.maximum,
    "MAXVALUE": np.minimum,
}
_SUPPORTED = ("EQUALS", "COPY", *_ARITHMETIC)
_GRID = ("DIMENS", "SPECGRID")
_BOXES = ("BOX", "ENDBOX")


def is_eclipse(text: str) -> bool:
    """Whether a text has a line that is a keyword, and a slash that ends a record."""
    return "/" in text and all(
        re.search(pattern, text, re.MULTILINE)
        for pattern in (r"^[ \t]*[A-Za-z]\w{1,7}(?:[ \t]*(?:--|$)|[ \t]+\d)", r"/[ \t]*(?:--|$)")
    )


def read_eclipse(text: str, folder: Path, variable: str | None, shape: Shape | None) -> Floats:
    """Read one array as it stands at the end of a deck, with the deepest layer first.

    Args:
        text: The deck.
        folder: Where the names of included files start from.
        variable: The keyword of the array; by default ``PERMX``.
        shape: The cells along I, J and K, or along I and K, if the deck does not give them.
    """
    deck = list(records(text, folder))
    for record in deck:
        if record.keyword == "IMPORT":
            raise record.fault("is not supported; export the property as text")
    names = dict.fromkeys(name for record in deck if (name := _target(record)))
    wanted = choose(variable or "PERMX", list(names))
    grid = _grid(deck, shape)
    check_size(grid)

    needed = {wanted}
    for record in reversed(deck):
        if record.keyword == "COPY" and _target(record) in needed:
            needed.add(str(record.items()[0]))
    arrays: dict[str, Floats] = {}
    for record, box in _with_boxes(deck, grid):
        if (name := _target(record)) in needed:
            (i1, i2, j1, j2, k1, k2) = box
            region = np.s_[k1 - 1 : k2, j1 - 1 : j2, i1 - 1 : i2]
            values = _evaluate(record, arrays, region, (k2 - k1 + 1, j2 - j1 + 1, i2 - i1 + 1))
            if name not in arrays:
                arrays[name] = np.full(grid[::-1], np.nan)
            arrays[name][region] = values
    if (unset := np.argwhere(np.isnan(arrays[wanted]))).size:
        k, j, i = unset[0] + 1
        raise InputError(f"{wanted} has no value, or NaN, in the cell I = {i}, J = {j}, K = {k}")
    return arrays[wanted][::-1]


def _target(record: Record) -> str | None:
    """The array that a record sets or edits."""
    if record.keyword in OPERATORS:
        return [*record.items(), None, None][record.keyword.startswith("COPY")]
    holds_data = record.text and not record.text.isspace()
    return record.keyword if holds_data and record.keyword not in _GRID + _BOXES else None


def _grid(deck: list[Record], shape: Shape | None) -> Shape:
    for record in deck:
        if record.keyword in _GRID:
            cells = tuple(int(n) for n in record.items()[:3] if n and n.isdecimal())
            if len(cells) < 3 or 0 in cells:
                raise record.fault("needs three positive whole numbers")
            return cells
    if shape is None:
        raise InputError(
            "it has no DIMENS or SPECGRID; give `shape = [nx, ny, nz]`, "
            "or `[nx, nz]` for a cross-section"
        )
    return shape if len(shape) == 3 else (shape[0], 1, shape[1])


def _with_boxes(deck: list[Record], grid: Shape) -> Iterator[tuple[Record, Box]]:
    """Pair each record with its cells. Within one operator, a box holds until the next."""
    whole: Box = (1, grid[0], 1, grid[1], 1, grid[2])
    current = latest = whole
    for record in deck:
        if record.keyword in _BOXES:
            current = _box(record, record.items(), whole, grid)
        if record.keyword in _SUPPORTED:
            latest = _box(record, record.items()[2:], current if record.first else latest, grid)
        yield record, latest if record.keyword in _SUPPORTED else current


def _box(record: Record, items: list[str | None], default: Box, grid: Shape) -> Box:
    given = [*items, *[None] * 6]
    if all(item is None or item.isdecimal() for item in items):
        box = tuple(int(item or bound) for item, bound in zip(given, default, strict=False))
        if all(1 <= box[2 * axis] <= box[2 * axis + 1] <= n for axis, n in enumerate(grid)):
            return box
    cells = "×".join(map(str, grid))
    raise record.fault(f"has {record.text.strip()[:60]!r}, which is no box in {cells} cells")


def _evaluate(
    record: Record, arrays: dict[str, Floats], region: tuple[slice, ...], size: Shape
) -> Floats | float:
    """The values that a record gives to its box."""
    if record.keyword not in OPERATORS:
        return _data(record, int(np.prod(size))).reshape(size)
    if record.keyword not in _SUPPORTED:
        raise record.fault(f"on {_target(record)} is not supported; export the final values")
    name, operand = (str(item) for item in [*record.items(), None][:2])
    if record.keyword != "EQUALS" and name not in arrays:
        raise record.fault(f"uses {name} before it has values")
    if record.keyword == "COPY":
        return arrays[name][region]
    if not NUMBER.fullmatch(operand):
        raise record.fault(f"needs a number after {name}")
    number = parse_numbers(operand).item()
    if record.keyword == "EQUALS":
        return number
    return _ARITHMETIC[record.keyword](arrays[name][region], number)


def _data(record: Record, size: int) -> Floats:
    """Read the values of an array keyword and spell out ``N*value``."""
    if not record.closed:
        raise record.fault("is not closed by /; the file is cut short, or a value is mistyped")
    text = record.text
    if "*" in text and (odd := re.search(r"(?<!\d)\*|\*(?![-+.\d])|\*\S*\*", text)):
        line = record.line + text.count("\n", 0, odd.start())
        raise InputError(f"{record.file}line {line}: a repeat needs count and value, as in 3*0.5")
    try:
        numbers = parse_numbers(text.replace("*", " "), record.line)
    except InputError as error:
        raise InputError(f"{record.file}{error}") from None
    characters = np.frombuffer(f" {text}".encode(), np.uint8)
    gap = (characters <= ord(" ")) | (characters == ord("*"))
    starts = np.flatnonzero(gap[:-1] & ~gap[1:])
    repeated = np.flatnonzero(characters[starts] == ord("*"))
    counts = np.ones(len(numbers))
    counts[repeated], counts[repeated - 1] = numbers[repeated - 1], 0
    if (counts < 0).any() or (counts != np.floor(counts)).any():
        raise record.fault("has a repeat count that is not a whole number")
    if counts.sum() != size:
        raise record.fault(f"has {counts.sum():.0f} values for {size} cells")
    return np.repeat(numbers, counts.astype(int))
