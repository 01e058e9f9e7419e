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
#: The local solves need no coarse level if so many sweeps leave less than this of a constant error,
#: and so more than halve it each.
TRIAL_SWEEPS, LOCAL = 3, 0.1


class TwoLevel:
    """The context of a Python PC: local solves on overlapping elements, then a coarse one.

    The elements take turns by colour, each on the residual that those before have left. This needs
    under half the iterations of solving all at once, and does not depend on the ranks.

    In a short time step nothing travels much further than an element. The local solves then
    converge alone, and the coarse one, which costs more and can even amplify errors in strong
    convection, is left out.

    Args:
        system: The multiscale space.
        operator: The operator whose fine matrix the PC is given.
        scale: If the PC is given D A D in place of A, the diagonal of D at the owned nodes.
        symmetric: Whether to go back through the colours after the coarse solve, as CG needs.
        wide: Whether the overlap is `WIDE_OVERLAP`, for many iterations; or one layer, which is
            quicker to set up.

    Attributes:
        is_local: Whether the coarse solve is left out.
    """

    is_local = False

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
        if self._locals and self._matrix == pc.getOperators()[1]:
            self._locals.refactorise()
        else:
            self._factorise(pc)
        shift = self.operator.factor(self._system.discrete.mass)
        is_short = bool(self._overlap) and shift > self._system.local_rate
        self.is_local = is_short and self._converges_locally()

    def _factorise(self, pc: PETSc.PC) -> None:
        system, nodes = self._system, self._system.problem.grid.nodes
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
        self._sweep(residual, result)
        if self.is_local:
            return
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

    def _sweep(self, residual: PETSc.Vec, result: PETSc.Vec) -> None:
        """Set ``result`` to what the local solves make of a residual."""
        assert self._locals is not None
        result.zeroEntries()
        for colour in self._colours:
            rest = self._residual_after(residual, result) if colour else residual
            self._locals.add(colour, rest, result)

    def _converges_locally(self) -> bool:
        """Whether a few sweeps remove the error 1.

        Where the maximum principle holds, what they leave of it bounds what they leave of any.
        """
        broken, (error, step) = self._system.broken, self._matrix.createVecs()
        residual = step.duplicate()
        error.array_w[:] = ~broken.fixed_nodes / self._scale
        for _ in range(TRIAL_SWEEPS):
            self._matrix.mult(error, residual)
            self._sweep(residual, step)
            error.axpy(-1.0, step)
        left = broken.largest(error.array_r * self._scale)
        for each in (error, step, residual):
            each.destroy()
        return left < LOCAL

    def _residual_after(self, residual: PETSc.Vec, result: PETSc.Vec) -> PETSc.Vec:
        self._matrix.mult(result, self._rest)
        self._rest.aypx(-1.0, residual)
        return self._rest
