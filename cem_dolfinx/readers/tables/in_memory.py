"""Columns in memory as a `Table` of texts, so that they are read by the rules of a file."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from cem_dolfinx.errors import InputError
from cem_dolfinx.readers.tables.table import Table


def table_of(data: Any) -> Table:
    """Make a table of a mapping of columns, a DataFrame, a structured array or a list of dicts.

    Its `lines` count the rows from 1. Numbers keep all their digits.
    """
    columns = [(as_text(name), _cells(column)) for name, column in _columns(data)]
    if not any(cells for _, cells in columns):
        raise InputError("it has no rows")
    first, length = columns[0][0], len(columns[0][1])
    for name, cells in columns:
        if len(cells) != length:
            raise InputError(f"the column {name} has {len(cells)} rows but {first} has {length}")
    texts = np.array([cells for _, cells in columns], "T").T
    return Table(texts, np.arange(1, length + 1), [name for name, _ in columns], delimiter=",")


def as_text(cell: object) -> str:
    """A number, a date or a name as a file would hold it. None and a masked value are empty."""
    if cell is None or cell is np.ma.masked:
        return ""
    if isinstance(cell, np.datetime64):
        return str(cell.astype("datetime64[us]"))
    if isinstance(cell, float | np.floating):
        return str(cell).removesuffix(".0")  # pandas makes 12.0 of the name 12
    return (cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell)).strip()


def _cells(column: Any) -> list[str]:
    if isinstance(column, str | bytes) or not isinstance(column, Iterable):
        column = [column]
    return [as_text(cell) for cell in column]


def _columns(data: Any) -> list[tuple[Any, Any]]:
    """The name and the cells of each column."""
    if isinstance(data, Mapping):
        return list(data.items())
    if isinstance(data, np.ndarray) and data.dtype.names:
        return [(name, data[name].ravel()) for name in data.dtype.names]
    if hasattr(data, "columns"):
        index: Any = getattr(data, "index", None)  # pandas may keep the times or the names there
        names = list(data.columns)
        if any(getattr(index, "names", ())) or getattr(index, "inferred_type", "") == "datetime64":
            data = data if set(index.names) <= set(names) else data.reset_index()
        return [(name, data[name]) for name in data.columns]
    if isinstance(data, Sequence) and all(isinstance(row, Mapping) for row in data):
        keys = dict.fromkeys(key for row in data for key in row)
        return [(key, [row.get(key) for row in data]) for key in keys]
    raise InputError(
        "must be a path, a mapping from names to columns, a DataFrame, a structured array or a "
        f"list of dicts, not this {type(data).__name__}"
    )
