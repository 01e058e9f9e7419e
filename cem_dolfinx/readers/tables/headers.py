"""The lines above the values of a table: titles, the names of the columns, and their units."""

import re
from collections.abc import Callable, Sequence

from cem_dolfinx.errors import InputError
from cem_dolfinx.readers.common.numerals import is_number, not_a_number
from cem_dolfinx.readers.tables.cells import is_datum, kind_of, split, trimmed, without_comments
from cem_dolfinx.readers.tables.column_names import are_units, axes_named, is_time

#: The first row of values is looked for in this many lines.
MOST_TITLES = 1000

_VALUE_LIKE = re.compile(r"[+-]?[.,]?\d|#|(?:n/?a|nan|null|none|-|\?)$", re.I)
_PROSE = ("and", "at", "by", "in", "is", "of", "over", "the", "then", "vs", "vs.", "versus")
_CODE = re.compile(r"\d+[sdn]$|1$|1/[^\W\d]")  #: The formats of the USGS, and units such as 1/s.
_SETTING = re.compile(
    r"\W*(?:(?P<nodata>no[ _]?data|missing|null|undef(?:ined)?|fill)(?:[ _]?values?)?"
    r"|(?:scale[ _]?)?factor|scale|mult(?:iplier)?|(?:add_)?offset(?!\W*[0.]+\W*$))"
    r"[\s=:,;\"]+[-+.\deE]+\W*",
    re.IGNORECASE,
)


def title_rows(titles: Sequence[str], delimiter: str, width: int) -> list[list[str]]:
    """The cells of the titles, less a row of units. A line that bears on the values is refused."""
    rows: dict[int, list[str]] = {}
    above: list[str] = []
    for number, title in enumerate(map(without_comments, titles), 1):
        _refuse_setting(title, number)
        cells = trimmed(split(title, delimiter))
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


def check_preamble(
    rows: Sequence[tuple[int, str, list[str]]], header: int, data: list[str]
) -> None:
    """Refuse the lines above a header that bear on the values, or that look like rows of data.

    Args:
        rows: The number, the text and the cells of each line that is not empty.
        header: The line of the header.
        data: The first row of data under it.
    """
    before: list[str] = []
    for number, line, cells in rows:
        _refuse_setting(line, number)
        kinds = list(map(kind_of, cells))
        is_second = kinds == before and {"date", "number"} <= set(kinds)
        if is_second or kinds == list(map(kind_of, data)):
            raise InputError(
                f"line {number} looks like a row of data, but the header is in line {header}; keep "
                f"one table in a file, or give `skip = {header - 1}` to pass over the lines above"
            )
        before = kinds


def _refuse_setting(title: str, number: int) -> None:
    if setting := _SETTING.fullmatch(title):
        remedy = "give it as `nodata`" if setting["nodata"] else "apply it, as `scale` does"
        raise InputError(
            f"line {number}: {title.strip()!r} bears on the values, but belongs to no format "
            f"that is read; {remedy}, and put # before the line"
        )


def is_legend(cells: list[str], data: list[str]) -> bool:
    """Whether a row under a header gives units, formats or other names, judged by a row of data."""
    words = [cell for cell in cells if kind_of(cell) == "word"]
    others = [cell for cell in cells if not _CODE.match(cell)]
    if not words or any(is_datum(cell) or re.match(r"[-+]?\d", cell) for cell in others):
        return False
    if "1" in cells:  # the unit of a pure number
        return is_datum(data[0]) and cells[0] != "" and are_units(cells[:1])
    return sum(map(is_datum, data)) > 1 or any(are_units([word]) for word in words)


def are_names(
    names: list[str], knows: Callable[[str], object], below: list[str], mark: str
) -> bool:
    """Whether cells may be a header, given the `kind_of` each cell below and the delimiter.

    Numbers are names beside that of the time or a known one, above dates, and as pandas has them.
    """
    strange = [name for name in names if is_datum(name) and not knows(name)]
    is_word = not re.search(r"\d", names[0])
    is_wide = any(map(is_time, names[:3])) or names == ["", *map(str, range(len(names) - 1))]
    is_wide |= is_word and (below[0] == "date" or len(strange) < sum(map(is_datum, names)))
    are_codes = all(re.fullmatch(r"\d+(?:\.\d+|-\d{3,})?", name) for name in strange)
    is_prose = mark == " " and any(name in _PROSE or name.endswith(":") for name in names)
    is_row = re.match(r"[-+]?\d", names[0]) and not any(map(knows, names))
    has_names = any(map(kind_of, names)) and not is_prose and not is_row
    return has_names and (not strange or (is_wide and are_codes))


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
        splits = (trimmed(split(line.strip(), delimiter)) for delimiter in ";,\t| ")
        cells = next((cells for cells in splits if len(cells) == width), [])
        if not cells or any(is_number(cell) or cell in _PROSE for cell in cells):
            continue
        if not (rows and _are_units_of(rows[-1], cells)):
            rows.append(cells)
    return names_among(rows, width)
