"""Delimited text in which some cells are words, dates or empty."""

import re
from collections.abc import Sequence

import numpy as np
from numpy.dtypes import StringDType

from cem_dolfinx.errors import InputError
from cem_dolfinx.readers.common.numerals import is_number
from cem_dolfinx.readers.tables import headers
from cem_dolfinx.readers.tables.table import Table

_CLOCK = re.compile(r"(?<=\d) +(?=\d\d?:\d\d)|(?<=:\d\d) +(?=[AP]M\b)", re.I)
_DATE = re.compile(
    r"\d{4}[-/]\d\d?\b|\d\d?([-/. ])\w{1,9}\1\d\d"
    r"|(?:jan|feb|ma[ry]|apr|ju[nl]|aug|sep|oct|nov|dec)[a-z]*\.?[ -](?:\d\d?,? )?\d{4}",
    re.IGNORECASE,
)
_BROKEN_ROW = re.compile(r'^(?:[^"\n]|"[^"\n]*")*+"[^"]*"(?:[^"\n]|"[^"]*")*+$', re.MULTILINE)


def starts_as_date(cell: str) -> bool:
    """Whether a cell starts as a date does, be the date valid or not."""
    return _DATE.match(cell) is not None


def with_joined_clocks(text: str) -> str:
    """Join each time of day to its date by a T, so that no space parts them."""
    return _CLOCK.sub("T", text)


def with_whole_rows(text: str) -> str:
    """Move each line break in a quoted cell to the end of its row."""
    if '"' not in text:
        return text
    return _BROKEN_ROW.sub(lambda m: m[0].replace("\n", " ") + "\n" * m[0].count("\n"), text)


def named_cells(text: str, delimiter: str, fault: InputError) -> Table | None:
    """Read a table with its empty cells as texts. Return None unless it has a header."""
    table = _text_cells(text, delimiter, fault)
    return table if table and table.names else None


def with_texts(text: str, declared: str | None, fault: InputError) -> Table | None:
    """Read a table of texts, by the first delimiter that gives it a header or else equal rows.

    Args:
        text: The content of the file, without comments.
        declared: The delimiter, if the file names it.
        fault: Why the text is no table of numbers, which the table keeps for whoever needs one.
    """
    text = with_whole_rows(text)
    nameless = None
    for delimiter in declared or ";\t|, ":
        table = _text_cells(text, delimiter, fault)
        if table and table.names:
            return table
        nameless = nameless or table
    if nameless is None:
        _refuse_uneven_rows(text, declared)
    return nameless


def _refuse_uneven_rows(text: str, declared: str | None) -> None:
    """Refuse a table with texts by its first row of another length, and not for the texts."""
    lines = text.split("\n")
    for delimiter in declared or ";\t|,":
        if (start := _first_row(lines[: headers.MOST_TITLES], delimiter)) is None:
            continue
        first = headers.split(lines[start], delimiter)
        if all(is_number(cell) for cell in first if cell):
            continue
        for number, line in enumerate(lines[start:], start + 1):
            if line.strip() and (count := len(headers.split(line, delimiter))) != len(first):
                raise InputError(
                    f"line {number} has {count} cells but line {start + 1} has {len(first)}; "
                    "complete the row, or put # before a line that holds no values"
                )


def _text_cells(text: str, delimiter: str, fault: InputError) -> Table | None:
    """The cells as texts, if each row has as many."""
    lines = (with_joined_clocks(text) if delimiter == " " else text).split("\n")
    if (start := _first_row(lines[: headers.MOST_TITLES], delimiter)) is None:
        return None
    body = np.array(lines[start:], StringDType())
    kept = np.flatnonzero(np.strings.strip(body, f' \t"{delimiter}') != "")
    mark = None if delimiter == " " else delimiter
    try:
        cells = np.loadtxt(body[kept].tolist(), object, None, mark, ndmin=2, quotechar='"')
    except ValueError:
        return None
    if len(cells) != len(kept):  # a quote was left open
        return None
    cells = np.strings.strip(cells.astype(StringDType()), " \t'\"")
    rows = headers.title_rows(lines[:start], delimiter, cells.shape[1])
    used = np.flatnonzero((cells != "").any(axis=0))
    fits = rows and used[-1] < len(rows[-1]) <= cells.shape[1]
    header = headers.names_among(rows, len(rows[-1])) if fits else []
    first = min([used[0], *(column for column, name in enumerate(header) if name)])
    cells = cells[:, first : len(header) or used[-1] + 1]
    return Table(cells, start + kept + 1, header[first:], delimiter=delimiter, fault=fault)


def _first_row(lines: Sequence[str], delimiter: str) -> int | None:
    """The first line that starts with a number or a date, or has numbers under the last header."""
    header: list[str] = []
    under_header = None
    for index, line in enumerate(lines):
        cells = headers.split(line, delimiter)
        words = [cell for cell in cells if cell]
        if words and (is_number(words[0]) or starts_as_date(words[0])):
            return None if len(cells) == 1 else under_header or index
        if any(map(is_number, words)):
            under_header = under_header or (index if len(cells) == len(header) else None)
        elif len(words) > 1:
            header, under_header = cells, None
    return under_header
