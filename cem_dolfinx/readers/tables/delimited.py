"""The syntax of delimited text, as spreadsheets and scripts write it."""

import io
import re
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from cem_dolfinx.errors import InputError
from cem_dolfinx.readers.common import numerals
from cem_dolfinx.readers.common.encoding import line_number
from cem_dolfinx.readers.tables import headers, records
from cem_dolfinx.readers.tables.cells import without_comments
from cem_dolfinx.readers.tables.column_names import (
    are_numbered,
    are_units,
    axes_named,
    is_time,
    role_of,
)
from cem_dolfinx.readers.tables.table import Table, counts

_DELIMITERS = ";\t|, "  #: They are tried in this order.
#: In PEST's bore samples, an x after a value says that it is not to be used.
_CROSSED_OUT = re.compile(r"(:\d\d:\d\d[ \t]+)[-+.\deE]+[ \t]+[xX][ \t]*$", re.MULTILINE)
_DECLARATION = re.compile(r'\s*"?sep=(.)"?[,;\t ]*$', re.I | re.M)


def read_records(text: str, knows: Callable[[str], object], skip: int = 0) -> Table:
    """Read a table of texts under the line with the most known names, or else by `read_table`.

    Args:
        text: The content of the file.
        knows: Whether a cell is the name of a column that the caller expects.
        skip: The number of lines to pass over.
    """
    if len(parts := text.split("\n", skip)) <= skip or not parts[-1].strip():
        raise InputError(
            f"no line is left after `skip = {skip}`" if skip else "it holds no numbers"
        )
    text = _CROSSED_OUT.sub(r"\1x", "\n" * skip + parts[-1])
    body, declared = _without_declaration(text)
    if table := records.under_header(body, declared or _DELIMITERS, knows, least=1):
        return table
    table = read_table(text)
    if table.cells.ndim == 1:  # rows that end in an empty cell look short
        if (whole := _texts(body, table.delimiter)) is None or whole.lines[0] > table.lines[0]:
            raise InputError(str(table.fault).partition(";")[0] + "; complete the row")
        return whole
    return table if table.fault else replace(table, cells=table.cells.astype("T"), delimiter=",")


def read_table(text: str) -> Table:
    """Read the rows of a text, and the names above them. Some columns may hold texts."""
    commented, delimiter = _without_declaration(text)
    text = without_comments(commented)
    try:
        table = _numbers(text, delimiter)
    except InputError as fault:
        if (mixed := _texts(text, delimiter or _DELIMITERS)) is None:
            raise
        table = replace(mixed, fault=fault)
    if table.cells.ndim == 1 or axes_named(table.names):
        return table
    # The names may stand in a comment, also above a plain row of units.
    above = (part.split("\n", table.lines[0] - 1)[:-1] for part in (commented, text))
    comments = [line for line, rest in zip(*above, strict=True) if not rest.strip()]
    names = headers.names_in_comments(comments, table.width)
    if table.names and not (names and are_units(table.names) and not is_time(table.names[0])):
        return table
    return replace(table, names=names, in_comment=True)


def _without_declaration(text: str) -> tuple[str, str | None]:
    """A text less Excel's first line ``sep=;``, and the delimiter that such a line declares."""
    if declared := _DECLARATION.match(text):
        return "\n" * declared[0].count("\n") + text[declared.end() :], declared[1]
    return text, None


def _numbers(text: str, declared: str | None) -> Table:
    """Read a table in which every cell below the titles is a number, or is empty at a row's end."""
    titles = _titles(text)
    body = "\n" * len(titles) + text.split("\n", len(titles))[-1]
    delimiter = declared or _delimiter(body)
    body = numerals.with_decimal_points(_spaced(body, delimiter), delimiter)
    values, lines, widths = numerals.parse_rows(body)
    width = int(widths[0])
    rows = headers.title_rows(titles, delimiter, width)
    if (uneven := np.flatnonzero(widths != width)).size:
        fault = InputError(
            f"line {lines[uneven[0]]} has {widths[uneven[0]]} values but line {lines[0]} has "
            f"{width}; complete the row, put # before a line that holds no values, or give "
            f"`shape` if the {values.size} values are one list"
        )
        flat = Table(values, lines, delimiter=delimiter, fault=fault)
        return _named_cells(text, delimiter, fault) or flat
    cells, names = values.reshape(-1, width), headers.names_among(rows, width)
    last = rows[-1] if rows and not names else []
    if len(last) > width:
        line = "\n".join(titles).rstrip().count("\n") + 1
        fault = InputError(f"line {line} names {len(last)} columns but {width} hold values")
        if table := _named_cells(text, delimiter, fault):
            return table
        if axes_named(last):
            raise fault
    if len(last) == width - 1 > 1 and counts(cells[:, 0]):
        # R and pandas may leave the labels of the rows without a name.
        quoted = titles[-1].startswith('"')
        names = ["", *last] if quoted or are_numbered(last) or axes_named(last) else []
    return Table(cells, lines, names, delimiter=delimiter, first_word=body.split(None, 1)[0])


def _texts(text: str, delimiters: str) -> Table | None:
    table = records.under_header(text, delimiters, role_of)
    return table or records.without_header(text, delimiters)


def _named_cells(text: str, delimiter: str, fault: InputError) -> Table | None:
    """Read a table with its empty cells as texts. Return None unless it is whole and has names."""
    try:
        table = records.under_header(text, delimiter, role_of)
    except InputError:
        return None
    return replace(table, fault=fault) if table else None


def _titles(text: str) -> list[str]:
    """The lines before the first that holds only numbers."""
    titles: list[str] = []
    fault = InputError("it holds no numbers")
    for number, line in enumerate(io.StringIO(text), 1):
        words = re.findall(r"""[^\s,;|"']+""", line)
        others = [word for word in words if not numerals.is_number(word)]
        pandas_header = re.match(r"""(?:"")?([,;\t])"?0"?\1"?1\b""", line) and not titles
        is_row = words and not others
        if is_row and not (pandas_header and counts(numerals.parse_numbers(" ".join(words)))):
            return titles
        if others and len(others) < len(words):
            fault = numerals.not_a_number(others[0], number)
            if number > headers.MOST_TITLES:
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
    body = numerals.without_spaces(body, delimiter)
    if delimiter * 2 in body and (gap := re.search(rf"[^\n{mark}]{mark}{{2,}}[^\n{mark}]", body)):
        raise numerals.missing_value(line_number(body, gap.start()))
    if f"\n{delimiter}" in f"\n{body}":
        indents = re.findall(rf"^{mark}*(?=[^\n{mark}])", body, re.MULTILINE)
        if len(set(indents)) > 1:
            start = re.search(rf"^{re.escape(max(indents))}[^\n{mark}]", body, re.MULTILINE)
            raise numerals.missing_value(line_number(body, start.start() if start else 0))
    return body.replace(delimiter, " ")
