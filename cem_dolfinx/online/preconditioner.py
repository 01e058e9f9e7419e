"""Two-level Schwarz with the multiscale space as its coarse level."""

import numpy as np
from petsc4py import PETSc

from cem_dolfinx.errors import InputError
from cem_dolfinx.online.system import System
from cem_dolfinx.parallel import Floats, collective
from cem_dolfinx.problem.operators import Operator
from cem_dolfinx.solvers import Options

#: The local solves. Their pivots scale with the units, so none counts as zero for its size.
SCHWARZ = {
    "pc_asm_type": "basic",
    "sub_ksp_type": "preonly",
    "sub_pc_type": "lu",
    "sub_pc_factor_zeropivot": 0.0,
}
#: The elements overlap by this share of their side, in layers of nodes.
OVERLAP = 1 / 8


class TwoLevel:
    """The context of a Python PC: local solves on overlapping elements, then a coarse one.

    Args:
        system: The multiscale space.
        operator: The operator whose fine matrix the PC is given.
        scale: If the PC is given D A D in place of A, the diagonal of D at the owned nodes.
        symmetric: Whether to solve on the coarse level first as well, as CG needs.

    Attributes:
        is_frozen: Whether the local factorisations stay when the matrix changes.
    """

    def __init__(
        self,
        system: System,
        operator: Operator,
        *,
        scale: Floats | float = 1.0,
        symmetric: bool = False,
    ) -> None:
        self._system, self.operator = system, operator
        self._scale, self._symmetric = scale, symmetric
        self._local: PETSc.PC | None = None
        self.is_frozen = False

    def setUp(self, pc: PETSc.PC) -> None:
        """Factorise the elements with their overlap."""
        broken, nodes = self._system.broken, self._system.problem.grid.nodes
        if self._local is not None and self._matrix == pc.getOperators()[1]:
            self._local.setReusePreconditioner(self.is_frozen)
            self._local.setUp()
            return
        self.destroy(pc)
        self._matrix: PETSc.Mat = pc.getOperators()[1]
        with collective(broken.comm):
            if self._matrix.sizes[0] != (nodes.size_local, nodes.size_global):
                raise InputError(
                    "preconditioner: the matrix is not one of the problem's fine space"
                )
        self._local = local = PETSc.PC().create(pc.comm)
        local.setOptionsPrefix(prefix := f"{pc.getOptionsPrefix() or ''}schwarz_")
        local.setOperators(self._matrix)
        sets = [np.sort(broken.numbers[start:end]) for start, _, _, end in broken.bounds]
        sets = sets or [broken.numbers[:0]]
        indices = [PETSc.IS().createGeneral(s.astype(PETSc.IntType), PETSc.COMM_SELF) for s in sets]
        given = self._system.options.scope("krylov").scope("schwarz").given
        side = (nodes.size_global / broken.count) ** (1 / broken.grid.dim)
        with Options(
            prefix, given, SCHWARZ | {"pc_asm_overlap": max(1, round(OVERLAP * side))}
        ).applied():
            local.setType("asm")
            local.setASMLocalSubdomains(len(indices), indices)
            local.setFromOptions()
            local.setUp()
            local.setUpOnBlocks()
        self._rest, self._step = self._matrix.createVecs()

    def apply(self, pc: PETSc.PC, residual: PETSc.Vec, result: PETSc.Vec) -> None:
        """Approximate the solution for a residual."""
        assert self._local is not None
        if self._symmetric:
            result.set(0.0)
            self._add_coarse(residual, result)
            self._local.apply(self._remainder(residual, result), self._step)
            result.axpy(1.0, self._step)
        else:
            self._local.apply(residual, result)
        self._add_coarse(self._remainder(residual, result), result)

    def destroy(self, pc: PETSc.PC) -> None:
        """Free the local factorisations, and let go of the matrix."""
        if self._local is not None:
            for each in (self._local, self._rest, self._step, self._matrix):
                each.destroy()
        self._local = None

    def _remainder(self, residual: PETSc.Vec, result: PETSc.Vec) -> PETSc.Vec:
        self._matrix.mult(result, self._rest)
        self._rest.aypx(-1.0, residual)
        return self._rest

    def _add_coarse(self, residual: PETSc.Vec, result: PETSc.Vec) -> None:
        system, broken = self._system, self._system.broken
        load = system.restrict(broken.share(residual.array_r / self._scale))
        correction = system.prolong(system.solver(self.operator).solve(load))
        result.array[:] += broken.join(correction) / self._scale
