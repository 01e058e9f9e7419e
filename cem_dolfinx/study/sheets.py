"""Tables as Markdown and as CSV. Users' text stays text in both."""

import csv
import io
import math
import re
from collections.abc import Mapping, Sequence

from cem_dolfinx.results.history import inert

_MARKUP = re.compile(r"[\\`*<>|&~$]|\](?=\()|(?<![^\W_])_|_(?![^\W_])")


def markdown(columns: Mapping[str, Sequence[str]]) -> str:
    """A Markdown table of some columns, whose headings and cells are Markdown already."""
    rows = [list(columns), ["---"] * len(columns), *zip(*columns.values(), strict=True)]
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def literal(text: str) -> str:
    """Markdown that shows a text as it is, on one line."""
    return _MARKUP.sub(r"\\\g<0>", " ".join(text.split()))


def shown(number: float, style: str) -> str:
    """A number in a format such as ``.2e``, or a dash for NaN."""
    return "–" if math.isnan(number) else format(number, style)


def comma_separated(columns: Mapping[str, Sequence[str | float]]) -> str:
    """A CSV table with texts in quotes, numbers in full, and nothing for NaN."""
    stream = io.StringIO()
    writer = csv.writer(stream, quoting=csv.QUOTE_STRINGS, lineterminator="\n")
    for row in (list(columns), *zip(*columns.values(), strict=True)):
        cells = (inert(v) if isinstance(v, str) else None if math.isnan(v) else v for v in row)
        writer.writerow(cells)
    return stream.getvalue()
