"""The offline stage of a problem that differs in places from one that has a space."""

import numpy as np

from cem_dolfinx.discrete.broken_space import BrokenSpace
from cem_dolfinx.discrete.checks.well_posed import check_problem
from cem_dolfinx.discrete.closed_flows import anchors
from cem_dolfinx.discrete.discrete_problem import DiscreteProblem, discretize_on
from cem_dolfinx.discrete.loads.separated_load import SeparatedLoad
from cem_dolfinx.errors import InputError
from cem_dolfinx.offline.updates import updated_modes, updated_offline
from cem_dolfinx.online.systems.coarse import CoarseSystem
from cem_dolfinx.parallel import total
from cem_dolfinx.problem.problem import Problem
from cem_dolfinx.spaces.construction import own_loads

_ANEW = "Build a new MultiscaleSpace for it."


def update(system: CoarseSystem, problem: Problem) -> CoarseSystem:
    """Run the offline stage for a problem, reusing an earlier system where nothing differs."""
    old, options, progress = system.offline, system.options, system.progress
    if not isinstance(problem, Problem):
        raise InputError(f"updated: needs a Problem, not a {type(problem).__name__}")
    if len(old.basis.enriched):
        raise InputError(
            "updated: this space was enriched for the solution of its own problem. "
            "Update a space that was not, and enrich the result."
        )
    discrete = _discretize(problem, old.discrete.broken)
    if not _has_same_checks(old.discrete, discrete):
        check_problem(discrete)
    data = SeparatedLoad(discrete, problem.load, problem.time, system.extension)
    auxiliary, changed = updated_modes(old, discrete, options, progress)
    loads = own_loads(data, discrete, auxiliary, old.settings)
    new = updated_offline(old, discrete, auxiliary, changed, loads, progress)
    blocks = {
        index: block
        for index, block in system.blocks.items()
        if new.basis.tiles[index].values is old.basis.tiles[index].values
    }
    assert new.patch_solutions is not None
    correctors = new.patch_solutions.correctors
    return CoarseSystem(new, correctors, system.extension, options, progress, blocks)


def _discretize(problem: Problem, broken: BrokenSpace) -> DiscreteProblem:
    """A problem's operators on an earlier broken space, which must fit it."""
    grid = problem.grid
    if grid.degree != broken.grid.degree:
        raise InputError(
            f"updated: the problem has the degree {grid.degree}, "
            f"and the space {broken.grid.degree}. {_ANEW}"
        )
    if not broken.fits(grid):
        raise InputError(
            "updated: the problem has another mesh than the space, or the mesh has moved or is "
            f"spread otherwise over the ranks. {_ANEW}"
        )
    problem = problem.snapshot()
    anchored = anchors(problem)
    fixed = ((problem.conditions.holder >= 0) | anchored)[: len(broken.fixed_nodes)]
    grid.require(
        fixed == broken.fixed_nodes,
        grid.points[: len(fixed)],
        None,
        "updated: the problem must have the Dirichlet nodes of the space, but they differ",
        _ANEW.removesuffix("."),
    )
    return discretize_on(broken.on(grid), problem, anchored)


def _has_same_checks(old: DiscreteProblem, new: DiscreteProblem) -> bool:
    """Whether `check_problem` could only repeat itself, as all that it looks at is the same."""
    first, second = old.problem, new.problem
    same = (
        first.time is None
        and second.time is None
        and (first.reaction is None) == (second.reaction is None)
        and np.array_equal(first.conditions.closed, second.conditions.closed)
    )
    pairs = (
        (old.convection, new.convection),
        (old.exchange, new.exchange),
        (old.throughflow, new.throughflow),
        (old.absorption, new.absorption),
    )
    if total(new.comm, int(not same)):
        return False
    return not any(new.broken.differing(a.matrix, b.matrix).any() for a, b in pairs)
