"""Two-level Schwarz with the multiscale space as its coarse level."""

import numpy as np
from petsc4py import PETSc

from cem_dolfinx.errors import InputError
from cem_dolfinx.online.coarse import CoarseSystem
from cem_dolfinx.online.rounded import RoundedBasis
from cem_dolfinx.parallel import Floats, Indices, collective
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

    The elements take turns by colour, each on the residual that those before have left. That needs
    under half the iterations of solving all at once, and does not depend on the ranks.

    Args:
        system: The multiscale space.
        operator: The operator whose fine matrix the PC is given.
        scale: If the PC is given D A D in place of A, the diagonal of D at the owned nodes.
        symmetric: Whether to go back through the colours after the coarse solve, as CG needs.
        wide: Whether the overlap is `OVERLAP`, or the least one, which is quicker to set up.

    Attributes:
        is_frozen: Whether the local factorisations stay when the matrix changes.
        rounded: A copy of the basis to use in its place, if any.
    """

    def __init__(
        self,
        system: CoarseSystem,
        operator: Operator,
        *,
        scale: Floats | float = 1.0,
        symmetric: bool = False,
        wide: bool = True,
    ) -> None:
        self._system, self.operator, self.is_frozen = system, operator, False
        self._scale, self._symmetric, self._overlap = scale, symmetric, OVERLAP * wide
        self._locals: list[PETSc.PC] = []
        self.rounded: RoundedBasis | None = None

    def setUp(self, pc: PETSc.PC) -> None:
        """Factorise the elements with their overlap."""
        broken, nodes = self._system.broken, self._system.problem.grid.nodes
        if self._locals and self._matrix == pc.getOperators()[1]:
            for local in self._locals:
                local.setReusePreconditioner(self.is_frozen)
                local.setUp()
            return
        self.destroy(pc)
        self._matrix: PETSc.Mat = pc.getOperators()[1]
        with collective(broken.comm):
            if self._matrix.sizes[0] != (nodes.size_local, nodes.size_global):
                raise InputError(
                    "preconditioner: the matrix is not one of the problem's fine space"
                )
        self._rest, self._step = self._matrix.createVecs()
        side = (nodes.size_global / broken.count) ** (1 / broken.grid.dim)
        defaults = SCHWARZ | {"pc_asm_overlap": max(1, round(self._overlap * side))}
        given = self._system.options.scope("krylov").scope("schwarz").given
        options = Options(f"{pc.getOptionsPrefix() or ''}schwarz_", given, defaults)
        colours = self._system.offline.partition.colours
        for colour in range(colours.max() + 1):
            sets = [broken.numbers[rows] for e, rows in broken.subdomains() if colours[e] == colour]
            self._add_local(sets or [broken.numbers[:0]], options)

    def apply(self, pc: PETSc.PC, residual: PETSc.Vec, result: PETSc.Vec) -> None:
        """Approximate the solution for a residual."""
        self._locals[0].apply(residual, result)
        self._sweep(self._locals[1:], residual, result)
        self._add_coarse(self._remainder(residual, result), result)
        if self._symmetric:
            self._sweep(self._locals[::-1], residual, result)

    def destroy(self, pc: PETSc.PC) -> None:
        """Free the local factorisations, and let go of the matrix."""
        if self._locals:
            for each in (*self._locals, self._rest, self._step, self._matrix):
                each.destroy()
        self._locals = []

    def _add_local(self, sets: list[Indices], options: Options) -> None:
        """Factorise the matrix on some sets of nodes."""
        self._locals.append(local := PETSc.PC().create(self._matrix.comm))
        local.setOptionsPrefix(options.prefix)
        local.setOperators(self._matrix)
        indices = [
            PETSc.IS().createGeneral(np.sort(each).astype(PETSc.IntType), PETSc.COMM_SELF)
            for each in sets
        ]
        with options.applied():
            local.setType("asm")
            local.setASMLocalSubdomains(len(indices), indices)
            local.setFromOptions()
            local.setUp()
            local.setUpOnBlocks()

    def _sweep(self, locals_: list[PETSc.PC], residual: PETSc.Vec, result: PETSc.Vec) -> None:
        for local in locals_:
            local.apply(self._remainder(residual, result), self._step)
            result.axpy(1.0, self._step)

    def _remainder(self, residual: PETSc.Vec, result: PETSc.Vec) -> PETSc.Vec:
        self._matrix.mult(result, self._rest)
        self._rest.aypx(-1.0, residual)
        return self._rest

    def _add_coarse(self, residual: PETSc.Vec, result: PETSc.Vec) -> None:
        system, broken, basis = self._system, self._system.broken, self.rounded or self._system
        load = basis.restrict(broken.share(residual.array_r / self._scale))
        correction = basis.prolong(system.solver(self.operator).solve(load))
        result.array[:] += broken.join(correction) / self._scale
