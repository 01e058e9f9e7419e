"""Two-level Schwarz with the multiscale space as its coarse level."""

from petsc4py import PETSc

from cem_dolfinx.discrete.operators import Operator
from cem_dolfinx.errors import InputError
from cem_dolfinx.online.iterative.local_solves import LocalSolves, local_solves
from cem_dolfinx.online.systems.coarse import CoarseSystem
from cem_dolfinx.parallel import Floats, collective
from cem_dolfinx.solvers import Options

#: The elements overlap by this share of their side, in layers of nodes.
WIDE_OVERLAP = 1 / 8


class TwoLevel:
    """The context of a Python PC: local solves on overlapping elements, then a coarse one.

    The elements take turns by colour, each on the residual that those before have left. This needs
    under half the iterations of solving all at once, and does not depend on the ranks.

    Args:
        system: The multiscale space.
        operator: The operator whose fine matrix the PC is given.
        scale: If the PC is given D A D in place of A, the diagonal of D at the owned nodes.
        symmetric: Whether to go back through the colours after the coarse solve, as CG needs.
        wide: Whether the overlap is `WIDE_OVERLAP`, for many iterations; or one layer, which is
            quicker to set up.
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
        self._system, self.operator = system, operator
        self._scale, self._symmetric, self._overlap = scale, symmetric, WIDE_OVERLAP * wide
        self._colours = range(system.offline.partition.colours.max() + 1)
        self._locals: LocalSolves | None = None

    def setUp(self, pc: PETSc.PC) -> None:
        """Factorise the elements with their overlap."""
        system, nodes = self._system, self._system.problem.grid.nodes
        if self._locals and self._matrix == pc.getOperators()[1]:
            self._locals.refactorise()
            return
        self.destroy(pc)
        self._matrix: PETSc.Mat = pc.getOperators()[1]
        with collective(system.comm):
            if self._matrix.sizes[0] != (nodes.size_local, nodes.size_global):
                raise InputError(
                    "preconditioner: the matrix is not one of the problem's fine space"
                )
        broken, colours = system.broken, system.offline.partition.colours
        side = (nodes.size_global / broken.count) ** (1 / broken.grid.dim)
        overlap = max(1, round(self._overlap * side))
        given = system.options.scope("krylov").scope("schwarz").given
        options = Options(f"{pc.getOptionsPrefix() or ''}schwarz_", given)
        self._rest = self._matrix.createVecLeft()
        self._locals = local_solves(self._matrix, broken, colours, overlap, options)

    def apply(self, pc: PETSc.PC, residual: PETSc.Vec, result: PETSc.Vec) -> None:
        """Set ``result`` to an approximation of A⁻¹ residual."""
        assert self._locals is not None
        result.zeroEntries()
        for colour in self._colours:
            rest = self._residual_after(residual, result) if colour else residual
            self._locals.add(colour, rest, result)
        system, broken = self._system, self._system.broken
        load = broken.share(self._residual_after(residual, result).array_r / self._scale)
        project = system.repeated_projection if self._overlap else system.projection
        result.array[:] += broken.join(project(self.operator, load)) / self._scale
        for colour in reversed(self._colours) if self._symmetric else ():
            self._locals.add(colour, self._residual_after(residual, result), result)

    def destroy(self, pc: PETSc.PC) -> None:
        """Free the local factorisations, and let go of the matrix."""
        if self._locals:
            for each in (self._locals, self._rest, self._matrix):
                each.destroy()
        self._locals = None

    def _residual_after(self, residual: PETSc.Vec, result: PETSc.Vec) -> PETSc.Vec:
        self._matrix.mult(result, self._rest)
        self._rest.aypx(-1.0, residual)
        return self._rest
