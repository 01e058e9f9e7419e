"""Tuned algebraic multigrid for the fine system, where a factorisation is too slow or too large."""

from collections.abc import Callable
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from cem_dolfinx.errors import SolveError
from cem_dolfinx.memory import return_freed_memory
from cem_dolfinx.online.systems.fine_cost import FactorCost
from cem_dolfinx.parallel import Floats, total
from cem_dolfinx.solvers import MESH_MUMPS, Options, Solver

#: The ends of one pass of a Krylov method. Further passes refine what its tolerance leaves.
_PASS = {"ksp_max_it": 200, "ksp_rtol": 1e-6}
#: A solve ends when the estimate of its relative energy error is below this.
ACCURATE = 1e-9
#: The later passes of a solve together take its residual down by this further factor.
FURTHER = 1e-5
#: A solve has failed if its corrections stop falling above this relative energy error.
ACCEPTABLE = 1e-6


def tunings(symmetric: bool) -> list[dict[str, Any]]:
    """The PETSc options of some Krylov methods with GAMG, the fastest first.

    Without a threshold, aggregates straddle channels and GAMG stalls. A smoother by incomplete
    factors copes with a low threshold, which halves the set-up in 3-D. Chebyshev's smoother cannot
    break down as those can. The last tuning is the dearest, and copes with most convection.
    """
    gmres = {"ksp_type": "gmres", "ksp_gmres_restart": 100, "pc_type": "gamg"}
    incomplete = {
        "pc_gamg_threshold": 0.01,
        "mg_levels_ksp_type": "richardson",
        "mg_levels_ksp_max_it": 1,
        "mg_levels_pc_type": "bjacobi",
        "mg_levels_sub_pc_type": "icc" if symmetric else "ilu",
        "mg_levels_sub_pc_factor_zeropivot": 0.0,  # pivots scale with the units
    }
    relaxed = {
        "pc_gamg_threshold": 0.02,
        "pc_gamg_aggressive_coarsening": 0,
        "mg_levels_ksp_type": "richardson",
        "mg_levels_pc_type": "sor",
    }
    fastest = {"ksp_type": "cg", "pc_type": "gamg"} if symmetric else gmres
    return [fastest | incomplete, gmres | {"pc_gamg_threshold": 0.05}, gmres | relaxed]


class Multigrid:
    """A Krylov method with GAMG, refined until it is right in energy. If all fail, MUMPS follows.

    At high contrast a small residual does not mean a small error. So each pass solves anew for
    the residual, and the energies of successive corrections say what is left.

    No one knows how many loads are still to come. So MUMPS also takes over once it would have been
    faster for the loads after the first.

    Args:
        comm: The ranks.
        assemble: Makes the matrix.
        apply: Multiplies a vector by the matrix, free of the rounding in its rows.
        options: The PETSc options, of which those under ``fine_`` apply.
        cost: Tells whether the matrix is symmetric, and what its factors would take.
        stays: Whether to go on iterating, however many loads come.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        assemble: Callable[[], PETSc.Mat],
        apply: Callable[[Floats], Floats],
        options: Options,
        cost: FactorCost,
        *,
        stays: bool,
    ) -> None:
        self._comm, self._assemble, self._apply, self._options = comm, assemble, apply, options
        self._mumps = MESH_MUMPS[cost.dim]
        self._untried = [_PASS | each for each in tunings(cost.is_symmetric)]
        self._untried += [self._mumps] * cost.fits
        self._solver: Solver | None = None
        self._cost, self._stays, self._loads = cost, stays, 0

    def solve(self, loads: Floats, *, roughly: bool = False) -> Floats:
        """Solve for a vector, or for the columns of a matrix; ``roughly``, in one pass."""
        self._loads += 0 if roughly else len(np.atleast_2d(loads.T))
        if not self._stays and len(self._untried) > 1 and self._cost.pays_after(self._loads - 1):
            self.destroy()
            self._untried = [self._mumps]
        while True:
            try:
                return self._with_the_first(loads, roughly)
            except SolveError as error:
                if len(self._untried) == 1:
                    raise SolveError(
                        f"{error}. Neither multigrid nor, where it fits in memory, MUMPS has "
                        "solved the fine system. Use more ranks, or a multiscale space."
                    ) from None
                self.destroy()
                del self._untried[0]

    def destroy(self) -> None:
        """Free the solver."""
        if self._solver is not None:
            self._solver.destroy()
        self._solver = None

    def _with_the_first(self, loads: Floats, roughly: bool) -> Floats:
        if self._solver is None:
            matrix = self._assemble()
            return_freed_memory()
            self._solver = Solver(matrix, self._options.scope("fine", self._untried[0]))
        if roughly or self._untried[0] is self._mumps:
            return self._solver.solve(loads)
        columns = [self._refined(self._solver, load) for load in np.atleast_2d(loads.T)]
        return np.array(columns).T.reshape(loads.shape)

    def _refined(self, solver: Solver, load: Floats) -> Floats:
        comm = self._comm
        solution, residual, energies = np.zeros_like(load), load, list[float]()
        solver.ksp.setTolerances(atol=0.0)
        while True:
            correction = solver.solve(residual)
            if not energies:  # later passes, and a rough one, stop where this load is solved
                solver.ksp.setTolerances(atol=FURTHER * solver.ksp.getResidualNorm())
            energies.append(float(np.sqrt(abs(total(comm, correction @ residual)))))
            solution = solution + correction
            residual = load - self._apply(solution)
            if _has_ended(energies):
                break
        # A preconditioner that blows up makes the corrections tiny, and leaves the residual.
        vector = solver.matrix.getDiagonal()
        diagonal = np.abs(vector.array_r)
        vector.destroy()
        left, size = total(comm, [residual @ (residual / diagonal), solution**2 @ diagonal])
        if not left <= ACCURATE**2 * size:
            raise SolveError("Multigrid has broken down")
        return solution


def _has_ended(energies: list[float]) -> bool:
    """Whether corrections with these energies have converged. Raise if they do not halve."""
    if not energies[-1] or len(energies) == 1:
        return not energies[-1]
    size, rate = energies[-1] / energies[0], energies[-1] / energies[-2]
    if not (rate <= 0.5 or size <= ACCEPTABLE):
        raise SolveError(f"Multigrid stalls at a relative energy error of {size:.1g}")
    return rate > 0.5 or size * rate <= ACCURATE
