"""The facets of the cells as a finite-volume method sees them, and fluxes through them."""

from functools import cached_property
from typing import Any

import basix
import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem, la
from petsc4py import PETSc

from cem_dolfinx.mesh.grid import Grid
from cem_dolfinx.mesh.named_mesh import facets_of_cells, geometry_functions
from cem_dolfinx.mesh.shared import function_space, zero_function
from cem_dolfinx.parallel import Floats, Indices, Mask, offset, shared_sum


class Faces:
    """The facets of the owned cells, each seen from its cell.

    Arrays over faces are ``[owned cell, its facet]``, and a flux is positive outwards. Nothing here
    needs ghost cells.

    Attributes:
        space: The lowest-order Raviart–Thomas space, which has one unknown on each facet.
        neighbours: The global number of the cell behind each face, or -1.
    """

    def __init__(self, grid: Grid) -> None:
        self._grid, self._count = grid, grid.domain.owned_cells
        self.space = function_space(grid.mesh, ("RT", 1))
        self._dofs = self.space.dofmap.list[: self._count]
        self._numbers = offset(grid.comm, self._count) + np.arange(self._count)
        own = np.broadcast_to(self._numbers[:, None] + 1.0, self._dofs.shape)
        self.neighbours = np.rint(self.both_sides(own) - own).astype(np.int64) - 1
        self._facet_volume = basix.cell.facet_reference_volumes(grid.mesh.basix_cell())[0]
        self._signs = np.sign(self._numbers[:, None] - self.neighbours)

    def both_sides(self, values: Floats) -> Floats:
        """The sum of the values that the one or two cells of a facet give it."""
        index_map = self.space.dofmap.index_map
        return shared_sum(index_map, self._dofs.ravel(), values.ravel())[self._dofs]

    def net(self, values: Floats) -> Floats:
        """A cell's own value less that of the cell behind the face: antisymmetric, like a flux."""
        return self._signs * self.both_sides(self._signs * values)

    def among(self, facets: Indices) -> Mask:
        """Which faces are among some boundary facets."""
        return np.isin(facets_of_cells(self._grid.mesh)[: self._count], facets)

    def one_sided(self, p: Floats, tensors: Floats) -> tuple[Floats, Floats]:
        """The flux −∫ν·A∇p as each cell sees it, and the resistance from its midpoint to the face.

        Args:
            p: The values at the local nodes.
            tensors: A on each owned cell.
        """
        grid, dim, cell = self._grid, self._grid.dim, self._grid.mesh.basix_cell()
        corners = grid.mesh.geometry.x[grid.mesh.geometry.dofmaps[0][: self._count], :dim]
        corners = corners - grid.domain.midpoints[: self._count, None, :dim]
        values = p[grid.space.dofmap.list[: self._count]]
        values = values - values[:, :1]
        centres = basix.geometry(cell)[basix.topology(cell)[dim - 1]].mean(axis=1)
        maps = np.asarray(basix.cell.facet_jacobians(cell))  # from the reference facet to each
        stretches = np.sqrt(np.linalg.det(maps.mT @ maps))[:, None]
        areas = basix.cell.facet_outward_normals(cell) * stretches * self._facet_volume
        element = grid.space.element.basix_element
        fluxes, resistances = np.empty((2, *self._dofs.shape))
        for face, (centre, area) in enumerate(zip(centres, areas, strict=True)):
            shape, *slopes = geometry_functions(grid.mesh, centre[None], 1)[:, 0]
            jacobians = np.einsum("jn,cni->cij", slopes, corners)
            inverses = np.linalg.inv(jacobians)
            normals = np.abs(np.linalg.det(jacobians))[:, None] * (area @ inverses)  # ν |face|
            basis = np.asarray(element.tabulate(1, centre[None]))[1:, 0, :, 0]
            gradients = np.einsum("cj,cji->ci", values @ basis.T, inverses)
            conducted = np.einsum("cij,cj->ci", tensors, normals)
            fluxes[:, face] = -np.vecdot(conducted, gradients)
            depths = np.vecdot(shape @ corners, normals)
            resistances[:, face] = depths / np.vecdot(conducted, normals)
        return fluxes, np.abs(resistances)

    def integrals(self, density: Any, facets: Indices) -> Floats:
        """The integral of a UFL expression over each face among some boundary facets."""
        normal = ufl.FacetNormal(self._grid.mesh)
        across = ufl.dot(ufl.TestFunction(self.space), normal)
        # On its own facet, ψ·ν is the flux of ψ over the facet's size, and on others it is 0.
        size = ufl.classes.FacetJacobianDeterminant(self._grid.mesh) * self._facet_volume
        moments = self._assembled(density * abs(size) * across * self._grid.ds(facets))
        return np.where(self.among(facets), moments / self._unit_fluxes, 0.0)

    def laplacian(self, transmissibilities: Floats, ground: Floats) -> PETSc.Mat:
        """The cell-to-cell matrix of two-point fluxes, with ``ground`` added to its diagonal."""
        comm, inner = self._grid.comm, self.neighbours >= 0
        size = comm.allreduce(self._count)
        own = np.arange(self._count)
        rows = np.append(own, np.broadcast_to(own[:, None], inner.shape)[inner])
        columns = np.append(self._numbers, self.neighbours[inner])
        entries = np.append(transmissibilities.sum(axis=1) + ground, -transmissibilities[inner])
        matrix = sp.csr_array((entries, (rows, columns)), (self._count, size))
        csr = *(x.astype(PETSc.IntType) for x in (matrix.indptr, matrix.indices)), matrix.data
        return PETSc.Mat().createAIJ(((self._count, size),) * 2, csr=csr, comm=comm)

    def function(self, fluxes: Floats) -> fem.Function:
        """The function of `space` that has these fluxes."""
        function = zero_function(self.space)
        function.x.array[self._dofs] = fluxes / self._unit_fluxes
        function.x.scatter_forward()
        return function

    @cached_property
    def _unit_fluxes(self) -> Floats:
        """The flux of each basis function ψ through its face.

        The reference cell gives its size. Its sign shows in ∫ (∇·ψ) n, with the number n of a cell.
        """
        cell, element = self._grid.mesh.basix_cell(), self.space.element.basix_element
        middle = basix.geometry(cell).mean(axis=0, keepdims=True)
        slopes = np.asarray(element.tabulate(1, middle))[1:, 0]
        sizes = np.abs(np.einsum("iji->j", slopes)) * basix.cell.volume(cell)
        numbers = self._grid.cell_function(self._numbers + 1.0)
        jumps = self._assembled(ufl.div(ufl.TestFunction(self.space)) * numbers * ufl.dx)
        return sizes * np.sign(jumps) * self._signs

    def _assembled(self, form: ufl.Form) -> Floats:
        vector = fem.assemble_vector(self._grid.compiled(form))
        vector.scatter_reverse(la.InsertMode.add)
        vector.scatter_forward()
        return vector.array[self._dofs]
