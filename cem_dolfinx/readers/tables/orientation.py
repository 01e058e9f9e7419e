"""What a table is: a picture of the field, a wrapped list or a row a cell.

The names of its columns decide, then ``shape`` and ``variable``, then the cells of the mesh. Where
two readings remain, the user is told how to choose.
"""

import math
import re
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cem_dolfinx.errors import InputError
from cem_dolfinx.parallel import Floats
from cem_dolfinx.readers.common.checks import bare_name, pick_column
from cem_dolfinx.readers.common.encoding import line_number
from cem_dolfinx.readers.common.stored_field import Request, Stored, by, is_even
from cem_dolfinx.readers.tables.column_names import Axis, are_numbered, axes_named, is_time
from cem_dolfinx.readers.tables.delimited import read_table
from cem_dolfinx.readers.tables.point_lists import Lattice, read_column
from cem_dolfinx.readers.tables.table import Table

_FORMAT = "delimited text"
_XYZ = Axis(0, "x"), Axis(1, "y"), Axis(2, "z")  #: The axes of points that have no header.
#: So many rows of an array show whether it is worth reading all, in search of coordinates.
_FIRST_ROWS = 4096
#: A list wrapped over lines looks like at most so many columns, and over so many rows for each.
_WRAP_COLUMNS, _WRAP_ASPECT = 20, 8
_USUAL_WRAPS = (10, 20)  #: The values in a line of the usual formats, such as (10E12.4).
_MOST_WRAPS = 200  #: A row is taken to wrap over at most so many lines.
#: Points with holes pass as a grid above this share of its cells, and so many rows for each column.
_HOLED_FILL, _HOLED_ASPECT = 0.5, 4
_RECORD_COLUMNS = 6  #: The widest table that looks like records: the entries of a symmetric tensor.
_FEW = 3  #: So few numbers may be a grid's sizes, and are too few to show that they count or tick.
_EVEN_TICKS = 1e-3  #: By what share the steps of rounded coordinates in a margin may differ.


def read_delimited(text: str, request: Request, *, points: bool = False) -> Stored:
    """Read a field from delimited text.

    Args:
        text: The content of the file.
        request: The column, and the expected cells.
        points: Whether the name of the file says that its rows are points.
    """
    table = read_table(text)
    if table.cells.ndim == 1:
        if request.variable is None and table.cells.size == request.count:
            return Stored(table.cells, _FORMAT)
        table.require_numbers()
    if axes_named(table.names):
        return read_column(table, request.variable)
    _refuse_series(table)
    has_texts = table.names and len(table.with_values()) + table.has_index < table.width
    if request.variable is not None or has_texts:  # a picture has numbers in every column
        return _one_column(table, request)
    table.require_numbers()
    if table.has_index:
        table = table.without_index()
    if table.cells.shape[::-1] == request.shape:
        return _picture(table, request)
    if points:
        if not 3 <= table.width <= 4:
            raise InputError(f"its rows have {table.width} values, not x, y, perhaps z, and one")
        return read_column(table, None, _XYZ[: table.width - 1])
    if table.cells.shape[::-1] != request.cells and (lattice := _leading_lattice(table)):
        return _points_or_picture(table, lattice, request)
    if not request.shape and (line := _empty_row(text, table)):
        raise InputError(
            f"line {line} is an empty row inside the grid; fill it in or remove it, or give "
            "`shape` if it only parts the layers"
        )
    return _picture(table, request)


def stored_array(array: NDArray[Any], kind: str, column: int | None, request: Request) -> Stored:
    """An array of a binary file as a picture of the field, or one of its columns."""
    if array.ndim != 2 and column is not None:
        raise InputError(f"`variable` names a column, but the array has {array.ndim} axes")
    if array.ndim != 2 or array.dtype.kind not in "biuf" or not array.size:
        return Stored(array, kind)
    rows, columns = array.shape
    if column is not None:
        if not _may_be_points(array):
            return Stored(array[:, pick_column(column, columns)], f"{kind} column {column}")
        table = Table(np.asarray(array, np.float64), np.arange(1, rows + 1))
        stored = _one_column(table, replace(request, variable=column))
        return replace(stored, format=f"{kind} {stored.format}")
    if (columns, rows) == request.cells:
        return Stored(array, kind)
    if 1 in array.shape:
        return Stored(array.ravel() if array.size == request.count else array, kind)
    if rows == request.count:
        raise _row_for_each_cell(rows, columns)
    doubtful = _is_narrow(rows, columns) and not request.shape
    return Stored(array, kind, warnings=(_narrow_picture(rows, columns),) * doubtful)


def shows_wrapping(values: Floats) -> bool:
    """Whether a tall block has rows of n lines: each line is more like the nth than the next."""
    rows, columns = values.shape[-2:]
    if columns not in _USUAL_WRAPS or rows <= columns:
        return False
    lags = [n for n in range(1, min(rows // 2, _MOST_WRAPS) + 1) if rows % n == 0]
    changes = [abs(values[..., n:, :] - values[..., :-n, :]).mean() for n in lags]
    return bool(2 * min(changes) < changes[0])


def wrapping_doubt(
    rows: int, columns: int, request: Request, shown: bool = False
) -> tuple[str, ...]:
    """A warning if the rows may be a list wrapped over lines, or if the values have `shown` it."""
    if request.shape or (columns, rows) == request.mesh:
        return ()
    other = "[nx, ny]" * (shown or (columns <= _WRAP_COLUMNS and rows > _WRAP_ASPECT * columns))
    if request.mesh and request.count:  # which may refine the grid of such a list
        ratio = max(round((request.count / (rows * columns)) ** (1 / len(request.mesh))), 1)
        cells = [n / ratio for n in request.mesh]
        if all(n.is_integer() for n in cells) and math.prod(cells) == rows * columns:
            other = "" if cells == [columns, rows] else str([int(n) for n in cells])
    warning = (
        f"its {rows} lines of {columns} values are taken for the rows of the grid. Give "
        f"`shape = {other}` if they are one wrapped list, or `shape = [{columns}, {rows}]` if not."
    )
    return (warning,) if other else ()


def _empty_row(text: str, table: Table) -> int | None:
    """The first line between the rows of a table that has cells, all of which are empty."""
    rows = re.finditer(r'(?m)^[ "]*(?:[,;|\t][ "]*)+$|^""$', text)
    lines = (line_number(text, row.start()) for row in rows)
    return next((line for line in lines if table.lines[0] < line < table.lines[-1]), None)


def _row_for_each_cell(rows: int, columns: int) -> InputError:
    return InputError(
        f"it has a row for each of the {rows} cells and {columns} columns; pick one with "
        f"`variable`, by its number from 1, or give `shape = [{columns}, {rows}]` if the table is "
        "a picture of the field"
    )


def _refuse_series(table: Table) -> None:
    if table.width < 2 or not table.names or not is_time(table.names[0]):
        return
    if table.delimiter == " " and table.width > max(len(table.cells), 2):
        return  # a title such as "Day one results"
    if bare_name(table.names[0]) != "t" or 0 not in table.with_values() or _rises(table.column(0)):
        raise InputError(
            f"its first column, {table.names[0]}, is the time, so it is no field in space; "
            "for a value in time, write `series` in place of `file`"
        )


def _one_column(table: Table, request: Request) -> Stored:
    """Read the column that the request picks, placed by the first columns if they span a grid."""
    column = table.choose(request.variable)
    lattice = _leading_lattice(table)
    if lattice is None or column < len(lattice.cells):
        return read_column(table, column + 1)
    axes = _XYZ[: len(lattice.cells)]
    if not table.names:
        return read_column(table, column + 1, axes)
    if (np.lexsort(lattice.indices) != np.arange(len(table.cells))).any():
        labels = ", ".join(table.label(axis.column) for axis in axes)
        raise InputError(
            f"its columns {labels} seem to place the values, but their names do not tell along "
            "which axes; rename them x, y and perhaps z"
        )
    return read_column(table, column + 1, axes if lattice.is_even and not request.shape else ())


def _leading_lattice(table: Table) -> Lattice | None:
    """The grid that the first two or three columns span, if that is unlikely to be by chance."""
    rows = len(table.cells)
    for count in (2, 3):
        if count < table.width < rows and table.with_values()[:count] == [*range(count)]:
            lattice = Lattice([table.column(column) for column in range(count)])
            is_dense = lattice.fill > _HOLED_FILL and rows > _HOLED_ASPECT * table.width
            spans_grid = lattice.fill == 1 or (is_dense and lattice.is_even)
            if spans_grid and sorted(lattice.cells)[-2] > 1:
                return lattice
    return None


def _may_be_points(array: NDArray[Any]) -> bool:
    """Whether the first rows of an array leave it open that it has a `_leading_lattice`."""
    rows, width = array.shape
    heads = (Lattice(list(array[:_FIRST_ROWS, :count].T)) for count in (2, 3) if count < width)
    return any(head.fill and _HOLED_FILL * math.prod(head.cells) < rows for head in heads)


def _points_or_picture(table: Table, lattice: Lattice, request: Request) -> Stored:
    count = len(lattice.cells)
    if lattice.cells == request.cells and table.width == count + 1:
        return _one_column(table, replace(request, variable=table.width))
    if request.shape and table.cells.size == request.count:
        return _picture(table, request)
    raise InputError(
        f"it may be a list of points on a grid of {by(lattice.cells)}, with "
        f"{', '.join('xyz'[:count])} in its first columns, or an array; give "
        f"`variable = {count + 1}` for the first, or "
        f"`shape = [{table.width}, {len(table.cells)}]` for the second"
    )


def _picture(table: Table, request: Request) -> Stored:
    """The table as it stands, or as a flat list if its lines are not the rows of the grid."""
    values, cells = table.cells, request.cells
    rows, columns = values.shape
    if not table.names:
        _refuse_column_numbers(table)
    if 1 in values.shape:
        return Stored(values.ravel(), _FORMAT)
    if (columns, rows) == cells:
        return Stored(values, _FORMAT)
    if rows == request.count:
        raise _row_for_each_cell(rows, columns)
    if cells and values.size == request.count:
        if [n for n in cells if n > 1] != [rows, columns] or rows == columns:
            return Stored(values.ravel(), f"{_FORMAT} wrapped over lines")
        if not request.shape:
            raise InputError(
                f"it has {rows} rows of {columns} values, the reverse of the mesh's cells; change "
                f"`transpose` if its rows run along y, or give `shape = [{columns}, {rows}]` to "
                "stretch it as it is"
            )
    return Stored(values, _FORMAT, warnings=() if request.shape else _doubts(table, request))


def _doubts(table: Table, request: Request) -> tuple[str, ...]:
    """Refuse or warn if a table that is taken for a picture looks like something else."""
    rows, columns = table.cells.shape
    if margins := _margins(table.cells):
        remedy = f"Remove it, or give `shape = [{columns}, {rows}]` if that is right."
        return (f"{margins}, but is taken for values. {remedy}",)
    named = bool(table.names) and not table.in_comment and not are_numbered(table.names)
    if named and rows > 2 * columns:
        names = ", ".join(table.names)
        raise InputError(f"it has {rows} rows under the names {names}. {_choices(rows, columns)}")
    series = columns == 2 and rows > 2 and _rises(table.cells[:, 0])
    if _is_narrow(rows, columns) or series or (named and rows > columns):
        return (_narrow_picture(rows, columns),)
    return wrapping_doubt(
        rows, columns, request, table.delimiter == " " and shows_wrapping(table.cells)
    )


def _is_narrow(rows: int, columns: int) -> bool:
    """Whether a table has the proportions of records, such as the six entries of a tensor."""
    return columns <= _RECORD_COLUMNS and rows > 2 * columns


def _narrow_picture(rows: int, columns: int) -> str:
    taken = f"its {rows} rows are taken for a picture only {columns} cells wide"
    return f"{taken}. {_choices(rows, columns)}"


def _choices(rows: int, columns: int) -> str:
    return (
        "If each row is a cell or a point, pick a column with `variable`; if it is a time, write "
        "`series` in place of `file`; otherwise give `shape`, which for this picture is "
        f"[{columns}, {rows}]."
    )


def _margins(values: Floats) -> str:
    """What the edge of a table seems to say about the rest, if anything."""

    def are_ticks(line: Floats) -> bool:
        return len(line) > 1 and line[0] != line[1] and is_even(line, _EVEN_TICKS)

    first = values[0]
    if len(first) <= _FEW and (first % 1 == 0).all() and first.prod() == values[1:].size > _FEW:
        return "its first row may give the numbers of cells"
    framed = len(first) > _FEW and are_ticks(first[1:]) and are_ticks(values[1:, 0])
    if framed and not are_ticks(first) and not are_ticks(values[:, 0]):
        return "the margin of its first row and column may hold coordinates"
    return ""


def _rises(values: Floats) -> bool:
    return bool((values[1:] > values[:-1]).all())


def _refuse_column_numbers(table: Table) -> None:
    values, first = table.cells, table.first_word
    if len(values) > 2 and table.width > _FEW and first in ("0", "1"):
        counts = (np.diff(values[:2]) == 1).all(axis=1)
        if counts[0] and not counts[1]:
            start = ", ".join(f"{value:g}" for value in values[0, :3])
            raise InputError(
                f"line {table.lines[0]}: {start}, ... may be column numbers or values; "
                f"put # before a header, or write the first value as {first}.0"
            )
