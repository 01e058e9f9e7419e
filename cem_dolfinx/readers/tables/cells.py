"""The cells of a line of delimited text, and what kind of thing each holds."""

import csv
import re

from cem_dolfinx.readers.common.numerals import is_number

#: How spreadsheets, R, databases and pandas write a missing value, in small letters.
GAPS = {"", "nan", "-nan", "na", "n/a", "#n/a", "null", "none", "nat", "<na>"}
#: A cell between spaces. A unit in brackets stays with its name, and AM or PM with its time.
WORD = re.compile(r'"[^"]*"|\S+(?:(?<![)\]])\s+[(\[][^)\]]*[)\]]|(?<=:\d\d) +[AaPp][Mm]\b)?')
# A spreadsheet's #N/A, #DIV/0! or ##### stands for a value, and must not hide its row.
_COMMENT = re.compile(
    r"""(?:^"?|(?<=\s))(?:#(?!N/A|[A-Z/0]+[!?]|#+[,;\t]|#+ +[-\d])|%|!|//|--(?= )).*""", re.M
)
_BEFORE_CLOCK = re.compile(r"(?<=\d) +(?=\d\d?:\d\d)")
_DATE = re.compile(
    r"\d{4}[-/]\d\d?\b|\d{4}([-/.])\w{1,9}\1\d|\d\d?([-/. ])(?:\d\d?|[a-z]{3,9})\2\d\d"
    r"|\d{8}(?:[T _]\d\d|\d\d:)|\d\d?[a-z]{3}\d\d"
    r"|(?:jan|feb|ma[ry]|apr|ju[nl]|aug|sep|oct|nov|dec)[a-z]*\.?[ -](?:\d\d?,? )?\d{4}",
    re.IGNORECASE,
)


def split(line: str, delimiter: str) -> list[str]:
    """The cells of a line, without their quotes. If one is left open, none counts."""
    line = line.replace('"', "") if line.count('"') % 2 else line
    if delimiter == " ":
        return [cell.strip('"') for cell in WORD.findall(line)]
    row = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    return [cell.strip().strip("'") for cell in row]


def trimmed(cells: list[str]) -> list[str]:
    """A row less the empty cells at its end."""
    return cells[: max((index + 1 for index, cell in enumerate(cells) if cell), default=0)]


def without_comments(text: str) -> str:
    """A text less its comments, with the same line numbers."""
    if any(mark in text for mark in ("#", "%", "!", "//", "--")):
        return _COMMENT.sub("", text)
    return text


def with_joined_clocks(text: str) -> str:
    """Join each time of day to its date by a T, so that no space parts them."""
    return _BEFORE_CLOCK.sub("T", text)


def kind_of(cell: str) -> str:
    """What a cell starts as: a "date", a "clock", a "number" or a "word". A gap gives ""."""
    if cell.lower() in GAPS:
        return ""
    if _DATE.match(cell):
        return "date"
    return "clock" if re.match(r"\d\d?:\d\d", cell) else "number" if is_number(cell) else "word"


def is_datum(cell: str) -> bool:
    """Whether a cell holds a number, a date or a time of day."""
    return kind_of(cell) not in ("", "word")
