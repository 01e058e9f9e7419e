"""A table of numbers and perhaps texts, and the choice of one of its columns."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cem_dolfinx.errors import InputError
from cem_dolfinx.parallel import Floats, Indices
from cem_dolfinx.readers.common import numerals
from cem_dolfinx.readers.common.checks import choose, pick_column

_INDEX_NAMES = ("", "id", "index", "row", "unnamed: 0")
#: How spreadsheets, R, databases and pandas write a missing value, in small letters.
GAPS = ("", "nan", "-nan", "na", "n/a", "#n/a", "null", "none", "nat", "<na>")
_SAMPLED_ROWS = 1000  #: A column without a number in so many first rows is taken for text.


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
    """

    cells: NDArray[Any]
    lines: Indices
    names: Sequence[str] = ()
    in_comment: bool = False
    delimiter: str = " "
    first_word: str = ""
    fault: InputError | None = None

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
        return named and numerals.is_number(str(self.cells[0, 0])) and counts(self.column(0))

    def without_index(self) -> "Table":
        """The table less its first column."""
        return replace(self, cells=self.cells[:, 1:], names=self.names[1:])

    def choose(self, variable: str | int | None, apart: Collection[int] = ()) -> int:
        """The column with a name or a number from 1, or the only one `with_values`."""
        if isinstance(variable, int):
            return pick_column(variable, self.width)
        if variable is not None and not self.names:
            raise InputError(
                f"no variable {variable!r}: the table has no header with column names; "
                "give the number of the column, counted from 1"
            )
        columns = self.with_values(apart) if variable is None else range(self.width)
        if not columns:
            self.require_numbers()
            raise InputError("none of its columns is left to hold the values")
        labels = [self.label(column) for column in columns]
        label = choose(variable, labels)
        if labels.count(label) > 1:
            raise InputError(f"several columns are named {label}; set `variable` to a number")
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
        return numerals.parse_numbers(numerals.with_decimal_points(text, self.delimiter))

    def rows(self, kept: NDArray[Any]) -> "Table":
        """The table of some rows, given by a mask or by their indices."""
        return replace(self, cells=self.cells[kept], lines=self.lines[kept])

    def filled(self, column: int) -> NDArray[np.bool_]:
        """For each row, whether its cell in a column is none of the `GAPS`."""
        return np.array([str(cell).lower() not in GAPS for cell in self.cells[:, column]], bool)

    def column_with_gaps(self, column: int) -> Floats:
        """The numbers in a column, with NaN for each of the `GAPS`. Infinity is refused."""
        values = np.full(len(self.lines), np.nan)
        if (filled := self.filled(column)).any():
            values[filled] = self.rows(filled).finite_column(column)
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
