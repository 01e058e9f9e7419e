"""The times and the values in one table, for a series and for observations alike."""

import re
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from datetime import datetime
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from cem_dolfinx.errors import InputError, warn
from cem_dolfinx.parallel import Floats, Mask
from cem_dolfinx.readers.common.checks import bare_name, reading
from cem_dolfinx.readers.common.encoding import read_text
from cem_dolfinx.readers.common.nodata import likely_marks
from cem_dolfinx.readers.common.numerals import plain
from cem_dolfinx.readers.formats.detect import refuse_by_name
from cem_dolfinx.readers.options import UNITS, SeriesOptions
from cem_dolfinx.readers.tables.column_names import role_of, time_part
from cem_dolfinx.readers.tables.dates import Dates
from cem_dolfinx.readers.tables.delimited import read_records
from cem_dolfinx.readers.tables.in_memory import as_text, table_of
from cem_dolfinx.readers.tables.roles import Columns
from cem_dolfinx.readers.tables.table import Table
from cem_dolfinx.readers.tables.time_column import TimeColumns, find_time, given_time

_MOST_LISTED = 12  #: A message lists so many sites.
_DATE_NAME = re.compile(r"(?:mess_)?(?:date|datum|yy+\W?mm|hhmm)", re.IGNORECASE)
#: Numbers that look like dates or times of day: 202401, 2024031, 20240131.5 and 0930.
_DATE_LIKE = re.compile(
    r"(?:19|20)\d\d(?:(?:0[1-9]|1[012])(?:[0-3]\d\.\d+)?|(?!000)[0-3]\d\d)|0[1-9][0-5]\d"
)
#: The names of columns that tell quantities or places apart, also by numbers; and of mere flags.
_KIND = re.compile(
    r"(?:param(?:eter)?|variable|quantity|analyte|unit|zone|layer|filter)s?"
    r"[ _]?(?:name|id|cd|code|n[or]|num\w*)?"
)
_FLAG = re.compile(r"(?:cd|code|flags?)$|qual|^q[acn]|approv|grade|status|remark|comment|method")
_WEEKDAY = re.compile(r"(?:mon|tue|wed|thu|fri|sat|sun)(?:\w*day)?", re.IGNORECASE)


@dataclass(frozen=True)
class Sheet:
    """Some columns of values in a table, and the time of each row.

    Attributes:
        table: The rows.
        options: How they were read.
        columns: The columns of values, counted from 0.
        values: The numbers, as ``[row, column]``; NaN for a gap.
        time: The columns of the time, if there is one.
        timed: The rows that have a time. Only those without a value may lack one.
        times: The times of those rows.
        doubts: What to warn of.
    """

    table: Table
    options: SeriesOptions
    columns: Sequence[int]
    values: Floats
    time: TimeColumns | None
    timed: Mask
    times: Floats | Dates
    doubts: Sequence[str] = ()

    @staticmethod
    def of(
        table: Table, options: SeriesOptions, columns: Sequence[int], time: TimeColumns | None
    ) -> "Sheet":
        """Read the columns of the values and of the time."""
        marks = options.nodata or ()
        try:
            values = np.column_stack([table.column_with_gaps(c, marks) for c in columns])
        except InputError as error:
            remedy = "correct it, or give it as `nodata`"
            raise InputError(re.sub("correct it, or make .*", remedy, str(error))) from None
        timed = np.zeros(len(values), bool)
        if time:
            timed = np.all([table.filled(column) for column in time.columns], axis=0)
            timed |= ~np.isnan(values).all(axis=1)
        times = time.read(table.rows(timed), options.dates) if time and timed.any() else np.empty(0)
        return Sheet(table, options, columns, values, time, timed, times)

    @property
    def time_label(self) -> str:
        """The names of the columns of the time."""
        return " + ".join(map(self.table.label, self.time.columns if self.time else ()))

    def since(self, origin: datetime | None, words: str) -> Floats:
        """The time of each row, or NaN. Dates count from an origin, which some `words` name."""
        result, times = np.full(len(self.timed), np.nan), self.times
        if isinstance(times, Dates) and origin:
            if self.options.unit is None:
                raise InputError(
                    f"its times are dates, which count from {words}; give the `unit` of time that "
                    f"the case uses: {', '.join(UNITS)}"
                )
            seconds = np.array([(moment - origin).total_seconds() for moment in times.moments])
            times = seconds / UNITS[self.options.unit]
        result[self.timed] = times
        return result

    def warn(self) -> None:
        """Warn of the `doubts`, of dates that are numbers, and of likely marks of no data."""
        label = self.table.source
        for doubt in self.doubts:
            warn(f"{label}: {doubt}")
        first = "".join(self.table.texts(self.time.columns[0], 1)) if self.time else ""
        is_date = _DATE_NAME.match(self.time_label) or _DATE_LIKE.fullmatch(first)
        if is_date and not isinstance(self.times, Dates) and not self.options.time:
            warn(
                f"{label}: the column {self.time_label!r} holds numbers, which are taken as times "
                "of the case; write dates as 2024-01-31 13:45, or name the column as `time`"
            )
        for mark in likely_marks(self.values) if self.options.nodata != [] else ():
            rows = (self.values == mark).nonzero()[0]
            warn(
                f"{self.table.where(rows[0])}: {mark:g} is taken as a value ({len(rows)} in "
                f"all), but often marks a missing one; give `nodata = {as_text(mark)}`, or "
                "`nodata = []` if it is a value"
            )


@contextmanager
def opened(
    source: Any, options: SeriesOptions, label: str = "", names: Collection[str] = ()
) -> Iterator[Table]:
    """Yield the table in a file or in memory, and put its path or its `label` before any error.

    `names` are those of the sites, which help to find the header of a wide table.
    """
    if not isinstance(source, str | PathLike):
        try:
            yield replace(table_of(source), source=label, row_word="row")
        except InputError as error:
            message = re.sub(r"^line(?= \d)", "row", str(error))
            raise InputError(f"{label}: {message.partition(', or make the line')[0]}") from None
        return
    given = (options.variable, *(options.time or ()))
    known = {*names, *(name for name in given if isinstance(name, str))}
    with reading(path := Path(source)):
        refuse_by_name(path, "a table", "save it as .csv")
        table = read_records(
            plain(read_text(path, numeric=True)),
            lambda cell: cell in known or role_of(cell) or (len(cell) > 1 and time_part(cell)),
            options.skip or 0,
        )
        yield replace(table, source=str(source))


def time_of(
    table: Table, options: SeriesOptions, apart: Collection[int], *, is_series: bool
) -> TimeColumns | None:
    """The columns that `time` names, or else those that `find_time` takes."""
    if options.time:
        return given_time(table, options.time)
    return find_time(table, apart, dated=bool(options.unit or options.dates), is_series=is_series)


def site_sheet(table: Table, options: SeriesOptions, name: str = "") -> Sheet:
    """Read one site: its own file, its column of a wide table, or its rows of a long one.

    Args:
        table: The table.
        options: How to read it.
        name: The name of an observation, which may be steady. A series has none.
    """
    if table.width < 2 and not name:
        raise InputError("a series needs a column of times and one of values")
    if table.width > 2 and not options.time and table.has_index:
        table = table.without_index()
    is_used = options.time or options.variable in table.names or "time" in map(role_of, table.names)
    if table.in_comment and table.width == 2 and not is_used:
        table = replace(table, names=())  # a title, such as "# well W1"
    variable: str | int | None = options.variable
    site = str(options.site or name)
    is_no_column = isinstance(variable, str) and variable not in table.names
    if is_no_column and not options.site and (table.cells == variable).any():
        variable, site = None, str(variable)
    own = [c for c, label in enumerate(table.names) if site and label == site]
    own = own or [c for c, n in enumerate(table.names) if site and bare_name(n) == site.lower()]
    roles = Columns.of(table, [table.names[column] for column in own])
    value = roles.only(own, f"values of {site!r}") if variable is None else table.choose(variable)
    is_series = not name or (len(table.lines) > 1 and not roles.having("x", "y", "sigma"))
    may_lead = is_series or not (own or roles.roles[0])
    time = time_of(table, options, [] if value is None else [value], is_series=may_lead)
    time = time or (None if variable is None else time_of(table, options, [], is_series=may_lead))
    if time is None and is_series and (not name or own or not roles.having("name")):
        raise roles.missing("times of its rows", "`time`, or name its column as `time`")
    if value in (parts := time.columns if time else []):
        raise InputError(f"`variable` names the column {variable!r}, which is the time")
    sites = _site_columns(roles, parts, value)
    if value is None:
        value = _value_column(roles, [*parts, *sites], site if name else "")
    doubts, others = [], [c for c in range(table.width) if c not in (*parts, value, *sites)]
    words = [c for c in others if table.kind(c) == "word" or is_kind(table, c)]
    rivals = (
        [c for c in time.rivals if c != value or roles.roles[parts[0]] != "time"] if time else []
    )
    if time and rivals:
        doubts.append(replace(time, rivals=rivals).doubt(table))
    if site and not own and (columns := [c for c in sites + words if site in table.texts(c)]):
        cells = table.cells[:, columns[0]]
        table = table.rows((cells == site) | (cells == f"{site}.0"))
    elif not own and site != name:
        raise InputError(f"no row has {site!r} as its site")
    for column in (c for c in sites if len(set(table.texts(c))) > 1):
        doubts.append(f"it holds several sites; set `site` to one of: {_listed(table, column)}")
        if name or parts[0] > 0:
            raise InputError(doubts[-1])
    for column in (c for c in words if _may_part_rows(roles, table, c)):
        doubts.append(mixture(table, column, "set `site` to one of them"))
    return replace(Sheet.of(table, options, [value], time), doubts=doubts)


def is_kind(table: Table, column: int) -> bool:
    """Whether a column is named as a parameter, a unit or the like, and holds words or codes."""
    is_code = table.kind(column) == "word" or all(map(str.isdecimal, table.texts(column, 9)))
    return is_code and _KIND.fullmatch(bare_name(table.label(column))) is not None


def mixture(table: Table, column: int, remedy: str) -> str:
    """The warning of a column that may tell several series apart."""
    return (
        f"its rows may mix several quantities or sites, as the column {table.label(column)!r} "
        f"holds {_listed(table, column)}; {remedy}, or call the column `flag` if they are one"
    )


def _listed(table: Table, column: int) -> str:
    return ", ".join(list(dict.fromkeys(table.texts(column)))[:_MOST_LISTED])


def _may_part_rows(roles: Columns, table: Table, column: int) -> bool:
    """Whether a column has a few different words, in all rows, which are no flags or weekdays."""
    cells, name = table.texts(column), table.label(column).lower()
    if (count := len(set(cells))) < 2 or is_kind(table, column):
        return count > 1
    is_other = roles.roles[column] or time_part(name) or _FLAG.search(name)
    is_label = len(cells) == len(table.lines) and count <= max(len(cells) / 2, _MOST_LISTED)
    return is_label and not is_other and not _WEEKDAY.fullmatch(cells[0])


def _site_columns(roles: Columns, time: list[int], value: int | None) -> list[int]:
    """The columns that may tell sites apart: by their names, or as they stand before the time."""
    table, found = roles.table, []
    for column, role in enumerate(roles.roles):
        first = "".join(table.texts(column, 1))
        is_word = table.kind(column) == "word" and not _WEEKDAY.fullmatch(first)
        is_code = not table.names and first.isdecimal() and not table.has_steps(column, 1)
        is_before = role is None and column < min(time, default=0) and (is_word or is_code)
        if (role == "name" or is_before) and not table.is_counter(column):
            found.append(column)
    return [column for column in found if column not in (*time, value)]


def _value_column(roles: Columns, taken: Collection[int], name: str) -> int:
    """The only column of values beside those that are taken. `name` is that of an observation."""
    table = roles.table
    has_labels = table.is_counter(0) or (table.width > 2 and [*table.names[:1]] == [""])
    left = [c for c in range(has_labels, table.width) if c not in taken]
    left = [c for c in left if not (table.is_counter(c) and table.has_steps(c, 1))] or left
    left = left if table.names else [c for c in left if c > min(taken, default=-1)] or left
    numeric = [c for c in left if roles.has_numbers(c)] or left
    kinds = (None, "value", "flux", *(() if name else ("x", "y", "z", "weight")))
    is_weak = [c for c in numeric if re.match(r"(?i)(?:t|min)(?![^\W_])", table.label(c))]
    free = [c for c in numeric if roles.roles[c] in kinds or c in is_weak] or numeric
    if not free:
        raise roles.missing("values", "`value`")
    if len(free) > 1:
        fault = f"no column is called {name!r}" if name else "it holds several variables"
        raise InputError(f"{fault}; set `variable` to one of: {', '.join(map(table.label, free))}")
    return free[0]
