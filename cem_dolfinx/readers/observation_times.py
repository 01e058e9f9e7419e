"""One axis of time for all the tables of a calibration, be their times numbers or dates."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import date, datetime

import numpy as np

from cem_dolfinx.errors import InputError, naming
from cem_dolfinx.parallel import Floats
from cem_dolfinx.readers.common.checks import bare_name
from cem_dolfinx.readers.observation_tables import Sheet
from cem_dolfinx.readers.tables.dates import Dates, parse_dates
from cem_dolfinx.readers.tables.in_memory import as_text
from cem_dolfinx.readers.time_series import UNITS, time_unit, unit_needed


@dataclass(frozen=True)
class Source:
    """A table that has been read, and the unit of time in which its dates count.

    `label` names it in messages, and `row_word` is "line" for a file and "row" in memory.
    """

    label: str
    row_word: str
    sheet: Sheet
    unit: str | None

    def origin(self, row: int) -> str:
        """Where a row, counted from 0, stands: ``"heads.csv, line 7"``."""
        return f"{self.label}, {self.row_word} {self.sheet.table.lines[row]}"


def common_times(
    sources: Sequence[Source], start: str | date | None, order: str | None
) -> tuple[list[Floats], list[str]]:
    """Count the dates of all tables from `start`, or else from the earliest. Numbers are kept.

    Returns:
        For each table the time of each row, NaN where it has none; and what to warn of.
    """
    dated = [(each, each.sheet.times) for each in sources if isinstance(each.sheet.times, Dates)]
    doubts = _doubts_about_numbers(sources)
    given = None if start is None else _start(start, order)
    origin = _origin(dated, given, doubts) if dated else None
    result = []
    for source in sources:
        sheet, times = source.sheet, source.sheet.times
        if isinstance(times, Dates):
            assert origin is not None and source.unit is not None  # `_origin` has seen to both
            times = times.seconds_since(origin) / UNITS[source.unit]
        result.append(np.full(len(sheet.table.lines), np.nan))
        if times is not None:
            result[-1][sheet.timed] = times
    return result, doubts


def _start(start: object, order: str | None) -> Dates:
    try:
        return parse_dates([as_text(start)], np.array([1]), order)
    except InputError as error:
        cause = (
            str(error)
            .removeprefix("line 1: ")
            .replace("a number, or a date like the others", "a date")
        )
        raise InputError(f"`start`: {cause}") from None


def _origin(
    dated: Sequence[tuple[Source, Dates]], start: Dates | None, doubts: list[str]
) -> datetime:
    """The date that is t = 0. All dates must agree in their unit, and in having a zone or none."""
    first = dated[0][0]
    zones = {dates.zoned: source.label for source, dates in dated}
    if start:
        zones.setdefault(start.zoned, "`start`")
    if len(zones) > 1:
        raise InputError(
            f"{zones[False]} has no time zone, but {zones[True]} has one; give all dates a zone, "
            "as in 2024-01-31 13:45+01:00, or none"
        )
    for source, _ in dated:
        with naming(source.label):
            if source.unit is None:
                raise unit_needed("`start`")
            if source.unit != first.unit:
                raise InputError(
                    f"its dates would count in {source.unit}, but those of {first.label} in "
                    f"{first.unit}; `unit` is the one unit of time that the case uses"
                )
    if start:
        return start.moments[0]
    moment, cell, label = min(
        (*min(zip(dates.moments, dates.cells, strict=True)), each.label) for each, dates in dated
    )
    doubts.append(
        f"the dates of the observations count from the earliest, {cell} in {label}; "
        "give `start`, the date that is t = 0 of the case"
    )
    return moment


def _doubts_about_numbers(sources: Sequence[Source]) -> list[str]:
    """Warnings for numbers in a column of dates, and for headers with different units of time."""
    doubts, units = [], dict[str, str]()
    for source in sources:
        label = source.sheet.time_label
        if not isinstance(source.sheet.times, np.ndarray):
            continue
        if bare_name(label).startswith("date"):
            doubts.append(
                f"{source.label}: the column {label!r} holds numbers, which are taken as times of "
                "the case; write dates as 2024-01-31 13:45, or call the column `time`"
            )
        for word in re.findall(r"[a-z]+", label.lower()):
            with suppress(InputError):
                units.setdefault(time_unit("", word), source.label)
    if len(set(units.values())) > 1:
        found = " and ".join(f"in {unit} in {label}" for unit, label in units.items())
        doubts.append(
            f"the times are {found}, but numbers are taken as they are; convert them to the unit "
            "of the case"
        )
    return doubts
