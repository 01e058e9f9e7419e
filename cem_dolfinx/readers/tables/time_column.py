"""The times in a column of a table: numbers, or dates with perhaps a time of day beside them."""

import re

from cem_dolfinx.parallel import Floats
from cem_dolfinx.readers.common.numerals import is_number
from cem_dolfinx.readers.tables.dates import Dates, is_compact_date, parse_dates
from cem_dolfinx.readers.tables.table import Table


def is_clock(cell: object) -> bool:
    """Whether a cell holds a time of day on its own, such as 13:45."""
    return re.fullmatch(r"\d\d?:\d\d.*", str(cell)) is not None


def read_times(
    table: Table, column: int, order: str | None, clock: int | None = None
) -> Floats | Dates:
    """Read a column of times, as numbers or as dates according to its first cell.

    Args:
        table: The rows, each of which must have a time.
        column: The column of the times, counted from 0.
        order: One of `dates.ORDERS`, if the dates do not tell.
        clock: The column of the times of day. Without it, the next column is taken if it has any.
    """
    first = str(table.cells[0, column])
    if not first or (is_number(first) and not re.fullmatch(r"\d\d?\.\d\d?\.\d+", first)):
        numbers = table.finite_column(column)
        if not all(map(is_compact_date, numbers)):
            return numbers
        cells = [f"{number:.0f}" for number in numbers]
    else:
        cells = table.cells[:, column].tolist()
        if clock is None and column + 1 < table.width and is_clock(table.cells[0, column + 1]):
            clock = column + 1
    if clock is not None:
        cells = [f"{day} {time}" for day, time in zip(cells, table.cells[:, clock], strict=True)]
    return parse_dates(cells, table.lines, order)
