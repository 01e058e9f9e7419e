"""Linear functionals of a solution u and of its data f and q."""

from collections.abc import Hashable
from dataclasses import dataclass, field

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

from cem_dolfinx.discrete.loads.shapes import Shapes
from cem_dolfinx.online.span import Span
from cem_dolfinx.parallel import Floats, total

#: So many rows are made dense at a time, as each takes the memory of a fine vector.
DENSE_ROWS = 8


@dataclass(eq=False)
class Functional:
    """Linear functionals ℓ = matrix·u + loads·(f + q) + influx_totals·(the totals of q).

    Attributes:
        key: The name under which the functionals' values are cached.
        matrix: The rows that act on the broken function u, one for each functional.
        loads: The rows that act on the broken loads of f and q, if any.
        influx_totals: The rows that act on `Shapes.influx_totals`, if any.
    """

    comm: MPI.Comm
    key: Hashable
    matrix: sp.csr_array
    loads: sp.csr_array | None = None
    influx_totals: Floats | None = None
    _reduced: Floats | None = field(default=None, init=False)

    @staticmethod
    def stack(key: Hashable, parts: list["Functional"]) -> "Functional":
        """Join the rows of several functionals, each of which has all three parts."""
        return Functional(
            parts[0].comm,
            key,
            sp.vstack([part.matrix for part in parts], format="csr"),
            sp.vstack([part.loads for part in parts], format="csr"),
            np.vstack([part.influx_totals for part in parts]),  # type: ignore[misc]
        )

    def reduced(self, system: Span) -> Floats:
        """The product matrix · Ψ: the value of each functional for each function of a span."""
        if self._reduced is None:
            starts = range(0, self.matrix.shape[0], DENSE_ROWS)
            chunks = (self.matrix[i : i + DENSE_ROWS].toarray() for i in starts)
            self._reduced = np.vstack([system.restrict(chunk.T).T for chunk in chunks])
        return self._reduced

    def of_load(self, load: Floats) -> Floats:
        """The product loads · b: what a further broken load b adds to each functional."""
        assert self.loads is not None
        return total(self.comm, self.loads @ load)

    def of_shapes(self, shapes: Shapes) -> Floats:
        """The value of each functional (a row) for each shape's lifting and loads (a column)."""
        values = _applied(self.matrix, shapes.lifting)
        if self.loads is not None:
            values += _applied(self.loads, shapes.source) + _applied(self.loads, shapes.influx)
        values = total(self.comm, values)
        if self.influx_totals is not None:
            values = values + self.influx_totals @ shapes.influx_totals
        return values


def _applied(rows: sp.csr_array, columns: Floats) -> Floats:
    """The product rows @ columns, reading only the few entries of the columns that it needs."""
    picked = rows.data, np.arange(rows.nnz), rows.indptr
    return sp.csr_array(picked, (rows.shape[0], rows.nnz)) @ columns[rows.indices]
