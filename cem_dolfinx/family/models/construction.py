"""The offline stage of a family: one space, and the summands of all members on it."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from cem_dolfinx.discrete.loads.lifting import nodal_values
from cem_dolfinx.discrete.loads.separated_load import SeparatedLoad
from cem_dolfinx.family.members.fine_members import FineMembers
from cem_dolfinx.family.members.problems import Members
from cem_dolfinx.family.models.reduced_model import ReducedModel
from cem_dolfinx.family.models.reduction import FamilySpace
from cem_dolfinx.family.models.zone_functions import zone_functions
from cem_dolfinx.family.summands.expansion import Expansion
from cem_dolfinx.family.summands.loads import NotAffine
from cem_dolfinx.memory import return_freed_memory
from cem_dolfinx.offline.partition.anisotropy import best_sides
from cem_dolfinx.offline.partition.automatic import coarse_elements
from cem_dolfinx.offline.settings import Settings
from cem_dolfinx.online.responses.inputs import RunInputs
from cem_dolfinx.online.responses.rational_krylov import Responses
from cem_dolfinx.online.stage_solvers.stage_solver import GalerkinSolver
from cem_dolfinx.online.systems.coarse import CoarseSystem
from cem_dolfinx.parallel import Floats
from cem_dolfinx.progress import Progress
from cem_dolfinx.solvers import Options
from cem_dolfinx.spaces.construction import build

#: The error of a member is of order H |∇ ln m|, so a family has so many elements, by dimension.
#: In 3-D every function meets most others, and more would make the summands too large.
ELEMENTS = {2: 400, 3: 125}
#: Finer pilots get an element each, up to this many times as many.
MORE_ELEMENTS = 4
#: The fewest and the most nodes of an element, by dimension.
NODE_LIMITS = {2: (25, 6400), 3: (125, 2200)}
#: The responses that join the space of a run are those that the unscaled run needs for this error.
RESPONSE_TOLERANCE = 1e-3
#: They may cost what a multiscale space would spend on the responses of so many runs.
RESPONSE_RUNS = 10
#: Correctors are found for so many loads at a time, which bounds the dense arrays.
CORRECTED_AT_ONCE = 16


def reduced_family(
    members: Members, around: Floats, settings: Settings, options: Options, progress: Progress
) -> tuple[ReducedModel, dict[str, object]]:
    """Build the space for the member with the values ``around``, and reduce all members onto it.

    Returns:
        The model, and every setting of its space as it was resolved.
    """
    if obstacle := members.obstacle():
        raise NotAffine(obstacle)
    problem = members.base if (around == 1).all() else members.problem(around)
    boxes = coarse_elements(problem, settings, _element_nodes(members))
    solver = build(
        problem, settings, options, progress, elements=boxes.thickened(best_sides(problem))
    )
    offline = solver.system.offline
    expansion = Expansion(FineMembers(members, offline.discrete.broken, options), progress)
    correctors = _correctors(solver.system, expansion, around)
    basis, responses = offline.basis, _responses(solver)
    elements = np.argsort(offline.basis.first)
    points = offline.partition.lattice[elements].repeat(offline.auxiliary.counts[elements], axis=0)
    resolved = offline.resolved()
    solver.control.release()
    del solver, offline  # the patches' factors are no longer needed
    return_freed_memory()
    functions = np.vstack([responses, zone_functions(expansion, around, progress)])
    space = FamilySpace(basis, correctors, functions)
    return ReducedModel(expansion, space, points, around, progress), resolved


def _element_nodes(members: Members) -> float:
    """The number of nodes that suits an element of a family."""
    grid = members.base.grid
    between = [np.prod([max(len(x) - 1, 1) for x in p.axes or []]) for p in members.parameters]
    elements = np.clip(max(between), ELEMENTS[grid.dim], MORE_ELEMENTS * ELEMENTS[grid.dim])
    return float(np.clip(grid.nodes.size_global / elements, *NODE_LIMITS[grid.dim]))


def _correctors(system: CoarseSystem, expansion: Expansion, around: Floats) -> sp.csr_array:
    """The correctors of each lifting and load, and of the test function of each Dirichlet flux.

    With the last among the test functions, the error of a flux is of second order, as the energy's
    square is. The indicator of all Dirichlet nodes joins them, so that the fluxes balance.
    """
    loads, broken, base = expansion.loads, system.broken, expansion.discrete.problem
    lifted = loads.lifted.combine(np.eye(loads.lifted.count, loads.lifted.count - bool(base.time)))
    names = [*base.conditions.outlets, *(each.name for each in base.fixed_exchanges)]
    fluxes = [expansion.flux(expansion.discrete, name) for name in names]
    tests = [each.loads[[0]].toarray()[0] for each in fluxes if each.loads is not None]
    liftings = np.column_stack([lifted.lifting, *tests, broken.fixed])
    nothing, level = np.zeros(liftings.shape), np.pad(lifted.level, (0, len(tests) + 1))
    shapes = replace(lifted, lifting=liftings, source=nothing, influx=nothing, level=level)
    of_liftings = sp.csc_array(system.corrector_loads(shapes, system.discrete.operator))
    columns = sp.hstack([of_liftings, loads.loads.at(expansion.coefficients(around))], format="csc")
    chunks = (
        columns[:, start : start + CORRECTED_AT_ONCE].toarray(order="C")
        for start in range(0, columns.shape[1], CORRECTED_AT_ONCE)
    )
    operator = system.discrete.operator
    return sp.hstack(
        [sp.csr_array(system.correct(each, operator)) for each in chunks], format="csr"
    )


def _responses(solver: GalerkinSolver) -> Floats:
    """For a run, the responses of the member that the space was built for, a row for each.

    The basis knows nothing of ∂u/∂t. These hold the early steps near wells and boundaries, which
    the multipliers change only by a scale in time.
    """
    discrete = solver.system.discrete
    nothing = np.zeros((0, discrete.broken.size))
    if (time := discrete.problem.time) is None:
        return nothing
    data = SeparatedLoad(discrete, discrete.problem.load, time)
    data.read_run()
    if (inputs := RunInputs.of(data, time, 0, nodal_values(discrete, time.initial, 0.0))) is None:
        return nothing
    responses = Responses(solver, inputs, RESPONSE_TOLERANCE)
    if (run := responses.run(inputs, RESPONSE_TOLERANCE, RESPONSE_RUNS)) is None:
        return nothing
    first_steps = run.particular.shapes.lifting - inputs.shapes.lifting
    rest = (inputs.initial - inputs.shapes.level[0]) * ~discrete.broken.fixed
    return np.vstack([first_steps.T, rest, run.functions])
