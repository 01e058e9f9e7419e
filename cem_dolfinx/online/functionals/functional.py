"""Linear functionals of a solution u and of its data f and q."""

from collections.abc import Hashable
from dataclasses import dataclass, field

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

from cem_dolfinx.discrete.loads.shapes import Shapes
from cem_dolfinx.online.span import Span
from cem_dolfinx.parallel import Floats, total


@dataclass(eq=False)
class Functional:
    """Some linear functionals of a field and of its data, a row for each.

    Attributes:
        key: What they measure.
        matrix: Their part for a broken function.
        loads: Their part for the broken loads of f and q, if any.
        influx_totals: Their part for `Shapes.influx_totals`, if any.
    """

    comm: MPI.Comm
    key: Hashable
    matrix: sp.csr_array
    loads: sp.csr_array | None = None
    influx_totals: Floats | None = None
    _reduced: Floats | None = field(default=None, init=False)

    @staticmethod
    def stack(key: Hashable, parts: list["Functional"]) -> "Functional":
        """The rows of several that have all their parts."""
        return Functional(
            parts[0].comm,
            key,
            sp.vstack([part.matrix for part in parts], format="csr"),
            sp.vstack([part.loads for part in parts], format="csr"),
            np.vstack([part.influx_totals for part in parts]),  # type: ignore[misc]
        )

    def reduced(self, system: Span) -> Floats:
        """Their values for each basis function."""
        if self._reduced is None:
            chunks = range(0, self.matrix.shape[0], 8)
            rows = [system.restrict(self.matrix[i : i + 8].toarray().T).T for i in chunks]
            self._reduced = np.vstack(rows)
        return self._reduced

    def of_load(self, load: Floats) -> Floats:
        """Their part for a further broken load."""
        assert self.loads is not None
        return total(self.comm, self.loads @ load)

    def of_shapes(self, shapes: Shapes) -> Floats:
        """Their values for each shape."""
        values = _applied(self.matrix, shapes.lifting)
        if self.loads is not None:
            values += _applied(self.loads, shapes.source) + _applied(self.loads, shapes.influx)
        values = total(self.comm, values)
        return (
            values
            if self.influx_totals is None
            else values + self.influx_totals @ shapes.influx_totals
        )


def _applied(rows: sp.csr_array, columns: Floats) -> Floats:
    """The product, reading only the few entries of the columns that it needs."""
    picked = rows.data, np.arange(rows.nnz), rows.indptr
    return sp.csr_array(picked, (rows.shape[0], rows.nnz)) @ columns[rows.indices]
