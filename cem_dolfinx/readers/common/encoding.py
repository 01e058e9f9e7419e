"""Decoding text files as editors, spreadsheets and shells save them."""

import codecs
import gzip
import re
from pathlib import Path

from cem_dolfinx.errors import InputError
from cem_dolfinx.readers.common.checks import reading

GZIP = b"\x1f\x8b"  #: How a gzip file starts.
HEAD_BYTES = 4096  #: The start of a file that is searched for signs of its encoding or format.
#: The wide encodings. UTF-32 comes first, since its little-endian mark starts with UTF-16's.
_WIDE = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be")
_CONTROL = bytes([*range(9), *range(14, 32)])  #: Control bytes, less white space: not in text.
_BEFORE_COMMENT = re.compile(r"""(?:"(?:\\.|[^"\\])*"|'[^']*'|[^#])*""")


class NotText(InputError):
    """A file that should be text is binary."""


def read_text(path: Path, *, numeric: bool = False) -> str:
    """Read UTF-8, UTF-16 or UTF-32 text, with or without a byte-order mark, also from gzip.

    A legacy code page cannot be told from its bytes, so it is accepted only where the choice
    cannot change a value: in ``#`` comments, or anywhere in a file of numbers.

    Args:
        path: The file.
        numeric: Whether all values in the file are numbers, and its words only labels.

    Returns:
        The text, with line feeds as line ends, without byte-order mark or final Ctrl-Z.

    Raises:
        InputError: If the file is missing, empty, unreadable or not text.
    """
    path = Path(path)
    with reading(path):
        data = path.read_bytes()
        if data.startswith(GZIP):
            data = gzip.decompress(data)
        if encoding := _wide_encoding(data):
            try:
                data = data.decode(encoding).encode()
            except UnicodeDecodeError:
                raise NotText(f"a binary file, or {encoding} text that is cut short") from None
        data = data.replace(codecs.BOM_UTF8, b"").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        if data.rstrip().endswith(b"\x1a"):
            data = data.rstrip().rstrip(b"\x1a")
        if len(data.translate(None, _CONTROL)) < len(data):
            raise NotText("a binary file, not text")
        try:
            return data.decode()
        except UnicodeDecodeError:
            if numeric:
                return data.decode("cp1252", errors="replace")
        text = data.decode(errors="replace")
        for number, line in enumerate(text.split("\n"), 1):
            if (values := _BEFORE_COMMENT.match(line)) and "\ufffd" in values[0]:
                fault = f"line {number}: {line.strip()!r} is in an unknown code page"
                raise InputError(f"{fault}; save the file as UTF-8")
        return text


def unpacked(path: Path) -> Path:
    """A path less the suffix of gzip."""
    return path.with_suffix("") if path.suffix.lower() == ".gz" else path


def line_number(text: str, position: int) -> int:
    """The line, counted from 1, that holds a position of a text."""
    return text.count("\n", 0, position) + 1


def _wide_encoding(data: bytes) -> str | None:
    """Tell UTF-16 and UTF-32 by the mark, or else by the zero bytes of ASCII characters."""
    for encoding in _WIDE:
        if data.startswith("\N{BYTE ORDER MARK}".encode(encoding)):
            return encoding
    if b"\0" in (head := data[:HEAD_BYTES]):
        for encoding in _WIDE:
            sample = head.decode(encoding, errors="replace")
            if 2 * len(re.findall(r"[\t\n\r -~]", sample)) > len(sample):
                return encoding
    return None
