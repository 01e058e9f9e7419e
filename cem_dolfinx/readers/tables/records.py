"""Delimited text in which some cells are words, dates or empty. They stay as they are spelt."""

import csv
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import chain, islice

import numpy as np

from cem_dolfinx.errors import InputError
from cem_dolfinx.readers.tables import headers
from cem_dolfinx.readers.tables.cells import (
    WORD,
    is_datum,
    kind_of,
    split,
    trimmed,
    with_joined_clocks,
    without_comments,
)
from cem_dolfinx.readers.tables.column_names import are_units
from cem_dolfinx.readers.tables.table import Table

_SAMPLED_ROWS = 20  #: A header must fit half of so many rows under it; a title does not.
_NO_COMMENT = re.compile(r'[^\W\d] #\d|^"?#"?[,;\t]+"?[^\W\d]')  #: As in Well #3, and in #,Date.
_BROKEN_ROW = re.compile(r'^(?:[^"\n]|"[^"\n]*")*+"[^"]*"(?:[^"\n]|"[^"]*")*+$', re.MULTILINE)
_FOOTER = re.compile(r"^[ \t]*END OF\b[^\d\n]*\s*\Z", re.IGNORECASE | re.MULTILINE)
_DELIMITED = re.compile(r"[;|]|[-/:]\d\d+,")  #: A row with these is not parted by spaces.

type _Row = tuple[int, list[str]]  #: The number of a line, and its cells.


def under_header(
    text: str, delimiters: str, knows: Callable[[str], object], least: int = 0
) -> Table | None:
    """Read the table under the line with the most known names. Return None if there is none.

    Args:
        text: The content of the file. The header may stand in a comment, or under any preamble.
        delimiters: Those to try, in order.
        knows: Whether a cell is the name of a column that the caller expects.
        least: The fewest known names that a header must have.
    """
    lines = _lines(text)
    last = without_comments("\n".join(lines[-_SAMPLED_ROWS:])).strip().rpartition("\n")[2]
    marks = [mark for mark in delimiters if mark != " " or not _DELIMITED.search(last)]
    marks = [mark for mark in marks if mark in text]
    ways = [(mark, in_comment) for in_comment in (False, True) for mark in marks or " "]
    found = [(*_header(lines, *way, knows, least), *way) for way in ways]
    # Known names outside a comment go first. Between spaces, they may only be words of a title.
    found.sort(key=lambda each: (not each[1], each[0] < 1 or each[4] or each[3] == " ", -each[0]))
    _, start, names, delimiter, in_comment = found[0]
    if not start:
        return None
    rows = list(islice(_rows(lines, start + 1, delimiter, len(names)), _SAMPLED_ROWS))
    data = next((cells for _, cells in rows if any(map(is_datum, cells))), [""])
    if not (first := next((n for n, cells in rows if not headers.is_legend(cells, data)), 0)):
        raise InputError(f"no row stands under the header in line {start}")
    for number, cells in (row for row in rows if row[0] > first):
        is_header = any(map(knows, cells)) and not any(map(is_datum, cells))
        if is_header and cells != names and not lines[number - 2].strip(f" {delimiter}"):
            raise InputError(
                f"line {number} starts a second table; keep one table in a file, or give "
                f"`skip = {number - 1}` to pass over the first"
            )
    titles = _rows(lines[: start - 1], 1, delimiter, len(names))
    headers.check_preamble([(n, lines[n - 1], cells) for n, cells in titles], start, data)
    return replace(_table(lines, first, delimiter, names, start), in_comment=in_comment)


def without_header(text: str, delimiters: str) -> Table | None:
    """Read a table from the first row that starts with a datum, or has a date and a number."""
    lines = _lines(text)
    for delimiter in delimiters:
        for number, cells in _rows(lines[: headers.MOST_TITLES], 1, delimiter):
            kinds, below = [k for k in map(kind_of, cells) if k], _next(lines, number, delimiter)
            if len(cells) == 1 and cells[0].isdecimal() and kind_of(below[0]) == "date":
                lines[number - 1] = ""  # a logger's count of its rows
                continue
            is_like = len(cells) == len(below) and "date" in map(kind_of, below[1:])
            is_like = len(below) > 2 and (is_like or cells[0] == below[0])
            has_data = (is_like and any(map(is_datum, cells))) or {"date", "number"} <= set(kinds)
            if has_data or kinds[:1] not in ([], ["word"]):
                rows = islice(_rows(lines, number, delimiter), _SAMPLED_ROWS)
                if np.mean([len(row) > 1 for _, row in rows]) < 0.5:
                    break
                headers.title_rows(lines[: number - 1], delimiter, len(cells))
                return _table(lines, number, delimiter, [])
    return None


def _lines(text: str) -> list[str]:
    """The lines less a logger's last words. Line breaks in a quoted cell go to the row's end."""
    if '"' in text:
        text = _BROKEN_ROW.sub(lambda m: m[0].replace("\n", " ") + "\n" * m[0].count("\n"), text)
    if footer := _FOOTER.search(text, text.rstrip().rfind("\n") + 1):
        text = text[: footer.start()]
    return text.split("\n")


def _cells(line: str, delimiter: str, width: int = 0) -> list[str]:
    """Split a line in the first way that gives it a width, or else in the usual way.

    A time of day may be a cell of its own, tabs may only align, and a mark such as # may be text.
    """
    bare = without_comments(line)
    ways = [(with_joined_clocks(bare) if delimiter == " " else bare, delimiter), (bare, delimiter)]
    ways += [(with_joined_clocks(bare), " ")] * (delimiter == "\t")
    if bare.strip() and bare != line:
        ways.insert(0 if _NO_COMMENT.search(line) else len(ways), (line, delimiter))
    for way in ways if width else ():
        if len(trimmed(cells := split(*way))) <= width <= len(cells):
            return cells[:width]
    return split(*ways[0])


def _rows(lines: Sequence[str], first: int, delimiter: str, width: int = 0) -> Iterator[_Row]:
    """The rows that are not empty, from a line on."""
    for number in range(first, len(lines) + 1):
        if any(cells := _cells(lines[number - 1], delimiter, width)):
            yield number, cells


def _next(lines: Sequence[str], number: int, delimiter: str) -> list[str]:
    """The cells of the first row under a line."""
    return next(_rows(lines, number + 1, delimiter), (0, [""]))[1]


def _header(
    lines: Sequence[str],
    delimiter: str,
    in_comment: bool,
    knows: Callable[[str], object],
    least: int,
) -> tuple[int, int, list[str]]:
    """The count of known names, the line and the names of the likeliest header; line 0 if none."""
    least = max(least, int(in_comment))
    best: tuple[int, int, list[str]] = (least - 1, 0, [])
    above: list[str] = []
    below: _Row = (0, [])
    for number, line in enumerate(lines[: headers.MOST_TITLES], 1):
        names = cells = split(without_comments(line), delimiter)
        if below[0] <= number:
            below = next(_rows(lines, number + 1, delimiter), (len(lines) + 1, [""]))
        is_cut = any(cells) and without_comments(line) != line
        if in_comment:
            names = [] if any(cells) else headers.names_in_comments([line], len(below[1]))
        elif _NO_COMMENT.search(line) or (is_cut and not _fits(lines, number, cells, delimiter)):
            names = split(line, delimiter)
        names, kinds = trimmed(names), list(map(kind_of, cells))
        score = sum(bool(knows(name)) for name in names)
        is_better = score > best[0] or (least <= score == best[0] and not are_units(names))
        if len(names) > 1 and is_better and names != best[2]:
            next_kinds = list(map(kind_of, below[1]))
            is_amid_rows = next_kinds == above and score == best[0]
            are_names = headers.are_names(names, knows, next_kinds, delimiter)
            if are_names and not is_amid_rows and _fits(lines, number, names, delimiter):
                best, kinds = (score, number, names), []
        if sum(map(bool, kinds)) > 1 and "word" not in kinds:
            break
        above = kinds if any(map(is_datum, cells)) else above
    return best


def _fits(lines: Sequence[str], number: int, names: list[str], delimiter: str) -> bool:
    """Whether the rows under a line have a cell for each name: half of them, or the longest."""
    width = len(trimmed(names))
    rows = islice(_rows(lines, number + 1, delimiter, width), _SAMPLED_ROWS)
    widths = [len(cells) for _, cells in rows]
    is_longest = delimiter != " " and max(widths, default=0) == width
    return bool(widths) and (is_longest or 2 * widths.count(width) >= len(widths))


def _table(
    lines: Sequence[str], first: int, delimiter: str, names: list[str], header: int = 0
) -> Table:
    """The rows from a line on, less repeats of the header. Only odd rows are split one by one."""
    text = without_comments("\n".join(lines[first - 1 :]))
    every = np.array((with_joined_clocks(text) if delimiter == " " else text).split("\n"), "T")
    numbers = first + np.flatnonzero(np.strings.strip(every, f' \t"{delimiter}') != "")
    bare = every[numbers - first].tolist()
    reader = csv.reader(bare, delimiter=delimiter, skipinitialspace=True)
    # Unlike lists, tuples of texts cost the garbage collector nothing.
    rows: list[Sequence[str]] = [
        *map(tuple, map(WORD.findall, bare) if delimiter == " " else reader)
    ]
    if len(rows) < len(bare):  # a quote was left open
        rows = [split(line, delimiter) for line in bare]
    widths = np.array(list(map(len, rows)))
    width = len(names) or int(np.bincount(widths).argmax())
    usual = int((widths == width).argmax())
    marked = [n for n, line in enumerate(lines, 1) if " #" in line or line.count('"') % 2]
    for row in np.flatnonzero((widths != width) | np.isin(numbers, marked)):
        cells = rows[row] = _cells(lines[numbers[row] - 1], delimiter, width)
        lacking = rows[usual][len(cells) :] if widths[usual] == width else ["0"]
        if len(cells) > 1 and kind_of(cells[-1]) != "word" and not any(map(is_datum, lacking)):
            cells += [""] * (width - len(cells))  # it lacks only remarks
        if len(cells) != width:
            other = f"{header} names {width} columns" if header else f"{numbers[usual]} has {width}"
            count = f"{len(cells)} cell{'s' * (len(cells) > 1)}"
            raise InputError(
                f"line {numbers[row]} has {count} but line {other}; give each column one cell, "
                "with NA for a gap and quotes around a text that holds the delimiter, or put # "
                "before a line that holds no values"
            )
    texts = np.strings.strip(np.array([*chain(*rows)], "T").reshape(-1, width), " \t'\"")
    kept = (texts != np.array(names or [""] * width, "T")).any(axis=1)
    used = np.flatnonzero((texts != "").any(axis=0) | (np.array(names or [""], "T") != ""))
    columns = slice(used[0], used[-1] + 1)
    return Table(texts[:, columns], numbers, names[columns], delimiter=delimiter).rows(kept)
