"""Cell properties in Eclipse keywords, with the operators that edit them."""

import itertools
import math
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from cem_dolfinx.errors import InputError
from cem_dolfinx.parallel import Floats
from cem_dolfinx.readers.common.checks import Shape, check_size, choose
from cem_dolfinx.readers.common.numerals import NUMBER, parse_numbers, parse_runs
from cem_dolfinx.readers.common.stored_field import Lines, Request, Stored, by
from cem_dolfinx.readers.formats.eclipse_syntax import OPERATORS, Record, records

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
_SECTIONS = ("GRID", "EDIT", "PROPS", "REGIONS", "SOLUTION", "SUMMARY", "SCHEDULE")
_NO_GRID = (
    "it has no DIMENS or SPECGRID; give `shape = [nx, ny, nz]`, or `[nx, nz]` for a cross-section"
)
_FROM_ABOVE = ("DX", "DY", "DZ", "TOPS")  # which may leave out their lower layers
_OTHER_GEOMETRY = {
    **dict.fromkeys(("COORD", "ZCORN", "GDFILE"), "corner-point"),
    **dict.fromkeys(("RADIAL", "SPIDER"), "radial"),
}
_LEVEL, _EQUAL = 1e-6, 1e-4  #: By what share rounding may part level TOPS, and equal cell sizes.
_SHOWN = 60  #: The most characters of a record that a message quotes.


def is_eclipse(text: str) -> bool:
    """Whether a text has a line that is a keyword, and a slash that ends a record."""
    return "/" in text and all(
        re.search(pattern, text, re.MULTILINE)
        for pattern in (r"^[ \t]*[A-Za-z]\w{1,7}(?:[ \t]*(?:--|$)|[ \t]+\d)", r"/[ \t]*(?:--|$)")
    )


def read_eclipse(text: str, folder: Path, request: Request) -> Stored:
    """Read one array as it stands at the end of a deck, with the deepest layer first.

    Args:
        text: The deck.
        folder: Where the names of included files start from.
        request: The keyword of the array, by default ``PERMX``, and the cells along I, J and K, or
            along I and K, if the deck does not give them.
    """
    deck = _Deck(list(records(text, folder)), request.cells)
    default = "ACTNUM" if deck.names == ["ACTNUM"] else "PERMX"
    wanted = choose(request.variable or default, deck.names)
    try:
        values = deck.array(wanted)
    except InputError as error:
        if request.shape or deck.has_grid:
            raise
        raise InputError(f"{_NO_GRID}. With mesh.cells as `shape`: {error}") from None
    if wanted == "ACTNUM":
        values = np.nan_to_num(values, nan=1)
    active = None if wanted == "ACTNUM" else deck.optional("ACTNUM")
    inactive = None if active is None or active.all() else active == 0
    unset = np.isnan(values) if inactive is None else np.isnan(values) & ~inactive
    if unset.any():
        k, j, i = np.argwhere(unset)[0] + 1
        raise InputError(f"{wanted} has no value, or NaN, in the cell I = {i}, J = {j}, K = {k}")
    return Stored(
        values[::-1],
        f"Eclipse {wanted}",
        "K runs downward",
        lines=deck.lines(),
        inactive=None if inactive is None else inactive[::-1],
        warnings=tuple(deck.warnings),
    )


class _Deck:
    """The arrays of a deck, indexed ``[K, J, I]``, and its geometry.

    Attributes:
        has_grid: Whether the deck gives its numbers of cells.
        names: The keywords that have values.
        warnings: What the calls so far have had to pass over.
    """

    def __init__(self, deck: list[Record], shape: Shape | None) -> None:
        for record in deck:
            if record.keyword == "IMPORT":
                raise record.fault("is not supported; export the property as text")
        self._records, self._grid = deck, _grid(deck, shape)
        check_size(self._grid)
        self.has_grid = any(record.keyword in _GRID for record in deck)
        self.names = list(dict.fromkeys(name for record in deck if (name := _target(record))))
        self.warnings: list[str] = []

    def array(self, wanted: str) -> Floats:
        """An array after all its edits, with NaN where it has no value."""
        needed = {wanted}
        for record in reversed(self._records):
            if record.keyword == "COPY" and _target(record) in needed:
                needed.add(str(record.items()[0]))
        arrays: dict[str, Floats] = {}
        for record, box in _with_boxes(self._records, self._grid):
            if (name := _target(record)) in needed:
                (i1, i2, j1, j2, k1, k2) = box
                region = np.s_[k1 - 1 : k2, j1 - 1 : j2, i1 - 1 : i2]
                values = _evaluate(record, arrays, region, (k2 - k1 + 1, j2 - j1 + 1, i2 - i1 + 1))
                if name not in arrays:
                    arrays[name] = np.full(self._grid[::-1], np.nan)
                arrays[name][region] = values
        return arrays[wanted]

    def lines(self) -> Lines:
        """The grid lines. They start at 0, but with ``TOPS`` z is minus the depth."""
        for record in self._records:
            if kind := _OTHER_GEOMETRY.get(record.keyword):
                self.warnings.append(
                    f"its {kind} geometry ({record.keyword}) is not read: the values are laid on "
                    "a box of equal cells, without thicknesses, dips or faults."
                )
                return (None, None, None)
        dx, dy, dz = (self._sizes(axis) for axis in range(3))
        upward = None if dz is None else dz[::-1]
        x, y, z = (None if d is None else np.append(0, np.cumsum(d)) for d in (dx, dy, upward))
        if (tops := self.optional("TOPS")) is not None and np.isfinite(tops[0]).all():
            if np.ptp(tops[0]) > _LEVEL * np.abs(tops[0]).max():
                self.warnings.append("its TOPS are not level, but its layers are laid flat.")
            if z is not None:
                z = z - z[-1] - tops[0].mean()
        return x, y, z

    def _sizes(self, axis: int) -> Floats | None:
        """The sizes of the cells along I, J or K."""
        name = "D" + "XYZ"[axis]
        if vectors := [record for record in self._records if record.keyword == f"{name}V"]:
            sizes = _data(vectors[-1], (self._grid[axis],))
        elif (array := self.optional(name)) is None:
            return None
        else:
            for above, layer in itertools.pairwise(array):
                np.copyto(layer, above, where=np.isnan(layer))
            array = np.moveaxis(array, 2 - axis, 0).reshape(self._grid[axis], -1)
            sizes = array.mean(axis=1)
            if (np.ptp(array, axis=1) > _EQUAL * sizes).any():
                self.warnings.append(
                    f"{name} varies between cells of the same {'IJK'[axis]}, which do not form a "
                    f"box then. Each {'IJK'[axis]} gets its mean {name}."
                )
        if (sizes > 0).all():
            return sizes
        self.warnings.append(f"{name} is passed over, as not every cell has a size above 0.")
        return None

    def optional(self, name: str) -> Floats | None:
        """An auxiliary array, such as ``ACTNUM``. None if absent or, with a warning, faulty."""
        try:
            return self.array(name) if name in self.names else None
        except InputError as error:
            self.warnings.append(f"{name} is passed over: {error}.")
            return None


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
        raise InputError(_NO_GRID)
    return shape if len(shape) == 3 else (shape[0], 1, shape[1])


def _with_boxes(deck: list[Record], grid: Shape) -> Iterator[tuple[Record, Box]]:
    """Pair each record with its cells. Within one operator, a box holds until the next."""
    whole: Box = (1, grid[0], 1, grid[1], 1, grid[2])
    current = latest = whole
    for record in deck:
        if record.keyword == "BOX":
            current = _box(record, record.items(), current, grid)
        elif record.keyword == "ENDBOX" or record.keyword in _SECTIONS:
            current = whole
        if record.keyword in _SUPPORTED:
            latest = _box(record, record.items()[2:], current if record.first else latest, grid)
        yield record, latest if record.keyword in _SUPPORTED else current


def _box(record: Record, items: list[str | None], previous: Box, grid: Shape) -> Box:
    """The box that some items give. As in OPM Flow, a bound left out is the grid's.

    If all six are left out, the ``previous`` box stays.
    """
    if not any(items):
        return previous
    given, default = [*items, *[None] * 6], (1, grid[0], 1, grid[1], 1, grid[2])
    if all(item is None or item.isdecimal() for item in items):
        box = tuple(int(item or bound) for item, bound in zip(given, default, strict=False))
        if all(1 <= box[2 * axis] <= box[2 * axis + 1] <= n for axis, n in enumerate(grid)):
            return box
    raise record.fault(f"has {record.text.strip()[:_SHOWN]!r}, which is no box in {by(grid)} cells")


def _evaluate(
    record: Record, arrays: dict[str, Floats], region: tuple[slice, ...], size: Shape
) -> Floats | float:
    """The values that a record gives to its box."""
    if record.keyword not in OPERATORS:
        return _data(record, size)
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


def _data(record: Record, shape: Shape) -> Floats:
    """Read the values of an array keyword and spell out ``N*value``. Commas separate values."""
    if not record.closed:
        raise record.fault("is not closed by /; the file is cut short, or a value is mistyped")
    try:
        numbers, counts, _ = parse_runs(record.text.replace(",", " "), record.line)
    except InputError as error:
        raise InputError(f"{record.file}{error}") from None
    size, found = math.prod(shape), counts.sum()
    top_layers = record.keyword in _FROM_ABOVE and math.prod(shape[1:]) <= found < size
    if found != size and not top_layers:
        fault = f"has {found:.0f} values for {size} cells"
        commas = list(re.finditer(r"(?<![^\s*])[-+]?\d+,\d[^\s,]*(?!\S)", record.text))
        if commas and found > size:
            line = record.line + record.text.count("\n", 0, commas[0].start())
            raise InputError(
                f"{record.file}line {line}: {commas[0][0]!r} is not a number but two, "
                f"so {record.keyword} {fault}; write decimal points"
            )
        raise record.fault(fault)
    values = np.full(size, np.nan)
    values[: int(found)] = np.repeat(numbers, counts.astype(int))
    return values.reshape(shape)
