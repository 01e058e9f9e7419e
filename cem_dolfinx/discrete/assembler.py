"""Assembly on a broken space, which does not repeat what it has done for the same inputs."""

from copy import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem, la
from mpi4py import MPI

from cem_dolfinx.kernels.forms import compile_form
from cem_dolfinx.parallel import Floats, Indices, admit, total
from cem_dolfinx.solvers import with_values


@dataclass(frozen=True, eq=False)
class Assembled[T]:
    """A form's matrix or vector, with copies of the constants and coefficients that gave it."""

    result: T
    inputs: list[Floats]


class Assembler:
    """Assembles forms into this rank's rows, and remembers the integrals over all cells.

    Forms of one UFL signature differ only in the values of their constants and coefficients. So
    only those subdomains are assembled again in which a cell has other values.

    Args:
        comm: The ranks.
        labels: The subdomain of each owned cell.
        owners: The rank of each subdomain.
        starts: The first row of each subdomain of this rank, and then the number of rows.
    """

    def __init__(self, comm: MPI.Comm, labels: Indices, owners: Indices, starts: Indices) -> None:
        self._comm, self._labels, self._is_owned = comm, labels, owners == comm.rank
        self._starts, self._size = starts, int(starts[-1])
        self._workspace: la.MatrixCSR | None = None
        self._pattern: tuple[Indices, Indices] | None = None
        self._matrices: dict[str, Assembled[sp.csr_array]] = {}
        self._inherited: dict[str, Assembled[sp.csr_array]] = {}
        self._latest_vector: dict[bytes, Assembled[Floats]] = {}

    def successor(self) -> "Assembler":
        """A new assembler that may reuse this one's matrices, but hands on only those it uses."""
        other = copy(self)
        other._matrices, other._inherited = {}, dict(self._matrices)
        if other._workspace is not None:
            admit(self._comm, other)
        return other

    def matrix(self, form: fem.Form) -> sp.csr_array:
        """Assemble a form. Integrals over all cells share one pattern and one pair of indices."""
        if not _covers_the_cells(form):
            return self._assembled(form, fem.create_matrix(form))
        if self._workspace is None:
            admit(self._comm, self)
            self._workspace = fem.create_matrix(form)
        else:
            self._workspace.set_value(0.0)
        matrix = self._assembled(form, self._workspace, self._pattern)
        self._pattern = matrix.indices, matrix.indptr
        return matrix

    def release(self) -> None:
        """Free the work matrix for integrals over cells. The next such integral makes a new one."""
        self._workspace = None

    def cell_matrix(self, form: ufl.Form) -> sp.csr_array:
        """The matrix of an integral over all cells. It may be shared, so do not write to it."""
        signature, inputs = form.signature(), _inputs(form, len(self._labels))
        known = self._inherited.pop(signature, None) or self._matrices.get(signature)
        matrix = self._mended(known, form, inputs) if known else self.matrix(compile_form(form))
        self._matrices[signature] = Assembled(matrix, inputs)
        return matrix

    def vector(self, form: fem.Form) -> Floats:
        """Assemble a linear form. The latest integral over all cells is reused if unchanged."""
        if not _covers_the_cells(form):
            return self._vector(form)
        signature = form.module.ffi.string(form.ufcx_form.signature)  # type: ignore[union-attr]
        constants: Any = fem.pack_constants(form)
        coefficients: Any = fem.pack_coefficients(form)
        inputs, known = [constants, *coefficients.values()], self._latest_vector.get(signature)
        if known is None or total(self._comm, 1 - all(map(np.array_equal, known.inputs, inputs))):
            known = Assembled(self._vector(form, constants, coefficients), inputs)
            self._latest_vector = {signature: known}
        return known.result.copy()

    def _vector(self, form: fem.Form, *packed: Any) -> Floats:
        vector = fem.assemble_vector(form, *packed)
        vector.scatter_reverse(la.InsertMode.add)
        return vector.array[: self._size].copy()

    def _mended(
        self, known: Assembled[sp.csr_array], form: ufl.Form, inputs: list[Floats]
    ) -> sp.csr_array:
        """A known matrix, with new blocks for the subdomains in which a cell has other inputs."""
        differs = np.zeros(len(self._labels), bool)
        for old, new in zip(known.inputs, inputs, strict=True):
            differs |= (old != new).any(axis=1)
        counts = np.bincount(self._labels[differs], minlength=len(self._is_owned))
        if not (stale := total(self._comm, counts) > 0).any():
            return known.result
        if stale.all():
            return self.matrix(compile_form(form))
        cells = [(1, np.flatnonzero(stale[self._labels]).astype(np.int32))]
        parts = [i.reconstruct(subdomain_id=1, subdomain_data=cells) for i in form.integrals()]
        blocks, old = self.matrix(compile_form(ufl.Form(parts))), known.result  # no other entries
        values = old.data.copy()
        values[np.repeat(stale[self._is_owned], np.diff(old.indptr[self._starts]))] = blocks.data
        return with_values(old, values)

    def _assembled(
        self, form: fem.Form, matrix: la.MatrixCSR, pattern: tuple[Indices, Indices] | None = None
    ) -> sp.csr_array:
        """Add a form to a matrix, and copy this rank's rows, whose ``pattern`` may be known."""
        fem.assemble_matrix(matrix, form)  # type: ignore[arg-type]
        matrix.scatter_reverse()
        if pattern is None:
            rows = matrix.indptr[: self._size + 1].astype(np.int32)
            pattern = matrix.indices[: rows[-1]].copy(), rows
        values = matrix.data[: len(pattern[0])].copy()
        return sp.csr_array((values, *pattern), shape=(self._size, self._size))


def is_over_all_cells(form: ufl.Form) -> bool:
    """Whether a form has integrals over all cells, and no others."""
    kinds = {(each.integral_type(), each.subdomain_id()) for each in form.integrals()}
    return kinds == {("cell", "everywhere")}


def _covers_the_cells(form: fem.Form) -> bool:
    """`is_over_all_cells`, for a compiled form."""
    is_on_cells = form.integral_types == {fem.IntegralType.cell}
    return is_on_cells and form.ufcx_form.form_integral_ids[0] < 0


def _inputs(form: ufl.Form, cells: int) -> list[Floats]:
    """What a form's signature leaves open: a row for a constant, a row a cell for a function."""
    inputs = [np.array(constant.value).reshape(1, -1) for constant in form.constants()]
    for function in form.coefficients():
        dofmap = function.function_space.dofmap
        values = function.x.array.reshape(-1, dofmap.bs).take(dofmap.list[:cells], axis=0)
        inputs.append(values.reshape(cells, dofmap.bs * dofmap.list.shape[1]))
    return inputs
