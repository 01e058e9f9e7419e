"""Tables as Markdown and as CSV. Users' text stays text in both."""

import math
import re
from collections.abc import Mapping, Sequence

from cem_dolfinx.results.table import csv_text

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
    """Some columns by their headings, as `csv_text` writes them."""
    return csv_text(list(columns), zip(*columns.values(), strict=True))
