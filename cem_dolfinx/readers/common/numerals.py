"""Numbers as people and programs spell them. Every change to a text keeps its line numbers."""

import io
import re

import numpy as np

from cem_dolfinx.errors import InputError
from cem_dolfinx.parallel import Floats, Indices
from cem_dolfinx.readers.common.checks import check_size
from cem_dolfinx.readers.common.encoding import line_number

_NUMBER = r"[+-]?(?:(?:[0-9]++\.?[0-9]*+|\.[0-9]+)(?:[ed][+-]?[0-9]+)?|nan|inf(?:inity)?)"
NUMBER = re.compile(_NUMBER, re.IGNORECASE)
_OTHER_WORD = re.compile(rf"(?<!\S)(?!{_NUMBER}(?!\S))\S+", re.IGNORECASE)
#: Fortran leaves out the E of an exponent of three digits, as in 0.4250-187.
_BARE_EXPONENT = re.compile(r"(?<!\S)([+-]?\d*\.\d+)([+-][1-3]\d\d)(?!\S)")
_TYPOGRAPHY = {"−–‐‑": "-", "\u00a0\u2009\u202f": " ", "“”„": '"', "‘’": "'"}
_SHOWN = 40  #: The most characters of a word that a message quotes.


def plain(text: str) -> str:
    """Replace typographic minus signs, spaces and quotes by those of ASCII."""
    if not text.isascii():
        if "\t" in text:  # between tabs, a no-break space separates thousands
            text = re.sub(r"(?<=\d)[\u00a0\u202f](?=\d{3})", "", text)
        for characters, replacement in _TYPOGRAPHY.items():
            for character in characters:
                text = text.replace(character, replacement)
    return text


def parse_numbers(text: str, first_line: int = 1) -> Floats:
    """Read numbers that white space separates. Exponents may have Fortran's ``D``, or no letter.

    Args:
        text: The numbers.
        first_line: The line of the file on which the text starts.
    """
    if not text.strip():
        return np.empty(0)
    line = text.replace("\n", " ").replace("D", "e").replace("d", "e")
    try:
        return np.loadtxt(io.StringIO(line), comments=None, ndmin=1)
    except ValueError:
        if _BARE_EXPONENT.search(text):
            return parse_numbers(_BARE_EXPONENT.sub(r"\1e\2", text), first_line)
        word = _OTHER_WORD.search(text)
        if word is None:
            raise
    raise not_a_number(word[0], first_line - 1 + line_number(text, word.start()))


def parse_runs(text: str, first_line: int = 1) -> tuple[Floats, Floats, Indices]:
    """Read numbers among which Fortran's ``3*0.5`` stands for a run of equal ones.

    Returns:
        For each run its value, its length and its line.
    """
    if "*" in text and (odd := re.search(r"(?<!\d)\*|\*(?![-+.\d])|\*\S*\*", text)):
        line = first_line - 1 + line_number(text, odd.start())
        raise InputError(f"line {line}: a repeat needs count and value, as in 3*0.5")
    numbers = parse_numbers(text.replace("*", " "), first_line)
    characters = np.frombuffer(f" {text}".encode(), np.uint8)
    gap = (characters <= ord(" ")) | (characters == ord("*"))
    starts = np.flatnonzero(gap[:-1] & ~gap[1:])
    lines = first_line + np.flatnonzero(characters == ord("\n")).searchsorted(starts, "right")
    repeated = np.flatnonzero(characters[starts] == ord("*"))
    counts = np.ones(len(numbers))
    counts[repeated], counts[repeated - 1] = numbers[repeated - 1], 0
    if (odd_counts := np.flatnonzero((counts < 0) | (counts % 1 != 0))).size:
        raise InputError(f"line {lines[odd_counts[0]]}: a repeat count is not a whole number")
    runs = counts > 0
    return numbers[runs], counts[runs], lines[runs]


def parse_rows(text: str, first_line: int = 1) -> tuple[Floats, Indices, Indices]:
    """Read numbers with their repeats spelt out.

    Returns:
        The numbers, the lines that hold any, and how many each of those holds.
    """
    values, counts, lines = parse_runs(text, first_line)
    check_size([int(counts.sum())])
    widths = np.bincount(lines, counts).astype(int)
    filled = np.flatnonzero(widths)
    return np.repeat(values, counts.astype(int)), filled, widths[filled]


def not_a_number(word: str, line: int) -> InputError:
    """The error for a word that stands where a number should."""
    return InputError(
        f"line {line}: {word[:_SHOWN]!r} is not a number; correct it, or make the line a comment"
    )


def missing_value(line: int) -> InputError:
    """The error for an empty cell."""
    return InputError(f"line {line}: a value is missing; fill it in")


def is_number(cell: str) -> bool:
    """Whether a cell is a number or a repeat, with any decimal mark and thousands separators."""
    digits = re.sub(r"[.,]|^\d+\*| (?=\d{3}\b)", "", cell)
    return bool(NUMBER.fullmatch(digits) or _BARE_EXPONENT.fullmatch(cell))


def without_spaces(text: str, delimiter: str) -> str:
    """Drop the spaces around the cells of a text and between thousands, and refuse any others."""
    if " " not in text and "\t" not in text:
        return text
    mark = re.escape(delimiter)
    text = re.sub(r" (?<=\d )(?=\d{3}(?!\d))", "", text)  # as in 12 500
    if parted := re.search(rf"[ \t](?<=[^\s{mark}].)[ \t]*+[^\s{mark}]+", text):
        start = max(text.rfind(edge, 0, parted.start()) for edge in (delimiter, "\n")) + 1
        raise not_a_number(text[start : parted.end()].strip(), line_number(text, start))
    return text.replace(" ", "").replace("\t", "")


def with_decimal_points(text: str, delimiter: str, beside: str = "") -> str:
    """Turn decimal commas into points and drop thousands separators, or refuse if in doubt.

    Args:
        text: Numbers that white space separates, from the first line of a file.
        delimiter: What separated the numbers in the file. A semicolon suggests decimal commas.
        beside: Other numbers of the file, which may show its decimal mark.
    """
    marks = [mark for mark in ",." if mark in text]
    if len(marks) == 2:
        for group, decimal in (",.", ".,"):
            if _only_groups(text, group) and re.search(rf"[{group}]\d{{3}}[{decimal}]", text):
                return text.replace(group, "").replace(decimal, ".")
        odd = "." if _only_groups(text, ".") else ","
        raise _unclear(text, odd, "is in doubt, since the numbers have both commas and points")
    if marks and _only_groups(f"{text} {beside}", mark := marks[0]):
        if re.search(rf"[{mark}]\d{{3}}[{mark}]", text):
            return text.replace(mark, "")
        unusual, other = "." if delimiter == ";" else ",", ",.".replace(mark, "")
        has_whole = re.search(r"(?<!\S)[+-]?\d+(?!\S)", text)
        if (mark == unusual and (mark == "," or has_whole)) or not _only_groups(beside, other):
            raise _unclear(text, mark, "may have a decimal mark or a thousands separator")
    return text.replace(",", ".")


def _only_groups(text: str, mark: str) -> bool:
    """Whether every word with the mark could have it as a thousands separator."""
    grouped = rf"[+-]?[1-9]\d{{0,2}}(?:[{mark}]\d{{3}})+(?:[^\s\deE{mark}]\d*)?(?!\S)"
    return not re.search(rf"(?<!\S)(?!{grouped})[^\s{mark}]*[{mark}]", text)


def _unclear(text: str, mark: str, doubt: str) -> InputError:
    line = line_number(text, text.index(mark))
    word = next(word for word in text.split("\n")[line - 1].split() if mark in word)
    return InputError(
        f"line {line}: {word[:_SHOWN]!r} {doubt}; "
        "save the file with commas between values, decimal points and no thousands separators"
    )
