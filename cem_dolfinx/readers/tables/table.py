"""A table of numbers and perhaps texts, and the choice of one of its columns."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cem_dolfinx.errors import InputError
from cem_dolfinx.parallel import Floats, Indices
from cem_dolfinx.readers.common import numerals
from cem_dolfinx.readers.common.checks import choose, pick_column
from cem_dolfinx.readers.common.nodata import marked
from cem_dolfinx.readers.tables.cells import GAPS, kind_of

_INDEX_NAMES = ("", "id", "index", "row", "unnamed: 0")
_COUNTER = re.compile(
    r"(?:i|index|unnamed: 0|row|line|rec(?:ord)?|scan|(?:time ?)?step|sample|count(?:er)?|seq)?"
    r"[ _.]*(?:#|n[or]?\.?|num(?:ber)?|id)?"
)
_SAMPLED_ROWS = 1000  #: A column without a number in so many first rows is taken for text.
_TYPICAL_ROWS = 50  #: So many cells tell what a column holds, and which decimal mark a table has.


@dataclass(frozen=True)
class Table:
    """The rows and columns of a delimited text.

    Attributes:
        cells: Numbers; texts, if not all are numbers; or a flat list, if the rows differ in length.
        lines: The line of each row, counted from 1.
        names: The names of the columns; empty without a header.
        in_comment: Whether the names stand in a comment, which may as well be a title.
        delimiter: The character between the cells.
        first_word: The first cell as it is spelt.
        fault: Why the cells are not rows of numbers.
        source: What messages call the table.
        row_word: What they call a row of it.
    """

    cells: NDArray[Any]
    lines: Indices
    names: Sequence[str] = ()
    in_comment: bool = False
    delimiter: str = " "
    first_word: str = ""
    fault: InputError | None = None
    source: str = ""
    row_word: str = "line"

    @property
    def width(self) -> int:
        """The number of columns."""
        return self.cells.shape[1]

    def require_numbers(self) -> None:
        """Refuse a table that has more than rows of numbers."""
        if self.fault:
            raise self.fault

    def label(self, column: int) -> str:
        """The name of a column, or else its number from 1."""
        return (self.names[column] if self.names else "") or str(column + 1)

    def where(self, row: int) -> str:
        """The place of a row, as in ``heads.csv, line 7``."""
        return f"{self.source}, {self.row_word} {self.lines[row]}"

    def with_values(self, apart: Collection[int] = ()) -> list[int]:
        """The columns that hold numbers, apart from some and from one that numbers the rows."""
        columns = [column for column in range(self.width) if column not in apart]
        if self.fault:
            head = self.cells[:_SAMPLED_ROWS]
            columns = [c for c in columns if any(map(numerals.is_number, head[:, c]))]
        return columns[1:] if columns[:1] == [0] and self.has_index else columns

    @property
    def has_index(self) -> bool:
        """Whether the first column numbers the rows, as those of pandas and R do."""
        named = self.width > 1 and bool(self.names) and self.names[0].lower() in _INDEX_NAMES
        return named and kind_of(str(self.cells[0, 0])) == "number" and counts(self.column(0))

    def is_counter(self, column: int) -> bool:
        """Whether a column of texts numbers the rows, by its name and its values."""
        is_named = bool(self.names) and _COUNTER.fullmatch(self.names[column].lower()) is not None
        if not is_named or not all(map(str.isdecimal, self.texts(column))):
            return False
        return self.rises(column) if self.names[column] else self.has_steps(column, 1)

    def has_steps(self, column: int, step: int) -> bool:
        """Whether a column of texts holds whole numbers, most of which rise by some step."""
        cells = self.texts(column, _SAMPLED_ROWS)
        steps = np.diff(np.array(cells, float)) if all(map(str.isdecimal, cells)) else [-1]
        return bool(2 * np.count_nonzero(np.equal(steps, step)) >= max(len(steps), 1))

    def rises(self, column: int) -> bool:
        """Whether the cells of a column that are no gaps are numbers, each above the last."""
        try:
            return bool((np.diff(self.rows(self.filled(column)).column(column)) > 0).all())
        except (InputError, IndexError):
            return False

    def without_index(self) -> "Table":
        """The table less its first column."""
        return replace(self, cells=self.cells[:, 1:], names=self.names[1:])

    def choose(
        self, variable: str | int | None, apart: Collection[int] = (), key: str = "variable"
    ) -> int:
        """The column with a name or a number from 1, or the only one `with_values`."""
        is_name = isinstance(variable, str) or (variable or 0) > self.width  # such as a well 4101
        if is_name and list(self.names).count(str(variable)) == 1:
            return self.names.index(str(variable))
        if isinstance(variable, int):
            return pick_column(variable, self.width, key)
        if variable is not None and not self.names:
            raise InputError(
                f"`{key}` is {variable!r}, but the table has no header with column names; "
                "give the number of the column, counted from 1"
            )
        columns = self.with_values(apart) if variable is None else range(self.width)
        if not columns:
            self.require_numbers()
            raise InputError("none of its columns is left to hold the values")
        labels = [self.label(column) for column in columns]
        label = choose(variable, labels, key)
        if labels.count(label) > 1:
            raise InputError(f"several columns are named {label}; set `{key}` to a number")
        return columns[labels.index(label)]

    def column(self, column: int) -> Floats:
        """The numbers in a column, counted from 0."""
        cells = self.cells[:, column]
        if cells.dtype.kind == "f":
            return cells
        if (empty := np.flatnonzero(cells == "")).size:
            raise numerals.missing_value(self.lines[empty[0]])
        lines = np.full(self.lines[-1], "", object)
        lines[self.lines - 1] = cells
        text = numerals.without_spaces("\n".join(lines), "\n")
        head = self.cells[:_TYPICAL_ROWS].ravel()
        beside = " ".join(cell for cell in head if kind_of(cell) == "number")
        return numerals.parse_numbers(numerals.with_decimal_points(text, self.delimiter, beside))

    def kind(self, column: int) -> str:
        """The commonest `kind_of` among the first texts in a column, or "" if it has only gaps."""
        kinds = Counter(map(kind_of, self.texts(column, _TYPICAL_ROWS)))
        return max(kinds, key=lambda kind: (kinds[kind], kind != "word"), default="")

    def texts(self, column: int, most: int | None = None) -> list[str]:
        """The first cells of a column that are no gaps. A whole number loses the .0 of a float."""
        cells = (cell for cell in self.cells[:, column] if cell.lower() not in GAPS)
        return [cell.removesuffix(".0") for cell in islice(cells, most)]

    def rows(self, kept: NDArray[Any]) -> "Table":
        """The table of the rows in a mask."""
        return self if kept.all() else replace(self, cells=self.cells[kept], lines=self.lines[kept])

    def filled(self, column: int) -> NDArray[np.bool_]:
        """For each row, whether its cell in a column is none of the `GAPS`."""
        filled = np.strings.str_len(cells := self.cells[:, column]) > max(map(len, GAPS))
        filled[~filled] = [cell.lower() not in GAPS for cell in cells[~filled].tolist()]
        return filled

    def column_with_gaps(self, column: int, marks: Collection[float | str] = ()) -> Floats:
        """The numbers in a column, with NaN for the `GAPS` and some marks. Infinity is refused."""
        values, filled = np.full(len(self.lines), np.nan), self.filled(column)
        for mark in (mark for mark in marks if isinstance(mark, str)):
            filled &= np.strings.lower(self.cells[:, column]) != mark.lower()
        if filled.any():
            values[filled] = self.rows(filled).finite_column(column)
        for number in (mark for mark in marks if not isinstance(mark, str)):
            values[marked(values, number)] = np.nan
        return values

    def finite_column(self, column: int) -> Floats:
        """The numbers in a column, counted from 0. NaN and infinity are refused."""
        values = self.column(column)
        if (faults := np.flatnonzero(~np.isfinite(values))).size:
            raise numerals.not_a_number(str(values[faults[0]]), self.lines[faults[0]])
        return values


def counts(values: Floats) -> bool:
    """Whether the values are 0, 1, 2, ... or 1, 2, 3, ..."""
    return len(values) > 1 and values[0] in (0, 1) and bool((np.diff(values) == 1).all())
