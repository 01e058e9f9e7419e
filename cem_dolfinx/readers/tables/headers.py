"""The lines above the values of a table: titles, the names of the columns, and their units."""

import csv
import re
from collections.abc import Sequence

from cem_dolfinx.errors import InputError
from cem_dolfinx.readers.common.numerals import is_number, not_a_number
from cem_dolfinx.readers.tables.column_names import are_units, axes_named, is_time

#: The first row of values is looked for in this many lines.
MOST_TITLES = 1000

_VALUE_LIKE = re.compile(r"[+-]?[.,]?\d|#|(?:n/?a|nan|null|none|-|\?)$", re.I)
_PROSE = ("and", "by", "in", "is", "of", "the", "then")
_SETTING = re.compile(
    r"\W*(?:(?P<nodata>no[ _]?data|missing|null|undef(?:ined)?|fill)(?:[ _]?values?)?"
    r"|(?:scale[ _]?)?factor|scale|mult(?:iplier)?|(?:add_)?offset)[\s=:,;\"]+[-+.\deE]+\W*",
    re.IGNORECASE,
)


def split(line: str, delimiter: str) -> list[str]:
    """The cells of a line. Between spaces, a unit in brackets stays with its name."""
    if delimiter == " ":
        cells = re.findall(r'"[^"]*"|\S+(?:(?<![)\]])\s+[(\[][^)\]]*[)\]])?', line)
        return [cell.strip('"') for cell in cells]
    row = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    return [cell.strip().strip("'") for cell in row]


def filled(cells: list[str]) -> list[str]:
    """A row less the empty cells at its end."""
    return cells[: max((index + 1 for index, cell in enumerate(cells) if cell), default=0)]


def title_rows(titles: Sequence[str], delimiter: str, width: int) -> list[list[str]]:
    """The cells of the titles, less a row of units. A line that bears on the values is refused."""
    rows: dict[int, list[str]] = {}
    above: list[str] = []
    for number, title in enumerate(titles, 1):
        if setting := _SETTING.fullmatch(title):
            remedy = "give it as `nodata`" if setting["nodata"] else "apply it, as `scale` does"
            raise InputError(
                f"line {number}: {title.strip()!r} bears on the values, but belongs to no format "
                f"that is read; {remedy}, and put # before the line"
            )
        cells = filled(split(title, delimiter))
        while len(cells) > width and not cells[0]:
            del cells[0]
        if cells and not (len(above) >= width and _are_units_of(above, cells)):
            rows[number] = above = cells
    for number, cells in rows.items():
        words = [cell for cell in cells if cell and not is_number(cell)]
        like_values = sum(bool(_VALUE_LIKE.match(cell)) for cell in cells)
        starts_row = bool(_VALUE_LIKE.match(cells[0]))
        remark = len(above) == width and cells is not above and not starts_row  # "Station,42"
        fills_row = len(cells) == width and 2 * like_values >= width and not remark
        annotated_row = starts_row and like_values >= max(width, 2)
        if words and (fills_row or annotated_row or like_values > 2 * len(words)):
            raise not_a_number(words[0], number)
    return list(rows.values())


def _are_units_of(names: list[str], cells: list[str]) -> bool:
    """Whether a row gives the units of the names above it, and no better names."""
    better = is_time(cells[0]) and not is_time(names[0])
    return are_units(cells) and not better and not any(map(is_number, cells))


def names_among(rows: Sequence[list[str]], width: int) -> list[str]:
    """The row of names: one with coordinates or a time, or else the last if it fits."""
    fitting = [row for row in rows if len(row) == width]
    for row in fitting:
        if axes_named(row) or (width > 1 and is_time(row[0])):
            return row
    return rows[-1] if rows and len(rows[-1]) == width else []


def names_in_comments(comments: Sequence[str], width: int) -> list[str]:
    """The names of the columns in comments, as `numpy.savetxt` and gnuplot users write them."""
    rows: list[list[str]] = []
    for comment in comments:
        line = re.sub(r"^[\s\"#%!/-]*(?:(?i:columns?|fields|variables) ?[:=])?", "", comment)
        splits = (filled(split(line.strip(), delimiter)) for delimiter in ";,\t| ")
        cells = next((cells for cells in splits if len(cells) == width), [])
        if not cells or any(is_number(cell) or cell in _PROSE for cell in cells):
            continue
        if not (rows and _are_units_of(rows[-1], cells)):
            rows.append(cells)
    return names_among(rows, width)
