"""The syntax of Eclipse decks: keywords, their records, comments and included files."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import takewhile
from pathlib import Path

from cem_dolfinx.errors import InputError
from cem_dolfinx.readers.common.encoding import read_text
from cem_dolfinx.readers.common.numerals import plain

#: Keywords whose records start with the name of an array, and which an empty record ends.
OPERATORS = (
    *("EQUALS", "ADD", "MULTIPLY", "COPY", "MINVALUE", "MAXVALUE", "COPYBOX"),
    *("EQUALREG", "ADDREG", "MULTIREG", "COPYREG", "OPERATE", "OPERATER"),
)
#: A record is split into so many items, from so many characters: the rest can only be array data.
_MOST_ITEMS, _MOST_CHARS = 16, 2000
_KEYWORD = re.compile(r"\n[ \t]*(?!(?i:nan|inf)\b)([A-Za-z][\w+-]*)(?![^\s/,])")
_PASSED_OVER = re.compile(
    r"\n[ \t]*(?:SKIP(?:100)?(?=\s).*?(?:\n\s*ENDSKIP|\Z)"
    r"|(?:CARFIN|REFINE)\s.*?\n\s*ENDFIN|TITLE\s*\n[^\n]*)",
    re.DOTALL | re.IGNORECASE,
)
_RECORD = re.compile(r"\s*+(?:[^\s/]++\s*+){0,12}(?=/)")
_ALIAS = re.compile(r"""\s*['"]?(\w+)['"]?[\s,]+(?:'([^'\n]*)'|"([^"\n]*)"|(\S+))\s*/.*""")
_FILE_NAME = re.compile(r"""\s*(?:'([^'\n]+)'|"([^"\n]+)"|(\S*[^\s/]))""")


@dataclass(frozen=True)
class Record:
    """The text between a keyword, or the record before, and the next slash."""

    keyword: str
    text: str
    line: int
    included: Path | None  # the file that holds it, unless that is the deck itself
    closed: bool = True  # whether the slash is there
    first: bool = True  # whether it is the first of its keyword

    @property
    def file(self) -> str:
        """The name of the included file, as the start of a message."""
        return f"{self.included.name}, " if self.included else ""

    def fault(self, cause: str) -> InputError:
        """An error that says where the record is."""
        line = self.line
        if self.keyword in OPERATORS:
            line += self.text.count("\n") - self.text.lstrip().count("\n")
        return InputError(f"{self.file}line {line}: {self.keyword} {cause}")

    def items(self) -> list[str | None]:
        """The first few items, with ``N*value`` spelt out and None for a default."""
        items: list[str | None] = []
        for word in re.findall(r"""[^\s,'"]+""", self.text[:_MOST_CHARS].upper())[:_MOST_ITEMS]:
            count, star, value = word.partition("*")
            repeats = star and (count or "1").isdecimal()
            items += [value or None] * min(int(count or 1), _MOST_ITEMS) if repeats else [word]
        return items


def records(text: str, folder: Path) -> Iterator[Record]:
    """Yield the first record of each keyword, and every record of an operator, up to ``END``.

    As in OPM Flow, ``END`` in an included file ends the whole deck and ``ENDINC`` only that file,
    and ``SKIP100`` skips while ``SKIP300`` does not.

    Args:
        text: The deck.
        folder: Where the names of included files start from.
    """
    return takewhile(lambda record: record.keyword != "END", _records(text, folder, (), {}))


def _records(
    text: str, folder: Path, parents: tuple[Path, ...], aliases: dict[str, str]
) -> Iterator[Record]:
    """The records of a text that ``parents`` include. ``PATHS`` adds to the folder ``aliases``."""
    file = parents[-1] if parents else None
    text = "\n" + re.sub(r"--.*", "", text) + "\n"
    text = _PASSED_OVER.sub(lambda found: "\n" * found[0].count("\n"), text)
    position = line = 0

    def advance(to: int) -> int:
        nonlocal position, line
        position, line = to, line + text.count("\n", position, to)
        return line

    while found := _KEYWORD.search(text, position):
        keyword = found[1].upper()
        here = Record(keyword, "", advance(found.end()), file)
        if keyword == "ENDINC":
            return
        if keyword == "PATHS":
            while alias := _ALIAS.match(text, position):
                aliases[alias[1]] = alias[alias.lastindex or 0]
                advance(alias.end())
        elif keyword == "INCLUDE" and (name := _FILE_NAME.match(text, position)):
            path = _included(here, name[name.lastindex or 0], folder, aliases)
            if path in parents:
                raise here.fault(f"of {path.name} includes itself")
            content = plain(read_text(path, numeric=True))
            yield from _records(content, folder, (*parents, path), aliases)
            advance(name.end())
        elif keyword in OPERATORS:
            while (rest := _RECORD.match(text, position)) and rest[0].strip():
                yield Record(keyword, rest[0], line, file, first=position == found.end())
                advance(text.index("\n", rest.end()))  # what follows a slash is a comment
            if rest is None:
                raise replace(here, line=line).fault("is not closed by a lone /")
        else:
            following = _KEYWORD.search(text, position)
            body, slash, _ = text[position : following and following.start()].partition("/")
            yield Record(keyword, body, line, file, closed=bool(slash))


def _included(record: Record, name: str, folder: Path, aliases: dict[str, str]) -> Path:
    if alias := re.search(r"\$(\w+)", name):
        if alias[1] not in aliases:
            raise record.fault(f"uses {alias[0]}, which no PATHS before it defines")
        name = name.replace(alias[0], aliases[alias[1]])
    return (folder / name.strip().replace("\\", "/")).resolve()
