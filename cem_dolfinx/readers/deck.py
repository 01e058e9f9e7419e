"""The syntax of Eclipse decks: keywords, their records, comments and included files."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from cem_dolfinx.errors import InputError
from cem_dolfinx.readers.numerals import plain
from cem_dolfinx.readers.text import read_text

# Keywords whose records start with the name of an array, and which an empty record ends.
OPERATORS = (
    *("EQUALS", "ADD", "MULTIPLY", "COPY", "MINVALUE", "MAXVALUE", "COPYBOX"),
    *("EQUALREG", "ADDREG", "MULTIREG", "COPYREG", "OPERATE", "OPERATER"),
)
_KEYWORD = re.compile(r"\n[ \t]*(?!(?i:nan|inf)\b)([A-Za-z][\w+-]*)(?![^\s/])")
_PASSED_OVER = re.compile(
    r"\n[ \t]*(?:SKIP\s.*?\n\s*ENDSKIP|(?:CARFIN|REFINE)\s.*?\n\s*ENDFIN|TITLE\s*\n[^\n]*)",
    re.DOTALL | re.IGNORECASE,
)
_RECORD = re.compile(r"\s*+(?:[^\s/]++\s*+){0,12}(?=/)")
_FILE_NAME = re.compile(r"""\s*(?:'([^'\n]+)'|"([^"\n]+)"|(\S*[^\s/]))""")


@dataclass(frozen=True)
class Record:
    """The text between a keyword, or the record before, and the next slash."""

    keyword: str
    text: str
    line: int
    file: str  # the included file that holds it, as the start of a message
    closed: bool = True  # whether the slash is there
    first: bool = True  # whether it is the first of its keyword

    def fault(self, cause: str) -> InputError:
        """An error that says where the record is."""
        line = self.line
        if self.keyword in OPERATORS:
            line += self.text.count("\n") - self.text.lstrip().count("\n")
        return InputError(f"{self.file}line {line}: {self.keyword} {cause}")

    def items(self) -> list[str | None]:
        """The first few items, with ``N*value`` spelt out and None for a default."""
        items: list[str | None] = []
        for word in self.text.replace("'", " ").replace('"', " ").upper().split()[:16]:
            count, star, value = word.partition("*")
            repeats = star and (count or "1").isdecimal()
            items += [value or None] * min(int(count or 1), 16) if repeats else [word]
        return items


def records(text: str, folder: Path, parents: tuple[Path, ...] = ()) -> Iterator[Record]:
    """Yield the first record of each keyword, and every record of an operator, up to ``END``.

    Args:
        text: The deck.
        folder: Where the names of included files start from.
        parents: The included files that lead to this text.
    """
    file = f"{parents[-1].name}, " if parents else ""
    text = "\n" + re.sub(r"--.*", "", text) + "\n"
    text = _PASSED_OVER.sub(lambda found: "\n" * found[0].count("\n"), text)
    position = line = 0

    def advance(to: int) -> int:
        nonlocal position, line
        position, line = to, line + text.count("\n", position, to)
        return line

    while found := _KEYWORD.search(text, position):
        keyword = found[1].upper()
        advance(found.end())
        if keyword == "END":
            return
        if keyword == "INCLUDE" and (name := _FILE_NAME.match(text, position)):
            path = (folder / name[name.lastindex or 0].replace("\\", "/")).resolve()
            if path in parents:
                raise InputError(f"{file}line {line}: INCLUDE of {path.name} includes itself")
            yield from records(plain(read_text(path, numeric=True)), folder, (*parents, path))
            advance(name.end())
        elif keyword in OPERATORS:
            while (rest := _RECORD.match(text, position)) and rest[0].strip():
                yield Record(keyword, rest[0], line, file, first=position == found.end())
                advance(text.index("\n", rest.end()))  # what follows a slash is a comment
            if rest is None:
                raise InputError(f"{file}line {line}: {keyword} is not closed by a lone /")
        else:
            following = _KEYWORD.search(text, position)
            body, slash, _ = text[position : following and following.start()].partition("/")
            yield Record(keyword, body, line, file, closed=bool(slash))
