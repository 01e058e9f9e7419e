"""The fastest solver for fine members, and the loosest tolerance that matches our errors."""

import time
from typing import Any

import numpy as np
from petsc4py import PETSc

from benchmarks.clock import timed
from benchmarks.family.accuracy import errors
from benchmarks.family.case import PILOTS, STEPS, members
from benchmarks.family.plain import Plain, PlainPumping
from cem_dolfinx.online.systems.fine_multigrid import tunings
from cem_dolfinx.parallel import Floats

#: The PETSc options of some solvers, by name.
type Solvers = dict[str, dict[str, Any]]

#: The tolerance is the median of those that so many members need.
SAMPLE = 3
#: A solver is given up after so many seconds on one member.
PATIENCE = 60.0
#: The loosest tolerance. The norm that CG watches can rise while the errors fall.
LOOSEST = 0.5
#: The member whose multiplier is 1.
UNSCALED = np.ones(PILOTS**2)

CG = {"ksp_type": "cg", "ksp_norm_type": "natural", "ksp_max_it": 10_000}
ICC = CG | {"pc_type": "icc"}
_DIRECT = {"ksp_type": "preonly", "pc_type": "cholesky"}
CHOLESKY = _DIRECT | {"pc_factor_mat_solver_type": "mumps"}
_GAMG = {f"CG, GAMG tuning {number}": each | CG for number, each in enumerate(tunings(True), 1)}


def direct_solvers() -> Solvers:
    """The Cholesky factorisations of this PETSc. They keep their ordering between members."""
    solvers = {"Cholesky of MUMPS": CHOLESKY}
    if PETSc.Sys.hasExternalPackage("suitesparse"):
        solvers["CHOLMOD"] = _DIRECT | {"pc_factor_mat_solver_type": "cholmod"}
    return solvers


def all_direct_solvers() -> Solvers:
    """Those and PETSc's own, which is slow to factorise a large matrix but fast to substitute."""
    return direct_solvers() | {"Cholesky of PETSc": _DIRECT | {"pc_factor_mat_ordering_type": "nd"}}


def fresh_solvers(dim: int) -> Solvers:
    """Solvers that build their factors or their hierarchy for each member."""
    solvers = {name: each | {"pc_gamg_reuse_interpolation": False} for name, each in _GAMG.items()}
    if PETSc.Sys.hasExternalPackage("hypre"):
        strength = {"pc_hypre_boomeramg_strong_threshold": 0.25 if dim == 2 else 0.5}
        solvers["CG, BoomerAMG"] = CG | {"pc_type": "hypre"} | strength
    return solvers | direct_solvers() if dim == 2 else {"CG, ICC(0)": ICC} | solvers


def reusing_solvers() -> Solvers:
    """GAMG with the interpolations of the unscaled medium, or with its whole hierarchy."""
    kept = {"interpolations": "pc_gamg_reuse_interpolation", "all": "ksp_reuse_preconditioner"}
    return {
        f"{name}, {what} kept": each | {option: True}
        for what, option in kept.items()
        for name, each in _GAMG.items()
    }


def exact_solver(dim: int) -> dict[str, Any]:
    """The options for reference values."""
    return CHOLESKY if dim == 2 else ICC | {"ksp_rtol": 1e-9}


def tuned(
    plain: Plain, solvers: Solvers, references: Floats, goals: list[float]
) -> tuple[str, PETSc.KSP, float] | None:
    """The solver that first reaches some errors, with its name and the seconds of its set-up."""
    best, limit, sample = None, PATIENCE, members(SAMPLE)
    for name, options in solvers.items():
        plain.assemble(UNSCALED)
        solver, setting_up = timed(lambda options=options: plain.solver(options))
        seconds, tolerance = _until(plain, solver, sample[0], references[0], goals, limit)
        if seconds < limit:
            best, limit, tolerances = (name, solver, setting_up), seconds, [tolerance]
    if best:
        for values, exact in zip(sample[1:], references[1:], strict=False):
            tolerances.append(_until(plain, best[1], values, exact, goals, PATIENCE)[1])
        best[1].setTolerances(rtol=min(float(np.median(tolerances)), LOOSEST))
    return best


def _until(
    plain: Plain, solver: PETSc.KSP, values: Floats, exact: Floats, goals: list[float], limit: float
) -> tuple[float, float]:
    """Solve a member until it has some errors. Return the seconds and the tolerance for that."""
    norms, start, reasons = [], time.perf_counter(), PETSc.KSP.ConvergedReason

    def verdict(_: PETSc.KSP, iteration: int, norm: float) -> int:
        norms.append(norm)
        heads = plain.heads()
        is_close = iteration and errors(np.append(heads, exact[-1]), exact)[0] <= goals[0]
        if is_close and abs(plain.flux() / exact[-1] - 1) <= goals[1]:
            return reasons.CONVERGED_RTOL
        return reasons.DIVERGED_MAX_IT if time.perf_counter() - start > limit else reasons.ITERATING

    solver.setConvergenceTest(verdict)
    plain.solve(values, solver)
    seconds = time.perf_counter() - start if solver.getConvergedReason() > 0 else np.inf
    solver.setConvergenceTest(None)
    # Any tolerance between the last two norms would stop there. A direct solver has none.
    return seconds, np.sqrt(np.prod(norms[-2:])) / norms[0] if norms else 0.0


def fastest_stepper(plain: PlainPumping) -> tuple[str, PETSc.KSP]:
    """The direct solver that promises the shortest run, by its factorisation and a few steps."""
    plain.assemble(UNSCALED)
    trials = []
    for name, options in all_direct_solvers().items():
        solver, seconds = timed(lambda options=options: plain.solver(options))
        step = min(timed(lambda s=solver: plain.step(s, plain.start))[1] for _ in range(3))
        trials.append((seconds + STEPS * step, name, solver))
    return min(trials)[1:]
