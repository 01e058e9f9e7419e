"""Tables of numbers in delimited text, as spreadsheets and scripts write them."""

import csv
import io
import math
import re

import numpy as np

from cem_dolfinx.errors import InputError
from cem_dolfinx.parallel import Floats, Indices
from cem_dolfinx.readers.columns import coordinate_columns, read_column
from cem_dolfinx.readers.guards import Shape
from cem_dolfinx.readers.numerals import NUMBER, not_a_number, parse_numbers, with_decimal_points
from cem_dolfinx.readers.text import line_number

# A spreadsheet's #N/A, #DIV/0! or ##### stands for a value, and must not hide its row.
_COMMENT = re.compile(
    r"""(?:^"?|(?<=\s))(?:#(?!N/A|[A-Z/0]+[!?]|#+[,;\t]|#+ +[-\d])|%|!|//|--(?= )).*""", re.M
)
_COMMENTED_HEADER = re.compile(r"^# *(?=x[,;\t ]+y[,;\t ])", re.I | re.M)  # by numpy.savetxt
_DECLARATION = re.compile(r'\s*"?sep=(.)"?[,;\t ]*$', re.I | re.M)
_VALUE_LIKE = re.compile(r"[+-]?[.,]?\d|#|(?:n/?a|nan|null|none|-|\?)$", re.I)
_MOST_TITLES = 1000
_INDEX_NAMES = ("", "id", "index", "row")


def read_delimited(text: str, variable: str | None, shape: Shape | None) -> Floats:
    """Read a table, or a flat list: one row, one column, or rows that are not those of ``shape``.

    Args:
        text: The content of the file.
        variable: The name of a column in the header.
        shape: The expected cells along each axis. With it, a list may wrap over uneven lines.
    """
    if declared := _DECLARATION.match(text):
        text = "\n" * declared[0].count("\n") + text[declared.end() :]
    if any(mark in text for mark in ("#", "%", "!", "//", "--")):
        text = _COMMENT.sub("", _COMMENTED_HEADER.sub("", text))
    titles = _titles(text)
    body = "\n" * len(titles) + text.split("\n", len(titles))[-1]
    delimiter = declared[1] if declared else _delimiter(body)
    body = with_decimal_points(_spaced(body, delimiter), delimiter)
    values = parse_numbers(body)
    lines, widths = _row_widths(body)
    header = _header(titles, delimiter, widths[0])

    if (uneven := np.flatnonzero(widths != widths[0])).size:
        if delimiter == " " and shape and math.prod(shape) == values.size:
            return values
        raise InputError(
            f"line {lines[uneven[0]]} has {widths[uneven[0]]} values but line {lines[0]} has "
            f"{widths[0]}; complete the row, or put # before a line that holds no values"
        )
    table = values.reshape(len(lines), -1)
    if header and header[0].lower() in _INDEX_NAMES and _counts(table[:, 0]):
        table, header = table[:, 1:], header[1:]
    if header and (variable is not None or coordinate_columns(header)):
        return read_column(table, header, variable)
    if variable is not None:
        raise InputError(f"no variable {variable!r}: the table has no header with column names")
    if not header:
        _refuse_column_numbers(table, body, lines[0])
    wrapped = shape is not None and not set(table.shape) <= set(shape)
    stacked = shape is not None and len(shape) == 3 and 1 not in shape
    return table.ravel() if wrapped or stacked or 1 in table.shape else table


def _titles(text: str) -> list[str]:
    """The lines before the first that holds only numbers."""
    titles: list[str] = []
    fault = InputError("it holds no numbers")
    for number, line in enumerate(io.StringIO(text), 1):
        words = re.findall(r"""[^\s,;|"']+""", line)
        others = [word for word in words if not NUMBER.fullmatch(word.replace(".", ""))]
        pandas_header = re.match(r"""(?:"")?([,;\t])"?0"?\1"?1\b""", line) and not titles
        if words and not others and not (pandas_header and _counts(parse_numbers(" ".join(words)))):
            return titles
        if others and len(others) < len(words):
            fault = not_a_number(others[0], number)
            if number > _MOST_TITLES:
                break
        titles.append(line.rstrip("\n"))
    raise fault


def _delimiter(body: str) -> str:
    """The character between values, or a space for any run of white space."""
    for delimiter in ";|":
        if delimiter in body:
            return delimiter
    bare = re.sub(r'"[^"\n]*"', "0", body) if '"' in body else body
    spaced = (" " in bare or "\t" in bare) and re.search(r"\d[ \t]+[-+\d]", bare)
    if "," in bare and (not spaced or re.search(r"\d,[ \t]|,\d+,\d+,|\.\d+,", bare)):
        return ","
    return "\t" if "\t" in bare and " " not in bare else " "


def _spaced(body: str, delimiter: str) -> str:
    """Put spaces between the values, without quotes and without empty columns at the edges."""
    if '"' in body and delimiter == ",":
        parts = body.split('"')  # every other part is quoted, and keeps its commas
        parts[::2] = '"'.join(parts[::2]).replace(",", ";").split('"')
        body, delimiter = "".join(parts), ";"
    body = body.replace('"', "").replace("'", "")
    if delimiter in " \t":  # tabs also align; a missing value shows in the length of its row
        return body
    mark = re.escape(delimiter)
    if " " in body or "\t" in body:
        body = re.sub(r" (?<=\d )(?=\d{3}(?!\d))", "", body)  # as in 12 500
        if split := re.search(rf"[ \t](?<=[^\s{mark}].)[ \t]*+[^\s{mark}]+", body):
            start = max(body.rfind(edge, 0, split.start()) for edge in (delimiter, "\n")) + 1
            raise not_a_number(body[start : split.end()].strip(), line_number(body, start))
        body = body.replace(" ", "").replace("\t", "")
    if delimiter * 2 in body and (gap := re.search(rf"[^\n{mark}]{mark}{{2,}}[^\n{mark}]", body)):
        raise InputError(f"line {line_number(body, gap.start())}: a value is missing; fill it in")
    return body.replace(delimiter, " ")


def _row_widths(body: str) -> tuple[Indices, Indices]:
    """The numbers of the lines that hold values, and how many values each holds."""
    characters = np.frombuffer(f" {body}".encode(), np.uint8)
    blank = characters <= ord(" ")
    starts = np.flatnonzero(blank[:-1] & ~blank[1:])
    widths = np.bincount(np.flatnonzero(characters == ord("\n")).searchsorted(starts, "right"))
    lines = np.flatnonzero(widths)
    return lines + 1, widths[lines]


def _header(titles: list[str], delimiter: str, width: int) -> list[str]:
    """The names of the columns, if any. A damaged row of values does not pass as a title."""
    header: list[str] = []
    for number, title in enumerate(titles, 1):
        title = " ".join(title.split()) if delimiter == " " else title
        row = csv.reader([title.rstrip(delimiter + " ")], delimiter=delimiter)
        cells = [cell.strip() for cell in next(row)]
        words = [c for c in cells if c and not NUMBER.fullmatch(c.replace(",", "."))]
        like_values = sum(bool(_VALUE_LIKE.match(cell)) for cell in cells if cell)
        fills_row = len(cells) == width and 2 * like_values >= width
        if words and (fills_row or like_values > 2 * len(words)):
            raise not_a_number(words[0], number)
        if coordinate_columns(cells) and len(cells) == width + 1:
            raise InputError(f"line {number} names {len(cells)} columns but {width} hold values")
        if cells and not coordinate_columns(header):  # units may follow the names
            header = cells if len(cells) == width else []
    return header


def _counts(values: Floats) -> bool:
    """Whether the values are 0, 1, 2, ... or 1, 2, 3, ..."""
    return len(values) > 1 and values[0] in (0, 1) and bool((np.diff(values) == 1).all())


def _refuse_column_numbers(table: Floats, body: str, line: int) -> None:
    if len(table) > 2 and table.shape[1] > 3 and _counts(table[0]):
        first = body.split("\n", line)[line - 1].split()
        if first[0].isdigit() and (np.diff(table[1]) != 1).any():
            raise InputError(
                f"line {line}: {', '.join(first[:3])}, ... may be column numbers or values; "
                f"put # before a header, or write the first value as {first[0]}.0"
            )
