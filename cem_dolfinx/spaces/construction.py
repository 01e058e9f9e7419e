"""The offline stage from end to end: each stage is made from those before it."""

import numpy as np

from cem_dolfinx.discrete.checks.well_posed import check_problem
from cem_dolfinx.discrete.discrete_problem import DiscreteProblem, discretize
from cem_dolfinx.discrete.loads.lifting import HarmonicExtension
from cem_dolfinx.discrete.loads.separated_load import SeparatedLoad
from cem_dolfinx.memory import return_freed_memory
from cem_dolfinx.offline.basis.automatic_layers import TARGET, first_layers, layers_to_gain
from cem_dolfinx.offline.basis.basis import basis_and_correctors
from cem_dolfinx.offline.basis.correctors import corrector_loads
from cem_dolfinx.offline.modes.auxiliary_space import AuxiliarySpace, auxiliary_space
from cem_dolfinx.offline.partition.automatic import coarse_elements
from cem_dolfinx.offline.partition.elements import Partition
from cem_dolfinx.offline.patches.condensation import condense
from cem_dolfinx.offline.patches.layout import expected_size, lay_out
from cem_dolfinx.offline.patches.patch_solver import PatchSolver
from cem_dolfinx.offline.result import Offline
from cem_dolfinx.offline.settings import Settings
from cem_dolfinx.online.runs.steady import Steady
from cem_dolfinx.online.stage_solvers.stage_solver import GalerkinSolver
from cem_dolfinx.online.systems.coarse import CoarseSystem
from cem_dolfinx.parallel import Floats
from cem_dolfinx.problem.problem import Problem
from cem_dolfinx.progress import Progress
from cem_dolfinx.solvers import Options

#: Layers stop growing once an error below SMALL_ERROR stays above STAGNANT times the one before:
#: the rest is not due to localisation.
SMALL_ERROR, STAGNANT = 0.1, 0.9
#: A layer is taken to cut the error by at least this factor, which bounds the layers added.
SLOWEST_DECAY = 0.5


def build(
    problem: Problem,
    settings: Settings,
    options: Options,
    progress: Progress,
    *,
    elements: Partition | None = None,
    layers: int | None = None,
) -> GalerkinSolver:
    """Run the offline stage. Automatic layers grow until the estimate meets the target.

    Any ``elements`` and ``layers`` take the place of those that the settings ask for.
    """
    problem = problem.snapshot()
    elements = elements or coarse_elements(problem, settings)
    expected_size(problem, elements, settings, settings.modes or 1)
    discrete = discretize(problem, elements.labels, elements.owners)
    check_problem(discrete)
    extension = None if settings.is_stable else HarmonicExtension(discrete, options)
    data = SeparatedLoad(discrete, problem.load, problem.time, extension)  # refuses bad data early
    auxiliary = auxiliary_space(discrete, elements, settings, options, progress)
    expected_size(problem, elements, settings, float(auxiliary.counts.mean()))
    loads = own_loads(data, discrete, auxiliary, settings)
    del data
    if problem.time:  # its matrices are cheaper while the assembly has its workspace
        _ = discrete.mass.matrix, discrete.gram.matrix
    discrete.broken.release()
    condensed = condense(discrete.operator, auxiliary, progress)

    def solver_with(layers: int) -> GalerkinSolver:
        layout = lay_out(auxiliary, settings, layers)
        patches = PatchSolver(condensed, layout.cover, options, keep=layout.keeps_factors)
        basis, solutions = basis_and_correctors(discrete, auxiliary, patches, loads, progress)
        return_freed_memory()
        offline = Offline(
            settings, elements, discrete, auxiliary, layout, patches, basis, solutions
        )
        system = CoarseSystem(offline, solutions.correctors, extension, options, progress)
        return GalerkinSolver(system)

    if layers := layers or settings.known_layers(problem):
        return solver_with(layers)
    # Without a source corrector, in time or with floors, layers remove only part of the error.
    is_partial = problem.time or problem.has_floors or not settings.source_corrector
    verified = not (is_partial or settings.tolerance)
    layers, decay = first_layers(
        discrete, auxiliary, condensed, settings, options, verified=verified
    )
    error, added = np.inf, 1
    while True:
        solver = solver_with(layers)
        if not verified or solver.system.offline.cover.is_global:
            return solver
        before, error = error, Steady(solver).solve(problem.load).error_estimate
        if error <= TARGET / 2 or (before < SMALL_ERROR and error > STAGNANT * before):
            return solver
        if error < before < np.inf:  # downstream, the decay can be slower than the probes'
            decay = min((error / before) ** (1 / added), SLOWEST_DECAY)
        layers += (added := layers_to_gain(error, decay))
        solver.control.release()
        del solver


def own_loads(
    data: SeparatedLoad, discrete: DiscreteProblem, auxiliary: AuxiliarySpace, settings: Settings
) -> Floats:
    """The loads of the correctors that a problem's own solve will need."""
    if discrete.problem.time and settings.is_accurate:  # such a run needs none
        return np.empty((discrete.broken.size, 0))
    return corrector_loads(data.shapes(), discrete.operator, auxiliary, settings)
