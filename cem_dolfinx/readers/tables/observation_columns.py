"""Which columns of a table of observations hold the name, the point, the time and the value."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass

from cem_dolfinx.errors import InputError
from cem_dolfinx.readers.common.checks import bare_name
from cem_dolfinx.readers.tables.column_names import axis_kind, is_time
from cem_dolfinx.readers.tables.table import Table
from cem_dolfinx.readers.tables.text_cells import starts_as_date
from cem_dolfinx.readers.tables.time_column import is_clock

_PLACE = r"site|well|station|location|piezometer|bore(?:hole)?|point|probe|sensor"
_MEASURED = r"obs|observed|observation|measured|measurement"
_QUANTITY = (
    r"value|val|reading|(?:hydraulic)?head|(?:(?:ground)?water)?level|drawdown|pressure"
    r"|conc(?:entration)?|temp(?:erature)?|u|h"
)
_FLUX = r"flux|flow|rate|discharge|q"
#: The names of each role, in small letters and without units, spaces and underscores. The role
#: "flux" holds the values in a long table, but may be the name of a flux in a wide one.
_ROLES = {
    "name": rf"(?:{_PLACE})(?:name|id|no|number|code)?|name|id|obs(?:name|nme|id)",
    "value": rf"(?:{_MEASURED})?(?:{_QUANTITY})s?(?:{_MEASURED}|m|ft)?|(?:{_MEASURED})s?",
    "flux": rf"(?:{_MEASURED})?(?:{_FLUX})",
    "sigma": r"sigma|σ|sd|std|stdd?ev|(?:standard|std)(?:deviation|error)|stderr|uncertainty",
    "weight": r"weights?",
    "remark": r"(?:comment|remark|note|flag|unit)s?|quality|status|index|unnamed:0",
}
_HEIGHTS = ("elev", "alt")  #: Beside a well these are mostly of the ground, and so are not z.


def role_of(name: str) -> str | None:
    """What a column of some name holds: a key of `_ROLES`, "time", "x", "y", "z", or None."""
    word = re.sub(r"[\s_.-]", "", bare_name(name))
    for role, pattern in _ROLES.items():
        if re.fullmatch(pattern, word):
            return role
    if is_time(name):
        return "time"
    kind = axis_kind(name)
    return kind if kind in ("x", "y", "z") and not word.startswith(_HEIGHTS) else None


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

    def time(self) -> tuple[int | None, int | None]:
        """The column of the times, and the column of the times of day if those stand apart."""
        table = self.table
        named = [column for column in self.having("time") if table.filled(column).any()]
        clocks = [column for column in named if any(map(is_clock, table.cells[:, column]))]
        days = [column for column in named if column not in clocks]
        days = [column for column in days if table.names[column] != "T"] or days  # a temperature
        if not days and self.roles[0] in (None, "remark") and starts_as_date(table.cells[0, 0]):
            days = [0]
        time = self.only(days or clocks, "time")
        if days and not clocks and days[0] + 1 in self.having(None):
            clocks = [days[0] + 1] if any(map(is_clock, table.cells[:, days[0] + 1])) else []
        return time, self.only(clocks, "time of day") if days else None
