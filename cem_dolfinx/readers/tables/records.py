"""Delimited text whose header is told by its names, and whose cells stay as they are spelt.

`read_table` tells a header from the rows by where the numbers start. That fails where names look
like numbers, as a well "007" does, and where the first rows hold only gaps.
"""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np
from numpy.dtypes import StringDType

from cem_dolfinx.errors import InputError
from cem_dolfinx.readers.common.numerals import is_number
from cem_dolfinx.readers.tables import headers, text_cells
from cem_dolfinx.readers.tables.column_names import are_units, is_time
from cem_dolfinx.readers.tables.delimited import read_table, without_comments, without_declaration
from cem_dolfinx.readers.tables.table import GAPS, Table

_SAMPLED_ROWS = 20  #: A header must fit half of so many rows under it; a title does not.
_NUMBERED_NAME = re.compile(r"[^\W\d] #\d")  #: As in "Well #3", where # starts no comment.

type _Row = tuple[int, list[str]]  #: The number of a line, and its cells.


def read_records(text: str, knows: Callable[[str], bool]) -> Table:
    """Read a table of texts under the line with the most known names, or else by `read_table`.

    Args:
        text: The content of the file.
        knows: Whether a cell is the name of a column that the caller expects.
    """
    body, declared = without_declaration(text)
    lines = text_cells.with_whole_rows(body).split("\n")
    for in_comment in (False, True):
        for delimiter in declared or ";\t|, ":
            if header := _header(lines, delimiter, knows, in_comment):
                return replace(_under(header, lines, delimiter), in_comment=in_comment)
    table = read_table(text)
    if table.cells.ndim == 1 and table.fault:  # rows that end in an empty cell look short
        if not (whole := text_cells.with_texts(without_comments(body), declared, table.fault)):
            raise InputError(str(table.fault).partition(";")[0] + "; complete the row")
        table = whole
    return replace(table, cells=table.cells.astype(StringDType()))


def _is_datum(cell: str) -> bool:
    return is_number(cell) or text_cells.starts_as_date(cell)


def _rows(lines: Sequence[str], first: int, delimiter: str, width: int) -> Iterator[_Row]:
    """The rows from a line on. A mark such as # is text if the row needs it to have its width."""
    for number, line in enumerate(lines[first - 1 :], first):
        line = text_cells.with_joined_clocks(line) if delimiter == " " else line
        bare = without_comments(line)
        if not any(cells := headers.split(bare, delimiter)):
            continue
        if bare != line and (len(cells) < width or _NUMBERED_NAME.search(line)):
            whole = headers.split(line, delimiter)
            cells = whole if len(headers.filled(whole)) <= width <= len(whole) else cells
        yield number, cells if any(cells[width:]) else cells[:width]


def _header(
    lines: Sequence[str], delimiter: str, knows: Callable[[str], bool], in_comment: bool
) -> _Row | None:
    """The first line with the most known names, among those that fit the rows under them."""
    best, best_score = None, (0, 0)
    for number, line in enumerate(lines[: headers.MOST_TITLES], 1):
        names = headers.split(without_comments(line), delimiter)
        is_row = any(names) and all(_is_datum(name) for name in names if name)
        if in_comment:
            below = next(_rows(lines, number + 1, delimiter, 0), None) if not any(names) else None
            names = headers.names_in_comments([line], len(below[1])) if below else []
        elif _NUMBERED_NAME.search(line):
            names = headers.split(line, delimiter)
        strange = [name for name in names if _is_datum(name) and not knows(name)]
        is_wide = bool(names) and is_time(names[0]) and all(map(str.isdecimal, strange))
        score = (sum(map(knows, names)), -len(strange))
        may_be_header = len(headers.filled(names)) > 1 and score[0] and (is_wide or not strange)
        if may_be_header and score > best_score and _fits(lines, (number, names), delimiter):
            best, best_score = (number, names), score
        if is_row:
            break
    return best


def _fits(lines: Sequence[str], header: _Row, delimiter: str) -> bool:
    """Whether at least half of the first rows under a line have a cell for each of its names."""
    number, names = header
    width = len(headers.filled(names))
    rows = zip(range(_SAMPLED_ROWS), _rows(lines, number + 1, delimiter, width), strict=False)
    fitting = [width <= len(cells) <= len(names) for _, (_, cells) in rows]
    return bool(fitting) and 2 * sum(fitting) >= len(fitting)


def _under(header: _Row, lines: Sequence[str], delimiter: str) -> Table:
    """The table under a header, less a row of units and any repeats of the header."""
    start, names = header[0], headers.filled(header[1])
    titles = [without_comments(line) for line in lines[: start - 1]]
    # This refuses a title that bears on the values. The names are replaced, as some are numbers.
    headers.title_rows([*titles, delimiter.join(["name"] * len(names))], delimiter, len(names))
    rows = [row for row in _rows(lines, start + 1, delimiter, len(names)) if row[1] != names]
    if rows and not any(map(_is_datum, first := rows[0][1])):
        units = (are_units([cell]) for cell in first if cell.lower() not in GAPS)
        rows = rows[1:] if any(units) else rows
    if not rows:
        raise InputError(f"no row stands under the header in line {start}")
    for number, cells in rows:
        if len(cells) != len(names):
            raise InputError(
                f"line {number} has {len(cells)} cells but line {start} names {len(names)} "
                "columns; give each column one cell, with NA for a gap and quotes around a text "
                "that holds the delimiter, or put # before a line that holds no values"
            )
    texts = np.array([cells for _, cells in rows], StringDType())
    return Table(texts, np.array([number for number, _ in rows]), names, delimiter=delimiter)
