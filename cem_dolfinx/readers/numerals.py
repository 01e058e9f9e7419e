"""Numbers as people and programs spell them. Every change to a text keeps its line numbers."""

import io
import re

import numpy as np

from cem_dolfinx.errors import InputError
from cem_dolfinx.parallel import Floats
from cem_dolfinx.readers.text import line_number

_NUMBER = r"[+-]?(?:(?:[0-9]++\.?[0-9]*+|\.[0-9]+)(?:[ed][+-]?[0-9]+)?|nan|inf(?:inity)?)"
NUMBER = re.compile(_NUMBER, re.IGNORECASE)
_OTHER_WORD = re.compile(rf"(?<!\S)(?!{_NUMBER}(?!\S))\S+", re.IGNORECASE)
_TYPOGRAPHY = {"−–‐‑": "-", "\u00a0\u2009\u202f": " ", "“”„": '"', "‘’": "'"}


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
    """Read numbers that white space separates. Exponents may have Fortran's ``D``.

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
        word = _OTHER_WORD.search(text)
        if word is None:
            raise
    number = first_line - 1 + line_number(text, word.start())
    raise not_a_number(word[0], number)


def not_a_number(word: str, line: int) -> InputError:
    """The error for a word that stands where a number should."""
    return InputError(
        f"line {line}: {word[:40]!r} is not a number; correct it, or make the line a comment"
    )


def with_decimal_points(text: str, delimiter: str) -> str:
    """Turn decimal commas into points and drop thousands separators, or refuse if in doubt.

    Args:
        text: Numbers that white space separates, from the first line of a file.
        delimiter: What separated them in the file. A semicolon suggests decimal commas.
    """
    marks = [mark for mark in ",." if mark in text]
    if len(marks) == 2:
        for group, decimal in (",.", ".,"):
            if _only_groups(text, group) and re.search(rf"[{group}]\d{{3}}[{decimal}]", text):
                return text.replace(group, "").replace(decimal, ".")
        odd = "." if _only_groups(text, ".") else ","
        raise _unclear(text, odd, "is in doubt, since the numbers have both commas and points")
    if marks and _only_groups(text, mark := marks[0]):
        if re.search(rf"[{mark}]\d{{3}}[{mark}]", text):
            return text.replace(mark, "")
        unusual = "." if delimiter == ";" else ","
        if mark == unusual and (mark == "," or re.search(r"(?<!\S)[+-]?\d+(?!\S)", text)):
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
        f"line {line}: {word[:40]!r} {doubt}; "
        "save the file with commas between values, decimal points and no thousands separators"
    )
