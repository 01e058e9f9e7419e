"""Which columns of a table of readings hold the name, the point, the value and its deviation."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass

from cem_dolfinx.errors import InputError
from cem_dolfinx.readers.common.checks import bare_name
from cem_dolfinx.readers.tables.cells import kind_of
from cem_dolfinx.readers.tables.column_names import role_of
from cem_dolfinx.readers.tables.table import Table


@dataclass(frozen=True)
class Columns:
    """A table, and the role of each of its columns."""

    table: Table
    roles: Sequence[str | None]

    @classmethod
    def of(cls, table: Table, sites: Collection[str] = ()) -> "Columns":
        """Find the roles by the names. A column that has the very name of a site gets none."""
        names = table.names or [""] * table.width
        return cls(table, [None if name in sites else role_of(name) for name in names])

    def having(self, *roles: str | None) -> list[int]:
        """The columns with any of some roles."""
        return [column for column, role in enumerate(self.roles) if role in roles]

    def only(self, columns: Sequence[int], meaning: str) -> int | None:
        """The only one of some columns, or None. Several are refused, as the file is ambiguous."""
        if len(columns) > 1:
            labels = " and ".join(repr(self.table.label(column)) for column in columns)
            raise InputError(
                f"the columns {labels} could each be the {meaning}; keep one, and remove or "
                "rename the rest"
            )
        return columns[0] if columns else None

    def missing(self, meaning: str, names: str) -> InputError:
        """The error for a table that has no column of some meaning, and the `names` it may have."""
        found = f"its columns are {', '.join(self.table.names)}"
        return InputError(
            f"no column holds the {meaning}: {found if self.table.names else 'it has no header'}; "
            f"call one {names}"
        )

    def has_numbers(self, column: int) -> bool:
        """Whether a column has cells meant as numbers, also such as <0.1 and (2.5)."""
        cells = self.table.cells[:, column]
        return any(re.match(r"\W*\d", c) and kind_of(c) in ("number", "word") for c in cells)

    def name(self) -> int | None:
        """The column of names. Beside another one, "id" is taken to number the rows."""
        columns = self.having("name")
        others = [column for column in columns if bare_name(self.table.names[column]) != "id"]
        return self.only(others or columns, "name of the site")

    def axes(self) -> list[int]:
        """The columns of the coordinates, x first: none, two or three."""
        found = (self.only(self.having(axis), f"coordinate {axis}") for axis in "xyz")
        axes = [column for column in found if column is not None]
        axes = axes[:2] if axes[2:] and not self.table.filled(axes[2]).any() else axes
        if len(axes) == 1 and not self.having("z"):
            raise self.missing("second coordinate", "`y`" if self.having("x") else "`x`")
        return axes if len(axes) > 1 else []

    def sigma(self) -> int | None:
        """The column of the deviations. A column of weights alone is refused."""
        if (weights := self.having("weight")) and not self.having("sigma"):
            raise InputError(
                f"the column {self.table.label(weights[0])!r} is not read, since a weight is no "
                "deviation; give a column `sigma`, with sigma = 1/weight"
            )
        return self.only(self.having("sigma"), "sigma")
