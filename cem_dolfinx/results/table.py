"""Tables as CSV, in which users' text stays text."""

import csv
import io
import math
from collections.abc import Iterable, Sequence
from itertools import chain

type Row = Sequence[str | float]


def csv_text(header: Sequence[str], rows: Iterable[Row]) -> str:
    """A CSV table with texts in quotes, numbers in full, and nothing for NaN."""
    stream = io.StringIO()
    writer = csv.writer(stream, quoting=csv.QUOTE_STRINGS, lineterminator="\n")
    for row in chain([header], rows):
        cells = (inert(v) if isinstance(v, str) else None if math.isnan(v) else v for v in row)
        writer.writerow(cells)
    return stream.getvalue()


def inert(text: str) -> str:
    """A text, with ``'`` in front if a spreadsheet would take it for a formula."""
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text
