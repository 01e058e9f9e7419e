"""The measurements without the family: reference values, tuned fine solves, and the rivals."""

from typing import Any

import numpy as np
from petsc4py import PETSc

from benchmarks.clock import in_turns, timed
from benchmarks.family import tuning
from benchmarks.family.case import Case, members
from benchmarks.family.plain import Plain, PlainPumping
from benchmarks.family.pod import BATCH, Pod
from benchmarks.family.tuning import UNSCALED

type Figures = dict[str, Any]

#: The tolerance of a first guess, and on a coarser mesh, whose own error is far larger.
LOOSE = {"ksp_rtol": 1e-3}


def _plain(case: Case) -> tuple[Plain, float]:
    """A model that starts from the unscaled medium's heads, and the seconds of making it."""
    Plain(case.tiny())  # compiles the form
    _ = case.mesh

    def build() -> Plain:
        plain = Plain(case)
        plain.assemble(UNSCALED)
        plain.solve(UNSCALED, plain.solver(tuning.exact_solver(len(case.size)) | LOOSE))
        plain.start = plain.field()
        return plain

    return timed(build)


def _measured(plain: Plain, solver: PETSc.KSP, count: int) -> Figures:
    """The outputs of the first members, and the median seconds of one."""
    outputs, seconds = [], []
    for values in members(count):
        output, taken = timed(lambda values=values: plain.solve(values, solver))
        if (reason := solver.getConvergedReason()) < 0:
            raise RuntimeError(f"a fine solve has failed, for PETSc's reason {reason}")
        outputs.append(output.tolist())
        seconds.append(taken)
    return {"outputs": outputs, "member": np.median(seconds)}


def references(given: Figures, count: int) -> Figures:
    """The exact outputs of the first members, and the Jacobian of the first one."""
    plain = Plain(case := Case.of(**given))
    plain.assemble(UNSCALED)
    figures = _measured(plain, solver := plain.solver(tuning.exact_solver(len(case.size))), count)
    plain.assemble(first := members(1)[0])
    direct = solver if solver.getType() == "preonly" else plain.solver(tuning.CHOLESKY)
    return figures | {"jacobian": plain.jacobian(first, direct).tolist()}


def fine(
    given: Figures, exact: list[list[float]], goals: list[float], reuse: bool
) -> Figures | None:
    """The fastest fine solves with errors like some goals, with or without a reused hierarchy."""
    plain, seconds = _plain(case := Case.of(**given))
    solvers = tuning.reusing_solvers() if reuse else tuning.fresh_solvers(len(case.size))
    if (best := tuning.tuned(plain, solvers, np.array(exact), goals)) is None:
        return None
    name, solver, setting_up = best
    if tolerance := solver.getTolerances()[0]:
        name += f", to {tolerance:.0e}"
    try:
        return _measured(plain, solver, len(exact)) | {"name": name, "set-up": seconds + setting_up}
    except RuntimeError:  # a kept hierarchy can be indefinite for another member
        return None


def coarser(given: Figures, factor: int, count: int) -> Figures:
    """Members on a mesh of geometric means, with the solver that is fastest there."""
    plain, seconds = _plain(case := Case.of(**given).coarser(factor))
    solvers = tuning.fresh_solvers(len(case.size))
    solvers |= tuning.all_direct_solvers() if len(case.size) == 2 else {}
    trials = []
    for name, options in solvers.items():
        solver, setting_up = timed(lambda options=options: plain.solver(options | LOOSE))
        trials.append((_measured(plain, solver, 2)["member"], name, solver, setting_up))
    _, name, solver, setting_up = min(trials)
    name = f"{' × '.join(map(str, case.cells))} cells, {name}"
    return _measured(plain, solver, count) | {"name": name, "set-up": seconds + setting_up}


def pod(given: Figures, snapshots: int, count: int) -> Figures:
    """A POD of direct solves of other members than those that it is judged on."""
    plain, seconds = _plain(Case.of(**given))
    solvers = [plain.solver(options) for options in tuning.all_direct_solvers().values()]
    solver = min(solvers, key=lambda each: _measured(plain, each, 3)["member"])

    def snapshot(values: Any) -> Any:
        plain.solve(values, solver)
        return plain.field()

    training, values = members(snapshots, seed=3), members(2 * BATCH)
    model, building = timed(lambda: Pod(plain, np.array([snapshot(each) for each in training])))
    figures = {"name": f"{snapshots} snapshots", "set-up": seconds + building}
    figures["member"] = in_turns(lambda: model.evaluate(values))[0] / len(values)
    return figures | {"outputs": model.evaluate(values[:count]).tolist()}


def pumping(given: Figures, count: int) -> Figures:
    """A plain loop with one factorisation for each member. It also gives the reference values."""
    PlainPumping((case := Case.of(**given)).tiny())  # compiles the forms
    _ = case.mesh
    plain, seconds = timed(lambda: PlainPumping(case))
    name, solver = tuning.fastest_stepper(plain)
    return _measured(plain, solver, count) | {"name": name, "set-up": seconds}
